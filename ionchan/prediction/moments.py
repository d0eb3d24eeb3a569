"""Moments of apparent dwells, and the correlations between them.

All follow from the matrices M_k = ∫ (t − τ)^k a(t) dt of each class, which are k! times the Taylor
coefficients of an apparent dwell's MGF. Here they are shaped (order, state, state), so that those
of different classes can be added and multiplied.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import factorial

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, IonchanWarning
from ionchan.base.notices import warning
from ionchan.model.chain import Chain, Layout
from ionchan.omission.dwells import TOLERANCE
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import EXACT, refine
from ionchan.records import DeadTime
from ionchan.records.dead_time import IDEAL

_AIM = 1e-9
_RAISE_ABOVE = 1e-3

ORDERS = np.arange(4)

Matrices = tuple[dict[str, Floats], float]

_NODES = 128
_PANELS = np.append(0, np.geomspace(1e-9, 1, 61))
"""Towards zero, where a survivor function can have an infinite slope. In dead times."""
_GAUSS = np.polynomial.legendre.leggauss(12)


def classes_of(layout: Layout) -> tuple[str, ...]:
    """The classes as tables list them: from the highest level down to closed."""
    return layout.classes[::-1]


def own_dead_time(layout: Layout, dead_time: DeadTime, side: str) -> float:
    """The shortest detected dwell of a class, in seconds."""
    return dead_time.open if layout.levels[layout.classes.index(side)] else dead_time.closed


@dataclass(frozen=True, eq=False)
class DwellMoments:
    """For each class, its share of the dwells, its equilibrium vector φ, and M_0 to M_3.

    ``detected`` is π, the chance that a sojourn which begins in each state is detected.
    """

    layout: Layout
    dead_time: DeadTime
    shares: dict[str, float]
    equilibrium: dict[str, Floats]
    detected: Floats
    matrices: dict[str, Floats]

    def mean(self, side: str) -> float:
        return own_dead_time(self.layout, self.dead_time, side) + self._excess(side, 1)

    def sd(self, side: str) -> float:
        return math.sqrt(self._excess(side, 2) - self._excess(side, 1) ** 2)

    def skewness(self, side: str) -> float:
        first, second, third = (self._excess(side, order) for order in (1, 2, 3))
        return (third - 3 * first * second + 2 * first**3) / self.sd(side) ** 3

    def occupancy(self, side: str) -> float:
        """The share of time that is spent in the apparent dwells of a class."""
        times = {name: share * self.mean(name) for name, share in self.shares.items()}
        return times[side] / sum(times.values())

    def open_probability(self) -> float:
        """The share of time for which one channel seems to be open."""
        layout = self.layout
        opens = layout.levels if layout.channels > 1 else np.sign(layout.levels)
        return float(np.dot(opens, [*map(self.occupancy, layout.classes)]) / layout.channels)

    def sojourns(self, side: str) -> float:
        """The mean number of true sojourns, of both classes, in one apparent dwell.

        φ_c counts the closings begun in an apparent opening, of which the last is detected and
        ends it. Each follows one true opening.
        """
        if len(self.layout.classes) > 2:
            raise InputError("the sojourns in a dwell are counted only for two classes.")
        return 2 * float(self.equilibrium[self.layout.others(side)[0]].sum()) - 1

    def correlations(self, first: str, second: str, lags: int) -> Floats:
        """Between a ``first`` dwell and the 1st, 2nd, … ``second`` dwell after it."""
        before = self.equilibrium[first] @ self._centred(first)
        after = self._centred(second) @ self.detected
        covariances = np.empty(lags)
        for lag in range(lags):
            before = before @ self.passing[second]
            covariances[lag] = before @ after
            before = before @ self.matrices[second][0]
        # Rounding would otherwise show as a tiny correlation where there is none.
        return np.round(covariances / (self.sd(first) * self.sd(second)), 10) + 0.0

    @cached_property
    def passing(self) -> dict[str, Floats]:
        """For each class, the sum over every run of dwells in other classes, the empty one too."""
        layout, one = self.layout, np.eye(len(self.detected))
        return {
            side: np.linalg.inv(one - sum(self.matrices[c][0] for c in layout.others(side)))
            for side in layout.classes
        }

    def timed(self, side: str) -> Floats:
        """∫ t a(t) dt."""
        mass, excess = self.matrices[side][:2]
        return excess + own_dead_time(self.layout, self.dead_time, side) * mass

    def _excess(self, side: str, order: int) -> float:
        """A moment of the time by which a dwell outlasts its dead time."""
        return float(self.equilibrium[side] @ self.matrices[side][order] @ self.detected)

    def _centred(self, side: str) -> Floats:
        return self.matrices[side][1] - self._excess(side, 1) * self.matrices[side][0]


def dwell_moments(chain: Chain, dead_time: DeadTime) -> DwellMoments:
    """The moments at a dead time. Any that miss their tolerance come with a warning, or raise."""
    layout, size = chain.layout, len(chain.layout.states)
    limits = {side: own_dead_time(layout, dead_time, side) for side in layout.classes}
    # A heavy tail leaves no circle round zero on which the transform exists.
    series = _by_series(chain, limits) if chain.edge.min() == 0 else None

    def compute(kernel: Kernel) -> tuple[tuple[DwellMoments, float], float]:
        assert isinstance(kernel, ExactKernel)
        matrices, error = series or _by_circle(kernel)
        equilibrium, detected = {side: np.zeros(size) for side in layout.classes}, np.zeros(size)
        for side in layout.classes:
            equilibrium[side][layout.gateways(side)] = kernel.equilibrium[side].value
            detected[layout.gateways(side)] = kernel.detected[side].value
        shares = {side: float(kernel.shares[side]) for side in layout.classes}
        moments = DwellMoments(layout, dead_time, shares, equilibrium, detected, matrices)
        error += ORDERS[-1] * kernel.relative_error()
        return (moments, error), (error - (series[1] if series else 0)) / _AIM

    moments, error = refine(EXACT, chain, dead_time, compute)
    if not error <= _RAISE_ABOVE:
        raise ComputationError(
            f"the mean dwells at a dead time of {dead_time} could not be computed accurately. "
            "Check the units of the rates and of the dead time."
        )
    if error > TOLERANCE:
        text = (
            f"the moments of dwells at a dead time of {dead_time} may be in error by {error:.1g} "
            "of their values."
        )
        warnings.warn(warning("inaccurate-moments", text), IonchanWarning, stacklevel=2)
    return moments


def _by_circle(kernel: ExactKernel) -> Matrices:
    """From a Cauchy integral round a circle within the MGF's strip of convergence."""
    layout, transforms = kernel.chain.layout, kernel.transforms
    matrices, error = {}, 0.0
    for side in layout.classes:
        start, end = kernel.equilibrium[side].value, kernel.onward[side].value
        # At half the edge, coefficients fall by halves. A smaller circle keeps a steep MGF small.
        radii = transforms.strip_edge(side, 1e-30) / 2.0 ** np.arange(1, 25)
        mgf = np.einsum("i,ijn,j->n", start, transforms.on_real_axis(side, -radii), end)
        radius = radii[np.argmax((mgf > 0) & (mgf < 4))]

        # The nodes are turned by half a step, off the real axis and the cuts that lie along it.
        turn = np.exp(1j * np.pi * np.arange(_NODES) / _NODES)
        values = transforms.at(side, -radius * turn**2 * turn[1])
        coefficients = np.moveaxis(np.fft.fft(values) / turn / _NODES, 2, 0)
        series = coefficients @ end @ start
        noise = np.abs(series[_NODES // 2 :]).max()
        error += max(noise / np.abs(series[ORDERS]).min(), abs(series[0] - 1))
        scale = factorial(ORDERS) / radius**ORDERS
        matrices[side] = _placed(
            kernel.chain, side, coefficients[ORDERS].real * scale[:, None, None]
        )
    return matrices, float(error)


def _by_series(chain: Chain, dead_times: Mapping[str, float]) -> Matrices:
    """From the laws' own moments, which exist even where their MGF does not.

    With each matrix a power series in θ, A_a = P_a D (I − P_a G − P_¬a U)⁻¹ P_¬a and D = G − U.
    """
    layout = chain.layout
    whole = _sojourns(chain)
    missed, error = refine(EXACT, chain, IDEAL, lambda kernel: _missed(kernel, dead_times))
    seen, matrices = whole - missed, {}
    for side in layout.classes:
        inside = layout.members(side)[:, None]
        apparent = _times(seen, _geometric(np.where(inside, whole, missed)))
        delay = (-dead_times[side]) ** ORDERS / factorial(ORDERS)
        shifted = _times(delay[:, None, None] * np.eye(len(inside)), apparent)
        own = shifted[:, layout.gateways(side)[:, None], layout.exits(side)]
        matrices[side] = _placed(chain, side, own * factorial(ORDERS)[:, None, None])
    rarest = min(seen[0][layout.gateways(side)].sum(axis=1).max() for side in layout.classes)
    return matrices, error / rarest if rarest > 0 else np.inf


def _sojourns(chain: Chain) -> Floats:
    """The series of G = (I − T_within)⁻¹ T_across."""
    layout = chain.layout
    laws = zip(layout.laws, chain.shape.tolist(), strict=True)
    moments = np.array([[1, 1, 1 + 1 / shape, law.third_moment(shape)] for law, shape in laws])
    terms = moments * chain.mean[:, None] ** ORDERS / factorial(ORDERS)
    step = np.zeros((len(ORDERS), len(layout.states), len(layout.states)))
    step[:, layout.source, layout.target] = terms[layout.clock].T * chain.probability
    within = layout.kind[:, None] == layout.kind
    return _times(_geometric(step * within), step * ~within)


def _missed(kernel: Kernel, dead_times: Mapping[str, float]) -> tuple[tuple[Floats, float], float]:
    """The series of U, from the true survivor function: ∫ t^k g = k ∫ t^(k−1) (S(t) − S(τ)).

    It comes with its absolute error, and then with that as a share of the aim.
    """
    chain, size = kernel.chain, len(kernel.chain.layout.states)
    missed, error = np.zeros((len(ORDERS), size, size)), 0.0
    half = np.diff(_PANELS)[:, None] / 2
    nodes, weights = (_PANELS[:-1, None] + half * (1 + _GAUSS[0])).ravel(), half * _GAUSS[1]
    for side, limit in dead_times.items():
        if limit == 0:
            continue
        times = limit * np.append(nodes, 1)
        sample = kernel.survivor(side, Reach.of(times, side, IDEAL)).at(times)
        scale = np.exp(sample.log_scale)[:, None, None]
        beyond = sample.matrices * scale
        later = ORDERS[1:, None]
        factors = weights.ravel() * limit * times[:-1] ** (later - 1) / factorial(later - 1)
        terms = np.tensordot(factors, beyond[:-1] - beyond[-1], 1)
        missed += _placed(chain, side, np.array([kernel.mass[side].value - beyond[-1], *terms]))
        error = max(error, float((sample.errors * scale).max()))
    return (missed, error), error / _AIM


def _placed(chain: Chain, side: str, matrices: Floats) -> Floats:
    """A class's matrices, with a row and a column for every state."""
    layout = chain.layout
    full = np.zeros((len(matrices), len(layout.states), len(layout.states)))
    full[:, layout.gateways(side)[:, None], layout.exits(side)] = matrices
    return full


def _times(left: Floats, right: Floats) -> Floats:
    return np.array([sum(left[i] @ right[k - i] for i in range(k + 1)) for k in ORDERS])


def _geometric(ratio: Floats) -> Floats:
    """The series of (I − ratio)⁻¹."""
    terms = [np.linalg.inv(np.eye(ratio.shape[1]) - ratio[0])]
    for k in ORDERS[1:]:
        terms.append(terms[0] @ sum(ratio[i] @ terms[k - i] for i in range(1, k + 1)))
    return np.array(terms)
