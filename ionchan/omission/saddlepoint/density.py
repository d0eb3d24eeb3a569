"""The saddlepoint density a(t) of an apparent dwell: Butler & Wood (2004), section 1.1.

The length of a dwell has the normalised saddlepoint density of its scalar MGF, φ A π. At each
length the entries share that density in proportion to their own saddlepoint densities, which carry
the correlations between dwells. Those are scaled so that each entry has its mass in A(0). The
entries alone would give a worse sum: each tends to be one time scale with a rare long tail, which
is where a saddlepoint density is at its worst.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import interpolate

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import ComputationError
from ionchan.model.chain import Chain
from ionchan.model.elements import OTHER, SIDES, Side, as_side
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.kernel import Curve, CurveValues, Kernel, Reach
from ionchan.omission.saddlepoint.split import (
    Split,
    edge_of_loop,
    from_cgf,
    product,
    resolvent,
    split_of,
    to_cgf,
)
from ionchan.records import DeadTime
from truncation import TruncationError

_STEP = 0.15
"""The spacing of the grid, in log(edge − θ)."""

_NEAREST = 1e-6
"""How near to the edge the grid comes, relative to the edge."""

_FURTHEST = 1e8
"""How far left the grid goes, in units of 1 / (the shortest time scale)."""

_HUGE = 1e150
_GREATEST_TILT = 300.0
_CHEBYSHEV = chebyshev.chebpts1(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, len(_CHEBYSHEV) - 1))


class MgfTable(NamedTuple):
    """The stack of F at rising ``theta``, up to the ``edge`` of the marked ``entries``.

    ``mass`` is F(0) and ``detected`` is D(0). Entries that end sooner are zero in all three.
    """

    entries: Booleans
    edge: float
    theta: Floats
    stack: Floats
    mass: Floats
    detected: Floats


def tabulate(own: Split, other: Split, shortest: float) -> Iterator[MgfTable]:
    """F = S_o (I − U_c G_o)⁻¹ on a grid, for each distinct edge of its entries, from the least on.

    The grid moves smoothly with the parameters, and the rule of thumb's kink at θ = 0 is always
    half way between two of its points. So what is interpolated on it is smooth in them too.
    """
    if other.dead_time == 0:
        for edge in np.unique(own.whole.edges[own.nonzero]).tolist():
            entries, within = own.whole.edges == edge, own.nonzero & (own.whole.edges >= edge)
            theta = _grid(own, within, edge, shortest)
            stack = own.detected(np.append(theta, 0.0), within)
            yield MgfTable(entries, edge, theta, stack[:, :-1], stack[0, -1], stack[0, -1])
        return

    limit = own.whole.edges.min()
    missed = _Missed(other, min(limit, _GREATEST_TILT / other.dead_time))
    edge = edge_of_loop(lambda t: missed.at(t) @ own.whole(np.array([t]), 0)[0, 0], missed.limit)
    if missed.limit < limit and edge > 0.999 * missed.limit:
        raise ComputationError(
            "the sojourns of one class are far too brief beside the dead time of the other for "
            "the saddlepoint method. Check their units, or use the exact method."
        )
    theta = _grid(own, own.nonzero, edge, shortest)
    points = np.append(theta, 0.0)
    undetected = [other.undetected(theta[theta < 0]), missed.stack(points[points >= 0])]
    loop = product(np.concatenate(undetected, axis=1), own.whole(points, 2))
    detected = own.detected(points, own.nonzero)
    stack = product(detected, resolvent(loop))
    yield MgfTable(stack[0, -1] > 0, edge, theta, stack[:, :-1], stack[0, -1], detected[0, -1])


def _grid(own: Split, entries: Booleans, edge: float, shortest: float) -> Floats:
    """Rising θ, up to the edge or to where the MGF of a nearly regular law would overflow."""
    left = math.ceil(math.log1p(_FURTHEST / (shortest * edge)) / _STEP)
    right = math.floor(math.log(_NEAREST) / _STEP)
    theta = -edge * np.expm1(_STEP * (np.arange(left, right, -1) + 0.5))
    sizes = own.whole(theta[theta > 0], 0)[0][:, entries]
    return theta[: len(theta) - (~(sizes < _HUGE)).any(axis=1).sum()]


class _Missed:
    """U for θ from 0 to ``limit``, where its CGF is interpolated in log(1 + θτ).

    Each value of U costs a saddlepoint for each entry, and the search for the edge needs many.
    """

    def __init__(self, split: Split, limit: float) -> None:
        self.limit, self._time = limit, split.dead_time
        self._span = math.log1p(limit * self._time)
        theta = np.expm1(self._span * (_CHEBYSHEV + 1) / 2) / self._time
        stack = split.undetected(np.append(theta, 0.0))
        self._at_zero = stack[0, -1]
        self._nonzero = self._at_zero > 1e-280
        cgf = to_cgf(stack[:, :-1, self._nonzero])
        self._series = _TO_SERIES @ cgf
        # U(0) + D(0) = G(0) holds to rounding, or else a long apparent dwell would leak mass.
        self._series[0, 0] += np.log(self._at_zero[self._nonzero]) - self._cgf(np.zeros(1))[0, 0]

    def at(self, theta: float) -> Floats:
        """U at one θ."""
        value = np.zeros_like(self._at_zero)
        value[self._nonzero] = np.exp(self._cgf(np.array([theta]))[0, 0])
        return value

    def stack(self, theta: Floats) -> Floats:
        stack = np.zeros((3, len(theta), *self._at_zero.shape))
        stack[:, :, self._nonzero] = from_cgf(self._cgf(theta))
        return stack

    def _cgf(self, theta: Floats) -> Floats:
        angle = np.arccos(2 * np.log1p(theta * self._time) / self._span - 1)
        return np.cos(angle[:, None] * np.arange(len(_CHEBYSHEV))) @ self._series


_FAR = 800.0
"""How far in log x the interpolant goes on along its tangent, at each end."""

_LEAST_BRIDGE = 0.01
_TINY = 1e-200


@dataclass(frozen=True, eq=False)
class LogDensity:
    """spline(log x) − edge x: the logarithm of a density that is not yet normalised."""

    spline: interpolate.PPoly
    edge: float

    def __call__(self, log_x: Floats) -> Floats:
        return self.spline(log_x) - self.edge * np.exp(log_x)

    @property
    def knots(self) -> Floats:
        """The values of log x between which it is interpolated."""
        return self.spline.x[1:-1]

    @property
    def power(self) -> float:
        """The power of x that the density follows below the first knot."""
        return float(self.spline.c[2, 0])


def invert(theta: Floats, stack: Floats, edge: float) -> LogDensity | None:
    """The density whose MGF has this stack at rising ``theta``, or None if that underflows.

    Each θ is the saddlepoint of the time x = K′(θ), so no equation has to be solved. The log
    density, K − θx − ½ log K″ up to a constant, is interpolated between those times in log x.
    """
    usable = ((stack > _TINY) & (stack < 1 / _TINY)).all(axis=0)
    sides = [usable & (theta < 0), usable & (theta > 0)]
    if min(side.sum() for side in sides) < 2:
        return None
    left, right = (_branch(theta[side], stack[:, side], edge) for side in sides)
    return LogDensity(_joined(left, right), edge)


def _branch(theta: Floats, stack: Floats, edge: float) -> Floats:
    """On one side of θ = 0: rows of log x, the log density plus edge × x, and its slope."""
    cgf, x, variance = to_cgf(stack)
    log_x, prefactor = np.log(x), -np.log(variance) / 2
    if not ((variance > 0).all() and (log_x[1:] > log_x[:-1]).all()):
        raise ComputationError(
            "the saddlepoint method breaks down at these values: its approximate CGF is not "
            "convex. Use the exact method."
        )
    tilt = (edge - theta) * x
    return np.array([log_x, cgf + tilt + prefactor, tilt + _steps(prefactor) / _steps(log_x)])


def _steps(values: Floats) -> Floats:
    """In proportion to the slope along the grid: of fourth order, but lower at the ends."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    steps = padded[2:] - padded[:-2]
    steps[2:-2] += (2 * steps[2:-2] - steps[1:-3] - steps[3:-1]) / 6
    return steps


