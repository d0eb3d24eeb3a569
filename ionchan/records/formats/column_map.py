"""Which column of a table holds what, and whether a row is a dwell, a sample or a transition.

The user's options decide first, then the shapes that particular programs write, then the titles.
SCAN lists an optional index, the duration, the amplitude and flags. WinEDR lists the duration, the
level, the mean current and its deviation.
"""

import re
import statistics
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.records.formats.cells import CLASS_WORDS, is_value, number, time_unit, word
from ionchan.records.formats.sheets import Row, Sheet
from ionchan.records.formats.titles import (
    LISTS_ADVICE,
    MOST,
    OPTION_FOR,
    VAGUEST_DURATION,
    Title,
    cell_at,
    chosen_column,
    column_numbers,
    counts_up,
    data_rows,
    find_titles,
    is_comment,
    is_sum,
    titled,
)
from ionchan.records.options import MILLISECONDS, ReadOptions, TimeUnit, spelled

_CLAMPFIT_TITLES = {"search", "eventstarttime", "eventst"}

TIMELINES = ("samples", "transitions")
# A column of classes has no more values than this. Among dwells, it changes at least this often.
_FEW, _ALTERNATES = 12, 0.55
_FEWEST_ROWS = 8


@dataclass(frozen=True)
class ColumnMap:
    """The index of the first row of intervals, and that of the column for each role.

    ``first`` is the first row of data. With ``events_alone``, the rows are of one class, and the
    gaps between them are the other.
    """

    start: int
    columns: dict[str, int]
    titles: list[Title] = field(default_factory=list)
    format: str = "table"
    first: Row = field(default_factory=list)
    events_alone: bool = False

    def title(self, role: str) -> Title:
        """The title of a role's column, which may be empty."""
        index = self.columns[role]
        return self.titles[index] if index < len(self.titles) else Title.of("")

    def cell_unit(self, role: str) -> TimeUnit | None:
        """The unit that the first cell of a column of times carries, as in ``0.171 ms``."""
        index = self.columns.get(role, len(self.first))
        return time_unit(self.first[index]) if index < len(self.first) else None

    def unit(self, role: str, name: str, options: ReadOptions) -> TimeUnit | None:
        """The unit in the title of a column of times, or else in its cells."""
        title = self.title(role)
        if title.in_other_time_unit or (title.strange_unit and options.time_unit is None):
            remedy = "Convert the column to one of these, and correct its title."
            if not title.in_other_time_unit:
                remedy = f"Correct the title, or give {spelled('time_unit')}."
            raise InputError(
                f"{name}: the title '{title.text}' gives the unit '{title.strange_unit}', which is "
                f"not s, ms, us or ns. {remedy}"
            )
        return title.unit or self.cell_unit(role)

    def describe(self) -> str:
        """The columns in use, in words."""
        return ", ".join(
            f"{role} in column {index + 1}"
            + (f" ('{self.title(role).text}')" if self.title(role).text else "")
            for role, index in sorted(self.columns.items(), key=lambda item: item[1])[:12]
        )


