"""Mixtures of exponentials: dwell times described with no mechanism, and the t_crit they suggest.

Beyond a dead time d, a mixture with time constants τ and areas a is again a mixture, in t − d, with
the same time constants and weights proportional to a exp(−d/τ). That is what is fitted. A *point*
of the search holds the logarithms of the time constants, then those of the weights over the first.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, located
from ionchan.base.notices import Notice, warning
from ionchan.base.units import Quantity, format_time, seconds
from ionchan.experiment.record import Record
from ionchan.records import DwellLists, Intervals, apparent_dwells, checks, form_groups
from ionchan.records.dead_time import SLACK
from ionchan.records.sampling import Timing
from ionchan.records.values import finite_numbers

# Dwells equal to the dead time make the likelihood grow without end as a time constant shrinks, so
# none may be shorter than this fraction of the dead time. Under 1% of such a component is seen.
_FASTEST = 0.2
DWELLS_PER_COMPONENT = 5
_Times = dict[int, tuple[Floats, Floats]]
"""By level: the lengths of whole dwells, and those of dwells that a segment's end cut short."""
_Limits = tuple[float, float]
"""The least and the greatest log time constant."""

_SEARCH_BINS = 250
_BLOCK = 1 << 16
# Tolerances on the gradient of the mean log-likelihood, to rank starts and to finish.
_ROUGH, _FINE = 1e-5, 1e-8


@dataclass(frozen=True, eq=False)
class Mixture:
    """Exponential components, fastest first, fitted to ``count`` dwells beyond ``dead_time``.

    ``areas`` are extrapolated to time zero and sum to 1. Standard errors are None where the
    observed information is singular, the fastest time constant is ``at_limit``, or the slowest
    is on its upper one. That ``outlasts`` every dwell by far only if some are unfinished.
    """

    time_constants: Floats
    areas: Floats
    dead_time: float
    count: int
    loglik: float
    time_constants_se: Floats | None = None
    areas_se: Floats | None = None
    at_limit: bool = False
    outlasts: bool = False
    sampling: float | None = None

    def __len__(self) -> int:
        return len(self.areas)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. The least is best."""
        return (2 * len(self) - 1) * math.log(self.count) - 2 * self.loglik

    @property
    def detected_areas(self) -> Floats:
        """Each component's share of the dwells beyond the dead time."""
        shares = self.areas * np.exp(-self.dead_time / self.time_constants)
        return shares / shares.sum()

    def component_densities(self, times: ArrayLike) -> Floats:
        """The density of detected dwells, per second, with one row for each component."""
        excess = np.atleast_1d(np.asarray(times, dtype=np.float64)) - self.dead_time
        rates = 1 / self.time_constants[:, None]
        densities = self.detected_areas[:, None] * rates * np.exp(-rates * np.maximum(excess, 0))
        return densities * (excess >= -SLACK * self.dead_time)


