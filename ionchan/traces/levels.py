"""From the peaks of a survey to levels: how many there are, and where."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from ionchan.base.arrays import Floats
from ionchan.traces.filters import Samples
from ionchan.traces.idealiser import MOST_LEVELS
from ionchan.traces.survey import Survey
from ionchan.traces.trace import chunks

_UNEQUAL = 0.15
"""Steps that differ by less than this share are equal."""
_RUNG = 0.3
"""How near, in steps, a window must be to a level to speak for it."""


@dataclass(frozen=True, eq=False)
class Guess:
    """Rising ``amplitudes`` above the baseline of the ``survey`` that showed them best.

    ``seen`` is how many levels the trace showed by itself.
    """

    survey: Survey
    amplitudes: Floats
    seen: int


def guess_levels(surveys: list[Survey], wanted: int | None, sign: int | None) -> Guess | None:
    """The levels, or None if no survey has two peaks. ``sign`` is the direction of openings."""
    clear = [survey for survey in surveys if len(survey.peaks) > 1]
    if not clear:
        return None
    best = clear[0]
    for survey in clear[1:]:
        sure = sum(survey.jumps_to(peak, 3 * survey.noise) >= 10 for peak in survey.peaks)
        # Flicker makes false levels in wide windows, where narrow ones would show true ones.
        hidden = np.diff(survey.peaks).min() < 5.5 * best.noise
        hidden |= np.ptp(survey.peaks) > np.ptp(best.peaks) + 3 * best.noise
        if hidden and sure > len(best.peaks) and survey.sharpness > max(best.sharpness - 0.05, 0.7):
            best = survey
    amplitudes = _with_rare_levels(best, _main_group(best))
    seen = len(amplitudes)
    if wanted and wanted < seen:
        amplitudes = _fewer(best, amplitudes, wanted)
    elif wanted and wanted > seen:
        amplitudes = _more(best, amplitudes, wanted, sign)
    return Guess(best, amplitudes, seen)


def guess_from_tail(
    current: Samples, surveys: list[Survey], noise: float, wanted: int | None, sign: int | None
) -> Guess | None:
    """Levels for events too few or too brief to make a peak, which show as a tail on one side.

    ``noise`` is the rms of single samples of the ``current``.
    """
    for survey in surveys[:2]:
        offsets = survey.currents - survey.currents[survey.counts.argmax()]
        far = np.abs(offsets) > 4.5 * survey.noise
        step = _tail(offsets[far], survey.counts[far], 1e-5 * survey.counts.sum(), sign)
        if (
            step
            and survey.jumps_to(survey.currents[survey.counts.argmax()] + step, abs(step) / 3) >= 2
        ):
            seen = 2
            break
    else:
        survey, seen = surveys[0], 1
        baseline, mode = survey.baseline, np.float32(survey.currents[survey.counts.argmax()])
        parts = (current[part] - baseline.over(part) - mode for part in chunks([0, len(current)]))
        offsets = np.sort(np.concatenate([part[np.abs(part) > 4 * noise] for part in parts]))
        step = _tail(offsets, np.ones(len(offsets)), 3 + 3.2e-5 * len(current), sign)
    if not step:
        return None
    closed = survey.currents[survey.counts.argmax()]
    return Guess(survey, np.sort(closed + step * np.arange(wanted or 2)), seen)


def forced_levels(surveys: list[Survey], wanted: int) -> Guess | None:
    """The levels that best divide a histogram with no clear peaks, by Lloyd's algorithm."""
    if not surveys:
        return None
    survey = surveys[min(len(surveys) - 1, 2)]
    currents, counts = survey.currents, survey.counts
    levels = np.interp(np.linspace(0.02, 0.98, wanted), counts.cumsum() / counts.sum(), currents)
    for _ in range(20):
        nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, currents)
        totals = np.bincount(nearest, counts, wanted) + 1e-9
        levels = (np.bincount(nearest, counts * currents, wanted) + 1e-9 * levels) / totals
    return Guess(survey, levels, wanted) if np.diff(levels).min() > 0 else None


def equal_steps(amplitudes: Floats) -> bool:
    """Whether levels are evenly spaced, as those of identical channels are."""
    steps = np.diff(amplitudes)
    return bool(np.all(np.abs(steps / np.median(steps) - 1) < _UNEQUAL))


def look_stacked(amplitudes: Floats, shares: Floats) -> bool:
    """Whether levels look like numbers of open channels, from the share of time at each.

    Independent channels make each share at least the geometric mean of its neighbours'.
    """
    between = shares[1:-1] ** 2 >= 0.7 * shares[:-2] * shares[2:]
    return equal_steps(amplitudes) and bool(np.all(between | (shares[1:-1] < 1e-3)))


def _tail(offsets: Floats, counts: Floats, by_chance: float, sign: int | None) -> float | None:
    """The median of rising ``offsets`` on one side of zero, if they far outnumber the other's."""
    own = offsets * (sign or (1 if counts @ np.sign(offsets) > 0 else -1)) > 0
    if counts[own].sum() < 4 + 4 * max(counts[~own].sum(), by_chance):
        return None
    totals = counts[own].cumsum()
    return float(offsets[own][np.searchsorted(totals, totals[-1] / 2)])


