"""The error of a table, from how well its neighbouring windows agree.

Windows have different contours, and a contour is at its worst at the ends of its window. The
earliest contour is tall enough to enclose every pole. So a pole that a later one misses shows as a
mismatch where it is first left out, and that mismatch is charged to later windows too. The charge
fades as the pole's term must: at least as fast as the slowest tail, and by about π / K e-folds to
each radian that it turns, if the shapes add up to K. A missed pole has turned through several.
"""

import math
from typing import NamedTuple

import numpy as np

from ionchan.base.algebra.lanes import WIDTH, load, size, spread, total
from ionchan.base.arrays import Floats
from ionchan.base.replay.steps import empty, scratch
from ionchan.base.routines import (
    Fields,
    is_long,
    release_interpreter,
    resume_interpreter,
    routine,
    subroutine,
)
from ionchan.omission.exact.rules import AT_END, AT_START, DEGREE, HEAD_GAP
from ionchan.omission.exact.windows import (
    BLOCK,
    COLUMN,
    NUMBER,
    PANEL,
    Grid,
    Moving,
    first_of,
    place_of,
)

_ROUNDING = 4e-16
_HEAD_FACTOR = 10.0
"""A head is about this much worse at zero than on average."""
_LEAST_TURN = 3.0
_UNLUCKY_PHASE = 2.0
_WORTH_A_THREAD = 100_000

# The rows of the scratch space. By block: the size of an entry's terms at each end, its mismatch,
# and the largest entry. By window: an entry's gap from the window before, the sums of all gaps and
# of all sizes, what takes the window before to its own units at each probe, and what it is charged
# for a gap at each earlier window.
_EARLY, _LATE, _MISMATCH, _LARGEST, _GAP, _GAPS, _SIZES, _RATIO, _CHARGE = *range(8), 9


class Inversion(NamedTuple):
    """Each entry's transform at the nodes, as real numbers, and the columns of its series."""

    values: Floats
    coefficients: Floats


class Doubts(NamedTuple):
    """What the truncation leaves, and what makes a missed pole fade.

    ``floor`` is each entry's error at u = 0. ``leak`` is the chance of a path that the truncation's
    error makes up: it puts that share of the largest entry into any other.
    """

    floor: Floats
    leak: Floats
    edge: Floats
    total_shape: float


def table_errors(moving: Moving, inversion: Inversion, doubts: Doubts) -> tuple[Floats, Floats]:
    """``errors[panel, entry]``, and the worst mismatch relative to its windows' terms."""
    windows, grid = moving.now(), moving.grid
    totals = windows.totals
    errors, worst = empty((totals[PANEL], len(inversion.values))), np.empty(1)
    checks = *windows.seam, windows.magnitude, windows.overlap
    rows = scratch((_CHARGE + len(grid.starts), totals[BLOCK]))
    long = is_long(inversion.values.size, _WORTH_A_THREAD)
    _estimate(grid[:], checks, inversion[:], doubts[:], (errors, worst, rows), long)
    return errors, worst


@subroutine
def _terms(grid: Grid, window: int) -> int:
    return grid.terms if window < grid.short else 1


@subroutine
def _relate_windows(grid: Grid, doubts: Doubts, overlap: float, rows: Floats) -> None:
    starts, shifts = grid.starts, grid.shifts
    for window in range(1, len(starts)):
        start, tail = starts[window], doubts.edge[0] if window >= grid.short else 0.0
        jump, growth = (shifts[window - 1] - shifts[window]) * start, start / starts[window - 1]
        rows[_RATIO, window] = growth * math.exp(jump)
        rows[_RATIO + 1, window] = growth * math.exp(jump * overlap)
        for earlier in range(1, window + 1):
            before = starts[earlier]
            rate = max(_LEAST_TURN * math.pi / (doubts.total_shape * before), tail)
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


@routine
def _estimate(
    layout: Fields, checks: Fields, inversion: Fields, fields: Fields, room: Fields, long: bool
) -> None:
    grid, doubts, (values, series) = Grid(*layout), Doubts(*fields), inversion
    (errors, worst, rows), state = room, release_interpreter(long)
    _relate_windows(grid, doubts, checks[3], rows)
    for block in range(rows.shape[1]):
        rows[_GAPS, block] = rows[_SIZES, block] = 0.0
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
                    error += _ROUNDING * rows[_LATE, block] + doubts.leak[0] * rows[_LARGEST, block]
                if not term:
                    error += doubts.floor[e] * min(grid.starts[window], grid.dead_time)
                for panel in range(grid.firsts[window, PANEL], grid.firsts[window + 1, PANEL]):
                    own, column = place_of(grid, term, panel)
                    tail = abs(series[e, column + DEGREE - 1]) + abs(series[e, column + DEGREE - 2])
                    errors[own, e] = error + 0.25 * tail
                    if not panel:
                        missed = series[e, first_of(grid, term, 0, COLUMN) + HEAD_GAP]
                        errors[own, e] += _HEAD_FACTOR * abs(missed)

    worst[0] = 0.0
    for window in range(1, len(grid.starts)):
        share = rows[_GAPS, window] / (rows[_SIZES, window] + 1e-300)
        worst[0] = max(worst[0], share if share < np.inf else np.inf)
    resume_interpreter(state)
