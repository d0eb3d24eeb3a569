"""The amplitude histogram of a trace whose levels and baseline are not yet known.

Only flat windows of the current count (Patlak 1988), so edges and flicker make no levels. Wider
and wider windows are tried, until levels stand clear of the noise. Drift is followed by sliding the
histogram of each block until its peaks lie on those of the other blocks. Gating changes the peaks'
heights and leaves their places alone.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.numerics.compiled import compiled
from ionchan.traces.baseline import Baseline, Blocks, fit_baseline
from ionchan.traces.filters import Samples
from ionchan.traces.noise import central_spread, noise_and_span
from ionchan.traces.trace import chunks, scattered

_BLOCK_TIME = 0.02
_BLOCK_WINDOWS = 25
_BLOCK_SAMPLES = 300
_JUMP = 5.5
"""The least change that counts as a jump, in units of the noise."""
_FEWEST_WINDOWS = 60
_WIDEST_WINDOW = 0.02
_SAMPLE = 200_000


class Windows(NamedTuple):
    """Windows of ``length`` means of ``box`` samples each, which start every ``stride`` means. One
    is flat if the standard deviation of its means is within ``limit``."""

    box: int
    length: int
    stride: int
    limit: float

    def means(self, current: Samples, *, flat_only: bool = True) -> Samples:
        """The mean of each window, or NaN for one that is not flat."""
        limit = self.limit if flat_only else np.inf
        return _flat_means(_means(current, self.box), self.length, self.stride, limit)


@dataclass(frozen=True, eq=False)
class Survey:
    """What some ``windows`` show.

    ``counts`` of independent flat windows lie at ``currents`` above the ``baseline``, and scatter
    by ``noise``. ``arrivals`` has a row for those after a jump down, and one for up.
    The ``peaks`` among them rise in order.
    """

    windows: Windows
    noise: float
    baseline: Baseline
    currents: Floats
    counts: Floats
    arrivals: Floats
    peaks: Floats

    @property
    def width(self) -> int:
        """The number of samples in a window."""
        return self.windows.box * self.windows.length

    def near(self, current: float, distance: float) -> float:
        """The number of flat windows within ``distance`` of a current."""
        return float(self.counts[np.abs(self.currents - current) <= distance].sum())

    def jumps_to(self, current: float, distance: float, side: int = 0) -> float:
        """The number of jumps that end within ``distance`` of a current: all, or those that go up
        (``side`` 1) or down (−1)."""
        down, up = self.arrivals[:, np.abs(self.currents - current) <= distance].sum(axis=1)
        return float(down * (side <= 0) + up * (side >= 0))

    @property
    def sharpness(self) -> float:
        """The share of the flat windows that the peaks and the noise explain."""
        return sum(self.near(peak, 2 * self.noise) for peak in self.peaks) / self.counts.sum()


class Source(NamedTuple):
    """A current to survey, whose baseline may jump at the ``bounds``. ``period`` is that of
    `fit_baseline`, or None if the baseline has been subtracted."""

    current: Samples
    bounds: Integers
    sampling: float
    period: float | None
    converter_step: float


def survey_blocks(bounds: Integers, sampling: float, width: int) -> Blocks:
    """Blocks that are brief beside drift, and hold enough windows of ``width`` samples."""
    return Blocks.of(bounds, max(_BLOCK_TIME / sampling, _BLOCK_WINDOWS * width, _BLOCK_SAMPLES))


def surveys(source: Source, levels: int | None) -> list[Survey]:
    """Surveys with ever wider windows, until they show that many ``levels``, if it is known."""
    current, bounds, sampling = source[:3]
    pieces = [current[part] for part in scattered(bounds, 10_000, _SAMPLE)]
    _, span = noise_and_span(pieces)
    found: list[Survey] = []
    box = 1
    while survey := _survey(source, box, max(span // box, 1), found[-1] if found else None):
        found.append(survey)
        clear = [len(each.peaks) for each in found if len(each.peaks) > 1]
        if len(clear) > 2 or (clear and max(clear) >= (levels or np.inf)):
            break
        box = 2 * max(box, span)
        if 3 * box * sampling > max(_WIDEST_WINDOW, 24 * sampling):
            break
    # The gating of many channels can pass for slow noise.
    if span > 1 and all(len(each.peaks) < 2 for each in found):
        found += filter(None, [_survey(source, 1, 1, None)])
    return found


def _survey(source: Source, box: int, span: int, finer: Survey | None) -> Survey | None:
    """From windows of 2 ``span`` + 1 means of ``box`` samples each."""
    current, bounds, sampling, period, converter_step = source
    length = 2 * span + 1
    width = length * box
    if len(current) < _FEWEST_WINDOWS * width or np.diff(bounds).max() < 4 * width:
        return None
    parts = scattered(bounds, 200 * width, _SAMPLE * box)
    pieces = [_means(current[part], box) for part in parts]
    ranges = [float(np.ptp(known)) for piece in pieces if len(known := piece[np.isfinite(piece)])]
    # Where there is next to no noise, the bins must still span the steps.
    least = max(float(np.quantile(ranges or [0], 0.9)) / 60, converter_step / 2 / np.sqrt(box))
    rough = np.concatenate([piece[span:] - piece[:-span] for piece in pieces])
    limit = 1.25 * max(central_spread(rough[:: len(rough) // 40_000 + 1]) / np.sqrt(2), least)
    flat = [_flat_means(piece, length, 1, limit) for piece in pieces]
    changes = np.concatenate([means[length:] - means[:-length] for means in flat])
    noise = max(central_spread(changes[:: len(changes) // 40_000 + 1]) / np.sqrt(2), least)
    if not noise > 0:
        return None

    blocks = survey_blocks(bounds, sampling, width)
    stride = span if len(current) < 20 * _SAMPLE * box else length
    windows = Windows(box, length, stride, limit)
    size = noise / BINS_PER_NOISE
    histograms = np.zeros((len(blocks.fresh), 2 * REACH), np.float32)
    centres = np.zeros(len(blocks.fresh), np.int64)
    block_means = []
    for block, part in enumerate(chunks(blocks.edges, len(current))):
        block_means.append(windows.means(current[part]))
        centres[block] = _histogram(block_means[-1], size, histograms[block])
    weights = histograms.sum(axis=1, dtype=float)
    enough = weights * stride / length >= min(8, 0.5 * weights.max() * stride / length)
    if not weights.any():
        return None

    baselines = [Baseline(blocks, np.zeros(len(weights)))]
    if period is not None:
        tracked = courses(histograms, centres, blocks.fresh, enough)
        baselines = [
            fit_baseline(blocks, each * size, weights * enough, period) for each in tracked
        ]
    best = None
    # Wide windows are few, so drift can outrun them where it did not outrun narrow ones.
    for baseline in ([finer.baseline] if finer and period else []) + baselines:
        counts, arrivals = np.zeros(4 * REACH), np.zeros((2, 4 * REACH))
        recent = np.full(-(-length // stride), np.nan)
        for block, means in enumerate(block_means):
            places = blocks.edges[block] + width / 2 + np.arange(len(means)) * stride * box
            if blocks.fresh[block]:
                recent[:] = np.nan
            _add_counts((means - baseline.at(places)) / size, counts, arrivals, recent)
        entropy = _entropy(counts, weights.sum())
        if best is None or entropy < best[0] - 0.03:
            best = entropy, baseline, counts * stride / length, arrivals
    assert best is not None
    _, baseline, counts, arrivals = best
    currents = (np.arange(len(counts)) - len(counts) // 2 + 0.5) * size
    peaks = np.interp(_peaks(counts), np.arange(len(counts)), currents)
    survey = Survey(windows, noise, baseline, currents, counts, arrivals, peaks)
    # A level is jumped to, again and again. Drift is not, and an artefact is brief and rare.
    shares = np.array([survey.near(peak, 2 * noise) for peak in peaks]) / counts.sum()
    jumps = np.array([survey.jumps_to(peak, 3 * noise) for peak in peaks])
    real = (jumps >= np.where(shares > 0.02, 1, 3)) | (shares == shares.max(initial=0))
    # In a long trace, flicker alone leaves a few flat windows between two levels.
    real[1:-1] &= shares[1:-1] > 0.01 * np.minimum(shares[:-2], shares[2:])
    return replace(survey, peaks=peaks[real])


def _entropy(counts: Floats, total: float) -> float:
    """How blurred a histogram is. Each window that fell outside it counts as a bin to itself."""
    inside = special.entr(ndimage.gaussian_filter1d(counts / total, 2)).sum()
    return float(inside + (1 - counts.sum() / total) * np.log(total))


def _peaks(counts: Floats) -> Floats:
    """The bins of the peaks that rise clear of the valleys beside them."""
    width = 0.7 * BINS_PER_NOISE
    # The number of windows under the kernel, whose root has a standard deviation of a half.
    height = ndimage.gaussian_filter1d(counts, width) * width * 2 * np.sqrt(np.pi)
    tops = np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])) + 1
    peaks = []
    for top in tops:
        valley = 0.0
        for side in (height[top::-1], height[top:]):
            if len(higher := np.flatnonzero(side > height[top])):
                valley = max(valley, side[: higher[0]].min())
        if valley < 0.75 * height[top] and np.sqrt(height[top]) - np.sqrt(valley) > 2.2:
            peaks.append(top)
    at = np.array(peaks, dtype=int)
    left, middle, right = height[at - 1], height[at], height[at + 1]
    return at + (left - right) / (2 * (left - 2 * middle + right))


def _means(current: Samples, box: int) -> Samples:
    if box == 1:
        return current
    return current[: len(current) // box * box].reshape(-1, box) @ np.full(box, 1 / box, "f4")


@compiled
def _flat_means(current: Samples, length: int, stride: int, limit: float) -> Samples:
    """The mean of each window, or NaN if its standard deviation is above ``limit``."""
    means = np.empty(max((len(current) - length) // stride + 1, 0), np.float32)
    for index in range(len(means)):
        start, total, squares = index * stride, 0.0, 0.0
        for t in range(start + 1, start + length):
            change = float(current[t] - current[start])
            total += change
            squares += change * change
        flat = squares - total * total / length <= limit * limit * (length - 1)
        means[index] = current[start] + total / length if flat else np.nan
    return means


@compiled
def _histogram(means: Samples, size: float, counts: Samples) -> int:
    """Count the means about the bin of a typical one, which is returned."""
    total, count = 0.0, 0
    for mean in means:
        if mean == mean:
            total, count = total + mean, count + 1
    centre = int(np.floor(total / max(count, 1) / size))
    for mean in means:
        place = mean / size - centre + len(counts) // 2
        if 0 <= place < len(counts):
            counts[int(place)] += 1
    return centre


@compiled
def _add_counts(bins: Floats, counts: Floats, arrivals: Floats, recent: Floats) -> None:
    """``recent`` holds the last flat windows. The oldest of them does not overlap the next."""
    for place in bins:
        if not abs(place) < len(counts) // 2:
            continue
        index = int(place + len(counts) // 2)
        counts[index] += 1
        jumped = abs(place - recent[0]) > _JUMP * BINS_PER_NOISE
        arrivals[int(place > recent[0]), index] += jumped
        for k in range(len(recent)):
            recent[k] = place if jumped or k == len(recent) - 1 else recent[k + 1]


BINS_PER_NOISE = 4
REACH = 320
"""Bins to each side of a histogram's middle."""