def find_columns(sheet: Sheet, options: ReadOptions) -> ColumnMap:
    """The columns of a table of intervals: by the options, then its shape and titles."""
    is_atf = bool(sheet.head and sheet.head[0][:1] == ["ATF"])
    skip = atf_preamble(sheet) if is_atf else 0
    single = all(len([*filter(str.strip, row)]) == 1 for row in data_rows(sheet.head[skip:]))
    if (single and data_rows(sheet.head[skip:])) or options.format == "samples":
        start, titles = find_titles(sheet, options, skip, least=1)
        if column_map := _timeline(sheet, start, titles, options):
            return column_map
    start, titles = find_titles(sheet, options, skip)
    body = data_rows(sheet.head[start:])
    if columns := _event_columns(sheet, titles, body, options):
        is_clampfit = is_atf or {title.name for title in titles} & _CLAMPFIT_TITLES
        return ColumnMap(
            start, columns, titles, "clampfit" if is_clampfit else "table", body[0], True
        )
    by_shape = clampfit_columns(body) if options.format in (None, "clampfit") else {}
    by_user = {
        role: chosen_column(sheet, titles, body, wanted)
        for role, key in OPTION_FOR.items()
        if (wanted := getattr(options, key)) is not None
    }
    names = {title.name for title in titles}
    untitled = not any(title.role for title in titles)
    scan = scan_columns(body, sure=options.format == "scan-text")
    indexed = untitled and scan.get("duration") == 1 and options.format is None
    if not (by_shape or indexed) and (column_map := _timeline(sheet, start, titles, options)):
        return column_map
    if options.format is not None:
        kind = options.format
    elif is_atf or by_shape or ("level" in names and names & _CLAMPFIT_TITLES):
        kind = "clampfit"
    elif untitled and scan and by_user.items() <= scan.items():
        kind = "scan-text"
    else:
        kind = "table"
    if kind == "table" and untitled:
        listed = winedr_columns(body)
        by_shape = listed if by_user.items() <= listed.items() else {}

    columns = (scan if kind == "scan-text" else _agreeing(by_shape, titles)) | by_user
    named = "duration" in columns
    columns = _completed(sheet, titles, body, columns, kind)
    if not named:
        refuse_other_data(sheet, titles, body, columns.get("duration"))
    for role, key in OPTION_FOR.items():
        if role not in columns and not (role == "duration" and "end" in columns):
            raise _unknown_column(sheet, titles, start, role, key)
    if columns.get("duration") == columns["level"]:
        raise InputError(
            f"{sheet.name}: one column cannot hold both durations and classes. Name two columns."
        )
    if not titles:
        start = _with_damaged_rows(sheet, start, columns)
    amplitudes = [i for i, title in enumerate(titles) if title.role == "amplitude"]
    amplitude = columns.pop("amplitude", amplitudes[0] if len(amplitudes) == 1 else None)
    if amplitude is not None and amplitude not in columns.values():
        columns["amplitude"] = amplitude
    column_map = ColumnMap(start, columns, titles, kind, body[0] if body else [])
    if options.open_levels is None:
        refuse_inverted_classes(sheet, column_map.title("level"))
    return column_map


def _timeline(
    sheet: Sheet, start: int, titles: list[Title], options: ReadOptions
) -> ColumnMap | None:
    """The columns of a table whose rows are samples or transitions, if it is one."""
    body, wanted = data_rows(sheet.head[start:]), options.class_column
    level = None if wanted is None else chosen_column(sheet, titles, body, wanted)
    found = timeline_columns(sheet, start, titles, options, level)
    if found is None:
        return None
    kind, columns = found
    if not titles:
        start = _with_damaged_rows(sheet, start, columns)
    column_map = ColumnMap(start, columns, titles, kind, body[0])
    if options.open_levels is None:
        refuse_inverted_classes(sheet, column_map.title("level"))
    return column_map


