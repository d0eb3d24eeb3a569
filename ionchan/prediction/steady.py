"""The steady state: occupancies, dwell-time curves and components, bursts and adjacent dwells."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, IonchanWarning
from ionchan.base.notices import warning
from ionchan.model.chain import Chain
from ionchan.model.laws import Exponential, Gamma
from ionchan.model.stationary import stationary
from ionchan.omission.dwells import TOLERANCE, CurveName, equilibrium_curve
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import EXACT, refine
from ionchan.prediction.moments import DwellMoments, classes_of, dwell_moments, own_dead_time
from ionchan.records import DeadTime
from ionchan.records.dead_time import IDEAL

_CURVE_POINTS = 240
_NEGLIGIBLE = 1e-8
_BRIEFEST, _LONGEST = 3e-3, 1e-4
"""The shares of dwells that may lie before and beyond the curves."""
_ROUGH = 1e-2
"""An error that would do no more than move an end of the curves."""

_SAME = 1e-8
"""Rates of decay that agree to this share of their size are one component."""
_LARGEST_AREA = 1e5

RAREST_GAP = 1e-9
"""Where a smaller share of closings outlasts ``t_crit``, bursts are taken never to end."""

_QUADRATURE_POINTS = 2**14 + 1

_AIM = 1e-7
_MISSING_ABOVE = 1e-4
_ROUNDING = 1e-14


def mean_lifetimes(chain: Chain) -> Floats:
    """The mean length in seconds of one visit to each of ``chain.layout.states``.

    It is one over the sum of the exit rates, unless an exit has a mean of its own. It is infinite
    for a state that is never left.
    """
    layout = chain.layout
    shares = chain.probability * chain.mean[layout.clock]
    lifetimes = np.bincount(layout.source, shares, len(layout.states))
    return np.where(lifetimes > 0, lifetimes, np.inf)


def occupancies(chain: Chain) -> Floats:
    """The share of time in each of ``chain.layout.states``, which depends on no law's shape."""
    layout = chain.layout
    jumps = np.zeros((len(layout.states),) * 2)
    jumps[layout.source, layout.target] = chain.probability
    time = stationary(jumps) * mean_lifetimes(chain)
    return time / time.sum()


def open_probability(chain: Chain) -> float:
    """The share of time for which the channel is truly open."""
    return float(occupancies(chain)[chain.layout.is_open].sum())


def views(dead_time: DeadTime) -> dict[str, DeadTime]:
    """The dead times at which dwells are ideal and apparent."""
    return {"ideal": IDEAL, "apparent": dead_time}


def round_times(shortest: float, longest: float) -> Floats:
    """The times strictly between these that are 1, 3, 10, 30 … in some unit."""
    ladder = np.array([float(f"{digit}e{power}") for power in range(-12, 12) for digit in (1, 3)])
    return ladder[(ladder > shortest) & (ladder < longest)]


def dwell_curves(chain: Chain, dead_time: DeadTime) -> pd.DataFrame:
    """Four curves for each class, at times evenly spaced in the logarithm and at the dead time."""
    frames, moments = {}, [dwell_moments(chain, limits) for limits in views(dead_time).values()]
    for side in classes_of(chain.layout):
        times, curves = _times(chain, moments, side), {}
        for view, limits in views(dead_time).items():
            curves[f"{view}_density_per_s"] = _curve(chain, limits, side, times, "density")
            curves[f"{view}_survivor"] = _curve(chain, limits, side, times, "survivor")
        frames[side] = pd.DataFrame(curves, times)
    return pd.concat(frames, names=["class", "time_s"])


def _curve(chain: Chain, dead_time: DeadTime, side: str, times: Floats, curve: CurveName) -> Floats:
    """Left out with a warning if it fails, so that the other predictions are not lost with it."""
    try:
        return equilibrium_curve(chain, dead_time, side, times, curve, negligible=_NEGLIGIBLE)
    except ComputationError as error:
        message = f"a curve at a dead time of {dead_time} is left out: {error}"
        warnings.warn(warning("curve-left-out", message, side), IonchanWarning, stacklevel=2)
        return np.full(len(times), np.nan)


