"""From a mechanism and its records to a spec file that runs from where it lies."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ionchan import records
from ionchan.base import files, units
from ionchan.experiment.current import NUISANCES, Current, files_of
from ionchan.experiment.record import Record, SweepStart
from ionchan.experiment.spec.reading import FORMAT_VERSION
from ionchan.model.elements import Parameter, Rate, SlopeTie, State
from ionchan.model.laws import as_law
from ionchan.model.mechanism import Mechanism
from ionchan.records import DwellLists, Intervals
from ionchan.traces.settings import Span
from ionchan.traces.trace import Trace
from ionchan.traces.writing import write_trace

_UNITS = {
    "S": (units.format_conductance, units.siemens),
    "A": (units.format_current, units.amperes),
}


def write_spec(
    path: Path,
    mechanism: Mechanism,
    experiments: Sequence[Record],
    title: str,
    currents: Sequence[Current] = (),
) -> None:
    """Write the spec. Dwells and currents that are in no file are written beside it, as CSV."""
    files.refuse_overwrite(path, [file for record in experiments for file in record.files])
    stored = [_stored(record, path, number) for number, record in enumerate(experiments, start=1)]
    files.refuse_overwrite(path, [file for current in currents for file in files_of(current)])
    traces = [_stored_current(each, path, number) for number, each in enumerate(currents, start=1)]
    text = spec_text(mechanism, stored, title, path.parent, movable=True, currents=traces)
    files.write_text(path, text)


def spec_text(
    mechanism: Mechanism,
    experiments: Sequence[Record],
    title: str,
    folder: Path,
    *,
    movable: bool = False,
    currents: Sequence[Current] = (),
) -> str:
    """The text of a spec that is to lie in ``folder``.

    If ``movable``, it names that folder, so that a copy elsewhere still finds its records.
    """
    document = tomlkit.document()
    document["format_version"] = FORMAT_VERSION
    if title:
        document["title"] = title
    if movable and any([*(record.files for record in experiments), *map(files_of, currents)]):
        document["written_in"] = folder.resolve().as_posix()
    if mechanism.classes:
        document["classes"] = {
            kind.name: _inline({"level": kind.level, "amplitude": kind.amplitude})
            for kind in mechanism.classes
        }
    document["states"] = {state.name: _inline(_state(state)) for state in mechanism.states}
    document["rates"] = {rate.name: _inline(_rate(rate)) for rate in mechanism.rates}
    if experiments or not currents:
        document["records"] = [_record(record, folder) for record in experiments]
    if currents:
        document["currents"] = [_current(current, folder) for current in currents]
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


def _stored_current(current: Current, spec: Path, number: int) -> Current:
    if not isinstance(current.data, Trace):
        return current
    write_trace(current._trace, path := spec.with_name(f"{spec.stem}-current-{number}.csv"))
    return replace(current, data=path, filter=current.filter or current.data.filter)


def _current(current: Current, folder: Path) -> dict[str, Any]:
    def each(value: Any, show: Callable[[float], Any]) -> Any:
        return list(map(show, value)) if isinstance(value, list) else show(value)

    def step(keys: Mapping[str, Any]) -> Any:
        doses = {k: each(v, _concentration) for k, v in keys.get("concentrations", {}).items()}
        duration, voltage = each(keys.get("duration"), _time), each(keys.get("voltage"), _voltage)
        return _inline({"duration": duration, "concentrations": doses or None, "voltage": voltage})

    def span(own: Span) -> str:
        start, end = (f"{1e3 * time:.12g}ms" for time in (own.start, own.end))
        return ("" if own.sweep is None else f"{own.sweep}:") + f"{start}-{end}"

    keys: dict[str, Any] = vars(current)
    lists = {"protocol": map(step, current.protocol), "exclude": map(span, current.exclude)}
    table = {
        "name": current.name,
        "file": _relative(current.data, folder) if isinstance(current.data, Path) else None,
        **{key: _plain(keys[key]) for key in ("signal", "series", "sweeps", "patch", "cohort")},
        "sampling": _time(keys["sampling"]),
        "filter": current.filter,
        "voltage": "file" if current.voltage == "file" else _voltage(keys["voltage"]),
        "reversal": _voltage(keys["reversal"]),
        "exchange": _time(keys["exchange"] or None),
        **{key: _parameter(keys[key], _UNITS.get(unit)) for key, unit in NUISANCES.items()},
        "noise": current.noise,
        **{key: _lines(list(items)) for key, items in lists.items()},
    }
    return _given(table)


def _lines(items: list[Any]) -> Any:
    array = tomlkit.array()
    array.extend(items)
    return array.multiline(True) if items else None


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None and value is not False}


def _inline(keys: dict[str, Any]) -> Any:
    return tomlkit.value("{ " + ", ".join(_pairs(keys)) + " }")


def _pairs(keys: dict[str, Any]) -> list[str]:
    return [
        tomlkit.dumps({key: _inline(value) if type(value) is dict else value}).strip()
        for key, value in _given(keys).items()
    ]


def _parameter(parameter: object, unit: Any = None) -> Any:
    if isinstance(parameter, SlopeTie):
        return _inline(vars(parameter))
    if not isinstance(parameter, Parameter):
        return parameter
    value = _readable(float(parameter.value), *unit) if unit else parameter.value
    if not parameter.fixed and parameter.bounds is None and parameter.prior is None:
        return value
    return _inline(vars(parameter) | {"value": value})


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
        "voltage": _voltage(voltage),
    }


def _start(start: SweepStart) -> Any:
    if start.probabilities is None:
        return _inline({"equilibrium": _conditions(start.concentrations, start.voltage)})
    states = list(start.probabilities)
    return states[0] if len(states) == 1 else _inline(start.probabilities)


def _window(window: tuple[float, float]) -> Any:
    return _time(window[0]) if window[1] == math.inf else list(map(_time, window))


def _voltage(value: float | None) -> float | str | None:
    return _readable(value, lambda volts: f"{1e3 * volts:g} mV", units.volts)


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
