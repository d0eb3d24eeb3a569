"""The inverse Laplace transform: from values on the contours to Chebyshev series, with errors.

The error is estimated from how well neighbouring windows agree. They have different contours, and a
contour is at its worst at the ends of its window. The earliest contour is tall enough to enclose
every pole. So a pole that a later one misses shows as a mismatch where it is first left out, and
that mismatch is charged to later windows too. The charge fades as the pole's term must: at least as
fast as the slowest tail, and by about π / K e-folds to each radian that it turns, if the shapes add
up to K. A missed pole has turned through several.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.numerics.buffers import aligned
from ionchan.numerics.compiled import Fields, compiled, subroutine
from ionchan.numerics.program import NO_TASK, NOTHING, run_task
from ionchan.numerics.tape import Tape, Traced
from ionchan.numerics.vectors import WIDTH, add_products, load, size, spread, store, total
from ionchan.omission.exact.windows import (
    AT_END,
    AT_START,
    BLOCK,
    COLUMN,
    DEGREE,
    HEAD_GAP,
    NUMBER,
    PANEL,
    Grid,
    Rule,
    Windows,
    first_of,
    place_of,
)

_ROUNDING = 4e-16
_HEAD_FACTOR = 10.0
"""A head is about this much worse at zero than on average."""
_LEAST_TURN = 3.0
_UNLUCKY_PHASE = 2.0

# The rows of `_estimate`'s scratch space. By block: the size of an entry's terms at each end, its
# mismatch, and the largest entry. By window: an entry's gap from the window before, the sums of all
# gaps and of all sizes, what takes the window before to its own units at each probe, and what it is
# charged for a gap at each earlier window.
_EARLY, _LATE, _MISMATCH, _LARGEST, _GAP, _GAPS, _SIZES, _RATIO, _CHARGE = *range(8), 9


class ErrorSources(NamedTuple):
    """What the truncation leaves, and what makes a missed pole fade.

    ``floor`` is each entry's error at u = 0. ``leak`` is the chance of a path that the truncation's
    error makes up: it puts that share of the largest entry into any other.
    """

    floor: Floats
    leak: float
    edge: float
    total_shape: float


NO_TASKS = NO_TASK, NO_TASK
_DENSITY = np.empty(0, complex), np.empty(0, complex), np.empty(0)


def invert(
    windows: Windows,
    values: Traced,
    tasks: Fields,
    mass: Traced | None,
    sources: ErrorSources,
    tape: Tape,
) -> tuple[Traced, Floats, float]:
    """Each entry's series, ``errors[panel, entry]``, and the worst relative mismatch of windows.

    ``values`` is the transform F at the nodes, once a pair of ``tasks`` has filled it. Given its
    ``mass``, the series is that of the survivor function, whose transform is (F(0) − F(s)) / s.
    One compiled call does all of that, and one more its adjoint, so other threads run meanwhile.
    """
    grid = windows.grid[:]
    integral = _DENSITY if mass is None else (*windows.integral, mass.value.flatten())
    rules = _matrices(windows.rules, False), windows.checks
    found, errors, worst = _invert(tasks, values.value, integral, grid, *rules, sources[:])

    def pull_back(bar: Floats) -> None:
        # Series that were made later from the same values have left their adjoints there.
        later, strips = (
            NOTHING if values.bar is None else values.bar,
            _matrices(windows.rules, True),
        )
        values.bar = _invert_adjoint(tasks, later, integral, grid, strips, bar)
        if mass is not None:
            mass.add(integral[2].reshape(mass.value.shape))

    series = tape.record(found, pull_back)
    if tape.recording:
        series.bar = np.zeros(found.shape)
    return series, errors, worst


@compiled
def _invert(
    tasks: Fields,
    values: Complexes,
    integral: Fields,
    grid: Fields,
    strips: Fields,
    checks: Fields,
    sources: Fields,
) -> tuple[Floats, Floats, float]:
    for task in tasks:
        run_task(task, values, False)
    real = _integrated(integral, values, False).view(np.float64)
    series = _project(Grid(*grid), strips, real, NUMBER, COLUMN)
    errors, worst = _estimate(Grid(*grid), checks, real, series, ErrorSources(*sources))
    return series, errors, worst


@compiled
def _invert_adjoint(
    tasks: Fields, later: Complexes, integral: Fields, grid: Fields, strips: Fields, bar: Floats
) -> Complexes:
    real = _project(Grid(*grid), strips, bar, COLUMN, NUMBER)
    values_bar = _integrated(integral, real.view(np.complex128), True)
    for entry in range(len(later)):
        for node in range(later.shape[1]):
            values_bar[entry, node] += later[entry, node]
    for task in tasks:
        run_task(task, values_bar, True)
    return values_bar


@lru_cache(maxsize=64)
def _matrices(rules: tuple[Rule, ...], backward: bool) -> tuple[Floats, Integers]:
    """The strips of the windows' rules, and the first row of each window's."""
    distinct = tuple(dict.fromkeys(rules))
    matrices, firsts = _strips(distinct, backward)
    return matrices, firsts[[distinct.index(rule) for rule in rules]]


@lru_cache(maxsize=16)
def _strips(rules: tuple[Rule, ...], backward: bool) -> tuple[Floats, Integers]:
    """The rules' matrices in strips of sixteen columns, end to end, and each one's first row."""
    parts = []
    for rule in rules:
        matrix = rule.projection
        if backward:
            matrix = matrix.T * np.resize([1, -1], len(matrix))
        parts.append(np.vstack(np.hsplit(matrix, matrix.shape[1] // WIDTH)))
    firsts = np.cumsum([0, *map(len, parts)])
    return np.concatenate(parts, out=aligned(firsts[-1] * WIDTH).reshape(-1, WIDTH)), firsts


@subroutine
def _project(grid: Grid, strips: Fields, rows: Floats, source: int, target: int) -> Floats:
    """Each block's linear map. Three rows go at once, so that a strip is loaded less."""
    entries, (matrices, places) = len(rows), strips
    found = aligned(entries * first_of(grid, 0, -1, target))
    result = found.reshape(entries, -1)
    for window in range(len(grid.starts)):
        inner = grid.firsts[window + 1, source] - grid.firsts[window, source]
        outer = grid.firsts[window + 1, target] - grid.firsts[window, target]
        last = entries * (grid.terms if window < grid.short else 1) - 1
        for n in range(0, last + 1, 3):
            # A row is an entry and a term. The last may be taken more than once.
            (i, d), (j, e) = divmod(n, entries), divmod(min(n + 1, last), entries)
            k, f = divmod(min(n + 2, last), entries)
            a = d * rows.shape[1] + first_of(grid, i, window, source)
            b = e * rows.shape[1] + first_of(grid, j, window, source)
            c = f * rows.shape[1] + first_of(grid, k, window, source)
            for column in range(0, outer, WIDTH):
                strip = matrices, places[window] + column // WIDTH * inner, 1
                x = y = z = spread(0.0)
                x, y, z = add_products((x, y, z), (rows, (a, b, c), 1), strip, inner)
                store(found, (d * result.shape[1] + first_of(grid, i, window, target) + column,), x)
                store(found, (e * result.shape[1] + first_of(grid, j, window, target) + column,), y)
                store(found, (f * result.shape[1] + first_of(grid, k, window, target) + column,), z)
    return result


