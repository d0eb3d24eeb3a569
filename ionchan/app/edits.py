"""Changes to the plain content of a spec."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ionchan.api import drafting
from ionchan.app.session import Session, paths_of
from ionchan.app.store import PLACES, Content, check_sections, content_of
from ionchan.base import files
from ionchan.base.errors import InputError

Change = tuple[list[str | int], Any]
"""The keys that lead to a value, and the new one. None deletes it."""

CLOCK_OPTIONS = ("window", "sweeps", "series", "sampling")
"""The options of `idealise` that change what a time in the record refers to."""

_MECHANISM = ("classes", "states", "rates")
_SECTIONS = {"title", "records", "currents", PLACES, *_MECHANISM}
_SIZES = ("channels", "conductance", "baseline", "background")
_NARROWING = ("exclude", "select")
"""Keys that can leave nothing of a record, which only its dwells can tell."""


def apply(session: Session, changes: list[Change], content: Content) -> None:
    """Make the page's changes. A record must stay whole, but a mechanism may be unfinished."""
    for keys, value in changes:
        if not keys or keys[0] not in _SECTIONS:
            raise InputError("A spec has no such section.")
        try:
            _put(content, keys, _without_none(value))
        except (LookupError, TypeError, AttributeError):
            raise InputError("The spec has no such key.") from None
    check_sections(content)
    for table in content.get("records", []):
        if table not in session.tables:
            record = drafting.record_of_table(table, session.paths(table))
            if record.files and any(key in keys for keys, _ in changes for key in _NARROWING):
                _ = record.intervals
    for table in content.get("currents", []):
        session.paths(table)


def _put(table: Any, keys: list[Any], value: Any) -> None:
    key, *rest = keys
    if rest:
        empty: Any = [] if isinstance(rest[0], int) else {}
        inner = table[key] if isinstance(table, list) else table.setdefault(key, empty)
        _put(inner, rest, value)
        value = inner or None
    if not isinstance(key, int if isinstance(table, list) else str):
        raise TypeError
    if isinstance(table, list) and key == len(table):
        table.append(None)
    table[key] = value
    if value is None:
        del table[key]


def _without_none(value: Any) -> Any:
    """JSON has no infinity, so within a list None stands for that."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [float("inf") if item is None else _without_none(item) for item in value]
    return value


def add_records(first: Content, content: Content) -> None:
    """Add the records of a ``first`` spec and, if there is none yet, its mechanism."""
    if not content.get("states"):
        take_mechanism(content, first)
    records = content.setdefault("records", [])
    known = [table.get("file") for table in records]
    records += [table for table in first["records"] if table["file"] not in known]


def take_mechanism(content: Content, other: Content, *, records: bool = False) -> list[str]:
    """Replace the mechanism. With ``records``, take the keys of each that go with it too."""
    if content.get("states", {}).keys() != other["states"].keys():
        content.pop(PLACES, None)
    for key in _MECHANISM:
        content.pop(key, None)
        content |= {key: other[key]} if key in other else {}
    suited = {table.get("file"): table for table in other["records"]} if records else {}
    told = []
    for table in content.get("records", []):
        if new := suited.get(table.get("file")):
            for key in ("start", "channels", "drop_stacked"):
                if table.get(key) != new.get(key):
                    _put(table, [key], new.get(key))
                    told.append(f"{table['file']} now has {key} = {new.get(key, 'none')}.")
    return told


def unlike_classes(content: Content, classes: Content | None) -> list[str]:
    """What to say if a trace's sub-levels, which are its ``classes``, are not the mechanism's."""
    levels, own = len(classes or ()) or 2, len(content.get("classes", ())) or 2
    text = (
        f"The trace has {levels} conductance levels, and the mechanism has {own} classes. Change "
        "--levels, or press “Suggest one” in Mechanism."
    )
    return [text] if levels != own else []


def take_sizes(session: Session, content: Content, spec: Path) -> None:
    """Give each current the fitted quantities that another spec has for the same file."""
    for other in content_of(files.read_text(spec)).get("currents", []):
        for table in content["currents"]:
            with suppress(InputError):
                if paths_of(other, spec.parent, session.folder) == session.paths(table):
                    table |= {key: other[key] for key in _SIZES if key in other}


def move(session: Session, content: Content, old: Path, new: Path, moved: bool) -> list[str]:
    """Let the records of one idealisation follow the next. Returns what the user should know.

    What was measured is replaced, and what the user chose stays. If the clock has ``moved``, times
    in the record no longer mean what they did.
    """
    before, after = (
        drafting.measured_keys(session.folder.inside(place / "record.toml")) for place in (old, new)
    )
    records, told = content.get("records", []), []
    own = [table for table in records if [p.parent for p in session.paths(table)] == [old]]
    if not own:
        raise InputError("The spec no longer has that record, so nothing was changed.")
    for table in own:
        was = before.get(session.paths(table)[0].name, {})
        alike = [now for now in after.values() if now.get("voltage") == was.get("voltage")]
        now = next(iter(after.values() if len(own) == len(after) == 1 else alike), None)
        if now is None:
            records.remove(table)
            told.append(f"The trace no longer has a record at {was.get('voltage')}.")
            continue
        table["file"] = Path(os.path.relpath(new / now["file"], session.beside)).as_posix()
        table |= {key: now[key] for key in ("sampling", "recorder", "voltage") if key in now}
        if drafting.same_time(table.get("dead_time"), was.get("dead_time")):
            table["dead_time"] = now["dead_time"]
        if now.get("channels") != was.get("channels") and not table.get("drop_stacked"):
            _put(table, ["channels"], now.get("channels"))
        if moved and table.pop("exclude", None):
            told.append("The rejected events were put back, since their times have changed.")
    if len(after) > len(own):
        told.append("The trace has other voltages too. To use them, remove it and add it again.")
    return told
