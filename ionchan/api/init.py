"""Writing a first spec for files of dwell times or traces."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ionchan.api.problem import Problem, load
from ionchan.api.sheet import read_sheet
from ionchan.base import files, units
from ionchan.base.errors import InputError, located, suggestion
from ionchan.base.job import Job, running
from ionchan.base.notices import warn, warning
from ionchan.experiment.recorder import Recorder
from ionchan.experiment.spec.importing import MecFile, is_spec
from ionchan.fitting.guesses import currents
from ionchan.fitting.guesses.records import Choices, Source
from ionchan.fitting.guesses.spec import FirstSpec, SpecMaker
from ionchan.records import DeadTime
from ionchan.traces.reading import is_trace, read_trace

_Value = TypeVar("_Value")
_Path = str | os.PathLike[str]

_READING = (
    "time_unit", "format", "sheet", "duration_column", "class_column", "open_levels", "threshold",
    "unusable_levels", "sampling",
)  # fmt: skip
_IDEALISED = "idealised"
_ALSO_FOR_DWELLS = {"filter", "stacked"}
# In molar. A bare number from the first was surely meant in another unit; the second is too much
# for any solution.
_BARE_LIMIT, _STRONGEST = 0.5, 5.0
_CURRENT_READING = {"sampling", "signal", "series", "sweeps"}
_CURRENT_CHOICES = {
    "template",
    "mechanism",
    "rate_set",
    "law",
    "concentrations",
    "ligand",
    "voltage",
}


def init(paths: _Path | Iterable[_Path], out: _Path = "spec.toml", **options: Any) -> Problem:
    """Write a first spec for files of dwell times or traces, as ``ionchan init`` does, and load it.

    The data give the mechanism, its starting rates and whatever else is left out. The spec's
    comments say what was chosen, and why. A trace is first idealised into a folder beside it,
    unless it is a macroscopic current. ``macroscopic=True`` or ``False`` overrules that judgement.

    Parameters
    ----------
    paths : path, or list of paths
        The records or traces; or one CSV or Excel sheet that lists them under ``file``, with any
        of ``patch``, ``cohort``, ``concentration`` and ``voltage``.
    out : path
        The new spec. An existing file is never replaced.
    **options
        The options of the command, such as ``template="cco"``, ``dead_time="30 us"`` or
        ``polarity="up"``. A bare number is in SI units. ``t_crit``, ``vectors``, ``voltage``,
        ``channels`` and ``concentrations`` take one value, or a list with one for each file.
        A sheet's traces are idealised in parallel, with ``jobs``, ``scheduler``, ``progress`` and
        ``job`` as in `Problem.fit`.

    Returns
    -------
    Problem
        The spec, ready to fit.

    Examples
    --------
    >>> first = ionchan.init("demo.csv", "first.toml", template="cco", dead_time="50 us")
    >>> [state.name for state in first.mechanism.states]
    ['O', 'C1', 'C2']
    """
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    spec = write_first_spec([Path(path) for path in listed], Path(out), options)
    warn(*spec.warnings)
    return load(Path(out))


def mechanisms_in(path: Path) -> str | None:
    """A list of the mechanisms in a file, if it holds several."""
    stored = None if is_spec(path) else MecFile(path)
    return stored.listing() if stored is not None and len(stored) > 1 else None


def write_first_spec(
    paths: Sequence[Path],
    out: Path,
    options: Mapping[str, Any],
    tell: Callable[[str], object] = lambda text: None,
) -> FirstSpec:
    """`init`, with all that it chose. ``tell`` gets each trace's summary as soon as it is known."""
    given = {key: value for key, value in options.items() if value is not None}
    work = [given.pop(key, None) for key in ("job", "progress", "jobs", "scheduler")]
    listing = read_sheet(paths[0], given.get("sheet")) if len(paths) == 1 else None
    if listing is not None:
        paths, given = listing.files, listing.options(given)
    lists, noise = given.pop("lists", False), given.pop("noise", None)
    _check_paths(paths, out, lists=lists, has_mechanism="mechanism" in given)
    macroscopic = given.pop("macroscopic", None)
    if macroscopic or (
        macroscopic is None and not (lists or listing) and _are_macroscopic(paths, given)
    ):
        return _write_for_currents(paths, out, given)
    reading = {key: given.pop(key) for key in _READING if key in given}
    own = {field.name for field in fields(Choices)} - {"reading", "recorder", "stacked", "rows"}
    tracing = {key: value for key, value in given.items() if key not in own}
    traces = _traces_among(() if lists else paths, reading, tracing)
    # A file of a sheet that is no trace may just be missing or damaged.
    has_dwells = not traces or (not {*paths} <= traces and (listing is None or noise is not None))
    recorder = _recorder(tracing.get("filter"), noise, needed=has_dwells)
    chosen = _parsed({key: given[key] for key in own & given.keys()})
    choices = Choices(recorder=recorder, stacked=tracing.get("stacked"), reading=reading, **chosen)
    choices = replace(choices, rows=listing.keywords if listing else ())
    records: list[Any] = [*zip(paths[::2], paths[1::2], strict=True)] if lists else [*paths]
    maker = SpecMaker(choices, len(records))

    tracing["sampling"] = reading.get("sampling")
    if max(count or 1 for count in choices.channels) > 1:
        tracing["stacked"] = True
    warnings: list[str] = []
    if listing is None:
        # Each goes into a new folder, since another spec may rest on an earlier one.
        idealised = {
            path: _idealised(
                path, files.unused(out.parent / f"{path.stem}-idealised"), tracing, tell
            )
            for path in dict.fromkeys(paths)
            if path in traces
        }
        sources = [idealised.get(record, [Source(record)]) for record in records]
    else:
        idealise = partial(_idealised, options={**tracing, "job": Job(False)}, tell=str)
        with running(*work) as job:
            folder, tag = out.parent / _IDEALISED, sorted(tracing.items())
            sources, warnings = listing.sources(traces, idealise, tag, folder, choices, job)
        if traces:
            tell(f"Check each idealisation by eye, in its review.html under {folder}\n")
    spec = maker.first_spec(sources, out.parent)
    spec = replace(spec, warnings=[*spec.warnings, *warnings])
    files.write_text(out, spec.text)
    return spec


