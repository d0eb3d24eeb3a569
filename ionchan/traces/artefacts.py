"""Samples that cannot be trusted: missing, clipped, excluded, or far from every level."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ionchan.base.arrays import Booleans, Integers
from ionchan.base.errors import InputError
from ionchan.base.units import format_time
from ionchan.traces.calibration import Calibration
from ionchan.traces.filters import gaussian_kernel, smoothed
from ionchan.traces.settings import Span
from ionchan.traces.trace import Trace, chunks
from ionchan.traces.workbench import Workbench

_FEWEST_SAMPLES = 200
_MARGIN = 2e-4
"""Seconds to each side of an artefact that go with it."""
_JOINED = 2e-3
"""Seconds within which two artefacts are one."""


@dataclass(frozen=True, eq=False)
class Unusable:
    """Rows of first and last sample, plus one. ``beyond`` counts the artefacts among them that are
    on the open side, where a level may be missing, and ``below`` those on the closed side."""

    spans: Integers
    beyond: int
    below: int


def excluded_samples(trace: Trace, spans: tuple[Span, ...]) -> Integers:
    """The user's ``spans`` of time, as rows of first and last sample, plus one."""
    rows = []
    for span in spans:
        times = (np.array([span.start, span.end]) - trace.origin.start) / trace.sampling
        found = [
            np.clip(first + np.ceil(times - 1e-6), first, last)
            for number, (first, last) in zip(
                trace.sweep_numbers, pairwise(trace.offsets), strict=True
            )
            if span.sweep in (None, number)
        ]
        if not any(end > start for start, end in found):
            where = "" if span.sweep is None else f" of sweep {span.sweep}"
            longest = trace.origin.start + np.diff(trace.offsets).max() * trace.sampling
            raise InputError(
                f"exclude: {format_time(span.start)} to {format_time(span.end)}{where} is not in "
                f"the trace. It has {len(trace.sweep_numbers)} sweep(s), ending by "
                f"{format_time(longest)}. Check the unit: a bare number is in seconds."
            )
        rows += [row for row in found if row[1] > row[0]]
    return merged(np.array(rows, np.int64).reshape(-1, 2), 0)


def check_samples(bench: Workbench) -> list[str]:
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
        warnings.append(
            f"{missing:,} samples are NaN or infinite, the first at {place_of(trace, first)}. The "
            "intervals that hold them are unusable."
        )
    for reduce, side in ((np.fmax.reduce, "top"), (np.fmin.reduce, "bottom")):
        limit = reduce(bench.current)
        count = sum(int((bench.current[part] == limit).sum()) for part in parts)
        if count >= 5 and _piles_up(bench, limit, count):
            warnings.append(
                f"The signal is clipped: {count:,} samples ({count / known:.2%}) lie at the {side} "
                f"of its range, {limit:.4g} {trace.unit}. Those beyond every level are unusable. "
                "If openings reach the limit, their amplitude is too small and further levels are "
                "hidden: record with less gain."
            )
    return warnings


def unusable_samples(bench: Workbench, calibration: Calibration) -> Unusable:
    """What is missing, excluded or an artefact. The bench holds the cleaned current."""
    sampling, smoothing = bench.trace.sampling, calibration.smoothing
    kernel = gaussian_kernel(smoothing, sampling)
    noise = calibration.noise * calibration.spectrum.passed(smoothing and smoothing * sampling)
    low, high = calibration.amplitudes[[0, -1]] + np.maximum(6 * noise[[0, -1]], 0.75) * [-1, 1]
    missing: list[Integers] = []
    below: list[Integers] = []
    beyond: list[Integers] = []
    for part in chunks(bench.bounds):
        unknown = np.isnan(bench.current[part])
        current = smoothed(np.where(unknown, np.float32(0), bench.current[part]), kernel)
        for spans, marked in ((missing, unknown), (below, current < low), (beyond, current > high)):
            spans.append(part.start + _spans(marked))
    guard = calibration.guard(sampling)
    margin = max(round(_MARGIN / sampling), 2 * guard, 1)
    under, over = (
        merged(np.concatenate(spans), max(round(_JOINED / sampling), 4 * margin))
        for spans in (below, beyond)
    )
    wide = [_widened(np.concatenate([under, over]), margin, bench.trace.offsets)]
    wide.append(_widened(np.concatenate(missing), len(kernel) // 2, bench.trace.offsets))
    return Unusable(merged(np.concatenate(wide), 0), len(over), len(under))


def place_of(trace: Trace, sample: int) -> str:
    """A sample's time, and its sweep if there are several."""
    index = int(np.searchsorted(trace.offsets, sample, "right")) - 1
    time = format_time(trace.origin.start + (sample - trace.offsets[index]) * trace.sampling)
    return time if len(trace.offsets) == 2 else f"{time} in sweep {trace.sweep_numbers[index]}"


def _piles_up(bench: Workbench, limit: float, count: int) -> bool:
    """Whether an extreme value is far commoner than the values just inside it."""
    nearest = np.empty(0, np.float32)
    for part in chunks(bench.bounds):
        gaps = np.abs(bench.current[part] - limit)
        nearest = np.concatenate([nearest, gaps[gaps > 0]])
        nearest = np.partition(nearest, 2000)[:2000] if len(nearest) > 2000 else nearest
    _, counts = np.unique(nearest, return_counts=True)
    return len(counts) > 3 and count > 4 * counts[:3].max()


def _spans(marked: Booleans) -> Integers:
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _widened(spans: Integers, margin: int, offsets: Integers) -> Integers:
    first = offsets[np.searchsorted(offsets, spans[:, 0], "right") - 1]
    last = offsets[np.searchsorted(offsets, spans[:, 1])]
    return np.c_[np.maximum(spans[:, 0] - margin, first), np.minimum(spans[:, 1] + margin, last)]


def merged(spans: Integers, gap: int) -> Integers:
    """Spans of samples in order, with those joined that are within ``gap`` of each other."""
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    apart = spans[1:, 0] > ends[:-1] + gap
    return np.c_[spans[np.append(True, apart), 0], ends[np.append(apart, True)]]
