"""The sheet that ``init`` takes: a row for each file, with its patch, cohort and conditions."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ionchan.base import files, units
from ionchan.base.errors import InputError, IonchanError, located
from ionchan.base.job import Job
from ionchan.base.notices import Notice, as_notice, warning
from ionchan.base.parallel.checkpoint import Result, as_stored
from ionchan.base.parallel.tasks import collect
from ionchan.experiment.record import times_by_class
from ionchan.fitting.guesses.records import Choices, Source, draft_of
from ionchan.records.formats.cells import number
from ionchan.records.formats.sheets import text_sheet, workbook_sheets

Idealise = Callable[[Path, Path], list[Source]]
"""From a trace and a folder for its dwells, to a source for each of its voltages."""

_COLUMNS = {
    "file": ("file", "files", "filename", "file name", "path"),
    "patch": ("patch", "cell"),
    "cohort": ("cohort", "group", "genotype", "construct", "treatment", "condition"),
    "concentrations": ("concentration", "concentrations", "conc"),
    "voltage": ("voltage", "potential", "holding potential"),
    "dead_time": ("dead time", "resolution"),
    "t_crit": ("t crit", "tcrit"),
    "vectors": ("vectors",),
    "channels": ("channels",),
}
"""The titles of each column. The first is preferred, where a sheet has several."""
_OWN = ("patch", "cohort", "dead_time")
_NEED_UNITS = {"concentrations": "uM", "voltage": "mV", "dead_time": "us", "t_crit": "ms"}
_TITLE = re.compile(r"(.*?)(?:[ _]*[(\[/](.*?)[)\]]?|[ _]([mnuµμ]?[MVs]))?")
_DONE = "sources.json"
_FEWEST_DWELLS = 20


@dataclass(frozen=True)
class FileSheet:
    """Its files, and the text of its other cells by column: None for a blank one."""

    files: list[Path]
    columns: dict[str, list[str | None]]
    warnings: list[str]

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options of ``init``, with one value for each file where the sheet has a column."""
        options = {key: value for key, value in given.items() if key != "sheet"}
        for key in sorted(self.columns.keys() - set(_OWN)):
            if options.get(key):
                raise InputError(f"the sheet has the {key}. Leave out --{key.replace('_', '-')}.")
            options[key] = [cell or "none" for cell in self.columns[key]]
        if "concentrations" in self.columns and "mechanism" not in options:
            options.setdefault("template", "del-castillo-katz")
        return options

    @property
    def keywords(self) -> list[dict[str, Any]]:
        """For each record, those for which ``init`` has no list."""
        own = {key: self.columns[key] for key in _OWN if key in self.columns}
        return [{key: cells[i] for key, cells in own.items()} for i in range(len(self.files))]

    def sources(
        self,
        traces: set[Path],
        idealise: Idealise,
        tag: Any,
        folder: Path,
        choices: Choices,
        job: Job,
    ) -> tuple[list[list[Source]], list[str]]:
        """Each file's sources, or none and a warning if it fails.

        A trace is idealised into a folder that is named for its content and the options in ``tag``,
        unless that has been done.
        """
        places = {}
        for path in filter(traces.__contains__, self.files):
            content = repr([files.sha256(path), tag, version("ionchan")]).encode()
            places[path] = folder / f"{path.stem}-{hashlib.sha256(content).hexdigest()[:6]}"
        waiting = list(
            {at: path for path, at in places.items() if not (at / _DONE).exists()}.items()
        )
        ends = collect(partial(_idealise, idealise, waiting), len(waiting), job, "Idealising")
        errors = {at: end.get("error") for (at, _), end in zip(waiting, ends, strict=True)}
        sources, failures = [], []
        voltages = self.columns.get("voltage", [None] * len(self.files))
        for path, keywords, voltage in zip(self.files, self.keywords, voltages, strict=True):
            try:
                if error := errors.get(places.get(path, folder)):
                    raise InputError(error)
                parts = _stored(places[path], path.name) if path in places else [Source(path)]
                _check(parts, choices, keywords, voltage)
            except IonchanError as error:
                reason = str(error).removeprefix(f"{path}: ")
                failures.append(warning("file-failed", f"{path} is left out: {reason}", path.name))
                parts = []
            sources.append(parts)
        if not any(sources):
            raise InputError("\n".join(["no file of the sheet can be used.", *failures]))
        return sources, self.warnings + failures


