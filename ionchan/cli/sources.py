"""The files that ``init`` is given: dwell times as they are, and traces once idealised."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.experiment.recorder import Recorder
from ionchan.fitting.guesses.choices import Source
from ionchan.traces.reading import is_trace

_ALSO_FOR_DWELLS = {"filter", "stacked"}


def traces_among(
    paths: Sequence[Path], reading: Mapping[str, Any], tracing: Mapping[str, Any]
) -> set[Path]:
    """Those that hold a current. Options that would act on no file are refused."""
    traces = set() if "format" in reading else set(filter(is_trace, paths))
    if not traces:
        for key in tracing.keys() - _ALSO_FOR_DWELLS:
            spec = f" Write {key} in the spec." if key in ("window", "exclude") else ""
            raise InputError(f"--{key} is for traces, and none is given.{spec or ' Leave it out.'}")
    elif traces == set(paths):
        for key in reading.keys() - {"sampling"}:
            flag = key.replace("_", "-")
            raise InputError(f"--{flag} is for files of dwell times, not traces. Leave it out.")
    return traces


def recorder_of(filter: str | None, noise: float | None, *, needed: bool) -> Recorder | None:
    """That of the files of dwell times. It is not ``needed`` if all the files are traces."""
    if not needed:
        if noise is not None:
            raise InputError("the noise of a trace is measured. Leave out --noise.")
        return None
    if (filter is None) != (noise is None):
        raise InputError(
            "the rates are corrected for the filter and the noise together. Give both, as in "
            "--filter 10kHz --noise 0.1, where 0.1 is the rms noise over the smallest step."
        )
    return None if noise is None else Recorder.of({"filter": filter, "noise": noise})


def idealised(path: Path, beside: Path, options: Mapping[str, Any]) -> Source:
    """Idealise a trace into a new folder, since another spec may rest on an earlier one."""
    from ionchan.traces.saving import DWELLS, REVIEW, idealise_file

    folder = files.unused(beside / f"{path.stem}-idealised")
    result = idealise_file(path, folder, **options)
    click.echo(f"{result.summary()}\n\nCheck the idealisation by eye in {folder / REVIEW}\n")
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)
    return Source(folder / DWELLS, result.record_keywords(), result.classes)
