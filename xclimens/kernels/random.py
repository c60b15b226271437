"""Random streams for compiled samplers: one for each cell and chain.

A stream is the state of an SFC64 generator, the one that NumPy ships, held in a record so that a
kernel reaches it through one pointer. It depends only on the seed and on its own position, so the
numbers do not depend on how cells are shared among tiles, threads or machines.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from xclimens.kernels.jit import inline, kernel

Stream: TypeAlias = Any  # One element of the array that `streams` returns.

_STATE = np.dtype([(name, np.uint64) for name in ("a", "b", "c", "counter")], align=True)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ULP = 2.0**-53


def streams(seed: int, *position: ArrayLike) -> np.ndarray:
    """Streams for a 64-bit ``seed`` and whole-number positions, which broadcast together.

    ``streams(seed, cells[:, None], np.arange(chains))`` has one for each cell and chain.
    """
    shape = np.broadcast_shapes(*(np.shape(index) for index in position))
    state = np.ones(math.prod(shape), _STATE)
    # Each word hashes the whole position under its own key, so two streams coincide only if three
    # 64-bit hashes do.
    for number, word in enumerate("abc", start=1):
        key = _mix(_mix(np.full(state.size, seed, np.uint64)) + np.uint64(number))
        for index in position:
            key = _mix(key ^ _mix(np.broadcast_to(index, shape).ravel().astype(np.uint64)))
        state[word] = key
    return state.reshape(shape)


def _mix(word: np.ndarray) -> np.ndarray:
    """One step of SplitMix64: a bijection in which every bit in changes half the bits out."""
    word = word + _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def bits(stream: Stream) -> np.uint64:
    """The next 64 random bits."""
    b, c = stream.b, stream.c
    word = stream.a + b + stream.counter
    stream.counter += np.uint64(1)
    stream.a = b ^ (b >> np.uint64(11))
    stream.b = c + (c << np.uint64(3))
    stream.c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    return word


@inline
def uniform(stream: Stream) -> float:
    """A uniform draw on (0, 1], whose logarithm is always finite."""
    return float(np.int64(bits(stream) >> np.uint64(11)) + 1) * _ULP


def _ziggurat_edges() -> np.ndarray:
    """Right edges of 256 layers of equal area under exp(-x^2 / 2), from the base up."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    for _ in range(254):
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_TAIL = 3.6541528853610088  # Where the base ends if the top layer is to close at x = 0.
_EDGE = _ziggurat_edges()
_HEIGHT = np.exp(-0.5 * _EDGE**2)


@inline
def _point_in_layer(stream: Stream) -> tuple[int, float]:
    word = np.int64(bits(stream))
    layer = word & 255
    return layer, (word >> 10) * _ULP * _EDGE[layer]  # type: ignore[return-value]


@inline
def normal(stream: Stream) -> float:
    """A standard normal draw, by the ziggurat of Marsaglia and Tsang (2000)."""
    layer, x = _point_in_layer(stream)
    return x if abs(x) < _EDGE[layer + 1] else _normal_from_edge(stream, layer, x)


@kernel
def _normal_from_edge(stream: Stream, layer: int, x: float) -> float:
    """Finish the one draw in seventy that falls outside its layer's core."""
    while abs(x) >= _EDGE[layer + 1]:
        if layer == 0:
            while True:
                excess = -math.log(uniform(stream)) / _TAIL
                if -2 * math.log(uniform(stream)) > excess * excess:
                    return math.copysign(_TAIL + excess, x)
        height = _HEIGHT[layer] + uniform(stream) * (_HEIGHT[layer + 1] - _HEIGHT[layer])
        if height < math.exp(-0.5 * x * x):
            break
        layer, x = _point_in_layer(stream)
    return x


@kernel
def gamma(stream: Stream, shape: float) -> float:
    """A gamma draw of unit rate, by Marsaglia and Tsang's method."""
    d = shape + 2 / 3 if shape < 1 else shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        root = 1 + c * x
        if root <= 0:
            continue
        v, u, square = root * root * root, uniform(stream), x * x
        # The log acceptance is 3 d times the remainder of log(1 + c x) after three terms, at least
        # -x^4 / (108 d min(1, root)). Unlike the paper's squeeze this tightens as the shape grows.
        if (1 - u) * 108 * d * min(root, 1.0) > square * square:
            break
        if not math.log(u) > 0.5 * square + d * (1 - v + math.log(v)):  # A NaN shape gives NaN.
            break
    return d * v * uniform(stream) ** (1 / shape) if shape < 1 else d * v


class Slice(NamedTuple):
    """One update of Neal's (2003) slice sampler, by shrinkage alone, which needs no tuning.

    ::

        trial = open_slice(stream, x, log_density(x), width)
        while log_density(trial.point) < trial.level:
            trial = shrink_slice(stream, trial)
        x = trial.point
    """

    point: float
    level: float
    origin: float
    low: float
    high: float


@kernel
def open_slice(stream: Stream, origin: float, log_density: float, width: float) -> Slice:
    """Choose the level, a window of ``width`` around ``origin``, and a first point in it."""
    level = log_density + math.log(uniform(stream))
    low = origin - width * uniform(stream)
    return Slice(low + width * uniform(stream), level, origin, low, low + width)


@kernel
def shrink_slice(stream: Stream, trial: Slice) -> Slice:
    """Cut the window at the rejected point, and choose another."""
    low = trial.point if trial.point < trial.origin else trial.low
    high = trial.high if trial.point < trial.origin else trial.point
    if not high - low > 1e-12:  # Only rounding rejects a point this near: stay, and end the loop.
        return Slice(trial.origin, -math.inf, trial.origin, low, high)
    return Slice(low + (high - low) * uniform(stream), trial.level, trial.origin, low, high)
