"""What in an idealisation may make a fit misleading."""

import numpy as np

from ionchan.traces.artefacts import Unusable, place_of
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.levels import Guess

_NOISY = 0.17
"""Noise, in steps, at which a threshold is crossed too often."""
_FEW_INTERVALS = 50
_MOST_SWEEPS = 500


def doubts_of(result: Idealisation, guess: Guess, unusable: Unusable) -> list[str]:
    """Warnings about the levels, the artefacts, the noise and the sweeps."""
    return [
        *_of_levels(result, guess),
        *_of_artefacts(result, unusable),
        *_of_noise(result),
        *_of_sweeps(result),
    ]


def _of_levels(result: Idealisation, guess: Guess) -> list[str]:
    count, table, doubts = len(guess.amplitudes), result.table(), []
    if guess.seen == 1:
        doubts.append(
            "No event stays at an open level for long enough to measure it. The events may be "
            "artefacts, and their amplitude may be too small. Look at the trace."
        )
    elif guess.seen != count:
        doubts.append(
            f"The trace shows {guess.seen} levels clearly, and {count} were asked for. Check the "
            "amplitudes against the histogram."
        )
    elif _blurred(guess):
        doubts.append(
            "The levels are in doubt: the current often rests between or beyond them. Look at the "
            "trace and its histogram, and set --levels if need be."
        )
    if count > 2 and table["share of time"].iloc[0] < 0.01:
        doubts.append(
            "The level taken as closed holds under 1% of the time. If the channels are never all "
            "closed at once, each level is too low by one or more: give the true number with "
            "--levels."
        )
    if len(result.intervals) < _FEW_INTERVALS:
        doubts.append(f"There are only {len(result.intervals)} intervals, too few to fit rates.")
    return doubts


def _blurred(guess: Guess) -> bool:
    survey, levels = guess.survey, guess.amplitudes
    step = np.diff(levels).min()
    near = sum(
        survey.near(level, min(max(3 * survey.noise, step / 4), step / 2)) for level in levels
    )
    at, between = (
        np.array([survey.near(place, step / 6) for place in places])
        for places in (levels, (levels[1:] + levels[:-1]) / 2)
    )
    lesser = np.minimum(at[1:], at[:-1])
    unresolved = (between > 1.5 * lesser + 10) & (step > 6 * survey.noise)
    sharpest = max(
        survey.near(x, 2 * survey.noise) / (survey.near(x, step / 2) + 1) for x in levels
    )
    return bool(sharpest < 0.6 or near < 0.85 * survey.counts.sum() or unresolved.any())


def _of_artefacts(result: Idealisation, unusable: Unusable) -> list[str]:
    count = unusable.beyond + unusable.below
    if not count:
        return []
    longest = int(unusable.spans[np.diff(unusable.spans).argmax(), 0])
    doubt = (
        f"The current goes beyond every level {count:,} time(s), and those stretches are unusable. "
        f"The longest unusable stretch is at {place_of(result.trace, longest)}."
    )
    if unusable.beyond >= 3 and unusable.beyond > 3 * unusable.below:
        more = len(result.calibration.amplitudes) + 1
        doubt += f" If they are further openings, give --levels {more}."
    return [doubt]


def _of_noise(result: Idealisation) -> list[str]:
    calibration = result.calibration
    cycles = calibration.smoothing and calibration.smoothing * result.sampling
    noise = calibration.noise.min() * calibration.spectrum.passed(cycles)
    if calibration.model is not None or noise < _NOISY:
        return []
    return [
        f"The noise at the threshold is {noise:.2f} of a step, so it makes many false events. Give "
        "a lower --smoothing, or --idealiser hmm."
    ]


def _of_sweeps(result: Idealisation) -> list[str]:
    sweeps = np.split(result.levels, result.trace.offsets[1:-1])[:_MOST_SWEEPS]
    if len(sweeps) < 5 or min(map(len, sweeps)) < 5:
        return []
    shares = np.array([[part.mean() for part in np.array_split(s > 0, 5)] for s in sweeps])
    most, least = shares.mean(axis=0).argmax(), shares.mean(axis=0).argmin()
    change = shares[:, most] - shares[:, least]
    if change.mean() < max(5 * change.std(ddof=1) / len(change) ** 0.5, 0.3 * shares.mean()):
        return []
    return [
        f"The channel is open {shares[:, most].mean():.0%} of the time in one part of each sweep "
        f"and {shares[:, least].mean():.0%} in another, so it is not in a steady state. If the "
        "sweeps follow a jump, choose that part with --window, and give the record a 'start'."
    ]
