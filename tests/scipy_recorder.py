"""A channel and a recorder that share no code with ionchan's: oversampled, by scipy.signal."""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, signal

from ionchan import Intervals

OVERSAMPLING = 8
TRUTH = {"alpha": 2000.0, "beta": 30000.0, "k1": 10000.0, "k2": 500.0}
RATES = np.array([[0, 2000, 0], [30000, 0, 10000], [0, 500, 0]], float)
"""Those of specs/sampled.toml, between O, C1 and C2."""
LEVELS = np.array([1, 0, 0])


def path(rng, visits, rates=RATES, levels=LEVELS, shapes=1.0, start=0):
    """The level and the duration of each of so many visits to states with gamma laws."""
    total = rates.sum(axis=1)
    limits = (np.cumsum(rates, axis=1) / total[:, None]).tolist()
    states = [start]
    for uniform in rng.random(visits - 1).tolist():
        states.append(bisect(limits[states[-1]], uniform))
    shape = np.broadcast_to(shapes, len(total))[states]
    return levels[states], rng.gamma(shape) / shape / total[states]


def on_grid(levels, times, step):
    """The level at each instant of a grid."""
    ends = np.ceil(np.cumsum(times) / step).astype(int)
    return np.repeat(levels.astype(np.float32), np.diff(ends, prepend=0))


def runs(levels, step, segment=None):
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    lengths = np.diff(starts, append=len(levels)) * step
    return Intervals(lengths, level=levels[starts].astype(int), segment=segment)


@dataclass(frozen=True)
class Amplifier:
    """``rising`` is the frequency above which the noise's power grows as its square, as that of a
    patch pipette does. ``falling`` is the one below which it grows as its inverse. ``digital`` is
    the frequency of a Gaussian filter that is applied to the samples."""

    filter: float = 1e4
    noise: float = 0.1
    sampling: float = 1e-5
    poles: int = 8
    rising: float | None = None
    falling: float | None = None
    butterworth: bool = False
    digital: float | None = None

    @cached_property
    def sections(self):
        rate = OVERSAMPLING / self.sampling
        if self.butterworth:
            return signal.butter(self.poles, self.filter, fs=rate, output="sos")
        return signal.bessel(self.poles, self.filter, norm="mag", fs=rate, output="sos")

    def colour(self, frequencies):
        power = 1 + (frequencies / (self.rising or np.inf)) ** 2
        return power + (self.falling or 0) / np.maximum(frequencies, 20)

    def filtered(self, current):
        samples = signal.sosfilt(self.sections, current)[::OVERSAMPLING]
        if self.digital is None:
            return samples
        width = np.sqrt(np.log(2)) / (2 * np.pi * self.digital * self.sampling)
        return ndimage.gaussian_filter1d(samples, width, mode="nearest")

    def hiss(self, rng, samples):
        noise = self.filtered(rng.standard_normal(samples * OVERSAMPLING, np.float32))
        if self.rising or self.falling:
            size = 2 ** int(np.ceil(np.log2(samples)))
            colour = self.colour(np.fft.rfftfreq(size, self.sampling))
            noise = np.fft.irfft(np.fft.rfft(noise, size) * np.sqrt(colour))[:samples]
        return self.noise * noise / noise.std()

    def spectrum(self):
        """The noise's, as a spec gives it."""
        frequencies = np.append(np.geomspace(20, 2500, 12), np.linspace(4e3, 3 * self.filter, 20))
        gain = signal.sosfreqz(self.sections, frequencies, fs=OVERSAMPLING / self.sampling)[1]
        return np.column_stack([frequencies, self.colour(frequencies) * abs(gain) ** 2]).tolist()

    def trace(self, rng, levels, times):
        clean = self.filtered(on_grid(levels, times, self.sampling / OVERSAMPLING))
        return clean + self.hiss(rng, len(clean))

    def record(self, rng, levels, times):
        """Idealised by half-amplitude threshold."""
        found = np.clip(np.rint(self.trace(rng, levels, times)), 0, levels.max())
        return runs(found, self.sampling)