def _joined(left: Floats, right: Floats) -> interpolate.PPoly:
    """One interpolant, with a cubic bridge over the times that have no saddlepoint or two."""
    last, first = left[0, -1], right[0, 0]
    centre, half = (first + last) / 2, np.hypot((first - last) / 2, _LEAST_BRIDGE)
    start, end = centre - half, centre + half
    ends = []
    for branch, point in ((left, start), (right, end)):
        spline = _hermite(*branch)
        ends.append([point, spline(point), spline(point, 1)])
    bridge = np.array(ends).T
    knots, values, slopes = np.hstack([left[:, left[0] < start], bridge, right[:, right[0] > end]])
    spline = _hermite(knots, values, slopes)

    # Next to a spike, the bridge does not follow the slope at its end, as it would overshoot.
    chord = (bridge[1, 1] - bridge[1, 0]) / (2 * half)
    turns = bridge[2] - chord
    gentle = chord + turns / (1 + (turns * half / 2) ** 4) ** 0.25
    spline.c[:, 1 + (left[0] < start).sum()] = _cubics(bridge[0], bridge[1], gentle)[:, 0]
    return spline


def _hermite(knots: Floats, values: Floats, slopes: Floats) -> interpolate.PPoly:
    """The interpolant with these values and slopes, and a long straight piece at each end."""
    before = [[0], [0], [slopes[0]], [values[0] - _FAR * slopes[0]]]
    after = [[0], [0], [slopes[-1]], [values[-1]]]
    pieces = np.concatenate([before, _cubics(knots, values, slopes), after], axis=1)
    breaks = np.concatenate([knots[:1] - _FAR, knots, knots[-1:] + _FAR])
    return interpolate.PPoly.construct_fast(pieces, breaks)


