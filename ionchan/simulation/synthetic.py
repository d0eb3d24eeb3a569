"""Simulated records and traces of the size that a user asks for: in dwells, sweeps or seconds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionchan.base import files, units
from ionchan.base.errors import InputError, check_whole
from ionchan.experiment.record import Record
from ionchan.model.chain import Chain
from ionchan.records import Groups, Intervals, apparent_dwells, form_sweeps
from ionchan.records.dead_time import IDEAL
from ionchan.records.values import MAX_INTERVALS
from ionchan.simulation.current import Samples
from ionchan.simulation.paths import Seed, as_intervals, generator
from ionchan.simulation.recording import (
    Rig,
    class_amplitudes,
    record_steady,
    record_sweeps,
    segments_path,
)

_MOST_SWEEPS = 10**7
_TRIAL_SWEEPS = 200
_MOST_SAMPLES = 10**10


@dataclass(frozen=True)
class Size:
    """How much to simulate: so many apparent ``dwells``, or ``sweeps`` of a ``duration`` each."""

    dwells: int | None = None
    sweeps: int | None = None
    duration: units.Quantity | None = None

    def __post_init__(self) -> None:
        if self.dwells is not None:
            check_whole("dwells", self.dwells, 1, MAX_INTERVALS)
        if self.sweeps is not None:
            check_whole("sweeps", self.sweeps, 1, _MOST_SWEEPS)
        if self.duration is not None and units.seconds(self.duration) <= 0:
            raise InputError(f'the duration is {self.duration!r}. Give a time such as "20 s".')
        if self.dwells is not None and self.sweeps is not None:
            raise InputError("both dwells and sweeps are given. Give one of them.")
        if self.dwells is None and self.sweeps is None and self.duration is None:
            raise InputError("the length is missing. Give dwells, a duration, or sweeps.")


@dataclass(frozen=True, eq=False)
class Current:
    """A simulated trace of ``shape`` (sweeps, samples), whose ``chunks`` come one after another.

    It is in the unit of the classes' amplitudes or, if they have none, in steps.
    """

    chunks: Iterator[Samples]
    shape: tuple[int, int]
    sampling: float
    filter: float | None

    def whole(self) -> Samples:
        """All the chunks, in an array of its shape."""
        samples, done = np.empty(math.prod(self.shape), np.float32), 0
        for chunk in self.chunks:
            samples[done : done + len(chunk)] = chunk
            done += len(chunk)
        return samples.reshape(self.shape)


def simulated_record(
    chain: Chain, record: Record, size: Size, seed: Seed, *, ideal: bool = False
) -> Intervals:
    """Apparent dwells as ``record`` would show them or, if ``ideal``, true sojourns.

    Sweeps are whole, so a number of dwells is reached with the last of them, and may be passed.
    """
    rng, layout = generator(seed), chain.layout
    if _is_unbroken(record, size):
        assert size.dwells is not None
        return record_steady(chain, _ideal(record) if ideal else record, size.dwells, rng)
    length = sweep_length(record, size.duration)
    record = _ideal(record) if ideal else record
    if record.start is None:
        raw = record_sweeps(chain, record, np.full(size.sweeps or 1, length), rng)
        if ideal:
            return raw
        # A record's own rules decide whether the cut last dwell of a segment is used.
        dwells = apparent_dwells(raw, record.timing.dead_time, by_level=True)
        return dwells.replaced(usable=np.ones(len(dwells), bool))
    groups = _sweeps(chain, record, length, size, rng)
    segment = np.repeat(np.arange(len(groups)), np.diff(groups.offsets))
    kept = groups.durations > 0
    visits = groups.classes[kept].astype(np.int64), groups.durations[kept]
    return as_intervals(layout, visits, segment[kept], record.timing.sampling)


def simulated_current(chain: Chain, record: Record, size: Size, seed: Seed) -> Current:
    """The sampled current that ``record``'s recorder would give its idealiser."""
    if record.recorder is None or record.timing.sampling is None:
        raise InputError(
            "a trace needs the record's recorder and its sampling interval. Add, for example, "
            'recorder = { filter = "10 kHz", noise = 0.1 } and sampling = "10 us".'
        )
    rng, rig = generator(seed), Rig.of(record, chain.layout)
    if size.dwells is None:
        sweeps, length = size.sweeps or 1, sweep_length(record, size.duration)
    else:
        dwells = simulated_record(chain, record, size, rng)
        sweeps = int(dwells.segment[-1]) + 1
        length = float(dwells.duration.sum()) / sweeps
    samples = max(round(length / rig.sampling), 1)
    if sweeps * samples > _MOST_SAMPLES:
        raise InputError(
            f"the trace would have {sweeps * samples:.1e} samples, and the limit is "
            f"{_MOST_SAMPLES:.0e}. Check the unit of the duration: a bare number is in seconds."
        )
    path, begins = segments_path(chain, rig, np.full(sweeps, samples * rig.sampling), rng)
    stated = class_amplitudes(record, chain.layout)
    closed, scale = 0.0, 1.0
    if stated is not None:
        closed, scale = float(stated[0]), float((stated[1] - stated[0]) / rig.amplitudes[1])
    firsts = np.rint(begins / rig.sampling).astype(int).tolist()
    chunks = (closed + scale * part for part in _windows(rig.current(path, rng), firsts, samples))
    filter = record.recorder.filter if math.isfinite(record.recorder.filter) else None
    return Current(chunks, (sweeps, samples), rig.sampling, filter)


