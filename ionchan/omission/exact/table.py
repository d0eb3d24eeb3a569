"""A matrix function of time as piecewise Chebyshev series, and its compiled evaluation.

Times are taken in rising order. Those for which every term stays in one panel make a *segment*,
which has one matrix of errors and is read sixteen times at once.
"""

import math
from collections.abc import Callable

import numpy as np

from ionchan.base.algebra.lanes import WIDTH, add_products, load, spread, store, transpose
from ionchan.base.arrays import Floats, Integers
from ionchan.base.replay.steps import computed, copy, give_up, scratch
from ionchan.base.routines import Fields, long_routine, subroutine
from ionchan.omission.curve import MOST_KINKS, SNAP, Curve, Sample
from ionchan.omission.exact.rules import DEGREE
from ionchan.omission.exact.series import Series, SeriesCurve, plain
from ionchan.omission.exact.windows import PANEL, Grid, place_of
from ionchan.omission.tape import Traced

_MOST_GROWTH = 0.5
"""The e-folds by which a short window's scale, and so its error, may change within a segment."""

# Where the parts of `_read`'s scratch space begin: rows of lanes, and then whole numbers.
_TIMES, _SUMS, _TURNED, _BASES = 0, 1, 4, 4 + WIDTH
_PANELS, _SERIES, _ENTRIES = 0, MOST_KINKS, 2 * MOST_KINKS

Origin = Callable[[], tuple[Traced, Floats]]
"""Gives the value and the error of every entry at u = 0."""


class Table(SeriesCurve):
    """A series, read at any times."""

    def __init__(self, series: Series, origin: Origin) -> None:
        self.series, self._origin = series, origin

    def into(self, times: Floats, matrices: Floats) -> Sample:
        entries = self.series.entries
        fields = self.series.room(matrices)
        at_origin, rows = self._read(times, self.series.coefficients.value, fields, False)
        _, errors, log_scale, error_rows = fields
        if rows < 0:
            give_up()
            order = np.argsort(times)
            sample = self.at(times[order])
            matrices[order, : len(entries), : entries.shape[1]] = sample.matrices
            log_scale[order], error_rows[order] = sample[2:]
            return Sample(matrices, sample.error_table, log_scale, error_rows)
        if at_origin:
            origin, error = self._origin()
            own = computed(lambda: (origin.value.take(entries), error.take(entries)))
            copy(own[0], matrices[:at_origin, : len(entries), : entries.shape[1]])
            copy(own[1], errors[0])
        return Sample(matrices, errors[:rows], log_scale, error_rows)

    def pull_back_padded(self, times: Floats, bar: Floats) -> None:
        series = self.series
        at_origin, rows = self._read(times, series.adjoint(), series.given(bar), True)
        if rows < 0:
            order = np.argsort(times)
            self.pull_back_padded(times[order], bar[order])
        elif at_origin:
            origin, (rows, columns) = self._origin()[0], series.entries.shape

            def origin_bar() -> Floats:
                spread = np.zeros(origin.value.shape)
                spread.put(series.entries, bar[:at_origin, :rows, :columns].sum(axis=0))
                return spread

            origin.add(computed(origin_bar))

    def _with(self, series: Series) -> Curve:
        return Table(series, self._origin)

    def _read(self, times: Floats, values: Floats, sample: Fields, back: bool) -> tuple[int, int]:
        grid, _, errors, entries = self.series
        lanes = scratch((_BASES + MOST_KINKS * DEGREE, WIDTH))
        places = np.empty(_ENTRIES + 2 * entries.size + 4, np.int64)
        return _read(plain(times), grid[:], (values, errors, entries), sample, lanes, places, back)


@subroutine
def _segment(time: float, grid: Grid, places: Integers) -> tuple[int, float]:
    """Move each term on to its panel at ``time``. Return how many count, and until which u."""
    u, terms, last, limit = time - grid.dead_time, 1, len(grid.edges) - 2, np.inf
    short = u < grid.switch and grid.short > 0
    if short:
        while terms < grid.terms and u - terms * grid.delay > SNAP * time:
            terms += 1
        last, limit = grid.firsts[grid.short, PANEL] - 1, grid.switch
        if terms < grid.terms:
            limit = terms * grid.delay + SNAP * time
    for term in range(terms):
        delay, panel = term * grid.delay, places[_PANELS + term]
        while panel < last and grid.edges[panel + 1] <= u - delay:
            panel += 1
        if panel < last:
            limit = min(limit, grid.edges[panel + 1] + delay)
        if short:
            limit = min(limit, u + _MOST_GROWTH / abs(grid.shifts[grid.windows[panel]]))
        places[_PANELS + term], places[_SERIES + term] = panel, place_of(grid, term, panel)[1]
    return terms, limit


@subroutine
def _basis(grid: Grid, term: int, panel: int, lanes: Floats) -> None:
    """The Chebyshev polynomials of a panel at the times in ``lanes``, by its window's scale."""
    window, lower, upper = grid.windows[panel], grid.edges[panel], grid.edges[panel + 1]
    delay, shift, before = term * grid.delay, grid.shifts[window], spread(1 / grid.starts[window])
    if window < grid.short and shift != 0:
        for lane in range(WIDTH):
            lanes[_SUMS, lane] = math.exp(shift * (lanes[_TIMES, lane] - delay))
        before *= load(lanes, (_SUMS, 0))
    twice = (load(lanes, (_TIMES, 0)) - delay - lower) * (4 / (upper - lower)) - 2.0
    last = 0.5 * twice * before
    for k in range(DEGREE):
        store(lanes, (_BASES + term * DEGREE + k, 0), before)
        before, last = last, twice * last - before