def _times(chain: Chain, both: list[DwellMoments], side: str) -> Floats:
    fastest = chain.mean[chain.layout.clocks(side)].min()
    ends = []
    for moments in both:
        limits = moments.dead_time
        # By Chebyshev's inequality, no more than the wanted share lies beyond this.
        furthest = moments.mean(side) + moments.sd(side) / np.sqrt(_LONGEST)
        trials = np.geomspace(1e-3 * fastest, furthest, 400)
        beyond = equilibrium_curve(chain, limits, side, trials, "survivor", negligible=_ROUGH)
        ends += [trials[np.argmax(beyond < 1 - _BRIEFEST)], trials[beyond >= _LONGEST][-1]]
    times, own = (
        np.geomspace(min(ends), max(ends), _CURVE_POINTS),
        own_dead_time(chain.layout, limits, side),
    )
    return np.union1d(times, [own]) if own > 0 else times


@dataclass(frozen=True, eq=False)
class Components:
    """The density Σ (area / τ) exp(−t / τ), fastest first. Areas add up to 1; some may be < 0."""

    time_constants: Floats
    areas: Floats


def is_markov(chain: Chain, side: str) -> bool:
    """Whether each state of a class is held for an exponential time, whatever its exit."""
    layout = chain.layout
    exponential = np.array([type(law) in (Exponential, Gamma) for law in layout.laws])
    exponential &= np.abs(chain.shape - 1) < 1e-12
    total = np.bincount(layout.source, chain.rate)[layout.clock_state]
    memoryless = exponential & (np.abs(chain.mean * total - 1) < 1e-12)
    return bool(memoryless[layout.members(side)[layout.clock_state]].all())


def components(chain: Chain, side: str) -> Components:
    """From the eigenvalues of the Q matrix within a class that `is_markov`.

    It raises, and says why, if the density is not a sum of decaying exponentials.
    """
    layout, moments = chain.layout, dwell_moments(chain, IDEAL)
    entry, inside = moments.equilibrium[side], layout.members(side)
    leaving = np.diag(np.bincount(layout.source, chain.rate))
    leaving[layout.source, layout.target] = -chain.rate

    rates, vectors = np.linalg.eig(leaving[np.ix_(inside, inside)])
    try:
        areas = (entry[inside] @ vectors) * np.linalg.solve(vectors, np.ones(len(rates)))
    except np.linalg.LinAlgError:
        areas = np.full(len(rates), np.inf)
    if not np.abs(areas).max() < _LARGEST_AREA:
        raise ComputationError(
            "a time constant is repeated, or nearly so, and the density has a term in t exp(-t/tau)"
        )
    if (np.abs(rates.imag) > _SAME * np.abs(rates)).any():
        raise ComputationError("some eigenvalues are complex, as a driven cycle can make them")

    order = np.argsort(-rates.real)
    rates, areas = rates.real[order], areas.real[order]
    distinct = np.flatnonzero(np.append(True, -np.diff(rates) > _SAME * rates[1:]))
    time_constants, areas = 1 / rates[distinct], np.add.reduceat(areas, distinct)
    mean = moments.mean(side)
    expected = [1, mean, (moments.sd(side) ** 2 + mean**2) / 2]
    found = [areas @ time_constants**power for power in range(3)]
    if time_constants.min() <= 0 or not np.allclose(found, expected, rtol=TOLERANCE, atol=0):
        raise ComputationError("the rates span too many orders of magnitude to separate them")
    return Components(time_constants, areas)


@dataclass(frozen=True)
class Bursts:
    """A burst's mean number of openings, and its mean length and open time in seconds."""

    openings: float
    length: float
    open_time: float


def bursts(chain: Chain, dead_time: DeadTime, t_crit: float) -> Bursts | None:
    """The mean burst, or None if bursts do not end.

    Each closing that outlasts ``t_crit`` ends one burst. So a mean for each burst is the mean for
    each opening, divided by the chance of such a closing, however the dwells are correlated.
    An opening runs from one closing to the next, through any number of levels.
    """
    moments = dwell_moments(chain, dead_time)
    closed, *others = chain.layout.classes
    opening = sum(moments.shares[c] * moments.mean(c) for c in others) / moments.shares[closed]
    shortest = min(t_crit - dead_time.closed, opening) * 1e-9
    excess = np.geomspace(shortest, t_crit - dead_time.closed, _QUADRATURE_POINTS)
    times = dead_time.closed + excess
    survivor = equilibrium_curve(chain, dead_time, closed, times, "survivor", negligible=1e-10)
    if survivor[-1] < RAREST_GAP:
        return None
    gap = float(equilibrium_curve(chain, dead_time, closed, t_crit, "survivor"))

    # The mean of a closing, counting zero for a gap, is the integral of S(t) − S(t_crit).
    integrand, log_excess = (survivor - gap) * excess, np.log(excess)
    fine, coarse = (_simpson(integrand[::n], np.ptp(log_excess)) for n in (1, 2))
    cycle = opening + (1 - gap) * dead_time.closed + fine
    if not abs(fine - coarse) <= TOLERANCE * cycle:
        raise ComputationError(
            "the mean burst length could not be computed accurately. "
            "See the supported range in the manual."
        )
    return Bursts(1 / gap, cycle / gap, opening / gap)


