"""NumPy's .npy files and MATLAB's .mat files."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base.errors import InputError
from ionchan.records.clock import is_time
from ionchan.traces.formats.signals import Signal, StoredSweep, decoding
from ionchan.traces.formats.table import SLOWEST, Column, signals_of

_FEWEST = 50
_RATE = re.compile(r"(?i)(^|\.)(fs|sr|(sampl(e|ing)_?)?rate|sampl(e|ing)_?freq(uency)?)(_?hz)?$")
_INTERVAL = re.compile(r"(?i)(^|\.)(dt|si|sampling|(sampl(e|ing)_?)?interval)(_?s)?$")


def read_npy(path: Path) -> list[Signal]:
    """One row of current, a row for each sweep, or columns of time and current."""
    with decoding("a whole NumPy"):
        array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.kind not in "iuf" or array.squeeze().ndim not in (1, 2):
        raise InputError(
            f"holds an array of the shape {array.shape} and the type {array.dtype}. Save one row "
            "of real numbers, or one row for each sweep."
        )
    if array.squeeze().ndim == 2:
        return signals_of(_columns("", np.asarray(array).squeeze()), _sample)
    return [Signal("current", "", [StoredSweep(path, array.offset, array.dtype, array.size)])]


def read_mat(path: Path) -> list[Signal]:
    """A signal for each long array, timed by a rising one or by a number such as ``fs``."""
    from scipy.io import loadmat, matlab

    with decoding("a whole MATLAB"):
        if matlab.matfile_version(path)[0] == 2:
            raise InputError("is a MATLAB 7.3 file. In MATLAB, save it again with the flag '-v7'.")
        arrays = dict(_arrays("", loadmat(path, simplify_cells=True)))
    long = {name: a for name, a in arrays.items() if a.ndim in (1, 2) and max(a.shape) >= _FEWEST}
    signals = signals_of(
        [c for name, array in long.items() for c in _columns(name, array)], _sample
    )
    for name, array in arrays.items():
        if array.size == 1 and array.item() > 0 and signals[0].sampling is None:
            step = 1 / array.item() if _RATE.search(name) else array.item()
            if (_RATE.search(name) or _INTERVAL.search(name)) and step < SLOWEST:
                details = (f"The sampling interval is from the variable '{name}'.",)
                return [replace(signal, sampling=step, details=details) for signal in signals]
    return signals


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Every array of real numbers, within structures and cells too."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _arrays(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for index, inner in enumerate(value, 1):
            yield from _arrays(f"{name} #{index}", inner)
    elif np.asarray(value).dtype.kind in "iuf":
        yield name, np.asarray(value)


def _columns(name: str, array: np.ndarray) -> list[Column]:
    """The long rows or columns of an array. Unless one is a time, they are sweeps of one signal."""
    if array.ndim == 1:
        return [Column(name, array)]
    rows = array if array.shape[0] <= array.shape[1] else array.T
    if is_time(rows[0]):
        return [Column(f"{name} column {k}".strip(), row) for k, row in enumerate(rows, 1)]
    return [Column(name, row, name or "current") for row in rows]


def _sample(index: int) -> str:
    return f"sample {index + 1:,}"
