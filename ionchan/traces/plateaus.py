"""A trace summed up in blocks of about 20 ms, before its levels are known.

A plateau is a run of flat windows at one current. A block is also known by its range, its slow
noise and its slope.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ionchan.base.arrays import Floats, Integers
from ionchan.numerics.compiled import compiled
from ionchan.traces.baseline import Blocks
from ionchan.traces.filters import Samples
from ionchan.traces.spans import NO_SPANS, merged, outside, spans_of
from ionchan.traces.survey import Survey
from ionchan.traces.trace import chunks

_MOST_PLATEAUS = 10
_NOISIEST = 0.12
"""Slow noise, in steps, that makes false events."""
SOON = 15
"""Blocks, or about 0.3 s: the least time over which a change of the patch is believed."""


class Evidence(NamedTuple):
    """What each block shows, in the trace's unit.

    ``currents`` and ``times`` (in blocks, from its middle) are those of its plateaus, longest
    first and NaN where it has no more. ``ranges`` hold nine tenths of its smoothed current,
    which has the slow noise ``scatters`` and changes by ``slopes`` over the block.
    ``noise`` is the scatter of a brief plateau, and ``step`` the usual step between levels. The
    plateaus' costs are weighed by ``trust``.
    """

    blocks: Blocks
    currents: Floats
    times: Floats
    ranges: Floats
    scatters: Floats
    slopes: Floats
    noise: float
    step: float
    trust: float = 1.0

    def noisy_blocks(self) -> Integers:
        """The spans of blocks whose slow noise has grown enough to pass for gating."""
        seen = np.flatnonzero(np.isfinite(self.scatters))
        if len(seen) <= 2 * SOON:
            return NO_SPANS
        # A leak is noisy in nearly every block, and gating leaves some of them quiet.
        scatters = ndimage.percentile_filter(self.scatters[seen], 20, SOON, mode="mirror")
        grown = merged(spans_of(scatters > 1.6 * np.quantile(scatters, 0.1)), SOON // 3)
        harmful = [np.sum(scatters[a:b] > _NOISIEST * self.step) > SOON // 2 for a, b in grown]
        spans = seen[grown[np.array(harmful, bool)] - [0, 1]] + [-(SOON // 4), SOON // 4 + 1]
        return merged(np.clip(spans, 0, len(self.scatters)), SOON)

    def without(self, spans: Integers) -> "Evidence":
        """The same, with nothing known in some spans of blocks."""
        numbers = np.arange(len(self.scatters))
        known = np.where(outside(spans, numbers), 1, np.nan)[:, None]
        blocks = Blocks(self.blocks.edges, self.blocks.fresh | np.isin(numbers, spans))
        return self._replace(
            blocks=blocks, currents=self.currents * known, ranges=self.ranges * known
        )


def gather_evidence(current: Samples, blocks: Blocks, survey: Survey, step: float) -> Evidence:
    """The plateaus in the windows of a ``survey``, for levels that are about ``step`` apart."""
    count = len(blocks.fresh)
    currents, times = np.full((2, count, _MOST_PLATEAUS), np.nan)
    ranges, tolerance = np.full((count, 2), np.nan), max(4 * survey.noise, 0.2 * step)
    scatters, slopes = np.full(count, np.nan), np.zeros(count)
    for block, part in enumerate(chunks(blocks.edges, len(current))):
        flat = survey.windows.means(current[part])
        _plateaus(flat, tolerance, currents[block], times[block])
        means = survey.windows.means(current[part], flat_only=False)
        if len(known := means[np.isfinite(means)]) > 8:
            ends, lag = [len(known) // 20, -1 - len(known) // 20], len(known) // 5
            ranges[block] = np.partition(known, ends)[ends]
            scatters[block], change = _commonest_change(flat, lag)
            if np.isnan(change):
                scatters[block], change = _commonest_change(known, lag)
            slopes[block] = change * len(means) / lag if abs(change) < 0.25 * step else 0.0
    typical = ndimage.median_filter(slopes, 9, mode="mirror")
    # Only a slope that stands far out from its own scatter is known.
    scatter = ndimage.median_filter(np.abs(np.diff(slopes, prepend=0)), 31)
    slopes = typical * (np.abs(typical) > 2 * scatter)
    return Evidence(blocks, currents, times, ranges, scatters, slopes, survey.noise, step)


def jump_size(pieces: list[Samples], survey: Survey) -> float:
    """The median size of the current's jumps between flat windows, or NaN if it makes few."""
    means = np.concatenate([survey.windows.means(piece) for piece in pieces])
    means, lag = means[np.isfinite(means)], survey.windows.length // survey.windows.stride + 1
    sizes = np.abs(means[lag:] - means[:-lag])
    sizes = sizes[sizes > 6 * survey.noise]
    return float(np.median(sizes)) if len(sizes) > 10 * lag else np.nan


def _commonest_change(means: Samples, lag: int) -> tuple[float, float]:
    """The spread and the centre of the densest third of the changes over a ``lag``. These are the
    changes within one level, whatever the gating. They are NaN if most windows are NaN."""
    changes = np.sort(means[lag:] - means[:-lag])
    if (share := int(np.isfinite(changes).sum()) // 3) < max(len(means) // 15, 2):
        return np.nan, np.nan
    widths = changes[share : 3 * share] - changes[: 2 * share]
    return widths.min(), changes[widths.argmin() + share // 2]


@compiled
def _plateaus(means: Samples, tolerance: float, currents: Floats, times: Floats) -> None:
    """Fill in runs of ``means`` that stay within ``tolerance``: from each of a few groups of them,
    the longest and its longer neighbour, so that brief dwells are seen beside long ones."""
    runs, count = np.zeros((len(means) + 2, 3)), 0
    for t in range(len(means)):
        if means[t] == means[t]:
            if count == 0 or abs(means[t] - runs[count, 1] / runs[count, 0]) > tolerance:
                count += 1
            runs[count, 0] += 1
            runs[count, 1] += means[t]
            runs[count, 2] += t
    groups, filled, most = min(len(currents) // 2, (count + 1) // 2), 0, 0.0
    for group in range(groups):
        first, last = 1 + group * count // groups, 1 + (group + 1) * count // groups
        longest = first
        for run in range(first, last):
            longest = run if runs[run, 0] > runs[longest, 0] else longest
        before = runs[longest - 1, 0] if longest > first else 0.0
        after = runs[longest + 1, 0] if longest + 1 < last else 0.0
        for run in (longest, longest - 1 if before > after else longest + 1):
            if first <= run < last:
                place = 0 if runs[run, 0] > most else filled
                currents[filled], times[filled] = currents[place], times[place]
                currents[place] = runs[run, 1] / runs[run, 0]
                times[place] = runs[run, 2] / runs[run, 0] / len(means) - 0.5
                filled, most = filled + 1, max(most, runs[run, 0])
