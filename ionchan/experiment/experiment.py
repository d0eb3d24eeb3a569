"""A mechanism with its records and macroscopic currents, as plain data."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from ionchan.base.errors import InputError, located
from ionchan.base.notices import as_notice, note, warning
from ionchan.experiment.current import (
    NUISANCES,
    Current,
    entries_of,
    files_of,
    notices_of,
    with_values,
)
from ionchan.experiment.record import Record
from ionchan.experiment.spec.reading import read_spec
from ionchan.experiment.spec.writing import write_spec
from ionchan.model.chain import Chain, Layout, lay_out
from ionchan.model.mechanism import Mechanism, for_records, of_one_record, parameters_of
from ionchan.model.parameters import Labels, ParameterSpace
from ionchan.model.start import Equilibrium
from ionchan.records.dead_time import IDEAL, DeadTime


@dataclass(frozen=True, eq=False)
class Experiment:
    """A mechanism and the records and currents that it is to explain. Each are numbered from 1."""

    mechanism: Mechanism
    records: Sequence[Record] = ()
    title: str = ""
    currents: Sequence[Current] = ()
    source: Path | None = field(default=None, kw_only=True)
    """The spec file that it came from."""

    def __post_init__(self) -> None:
        data: list[Any] = []
        for given in (self.records, self.currents):
            data += [given] if isinstance(given, Record | Current) else list(given)
        if not data or not all(isinstance(each, Record | Current) for each in data):
            raise InputError(
                "a problem needs at least one Record, if only for its dead time, or a Current."
            )
        records, currents = [each for each in data if isinstance(each, Record)], []
        for number, each in enumerate((x for x in data if isinstance(x, Current)), start=1):
            with located(place_of_current(self, number)):
                currents.append(each._bound(self.mechanism, number))
                if currents[-1].name in [other.name for other in currents[:-1]]:
                    raise InputError(f"another is called '{currents[-1].name}' too. Rename one.")
        object.__setattr__(self, "currents", tuple(currents))
        bound = []
        for number, record in enumerate(records, start=1):
            with located(place_of(self, number)):
                bound.append(record.bound(self.mechanism))
        object.__setattr__(self, "records", tuple(bound))
        with located(self.source) if self.source else nullcontext():
            labels = labels_of(bound) + [
                {"record": each.name, "patch": each.patch or each.name, "cohort": each.cohort}
                for each in currents
            ]
            object.__setattr__(self, "mechanism", for_records(self.mechanism, labels))
        _ = self._layouts

    def with_values(self, values: Mapping[str, float], *, fixed: bool = False) -> Self:
        """A copy with some parameters replaced.

        Parameters
        ----------
        values : mapping
            Numbers in SI units, by name. A plain ``NAME`` stands for every ``NAME[LABEL]``.
        fixed : bool
            Whether a fit is to hold them.

        Examples
        --------
        >>> name = problem.mechanism.free[0]
        >>> problem.with_values({name: 2}).mechanism.values[name]
        2.0
        """
        own = {f"{each.name}.{key}" for each in self.currents for key in NUISANCES}
        if nuisances := {name: value for name, value in dict(values).items() if name in own}:
            self._space.with_values(nuisances)
        shared = {name: value for name, value in dict(values).items() if name not in own}
        return replace(
            self,
            mechanism=self.mechanism.with_values(shared, fixed=fixed),
            currents=[with_values(each, nuisances, fixed=fixed) for each in self.currents],
        )

    def save(self, path: str | Path) -> None:
        """Write a spec file that runs from where it lies.

        Parameters
        ----------
        path : str or Path
            The spec. Dwells that are in no file are written beside it, as CSV.

        Examples
        --------
        >>> problem.save("copy.toml")
        """
        write_spec(Path(path), self.mechanism, self.records, self.title, self.currents)

    @cached_property
    def _space(self) -> ParameterSpace:
        space = parameters_of(self.mechanism)
        for number, each in enumerate(self.currents, start=1):
            with located(place_of_current(self, number)):
                space = space.joined(ParameterSpace.of(entries_of(each)))
        return space

    @cached_property
    def _layouts(self) -> list[Layout]:
        layouts = []
        for number, record in enumerate(self.records, start=1):
            with located(place_of(self, number)):
                layouts.append(layout_under(self.mechanism, record, number - 1))
        return layouts


def read_experiment(path: Path) -> Experiment:
    """What a spec file describes. The files of its records are not opened yet."""
    return Experiment(*read_spec(path), source=path)


def labels_of(records: Sequence[Record]) -> list[Labels]:
    """Each record's number, patch and cohort. By default its patch is called by its number."""
    for key in ("patch", "cohort"):
        spellings: dict[str, str] = {}
        for name in filter(None, (getattr(record, key) for record in records)):
            if (first := spellings.setdefault("".join(name.casefold().split()), name)) != name:
                raise InputError(
                    f"the {key} names '{first}' and '{name}' differ only in case or spaces. "
                    "Spell them alike or, if they are not the same, rename one."
                )
    named = {record.patch for record in records}
    labels: list[Labels] = []
    for number, record in enumerate(records, start=1):
        if record.patch is None and str(number) in named:
            raise InputError(
                f"record {number} names no patch, so its patch is called '{number}', as another "
                "record's is. Name the patch of every record."
            )
        patch = record.patch or str(number)
        labels.append({"record": str(number), "patch": patch, "cohort": record.cohort})
    return labels


