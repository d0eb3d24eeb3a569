"""A spec as the app's only store: edits that keep its comments, and their undoing."""

import copy
import difflib
import hashlib
import json
import re
import threading
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import filelock
import tomlkit
from tomlkit.items import AoT, InlineTable

from ionchan.base import files
from ionchan.base.errors import InputError

Content = dict[str, Any]

PLACES = "places"
"""The key under which a spec's content has the places of its states. A comment stores them."""

_PLACES_LINE = "# Where the app draws each state: "
_STORED_PLACES = re.compile(rf"\n?^{_PLACES_LINE}(.*)\n?", re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*+"|'[^']*+'|(#.*)""")
_TABLES, _LISTS = ("classes", "states", "rates"), ("records", "currents")
_STEPS = 200
_LONGEST_INLINE = 200


class StaleError(InputError):
    """An edit was made on a page that had not seen the latest spec."""


class Store:
    """The spec at ``path``, which need not exist yet, and its ``history`` in another file."""

    def __init__(self, path: Path, history: Path) -> None:
        self.path, self._history = path, history
        self._lock = threading.Lock()

    def text(self) -> str:
        return files.read_text(self.path) if self.path.exists() else ""

    def revision(self, text: str) -> str:
        """What tells one version of this spec from any other."""
        return self.digest(f"{self.path}\n{text}")

    @staticmethod
    def digest(text: str) -> str:
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]

    def check(self, revision: str | None) -> str:
        """The text, if it is still that of ``revision``. With None, any will do."""
        text = self.text()
        if revision not in (None, self.revision(text)):
            raise StaleError(
                f"{self.path.name} was changed in an editor or in another tab, so your last change "
                "was not made. The page now shows the new version."
            )
        return text

    def steps(self, text: str) -> dict[str, list[list[str]]]:
        """The label and the text of each step to ``undo`` and to ``redo``, nearest last.

        An edit from outside ends the history, so that no undoing can take it away.
        """
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(self._history.read_bytes())
            if stored["text"] == text:
                return {way: stored[way] for way in ("undo", "redo")}
        return {"undo": [], "redo": []}

    def change(
        self, label: str, revision: str | None, edit: Callable[[Content], object], first: str = ""
    ) -> None:
        """Let ``edit`` change the content in place, and save it. A new spec starts as ``first``."""
        with self._locked():
            old = self.check(revision)
            content = content_of(old or first)
            edit(content)
            if (new := rewritten(old or first, content)) != old:
                undo = [*self.steps(old)["undo"], [label, old]]
                self._write(old, new, {"undo": undo[-_STEPS:], "redo": []})

    def step(self, way: Literal["undo", "redo"], revision: str) -> None:
        """Undo or redo one change, if there is one."""
        with self._locked():
            old = self.check(revision)
            if (steps := self.steps(old))[way]:
                label, new = steps[way].pop()
                steps["redo" if way == "undo" else "undo"].append([label, old])
                self._write(old, new, steps)

    def _write(self, old: str, new: str, steps: dict[str, Any]) -> None:
        self.check(self.revision(old))  # An editor takes no lock, and may have saved meanwhile.
        files.write_text(self.path, new)
        files.write_text(self._history, json.dumps({"text": new, **steps}))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep out other requests, and any other server on the same folder."""
        lock = filelock.FileLock(self._history.with_suffix(".lock"), timeout=20)
        with self._lock:
            try:
                self._history.parent.mkdir(exist_ok=True)
                with suppress(NotImplementedError):  # Some network drives have no locks.
                    lock.acquire()
            except OSError as error:
                raise InputError(
                    f"{self.path.name}: cannot be written ({error.strerror or 'it is in use'}). "
                    "Copy the folder to a place where you can write."
                ) from error
            try:
                yield
            finally:
                lock.release()


def content_of(text: str) -> Content:
    """A spec's keys as plain values. It may be unfinished, but its sections must be tables."""
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The spec cannot be read: {error}. Mend it in a text editor.") from None
    check_sections(content)
    if found := _STORED_PLACES.search(text):
        with suppress(ValueError, TypeError, AttributeError):
            places = json.loads(found[1]).items()
            content[PLACES] = {name: [round(x), round(y)] for name, (x, y) in places}
    return content


def check_sections(content: Content) -> None:
    """Raise unless each section is a table of tables, or a list of them, as it should be."""
    for key in content.keys() & {*_TABLES, *_LISTS}:
        section = content[key]
        rows = section.values() if isinstance(section, dict) else section
        kind = dict if key in _TABLES else list
        if not isinstance(section, kind) or not all(isinstance(row, dict) for row in rows):
            raise InputError(f"The spec's {key} are not tables. Mend them in a text editor.")


def rewritten(text: str, content: Content) -> str:
    """``text`` with the new ``content``. What has not changed stays as it was written."""
    content = copy.deepcopy({key: value for key, value in content.items() if value != []})
    places, text = content.pop(PLACES, None), _STORED_PLACES.sub("", text)
    document = tomlkit.parse(text)
    _merge(document, tomllib.loads(text), content, depth=0)
    new = _with_lost_comments(text, tomlkit.dumps(document))
    with suppress(ValueError):
        if tomllib.loads(new) == content:
            ending = f"\n\n{_PLACES_LINE}{json.dumps(places)}\n" if places else "\n"
            return new.rstrip("\n") + ending
    raise InputError("The spec is laid out in a way that the app cannot edit. Use a text editor.")


def _merge(table: Any, old: Content, new: Content, depth: int) -> None:
    for key in old.keys() - new.keys():
        del table[key]
    for key, value in new.items():
        if key in old and old[key] == value:
            continue
        item = table.get(key)
        if isinstance(item, AoT) and isinstance(value, list) and value:
            _merge_rows(item, old[key], value, depth + 1)
        elif isinstance(value, dict) and isinstance(item, dict) and type(item) is not InlineTable:
            _merge(item, old[key], value, depth + 1)
        elif depth == 0 and key in _LISTS:
            table[key] = tomlkit.aot()
            _merge_rows(table[key], [], value, depth + 1)
        elif isinstance(value, dict) and (depth == 0 or len(str(value)) > _LONGEST_INLINE):
            table[key] = tomlkit.table()
            _merge(table[key], {}, value, depth + 1)
        else:
            table[key] = tomlkit.value(_inline(value))


def _merge_rows(tables: AoT, old: list[Content], new: list[Content], depth: int) -> None:
    old = list(old)
    for index in reversed(range(len(old))):
        if len(old) > len(new) and (old[index] not in new or old[index] in old[:index]):
            del tables[index], old[index]
    for index, row in enumerate(new):
        if index < len(old):
            _merge(tables[index], old[index], row, depth)
        else:
            _merge(added := tomlkit.table(), {}, row, depth)
            tables.append(added)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(key).as_string()} = {_inline(x)}" for key, x in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomlkit.item(value).as_string()


def _comments(lines: list[str]) -> list[str]:
    return [found for line in lines for found in _TEXT_OR_COMMENT.findall(line) if found]


def _with_lost_comments(old: str, new: str) -> str:
    """``new``, with the comments of deleted keys and tables put back where they stood."""
    before, after = old.split("\n"), new.split("\n")
    lost = Counter(_comments(before)) - Counter(_comments(after))
    if not lost:
        return new
    lines = []
    for kind, i, j, k, m in difflib.SequenceMatcher(None, before, after, False).get_opcodes():
        for comment in _comments(before[i:j] if kind != "equal" else []):
            if lost[comment]:
                lost[comment] -= 1
                lines.append(comment)
        lines += after[k:m]
    return "\n".join(lines)
