"""Reading intervals from a table of dwells, of samples or of transitions, and lists of dwells."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base import files
from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.base.units import format_time
from ionchan.records.clock import find_clock
from ionchan.records.formats import events
from ionchan.records.formats.cells import (
    AmplitudeColumn,
    ColumnParser,
    FlagColumn,
    LabelColumn,
    LevelColumn,
    TimeColumn,
    TruthColumn,
    UnknownColumn,
    bare,
    is_failed_number,
    is_value,
    quantity,
)
from ionchan.records.formats.column_map import TIMELINES, ColumnMap, find_columns
from ionchan.records.formats.rows import Rows
from ionchan.records.formats.scan import decode_flags
from ionchan.records.formats.sheets import Sheet, text_sheet
from ionchan.records.formats.titles import (
    VAGUEST_DURATION,
    chosen_column,
    data_rows,
    find_titles,
    titled,
)
from ionchan.records.levels import Kind, Levels, with_amplitudes
from ionchan.records.options import MILLISECONDS, ReadOptions, TimeUnit, spelled
from ionchan.records.source import ReadIntervals, Source
from ionchan.records.values import check_count

# Files drop trailing zeros, so a time's rounding is read from this many rows on each side.
_NEIGHBOURS = 4


def read(sheet: Sheet, options: ReadOptions) -> ReadIntervals:
    """The intervals in a table."""
    name = sheet.name
    column_map = find_columns(sheet, options)
    if column_map.events_alone:
        return events.read(sheet, column_map, options)
    if column_map.format in TIMELINES:
        return _read_timeline(sheet, column_map, options)
    levels = LevelColumn(name, _level_name(column_map), options, sheet.delimiter)
    unit = _duration_unit(column_map, options, name)
    rows = Rows(sheet, column_map)
    with np.errstate(all="ignore"):
        arrays = _parse(rows, levels, unit, options)

    duration = arrays.pop("duration")
    duration /= unit.per_second
    warnings: tuple[str, ...] = ()
    values = arrays.pop("level")
    _refuse_samples(values, column_map, name)
    found = levels.classify(values, _level_kind(column_map))
    if "amplitude" in arrays:
        found = with_amplitudes(found, arrays["amplitude"])
    usable = arrays.get("usable", np.ones(len(duration), bool))
    if "unusable" in arrays:
        usable &= ~arrays["unusable"]
    starts = arrays.get("segment", np.zeros(len(duration), bool))
    if "flags" in arrays:
        sound, sweep_starts = decode_flags(arrays["flags"])
        usable, starts = usable & sound, starts | sweep_starts
    if "after" in arrays and not arrays["after"][:-1].all():
        starts[1:] |= arrays["after"][:-1]
    gaps, whole = 0, True
    if "gap" in arrays:
        gaps = int(np.count_nonzero(arrays["gap"] & ~starts))
        starts |= arrays["gap"]
        whole = not gaps and _are_sweeps(arrays["start"], duration, starts)
        if arrays["gap"].mean() > 0.5:
            warnings += (
                warning(
                    "events-not-contiguous",
                    f"{name}: most events do not start where the one before ends, so each is a "
                    "segment of its own. Check that the table is in order of time and lists "
                    "closings too.",
                ),
            )
    source = Source(name, column_map.format, unit.name, rows.details(), warnings, None, gaps, whole)
    return ReadIntervals(duration, found, source, usable, starts)


def _parse(
    rows: Rows, levels: LevelColumn, unit: TimeUnit, options: ReadOptions
) -> dict[str, NDArray[Any]]:
    """Each role's values, with start and end times reduced to where the gaps are."""
    name, delimiter, column_map = rows.sheet.name, rows.sheet.delimiter, rows.column_map
    clocks = [role for role in ("start", "end") if role in column_map.columns]
    units = {role: column_map.unit(role, name, options) or unit for role in clocks}
    columns: dict[str, ColumnParser] = {
        "duration": TimeColumn(name, "duration", delimiter, unit, column_map.cell_unit("duration")),
        "level": levels,
        **{
            role: TimeColumn(name, f"{role} time", delimiter, own, column_map.cell_unit(role))
            for role, own in units.items()
        },
        "amplitude": AmplitudeColumn(name, "amplitude", delimiter),
        "after": UnknownColumn(name, "next state"),
        "segment": LabelColumn(name, "segment"),
        "usable": TruthColumn(name, "usable mark"),
        "unusable": TruthColumn(name, "unusable mark"),
        "flags": FlagColumn(name, "flag", delimiter),
    }
    # Clampfit keeps its times in single precision.
    find_gaps = GapFinder(2.0**-23 if column_map.format == "clampfit" else 1e-12)
    per_second = {role: own.per_second for role, own in units.items()}
    last_sample = None
    parts = defaultdict(list)
    count = 0
    for numbers, text in rows:
        count += len(numbers)
        check_count(count, name)
        batch = {role: columns[role].parse(text[role], numbers) for role in columns if role in text}
        if "start" in batch:
            start, scale = batch["start"], per_second["start"] / unit.per_second
            if "end" in batch:
                end = batch.pop("end") * (per_second["start"] / per_second["end"])
                if last_sample is None:
                    lengths = batch["duration"] * scale if "duration" in batch else None
                    last_sample = inclusive_step(start, end, lengths)
                end += last_sample
                batch.setdefault("duration", (end - start) / scale)
            else:
                end = start + batch["duration"] * scale
            batch["gap"] = find_gaps(
                start,
                end,
                [quantity(cell)[0] for cell in text["start"]]
                if column_map.cell_unit("start")
                else text["start"],
            )
        for role, values in batch.items():
            parts[role].append(values)
    check_count(count, name)
    for column in columns.values():
        column.finish()
    return {role: np.concatenate(parts.pop(role)) for role in list(parts)}


