"""Tabulating the inverse of a transform: the choice of its windows, and the curves that result."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError
from ionchan.base.lazy import lazy
from ionchan.model.chain import Chain
from ionchan.numerics.compiled import Fields
from ionchan.numerics.program import NOTHING
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.curve import Curve, Reach
from ionchan.omission.exact.inversion import (
    NO_TASKS,
    ErrorSources,
    invert,
)
from ionchan.omission.exact.placement import saddle_shifts
from ionchan.omission.exact.table import Bins, Series, Table
from ionchan.omission.exact.windows import (
    FIRST_PARABOLA,
    REFINEMENTS,
    Refinement,
    Span,
    Windows,
    windows_of,
)
from ionchan.omission.kernel import Kernel

_SERIES_DECAY = 8.0
"""The series' terms do not decay, so it ends before their sum has fallen by this many e-folds."""

RESOLVED = 1e-12
"""A disagreement this small, relative to the terms that were summed, is rounding."""

_TALLER_FROM = 4.0, 7.0, 16.0, 32.0
"""The shapes that start on each parabola in turn."""
_ONE_HYPERBOLA = 3.0
"""Above this shape, a hyperbola that fails has missed a pole, and so would a finer one."""
_MOST_NUMBERS = 6e7
_MOST_NODES = 50_000
_MOST_KEPT = 500_000


class Invertible(ABC):
    """A matrix of transforms F, of a density that starts at ``dead_time``.

    It has a kink at each ``delay`` after that, unless the delay is zero. A contour for the
    ``fastest_time`` encloses all its poles, and its clocks' shapes add up to ``total_shape``.
    ``mass`` is F(0). The two errors, flattened, are those that F brings with it: of the density at
    its start, and of the mass. `ErrorSources` explains the ``leak``.
    """

    tape: Tape
    shape: tuple[int, int]
    dead_time: float
    delay: float
    fastest_time: float
    total_shape: float
    mass: Traced
    density_error: Floats
    mass_error: Floats
    leak = 0.0
    is_smooth = False
    """Whether each term is analytic at its start, as with exponential laws."""
    frequencies: tuple[float, float] = math.inf, math.inf
    """The largest shape / mean of the regular laws that shape the short and the long windows."""

    @abstractmethod
    def origin(self) -> tuple[Traced, Floats]:
        """The density at its start, and the error of that, both flattened."""

    @abstractmethod
    def edge(self, precision: float) -> float:
        """The θ at which F(−θ) starts to diverge, or at most ``precision`` less."""

    @abstractmethod
    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        """F as ``[row, column, point]``, and at each point a size below which its norm is noise."""

    @abstractmethod
    def at_nodes(self, windows: Windows) -> tuple[Traced, Fields]:
        """``[entry, block × node]``, and a pair of tasks that have yet to fill it, or `NO_TASKS`.

        With no delay, that is F at the windows' nodes.
        """


class Tabulation:
    """The Chebyshev series of one transform's inverse, at one refinement."""

    def __init__(self, transform: Invertible, refinement: Refinement) -> None:
        self.transform, self._refinement = transform, refinement
        self._mismatches: list[float] = []
        self._values: dict[Windows, Traced] = {}
        self._known: dict[tuple[Reach, bool, bool], tuple[Windows, float]] = {}

    def is_resolved(self) -> bool:
        """Whether the windows of all its curves so far agree to rounding, on parabolas."""
        return self._refinement.tallest > 0 and all(own < RESOLVED for own in self._mismatches)

    @lazy
    def origin(self) -> tuple[Traced, Floats]:
        origin, error = self.transform.origin()
        return origin, error + self.transform.density_error

    def series(self, reach: Reach, *, survivor: bool = False, from_zero: bool = False) -> Series:
        transform, (windows, edge) = self.transform, self._windows(reach, survivor, from_zero)
        if (values := self._values.get(windows)) is None:
            values, tasks = transform.at_nodes(windows)
        else:
            tasks = NO_TASKS
        floor = transform.mass_error if survivor else transform.density_error
        sources = ErrorSources(floor, transform.leak, edge, float(transform.total_shape))
        mass, tape = transform.mass if survivor else None, transform.tape
        coefficients, errors, mismatch = invert(windows, values, tasks, mass, sources, tape)
        self._mismatches.append(mismatch)
        if values.value.size <= _MOST_KEPT:  # A survivor function has the windows of its density.
            self._values[windows] = values
        else:
            values.value = NOTHING
        return Series(windows.grid, coefficients, errors, _entries(transform.shape))

    def _windows(self, reach: Reach, survivor: bool, from_zero: bool) -> tuple[Windows, float]:
        """Windows, and the edge. A table integrated ``from_zero`` keeps its first contour at 0."""
        transform, refinement = self.transform, self._refinement
        if (key := (reach, from_zero, survivor and refinement.tallest > 0)) in self._known:
            return self._known[key]
        fastest, delay = power_of_two(transform.fastest_time), float(transform.delay)
        edge = float(transform.edge(1.5 / max(reach.longest, fastest)))
        head = transform.is_smooth and refinement is REFINEMENTS[0] and reach.nearest < fastest / 4
        earliest = Reach(fastest / 4 if head else min(reach.nearest, fastest), reach.longest)
        terms = int(min(refinement.terms, _SERIES_DECAY / max(edge * delay, 1e-3))) if delay else 1
        span = _span(refinement, transform.dead_time, delay, earliest, max(terms, 1), head)
        if refinement.tallest:
            span = _with_heights(span, transform.frequencies)
        _check_size(span, transform.shape)
        shifts = [0.0] * span.short + [-edge] * (len(span.heights) - span.short)
        if refinement.tallest:
            size, starts = self._survivor_size if survivor else self._size, span.starts()
            shifts = saddle_shifts(size, np.array(shifts), starts, 2 * starts).tolist()
        if from_zero:
            shifts[0] = 0.0
        return self._known.setdefault(key, (windows_of(span, tuple(shifts)), edge))

    def _size(self, s: Floats) -> Floats:
        values, noise = self.transform.on_real_axis(s)
        return np.abs(values).sum(axis=(0, 1)) + noise

    def _survivor_size(self, s: Floats) -> Floats:
        values, noise = self.transform.on_real_axis(s)
        fall = self.transform.mass.value[..., None] - values
        return (np.abs(fall).sum(axis=(0, 1)) + noise) / np.abs(s)


