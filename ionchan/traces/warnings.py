"""Warnings about an idealisation: what in it may make a fit misleading."""

from collections.abc import Iterator

import numpy as np

from ionchan.base.notices import Notice, warning
from ionchan.base.units import format_time
from ionchan.traces.artefacts import Unusable
from ionchan.traces.idealisation import Idealisation, open_shares
from ionchan.traces.levels import Guess
from ionchan.traces.spans import place_of

_NOISY = 0.17
"""Noise, in steps, at which a threshold is crossed too often."""
_FEW_INTERVALS = 50


def warnings_of(result: Idealisation, guess: Guess, unusable: Unusable) -> list[Notice]:
    """Warnings about the levels, the artefacts, the noise and the sweeps."""
    return [
        *_of_levels(result, guess),
        *_of_passing_levels(result),
        *_of_artefacts(result, unusable),
        *_of_noise(result),
        *_of_sweeps(result),
    ]


def _of_levels(result: Idealisation, guess: Guess) -> Iterator[Notice]:
    count = len(guess.amplitudes)
    if guess.seen == 1:
        yield warning(
            "amplitude-unmeasured",
            "No event stays at an open level for long enough to measure it. The events may be "
            "artefacts, and their amplitude may be too small. Look at the trace.",
        )
    elif guess.seen != count:
        yield warning(
            "levels-differ",
            f"The trace shows {guess.seen} levels clearly, and {count} were asked for. Check the "
            "amplitudes against the histogram.",
        )
    elif _blurred(guess):
        yield warning(
            "levels-doubtful",
            "The levels are in doubt: the current often rests between or beyond them. Look at the "
            "trace and its histogram, and set --levels or --amplitudes if need be.",
        )
    if count > 2 and result.table()["share of time"].iloc[0] < 0.01:
        yield warning(
            "closed-level-rare",
            "The level taken as closed holds under 1% of the time. If the channels are never all "
            "closed at once, each level is too low by one or more: give the true number with "
            "--levels.",
        )
    if len(result.intervals) < _FEW_INTERVALS:
        text = f"There are only {len(result.intervals)} intervals, too few to fit rates."
        yield warning("few-intervals", text)


def _of_passing_levels(result: Idealisation) -> Iterator[Notice]:
    """A level that is common in one third of the dwells and missing from another."""
    levels, count = result.intervals.level[result.intervals.usable], len(result.amplitudes)
    if count == 2 or len(levels) < 300:
        return
    shares = [np.bincount(part, minlength=count) / len(part) for part in np.array_split(levels, 3)]
    most, least = np.max(shares, axis=0), np.min(shares, axis=0)
    if len(passing := np.flatnonzero((most > 0.1) & (least < 0.05 * most))):
        yield warning(
            "level-passing",
            f"Level {passing[0]} is common in one part of the trace and missing from another. The "
            "amplitude or the leak may have changed, or a channel may have come or gone. Choose a "
            "steady part with --window, or give --levels.",
        )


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


def _of_artefacts(result: Idealisation, unusable: Unusable) -> Iterator[Notice]:
    if count := unusable.beyond + unusable.below:
        text = (
            f"The current goes beyond every level {count:,} time(s), and those stretches are "
            f"unusable. The longest is at {place_of(result.trace, unusable.longest)}."
        )
        if unusable.beyond >= 3 and unusable.beyond > 3 * unusable.below:
            more = len(result.calibration.amplitudes) + 1
            text += f" If they are further openings, give --levels {more}."
        yield warning("artefacts", text)


def _of_noise(result: Idealisation) -> Iterator[Notice]:
    calibration = result.calibration
    cycles = calibration.smoothing and calibration.smoothing * result.sampling
    noise = calibration.noise.min() * calibration.spectrum.passed(cycles)
    if calibration.model is None and noise >= _NOISY:
        yield warning(
            "noisy",
            f"The noise at the threshold is {noise:.2f} of a step, so it makes many false events. "
            "Give a lower --smoothing, or --idealiser hmm.",
        )


def _of_sweeps(result: Idealisation) -> Iterator[Notice]:
    shares = open_shares(result, 5)
    means = shares.mean(axis=0)
    change = (shares[:, means.argmax()] - shares[:, means.argmin()]).compressed()
    if len(change) < 5:
        return
    if change.mean() > max(5 * change.std(ddof=1) / len(change) ** 0.5, 0.3 * means.mean()):
        window = "-".join(map(format_time, result.active_window or ())).replace(" ", "")
        yield warning(
            "sweeps-unsteady",
            f"The channel is open {means.max():.0%} of the time in one part of each sweep and "
            f"{means.min():.0%} in another, so it is not in a steady state. If the sweeps follow "
            f"a jump, choose that part with {f'--window {window}'.strip()}, and give the record a "
            "'start'.",
        )
