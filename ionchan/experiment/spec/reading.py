"""From a spec file to a mechanism and its records."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from ionchan.base import files
from ionchan.base.errors import InputError, located
from ionchan.experiment.record import Data, Record
from ionchan.experiment.spec import schema
from ionchan.model.elements import ConductanceClass, Parameter, Rate, State
from ionchan.model.mechanism import Mechanism, check_size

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


class Spec(NamedTuple):
    mechanism: Mechanism
    records: list[Record]
    title: str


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
        spec = schema.validate(content)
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
        return Spec(mechanism, records, spec.title)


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


def _keywords(table: schema.StateTable | schema.RateTable) -> dict[str, Any]:
    return {key: _value(value) for key, value in table}


def _value(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _value(entry) for key, entry in value.items()}
    return Parameter(**dict(value)) if isinstance(value, schema.ParameterTable) else value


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