def _main_group(survey: Survey) -> Floats:
    """The peaks, less any slight ones at either end that lie far from the rest."""
    peaks = survey.peaks
    while len(peaks) > 2:
        gaps = np.diff(peaks)
        slight = [
            survey.near(peak, 2 * survey.noise) < 0.01 * survey.counts.sum() for peak in peaks
        ]
        if slight[0] and gaps[0] > 1.6 * np.ptp(peaks[1:]):
            peaks = peaks[1:]
        elif slight[-1] and gaps[-1] > 1.6 * np.ptp(peaks[:-1]):
            peaks = peaks[:-1]
        else:
            break
    return peaks[:MOST_LEVELS]


def _with_rare_levels(survey: Survey, peaks: Floats) -> Floats:
    """Equal steps fill gaps, and go on past the last peak while the current jumps there."""
    gaps = np.diff(peaks)
    for gap in np.flatnonzero(np.abs(gaps / gaps.min() - 2) < 2 * _UNEQUAL)[::-1]:
        middle, reach = peaks[gap : gap + 2].mean(), _RUNG * gaps.min()
        if survey.near(middle, reach) > min(survey.near(p, reach) for p in peaks[gap : gap + 2]):
            peaks = np.insert(peaks, gap + 1, middle)
    if not equal_steps(peaks):
        return peaks
    step, levels = float(np.median(np.diff(peaks))), list(peaks)
    for side, end in ((1, -1), (-1, 0)):
        while len(levels) < MOST_LEVELS:
            rung, reach = levels[end] + side * step, _RUNG * step
            spill = survey.near(levels[end], step / 2) * special.ndtr((reach - step) / survey.noise)
            # An artefact that dies away passes through the same currents, but inwards.
            if survey.jumps_to(rung, reach, side) < 2 or survey.near(rung, reach) < 1 + 4 * spill:
                break
            # The tail of a level falls steeply all the way, and a level of its own stops that.
            if survey.near(rung, step / 6) < 0.15 * survey.near(rung - side * step / 2, step / 6):
                break
            levels = sorted([*levels, rung])
    return np.array(levels)


def _fewer(survey: Survey, amplitudes: Floats, wanted: int) -> Floats:
    """The levels that hold the most time. Those of stacked channels stay neighbours."""
    counts = np.array([survey.near(level, np.diff(amplitudes).min() / 2) for level in amplitudes])
    if not look_stacked(amplitudes, counts / counts.sum()):
        return np.sort(amplitudes[np.argsort(-counts)[:wanted]])
    first = int(np.convolve(counts, np.ones(wanted), "valid").argmax())
    return amplitudes[first : first + wanted]


def _more(survey: Survey, amplitudes: Floats, wanted: int, sign: int | None) -> Floats:
    """Add levels between those seen where the current rests there, and else beyond them."""
    step = float(np.diff(amplitudes).min())
    while len(amplitudes) < wanted and (between := _between(survey, amplitudes)) is not None:
        amplitudes = np.sort(np.append(amplitudes, between))
    if equal_steps(amplitudes):
        step = float(np.median(np.diff(amplitudes)))
    spare = wanted - len(amplitudes)
    beyond = step * np.arange(1, spare + 1)
    ladder = np.concatenate([amplitudes[0] - beyond[::-1], amplitudes, amplitudes[-1] + beyond])
    counts = np.array([survey.near(rung, _RUNG * step) for rung in ladder])

    def likelihood(first: int) -> float:
        """That of independent channels, whose number open is binomial."""
        opened, inside = np.arange(wanted), counts[first : first + wanted]
        chance = inside @ opened / inside.sum() / (wanted - 1)
        binomial = special.comb(wanted - 1, opened) * chance**opened * (1 - chance) ** opened[::-1]
        return float(
            inside @ np.log(binomial + 1e-9) + (counts.sum() - inside.sum()) * np.log(1e-9)
        )

    first = max(range(spare + 1), key=likelihood)
    # Two levels are too few to show that a closed level lies beyond them.
    if sign and len(amplitudes) == 2:
        first = spare if sign > 0 else 0
    return ladder[first : first + wanted]


def _between(survey: Survey, amplitudes: Floats) -> float | None:
    """The likeliest place for a level between two others, if the current rests there and not at a
    step beyond them."""
    if len(amplitudes) > 2 and equal_steps(amplitudes):
        return None
    currents, step = survey.currents, np.diff(amplitudes).min()
    free = np.zeros(len(currents), bool)
    for low, high in pairwise(amplitudes):
        margin = max(1.5 * survey.noise, 0.15 * (high - low))
        free |= (currents > low + margin) & (currents < high - margin)
    # The outer flank of an end level shows how much of its inner flank is noise.
    flanks = sum(
        np.interp(2 * end - currents, currents, survey.counts) for end in amplitudes[[0, -1]]
    )
    excess = (survey.counts - 1.5 * flanks) * free
    place = float(currents[ndimage.gaussian_filter1d(excess, 4).argmax()])
    reach = 2 * survey.noise
    enough = 5 + 0.05 * min(survey.near(level, reach) for level in amplitudes)
    rival = max(survey.near(rung, reach) for rung in (amplitudes[0] - step, amplitudes[-1] + step))
    return (
        place if excess[np.abs(currents - place) < reach].sum() > enough and rival < 0.5 else None
    )
