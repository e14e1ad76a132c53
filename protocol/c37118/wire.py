"""Big-endian loads and stores for kernels.

numba has no unaligned or byte-swapped access, and assembling a value from single bytes is
several times slower. These honour ``NUMBA_BOUNDSCHECK`` as ordinary indexing does.
"""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from protocol.kernels import Bytes


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, size: Any) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        limit = builder.add(view.nitems, view.nitems.type(1))
        cgutils.do_boundscheck(context, builder, at, limit)
        cgutils.do_boundscheck(context, builder, builder.add(at, size), limit)
    return builder.gep(view.data, [at], inbounds=True)


def _swapped(builder: Any, bits: Any) -> Any:
    return builder.bswap(bits) if sys.byteorder == "little" and bits.type.width > 8 else bits


def _loader(stored: Any, result: Any) -> Any:
    word = ir.IntType(stored.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = args[1].type(stored.bitwidth // 8)
        address = _address(context, builder, signature.args[0], args[0], args[1], size)
        bits = _swapped(builder, builder.load(builder.bitcast(address, word.as_pointer()), align=1))
        return context.cast(builder, builder.bitcast(bits, context.get_value_type(stored)), stored, result)

    def load(typing_context: Any, buffer: Any, at: Any) -> Any:
        return result(buffer, types.intp), generate

    return intrinsic(load)


def _storer(stored: Any) -> Any:
    word = ir.IntType(stored.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = args[1].type(stored.bitwidth // 8)
        address = _address(context, builder, signature.args[0], args[0], args[1], size)
        bits = builder.bitcast(context.cast(builder, args[2], signature.args[2], stored), word)
        builder.store(_swapped(builder, bits), builder.bitcast(address, word.as_pointer()), align=1)
        return context.get_dummy_value()

    def store(typing_context: Any, buffer: Any, at: Any, value: Any) -> Any:
        return types.void(buffer, types.intp, value), generate

    return intrinsic(store)


def _copy(typing_context: Any, target: Any, target_at: Any, source: Any, source_at: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to = _address(context, builder, signature.args[0], args[0], args[1], args[4])
        origin = _address(context, builder, signature.args[2], args[2], args[3], args[4])
        cgutils.raw_memcpy(builder, to, origin, args[4], 1)
        return context.get_dummy_value()

    return types.void(target, types.intp, source, types.intp, types.intp), generate


load_u8: Callable[[Bytes, int], int] = _loader(types.uint8, types.int64)
load_u16: Callable[[Bytes, int], int] = _loader(types.uint16, types.int64)
load_i16: Callable[[Bytes, int], int] = _loader(types.int16, types.int64)
load_u32: Callable[[Bytes, int], int] = _loader(types.uint32, types.int64)
load_f32: Callable[[Bytes, int], float] = _loader(types.float32, types.float64)
store_u16: Callable[[Bytes, int, int], None] = _storer(types.uint16)
store_u32: Callable[[Bytes, int, int], None] = _storer(types.uint32)
store_f32: Callable[[Bytes, int, float], None] = _storer(types.float32)
copy_bytes: Callable[[Bytes, int, Bytes, int, int], None] = intrinsic(_copy)
