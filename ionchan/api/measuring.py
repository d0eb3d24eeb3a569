"""Everyday measurements, and the figure of a trace, from files or from objects."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.analysis.activity import Activity
from ionchan.analysis.measurements import Measurements, measurements_of
from ionchan.api.problem import load_spec_or_fit
from ionchan.base import units
from ionchan.base.errors import InputError
from ionchan.base.job import Job, running
from ionchan.base.notices import as_notice, note, warn, warning
from ionchan.experiment.experiment import Experiment, input_files
from ionchan.experiment.record import Record
from ionchan.fitting.storage import is_result
from ionchan.records import Intervals
from ionchan.records.dead_time import DeadTimeLike
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.reading import READING, is_trace, read_trace
from ionchan.traces.saving import idealise_file
from ionchan.traces.trace import Trace


def measure(
    sources: Any,
    *,
    voltages: Sequence[units.Quantity] | None = None,
    concentrations: Sequence[units.Quantity] | None = None,
    dead_time: DeadTimeLike | None = None,
    t_crit: units.Quantity | None = None,
    progress: bool | None = None,
    job: Job | None = None,
    **options: Any,
) -> Measurements:
    """Measure NPo, channels, amplitudes and sweeps, and fit an i–V line or a Hill curve.

    Parameters
    ----------
    sources : one or a list of path, Trace, Idealisation, Intervals, Record or Problem
        A path names a trace, a file of dwells, a spec or a fit. A trace is idealised, and gives a
        record for each of its voltages.
    voltages, concentrations : list, optional
        One for each record, in volts and molar or with units. They replace the records' own.
    dead_time, t_crit : float or str, optional
        They replace every record's own. By default a file of dwells has neither.
    progress, job
        As in `Problem.fit`.
    **options
        Those of `idealise` for traces, and those of `read` for files of dwells.

    Returns
    -------
    Measurements

    Examples
    --------
    >>> table = ionchan.measure("demo.csv", dead_time="150 us").records
    >>> int(table.loc[1, "channels"]), bool(0 < table.loc[1, "npo"] < 1)
    (1, True)
    """
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    inputs: list[Path] = []
    with running(job, progress) as job:
        found = [each for source in sources for each in _activities(source, options, inputs, job)]
        if not found:
            raise InputError("there is no record to measure. Give a trace, or a file of dwells.")
        shared = {
            k: v for k, v in {"dead_time": dead_time, "t_crit": t_crit}.items() if v is not None
        }
        changes: list[dict[str, Any]] = [dict(shared) for _ in found]
        for key, values in (("voltage", voltages), ("concentrations", concentrations)):
            if values is not None and len(values) != len(found):
                raise InputError(
                    f"there are {len(found)} records and {len(values)} "
                    f"{key.removesuffix('s')}s. Give one for each."
                )
            for own, value in zip(changes, () if values is None else values, strict=False):
                own[key] = value if key == "voltage" else {"ligand": value}
        found = [
            replace(each, record=replace(each.record, **own)) if own else each
            for each, own in zip(found, changes, strict=True)
        ]
        turned = [] if {"polarity", "amplitudes"} & options.keys() else _upside_down(found)
        for index in turned:
            found[index] = _turned(found[index], options, job)
        result = measurements_of(found, inputs)
    for index, each in enumerate(found):
        doubts = () if each.idealisation is None else each.idealisation.warnings
        if each.idealisation is None or each.idealisation.number == 1:
            warn(*(as_notice(text).about(each.name) for text in doubts))
        if index in turned:
            text = f"Record {index + 1} was idealised the other way up, as the i–V line requires."
            result = replace(result, notes=(*result.notes, note("polarity-turned", text)))
    return result


def _activities(
    source: Any, options: dict[str, Any], inputs: list[Path], job: Job
) -> Iterator[Activity]:
    if isinstance(source, str | os.PathLike):
        inputs.append(path := Path(source))
        if path.suffix.lower() == ".toml" or is_result(path):
            source = load_spec_or_fit(path)[0]
        elif "format" in options or not is_trace(path):
            source = Record(path, dead_time=0, **options)
    if isinstance(source, Intervals):
        source = Record(source, dead_time=0)
    if isinstance(source, Experiment | Record):
        inputs += source.files if isinstance(source, Record) else input_files(source)
        for record in [source] if isinstance(source, Record) else source.records:
            name = replace(record, concentrations=None, voltage=None).label  # type: ignore[arg-type]
            yield Activity(name or "dwells", record)
        return
    if not isinstance(source, Idealisation):
        source = idealise_file(source, None, job=job, **options)
    for part in source.parts:
        keywords = part.record_keywords() | {"voltage": part.voltage}
        yield Activity(Path(part.trace.origin.name).name, Record(part.intervals, **keywords), part)


def _upside_down(found: Sequence[Activity]) -> list[int]:
    """The traces whose openings must run the other way, for the current to change sign once.

    Where a channel is open about half the time, a trace alone hardly tells which level is closed.
    """
    known = [
        (each.record.voltage, each.amplitude()[0], index)
        for index, each in enumerate(found)
        if each.idealisation is not None and each.record.voltage is not None
    ]
    known = sorted(point for point in known if np.isfinite(point[1]))
    if len({point[0] for point in known}) < 3:
        return []
    voltage, current, places = np.transpose(known)

    def misfit(values: np.ndarray) -> float:
        return float(np.abs(values - np.polyval(np.polyfit(voltage, values, 1), voltage)).max())

    ranks = np.arange(len(known))
    best = min((np.where(ranks < k, -1, 1) * np.abs(current) for k in ranks), key=misfit)
    is_wrong = best * current < 0
    if misfit(current) < max(5 * misfit(best), 0.1 * np.abs(current).max()):
        return []
    return places[is_wrong if 2 * is_wrong.sum() <= len(known) else ~is_wrong].astype(int).tolist()


def _turned(each: Activity, options: dict[str, Any], job: Job) -> Activity:
    assert each.idealisation is not None
    settings = {key: value for key, value in options.items() if key not in READING}
    polarity = "down" if each.idealisation.polarity == "up" else "up"
    parts = idealise_file(
        each.idealisation.trace, None, job=job, polarity=polarity, **settings
    ).parts
    part = max(parts, key=lambda part: part.voltage == each.idealisation.voltage)  # type: ignore[union-attr]
    return Activity(each.name, each.record.with_data(part.intervals), part)


def draw_trace(
    source: Path,
    target: Path,
    width: str | None,
    *,
    raw: bool,
    voltage: str | None,
    tracing: dict[str, Any],
    **stretch: Any,
) -> None:
    """Write the figure of a stretch of trace. Unless ``raw``, it is idealised first."""
    from ionchan.plots.axes import new_figure
    from ionchan.plots.export import export_figure
    from ionchan.plots.trace import plot_trace

    shown: Trace | Idealisation
    if raw:
        if unused := tracing.keys() - set(READING):
            raise InputError(f"--{min(unused)} is for idealising, which --raw leaves out.")
        shown = read_trace(source, **tracing)
    else:
        parts = idealise_file(source, None, **tracing).parts
        warn(*parts[0].warnings)
        wanted = None if voltage is None else units.volts(voltage)
        shown = min(parts, key=lambda p: 0 if wanted is None else abs((p.voltage or 0) - wanted))
        if len(parts) > 1 and (wanted is None or abs((shown.voltage or 0) - wanted) > 2e-3):
            text = f"the part at {1e3 * (shown.voltage or 0):g} mV is drawn. --voltage chooses."
            warn(warning("several-voltages", text))
    inches = units.figure_width(width or "page")
    figure, axes = new_figure(panel=(inches, 0.5 + stretch["lines"] * (0.35 + 0.08 * inches)))
    plot_trace(shown, ax=axes[0, 0], **stretch)
    export_figure(figure, target, None, [source])
