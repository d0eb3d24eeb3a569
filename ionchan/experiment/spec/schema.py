"""The keys of a spec file and the types of their values."""

from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ionchan.base.errors import InputError, suggestion

FORMAT_VERSION = 1

_Quantity = float | str


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ParameterTable(_Table):
    value: _Quantity
    fixed: bool = False
    bounds: list[_Quantity] | None = None
    prior: list[_Quantity] | None = None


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
    voltage_slope: ParameterTable | float | None = None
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


class SpecTable(_Table):
    format_version: int = 1
    title: str = ""
    written_in: str | None = None
    classes: dict[str, ClassTable] = Field(default_factory=dict)
    states: dict[str, StateTable]
    rates: dict[str, RateTable]
    records: list[RecordTable]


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
        return SpecTable.model_validate(content)
    except ValidationError as error:
        rank = {"extra_forbidden": 0, "missing": 1, "model_type": 3}
        fault = min(error.errors(), key=lambda fault: rank.get(fault["type"], 2))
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
    if path == ["records"]:
        return "records must be a list. Head each with [[records]], in double brackets."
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
