"""Running a fit into a folder of results."""

import warnings
from pathlib import Path
from typing import Any

import click

from ionchan.api.problem import FitInterrupted, Problem
from ionchan.api.result import FitResult
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.cli import earlier
from ionchan.cli.assistant import Assistant
from ionchan.experiment.experiment import input_files
from ionchan.fitting import storage
from ionchan.fitting.better import BETTER
from ionchan.likelihood.joint import likelihood_of
from ionchan.report import FIGURES, REPORT

_HISTOGRAMS = "histograms.png"
_DRAWN = (REPORT, _HISTOGRAMS, FIGURES)
_MOST_WORK_TO_SHARE = 5_000_000
"""Beyond this, a second process would double the memory to save a small part of the time."""


def fit_into(
    folder: Path,
    problem: Problem,
    *,
    figures: str = "svg",
    warn: bool = True,
    assistant: Assistant | None = None,
    **settings: Any,
) -> tuple[FitResult, Path]:
    """Fit, and write what was reached, even if the user interrupts. Returns where it is.

    Unless ``warn``, the fit's warnings are only stored in it.
    """
    if folder.is_file():
        raise InputError(f"{folder}: is a file. Give a folder for the results.")
    for name in (*storage.FILES, *_DRAWN):
        files.refuse_overwrite(folder / name, input_files(problem))
    records = likelihood_of(problem, settings.get("method", "exact")).records
    if assistant and sum(record.work for record in records) > _MOST_WORK_TO_SHARE:
        assistant.dismiss()
    elif assistant:
        assistant.prepare(problem.source)
    # Bad records and a folder that cannot be written should show before a long fit, not after.
    with files.replacing(probe := folder / ".writable") as scratch:
        scratch.touch()
    probe.unlink()

    try:
        with warnings.catch_warnings(action=None if warn else "ignore", category=IonchanWarning):
            result, interrupted = problem.fit(**settings), False
    except FitInterrupted as interruption:
        result, interrupted = interruption.result, True
    folder = _with_room_for(result, folder)
    result.save(folder)
    if not interrupted:
        draw_into(folder, result, figures, assistant)
    return result, folder


def draw_into(
    folder: Path, result: FitResult, figures: str = "svg", assistant: Assistant | None = None
) -> None:
    """Write the report, each of its figures with the ending ``figures``, and the histograms.

    A figure that cannot be drawn is only a warning.
    """
    files.refuse_overwrite(folder / _HISTOGRAMS, input_files(result.problem))
    storage.check_data(result)
    assistant = assistant or Assistant()
    assistant.draw(folder, figures)

    from ionchan.plots.histograms import save_histograms
    from ionchan.report.figures import FAILURES

    try:
        save_histograms(result.uncorrected.problem, folder / _HISTOGRAMS)
    except FAILURES as error:
        warnings.warn(f"{_HISTOGRAMS} could not be drawn: {error}", IonchanWarning, stacklevel=1)
    if not assistant.has_drawn():
        from ionchan.report.page import save_report

        save_report(result, folder, figures)


def _with_room_for(result: FitResult, folder: Path) -> Path:
    """``folder``, once any other fit in it is set aside, or else a new one inside it."""
    try:
        aside = earlier.set_aside(
            folder, storage.as_json(result), [*storage.FILES, BETTER, *_DRAWN]
        )
    except OSError as error:
        # Windows moves no file that is open, such as a table in a spreadsheet.
        other = files.unused(folder / "latest", numbered=True)
        warnings.warn(
            f"{error.filename} belongs to an earlier fit and cannot be moved aside "
            f"({error.strerror}), so this fit is written to {other}.",
            IonchanWarning,
            stacklevel=1,
        )
        return other
    if aside is not None:
        click.echo(f"The fit that was in {folder} is kept in {aside}.", err=True)
    return folder
