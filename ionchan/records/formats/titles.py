"""The head of a table: which rows are data, which are titles, and what a title says."""

import re
import statistics
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ionchan.base.errors import InputError, suggestion
from ionchan.records.formats.cells import (
    is_failed_number,
    is_value,
    number,
    quantity,
    word,
)
from ionchan.records.formats.sheets import SPACES, Row, Sheet
from ionchan.records.options import ReadOptions, TimeUnit, spelled

_UNITS = {
    "s|secs?|seconds?": 1,
    "m ?s|m ?secs?|milli ?sec(?:ond)?s?": 10**3,
    "u ?s|u ?secs?|micro ?sec(?:ond)?s?": 10**6,
    "ns|nsecs?|nano ?sec(?:ond)?s?": 10**9,
}
_ANY_UNIT = "|".join([*_UNITS, "[pnf]a"])
# What is left of "µs" when a program could not store the micro sign.
_LOST_MICRO = "[?\ufffd]+s(?:ec)?"
_OTHER_TIMES = "min|mins|minutes?|h|hours?|samples?|points?|pts|frames?|ticks?"

# For each role, its titles from the surest to the vaguest, in lower case and without spaces.
_ROLES = {
    "duration": (
        r"(event|interval|dwell)?dur(a|at|ati|atio|ations?)?|dwell(t|ti|tim|times?)?",
        r"dwells|sojourn(times?)?|lifetimes?|(interval|event)?lengths?|intervals?|tint",
        r"(transition|event|sample)?times?|dt|t|timestamps?",
    ),
    "level": (
        r"class(es)?|isopen|open(or)?(closed|shut)",
        r"(conductance)?(lev|leve|levels?|lvl)",
        r"states?|open|type|status",
    ),
    "after": (r"(new|next|to)(level|state|class)|(level|state|class)(after(transition)?|to)|to",),
    "amplitude": (r"(mean)?(amp|ampl|ampli|amplit|amplitu|amplitud|amplitudes?|current)",),
    "start": (r"(event)?(start|onset)(t|ti|tim|time)?|(event|ev)(s|st|sta|star)|tstart",),
    "end": (r"(event)?(end|stop)(t|ti|tim|time)?|(event|ev)(e|en)|tend|tstop",),
    "segment": (
        r"(seg|segment)(id|no|number)?",
        r"(trace|sweep|episode)(id|no|number|index)?",
        r"(molecule|mol|particle)(id|no|number|index)?",
    ),
    "usable": (r"(is)?use?able",),
    "unusable": (r"(is)?unuse?able",),
    "flags": (r"(scan)?flags?|i?props",),
}
VAGUEST_DURATION = len(_ROLES["duration"]) - 1

# The share of rows that must fit a pattern. The rest are judged when they are read.
MOST = 0.7
_SUMS = r"((grand |sub-?)?totals?|sum|mean|average|median|s\.?d\.?|sem|count)( time| duration)?:?"

OPTION_FOR = {"duration": "duration_column", "level": "class_column"}
LISTS_ADVICE = (
    "For separate lists of open and closed dwells, give --lists OPEN CLOSED, or "
    "open_file and closed_file in a spec."
)


@dataclass(frozen=True)
class Title:
    """A column's title. A lower ``rank`` is a surer sign of the role.

    ``strange_unit`` is what stands in the place of a unit and is not one of time that we know.
    """

    text: str
    name: str
    role: str | None
    rank: int
    unit: TimeUnit | None
    strange_unit: str | None

    @classmethod
    def of(cls, text: str) -> "Title":
        """From a cell, in any case and spacing."""
        folded = _folded(text)
        parts = re.fullmatch(r"(.*?)[(\[{]([^()\[\]{}]*)[)\]}]?\W*", folded) or re.fullmatch(
            rf"(.*?)(?:^|[\W_]+)(?:in[\W_]+)?({_ANY_UNIT}|{_OTHER_TIMES})\W*", folded
        )
        parts = re.fullmatch(rf"(.*?)[\W_]*?({_LOST_MICRO})\W*", folded) or parts
        name, suffix = (parts[1], parts[2].strip(" .")) if parts else (folded, "")
        if _role(folded)[0]:
            name, suffix = folded, ""
        elif not parts and (joined := re.fullmatch(r"(.+?)(ms|us|ns|msec|usec|sec)", folded)):
            name, suffix = joined.groups() if _role(joined[1])[0] else (name, suffix)
        if parts and re.search(r"\d\W*$", name) and not folded[len(name) :].startswith(("(", "[")):
            # A quantity in a caption, as in "dead time 30 us", is not the column's unit.
            name, suffix = folded, ""
        suffix = suffix.removeprefix("in ")
        sizes = (size for pattern, size in _UNITS.items() if re.fullmatch(pattern, suffix))
        unit = next(map(TimeUnit, sizes), None)
        strange = suffix if suffix and unit is None else None
        return cls(text.strip(), _squeezed(name), *_role(name), unit, strange)

    @property
    def in_other_time_unit(self) -> bool:
        """Whether the unit is surely none of ours, such as minutes, samples or tenths of a ms."""
        return bool(re.search(rf"^({_OTHER_TIMES}|[pnf]a)$|\d.*s$", self.strange_unit or ""))

    def answers_to(self, wanted: str) -> bool:
        """Whether the user means this column, with or without its unit."""
        squeezed = _squeezed(_folded(wanted))
        return bool(squeezed) and squeezed in (self.name, _squeezed(_folded(self.text)))


