"""QuB's .dwt files: segments, each a header line and then rows of class and duration in ms.

A header may lack any of its fields, and a blank line also ends a segment.

The format cannot mark a dwell unusable. So `write` ends a segment at each unusable interval, which
any program then treats as unfinished. Other programs stop at fields that they do not know, so two
leading zeros let `read` restore the record: one before ``Sampling`` marks a segment's last dwell
unusable, and one before ``Start`` joins it to the segment before. The fields ``Unusable: 1`` and
``Continued: 1`` mean the same.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base import files
from ionchan.base.arrays import Booleans
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.formats.cells import NumberColumn, number
from ionchan.records.levels import Levels, classify
from ionchan.records.options import MILLISECONDS, ReadOptions, spelled
from ionchan.records.source import ReadIntervals, Source
from ionchan.records.values import MAX_INTERVALS, MAX_LEVEL, check_count

_KEYS = r"segment|dwells|classcount|(?:sampling|start) ?\(ms\)"
_HEADER = re.compile(rf'^[ \t\xa0"]*(?:{_KEYS})[ \xa0]*:[\s",;]*\d', re.IGNORECASE | re.MULTILINE)
_FIELD = re.compile(r"([a-z]+)\s*(?:\(([^)]*)\))?\s*:([^:]*?)(?=[a-z]+\s*(?:\([^)]*\))?\s*:|$)")
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class _Header:
    """A segment's first line. ``start`` is the index of its first dwell in the whole record."""

    row: int
    start: int
    dwells: int | None = None
    sampling: float | None = None
    amplitudes: tuple[float, ...] = ()
    unusable: bool = False
    continued: bool = False


@dataclass
class _Structure:
    """Headers and other rows. ``blanks`` counts the blank lines before a dwell, by its index."""

    headers: list[_Header] = field(default_factory=list)
    blanks: dict[int, int] = field(default_factory=dict)
    notes: int = 0


def recognises(head: str, path: Path, options: ReadOptions) -> bool:
    """Whether a file that starts with this text is QuB's."""
    if _HEADER.search(head):
        whole = re.search(r"segment\s*:.*dwells\s*:", head, re.IGNORECASE)
        titles = re.search(r"dur|dwell(?!s\s*:)|level", head, re.IGNORECASE)
        return bool(whole or not titles)
    rows = [line.split() for line in head.splitlines()[:-1] if line.strip()]
    plain = all(len(row) == 2 and row[0].isdigit() for row in rows)
    told = options.time_unit or options.duration_column or options.class_column
    return path.suffix.lower() == ".dwt" and bool(rows) and plain and not told


def read(path: Path, options: ReadOptions) -> ReadIntervals:
    """The intervals of a QuB file."""
    name = str(path)
    options.refuse(name, "a QuB file", "sheet", "duration_column", "class_column", "threshold")
    unit, structure = options.unit(name, stated=MILLISECONDS), _Structure()
    column, durations = NumberColumn(name, "class"), NumberColumn(name, "duration")
    class_parts, duration_parts, count = [], [], 0
    with files.open_text(path) as stream:
        dwells = _dwells(stream, name, structure)
        while batch := list(islice(dwells, _ROWS_AT_ONCE)):
            rows, class_cells, duration_cells = zip(*batch, strict=True)
            values = column.parse(class_cells, rows)
            wrong = ((values < 0) | (values > MAX_LEVEL)) & ~np.isin(values, _dark(options))
            if wrong.any():
                index = int(wrong.argmax())
                error = column.error(rows[index], class_cells[index], "a class number from 0")
                raise InputError(f"{error} Or name it in {spelled('unusable_levels')}.")
            whole = values.astype(np.int16)
            class_parts.append(whole if np.array_equal(whole, values) else values)
            duration_parts.append(unit.to_seconds(durations.parse(duration_cells, rows)))
            count += len(batch)
            check_count(count, name)
    durations.finish()
    usable, starts, miscounts = _marks(structure, count, name)
    classes, headers = np.concatenate(class_parts), structure.headers
    levels = _with_amplitudes(classify(classes, options, name, "level"), classes, headers)
    opened = ", ".join(f"{x:g}" for x in np.unique(classes[_sound(levels) & (levels.level > 0)]))
    details = [f"open classes: {opened or 'none'}"]
    if structure.notes:
        details.append(f"rows of titles or comments, passed over: {structure.notes:,}")
    steps = {header.sampling for header in headers if header.sampling}
    warnings = miscounts + _check_amplitudes(headers, classes, levels, name)
    if len(steps) > 1:
        warnings += (
            warning(
                "mixed-sampling",
                f"{name}: its segments differ in sampling interval. Split it by interval.",
            ),
        )
    sampling = steps.pop() if len(steps) == 1 else None
    source = Source(name, "qub", unit.name, tuple(details), warnings, sampling)
    return ReadIntervals(np.concatenate(duration_parts), levels, source, usable, starts)


def _dark(options: ReadOptions) -> list[float]:
    return [level for level in options.unusable_levels or () if not isinstance(level, str)]


def _sound(levels: Levels) -> Booleans:
    return np.ones(len(levels.level), bool) if levels.unusable is None else ~levels.unusable