def _event_columns(
    sheet: Sheet, titles: list[Title], body: list[Row], options: ReadOptions
) -> dict[str, int]:
    """The columns of a table of events alone, with gaps between them; or else nothing."""
    if options.format not in (None, "table", "clampfit") or options.class_column or not body:
        return {}
    named = {title.name: index for index, title in reversed(list(enumerate(titles)))}
    if {"abseventstart", "restime"} <= named.keys():
        # MOSAIC's other times count from the start of each event's own excerpt.
        found = {"start": "abseventstart", "duration": "restime", "status": "processingstatus"}
        return {role: named[name] for role, name in found.items() if name in named}
    columns: dict[str, int] = {}
    if options.duration_column is not None:
        columns["duration"] = chosen_column(sheet, titles, body, options.duration_column)
    for role in ("start", "end", "duration", "segment", "level", "amplitude"):
        ranked = sorted((t.rank, i) for i, t in enumerate(titles) if t.role == role)
        columns = _present(role, ranked[0][1] if ranked else None) | columns
    if "start" not in columns or not columns.keys() & {"end", "duration"}:
        return {}
    if "end" in columns and options.duration_column is None:
        columns.pop("duration", None)
    elif "duration" in columns:
        columns.pop("end", None)
    amplitude = columns.pop("amplitude", None)
    if "search" in named and columns.get("level", -1) == named.get("state"):
        # Clampfit's state says whether an event was accepted.
        columns["status"] = columns.pop("level")
    rows = [
        row for row in sheet.head if len(row) >= len(body[0]) and is_value(row[columns["start"]])
    ]
    classes = {word(cell_at(row, columns["level"])) for row in rows} if "level" in columns else ()
    has_closings = amplitude is not None and not classes and _tells_class(body, amplitude)
    if len(classes) > 1 or has_closings or len(body) < 3 or options.threshold is not None:
        return {}
    seconds = {
        role: column_numbers(body, index) / (titles[index].unit or MILLISECONDS).per_second
        for role, index in columns.items()
        if role in ("start", "end", "duration")
    }
    start = seconds["start"]
    lengths = seconds["end"] - start if "end" in seconds else seconds["duration"]
    gaps = np.diff(start) - lengths[:-1]
    gaps = gaps[gaps > 0.02 * np.abs(np.diff(start))]
    if len(gaps) < MOST * (len(body) - 1):
        return {}
    # Where an end is the time of the last sample, every gap is one sample.
    if np.ptp(gaps) < 0.75 * np.median(gaps) and np.median(gaps) <= np.nanmedian(lengths):
        return {}
    extras = {"search": "search", "baseline": "baseline", "peak": "peakamp"}
    return columns | {role: named[name] for role, name in extras.items() if name in named}


def _agreeing(by_shape: dict[str, int], titles: list[Title]) -> dict[str, int]:
    """Clampfit's columns, less those that the titles show to have been moved."""
    columns = dict(by_shape)
    for role, index in by_shape.items():
        in_place = [i for i, title in enumerate(titles) if title.role == role and title.rank < 2]
        if role in ("level", "segment") and any(i < by_shape["duration"] for i in in_place):
            columns[role] = index if index in in_place else in_place[0]
    return columns


def _completed(
    sheet: Sheet, titles: list[Title], body: list[Row], known: dict[str, int], kind: str
) -> dict[str, int]:
    """The known columns, and those that the titles or the values reveal."""
    columns = dict(known)
    marks = () if kind == "clampfit" else ("usable", "unusable", "flags", "after")
    for role in ("duration", "level", "start", "end", "segment", *marks):
        if role not in columns:
            columns |= _present(role, titled(sheet, titles, role, columns))
    if "level" not in columns:
        columns |= _present("level", titled(sheet, titles, "amplitude", columns))
    if "duration" in columns and not {"start", "end"} <= columns.keys():
        columns |= clock_columns(body, columns["duration"])
    if "start" not in columns:
        columns.pop("end", None)
    return columns | two_columns(body, columns)