def rejoin(words: list[str]) -> list[str]:
    """Titles from a row that was split at every space, such as ``Dwell Time (ms) Level``."""
    titles: list[str] = []
    for part in words:
        if part == "#" and not titles:
            continue
        belongs = bool(titles) and (
            part[:1] in ("(", "[", "/")
            or re.fullmatch(f"in|{_ANY_UNIT}", _folded(part)) is not None
            or Title.of(f"{titles[-1]} {part}").role is not None
        )
        if belongs:
            titles[-1] += f" {part}"
        else:
            titles.append(part)
    return titles


def _folded(text: str) -> str:
    """Lower case, with each micro sign as u. Upper-casing a micro sign gives a Greek capital."""
    return unicodedata.normalize("NFKC", text[:200]).casefold().replace("μ", "u").strip()


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


def _role(name: str) -> tuple[str | None, int]:
    # Brackets are never part of a role's name: "Duration (s)" is not "Durations".
    if re.search(r"[(\[{]|[\W_]s\W*$", name) and not re.fullmatch(r"ev\w*\W+s\W*", name):
        return None, 0
    squeezed = _squeezed(name)
    for role, patterns in _ROLES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, squeezed):
                return role, rank
    return None, 0


def first_data_row(rows: list[Row], skip: int, least: int) -> int | None:
    """The index of the first row whose values begin in the columns where most rows' do."""
    places = {
        index: {i for i, cell in enumerate(row) if is_value(cell)}
        for index, row in enumerate(rows)
        if index >= skip and not (is_comment(row) or is_sum(row))
    }
    places = {index: found for index, found in places.items() if found}
    if not places:
        return None
    # Labels such as O1 and C2 are not values, so a row of data may have only one.
    full = {index: found for index, found in places.items() if len(found) >= least}
    if len(full) < len(places) / 2:
        full = {i: found for i, found in places.items() if sum(map(bool, rows[i])) >= least}
    if not full:
        return None
    usual = statistics.mode(frozenset(found) for found in reversed(full.values()))
    leading = set(sorted(usual)[:3])
    return next(index for index, found in full.items() if leading <= found)


def is_sum(row: Row) -> bool:
    """Whether a row starts with a word such as "Total"."""
    return bool(re.fullmatch(_SUMS, word(next(filter(str.strip, row), ""))))


def is_comment(row: Row) -> bool:
    """Whether a row is a code fence, or starts with a hash that is no error such as ``#N/A``."""
    if row and row[0].startswith("```"):
        return True
    return bool(row) and row[0].lstrip()[:1] == "#" and not re.match(r"\s*#(##|[A-Z/0]{3})", row[0])


def data_rows(rows: list[Row]) -> list[Row]:
    """Up to a hundred rows with more than a note in them."""
    filled = [row for row in rows if any(map(is_value, row)) and not is_comment(row)][:100]
    filled = [row for row in filled if not is_sum(row)]
    typical = statistics.median_low([sum(map(is_value, row)) for row in filled] or [0])
    return [row for row in filled if sum(map(is_value, row)) > typical / 2]


def row_width(rows: list[Row]) -> int:
    """How many cells a row of data usually has."""
    return statistics.mode([len(row) for row in data_rows(rows)] or [0])


def counts_up(rows: list[Row]) -> bool:
    """Whether the first column numbers the rows."""
    steps = np.diff(column_numbers(data_rows(rows), 0))
    return len(steps) > 0 and bool(np.mean(steps == 1) >= MOST)


