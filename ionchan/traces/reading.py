"""Reading a trace from a file: its format, its current, and the sweeps and times wanted."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ionchan.base import files, units
from ionchan.base.errors import InputError, check_whole, located, suggestion
from ionchan.base.notices import note, warning
from ionchan.records.formats.signatures import trace_format
from ionchan.traces.formats import (
    abf,
    arrays,
    elements,
    heka,
    igor,
    libraries,
    nwb,
    strathclyde,
    table,
)
from ionchan.traces.formats.signals import Signal, chosen_series
from ionchan.traces.formats.voltage import currents_and_voltages
from ionchan.traces.settings import Span
from ionchan.traces.trace import JoinedSweeps, Origin, Trace, chunks

READING = ("sampling", "signal", "series", "sweeps", "window")
"""The keywords of `read_trace`."""

_READERS: dict[str, Callable[[Path], list[Signal]]] = {
    "ABF": abf.read,
    "AxoGraph": libraries.read_axograph,
    "Consam": libraries.read_consam,
    "Elements": elements.read,
    "Igor": igor.read_binary,
    "Igor text": igor.read_text,
    "MATLAB": arrays.read_matlab,
    "NumPy": arrays.read_numpy,
    "NWB": nwb.read,
    "WinEDR": strathclyde.read_edr,
    "WinWCP": strathclyde.read_wcp,
    "table": table.read,
}
_TOO_LONG = "is too long for this computer's memory. Read a part, with --window or --sweeps."


def is_trace(path: Path) -> bool:
    """Whether a file holds a current, and not dwell times."""
    return path.is_file() and (trace_format(path) is not None or table.looks_like_trace(path))


def read_trace(
    path: str | Path,
    *,
    sampling: units.Quantity | None = None,
    signal: str | int | None = None,
    series: int | None = None,
    sweeps: str | int | Iterable[int] | None = None,
    window: Any = None,
) -> Trace:
    """Read a recorded current, with its voltage and filters where the file has them.

    Parameters
    ----------
    path : str or Path
    sampling : float or str, optional
        The time between samples, in seconds or as in ``"20 us"``, if the file does not state it.
    signal : str or int, optional
        A signal's name, or its number from 1. By default it is the current.
    series : int, optional
        Which of PatchMaster's series to read, counting from 1 through the whole file.
    sweeps : str, int or sequence of int, optional
        Numbers from 1, or a text such as ``"1,4-9"``. By default, all that are not marked rejected.
    window : pair of times or str, optional
        The part of each sweep to keep, as in ``"10ms-110ms"``.

    Returns
    -------
    Trace
        Its current is in pA, if the file states a unit.

    Examples
    --------
    >>> np.save("cell.npy", np.zeros((3, 1000)))
    >>> trace = ionchan.read_trace("cell.npy", sampling="20 us", sweeps="2-3", window="5ms-10ms")
    >>> trace.sweep_numbers, len(trace.sweeps[0]), trace.origin.start
    ((2, 3), 250, 0.005)
    """
    path = Path(path)
    kind = trace_format(path) or "table"
    try:
        with files.reading(path), located(path):
            signals = _signals(path, kind, series)
            currents, voltages = currents_and_voltages(signals)
            chosen, details, warnings = _chosen(signals, currents, signal)
            step = _sampling(chosen, sampling, warnings)
            numbers = _sweep_numbers(sweeps, chosen, details)
            part, start = _window(window, chosen.start, step)
            spans = {k - 1: range(len(chosen.sweeps[k - 1]))[part] for k in numbers}
            if not spans or not all(spans.values()):
                raise InputError(
                    "a sweep has no samples"
                    + " in that window" * (window is not None)
                    + ". Check --window and --sweeps."
                )
            current = _loaded(chosen, chosen, spans, chosen.picoamps or 1.0)
            voltage = None
            if potential := _paired_voltage(chosen, currents, voltages, spans):
                voltage, detail = _volts(potential, chosen, spans)
                details.append(f"The voltage is signal {signals.index(potential) + 1}{detail}.")
    except MemoryError:
        raise InputError(f"{path}: {_TOO_LONG}") from None
    except InputError as error:
        # The readers of text name the file themselves.
        error.args = (str(error).replace(f"{path}: {path}", str(path), 1),)
        raise
    details = [f"The file was read as {'a table' if kind == 'table' else kind}.", *details]
    notes = tuple(note("how-read", detail) for detail in details)
    origin = Origin(path.name, kind, notes, tuple(warnings), start, numbers)
    unit = "pA" if chosen.picoamps else chosen.unit or "a.u."
    return Trace(current, step, unit=unit, filters=chosen.filters, voltage=voltage, origin=origin)


def with_command(trace: Trace, path: Path, series: int | None) -> Trace:
    """Whole sweeps of an ABF or HEKA file, with the voltage of its protocol if it has one."""
    if trace.origin.format not in ("ABF", "HEKA"):
        return trace
    try:
        rows = [
            abf.command(path, number - 1, len(sweep))
            if trace.origin.format == "ABF"
            else heka.command(
                path, series, number - 1, trace.sampling * np.arange(len(sweep), dtype=float)
            )
            for number, sweep in zip(trace.sweep_numbers, trace.sweeps, strict=True)
        ]
    except InputError as error:
        raise InputError(
            f"{path}: its protocol cannot be read, as it {error}. Write the steps in the spec."
        ) from None
    if len(known := [row for row in rows if row is not None]) < len(rows):
        return trace
    notice = note(
        "voltage-commanded",
        "no voltage was recorded, so that of the file's protocol is used. It lacks any delay, "
        "junction potential, or holding potential that was set on the amplifier.",
    )
    origin = replace(trace.origin, warnings=(*trace.origin.warnings, notice))
    current = JoinedSweeps(trace.current, trace.offsets)
    return Trace(
        current,
        trace.sampling,
        unit=trace.unit,
        filters=trace.filters,
        voltage=known,
        origin=origin,
    )


def _loaded(signal: Signal, current: Signal, spans: dict[int, range], scale: float) -> JoinedSweeps:
    """A signal at the times of some samples of the ``current``, which are given for each sweep."""
    offsets = np.cumsum([0, *map(len, spans.values())], dtype=np.int64)
    if 4 * int(offsets[-1]) > psutil.virtual_memory().total:
        raise InputError(_TOO_LONG)
    samples = np.empty(offsets[-1], np.float32)
    for offset, (index, span) in zip(offsets, spans.items(), strict=False):
        sweep = signal.sweeps[index]
        ratio = len(sweep) / len(current.sweeps[index])
        for part in chunks([span.start, span.stop]):
            if ratio == 1:
                values = sweep[part]
            else:
                places = (np.arange(part.start, part.stop) * ratio).astype(int)
                values = sweep[places[0] : places[-1] + 1][places - places[0]]
            first = offset + part.start - span.start
            with np.errstate(over="ignore", invalid="ignore"):
                samples[first : first + len(values)] = values * np.float64(scale)
    return JoinedSweeps(samples, offsets)


def _paired_voltage(
    current: Signal, currents: list[Signal], voltages: list[Signal], spans: dict[int, range]
) -> Signal | None:
    """The one of ``voltages`` that was recorded with this current, if that can be told."""

    def lasts_as_long(signal: Signal) -> bool:
        ratio = (signal.sampling or 1.0) / (current.sampling or 1.0)
        return len(signal.sweeps) == len(current.sweeps) and all(
            len(signal.sweeps[k])
            and abs(len(signal.sweeps[k]) * ratio - len(current.sweeps[k])) <= 2 * ratio
            for k in spans
        )

    if current.volts or current in voltages:
        return None
    currents, voltages = ([*filter(lasts_as_long, group)] for group in (currents, voltages))
    if current in currents and len(currents) == len(voltages):
        return voltages[currents.index(current)]
    return voltages[0] if len(voltages) == 1 or (voltages and len(currents) <= 1) else None


def _volts(signal: Signal, current: Signal, spans: dict[int, range]) -> tuple[JoinedSweeps, str]:
    """A voltage in volts, and a remark if its unit had to be told from its size."""
    voltage = _loaded(signal, current, spans, signal.volts or 1.0)
    if signal.volts:
        return voltage, ""
    is_millivolts = any(np.any(np.abs(voltage.samples[p]) > 1) for p in chunks(voltage.offsets))
    voltage.samples[:] *= np.float32(1e-3 if is_millivolts else 1)
    return voltage, f", which states no unit and was taken as {'mV' if is_millivolts else 'V'}"


def _signals(path: Path, kind: str, series: int | None) -> list[Signal]:
    """The signals of the file, or of one of its series."""
    signals = heka.read(path, series) if kind == "HEKA" else _READERS[kind](path)
    if not signals:
        raise InputError("holds no signals. Check that it is the file you meant.")
    labels = list(dict.fromkeys(signal.series for signal in signals))
    if not any(labels):
        if series is not None and kind != "HEKA":
            raise InputError("only HEKA files and their exports have series. Leave out --series.")
        return signals
    index, detail, warnings = chosen_series(labels, series)
    return [
        replace(signal, details=(detail, *signal.details), warnings=warnings + signal.warnings)
        for signal in signals
        if signal.series == labels[index]
    ]


def _chosen(
    signals: list[Signal], currents: list[Signal], choice: str | int | None
) -> tuple[Signal, list[str], list[str]]:
    """The signal to use, with details and warnings."""
    names = [signal.name for signal in signals]
    if choice is None:
        chosen = (currents or signals)[0]
    elif choice in names:
        chosen = signals[names.index(str(choice))]
    elif str(choice).isdecimal():
        check_whole("signal", int(choice), 1, len(signals))
        chosen = signals[int(choice) - 1]
    else:
        raise InputError(f"it has no signal '{choice}'. {suggestion(str(choice), names)}")
    details, warnings = list(chosen.details), list(chosen.warnings)
    if len(signals) > 1:
        labels = [
            f"{n}: {s.name or 'no name'}" + f" ({s.unit})" * bool(s.unit)
            for n, s in enumerate(signals, 1)
        ]
        sentence = f"Signal {signals.index(chosen) + 1} was used, of {'; '.join(labels[:12])}."
        if choice is None and len(currents) > 1:
            warnings.append(
                warning("signal-not-chosen", f"{sentence} Choose another with --signal.")
            )
        else:
            details.append(sentence + " --signal chooses another." * (choice is None))
    if choice is None and chosen.unit and not chosen.picoamps:
        warnings.append(
            warning("no-current", f"No signal is a current: the one used is in {chosen.unit}.")
        )
    return chosen, details, warnings


def _sampling(signal: Signal, given: units.Quantity | None, warnings: list[str]) -> float:
    if given is None:
        if signal.sampling is None:
            raise InputError(
                "does not state its sampling interval, or the unit of its times. Give the time "
                "between samples, as in --sampling 20us."
            )
        return signal.sampling
    with located("sampling"):
        if (step := units.seconds(given)) <= 0:
            raise InputError("it must be above zero.")
    if signal.sampling is not None and abs(step / signal.sampling - 1) > 1e-4:
        warnings.append(
            warning(
                "sampling-overridden",
                f"The file has a sample every {units.format_time(signal.sampling)}, but "
                f"{units.format_time(step)} was given, and used.",
            )
        )
    return step


def _sweep_numbers(
    choice: str | int | Iterable[int] | None, signal: Signal, details: list[str]
) -> tuple[int, ...]:
    """The sweeps that were chosen, or else all but the empty and the rejected."""
    count = len(signal.sweeps)
    if choice is None:
        empty = {number for number, sweep in enumerate(signal.sweeps, 1) if not len(sweep)}
        for cause, left_out in {
            "empty in this signal": empty,
            "marked as rejected or leak": signal.rejected,
        }.items():
            if len(left_out) == count:
                raise InputError(f"every sweep is {cause}. Check the file, or choose --sweeps.")
            if left_out:
                listed = ", ".join(map(str, sorted(left_out)[:20])) + ", …" * (len(left_out) > 20)
                details.append(f"{len(left_out):,} sweep(s), {cause}, were left out: {listed}.")
        return tuple(k for k in range(1, count + 1) if k not in empty and k not in signal.rejected)
    numbers: set[int] = set()
    for item in choice.split(",") if isinstance(choice, str) else np.atleast_1d(choice):  # type: ignore[arg-type]
        match = re.fullmatch(r"\s*(\d+)\s*(?:[-–]\s*(\d+)\s*)?", str(item))
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= count:
            raise InputError(
                f"sweeps: found '{item}', and the file has {count:,}. Give numbers from 1, or "
                "ranges, as in 1,4-9."
            )
        numbers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(numbers))


def _window(window: Any, start: float, step: float) -> tuple[slice, float]:
    """The samples of each sweep that are wanted, and the time of the first."""
    if window is None:
        return slice(None), start
    with located("window"):
        span = Span.of(window)
        if span.sweep is not None:
            raise InputError("it is the same in every sweep. Choose those with --sweeps.")
    first, last = (max(int(np.ceil((t - start) / step - 1e-6)), 0) for t in (span.start, span.end))
    return slice(first, last), start + first * step