_CAUTIOUS, _BOLD = (2, 0.0), (6, 0.85)
"""Bins that the baseline may stray from its course in a block, and how far it keeps its slope."""
_AFRESH = 10
"""Blocks that are matched together where the baseline may have jumped."""


def courses(
    histograms: NDArray[np.float32], centres: Integers, fresh: Booleans, enough: Booleans
) -> list[Floats]:
    """Two courses for the baseline, in bins: a cautious one, and one that keeps up with fast drift.

    The ``histograms``, (blocks, 2 `REACH`), lie about the bins ``centres``, and are overwritten.
    At a ``fresh`` block the baseline may have jumped. Only blocks with ``enough`` in them count.
    """
    for part in chunks([0, len(histograms)], 2000):
        # Curvature marks a peak however tall it is, and the root keeps a rare level in play.
        roots = np.sqrt(ndimage.gaussian_filter1d(histograms[part], 0.5 * BINS_PER_NOISE, axis=1))
        histograms[part] = -ndimage.gaussian_filter1d(roots, BINS_PER_NOISE, axis=1, order=2)
    histograms[~enough] = 0
    known, found = np.flatnonzero(enough), []
    for leap, momentum in _CAUTIOUS, _BOLD:
        template = np.zeros(6 * REACH, np.float32)
        offsets = np.full(len(centres), centres[known[0]])
        for _ in range(2):
            template = _slide(histograms, centres, fresh, template, offsets, leap, momentum)
        found.append(np.interp(np.arange(len(offsets)), known, offsets[known]))
    return found


