"""HEKA PatchMaster files: a bundle, or raw data with a .pul file beside it.

Places in records are those of HEKA's PulsedFile_v9 and AmplTreeFile_v9. myokit refuses interleaved
traces, and any file in which one trace has a unit that it does not know.
"""

import struct
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.records.amplifier import Filter
from ionchan.traces.formats.signals import (
    Signal,
    StoredSweep,
    Sweep,
    by_sampling,
    chosen_series,
    decoding,
    header_interval,
    header_text,
    read_bytes,
)

_SAMPLE_TYPES = ("i2", "i4", "f4", "f8")
_FILTER_1 = {0: 100e3, 1: 30e3, 2: 10e3, 3: 30e3}
_FILTER_2 = {0: "bessel", 1: "butterworth"}
_IS_LEAK = 2
_IS_RELATIVE, _IS_TEMPLATE = 2, 4
_RISES = ((6, 28), (7, 56))
"""For a segment's voltage and duration, the places of its mode of increment and the increment."""


@dataclass(frozen=True)
class _Node:
    """A record of one of HEKA's trees, with the records under it."""

    record: bytes
    order: str
    children: list["_Node"]

    def field(self, code: str, offset: int) -> Any:
        """The value at a place. Older versions have shorter records, and there it is zero."""
        padded = self.record.ljust(offset + struct.calcsize(code), b"\0")
        return struct.unpack_from(self.order + code, padded, offset)[0]

    @property
    def label(self) -> str:
        """Its name in PatchMaster's replay window."""
        return header_text(self.field("32s", 4))


def read(path: Path, number: int | None) -> list[Signal]:
    """The signals of one series, counting from 1 through the whole file."""
    with decoding("a whole PatchMaster"):
        parts = _parts(path)
        root = _tree(parts[".pul"])
        every = [series for group in root.children for series in group.children if series.children]
        if not every:
            raise InputError("has no series with sweeps. Check that it is the file you meant.")
        index, detail, warnings = chosen_series([series.label for series in every], number)
        series = every[index]
        signals = []
        for traces in _traces_by_signal(series):
            first = next(iter(traces.values()))
            sweeps: list[Sweep] = [
                _samples(path, traces[k]) if k in traces else np.empty(0)
                for k in range(len(series.children))
            ]
            signal = Signal(
                name=first.label,
                unit=header_text(first.field("8s", 96)),
                sweeps=sweeps,
                filters=_filters(_amplifier_state(series, first, parts), first),
                details=(detail,),
                warnings=warnings,
            )
            steps = [traces.get(k, first).field("d", 104) for k in range(len(sweeps))]
            signals += by_sampling(signal, [*map(header_interval, steps)])
    return signals


def command(path: Path, number: int | None, sweep: int, times: Floats) -> Floats | None:
    """The voltage that the stimulus commanded in a sweep (from 0) of a series, if it has one."""
    with decoding("a whole PatchMaster"):
        parts = _parts(path)
        every = [s for group in _tree(parts[".pul"]).children for s in group.children if s.children]
        series = every[chosen_series([series.label for series in every], number)[0]]
        if ".pgf" not in parts:
            return None
        stimulus = _tree(parts[".pgf"]).children[series.children[sweep].field("i", 40) - 1]
    if header_text((channel := stimulus.children[0]).field("8s", 40)) != "V":
        return None
    holding, flags = channel.field("d", 48), channel.field("B", 76)
    edges, levels = [0.0], [holding]
    for segment in channel.children:
        kind, is_stored = segment.field("B", 4), segment.field("B", 5)
        source, factors = segment.field("i", 16), {segment.field("d", at) for at in (20, 48)}
        level = segment.field("d", 8) + sweep * segment.field("d", 28)
        level = holding if source == 1 else level + holding * bool(flags & _IS_RELATIVE)
        is_ordered = not any(segment.field("B", at) and segment.field("d", by) for at, by in _RISES)
        is_plain = kind <= 2 and source <= 1 and is_ordered and not flags & _IS_TEMPLATE
        if not is_plain or factors - {0, 1} or segment.field("i", 44):
            raise InputError("has waves, parameters, or increments that are not plain steps")
        if (duration := segment.field("d", 36) + sweep * segment.field("d", 56)) <= 0:
            continue
        if level != holding and (is_stored != 1 or not (edges[-1] or kind == 1)):
            raise InputError("leaves the holding potential before or outside the stored samples")
        if is_stored == 1:
            edges += [edges[-1], edges[-1] + duration]
            levels += [levels[-1] if kind == 1 else level, level]
    return np.interp(times * (1 + 1e-9), edges, levels)


