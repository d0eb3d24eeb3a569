"""Running a fit or a search into a folder of results, without losing what was there."""

import json
import logging
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ionchan.analysis.mechanism_search import BEST, MechanismSearch
from ionchan.api.problem import FitInterrupted, Problem, load_result
from ionchan.api.result import FitResult
from ionchan.base import files, tables
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.base.notices import warn, warning
from ionchan.experiment.experiment import input_files
from ionchan.fitting import storage
from ionchan.fitting.estimate import BETTER
from ionchan.fitting.storage import RESULT, SPEC, load_estimate
from ionchan.model.editing import scheme
from ionchan.report import FIGURES, REPORT

_HISTOGRAMS = "histograms.png"
_METHODS = "methods.txt"
_DRAWN = (REPORT, _HISTOGRAMS, FIGURES, _METHODS)
_SEARCH_CHECKPOINT = "search_checkpoint.jsonl"
_PATH_KEYS = ("file", "open_file", "closed_file")
_SAME = 1e-6
"""The relative difference within which two fits' estimates count as the same."""


def fit_into(
    folder: Path, problem: Problem, *, figures: str = "svg", warn: bool = True, **settings: Any
) -> tuple[FitResult, Path]:
    """Fit, and write the result and its report. Returns the result and the folder that holds it.

    A cancelled fit writes the best point so far. Unless ``warn``, the fit's warnings are only
    stored in it. ``settings`` are the keywords of `Problem.fit`.
    """
    for name in (*storage.FILES, *_DRAWN):
        files.refuse_overwrite(folder / name, input_files(problem))
    with files.locked(folder):
        try:
            with warnings.catch_warnings(
                action=None if warn else "ignore", category=IonchanWarning
            ):
                result, interrupted = problem.fit(**settings), False
        except FitInterrupted as interruption:
            result, interrupted = interruption.result, True
        folder = _make_room(result, folder)
        storage.save_estimate(result, folder)
        if not interrupted:
            _draw(result, folder, figures)
    return result, folder


def fit_json(result: FitResult) -> dict[str, Any]:
    """The content of a fit's ``result.json``."""
    return storage.as_json(result)


def redraw(path: Path, figures: str = "svg", width: str | None = None) -> Path:
    """Draw the report of the fit in a folder or ``result.json`` again, and return its path."""
    result, folder = load_result(path), path if path.is_dir() else path.parent
    with files.locked(folder):
        _draw(result, folder, figures, width)
    return folder / REPORT


def search_into(folder: Path, problem: Problem, **settings: Any) -> MechanismSearch:
    """Run `Problem.search` with its checkpoint in ``folder``, and save the ranking there."""
    files.refuse_overwrite(folder / BEST, input_files(problem))
    with files.locked(folder):
        found = problem.search(checkpoint=folder / _SEARCH_CHECKPOINT, **settings)
        found.save(folder)
    return found


def search_json(found: MechanismSearch, folder: Path) -> dict[str, Any]:
    """A search's tables, with the paths of the specs that were saved in ``folder``."""
    content, specs = tables.as_json(found), found._specs(folder.resolve())
    for model, paths, forms in zip(content["models"], specs, found.mechanisms, strict=True):
        names = [*map(str, paths), *[None] * len(forms)]
        model["spec"] = names[0]
        model["equivalents"] = [
            {"scheme": scheme(form), "spec": name}
            for form, name in zip(forms[1:], names[1:], strict=False)
        ]
    return content


def _draw(result: FitResult, folder: Path, figures: str, width: str | None = None) -> None:
    """Write the methods, the histograms, the report, and its figures with this ending."""
    from ionchan.plots.diagnostics import save_histograms
    from ionchan.report.page import FAILURES, save_report

    for name in (_HISTOGRAMS, _METHODS):
        files.refuse_overwrite(folder / name, input_files(result.problem))
    storage.check_data(result)
    files.write_text(folder / _METHODS, result.methods())
    try:
        if result.records:
            save_histograms(result, folder / _HISTOGRAMS)
    except FAILURES as error:
        warn(warning("figure-failed", f"{_HISTOGRAMS} could not be drawn: {error}"))
    save_report(result, folder, figures, width)


def _make_room(result: FitResult, folder: Path) -> Path:
    """``folder``, once any other fit in it is set aside, or else a new folder inside it."""
    try:
        aside = _set_aside(folder, fit_json(result), [*storage.FILES, BETTER, *_DRAWN])
    except OSError as error:
        # Windows moves no file that is open, such as a table in a spreadsheet.
        other = files.unused(folder / "latest", numbered=True)
        text = (
            f"{error.filename} belongs to an earlier fit and cannot be moved aside "
            f"({error.strerror}), so this fit is written to {other}."
        )
        warn(warning("folder-in-use", text))
        return other
    if aside is not None:
        logging.getLogger(__name__).info("The fit that was in %s is kept in %s.", folder, aside)
    return folder


def _set_aside(folder: Path, new: dict[str, Any], names: Iterable[str]) -> Path | None:
    """Move an earlier fit's files, which have these ``names``, to a new subfolder, and return it.

    Nothing is moved if there is none, or if the ``new`` content of ``result.json`` only repeats it,
    or if any move fails.
    """
    if not ((folder / RESULT).exists() or (folder / SPEC).exists()) or _repeats(folder, new):
        return None
    aside = files.unused(folder / "earlier", numbered=True)
    moved: list[str] = []
    try:
        aside.mkdir()
        for name in names:
            if (folder / name).exists():
                (folder / name).rename(aside / name)
                moved.append(name)
    except OSError:
        for name in moved:
            (aside / name).rename(folder / name)
        with suppress(OSError):
            aside.rmdir()
        raise
    for name in moved:
        if name.endswith(".toml"):
            _one_folder_down(aside / name)
    return aside


def _repeats(folder: Path, new: dict[str, Any]) -> bool:
    try:
        load_estimate(folder)  # It refuses a spec that was edited since.
        old = json.loads(files.read_text(folder / RESULT))
        pairs = zip(old["parameters"].values(), new["parameters"].values(), strict=True)
        return (
            all(old[key] == new[key] for key in ("title", "method", "converged", "model"))
            and [r["checksum"] for r in old["records"]] == [r["checksum"] for r in new["records"]]
            and [c["checksum"] for c in old.get("currents", [])]
            == [c["checksum"] for c in new["currents"]]
            and all(
                a["free"] == b["free"] and abs(a["value"] - b["value"]) <= _SAME * abs(b["value"])
                for a, b in pairs
            )
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return False


def _one_folder_down(spec: Path) -> None:
    """Make a spec that was moved into a subfolder find its records again."""
    try:
        document = tomlkit.parse(files.read_text(spec))
    except (InputError, TOMLKitError):
        return
    for record in [*document.get("records", []), *document.get("currents", [])]:
        for key in _PATH_KEYS:
            if isinstance(record.get(key), str) and not PureWindowsPath(record[key]).anchor:
                record[key] = f"../{record[key]}"
    files.write_text(spec, tomlkit.dumps(document))