@subroutine
def _integrated(integral: Fields, given: Complexes, back: bool) -> Complexes:
    """mass × undelayed − given × every, or ``given`` itself if there is no mass.

    On the way back it gives the adjoint of ``given``, and puts that of the mass in its place.
    """
    every, undelayed, mass = integral
    found = np.empty(given.shape, np.complex128) if len(mass) else given
    for entry in range(len(mass)):
        own, in_all = 0.0 if back else mass[entry], spread(0j)
        for node in range(0, len(every), WIDTH):
            z, weight = load(given, (entry, node)), load(undelayed, (node,))
            store(found, (entry, node), own * weight - z * load(every, (node,)))
            in_all += z * weight
        if back:
            mass[entry] = total(in_all)
    return found


@subroutine
def _terms(grid: Grid, window: int) -> int:
    return grid.terms if window < grid.short else 1


@subroutine
def _relate_windows(grid: Grid, sources: ErrorSources, overlap: float, rows: Floats) -> None:
    starts, shifts = grid.starts, grid.shifts
    for window in range(1, len(starts)):
        start, tail = starts[window], sources.edge if window >= grid.short else 0.0
        jump, growth = (shifts[window - 1] - shifts[window]) * start, start / starts[window - 1]
        rows[_RATIO, window] = growth * math.exp(jump)
        rows[_RATIO + 1, window] = growth * math.exp(jump * overlap)
        for earlier in range(1, window + 1):
            before = starts[earlier]
            rate = max(_LEAST_TURN * math.pi / (sources.total_shape * before), tail)
            log = shifts[earlier] * before - shifts[window] * start - rate * (start - before)
            charge = _UNLUCKY_PHASE * start / before * math.exp(min(log, 600.0))
            rows[_CHARGE + window, earlier] = charge


