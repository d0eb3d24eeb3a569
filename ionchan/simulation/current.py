"""The sampled current that an amplifier gives for a channel's path, with its noise, in chunks.

The filter is linear, so its output is the ideal current plus, at each transition, the difference
between the filter's step response and a sharp step. That is added on the output grid, so nothing
is oversampled, and a transition may fall anywhere between two samples.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from ionchan.base.arrays import Floats, Integers
from ionchan.experiment.recorder import Recorder
from ionchan.numerics.compiled import compiled
from ionchan.simulation.paths import Visits

_PHASES = 512
"""How finely a transition is placed between two samples."""
_SETTLED = 1e-4
Samples = NDArray[np.float32]

CHUNK = 2**16
_BANK = 2**19
_FADE = 256
_POINTS = 2049


def current_chunks(
    path: Iterable[Visits],
    amplitudes: Floats,
    recorder: Recorder,
    sampling: float,
    rng: np.random.Generator,
) -> Iterator[Samples]:
    """The current of a path whose classes have ``amplitudes``, every ``sampling`` seconds.

    Sample i is taken at time i × ``sampling``. The filter's delay is left out: the current passes
    half way at the very time of a transition. It ends when the path does.
    """
    lead, table = _responses(recorder, sampling)
    spreads = np.sqrt(recorder.noise**2 + np.abs(amplitudes) * recorder.open_noise**2)
    levels, spreads = amplitudes.astype(np.float32), spreads.astype(np.float32)
    noise, blocks = noise_chunks(recorder, sampling, rng), iter(path)
    # Each visit's class, and its end in samples from the start of the chunk.
    classes, ends = np.empty(0, np.int64), np.empty(0)
    while True:
        while (not len(ends) or ends[-1] < CHUNK + lead) and (block := next(blocks, None)):
            classes = np.append(classes, block[0])
            ends = np.append(ends, ends[-1:].sum() + np.cumsum(block[1]) / sampling)
        size = min(CHUNK, math.ceil(ends[-1] - 1e-6))
        if size <= 0:
            return
        chunk = next(noise)[:size]
        finished = _render(chunk, classes, ends, levels, spreads, table, lead)
        classes, ends = classes[finished:], ends[finished:] - CHUNK
        yield chunk


def settling_time(recorder: Recorder, sampling: float) -> float:
    """How long a transition, in seconds, affects the current."""
    return sampling * _responses(recorder, sampling)[1].shape[1]


@lru_cache(maxsize=16)
def _responses(recorder: Recorder, sampling: float) -> tuple[int, Samples]:
    """How many samples a response leads its transition by, and the response less a sharp step.

    Row p is for a transition that comes (p + ½) / `_PHASES` of a sample before one.
    """
    filter = recorder.analogue
    times = np.linspace(-2, 12, 1401) / filter.frequency
    moving = times[np.abs(filter.step(times) - (times >= 0)) > _SETTLED] / sampling
    lead = math.ceil(-moving[0])
    offsets = np.arange(-lead, math.ceil(moving[-1]) + 1)
    since = np.add.outer((np.arange(_PHASES) + 0.5) / _PHASES, offsets) * sampling
    return lead, (filter.step(since) - (offsets >= 0)).astype(np.float32)


@compiled
def _render(
    chunk: Samples,
    classes: Integers,
    ends: Floats,
    levels: Samples,
    spreads: Samples,
    table: Samples,
    lead: int,
) -> int:
    """Turn a chunk of noise into current, and return how many visits no later chunk needs."""
    size, width, done = len(chunk), table.shape[1], 0
    for n in range(len(ends)):
        part = chunk[done : max(done, math.ceil(min(ends[n], size)))]
        level, spread = levels[classes[n]], spreads[classes[n]]
        for i in range(len(part)):
            part[i] = level + spread * part[i]
        done += len(part)
        if done == size:
            break
    finished = 0
    for n in range(len(ends) - 1):
        if ends[n] > size + lead:
            break
        after = math.ceil(ends[n])
        first = after - lead
        if first + width <= size:
            finished = n + 1
        step = levels[classes[n + 1]] - levels[classes[n]]
        if step != 0 and first + width > 0:
            phase = min(int((after - ends[n]) * len(table)), len(table) - 1)
            part, row = chunk[max(first, 0) : first + width], table[phase, max(-first, 0) :]
            for i in range(len(part)):
                part[i] += step * row[i]
    return finished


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