def sweep_length(record: Record, duration: units.Quantity | None) -> float:
    """In seconds: ``duration``, or else that of the record's window, or of its own sweeps."""
    if duration is not None:
        return units.seconds(duration)
    if record.window is not None and math.isfinite(record.window[1]):
        return record.window[1] - record.window[0]
    if record.data is not None and record.start is not None:
        groups = record.dwells
        assert isinstance(groups, Groups)
        return float(f"{np.median(np.add.reduceat(groups.durations, groups.offsets[:-1])):.9g}")
    raise InputError(
        'the length of a sweep is not known. Give a duration, or the record window = [0, "50 ms"].'
    )


def _is_unbroken(record: Record, size: Size) -> bool:
    if record.start is None and size.dwells is not None and size.duration is not None:
        raise InputError("both dwells and a duration are given for a steady record. Give one.")
    return record.start is None and size.dwells is not None


def _ideal(record: Record) -> Record:
    return replace(
        record, data=None, options={}, dead_time=IDEAL, sampling="none", recorder=None, exclude=()
    )


def _sweeps(
    chain: Chain, record: Record, length: float, size: Size, rng: np.random.Generator
) -> Groups:
    layout = chain.layout

    def drawn(count: int) -> Groups:
        raw = record_sweeps(chain, record, np.full(count, length), rng)
        open_start = bool((layout.starts & layout.is_open).any())
        dead_time = record.timing.dead_time
        return form_sweeps(raw, dead_time, levels=layout.levels, open_start=open_start)

    if size.dwells is None:
        return drawn(size.sweeps or 1)
    groups = drawn(min(size.dwells, _TRIAL_SWEEPS))
    while len(groups.durations) < size.dwells:
        groups = drawn(math.ceil(1.2 * len(groups) * size.dwells / len(groups.durations)))
    offsets = groups.offsets[: np.searchsorted(groups.offsets, size.dwells) + 1]
    kept = slice(offsets[-1])
    return Groups(groups.durations[kept], offsets, groups.classes[kept], sweeps=True)


def _windows(chunks: Iterator[Samples], firsts: list[int], length: int) -> Iterator[Samples]:
    """The parts of ``chunks`` that lie within ``length`` samples from each of ``firsts``."""
    chunk, offset = next(chunks), 0
    for first in firsts:
        while first + length > offset + len(chunk):
            yield chunk[max(first - offset, 0) :]
            offset, chunk = offset + len(chunk), next(chunks)
        yield chunk[max(first - offset, 0) : first + length - offset]


def write_current(current: Current, path: Path) -> None:
    """Write an array as ``.npy``, with a row for each of several sweeps, or a ``.csv`` table."""
    ending, (sweeps, samples) = path.suffix.lower(), current.shape
    if ending != ".npy" and (ending != ".csv" or sweeps > 1):
        raise InputError(f"{path}: a trace is written as .npy or, if it has one sweep, as .csv.")
    with files.replacing(path) as scratch, scratch.open("wb") as stream:
        if ending == ".npy":
            shape = current.shape if sweeps > 1 else (samples,)
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
            stream.writelines(chunk.astype("<f4").tobytes() for chunk in current.chunks)
            return
        stream.write(b"time_s,current_pA\n")
        done = 0
        for chunk in current.chunks:
            times = (current.sampling * np.arange(done, done + len(chunk))).tolist()
            rows = map("{:.12g},{:.4f}\n".format, times, chunk.tolist())
            stream.write("".join(rows).encode())
            done += len(chunk)