def _simpson(values: Floats, span: float) -> float:
    """The integral over ``span`` of an odd number of evenly spaced values."""
    pairs = values[:-2:2] + 4 * values[1::2] + values[2::2]
    return float(span * pairs.mean() / 6)


@dataclass(frozen=True, eq=False)
class AdjacentMeans:
    """For each range, the share of closings in it and the mean opening ``before`` and ``after``.

    The means are missing (NaN) for a range that holds no closings, or too few for four digits to
    be sure.
    """

    probability: Floats
    before: Floats
    after: Floats

    @property
    def mean(self) -> Floats:
        """Of the openings on both sides together."""
        return (self.before + self.after) / 2


def adjacent_open_means(chain: Chain, dead_time: DeadTime, ranges: ArrayLike) -> AdjacentMeans:
    """Mean apparent open times beside the apparent closings in each (lower, upper) range.

    Times are in seconds, and an upper end may be infinite. With B the integral of a_c over a
    range, the mean after it is τ_o + φ_c B M_1 π_c / φ_c B π_o, and that before it likewise. An
    opening runs from one closing to the next, through any number of levels.
    """
    ends = np.asarray(ranges, dtype=float)
    if ends.ndim != 2 or ends.shape[1] != 2 or not np.all((ends[:, :1] >= 0) & (np.diff(ends) > 0)):
        raise InputError("each range of closed times needs two ends, with 0 <= lower < upper.")
    moments = dwell_moments(chain, dead_time)
    closed, *others = chain.layout.classes
    rows, columns = chain.layout.gateways(closed), chain.layout.exits(closed)
    start, end, run = moments.equilibrium[closed], moments.detected, moments.passing[closed]
    timed = np.sum([moments.timed(side) for side in others], axis=0)
    flow = np.sum([moments.shares[c] * moments.equilibrium[c] for c in others], axis=0)
    flow /= moments.shares[closed]
    weights = [
        (left[rows], right[columns])
        for left, right in ((start, end), (flow @ timed @ run, end), (start, run @ timed @ end))
    ]

    def compute(kernel: Kernel) -> tuple[tuple[Floats, Floats], float]:
        matrices, errors = _within(kernel, ends)
        sums = np.array([matrices @ right @ left for left, right in weights])
        bounds = np.array([errors @ np.abs(right) @ np.abs(left) for left, right in weights])
        relative = np.nan_to_num(bounds / np.abs(sums), nan=np.inf).sum(axis=0)
        return (sums, relative), float(relative[bounds[0] > _ROUNDING].max(initial=0) / _AIM)

    sums, relative = refine(EXACT, chain, dead_time, compute)
    known = (relative < _MISSING_ABOVE) & (sums[0] > 0)
    before, after = sums[1:] / np.where(known, sums[0], np.nan)
    return AdjacentMeans(np.clip(sums[0], 0, 1), before, after)


def _within(kernel: Kernel, ends: Floats) -> tuple[Floats, Floats]:
    """The integral of a_c over each range, and its error."""
    times = np.maximum(ends, kernel.dead_time.closed)
    finite, closed = np.isfinite(times), kernel.chain.layout.classes[0]
    reach = Reach.of(times[finite], closed, kernel.dead_time)
    sample = kernel.survivor(closed, reach).at(times[finite])
    scale = np.exp(sample.log_scale)[:, None, None]
    beyond, errors = np.zeros((2, *times.shape, *sample.matrices.shape[1:]))
    beyond[finite] = sample.matrices * scale
    errors[finite] = (sample.errors + 1e-15 * np.abs(sample.matrices)) * scale
    errors[times[:, 0] == times[:, 1]] = 0
    return beyond[:, 0] - beyond[:, 1], errors.sum(axis=1)
