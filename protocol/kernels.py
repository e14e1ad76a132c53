"""How numba kernels are compiled, and the array types that they take.

A kernel allocates nothing: its caller passes the output arrays. That lets numba leave out
reference counting, which otherwise costs more than decoding a frame.
"""

import math
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
import numpy as np
from numpy.typing import NDArray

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


def _skip_blas() -> None:
    """numba imports scipy.linalg to see whether it has BLAS: a third of our start-up, for something no kernel uses."""
    blas = "scipy.linalg.cython_blas"
    if blas not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        try:
            import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]


_skip_blas()


@cache
def _checksum(module: str) -> int:
    """Of a module's source, and of what its kernels could take from our other modules: helpers and constants."""
    names = vars(sys.modules[module])
    checksum = crc32(Path(names["__file__"]).read_bytes())
    for value in list(names.values()):
        if isinstance(value, int | float | np.dtype):
            checksum = crc32(repr(value).encode(), checksum)
        elif type(value).__module__.startswith("numba.") and getattr(value, "__module__", "").startswith(_OURS):
            checksum = crc32(b"" if value.__module__ == module else _checksum(value.__module__).to_bytes(4), checksum)
        elif isinstance(value, ModuleType) and value.__name__.startswith(_OURS):
            checksum = crc32(Path(str(value.__file__)).read_bytes(), checksum)
    return checksum


def _compile(function: F, **options: Any) -> F:
    # numba files a kernel under this name, and notices a change only in the kernel's own file. After an
    # update that changed a helper or a constant elsewhere, it would go on running the old code.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    options |= _COMMON | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable folder for the cache: compile at each start instead.
        uncached.append(function.__name__)
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with exact IEEE arithmetic, and cache on disk."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """Compile with leave to reorder sums, and cache on disk."""
    return _compile(function, fastmath=_REORDER)


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it. Python must not call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**_COMMON, **options)(function))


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
