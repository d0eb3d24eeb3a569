"""Signals from named arrays, as in NumPy's and MATLAB's files."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base.errors import InputError
from ionchan.records.clock import is_time
from ionchan.traces.formats.signals import Signal, StoredSweep, decoding, joined_sweeps
from ionchan.traces.formats.table import SLOWEST, Column, signals_of, sweepless
from ionchan.traces.formats.voltage import is_label, voltage_rows

_FEWEST = 50
_RATE = re.compile(r"(?i)(^|\.)(fs|sr|(sampl(e|ing)_?)?rate|sampl(e|ing)_?freq(uency)?)(_?hz)?$")
_INTERVAL = re.compile(r"(?i)(^|\.)(dt|si|sampling|(sampl(e|ing)_?)?interval)(_?s)?$")
# PatchMaster names an exported trace by its group, series, sweep and signal.
_PATCHMASTER = re.compile(r"(?i)(?:^|.*_)(\d+_\d+)_(\d+)_(\d+)(?:_([a-z].*?))?(?: column 2)?$")
_MOST_COMPRESSED = 2000
"""No array shrinks by more than this in an HDF5 file."""


@dataclass(frozen=True, eq=False)
class NamedArray:
    """An array of a file, with the ``unit`` and the times in seconds that the file gives it."""

    name: str
    values: np.ndarray
    unit: str = ""
    sampling: float | None = None
    start: float = 0.0


def read_numpy(path: Path) -> list[Signal]:
    """The signals in an .npy file, or in the arrays of an .npz file."""
    with decoding("a whole NumPy"):
        if zipfile.is_zipfile(path) and path.suffix.lower() == ".npz":
            with np.load(path) as archive:
                return array_signals([NamedArray(name, archive[name]) for name in archive])
        with path.open("rb") as stream:
            if re.search(rb"'\|O", stream.read(128)):
                raise InputError(
                    "holds Python objects, which are not safe to load. Save an array of numbers, "
                    "or sweeps of different lengths as sweep1, sweep2 and so on in an .npz file."
                )
        array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.names:
        return array_signals([NamedArray(name, array[name]) for name in array.dtype.names])
    if array.dtype.kind not in "iuf" or array.squeeze().ndim not in (1, 2, 3):
        raise InputError(
            f"holds an array of the shape {array.shape} and the type {array.dtype}. Save one row "
            "of real numbers, or one row for each sweep."
        )
    if array.squeeze().ndim == 1:
        return [Signal("current", "", [StoredSweep(path, array.offset, array.dtype, array.size)])]
    return signals_of(_columns(NamedArray("", np.asarray(array).squeeze())), _sample)


def read_matlab(path: Path) -> list[Signal]:
    """The signals in a MATLAB file of any version."""
    import h5py
    from scipy.io import loadmat

    with decoding("a whole MATLAB"):
        with path.open("rb") as stream:
            is_version_7_3 = stream.read(10) == b"MATLAB 7.3" or h5py.is_hdf5(path)
        if is_version_7_3:
            with h5py.File(path, "r") as file:
                variables = _from_hdf5(file)
        else:
            variables = loadmat(path, simplify_cells=True)
        arrays = list(_arrays("", variables))
    return array_signals(arrays)


def check_stored(dataset: Any) -> None:
    """Refuse an HDF5 array that its file does not hold, before memory is set aside for it."""
    if dataset.external or dataset.nbytes > _MOST_COMPRESSED * (dataset.id.get_storage_size() + 64):
        raise ValueError(f"{dataset.name} counts {dataset.size:,} numbers, which are not in it")


def _from_hdf5(node: Any) -> Any:
    """A variable of version 7.3, as nested dictionaries and lists of arrays."""
    if hasattr(node, "keys"):
        return {name: _from_hdf5(node[name]) for name in node if not name.startswith("#")}
    is_text = node.attrs.get("MATLAB_class") in (b"char", b"logical")
    if is_text or {"MATLAB_empty", "MATLAB_object_decode"} & node.attrs.keys():
        return None
    check_stored(node)
    values = np.asarray(node).T.squeeze()
    if values.dtype == object:
        return [_from_hdf5(node.file[reference]) for reference in values.ravel()]
    return values


def _arrays(name: str, value: Any) -> Iterator[NamedArray]:
    """Every array of real numbers, within structures and cells too."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _arrays(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for index, inner in enumerate(value, 1):
            yield from _arrays(f"{name} #{index}", inner)
    elif np.asarray(value).dtype.kind in "iuf":
        yield NamedArray(name, np.asarray(value))


