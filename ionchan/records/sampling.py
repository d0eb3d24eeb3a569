"""Sampled records: their interval, and the dead time and t_crit that act on whole samples."""

import math
from dataclasses import dataclass
from typing import Literal, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import note
from ionchan.base.units import format_time
from ionchan.records.clock import coherence, find_step
from ionchan.records.dead_time import DeadTime
from ionchan.records.groups import DwellLists
from ionchan.records.intervals import Intervals

# A time within this share of a sample of a whole number of them means that number.
_NEAR = 0.01

_FOUND: WeakKeyDictionary[Intervals, float | None] = WeakKeyDictionary()

_Data = TypeVar("_Data", bound=Intervals | DwellLists)


@dataclass(frozen=True)
class Timing:
    """The dead time, ``t_crit`` and sampling interval that act on a record, in seconds."""

    dead_time: DeadTime
    t_crit: float | None = None
    sampling: float | None = None

    @classmethod
    def placed(cls, dead_time: DeadTime, t_crit: float | None, sampling: float | None) -> "Timing":
        """With the times moved to half samples, where they divide the durations as before.

        A duration of m samples stands for true ones from m − ½ to m + ½. So if the shortest that
        is detected has m samples, the dead time that acts is m − ½ of them.
        """
        if sampling is None:
            return cls(dead_time, t_crit)

        def half_below(samples: int) -> float:
            return float(f"{(max(samples, 1) - 0.5) * sampling:.15g}")

        limits = (dead_time.open, dead_time.closed)
        dead_time = DeadTime(*(half_below(math.ceil(t / sampling - _NEAR)) for t in limits))
        if t_crit is not None:
            t_crit = half_below(math.floor(t_crit / sampling + _NEAR) + 1)
        return cls(dead_time, t_crit, sampling)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was used, in words, if the record is sampled."""
        if self.sampling is None:
            return ()
        gap = "" if self.t_crit is None else f", and t_crit as {format_time(self.t_crit)}"
        return (
            note(
                "whole-samples",
                f"Durations are whole samples of {format_time(self.sampling)}, so the dead time "
                f"acts as {self.dead_time}{gap}: half a sample from the nearest durations.",
            ),
        )


def find_sampling(data: Intervals | DwellLists | Floats) -> float | None:
    """The grid that the durations lie on, in seconds, or None if they are continuous.

    An interval that the file states counts only if they lie on it.
    """
    if not isinstance(data, Intervals):
        return find_step(_durations(data))
    if data not in _FOUND:
        _FOUND[data] = find_step(_durations(data), data.source.sampling)
    return _FOUND[data]


def sampling_of(
    data: Intervals | DwellLists, setting: float | Literal["none"] | None
) -> float | None:
    """The sampling interval that acts, given what the user said of it."""
    if setting == "none":
        return None
    if setting is None:
        return find_sampling(data)
    durations = _durations(data)
    if coherence(durations[:200], setting) > 0.9:
        return setting
    found = find_step(durations, setting)
    if found is not None and abs(found / setting - 1) < 0.01:
        return found
    short = durations[durations < 100 * setting][:200]
    if coherence(short, setting) > 0.5:
        return setting
    name = data.source.name if isinstance(data, Intervals) else "the lists of dwells"
    truth = "lie on no grid" if found is None else f"are multiples of {format_time(found)}"
    raise InputError(
        f"{name}: sampling is {format_time(setting)}, but the durations {truth}. Leave sampling "
        "out, and check the unit of the durations."
    )


def on_grid(data: _Data, step: float | None) -> _Data:
    """The same data, with each duration rounded to a whole number of samples."""
    if step is None:
        return data
    if isinstance(data, DwellLists):
        lists = DwellLists(whole_samples(data.open, step), whole_samples(data.closed, step))
        return cast(_Data, lists)
    return cast(_Data, data.replaced(duration=whole_samples(data.duration, step)))


def whole_samples(durations: Floats, step: float) -> Floats:
    """The nearest multiples of ``step``."""
    return np.rint(durations / step) * step


def _durations(data: Intervals | DwellLists | Floats) -> Floats:
    if isinstance(data, DwellLists):
        # Each list may be in order of time, so the two are dealt together.
        lists = (data.open, data.closed)
        places = np.concatenate([np.linspace(0, 1, len(times)) for times in lists])
        data = np.concatenate(lists)[np.argsort(places, kind="stable")]
    elif isinstance(data, Intervals):
        sound = data.usable.copy()
        # The end of a sweep, or of a selection, need not fall on a sample.
        if len(data) > 20:
            sound[data.segment_offsets[1:] - 1] = False
        data = data.duration[sound]
    return data[data > 0]