def _with_damaged_rows(sheet: Sheet, start: int, columns: dict[str, int]) -> int:
    """Move the start up over rows that are too like the data to be passed over as titles."""
    model = sheet.head[start]
    valued = [i for i, cell in enumerate(model[: max(columns.values()) + 1]) if is_value(cell)]
    for index in range(start - 1, -1, -1):
        row = sheet.head[index]
        if any(map(str.strip, row)) and not is_comment(row):
            present = {i for i, cell in enumerate(row) if is_value(cell)}
            lacking = set(valued) - present
            damaged = len(lacking) <= min(max(1, len(valued) // 3), len(valued) - 1)
            if not (present >= set(columns.values()) or (damaged and len(row) == len(model))):
                break
            start = index
    return start


def _present(role: str, index: int | None) -> dict[str, int]:
    return {} if index is None else {role: index}


def _unknown_column(
    sheet: Sheet, titles: list[Title], start: int, role: str, key: str
) -> InputError:
    what = "the durations" if role == "duration" else "the class, level or amplitude"
    named = [title.text for title in titles if title.text]
    row = named or [cell.strip() for cell in sheet.head[min(start, len(sheet.head) - 1)]]
    shown = ", ".join(repr(cell[:30]) for cell in row[:12])
    return InputError(
        f"{sheet.name}: cannot tell which column holds {what}. Its "
        f"{'titles are' if named else 'first row is'} {shown}. Give the column's title, or its "
        f"number from 1, with {spelled(key)}."
    )


def trace_advice(name: str) -> str:
    """What to tell a user who gives a current trace in the place of dwells."""
    file = name.split(", sheet '")[0]
    quoted = f'"{file}"' if " " in file else file
    return (
        "is a raw current trace, not a list of dwells. Idealise it first: "
        f"ionchan idealise {quoted} --out idealised"
    )


def timeline_columns(
    sheet: Sheet, start: int, titles: list[Title], options: ReadOptions, level: int | None
) -> tuple[str, dict[str, int]] | None:
    """The format and the columns of a table whose rows are samples or transitions; or else None.

    ``level`` is the column of classes, if the user names one.
    """
    told = options.format in TIMELINES
    timed = any(title.role == "duration" and title.rank < VAGUEST_DURATION for title in titles)
    spans = {"start", "end"} <= {title.role for title in titles}
    if not told and (options.format not in (None, "table") or options.duration_column or timed):
        return None
    rows = [row for row in sheet.head[start:] if any(map(is_value, row))]
    rows = [row for row in rows if not (is_comment(row) or is_sum(row))]
    if not rows or (not told and (spans or len(rows) < _FEWEST_ROWS)):
        return None
    values = {i: _values(rows, i) for i in range(max(map(len, rows)))}
    values = {i: column for i, column in values.items() if np.isfinite(column).mean() > MOST}
    roles = {i: titles[i].role if i < len(titles) else None for i in values}
    clock = _clock(values, roles)
    even = clock is not None and _is_even(values[clock])
    counter = clock is not None and roles[clock] is None and _step(values[clock]) == 1
    others = {i: x for i, x in values.items() if i != clock and roles[i] != "segment"}
    if traces := _trace_columns(sheet, others, titles, level):
        columns = {"level": traces[0], **{f"trace {n}": i for n, i in enumerate(traces[1:], 2)}}
        return "samples", columns | _present("time", None if counter else clock)
    alternating = any(_is_class(x) and _changes(x) >= _ALTERNATES for x in others.values())
    if level is None:
        level = _level(sheet, others, roles, titles)

    if told:
        kind = str(options.format)
    elif clock is not None and not counter and not even:
        # Without a title, a rising time may as well be that of each dwell's end.
        if roles[clock] is None or level is None:
            return None
        kind = "transitions"
    elif alternating and (clock is None or counter):
        return None
    elif level is None or (roles.get(level) not in ("level", "after") and alternating):
        lone = len(values) == 1 and np.mean(values[min(values)] < 0) > 0.05
        if lone or (even and not counter) or set(roles.values()) == {"amplitude"}:
            raise InputError(f"{sheet.name}: {trace_advice(sheet.name)}")
        return None
    elif not even and not _are_samples(values.get(level), list(others.values())):
        return None
    else:
        kind = "samples"
    if level is None or (kind == "transitions" and clock is None):
        what = f"classes. Name it with {spelled('class_column')}"
        raise InputError(
            f"{sheet.name}: cannot tell which column holds the "
            f"{what if level is None else 'times, as none rises. Put the rows in order of time'}."
        )
    currents = [i for i in others if i != level and roles[i] in (None, "amplitude")]
    currents = [i for i in currents if roles[i] or len(currents) == 1]
    found = {
        "level": level,
        "time": None if counter and kind == "samples" else clock,
        "amplitude": currents[-1] if currents and kind == "samples" else None,
        "segment": next((i for i, title in enumerate(titles) if title.role == "segment"), None),
    }
    return kind, {role: index for role, index in found.items() if index is not None}


def _trace_columns(
    sheet: Sheet, values: dict[int, Floats], titles: list[Title], chosen: int | None
) -> list[int]:
    """The columns of a table that has one of classes for each trace, as DISC writes; or none.

    They have one title, or titles that differ only by a number, or are three or more with none.
    """
    if len(values) < 2 or not all(
        _is_class(x) and _changes(x) < _ALTERNATES for x in values.values()
    ):
        return []
    width = max(len(titles), max(values) + 1)
    names = {i: titles[i].name if i < len(titles) else "" for i in range(min(values), width)}
    names = {i: name for i, name in names.items() if i in values or name}
    distinct = list(dict.fromkeys(names.values()))
    if len({name.rstrip("0123456789") for name in distinct}) > 1:
        return []
    if len(distinct) in (1, len(names)):
        return list(names) if chosen is None and (any(distinct) or len(names) > 2) else []
    if chosen not in names:
        raise InputError(
            f"{sheet.name}: has a column for each trace of {len(distinct)} channels. Give the "
            f"number of any column of one channel with {spelled('class_column')}."
        )
    return [i for i, name in names.items() if name == names[chosen]]


def _values(rows: list[Row], column: int) -> Floats:
    words = [CLASS_WORDS.get(word("".join(row[column : column + 1])), np.nan) for row in rows]
    return np.where(np.isnan(words), column_numbers(rows, column), words)


def _clock(values: dict[int, Floats], roles: dict[int, str | None]) -> int | None:
    """The column that rises, but for where a segment starts. One titled as a time comes first."""
    rising = [
        index
        for index, column in values.items()
        if roles[index] in (None, "duration", "start", "end")
        and np.mean(np.diff(column, append=np.inf) > 0) >= 0.9
    ]
    return min(rising, key=lambda i: (roles[i] is None, _step(values[i]) == 1), default=None)


def _step(times: Floats) -> float:
    steps = np.diff(times[np.isfinite(times)])
    return float(np.median(steps)) if len(steps) else 1.0


def _is_even(times: Floats) -> bool:
    step = _step(times)
    return bool(np.mean(np.abs(np.diff(times, append=0) - step) < 0.4 * step) >= 0.85)


def _is_class(column: Floats) -> bool:
    few = len(np.unique(column)) <= min(_FEW, len(column) // 2)
    return few or bool(np.mean(column == 0) >= 0.2)


def _are_samples(classes: Floats | None, columns: list[Floats]) -> bool:
    """Whether there are classes, and no column spreads within one as durations do."""
    if classes is None or not _is_class(classes):
        return False
    usual = classes == np.sort(classes)[len(classes) // 2]
    members = [column[usual & np.isfinite(column)] for column in columns]
    return not any(
        np.all(x > 0) and _changes(x) >= _ALTERNATES and np.std(np.log(x)) > 0.7 for x in members
    )


def _changes(column: Floats) -> float:
    return float(np.mean(column[1:] != column[:-1])) if len(column) > 1 else 0.0


def _level(
    sheet: Sheet, values: dict[int, Floats], roles: dict[int, str | None], titles: list[Title]
) -> int | None:
    """The column of classes: by its title, or as the only one with a few whole values."""
    for role in ("after", "level"):
        if titled := [index for index in values if roles[index] == role]:
            return min(titled, key=lambda index: titles[index].rank)
    few = [i for i, x in values.items() if roles[i] in (None, "amplitude") and _is_class(x)]
    few = [i for i in few if len(np.unique(values[i])) <= _FEW]
    whole = [i for i in few if np.isin(values[i][np.isfinite(values[i])], np.arange(_FEW)).all()]
    # Beside a measured current, a constant that is no class is a voltage.
    choices = whole or [i for i in few if len(few) == len(values) or _changes(values[i])]
    if len(choices) > 1 and not np.array_equal(values[choices[0]], values[choices[1]]):
        if any(_changes(values[i]) >= _ALTERNATES for i in choices):
            return None
        raise InputError(
            f"{sheet.name}: has one row to a sample, and columns {choices[0] + 1} and "
            f"{choices[1] + 1} could both hold the class. Choose with {spelled('class_column')}."
        )
    return choices[0] if choices else None


def scan_columns(rows: list[Row], *, sure: bool = False) -> dict[str, int]:
    """The columns of SCAN's listing; or nothing, unless the user is ``sure`` that it is one."""
    width = _filled_width(rows)
    first = 0 if width == 3 else 1
    columns = {"duration": first, "level": first + 1, "flags": first + 2}
    if sure:
        return columns
    if width not in (3, 4) or (width == 4 and not counts_up(rows)):
        return {}
    amplitude, flags = column_numbers(rows, first + 1), column_numbers(rows, first + 2)
    are_flags = np.mean(np.isin(flags, np.arange(128))) >= MOST
    # A last column that tells open from closed is a level, not a flag.
    is_level = np.all((flags == 0) == (amplitude == 0)) or np.all((flags == 1) == (amplitude == 0))
    if width == 3:
        # Nor is one that numbers segments, or marks the usable with 1.
        counts = np.all(np.isin(np.diff(flags), (0, 1))) and flags[-1] % 2 + np.any(flags == 1)
        are_flags &= not (counts or np.mean(flags == 1) > 0.5 or counts_up(rows))
        are_flags &= np.mean(amplitude == 0) >= 0.05
    return columns if are_flags and np.any(amplitude == 0) and not is_level else {}


def winedr_columns(rows: list[Row]) -> dict[str, int]:
    """The columns of WinEDR's list of events, or nothing."""
    if _filled_width(rows) != 4 or len(rows) < 6 or counts_up(rows):
        return {}
    duration, level, current, deviation = (column_numbers(rows, column) for column in range(4))
    sound = (duration >= 0) & np.isin(level, np.arange(20)) & (deviation >= 0)
    closed, opened = current[sound & (level == 0)], current[sound & (level > 0)]
    if sound.mean() < 0.9 or min(len(closed), len(opened)) < 2:
        return {}
    # The third column is a current only if it follows the level.
    apart = abs(np.median(opened) - np.median(closed)) > 2 * np.std(closed)
    measured = np.any(deviation != np.rint(deviation))
    return {"duration": 0, "level": 1, "amplitude": 2} if apart and measured else {}


def _filled_width(rows: list[Row]) -> int:
    return statistics.mode(sum(map(bool, row)) for row in rows) if len(rows) > 1 else 0


def atf_preamble(sheet: Sheet) -> int:
    """How many rows of an Axon Text File come before its titles."""
    filled = [index for index, row in enumerate(sheet.head) if any(map(str.strip, row))]
    counts = " ".join(sheet.head[filled[1]]).split() if len(filled) > 1 else []
    if not counts or not counts[0].isdecimal():
        raise InputError(
            f"{sheet.name}, row 2: an ATF file gives its numbers of header records and columns "
            "here. It is cut off or damaged: save it again from Clampfit."
        )
    # The stated number of header records is not relied on, because users delete them.
    return filled[1] + 1


def clampfit_columns(rows: list[Row]) -> dict[str, int]:
    """The columns of Clampfit's event table, known by its shape; or nothing.

    Its columns are trace, search, level, state (letters), start, end, amplitude, its deviation and
    dwell time. The dwell time is the end less the start.
    """
    for start in range(2, max(map(len, rows), default=0) - 4):
        level = column_numbers(rows, start - 2)
        lettered = [bool(re.fullmatch("[a-z]{1,4}", word(cell_at(row, start - 1)))) for row in rows]
        if np.mean(_spans(rows, start, start + 4) & lettered & (level == np.rint(level))) >= MOST:
            columns = {"level": start - 2, "start": start, "end": start + 1, "duration": start + 4}
            columns["amplitude"] = start + 2
            if start >= 4 and np.mean(np.isfinite(column_numbers(rows, start - 4))) >= MOST:
                columns["segment"] = start - 4
            return columns
    return {}


def clock_columns(rows: list[Row], duration: int) -> dict[str, int]:
    """Two columns, side by side, of rising times that differ by the durations; or nothing."""
    for start in range(max(map(len, rows), default=0) - 1):
        if duration not in (start, start + 1) and len(rows) > 3:
            follows = np.isclose(
                column_numbers(rows, start)[1:], column_numbers(rows, start + 1)[:-1]
            )
            if np.mean(follows) >= 0.5 and np.mean(_spans(rows, start, duration)) >= MOST:
                return {"start": start, "end": start + 1}
    return {}


def two_columns(rows: list[Row], known: dict[str, int]) -> dict[str, int]:
    """The duration and level columns of a table that has just two, if they can be told apart."""
    used = [
        column
        for column in range(max(map(len, rows), default=0))
        if np.mean([bool(cell_at(row, column).strip()) for row in rows]) >= MOST
    ]
    if len(used) != 2 or not set(known.values()) <= set(used) or set(known) - {"duration", "level"}:
        return {}
    pairs = [{"duration": a, "level": b} for a, b in (used, used[::-1])]
    if "level" not in known:
        pairs = [pair for pair in pairs if _tells_class(rows, pair["level"])]
    pairs = [pair for pair in pairs if known.items() <= pair.items()]
    return pairs[0] if len(pairs) == 1 else {}


def _spans(rows: list[Row], start: int, duration: int) -> NDArray[np.bool_]:
    """The rows in which the duration is, roughly, the column after ``start`` less ``start``."""
    first, last, length = (column_numbers(rows, column) for column in (start, start + 1, duration))
    with np.errstate(all="ignore"):
        return np.abs(last - first - length) <= 0.1 * length + 1e-5 * np.abs(last)


def _tells_class(rows: list[Row], column: int) -> bool:
    """Whether a column names classes, or is zero as often as a channel is closed."""
    worded = np.mean([word(cell_at(row, column)) in CLASS_WORDS for row in rows])
    return bool(worded >= MOST or np.mean(column_numbers(rows, column) == 0) >= 0.2)


def refuse_other_data(
    sheet: Sheet, titles: list[Title], body: list[Row], column: int | None
) -> None:
    """Refuse lists of dwells, raw traces and logarithms, unless a title clearly names durations.

    ``column`` is the one that would be taken for the durations.
    """
    title = titles[column] if column is not None and column < len(titles) else Title.of("")
    if title.role and title.rank < VAGUEST_DURATION:
        return
    names = [other.name for other in titles]
    if all(any(name.startswith(w) for name in names) for w in ("open", ("closed", "shut"))):
        raise InputError(
            f"{sheet.name}: has a column of open times and one of closed times. {LISTS_ADVICE}"
        )
    if column is None:
        return
    otherwise = f"If they are durations, say so with {spelled('duration_column')}."
    if re.match("log|ln|sqrt", title.name):
        raise InputError(
            f"{sheet.name}: the title '{title.text}' suggests logarithms or roots. Give the "
            f"durations themselves. {otherwise}"
        )
    found = (number(row[column]) for row in body if len(row) > column)
    times = np.array([time for time in found if time is not None])
    if len(times) >= 8 and np.all(times[1:] > times[:-1]):
        raise InputError(
            f"{sheet.name}: column {column + 1} only ever rises, so it holds clock times and not "
            "durations. If each row gives the level that starts at its time, give "
            f"{spelled('format')} as transitions. For a raw trace, use `ionchan idealise`."
        )


def refuse_inverted_classes(sheet: Sheet, title: Title) -> None:
    """Refuse a column of classes in which 1 or true may well mean closed."""
    if re.fullmatch("(is)?(closed|shut)", title.name):
        raise InputError(
            f"{sheet.name}: its classes are titled '{title.text}', so 1 or true may mean closed. "
            f"Say which value is open with {spelled('open_levels')}."
        )