def _dwells(
    lines: Iterable[str], name: str, structure: _Structure
) -> Iterator[tuple[int, str, str]]:
    """Each dwell's row, class and duration. Other rows go to ``structure``."""
    count, headers = 0, structure.headers
    for row, line in enumerate(lines, start=1):
        cells = line.split()
        if not (len(cells) == 2 and cells[0].isdigit() and headers):
            if _HEADER.match(line):
                headers.append(_header(line, row, count, name))
                continue
            cells = re.sub(r'[;"\x1a]', " ", line).split()
            if len(cells) == 1 or (cells and cells[0].endswith(",")):
                cells = " ".join(cells).replace(",", " ", 1).rstrip(", ").split()
            if not "".join(cells).strip(","):
                structure.blanks[count] = structure.blanks.get(count, 0) + 1
                continue
            is_dwell = len(cells) == 2 and all(number(cell) is not None for cell in cells)
            if cells[0].startswith("#") or not (headers or is_dwell):
                structure.notes += 1
                continue
            if len(cells) != 2:
                raise InputError(
                    f"{name}, row {row}: found {line.strip()[:40]!r} where QuB has a class and a "
                    "duration. Correct the row; if the file is cut off, copy it again."
                )
            if not headers:
                headers.append(_Header(row, 0))
        count += 1
        yield row, cells[0], cells[1].rstrip(",")


def _header(line: str, row: int, start: int, name: str) -> _Header:
    text = re.sub(r'[;"]|(?<!\d),|,(?!\d)', " ", line[:10_000].casefold()).strip()
    fields = {key: values.split() for key, _, values in _FIELD.findall(text)}
    firsts = {key: "".join(values[:1]) for key, values in fields.items()}
    dwells = None
    if (stated := firsts.get("dwells")) is not None:
        if not (stated.isdecimal() and len(stated) < 100):
            raise InputError(
                f"{name}, row {row}: the number of dwells is {stated[:40]!r}. "
                "Correct it; if the file is cut off, copy it again."
            )
        dwells = int(stated)
        if start + dwells > MAX_INTERVALS:
            check_count(start + dwells, f"{name}, row {row}")
    step = number(firsts.get("sampling", "")) or 0.0
    numbers = [number(cell) for cell in fields.get("classcount", [])[1:]]
    amplitudes = () if None in numbers else tuple(x or 0.0 for x in numbers[::2])
    # A file with no amplitudes to give has each class's number there, with no spread.
    if amplitudes == tuple(range(len(amplitudes))) and not any(numbers[1::2]):
        amplitudes = ()
    marks = (
        firsts.get(key) == "1" or bool(re.match(r"0\d", firsts.get(padded, "")))
        for key, padded in (("unusable", "sampling"), ("continued", "start"))
    )
    sampling = float(f"{step / MILLISECONDS.per_second:.15g}") if step > 0 else None
    return _Header(row, start, dwells, sampling, amplitudes, *marks)


def _marks(
    structure: _Structure, count: int, name: str
) -> tuple[Booleans, Booleans, tuple[str, ...]]:
    """Which dwells are usable, which start a segment, and a warning if counts are not met."""
    headers = structure.headers
    if headers and headers[-1].start == count and headers[-1].dwells is None:
        raise InputError(
            f"{name}, row {headers[-1].row}: no dwell follows this header, so the file is cut "
            "off. Copy it again, or delete the row."
        )
    check_count(count, name)
    usable, starts = np.ones(count, bool), np.zeros(count + 1, bool)
    # In a file with a blank line after every row, it takes two to end a segment.
    spacing = int(len(structure.blanks) > max(0.8 * count, 2))
    starts[[index for index, lines in structure.blanks.items() if lines > spacing]] = True
    wrong = []
    for header, end in zip(headers, [h.start for h in headers[1:]] + [count], strict=True):
        if end > header.start:
            starts[header.start] = not header.continued
            usable[end - 1] = not header.unusable
        if header.dwells == end - header.start:
            starts[header.start + 1 : end] = False
        elif header.dwells is not None and not (
            header.dwells < end - header.start and starts[header.start + header.dwells]
        ):
            wrong.append((header, end - header.start))
    warnings = tuple(
        warning(
            "header-count",
            f"{name}, row {header.row}: the header claims {header.dwells:,} dwells, but {found:,} "
            f"follow{f', and {len(wrong) - 1:,} more headers are wrong' * (len(wrong) > 1)}. All "
            "the rows were read. If the file was not edited, it may be cut off: copy it again.",
        )
        for header, found in wrong[:1]
    )
    return usable, starts[:-1], warnings


def _with_amplitudes(levels: Levels, classes: NDArray[Any], headers: list[_Header]) -> Levels:
    """The levels with their classes' amplitudes, if every segment's header has them."""
    if classes.dtype.kind != "i" or classes.min() < 0:
        return levels
    amplitude = np.empty(len(classes))
    for header, end in zip(headers, [h.start for h in headers[1:]] + [len(classes)], strict=True):
        members = classes[header.start : end]
        if members.max(initial=-1) >= len(header.amplitudes):
            return levels
        amplitude[header.start : end] = np.array(header.amplitudes)[members]
    return replace(levels, amplitude=amplitude)


def _check_amplitudes(
    headers: list[_Header], classes: NDArray[Any], levels: Levels, name: str
) -> tuple[str, ...]:
    """Warn if a class taken as closed carries more current than one taken as open."""
    if classes.dtype.kind != "i":
        return ()
    sound, is_open = _sound(levels), levels.level > 0
    opened, closed = np.unique(classes[sound & is_open]), np.unique(classes[sound & ~is_open])
    for amplitudes in dict.fromkeys(header.amplitudes for header in headers):
        for shut in closed[closed < len(amplitudes)]:
            for other in opened[opened < len(amplitudes)]:
                if abs(amplitudes[shut]) > abs(amplitudes[other]):
                    return (
                        warning(
                            "classes-inverted",
                            f"{name}: class {shut} is taken as closed, but its amplitude "
                            f"({amplitudes[shut]:g}) is further from zero than that of the open "
                            f"class {other} ({amplitudes[other]:g}). If they are the wrong way "
                            f"round, name the open classes with {spelled('open_levels')}.",
                        ),
                    )
    return ()
