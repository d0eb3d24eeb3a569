"""Idealising from any source, and writing the folder that a fit starts from."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import tomlkit

from ionchan import records
from ionchan.base import files, units
from ionchan.base.errors import InputError
from ionchan.base.job import Job
from ionchan.traces.idealisation import Idealisation, unidealised
from ionchan.traces.idealising import idealise_trace, idealise_window
from ionchan.traces.reading import READING, read_trace
from ionchan.traces.review.page import page_name, review_page
from ionchan.traces.settings import Settings
from ionchan.traces.stretch import FILE, store_stretch, stretch_of
from ionchan.traces.trace import Trace
from ionchan.traces.voltages import format_voltage

DWELLS, RECORD, REVIEW = "dwells.csv", "record.toml", "review.html"


def idealise_file(
    source: Any, folder: Path | None, *, job: Job | None = None, **options: Any
) -> Idealisation:
    """Idealise a file, a `Trace` or an array, with the keywords of `read_trace` and of `Settings`.

    With a ``folder``, the result is saved there. A trace that is refused gets its review page too.
    """
    given = {key: value for key, value in options.items() if value is not None}
    reading = {key: given.pop(key) for key in READING if key in given}
    settings = Settings.of(given)
    whole_sweeps = None
    if isinstance(source, str | os.PathLike):
        for path in folder.glob("*") if folder else ():
            if path.name.startswith(("dwells", "review")) or path.name in (RECORD, FILE):
                files.refuse_overwrite(path, [Path(source)])
        if "window" in reading:
            whole_sweeps = partial(read_trace, Path(source), **reading | {"window": None})
        source, reading = read_trace(Path(source), **reading), {}
    elif not isinstance(source, Trace):
        if "sampling" not in reading:
            raise InputError('an array needs the time between samples, as in sampling="20 us".')
        source = Trace(source, reading.pop("sampling"))
    if reading:
        raise InputError(f"{next(iter(reading))} is for reading a file. Leave it out.")
    try:
        if whole_sweeps is not None and len(source.offsets) > 2:
            result = idealise_window(source, whole_sweeps, settings, job or Job())
        else:
            result = idealise_trace(source, settings, job or Job())
    except InputError as error:
        if folder is not None and (shown := unidealised(source, str(error))) is not None:
            # An earlier idealisation in the folder keeps its own page.
            page = folder / ("refused.html" if (folder / RECORD).exists() else REVIEW)
            files.write_text(page, review_page(shown, (shown,)))
            error.args = (f"{error} The trace is shown in {page}",)
        raise
    if folder is not None:
        save(result, folder)
    return result


def save(result: Idealisation, folder: Path) -> None:
    """Write the dwells and the review page of each voltage, their records, and a stretch of trace
    for the fit's report."""
    pages = [review_page(part, result.parts) for part in result.parts]
    record, stretch = record_text(result), stretch_of(result)
    for part, page in zip(result.parts, pages, strict=True):
        records.write(part.intervals, folder / part.dwell_file)
        files.write_text(folder / page_name(part), page)
    files.write_text(folder / RECORD, record)
    store_stretch(stretch, folder / result.dwell_file)


def record_text(result: Idealisation) -> str:
    """A ``[[records]]`` table for each voltage, for a spec in the same folder as the dwells."""
    lines = ["", "# Put a mechanism before this, in this folder, and it is a whole spec."]
    if result.classes:
        lines.append("# Without [classes], every open level is one class. To keep them apart:")
        lines += ["# [classes]", *(f"# {n} = {{ level = {k} }}" for n, k in result.classes.items())]
    for part in result.parts:
        keywords = part.record_keywords()
        recorder = keywords.pop("recorder")
        idealiser = recorder.pop("idealiser")
        for key in ("dead_time", "sampling"):
            if units.seconds(text := units.format_time(keywords[key])) == keywords[key]:
                keywords[key] = text
        if "voltage" in keywords:
            keywords["voltage"] = format_voltage(keywords["voltage"])
        for heading, table in (
            ("[[records]]", {"file": part.dwell_file, **keywords}),
            ("\n# What the fit corrects for. Currents are shares of the smallest step.", {}),
            ("[records.recorder]", recorder),
            ("\n[records.recorder.idealiser]", idealiser),
        ):
            lines += [heading, *(f"{key} = {_value(value)}" for key, value in table.items())]
        lines.append("")
    return "\n".join(lines)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_value(item)}' for key, item in value.items())} }}"
    if not (isinstance(value, list) and isinstance(value[0], list | dict)):
        return tomlkit.item(value).as_string()
    rows, to_a_line = list(map(_value, value)), max(8 // len(value[0]), 1)
    lines = [", ".join(rows[at : at + to_a_line]) for at in range(0, len(rows), to_a_line)]
    return "[\n" + "".join(f"    {line},\n" for line in lines) + "]"
