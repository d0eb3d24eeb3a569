"""Neurodata Without Borders, version 2, through h5py."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base.errors import InputError
from ionchan.records.clock import even_clock
from ionchan.traces.formats.arrays import check_stored
from ionchan.traces.formats.signals import Signal, Sweep, by_sampling, decoding, header_interval


@dataclass(frozen=True)
class _Series:
    """One column of a TimeSeries, which is one sweep. A stored x stands for gain * x + shift."""

    path: Path
    dataset: str
    column: tuple[int, ...]
    count: int
    gain: float
    shift: float
    sampling: float
    order: tuple[float, float]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> np.ndarray:
        import h5py

        with decoding("a whole NWB"), h5py.File(self.path, "r") as file:
            return file[self.dataset][(part, *self.column)] * np.float64(self.gain) + self.shift


def read(path: Path) -> list[Signal]:
    """A signal for each electrode's responses and for its commands, and for each other series."""
    import h5py

    with decoding("a whole NWB"), h5py.File(path, "r") as file:
        if not _text(file.attrs.get("nwb_version", "")).removeprefix("NWB-").startswith("2"):
            raise InputError(
                "is an HDF5 file, but not NWB 2 or MATLAB's, so ionchan cannot tell what its "
                "arrays are. Export the trace as NWB 2, as ABF, or as text."
            )
        found: dict[tuple[str, str], list[_Series]] = {}
        for folder in ("acquisition", "stimulus/presentation"):
            for group in _time_series(file.get(folder, {})):
                for name, series in _columns(path, group):
                    unit = _text(group["data"].attrs.get("unit", ""))
                    found.setdefault((name, unit), []).append(series)
    signals = []
    for (name, unit), members in found.items():
        members.sort(key=lambda series: series.order)
        # A command that always starts from 0 V may leave out the holding potential.
        is_relative = name.endswith(" command") and not any(s[:1].any() for s in members)
        sweeps: list[Sweep] = list(members)
        signal = Signal(name.replace(" command", " steps") if is_relative else name, unit, sweeps)
        signals += by_sampling(signal, [series.sampling for series in members])
    return signals


def _time_series(folder: Any, depth: int = 0) -> list[Any]:
    """The TimeSeries in a group and in those within it, in the order of the numbers in names."""
    found = []
    for name in sorted(folder, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(9), name)):
        group = folder.get(name)
        if hasattr(group, "keys") and depth < 3:
            is_timed = "data" in group and ("starting_time" in group or "timestamps" in group)
            found += [group] if is_timed else _time_series(group, depth + 1)
    return found


def _columns(path: Path, group: Any) -> list[tuple[str, _Series]]:
    """A TimeSeries' columns, each with the name of the signal that it is a sweep of."""
    data, kind = group["data"], _text(group.attrs.get("neurodata_type", ""))
    if data.dtype.kind not in "iuf" or data.ndim not in (1, 2) or len(data) < 2:
        return []
    check_stored(data)
    name = group.name.rpartition("/")[2]
    if "starting_time" in group:
        start, step = group["starting_time"][()], 1 / float(group["starting_time"].attrs["rate"])
    else:
        check_stored(group["timestamps"])
        times = np.asarray(group["timestamps"], float)
        try:
            clock = even_clock(times, lambda index: f"{name}, sample {index + 1:,}")
            if len(clock.offsets) > 2:
                raise InputError(f"{name}: its times have gaps. Export each stretch as a series.")
        except InputError:
            # Series of events, such as a valve's, have uneven times and are no traces.
            if "Clamp" in kind or _text(data.attrs.get("unit", "")).lower().startswith("amp"):
                raise
            return []
        start, step = times[0], clock.step
    link = group.get("electrode", getlink=True)
    if link is not None:
        electrode = getattr(link, "path", "electrode").rpartition("/")[2]
        name = electrode + " command" * ("Stimulus" in kind)
    scale = (float(data.attrs.get("conversion", 1)), float(data.attrs.get("offset", 0)))
    order = (float(group.attrs.get("sweep_number", 0)), float(start))
    columns = [()] if data.ndim == 1 else [(k,) for k in range(min(data.shape[1], 64))]
    return [
        (
            name + "".join(f" column {k + 1}" for k in column if len(columns) > 1),
            _Series(path, data.name, column, len(data), *scale, header_interval(step), order),
        )
        for column in columns
    ]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
