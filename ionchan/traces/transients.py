"""The capacity and leak currents that all the sweeps of a trace share.

Their mean over sweeps would hold the channel's mean current too. So the transient is followed one
sample at a time, as the shift that puts every sweep on some level. Blank sweeps, closed stretches
and openings all bear on it alike.
"""

import warnings

import numpy as np
from scipy import ndimage

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.numerics.compiled import compiled
from ionchan.traces.baseline import Baseline
from ionchan.traces.filters import Samples
from ionchan.traces.spans import outside, spans_of
from ionchan.traces.workbench import Workbench

FEWEST_SWEEPS, _MOST_SWEEPS = 4, 100
_MOST_SAMPLES = 4_000_000
_NOISIEST = 0.13
"""Noise, in steps, above which the sweeps are smoothed first."""
_SMALLEST = 0.06
"""A shift of less than this share of a step is left to the baseline."""
_NEAR = 0.35
"""The distance from a level, in steps, beyond which a sample is on an edge."""


def find_transient(
    bench: Workbench,
    lowest: Baseline,
    gain: Baseline | None,
    amplitudes: Floats,
    noise: float,
    unfit: Integers,
) -> Samples | None:
    """The transient from the start of a sweep, in the trace's unit, or None if there is none.

    The bench holds the current with its baseline. The levels are ``amplitudes`` above the
    ``lowest``, times the ``gain``, and ``noise`` is the rms of one sample. Sweeps that lie mostly
    in the ``unfit`` spans of samples are passed over.
    """
    offsets, step = bench.trace.offsets, float(np.diff(amplitudes).min())
    places = np.linspace(offsets[:-1], offsets[1:], 10, endpoint=False, dtype=int)
    if len(fit := np.flatnonzero(outside(unfit, places).mean(axis=0) > 0.3)) < FEWEST_SWEEPS:
        return None
    chosen = fit[np.unique(np.linspace(0, len(fit) - 1, _MOST_SWEEPS).astype(int))]
    length = min(int(np.median(np.diff(offsets))), _MOST_SAMPLES // len(chosen))
    sweeps, gains = np.full((len(chosen), length), np.nan), np.ones(len(chosen))
    for row, sweep in enumerate(chosen):
        part = slice(offsets[sweep], min(offsets[sweep] + length, offsets[sweep + 1]))
        sweeps[row, : part.stop - part.start] = (bench.current[part] - lowest.over(part)) / step
        gains[row] = 1.0 if gain is None else gain.over(part).mean()
    width = max(round((noise / step / _NOISIEST) ** 2), 1) | 1
    sweeps = ndimage.convolve1d(sweeps, np.full(width, 1 / width), mode="nearest")
    ladders, transient = np.outer(gains, amplitudes / step), np.zeros(length)
    for first, last in spans_of(np.isfinite(sweeps).sum(axis=0) >= FEWEST_SWEEPS):
        if last - first > 20:
            transient[first:last] = _shared_shift(sweeps[:, first:last].T.copy(), ladders)
    return (step * transient).astype(np.float32) if transient.any() else None


def unsettled_spans(bench: Workbench) -> Integers:
    """The half of each sweep's samples at which the mean of all sweeps is farthest from usual."""
    offsets = bench.trace.offsets
    means = _mean_sweep(bench, min(int(np.diff(offsets).min()), _MOST_SAMPLES))
    away = ndimage.maximum_filter1d(np.abs(means - np.median(means)), len(means) // 8 + 1)
    spans = spans_of(away > np.median(away))
    return (offsets[:-1, None, None] + spans).reshape(-1, 2)


def refit_transient(bench: Workbench, transient: Samples, step: float) -> Samples:
    """The transient with the sweeps' mean residual added, which the bench holds in steps."""
    residuals = _mean_sweep(bench, len(transient))
    return (transient + step * (transient != 0) * residuals).astype(np.float32)


def _mean_sweep(bench: Workbench, length: int) -> Floats:
    totals, counts = np.zeros((2, length))
    for sweep in np.split(bench.current, bench.trace.offsets[1:-1]):
        totals[: len(sweep)] += np.nan_to_num(sweep[:length])
        counts[: len(sweep)] += np.isfinite(sweep[:length])
    return totals / (counts + 0.5)


def _shared_shift(samples: Floats, ladders: Floats) -> Floats:
    """For ``samples`` of the shape (times, sweeps), in steps: their shared shift from the levels,
    where it is large and explains them far better than none. Elsewhere it is 0."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        changes = np.nan_to_num(np.nanmedian(np.diff(samples, axis=0), axis=1))
    shift = np.zeros(len(samples))
    unshifted = _misfits(samples, ladders, shift)
    start = int(ndimage.uniform_filter1d(unshifted, len(shift) // 8 + 1).argmin())
    _follow(samples, ladders, changes, start, shift)
    shifted = _misfits(samples, ladders, shift)
    usual = float(np.median(shifted))
    needless = unshifted < 1.5 * np.maximum(shifted, usual)
    for ends in (slice(None), slice(None, None, -1)):
        _drop_slip(shift[ends], needless[ends])
    error = np.sqrt(usual / samples.shape[1])
    kept = np.zeros(len(shift), bool)
    for first, last in spans_of(ndimage.uniform_filter1d(np.abs(shift), 9) > _SMALLEST + error):
        here = slice(first, last)
        large = np.abs(shift[here]).max() > 2 * _SMALLEST + 5 * error
        explains = shifted[here].mean() < min(0.7 * unshifted[here].mean(), 2 * usual + 0.003)
        if large and explains:
            kept[max(first - 5, 0) : last + (last - first) // 2] = True
    return shift * kept


def _drop_slip(shift: Floats, needless: Booleans) -> None:
    """Set to zero a steady shift at the start that is not needed. When all sweeps are closed, as
    they are before a jump, a shift of a whole step fits them as well as none."""
    run = int(np.argmin(np.append(ndimage.median_filter(needless, 5), False)))
    if run >= 9 and abs(shift[: run // 3].mean() - shift[run - run // 3 : run].mean()) < 0.06:
        shift[:run] = 0


def _misfits(samples: Floats, ladders: Floats, shift: Floats) -> Floats:
    """At each time, the mean squared distance of the shifted sweeps from their nearest levels."""
    squares = np.full(samples.shape, _NEAR**2)
    for level in ladders.T:
        squares = np.minimum(squares, (samples - shift[:, None] - level) ** 2)
    return np.nanmean(squares, axis=1)


@compiled
def _follow(samples: Floats, ladders: Floats, changes: Floats, start: int, shift: Floats) -> None:
    """Fill in ``shift`` both ways from ``start``. The sweeps' median change predicts it, and their
    distances from the nearest levels correct it."""
    for direction in (-1, 1):
        for t in range(start + direction, len(shift) if direction > 0 else -1, direction):
            shift[t] = shift[t - direction] + direction * changes[min(t, t - direction)]
            for _ in range(3):
                total, count = 0.0, 0
                for sweep in range(samples.shape[1]):
                    for level in ladders[sweep]:
                        distance = samples[t, sweep] - shift[t] - level
                        if abs(distance) < _NEAR * ladders[sweep, -1] / (ladders.shape[1] - 1):
                            total, count = total + distance, count + 1
                shift[t] += total / max(count, 1)
