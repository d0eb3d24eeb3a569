"""Gating modes and rundown: changes in a channel's dwells that outlast many openings.

Neighbouring dwells of any mechanism with several gateways are correlated, so what marks modes is
the time scale. A hidden Markov model of the openings gets one mode after another. Its likelihood is
down-weighted by the correlation that is left within the modes, and compared with that of the
record shuffled in short blocks. That calibrates it for any mechanism, which need not be known. A
smooth trend competes with the modes by BIC.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.numerics.compiled import compiled
from ionchan.records.clusters import Openings

FEWEST_OPENINGS = 200
"""In fewer, modes are not sought."""
SHORTEST_LIFE = 30
"""The least mean number of openings in a visit to a mode."""
LEAST_CHANGE = 1.75
"""The least product of the fold changes in the mean open and closed times, between two modes or
over a rundown."""

_MOST_MODES = 5
_LEAST_GAIN = 22.0
"""The log-likelihood that a further mode must gain. It has 22 free shares of bins, and so gains
about 11 by chance."""
_SHUFFLED, _LEAST_LEAD = 15, 8.0
"""It must also fit better, by this lead, than in records shuffled in blocks of so many openings."""
_BLOCK, _LAGS = 10, 6
"""Correlations within this many openings are a mechanism's own. Slow ones span so many blocks."""
_MOST_STACKED = 0.02
"""A cluster that is stacked for more than this share of its open time is of several channels."""
_QUANTILES = (0.03, 0.1, 0.2, 0.32, 0.45, 0.58, 0.7, 0.8, 0.88, 0.94, 0.98)
_PRIOR_DWELLS = 6.0
_FIRST_LIFE = 200
_MOST_STEPS, _TOLERANCE = 60, 1e-5


@dataclass(frozen=True, eq=False)
class Modes:
    """The mode of each opening, from 1 by rising Popen. It is 0 in a cluster of several channels.

    ``drift`` holds the factors by which the open and the closed times change smoothly from the
    start of the record to its end, if they do. Unless they were ``sought``, the openings of single
    channels were too few.
    """

    labels: Integers
    drift: tuple[float, float] | None = None
    sought: bool = True

    @property
    def count(self) -> int:
        return int(self.labels.max())

    @property
    def switches(self) -> int:
        return int(np.count_nonzero(np.diff(self.labels[self.labels > 0])))


def find_modes(openings: Openings) -> Modes:
    """The modes of a record's openings, and any drift. The time is linear in their number."""
    stacked, opened = (np.bincount(openings.cluster, x) for x in (openings.stacked, openings.open))
    single = (stacked <= _MOST_STACKED * opened)[openings.cluster]
    if np.count_nonzero(single) < FEWEST_OPENINGS:
        return Modes(np.ones(len(single), np.int64), sought=False)
    used = openings.taken(single)
    dwells = _Dwells.of(used)
    found, drift = _with_drift(dwells, _segmented(dwells))
    labels = np.zeros(len(openings), np.int64)
    labels[single] = 1 + np.argsort(np.argsort(used.totals(found)["popen"].to_numpy()))[found]
    return Modes(labels, drift)


def _with_drift(dwells: "_Dwells", found: Integers) -> tuple[Integers, tuple[float, float] | None]:
    """The modes and the drift, if those fit better than the modes ``found`` alone."""

    def is_large(trend: Floats) -> bool:
        return bool(np.abs(trend[-1] - trend[0]).sum() > math.log(LEAST_CHANGE))

    if not is_large(trend := dwells.trend(np.zeros_like(found))):
        return found, None
    # The trend is estimated within modes, and the modes with the trend taken out.
    others = _segmented(dwells.without(trend))
    if others.any():
        others = _segmented(dwells.without(trend := dwells.trend(others)))
    inflation = dwells.inflation(others if others.any() else found, 2 * _BLOCK)
    steady = min(dwells.bic(labels, inflation, 0) for labels in (found, others))
    if not is_large(trend) or dwells.without(trend).bic(others, inflation, 4) > steady:
        return found, None
    # It must show in the mean dwells too, whose first and last fifths are 0.8 of the record apart.
    fifths = np.arange(len(dwells)) * 5 // len(dwells)
    if not is_large(np.log(_means(np.exp(_centred(dwells.logs, others)), fifths)) / 0.8):
        return found, None
    opened, closed = np.exp(trend[-1] - trend[0]).tolist()
    return others, (opened, closed)


def slow_variance(openings: Openings) -> float:
    """The variance of log dwells that persists over tens of openings. It is near 0 for one mode."""
    sums = _block_sums(_Dwells.of(openings).logs)
    return float(np.trace(_slow_covariance(sums))) / _BLOCK**2


