"""From an apparent dwell's transform to a table of its inverse, with the table's errors."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from ionchan.base.algebra.lanes import WIDTH, load, spread, store, total
from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.base.errors import ComputationError
from ionchan.base.lazy import lazy
from ionchan.base.replay.steps import add, copy, empty
from ionchan.base.routines import routine
from ionchan.omission.curve import Curve, Reach
from ionchan.omission.exact.accuracy import Doubts, Inversion, table_errors
from ionchan.omission.exact.bins import Bins
from ionchan.omission.exact.placement import saddle_shifts
from ionchan.omission.exact.projection import projected
from ionchan.omission.exact.rules import LEVELS, Level
from ionchan.omission.exact.series import Series
from ionchan.omission.exact.table import Table
from ionchan.omission.exact.windows import Moving, Span, Windows, windows_of
from ionchan.omission.tape import Tape, Traced

_SERIES_DECAY = 8.0
"""The series' terms do not decay, so it ends before their sum has fallen by this many e-folds."""

RESOLVED = 1e-12
"""A disagreement this small, relative to the terms that were summed, is rounding."""

_MOST_NUMBERS = 6e7
_MOST_NODES = 50_000


class Invertible(ABC):
    """A matrix of transforms F, of a density that starts at ``dead_time``.

    It has a kink at each ``delay`` after that, unless the delay is zero. A contour for the
    ``fastest_time`` encloses all its poles, and its clocks' shapes add up to ``total_shape``.
    ``mass`` is F(0). The two errors, flattened, are those that F brings with it: of the density at
    its start, and of the mass. `Doubts` explains the ``leak``.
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
    leak: Floats = np.zeros(1)
    is_smooth = False
    """Whether each term is analytic at its start, as with exponential laws."""
    frequencies: tuple[float, float] = math.inf, math.inf
    """The largest shape / mean of the regular laws that shape the short and the long windows."""

    @abstractmethod
    def origin(self) -> tuple[Traced, Floats]:
        """The density at its start, and the error of that, both flattened."""

    @abstractmethod
    def edge(self, precision: float) -> Floats:
        """An array of the θ at which F(−θ) starts to diverge, or at most ``precision`` less."""

    @abstractmethod
    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        """F as ``[row, column, point]``, and at each point a size below which its norm is noise."""

    @abstractmethod
    def at_nodes(self, moving: Moving) -> Traced:
        """``[entry, block × node]``. With no delay, that is F at the windows' nodes."""

    def spare_memory(self) -> None:  # noqa: B027
        """The values that `at_nodes` last gave have been read, and may be let go."""


