"""TAC's .evt files.

After ``Events``, each row is a transition: its sweep, its time in seconds, the currents before and
after it in amperes, and the new level. Each row after ``Segments`` gives a sweep, a count, and the
start and end of that many stretches that were analysed.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ionchan.base import files
from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.records.formats.cells import NumberColumn, number
from ionchan.records.levels import classify
from ionchan.records.options import ReadOptions, TimeUnit
from ionchan.records.source import ReadIntervals, Source

_SECTION = r'^[ \t"]*{}[ \t\r",;]*$'
_FIELDS = {"sweep": 0, "time": 1, "current": 3, "level": 4}
_ROWS_AT_ONCE = 4096
_PICOAMPERES = 1e12


def recognises(head: str, path: Path) -> bool:
    """Whether a file that starts with this text is one of TAC's."""
    found = [
        re.search(_SECTION.format(section), head, re.IGNORECASE | re.MULTILINE)
        for section in ("sweeps", "segments", "events")
    ]
    return sum(map(bool, found)) >= (1 if path.suffix.lower() == ".evt" else 2)


def read(path: Path, options: ReadOptions) -> ReadIntervals:
    """The intervals between a sweep's transitions. Amplitudes are in pA."""
    name = str(path)
    options.refuse(name, "a TAC file", "sheet", "duration_column", "class_column", "threshold")
    unit = options.unit(name, stated=TimeUnit(1))
    with files.open_text(path) as stream:
        rows = ((row, cells) for row, line in enumerate(stream, 1) if (cells := _cells(line)))
        stretches = _stretches(rows, name)
        events = _events(rows, name)
    sweep, time = events["sweep"], events["time"]
    joined = sweep[1:] == sweep[:-1]
    if not joined.any():
        raise InputError(f"{name}: holds no intervals, as no sweep has two transitions.")
    if np.any(back := joined & (time[1:] < time[:-1])):
        raise InputError(
            f"{name}, row {events['row'][1:][back][0]:.0f}: its time is earlier than that of the "
            "row before. Put the events in order of time."
        )
    skipped = _skipped(sweep, time, stretches)[joined]
    details = ["each interval runs from one transition to the next"]
    if skipped.any():
        details.append(f"unusable, as they span time that was not analysed: {skipped.sum():,}")
    levels = classify(events["level"][:-1][joined], options, name, "level")
    if events["current"].any():
        levels = replace(levels, amplitude=events["current"][:-1][joined] * _PICOAMPERES)
    starts = np.diff(sweep[:-1][joined], prepend=np.nan) != 0
    source = Source(name, "tac", unit.name, tuple(details), whole_sweeps=False)
    return ReadIntervals(np.diff(time).round(12)[joined], levels, source, ~skipped, starts)


def _cells(line: str) -> list[str]:
    """A row's cells, whether tabs, spaces, semicolons or commas divide them."""
    cells = re.sub(r'[;"\x1a]', " ", line).split()
    if len(cells) == 1:
        cells = [cell for cell in cells[0].split(",") if cell]
    return [] if cells and cells[0].startswith("#") else cells


def _stretches(rows: Iterable[tuple[int, list[str]]], name: str) -> dict[float, Floats]:
    """The start and end of each analysed stretch, by sweep, from the rows up to ``Events``."""
    stretches: dict[float, Floats] = {}
    section = ""
    for _, cells in rows:
        values = np.array([number(cell) for cell in cells], dtype=float)
        if len(cells) == 1 and np.isnan(values[0]):
            section = cells[0].casefold()
            if section == "events":
                return stretches
        elif section == "segments" and len(values) > 3 and len(values) == 2 + 2 * values[1]:
            stretches[float(values[0])] = values[2:].reshape(-1, 2)
    raise InputError(f"{name}: has no line 'Events', so it is cut off or not TAC's. Copy it again.")


def _events(rows: Iterable[tuple[int, list[str]]], name: str) -> dict[str, Floats]:
    columns = {what: NumberColumn(name, what) for what in _FIELDS}
    parts: dict[str, list[Floats]] = {what: [np.empty(0)] for what in (*_FIELDS, "row")}
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        numbers = [row for row, _ in batch]
        parts["row"].append(np.array(numbers, dtype=float))
        for what, index in _FIELDS.items():
            cells = ["".join(cells[index : index + 1]) for _, cells in batch]
            parts[what].append(columns[what].parse(cells, numbers))
    for column in columns.values():
        column.finish()
    return {what: np.concatenate(values) for what, values in parts.items()}


def _skipped(sweep: Floats, time: Floats, stretches: dict[float, Floats]) -> Booleans:
    """Which steps from one transition to the next pass over time between two stretches."""
    skipped = np.zeros(len(time) - 1, bool)
    for number_, pairs in stretches.items():
        if len(pairs) > 1:
            starts, ends = np.sort(pairs, axis=0).T
            middles = ((starts[1:] + ends[:-1]) / 2)[starts[1:] > ends[:-1]]
            skipped |= (sweep[1:] == number_) & (np.diff(np.searchsorted(middles, time)) != 0)
    return skipped
