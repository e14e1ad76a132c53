"""numba, loaded so that it takes as little time and memory as it can.

It costs a process over 60 MB, so it is imported only when a module defines a kernel.
"""

import pickle
import sys
from functools import cache
from importlib import import_module
from typing import Any

from protocol import host

TRIED_WITH = ((0, 68),)
"""``spare`` reaches into numba, so any other version is left alone, and costs only the memory."""
LIBRARY = "libllvmlite"
"""LLVM, which a process needs to compile or load a kernel, but not to run one."""

_is_spared = False


@cache
def load() -> Any:
    import numba

    if host.is_ours:  # A user's own kernels may want BLAS.
        _skip_blas()
    if _is_spared:
        _load_without_compiling()
    return numba


def spare() -> None:
    """Have cached kernels load without starting the compiler, which would keep about 35 MB.

    It is for a process of our own, which runs no kernel of a user's.
    """
    global _is_spared
    _is_spared = True
    if "numba" in sys.modules:
        _load_without_compiling()


def _skip_blas() -> None:
    """numba imports scipy.linalg to see whether it has BLAS: a third of our start-up, for something no kernel uses."""
    blas = "scipy.linalg.cython_blas"
    if blas not in sys.modules:
        sys.modules[blas] = None  # type: ignore[assignment]
        try:
            import_module("numba.np.arraymath")
        finally:
            del sys.modules[blas]


@cache
def _load_without_compiling() -> None:
    """numba starts its compiler even to load a kernel, and again if it must compile one.

    All that a loaded kernel could need of that is the allocator, whose symbols start with ``NRT_``. Ours use none.
    """
    from numba import version_info
    from numba.core import caching

    if version_info.short not in TRIED_WITH:
        return
    loader: Any = caching.Cache
    builder: Any = caching.CompileResultCacheImpl
    load, rebuild = loader.load_overload, builder.rebuild

    def load_only(self: object, signature: object, context: Any) -> object:
        context.refresh = lambda: None
        try:
            return load(self, signature, context)
        finally:
            del context.refresh

    def rebuild_with_allocator(self: object, context: Any, payload: tuple[object, ...]) -> object:
        if b"NRT_" in pickle.dumps(payload[0]):
            type(context).refresh(context)
        return rebuild(self, context, payload)

    loader.load_overload, builder.rebuild = load_only, rebuild_with_allocator