def _parts(path: Path) -> dict[str, bytes]:
    """The trees of sweeps (.pul), of amplifier states (.amp) and of stimuli (.pgf)."""
    head, wanted = read_bytes(path, 0, 256), (".pul", ".amp", ".pgf")
    if head.startswith(b"DAT2"):
        items = struct.iter_unpack(("<" if head[52] else ">") + "ii8s", head[64:])
        places = {header_text(ending): (start, size) for start, size, ending in items if size}
        if ".pul" not in places:
            raise ValueError("it has no list of its sweeps, as when PatchMaster did not close it")
        return {ending: read_bytes(path, *places[ending]) for ending in wanted if ending in places}
    beside = {ending: path.with_suffix(ending) for ending in wanted}
    if not beside[".pul"].is_file():
        raise InputError(
            f"holds only PatchMaster's samples. Put {beside['.pul'].name}, which describes them, "
            "in the same folder."
        )
    return {ending: file.read_bytes() for ending, file in beside.items() if file.is_file()}


def _tree(content: bytes) -> _Node:
    if content[:4] not in (b"eerT", b"Tree"):
        raise ValueError("its list of sweeps is not where its header says")
    order = "<" if content.startswith(b"eerT") else ">"
    (levels,) = struct.unpack_from(order + "I", content, 4)
    sizes = struct.unpack_from(f"{order}{min(levels, 10)}I", content, 8)

    def node(level: int, start: int) -> tuple[_Node, int]:
        end = start + sizes[level]
        found = _Node(content[start:end], order, [])
        (count,), end = struct.unpack_from(order + "i", content, end), end + 4
        for _ in range(count):
            child, end = node(level + 1, end)
            found.children.append(child)
        return found, end

    return node(0, 8 + 4 * levels)[0]


def _traces_by_signal(series: _Node) -> list[dict[int, _Node]]:
    """Each signal's trace in each sweep that has it. Leak traces are left out."""
    signals: dict[tuple[str, int], dict[int, _Node]] = {}
    for index, sweep in enumerate(series.children):
        seen: Counter[str] = Counter()
        for trace in sweep.children:
            if not trace.field("H", 64) & _IS_LEAK:
                seen[trace.label] += 1
                signals.setdefault((trace.label, seen[trace.label]), {})[index] = trace
    return list(signals.values())


def _samples(path: Path, trace: _Node) -> StoredSweep:
    dtype = np.dtype(trace.order + _SAMPLE_TYPES[trace.field("B", 70)])
    # A long recording of several signals is stored as a block of each in turn.
    size, skip = trace.field("i", 292), trace.field("i", 296)
    blocks = {"block": size // dtype.itemsize, "skip": skip} if size and skip else {}
    gain = trace.field("d", 72)
    return StoredSweep(path, trace.field("I", 40), dtype, trace.field("i", 44), gain, **blocks)


def _amplifier_state(series: _Node, trace: _Node, parts: dict[str, bytes]) -> _Node:
    """The state is in the series' own record or, with several amplifiers, in a tree of its own."""
    record, reference = series.record[472:872], series.field("i", 128)
    if not series.field("i", 124) and reference > 0 and ".amp" in parts:
        listed = _tree(parts[".amp"]).children[reference - 1 : reference]
        states = listed[0].children[trace.field("B", 69) :] if listed else []
        record = states[0].record[112:512] if states else b""
    return _Node(record, series.order, [])


def _filters(state: _Node, trace: _Node) -> tuple[Filter, ...]:
    """The amplifier's two filters of the current, or else the bandwidth that the trace states."""
    bandwidth, both, second = trace.field("d", 144), state.field("d", 16), state.field("d", 24)
    if not both > 0 or state.field("B", 281) not in _FILTER_1:
        return (Filter(bandwidth, "bessel", 4),) if 10 <= bandwidth < 1e6 else ()
    first = Filter(_FILTER_1[state.field("B", 281)], "bessel", 6)
    kind = _FILTER_2.get(state.field("B", 239))
    # The output Imon1 is taken before the second filter.
    is_imon_1 = bandwidth > 1.01 * both and bandwidth >= 0.99 * first.frequency
    if kind is None or is_imon_1 or not second > 0:
        return (first,)
    return first, Filter(float(f"{second:.6g}"), kind, 4)