def layout_under(mechanism: Mechanism, record: Record, index: int | None = None) -> Layout:
    """The mechanism under one record's conditions, with its channels and its start.

    If rates differ between records, ``index`` (from 0) says whose values to use.
    """
    now, start = (record.concentrations, record.voltage), None
    if record.start is not None:
        start = record.start.probabilities or Equilibrium(*record.start.conditions(*now))
    return lay_out(mechanism, *now, channels=record.n_channels, start=start, record=index)


def space_of(experiment: Experiment) -> ParameterSpace:
    """Every parameter: the mechanism's, and then the currents' own, for which they are read."""
    return experiment._space


def values_of(experiment: Experiment) -> dict[str, float]:
    """The value of every parameter, by name."""
    return dict(zip(experiment._space.names, experiment._space.values().tolist(), strict=True))


def current_of(experiment: Experiment, number: int) -> Current:
    """The macroscopic current with this number, counted from 1."""
    if not (count := len(experiment.currents)):
        raise InputError("there is no macroscopic current. Add a [[currents]] table to the spec.")
    if not isinstance(number, Integral) or not 1 <= number <= count:
        raise InputError(f"there is no current {number}. They are numbered from 1 to {count}.")
    return experiment.currents[number - 1]


def index_of(experiment: Experiment, number: int) -> int:
    """Where a current comes, from 0, among all that can have its own value of a rate."""
    return len(experiment.records) + number - 1


def place_of_current(experiment: Experiment, number: int) -> str:
    """How a message names the current with this number."""
    return ("" if experiment.source is None else f"{experiment.source}: ") + f"current {number}"


def refuse_currents(experiment: Experiment, what: str) -> None:
    """Raise if there are macroscopic currents, which ``what`` would otherwise pass over."""
    if experiment.currents:
        raise InputError(
            f"{what} works on records of dwells alone, and there are macroscopic currents here. "
            "Use a spec without [[currents]]."
        )


def mechanism_of(experiment: Experiment, number: int) -> Mechanism:
    """The mechanism with the values that one record uses."""
    record_of(experiment, number)
    return of_one_record(experiment.mechanism, number - 1)


def layouts_of(experiment: Experiment) -> list[Layout]:
    """The mechanism under each record's conditions."""
    return experiment._layouts


def record_of(experiment: Experiment, number: int) -> Record:
    """The record with this number, counted from 1."""
    if not (count := len(experiment.records)):
        raise InputError(
            "this needs the conditions of a record of dwells, and there are only currents. Add a "
            "[[records]] table, with a dead_time."
        )
    if not isinstance(number, Integral) or not 1 <= number <= count:
        raise InputError(f"there is no record {number}. Records are numbered from 1 to {count}.")
    return experiment.records[number - 1]


def conditions_of(
    experiment: Experiment, record: int, *, ideal: bool = False
) -> tuple[Chain, DeadTime]:
    """The chain of a record, and the dead time that acts in it. If ``ideal``, that is zero."""
    dead_time = record_of(experiment, record).timing.dead_time
    return layouts_of(experiment)[record - 1].chain(), IDEAL if ideal else dead_time


def place_of(experiment: Experiment, number: int) -> str:
    """How a message names the record with this number."""
    spec = "" if experiment.source is None else f"{experiment.source}: "
    return f"{spec}record {number}"


def heading_of(experiment: Experiment, number: int) -> dict[str, Any]:
    """The title, conditions and input files for a result about one record."""
    label = record_of(experiment, number).with_data(None).label
    return {
        "title": experiment.title,
        "conditions": f"record {number}" + (f", {label}" if label else ""),
        "_inputs": tuple(input_files(experiment)),
    }


def input_files(experiment: Experiment) -> list[Path]:
    """The files that no output may replace."""
    spec = [] if experiment.source is None else [experiment.source]
    traces = [file for each in experiment.currents for file in files_of(each)]
    return spec + [file for record in experiment.records for file in record.files] + traces


def data_warnings(experiment: Experiment) -> list[str]:
    """What in the records may make a fit misleading."""
    found: list[str] = []
    for number, record in enumerate(experiment.records, start=1):
        found += [as_notice(text).about(f"record {number}") for text in record.warnings]
    firsts: dict[str, int] = {}
    for number, record in enumerate(experiment.records, start=1):
        if (first := firsts.setdefault(record.checksum, number)) != number:
            text = (
                f"records {first} and {number} hold the same dwells. Counted twice, they make "
                "every error too small. Check the names of their files."
            )
            found.append(warning("duplicate-records", text, f"record {first}", f"record {number}"))
    return found + _current_notices(experiment, "warning")


def _current_notices(experiment: Experiment, severity: str) -> list[str]:
    found = (n for each in experiment.currents for n in notices_of(each, experiment.mechanism))
    return [notice for notice in found if notice.severity == severity]


def data_notes(experiment: Experiment) -> list[str]:
    """How the records' settings were applied, such as where a dead time was placed."""
    return [
        note(as_notice(text).code, f"Record {number}: {text}", f"record {number}")
        for number, record in enumerate(experiment.records, start=1)
        for text in record.notes
    ] + _current_notices(experiment, "note")
