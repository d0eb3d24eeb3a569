"""Parts of a spec as plain tables: a file's records, and mechanisms with their starting rates."""

import math
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ionchan import records
from ionchan.api.problem import load
from ionchan.base import files, units
from ionchan.base.errors import InputError, IonchanError
from ionchan.base.job import Job
from ionchan.experiment.record import Record
from ionchan.experiment.spec.importing import MecFile, import_mechanism, is_spec
from ionchan.experiment.spec.writing import spec_text
from ionchan.fitting.guesses.records import STEADY, Choices, Source, draft_of
from ionchan.fitting.guesses.spec import SpecMaker
from ionchan.model.elements import Rate, State
from ionchan.model.mechanism import Mechanism
from ionchan.traces import saving, stretch
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.reading import is_trace

Table = dict[str, Any]

CHOICES = "idealise.toml"
FILE_KEYS = ("file", "open_file", "closed_file")
EXAMPLE_OPTIONS = {"sampling": "25 us", "polarity": "down"}

_DWELL_ENDINGS = {".scn", ".dwt", ".evt", ".atf", ".csv", ".tsv", ".txt", ".xlsx"}
_HEADING = "# These dwells are those of ionchan.idealise(trace, **options).\n"
_TWO_STATES = Mechanism(
    [State("O", "open"), State("C", "closed")],
    [Rate("O_C", "O", "C", 1000), Rate("C_O", "C", "O", 1000)],
)


def kind_of(path: Path) -> str | None:
    """What a file seems to hold: "trace", "dwells", "mechanism" or "spec"."""
    ending = path.suffix.lower()
    if ending == ".mec":
        return "mechanism"
    with suppress(IonchanError, OSError):
        if ending == ".toml":
            return "spec" if "[states" in files.read_text(path) else None
        if ending not in (".md", ".json", ".html", ".py", ".svg", ".png") and is_trace(path):
            return "trace"
    return "dwells" if ending in _DWELL_ENDINGS else None


@dataclass(frozen=True)
class Recipe:
    """The ``trace`` that a folder's dwells came from, and the ``options`` of `idealise`."""

    trace: Path
    options: Table

    @classmethod
    def of(cls, dwell_file: Path, inside: Callable[[Path], Path]) -> "Recipe | None":
        """That of a file of dwells, if it is known. Each path is first given to ``inside``.

        The command line stores no options, so a folder that it wrote is taken to have had none.
        """
        folder = dwell_file.parent
        with suppress(IonchanError, ValueError, KeyError, TypeError):
            if (folder / CHOICES).exists():
                stored = tomllib.loads(files.read_text(inside(folder / CHOICES)))
                return cls(inside(folder / stored["trace"]), dict(stored["options"]))
            inside(folder / stretch.FILE)
            if kept := stretch.stored_stretch(inside(dwell_file)):
                trace = inside(folder.parent / kept.source.partition(", sweep ")[0])
                options = {"sampling": kept.sampling} if trace.suffix in (".npy", ".npz") else {}
                return cls(trace, options) if trace.is_file() else None
        return None

    def idealised(self, job: Job) -> Idealisation:
        return saving.idealise_file(self.trace, None, job=job, **self.options)

    def within_active_window(self, result: Idealisation) -> "Recipe | None":
        """With the window that ``init`` would choose, if the sweeps are silent before a jump."""
        if "window" in self.options or len(result.parts) > 1 or not result.active_window:
            return None
        window = "-".join(map(units.format_time, result.active_window))
        return Recipe(self.trace, self.options | {"window": window})

    def save(self, result: Idealisation, folder: Path) -> list[Source]:
        """Write the dwells of each voltage, and how they were made."""
        trace = Path(os.path.relpath(self.trace, folder)).as_posix()
        files.write_text(folder / saving.RECORD, saving.record_text(result))
        for part in result.parts:
            records.write(part.intervals, folder / part.dwell_file)
        stretch.store_stretch(stretch.stretch_of(result), folder / result.dwell_file)
        stored = {"trace": trace, "options": self.options, "classes": result.classes or {}}
        files.write_text(folder / CHOICES, _HEADING + tomlkit.dumps(stored))
        return [
            Source(folder / part.dwell_file, part.record_keywords(), part.classes)
            for part in result.parts
        ]


def measured_keys(record_file: Path) -> dict[str, Table]:
    """The keys that an idealisation gave its records, by the name of each one's file."""
    with suppress(IonchanError, ValueError, KeyError, TypeError):
        return {row["file"]: row for row in tomllib.loads(files.read_text(record_file))["records"]}
    return {}


