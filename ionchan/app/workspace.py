"""All that the page can ask for. Each method marked `call` is one request."""

import json
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, validate_call

from ionchan.api import drafting, views
from ionchan.api.drafting import Recipe
from ionchan.api.trace_view import Currents, TraceView
from ionchan.app import analyses, edits, folder
from ionchan.app.folder import HIDDEN, SPEC, Folder
from ionchan.app.session import Memory, Session, stored_fit, version_of
from ionchan.app.store import Content, StaleError, Store, content_of
from ionchan.app.tasks import Tasks, message_of
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanError
from ionchan.base.job import Job

CALLS: dict[str, Callable[..., Any]] = {}

EXAMPLE_SECONDS = 60.0

_EXPORTS = "figures"
_KEPT_SAMPLES = 20_000_000
"""Beyond so many samples in all, traces are put out of memory before another is idealised."""

_Method = TypeVar("_Method", bound=Callable[..., Any])
_Shown = Literal["cleaned", "recorded"]
_Figure = Literal[
    "trace",
    "amplitudes",
    "histograms",
    "stability",
    "clusters",
    "mechanism",
    "densities",
    "current",
]
_Started = dict[str, int]


def call(method: _Method) -> _Method:
    """Let the page call a method, with arguments that are checked against its annotations."""
    CALLS[method.__name__] = validate_call(method)
    return method


