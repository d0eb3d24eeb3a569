"""A matrix function of time as piecewise Chebyshev series, read at points or averaged over bins."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.numerics.buffers import aligned
from ionchan.numerics.compiled import Fields, compiled, subroutine
from ionchan.numerics.tape import Traced
from ionchan.numerics.vectors import WIDTH, add_products, load, spread, store, total, transpose
from ionchan.omission.curve import MOST_KINKS, SNAP, Curve, CurveValues
from ionchan.omission.exact.windows import (
    AT_START,
    COLUMN,
    DEGREE,
    PANEL,
    UP_TO_START,
    Grid,
    first_of,
    place_of,
)

_UNUSED = np.empty(0), np.empty(0, np.int64)


class Series(NamedTuple):
    """``coefficients[entry, column]``, ``errors[panel, entry]``, and a matrix's ``entries``."""

    grid: Grid
    coefficients: Traced
    errors: Floats
    entries: Integers

    def adjoint(self) -> Floats:
        """That of the coefficients, to be added to in place."""
        assert self.coefficients.bar is not None, "the tape must be recording"
        return self.coefficients.bar


@dataclass(frozen=True, eq=False)
class _SeriesCurve(Curve):
    """A curve that is read from a series, straight into matrices of any size that holds it."""

    series: Series

    def at(self, times: Floats) -> CurveValues:
        return self.into(times, np.empty((len(times), *self.series.entries.shape)))

    def columns(self, chosen: slice) -> Curve:
        entries = self.series.entries[:, chosen].copy()
        return replace(self, series=self.series._replace(entries=entries))

    def _unfilled(self, matrices: Floats) -> Fields:
        """The fields of `CurveValues` around ``matrices``."""
        count = len(matrices)
        errors = np.empty((count, *self.series.entries.shape))
        return matrices, errors, np.empty(count), np.empty(count, np.int64)


def _as_values(bar: Floats) -> Fields:
    """Adjoints in the place of `CurveValues`, so that a reader goes both ways with one type."""
    bar = _plain(bar)
    return bar, bar, *_UNUSED


def _plain(array: Floats) -> Floats:
    """``array`` as the one type for which the readers are compiled."""
    return (
        array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
    )


_MOST_GROWTH = 0.5
"""The e-folds by which a short window's scale, and so its error, may change within a segment."""

# Where the parts of `_read_points`'s scratch space begin: rows of lanes, and then whole numbers.
_TIMES, _SUMS, _TURNED, _BASES = 0, 1, 4, 4 + WIDTH
_PANELS, _SERIES, _ENTRIES = 0, MOST_KINKS, 2 * MOST_KINKS

Origin = Callable[[], tuple[Traced, Floats]]
"""Gives the value and the error of every entry at u = 0."""


@dataclass(frozen=True, eq=False)
class Table(_SeriesCurve):
    """A series, read at any times.

    They are taken in rising order. Those for which every term stays in one panel make a *segment*,
    which has one matrix of errors and is read sixteen times at once.
    """

    origin: Origin

    def into(self, times: Floats, matrices: Floats) -> CurveValues:
        entries, fields = self.series.entries, self._unfilled(matrices)
        at_origin, rows = self._read(times, self.series.coefficients.value, fields, False)
        _, errors, log_scale, error_rows = fields
        corners = matrices[:, : len(entries), : entries.shape[1]]
        if rows < 0:
            order = np.argsort(times)
            corners[order], errors, log_scale[order], error_rows[order] = self.at(times[order])
            return CurveValues(matrices, errors, log_scale, error_rows)
        if at_origin:
            origin, error = self.origin()
            corners[:at_origin], errors[0] = origin.value.take(entries), error.take(entries)
        return CurveValues(matrices, errors[:rows], log_scale, error_rows)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        at_origin, rows = self._read(times, self.series.adjoint(), _as_values(bar), True)
        if rows < 0:
            order = np.argsort(times)
            self.pull_back(times[order], bar[order])
        elif at_origin:
            origin, (rows, columns) = self.origin()[0], self.series.entries.shape
            origin_bar = np.zeros(origin.value.shape)
            origin_bar.put(self.series.entries, bar[:at_origin, :rows, :columns].sum(axis=0))
            origin.add(origin_bar)

    def _read(self, times: Floats, series: Floats, fields: Fields, back: bool) -> tuple[int, int]:
        grid, _, errors, entries = self.series
        return _read_points(_plain(times), grid[:], (series, errors, entries), fields, back)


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


@compiled
def _read_points(
    times: Floats, grid_fields: Fields, stored: Fields, results: Fields, backward: bool
) -> tuple[int, int]:
    """Fill ``results``, or take its adjoints, but for the times at u = 0.

    Returns how many those are, and the number of rows of errors, or −1 if the times do not rise.
    """
    grid, (coefficients, panel_errors, entries) = Grid(*grid_fields), stored
    matrices, errors, log_scale, error_rows = results
    count, (rows, columns), falls = len(times), entries.shape, 0
    for n in range(count - 1):
        falls += times[n + 1] < times[n]
    if falls:
        return 0, -1
    lanes = aligned((_BASES + MOST_KINKS * DEGREE) * WIDTH).reshape(-1, WIDTH)
    places = np.zeros(_ENTRIES + 2 * entries.size + 4, np.int64)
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


_NODES, _WEIGHTS = (np.ascontiguousarray(part) for part in np.polynomial.legendre.leggauss(WIDTH))
# The rows of `_read_bins`'s scratch space: the weights by a window's scale, which most bins share,
# how far they were tilted, and the integrals of the polynomials.
_TILTED, _TILT, _INTEGRALS = range(3)


