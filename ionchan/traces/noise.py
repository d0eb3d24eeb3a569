"""The size and the spectrum of a trace's noise, and the step of its digitiser."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ionchan.base.arrays import Floats
from ionchan.traces.filters import Samples

_FRAMES = (1024, 512, 256, 128, 64, 32, 16)
_ENOUGH_FRAMES = 40
_BANDS = 36


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The relative ``power`` density at some ``cycles`` to a sample, from 0 to a half."""

    cycles: Floats
    power: Floats

    def passed(self, cycles: float | None) -> float:
        """The share of the rms that is left by a Gaussian filter at ``cycles`` to a sample."""
        if cycles is None:
            return 1.0
        fine = 0.5 * np.linspace(0, 1, 600) ** 2
        power = np.exp(np.interp(fine, self.cycles, np.log(self.power)))
        left = np.trapezoid(power * 0.5 ** ((fine / cycles) ** 2), fine)
        return float(np.sqrt(left / np.trapezoid(power, fine)))

    def corner(self) -> float | None:
        """Where it has fallen by 3 dB, in cycles to a sample, if it falls as a filter's does."""
        for index in range(len(self.cycles) - 2, 3, -1):
            # The lowest frequencies are left out, since they hold what remains of the drift.
            level = np.median(self.power[index // 3 : 2 * index // 3 + 1])
            if (
                self.power[index] >= level / 2 > self.power[index + 1]
                and self.power[-1] < level / 5
            ):
                if self.power[index] < self.power[2:].max() / 20:
                    continue
                pair = [index + 1, index]
                return float(np.interp(level / 2, self.power[pair], self.cycles[pair]))
        return None


WHITE = Spectrum(np.array([0, 0.5]), np.ones(2))


def spectrum_of(pieces: list[Samples], longest: int = 0) -> Spectrum | None:
    """The spectrum in the gaps between NaNs (Welch 1967), or None unless enough of them are at
    least ``longest`` samples long."""
    joined = np.concatenate([np.append(piece, np.nan) for piece in pieces])
    ends = np.flatnonzero(np.isnan(joined))
    starts = np.append(0, ends[:-1] + 1)
    for size in _FRAMES:
        roomy = ends - starts >= size
        gaps = zip(starts[roomy], ends[roomy], strict=True)
        firsts = [first for start, end in gaps for first in range(start, end - size + 1, size // 2)]
        if size >= longest and len(firsts) >= _ENOUGH_FRAMES:
            break
    else:
        return None
    frames = joined[np.add.outer(firsts, np.arange(size))]
    power = np.mean(np.abs(fft.rfft(frames * np.hanning(size + 2)[1:-1])) ** 2, axis=0)
    if not power.max() > 0:
        return None
    # Narrow bands at low frequencies, which are all that heavy smoothing leaves.
    borders = np.unique(np.round(len(power) * np.linspace(0, 1, _BANDS) ** 1.7).astype(int))
    means = np.add.reduceat(power, borders[:-1]) / np.diff(borders)
    cycles = (borders[:-1] + borders[1:] - 1) / (2 * size)
    cycles[[0, -1]] = 0, 0.5
    return Spectrum(cycles, np.maximum(means / means.max(), 1e-6))


def centre_and_spread(values: Floats, clean_side: int, blur: float = 0.0) -> tuple[float, float]:
    """The mode of a level's samples, and their standard deviation about it.

    Missed events make a tail towards the other levels. If there is a ``clean_side``, 1 or −1, the
    spread is measured there alone. A coarse digitiser makes the samples lopsided over
    some ``blur``, so both sides are then measured.
    """
    centre = float(np.median(values))
    spread = 1.4826 * float(np.median(np.abs(values - centre)))
    if not spread > 0:
        return centre, float(values.std())
    spread, clean_side = max(spread, blur), 0 if blur else clean_side
    for _ in range(6):
        weights = np.exp(-0.25 * ((values - centre) / spread) ** 2)
        centre = float(weights @ values / weights.sum())
    offsets = values - centre
    offsets = offsets[(offsets * clean_side >= 0) & (np.abs(offsets) < 4.5 * spread)]
    return centre, float(np.sqrt(np.mean(offsets**2)))


def central_spread(values: np.ndarray) -> float:
    """The standard deviation of the peak at zero, whatever other peaks and tails there are."""
    squares = values[np.isfinite(values)].astype(float) ** 2
    variance = float(np.quantile(squares, 0.25)) * 4 if len(squares) else 0.0
    for _ in range(12):
        if variance <= 0:
            break
        weights = np.exp(squares / (-0.8 * variance))
        variance = 3.5 * float(weights @ squares / weights.sum())
    return variance**0.5


def noise_and_span(pieces: list[Samples]) -> tuple[float, int]:
    """The rms noise, and the number of samples over which it forgets itself."""

    def noise(lag: int) -> float:
        changes = np.concatenate([piece[lag:] - piece[:-lag] for piece in pieces])
        return central_spread(changes[:: len(changes) // 40_000 + 1]) / np.sqrt(2)

    span, here = 1, noise(1)
    while span < 64 and (farther := noise(2 * span)) > 1.3 * here:
        span, here = 2 * span, farther
    return here, span


def converter_step(pieces: list[Samples]) -> float:
    """The digitiser's step, if it is coarse enough beside the noise to show, and else 0."""
    sample = np.concatenate(pieces)
    sample = sample[np.isfinite(sample)].astype(float)
    values = np.unique(sample)
    if not 3 < len(values) < len(sample) / 20:
        return 0.0
    step = float(np.quantile(np.diff(values), 0.25))
    for lag in (1, 2, 4, 8):
        # Noise takes back its changes at once. A current with no noise, on whole levels, does not.
        changes = np.diff(sample[::lag]) / step
        changes[ndimage.maximum_filter1d(np.abs(changes) > 1.5, 3)] = 0
        if changes[1:] @ changes[:-1] < -0.25 * (changes @ changes):
            break
    else:
        step *= len(values) > 12
    jitter = np.random.default_rng(0).random(len(sample)) - 0.5
    noise, _ = noise_and_span([(sample + step * jitter).astype(np.float32)])
    return step if step > 0.4 * noise else 0.0
