"""A Numba type that holds one number for each of ``WIDTH`` independent computations.

Code on lanes reads like scalar code, and each operation is one vector instruction, with no reliance
on a compiler's vectoriser or on reordered sums. Only ``across`` and ``lane`` take a value out of
its lane, so a lane's result is the same to the last bit whatever its neighbours hold. A plain
number beside lanes takes their type.
"""

from xclimens.kernels.lanes.access import add_to, aligned, load, load_some, prefetch, rows, store
from xclimens.kernels.lanes.definitions import WIDTH, Lanes, Rows
from xclimens.kernels.lanes.functions import (
    across,
    cast,
    every,
    exp,
    full,
    lane,
    log,
    multiply_add,
    polynomial,
    sqrt,
    view,
    where,
)

__all__ = [
    "WIDTH",
    "Lanes",
    "Rows",
    "across",
    "add_to",
    "aligned",
    "cast",
    "every",
    "exp",
    "full",
    "lane",
    "load",
    "load_some",
    "log",
    "multiply_add",
    "polynomial",
    "prefetch",
    "rows",
    "sqrt",
    "store",
    "view",
    "where",
]
