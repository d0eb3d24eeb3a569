"""A class's sojourn, split at its dead time by the paper's rule, as functions of complex s.

The detected part S is Lugannani–Rice, continued. That leaves G − D with a false tail beyond the
dead time, so the undetected part U is taken from the rule at two real points only. A gamma law is
matched to those, which gives U no such tail and the apparent density no kinks.
"""

import math

import numpy as np

from ionchan.base.arrays import Complexes, Floats
from ionchan.base.errors import ComputationError
from ionchan.model.chain import Chain
from ionchan.model.elements import as_side
from ionchan.model.gradient import ChainGradient
from ionchan.model.sojourn import Sojourn, enclosing_focal_length
from ionchan.omission.hybrid.logarithm import continued_log
from ionchan.omission.hybrid.lugannani_rice import CIRCLE, LugannaniRice, picked
from ionchan.omission.saddlepoint.split import Split
from ionchan.omission.tape import Tape, Traced
from truncation import TruncationError
from truncation.contour import parabola
from truncation.laplace import Cut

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
            self._share = self._weigh(points[:1], picked(tape, whole, np.s_[:, :1]))
            self.share[self._ruled] = self._share.value
            self._missed = self._matched(self._split(points, whole, below=True))

    def whole(self, s: Complexes) -> Traced:
        """G."""
        sojourn = Sojourn(self.chain, self.side, s.ravel())
        value = sojourn.value.reshape(-1, s.size)
        return self._tape.record(value, lambda bar: sojourn.pull_back(bar, self._gradient))

    def detected(self, s: Complexes, whole: Traced) -> Traced:
        """S. Each row of ``s`` runs from the real axis up a contour."""
        return self._split(s, whole, below=False) if self.time else whole

    def start(self) -> Traced:
        """The density of sojourns at the dead time, which is not zero."""
        weights = self._cut.rule[1] / self.time

        def pull_back(bar: Floats) -> None:
            self._on_contour.add(bar * weights)

        exact = self._tape.record((self._on_contour.value @ weights).real[:, None], pull_back)
        return self._blend(picked(self._tape, self._rule.start(), np.s_[:, None]), exact)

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
        least = max(8.0, enclosing_focal_length(self.chain, self.side, self.time))
        contour = parabola(1.0, 2.0 ** math.ceil(math.log2(least)), vertex=3.0, decay=36.0)
        self._cut = Cut(self.time, contour)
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
        on_circle = picked(self._tape, every, each)
        self._rule = LugannaniRice(self.time, -theta[own], radius, on_circle, self._tape)

    def _weigh(self, zero: Complexes, whole: Traced) -> Traced:
        """The rule's share in the entries that it has, by its error in their detected masses."""
        rule = self._by_rule(zero, whole, below=False)
        exact = picked(self._tape, self._by_quadrature(zero, whole, below=False), self._ruled)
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
        own = picked(self._tape, whole, self._ruled)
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
