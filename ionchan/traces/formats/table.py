"""Signals from columns of numbers: text tables (Axon's ATF among them), workbooks and arrays."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.clock import even_clock, is_time
from ionchan.records.formats.cells import is_failed_number, number
from ionchan.records.formats.sheets import Row, Sheet, text_sheet, workbook_sheets
from ionchan.traces.formats.signals import Signal

_OF_DWELLS = re.compile(r"(?i)dwell|duration|length|level|state|class|ideal|start|event")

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


def read(path: Path) -> list[Signal]:
    """A signal for each column of numbers, or for each set of columns that are sweeps."""
    with _sheet(path) as sheet:
        first = _first_row(sheet.head)
        heads = _columns(sheet.head, first)
        width, blocks, numbers = len(_trimmed(sheet.head[first])), [], []
        for rows, batch in sheet.batches(first):
            kept = [i for i, row in enumerate(batch) if any(row) and not row[0].startswith("#")]
            numbers.append(np.array(kept, np.int32) + rows.start)
            cells = [batch[i] for i in kept]
            blocks.append([_values(cells, k, numbers[-1], width, sheet) for k in heads])
        row_numbers = np.concatenate(numbers)
    columns = [
        Column(head.title, np.concatenate(parts), head.group)
        for head, parts in zip(heads.values(), zip(*blocks, strict=True), strict=True)
    ]
    return signals_of(columns, lambda index: f"row {row_numbers[index]:,}")


def looks_like_trace(path: Path) -> bool:
    """Whether a table starts with evenly spaced times and a noisy current, and names no dwells."""
    try:
        with _sheet(path) as sheet:
            columns = list(_columns(sheet.head, _first_row(sheet.head)).values())
    except InputError:
        return False
    time = time_column(columns)
    if time is None or any(_OF_DWELLS.search(column.title) for column in columns):
        return False
    even = np.linspace(time.values[0], time.values[-1], len(time.values))
    step = even[1] - even[0]
    timed = np.abs(time.values - even).max() < step and (step < SLOWEST or bool(time.unit))
    return bool(timed) and any(column.is_continuous for column in columns)


@contextmanager
def _sheet(path: Path) -> Iterator[Sheet]:
    if path.suffix.lower() == ".xlsx":
        with workbook_sheets(path, None) as sheets:
            yield sheets[0]
    else:
        with text_sheet(path) as sheet:
            yield sheet


def _trimmed(row: Row) -> Row:
    return row[: max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)]


def _numeric(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row) if number(cell) is not None or is_failed_number(cell)]


def _first_row(head: list[Row]) -> int:
    """The first of a run of rows that have numbers in the same columns."""
    rows = [(index, _numeric(row)) for index, row in enumerate(head) if any(row)]
    for place, (index, numeric) in enumerate(rows):
        following = [later for _, later in rows[place + 1 : place + 9]]
        alike = len(following) > 1 and following.count(numeric) > 0.7 * len(following)
        if numeric and alike and not head[index][0].startswith("#"):
            return index
    raise InputError(
        "has no columns of numbers. Give a trace, such as a table of time and current."
    )


def _columns(head: list[Row], first: int) -> dict[int, Column]:
    """The start of each column of numbers, by its place in a row."""
    above = [row for row in head[:first] if any(row)]
    width = len(_trimmed(head[first]))
    titles = _titles(above, width)
    # An ATF file names the signal that each column is a sweep of.
    groups = next((row for row in above if row[0].strip() == "Signals="), [])
    columns = {}
    for k in _numeric(head[first]):
        values = [number(row[k]) for row in head[first:] if k < len(row)]
        known = np.array([value for value in values if value is not None])
        columns[k] = Column(
            unicodedata.normalize("NFKC", titles[k]),
            known,
            groups[k] if 0 < k < len(groups) else None,
        )
    return columns


def _titles(above: list[Row], width: int) -> list[str]:
    rows = []
    for row in above[-2:]:
        joined = re.sub(r"\t(?=[(\[])", " ", "\t".join(_trimmed(row))).lstrip("#\t ")
        fitting = _trimmed(row) if len(_trimmed(row)) == width else joined.split("\t")
        rows.append([cell.strip(" #") for cell in fitting] if len(fitting) == width else None)
    if not rows or rows[-1] is None:
        return [""] * width
    is_units = all(re.fullmatch(r"[(\[]?([fpnuµμm]?[AVs]|m?sec)?[)\]]?", cell) for cell in rows[-1])
    if not is_units:
        return rows[-1]
    names = rows[0] if len(rows) == 2 and rows[0] else [""] * width
    return [f"{name} ({unit.strip('()[]')})" for name, unit in zip(names, rows[-1], strict=True)]


def _values(rows: list[Row], k: int, numbers: np.ndarray, width: int, sheet: Sheet) -> Floats:
    """Column ``k`` of some rows. An empty cell, or one that says NaN, is a missing sample."""
    try:
        if max(map(len, rows), default=0) <= width:
            return np.array([row[k].replace(",", ".") for row in rows], dtype=float)
    except (ValueError, IndexError):
        pass
    values = np.full(len(rows), math.nan)
    for index, row in enumerate(rows):
        if sheet.delimiter == "," and _numeric(row[width:]):
            raise InputError(
                f"row {numbers[index]:,}: has more numbers than the first row. If commas mark its "
                "decimals too, save it with tabs or semicolons between the columns."
            )
        cell = row[k] if k < len(row) else ""
        if (value := number(cell)) is not None:
            values[index] = value
        elif cell.strip(" \x1a") and not is_failed_number(cell):
            raise InputError(
                f"row {numbers[index]:,}, column {k + 1}: found {cell.strip()[:40]!r}, which is "
                "not a number. Correct it, or empty the cell to mark the sample as missing."
            )
    return values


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
    for position, column in enumerate(columns, 1):
        if column is not time and not is_time(column.values):
            name = _SWEEP.sub("", column.name).strip(" _") if _SWEEP.search(column.name) else None
            key = column.group or (f"{name or 'sweeps'} " if name is not None else column.name)
            groups.setdefault(key or f"column {position}", []).append(column)
    if not groups:
        raise InputError("has no column of current. Give a table of time and current.")
    base, cuts = Signal("", "", []), []
    if time is not None:
        clock = even_clock(np.asarray(time.values, float), place)
        cuts = list(clock.offsets[1:-1])
        base = _timed(base, time, clock.step)
        if clock.gaps:
            gaps = warning(
                "gaps-in-time",
                f"The clock is uneven: time jumps ahead {clock.gaps:,} time(s), the first break "
                f"being at {place(cuts[0])}. Each even stretch was taken as a sweep of its own.",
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