def array_signals(arrays: list[NamedArray]) -> list[Signal]:
    """The signals in the long arrays, timed by a rising one or by a number such as ``fs``."""
    numeric = [
        replace(a, values=a.values.squeeze()) for a in arrays if a.values.dtype.kind in "iuf"
    ]
    long = [a for a in numeric if 1 <= a.values.ndim <= 3 and max(a.values.shape) >= _FEWEST]
    if not long:
        raise InputError(
            f"has no array of {_FEWEST} or more real numbers. Save the current as a plain array, "
            "and not in a table or other object."
        )
    signals, shared = [], []
    for array in long:
        columns = _columns(array)
        if array.sampling is None and (len(columns) == 1 or not is_time(columns[0].values)):
            shared += columns
            continue
        own = signals_of(columns, _sample)
        if array.sampling is not None:
            own = [replace(s, sampling=array.sampling, start=array.start) for s in own]
        signals += own
    if not signals or not all(is_time(column.values) for column in shared):
        signals += signals_of(shared, _sample)
    signals = _from_patchmaster(signals) or joined_sweeps(
        [replace(signal, name=sweepless(signal.name)) for signal in signals]
    )
    for array in numeric:
        if array.values.size == 1 and (step := _stated_sampling(array)):
            details = (f"The sampling interval is from the variable '{array.name}'.",)
            return [
                s if s.sampling else replace(s, sampling=step, details=s.details + details)
                for s in signals
            ]
    return signals


def _stated_sampling(scalar: NamedArray) -> float | None:
    value = scalar.values.item()
    if not value > 0 or not (_RATE.search(scalar.name) or _INTERVAL.search(scalar.name)):
        return None
    if re.search(r"(^|\.)si$", scalar.name) and value >= 1:
        # abfload returns it in microseconds.
        value = float(f"{value * 1e-6:.7g}")
    step = 1 / value if _RATE.search(scalar.name) else value
    return step if step < SLOWEST else None


def _from_patchmaster(signals: list[Signal]) -> list[Signal]:
    """PatchMaster's exported traces, which are in amperes and volts, as sweeps of signals."""
    traces = []
    for signal in signals:
        match = _PATCHMASTER.match(signal.name)
        if match and not signal.name.lower().startswith(("leak", "stim")):
            series, sweep, number, label = match.groups()
            size = np.nanmax(np.abs(signal.sweeps[0][:10_000]))
            unit = signal.unit or ("A" if 0 < size < 1e-5 else "V" if size < 1 else "")
            name = label or f"{'Vmon' if unit == 'V' else 'Trace'} {number}"
            order = (*map(int, series.split("_")), int(sweep), int(number))
            traces.append((order, replace(signal, name=name, unit=unit, series=series)))
    return joined_sweeps([signal for _, signal in sorted(traces, key=lambda trace: trace[0])])


def _columns(array: NamedArray) -> list[Column]:
    """The long rows or columns of an array, as a time and signals, or as sweeps of signals."""
    name, values, unit = array.name, array.values, f" ({array.unit})" * bool(array.unit)
    if values.ndim == 1:
        return [Column(name + unit, values)]
    rows = np.moveaxis(values, -1 - int(np.argmax(values.shape[::-1])), -1)
    if values.ndim == 3:
        # As abfload returns them: samples × signals × sweeps, or else the reverse.
        if values.shape[0] != rows.shape[-1]:
            rows = rows.swapaxes(0, 1)
        if any(voltage_rows(list(rows[0]))) and not any(voltage_rows(list(rows[:, 0]))):
            rows = rows.swapaxes(0, 1)
        labels = [f"{name} signal {k}".strip() for k in range(1, len(rows) + 1)]
        return [
            Column(label + unit, sweep, label)
            for label, sweeps in zip(labels, rows, strict=True)
            for sweep in sweeps
        ]
    if len(rows) >= 20 and 0 < _roughness(rows.T) < 0.9 * _roughness(rows):
        # There are more sweeps than samples in each.
        rows = rows.T
    if is_time(rows[0]):
        return [Column(f"{name} column {k}".strip(), row) for k, row in enumerate(rows, 1)]
    labels = ["voltage" if found else name or "current" for found in voltage_rows(list(rows))]
    if len(rows) <= 3 and any(Column("", row).is_continuous for row in rows):
        labels = ["levels" if is_label(row) else x for x, row in zip(labels, rows, strict=True)]
    # The unit of a whole array is taken to be its current's.
    return [
        Column(name + unit if label in (name, "current") else label, row, label)
        for label, row in zip(labels, rows, strict=True)
    ]


def _roughness(rows: np.ndarray) -> float:
    """The mean change along the rows, which is less from sample to sample than across sweeps."""
    changes = np.abs(np.diff(rows[:2000, :2000].astype(float)))
    changes = changes[np.isfinite(changes)]
    return float(changes.mean()) if changes.size else 0.0


def _sample(index: int) -> str:
    return f"sample {index + 1:,}"