def _cubics(knots: Floats, values: Floats, slopes: Floats) -> Floats:
    width = knots[1:] - knots[:-1]
    chord = (values[1:] - values[:-1]) / width
    bend = (slopes[:-1] + slopes[1:] - 2 * chord) / width
    return np.array([bend / width, (chord - slopes[:-1]) / width - bend, slopes[:-1], values[:-1]])


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

_TAIL = np.array([1.0, 2.0, 4.0, 6.0, 9.0, 12.0, 16.0, 24.0, 36.0])
"""The breaks of an integral over a tail, in e-folds of its decay."""

_AT_DEAD_TIME = 1e-6
"""A dwell that exceeds the dead time by less than this share of it has the density found there."""

_ROUNDS = 30
"""Of proportional scaling. A fixed number keeps the result smooth in the parameters."""


class MatrixDensity:
    """a(t), from the tables of its MGF and the ``weights`` φ_i π_j of its entries."""

    def __init__(self, tables: list[MgfTable], weights: Floats, dead_time: float) -> None:
        first = tables[0]
        scalar = invert(first.theta, (first.stack * weights).sum(axis=(2, 3)), first.edge)
        if scalar is None:
            raise ComputationError("the saddlepoint density could not be computed.")
        self._scalar, self._dead_time, self._shape = scalar, dead_time, weights.shape
        entries = {
            (i, j): invert(table.theta, table.stack[:, :, i, j], table.edge)
            if weights.size > 1
            else scalar
            for table in tables
            for i, j in np.argwhere(table.entries).tolist()
        }
        self._entries = {place: entry for place, entry in entries.items() if entry is not None}
        self._places = tuple(np.transpose(list(self._entries)))
        self._weights = weights[self._places]

        log_x, log_widths = _rule(self._breaks(np.empty(0)))
        lengths = scalar(log_x) + log_widths
        self._log_norm = -_log_sum(lengths)
        self._scales = np.zeros((len(self._entries), 1))
        if len(self._entries) > 1:
            self._balance(
                first.mass[self._places], log_x, log_widths, np.exp(lengths + self._log_norm)
            )

    def log_density(self, times: Floats) -> Floats:
        """log a(t), as ``[row, column, time]``."""
        excess = np.maximum(times - self._dead_time, _AT_DEAD_TIME * self._dead_time)
        if self._scalar.power < -1e-3 and not excess.all():
            raise ComputationError("the density at a time of 0 is unbounded.")
        return self._as_matrices(self._logs(np.log(np.maximum(excess, 1e-300))))

    def log_survivor(self, times: Floats) -> Floats:
        """The logarithm of the integral of a from each time on, likewise."""
        excess = np.maximum(times - self._dead_time, 1e-300)
        breaks = self._breaks(excess)
        log_x, log_widths = _rule(breaks)
        terms = (self._logs(log_x) + log_widths).reshape(len(self._entries), -1, len(_NODES))
        beyond = np.logaddexp.accumulate(_log_sum(terms)[:, ::-1], axis=1)[:, ::-1]
        return self._as_matrices(beyond[:, np.searchsorted(breaks, np.log(excess))])

    def _logs(self, log_x: Floats) -> Floats:
        """A row of log a for each entry."""
        length = self._scalar(log_x) + self._log_norm
        if len(self._entries) == 1:
            return (length - math.log(self._weights[0]))[None]
        shares = self._own_logs(log_x) + self._scales
        shares -= shares.max(axis=0)
        return shares + (length - np.log(self._weights @ np.exp(shares)))

    def _own_logs(self, log_x: Floats) -> Floats:
        return np.array([entry(log_x) for entry in self._entries.values()])

    def _balance(self, mass: Floats, log_x: Floats, log_widths: Floats, chances: Floats) -> None:
        """Scale the entries to their masses. ``chances`` are those of the lengths at the nodes."""
        own = self._own_logs(log_x)
        scales = np.log(mass) - _log_sum(own + log_widths)
        own += scales[:, None]
        shares, factors = np.exp(own - own.max(axis=0)), np.ones(len(mass))
        for _ in range(_ROUNDS):
            factors = mass / (shares @ (chances / ((self._weights * factors) @ shares)))
        self._scales = (scales + np.log(factors))[:, None]

    def _breaks(self, starts: Floats) -> Floats:
        """Panels in log x that serve for the whole integral, and for those from ``starts`` on."""
        knots = self._scalar.knots
        head = knots[0] - _TAIL / (self._scalar.power + 1)
        tails = np.append(starts, np.exp(knots[-1]))[:, None] + _TAIL / self._scalar.edge
        return np.unique(np.concatenate([head, knots, np.log(starts), np.log(tails.ravel())]))

    def _as_matrices(self, rows: Floats) -> Floats:
        logs = np.full((*self._shape, rows.shape[1]), -np.inf)
        logs[self._places] = rows
        return logs