@subroutine
def _compare(grid: Grid, checks: Fields, values: Floats, series: Floats, rows: Floats) -> None:
    """One entry's sizes, gaps and mismatches."""
    seam_columns, seam_weights, magnitude, _ = checks
    for window in range(len(grid.starts)):
        rows[_GAP, window] = 0.0
        for term in range(_terms(grid, window)):
            block, first = first_of(grid, term, window, BLOCK), first_of(grid, term, 0, NUMBER)
            early = late = spread(0.0)
            for k in range(grid.firsts[window, NUMBER], grid.firsts[window + 1, NUMBER], WIDTH):
                sizes = size(load(values, (first + k,)))
                early += sizes * load(magnitude, (0, k))
                late += sizes * load(magnitude, (1, k))
            rows[_EARLY, block], rows[_LATE, block], gap = total(early), total(late), 0.0
            for p in range(2 if window else 0):
                before = series[first_of(grid, term, window - 1, COLUMN) + AT_END + p]
                for n in range(grid.terms if window == grid.short else 0):
                    own = load(series, (seam_columns[p, n],)) * load(seam_weights, (p, n, 0))
                    before = total(own) + (before if n else 0.0)
                here = series[first_of(grid, term, window, COLUMN) + AT_START + p]
                gap += abs(before * rows[_RATIO + p, window] - here)
            rows[_MISMATCH, block] = gap = gap if gap < np.inf else np.inf
            if window:
                ratio = rows[_RATIO, window]
                rows[_MISMATCH, block - 1] = max(rows[_MISMATCH, block - 1], gap / ratio)
                if term == 0 or grid.starts[window - 1] + term * grid.delay < grid.switch:
                    rows[_GAP, window] += gap
                    rows[_GAPS, window] += gap
                    rows[_SIZES, window] += rows[_LATE, block - 1] * ratio + rows[_EARLY, block]


@subroutine
def _estimate(
    grid: Grid, checks: Fields, values: Floats, series: Floats, sources: ErrorSources
) -> tuple[Floats, float]:
    errors = np.empty((first_of(grid, 0, -1, PANEL), len(values)))
    rows = np.zeros((_CHARGE + len(grid.starts), first_of(grid, 0, -1, BLOCK)))
    _relate_windows(grid, sources, checks[3], rows)
    for window in range(len(grid.starts)):
        for term in range(_terms(grid, window)):
            column, largest = first_of(grid, term, window, COLUMN), 0.0
            for e in range(len(series)):
                largest = max(largest, abs(series[e, column + AT_START]))
                largest = max(largest, abs(series[e, column + AT_END]))
            rows[_LARGEST, first_of(grid, term, window, BLOCK)] = largest

    for e in range(len(series)):
        _compare(grid, checks, values[e], series[e], rows)
        for window in range(len(grid.starts)):
            carried = 0.0
            for earlier in range(1, window + 1):
                gap = rows[_GAP, earlier]
                carried = max(
                    carried, rows[_CHARGE + window, earlier] * gap if gap < np.inf else gap
                )
            for term in range(_terms(grid, window)):
                block = first_of(grid, term, window, BLOCK)
                error = max(rows[_MISMATCH, block], min(carried, rows[_EARLY, block]))
                if rows[_LATE, block] > 0:
                    error += _ROUNDING * rows[_LATE, block] + sources.leak * rows[_LARGEST, block]
                if not term:
                    error += sources.floor[e] * min(grid.starts[window], grid.dead_time)
                for panel in range(grid.firsts[window, PANEL], grid.firsts[window + 1, PANEL]):
                    own, column = place_of(grid, term, panel)
                    tail = abs(series[e, column + DEGREE - 1]) + abs(series[e, column + DEGREE - 2])
                    errors[own, e] = error + 0.25 * tail
                    if not panel:
                        missed = series[e, first_of(grid, term, 0, COLUMN) + HEAD_GAP]
                        errors[own, e] += _HEAD_FACTOR * abs(missed)

    worst = 0.0
    for window in range(1, len(grid.starts)):
        share = rows[_GAPS, window] / (rows[_SIZES, window] + 1e-300)
        worst = max(worst, share if share < np.inf else np.inf)
    return errors, worst
