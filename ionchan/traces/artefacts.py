"""Samples that cannot be trusted: missing, clipped, too noisy, or far from every level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError
from ionchan.base.notices import Notice, warning
from ionchan.numerics.compiled import compiled
from ionchan.traces.calibration import Calibration
from ionchan.traces.filters import Samples, gaussian_kernel, smoothed
from ionchan.traces.spans import merged, place_of, spans_of, widened
from ionchan.traces.survey import survey_blocks
from ionchan.traces.trace import chunks
from ionchan.traces.workbench import Workbench

_FEWEST_SAMPLES = 200
_MARGIN = 2e-4
"""Seconds to each side of an artefact that go with it."""
_JOINED = 2e-3
"""Seconds within which two artefacts are one."""
_NOISE_BLOCKS = 9
"""The noise is measured over this many blocks of about 20 ms."""
_MEASURED = 2000
_NOISIEST, _NOISE_GROWTH = 0.16, 1.5
"""A stretch is left out if its noise is over this share of a step, and has grown by this factor."""


@dataclass(frozen=True, eq=False)
class Unusable:
    """Rows of first and last sample, plus one. ``beyond`` counts the artefacts among them that are
    on the open side, where a level may be missing, and ``below`` those on the closed side. The
    ``longest`` of them starts at that sample."""

    spans: Integers
    beyond: int
    below: int
    longest: int


def check_samples(bench: Workbench) -> list[Notice]:
    """Warnings of missing and clipped samples, or an error if too few are left.

    The bench holds the current as it was recorded.
    """
    trace, parts = bench.trace, list(chunks(bench.bounds))
    known = sum(int(np.isfinite(bench.current[part]).sum()) for part in parts)
    missing = len(trace) - known - int(np.diff(bench.excluded).sum())
    if known < _FEWEST_SAMPLES:
        why = f" ({missing:,} are NaN or infinite)" if missing else ""
        raise InputError(
            f"it has only {known:,} usable samples{why}, and at least {_FEWEST_SAMPLES} are "
            "needed. Check the signal, the window and the exclusions."
        )
    warnings = []
    if missing:
        bad = (part.start + np.flatnonzero(~np.isfinite(trace.current[part])) for part in parts)
        first = next(int(at[0]) for at in bad if len(at))
        text = (
            f"{missing:,} samples are NaN or infinite, the first at {place_of(trace, first)}. The "
            "intervals that hold them are unusable."
        )
        warnings.append(warning("missing-samples", text))
    for reduce, side in ((np.fmax.reduce, "top"), (np.fmin.reduce, "bottom")):
        limit = reduce(bench.current)
        count = sum(int((bench.current[part] == limit).sum()) for part in parts)
        if count >= 5 and _piles_up(bench, limit, count):
            text = (
                f"The signal is clipped: {count:,} samples ({count / known:.2%}) lie at the {side} "
                f"of its range, {limit:.4g} {trace.unit}. Those beyond every level are unusable. "
                "If openings reach the limit, their amplitude is too small and further levels are "
                "hidden: record with less gain."
            )
            warnings.append(warning("clipped", text))
    return warnings


def unusable_samples(bench: Workbench, calibration: Calibration) -> Unusable:
    """What is missing, excluded or an artefact. The bench holds the cleaned current."""
    sampling, smoothing = bench.trace.sampling, calibration.smoothing
    kernel = gaussian_kernel(smoothing, sampling)
    noise = calibration.noise * calibration.spectrum.passed(smoothing and smoothing * sampling)
    noise *= calibration.background.worst_noise
    low, high = calibration.amplitudes[[0, -1]] + np.maximum(6 * noise[[0, -1]], 0.75) * [-1, 1]
    missing: list[Integers] = []
    below: list[Integers] = []
    beyond: list[Integers] = []
    for part in chunks(bench.bounds):
        unknown = np.isnan(bench.current[part])
        current = smoothed(np.where(unknown, np.float32(0), bench.current[part]), kernel)
        for spans, marked in ((missing, unknown), (below, current < low), (beyond, current > high)):
            spans.append(part.start + spans_of(marked))
    guard = calibration.guard(sampling)
    margin = max(round(_MARGIN / sampling), 2 * guard, 1)
    under, over = (
        merged(np.concatenate(spans), max(round(_JOINED / sampling), 4 * margin))
        for spans in (below, beyond)
    )
    wide = [widened(np.concatenate([under, over]), margin, bench.trace.offsets)]
    wide.append(widened(np.concatenate(missing), len(kernel) // 2, bench.trace.offsets))
    longest = int(wide[0][np.diff(wide[0]).argmax(), 0]) if len(wide[0]) else 0
    return Unusable(merged(np.concatenate(wide)), len(over), len(under), longest)


def noisy_spans(bench: Workbench, calibration: Calibration) -> Integers:
    """The spans of samples in which the noise has grown enough to make false events.

    The bench holds the cleaned current and its levels. Only the outer sides of the two end levels
    are measured, since missed events do not reach them.
    """
    sampling = bench.trace.sampling
    kernel = gaussian_kernel(calibration.smoothing, sampling)
    blocks = survey_blocks(bench.bounds, sampling, calibration.window)
    squares, counts = np.zeros((2, len(blocks.fresh), 2))
    for block, part in enumerate(chunks(blocks.edges, len(bench.current))):
        current = smoothed(
            bench.current[part.start : min(part.stop, part.start + _MEASURED)], kernel
        )
        _add_outer_squares(current, calibration.amplitudes[-1], squares[block], counts[block])
    gain = calibration.background.gain
    gains = np.ones(len(squares)) if gain is None else gain.at(blocks.middles)
    noisy = np.zeros(len(squares), bool)
    for end in range(2):
        # A level has a say only in the blocks in which it is well seen.
        seen = np.flatnonzero(counts[:, end] > np.maximum(0.25 * counts.sum(axis=1), 10))
        if len(seen) > 2 * _NOISE_BLOCKS:
            variances = squares[seen, end] / counts[seen, end]
            variances = ndimage.percentile_filter(variances, 60, _NOISE_BLOCKS, mode="mirror")
            power = variances * gains[seen] ** 2
            grown = power > _NOISE_GROWTH**2 * np.quantile(power, 0.1)
            noisy[seen] |= grown & (variances > _NOISIEST**2)
    spans = merged(spans_of(noisy), 3 * _NOISE_BLOCKS)
    spans = spans[np.diff(spans).ravel() > _NOISE_BLOCKS + 2]
    spans[spans < _NOISE_BLOCKS], spans[spans > len(noisy) - _NOISE_BLOCKS] = 0, len(noisy)
    return blocks.edges[spans]


@compiled
def _add_outer_squares(current: Samples, top: float, squares: Floats, counts: Floats) -> None:
    for sample in current:
        if sample < 0 or sample > top:
            squares[int(sample > 0)] += min(max(-sample, sample - top), 0.6) ** 2
            counts[int(sample > 0)] += 1


def _piles_up(bench: Workbench, limit: float, count: int) -> bool:
    """Whether an extreme value is far commoner than the values just inside it."""
    nearest = np.empty(0, np.float32)
    for part in chunks(bench.bounds):
        gaps = np.abs(bench.current[part] - limit)
        nearest = np.concatenate([nearest, gaps[gaps > 0]])
        nearest = np.partition(nearest, 2000)[:2000] if len(nearest) > 2000 else nearest
    _, counts = np.unique(nearest, return_counts=True)
    return len(counts) > 3 and count > 4 * counts[:3].max()