def _are_macroscopic(paths: Sequence[Path], given: Mapping[str, Any]) -> bool:
    """Whether all are currents of many channels. An option for single channels says not."""
    if not paths or _not_for_currents(given) or not all(map(is_trace, paths)):
        return False
    reading = {key: given[key] for key in _CURRENT_READING & given.keys()}
    return all(currents.is_macroscopic(read_trace(path, **reading)) for path in paths)


def _not_for_currents(given: Mapping[str, Any]) -> list[str]:
    others = given.keys() - _CURRENT_READING - _CURRENT_CHOICES - {"filter", "exclude"}
    return sorted(key for key in others if given[key] not in (False, (), []))


def _write_for_currents(paths: Sequence[Path], out: Path, given: Mapping[str, Any]) -> FirstSpec:
    for key in _not_for_currents(given):
        raise InputError(
            f"--{key.replace('_', '-')} is not for a macroscopic current. Leave it out."
        )
    if not paths:
        raise InputError("Name your files, as in: ionchan init cell1.abf")
    choices = Choices(**_parsed({key: given[key] for key in _CURRENT_CHOICES & given.keys()}))
    keys = {key: given[key] for key in {*_CURRENT_READING, "filter", "exclude"} & given.keys()}
    spec = currents.first_spec(paths, choices, keys, out.parent)
    files.write_text(out, spec.text)
    return spec