class Tabulation:
    """The curves of one transform at one level."""

    def __init__(self, transform: Invertible, level: Level) -> None:
        self.transform, self._level = transform, level
        self._mismatches: list[Floats] = []
        self._known: dict[tuple[Reach, bool, bool], Moving] = {}

    def is_resolved(self) -> bool:
        """Whether the windows of all its curves so far agree to rounding, on parabolas."""
        return self._level.tallest > 0 and all(own[0] < RESOLVED for own in self._mismatches)

    def density(self, reach: Reach) -> Curve:
        return Table(self._series(reach), lambda: self._origin)

    def survivor(self, reach: Reach) -> Curve:
        """The inverse of (F(0) − F(s)) / s."""
        origin = self.transform.mass, self.transform.mass_error
        return Table(self._series(reach, survivor=True), lambda: origin)

    def binned(self, reach: Reach, width: float) -> Curve:
        return Bins(self._series(reach.of_bins(width), from_zero=True), width)

    @lazy
    def _origin(self) -> tuple[Traced, Floats]:
        origin, error = self.transform.origin()
        return origin, add(error, self.transform.density_error)

    def _series(self, reach: Reach, *, survivor: bool = False, from_zero: bool = False) -> Series:
        transform, moving = self.transform, self._windows(reach, survivor, from_zero)
        windows, values = moving.now(), transform.at_nodes(moving)
        if survivor:
            values = self._integrated(moving, values)
        real = values.value.view(float)
        coefficients = transform.tape.record(
            projected(windows, real),
            lambda bar: values.add(projected(windows, bar, backward=True).view(complex)),
        )
        floor = transform.mass_error if survivor else transform.density_error
        doubts = Doubts(floor, transform.leak, moving.edge, float(transform.total_shape))
        errors, mismatch = table_errors(moving, Inversion(real, coefficients.value), doubts)
        self._mismatches.append(mismatch)
        transform.spare_memory()
        return Series(moving.grid, coefficients, errors, _entries(transform.shape))

    def _windows(self, reach: Reach, survivor: bool, from_zero: bool) -> Moving:
        """A table that is integrated ``from_zero`` leaves its first contour where it is."""
        transform, level = self.transform, self._level
        if (key := (reach, from_zero, survivor and level.tallest > 0)) in self._known:
            return self._known[key]
        fastest, delay = power_of_two(transform.fastest_time), float(transform.delay)
        edge = transform.edge(1.5 / max(reach.longest, fastest))
        head = transform.is_smooth and level is LEVELS[0] and reach.nearest < fastest / 4
        earliest = Reach(fastest / 4 if head else min(reach.nearest, fastest), reach.longest)
        terms = _terms(edge, delay, level.terms)
        span = _span(level, transform.dead_time, delay, earliest, terms, head)
        if level.tallest:
            span = _with_heights(span, transform.frequencies)
        _check_size(span, transform.shape)
        chosen = None
        if level.tallest:
            size, starts = self._survivor_size if survivor else self._size, span.starts()
            chosen = saddle_shifts(size, np.array(_floors(span, edge)), starts, 2 * starts).tolist()

        def now() -> Windows:
            shifts = chosen or _floors(span, edge)
            return windows_of(span, (0.0, *shifts[1:]) if from_zero else tuple(shifts))

        return self._known.setdefault(key, Moving(edge, now))

    def _size(self, s: Floats) -> Floats:
        values, noise = self.transform.on_real_axis(s)
        return np.abs(values).sum(axis=(0, 1)) + noise

    def _survivor_size(self, s: Floats) -> Floats:
        values, noise = self.transform.on_real_axis(s)
        fall = self.transform.mass.value[..., None] - values
        return (np.abs(fall).sum(axis=(0, 1)) + noise) / np.abs(s)

    def _integrated(self, moving: Moving, values: Traced) -> Traced:
        mass, (every, undelayed) = self.transform.mass, moving.part(lambda own: own.integral)

        def pull_back(bar: Complexes) -> None:
            values_bar, mass_bar = empty(bar.shape, complex), np.empty(mass.value.shape)
            _integrate(every, undelayed, bar, values_bar, mass_bar.ravel(), True)
            values.add(values_bar)
            mass.add(mass_bar)

        survivor = empty(values.value.shape, complex)
        _integrate(every, undelayed, values.value, survivor, copy(mass.value).ravel(), False)
        return self.transform.tape.record(survivor, pull_back)


@routine
def _integrate(
    every: Complexes,
    undelayed: Complexes,
    given: Complexes,
    found: Complexes,
    mass: Floats,
    back: bool,
) -> None:
    """mass × undelayed − given × every, or from the adjoint of that to those of given and mass."""
    for entry in range(len(mass)):
        own, in_all = 0.0 if back else mass[entry], spread(0j)
        for node in range(0, len(every), WIDTH):
            z, weight = load(given, (entry, node)), load(undelayed, (node,))
            store(found, (entry, node), own * weight - z * load(every, (node,)))
            in_all += z * weight
        if back:
            mass[entry] = total(in_all)


def power_of_two(time: float) -> float:
    """``time`` rounded down, so that a fit's trial points share their windows."""
    return math.ldexp(0.5, math.frexp(time)[1])


@routine
def _terms(edge: Floats, delay: float, most: int) -> int:
    """How many terms are treated one by one."""
    return max(1, int(min(most, _SERIES_DECAY / max(edge[0] * delay, 1e-3)))) if delay > 0 else 1


@lru_cache(maxsize=256)
def _span(
    level: Level, dead_time: float, delay: float, reach: Reach, terms: int, head: bool
) -> Span:
    """The windows that cover ``reach``, all at the lowest height."""
    if delay > 0:
        switch = terms * delay
        short = max(2, math.ceil(math.log2(switch / min(reach.nearest, delay / 2)) / level.octaves))
    else:
        switch, short = 2.0 ** math.floor(math.log2(reach.nearest)), 0
    long = 0
    if reach.longest >= switch * (1 - 1e-12):
        long = max(1, math.floor(math.log2(reach.longest / switch) / level.octaves) + 1)
    heights = (level.lowest,) * max(short + long, 2)
    return Span(float(dead_time), float(delay), switch, terms, short, level, heights, head)


def _floors(span: Span, edge: Floats) -> list[float]:
    """The least shift of each window. A hyperbola has just that."""
    return [0.0] * span.short + [-edge.item()] * (len(span.heights) - span.short)


def _with_heights(span: Span, frequencies: tuple[float, float]) -> Span:
    ends = enumerate((2 * span.starts()).tolist())
    turns = [frequencies[window >= span.short] * end for window, end in ends]
    return span._replace(heights=tuple(map(span.level.height, turns)))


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
