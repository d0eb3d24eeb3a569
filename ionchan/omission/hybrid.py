"""The hybrid method: the truncation of Butler & Wood (2004), inverted by quadrature.

The detected part S of a sojourn is Lugannani–Rice, continued to complex s. That leaves G − D with a
false tail beyond the dead time, so the undetected part U is taken from the rule at two real points
only. A gamma law is matched to those, which gives U no such tail and the apparent density no kinks.
Arrays are ``[entry, point]``, with the matrices flattened.
"""

import math

import numpy as np
from scipy import special

from ionchan.base.arrays import Booleans, Complexes, Floats
from ionchan.base.errors import ComputationError, IonchanError
from ionchan.experiment.experiment import Experiment, conditions_of
from ionchan.model.chain import Chain, ChainGradient
from ionchan.model.elements import OTHER, SIDES, as_side
from ionchan.model.sojourn import Sojourn
from ionchan.numerics.compiled import Fields
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.exact.inversion import NO_TASKS
from ionchan.omission.exact.placement import find_edge
from ionchan.omission.exact.tabulation import Invertible, TabulatedKernel, Tabulation
from ionchan.omission.exact.windows import REFINEMENTS, Windows
from ionchan.omission.methods import method_named
from ionchan.omission.saddlepoint.split import Split, enclosing_contour
from ionchan.records import DeadTime
from truncation import TruncationError
from truncation.laplace import Cut

UNDERFLOW = 1e-250


def continued_log(chain: Chain, side: str, s: Complexes, whole: Complexes) -> Complexes:
    """log ``whole[entry, point]``, where each row of ``s`` runs from the real axis up a contour.

    It is on the branch that continues from the real axis. Far from the origin G's phase turns many
    times between nodes, and G may underflow. But there each entry is nearly the product along its
    likeliest path, whose logarithm the laws give.
    """
    size = np.abs(whole)
    if s.shape[1] == 1:
        return np.log(size + 1e-300) + 0j
    layout = chain.layout
    edges = np.flatnonzero(layout.members(side)[layout.source])
    points = np.hstack([np.abs(s[:, :1]), s])
    clocks = {
        c: layout.laws[c].log_transform(chain.mean[c] * points, chain.shape[c : c + 1])
        for c in set(layout.clock[edges].tolist())
    }
    steps = np.array([np.log(chain.probability[e]) + clocks[layout.clock[e]] for e in edges])
    taken = _likeliest_paths(chain, side, steps[..., 0].real)
    guide = np.einsum("ewk,kwn->ewn", taken, steps[..., 1:]).reshape(whole.shape)
    beside = np.where(size > UNDERFLOW, np.angle(whole * np.exp(-1j * guide.imag)), 0.0)
    phase = guide.imag + np.unwrap(beside.reshape(-1, *s.shape)).reshape(whole.shape)
    return np.where(size > UNDERFLOW, np.log(size), guide.real) + 1j * phase


def _likeliest_paths(chain: Chain, side: str, weights: Floats) -> Floats:
    """``[entry, contour, edge]``: 1 on the path of greatest ``weights[edge, contour]``."""
    layout, (count, contours) = chain.layout, weights.shape
    inside, rows = layout.members(side)[layout.source], layout.gateways(side)
    best = np.full((len(layout.states), len(rows), contours), -np.inf)
    best[rows, np.arange(len(rows))] = 0.0
    taken = np.zeros((*best.shape, count))
    steps = list(enumerate(zip(layout.source[inside], layout.target[inside], strict=True)))
    for _ in layout.states:  # Bellman–Ford.
        before = best.copy()
        for edge, (source, target) in steps:
            through = best[source] + weights[edge]
            if (better := through > best[target]).any():
                best[target, better], taken[target, better] = through[better], taken[source, better]
                taken[target, better, edge] = 1
        if (best == before).all():
            break
    return taken[layout.exits(side)].swapaxes(0, 1).reshape(-1, contours, count)


