"""From a mechanism and its records to a spec file that runs from where it lies."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ionchan import records
from ionchan.base import files, units
from ionchan.experiment.record import Record, SweepStart
from ionchan.experiment.spec.reading import FORMAT_VERSION
from ionchan.model.elements import Parameter, Rate, State
from ionchan.model.laws import as_law
from ionchan.model.mechanism import Mechanism
from ionchan.records import DwellLists, Intervals


def write_spec(path: Path, mechanism: Mechanism, experiments: Sequence[Record], title: str) -> None:
    """Write the spec. Dwells that are in no file are written beside it, as CSV."""
    files.refuse_overwrite(path, [file for record in experiments for file in record.files])
    stored = [_stored(record, path, number) for number, record in enumerate(experiments, start=1)]
    files.write_text(path, spec_text(mechanism, stored, title, path.parent, movable=True))


def spec_text(
    mechanism: Mechanism,
    experiments: Sequence[Record],
    title: str,
    folder: Path,
    *,
    movable: bool = False,
) -> str:
    """The text of a spec that is to lie in ``folder``.

    If ``movable``, it names that folder, so that a copy elsewhere still finds its records.
    """
    document = tomlkit.document()
    document["format_version"] = FORMAT_VERSION
    if title:
        document["title"] = title
    if movable and any(record.files for record in experiments):
        document["written_in"] = folder.resolve().as_posix()
    if mechanism.classes:
        document["classes"] = {
            kind.name: _inline({"level": kind.level, "amplitude": kind.amplitude})
            for kind in mechanism.classes
        }
    document["states"] = {state.name: _inline(_state(state)) for state in mechanism.states}
    document["rates"] = {rate.name: _inline(_rate(rate)) for rate in mechanism.rates}
    document["records"] = [_record(record, folder) for record in experiments]
    return tomlkit.dumps(document)


def _stored(record: Record, spec: Path, number: int) -> Record:
    stem = f"{spec.stem}-record-{number}"
    if isinstance(record.data, Intervals):
        path = spec.with_name(f"{stem}.csv")
        records.write(record.data, path)
        return record.with_data(path)
    if isinstance(record.data, DwellLists):
        paths = spec.with_name(f"{stem}-open.csv"), spec.with_name(f"{stem}-closed.csv")
        for path, times in zip(paths, (record.data.open, record.data.closed), strict=True):
            files.write_text(path, "\n".join(["duration_s", *map(repr, times.tolist()), ""]))
        return record.with_data(paths)
    return record


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None and value is not False}


def _inline(keys: dict[str, Any]) -> Any:
    return tomlkit.value("{ " + ", ".join(_pairs(keys)) + " }")


def _pairs(keys: dict[str, Any]) -> list[str]:
    return [
        tomlkit.dumps({key: _inline(value) if type(value) is dict else value}).strip()
        for key, value in _given(keys).items()
    ]


def _parameter(parameter: object) -> Any:
    if not isinstance(parameter, Parameter):
        return parameter
    if not parameter.fixed and parameter.bounds is None and parameter.prior is None:
        return parameter.value
    return _inline(vars(parameter))


def _state(state: State) -> dict[str, Any]:
    law = as_law(state.law).name
    return {
        "class": state.kind,
        "law": None if law == "exponential" else law,
        "shape": _parameter(state.shape),
    }


def _rate(rate: Rate) -> dict[str, Any]:
    plain = ("value", "fixed", "bounds", "prior", "tie", "factor", "reversible", "ligand")
    return {
        "from": rate.source,
        "to": rate.target,
        **{key: getattr(rate, key) for key in plain},
        "ec50": None if rate.ec50 is None else _concentration(units.molar(rate.ec50)),
        "law": None if rate.law is None else as_law(rate.law).name,
        **{key: _parameter(getattr(rate, key)) for key in ("shape", "mean", "voltage_slope")},
        "per": rate.per,
        "values": {label: _parameter(value) for label, value in rate.values.items()} or None,
    }


def _record(record: Record, folder: Path) -> dict[str, Any]:
    keys = ["file"] if len(record.files) == 1 else ["open_file", "closed_file"]
    dead_time = {side: _time(time) for side, time in vars(record.dead_time).items()}
    recorder = None if record.recorder is None else _recorder(record.recorder.as_table())
    return _given(
        {
            **{key: _relative(path, folder) for key, path in zip(keys, record.files, strict=False)},
            **{key: _plain(value) for key, value in record.options.items()},
            "patch": record.patch,
            "cohort": record.cohort,
            **_conditions(record.concentrations, record.voltage),
            "dead_time": dead_time["open"]
            if len({*dead_time.values()}) == 1
            else _inline(dead_time),
            "t_crit": _time(record.t_crit),
            "vectors": None if record.t_crit is None else record.vectors,
            "sampling": record.sampling if record.sampling == "none" else _time(record.sampling),
            "channels": record.channels,
            "start": None if record.start is None else _start(record.start),
            "window": None if record.window is None else _window(record.window),
            "exclude": [list(map(_time, stretch)) for stretch in record.exclude] or None,
            "select": None if record.select is None else _inline(record.select.as_table()),
            "keep_unfinished": record.keep_unfinished,
            "drop_stacked": record.drop_stacked,
            "recorder": recorder,
        }
    )


def _plain(value: Any) -> Any:
    """A value with lists and Python's numbers in the place of arrays and NumPy's."""
    if isinstance(value, list | tuple | set | range):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _recorder(table: dict[str, Any]) -> Any:
    """On one line if it is short, and otherwise as a table of its own."""
    return table if any(isinstance(x, list | dict) for x in table.values()) else _inline(table)


def _conditions(concentrations: dict[str, float], voltage: float | None) -> dict[str, Any]:
    texts = {ligand: _concentration(value) for ligand, value in concentrations.items()}
    return {
        "concentrations": _inline(texts) if texts else None,
        "voltage": _readable(voltage, lambda v: f"{1e3 * v:g} mV", units.volts),
    }


def _start(start: SweepStart) -> Any:
    if start.probabilities is None:
        return _inline({"equilibrium": _conditions(start.concentrations, start.voltage)})
    states = list(start.probabilities)
    return states[0] if len(states) == 1 else _inline(start.probabilities)


def _window(window: tuple[float, float]) -> Any:
    return _time(window[0]) if window[1] == math.inf else list(map(_time, window))


def _concentration(value: float | None) -> float | str | None:
    return _readable(value, units.format_concentration, units.molar)


def _time(time: float | None) -> float | str | None:
    return _readable(time, units.format_time, units.seconds)


def _readable(
    value: float | None, show: Callable[[float], str], parse: Callable[[str], float]
) -> float | str | None:
    """The value with a unit, if that loses no digit."""
    if value is None or math.isinf(value):
        return value
    return show(value) if parse(show(value)) == value else value


def _relative(path: Path, folder: Path) -> str:
    """A path from ``folder``, or a whole one if the two share no folder but the root."""
    path, folder = path.resolve(), folder.resolve()
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()
