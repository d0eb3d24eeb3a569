"""A sojourn's MGF, and its split at the dead time, G = U + D: Butler & Wood (2004), eqs. 2 and 3.

Each entry is split by the rule of thumb. That breaks down, to the point of giving negative
probabilities, for a brief sojourn with a rare long tail. The mark of such an entry is a
saddlepoint close to the edge of its strip. As that clearance shrinks, the entry passes
smoothly to quadrature of the integrals that the rule approximates.

A *stack* has the axes (derivative, θ, row, column), as in `truncation.TruncatedMatrix`.
"""

import math
import threading
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from scipy import optimize

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.model.chain import Chain
from ionchan.model.elements import OTHER, Side
from ionchan.model.laws import Exponential, Gamma, InverseGaussian, Law
from ionchan.model.sojourn import Sojourn, enclosing_focal_length
from ionchan.numerics.compiled import compiled
from truncation import TruncatedMatrix
from truncation.laplace import Parabola, parabola


def product(a: Floats, b: Floats, times: Callable[[Floats, Floats], Floats] = np.matmul) -> Floats:
    """The stack of a × b, by Leibniz's rule."""
    result = times(a, b[0])
    result[1:] += times(a[:2], b[1])
    result[2] += times(a[1], b[1]) + times(a[0], b[2])
    return result


def resolvent(loop: Floats) -> Floats:
    """The stack of (I − loop)⁻¹, for loops that are not negative and whose series converges."""
    # Kleene's algorithm only adds, so that tiny entries keep their digits and their sign.
    paths = loop[0]
    for k in range(loop.shape[-1]):
        paths = paths + paths[:, :, k, None] * paths[:, None, k] / (1 - paths[:, k, k, None, None])
    inverse = np.eye(loop.shape[-1]) + paths
    first = inverse @ loop[1]
    return np.array([inverse, first @ inverse, (2 * first @ first + inverse @ loop[2]) @ inverse])


def to_cgf(stack: Floats) -> Floats:
    """The stack of each entry's logarithm."""
    mean = stack[1] / stack[0]
    return np.array([np.log(stack[0]), mean, stack[2] / stack[0] - mean**2])


def from_cgf(stack: Floats) -> Floats:
    """The stack of each entry's exponential."""
    value = np.exp(stack[0])
    return np.array([value, value * stack[1], value * (stack[2] + stack[1] ** 2)])


_JUST_BELOW = 1 - 1e-13
_POWERS: dict[Law, float] = {Exponential(): 1.0, Gamma(): 1.0, InverseGaussian(): 0.5}
"""For each built-in law, K′(θ) is the mean divided by this power of 1 − θ / edge."""

_CIRCLE = np.exp(2j * np.pi * np.arange(48) / 48)