CIRCLE = np.exp(1j * np.pi * (np.arange(12) + 0.5) / 12)
"""The upper half of a circle. Values on one round ŝ give K's derivatives, and S close to ŝ."""

_TO_TAYLOR = CIRCLE[:, None] ** -np.arange(4) / len(CIRCLE)
_ASYMPTOTIC = np.cumprod(-(2.0 * np.arange(1, 12) + 1))[::-1] * -1
"""m(w) − 1/w + 1/w³ is this polynomial in 1/w², divided by w⁵."""


class LugannaniRice:
    """The parts of a sojourn at complex s: Butler & Wood (2004), eqs. 19 to 22.

    For one entry let K = log G, let ŝ solve K′(ŝ) = −τ, and put L = K(ŝ) + ŝτ. Then

        w² = 2 (K(s) + sτ − L),   u = (s − ŝ) √K″(ŝ),   S(s) = exp(L) (m(w) − 1/w + 1/u) / √(2π),

    where m is the Mills ratio, and w ≈ u near ŝ. With the signs of w and u changed, that is
    exp(sτ) U(s). It starts from G on a circle of some ``radius`` round each entry's ŝ.
    """

    def __init__(
        self, time: float, centre: Floats, radius: Floats, on_circle: Traced, tape: Tape
    ) -> None:
        self._time, self._tape, self._on_circle = time, tape, on_circle
        self._centre, self._radius = centre[:, None], radius[:, None]
        self._offsets = self._radius * CIRCLE
        self._circle_logs = np.log(on_circle.value * np.exp(self._offsets * time))
        powers = self._radius ** -np.arange(4.0)
        c0, _, c2, c3 = ((self._circle_logs @ _TO_TAYLOR).real * powers).T

        def pull_back(bar: Floats) -> None:
            height_bar, centre_bar, c2_bar = bar
            # ŝ moves so as to keep K's first Taylor coefficient at −τ, and takes the second along.
            c1_bar = -(centre_bar + 3 * c3 * c2_bar) / (2 * c2)
            taylor_bar = np.stack([height_bar, c1_bar, c2_bar, 0 * c3], axis=1) * powers
            on_circle.add(taylor_bar @ _TO_TAYLOR.T / on_circle.value)

        self._saddle = tape.record(np.array([c0 + centre * time, centre, c2]), pull_back)

    def start(self) -> Traced:
        """The limit of s S(s), which is the saddlepoint density at τ."""
        height, _, c2 = self._saddle.value
        value = np.exp(height) / np.sqrt(4 * np.pi * c2)

        def pull_back(bar: Floats) -> None:
            self._saddle.add(np.array([bar * value, 0 * c2, -bar * value / (2 * c2)]))

        return self._tape.record(value, pull_back)

    def part(self, s: Complexes, whole: Traced, logs: Complexes, sign: float) -> Traced:
        """S if ``sign`` is 1, and exp(sτ) U if it is −1, from G as ``whole`` and K as ``logs``."""
        height, _, c2 = self._saddle.value[..., None]
        count, gap = s.size, s.ravel() - self._centre
        logs = logs + gap * self._time
        gap, logs = np.hstack([gap, self._offsets]), np.hstack([logs, self._circle_logs])
        square = 2 * (logs - (height - self._centre * self._time))
        real_root = np.sign(gap.real) * np.sqrt(np.abs(square))
        w = sign * np.where(gap.imag == 0, real_root, 1j * np.sqrt(-square))
        scale = np.exp(height) / math.sqrt(2 * math.pi)
        in_log, pole = scale * _mills_remainder(w), scale * sign / (gap * np.sqrt(2 * c2))
        value = in_log - scale / w**3 + pole

        # Close to ŝ the poles of 1/u and 1/w cancel, so S is interpolated from the circle.
        near = np.nonzero(np.abs(gap[:, :count]) < self._radius / 2)
        value[near] = in_log[near] = pole[near] = 0
        gap[near] = np.where(gap[near] == 0, 1e-300, gap[near])
        ring = np.append(CIRCLE, CIRCLE.conj())
        weights = ring / (ring - (gap[near] / self._radius[near[0], 0])[:, None])
        upper, lower = np.split(weights / weights.sum(axis=1, keepdims=True), 2, axis=1)
        result, around = value[:, :count].copy(), value[near[0], count:]
        result[near] = (upper * around + lower * around.conj()).sum(axis=1)

        def pull_back(result_bar: Complexes) -> None:
            bar, own = np.zeros_like(value), result_bar[near][:, None]
            bar[:, :count] = result_bar
            np.add.at(bar[:, count:], near[0], own * upper + (own * lower).conj())
            log_bar, pole_bar = bar * in_log, bar * pole
            whole.add(
                np.where(np.abs(whole.value) > UNDERFLOW, log_bar[:, :count] / whole.value, 0)
            )
            self._on_circle.add(log_bar[:, count:] / self._on_circle.value)
            rows = [bar * value - log_bar, pole_bar / gap, -pole_bar / (2 * c2)]
            self._saddle.add(np.sum(rows, axis=2).real)

        return self._tape.record(result, pull_back)