@compiled
def _slide(
    shapes: NDArray[np.float32],
    centres: Integers,
    fresh: Booleans,
    known: Samples,
    offsets: Integers,
    leap: int,
    momentum: float,
) -> Samples:
    """Move each block's offset from the last block's to where its shape matches what is known.

    Returns the sum of the shapes in their new places.
    """
    offset, width = offsets[0], shapes.shape[1]
    most = len(known) - width
    template, shape = np.zeros_like(known), np.zeros(width, np.float32)
    lost, slope = False, 0.0
    for block in range(len(shapes)):
        lost = lost or (fresh[block] and block > 0)
        offsets[block] = offset
        if _overlap(shapes[block], shapes[block]) == 0:
            slope = 0.0
            continue
        for k in range(width):
            shape[k] = shapes[block, k]
        slope = 0.0 if lost else slope
        here = min(max(most // 2 + centres[block] - offset - round(slope), 0), most)
        first, last = max(here - leap, 0), min(here + leap, most)
        target = known
        if lost:
            first, last = 0, most
            for later in range(block + 1, min(block + _AFRESH, len(shapes))):
                if fresh[later]:
                    break
                move = centres[later] - centres[block]
                for k in range(max(move, 0), min(width + move, width)):
                    shape[k] += shapes[later, k - move]
            # Any known level is as good a place for a peak as any other, however rare it is.
            target = np.tanh(known / np.float32(0.15 * known.max() + 1e-30))
        best, most_worth = here, 0.0
        for place in range(first, last + 1):
            far = abs(place - here) / BINS_PER_NOISE
            liking = 1 + 1.6 / (8 + far) if lost else 1 - 0.04 * far
            worth = liking * _overlap(shape, target[place : place + width])
            if worth > most_worth:
                best, most_worth = place, worth
        change = most // 2 + centres[block] - best - offset
        slope = 0.0 if lost else 0.7 * slope + 0.3 * momentum * change
        offset += change
        offsets[block], lost = offset, False
        for k in range(width):
            template[best + k] += shapes[block, k]
            known[best + k] += shapes[block, k]
    return template


@partial(compiled, fastmath=True)
def _overlap(first: Samples, second: Samples) -> float:
    total = np.float32(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return float(total)