class SojournMgf:
    """One class's G = (I − T_oo)⁻¹ T_oc at real θ. An entry is NaN beyond its own edge.

    Every quantity is carried as a Taylor series in θ, so derivatives of any order are exact.
    """

    def __init__(self, chain: Chain, side: Side) -> None:
        layout = chain.layout
        states, exits = np.flatnonzero(layout.members(side)), layout.gateways(OTHER[side])
        place = np.zeros(len(layout.states), np.int64)
        place[states], place[exits] = range(len(states)), len(states) + np.arange(len(exits))
        own = layout.members(side)[layout.source]
        clocks, clock = np.unique(layout.clock[own], return_inverse=True)
        if lacking := [layout.laws[c].name for c in clocks if not 0 < chain.edge[c] < math.inf]:
            raise InputError(
                f"the saddlepoint and hybrid methods cannot treat the {lacking[0]} law, since they "
                "need an MGF that ends at a finite θ above zero. Use the exact method."
            )
        self._steps = np.stack([place[layout.source[own]], place[layout.target[own]], clock], 1)
        self._probability = chain.probability[own]
        self._rows, self._states = place[layout.gateways(side)], len(states)
        self._clock_edges = chain.edge[clocks]
        laws = [layout.laws[c] for c in clocks]
        powers = [_POWERS.get(law, 0.0) for law in laws]
        self._clocks = np.column_stack([chain.mean[clocks], self._clock_edges, powers])
        self._other_laws = [
            (place, law, chain.mean[c], chain.shape[c])
            for place, (law, c) in enumerate(zip(laws, clocks, strict=True))
            if law not in _POWERS
        ]
        self.shape = len(self._rows), len(exits)

    def __call__(self, theta: Floats, order: int) -> Floats:
        """The stack of G and its first ``order`` derivatives at real θ."""
        return _sojourn(
            self._clock_cgfs(theta, order), self._steps, self._probability, self._rows,
            self._states, self.shape[1],
        )  # fmt: skip

    @cached_property
    def edges(self) -> Floats:
        """Each entry's edge: the least of those of the steps and cycles on its paths.

        It is infinite for an entry that has no path, and so is zero.
        """
        source, target, clock = self._steps.T
        reaches = np.eye(self._states + self.shape[1], dtype=bool)
        reaches[source, target] = True
        for _ in range(len(reaches).bit_length()):
            reaches = reaches @ reaches
        step_edges = self._clock_edges[clock]
        unsolved = reaches[target, source]
        while unsolved.any():
            state = source[unsolved.argmax()]
            cycles = unsolved & reaches[state, source] & reaches[source, state]
            step_edges[cycles] = self._edge_of_cycles(cycles)
            unsolved &= ~cycles
        on_path = reaches[self._rows][:, source, None] & reaches[target, self._states :]
        return np.where(on_path, step_edges[:, None], np.inf).min(axis=1)

    def _edge_of_cycles(self, chosen: Booleans) -> float:
        source, target, clock = self._steps[chosen].T

        def loop(theta: float) -> Floats:
            matrix = np.zeros((self._states, self._states))
            holding = np.exp(self._clock_cgfs(np.array([theta]), 0)[clock, 0, 0])
            np.add.at(matrix, (source, target), self._probability[chosen] * holding)
            return matrix

        return edge_of_loop(loop, self._clock_edges[clock].min())

    def _clock_cgfs(self, theta: Floats, order: int) -> Floats:
        """K and its derivatives, as ``[clock, derivative, θ]``: NaN beyond each clock's edge."""
        cgfs = _built_in_cgfs(self._clocks, theta, order)
        for place, law, mean, shape in self._other_laws:
            inside = theta < self._clock_edges[place]
            cgfs[place][:, inside] = _by_cauchy(law, mean, shape, theta[inside], order)
        return cgfs


def edge_of_loop(loop: Callable[[float], Floats], limit: float) -> float:
    """The θ up to which Σ loop(θ)ⁿ converges, which is at most ``limit``."""

    def margin(theta: float) -> float:
        matrix = loop(theta)
        if not np.isfinite(matrix).all():
            return -1.0
        radius = matrix[0, 0] if matrix.size == 1 else np.abs(np.linalg.eigvals(matrix)).max()
        return 1 / max(radius, 1e-3) - 1

    top = limit * _JUST_BELOW
    if margin(top) >= 0:
        return top
    if not margin(0.0) > 1e-11:
        raise ComputationError(
            "an apparent dwell almost never ends, so the saddlepoint method cannot compute it. "
            "Check the units of the rates and of the dead time."
        )
    return optimize.brentq(margin, 0.0, top, xtol=1e-300, rtol=1e-11, maxiter=500)


def _by_cauchy(law: Law, mean: float, shape: float, theta: Floats, order: int) -> Floats:
    """Any law's CGF, with derivatives from its values on a circle half way to the edge."""
    radius = (law.edge(shape) / mean - theta) / 2
    points = theta + radius * np.append(0j, _CIRCLE if order else [])[:, None]
    logs = law.log_transform(-mean * points, np.array(shape)).real
    if not order:
        return logs
    # The real part alone determines the series, and is the same on every branch of a logarithm.
    series = 2 * np.fft.rfft(logs[1:], axis=0).real / len(_CIRCLE)
    rows = [series[k] * math.factorial(k) / radius**k for k in range(1, order + 1)]
    return np.array([logs[0], *rows])


