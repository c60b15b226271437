"""A Numba type that holds one number for each of ``WIDTH`` independent computations.

Code on lanes reads like scalar code, and each operation is one vector instruction, with no reliance
on a compiler's vectoriser or on reordered sums. No value passes between lanes, so a lane's result
is the same to the last bit whatever its neighbours hold. A plain number beside lanes takes their
type.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import ArrayLike

from xclimens.kernels.jit import inline

WIDTH = 8

Lanes: TypeAlias = Any
Rows: TypeAlias = Any  # Lanes in memory, read and written by index. See `rows`.


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


class _Rows(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"rows({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


@register_model(_Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Rows) -> None:
        vector = manager.lookup(_Lanes(kind.dtype)).get_value_type()
        super().__init__(manager, kind, vector.as_pointer())


def _define(function: Any, kinds: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Compile ``function`` on arguments of these ``kinds`` to the instructions that ``emit`` gives.

    ``result`` maps the arguments' types to the result's.
    """

    def typer(*args: Any) -> Any:
        fits = len(args) == len(kinds) and all(map(isinstance, args, kinds))
        return result(*args) if fits else None

    by_count: Any = [lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
    type_callable(function)(lambda _: by_count[len(kinds) - 1])
    lower_builtin(function, *kinds)(emit)


def _primitive(kinds: tuple[Any, ...], result: Any) -> Callable[..., Callable[..., Any]]:
    """Turn a function that emits instructions into one that kernels call."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        _define(emit, kinds, result, emit)
        return emit

    return define


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, _Lanes):
        return value
    blank = context.get_value_type(_Lanes(dtype))(ir.Undefined)
    one = builder.insert_element(
        blank, context.cast(builder, value, kind, dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(one, blank, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lanes_among(*kinds: Any) -> Any:
    return next(kind for kind in kinds if isinstance(kind, _Lanes))


def _operator(functions: tuple[Any, ...], on_floats: str, on_integers: str = "") -> None:
    compares = not on_floats.isalpha() and not on_integers

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = _lanes_among(*signature.args).dtype
        pairs = zip(args, signature.args, strict=True)
        a, b = (_as_lanes(context, builder, *pair, dtype) for pair in pairs)
        if compares:
            return builder.fcmp_ordered(on_floats, a, b)
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(a, b)

    result = (lambda *_: _Lanes(types.boolean)) if compares else _lanes_among
    for function in functions:
        for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            _define(function, kinds, result, emit)


_operator((operator.add, operator.iadd), "fadd", "add")
_operator((operator.sub, operator.isub), "fsub", "sub")
_operator((operator.mul, operator.imul), "fmul")
_operator((operator.truediv,), "fdiv")
_operator((operator.lt,), "<")
_operator((operator.gt,), ">")
_operator((operator.eq,), "==")
_operator((operator.and_,), "", "and_")
_operator((operator.or_,), "", "or_")
_operator((operator.xor,), "", "xor")
_operator((operator.lshift,), "", "shl")
_operator((operator.rshift,), "", "lshr")
_define(operator.invert, (_Lanes,), _lanes_among, lambda _, builder, __, x: builder.not_(*x))
_define(
    operator.getitem,
    (_Rows, types.Integer),
    lambda memory, _: _Lanes(memory.dtype),
    lambda _, builder, __, x: builder.load(builder.gep(x[0], [x[1]]), align=8),
)
_define(
    operator.setitem,
    (_Rows, types.Integer, _Lanes),
    lambda memory, _, value: types.none if value.dtype == memory.dtype else None,
    lambda _, builder, __, x: builder.store(x[2], builder.gep(x[0], [x[1]]), align=8) and None,
)


@_primitive((types.Array,), lambda array: _Rows(array.dtype) if array.layout == "C" else None)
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
    vector = context.get_value_type(_Lanes(kind.dtype))
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    return builder.bitcast(start, vector.as_pointer()), left


def _first(context: Any, builder: Any, count: Any) -> Any:
    """A mask of the first ``count`` lanes."""
    counts = _as_lanes(context, builder, count, types.intp, types.intp)
    return builder.icmp_signed("<", counts.type(list(range(WIDTH))), counts)


def _converted(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Lanes of doubles from lanes of another type of number, or the reverse."""
    vector = context.get_value_type(_Lanes(target))
    if source == target:
        return value
    if types.float32 in (source, target):
        return (builder.fpext if source == types.float32 else builder.fptrunc)(value, vector)
    whole = context.get_value_type(_Lanes(types.int32))
    if target == types.float64:
        return builder.sitofp(builder.zext(value, whole), vector)
    return builder.trunc(builder.fptosi(value, whole), vector)


def _holds_lanes(array: Any) -> bool:
    known = types.float64, types.float32, types.int32, types.uint8
    return array.layout == "C" and array.dtype in known


def _doubles_from(array: Any, *_: Any) -> Any:
    return _Lanes(types.float64) if _holds_lanes(array) else None


@_primitive((types.Array, types.Type, types.Integer), _doubles_from)
def load_some(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``load_some(array, index, count)`` has so many values from there on, as doubles, then 0."""
    pointer, dtype, count = (
        _stretch(context, builder, signature, args)[0],
        signature.args[0].dtype,
        args[2],
    )
    vector = context.get_value_type(_Lanes(dtype))
    found = cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), True) as (
        whole,
        part,
    ):
        with whole:
            builder.store(builder.load(pointer, align=1), found)
        with part:
            given = [pointer, ir.IntType(32)(1), _first(context, builder, count), vector(None)]
            builder.store(_call(builder, "masked.load", dtype, vector, given, ".p0"), found)
    return _converted(context, builder, builder.load(found), dtype, types.float64)


@_primitive((types.Array, types.Type), _doubles_from)
def load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``load(array, index)`` is :func:`load_some` up to the end of the row."""
    left = _stretch(context, builder, signature, args)[1]
    return load_some(context, builder, signature, [*args, left])


@_primitive((types.Array, types.Type, _Lanes), lambda a, *_: _doubles_from(a) and types.none)
def store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``store(array, index, doubles)`` writes those that fit in the row from there on."""
    (pointer, left), dtype = _stretch(context, builder, signature, args), signature.args[0].dtype
    value = _converted(context, builder, args[2], types.float64, dtype)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(WIDTH)), True) as (whole, part):
        with whole:
            builder.store(value, pointer, align=1)
        with part:
            given = [value, pointer, ir.IntType(32)(1), _first(context, builder, left)]
            _call(builder, "masked.store", dtype, ir.VoidType(), given, ".p0")


@_primitive((types.Array, types.Type, _Lanes), lambda a, *_: _doubles_from(a) and types.none)
def add_to(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``add_to(array, index, doubles)`` stores their sum with what is there."""
    total = builder.fadd(load(context, builder, signature, args[:2]), args[2])
    store(context, builder, signature, [*args[:2], total])


@_primitive((types.Array, types.Integer), lambda *_: types.none)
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


def _call(builder: Any, name: str, dtype: Any, result: Any, args: Any, suffix: str = "") -> Any:
    """Call one of LLVM's functions on lanes of ``dtype``."""
    element = f"{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}"
    form = ir.FunctionType(result, [value.type for value in args])
    name = f"llvm.{name}.v{WIDTH}{element}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, form, name), args)


@_primitive((types.Number,), lambda _: _Lanes(types.float64))
def full(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``full(number)`` has that number in every lane."""
    return _as_lanes(context, builder, args[0], signature.args[0], types.float64)


@_primitive((_Lanes, _Lanes, _Lanes), lambda _, a, b: a if a == b else None)
def where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``where(condition, a, b)``, as in NumPy."""
    return builder.select(*args)


@_primitive((_Lanes,), lambda _: types.boolean)
def every(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``every(condition)`` says whether it holds in all lanes. Use it only to skip work."""
    flags = builder.bitcast(*args, ir.IntType(WIDTH))
    return builder.icmp_signed("==", flags, flags.type(-1))


@_primitive((_Lanes,), _lanes_among)
def sqrt(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``sqrt(x)``."""
    return _call(builder, "sqrt", signature.return_type.dtype, args[0].type, args)


@_primitive((_Lanes, types.Integer), lambda x, _: x.dtype)
def lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``lane(x, k)`` is the number in lane k."""
    return builder.extract_element(*args)


@_primitive((_Lanes, _Lanes, _Lanes), _lanes_among)
def multiply_add(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``multiply_add(a, b, c)`` is ``a * b + c``, in one instruction if the processor has it."""
    return _call(builder, "fmuladd", signature.return_type.dtype, args[0].type, args)


@_primitive((_Lanes, types.NumberClass), lambda _, dtype: _Lanes(dtype.instance_type))
def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``cast(x, dtype)`` widens a float, narrows an integer, or makes an integer a float."""
    source, target = signature.args[0].dtype, signature.return_type.dtype
    convert = builder.sitofp if isinstance(target, types.Float) else builder.trunc
    convert = builder.fpext if isinstance(source, types.Float) else convert
    return convert(args[0], context.get_value_type(signature.return_type))


@_primitive((_Lanes, types.NumberClass), lambda _, dtype: _Lanes(dtype.instance_type))
def view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``view(x, dtype)`` reads the same bits as another type."""
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@_primitive((_Lanes, types.UniTuple), _lanes_among)
def polynomial(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``polynomial(x, coefficients)``, from the constant up.

    Estrin's scheme pairs the terms, so that few operations wait for one another.
    """
    x, dtype = args[0], signature.return_type.dtype
    terms = [
        _as_lanes(context, builder, value, signature.args[1].dtype, dtype)
        for value in cgutils.unpack_tuple(builder, args[1])
    ]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] * (len(terms) % 2)
        terms = [builder.fadd(low, builder.fmul(high, x)) for low, high in pairs] + unpaired
        x = builder.fmul(x, x)
    return terms[0]


@inline
def across(x: Lanes) -> float:
    """The sum of all lanes, in a fixed order, for one computation that is spread over them."""
    even = (lane(x, 0) + lane(x, 4)) + (lane(x, 2) + lane(x, 6))
    return even + ((lane(x, 1) + lane(x, 5)) + (lane(x, 3) + lane(x, 7)))


_LOG_2 = math.log(2)
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(9))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12))
_ROUNDER = 1.5 * 2**52  # Adding it leaves the nearest whole number in the last bits.


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a positive, finite ``x``, to 14 digits."""
    word = view(x, np.int64)
    power = (word - _ROOT_HALF) & (-1 << 52)
    mantissa = view(word - power, np.float64)  # From 0.71 to 1.41.
    s = (mantissa - 1) / (mantissa + 1)
    exponent = cast(cast(power >> 32, np.int32), np.float64)
    return exponent * (_LOG_2 / 2**20) + s * polynomial(s * s, _LOG_SERIES)


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential, to 13 digits, of ``x`` held between -700 and 700."""
    x = where(x < -700, full(-700), where(x > 700, full(700), x))
    rounded = x * (1 / _LOG_2) + _ROUNDER
    power = view((view(rounded, np.int64) + 1023) << 52, np.float64)
    return power * polynomial(x - (rounded - _ROUNDER) * _LOG_2, _EXP_SERIES)