def cell_at(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def column_numbers(rows: list[Row], column: int) -> NDArray[np.float64]:
    """A column's numbers, with NaN for other cells."""
    return np.array([number(quantity(cell_at(row, column))[0]) for row in rows], dtype=np.float64)


def find_titles(
    sheet: Sheet, options: ReadOptions, skip: int = 0, least: int = 2
) -> tuple[int, list[Title]]:
    """The index of the first row of data, which has ``least`` values, and the columns' titles."""
    data = first_data_row(sheet.head, skip, least)
    if data is None:
        raise InputError(
            f"{sheet.name}: holds no intervals: none of its first rows has "
            f"{'a duration and a class, level or amplitude' if least > 1 else 'a duration'}. "
            "Check that it is the idealised record, and that it is not cut off."
            + (f" {LISTS_ADVICE}" if least > 1 and row_width(sheet.head) == 1 else "")
        )
    wanted = [x for x in (options.duration_column, options.class_column) if isinstance(x, str)]
    best, best_score, titles = None, 0, []
    for index in range(skip, data + 1):
        row = _titles(sheet, index)
        score = len({title.role for title in row} - {None})
        numbers = sum(number(title.text) is not None for title in row)
        answers = sum(any(title.answers_to(name) for title in row) for name in wanted)
        score += answers * (1 if numbers else least)
        if score >= max(best_score, least) and not (numbers >= least and score < 2):
            best, best_score, titles = index, score, row
    if best is None:
        above = [i for i in range(skip, data) if "".join(sheet.head[i]).strip("-= \t\xa0")]
        if not above or any(map(is_value, sheet.head[above[-1]])):
            return data, []
        if any(is_failed_number(cell) for cell in sheet.head[above[-1]]):
            return above[-1], []
        best, titles = above[-1], _titles(sheet, above[-1])
    if _lacks_row_numbers(titles, sheet.head[data:]):
        titles = [Title.of(""), *titles]
    if sheet.delimiter == SPACES and len(titles) != row_width(sheet.head[data:]):
        if least == 1 and row_width(sheet.head[data:]) == 1:
            return best + 1, [Title.of(" ".join(sheet.head[best]))]
        numbered = all(str(getattr(options, key)).isdecimal() for key in OPTION_FOR.values())
        if best_score >= 2 and not numbered:
            raise InputError(
                f"{sheet.name}, row {best + sheet.first_row}: these titles do not match the "
                "columns one to one. Write each as one word, such as duration_ms, or separate the "
                "columns with tabs or commas."
            )
        return best + 1, []
    return _with_unit_row(sheet, best + 1, titles) if best < data else (best + 1, titles)


def chosen_column(sheet: Sheet, titles: list[Title], body: list[Row], wanted: str | int) -> int:
    """The index of the column that the user names by its title, or by its number from 1."""
    if isinstance(wanted, str):
        exact = [i for i, title in enumerate(titles) if title.text == wanted.strip()]
        matches = exact or [i for i, title in enumerate(titles) if title.answers_to(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{sheet.name}: columns {matches[0] + 1} and {matches[1] + 1} are both titled "
                f"'{wanted}'. Give the column's number instead."
            )
        if not wanted.strip().isdecimal():
            known = [title.text for title in titles if title.text]
            advice = suggestion(wanted, known) if known else "Give the column's number, from 1."
            raise InputError(f"{sheet.name}: no column is titled '{wanted}'. {advice}")
    width = max(map(len, body), default=0)
    if not 1 <= int(wanted) <= width:
        raise InputError(f"{sheet.name}: has no column {wanted}. Choose from 1 to {width}.")
    return int(wanted) - 1


def titled(sheet: Sheet, titles: list[Title], role: str, taken: dict[str, int]) -> int | None:
    """The index of the column, not yet taken, whose title most surely gives it this role."""
    ranked = sorted(
        (title.rank, index)
        for index, title in enumerate(titles)
        if title.role == role and index not in taken.values()
    )
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        key = OPTION_FOR.get("level" if role == "amplitude" else role)
        raise InputError(
            f"{sheet.name}: columns {ranked[0][1] + 1} and {ranked[1][1] + 1} could both hold the "
            f"{role}. " + (f"Choose with {spelled(key)}." if key else "Retitle one of them.")
        )
    return ranked[0][1] if ranked else None


def _titles(sheet: Sheet, index: int) -> list[Title]:
    row = sheet.head[index]
    return [Title.of(cell) for cell in (rejoin(row) if sheet.delimiter == SPACES else row)]


def _lacks_row_numbers(titles: list[Title], rows: list[Row]) -> bool:
    """Whether the first column numbers the rows and has no title, as R writes it."""
    one_short = len(titles) + 1 == row_width(rows)
    return one_short and titles[0].role in ("duration", "level") and counts_up(rows)


def _with_unit_row(sheet: Sheet, start: int, titles: list[Title]) -> tuple[int, list[Title]]:
    """Take in a row of units, with dashes or nothing for plain numbers, under the titles."""
    row = [cell.strip().strip("()[]") for cell in sheet.head[start]]
    units = [Title.of(cell) for cell in row]
    has_units = any(not unit.name and (unit.unit or unit.strange_unit) for unit in units)
    if any(map(is_value, row)) or not (has_units or re.fullmatch("[-=]+", "".join(row))):
        return start, titles
    merged = list(titles)
    for index, (title, unit) in enumerate(zip(titles, units, strict=False)):
        if title.unit and unit.unit and title.unit != unit.unit:
            raise InputError(
                f"{sheet.name}, row {start + sheet.first_row}: gives the unit '{unit.text}' under "
                f"the title '{title.text}'. Correct the one that is wrong."
            )
        if not title.unit and unit.text.strip("-="):
            merged[index] = Title.of(f"{title.text} ({unit.text})")
    return start + 1, merged