def _refuse_samples(levels: NDArray[Any], column_map: ColumnMap, name: str) -> None:
    """Refuse rows that mostly repeat the class before them, unless a title calls them dwells."""
    if "duration" not in column_map.columns or column_map.format == "clampfit" or len(levels) < 20:
        return
    title = column_map.title("duration")
    if title.role == "duration" and title.rank < VAGUEST_DURATION:
        return
    if np.mean(levels[1:] != levels[:-1]) < 0.3:
        raise InputError(
            f"{name}: most rows repeat the class before them, so they are not dwells in order of "
            f"time. If each is one sample, leave out {spelled('duration_column')}, and give "
            f"{spelled('format')} as samples."
        )


def _are_sweeps(start: NDArray[Any], duration: NDArray[Any], starts: NDArray[Any]) -> bool:
    """Whether the segments all start at one time or are all as long, as whole sweeps do."""
    firsts = np.union1d([0], np.flatnonzero(starts))
    lengths = np.add.reduceat(duration, firsts)
    return bool(np.ptp(start[firsts]) == 0 or np.ptp(lengths) <= 1e-3 * lengths.max())


def _duration_unit(column_map: ColumnMap, options: ReadOptions, name: str) -> TimeUnit:
    stated = column_map.unit(
        "duration" if "duration" in column_map.columns else "start", name, options
    )
    usual, hint = None, ""
    if column_map.format == "clampfit":
        usual = ("start" in column_map.columns and column_map.title("start").unit) or MILLISECONDS
    elif column_map.format == "scan-text" and column_map.columns["duration"] == 0:
        hint = "It looks like SCAN's three columns, which may be in s or in ms. "
    elif options.format == "scan-text":
        usual = MILLISECONDS
    elif column_map.format == "scan-text":
        hint = "It looks like SCAN's listing, which is normally in ms. "
    return options.unit(name, stated, usual, hint)


def _level_kind(column_map: ColumnMap) -> Kind:
    if column_map.format == "scan-text" or "flags" in column_map.columns:
        return "idealised" if column_map.title("level").role != "level" else "level"
    role = column_map.title("level").role
    if role == "amplitude":
        return "amplitude"
    return "level" if role == "level" or column_map.format == "clampfit" else "unknown"


def _level_name(column_map: ColumnMap) -> str:
    return (
        "amplitude" if _level_kind(column_map) in ("amplitude", "idealised") else "class or level"
    )


