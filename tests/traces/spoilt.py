"""Patches that go wrong as real ones do, made without any of ionchan's code.

`spoilt(faults, seed)` draws a two-state channel, a recorder, and a size and a time for each fault.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

FAULTS = (
    "seal", "leak", "voltage", "amplitude", "converter", "transient", "short sweeps", "drift",
    "exclusions", "mostly open",
)  # fmt: skip
SAMPLING = 5e-5
FINE = 4


@dataclass
class Patch:
    """``current`` (pA), ``voltage`` (V) and the true ``levels`` are (sweeps, samples)."""

    current: np.ndarray
    voltage: np.ndarray | None
    levels: np.ndarray
    opening: float
    closing: float
    polarity: str
    exclude: list


def two_states(opening, closing, samples, rng):
    """Whether the channel is open at each fine sample, from equilibrium."""
    first = rng.random() < opening / (opening + closing)
    count = int(3 * samples * SAMPLING / FINE * min(opening, closing)) * 2 + 60
    states = (np.arange(count) + first) % 2
    ends = np.cumsum(rng.exponential(1 / np.where(states, closing, opening)))
    return states[np.searchsorted(ends, np.arange(samples) * SAMPLING / FINE)]


def pink(samples, rng):
    """Noise of rms 1 whose power falls as 1/f."""
    lines = np.fft.rfft(rng.normal(size=samples))
    noise = np.fft.irfft(lines / np.sqrt(np.arange(len(lines)) + 1.0), samples)
    return (noise - noise.mean()) / noise.std()


def spoilt(faults, seed, seconds=6.0):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def either():
        return rng.choice([-1, 1])

    opening, closing, sweeps = between(40, 400), between(100, 800), 1
    if "mostly open" in faults:
        opening = between(600, 1200)
        closing = opening * between(0.02, 0.06)
    if "transient" in faults:
        sweeps = int(seconds / between(0.08, 0.3))
    if "short sweeps" in faults:
        sweeps = int(seconds / between(0.04, 0.08))
        opening, closing = (between(8, 20), between(8, 20)) if len(faults) == 1 else (30, 30)
    length = int(seconds / SAMPLING / sweeps) * FINE
    levels = np.concatenate([two_states(opening, closing, length, rng) for _ in range(sweeps)])
    size = len(levels)
    time = np.arange(size) * SAMPLING / FINE
    step, noise, corner = either() * between(2, 8), between(0.06, 0.13), between(2e3, 4e3)

    gain, baseline, voltage = np.ones(size), np.full(size, rng.normal(0, 2)), None
    if "drift" in faults:
        period = between(0.7, 3)
        baseline += between(3, 12) * period / (2 * np.pi) * np.sin(2 * np.pi * time / period)
    if "leak" in faults:
        since = time > rng.uniform(0.25, 0.75) * seconds
        height = either() * rng.choice([1, between(0.4, 3)])
        baseline += since * (height + between(0.04, 0.3) * pink(size, rng))
    if "seal" in faults:
        start = rng.uniform(0.05, 0.8) * seconds
        during = (time > start) & (time < start + between(0.1, 1))
        wild = between(1, 10) * (pink(size, rng) + rng.normal(size=size))
        baseline += during * (either() * between(3, 50) + wild)
    if "amplitude" in faults:
        sudden = time > rng.uniform(0.3, 0.7) * seconds
        gain *= 1 - rng.uniform(0.3, 0.5) * (sudden if rng.random() < 0.5 else time / seconds)
    if "voltage" in faults:
        since = time >= round(rng.uniform(0.3, 0.7) * size / length) * length * SAMPLING / FINE
        since = since if sweeps > 1 else time > rng.uniform(0.3, 0.7) * seconds
        ratio = between(1.3, 2)
        gain *= np.where(since, ratio, 1)
        baseline += since * between(0.2, 1.5)
        if rng.random() < 0.6:
            voltage = np.sign(step) * 0.05 * np.where(since, ratio, 1) + rng.normal(0, 3e-4, size)
    if "transient" in faults:
        onset = rng.choice([0, 0.005])
        age = np.arange(size) % length * SAMPLING / FINE - onset
        decay = np.exp(-np.abs(age) / between(1e-3, 1e-2)) * (age >= 0)
        baseline += either() * between(0.6, 6) * decay
    exclude = []
    if "exclusions" in faults:
        starts = rng.uniform(0.05, 0.85, 3) * seconds / sweeps
        exclude = [(start, start + between(0.005, 0.03) * seconds / sweeps) for start in starts]

    bessel = signal.bessel(8, corner, norm="mag", output="sos", fs=FINE / SAMPLING)
    hiss = signal.sosfilt(bessel, rng.normal(size=size))
    open_noise = 0 if "mostly open" in faults else rng.uniform(0, 0.8)
    hiss *= noise / hiss.std() * np.hypot(1, open_noise * levels)
    clean = (baseline + gain * levels).reshape(sweeps, length)
    settled = signal.sosfilt_zi(bessel)[:, None, :] * clean[None, :, :1]
    current = signal.sosfilt(bessel, clean, zi=settled)[0] + hiss.reshape(sweeps, length)
    if "converter" in faults:
        quantum = between(1, 2.5) * noise
        current = np.round(current / quantum) * quantum
    if "mostly open" in faults:
        current -= current.mean()
    delay = round(0.506 / corner / SAMPLING * FINE)
    levels = np.pad(levels.reshape(sweeps, length), ((0, 0), (delay, 0)), "edge")[:, :length]
    return Patch(
        step * current[:, ::FINE],
        None if voltage is None else voltage.reshape(sweeps, length)[:, ::FINE],
        levels[:, ::FINE],
        opening,
        closing,
        "up" if step > 0 else "down",
        exclude,
    )


def drawn_faults(seed):
    """Each fault alone in turn for even seeds, and with another for odd ones."""
    first = FAULTS[seed // 2 % len(FAULTS)]
    others = [fault for fault in FAULTS if fault != first]
    return (first, str(np.random.default_rng(seed).choice(others)))[: 1 + seed % 2]