def _mills_remainder(w: Complexes) -> Complexes:
    """m(w) − 1/w + 1/w³, which is also the derivative of m(w) − 1/w in w² / 2."""
    far = (np.abs(w) > 14) & (w.real > 0)
    direct = math.sqrt(math.pi / 2) * special.erfcx(w / math.sqrt(2)) - 1 / w + 1 / w**3
    return np.where(far, np.polyval(_ASYMPTOTIC, 1 / w**2) / w**5, direct)


MISSED_SHAPE = 3
"""The gamma shape of missed sojourns: that of a uniform law from zero to the dead time."""

MASS_ERRORS = (0.04, 0.08)
"""The rule serves an entry alone while its detected mass is out by less than the first. It gives
way smoothly to quadrature by the second, as for a brief sojourn with a long tail."""

_LEAST_CLEARANCE = 0.003
"""With its saddlepoint closer to its edge than this, the rule is not even tried for an entry."""

_BREAKDOWN = (
    "the hybrid method breaks down at these values: {}. Check the units, or use the exact method."
)


class Parts:
    """G, S and U of one class. Each is traced, as ``[entry, point]`` with the matrix flattened.

    ``share`` is the weight of the paper's rule in each entry. The rest is split by quadrature.
    """

    def __init__(
        self, chain: Chain, side: str, time: float, tape: Tape, gradient: ChainGradient
    ) -> None:
        self.chain, self.side, self.time = chain, side, time
        self._tape, self._gradient = tape, gradient
        self.shape = len(chain.layout.gateways(side)), len(chain.layout.exits(side))
        points = np.array([[0], [1 / time if time else 0]], complex)
        whole = self.whole(points)
        self.nonzero = whole.value[:, 0].real > 0
        self.share = np.zeros(len(self.nonzero))
        if time:
            self._prepare()
            self._share = self._weigh(points[:1], whole.part(np.s_[:, :1]))
            self.share[self._ruled] = self._share.value
            self._missed = self._matched(self._split(points, whole, below=True))

    def whole(self, s: Complexes) -> Traced:
        """G."""
        sojourn = Sojourn(self.chain, self.side, s.ravel(), self._gradient)
        value = sojourn.value.reshape(-1, s.size)
        return self._tape.record(value, sojourn.pull_back)

    def detected(self, s: Complexes, whole: Traced) -> Traced:
        """S. Each row of ``s`` runs from the real axis up a contour."""
        return self._split(s, whole, below=False) if self.time else whole

    def start(self) -> Traced:
        """The density of sojourns at the dead time, which is not zero."""
        weights = self._cut.rule[1] / self.time

        def pull_back(bar: Floats) -> None:
            self._on_contour.add(bar * weights)

        exact = self._tape.record((self._on_contour.value @ weights).real[:, None], pull_back)
        return self._blend(self._rule.start().part(np.s_[:, None]), exact)

    def missed(self, s: Complexes) -> Traced:
        """U, if the dead time is not zero."""
        mass, scale = self._missed.value[..., None]
        base = 1 / (1 + scale * s.ravel())
        unit = base**MISSED_SHAPE

        def pull_back(bar: Complexes) -> None:
            in_scale = -MISSED_SHAPE * mass * unit * base * s.ravel()
            self._missed.add(np.sum([bar * unit, bar * in_scale], axis=2).real)

        return self._tape.record(mass * unit, pull_back)

    @property
    def missed_edge(self) -> float:
        """The θ at which U(−θ) diverges."""
        return 1 / self._missed.value[1].max()

    def _prepare(self) -> None:
        self._cut = Cut(self.time, enclosing_contour(self.chain, self.side, self.time))
        self._on_contour = self.whole(self._cut.nodes)

        split = Split(self.chain, as_side(self.side), self.time)
        try:
            theta, clearance = (matrix.ravel() for matrix in split.saddlepoints)
        except TruncationError as error:
            raise ComputationError(_BREAKDOWN.format("a sojourn has no saddlepoint")) from error
        self._ruled = own = np.flatnonzero(clearance > _LEAST_CLEARANCE)
        radius = (split.whole.edges.ravel() - theta)[own] / np.maximum(clearance[own], 1.0) / 4
        circles = -theta[own, None] + radius[:, None] * CIRCLE
        every = self.whole(np.append(circles, 0))
        each = own[:, None], np.arange(circles.size).reshape(circles.shape)
        on_circle = every.part(each)
        self._rule = LugannaniRice(self.time, -theta[own], radius, on_circle, self._tape)

    def _weigh(self, zero: Complexes, whole: Traced) -> Traced:
        """The rule's share in the entries that it has, by its error in their detected masses."""
        rule = self._by_rule(zero, whole, below=False)
        exact = self._by_quadrature(zero, whole, below=False).part(self._ruled)
        found, right = rule.value.real[:, 0], exact.value.real[:, 0]
        error = np.nan_to_num(found / right - 1, nan=1.0).clip(-1, 1)
        x = np.interp(np.abs(error), MASS_ERRORS, (1.0, 0.0))
        slope = 30 * (x * (1 - x)) ** 2 * np.sign(error) / (MASS_ERRORS[0] - MASS_ERRORS[1])

        def pull_back(bar: Floats) -> None:
            found_bar = np.where(slope == 0, 0, bar * slope / right)[:, None] + 0j
            rule.add(found_bar)
            exact.add(-found_bar * (1 + error[:, None]))

        return self._tape.record(x**3 * (10 - 15 * x + 6 * x**2), pull_back)

    def _split(self, s: Complexes, whole: Traced, *, below: bool) -> Traced:
        """S, or exp(sτ) U."""
        rule = self._by_rule(s, whole, below=below)
        if (self.share[self.nonzero] == 1).all():
            return self._blend(rule, Traced(np.zeros_like(whole.value)))
        return self._blend(rule, self._by_quadrature(s, whole, below=below))

    def _by_rule(self, s: Complexes, whole: Traced, *, below: bool) -> Traced:
        logs = continued_log(self.chain, self.side, s, whole.value)[self._ruled]
        own = whole.part(self._ruled)
        return self._rule.part(s, own, logs, -1.0 if below else 1.0)

    def _by_quadrature(self, s: Complexes, whole: Traced, *, below: bool) -> Traced:
        by_quadrature = self._cut.below if below else self._cut.above
        value, backward = by_quadrature(s.ravel(), whole.value[None], self._on_contour.value[None])
        advance = np.exp(s.ravel() * self.time) if below else 1.0

        def pull_back(bar: Complexes) -> None:
            whole_bar, contour_bar = backward((bar * advance)[None])
            whole.add(whole_bar[0])
            self._on_contour.add(contour_bar[0])

        return self._tape.record(value[0] * advance, pull_back)

    def _blend(self, rule: Traced, exact: Traced) -> Traced:
        own, share = self._ruled, self._share.value[:, None]
        excess = np.where(share > 0, rule.value - exact.value[own], 0)
        value = exact.value.copy()
        value[own] += share * excess

        def pull_back(bar: Complexes) -> None:
            rule.add(share * bar[own])
            exact.add((1 - self.share[:, None]) * bar)
            self._share.add((bar[own] * excess).sum(axis=1).real)

        return self._tape.record(value, pull_back)

    def _matched(self, advanced: Traced) -> Traced:
        """The mass and the scale of gamma laws, from exp(sτ) U at s = 0 and 1 / τ."""
        mass, tilted = advanced.value.real.T
        if not (mass > -1e-12).all():
            raise ComputationError(_BREAKDOWN.format("a missed sojourn gets a negative chance"))
        ratio = math.e * mass / tilted
        regular = (mass > 1e-100) & (ratio > 1 + 1e-9) & (ratio < 3)
        root = np.where(regular, ratio, np.where(ratio >= 3, 3, 1 + 1e-9)) ** (1 / MISSED_SHAPE)

        def pull_back(bar: Floats) -> None:
            log_bar = bar[1] * self.time * root / MISSED_SHAPE
            in_scale = np.where(regular, [log_bar / mass, -log_bar / tilted], 0)
            advanced.add(np.array([bar[0] + in_scale[0], in_scale[1]], complex).T)

        return self._tape.record(np.array([mass, self.time * (root - 1)]), pull_back)


