"""The first idealisation of a trace: a guess at its hum and its levels, and a test of the guess."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ionchan.base.errors import InputError
from ionchan.traces.calibration import (
    QUIET,
    Calibration,
    first_model,
    like_window,
    mains_of,
    period_of,
    refined,
)
from ionchan.traces.filters import Samples
from ionchan.traces.hum import Hum, fit_hum
from ionchan.traces.levels import Guess, equal_steps, guess_from_tail, guess_levels
from ionchan.traces.noise import WHITE, central_spread, noise_and_span
from ionchan.traces.settings import AUTO, NONE, Settings
from ionchan.traces.survey import surveys
from ionchan.traces.workbench import Workbench

_SAMPLE = 1_000_000
_SHORT = 10_000_000
"""In a longer trace than this, gating cannot hide hum."""
_SLOPE_TIMES = (1.5e-4, 4e-4)
_HUM_LAG = 3.7e-3
"""Seconds over which the mains and its first harmonics all change."""


class NoStepsError(InputError):
    """A trace in which no channel is seen to open and close."""


def first_sight(bench: Workbench, settings: Settings) -> tuple[Guess, Calibration]:
    """The levels, after one round of fitting.

    The bench holds the recorded current, and is left with the cleaned one and its levels.
    """
    sampling = bench.trace.sampling
    hum = None if settings.hum == NONE else _first_hum(bench, mains_of(settings))
    period = period_of(settings, sampling)
    found = surveys(bench.current, bench.bounds, sampling, period, settings.levels)
    noise, span = noise_and_span([bench.current[part] for part in bench.pieces(_SAMPLE)])
    guess = guess_levels(found, settings.levels, settings.sign)
    if guess is None and found:
        guess = guess_from_tail(bench.current, found, noise, settings.levels, settings.sign)
    while guess is not None:
        calibration = refined(bench, _start(guess, hum, noise, span, sampling, settings), settings)
        if not equal_steps(guess.amplitudes) and calibration.step < 6 * guess.survey.noise:
            calibration = refined(bench, refined(bench, calibration, settings), settings)
        gaps = np.diff(calibration.amplitudes) * calibration.step
        if len(gaps) > 1 and not settings.levels and gaps.min() < 3 * guess.survey.noise:
            # Two peaks have turned out to be one level, on a baseline that had not been followed.
            twin = int(gaps.argmin() + calibration.counts[gaps.argmin() :][:2].argmin())
            guess = replace(guess, amplitudes=np.delete(guess.amplitudes, twin), seen=len(gaps))
            continue
        bench.clean(calibration.baseline, calibration.hum, calibration.step)
        if _has_steps(bench, calibration):
            return guess, calibration
        break
    raise NoStepsError(
        "has no steps: once drift and hum are removed, the current does not jump between levels. "
        f"Its noise is {noise:.2g} {bench.trace.unit} rms. If you see openings, check that this is "
        "the right signal, and choose a window or sweeps that hold them."
    )


def _first_hum(bench: Workbench, mains: tuple[float, ...] | None) -> Hum | None:
    """The hum that can be found with no levels. The bench is left with the rest of the current."""
    lag, hum = max(round(_HUM_LAG / bench.trace.sampling), 1), None

    def scatter() -> float:
        pieces = (bench.current[part] for part in bench.pieces(_SAMPLE // 10))
        return central_spread(np.concatenate([piece[lag:] - piece[:-lag] for piece in pieces]))

    least = scatter()
    for time in (None, *_SLOPE_TIMES) if len(bench.current) < _SHORT else (None,):
        more = _hum_of(bench, mains, time)
        if more is not None:
            trial = more if hum is None else hum.joined(more)
            bench.clean(None, trial)
            # Regular gating makes lines too, but taking them out blurs its levels.
            if (now := scatter()) < 0.97 * least:
                hum, least = trial, now
            else:
                bench.clean(None, hum)
    return hum


def _hum_of(bench: Workbench, mains: tuple[float, ...] | None, time: float | None) -> Hum | None:
    """The lines in the current, or in its slope over some ``time``, away from its steps."""
    where = bench.bounds, bench.trace.sampling, mains
    if time is None:
        return fit_hum(bench.current, *where)
    reach = round(time / bench.trace.sampling / 2) + 1
    if len(bench.current) < 20 * reach:
        return None
    kernel = np.repeat(np.array([1, 0, -1], np.float32), [reach, 1, reach]) / reach
    slopes = np.convolve(bench.current, kernel, "same").astype(np.float32, copy=False)
    steep = ~(np.abs(slopes) < 3.5 * central_spread(slopes[:: len(slopes) // 50_000 + 1]))
    steep[np.minimum(bench.bounds, len(steep) - 1)] = True
    slopes[ndimage.maximum_filter1d(steep, 2 * reach + 1)] = np.nan
    if (hum := fit_hum(slopes, *where)) is None:
        return None
    gains = np.exp(-2j * np.pi * np.outer(hum.cycles, np.arange(-reach, reach + 1))) @ kernel
    low = hum.cycles * reach < 0.25
    amplitudes = [rows[:, low] / gains[low] for rows in hum.amplitudes]
    return replace(hum, cycles=hum.cycles[low], amplitudes=amplitudes) if low.any() else None


def _start(
    guess: Guess, hum: Hum | None, noise: float, span: int, sampling: float, settings: Settings
) -> Calibration:
    """From a guess at the levels, the rms ``noise``, and the ``span`` of its correlation."""
    survey, step = guess.survey, float(np.diff(guess.amplitudes).min())
    amplitudes = (guess.amplitudes - guess.amplitudes[0]) / step
    if survey.width == 3:
        noise, span = min(noise, survey.noise * 2), 1
    noise = max(noise / step, 1e-3)
    as_if_white = survey.noise / step * math.sqrt(survey.width)
    white = span == 1 and 0.7 < as_if_white / noise < 1.6
    hidden = settings.idealiser == "hmm"
    if settings.idealiser == AUTO and settings.smoothing in (AUTO, NONE):
        hidden = white and noise > QUIET
    smoothing = None if isinstance(settings.smoothing, str) else settings.smoothing
    if settings.smoothing == AUTO and not hidden and noise > QUIET:
        smoothing = like_window(survey.width) / sampling
    return Calibration(
        baseline=survey.baseline.shifted(guess.amplitudes[0]),
        hum=hum,
        step=step,
        amplitudes=amplitudes,
        noise=np.full(len(amplitudes), noise),
        counts=np.zeros(len(amplitudes)),
        spectrum=WHITE,
        smoothing=smoothing,
        model=first_model(amplitudes, max(as_if_white, 0.02), survey.width) if hidden else None,
        rise=0.0 if white and hidden else float(span),
        window=survey.width,
    )


def _has_steps(bench: Workbench, calibration: Calibration) -> bool:
    """Whether the current jumps where its level changes, and does not just wander across."""
    cycles = like_window(calibration.window)
    noise = calibration.noise.min() * calibration.spectrum.passed(cycles)
    if noise > 0.3 * np.diff(calibration.amplitudes).max():
        return False
    shares = np.concatenate(
        [
            _jumps(bench.current[part], bench.levels[part], calibration)
            for part in bench.pieces(_SAMPLE)
        ]
    )
    if len(shares := shares[np.isfinite(shares)]):
        return bool(np.median(shares) > 0.7)
    return bool(bench.levels.min() < bench.levels.max())


def _jumps(current: Samples, levels: np.ndarray, calibration: Calibration) -> np.ndarray:
    """At each change of level between two long dwells, the share of it that the current makes."""
    needed = max(3, round(2 * calibration.rise), round((calibration.noise.min() / 0.2) ** 2))
    width = min(calibration.window, needed)
    starts = np.flatnonzero(np.diff(levels)) + 1
    lengths = np.diff(starts, prepend=0, append=len(levels))
    at = starts[np.minimum(lengths[:-1], lengths[1:]) >= 2 * width]
    beside = np.arange(width // 2, width // 2 + width)
    change = (current[at[:, None] + beside] - current[at[:, None] - 1 - beside]).mean(axis=1)
    return change / (calibration.amplitudes[levels[at]] - calibration.amplitudes[levels[at - 1]])