class TabulatedKernel(Kernel):
    """A kernel that inverts by quadrature. Its ``tables`` are by class and by ``first``."""

    tables: dict[tuple[str, bool], Tabulation]

    @classmethod
    def refinements(cls, chain: Chain) -> Sequence[int]:
        """Shapes below 1 sharpen the kinks, and high ones put poles far from the real axis."""
        regularity, first = max(chain.regularity), int(min(chain.shape.tolist()) < 0.9)
        every = range(len(REFINEMENTS))
        if taller := bisect_right(_TALLER_FROM, regularity):
            return every[FIRST_PARABOLA + taller - 1 :]
        return [first, *every[FIRST_PARABOLA:]] if regularity > _ONE_HYPERBOLA else every[first:]

    def density(self, side: str, reach: Reach, first: bool = False) -> Curve:
        table = self.tables[side, first]
        return Table(table.series(reach), lambda: table.origin)

    def survivor(self, side: str, reach: Reach, first: bool = False) -> Curve:
        """The inverse of (F(0) − F(s)) / s."""
        table = self.tables[side, first]
        origin = table.transform.mass, table.transform.mass_error
        return Table(table.series(reach, survivor=True), lambda: origin)

    def binned(self, side: str, reach: Reach, width: float, first: bool = False) -> Curve:
        return Bins(self.tables[side, first].series(reach.of_bins(width), from_zero=True), width)

    def is_resolved(self) -> bool:
        return all(table.is_resolved() for table in self.tables.values())


def power_of_two(time: float) -> float:
    """``time`` rounded down, so that a fit's trial points share their windows."""
    return math.ldexp(0.5, math.frexp(time)[1])


@lru_cache(maxsize=256)
def _span(
    refinement: Refinement, dead_time: float, delay: float, reach: Reach, terms: int, head: bool
) -> Span:
    """The windows that cover ``reach``, all at the lowest height."""
    if delay > 0:
        switch = terms * delay
        short = max(
            2, math.ceil(math.log2(switch / min(reach.nearest, delay / 2)) / refinement.octaves)
        )
    else:
        switch, short = 2.0 ** math.floor(math.log2(reach.nearest)), 0
    long = 0
    if reach.longest >= switch * (1 - 1e-12):
        long = max(1, math.floor(math.log2(reach.longest / switch) / refinement.octaves) + 1)
    heights = (refinement.lowest,) * max(short + long, 2)
    return Span(float(dead_time), float(delay), switch, terms, short, refinement, heights, head)


def _with_heights(span: Span, frequencies: tuple[float, float]) -> Span:
    ends = enumerate((2 * span.starts()).tolist())
    turns = [frequencies[window >= span.short] * end for window, end in ends]
    return span._replace(heights=tuple(map(span.refinement.height, turns)))


@lru_cache(maxsize=256)
def _check_size(span: Span, shape: tuple[int, int]) -> None:
    """Refuse a table for which memory might not suffice, before any is taken."""
    rules = span.rules()
    blocks = rules + rules[: span.short] * (span.terms - 1)
    numbers = math.prod(shape) * sum(sum(own.projection.shape) for own in blocks)
    if numbers > _MOST_NUMBERS or sum(len(own.nodes) for own in rules) > _MOST_NODES:
        raise ComputationError(
            "the apparent densities would take too much memory at the accuracy that they need. "
            "Check the units of the rates, or use fewer states."
        )


@lru_cache(maxsize=64)
def _entries(shape: tuple[int, int]) -> Integers:
    return np.arange(math.prod(shape)).reshape(shape)