_ZERO = np.zeros((1, 1), complex)
_DISTANT = np.array([[1e60], [1e45]], complex)


class HybridKernel(TabulatedKernel):
    """The paper's truncation, with the exact method's inversion. Its errors are the inversion's."""

    def __init__(self, chain: Chain, dead_time: DeadTime, refinement: int, tape: Tape) -> None:
        super().__init__(chain, dead_time, refinement, tape)
        self.parts = {s: Parts(chain, s, getattr(dead_time, s), tape, self.gradient) for s in SIDES}
        self.tables, self.mass, self.detected = {}, {}, {}
        for side in SIDES:
            apparent = _Apparent(self.parts[side], self.parts[OTHER[side]], tape)
            self.tables[side, False] = Tabulation(apparent, REFINEMENTS[refinement])
            self.mass[side], self.detected[side] = apparent.mass, apparent.detected


class _Apparent(Invertible):
    """F = S (I − U G)⁻¹, with S and G of its ``own`` class and U of the ``other``."""

    def __init__(self, own: Parts, other: Parts, tape: Tape) -> None:
        self._own, self._other, self.tape, self.shape = own, other, tape, own.shape
        self.dead_time, self.delay = own.time, 0.0
        stiffness = own.chain.stiffness.values()
        self.fastest_time = 0.5 / max(fastest for fastest, _ in stiffness)
        if other.time:
            self.fastest_time = min(self.fastest_time, other.time / 4)
        self.total_shape = MISSED_SHAPE + sum(total for _, total in stiffness)
        self.density_error = self.mass_error = np.zeros(len(own.nonzero))

        apparent, detected = self._at(_ZERO)
        self.mass = tape.record(
            apparent.value.real.reshape(self.shape),
            lambda bar: apparent.add(bar.reshape(-1, 1) + 0j),
        )
        self.detected = tape.record(
            detected.value.real.reshape(self.shape).sum(axis=1),
            lambda bar: detected.add(np.repeat(bar, self.shape[1])[:, None] + 0j),
        )

    def origin(self) -> tuple[Traced, Floats]:
        if self.dead_time:
            return self._own.start().part(np.s_[:, 0]), self.density_error
        whole = self._own.whole(_DISTANT)
        limit, check = (whole.value * _DISTANT.T).real.T
        origin = self.tape.record(limit, lambda bar: whole.add(np.outer(bar, [_DISTANT[0, 0], 0])))
        return origin, np.abs(limit - check)

    def edge(self, precision: float) -> float:
        own, other = self._own, self._other

        def converges(theta: Floats) -> Booleans:
            s = np.negative(theta, dtype=complex)
            whole = Sojourn(own.chain, own.side, s)
            if not other.time:
                return whole.converges()
            loop = _stack(other.missed(s).value, other.shape) @ _stack(whole.value, own.shape)
            radius = np.abs(np.linalg.eigvals(np.nan_to_num(loop.real, nan=1e30).clip(-1e30, 1e30)))
            return whole.converges() & (radius.max(axis=1) < 1)

        limit = min(own.chain.class_edge[own.side], other.missed_edge if other.time else np.inf)
        return find_edge(converges, limit, precision)

    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        values = self._at(s[:, None].astype(complex))[0].value.real
        return values.reshape(*self.shape, -1), np.zeros(len(s))

    def at_nodes(self, windows: Windows) -> tuple[Traced, Fields]:
        return self._at(windows.nodes.reshape(len(windows.rules), -1))[0], NO_TASKS

    def _at(self, s: Complexes) -> tuple[Traced, Traced]:
        """F and S."""
        own, other = self._own, self._other
        whole = own.whole(s)
        detected = own.detected(s, whole)
        if not other.time:
            return detected, detected
        missed = other.missed(s)
        u, g = _stack(missed.value, other.shape), _stack(whole.value, own.shape)
        loop = np.nan_to_num(u @ g)
        try:
            renewal = np.linalg.inv(np.eye(own.shape[1]) - loop)
        except np.linalg.LinAlgError:
            renewal = loop * np.nan
        apparent = _stack(detected.value, own.shape) @ renewal

        def pull_back(bar: Complexes) -> None:
            detected_bar = _stack(bar, own.shape) @ renewal.mT
            loop_bar = apparent.mT @ detected_bar
            detected.add(_entries(detected_bar))
            missed.add(_entries(loop_bar @ g.mT))
            whole.add(_entries(u.mT @ loop_bar))

        return self.tape.record(_entries(apparent), pull_back), detected