@subroutine
def _sum(series: Floats, terms: int, places: Integers, lanes: Floats, values: Floats) -> None:
    """Fill ``values[time, :]``. Three entries go at once, so that a polynomial is loaded less."""
    for j in range(_ENTRIES, len(places) - 4, 6):
        x = y = z = spread(0.0)
        for term in range(terms):
            first = places[_SERIES + term]
            starts = first + places[j], first + places[j + 2], first + places[j + 4]
            basis = lanes, _BASES + term * DEGREE, 1
            x, y, z = add_products((x, y, z), (series, starts, 1), basis, DEGREE)
        store(lanes, (_SUMS, 0), x)
        store(lanes, (_SUMS + 1, 0), y)
        store(lanes, (_SUMS + 2, 0), z)
        p, q, r = np.uint64(places[j + 1]), np.uint64(places[j + 3]), np.uint64(places[j + 5])
        for lane in range(len(values)):
            values[lane, p] = lanes[_SUMS, lane]
            values[lane, q] = lanes[_SUMS + 1, lane]
            values[lane, r] = lanes[_SUMS + 2, lane]


@subroutine
def _sum_backward(series: Floats, terms: int, places: Integers, lanes: Floats, bar: Floats) -> None:
    """The adjoint of `_sum`. Here the lanes run over the degrees."""
    for term in range(terms):
        transpose(lanes, _BASES + term * DEGREE, _TURNED)
        first = places[_SERIES + term]
        for j in range(_ENTRIES, len(places) - 4, 6):
            a, b, c = (first + places[j],), (first + places[j + 2],), (first + places[j + 4],)
            sums = load(series, a), load(series, b), load(series, c)
            starts = places[j + 1], places[j + 3], places[j + 5]
            x, y, z = add_products(sums, (bar, starts, bar.shape[1]), (lanes, _TURNED, 1), len(bar))
            store(series, a, x)
            store(series, b, y)
            store(series, c, z)


@long_routine
def _read(
    times: Floats,
    grid_fields: Fields,
    stored: Fields,
    sample: Fields,
    lanes: Floats,
    places: Integers,
    backward: bool,
) -> tuple[int, int]:
    """Fill ``sample``, or take its adjoints, but for the times at u = 0.

    Returns how many those are, and the number of rows of errors, or −1 if the times do not rise.
    """
    grid, (coefficients, panel_errors, entries) = Grid(*grid_fields), stored
    matrices, errors, log_scale, error_rows = sample
    count, (rows, columns), falls = len(times), entries.shape, 0
    for n in range(count - 1):
        falls += times[n + 1] < times[n]
    if falls:
        return 0, -1
    for term in range(MOST_KINKS):
        places[_PANELS + term] = 0
    # Where each entry's series begin, and its place in a matrix. The last is there three times.
    for j in range(entries.size + 2):
        row, column = divmod(min(j, entries.size - 1), columns)
        places[_ENTRIES + 2 * j] = entries[row, column] * coefficients.shape[1]
        places[_ENTRIES + 2 * j + 1] = row * matrices.shape[2] + column
    series = coefficients.reshape(coefficients.size)
    values = matrices.reshape(count, matrices.shape[1] * matrices.shape[2])

    at_origin = 0
    while at_origin < count and times[at_origin] - grid.dead_time <= SNAP * times[at_origin]:
        if not backward:
            log_scale[at_origin], error_rows[at_origin] = 0.0, 0
        at_origin += 1
    first, segment = at_origin, min(at_origin, 1)
    while first < count:
        terms, limit = _segment(times[first], grid, places)
        last = first + 1
        while last + WIDTH < count and times[last + WIDTH] - grid.dead_time < limit:
            last += WIDTH
        while last < count and times[last] - grid.dead_time < limit:
            last += 1
        for n in range(first, last, WIDTH):
            for lane in range(WIDTH):
                lanes[_TIMES, lane] = times[np.uint64(min(n + lane, last - 1))] - grid.dead_time
            for term in range(terms):
                _basis(grid, term, places[_PANELS + term], lanes)
            if backward:
                _sum_backward(series, terms, places, lanes, values[n : min(n + WIDTH, last)])
            else:
                _sum(series, terms, places, lanes, values[n : min(n + WIDTH, last)])

        for term in range(0 if backward else terms):
            window = grid.windows[places[_PANELS + term]]
            panel = place_of(grid, term, places[_PANELS + term])[0]
            shift, scale = grid.shifts[window], 1 / grid.starts[window]
            if window < grid.short and shift != 0:
                since = times[first] - grid.dead_time - term * grid.delay
                scale *= math.exp(shift * since + _MOST_GROWTH)
            for i in range(rows):
                for j in range(columns):
                    error = scale * panel_errors[panel, entries[i, j]]
                    errors[segment, i, j] = error + (errors[segment, i, j] if term else 0.0)
            if not term:
                shift = 0.0 if window < grid.short else shift
                for m in range(np.uint64(first), np.uint64(last)):
                    log_scale[m], error_rows[m] = shift * (times[m] - grid.dead_time), segment
        first, segment = last, segment + 1
    return at_origin, segment
