"""What a record holds: its counts and means, and the dead time that it seems to have."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Floats
from ionchan.records.checks import starts_late
from ionchan.records.dead_time import SLACK, DeadTime
from ionchan.records.groups import DwellLists, Groups
from ionchan.records.intervals import Intervals
from ionchan.records.sampling import find_sampling, on_grid

# The guess is sought among this share of the intervals, the briefest.
_BRIEFEST = 0.15
_WINDOWS = 6


@dataclass(frozen=True)
class LevelSummary:
    """The intervals at one level as read: their number, mean duration and median amplitude."""

    level: int
    intervals: int
    mean: float
    amplitude: float | None


@dataclass(frozen=True)
class Summary:
    """Counts of intervals as read, then of groups and of the apparent dwells in them.

    A missed interval is a usable one shorter than the dead time. ``open_probability``, the share
    of the time at any open level, and ``npo``, the mean level, are over all usable intervals as
    read. ``steps`` lead from one open level straight to another. The means
    are over the dwells in groups, unless they are ``as_read``. None stands for a figure that is
    not defined, such as the mean closed time of groups that are single openings.
    """

    intervals: int
    segments: int | None
    unusable: int
    missed_open: int
    missed_closed: int
    shortest: float | None
    total_time: float
    open_probability: float | None
    npo: float | None
    mean_open_as_read: float | None
    mean_closed_as_read: float | None
    levels: tuple[LevelSummary, ...]
    steps: int
    groups: int
    dwells: int
    mean_open: float | None
    mean_closed: float | None
    open_probability_in_groups: float | None


def summarise(
    data: Intervals | DwellLists, dead_time: DeadTime, dwells: Groups | DwellLists | None
) -> Summary:
    """The summary of a record, whose ``dwells`` were formed at this dead time, if it has any."""
    ordered = isinstance(data, Intervals)
    if isinstance(data, DwellLists):
        is_open = np.repeat([True, False], [len(data.open), len(data.closed)])
        data = Intervals(np.concatenate([data.open, data.closed]), is_open)
    opened = closed = np.empty(0)
    if isinstance(dwells, Groups):
        opened, closed = dwells.open_times, dwells.closed_times
    elif dwells is not None:
        opened, closed = dwells.open, dwells.closed
    duration, usable, level = data.duration, data.usable, data.level
    missed = usable & ~dead_time.detects(duration, data.is_open)
    steps = (level[1:] != level[:-1]) & data.is_open[1:] & data.is_open[:-1]
    return Summary(
        intervals=len(data),
        segments=int(data.segment[-1]) + 1 if ordered else None,
        unusable=int(np.count_nonzero(~usable)),
        missed_open=int(np.count_nonzero(missed & data.is_open)),
        missed_closed=int(np.count_nonzero(missed & ~data.is_open)),
        shortest=float(duration.min(where=usable, initial=np.inf)) if usable.any() else None,
        total_time=float(duration.sum(where=duration > 0)),
        open_probability=_share(
            duration.sum(where=usable & data.is_open), duration.sum(where=usable)
        ),
        npo=_share((duration * level).sum(where=usable), duration.sum(where=usable)),
        mean_open_as_read=_mean(duration[data.is_open]),
        mean_closed_as_read=_mean(duration[~data.is_open]),
        levels=tuple(_level(data, int(n)) for n in np.flatnonzero(np.bincount(level))),
        steps=int(np.count_nonzero(steps & (data.segment[1:] == data.segment[:-1]))),
        groups=len(dwells) if isinstance(dwells, Groups) else 0,
        dwells=len(opened) + len(closed),
        mean_open=_mean(opened),
        mean_closed=_mean(closed),
        open_probability_in_groups=_share(opened.sum(), opened.sum() + closed.sum())
        if len(closed)
        else None,
    )


def _level(intervals: Intervals, level: int) -> LevelSummary:
    members, amplitude = intervals.level == level, intervals.amplitude
    times = intervals.duration[members]
    typical = None if amplitude is None else float(np.median(amplitude[members]))
    return LevelSummary(level, len(times), float(times.mean()), typical)


def _mean(times: Floats) -> float | None:
    return float(times.mean()) if len(times) else None


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def guess_dead_time(data: Intervals | DwellLists) -> float:
    """The duration from which no interval seems to have been lost, in seconds.

    A channel's intervals are commoner the briefer they are, so where they thin out again the
    recording was missing them.
    """
    step = find_sampling(data)
    if isinstance(data, DwellLists):
        lists = on_grid(data, step)
        classes = [times[times > 0] for times in (lists.open, lists.closed)]
    else:
        data = on_grid(data, step)
        sound = data.usable & (data.duration > 0)
        classes = [data.duration[sound & data.is_open], data.duration[sound & ~data.is_open]]
    times = np.sort(np.concatenate(classes))
    if not len(times):
        return 0.0
    guess = _commonest(times) if step is None else _commonest_samples(times, step)
    for members in classes:
        if starts_late(members, guess, step):
            guess = float(members.min())
    if step is not None and step > 0.05 * guess:
        # The shortest length may be only partly detected. But a list cannot spare it, because
        # its dwells cannot be joined to their neighbours.
        listed = isinstance(data, DwellLists)
        return float(f"{(round(guess / step) + (-0.5 if listed else 0.5)) * step:.4g}")
    last_place = 10.0 ** (math.floor(math.log10(guess)) - 1)
    return float(f"{math.ceil(guess * (1 - SLACK) / last_place) * last_place:.2g}")


def _commonest_samples(ordered: NDArray[np.float64], step: float) -> float:
    """The shortest duration that is not clearly rarer than the commonest of the brief ones."""
    longest = ordered[int(_BRIEFEST * len(ordered))]
    if longest > 20 * step:
        return _commonest(ordered)
    values, counts = np.unique(ordered[ordered < longest + 1.5 * step], return_counts=True)
    return float(values[np.argmax(counts >= counts.max() - 4 * np.sqrt(counts.max()))])


def _commonest(ordered: NDArray[np.float64]) -> float:
    """The shortest interval, or the end of the densest run if the briefest are clearly sparser."""
    size = max(int(_BRIEFEST * len(ordered)) // _WINDOWS, 1)
    edges = ordered[::size][: _WINDOWS + 1]
    widths = np.diff(edges)
    if not len(widths):
        return float(edges[0])
    # By chance alone, a run's width varies by 1/√size.
    thins_out = widths[0] > widths.min() * (1 + 4 / math.sqrt(size))
    return float(edges[widths.argmin() + 1] if thins_out else edges[0])