@dataclass(frozen=True, eq=False)
class _Dwells:
    """The logarithms of each open time and of the closed time after it, in two columns.

    A closing that ends a cluster counts as the longest of those that do not.
    """

    logs: Floats
    is_last: Booleans

    @classmethod
    def of(cls, openings: Openings) -> "_Dwells":
        closed = np.where(openings.is_last, openings.closed.max(), openings.closed)
        times = np.column_stack([openings.open, closed])
        # With no dead time, a dwell can be as near to zero as it likes.
        floor = np.maximum(np.quantile(times, 0.01, axis=0), 1e-9)
        return cls(np.log(np.maximum(times, floor)), openings.is_last)

    def __len__(self) -> int:
        return len(self.logs)

    def without(self, trend: Floats) -> "_Dwells":
        return replace(self, logs=self.logs - trend)

    def shuffled(self, labels: Integers, seed: int) -> "_Dwells":
        """With each mode's blocks in a random order: only neighbours stay correlated."""
        rng, order = np.random.default_rng(seed), np.arange(len(self))
        for mode in np.unique(labels):
            places = np.flatnonzero(labels == mode)
            blocks = (np.arange(len(places)) + rng.integers(_SHUFFLED)) // _SHUFFLED
            ranks = rng.permutation(blocks[-1] + 1)[blocks]
            order[places] = places[np.argsort(ranks, kind="stable")]
        return _Dwells(self.logs[order], self.is_last[order])

    @property
    def features(self) -> Floats:
        """The logarithms, and the upper tail of the closings', which sets Popen."""
        closed = self.logs[:, 1]
        return np.column_stack([self.logs, np.maximum(closed - np.quantile(closed, 0.75), 0)])

    def bins(self) -> Integers:
        """Each dwell's bin, in two rows. Bins at quantiles need no law, and suit any sampling."""
        return np.array([np.searchsorted(np.quantile(x, _QUANTILES), x) for x in self.logs.T])

    def trend(self, labels: Integers) -> Floats:
        """The parabola through each column, within modes and by the number of the opening."""
        place = np.linspace(-1, 1, len(self))
        powers = np.column_stack([place, place**2 - 1 / 3])
        return powers @ np.linalg.lstsq(_centred(powers, labels), _centred(self.logs, labels))[0]

    def inflation(self, labels: Integers, block: int = _BLOCK) -> float:
        """How much the correlation of neighbours within modes adds to the variance of a sum."""
        left = _centred(self.logs, labels)
        variances = _block_sums(left, block).var(axis=0) / block
        return max(float(np.max(variances / np.maximum(left.var(axis=0), 1e-12))), 1.0)

    def bic(self, labels: Integers, inflation: float, further: int) -> float:
        """For normal logarithms. The place of each switch counts as a parameter."""
        spread = np.log(_centred(self.logs, labels).var(axis=0) + 1e-12).sum()
        parameters = further + 2 * labels.max() + np.count_nonzero(np.diff(labels))
        return float(len(self) * spread / inflation + parameters * math.log(len(self)))


def _centred(values: Floats, labels: Integers) -> Floats:
    """Columns less their means within modes."""
    return values - _means(values, labels)[labels]


def _means(values: Floats, labels: Integers) -> Floats:
    counts = np.maximum(np.bincount(labels), 1)
    return np.column_stack([np.bincount(labels, column) / counts for column in values.T])


