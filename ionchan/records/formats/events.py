"""Tables of events alone, in which the gaps between events are the other class.

Clampfit's threshold search writes such tables, and so does MOSAIC for nanopores.
"""

import re
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base.errors import InputError
from ionchan.records.formats.cells import (
    CLASS_WORDS,
    AmplitudeColumn,
    ColumnParser,
    LabelColumn,
    TimeColumn,
    number,
    word,
)
from ionchan.records.formats.column_map import ColumnMap
from ionchan.records.formats.rows import Rows
from ionchan.records.formats.sheets import Sheet
from ionchan.records.levels import Levels
from ionchan.records.options import MILLISECONDS, ReadOptions, spelled
from ionchan.records.source import ReadIntervals, Source
from ionchan.records.values import check_count

# MOSAIC's status is "normal", or names a warning (w...) or an error (e...). Clampfit's state is a
# letter or two, of which S and R mark events that were suppressed or rejected.
_SOUND = re.compile(r"normal|w.*|[^ers]{0,2}")


def read(sheet: Sheet, column_map: ColumnMap, options: ReadOptions) -> ReadIntervals:
    """The events and the gaps between them. Each segment runs from its first event to its last."""
    name, rows = sheet.name, Rows(sheet, column_map)
    options.refuse(name, "a list of events", "threshold", "unusable_levels", "class_column")
    is_mosaic = column_map.title("start").name == "abseventstart"
    usual = MILLISECONDS if is_mosaic or column_map.format == "clampfit" else None
    times = [role for role in ("start", "end", "duration") if role in column_map.columns]
    stated = {role: column_map.unit(role, name, options) for role in times}
    unit = options.unit(name, stated[times[-1]] or stated["start"], usual)
    parsers: dict[str, ColumnParser] = {
        role: TimeColumn(name, f"{role} time", sheet.delimiter, own, column_map.cell_unit(role))
        for role, own in stated.items()
    }
    parsers |= {role: LabelColumn(name, role) for role in ("segment", "search", "level")}
    parsers |= {role: AmplitudeColumn(name, role) for role in ("baseline", "peak")}
    arrays, failures = _parse(rows, parsers)
    if "level" in arrays and arrays["level"][1:].any():
        raise InputError(
            f"{name}: its first {arrays['level'][1:].argmax() + 1:,} events have one class and "
            "gaps between them, but later ones have other classes. Export every event, or those "
            "of one class alone."
        )
    seconds = {role: (stated[role] or unit).to_seconds(arrays[role]) for role in times}
    start = seconds["start"]
    length = seconds["end"] - start if "end" in seconds else seconds["duration"]
    begins = np.zeros(len(start), bool)
    if is_mosaic:
        # MOSAIC's workers store events as they finish with them.
        order = np.argsort(start, kind="stable")
        start, length = start[order], length[order]
    for role in arrays.keys() & {"segment", "search"}:
        begins |= arrays[role]
    begins |= np.diff(start, prepend=np.inf) < 0

    # Each event is followed by its gap, which the last of a segment lacks.
    duration = np.column_stack([length, np.diff(start, append=np.inf) - length]).round(12)
    kept = np.column_stack([np.ones(len(start), bool), ~np.roll(begins, -1)])
    usable = np.ones_like(kept)
    before = failures[:, 0].astype(int) - 1
    if is_mosaic:
        failed_at = (stated["start"] or unit).to_seconds(failures[:, 1])
        before = np.searchsorted(start, failed_at, "right") - 1
    usable[before[before >= 0], 1] = False
    are_open, reason = _are_openings(arrays, column_map, options, is_mosaic, name)
    level = np.broadcast_to(np.array([are_open, not are_open], np.int16), kept.shape)
    event, gap = ("openings", "closings") if are_open else ("closings", "openings")
    details = [
        *rows.details(),
        f"the {len(start):,} events were taken as {event}{reason}, and the gaps as {gap}; "
        f"--open-levels {'gaps' if are_open else 'events'} reverses that",
    ]
    if len(failures):
        details.append(
            f"events that failed or were rejected, whose gaps are unusable: {len(failures):,}"
        )
    source = Source(name, column_map.format, unit.name, tuple(details), whole_sweeps=False)
    starts = np.column_stack([begins, np.zeros_like(begins)])
    return ReadIntervals(duration[kept], Levels(level[kept]), source, usable[kept], starts[kept])


def _parse(
    rows: Rows, parsers: dict[str, ColumnParser]
) -> tuple[dict[str, NDArray[Any]], NDArray[np.float64]]:
    """Each role's values for the sound events; and for each other, the count before, and a time."""
    parts: dict[str, list[NDArray[Any]]] = {}
    failures, latest, count = [], 0.0, 0
    for numbers, text in rows:
        if "status" in text:
            sound = [bool(_SOUND.fullmatch(word(cell))) for cell in text["status"]]
            for cell, is_sound, before in zip(text["start"], sound, np.cumsum(sound), strict=True):
                # A failed event may have no time of its own.
                latest = time if (time := number(cell) or -1) > 0 else latest
                failures += [] if is_sound else [(count + before, latest)]
            numbers = [*compress(numbers, sound)]
            text = {role: [*compress(cells, sound)] for role, cells in text.items()}
        count += len(numbers)
        if numbers:
            check_count(2 * count - 1, rows.sheet.name)
            for role in parsers.keys() & text.keys():
                parts.setdefault(role, []).append(parsers[role].parse(text[role], numbers))
    check_count(count, rows.sheet.name)
    for parser in parsers.values():
        parser.finish()
    arrays = {role: np.concatenate(values) for role, values in parts.items()}
    return arrays, np.array(failures, float).reshape(-1, 2)


def _are_openings(
    arrays: dict[str, NDArray[Any]],
    column_map: ColumnMap,
    options: ReadOptions,
    is_mosaic: bool,
    name: str,
) -> tuple[bool, str]:
    """Whether the events are the openings, and why."""
    index = column_map.columns.get("level", len(column_map.first))
    label = word("".join(column_map.first[index : index + 1]))
    if options.open_levels is not None:
        if options.open_levels not in (("events",), ("gaps",), (number(label),)):
            raise InputError(
                f"{name}: lists events of one class alone. Give {spelled('open_levels')} as "
                "events or as gaps, to say which are open."
            )
        return options.open_levels != ("gaps",), ""
    if CLASS_WORDS.get(label, number(label)) is not None:
        return CLASS_WORDS.get(label, number(label)) != 0, ""
    is_block = is_mosaic
    if {"baseline", "peak"} <= arrays.keys():
        # Clampfit measures a peak from the baseline.
        baseline, peak = arrays["baseline"], arrays["peak"]
        is_block = bool(np.mean(np.abs(baseline + peak) < np.abs(baseline)) > 0.9)
    return not is_block, ", since they lessen the current" * is_block
