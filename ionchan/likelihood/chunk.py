"""A stretch of a product of matrices, with the times at which its curves are wanted.

Every matrix is padded with zeros to one square size, so that one loop serves dwells of any class
and the vectors that start and end a group. A matrix that several steps share, as the dwells of a
sampled record do, is looked up once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Wholes
from ionchan.base.replay.steps import copy, empty
from ionchan.base.routines import is_long, zeros
from ionchan.likelihood import passes
from ionchan.omission.kernel import Curve

Curves = Mapping[int, Curve]

_MOST_UNROLLED = 4
_WORTH_A_THREAD = 2**15


class _Part(NamedTuple):
    """The rising, distinct times at which one curve is wanted, and how many steps have each."""

    curve: int
    times: Floats
    counts: passes.Indices
    place: slice


class Matrices(NamedTuple):
    """A chunk's distinct matrices. ``totals[0]`` is the log of the factor that its steps lack."""

    values: Floats
    error_table: Floats
    error_rows: passes.Indices
    totals: Floats


@dataclass(frozen=True, eq=False)
class Chunk:
    """Step n takes matrix ``index[n]`` of those that the ``parts`` ask for, in turn."""

    parts: list[_Part]
    index: passes.Indices
    size: int
    width: int

    @staticmethod
    def of(curves: Wholes, times: Floats, width: int) -> "Chunk":
        """From each step's curve, by its number, and time. No matrix is wider than ``width``."""
        parts, index, size = [], np.empty(len(times), np.uint32), 0
        for curve in np.flatnonzero(np.bincount(curves)).tolist():
            steps = np.flatnonzero(curves == curve)
            distinct, ranks = np.unique(times[steps], return_inverse=True)
            place = slice(size, size + len(distinct))
            parts.append(_Part(curve, distinct, np.bincount(ranks).astype(np.uint32), place))
            index[steps] = size + ranks
            size = place.stop
        return Chunk(parts, index, size, width)

    def step(self, n: int) -> tuple[int, float]:
        """The curve and the time of a step."""
        part = next(part for part in self.parts[::-1] if part.place.start <= self.index[n])
        return part.curve, float(part.times[int(self.index[n]) - part.place.start])

    def matrices(self, curves: Curves) -> Matrices:
        square = (self.width, self.width)
        values, rows = empty((self.size, *square)), empty((self.size,), np.uint32)
        samples = [curves[part.curve].into(part.times, values[part.place]) for part in self.parts]
        errors = empty((sum([len(sample.error_table) for sample in samples]), *square))
        totals, first = zeros((2,)), 0
        for part, (matrices, table, scales, own) in zip(self.parts, samples, strict=True):
            sample = matrices, table if table.flags.c_contiguous else copy(table), scales, own
            long = is_long(matrices.size * (table.shape[1:] != square), _WORTH_A_THREAD)
            passes.gather(sample, part.counts, first, errors, rows[part.place], totals, long)
            first += len(table)
        return Matrices(values, errors, rows, totals)

    def forward(self, matrices: Matrices, state: Floats, trail: Floats) -> int:
        """`passes.forward`, which completes the matrices' totals."""
        totals, loops = matrices.totals, self._loops()
        return passes.forward(self.index, *matrices[:3], state, totals, trail, *loops)

    def backward(self, matrices: Matrices, trail: Floats, last: Floats, after: Floats) -> Floats:
        """The matrices' adjoints. The column ``after`` is carried back, as in `passes.backward`."""
        bar = empty(matrices.values.shape)
        passes.backward(self.index, matrices.values, trail, last, after, bar, *self._loops())
        return bar

    def pull_back(self, curves: Curves, bar: Floats) -> None:
        for part in self.parts:
            curves[part.curve].pull_back_padded(part.times, bar[part.place])

    def _loops(self) -> tuple[Floats, tuple[int, ...]]:
        return np.empty((4, self.width)), (0,) * self.width * (self.width <= _MOST_UNROLLED)