def _stack(entries: Complexes, shape: tuple[int, int]) -> Complexes:
    """From ``[entry, point]`` to ``[point, row, column]``."""
    return entries.reshape(*shape, -1).transpose(2, 0, 1)


def _entries(stack: Complexes) -> Complexes:
    return np.ascontiguousarray(stack.reshape(len(stack), -1).T)


def rule_shares(experiment: Experiment) -> Floats:
    """The rule's weight in every entry that is truncated, over all records and both classes."""
    shares = [np.empty(0)]
    for number in range(1, len(experiment.records) + 1):
        chain, dead_time = conditions_of(experiment, number)
        method_named("hybrid").check(chain.layout)
        for side in (side for side in SIDES if getattr(dead_time, side)):
            with np.errstate(all="ignore"):
                parts = Parts(
                    chain, side, getattr(dead_time, side), Tape(False), ChainGradient(chain)
                )
            shares.append(parts.share[parts.nonzero])
    return np.concatenate(shares)


def fallback_note(experiment: Experiment) -> str:
    """A sentence that starts with a space, or nothing if no entry is or can be truncated."""
    try:
        shares = rule_shares(experiment)
    except IonchanError:
        return ""
    fallen = f"{(shares < 1).sum()} of its {len(shares)} truncations"
    return f" {fallen} fell back to quadrature, wholly or in part." if len(shares) else ""