def _read_timeline(sheet: Sheet, column_map: ColumnMap, options: ReadOptions) -> ReadIntervals:
    """The intervals that the rows mark out."""
    name, delimiter = sheet.name, sheet.delimiter
    if column_map.format == "samples" and "time" not in column_map.columns and options.step is None:
        raise InputError(
            f"{name}: has one row to a sample, and no times. Give the sampling interval with "
            '--sampling, such as 100us; in a spec or in Python, sampling = "100 us".'
        )
    unit = column_map.unit("time", name, options) if "time" in column_map.columns else None
    levels = LevelColumn(name, "class or level", options, delimiter)
    columns: dict[str, ColumnParser] = {
        "level": levels,
        "time": TimeColumn(name, "time", delimiter, unit, column_map.cell_unit("time")),
        "amplitude": AmplitudeColumn(name, "amplitude", delimiter),
        "segment": LabelColumn(name, "segment"),
    }
    rows, parts = Rows(sheet, column_map), dict[str, list[NDArray[Any]]]()
    has_traces = "trace 2" in column_map.columns
    for numbers, text in _traces_in_turn(rows) if has_traces else rows:
        parts.setdefault("row", []).append(np.array(numbers, np.int32))
        for role, batch in text.items():
            parts.setdefault(role, []).append(columns[role].parse(batch, numbers))
    check_count(len(parts.get("row", ())), name)
    for column in columns.values():
        column.finish()
    arrays = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
    kind: Kind = "level" if column_map.title("level").role in ("level", "after") else "unknown"
    found = levels.classify(arrays["level"], kind)
    starts = arrays.get("segment", np.zeros(len(found.level), bool))
    source = Source(name, column_map.format, details=rows.details())
    if column_map.format == "samples":
        return _from_samples(arrays, found, starts, source, options, column_map)
    unit = options.unit(name, unit)
    source = replace(source, time_unit=unit.name, whole_sweeps=False)
    ending = column_map.title("time").role == "end"
    return _from_transitions(unit.to_seconds(arrays["time"]), found, starts, source, ending)


def _traces_in_turn(rows: Rows) -> Iterator[tuple[Sequence[int], dict[str, list[str]]]]:
    """The rows of a table that has a column for each trace, as if each were under the last."""
    numbers: list[int] = []
    columns: dict[str, list[str]] = defaultdict(list)
    for own_numbers, text in rows:
        numbers += own_numbers
        check_count(len(numbers) * len(text), rows.sheet.name)
        for role, cells in text.items():
            columns[role] += map(sys.intern, cells)
    times = columns.pop("time", None)
    for role, cells in columns.items():
        # Shorter traces are padded.
        while cells and (not cells[-1].strip() or is_failed_number(cells[-1])):
            cells.pop()
        if count := len(cells):
            text = {"level": cells, "segment": [role] * count}
            yield numbers[:count], text | ({"time": times[:count]} if times else {})


def _from_transitions(
    times: Floats, levels: Levels, starts: Booleans, source: Source, ending: bool
) -> ReadIntervals:
    """Each row has the level that starts at its time or, if ``ending``, that ends there."""
    joined = ~starts[1:] & (np.diff(times) >= 0)
    check_count(int(joined.sum()), source.name)
    kept = np.flatnonzero(joined)
    detail = f"each row gives the level {'up to' if ending else 'from'} its time"
    source = replace(source, details=(*source.details, detail))
    first = np.diff(kept, prepend=-2) > 1
    return ReadIntervals(
        np.diff(times).round(12)[kept], _at(levels, kept + ending), source, starts=first
    )


