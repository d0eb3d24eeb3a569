"""Reading a spec file: its keys and their types, and the mechanism and records."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ionchan.base import files
from ionchan.base.errors import InputError, located, suggestion
from ionchan.experiment.current import Current
from ionchan.experiment.record import Data, Record
from ionchan.model.elements import ConductanceClass, Parameter, Rate, State
from ionchan.model.mechanism import Mechanism, check_size

FORMAT_VERSION = 1

_Quantity = float | str

# Web pages and East Asian keyboards give these spaces, which TOML allows only within quotes.
_ODD_SPACES = "[\xa0\u3000]"
_MOST_BYTES, _MOST_DEPTH = 5_000_000, 16
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|"
    r'"(?:[^"\\\n]|\\.)*+"?|'
    r"'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)

_RECORD_ENDINGS = (".scn", ".dwt", ".atf", ".csv", ".xlsx", ".evt", ".abf")


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ParameterTable(_Table):
    value: _Quantity
    fixed: bool = False
    bounds: list[_Quantity] | None = None
    prior: list[_Quantity] | None = None


class TieTable(_Table):
    tie: str


class DeadTimeTable(_Table):
    open: _Quantity
    closed: _Quantity


class ClassTable(_Table):
    level: int
    amplitude: float | None = None


class StateTable(_Table):
    kind: str = Field(alias="class")
    law: str = "exponential"
    shape: ParameterTable | float | None = None


class RateTable(_Table):
    source: str = Field(alias="from")
    target: str = Field(alias="to")
    value: float | None = None
    fixed: bool = False
    bounds: list[float] | None = None
    prior: list[float] | None = None
    ec50: _Quantity | None = None
    tie: str | None = None
    factor: float | None = None
    reversible: bool = False
    ligand: str | None = None
    voltage_slope: ParameterTable | TieTable | float | None = None
    law: str | None = None
    shape: ParameterTable | float | None = None
    mean: ParameterTable | _Quantity | None = None
    per: str | None = None
    values: dict[str, ParameterTable | float] = Field(default_factory=dict)


class RecordTable(_Table):
    file: str | None = None
    open_file: str | None = None
    closed_file: str | None = None
    dead_time: DeadTimeTable | _Quantity
    t_crit: _Quantity | None = None
    vectors: str | None = None
    concentrations: dict[str, _Quantity] = Field(default_factory=dict)
    voltage: _Quantity | None = None
    sampling: _Quantity | None = None
    recorder: dict[str, Any] | None = None
    channels: int | None = None
    start: Any = None
    window: Any = None
    exclude: list[Any] = Field(default_factory=list)
    select: dict[str, Any] | None = None
    keep_unfinished: bool = False
    drop_stacked: bool = False
    patch: str | int | None = None
    cohort: str | int | None = None
    time_unit: str | None = None
    format: str | None = None
    sheet: int | str | None = None
    duration_column: int | str | None = None
    class_column: int | str | None = None
    open_levels: list[float | str] | None = None
    unusable_levels: list[float | str] | None = None
    threshold: float | None = None


class CurrentTable(_Table):
    name: str | None = None
    file: str | None = None
    protocol: list[Any] | None = None
    voltage: _Quantity | None = None
    reversal: _Quantity | None = None
    channels: ParameterTable | float | None = None
    conductance: ParameterTable | _Quantity | None = None
    baseline: ParameterTable | _Quantity | None = None
    background: ParameterTable | _Quantity | None = None
    noise: str | None = None
    exclude: list[Any] | None = None
    exchange: _Quantity | None = None
    filter: _Quantity | None = None
    sampling: _Quantity | None = None
    signal: str | int | None = None
    series: int | None = None
    sweeps: str | int | list[int] | None = None
    patch: str | int | None = None
    cohort: str | int | None = None


class SpecTable(_Table):
    format_version: int = 1
    title: str = ""
    written_in: str | None = None
    classes: dict[str, ClassTable] = Field(default_factory=dict)
    states: dict[str, StateTable]
    rates: dict[str, RateTable]
    records: list[RecordTable]
    currents: list[CurrentTable] = Field(default_factory=list)


_EXPECTED = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false, without quotes",
    "list_type": "a list in square brackets",
}
_TABLES = {model.__name__: model for model in _Table.__subclasses__()}
_UNION_TAGS = {*_TABLES, "float", "str", "int"}


def validate(content: dict[str, Any]) -> SpecTable:
    """``content`` as tables, or an error for the fault that most likely caused the others."""
    version = content.get("format_version", 1)
    if isinstance(version, int) and not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"its format_version is {version}, and this ionchan reads up to {FORMAT_VERSION}. "
            "Upgrade ionchan."
        )
    try:
        return SpecTable.model_validate(
            {"records": []} | content if "currents" in content else content
        )
    except ValidationError as error:
        rank = {"extra_forbidden": 0, "missing": 1, "model_type": 3}
        faults = error.errors()
        ties = {f["loc"][:3] for f in faults if f["loc"][3:] == ("ParameterTable", "tie")}
        meant = [
            fault
            for fault in faults
            if ("ParameterTable" if fault["loc"][:3] in ties else "TieTable") not in fault["loc"]
        ]
        fault = min(meant, key=lambda fault: rank.get(fault["type"], 2))
        raise InputError(_message(fault["type"], fault["loc"], fault["input"])) from None


def _message(kind: str, location: tuple[int | str, ...], found: Any) -> str:
    path = [*location[:2], *(part for part in location[2:] if part not in _UNION_TAGS)]
    key = path[-1]
    if kind == "extra_forbidden":
        known = [field.alias or name for name, field in _table_at(location).model_fields.items()]
        return f"{_place(path[:-1])}unknown key '{key}'. {suggestion(str(key), known)}"
    if kind == "missing" and len(path) == 1:
        heading = "[[records]], with at least a dead_time" if key == "records" else f"[{key}]"
        return f"it has no {key}. Add the section {heading}."
    if kind == "missing":
        return f"{_place(path[:-1])}the key '{key}' is missing. Add it."
    if path in (["records"], ["currents"]):
        return f"{key} must be a list. Head each with [[{key}]], in double brackets."
    return f"{_place(path)}found {found!r}. Write {_EXPECTED.get(kind, 'a table, in { }')}."


def _table_at(location: tuple[int | str, ...]) -> type[_Table]:
    if len(location) == 1:
        return SpecTable
    if location[-2] in _TABLES:
        return _TABLES[str(location[-2])]
    return get_args(SpecTable.model_fields[str(location[0])].annotation)[-1]


def _place(path: list[int | str]) -> str:
    if len(path) < 2:
        return "".join(f"{part}: " for part in path)
    name = path[1] + 1 if isinstance(path[1], int) else f"'{path[1]}'"
    keys = [part for part in path[2:] if isinstance(part, str)]
    section = "class" if path[0] == "classes" else str(path[0]).removesuffix("s")
    return ", ".join([f"{section} {name}", *keys]) + ": "


class Spec(NamedTuple):
    mechanism: Mechanism
    records: list[Record]
    title: str
    currents: list[Current]


def read_spec(path: Path) -> Spec:
    """The contents of a spec file. The files of its records are not opened yet."""
    if path.suffix.lower() in _RECORD_ENDINGS:
        raise InputError(
            f"{path}: is a record, not a spec. `ionchan init {path}` writes one for it."
        )
    with files.reading(path):
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"{path}: is larger than a spec may be ({_MOST_BYTES // 10**6} MB). Check that it "
                "is the file you meant."
            )
    text = files.read_text(path)
    with located(path):
        content = _parsed(text)
        if isinstance(content.get("states"), dict):
            check_size(len(content["states"]))
        spec = validate(content)
        mechanism = Mechanism(
            [State(name, **_keywords(table)) for name, table in spec.states.items()],
            [Rate(name, **_keywords(table)) for name, table in spec.rates.items()],
            [ConductanceClass(name, **dict(table)) for name, table in spec.classes.items()],
        )
        folders = [path.parent, *([Path(spec.written_in)] if spec.written_in else [])]
        records = []
        for number, table in enumerate(spec.records, start=1):
            with located(f"record {number}"):
                keywords = table.model_dump()
                names = [keywords.pop(key) for key in ("file", "open_file", "closed_file")]
                record = Record(_data(folders, *names), **keywords)
                records.append(record.bound(mechanism))
        currents = []
        for number, given in enumerate(spec.currents, start=1):
            with located(f"current {number}"):
                keywords = {k: v for k, v in _keywords(given).items() if v is not None}
                file = keywords.pop("file", None)
                currents.append(Current(None if file is None else _path(folders, file), **keywords))
        return Spec(mechanism, records, spec.title, currents)


def _parsed(text: str) -> dict[str, Any]:
    _check_depth(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        if re.search(_ODD_SPACES, text):
            return _parsed(re.sub(_ODD_SPACES, " ", text))
        raise InputError(f"is not a valid spec file: {error}. {_advice(text, error)}") from None


def _check_depth(text: str) -> None:
    """Refuse nesting on which the parser would overflow its stack, or take minutes."""
    code = _TEXT_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    depth, dots, line = 0, 0, 1
    for mark in re.findall(r"[][{}.=,\n]", code):
        depth = max(depth + (mark in "[{") - (mark in "]}"), 0)
        dots = dots + 1 if mark == "." else 0
        line += mark == "\n"
        if max(depth, dots) > _MOST_DEPTH:
            raise InputError(
                f"line {line}: its brackets or dotted keys go more than {_MOST_DEPTH} deep, which "
                "is the limit. Look for brackets that are not closed."
            )


def _keywords(table: _Table) -> dict[str, Any]:
    return {key: _value(value) for key, value in table}


def _value(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _value(entry) for key, entry in value.items()}
    if isinstance(value, TieTable):
        return dict(value)
    return Parameter(**dict(value)) if isinstance(value, ParameterTable) else value


def _data(
    folders: list[Path], file: str | None, open_file: str | None, closed_file: str | None
) -> Data:
    if open_file is None and closed_file is None:
        return None if file is None else _path(folders, file)
    if file is not None or open_file is None or closed_file is None:
        raise InputError("give either file, or both open_file and closed_file.")
    return _path(folders, open_file), _path(folders, closed_file)


def _path(folders: list[Path], name: str) -> Path:
    """The file, from the spec's folder or, if it has been moved, from where it was written.

    A backslash separates folders, as on Windows, unless a file has it in its name.
    """
    paths = [folder / text for folder in folders for text in (name, name.replace("\\", "/"))]
    if found := next(filter(os.path.exists, paths), None):
        return found
    if any(character < " " for character in name):
        raise InputError(
            f"the file name {name!r} has a backslash inside double quotes. Use / between folders."
        )
    return paths[1]


def _advice(text: str, error: ValueError) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = _TEXT_OR_COMMENT.sub('""', text.split("\n")[int(place[1]) - 1]) if place else ""
    if truth := re.search(r"=\s*(True|TRUE|False|FALSE|[Yy]es|[Nn]o)\b", line):
        meant = "true" if truth[1][0] in "TYy" else "false"
        return f"Write {meant} in the place of {truth[1]}: in lower case, without quotes."
    if any(quote in text for quote in "“”‘’"):
        return 'Use straight quotes ("), not curly ones.'
    if "\\" in str(error) or "hex value" in str(error):
        return "Use / between folders."
    if "overwrite" in str(error) or "twice" in str(error):
        return "A name is used twice there."
    return 'Put text, and names such as "AR*", in quotes; write decimals with a point.'
