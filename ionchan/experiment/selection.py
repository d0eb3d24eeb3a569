"""A record's ``select``: which of its clusters are kept, by Popen, size, time or mode."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Booleans
from ionchan.base.errors import InputError, check_whole, located, suggestion
from ionchan.base.notices import Notice, note
from ionchan.base.units import format_time
from ionchan.records import Intervals
from ionchan.records.clusters import Openings
from ionchan.records.dead_time import within

Range = tuple[float, float]

_EXAMPLE = "select = { popen = [0.5, 1], min_openings = 20, mode = 2 }"
_GUARD = 5
"""So many openings on each side of a switch of mode are left out, since its place is uncertain."""


@dataclass(frozen=True)
class Selection:
    """The ranges that a cluster's ``popen``, ``duration`` and ``time`` must lie in, in seconds.

    A ``mode`` keeps the stretches that are in it, which may be parts of clusters.
    """

    popen: Range | None = None
    min_openings: int | None = None
    duration: Range | None = None
    time: Range | None = None
    mode: int | None = None

    @classmethod
    def of(cls, given: "Selection | Mapping[str, Any]") -> "Selection":
        """From the value of a record's ``select``."""
        if isinstance(given, Selection):
            return given
        known = [field.name for field in fields(cls)]
        values: dict[str, Any] = {}
        with located("select"):
            if not isinstance(given, Mapping) or not given:
                raise InputError(f"found {given!r}. Write a table, as in {_EXAMPLE}.")
            for key, value in given.items():
                if key not in known:
                    raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")
                if key in ("min_openings", "mode"):
                    check_whole(key, str(value) if isinstance(value, bool) else value, 1)
                    values[key] = int(value)
                else:
                    values[key] = _range(key, value, _share if key == "popen" else _time)
        return cls(**values)

    def as_table(self) -> dict[str, Any]:
        """As a spec has it."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in given.items()}

    def kept(self, openings: Openings) -> Booleans:
        """Which of a record's openings are kept. It raises if none is."""
        table = openings.table()
        passes = table["openings"] >= (self.min_openings or 1)
        for key, limits in (("popen", self.popen), ("duration", self.duration)):
            if limits is not None:
                passes &= table[key].between(*limits)
        if self.time is not None:
            ends = table["start"] + table["duration"]
            passes &= (table["start"] >= self.time[0]) & (ends <= self.time[1])
        kept = passes.to_numpy()[openings.cluster]
        if self.mode is not None:
            kept = kept & _in_mode(openings, self.mode)
        if not kept.any():
            raise InputError(
                f"select keeps none of the record's {len(table):,} clusters, since none has "
                f"{' and '.join(self._criteria())}. `ionchan clusters` lists them. Without a "
                "t_crit, an unbroken record is one cluster."
            )
        return kept

    def note(self, openings: Openings, kept: Booleans) -> Notice:
        """What was kept, and what was left out."""
        total, lost = int(openings.cluster[-1]) + 1, np.count_nonzero(~kept)
        gone = total - len(np.unique(openings.cluster[kept]))
        text = (
            f"only clusters{' or their parts' * (self.mode is not None)} with "
            f"{' and '.join(self._criteria())} were kept. That left out {gone:,} of {total:,} "
            f"clusters whole, and {lost:,} of {len(kept):,} openings in all"
        )
        if lost:
            popen = openings.totals(kept.astype(np.int64))["popen"]
            text += f", whose Popen was {popen[0]:.3g} against {popen[1]:.3g} in the rest"
        return note("selected", f"{text}.")

    def _criteria(self) -> Iterator[str]:
        if self.popen is not None:
            yield f"a Popen from {self.popen[0]:g} to {self.popen[1]:g}"
        if self.min_openings is not None:
            yield f"at least {self.min_openings:,} openings"
        for words, times in (("a length", self.duration), ("a place in time", self.time)):
            if times is not None:
                end = "" if times[1] == math.inf else f" to {format_time(times[1])}"
                yield f"{words} from {format_time(times[0])}{end}"
        if self.mode is not None:
            yield f"gating mode {self.mode}"


def with_only(intervals: Intervals, openings: Openings, kept: Booleans) -> Intervals:
    """The record with all other openings unusable, and the closings beside them in clusters."""
    joins = ~openings.is_last & ~(kept & np.roll(kept, -1))
    lost = within(openings.first[~kept], openings.stop[~kept], len(intervals))
    lost |= within(openings.stop[joins], np.roll(openings.first, -1)[joins], len(intervals))
    return intervals.replaced(usable=intervals.usable & ~lost)


def _in_mode(openings: Openings, mode: int) -> Booleans:
    from ionchan.records.modes import find_modes  # It needs numba, which is slow to import.

    modes = find_modes(openings)
    if mode > modes.count:
        found = "one mode" if modes.count == 1 else f"{modes.count} modes"
        raise InputError(f"select has mode = {mode}, but the record shows {found}.")
    kept = modes.labels == mode
    for after in np.flatnonzero((np.diff(modes.labels) != 0) & ~openings.is_last[:-1]) + 1:
        kept[max(after - _GUARD, 0) : after + _GUARD] = False
    return kept


def _range(key: str, given: Any, read: Callable[[Any], float]) -> Range:
    with located(key):
        if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
            low, high = map(read, given)
            if 0 <= low < high:
                return low, high
        example = "[0.5, 1]" if key == "popen" else '["10 ms", inf]'
        raise InputError(f"found {given!r}. Give a lower and a higher limit, as in {example}.")


def _share(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) <= 1:
        raise InputError(f"{given!r} is not a probability. Give a number from 0 to 1.")
    return float(given)


def _time(given: Any) -> float:
    return math.inf if given == math.inf else units.seconds(given)
