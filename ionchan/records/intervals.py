"""A record as it was read: intervals in order, each at a level.

Also its windows and excluded stretches, and the matching of its levels to classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.units import format_time
from ionchan.records.formats import table
from ionchan.records.formats.cells import LevelColumn
from ionchan.records.formats.sheets import frame_sheet
from ionchan.records.levels import classify, nearest_levels
from ionchan.records.options import ReadOptions
from ionchan.records.source import ReadIntervals, Source
from ionchan.records.values import (
    MAX_LEVEL,
    finite_numbers,
    one_each,
    read_only,
    truths,
)

Stretch = tuple[float, float]

# Sums of durations are rounded, so an overlap this brief, in seconds, is none.
_SLIVER = 1e-10


@dataclass(frozen=True, eq=False, init=False)
class Intervals:
    """An idealised record: intervals in order of time, as read-only arrays of one length.

    Parameters
    ----------
    duration : array_like
        In seconds. An interval with a negative duration is unusable.
    is_open : array_like of bool, optional
        Give this or ``level``.
    usable : array_like of bool, optional
        False for artefacts. By default all are usable.
    segment : array_like, optional
        Labels. Each change starts a new segment, and segments are then numbered from 0.
    source : Source, optional
        Where the record came from. `read` fills this in.
    level : array_like of int, optional
        Conductance levels, of which 0 is closed.
    amplitude : array_like, optional
        In any unit.
    has_levels : bool, optional
        Whether the levels were stated, and did not just follow from ``is_open`` or from amplitudes.

    Examples
    --------
    >>> ionchan.Intervals([0.002, 0.01, 0.001], level=[1, 0, 2]).is_open
    array([ True, False,  True])
    """

    duration: NDArray[np.float64]
    is_open: NDArray[np.bool_]
    usable: NDArray[np.bool_]
    segment: NDArray[np.int32]
    source: Source
    level: NDArray[np.int16]
    amplitude: NDArray[np.float64] | None
    has_levels: bool

    def __init__(
        self,
        duration: ArrayLike,
        is_open: ArrayLike | None = None,
        usable: ArrayLike | None = None,
        segment: ArrayLike | None = None,
        *,
        source: Source | None = None,
        level: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        has_levels: bool | None = None,
    ) -> None:
        source = source or Source()
        name = source.name
        times = finite_numbers(duration, "duration", name)
        size = len(times)
        good = times >= 0
        if usable is not None:
            good &= truths(usable, size, "usable", name)
        numbers = np.zeros(size, np.int32)
        if segment is not None:
            labels = one_each(segment, size, "segment", name)
            if np.any(labels != labels):
                raise InputError(f"{name}: a segment is NaN. Give every interval one.")
            np.cumsum(labels[1:] != labels[:-1], out=numbers[1:])
        levels = _levels(is_open, level, size, name)
        arrays = {"duration": times, "usable": good, "segment": numbers}
        for key, array in (arrays | {"level": levels, "is_open": levels != 0}).items():
            object.__setattr__(self, key, read_only(array))
        if amplitude is not None:
            amplitude = one_each(amplitude, size, "amplitude", name)
            amplitude = read_only(finite_numbers(amplitude, "amplitude", name))
        stated = level is not None if has_levels is None else has_levels
        for key, value in (("source", source), ("amplitude", amplitude), ("has_levels", stated)):
            object.__setattr__(self, key, value)

    def __len__(self) -> int:
        return len(self.duration)

    @property
    def segment_offsets(self) -> NDArray[np.int64]:
        """The index at which each segment starts, followed by the number of intervals."""
        changes = np.flatnonzero(self.segment[1:] != self.segment[:-1]) + 1
        return np.concatenate([[0], changes, [len(self)]])

    def replaced(self, **changes: Any) -> "Intervals":
        """A copy with some of the constructor's arguments changed.

        Parameters
        ----------
        **changes
            Any of those of `Intervals`.
        """
        if "is_open" in changes or "level" in changes:
            changes = {"is_open": None, "level": None, "has_levels": None} | changes
        return replace(self, **changes)

    @classmethod
    def from_arrays(
        cls,
        durations: ArrayLike,
        levels: ArrayLike,
        *,
        time_unit: str,
        open_levels: Sequence[float | str] | None = None,
        threshold: float | None = None,
        usable: ArrayLike | None = None,
        segment: ArrayLike | None = None,
    ) -> "Intervals":
        """Make a record from durations in any unit, and levels, amplitudes or words.

        Parameters
        ----------
        durations : array_like
        levels : array_like
            Whole levels, amplitudes, or the words "open" and "closed".
        time_unit : {"s", "ms", "us", "ns"}
        open_levels, threshold : optional
            As for `read`.
        usable, segment : array_like, optional
            As for `Intervals`.

        Examples
        --------
        >>> ionchan.Intervals.from_arrays([2, 10], ["open", "closed"], time_unit="ms").duration
        array([0.002, 0.01 ])
        """
        name = Source.name
        options = ReadOptions(time_unit=time_unit, open_levels=open_levels, threshold=threshold)
        unit = options.unit(name, stated=None)
        times = finite_numbers(durations, "duration", name)
        values = one_each(levels, len(times), "levels", name)
        if values.dtype.kind in "biuf":
            found = classify(finite_numbers(values, "level", name), options, name)
        else:
            column = LevelColumn(name, "level", options)
            cells = [str(value) for value in values]
            found = column.classify(column.parse(cells, range(1, len(cells) + 1)))
        whole = assembled(ReadIntervals(unit.to_seconds(times), found, Source(time_unit=unit.name)))
        return whole.replaced(usable=usable, segment=segment)

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> "Intervals":
        """Make a record from a table, which is read as one in a file is.

        Parameters
        ----------
        frame : pandas.DataFrame
        **options
            Those of `read`.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"level": [1, 0], "dwell_ms": [2, 10]})
        >>> ionchan.Intervals.from_frame(frame).duration
        array([0.002, 0.01 ])
        """
        return assembled(table.read(frame_sheet(frame), ReadOptions.of(options)))


def assembled(columns: ReadIntervals) -> Intervals:
    """The intervals that a reader found."""
    levels, source, usable = columns.levels, columns.source, columns.usable
    if levels.unusable is not None:
        usable = ~levels.unusable if usable is None else usable & ~levels.unusable
    return Intervals(
        columns.duration,
        usable=usable,
        segment=columns.segment,
        source=replace(
            source,
            details=source.details + levels.details,
            warnings=levels.warnings + source.warnings,
        ),
        level=levels.level,
        amplitude=levels.amplitude,
        has_levels=levels.stated,
    )


def selected(intervals: Intervals, kept: NDArray[Any]) -> Intervals:
    """The intervals that a mask or an array of indices picks."""
    keys = ("duration", "usable", "segment", "level", "is_open", "amplitude")
    arrays = {key: getattr(intervals, key) for key in keys}
    picked = {key: None if array is None else array[kept] for key, array in arrays.items()}
    return intervals.replaced(**picked, has_levels=intervals.has_levels)


def _levels(
    is_open: ArrayLike | None, level: ArrayLike | None, size: int, name: str
) -> NDArray[np.int16]:
    opened = None if is_open is None else truths(is_open, size, "is_open", name)
    if level is None:
        if opened is None:
            raise InputError(f"{name}: give 'is_open' or 'level' for each interval.")
        return opened.astype(np.int16)
    values = one_each(level, size, "level", name)
    whole = values.dtype.kind in "biu" or (
        values.dtype.kind == "f" and bool(np.all(values == np.rint(values)))
    )
    if not whole or values.min() < 0 or values.max() > MAX_LEVEL:
        raise InputError(
            f"{name}: 'level' must hold whole numbers from 0 to {MAX_LEVEL:,}. "
            "For amplitudes or words, use Intervals.from_arrays."
        )
    levels = values.astype(np.int16, copy=False)
    if opened is None or np.array_equal(opened, levels != 0):
        return levels
    # `dataclasses.replace(intervals, is_open=...)` passes the former levels too.
    return np.where(opened, np.maximum(levels, 1), 0).astype(np.int16)


def clock(intervals: Intervals) -> Floats:
    """The time at which each interval starts, then the total, with segments laid end to end."""
    return np.append(0.0, np.cumsum(np.maximum(intervals.duration, 0.0)))


def windowed(intervals: Intervals, window: Stretch) -> Intervals:
    """The part of each segment between two times from its start, in seconds."""
    kept, before, after = _in_window(intervals, window)
    return selected(intervals.replaced(duration=intervals.duration - (before + after)), kept)


def window_clock(intervals: Intervals, window: Stretch) -> Floats:
    """When each interval of `windowed` starts, on the `clock` of the whole record."""
    kept, before, _ = _in_window(intervals, window)
    return (clock(intervals)[:-1] + before)[kept]


def _in_window(intervals: Intervals, window: Stretch) -> tuple[NDArray[np.bool_], Floats, Floats]:
    """Which intervals reach into the window, and the time of each before it and after it."""
    times = clock(intervals)
    origin = times[intervals.segment_offsets[:-1]][intervals.segment]
    begin, end = times[:-1] - origin, times[1:] - origin
    kept = (end > window[0] + _SLIVER) & (begin < window[1] - _SLIVER)
    if not kept.any():
        raise InputError(
            f"{intervals.source.name}: the window starts at {format_time(window[0])}, but its "
            f"longest segment lasts {format_time(end.max())}. Check the unit."
        )
    return kept, np.maximum(window[0] - begin, 0.0), np.maximum(end - window[1], 0.0)


def excluded(intervals: Intervals, stretches: Sequence[Stretch], *, sweeps: bool) -> Intervals:
    """The record with each interval that reaches into one of ``stretches`` marked unusable.

    Their times are those of `clock`. With ``sweeps``, the whole of such a segment is unusable.
    """
    times, left_out = clock(intervals), np.zeros(len(intervals), bool)
    for begin, end in stretches:
        if begin >= times[-1]:
            raise InputError(
                f"{intervals.source.name}: a stretch to exclude starts at {format_time(begin)}, "
                f"but the record lasts {format_time(times[-1])}. Check the unit."
            )
        left_out |= (times[1:] > begin + _SLIVER) & (times[:-1] < end - _SLIVER)
    if sweeps:
        left_out = np.isin(intervals.segment, intervals.segment[left_out])
    if left_out.all():
        raise InputError(f"{intervals.source.name}: exclude leaves nothing of it. Check the times.")
    return intervals.replaced(usable=intervals.usable & ~left_out)


@dataclass(frozen=True)
class Classes:
    """The level of each class, rising from 0, and perhaps its amplitude in the file's own unit.

    No levels stand for two classes, in which every level but 0 is open.
    """

    levels: tuple[int, ...] = ()
    amplitudes: tuple[float | None, ...] = ()

    def by_level(self, channels: int) -> dict[int, float] | None:
        """The amplitude of each level in a patch, if every open class has one."""
        opened = [amplitude for amplitude in self.amplitudes[1:] if amplitude is not None]
        if not opened or len(opened) < len(self.levels) - 1:
            return None
        closed = self.amplitudes[0] or 0.0
        if channels > 1:
            # One level too many, so that a patch with more channels is noticed.
            return {n: closed + n * (opened[0] - closed) for n in range(channels + 2)}
        return dict(zip(self.levels, [closed, *opened], strict=True))


def with_classes(intervals: Intervals, classes: Classes, channels: int) -> Intervals:
    """The intervals, with levels where the file has only amplitudes, or open and closed."""
    if intervals.has_levels or (channels == 1 and not classes.levels):
        return intervals
    if channels == 1 and len(classes.levels) == 2:
        return intervals.replaced(level=intervals.is_open * classes.levels[1])
    name, amplitudes = intervals.source.name, classes.by_level(channels)
    if intervals.amplitude is not None and amplitudes is not None:
        level = nearest_levels(intervals.amplitude, amplitudes, name)
        least = min(list(amplitudes)[1:], key=lambda n: abs(amplitudes[n] - amplitudes[0]))
        return intervals.replaced(level=np.where(level == 0, least, level) * intervals.is_open)
    if channels > 1:
        if intervals.level.max() > 1 or not _varied(intervals):
            return intervals
    elif intervals.level.max() == len(classes.levels) - 1:
        return intervals.replaced(level=np.array(classes.levels)[intervals.level])
    if intervals.amplitude is None:
        raise InputError(
            f"{name}: tells only open from closed, but the mechanism has {len(classes.levels)} "
            "classes. Give a file with levels or amplitudes."
        )
    typical = np.median(intervals.amplitude[intervals.is_open]) if intervals.is_open.any() else 1
    raise InputError(
        f"{name}: has amplitudes and no levels. Give each open class its amplitude under "
        f"[classes], as in open = {{ level = 1, amplitude = {typical:.3g} }}."
    )


def check_channels(intervals: Intervals, channels: int) -> None:
    """Refuse a record in which more channels are open than the patch is said to hold."""
    beyond = intervals.usable & (intervals.level > channels)
    if beyond.any():
        at, most = int(beyond.argmax()), int(intervals.level[beyond].max())
        raise InputError(
            f"{intervals.source.name}, interval {at + 1}: the level is {intervals.level[at]}, but "
            f"channels = {channels}. Its levels reach {most}, so the patch holds at least that "
            f"many: write channels = {most} or more."
        )


def _varied(intervals: Intervals) -> bool:
    """Whether the openings differ in amplitude, so that some may be of several channels."""
    if intervals.amplitude is None or not intervals.is_open.any():
        return False
    return bool(np.ptp(intervals.amplitude[intervals.is_open]) > 0)
