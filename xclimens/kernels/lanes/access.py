"""Moving lanes to and from arrays.

Like Numba's own indexing, these do not check that an index lies in its array.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import ArrayLike

from xclimens.kernels.lanes.definitions import (
    WIDTH,
    LanesType,
    RowsType,
    as_lanes,
    call_llvm,
    primitive,
)


@primitive((types.Array,), lambda array: RowsType(array.dtype) if array.layout == "C" else None)
def rows(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``rows(array)[k]`` is row k of an array (..., WIDTH) that the kernel's caller keeps alive."""
    data = context.make_array(*signature.args)(context, builder, *args).data
    return builder.bitcast(data, context.get_value_type(signature.return_type))


def _stretch(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Where an index points in an array, and how many values its row has from there on."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    index = cgutils.unpack_tuple(builder, args[1]) if kind.ndim > 1 else [args[1]]
    index = [
        context.cast(builder, value, own, types.intp)
        for value, own in zip(index, index_kind if kind.ndim > 1 else [index_kind], strict=True)
    ]
    start = cgutils.get_item_pointer(context, builder, kind, array, index, wraparound=False)
    vector = context.get_value_type(LanesType(kind.dtype))
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    return builder.bitcast(start, vector.as_pointer()), left


def _if_whole(builder: Any, count: Any) -> Any:
    """Branches for a ``count`` that fills the lanes, and for less: masks may be slow."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True)


def _first(context: Any, builder: Any, count: Any) -> Any:
    """A mask of the first ``count`` lanes."""
    counts = as_lanes(context, builder, count, types.intp, types.intp)
    return builder.icmp_signed("<", counts.type(list(range(WIDTH))), counts)


def _converted(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Lanes of doubles from lanes of another type of number, or the reverse."""
    vector = context.get_value_type(LanesType(target))
    if source == target:
        return value
    if types.float32 in (source, target):
        return (builder.fpext if source == types.float32 else builder.fptrunc)(value, vector)
    whole = context.get_value_type(LanesType(types.int32))
    if target == types.float64:
        return builder.sitofp(builder.zext(value, whole), vector)
    return builder.trunc(builder.fptosi(value, whole), vector)


def _doubles_from(array: Any, *_: Any) -> Any:
    known = array.dtype in (types.float64, types.float32, types.uint8)
    return LanesType(types.float64) if known and array.layout == "C" else None


@primitive((types.Array, types.Type, types.Integer), _doubles_from)
def load_some(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``load_some(array, index, count)`` has so many values from there on, as doubles, then 0."""
    pointer, count = _stretch(context, builder, signature, args)[0], args[2]
    dtype = signature.args[0].dtype
    vector = context.get_value_type(LanesType(dtype))
    found = cgutils.alloca_once(builder, vector)
    with _if_whole(builder, count) as (whole, part):
        with whole:
            builder.store(builder.load(pointer, align=1), found)
        with part:
            given = [pointer, ir.IntType(32)(1), _first(context, builder, count), vector(None)]
            builder.store(call_llvm(builder, "masked.load", dtype, vector, given, ".p0"), found)
    return _converted(context, builder, builder.load(found), dtype, types.float64)


@primitive((types.Array, types.Type), _doubles_from)
def load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``load(array, index)`` is :func:`load_some` up to the end of the row."""
    left = _stretch(context, builder, signature, args)[1]
    return load_some(context, builder, signature, [*args, left])


@primitive((types.Array, types.Type, LanesType), lambda a, *_: _doubles_from(a) and types.none)
def store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``store(array, index, doubles)`` writes those that fit in the row from there on."""
    (pointer, left), dtype = _stretch(context, builder, signature, args), signature.args[0].dtype
    value = _converted(context, builder, args[2], types.float64, dtype)
    with _if_whole(builder, left) as (whole, part):
        with whole:
            builder.store(value, pointer, align=1)
        with part:
            given = [value, pointer, ir.IntType(32)(1), _first(context, builder, left)]
            call_llvm(builder, "masked.store", dtype, ir.VoidType(), given, ".p0")


@primitive((types.Array, types.Type, LanesType), lambda a, *_: _doubles_from(a) and types.none)
def add_to(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``add_to(array, index, doubles)`` stores their sum with what is there."""
    total = builder.fadd(load(context, builder, signature, args[:2]), args[2])
    store(context, builder, signature, [*args[:2], total])


@primitive((types.Array, types.Integer), lambda *_: types.none)
def prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``prefetch(row, index)`` starts to bring that value from memory into the cache."""
    pointer = builder.bitcast(_stretch(context, builder, signature, args)[0], cgutils.voidptr_t)
    given = [pointer, *map(ir.IntType(32), (0, 2, 1))]  # To be read, into level 2, as data.
    form = ir.FunctionType(ir.VoidType(), [value.type for value in given])
    builder.call(cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0"), given)


def aligned(*shape: int, fill: ArrayLike | None = 0.0) -> np.ndarray:
    """An array that starts where a vector does; others take twice as long to load and store.

    It holds ``fill``, which is of doubles or of 64-bit words, or with None is left empty.
    """
    size = math.prod(shape)
    room = np.empty(size + WIDTH, None if fill is None else np.asarray(fill).dtype)
    array = room[-room.ctypes.data // 8 % WIDTH :][:size].reshape(shape)
    if fill is not None:
        array[...] = fill
    return array
