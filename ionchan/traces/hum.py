"""Mains hum and its harmonics: narrow lines in the spectrum, each with a slowly wandering phase."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.traces.filters import Samples
from ionchan.traces.noise import central_spread
from ionchan.traces.settings import MAINS
from ionchan.traces.trace import CHUNK, chunks, scattered

_BLOCK = 0.1
"""Seconds over which a line keeps its phase: whole cycles of either mains."""
_LONGEST_BLOCK = 20_000
_FRAME = 1.0
_SEARCHED = 4_000_000
_MOST_LINES = 60
_FALSE_ALARM = 1e-3
_LEAST_POWER = 2e-4
"""A line with less than this share of the variance does no harm."""
_WANDER = 0.01
_SHORT = 10_000_000
"""In a longer trace than this, gating cannot hide hum."""
_SLOPE_TIMES = (1.5e-4, 4e-4)
_LAG = 3.7e-3
"""Seconds over which the mains and its first harmonics all change."""


@dataclass(frozen=True, eq=False)
class Hum:
    """Sine waves of ``cycles`` to a sample. Each has a complex amplitude in every block of ``size``
    samples, and the blocks start afresh at each of the ``bounds``."""

    cycles: Floats
    size: int
    bounds: Integers
    amplitudes: list[Complexes]

    @cached_property
    def waves(self) -> NDArray[np.float32]:
        """Cosines and then sines, over one block."""
        angles = 2 * np.pi * np.outer(self.cycles, np.arange(self.size))
        return np.concatenate([np.cos(angles), np.sin(angles)]).astype(np.float32)

    @property
    def rms(self) -> Floats:
        """The size of each line."""
        return np.sqrt(np.mean(np.abs(np.concatenate(self.amplitudes)) ** 2, axis=0) / 2)

    def joined(self, other: "Hum") -> "Hum":
        """The sum of two that were fitted to the same trace."""
        amplitudes = list(map(np.hstack, zip(self.amplitudes, other.amplitudes, strict=True)))
        return Hum(np.append(self.cycles, other.cycles), self.size, self.bounds, amplitudes)

    def over(self, part: slice) -> Samples:
        """The hum at every sample of ``part``, which crosses none of the bounds."""
        index = int(np.searchsorted(self.bounds, part.start, "right")) - 1
        first, skip = divmod(part.start - int(self.bounds[index]), self.size)
        end = skip + part.stop - part.start
        rows = self.amplitudes[index][first : first - (-end // self.size)]
        return (np.hstack([rows.real, -rows.imag]).astype("f4") @ self.waves).ravel()[skip:end]


def fit_hum(
    current: Samples, bounds: Integers, sampling: float, mains: tuple[float, ...] | None
) -> Hum | None:
    """The lines in a ``current``, which is NaN where it is not to be used, or None if it has none.

    With ``mains``, in hertz, only multiples of those frequencies count.
    """
    cycles = _lines(current, bounds, sampling, mains)
    if not len(cycles):
        return None
    size = min(round(_BLOCK / sampling), _LONGEST_BLOCK, int(np.diff(bounds).max()))
    hum = Hum(cycles, size, bounds, [])
    for stretch in pairwise(bounds):
        sums, counts = [], []
        for part in chunks(stretch, max(CHUNK // size, 1) * size):
            length = part.stop - part.start
            rows = np.pad(current[part], (0, -length % size), constant_values=np.nan)
            known = np.isfinite(rows).reshape(-1, size)
            rows = np.where(known, rows.reshape(-1, size), np.float32(0))
            counts.append(known.sum(axis=1))
            means = rows.sum(axis=1) / np.maximum(counts[-1], 1).astype("f4")
            sums.append((rows - known * means[:, None]) @ hum.waves.T)
        cosines, sines = np.split(np.concatenate(sums).astype(float), 2, axis=1)
        lines = zip(2 * (cosines - 1j * sines).T, cycles * size, strict=True)
        weights = np.concatenate(counts).astype(float)
        amplitudes = np.transpose([_followed(line, weights, turn) for line, turn in lines])
        hum.amplitudes.append(amplitudes * (cycles * weights.sum() >= 1.5))
    return hum


def first_hum(
    without: Callable[[Hum | None], Samples],
    bounds: Integers,
    sampling: float,
    mains: tuple[float, ...] | None,
) -> Hum | None:
    """The hum that can be found before the levels are known.

    ``without`` gives the current less some hum, and is last called with the one that is returned.
    """
    lag, hum, current = max(round(_LAG / sampling), 1), None, without(None)

    def scatter() -> float:
        pieces = (current[part] for part in scattered(bounds, 50_000, 100_000))
        return central_spread(np.concatenate([piece[lag:] - piece[:-lag] for piece in pieces]))

    least = scatter()
    for time in (None, *_SLOPE_TIMES) if len(current) < _SHORT else (None,):
        if time is None:
            more = fit_hum(current, bounds, sampling, mains)
        else:
            more = _hum_in_slope(current, bounds, sampling, mains, time)
        if more is not None:
            trial = more if hum is None else hum.joined(more)
            current = without(trial)
            # Regular gating makes lines too, but taking them out blurs its levels.
            if (now := scatter()) < 0.97 * least:
                hum, least = trial, now
            else:
                current = without(hum)
    return hum


def _hum_in_slope(
    current: Samples,
    bounds: Integers,
    sampling: float,
    mains: tuple[float, ...] | None,
    time: float,
) -> Hum | None:
    """The lines in the current's slope over some ``time``, away from its steps."""
    reach = round(time / sampling / 2) + 1
    if len(current) < 20 * reach:
        return None
    kernel = np.repeat(np.array([1, 0, -1], np.float32), [reach, 1, reach]) / reach
    slopes = np.convolve(current, kernel, "same").astype(np.float32, copy=False)
    steep = ~(np.abs(slopes) < 3.5 * central_spread(slopes[:: len(slopes) // 50_000 + 1]))
    steep[np.minimum(bounds, len(steep) - 1)] = True
    slopes[ndimage.maximum_filter1d(steep, 2 * reach + 1)] = np.nan
    if (hum := fit_hum(slopes, bounds, sampling, mains)) is None:
        return None
    gains = np.exp(-2j * np.pi * np.outer(hum.cycles, np.arange(-reach, reach + 1))) @ kernel
    low = hum.cycles * reach < 0.25
    amplitudes = [rows[:, low] / gains[low] for rows in hum.amplitudes]
    return replace(hum, cycles=hum.cycles[low], amplitudes=amplitudes) if low.any() else None


def _followed(sums: Complexes, weights: Floats, turn: float) -> Complexes:
    """A line's amplitude in each block, averaged over as many neighbours as predict it best."""
    if len(sums) < 4:
        spin = np.exp(2j * np.pi * turn * np.arange(len(sums)))
        return spin * (sums / spin).sum() / max(weights.sum(), 1)
    # The blocks give the frequency more finely than the spectrum did.
    power = np.abs(fft.fft(sums, 8 * len(sums)))
    turns = np.arange(len(power)) / len(power)
    turn = turns[np.argmax(power * (np.abs((turns - turn + 0.5) % 1 - 0.5) < 0.15))]
    spin = np.exp(2j * np.pi * turn * np.arange(len(sums)))
    sums, best, least = sums / spin, sums, np.inf
    for width in (0.7, 1.5, 3, 6, 12, 24):
        total, weight = (
            ndimage.gaussian_filter1d(row, width, mode="constant") for row in (sums, weights)
        )
        own = 1 / (width * np.sqrt(2 * np.pi))
        others = (total - own * sums) / np.maximum(weight - own * weights, 1)
        error = np.sum(np.abs(sums - others * weights) ** 2 / np.maximum(weights, 1))
        if error < least:
            best, least = total / np.maximum(weight, 1), error
    return best * spin


def _lines(
    current: Samples, bounds: Integers, sampling: float, mains: tuple[float, ...] | None
) -> Floats:
    """The frequencies, in cycles to a sample, at which the spectrum stands clear of its floor."""
    size = int(min(_FRAME / sampling, np.diff(bounds).max(), max(bounds[-1] // 4, 0.2 / sampling)))
    frames = [current[part] for part in scattered(bounds, size, max(_SEARCHED, 8 * size))]
    frames = [f for f in frames if len(f) > 0.7 * size and np.isfinite(f).mean() > 0.1]
    if not frames or size < 64:
        return np.empty(0)
    padded = fft.next_fast_len(2 * size, real=True)
    power = np.zeros(padded // 2 + 1)
    for frame in frames:
        centred = np.nan_to_num(frame - np.nanmean(frame, dtype=float))
        power += np.abs(fft.rfft(centred * np.hanning(len(frame)), padded)) ** 2
    hertz = np.arange(len(power)) / (padded * sampling)
    # Bursts make frames unequal, so the scatter of the spectrum is measured, not assumed.
    floor = ndimage.median_filter(power, 41, mode="mirror") + 1e-300
    ratio = power / floor
    scatter = np.subtract(*np.quantile(np.log(ratio + 1e-300), [0.75, 0.25])) / 1.2
    freedom = np.clip(1 / max(scatter, 1e-3) ** 2, 1, len(frames))
    allowed = hertz > 0.9 * MAINS[0]
    if mains:
        allowed &= np.any([_near_multiple(hertz, base, hertz[1]) for base in mains], axis=0)
    limit = special.gammainccinv(freedom, _FALSE_ALARM / max(allowed.sum(), 1))
    allowed &= ratio > limit / special.gammainccinv(freedom, 0.5)
    allowed &= 3 * (power - floor) > _LEAST_POWER * (power[hertz > 0.9 * MAINS[0]]).sum()
    apart = 2 * max(round(1.5 / _BLOCK / hertz[1]), 4) + 1
    allowed &= power == ndimage.maximum_filter1d(power * allowed, apart)
    allowed[-1] = False
    peaks = np.flatnonzero(allowed)
    peaks = peaks[np.argsort(-power[peaks])[:_MOST_LINES]]
    left, middle, right = (np.log(power[peaks + shift]) for shift in (-1, 0, 1))
    return (peaks + np.clip((left - right) / (2 * (left - 2 * middle + right)), -1, 1)) / padded


def _near_multiple(hertz: Floats, base: float, resolution: float) -> NDArray[np.bool_]:
    order = np.maximum(np.round(hertz / base), 1)
    return np.abs(hertz - order * base) <= _WANDER * order * base + resolution
