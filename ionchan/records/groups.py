"""Apparent dwells as a likelihood takes them: in groups, in sweeps, or in unordered lists."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.base.units import Quantity, format_time, seconds
from ionchan.records.dead_time import (
    CHECK_UNITS,
    DeadTime,
    DeadTimeLike,
    apparent,
    changes,
    first_in_segments,
    within,
)
from ionchan.records.intervals import Intervals, selected
from ionchan.records.values import finite_numbers, one_each, read_only


@dataclass(frozen=True, eq=False, init=False)
class Groups:
    """Runs of apparent dwells. Group ``i`` is ``durations[offsets[i]:offsets[i + 1]]``, in seconds.

    ``classes`` has each dwell's class, counted by rising level from 0, which is closed. If it is
    not given, each group starts and ends with an opening. ``cut`` says of each group whether its
    last dwell is unfinished. In ``sweeps`` each group starts at a jump, with a closed dwell that
    need not be detected, and that has no length if the sweep is open from the start.
    ``gap_before`` and ``gap_after`` say whether a closing longer than t_crit lies beside a group.
    ``begun`` says whether its first dwell was under way already when its segment began, and
    ``time_left`` how long the segment went on after it, if that is known.
    """

    durations: Floats
    offsets: Integers
    classes: NDArray[np.int16]
    cut: Booleans
    sweeps: bool
    gap_before: Booleans
    gap_after: Booleans
    begun: Booleans
    time_left: Floats

    def __init__(
        self,
        durations: ArrayLike,
        offsets: ArrayLike,
        classes: ArrayLike | None = None,
        cut: ArrayLike | None = None,
        sweeps: bool = False,
        gap_before: ArrayLike | None = None,
        gap_after: ArrayLike | None = None,
        begun: ArrayLike | None = None,
        time_left: ArrayLike | None = None,
    ) -> None:
        times = finite_numbers(durations, "duration", "the groups")
        bounds = np.ascontiguousarray(offsets, dtype=np.int64)
        spans = bounds.ndim == 1 and len(bounds) > 1 and bounds[0] == 0
        if not spans or bounds[-1] != len(times) or times.min() < 0:
            raise InputError(
                "Groups need durations that are not negative, and offsets that run from 0 to the "
                "number of dwells."
            )
        sizes = np.diff(bounds)
        if np.any(sizes < 1) or (classes is None and np.any(sizes % 2 == 0)):
            raise InputError("Each group must start and end with an opening: give it an odd size.")
        if classes is None:
            classes = np.repeat(bounds[:-1] % 2 == 0, sizes)
            classes[1::2] ^= True
        arrays: dict[str, NDArray[Any]] = {
            "durations": times,
            "offsets": bounds,
            "classes": one_each(classes, len(times), "classes", "the groups").astype(np.int16),
        }
        flags = {"cut": cut, "gap_before": gap_before, "gap_after": gap_after, "begun": begun}
        for name, marks in flags.items():
            marks = np.full(len(sizes), sweeps and name == "cut") if marks is None else marks
            arrays[name] = one_each(marks, len(sizes), name, "the groups").astype(bool)
        time_left = np.where(arrays["cut"], 0.0, np.inf) if time_left is None else time_left
        arrays["time_left"] = one_each(time_left, len(sizes), "time_left", "the groups")
        for name, array in arrays.items():
            object.__setattr__(self, name, read_only(array))
        object.__setattr__(self, "sweeps", sweeps)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def alternating(self) -> bool:
        """Whether there are two classes, and each group starts and ends with a whole opening."""
        if self.sweeps or self.cut.any() or self.begun.any() or self.classes.max() > 1:
            return False
        ends = np.concatenate([self.offsets[:-1], self.offsets[1:] - 1])
        return bool(self.classes[ends].all())

    @property
    def is_open(self) -> Booleans:
        """Which of ``durations`` are openings, at any level."""
        return self.classes != 0

    @property
    def whole(self) -> Booleans:
        """Which of ``durations`` are neither cut short at either end nor first latencies."""
        whole = np.ones(len(self.durations), bool)
        whole[self.offsets[1:][self.cut] - 1] = False
        whole[self.offsets[:-1][self.begun | self.sweeps]] = False
        return whole

    def times(self, index: int) -> Floats:
        """The durations of the whole dwells of one class."""
        return self.durations[self.whole & (self.classes == index)]

    @property
    def open_times(self) -> Floats:
        """The durations of all the whole openings."""
        return self.durations[self.whole & self.is_open]

    @property
    def closed_times(self) -> Floats:
        """The durations of all the whole closings within groups."""
        return self.times(0)

    @property
    def first_latencies(self) -> Floats:
        """The time to the first detected opening, in each sweep that has one."""
        return self.durations[self.offsets[:-1][(np.diff(self.offsets) > 1) & self.sweeps]]


def form_groups(
    intervals: Intervals,
    dead_time: DeadTimeLike,
    t_crit: Quantity | None = None,
    *,
    levels: Sequence[int] | None = None,
    keep_unfinished: bool = False,
    drop_stacked: bool = False,
) -> Groups:
    """The groups of apparent dwells in a record.

    Unusable dwells, and closed dwells longer than ``t_crit``, separate groups. ``levels`` are
    those of the classes, rising from 0; by default every level but 0 is open. With two classes,
    each group is trimmed to start and end with an opening.

    ``keep_unfinished`` keeps the last dwell of each segment, marked as cut, marks the first as
    begun, and trims no group. ``drop_stacked`` leaves out groups that reach above level 1.
    """
    dead_time, name = DeadTime.of(dead_time), intervals.source.name
    many = levels is not None and len(levels) > 2
    classed = _classed(intervals, levels, drop_stacked)
    dwells, starts = apparent(classed, dead_time, many)
    kept, first = dwells.usable.copy(), changes(dwells.segment)
    last = np.roll(first, -1)
    if keep_unfinished:
        ends = intervals.segment_offsets[intervals.segment[starts[last]] + 1]
        spoilt = np.append(0, np.cumsum(~intervals.usable))
        kept[last] = spoilt[ends] == spoilt[starts[last]]
    gaps = np.zeros(len(dwells), bool)
    if t_crit is not None:
        t_crit = seconds(t_crit)
        if t_crit <= 0:
            raise InputError(f't_crit is {format_time(t_crit)}. Give a time above 0, as in "4 ms".')
        gaps = ~dwells.is_open & (dwells.duration > t_crit)
        kept &= ~gaps
        # An unusable stretch may hide openings. A closing that its segment cuts off hides none.
        gaps &= np.logical_and.reduceat(intervals.usable, starts)
    if keep_unfinished:
        # A first dwell counts only for what it tells of the next.
        kept &= ~first | (np.roll(kept | gaps, -1) & ~last)
    elif not many:
        # Classes alternate, so a closing stays exactly when its neighbours do.
        padded = np.pad(kept, 1)
        kept &= dwells.is_open | (padded[:-2] & padded[2:])
    if not kept.any():
        raise InputError(
            f"{name}: no dwell is left at a dead time of {dead_time}, because no opening is "
            f"detected, usable and finished. {CHECK_UNITS}"
        )
    if drop_stacked:
        kept = _unstacked(intervals, starts, kept)
    offsets = np.append(np.flatnonzero((changes(kept) | first)[kept]), np.count_nonzero(kept))
    heads, tails = offsets[:-1], offsets[1:] - 1
    time_left = None
    if keep_unfinished:
        elapsed = np.cumsum(dwells.duration)
        time_left = (elapsed[last][np.cumsum(first) - 1] - elapsed)[kept][tails]
    return Groups(
        dwells.duration[kept],
        offsets,
        dwells.level[kept],
        cut=last[kept][tails],
        gap_before=(np.roll(gaps, 1) & ~first)[kept][heads],
        gap_after=(np.roll(gaps, -1) & ~last)[kept][tails],
        begun=(first & keep_unfinished)[kept][heads],
        time_left=time_left,
    )


def form_sweeps(
    intervals: Intervals,
    dead_time: DeadTimeLike,
    *,
    levels: Sequence[int] | None = None,
    drop_stacked: bool = False,
    open_start: bool = False,
) -> Groups:
    """Each segment as one group, which begins closed at time 0 and keeps its unfinished last dwell.

    A sweep ends at its first unusable interval. ``levels`` are as for `form_groups`, and
    ``drop_stacked`` leaves out sweeps that reach above level 1. With ``open_start`` the channel
    may be open before the jump, so a sweep's first interval counts however brief it is.
    """
    bounds = intervals.segment_offsets
    kept = within(bounds[:-1], first_in_segments(~intervals.usable, bounds), len(intervals))
    if drop_stacked:
        kept &= ~np.logical_or.reduceat(intervals.level > 1, bounds[:-1])[intervals.segment]
    if not kept.any():
        raise InputError(
            f"{intervals.source.name}: no sweep is left, because each starts with an unusable "
            f"interval{' or has stacked openings' * drop_stacked}. Check that the jump is at the "
            'start of each segment, or say where it is, as in window = "5 ms".'
        )
    sound = _classed(selected(intervals, kept), levels, False)
    detected = DeadTime.of(dead_time).detects(sound.duration, sound.is_open)
    # Each sweep gets a closed interval of no length at time 0, which counts as detected.
    heads = sound.segment_offsets[:-1]
    detected[heads] |= open_start
    duration, classes = np.insert(sound.duration, heads, 0.0), np.insert(sound.level, heads, 0)
    detected = np.insert(detected, heads, True)
    heads = heads + np.arange(len(heads))
    begins = np.zeros(len(duration), bool)
    begins[detected] = changes(classes[detected])
    begins[heads] = True
    starts = np.flatnonzero(begins)
    offsets = np.append(np.searchsorted(starts, heads), len(starts))
    return Groups(np.add.reduceat(duration, starts), offsets, classes[starts], sweeps=True)


def _classed(intervals: Intervals, levels: Sequence[int] | None, merged: bool) -> Intervals:
    """The intervals, with each one's class in the place of its level."""
    if levels is None or merged:
        plain = intervals.level.max() <= 1
        return intervals if plain else intervals.replaced(is_open=intervals.is_open)
    index: NDArray[np.int16] = np.full(max(*levels, intervals.level.max()) + 1, -1, np.int16)
    index[list(levels)] = np.arange(len(levels))
    classes = index[intervals.level]
    strange = (classes < 0) & intervals.usable
    if strange.any():
        at = int(strange.argmax())
        raise InputError(
            f"{intervals.source.name}, interval {at + 1}: the level is {intervals.level[at]}, but "
            f"the classes have the levels {', '.join(map(str, levels))}. Add a class for it under "
            "[classes], with a state."
        )
    return intervals.replaced(level=np.where(classes < 0, len(levels) - 1, classes))


