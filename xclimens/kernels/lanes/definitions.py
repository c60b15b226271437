"""The types of lanes, their operators, and the means to define more operations."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes: TypeAlias = Any
Rows: TypeAlias = Any  # Lanes in memory, read and written by index. See `rows`.


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


class RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"rows({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


@register_model(RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RowsType) -> None:
        vector = manager.lookup(LanesType(kind.dtype)).get_value_type()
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


def primitive(kinds: tuple[Any, ...], result: Any) -> Callable[..., Callable[..., Any]]:
    """Turn a function that emits instructions into one that kernels call."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        _define(emit, kinds, result, emit)
        return emit

    return define


def as_lanes(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, LanesType):
        return value
    blank = context.get_value_type(LanesType(dtype))(ir.Undefined)
    one = builder.insert_element(
        blank, context.cast(builder, value, kind, dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(one, blank, ir.VectorType(ir.IntType(32), WIDTH)(None))


def lanes_among(*kinds: Any) -> Any:
    return next(kind for kind in kinds if isinstance(kind, LanesType))


def call_llvm(builder: Any, name: str, dtype: Any, result: Any, args: Any, suffix: str = "") -> Any:
    """Call one of LLVM's functions on lanes of ``dtype``."""
    element = f"{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}"
    form = ir.FunctionType(result, [value.type for value in args])
    name = f"llvm.{name}.v{WIDTH}{element}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, form, name), args)


def _operator(functions: tuple[Any, ...], on_floats: str, on_integers: str = "") -> None:
    compares = not on_floats.isalpha() and not on_integers

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = lanes_among(*signature.args).dtype
        pairs = zip(args, signature.args, strict=True)
        a, b = (as_lanes(context, builder, *pair, dtype) for pair in pairs)
        if compares:
            return builder.fcmp_ordered(on_floats, a, b)
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(a, b)

    result = (lambda *_: LanesType(types.boolean)) if compares else lanes_among
    for function in functions:
        for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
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
_define(operator.invert, (LanesType,), lanes_among, lambda _, builder, __, x: builder.not_(*x))
_define(
    operator.getitem,
    (RowsType, types.Integer),
    lambda memory, _: LanesType(memory.dtype),
    lambda _, builder, __, x: builder.load(builder.gep(x[0], [x[1]]), align=8),
)
_define(
    operator.setitem,
    (RowsType, types.Integer, LanesType),
    lambda memory, _, value: types.none if value.dtype == memory.dtype else None,
    lambda _, builder, __, x: builder.store(x[2], builder.gep(x[0], [x[1]]), align=8) and None,
)