def _from_samples(
    arrays: dict[str, NDArray[Any]],
    levels: Levels,
    starts: Booleans,
    source: Source,
    options: ReadOptions,
    column_map: ColumnMap,
) -> ReadIntervals:
    """Runs of one level. A jump of the clock starts a segment or, with no clock, an empty row."""
    name, step = source.name, options.step
    clock, rows = None, np.diff(arrays["row"])
    # In a file with an empty line after every row, it takes more to end a segment.
    jumps = rows != (np.median(rows) if len(rows) else 1)
    if "time" in arrays:
        clock = find_clock(arrays["time"]) if len(arrays["time"]) > 1 else None
        if (
            clock is None
            or len(clock.offsets) - 2 > 0.1 * len(jumps)
            or (clock.is_rounded and clock.uneven is not None)
        ):
            raise InputError(
                f"{name}: its times are not evenly spaced, or have too few digits. If each row is "
                f"a transition, give {spelled('format')} as transitions; or else save more digits."
            )
        jumps = np.isin(np.arange(1, len(starts)), clock.offsets)
    more = np.count_nonzero(jumps & ~starts[1:])
    starts[1:] |= jumps
    starts[0] = True
    if clock is not None:
        stated = column_map.unit("time", name, options)
        if stated or options.time_unit or step is None:
            hint = "It has one row to a sample; for its current, see `ionchan idealise`. "
            unit = options.unit(name, stated, hint=hint)
            own = float(f"{clock.step / unit.per_second:.15g}")
            if step is not None and abs(own / step - 1) > 0.01:
                raise InputError(
                    f"{name}: its times are {format_time(own)} apart, but {spelled('sampling')} "
                    f"says {format_time(step)}. Leave the option out."
                )
            step, source = step or own, replace(source, time_unit=unit.name)
    assert step is not None
    begins = starts.copy()
    for marks in (levels.level, levels.unusable):
        if marks is not None:
            begins[1:] |= marks[1:] != marks[:-1]
    firsts = np.flatnonzero(begins)
    counts = np.diff(firsts, append=len(begins))
    runs = _at(levels, firsts)
    if len(firsts) > 2 and np.all(np.diff(runs.level) > 0):
        raise InputError(
            f"{name}: its classes only ever rise, so they are not the samples of a channel. If "
            f"each row is a dwell, name its columns with {spelled('duration_column')} and "
            f"{spelled('class_column')}."
        )
    if "amplitude" in arrays:
        runs = with_amplitudes(runs, np.add.reduceat(arrays["amplitude"], firsts) / counts)
    detail = f"{len(begins):,} rows, each one sample of {format_time(step)}"
    if more:
        cause = "jumps in time" if "time" in arrays else "empty rows"
        detail += f"; {cause} start {more:,} more segments"
    source = replace(source, details=(*source.details, detail), sampling=step)
    return ReadIntervals(counts * step, runs, source, starts=starts[firsts])


def _at(levels: Levels, rows: NDArray[Any]) -> Levels:
    amplitude = None if levels.amplitude is None else levels.amplitude[rows]
    unusable = None if levels.unusable is None else levels.unusable[rows]
    return replace(levels, level=levels.level[rows], amplitude=amplitude, unusable=unusable)


def open_list(path: Path, options: ReadOptions) -> AbstractContextManager[Sheet]:
    """The file as a sheet. A lone comma between digits on each line is a decimal comma."""
    with files.open_text(path) as stream:
        lines = stream.read(20_000).split("\n")[:-1]
    data = [line.strip() for line in lines if re.match(r"\s*[-+.,\d]", line)]
    above = [line for line in lines if line.strip() and line.strip() not in data][-1:]
    pairs = [re.fullmatch(r"(-?\d+)(?:,\d+(?:[eE][-+]?\d+)?)?", line) for line in data]
    if not all(pairs) or "," in "".join(above) or str(options.duration_column) == "2":
        return text_sheet(path)
    firsts = [int(pair[1]) for pair in pairs if pair and "," in pair[0]]
    numbered = len(firsts) > 3 and firsts == list(range(firsts[0], firsts[0] + len(firsts)))
    return text_sheet(path) if numbered else text_sheet(path, ("\t",))