def same_time(first: Any, second: Any) -> bool:
    """Whether two values of a spec are one time, however each is written."""
    with suppress(InputError):
        return math.isclose(units.seconds(first), units.seconds(second), rel_tol=1e-3)
    return False


def dwell_source(path: Path, options: Table) -> list[Source]:
    """A file of dwells, with the options that it is read by. It raises if it cannot be read."""
    records.read(path, **options)
    return [Source(path, options)]


def first_spec(sources: Sequence[Source], folder: Path) -> tuple[str, list[str]]:
    """The text that ``init`` writes for one file, and its warnings.

    If the dwells are too few to suggest a mechanism, it has two states.
    """
    try:
        spec = SpecMaker(Choices(), 1).first_spec([sources], folder)
    except IonchanError as error:
        drafts = [draft_of(source, Choices(), {}).record for source in sources]
        return spec_text(_TWO_STATES, drafts, "", folder), [f"No mechanism is suggested: {error}"]
    return spec.text, spec.warnings


def record_of_table(table: Mapping[str, Any], paths: Sequence[Path]) -> Record:
    """A record with no mechanism, from its table in a spec and the ``paths`` of its files."""
    keywords = {key: value for key, value in table.items() if key not in FILE_KEYS}
    if "dead_time" not in keywords:
        raise InputError("a record needs a dead time, such as 50 us. It may be 0.")
    data: Any = tuple(paths) if len(paths) > 1 else next(iter(paths), None)
    try:
        return Record(data, **keywords)
    except (TypeError, AttributeError):
        raise InputError("one of the record's keys holds the wrong kind of value.") from None


def suited_spec(
    tables: Sequence[Table], paths: Sequence[Sequence[Path]], template: str | None, folder: Path
) -> Table:
    """The content of a spec for some records: a ``template``, or the mechanism that their dwells
    suggest, with starting rates that suit them."""
    found = list(map(record_of_table, tables, paths))
    ligand = next((name for record in found for name in record.concentrations), "agonist")
    levels = [record.concentrations.get(ligand, 0.0) for record in found]
    binds = template is not None and bool(set(template.lower()) - set("co- "))
    if binds and not all(levels):
        raise InputError("A ligand binds in that template. Give each record its concentration.")
    choices = Choices(
        template=template,
        ligand=ligand,
        t_crit=[record.t_crit for record in found],
        concentrations={ligand: levels} if binds else {},
        start=None if any(record.start for record in found) else STEADY,
    )
    sources = []
    for table, record in zip(tables, found, strict=True):
        settings = {key: value for key, value in table.items() if key not in FILE_KEYS}
        classes = None
        with suppress(IonchanError, ValueError, IndexError):
            if not (stored := record.files[0].with_name(CHOICES)).is_symlink():
                classes = tomllib.loads(files.read_text(stored)).get("classes")
        sources.append([Source(record.data, settings, classes or None)])  # type: ignore[arg-type]
    return tomllib.loads(SpecMaker(choices, len(found)).first_spec(sources, folder).text)


def rate_sets(path: Path) -> list[str]:
    """The title of each rate set in a DCPROGS file. A spec has one mechanism."""
    if is_spec(path):
        return [path.name]
    stored, titles = MecFile(path), []
    for number in range(1, len(stored) + 1):
        try:
            found = stored.rate_set(number)
            titles.append(f"{number}. {found.mechanism_title}: {found.title}")
        except IonchanError:
            titles.append(f"{number}. (damaged)")
    return titles


def imported_spec(path: Path, rate_set: int | None) -> tuple[Table, list[str]]:
    """The tables of the mechanism in a spec or a DCPROGS file, and what to know of it."""
    found = import_mechanism(path, None if is_spec(path) else rate_set)
    return tomllib.loads(spec_text(found.mechanism, [], "", path.parent)), found.notes


def write_example(path: Path, seconds: float) -> None:
    """Simulate the tutorial's channel, and write its current as an array."""
    # A wheel carries the samples inside the package; a checkout has them beside it.
    package = Path(str(resources.files("ionchan")))
    samples = package / "data" if (package / "data").is_dir() else package.parent / "data"
    trace = load(samples / "demo-trace.toml").simulate_trace(seconds, seed=0)
    with files.replacing(path) as scratch:
        np.savez(scratch, **{"Current (pA)": trace.current})  # type: ignore[arg-type]