@compiled
def _built_in_cgfs(clocks: Floats, theta: Floats, order: int) -> Floats:
    """From rows of (mean, edge, power). Clocks with a power of 0 are left as NaN."""
    cgfs = np.full((len(clocks), order + 1, len(theta)), np.nan)
    for c in range(len(clocks)):
        mean, edge, power = clocks[c, 0], clocks[c, 1], clocks[c, 2]
        for p in range(len(theta)):
            if power == 0 or not theta[p] < edge:
                continue
            gap = edge - theta[p]
            if power == 1:
                log = math.log1p(theta[p] / gap) if theta[p] > 0 else -math.log1p(-theta[p] / edge)
                cgfs[c, 0, p], slope = mean * edge * log, mean * edge / gap
            else:
                root = math.sqrt(gap / edge)
                cgfs[c, 0, p], slope = 2 * mean * theta[p] / (1 + root), mean / root
            for n in range(order):
                cgfs[c, n + 1, p] = slope
                slope *= (n + power) / gap
    return cgfs


@compiled
def _sojourn(
    cgfs: Floats, steps: Integers, probability: Floats, rows: Integers, states: int, exits: int
) -> Floats:
    """Gauss–Jordan elimination on series, from the clocks' ``cgfs[clock, derivative, θ]``.

    It skips the entries that are zero, so a divergence spreads only to those that depend on it.
    """
    clocks, terms, points = cgfs.shape
    factorial = np.ones(terms)
    for n in range(1, terms):
        factorial[n] = n * factorial[n - 1]
    result, holding = np.empty((terms, points, len(rows), exits)), np.empty((clocks, terms))
    for p in range(points):
        for c in range(clocks):
            holding[c, 0] = math.exp(cgfs[c, 0, p])
            for n in range(1, terms):
                total = 0.0
                for m in range(n):
                    total += cgfs[c, m + 1, p] / factorial[m] * holding[c, n - 1 - m]
                holding[c, n] = total / n
        t = np.zeros((states, states + exits, terms))
        for e in range(len(steps)):
            for n in range(terms):
                t[steps[e, 0], steps[e, 1], n] += probability[e] * holding[steps[e, 2], n]
        for k in range(states):
            leave = 1 / (1 - t[k, k, 0]) if t[k, k, 0] < 1 else math.nan
            for j in range(k + 1, states + exits):
                if t[k, j, 0] == 0:
                    continue
                for n in range(terms):
                    for m in range(n):
                        t[k, j, n] += t[k, k, n - m] * t[k, j, m]
                    t[k, j, n] *= leave
                for i in range(states):
                    if i != k and t[i, k, 0] != 0:
                        for n in range(terms):
                            for m in range(n + 1):
                                t[i, j, n] += t[i, k, n - m] * t[k, j, m]
        for n in range(terms):
            for i in range(len(rows)):
                for j in range(exits):
                    result[n, p, i, j] = t[rows[i], states + j, n] * factorial[n]
    return result


CLEARANCE = (0.45, 0.62)
"""The rule of thumb has no share below the first, and serves alone above the second."""

_KEPT = 16
_recent: dict[Hashable, "Split"] = {}
_lock = threading.Lock()


def split_of(chain: Chain, side: Side, dead_time: float) -> "Split":
    """A class's `Split`. Recent ones are kept, since most steps of a fit change one class only."""
    layout = chain.layout
    own = layout.members(side)[layout.source]
    clocks = layout.clock[own]
    numbers = np.array([chain.probability[own], chain.mean[clocks], chain.shape[clocks]])
    key = layout, side, dead_time, numbers.tobytes()
    with _lock:
        split = _recent.pop(key) if key in _recent else Split(chain, side, dead_time)
        _recent[key] = split
        if len(_recent) > _KEPT:
            del _recent[next(iter(_recent))]
    return split


