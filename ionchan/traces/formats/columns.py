"""From named columns of numbers to signals: which is time, and which are sweeps of one signal."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base import units
from ionchan.base.errors import InputError
from ionchan.traces.formats.clock import clock_of, is_time
from ionchan.traces.formats.signals import Signal

SLOWEST = 0.005
"""A step of time with no unit is in seconds if it is below this, and else cannot be told."""

_UNIT = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$|[_/ ]([fpnuµμm]?[AVs]|m?sec)\s*$")
_TIME = re.compile(r"(?i)^\W*(t|x|sec|seconds|m?s)\b|^t_|time")
_SWEEP = re.compile(r"(?i)(sweep|trace|episode|record|section)[\s_#]*\d+|^c\d{3}_|\s*#\d+")


@dataclass(frozen=True, eq=False)
class Column:
    """Values under a ``title``, which may end in a unit. Those of one ``group`` are sweeps."""

    title: str
    values: np.ndarray
    group: str | None = None

    @property
    def unit(self) -> str:
        """The unit that the title states, or nothing."""
        match = _UNIT.search(self.title)
        return (match[1] or match[2] or "") if match else ""

    @property
    def name(self) -> str:
        """The title with no unit."""
        return _UNIT.sub("", self.title).strip()

    @property
    def is_continuous(self) -> bool:
        """Whether it varies as a noisy current does, and not as a label or a command."""
        head = self.values[:5000]
        return (
            len(np.unique(head)) > 12 and np.mean(head[1:] != head[:-1]) > 0.5 and not is_time(head)
        )


def time_column(columns: list[Column]) -> Column | None:
    """The column of times: one that says so, or else the first that rises, but for a row count."""
    rising = [column for column in columns if is_time(column.values)]
    titled = [column for column in rising if _TIME.search(column.title)]
    uncounted = [column for column in rising if np.any(np.diff(column.values[:50]) != 1)]
    return next(iter(titled or uncounted or rising), None)


def signals_of(columns: list[Column], place: Callable[[int], str]) -> list[Signal]:
    """A signal for each column but the time, or for each group. ``place`` names a row."""
    time = time_column(columns)
    groups: dict[str, list[Column]] = {}
    for number, column in enumerate(columns, 1):
        if column is not time and not is_time(column.values):
            name = _SWEEP.sub("", column.name).strip(" _") if _SWEEP.search(column.name) else None
            key = column.group or (f"{name or 'sweeps'} " if name is not None else column.name)
            groups.setdefault(key or f"column {number}", []).append(column)
    if not groups:
        raise InputError("has no column of current. Give a table of time and current.")
    base, cuts = Signal("", "", []), []
    if time is not None:
        clock = clock_of(np.asarray(time.values, float), place)
        cuts = list(clock.offsets[1:-1])
        base = _timed(base, time, clock.step)
        if clock.gaps:
            gaps = (
                f"The clock is uneven: time jumps ahead {clock.gaps:,} time(s), the first break "
                f"being at {place(cuts[0])}. Each even stretch was taken as a sweep of its own."
            )
            base = replace(base, start=0.0, warnings=(gaps,))
    signals = []
    for name, members in sorted(groups.items(), key=lambda group: not group[1][0].is_continuous):
        timed = time is not None and len(members[0].values) == len(time.values)
        sweeps = [part for member in members for part in np.split(member.values, cuts * timed)]
        signals.append(replace(base, name=name.strip(), unit=members[0].unit, sweeps=sweeps))
    return signals


def _timed(signal: Signal, time: Column, step: float) -> Signal:
    try:
        stated = time.unit or time.name
        unit, details = units.seconds_per(re.sub(r"(?i)^seconds?$", "s", stated)), ()
    except InputError:
        if step >= SLOWEST:
            return signal
        unit, details = 1.0, ("The times state no unit, and were taken as seconds.",)  # type: ignore[assignment]
    sampling = float(f"{step * unit:.12g}")
    return replace(signal, sampling=sampling, start=float(time.values[0]) * unit, details=details)