def _block_sums(values: Floats, block: int = _BLOCK) -> Floats:
    sums = values[: len(values) // block * block].reshape(-1, block, values.shape[1]).sum(axis=1)
    return sums - sums.mean(axis=0)


def _slow_covariance(sums: Floats) -> Floats:
    """The mean covariance of blocks that are near but not neighbours, made symmetric."""
    total = np.sum([sums[:-lag].T @ sums[lag:] for lag in range(2, _LAGS + 2)], axis=0)
    return (total + total.T) / (2 * _LAGS * len(sums))


def _slowest(features: Floats) -> Floats:
    """The mix of the columns that varies most slowly, smoothed."""
    sums = _block_sums(features)
    variances, axes = np.linalg.eigh(sums.T @ sums / len(sums))
    whiten = axes / np.sqrt(np.maximum(variances, 1e-9))
    mix = whiten @ np.linalg.eigh(_slow_covariance(sums @ whiten))[1][:, -1]
    return np.convolve(features @ mix, np.hanning(4 * _BLOCK + 1), "same")


def _segmented(dwells: _Dwells) -> Integers:
    """Each opening's mode, from 0 and in no order."""
    labels = np.zeros(len(dwells), np.int64)
    for count in range(1, _MOST_MODES):
        first = _split(dwells, labels)
        more = _lasting(dwells, first.labels, labels)
        if more is None or not _differ(dwells, more.labels, count + 1):
            break
        shuffled = [_split(dwells.shuffled(labels, seed), labels).loglik for seed in range(3)]
        if first.loglik - max(shuffled) < _LEAST_LEAD:
            break
        labels = more.labels
    return labels


def _lasting(dwells: _Dwells, split: Integers, labels: Integers) -> "_Decoded | None":
    """The fit of the ``split`` modes with their switching, if it gains enough and they last.

    Strongly correlated neighbours can draw the fit into switching with them. Halving the dwells'
    weight stops that. It is kept if the modes lengthen by half. A second mode must also keep a
    quarter of its gain, where a real one keeps nearly half.
    """
    count, data = int(labels.max()) + 1, (dwells.bins(), dwells.is_last)
    best, inflation, least = None, dwells.inflation(split), _LEAST_GAIN
    for divisor in (inflation, 2 * inflation):
        fit = _decoded(*data, split, count + 1, divisor)
        if (gain := fit.loglik - _decoded(*data, labels, count, divisor).loglik) < least:
            break
        least = max(least, gain / 4) if count == 1 else least
        if fit.briefest >= (SHORTEST_LIFE if best is None else 1.5 * best.briefest):
            best = fit
    return best


def _split(dwells: _Dwells, labels: Integers) -> "_Decoded":
    """The best fit with one more mode. Each mode in turn is split by its slowest variation."""
    count, bins = int(labels.max()) + 1, dwells.bins()
    is_high = _slowest(_centred(dwells.features, labels)) > 0
    splits = (np.where((labels == mode) & is_high, count, labels) for mode in range(count))
    fits = (_decoded(bins, dwells.is_last, split, count + 1) for split in splits)
    return max(fits, key=lambda fit: fit.loglik)


def _differ(dwells: _Dwells, labels: Integers, count: int) -> bool:
    """Whether each mode is seen, and differs enough from every other."""
    if np.bincount(labels, minlength=count).min() < SHORTEST_LIFE:
        return False
    # Means of square roots, since a few long closings would decide a plain mean.
    means = 2 * np.log(_means(np.exp(dwells.logs / 2), labels))
    apart = np.abs(means[:, None] - means).sum(axis=2) + np.eye(count)
    return bool(apart.min() > math.log(LEAST_CHANGE))


class _Decoded(NamedTuple):
    """The likeliest mode of each opening, and the mean openings in a visit to the briefest mode."""

    loglik: float
    labels: Integers
    briefest: float


def _decoded(
    bins: Integers, is_last: Booleans, labels: Integers, count: int, inflation: float | None = None
) -> _Decoded:
    """The hidden Markov model's fit, by Baum–Welch from ``labels``.

    Until the ``inflation`` is known, switches are held rare, lest the model take up the correlation
    of neighbours. After that the dwells are down-weighted by it, and the switching is estimated.
    The gap after a cluster counts as long as a mean cluster.
    """
    size = len(_QUANTILES) + 1
    pooled = [np.bincount(row, minlength=size) / len(row) for row in bins]
    weights = np.eye(count)[labels]
    others = (1 - np.eye(count)) / max(count - 1, 1)
    step = others / _FIRST_LIFE
    gap, loglik = len(labels) // int(is_last.sum()), -math.inf
    for _ in range(_MOST_STEPS):
        counts = np.array([
            [np.bincount(row, weights[:, mode], size) + _PRIOR_DWELLS * prior + 1e-9
             for mode in range(count)]
            for row, prior in zip(bins, pooled, strict=True)
        ])  # fmt: skip
        emissions = (counts / counts.sum(axis=2, keepdims=True)) ** (1 / (inflation or 1))
        step += np.diag(1 - step.sum(axis=1))
        steps = np.array([step, np.linalg.matrix_power(step, gap)])
        moves, before = np.zeros_like(steps), loglik
        loglik = _forward_backward(bins, is_last, emissions, steps, weights, moves)
        if inflation is not None:
            # A gap is taken to hide at most one switch.
            exposure = moves[0].sum(axis=1) + gap * moves[1].sum(axis=1) + 1
            step = (moves.sum(axis=0) * (others > 0) + others) / exposure[:, None]
        if abs(loglik - before) < _TOLERANCE * len(labels):
            break
    return _Decoded(loglik, weights.argmax(axis=1), 1 / max(1 - steps[0].diagonal().min(), 1e-12))


@compiled
def _forward_backward(
    bins: Integers,
    is_last: Booleans,
    emissions: Floats,
    steps: Floats,
    weights: Floats,
    moves: Floats,
) -> float:
    """The log-likelihood (Rabiner 1989). It puts each opening's chance of each mode in ``weights``,
    and adds the expected ``moves`` between modes, within clusters and then across gaps."""
    size, count = weights.shape
    scales, loglik = np.empty(size), 0.0
    for t in range(size):
        total = 0.0
        for j in range(count):
            reach = 1.0 / count if t == 0 else 0.0
            for i in range(count if t else 0):
                reach += weights[t - 1, i] * steps[1 if is_last[t - 1] else 0, i, j]
            weights[t, j] = reach * emissions[0, j, bins[0, t]] * emissions[1, j, bins[1, t]]
            total += weights[t, j]
        for j in range(count):
            weights[t, j] /= total
        scales[t] = total
        loglik += math.log(total)
    later, ahead = np.ones(count), np.empty(count)
    for t in range(size - 1, 0, -1):
        kind = 1 if is_last[t - 1] else 0
        for j in range(count):
            seen = emissions[0, j, bins[0, t]] * emissions[1, j, bins[1, t]]
            ahead[j] = later[j] * seen / scales[t]
        for i in range(count):
            later[i] = 0.0
            for j in range(count):
                later[i] += steps[kind, i, j] * ahead[j]
                moves[kind, i, j] += weights[t - 1, i] * steps[kind, i, j] * ahead[j]
            weights[t - 1, i] *= later[i]
    return loglik