@dataclass(frozen=True, eq=False)
class Bins(_SeriesCurve):
    """The integral of a series over t ± width / 2, divided by the width, for sampled durations.

    The series is integrated as it stands, panel by panel. So nothing is subtracted, and a bin in a
    far tail is as accurate as the density there, however narrow it is.
    """

    width: float

    def into(self, times: Floats, matrices: Floats) -> CurveValues:
        fields = self._unfilled(matrices)
        self._read(times, self.series.coefficients.value, fields, False)
        return CurveValues(*fields)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self._read(times, self.series.adjoint(), _as_values(bar), True)

    def _read(self, times: Floats, series: Floats, fields: Fields, backward: bool) -> None:
        grid, _, errors, entries = self.series
        stored = series, errors, entries
        _read_bins(_plain(times), float(self.width), grid[:], stored, fields, backward)


@subroutine
def _head(grid: Grid, term: int, share: float, stored: Fields, bin_: Fields, back: bool) -> None:
    """Add a ``share`` of a term's integral up to its first window, which is known only whole."""
    (series, panel_errors, entries), (values, errors, width) = stored, bin_
    column, panel = first_of(grid, term, 0, COLUMN), first_of(grid, term, 0, PANEL)
    for i in range(entries.shape[0]):
        for j in range(entries.shape[1]):
            e = entries[i, j]
            if back:
                series[e, column + UP_TO_START] += share / width * values[i, j]
                continue
            whole = series[e, column + UP_TO_START]
            uneven = min(share, 1 - share) * abs(whole - series[e, column + AT_START])
            values[i, j] += share / width * whole
            errors[i, j] += 2 * (share * panel_errors[panel, e] + uneven) / width


@subroutine
def _integrals(grid: Grid, panel: int, ends: Fields, log_scale: float, rows: Floats) -> None:
    """The integrals of a panel's scaled polynomials between two ``ends``, by Gauss's rule."""
    (lower, upper), window = ends, grid.windows[panel]
    half, shift = (upper - lower) / 2, grid.shifts[window]
    if not abs(shift * half - rows[_TILT, 0]) < 1e-12:
        rows[_TILT, 0] = shift * half
        for lane in range(WIDTH):
            rows[_TILTED, lane] = _WEIGHTS[lane] * math.exp(shift * half * _NODES[lane])
    scale = half * math.exp(shift * (lower + half) - log_scale) / grid.starts[window]
    past = lower + half - grid.edges[panel] + half * load(_NODES, (0,))
    twice = past * (4 / (grid.edges[panel + 1] - grid.edges[panel])) - 2.0
    before = load(rows, (_TILTED, 0)) * scale
    last = 0.5 * twice * before
    for k in range(DEGREE):
        rows[_INTEGRALS, k] = total(before)
        before, last = last, twice * last - before


@subroutine
def _piece(place: Fields, rows: Floats, stored: Fields, bin_: Fields, back: bool) -> None:
    """Add a panel's series, given the integrals of its polynomials."""
    (series, panel_errors, entries), (values, errors, width), (panel, column) = stored, bin_, place
    means = load(rows, (_INTEGRALS, 0)) * (1 / width)
    for i in range(entries.shape[0]):
        for j in range(entries.shape[1]):
            e = entries[i, j]
            if back:
                store(series, (e, column), load(series, (e, column)) + values[i, j] * means)
            else:
                values[i, j] += total(load(series, (e, column)) * means)
                errors[i, j] += rows[_INTEGRALS, 0] / width * panel_errors[panel, e]


@compiled
def _read_bins(
    times: Floats,
    width: float,
    grid_fields: Fields,
    stored: Fields,
    results: Fields,
    backward: bool,
) -> None:
    """Fill ``results``, or take its adjoints."""
    grid, (values, errors, log_scales, error_rows) = Grid(*grid_fields), results
    edges, last, panel = grid.edges, len(grid.edges) - 2, 0
    rows = np.empty((3, WIDTH))
    rows[_TILT, 0] = np.inf
    for n in range(len(times)):
        lowest = max(times[n] - grid.dead_time - width / 2, 0.0)
        highest = times[n] - grid.dead_time + width / 2
        short, log_scale = grid.short > 0 and lowest < grid.switch, 0.0
        for i in range(0 if backward else errors.shape[1]):
            for j in range(errors.shape[2]):
                values[n, i, j] = errors[n, i, j] = 0.0
        bin_ = values[n], errors[n], width
        for term in range(grid.terms if short else 1):
            lower = max(lowest - term * grid.delay, 0.0)
            upper = (min(highest, grid.switch) if term else highest) - term * grid.delay
            if upper <= SNAP * times[n]:
                break
            while panel > 0 and edges[panel] > lower:
                panel -= 1
            while panel < last and edges[panel + 1] <= lower:
                panel += 1
            if not short:
                log_scale = grid.shifts[grid.windows[panel]] * lower
            if lower < edges[0]:
                _head(grid, term, (min(upper, edges[0]) - lower) / edges[0], stored, bin_, backward)
                lower = edges[0]
            while lower < upper:
                end = min(upper, edges[panel + 1]) if panel < last else upper
                _integrals(grid, panel, (lower, end), log_scale, rows)
                _piece(place_of(grid, term, panel), rows, stored, bin_, backward)
                lower = end
                panel += lower < upper
        if not backward:
            log_scales[n], error_rows[n] = log_scale, n
