"""Functions of lanes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from xclimens.kernels.jit import inline
from xclimens.kernels.lanes.definitions import (
    WIDTH,
    Lanes,
    LanesType,
    as_lanes,
    call_llvm,
    lanes_among,
    primitive,
)


@primitive((types.Number,), lambda _: LanesType(types.float64))
def full(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``full(number)`` has that number in every lane."""
    return as_lanes(context, builder, args[0], signature.args[0], types.float64)


@primitive((LanesType, LanesType, LanesType), lambda _, a, b: a if a == b else None)
def where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``where(condition, a, b)``, as in NumPy."""
    return builder.select(*args)


@primitive((LanesType,), lambda _: types.boolean)
def every(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``every(condition)`` says whether it holds in all lanes. Use it only to skip work."""
    flags = builder.bitcast(*args, ir.IntType(WIDTH))
    return builder.icmp_signed("==", flags, flags.type(-1))


@primitive((LanesType,), lanes_among)
def sqrt(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``sqrt(x)``."""
    return call_llvm(builder, "sqrt", signature.return_type.dtype, args[0].type, args)


@primitive((LanesType, types.Integer), lambda x, _: x.dtype)
def lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``lane(x, k)`` is the number in lane k."""
    return builder.extract_element(*args)


@primitive((LanesType, LanesType, LanesType), lanes_among)
def multiply_add(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``multiply_add(a, b, c)`` is ``a * b + c``, in one instruction if the processor has it."""
    return call_llvm(builder, "fmuladd", signature.return_type.dtype, args[0].type, args)


@primitive((LanesType, types.NumberClass), lambda _, dtype: LanesType(dtype.instance_type))
def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``cast(x, dtype)`` widens a float, narrows an integer, or makes an integer a float."""
    source, target = signature.args[0].dtype, signature.return_type.dtype
    convert = builder.sitofp if isinstance(target, types.Float) else builder.trunc
    convert = builder.fpext if isinstance(source, types.Float) else convert
    return convert(args[0], context.get_value_type(signature.return_type))


@primitive((LanesType, types.NumberClass), lambda _, dtype: LanesType(dtype.instance_type))
def view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``view(x, dtype)`` reads the same bits as another type."""
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@primitive((LanesType, types.UniTuple), lanes_among)
def polynomial(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """``polynomial(x, coefficients)``, from the constant up.

    Estrin's scheme pairs the terms, so that few operations wait for one another.
    """
    x, dtype = args[0], signature.return_type.dtype
    terms = [
        as_lanes(context, builder, value, signature.args[1].dtype, dtype)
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