class Workspace:
    """An opened folder. A request names its ``spec``, so each tab may work on another.

    One that changes the spec names the ``revision`` that its page had seen. A ``record`` is
    counted from 0.
    """

    def __init__(self, path: Path) -> None:
        self.tasks = Tasks()
        self._computing = threading.RLock()
        self._open(path)

    def _open(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: does not exist. Give a folder of recordings, or a spec.")
        self.folder = Folder(path if path.is_dir() else path.parent)
        self._first = path.name if path.is_file() and path.suffix == ".toml" else None
        self._stores: dict[Path, Store] = {}
        self._memory = Memory()
        self._traces: dict[str, list[Currents]] = {}
        self._refusals: dict[str, str] = {}

    def _session(self, spec: str, revision: str | None = None) -> Session:
        path = self.folder.inside(spec)
        if path.suffix != ".toml":
            raise InputError(f"{spec}: is not a spec, whose name ends in .toml.")
        history = self.folder.inside(path.parent / HIDDEN / f"{path.stem}.json")
        self.folder.inside(history.with_suffix(".lock"))
        store = self._stores.setdefault(path, Store(path, history))
        return Session(self.folder, store, store.check(revision), self._memory)

    def _kind(self, path: Path) -> str | None:
        return self._memory.get(("kind", path), version_of(path), lambda: drafting.kind_of(path))

    # The folder and the spec.

    @call
    def pulse(self, spec: str) -> dict[str, Any]:
        """What the page asks for every moment, to learn whether anything has changed."""
        tasks, revision = self.tasks.facts(), None
        with suppress(InputError):
            session = self._session(spec)
            revision = session.store.revision(session.text)
        return {"revision": revision, "tasks": tasks}

    @call
    def state(self, spec: str | None = None) -> dict[str, Any]:
        """The spec, its mistakes and its history."""
        tasks = self.tasks.facts()
        session = self._session(spec or self._first or self._latest_spec())
        store = session.store
        state: dict[str, Any] = {
            "folder": str(self.folder.root),
            "can_choose": folder.can_choose(),
            "spec": self.folder.name(store.path),
            "revision": store.revision(session.text),
            "tasks": tasks,
            "content": {},
            "records": [],
            **{way: s[-1][0] if s else None for way, s in store.steps(session.text).items()},
        }
        try:
            state["content"] = session.content
        except InputError as error:
            return state | {"unreadable": True, "mistake": str(error)}
        state["places"] = views.places_of(session.content)
        try:
            state["records"] = [self._source(session, table) for table in session.tables]
            state["currents"] = list(map(self.folder.name, session.current_files))
            if session.content.get("states"):
                state["values"] = session.problem.mechanism.values
                views.check_conditions(session.problem)
        except IonchanError as error:
            state["mistake"] = str(error).removeprefix(f"{store.path}: ")
        return state

    def _latest_spec(self) -> str:
        """The spec that was last worked on here, or else the folder's own."""
        root = self.folder.root
        specs = [path for path in self.folder.inputs(root) if path.suffix == ".toml"]
        worked = {version_of(p.parent / HIDDEN / f"{p.stem}.json")[1]: p for p in specs}
        if max(worked, default=0):
            return self.folder.name(worked[max(worked)])
        own = [path.name for path in specs if path.parent == root and self._kind(path) == "spec"]
        return own[0] if own and SPEC not in own else SPEC

    def _source(self, session: Session, table: Content) -> dict[str, Any]:
        """The file that a record came from: its trace, if that is known."""
        try:
            recipe, paths = session.recipe(table), session.paths(table)
        except InputError as error:
            return {"name": str(table.get("file", "")), "error": str(error)}
        known: dict[str, Any] = {}
        with suppress(InputError):
            known["concentrations"] = drafting.record_of_table(table, paths).concentrations
        if recipe is not None:
            return known | {"name": self.folder.name(recipe.trace), "options": recipe.options}
        missing = [path.name for path in paths if not path.is_file()]
        name = ", ".join(map(self.folder.name, paths)) or "no file"
        return known | {"name": name, "error": f"{missing[0]} is missing." if missing else None}

    @call
    def listing(self, spec: str) -> list[dict[str, Any]]:
        """The files that the app can use, with the reason for any that was refused."""
        rows = []
        for path in self.folder.inputs(self.folder.root):
            if kind := self._kind(path):
                name, size = self.folder.name(path), version_of(path)[2]
                rows.append({"name": name, "kind": kind, "size": size})
                rows[-1]["error"] = self._refusals.get(name)
        return rows

    @call
    def choose_folder(self) -> bool:
        if self.tasks.running():
            raise InputError("Wait for the work that is under way, or stop it.")
        if (chosen := folder.choose()) is not None:
            self._open(chosen)
        return chosen is not None

    @call
    def edit(self, spec: str, revision: str, label: str, changes: list[edits.Change]) -> None:
        session = self._session(spec, revision)
        session.store.change(label, revision, partial(edits.apply, session, changes))

    @call
    def step(self, spec: str, revision: str, way: Literal["undo", "redo"]) -> None:
        self._session(spec).store.step(way, revision)

    @call
    def stop(self, task: int) -> None:
        self.tasks.stop(task)

    # Adding files, and idealising traces.

    @call
    def add(self, spec: str, revision: str, names: list[str], options: Content) -> _Started:
        """Make records of some files. One that is refused does not hold up the rest."""
        self._session(spec, revision)
        paths = list(map(self.folder.inside, names))

        def work(job: Job) -> dict[str, Any]:
            told, added = [], 0
            for name, path in zip(names, paths, strict=True):
                job.check()
                self._refusals.pop(name, None)
                try:
                    told += self._add(self._session(spec), path, options, job)
                    added += 1
                except Exception as error:
                    self._refusals[name] = message_of(error).replace(f"{path}: ", "")
            return {"added": added, "told": list(dict.fromkeys(told))}

        return self.tasks.start("traces", "Reading the files", work)

    @call
    def example(self) -> _Started:
        """Simulate a trace into a new folder, with a spec of its own."""

        def work(job: Job) -> dict[str, Any]:
            place = self.folder.inside(files.unused(self.folder.root / "example"))
            drafting.write_example(place / "cell.npz", EXAMPLE_SECONDS)
            spec = self.folder.name(place / SPEC)
            self._add(self._session(spec), place / "cell.npz", drafting.EXAMPLE_OPTIONS, job)
            return {"spec": spec}

        return self.tasks.start("traces", "Simulating an example", work)

    def _add(self, session: Session, path: Path, options: Content, job: Job) -> list[str]:
        told = []
        if self._kind(path) == "trace":
            recipe = Recipe(path, options)
            result = self._idealised(recipe, job)[0].result
            if narrower := recipe.within_active_window(result):
                recipe, result = narrower, self._idealised(narrower, job)[0].result
                told.append(
                    f"The sweeps of {path.name} are silent at first, so only "
                    f"{recipe.options['window']} of each is used. If the jump came at another "
                    "time, the first latencies are out by as much: change --window."
                )
            sources = recipe.save(result, self._new_folder(session, recipe))
        else:
            sources = drafting.dwell_source(path, options)
        text, warnings = drafting.first_spec(sources, session.beside)
        job.check()
        add = partial(edits.add_records, content_of(text))
        session.store.change(f"add {path.name}", None, add, first=text)
        if sources[0].classes:
            told += edits.unlike_classes(content_of(session.store.text()), {**sources[0].classes})
        return told + warnings

    def _new_folder(self, session: Session, recipe: Recipe) -> Path:
        """Dwells are never replaced, since an undoing or an earlier fit may need them."""
        place = session.beside / "idealised" / recipe.trace.stem
        return self.folder.inside(files.unused(self.folder.inside(place), numbered=True))

    def _key(self, recipe: Recipe) -> str:
        return json.dumps([version_of(recipe.trace), recipe.options], sort_keys=True, default=str)

    def _idealised(self, recipe: Recipe, job: Job) -> list[Currents]:
        """The trace at each of its voltages."""
        if (key := self._key(recipe)) not in self._traces:
            while self._samples_kept() > _KEPT_SAMPLES or len(self._traces) > 20:
                del self._traces[next(iter(self._traces))]
            self._traces[key] = [Currents(part, job) for part in recipe.idealised(job).parts]
        return self._traces[key]

    def _samples_kept(self) -> int:
        return sum(len(part.result.trace) for parts in self._traces.values() for part in parts)

    def _recipe(self, session: Session, record: int) -> Recipe:
        if (recipe := session.recipe(session.table(record))) is None:
            raise InputError("The record is a file of dwell times, with no trace.")
        return recipe

    @call
    def read_trace(self, spec: str, record: int) -> _Started:
        """Bring a record's trace into memory, as it was idealised."""
        recipe = self._recipe(self._session(spec), record)
        title = f"Reading {recipe.trace.name}"
        return self.tasks.start("traces", title, lambda job: len(self._idealised(recipe, job)))

    @call
    def idealise(
        self, spec: str, revision: str, record: int, label: str, changes: Content
    ) -> _Started:
        """Idealise a record's trace again, with some options changed. None takes one away."""
        session = self._session(spec, revision)
        old = self._recipe(session, record)
        options = {key: x for key, x in (old.options | changes).items() if x not in (None, [])}
        recipe, before = Recipe(old.trace, options), session.paths(session.table(record))[0].parent
        moved = any(options.get(key) != old.options.get(key) for key in edits.CLOCK_OPTIONS)

        def work(job: Job) -> dict[str, Any]:
            result, after = (
                self._idealised(recipe, job)[0].result,
                self._new_folder(session, recipe),
            )
            job.check()
            recipe.save(result, after)
            told: list[str] = []
            session.store.change(
                label,
                None,
                lambda content: told.extend(edits.move(session, content, before, after, moved)),
            )
            return {"told": told + edits.unlike_classes(session.content, result.classes)}

        return self.tasks.start("traces", f"Idealising {old.trace.name}", work)

    # Views.

    def _trace_view(self, spec: str, record: int) -> TraceView | None:
        """None if its trace must be read first."""
        session, currents = self._session(spec), None
        if (recipe := session.recipe(table := session.table(record))) is not None:
            if (parts := self._traces.get(self._key(recipe))) is None:
                return None
            name = session.paths(table)[0].name
            currents = next((part for part in parts if part.result.dwell_file == name), None)
        dwells = session.remembered("steps", record, lambda: TraceView(session.record(record)))
        return dwells.over(currents) if currents else dwells

    def _shown_trace(self, spec: str, record: int) -> TraceView:
        if (view := self._trace_view(spec, record)) is None:
            raise StaleError("The trace is being read.")
        return view

    @call
    def trace(self, spec: str, record: int) -> dict[str, Any]:
        view = self._trace_view(spec, record)
        return {"unread": True} if view is None else view.facts()

    @call
    def lines(
        self,
        spec: str,
        record: int,
        first: Annotated[float, Field(ge=-1, le=1e15)],
        last: Annotated[float, Field(ge=0, le=1e15)],
        pixels: Annotated[int, Field(ge=1, le=10_000)],
        shown: _Shown,
    ) -> dict[str, Any]:
        return self._shown_trace(spec, record).lines(first, last, pixels, shown)

    @call
    def opening(self, spec: str, record: int, sample: float, direction: int) -> Any:
        return self._shown_trace(spec, record).opening(sample, direction)

    def _mixtures(self, session: Session, record: int) -> Any:
        # Dragging t_crit refits no mixture, unless it decides which clusters are selected.
        ignoring = () if "select" in session.table(record) else ("t_crit", "vectors")
        return session.remembered(
            "mixtures", record, lambda: views.mixtures_of(session.record(record)), ignoring
        )

    @call
    def mixtures(self, spec: str, record: int) -> dict[str, Any]:
        return views.mixture_view(self._mixtures(self._session(spec), record))

    @call
    def stability(self, spec: str, record: int) -> dict[str, Any]:
        session = self._session(spec)
        return session.remembered(
            "stability", record, lambda: views.stability_view(session.record(record))
        )

    def _clusters(self, session: Session, record: int) -> Any:
        with self._computing:
            return session.remembered(
                "clusters", record, lambda: session.problem.clusters(record=record + 1)
            )

    @call
    def clusters(self, spec: str, record: int) -> dict[str, Any]:
        return views.clusters_view(self._clusters(self._session(spec), record))

    @call
    def densities(self, spec: str, record: int, values: dict[str, float]) -> dict[str, Any]:
        """Under the spec's rates, or with some ``values`` that are being tried."""
        session = self._session(spec)
        session.table(record)
        with self._computing:
            return views.density_view(session.problem, record + 1, values)

    @call
    def current(self, spec: str, current: int, values: dict[str, float]) -> list[Any]:
        """As `densities`, for a macroscopic current."""
        problem = self._session(spec).problem
        if not 0 <= current < len(problem.currents):
            raise InputError("The spec no longer has that current.")
        with self._computing:
            return views.current_view(problem, current + 1, values)

    # Mechanisms.

    @call
    def template(self, spec: str, revision: str, name: str | None) -> _Started:
        """Replace the mechanism by a template, or by the one that the dwells suggest."""
        session = self._session(spec, revision)
        paths = list(map(session.paths, session.tables))

        def work(job: Job) -> dict[str, Any]:
            suited = drafting.suited_spec(session.tables, paths, name, session.beside)
            job.check()
            told: list[str] = []
            session.store.change(
                "replace the mechanism",
                revision,
                lambda content: told.extend(edits.take_mechanism(content, suited, records=True)),
            )
            return {"told": told}

        return self.tasks.start("traces", "Choosing starting rates", work)

    @call
    def rate_sets(self, spec: str, name: str) -> list[str]:
        return drafting.rate_sets(self.folder.inside(name))

    @call
    def import_mechanism(
        self, spec: str, revision: str, name: str, rate_set: int | None = None
    ) -> dict[str, Any]:
        """Take the mechanism of a DCPROGS file, or of a spec such as a fit's."""
        session, path = self._session(spec), self.folder.inside(name)
        tables, notes = drafting.imported_spec(path, rate_set)

        def take(content: Content) -> None:
            edits.take_mechanism(content, tables)
            if path.suffix == ".toml" and "currents" in content:
                edits.take_sizes(session, content, path)

        session.store.change("replace the mechanism", revision, take)
        return {"told": notes}

    # Analyses and figures.

    @call
    def analyse(
        self, spec: str, revision: str, kind: analyses.Kind, options: analyses.Options
    ) -> _Started:
        title, work = analyses.prepared(self._session(spec, revision), kind, options)
        return self.tasks.start("analyses", title, work)

    @call
    def analyses(self, spec: str) -> list[dict[str, Any]]:
        session = self._session(spec)
        return [analyses.heading(session, path) for path in self.folder.analyses(session.beside)]

    @call
    def analysis(self, spec: str, name: str) -> dict[str, Any]:
        return analyses.view(self.folder, self.folder.inside(name))

    @call
    def compare(self, spec: str, names: list[str]) -> dict[str, Any]:
        paths = list(map(self.folder.inside, names))
        versions = [version_of(path / "result.json") for path in paths]
        return self._memory.get(
            "compared", versions, lambda: analyses.side_by_side(self.folder, paths)
        )

    @call
    def export(
        self,
        spec: str,
        record: int,
        figure: _Figure,
        ending: Literal["svg", "pdf", "png"],
        fit: str | None = None,
        stretch: tuple[float, float, _Shown] = (0, 1000, "cleaned"),
    ) -> dict[str, str]:
        """Write a figure, of the spec or of a ``fit``, into a new file beside the spec."""
        session = self._session(spec)

        def source() -> Any:
            return stored_fit(self.folder.inside(fit), self.folder) if fit else session.problem

        draw = {
            "trace": lambda: self._shown_trace(spec, record).figure(*stretch),
            "amplitudes": lambda: self._shown_trace(spec, record).amplitude_figure(),
            "clusters": lambda: self._clusters(session, record).figure(),
            "histograms": lambda: views.histograms_figure(
                self._mixtures(session, record), session.record(record)
            ),
            "stability": lambda: views.stability_figure(session.record(record)),
            "mechanism": lambda: views.mechanism_figure(source()),
            "current": lambda: views.current_figure(session.problem, record + 1),
            "densities": lambda: views.densities_figure(source(), record + 1),
        }[figure]
        place = self.folder.inside(session.beside / _EXPORTS)
        with self._computing:
            taken = re.findall(rf"\b{figure}-(\d+)", " ".join(map(os.fspath, place.glob("*"))))
            path = place / f"{figure}-{max(map(int, taken), default=0) + 1}.{ending}"
            views.export(draw, path)
            files.write_text(place / folder.EXPORTED, "")
        return {"file": self.folder.name(path)}

    def output(self, name: str) -> Path:
        """A file that the page may show or download: one of an analysis, or an exported figure."""
        path = self.folder.inside(name)
        marks = (folder.SUMMARY, folder.EXPORTED, "fitted.toml")
        near = [place for place in path.parents[:2] if place.is_relative_to(self.folder.root)]
        if not (path.is_file() and any((place / m).exists() for place in near for m in marks)):
            raise InputError(f"{name}: is not a result or a figure.")
        return path