def fit_mixtures(
    durations: ArrayLike,
    dead_time: Quantity,
    max_components: int = 8,
    *,
    sampling: float | None = None,
    unfinished: ArrayLike = (),
) -> list[Mixture]:
    """Maximum-likelihood mixtures of 1, 2, ... exponentials, left-truncated at the dead time.

    It stops at ``max_components``, or when two more components have failed to lower BIC.
    Times are in seconds.

    With ``sampling``, each duration stands for all within half a sample of it, and the dead time
    must lie on a half sample. ``unfinished`` are times that other dwells are known to outlast.
    """
    times, lower = finite_numbers(durations, "duration", "the dwells"), seconds(dead_time)
    width = sampling or 0.0
    if lower < 0 or times.min() - width / 2 < lower * (1 - SLACK):
        raise InputError(
            f"The shortest dwell is {format_time(times.min())} and the dead time is "
            f"{format_time(lower)}. Give apparent dwells, at a dead time of zero or more."
        )
    if max_components < 1:
        raise InputError(f"max_components is {max_components}. Give 1 or more.")
    excess = np.maximum(times - width / 2 - lower, 0)
    if len(excess) < DWELLS_PER_COMPONENT or np.ptp(excess) == 0:
        raise InputError(
            f"A mixture needs at least {DWELLS_PER_COMPONENT} dwells, not all equal, and there "
            f"are {len(excess)}. Give a longer record or a shorter dead time."
        )
    cut = np.maximum(np.asarray(unfinished, dtype=np.float64) - lower, 0)
    parts = (_Spans.of(excess, width), _Spans.of(cut, math.inf))
    sample = _Dwells(tuple(part for part in parts if len(part.excess)))
    mean = (excess.sum() + cut.sum()) / len(excess) + width / 2
    floor = min(_FASTEST * lower if lower else excess[excess > 0].min(), mean / 2)
    limits = (math.log(floor), math.log(max(sample.longest, mean)) + (5 if len(cut) else 1))

    fits: list[Mixture] = []
    most = min(max_components, len(excess) // DWELLS_PER_COMPONENT)
    for point in islice(_maxima(sample, mean, limits), most):
        fits.append(replace(_mixture(sample, point, lower, limits), sampling=sampling))
        if len(fits) - int(np.argmin([fit.bic for fit in fits])) > 2:
            break
    return fits


def best_of(fits: Iterable[Mixture]) -> Mixture:
    """The mixture with the least BIC."""
    return min(fits, key=lambda fit: fit.bic)


def _mixture(sample: "_Dwells", point: Floats, lower: float, limits: _Limits) -> Mixture:
    count, size = sample.count, (len(point) + 1) // 2
    cost, gradient = sample.cost(point)
    log_tau, weights = _unpack(point)
    on_limit = (log_tau < limits[0] + 1e-6) | (log_tau > limits[1] - 1e-6)
    if not np.all(np.abs(np.delete(gradient, np.flatnonzero(on_limit))) < 1e-4):
        raise ComputationError(
            f"The mixture of {size} exponentials did not converge. Allow fewer components."
        )
    tau = np.exp(log_tau)
    areas = softmax(np.log(weights) + lower / tau)
    errors: tuple[Floats | None, Floats | None] = (None, None)
    if not on_limit.any():
        steps = 1e-4 * np.eye(len(point))
        slopes = [sample.cost(point + step)[1] - sample.cost(point - step)[1] for step in steps]
        curvatures, directions = np.linalg.eigh(np.array(slopes) / 2e-4)
        if curvatures[0] > 1e-9:
            # The delta method, from the point to the time constants and areas.
            log_share = np.hstack([np.diag(-lower / tau), np.eye(size)[:, 1:]])
            of_areas = (np.diag(areas) - np.outer(areas, areas)) @ log_share
            jacobian = np.vstack([tau[:, None] * np.eye(size, len(point)), of_areas])
            se = np.sqrt((jacobian @ directions) ** 2 @ (1 / curvatures) / count)
            errors = (se[:size], se[size:])
    fastest, slowest = bool(log_tau[0] < limits[0] + 1e-6), bool(tau[-1] > 10 * sample.longest)
    return Mixture(tau, areas, lower, count, float(-cost * count), *errors, fastest, slowest)


@dataclass(frozen=True)
class CriticalTime:
    """A time that divides the first ``fast_components`` of a mixture from the rest.

    The last two fields are the fractions of fast dwells above it, and of slow dwells below it.
    """

    fast_components: int
    criterion: str
    t_crit: float
    fast_misclassified: float
    slow_misclassified: float


def critical_times(mixture: Mixture) -> list[CriticalTime]:
    """For each gap between components, t_crit by each of three criteria that has a solution.

    - ``equal_proportions`` of fast and of slow dwells misclassified (Colquhoun & Sakmann 1985).
    - ``equal_numbers`` misclassified (Magleby & Pallotta 1983; Clapham & Neher 1984).
    - ``least_total`` misclassified, where the two densities cross (Jackson et al. 1983).
    """
    return [found for split in range(1, len(mixture)) for found in _critical_times(mixture, split)]


def _critical_times(mixture: Mixture, split: int) -> Iterator[CriticalTime]:
    tau, area = mixture.time_constants, mixture.areas
    fast, slow = slice(split), slice(split, None)

    def above(t: float) -> float:
        return float(area[fast] @ np.exp(-t / tau[fast]))

    def below(t: float) -> float:
        return float(area[slow] @ -np.expm1(-t / tau[slow]))

    def log_density(t: float, part: slice) -> float:
        return float(logsumexp(-t / tau[part], b=area[part] / tau[part]))

    fast_area, slow_area = float(area[fast].sum()), float(area[slow].sum())
    # Each falls with time.
    balances: dict[str, Callable[[float], float]] = {
        "equal_proportions": lambda t: above(t) / fast_area - below(t) / slow_area,
        "equal_numbers": lambda t: above(t) - below(t),
        "least_total": lambda t: log_density(t, fast) - log_density(t, slow),
    }
    longest = 100 * float(tau[-1])
    for criterion, balance in balances.items():
        if balance(0) > 0 > balance(longest):
            t = float(scipy.optimize.brentq(balance, 0, longest, xtol=1e-12 * tau[0], maxiter=500))
            yield CriticalTime(split, criterion, t, above(t) / fast_area, below(t) / slow_area)


@dataclass(frozen=True)
class ClassMixtures:
    """One class's whole dwells, its unfinished ones, and the mixtures that were tried."""

    times: Floats
    unfinished: Floats
    tried: list[Mixture]

    @property
    def best(self) -> Mixture:
        return best_of(self.tried)

    def watched(self, times: Floats) -> Floats:
        """The chance that a segment goes on so long after a dwell starts (Kaplan & Meier 1958)."""
        cuts = np.sort(self.unfinished)
        later = len(self.times) - np.searchsorted(np.sort(self.times), cuts, side="right")
        going = later + np.arange(len(cuts), 0, -1)
        return np.append(1, np.cumprod(1 - 1 / going))[np.searchsorted(cuts, times)]


@dataclass(frozen=True)
class RecordMixtures:
    """The open and the closed dwells and, if there are several open levels, those of each."""

    classes: dict[str, ClassMixtures]
    levels: dict[int, ClassMixtures]
    warnings: list[str]


def record_mixtures(record: Record, max_components: int) -> RecordMixtures:
    """Each class gets up to ``max_components``. Short segments keep their unfinished dwells."""
    data, timing = record.intervals, record.timing
    warnings, by_level = checks.timing_warnings(data, timing), {}
    if isinstance(data, DwellLists):
        lists = record.dwells
        assert isinstance(lists, DwellLists)
        merged = {0: (lists.closed, np.empty(0)), 1: (lists.open, np.empty(0))}
    else:
        warnings = checks.reading_warnings(data) + warnings
        short = checks.segment_warnings(data, timing)
        keep = bool(short) and not data.source.gaps
        warnings += [] if keep else short
        merged = _times(data, timing, (0, 1), keep_unfinished=keep)
        levels = tuple(np.union1d(0, data.level).tolist())
        if len(levels) > 2 and timing.dead_time.open == timing.dead_time.closed:
            by_level = _times(data, timing, levels, keep_unfinished=keep)

    def look(name: str, level: int, whole: Floats, cut: Floats) -> ClassMixtures:
        dead_time = timing.dead_time.open if level else timing.dead_time.closed
        with located(f"{record.label}, usable {name} dwells"):
            tried = fit_mixtures(
                whole, dead_time, max_components, sampling=timing.sampling, unfinished=cut
            )
        warnings.extend(_warnings(name, best_of(tried), max_components))
        return ClassMixtures(whole, cut, tried)

    return RecordMixtures(
        {name: look(name, level, *merged[level]) for name, level in (("open", 1), ("closed", 0))},
        {
            level: look(f"level {level}", level, *times)
            for level, times in by_level.items()
            if level and len(np.unique(times[0])) >= DWELLS_PER_COMPONENT
        },
        warnings,
    )


def _times(
    data: Intervals, timing: Timing, levels: tuple[int, ...], *, keep_unfinished: bool
) -> _Times:
    """With two ``levels``, every one but 0 is taken as 1."""
    many = len(levels) > 2
    if not keep_unfinished:
        dwells = apparent_dwells(data, timing.dead_time, by_level=many)
        own = dwells.level if many else dwells.is_open
        return {n: (dwells.duration[dwells.usable & (own == n)], np.empty(0)) for n in levels}
    groups = form_groups(
        data, timing.dead_time, levels=levels if many else None, keep_unfinished=True
    )
    cut = ~groups.whole
    return {
        level: (groups.times(index), groups.durations[cut & (groups.classes == index)])
        for index, level in enumerate(levels)
    }


def _warnings(kind: str, best: Mixture, max_components: int) -> Iterator[Notice]:
    if len(best) == max_components:
        yield warning(
            "mixture-full",
            f"The {kind} dwells take all {max_components} components allowed, and may need more. "
            "Raise --max-components.",
        )
    if best.at_limit:
        yield warning(
            "mixture-too-fast",
            f"The fastest {kind} time constant is at its lower limit, so the areas and any t_crit "
            "that rests on them are unreliable. Dwells crowd at the dead time: try a longer one.",
        )
    if best.outlasts:
        yield warning(
            "mixture-too-slow",
            f"The slowest {kind} component outlasts the segments, so its time constant is not "
            "known. After a jump, it may be a state that is never left.",
        )


@dataclass(frozen=True)
class _Spans:
    """Numbers of dwells that outlast the dead time by between ``excess`` and ``excess + width``.

    The width is zero for exact times, the sampling interval for sampled ones, and infinite for
    dwells whose end was not seen. The excesses rise.
    """

    excess: Floats
    counts: Floats
    width: float

    @classmethod
    def of(cls, excess: Floats, width: float) -> "_Spans":
        distinct, counts = np.unique(excess, return_counts=True)
        return cls(distinct, counts.astype(np.float64), width)

    def coarse(self, floor: float) -> "_Spans":
        """As the means of narrow bins, on which many starts can be tried cheaply."""
        if len(self.excess) <= _SEARCH_BINS:
            return self
        edges = np.geomspace(floor / 100, self.excess[-1], _SEARCH_BINS)
        starts = np.unique(np.concatenate([[0], np.searchsorted(self.excess, edges)]))
        counts = np.add.reduceat(self.counts, starts)
        excess = np.add.reduceat(self.excess * self.counts, starts) / counts
        return replace(self, excess=excess, counts=counts)

    def heights(self, log_tau: Floats) -> tuple[Floats, Floats]:
        """The log of what a component gives at an excess of zero, and its slope in log τ.

        That is its density, its mean density over a sample, or its survivor function.
        """
        if self.width == 0:
            return -log_tau, -np.ones_like(log_tau)
        if self.width == math.inf:
            return np.zeros_like(log_tau), np.zeros_like(log_tau)
        x = self.width * np.exp(-log_tau)
        within = -np.expm1(-x)
        return np.log(within / self.width), -x * np.exp(-x) / within


@dataclass(frozen=True)
class _Dwells:
    """All the dwells that one mixture is fitted to."""

    parts: tuple[_Spans, ...]

    @property
    def count(self) -> int:
        return round(sum(part.counts.sum() for part in self.parts))

    @property
    def longest(self) -> float:
        return float(max(part.excess[-1] for part in self.parts))

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """Minus the mean log-likelihood, and its gradient."""
        log_tau, weights = _unpack(point)
        rates = np.exp(-log_tau)
        loglik, members, in_log_tau = 0.0, np.zeros(len(weights)), np.zeros(len(weights))
        for part in self.parts:
            heights, slopes = part.heights(log_tau)
            heights = (heights + np.log(weights))[:, None]
            for start in range(0, len(part.excess), _BLOCK):
                block = slice(start, start + _BLOCK)
                excess, counts = part.excess[block], part.counts[block]
                terms = heights - rates[:, None] * excess
                largest = terms.max(axis=0)
                terms = np.exp(terms - largest)
                density = terms.sum(axis=0)
                loglik += float(counts @ (largest + np.log(density)))
                own = terms @ (counts / density)
                members += own
                in_log_tau += own * slopes + rates * (terms @ (counts * excess / density))
        total = members.sum()
        gradient = np.concatenate([in_log_tau, (members - total * weights)[1:]])
        return -loglik / total, -gradient / total


def _unpack(point: Floats) -> tuple[Floats, Floats]:
    """The log time constants, and the weights."""
    size = (len(point) + 1) // 2
    weights = np.exp(np.concatenate([[0], point[size:]]))
    return point[:size], weights / weights.sum()


def _maxima(sample: _Dwells, mean: float, limits: _Limits) -> Iterator[Floats]:
    """The best point with 1, 2, ... components, each found from the one before."""
    coarse = _Dwells(tuple(part.coarse(math.exp(limits[0])) for part in sample.parts))
    point = _maximise(sample, np.log([mean]), limits, _FINE)
    while True:
        yield point
        starts = _starts(point, (limits[0], math.log(sample.longest)))
        ends = (_maximise(coarse, start, limits, _ROUGH) for start in starts)
        point = min(ends, key=lambda end: coarse.cost(end)[0])
        for dwells in (coarse, sample):
            point = _maximise(dwells, point, limits, _FINE)


def _pack(log_tau: Floats, weights: Floats) -> Floats:
    return np.concatenate([log_tau, np.log(weights[1:] / weights[0])])


def _starts(point: Floats, span: _Limits) -> Iterator[Floats]:
    """Points with one more component: each one split in two, and a small one added anywhere."""
    log_tau, weights = _unpack(point)
    for index in range(len(weights)):
        shift = np.arange(len(weights)) == index
        halved = np.where(shift, weights / 2, weights)
        yield _pack(
            np.append(log_tau - shift / 2, log_tau[index] + 0.5), np.append(halved, halved[index])
        )
    for new in np.linspace(*span, 6):
        yield _pack(np.append(log_tau, new), np.append(weights, 0.02))


def _maximise(sample: _Dwells, start: Floats, limits: _Limits, tolerance: float) -> Floats:
    size = (len(start) + 1) // 2
    bounds = np.array([limits] * size + [(-30.0, 30.0)] * (size - 1))
    options = {"ftol": 1e-15, "gtol": tolerance, "maxiter": 1000, "maxcor": 30}
    start = np.clip(start, *bounds.T)
    found = scipy.optimize.minimize(
        sample.cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    log_tau, weights = _unpack(found.x)
    order = np.argsort(log_tau)
    return _pack(log_tau[order], weights[order])
