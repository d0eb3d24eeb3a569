"""Tables in which a row is a moment: one sample of an idealisation, or one transition."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.base.units import format_time
from ionchan.records.grid import simplest
from ionchan.records.levels import Kind, Levels, with_amplitudes
from ionchan.records.options import ReadOptions, spelled
from ionchan.records.source import Columns, Source
from ionchan.records.tables.columns import (
    AmplitudeColumn,
    Column,
    LabelColumn,
    LevelColumn,
    TimeColumn,
)
from ionchan.records.tables.layout import Layout
from ionchan.records.tables.rows import Rows
from ionchan.records.tables.sheets import Sheet
from ionchan.records.values import check_count


def read(sheet: Sheet, layout: Layout, options: ReadOptions) -> Columns:
    """The intervals that the rows mark out."""
    name, delimiter = sheet.name, sheet.delimiter
    if layout.format == "samples" and "time" not in layout.columns and options.step is None:
        raise InputError(
            f"{name}: has one row to a sample, and no times. Give the sampling interval with "
            '--sampling, such as 100us; in a spec or in Python, sampling = "100 us".'
        )
    unit = layout.unit("time", name, options) if "time" in layout.columns else None
    levels = LevelColumn(name, "class or level", options, delimiter)
    columns: dict[str, Column] = {
        "level": levels,
        "time": TimeColumn(name, "time", delimiter, unit, layout.cell_unit("time")),
        "amplitude": AmplitudeColumn(name, "amplitude", delimiter),
        "segment": LabelColumn(name, "segment"),
    }
    rows, parts = Rows(sheet, layout), dict[str, list[NDArray[Any]]]()
    for numbers, text in rows:
        parts.setdefault("row", []).append(np.array(numbers, np.int32))
        for role, batch in text.items():
            parts.setdefault(role, []).append(columns[role].parse(batch, numbers))
    check_count(len(parts.get("row", ())), name)
    for column in columns.values():
        column.finish()
    arrays = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
    kind: Kind = "level" if layout.title("level").role in ("level", "after") else "unknown"
    found = levels.classify(arrays["level"], kind)
    starts = arrays.get("segment", np.zeros(len(found.level), bool))
    source = Source(name, layout.format, details=rows.details())
    if layout.format == "samples":
        return _from_samples(arrays, found, starts, source, options, layout)
    unit = options.unit(name, unit)
    source = replace(source, time_unit=unit.name, whole_sweeps=False)
    ending = layout.title("time").role == "end"
    return _from_transitions(unit.to_seconds(arrays["time"]), found, starts, source, ending)


def _from_transitions(
    times: Floats, levels: Levels, starts: Booleans, source: Source, ending: bool
) -> Columns:
    """Each row has the level that starts at its time or, if ``ending``, that ends there."""
    joined = ~starts[1:] & (np.diff(times) >= 0)
    check_count(int(joined.sum()), source.name)
    kept = np.flatnonzero(joined)
    detail = f"each row gives the level {'up to' if ending else 'from'} its time"
    source = replace(source, details=(*source.details, detail))
    first = np.diff(kept, prepend=-2) > 1
    return Columns(np.diff(times).round(12)[kept], _at(levels, kept + ending), source, starts=first)


def _from_samples(
    arrays: dict[str, NDArray[Any]],
    levels: Levels,
    starts: Booleans,
    source: Source,
    options: ReadOptions,
    layout: Layout,
) -> Columns:
    """Runs of one level. A jump of the clock starts a segment or, with no clock, an empty row."""
    name, step = source.name, options.step
    ticks = np.diff(arrays.get("time", arrays["row"]))
    usual = float(np.median(ticks)) if len(ticks) else 1.0
    jumps = np.abs(ticks - usual) > 0.45 * usual
    if "time" in arrays and (usual <= 0 or jumps.mean() > 0.1):
        raise InputError(
            f"{name}: its times are not evenly spaced, or have too few digits. If each row is a "
            f"transition, give {spelled('format')} as transitions; or else save more digits."
        )
    starts[1:] |= jumps
    starts[0] = True
    if "time" in arrays:
        stated = layout.unit("time", name, options)
        if stated or options.time_unit or step is None:
            hint = "It has one row to a sample; for its current, see `ionchan idealise`. "
            unit = options.unit(name, stated, hint=hint)
            own = _tidy(float(ticks[~jumps].mean()) / unit.per_second, int((~jumps).sum()))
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
    if jumps.any():
        cause = "jumps in time" if "time" in arrays else "empty rows"
        detail += f"; {cause} start {np.count_nonzero(jumps):,} more segments"
    source = replace(source, details=(*source.details, detail), sampling=step)
    return Columns(counts * step, runs, source, starts=starts[firsts])


def _tidy(step: float, count: int) -> float:
    """The simplest interval or rate that a clock of ``count`` rounded steps allows."""
    slack = min(0.3 / count, 1e-4)
    return next((trial for trial in simplest(step) if abs(trial / step - 1) < slack), step)


def _at(levels: Levels, rows: NDArray[Any]) -> Levels:
    amplitude = None if levels.amplitude is None else levels.amplitude[rows]
    unusable = None if levels.unusable is None else levels.unusable[rows]
    return replace(levels, level=levels.level[rows], amplitude=amplitude, unusable=unusable)
