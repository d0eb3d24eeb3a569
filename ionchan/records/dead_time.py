"""The dead time, and the apparent dwells that are left when briefer intervals are missed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Integers
from ionchan.base.errors import InputError
from ionchan.base.units import Quantity, format_time, seconds
from ionchan.records.intervals import Intervals

# An interval may fall short of the dead time by this fraction, which absorbs rounding in files.
SLACK = 1e-6

CHECK_UNITS = (
    "Check the unit of the dead time (a bare number is in seconds) and that of the durations."
)


@dataclass(frozen=True)
class DeadTime:
    """The shortest opening and the shortest closing that a recording detects.

    Parameters
    ----------
    open, closed : float or str
        In seconds, or as in ``"30 us"``. They are kept in seconds. Zero is allowed.

    Examples
    --------
    >>> print(ionchan.DeadTime(open="30 us", closed=2e-5))
    30 us (open) and 20 us (closed)
    """

    open: float
    closed: float

    def __post_init__(self) -> None:
        for name in ("open", "closed"):
            time = seconds(getattr(self, name))
            if time < 0:
                raise InputError(
                    f"The dead time is {format_time(time)}, but it cannot be negative. "
                    'Give the shortest interval that is detected, such as "30 us".'
                )
            object.__setattr__(self, name, time)

    @classmethod
    def of(cls, value: "DeadTimeLike") -> "DeadTime":
        """From one time, such as ``3e-5`` or ``"30 us"``, or a mapping with both classes.

        Parameters
        ----------
        value : DeadTime, float, str or mapping
            A number is in seconds. A mapping has the keys ``open`` and ``closed``.
        """
        if isinstance(value, DeadTime):
            return value
        if not isinstance(value, Mapping):
            return cls(seconds(value), seconds(value))
        if set(value) != {"open", "closed"}:
            raise InputError(
                f"The dead time has the keys {list(value)}, but needs 'open' and 'closed'. "
                'Write { open = "30 us", closed = "20 us" }, or one time for both.'
            )
        return cls(seconds(value["open"]), seconds(value["closed"]))

    def detects(
        self, duration: NDArray[np.float64], is_open: NDArray[np.bool_] | bool
    ) -> NDArray[np.bool_]:
        """Which intervals last at least their class's dead time, less the slack.

        Parameters
        ----------
        duration : ndarray
            In seconds.
        is_open : ndarray of bool, or bool
        """
        return np.where(
            is_open, duration >= self.open * (1 - SLACK), duration >= self.closed * (1 - SLACK)
        )

    def __str__(self) -> str:
        if self.open == self.closed:
            return format_time(self.open)
        return f"{format_time(self.open)} (open) and {format_time(self.closed)} (closed)"


IDEAL = DeadTime(0, 0)
"""That of a recording that misses nothing."""


DeadTimeLike = DeadTime | Quantity | Mapping[str, Quantity]


def apparent_dwells(
    intervals: Intervals, dead_time: DeadTimeLike, *, by_level: bool = False
) -> Intervals:
    """The record as it appears when intervals shorter than the dead time are missed.

    Each segment starts at its first detected, usable interval. An apparent dwell runs from a
    detected interval to the next detected interval of another class. It is unusable if any part
    of it is, or if it is the last of its segment and so unfinished. The classes are open and
    closed or, ``by_level``, the levels.
    """
    return apparent(intervals, DeadTime.of(dead_time), by_level)[0]


def apparent(
    intervals: Intervals, dead_time: DeadTime, by_level: bool
) -> tuple[Intervals, Integers]:
    """The apparent dwells, and the index of the interval at which each starts."""
    detected = dead_time.detects(intervals.duration, intervals.is_open)
    bounds = intervals.segment_offsets
    firsts = first_in_segments(detected & intervals.usable, bounds)
    started = within(firsts, bounds[1:], len(intervals))
    detected &= started
    if not detected.any():
        raise InputError(
            f"{intervals.source.name}: no dwell is detected, because no usable interval lasts as "
            f"long as the dead time of {dead_time}; the longest lasts "
            f"{format_time(intervals.duration.max())}. {CHECK_UNITS}"
        )
    classes = intervals.level if by_level else intervals.is_open
    begins = np.zeros(len(intervals), bool)
    begins[detected] = changes(classes[detected])
    begins[firsts[firsts < bounds[1:]]] = True
    starts = np.flatnonzero(begins)

    lengths = np.where(started, intervals.duration, 0.0)
    duration = np.add.reduceat(np.maximum(lengths, 0.0, out=lengths), starts)
    del lengths
    usable = np.logical_and.reduceat(intervals.usable, starts)
    segment = intervals.segment[starts]
    usable &= ~np.roll(changes(segment), -1)
    dwells = Intervals(
        duration,
        usable=usable,
        segment=segment,
        source=intervals.source,
        level=classes[starts],
        has_levels=by_level,
    )
    return dwells, starts


def first_in_segments(marked: Booleans, bounds: Integers) -> Integers:
    """The index of each segment's first marked interval, or else that of the segment's end."""
    candidates = np.append(np.flatnonzero(marked), len(marked))
    return np.minimum(candidates[np.searchsorted(candidates, bounds[:-1])], bounds[1:])


def changes(values: NDArray[Any]) -> Booleans:
    """Which values differ from the one before. The first does."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def within(starts: Integers, ends: Integers, size: int) -> Booleans:
    """A mask of the ranges from each start up to its end, which are in order and disjoint."""
    edges = np.concatenate([[0], np.column_stack([starts, ends]).ravel(), [size]])
    return np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))
