"""How numba kernels are compiled, and the array types that they take.

A kernel allocates nothing: its caller passes the output arrays. That lets numba leave out
reference counting, which otherwise costs more than decoding a frame.
"""

import math
import sys
from collections.abc import Callable
from enum import Enum, EnumType
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from protocol import compiler

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint16]
Integers = NDArray[np.int64]
Singles = NDArray[np.float32]
Doubles = NDArray[np.float64]
Flags = NDArray[np.bool_]
Table = NDArray[Any]
"""A structured array: one record per row, its fields named by the dtype."""

F = TypeVar("F", bound=Callable[..., Any])

# Enough for the compiler to vectorise a sum. The flags that assume away NaN are left out,
# because NaN marks absent data.
_REORDER = {"reassoc", "contract", "nsz"}
_OURS = ("protocol.", "pmu.", "pdc.")
_COMMON = {"error_model": "numpy", "_nrt": False}

uncached: list[str] = []
"""The kernels for which no folder could be written."""


@cache
def _source_checksum(module: str) -> int:
    file = sys.modules[module].__file__
    return crc32(Path(file).read_bytes()) if file else 0


def _checksum(module: str) -> int:
    """Of a module's source, and of what its kernels could take from our other modules: helpers and constants."""
    checksum = _source_checksum(module)
    for name, value in list(vars(sys.modules[module]).items()):
        if not name.startswith("__"):
            checksum = crc32(_fingerprint(value, module), checksum)
    return checksum


_imported_checksum = cache(_checksum)  # An imported module is complete, and none imports its importer.


def _fingerprint(value: object, module: str) -> bytes:
    """What numba would build into a kernel that used the value. It is the same in every process."""
    if isinstance(value, Enum):
        return _fingerprint(value.value, module)
    if value is None or isinstance(value, int | float | complex | str | bytes | slice | np.generic | np.dtype):
        return repr(value).encode()
    if isinstance(value, np.ndarray):
        return b"" if value.dtype.hasobject else f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, tuple):
        return b"%b(%b)" % (_fingerprint(type(value), module), b",".join(_fingerprint(v, module) for v in value))
    if isinstance(value, EnumType):
        return _fingerprint(tuple(value.__members__.items()), module)
    if isinstance(value, type):  # a named tuple's class, or one such as np.float32
        defaults = tuple(getattr(value, "_field_defaults", {}).values())
        return f"{value.__name__}{getattr(value, '_fields', '')}".encode() + b",".join(
            _fingerprint(default, module) for default in defaults
        )
    is_helper = type(value).__module__.startswith("numba.")
    if isinstance(value, ModuleType | FunctionType) or is_helper:
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if home.startswith(_OURS) and home != module:
            # A plain function may make a table further down the file, after the kernels have been named.
            # What a package holds depends on the order of imports.
            by_source = isinstance(value, FunctionType) or hasattr(sys.modules[home], "__path__")
            return (_source_checksum if by_source else _imported_checksum)(home).to_bytes(4)
    return b""


def _compile(function: F, **options: Any) -> F:
    # numba files a kernel under this name, and notices a change only in the kernel's own file. After an
    # update that changed a helper or a constant elsewhere, it would go on running the old code.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    options |= _COMMON | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(F, compiler.load().njit(cache=True, **options)(function))
    except RuntimeError:  # No writable folder for the cache: compile at each start instead.
        uncached.append(function.__name__)
        return cast(F, compiler.load().njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with exact IEEE arithmetic, and cache on disk."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile with leave to reorder sums, and cache on disk."""
    return _compile(function, fastmath=_REORDER)


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it. Python must not call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, compiler.load().njit(**_COMMON, **options)(function))


def as_bytes(data: bytes | bytearray | memoryview) -> Bytes:
    """A read-only view. Kernels see one array type, and so are compiled once."""
    return np.frombuffer(memoryview(data).toreadonly(), np.uint8)


def grown(array: NDArray[Any], rows: int) -> NDArray[Any]:
    """The array if it has this many rows, or else a copy with room to spare, filled out with zeros."""
    if rows <= len(array):
        return array
    larger = np.zeros((2 * rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def aligned_zeros(shape: tuple[int, ...]) -> Singles:
    """Starting on a cache line. numpy promises only 16 bytes, and a vector load across two lines costs double."""
    size = math.prod(shape)
    room = np.zeros(size + 16, np.float32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + size].reshape(shape)