def _check_paths(paths: Sequence[Path], out: Path, *, lists: bool, has_mechanism: bool) -> None:
    for path in paths:
        if path.suffix.lower() == ".mec":
            raise InputError(f"{path}: holds mechanisms, not dwells. Give it after --mechanism.")
    if not paths and not has_mechanism:
        raise InputError("Name your files, as in: ionchan init cell1.scn")
    files.refuse_overwrite(out, paths)
    if out.exists():
        raise InputError(f"{out}: exists, and may hold your edits. Choose another name with --out.")
    if lists and len(paths) % 2:
        raise InputError("--lists needs two files for each record: open dwells, then closed.")


def _traces_among(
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


def _recorder(filter: str | None, noise: float | None, *, needed: bool) -> Recorder | None:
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


def _idealised(
    path: Path, folder: Path, options: Mapping[str, Any], tell: Callable[[str], object]
) -> list[Source]:
    """Idealise a trace into ``folder``."""
    from ionchan.traces.saving import REVIEW, idealise_file

    result = idealise_file(path, folder, **options)
    warnings: tuple[str, ...] = ()
    if "window" not in options and len(result.parts) == 1 and (window := result.active_window):
        result = idealise_file(path, folder, **{**options, "window": window})
        start, end = map(units.format_time, window)
        text = (
            f"The sweeps are silent until {start}, so only the part from there to {end} is used. "
            "If the jump came at another time, the first latencies are out by as much: give "
            "--window."
        )
        warnings = (warning("window-guessed", text),)
    tell(f"{result.summary()}\n\nCheck the idealisation by eye in {folder / REVIEW}\n")
    warnings += result.warnings
    return [
        Source(folder / part.dwell_file, part.record_keywords(), part.classes, warnings)
        for part in result.parts
    ]


def _parsed(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options in SI units, and with a list for those that can differ between records."""
    parsed = dict(options)
    readers = {
        "t_crit": units.seconds,
        "vectors": _vectors,
        "voltage": units.volts,
        "channels": _count,
    }
    for key in readers.keys() & options.keys():
        with located(f"--{key.replace('_', '-')}"):
            parsed[key] = _one_or_each(options[key], readers[key])
    if "dead_time" in options:
        parsed["dead_time"] = DeadTime.of(options["dead_time"])
    if "mechanism" in options:
        parsed["mechanism"] = Path(options["mechanism"])
    with located("--concentrations"):
        parsed["concentrations"] = _concentrations(options.get("concentrations", {}))
    return parsed


def _one_or_each(values: Any, read: Callable[[Any], _Value]) -> list[_Value | None]:
    """From a value, a list, or a text with commas. ``none`` leaves a record without one."""
    if isinstance(values, str):
        values = [part.strip() for part in values.split(",")]
    listed = values if isinstance(values, Iterable) else [values]
    return [None if str(value).lower() == "none" else read(value) for value in listed]


def _concentrations(given: Any) -> dict[str, list[float]]:
    """Molar values, by ligand or under "" if none is named."""
    by_ligand = given if isinstance(given, Mapping) else {"": given}
    return {
        ligand: [value or 0.0 for value in _one_or_each(values, _concentration)]
        for ligand, values in by_ligand.items()
    }


def _concentration(value: units.Quantity) -> float:
    molar, bare = units.molar(value), not str(value).endswith("M")
    if bare and molar >= _BARE_LIMIT:
        raise InputError(
            f"{value} has no unit, so it would be {molar:g} M. Give each value its unit, as in "
            f"{value}uM or {value}mM."
        )
    if not 0 <= molar <= _STRONGEST:
        raise InputError(f"no solution can be {value}. Check the number and its unit.")
    return molar


def _vectors(text: str) -> str:
    known = ("chs", "equilibrium")
    if str(text).lower() not in known:
        raise InputError(f"found '{text}'. {suggestion(str(text), known)}")
    return text.lower()


def _count(value: int | str) -> int:
    if not re.fullmatch("[1-9][0-9]{0,5}", str(value)):
        raise InputError(f"found '{value}'. Give a whole number from 1.")
    return int(value)
