"""One spec as it now stands: its records, its problem, and what has been computed from them."""

import json
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from ionchan.api import drafting, views
from ionchan.api.drafting import Recipe
from ionchan.api.problem import Problem, load, load_result
from ionchan.api.result import FitResult
from ionchan.app.folder import Folder
from ionchan.app.store import Content, Store, content_of
from ionchan.base import files
from ionchan.base.errors import InputError

_Value = TypeVar("_Value")


class Memory:
    """The latest value of each thing that has been computed."""

    def __init__(self) -> None:
        self._values: dict[Hashable, tuple[object, Any]] = {}

    def get(self, thing: Hashable, version: object, make: Callable[[], _Value]) -> _Value:
        """That of one ``version``, which is made unless it was the last one asked for."""
        if (known := self._values.get(thing)) is None or known[0] != version:
            known = self._values[thing] = version, make()
        return known[1]


def version_of(path: Path) -> tuple[str, int, int]:
    """What changes when a file does."""
    status = path.stat() if path.exists() else None
    return str(path), status.st_mtime_ns if status else 0, status.st_size if status else 0


def paths_of(table: Content, beside: Path, folder: Folder) -> list[Path]:
    """The files that a record or a current names, from a spec in the folder ``beside``."""
    paths = []
    for name in (str(table[key]) for key in drafting.FILE_KEYS if key in table):
        # A backslash separates folders, unless a file has it in its name.
        literal, split = (folder.inside(beside / n) for n in (name, name.replace("\\", "/")))
        paths.append(literal if literal.exists() else split)
    return paths


def confined(spec: Path, folder: Folder) -> Problem:
    """The problem in a spec, unless it names a file outside the folder."""
    content = content_of(files.read_text(folder.inside(spec)))
    for table in (*content.get("records", ()), *content.get("currents", ())):
        is_here = all(path.exists() for path in paths_of(table, spec.parent, folder))
        if "written_in" in content and not is_here:
            paths_of(table, Path(str(content["written_in"])).absolute(), folder)
    return load(spec)


def stored_fit(path: Path, folder: Folder) -> FitResult[Problem]:
    """The fit in a folder, unless it rests on a file outside the opened one."""
    folder.inside(path / "result.json")
    confined(path / "fitted.toml", folder)
    return load_result(path)


class Session:
    """A spec at one moment. Its mechanism may be unfinished, and its records still be shown."""

    def __init__(self, folder: Folder, store: Store, text: str, memory: Memory) -> None:
        self.folder, self.store, self.text, self._memory = folder, store, text, memory
        self.beside = store.path.parent

    @cached_property
    def content(self) -> Content:
        return self._memory.get("content", self.text, lambda: content_of(self.text))

    @property
    def tables(self) -> list[Content]:
        return self.content.get("records", [])

    def table(self, index: int) -> Content:
        if not 0 <= index < len(self.tables):
            raise InputError("The spec no longer has that record.")
        return self.tables[index]

    def paths(self, table: Content) -> list[Path]:
        return paths_of(table, self.beside, self.folder)

    @property
    def current_files(self) -> list[Path]:
        return [path for table in self.content.get("currents", []) for path in self.paths(table)]

    def key(self, index: int, ignoring: Collection[str] = ()) -> Hashable:
        """What changes when a record does, other than in the keys that it is ``ignoring``."""
        table = {key: value for key, value in self.table(index).items() if key not in ignoring}
        said = json.dumps([table, self.content.get("classes")], default=str)
        return said, *map(version_of, self.paths(table))

    def remembered(
        self, what: str, index: int, make: Callable[[], _Value], ignoring: Collection[str] = ()
    ) -> _Value:
        """Something that is made from one record, and is kept until that changes."""
        return self._memory.get((what, index), self.key(index, ignoring), make)

    def record(self, index: int) -> views.Record:
        """A record, whose file is read once for all versions of the mechanism."""
        table = self.table(index)
        try:
            return self.problem.records[index]
        except InputError:
            return self.remembered(
                "alone", index, lambda: drafting.record_of_table(table, self.paths(table))
            )

    @cached_property
    def problem(self) -> Problem:
        """For quick work. A long task takes a `fresh` one, which no other thread uses."""

        def make() -> Problem:
            problem = self.fresh()
            records = [
                self.remembered("record", index, lambda record=record: record)  # type: ignore[misc]
                for index, record in enumerate(problem.records)
            ]
            return replace(problem, records=records)

        keys = (*map(self.key, range(len(self.tables))), *map(version_of, self.current_files))
        return self._memory.get("problem", (self.store.path, self.text, keys), make)

    def fresh(self) -> Problem:
        if not self.text:
            raise InputError("There is no spec yet. Add a file first.")
        problem = confined(self.store.path, self.folder)
        self.store.check(self.store.revision(self.text))
        return problem

    def recipe(self, table: Content) -> Recipe | None:
        """How a record's dwells were made from a trace, if that is known."""
        paths = self.paths(table)
        if len(paths) != 1:
            return None
        read = partial(Recipe.of, paths[0], self.folder.inside)
        return self._memory.get(("recipe", paths[0]), version_of(paths[0]), read)