def read_sheet(path: Path, page: str | int | None) -> FileSheet | None:
    """The sheet in a CSV or Excel file, or None if it has no column of files."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx") or not path.is_file():
        return None
    with ExitStack() as stack:
        try:
            if path.suffix.lower() == ".xlsx":
                tables = stack.enter_context(workbook_sheets(path, page))
            else:
                with files.open_text(path) as stream:
                    top = stream.read(4096)
                delimiter = next((mark for mark in "\t;" if mark in top.partition("\n")[0]), ",")
                tables = [stack.enter_context(text_sheet(path, (delimiter,)))]
        except InputError:
            return None  # The reader of records will say what is wrong with it.
        for table in tables:
            for at, titles in enumerate(table.head[:5]):
                if sum(map(bool, titles)) > 1 and "file" in (places := _places(titles)):
                    batches = table.batches(at + 1)
                    rows = {
                        n: row for ns, batch in batches for n, row in zip(ns, batch, strict=True)
                    }
                    if any(map(_is_duration, titles)):
                        return None
                    with located(table.name):
                        return _sheet(path.parent, titles, places, rows)
    return None


def _split(title: str) -> tuple[str, str]:
    """A title's words in lower case, and any unit."""
    match = _TITLE.fullmatch(title.strip())
    words, *unit = match.groups() if match else (title, None)
    return re.sub(r"[\s_.-]+", " ", words or "").strip().casefold(), "".join(filter(None, unit))


def _is_duration(title: str) -> bool:
    """A table of dwells may name its source file too."""
    return bool(re.search(r"dwell|level|^class|^state", title, re.IGNORECASE))


def _places(titles: Sequence[str]) -> dict[str, int]:
    words = [_split(title)[0] for title in titles]
    found = {key: [words.index(w) for w in known if w in words] for key, known in _COLUMNS.items()}
    return {key: places[0] for key, places in found.items() if places}


def _sheet(
    folder: Path, titles: Sequence[str], places: dict[str, int], rows: dict[int, list[str]]
) -> FileSheet:
    columns: dict[str, list[str | None]] = {key: [] for key in places}
    filled = {row: cells for row, cells in rows.items() if any(cell.strip() for cell in cells)}
    for row, cells in filled.items():
        for key, at in places.items():
            with located(f"row {row}, {titles[at].strip()}"):
                text = cells[at].strip() if at < len(cells) else ""
                columns[key].append(_cell(key, text, _split(titles[at])[1]))
    columns = {key: cells for key, cells in columns.items() if any(cells)}
    if "file" not in columns:
        raise InputError("names no file. Put one in each row.")
    for key in columns.keys() & {"file", "patch", "cohort", "concentrations"}:
        if None in columns[key]:
            row = list(filled)[columns[key].index(None)]
            raise InputError(f"row {row} has no {titles[places[key]].strip()}. Fill in every row.")
    unused = [title.strip() for at, title in enumerate(titles) if at not in places.values()]
    text = (
        f"these columns of the sheet are not used: {', '.join(filter(None, unused))}. Those that "
        f"can be are {', '.join(known[0] for known in _COLUMNS.values())}."
    )
    paths = [folder / str(name).replace("\\", "/") for name in columns.pop("file")]
    return FileSheet(paths, columns, [warning("columns-unused", text)] * any(unused))


def _cell(key: str, text: str, unit: str) -> str | None:
    """A cell with its column's unit. A bare number would be in SI units, and is seldom meant so."""
    if not text or key not in _NEED_UNITS or text.casefold() == "none":
        return text if text and text.casefold() != "none" else None
    if (value := number(text)) is not None:
        if value and not unit:
            example = _NEED_UNITS[key]
            raise InputError(
                f"{text} has no unit. Write '{text} {example}', or add ({example}) to the title."
            )
        text = f"{value!r} {unit}".strip()
    {"concentrations": units.molar, "voltage": units.volts}.get(key, units.seconds)(text)
    return text


def _idealise(
    idealise: Idealise, waiting: Sequence[tuple[Path, Path]], index: int, _: object
) -> Result:
    folder, path = waiting[index]
    try:
        parts = idealise(path, folder)
    except IonchanError as error:
        return {"error": str(error)}
    stored = [
        [
            Path(str(p.files)).name,
            p.settings,
            p.classes,
            [as_notice(w).as_json() for w in p.warnings],
        ]
        for p in parts
    ]
    files.write_text(folder / _DONE, json.dumps(as_stored(stored)))
    return {}


def _stored(folder: Path, name: str) -> list[Source]:
    return [
        Source(folder / file, settings, classes, [Notice(**w).about(name) for w in warnings])
        for file, settings, classes, warnings in json.loads(files.read_text(folder / _DONE))
    ]


def _check(
    parts: Sequence[Source], choices: Choices, keywords: dict[str, Any], voltage: str | None
) -> None:
    """Raise unless a file's dwells can be fitted."""
    if len(parts) > 1 and voltage is not None:
        raise InputError("it holds several voltages of its own. Leave its voltage blank.")
    # A trace at several voltages may be silent at some, which are left out later.
    if len(parts) > 1:
        return
    times = times_by_class(draft_of(parts[0], choices, keywords).record)
    if sum(map(len, times.values())) < _FEWEST_DWELLS:
        raise InputError(f"it has under {_FEWEST_DWELLS} dwells.")
