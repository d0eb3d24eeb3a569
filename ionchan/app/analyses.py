"""Fits and other analyses: each is run into a folder of its own, from which the page shows it."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from ionchan.api import views
from ionchan.api.folders import redraw
from ionchan.api.population import population
from ionchan.api.problem import FitInterrupted
from ionchan.api.result import compare
from ionchan.app.folder import SUMMARY, Folder
from ionchan.app.session import Session, stored_fit
from ionchan.app.store import PLACES, content_of
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanError
from ionchan.base.job import Job

Kind = Literal["fit", "markov-test", "search", "cohorts"]

_TITLES = {
    "fit": "The fit",
    "markov-test": "The Markov test",
    "search": "The search",
    "cohorts": "The comparison of cohorts",
}
_ANALYSES = "analyses"
_MOST_MODELS = 10


class Options(BaseModel):
    """The ``fit`` that a Markov test starts from, and the most states that a search tries."""

    fit: str = ""
    max_states: int = 5


def prepared(session: Session, kind: Kind, options: Options) -> tuple[str, Callable[[Job], Any]]:
    """The title of an analysis, and the work. Its input is taken now, and later edits are not."""
    folder = session.folder
    about: dict[str, Any] = {"kind": kind, "spec": _substance(session)}
    if kind == "markov-test":
        fit = stored_fit(folder.inside(options.fit), folder)
        about = {"kind": kind, "of": Path(options.fit).name}
    else:
        problem = session.fresh()

    def work(job: Job) -> dict[str, Any]:
        beside = folder.inside(session.beside / _ANALYSES)
        place = folder.inside(files.unused(beside / kind, numbered=True))
        found: Any
        if kind == "fit":
            try:
                found = problem.fit(job=job)
            except FitInterrupted as interruption:
                found = interruption.result
            found.save(place)
            files.write_text(place / SUMMARY, json.dumps(about))
            if not job.cancelled:
                with job.stage("Drawing the report"), views.DRAWING:
                    redraw(place)
            return {"name": folder.name(place)}
        if kind == "markov-test":
            found = fit.markov_test(job=job)
        elif kind == "cohorts":
            found = population(problem, job=job)
        else:
            found = problem.search(options.max_states, job=job)
        with views.DRAWING:
            found.save(place)
            for ending in ("svg", "pdf"):
                found.export(place, ending, "page")
        view = views.summary_view(found.summary())
        if kind == "search":
            specs = [paths[0] for paths in found._specs(place) if paths][:_MOST_MODELS]
            view["models"] = [path.relative_to(place).as_posix() for path in specs]
        files.write_text(place / SUMMARY, json.dumps(about | {"view": view}))
        return {"name": folder.name(place)}

    return _TITLES[kind], work


def _substance(session: Session) -> str:
    """What changes with the spec's keys, but not with its comments or its diagram."""
    content = {key: value for key, value in session.content.items() if key != PLACES}
    return session.store.digest(json.dumps(content, sort_keys=True, default=str))


def _stored(folder: Folder, path: Path) -> dict[str, Any]:
    with suppress(IonchanError, ValueError):
        if isinstance(stored := json.loads(files.read_text(folder.inside(path))), dict):
            return stored
    return {}


def heading(session: Session, path: Path) -> dict[str, Any]:
    """A line for the list of analyses. It is ``current`` if the spec has not changed since."""
    about, fit = (_stored(session.folder, path / name) for name in (SUMMARY, "result.json"))
    return {
        "name": session.folder.name(path),
        "kind": about.get("kind", "fit"),
        "of": about.get("of"),
        "current": about["spec"] == _substance(session) if "spec" in about else None,
        **{key: fit.get(key) for key in ("aic", "converged")},
    }


def view(folder: Folder, path: Path) -> dict[str, Any]:
    """An analysis's summary, and the names of its files."""
    if (path / "fitted.toml").exists():
        found = views.fit_view(stored_fit(path, folder))
        found["content"] = content_of(files.read_text(path / "fitted.toml"))
        found["places"] = views.places_of(found["content"])
    elif not (found := _stored(folder, path / SUMMARY).get("view")):  # type: ignore[assignment]
        raise InputError(f"{path.name}: holds no analysis that the app can show.")
    paths = sorted([*path.glob("*.*"), *path.glob("report-figures/*.*")])
    names = [p.relative_to(path).as_posix() for p in paths if p.name[0] != "."]
    return found | {"files": [name for name in names if name != SUMMARY]}


def side_by_side(folder: Folder, paths: list[Path]) -> dict[str, Any]:
    """The estimates of several fits and, if they are of the same dwells, which is preferred."""
    fits = {path.name: stored_fit(path, folder) for path in paths}
    try:
        found = views.summary_view(compare(fits).summary())
    except InputError as error:
        notice = {"severity": "warning", "text": f"These fits cannot be ranked: {error}"}
        found = {"facts": {}, "tables": [], "notices": [notice]}
    return found | {"fits": {name: views.fit_view(fit) for name, fit in fits.items()}}