def _rule(breaks: Floats) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes in log x, and the logarithms of their weights in x."""
    half = np.diff(breaks)[:, None] / 2
    log_x = (breaks[:-1, None] + half * (_NODES + 1)).ravel()
    return log_x, log_x + np.log(half * _WEIGHTS).ravel()


def _log_sum(logs: Floats) -> Floats:
    """Along the last axis. SciPy's own would take a tenth of a likelihood's time."""
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


class SaddlepointKernel(Kernel):
    """The paper's approximations, normalised. They have no error bound, so none is reported."""

    def __init__(self, chain: Chain, dead_time: DeadTime, refinement: int, tape: Tape) -> None:
        super().__init__(chain, dead_time, refinement, tape)
        self._tables: dict[Side, list[MgfTable]] = {}
        self._densities: dict[Side, MatrixDensity] = {}
        self.mass, self.detected = {}, {}
        splits = {side: split_of(chain, side, getattr(dead_time, side)) for side in SIDES}
        for side in SIDES:
            shortest = getattr(dead_time, side) or chain.mean.min()
            try:
                tables = list(tabulate(splits[side], splits[OTHER[side]], shortest))
            except TruncationError as error:
                raise ComputationError(
                    "the saddlepoint method breaks down at these values: a sojourn cannot be "
                    "split at its dead time. Check the units, or use the exact method."
                ) from error
            self._tables[side] = tables
            self.mass[side] = Traced(tables[0].mass)
            self.detected[side] = Traced(tables[0].detected.sum(axis=1))

    def density(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return _FromLogs(self._density(as_side(side)).log_density)

    def survivor(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return _FromLogs(self._density(as_side(side)).log_survivor)

    def _density(self, side: Side) -> MatrixDensity:
        if side not in self._densities:
            weights = np.outer(self.equilibrium[side].value, self.detected[OTHER[side]].value)
            dead_time = getattr(self.dead_time, side)
            self._densities[side] = MatrixDensity(self._tables[side], weights, dead_time)
        return self._densities[side]


@dataclass(frozen=True, eq=False)
class _FromLogs(Curve):
    """A curve given by the logarithms of its entries, as ``[row, column, time]``."""

    logs: Callable[[Floats], Floats]

    def at(self, times: Floats) -> CurveValues:
        logs = self.logs(times)
        scale = logs.max(axis=(0, 1))
        matrices = np.ascontiguousarray(np.exp(logs - scale).transpose(2, 0, 1))
        no_errors = np.zeros((1, *matrices.shape[1:]))
        return CurveValues(matrices, no_errors, scale, np.zeros(len(matrices), np.int64))
