"""Signals from columns of numbers: text tables (Axon's ATF among them), workbooks and arrays."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.clock import even_clock, find_clock, is_time
from ionchan.records.formats.cells import is_failed_number, number, quantity
from ionchan.records.formats.sheets import Row, Sheet, text_sheet, workbook_sheets
from ionchan.records.formats.titles import is_comment
from ionchan.traces.formats.signals import Signal, joined_sweeps

_OF_DWELLS = re.compile(r"(?i)dwell|duration|length|level|state|class|ideal|start|event")

SLOWEST = 0.005
"""A step of time with no unit is in seconds if it is below this, and else cannot be told."""

_UNIT = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$|[_/ ]([fpnuµμm]?[AVs]|m?sec)\s*$")
_TIME = re.compile(r"(?i)^\W*(t|x|sec|seconds|m?s)\b|^t_|time")
_SWEEP_HEADING = re.compile(r"(?i)\W*(series|sweep|trace|episode|record|segment)[\s_#:=]*\d+")
_PATCHMASTER_SERIES = re.compile(r"(?:Series|Sweep|Trace)_(\d+_\d+)")
_MISWRITTEN = re.compile(r"\s*(\([\d.,]+\)|[\d.,]+-)\s*")
_UNIT_ALONE = re.compile(r"[fpnuµμm]?[AVs]|m?sec")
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
    def is_time(self) -> bool:
        """Whether it rises as times do, and is no ramp of voltage or current."""
        return is_time(self.values) and not self.unit.endswith(("V", "A"))

    @property
    def is_continuous(self) -> bool:
        """Whether it varies as a noisy current does, and not as a label or a command."""
        head = self.values[:5000]
        return (
            len(np.unique(head)) > 12 and np.mean(head[1:] != head[:-1]) > 0.5 and not is_time(head)
        )


def read(path: Path) -> list[Signal]:
    """A signal for each column of numbers, or for each set of columns or blocks that are sweeps."""
    signals: list[Signal] = []
    titles: list[str] = []
    series = ""
    with _sheet(path) as sheet:
        for block in _blocks(sheet):
            first = _first_row(block.head)
            for row in block.head[:first]:
                if match := _PATCHMASTER_SERIES.match("".join(row[:1])):
                    series = match[1]
            heads = _columns(block.head, first)
            if len(titles) == len(heads) and not any(head.title for head in heads.values()):
                heads = {k: replace(heads[k], title=x) for k, x in zip(heads, titles, strict=True)}
            titles = [head.title for head in heads.values()]
            signals += [replace(s, series=series) for s in _block_signals(block, first, heads)]
    return joined_sweeps(signals)


def _blocks(sheet: Sheet) -> Iterator[Sheet]:
    """The table, divided where a heading such as "Sweep 2" or its titles come among the data."""
    first = _first_row(sheet.head)
    pattern, above = _numeric(sheet.head[first]), [_trimmed(row) for row in sheet.head[:first]]
    start, in_data = 0, True

    def is_heading(row: Row) -> bool:
        return bool(_SWEEP_HEADING.match(row[0])) or (any(row) and _trimmed(row) in above)

    def start_of_block(item: tuple[int, Row]) -> int:
        nonlocal start, in_data
        index, row = item
        if index > first and row and not (in_data and row[0][:1].isdigit()):
            if not in_data:
                in_data = _numeric(row) == pattern
            elif is_heading(row) and _numeric(row) != pattern:
                start, in_data = index, False
        return start

    for index, items in groupby(enumerate(chain(sheet.head, sheet.rest)), start_of_block):
        rows = (row for _, row in items)
        head = list(islice(rows, len(sheet.head)))
        # A heading with nothing under it is a sweep that was never recorded.
        if not index or any(_numeric(row) == pattern for row in head):
            yield replace(sheet, head=head, rest=rows, first_row=sheet.first_row + index)


def _block_signals(sheet: Sheet, first: int, heads: dict[int, Column]) -> list[Signal]:
    width, blocks, numbers = max(max(heads) + 1, len(_trimmed(sheet.head[first]))), [], []
    for rows, batch in sheet.batches(first):
        kept = [i for i, row in enumerate(batch) if _holds_samples(row)]
        numbers.append(np.array(kept, np.int32) + rows.start)
        cells = [batch[i] for i in kept]
        blocks.append([_values(cells, k, heads[k].unit, numbers[-1], width, sheet) for k in heads])
    row_numbers = np.concatenate(numbers)
    columns = [
        replace(head, values=np.concatenate(parts))
        for head, parts in zip(heads.values(), zip(*blocks, strict=True), strict=True)
    ]
    return signals_of(columns, lambda index: f"row {row_numbers[index]:,}")


def _holds_samples(row: Row) -> bool:
    return bool(row) and (row[0][:1].isdigit() or (any(row) and not is_comment(row)))


def looks_like_trace(path: Path) -> bool:
    """Whether a table starts with evenly spaced times and a noisy current, and names no dwells."""
    try:
        with _sheet(path) as sheet:
            head = next(_blocks(sheet)).head
            columns = list(_columns(head, _first_row(head)).values())
    except InputError:
        # The reader of dwells will say what is wrong with it.
        return False
    time = time_column(columns)
    if time is None or any(_OF_DWELLS.search(column.title) for column in columns):
        return False
    clock = find_clock(time.values)
    times = max(np.split(time.values, clock.offsets[1:-1]), key=len)
    even = np.linspace(times[0], times[-1], len(times))
    is_even = len(times) > len(time.values) / 6 and np.abs(times - even).max() < clock.step
    is_timed = is_even and (clock.step < SLOWEST or bool(time.unit))
    return bool(is_timed) and any(column.is_continuous for column in columns)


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


def _number(cell: str) -> float | None:
    """The number in a cell, which may be followed by a unit."""
    value = number(cell)
    return number(quantity(cell)[0]) if value is None else value


def _numeric(row: Row) -> list[int]:
    """The places of the cells that hold a number, or a failed attempt at one."""
    return [
        k
        for k, cell in enumerate(row)
        if _number(cell) is not None or is_failed_number(cell) or _MISWRITTEN.fullmatch(cell)
    ]


def _first_row(head: list[Row]) -> int:
    """The first of a run of rows that have numbers in the same columns, or that lack some."""
    rows = [(index, _numeric(row)) for index, row in enumerate(head) if _holds_samples(row)]
    for place, (index, numeric) in enumerate(rows):
        following = [later for _, later in rows[place + 1 : place + 9]]
        if numeric and len(following) > 1 and following.count(numeric) > 0.7 * len(following):
            first = index
            for earlier, own in reversed(rows[:place]):
                row = head[earlier]
                others = [cell for k, cell in enumerate(row) if cell.strip() and k not in own]
                # A row with one mistyped number is data, and is refused as that.
                is_mistyped = len(others) == 1 and re.search(r"\d[.,]\d", others[0])
                is_data = own and set(own) <= set(numeric) and (not others or is_mistyped)
                if not is_data or len(row) <= numeric[-1]:
                    break
                first = earlier
            # pandas titles columns 0, 1, 2 and so on.
            cells = [cell for cell in head[first] if cell]
            next_row = next(head[later] for later, _ in rows if later > first)
            is_counted = len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
            return first + (is_counted and _number(next_row[head[first].index("0")]) == 0)
    raise InputError(
        "has no columns of numbers. Give a trace, such as a table of time and current."
    )


def _columns(head: list[Row], first: int) -> dict[int, Column]:
    """The start of each column of numbers, by its place in a row."""
    data = [row for row in head[first:] if _holds_samples(row)]
    typical = max(data[:9], key=lambda row: len(_numeric(row)))
    above = [row for row in head[:first] if len(_numeric(row)) < sum(map(bool, row))]
    if len(above) > 1 and _SWEEP_HEADING.fullmatch(" ".join(above[-1]).strip()):
        above.pop()
    titles = _titles(above, typical)
    # An ATF file names the signal that each column is a sweep of.
    groups = next((row for row in above if row[0].strip() == "Signals="), [])
    columns = {}
    for k in _numeric(typical):
        cells = [row[k] for row in data if k < len(row)]
        known = np.array([value for value in map(_number, cells) if value is not None])
        group = groups[k] if 0 < k < len(groups) else None
        column = Column(unicodedata.normalize("NFKC", titles[k]), known, group)
        unit = next(filter(None, (_cell_unit(cell) for cell in cells[:9])), "")
        has_unit = column.unit or not unit
        columns[k] = column if has_unit else replace(column, title=f"{column.title} ({unit})")
    return columns


def _cell_unit(cell: str) -> str:
    return quantity(cell)[1].replace("a", "A")


def _titles(above: list[Row], typical: Row) -> list[str]:
    """A title for each cell of a ``typical`` row of data, with its unit from any row of units."""
    width = len(_trimmed(typical))
    rows = []
    for row in above[-2:]:
        # Where spaces divide the columns, they also divide a name from its unit.
        joined = re.sub(r"\t(?=[(\[])", " ", "\t".join(_trimmed(row))).lstrip("#\t ").split("\t")
        if len(_trimmed(row)) == width or (len(row) == len(typical) and len(joined) != width):
            fitting = row[:width]
        else:
            # R gives its column of row numbers no title.
            is_numbered = len(joined) == width - 1 and typical[0] == "1"
            fitting = [""] * is_numbered + joined
        cells = [cell.strip(" #") if re.search(r"\w", cell) else "" for cell in fitting]
        rows.append(cells if len(cells) == width else None)
    if not rows or rows[-1] is None:
        return [""] * width
    names = rows[0] if len(rows) == 2 and rows[0] and all(rows[0][1:]) else None
    bare = [cell.strip("()[]") for cell in rows[-1]]
    known = [bool(_UNIT_ALONE.fullmatch(cell)) for cell in bare if cell]
    if not (all(known) or (names and any(map(seconds_per_unit, bare)))):
        return rows[-1]
    return [
        f"{_UNIT.sub('', name)} ({unit})" if unit else name
        for name, unit in zip(names or [""] * width, bare, strict=True)
    ]


def _values(
    rows: list[Row], k: int, unit: str, numbers: np.ndarray, width: int, sheet: Sheet
) -> Floats:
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
        elif (own := _cell_unit(cell)) and (scale := _ratio(own, unit)):
            values[index] = scale * (_number(cell) or 0.0)
        elif cell.strip(" \x1a") and not is_failed_number(cell):
            raise InputError(
                f"row {numbers[index]:,}, column {k + 1}: found {cell.strip()[:40]!r}, which is "
                "not a number. Correct it, or empty the cell to mark the sample as missing."
            )
    return values


def _ratio(unit: str, other: str) -> float | None:
    """How many of the ``other`` unit make one ``unit``, if both are of time or both of current."""
    for size in (seconds_per_unit, lambda text: Signal("", text, []).picoamps):
        if (first := size(unit)) and (second := size(other)):
            return first / second
    return None


def time_column(columns: list[Column]) -> Column | None:
    """The column of times: one that says so, or else the first that rises, but for a row count."""
    rising = [column for column in columns if column.is_time]
    titled = [column for column in rising if _TIME.search(column.title)]
    uncounted = [column for column in rising if np.any(np.diff(column.values[:50]) != 1)]
    return next(iter(titled or uncounted or rising), None)


def signals_of(columns: list[Column], place: Callable[[int], str]) -> list[Signal]:
    """A signal for each column but the time, or for each group. ``place`` names a row."""
    time = time_column(columns)
    groups: dict[tuple[str, str], list[Column]] = {}
    for position, column in enumerate(columns, 1):
        if column is not time and not column.is_time:
            name = column.group or sweepless(column.name) or f"column {position}"
            groups.setdefault((name, column.unit), []).append(column)
    if not groups:
        raise InputError("has no column of current. Give a table of time and current.")
    base, cuts = Signal("", "", []), []
    if time is not None:
        time = replace(time, values=_with_missing_times(np.asarray(time.values, float)))
        clock = even_clock(time.values, place)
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
    for (name, unit), members in sorted(
        groups.items(), key=lambda group: not group[1][0].is_continuous
    ):
        timed = time is not None and len(members[0].values) == len(time.values)
        sweeps = [part for member in members for part in np.split(member.values, cuts * timed)]
        signals.append(replace(base, name=name.strip(), unit=unit, sweeps=sweeps))
    return signals


def sweepless(name: str) -> str:
    """A column's or an array's name without the number of its sweep."""
    if not _SWEEP.search(name) or re.search(r"\d+_\d+_\d+_\d+", name):
        return name
    return _SWEEP.sub("", name).strip(" _") or "sweeps"


def _with_missing_times(times: Floats) -> Floats:
    """The times with a few that are missing filled in, from the nearest that is known before."""
    is_known = np.isfinite(times)
    if is_known.all() or is_known.mean() < 0.95:
        return times
    known, missing = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    nearest = known[np.maximum(np.searchsorted(known, missing) - 1, 0)]
    changes = np.diff(times[known]) / np.diff(known)
    step = changes[np.abs(changes) <= 2 * np.quantile(np.abs(changes), 0.9)].mean()
    filled = times.copy()
    # Rounding keeps the filled times as short as the written ones.
    filled[missing] = (times[nearest] + step * (missing - nearest)).round(12)
    return filled


def seconds_per_unit(unit: str, step: float = math.inf) -> float | None:
    """A unit of time in seconds. With no unit, a ``step`` that is short enough is in seconds."""
    try:
        return units.seconds_per(re.sub(r"(?i)^seconds?$", "s", unit))
    except InputError:
        return 1.0 if step < SLOWEST else None


def _timed(signal: Signal, time: Column, step: float) -> Signal:
    stated = time.unit or time.name
    if (unit := seconds_per_unit(stated, step)) is None:
        return signal
    details = ("The times state no unit, and were taken as seconds.",)
    return replace(
        signal,
        sampling=float(f"{step * unit:.12g}"),
        start=float(time.values[0]) * unit,
        details=() if seconds_per_unit(stated) else details,
    )
