"""Which steps of a time axis make up a sample, and how it may be cut into blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xclimens.kernels.ar_test.fit import Array
from xclimens.kernels.ar_test.passes import CONTINUE, DISCARD, FLUSH, Index, Steps

# Fewest steps between flushes, which cost about as much as a few steps.
_FLUSH_STEPS = 32


class Block(NamedTuple):
    """Whole seasons of a sample, after any earlier steps that their lags reach back to."""

    #: Each step's position on the time axis.
    rows: Index
    steps: Steps

    def pairs(self, lags: int) -> NDArray[np.int32]:
        """How many pairs there are at lags 0 to ``lags``, if no value is missing."""
        own = _reach(self.steps.follows)[self._halo() :]
        return np.array([np.count_nonzero(own >= k) for k in range(lags + 1)], np.int32)

    def _halo(self) -> int:
        return int(self.steps.edges[1]) if self.steps.closing[0] == DISCARD else 0


class SampleAxis(NamedTuple):
    """The time axis of one sample, which every member and cell shares."""

    whole: Block
    #: "day", "year", or for anything between them "month".
    step: str
    #: The years that the period spans, with or without data.
    years: int
    members: int

    @property
    def groups(self) -> int:
        return int(self.whole.steps.group.max()) + 1

    @property
    def span(self) -> int:
        """The years from the first with a step to the last."""
        return int(np.ptp(self.whole.steps.year)) + 1

    def month_edges(self) -> Index:
        """The step at which each month starts, then the number of steps. A longer step is one."""
        steps = self.whole.steps
        starts = np.diff(steps.group, prepend=-1, append=-1) != 0
        starts[steps.edges] = True
        return np.flatnonzero(starts)

    def of_months(self) -> SampleAxis:
        """The axis of this sample's monthly means. Steps of a month or more stay as they are."""
        steps, edges = self.whole.steps, self.month_edges()
        starts = edges[:-1]
        return make_record(
            np.arange(len(starts)),
            step="month" if self.step == "day" else self.step,
            year=np.repeat(steps.year, np.diff(steps.edges))[starts],
            years=self.years,
            members=self.members,
            month=steps.group[starts],
            time=steps.time[starts],
            weight=np.add.reduceat(steps.weight, starts),
            follows=steps.follows[starts],
        )

    def longest_run(self) -> int:
        return int(_reach(self.whole.steps.follows).max()) + 1

    def cuts(self) -> Index:
        """The seasons at which a block may start, then the number of seasons."""
        return np.r_[0, np.flatnonzero(self.whole.steps.closing == FLUSH) + 1]

    def block(self, first: int, last: int, lags: int) -> Block:
        """The seasons from ``first`` up to ``last``, which are two of :meth:`cuts`."""
        rows, steps = self.whole
        edges = steps.edges[first : last + 1]
        closing, year = steps.closing[first:last], steps.year[first:last]
        start = edges[0]
        while start > edges[0] - lags and steps.follows[start]:
            start -= 1
        if start < edges[0]:
            edges, closing, year = np.r_[start, edges], np.r_[DISCARD, closing], np.r_[0, year]
        part = slice(start, edges[-1])
        follows = np.r_[False, steps.follows[part][1:]]
        each = steps.group[part], steps.time[part], steps.weight[part], follows
        return Block(rows[part], Steps(*each, edges - start, closing, year))


def make_record(
    rows: Index,
    *,
    step: str,
    year: Index,
    years: int,
    members: int,
    month: Index,
    time: Array,
    weight: Array,
    follows: NDArray[np.bool_],
) -> SampleAxis:
    """A record from each step's ``year`` (of its season, counted from 0), ``month`` and so on."""
    starts = np.flatnonzero(np.r_[True, np.diff(year) != 0])
    edges = np.r_[starts, len(rows)]
    closing = np.full(len(starts), CONTINUE)
    closing[np.diff(edges // _FLUSH_STEPS) > 0] = closing[-1] = FLUSH
    steps = Steps(
        group=np.unique(month, return_inverse=True)[1].astype(np.int64),
        time=(time - time.mean()).astype(np.float64),
        weight=weight.astype(np.float64),
        follows=np.r_[False, follows[1:]],
        edges=edges.astype(np.int64),
        closing=closing.astype(np.int64),
        year=year[starts].astype(np.int64),
    )
    return SampleAxis(Block(rows.astype(np.int64), steps), step, years, members)


def _reach(follows: NDArray[np.bool_]) -> Index:
    """How many steps back each step's run goes."""
    index = np.arange(len(follows))
    return index - np.maximum.accumulate(np.where(follows, 0, index))
