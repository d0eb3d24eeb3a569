"""Signs that a record and a dead time will give misleading estimates."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ionchan.base.notices import warning
from ionchan.base.units import format_concentration, format_time
from ionchan.records.dead_time import SLACK, DeadTime, DeadTimeLike, apparent_dwells
from ionchan.records.groups import DwellLists, Groups
from ionchan.records.intervals import Intervals, clock
from ionchan.records.sampling import Timing, find_sampling, on_grid

# How many of the shortest intervals measure the density near the dead time.
_NEIGHBOURS = 50
# The chance of calling a complete record incomplete.
_FALSE_ALARM = 1e-4
# A sampling interval is coarse when it is at least this fraction of the dead time.
_COARSE = 0.1
# Unfinished dwells matter when there are this many, and they are this share of their class.
_MANY_UNFINISHED, _UNFINISHED_SHARE = 10, 0.02
# A duration this far from the grid, in samples, is astray. It matters if this share of them are.
_ASTRAY, _MANY_ASTRAY = 0.35, 0.03
# Two open channels carry twice the current of one, to within this share of it.
_TWICE = 0.25
# No patch survives more of a ligand than this, in molar.
_MOST_CONCENTRATED = 0.5


def record_warnings(
    intervals: Intervals, dead_time: DeadTimeLike, t_crit: float | None = None
) -> list[str]:
    """What is doubtful about a record, if it is taken as one channel in a steady state."""
    timing = Timing.placed(DeadTime.of(dead_time), t_crit, find_sampling(intervals))
    intervals = on_grid(intervals, timing.sampling)
    return [
        *reading_warnings(intervals),
        *level_warnings(intervals),
        *timing_warnings(intervals, timing),
        *segment_warnings(intervals, timing),
    ]


def reading_warnings(intervals: Intervals) -> list[str]:
    """What the reader found doubtful, and whether the rows seem out of order."""
    messages = list(intervals.source.warnings)
    level, joined = intervals.level, intervals.segment[1:] == intervals.segment[:-1]
    changes = np.count_nonzero(level[1:] != level[:-1])
    if changes < (np.count_nonzero(joined) + 1) // 10:
        messages.append(
            warning(
                "rows-out-of-order",
                f"{intervals.source.name}: the class changes at only {changes:,} of "
                f"{len(intervals):,} intervals, and neighbours of one class are joined. Check that "
                "the rows are in order of time, and not sorted by class.",
            )
        )
    return messages


def level_warnings(intervals: Intervals) -> list[str]:
    """Warn that several open levels are taken as one."""
    above = intervals.usable & (intervals.level > 1)
    if not above.any():
        return []
    most = intervals.level[above].max()
    found = (
        f"{intervals.source.name}: levels above 1 (up to {most}, in "
        f"{np.count_nonzero(above):,} of {len(intervals):,} intervals)"
    )
    if not may_be_stacked(intervals):
        return [
            warning(
                "sub-levels-merged",
                f"{found} are merged with level 1. Their amplitudes are those of sub-levels: to "
                "tell them apart, give the mechanism [classes].",
            )
        ]
    return [
        warning(
            "several-channels",
            f"{found} suggest more than one channel in the patch, but it is taken to hold one. "
            f"Fit them all with channels = {most} or more, or leave out the groups with stacked "
            "openings by drop_stacked = true and a t_crit. If these are sub-levels, give the "
            "mechanism [classes].",
        )
    ]


def class_warnings(intervals: Intervals, levels: tuple[int, ...]) -> list[str]:
    """Warn of classes that the record never visits, as when its levels are numbered otherwise."""
    return [
        warning(
            "class-not-visited",
            f"{intervals.source.name}: no interval is at level {level}. Check that [classes] "
            "numbers the levels as `ionchan describe` does.",
        )
        for level in levels[1:]
        if not np.any(intervals.level == level)
    ]


def timing_warnings(data: Intervals | DwellLists, timing: Timing) -> list[str]:
    """Warn if events longer than the dead time were lost, or a coarse sampling is ignored."""
    dead_time, step = timing.dead_time, timing.sampling or find_sampling(data)
    if isinstance(data, DwellLists):
        name, opened, closed = "the lists of dwells", data.open, data.closed
    else:
        name, sound = data.source.name, data.usable & (data.duration > 0)
        # The ends of a segment can cut an interval to any length.
        if data.segment[-1] + 1 >= _MANY_UNFINISHED:
            sound[data.segment_offsets[:-1]] = sound[data.segment_offsets[1:] - 1] = False
        opened, closed = data.duration[sound & data.is_open], data.duration[sound & ~data.is_open]
    classes = [("opening", opened, dead_time.open), ("closing", closed, dead_time.closed)]
    if dead_time.open == dead_time.closed:
        classes = [("interval", np.concatenate([opened, closed]), dead_time.open)]
    messages: list[str] = [
        warning(
            "dead-time-too-short",
            f"{name}: the dead time of {format_time(limit)} is shorter than the shortest {word} in "
            f"the file ({format_time(times.min())}), so briefer events were probably already lost, "
            "and the correction for them will be too small. Use a dead time at least that long.",
        )
        for word, times, limit in classes
        if starts_late(times, limit, step)
    ]
    limit = min(dead_time.open, dead_time.closed)
    if step is not None and timing.sampling is None and step >= _COARSE * limit * (1 - 1e-3):
        messages.append(
            warning(
                "sampling-ignored",
                f"{name}: all durations are multiples of {format_time(step)}, a sampling interval "
                f"that is coarse beside the dead time of {format_time(limit)}. With sampling = "
                '"none" they are taken as exact, which biases fast rates. Leave that key out.',
            )
        )
    return messages


def clock_warnings(intervals: Intervals, timing: Timing) -> list[str]:
    """Warn where durations, as read, stray so far from the grid that their samples are in doubt."""
    step = timing.sampling
    if step is None or min(timing.dead_time.open, timing.dead_time.closed) > 3 * step:
        return []
    samples = intervals.duration / step
    astray = intervals.usable & (np.abs(samples - np.rint(samples)) > _ASTRAY)
    if astray.mean() < _MANY_ASTRAY:
        return []
    onset = clock(intervals)[np.flatnonzero(astray)[np.count_nonzero(astray) // 50]]
    return [
        warning(
            "clock-strays",
            f"{intervals.source.name}: from about {onset:.3g} s on, durations stray from the "
            f"samples of {format_time(step)} by up to half of one, as they do when times are kept "
            "in single precision. Brief dwells may be a sample out there. Use a dead time of four "
            f'samples or more, or exclude = ["{onset:.3g} s", inf].',
        )
    ]


def segment_warnings(intervals: Intervals, timing: Timing) -> list[str]:
    """Warn if many dwells are cut off by the ends of segments, which favours the brief ones."""
    if intervals.segment[-1] + 1 < _MANY_UNFINISHED:
        return []
    dwells = apparent_dwells(intervals, timing.dead_time)
    unfinished = dwells.segment_offsets[1:] - 1
    brief = dwells.duration <= (timing.t_crit or math.inf)
    losses = []
    for word, members in (("openings", dwells.is_open), ("closings", ~dwells.is_open & brief)):
        lost, total = np.count_nonzero(members[unfinished]), np.count_nonzero(members)
        # The bias is about lost / total, and a standard error about 1 / √total.
        if lost >= max(_MANY_UNFINISHED, _UNFINISHED_SHARE * total, math.sqrt(total)):
            losses.append(f"{lost / total:.0%} of the {word}")
    if not losses:
        return []
    name, lost_words = intervals.source.name, " and ".join(losses)
    if intervals.source.gaps > intervals.segment[-1] / 2:
        return [
            warning(
                "gaps-in-time",
                f"{name}: its times jump at {intervals.source.gaps:,} places, and {lost_words} "
                "come just before a jump and are left out as unfinished. If long dwells were "
                "rejected there, slow rates will seem too fast. Export the table again with every "
                "event in it, or give a t_crit if only long closings were cut out.",
            )
        ]
    return [
        warning(
            "short-segments",
            f"{name}: its segments are short, so that {lost_words} are the unfinished last dwell "
            "of one, and are left out. Long dwells are the likeliest to be cut off, which can "
            "make slow rates seem too fast. Keep them with keep_unfinished = true or, if each "
            "segment follows a jump, give start.",
        )
    ]


def unfinished_warnings(intervals: Intervals) -> list[str]:
    """Warn if the last dwells that are to be kept are mostly marked unusable."""
    usable = intervals.usable[intervals.segment_offsets[1:] - 1]
    if (marked := np.count_nonzero(~usable)) < max(_MANY_UNFINISHED, len(usable) / 2):
        return []
    return [
        warning(
            "unfinished-unusable",
            f"{intervals.source.name}: {marked:,} of {len(usable):,} segments end in an unusable "
            "interval, which keep_unfinished cannot keep. If the marks only say that a last dwell "
            "is unfinished, remove them, or slow rates will seem too fast.",
        )
    ]


def sweep_warnings(intervals: Intervals, sweeps: Groups) -> list[str]:
    """Warn of sweeps that unusable intervals end, if they are more than a few."""
    spoilt = len(np.unique(intervals.segment[~intervals.usable]))
    count = int(intervals.segment[-1]) + 1
    if spoilt <= _UNFINISHED_SHARE * count:
        return []
    return [
        warning(
            "sweeps-cut",
            f"{intervals.source.name}: {spoilt:,} of {count:,} sweeps are used only up to an "
            f"unusable or excluded interval, and {count - len(sweeps):,} are lost. That is right "
            "for artefacts. If the marks only say that a sweep's last dwell is unfinished, remove "
            "them, or slow rates will seem too fast.",
        )
    ]


def concentration_warnings(concentrations: Mapping[str, float]) -> list[str]:
    """Question concentrations that were probably typed without their unit."""
    return [
        warning(
            "concentration-unit",
            f"the concentration of {ligand} is {format_concentration(value)}, more than a patch "
            f'can stand: a bare number is in molar. If it is micromolar, write "{value:g} uM".',
        )
        for ligand, value in concentrations.items()
        if value > _MOST_CONCENTRATED
    ]


def may_be_stacked(intervals: Intervals) -> bool:
    """Whether level 2 may be two open channels: true unless it is not twice level 1."""
    members = [intervals.usable & (intervals.level == level) for level in range(3)]
    if intervals.amplitude is None or not all(member.any() for member in members):
        return True
    closed, one, two = (np.median(intervals.amplitude[member]) for member in members)
    return bool(abs(two - 2 * one + closed) <= _TWICE * abs(one - closed))


def starts_late(times: NDArray[np.float64], limit: float, step: float | None) -> bool:
    """Whether the gap from the dead time to the shortest interval is too wide for chance.

    Where the density is flat or falling, the first of k + 1 spacings takes more than a fraction x
    of their sum with probability at most (1 - x)^k.
    """
    k = min(_NEIGHBOURS, len(times) - 1)
    if k < 1:
        return False
    shortest = np.partition(times, k)[: k + 1]
    gap = shortest.min() * (1 - SLACK) - limit
    if gap <= (0 if step is None else 0.99 * step):
        return False
    return bool((1 - gap / (shortest[k] - limit)) ** k < _FALSE_ALARM)
