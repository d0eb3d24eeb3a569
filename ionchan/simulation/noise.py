"""Gaussian noise with a recorder's spectrum, as it is after sampling."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from ionchan.base.arrays import Floats, Integers
from ionchan.experiment.recorder import Recorder
from truncation.compiled import compiled

Samples = NDArray[np.float32]

CHUNK = 2**16
_BANK = 2**19
_FADE = 256
_POINTS = 2049


def power_density(recorder: Recorder, sampling: float) -> tuple[Floats, Floats]:
    """Frequencies up to half the sampling rate, and the noise's relative power at each."""
    frequencies = np.linspace(0, 0.5 / sampling, _POINTS)
    gain = recorder.analogue.gain
    if recorder.spectrum is None:
        folds = min(math.ceil(10 * recorder.analogue.frequency * sampling), 100)
        aliases = np.abs(np.add.outer(np.arange(-folds, folds + 1) / sampling, frequencies))
        return frequencies, (gain(aliases) ** 2).sum(axis=0)
    known, power = np.transpose(recorder.spectrum)
    beyond = np.minimum(gain(frequencies) / max(float(gain(known[-1])), 1e-300), 1.0) ** 2
    return frequencies, np.exp(np.interp(frequencies, known, np.log(power))) * beyond


def noise_chunks(
    recorder: Recorder, sampling: float, rng: np.random.Generator
) -> Iterator[Samples]:
    """Endless noise with an rms of 1, `CHUNK` samples at a time.

    Drawing and filtering fresh numbers would take ten times as long as the rest of a simulation.
    So each chunk adds four stretches, with random places and signs, of one long periodic noise
    that has exactly the right spectrum, and fades in from the chunk before it.
    """
    bank = _bank(recorder, sampling)

    def drawn() -> Samples:
        chunk = np.empty(CHUNK + _FADE, np.float32)
        _mix(bank, rng.integers(2 * _BANK, size=4), chunk)
        return chunk

    angles = np.linspace(0, np.pi / 2, _FADE, dtype=np.float32)
    rising, falling = np.sin(angles), np.cos(angles)
    chunk = drawn()
    while True:
        yield chunk[:CHUNK]
        tail, chunk = chunk[CHUNK:], drawn()
        chunk[:_FADE] = rising * chunk[:_FADE] + falling * tail


@lru_cache(maxsize=16)
def _bank(recorder: Recorder, sampling: float) -> Samples:
    """One period, with fixed amplitudes and random phases, and then its beginning again."""
    frequencies, power = power_density(recorder, sampling)
    lines = scipy.fft.rfftfreq(_BANK, sampling)
    amplitudes = np.sqrt(np.interp(lines, frequencies, power / power.max())).astype(np.float32)
    phases = np.float32(2 * np.pi) * np.random.default_rng(0).random(len(lines), np.float32)
    period = scipy.fft.irfft(amplitudes * (np.cos(phases) + 1j * np.sin(phases)), _BANK)
    period /= np.sqrt(np.mean(np.square(period), dtype=float))
    return np.concatenate([period, period[: CHUNK + _FADE]]).astype(np.float32)


@compiled
def _mix(bank: Samples, draws: Integers, out: Samples) -> None:
    """The lowest bit of each draw is a sign, and the rest is a place."""
    a, b = bank[draws[0] >> 1 :], bank[draws[1] >> 1 :]
    c, d = bank[draws[2] >> 1 :], bank[draws[3] >> 1 :]
    p, q = np.float32((draws[0] & 1) - 0.5), np.float32((draws[1] & 1) - 0.5)
    r, s = np.float32((draws[2] & 1) - 0.5), np.float32((draws[3] & 1) - 0.5)
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i] + r * c[i] + s * d[i]