def read_list(sheet: Sheet, options: ReadOptions, kind: str) -> NDArray[np.float64]:
    """The durations, in seconds, from the only column or from the one titled for ``kind``."""
    name = sheet.name
    start, titles = find_titles(sheet, options, least=1)
    body = data_rows(sheet.head[start:])
    words = ("open",) if kind == "open" else ("closed", "shut")
    others = ("closed", "shut") if kind == "open" else ("open",)
    for_kind = [i for i, title in enumerate(titles) if title.name.startswith(words)]
    filled = {i for row in body for i, cell in enumerate(row) if is_value(cell)}
    column: int | None
    if options.duration_column is not None:
        column = chosen_column(sheet, titles, body, options.duration_column)
    elif len(for_kind) == 1:
        column = for_kind[0]
    elif any(title.role in ("level", "amplitude") for title in titles) and len(filled) > 1:
        raise InputError(
            f"{name}: has a column of classes or amplitudes, so it may mix openings and closings. "
            f"Read it as one record, or name the list with {spelled('duration_column')}."
        )
    else:
        column = filled.pop() if len(filled) == 1 else titled(sheet, titles, "duration", {})
    if column is None:
        raise InputError(
            f"{name}: has several columns. Say which holds the {kind} dwells with "
            f"{spelled('duration_column')}."
        )
    column_map = ColumnMap(
        start,
        {"duration": column},
        titles,
        first=next((r for r in body if any(r[column : column + 1])), []),
    )
    title = column_map.title("duration")
    if title.name.startswith(others) and options.duration_column is None:
        raise InputError(
            f"{name}: is given as the list of {kind} dwells, but is titled '{title.text}'. "
            "Check that the two files are not swapped."
        )
    unit = options.unit(name, column_map.unit("duration", name, options))
    durations = TimeColumn(
        name, "duration", sheet.delimiter, unit, column_map.cell_unit("duration")
    )
    parts, count = [], 0
    for numbers, text in Rows(sheet, column_map):
        values = durations.parse(text["duration"], numbers)
        if values.min() < 0:
            index = int(values.argmin())
            raise durations.error(numbers[index], text["duration"][index], "a length of time")
        parts.append(unit.to_seconds(values))
        count += len(values)
        check_count(count, name)
    check_count(count, name)
    durations.finish()
    return np.concatenate(parts)


@dataclass
class GapFinder:
    """Finds events that start further from the previous end than the file's rounding explains.

    ``precision`` is the relative precision of the program that computed the times.
    """

    precision: float
    _end: float | None = None
    _context: Sequence[str] = ()

    def __call__(
        self, start: NDArray[np.float64], end: NDArray[np.float64], cells: Sequence[str]
    ) -> NDArray[np.bool_]:
        """Which of a batch of events follow a gap. ``cells`` is the text of their starts."""
        previous = np.concatenate([[start[0] if self._end is None else self._end], end[:-1]])
        excess = np.abs(start - previous) - self.precision * np.abs(start)
        gaps = excess > 0
        texts = [*self._context, *cells]
        rounding: dict[int, float] = {}
        for index in np.flatnonzero(gaps).tolist():
            centre = index + len(self._context)
            near = range(max(centre - _NEIGHBOURS, 0), min(centre + _NEIGHBOURS + 1, len(texts)))
            rounding.update({i: _last_place(texts[i]) for i in near if i not in rounding})
            gaps[index] = excess[index] > 1.001 * min(rounding[i] for i in near)
        self._end, self._context = float(end[-1]), texts[-_NEIGHBOURS:]
        return gaps


def inclusive_step(
    start: NDArray[np.float64], end: NDArray[np.float64], lengths: NDArray[np.float64] | None
) -> float:
    """The sampling interval, if each end time is that of the event's last sample; or else 0."""
    steps = start[1:] - end[:-1]
    step = float(np.median(steps)) if len(steps) > 2 else 0.0
    if not step > 0 or np.mean(np.abs(steps / step - 1) < 0.35) < 0.7:
        return 0.0
    if lengths is not None and abs(np.median(lengths - (end - start)) / step - 1) > 0.35:
        return 0.0
    return float(steps[np.abs(steps / step - 1) < 0.35].mean())


def _last_place(cell: str) -> float:
    """The value of one unit in a number's last written place, which is at most 1."""
    exponent = Decimal(bare(cell).replace(",", ".")).as_tuple().exponent
    return 10.0 ** min(max(int(exponent), -300), 0)