class Split:
    """U and S = exp(−θτ) D of one class, as stacks of a value and two derivatives."""

    def __init__(self, chain: Chain, side: Side, dead_time: float) -> None:
        self.whole, self.dead_time = SojournMgf(chain, side), dead_time
        self.nonzero = np.isfinite(self.whole.edges)
        self._chain, self._side = chain, side
        self._rules: dict[bytes, TruncatedMatrix] = {}

    def undetected(self, theta: Floats) -> Floats:
        """U, for any θ. The dead time is not zero."""
        return self._blend(TruncatedMatrix.below, Quadrature.below, theta, self.nonzero)

    def detected(self, theta: Floats, entries: Booleans) -> Floats:
        """S for the chosen ``entries``, at θ below their edges. The others are zero."""
        if self.dead_time == 0:
            return np.where(entries, self.whole(theta, 2), 0.0)
        return self._blend(TruncatedMatrix.excess, Quadrature.excess, theta, entries)

    @cached_property
    def saddlepoints(self) -> tuple[Floats, Floats]:
        """Each entry's θ at which its tilted mean is the dead time, and its clearance."""
        # An entry whose tilted mean is still below the dead time next to its edge has no clearance.
        rows, columns = np.nonzero(self.nonzero)
        ends = self.whole(self.whole.edges[rows, columns] * (1 - 1e-6), 1)
        value, slope = ends[:, np.arange(len(rows)), rows, columns]
        reached = self.nonzero.copy()
        reached[rows, columns] = ~(slope < self.dead_time * value)
        rule = self._rule(reached)
        return rule.saddlepoints, np.where(reached, rule.clearance, 0.0)

    @cached_property
    def share(self) -> Floats:
        """The weight of the rule of thumb in each entry, from 0 to 1."""
        position = np.interp(self.saddlepoints[1], CLEARANCE, (0.0, 1.0))
        return position**3 * (10 - 15 * position + 6 * position**2)

    def _blend(
        self,
        by_rule: Callable[[TruncatedMatrix, Floats], Floats],
        by_quadrature: Callable[["Quadrature", Floats], Floats],
        theta: Floats,
        entries: Booleans,
    ) -> Floats:
        stack = self.share * by_rule(self._rule(entries & (self.share > 0)), theta)
        if (rest := entries & (self.share < 1)).any():
            stack += np.where(rest, (1 - self.share) * by_quadrature(self._quadrature, theta), 0)
        return stack

    def _rule(self, entries: Booleans) -> TruncatedMatrix:
        if (key := entries.tobytes()) not in self._rules:
            self._rules[key] = TruncatedMatrix(
                self.whole,
                self.whole.edges,
                self.dead_time,
                nonzero=entries,
                method="rule-of-thumb",
                warn=False,
            )
        return self._rules[key]

    @cached_property
    def _quadrature(self) -> "Quadrature":
        return Quadrature(self._chain, self._side, self.whole, self.dead_time)


def enclosing_contour(chain: Chain, side: str, time: float) -> Parabola:
    """A contour for a cut at ``time`` that encloses every pole of G that could matter."""
    least = max(8.0, enclosing_focal_length(chain, side, time))
    return parabola(1.0, 2.0 ** math.ceil(math.log2(least)), vertex=3.0, decay=36.0)


class Quadrature:
    """The same parts by Theorem 2.1: S(θ) = Σ w exp(zτ) (G(θ) − G(−z)) / (z + θ) on a contour."""

    def __init__(self, chain: Chain, side: Side, whole: SojournMgf, dead_time: float) -> None:
        contour = enclosing_contour(chain, side, dead_time)
        self._whole, self._dead_time = whole, dead_time
        self._nodes = contour.nodes / dead_time
        self._weights = 2 * contour.weights * np.exp(contour.nodes) / dead_time
        on_contour = Sojourn(chain, side, self._nodes).value.reshape(-1, len(self._nodes))
        self._columns = np.vstack([np.ones(len(self._nodes)), on_contour]).T

    def excess(self, theta: Floats) -> Floats:
        """S, below the edges."""
        of_one, of_whole = self._sums(theta)
        return product(of_one, self._whole(theta, 2), np.multiply) - of_whole

    def below(self, theta: Floats) -> Floats:
        """U = G − exp(θτ) S. For θ ≥ 0 the contour encloses −θ, and the terms in G(θ) cancel."""
        of_one, of_whole = self._sums(theta)
        left = (theta < 0)[:, None, None]
        whole = np.where(left, self._whole(np.minimum(theta, 0), 2), 0.0)
        delay = np.outer(self._dead_time ** np.arange(3), np.exp(theta * self._dead_time))
        excess = product(of_one, whole, np.multiply) - of_whole
        return whole - product(delay[..., None, None], excess, np.multiply)

    def _sums(self, theta: Floats) -> tuple[Floats, Floats]:
        """The stacks of Σ w exp(zτ) F(z) / (z + θ), for F = 1 and for F(z) = G(−z)."""
        pole = 1 / (self._nodes + theta[:, None])
        first = self._weights * pole
        sums = (np.array([first, -first * pole, 2 * first * pole**2]) @ self._columns).real
        return sums[..., :1, None], sums[..., 1:].reshape(3, len(theta), *self._whole.shape)