def _unstacked(intervals: Intervals, starts: Integers, kept: Booleans) -> Booleans:
    """Which of the ``kept`` dwells, which begin at ``starts``, lie in groups of single openings."""
    stacked = np.logical_or.reduceat(intervals.level > 1, starts)
    run = np.cumsum(changes(kept))
    left = kept & ~np.isin(run, run[stacked & kept])
    if not left.any():
        raise InputError(
            f"{intervals.source.name}: every group has stacked openings, so drop_stacked leaves "
            "none. Give a t_crit that separates the activations of single channels, or fit all "
            f"the channels, with channels = {intervals.level.max()} or more."
        )
    return left


@dataclass(frozen=True, eq=False)
class DwellLists:
    """Apparent open and closed dwells whose order is not known.

    Parameters
    ----------
    open, closed : array_like
        The durations, in seconds.

    Examples
    --------
    >>> ionchan.DwellLists(open=[0.001, 0.003], closed=[0.02]).open
    array([0.001, 0.003])
    """

    open: NDArray[np.float64]
    closed: NDArray[np.float64]

    def __post_init__(self) -> None:
        for name in ("open", "closed"):
            times = finite_numbers(getattr(self, name), "duration", f"the list of {name} dwells")
            if times.min() < 0:
                raise InputError(
                    f"the list of {name} dwells, dwell {times.argmin() + 1}: the duration is "
                    f"{format_time(times.min())}. Remove negative durations."
                )
            object.__setattr__(self, name, read_only(times))

    def detected(self, dead_time: DeadTimeLike) -> "DwellLists":
        """The dwells that last at least the dead time, with a warning if there are others.

        Parameters
        ----------
        dead_time : DeadTime, float, str or mapping
            As for `DeadTime.of`.
        """
        dead_time = DeadTime.of(dead_time)
        kept = {}
        for name, times in (("open", self.open), ("closed", self.closed)):
            kept[name] = times[dead_time.detects(times, name == "open")]
            limit = format_time(getattr(dead_time, name))
            if not len(kept[name]):
                raise InputError(
                    f"No {name} dwell lasts as long as the dead time of {limit}; the longest lasts "
                    f"{format_time(times.max())}. Check the units of both."
                )
            if len(kept[name]) < len(times):
                warnings.warn(
                    f"Left out {len(times) - len(kept[name]):,} of {len(times):,} {name} dwells "
                    f"as shorter than the dead time of {limit}. With no order they cannot be "
                    "joined to their neighbours, which biases the fit: make the lists at this "
                    "dead time if you can.",
                    IonchanWarning,
                    stacklevel=2,
                )
        return DwellLists(**kept)
