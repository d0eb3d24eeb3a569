"""Axon Binary Files (pCLAMP), versions 1 and 2.

Fields have the names of Axon's own description of the format. Neither neo nor pyabf gives the
filters of version 1, neo refuses or joins some kinds of sweeps, and pyabf loads every signal whole.
"""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.amplifier import Filter
from ionchan.traces.formats.signals import (
    Signal,
    StoredSweep,
    decoding,
    header_interval,
    header_text,
    read_bytes,
)

_MARKS = (b"ABF ", b"ABF2")

_BLOCK = 512
_GAP_FREE, _EPISODIC = 3, 5
_FROM_FILE = 2
_BYPASSED = 100_000
"""The frequency that a header gives a filter that is not in use."""

# Each channel's fields: the format, the place of the array of 16 in version 1, and the place in
# the channel's own entry in version 2.
_CHANNEL_FIELDS = {
    "fADCProgrammableGain": ("f", 730, 28),
    "fInstrumentScaleFactor": ("f", 922, 40),
    "fInstrumentOffset": ("f", 986, 44),
    "fSignalGain": ("f", 1050, 48),
    "fSignalOffset": ("f", 1114, 52),
    "fSignalLowpassFilter": ("f", 1178, 56),
    "nLowpassFilterType": ("b", 1988, 64),
    "nTelegraphEnable": ("h", 4512, 2),
    "fTelegraphAdditGain": ("f", 4576, 6),
    "fTelegraphFilter": ("f", 4640, 10),
    "fPostProcessLowpassFilter": ("f", 5934, 66),
    "nPostProcessLowpassFilterType": ("b", 5998, 70),
}
# By type: the kind and poles, and the filter's name where those only come near it.
_ACQUISITION_FILTERS = {2: ("bessel", 2, "RC"), 3: ("bessel", 4, ""), 4: ("butterworth", 4, "")}
_CLAMPFIT_FILTERS = {
    2: ("bessel", 8, ""),
    3: ("gaussian", 8, "boxcar"),
    4: ("butterworth", 8, ""),
    5: ("butterworth", 8, "Chebyshev"),
    6: ("gaussian", 8, ""),
    7: ("bessel", 2, "RC"),
    8: ("bessel", 8, "8-pole RC"),
}


@dataclass(frozen=True)
class _Header:
    """What the versions share. Counts of samples are over all channels, and times in µs."""

    channels: list[dict[str, Any]]
    mode: int
    interval: float
    volts_per_count: float
    has_conditioner: bool
    is_float: bool
    data_offset: int
    samples: int
    episodes: int
    episode_samples: int
    synch_block: int
    synch_entries: int


def read(path: Path) -> list[Signal]:
    """A signal for each recorded channel."""
    with decoding("a whole ABF"):
        mark = read_bytes(path, 0, 4)
        if mark not in _MARKS:
            raise ValueError("it does not begin with 'ABF'")
        header = _version_1(path) if mark == _MARKS[0] else _version_2(path)
        dtype, width = np.dtype("<f4" if header.is_float else "<i2"), len(header.channels)
        lengths = _sweep_lengths(path, header)
        starts = header.data_offset + dtype.itemsize * (np.cumsum(lengths) - lengths)
        signals = []
        for place, channel in enumerate(header.channels):
            scale = (1.0, 0.0) if header.is_float else _scale(header, channel)
            sweeps = [
                StoredSweep(
                    path,
                    start + place * dtype.itemsize,
                    dtype,
                    length // width,
                    *scale,
                    skip=width * dtype.itemsize,
                )
                for start, length in zip(starts.tolist(), lengths.tolist(), strict=True)
            ]
            filters, warnings = _filters(header, channel)
            sampling = header_interval(1e-6 * header.interval)
            name, unit = channel["name"], channel["unit"].replace(" ", "")
            signals.append(Signal(name, unit, sweeps, sampling, filters, warnings=warnings))
    return signals


def command(path: Path, sweep: int, samples: int) -> Floats | None:
    """The voltage that the table of epochs commanded in a sweep, from 0, if there is such a table.

    The first 1/64 of a sweep, and all after the last epoch, are at the level between sweeps.
    """
    with decoding("a whole ABF"):
        outputs = _outputs_1(path) if read_bytes(path, 0, 4) == _MARKS[0] else _outputs_2(path)
    if not (outputs := [each for each in outputs if each.unit == "mV" and each.is_on]):
        return None
    output, *others = outputs
    if others or not output.is_plain or any(epoch[0] not in (0, 1, 2) for epoch in output.epochs):
        raise InputError("has trains, lists, a stimulus file or several outputs")
    before = output.holding
    if output.keeps_last and sweep:
        last = [level + (sweep - 1) * rise for kind, level, rise, *_ in output.epochs if kind]
        before = [before, *last][-1]
    pieces = [np.full(samples // 64, before)]
    for kind, level, rise, length, growth in output.epochs:
        if kind and (count := min(length + sweep * growth, samples)) > 0:
            level += sweep * rise
            pieces.append(np.linspace(before if kind == 2 else level, level, count))
            before = level
    return (
        1e-3
        * np.concatenate(
            [*pieces, np.full(samples, before if output.keeps_last else output.holding)]
        )[:samples]
    )


@dataclass(frozen=True)
class _Output:
    """An analogue output. An epoch is a type, a level and its rise, a length and its growth."""

    unit: str
    is_on: bool
    is_plain: bool
    keeps_last: bool
    holding: float
    epochs: list[tuple[Any, ...]]


def _outputs_1(path: Path) -> list[_Output]:
    if _version_1(path).mode != _EPISODIC or _field(read_bytes(path, 0, 8), "f", 4) < 1.6:
        return []
    head = read_bytes(path, 0, 3400)
    places = {2308: "h", 2348: "f", 2428: "f", 2508: "i", 2588: "i"}
    columns = (struct.unpack_from(f"<20{code}", head, at) for at, code in places.items())
    epochs, has_lists = list(zip(*columns, strict=True)), any(head[3360:3368])
    return [
        _Output(
            header_text(_field(head, "8s", 1346 + 8 * k)),
            bool(_field(head, "h", 2296 + 2 * k) and _field(head, "h", 2300 + 2 * k)),
            not has_lists and _field(head, "h", 2300 + 2 * k) != _FROM_FILE,
            bool(_field(head, "h", 2304 + 2 * k)),
            _field(head, "f", 1394 + 4 * k),
            epochs[10 * k : 10 * k + 10],
        )
        for k in (0, 1)
    ]


def _outputs_2(path: Path) -> list[_Output]:
    sections = list(struct.iter_unpack("<IIq", read_bytes(path, 76, 16 * 16)))

    def entries(number: int) -> list[bytes]:
        block, size, count = sections[number]
        return [read_bytes(path, _BLOCK * block + k * size, size) for k in range(min(count, 500))]

    if _version_2(path).mode != _EPISODIC:
        return []
    strings, alternates = _strings(path, *sections[9][:2]), _field(entries(0)[0], "h", 182)
    epochs = sorted(struct.unpack_from("<hhhffii", entry) for entry in entries(5))
    return [
        _Output(
            header_text(strings[_field(entry, "i", 28)]),
            bool(_field(entry, "h", 40) and _field(entry, "h", 42)),
            not (sections[6][2] or alternates) and _field(entry, "h", 42) != _FROM_FILE,
            bool(_field(entry, "h", 44)),
            _field(entry, "f", 12),
            [epoch[2:] for epoch in epochs if epoch[1] == _field(entry, "h", 0)],
        )
        for entry in entries(2)
    ]


def _strings(path: Path, block: int, size: int) -> list[bytes]:
    pool = read_bytes(path, _BLOCK * block, size)
    return [b"", *pool[44 * pool.startswith(b"SSCH") :].lstrip(b"\0").split(b"\0")]


def _field(block: bytes, code: str, offset: int) -> Any:
    return struct.unpack_from("<" + code, block, offset)[0]


def _version_1(path: Path) -> _Header:
    head = read_bytes(path, 0, 2048)
    data_offset, is_float = _BLOCK * _field(head, "i", 40), _field(head, "h", 100) == 1
    is_long = _field(head, "f", 4) > 1.59 and data_offset > len(head)
    head = (read_bytes(path, 0, min(data_offset, 6144)) if is_long else head).ljust(6144, b"\0")
    count, interval = _field(head, "h", 120), _field(head, "f", 122)
    if not 1 <= count <= 16:
        raise ValueError(f"its header counts {count} channels")
    mode = _field(head, "h", 8)
    if mode == 5 and _field(head, "f", 126) not in (0, interval):
        raise InputError(
            "changes its sampling rate within each sweep (a split clock). In Clampfit, export "
            "the part at one rate as an ATF file."
        )
    numbers = struct.unpack_from(f"<{count}h", head, 410)
    channels = []
    # Some exporters leave the sampling sequence unfilled.
    for number in numbers if len(set(numbers) & set(range(16))) == count else range(count):
        channel = {
            name: _field(head, code, offset + number * struct.calcsize(code))
            for name, (code, offset, _) in _CHANNEL_FIELDS.items()
        }
        channel["name"] = header_text(_field(head, "10s", 442 + 10 * number)) or f"ch{number}"
        channel["unit"] = header_text(_field(head, "8s", 602 + 8 * number))
        if not is_long and _field(head, "h", 264) == number:
            # Before version 1.6, one channel had telegraphs: the "autosample" fields.
            channel["nTelegraphEnable"] = _field(head, "h", 262)
            channel["fTelegraphAdditGain"] = _field(head, "f", 268)
            channel["fTelegraphFilter"] = _field(head, "f", 272)
        channels.append(channel)
    return _Header(
        channels,
        mode=mode,
        interval=interval * count,
        volts_per_count=_field(head, "f", 244) / _field(head, "i", 252),
        has_conditioner=bool(_field(head, "h", 1410)),
        is_float=is_float,
        data_offset=data_offset + _field(head, "h", 14) * (4 if is_float else 2),
        samples=_field(head, "i", 10),
        episodes=_field(head, "i", 16),
        episode_samples=_field(head, "i", 138),
        synch_block=_field(head, "i", 92),
        synch_entries=_field(head, "i", 96),
    )


def _version_2(path: Path) -> _Header:
    head = read_bytes(path, 0, _BLOCK)
    # Each section has its first block, the bytes of an entry, and a count of entries.
    sections = list(struct.iter_unpack("<IIq", head[76 : 76 + 16 * 16]))
    (protocol_block, *_), (adc_block, adc_size, count) = sections[:2]
    (strings_block, strings_size, _), (data_block, _, samples) = sections[9:11]
    protocol = read_bytes(path, _BLOCK * protocol_block, 140)
    if not 1 <= count <= 64:
        raise ValueError(f"its header counts {count} channels")
    if _field(protocol, "b", 6) and _field(protocol, "I", 10) > 1:
        raise InputError(
            "was recorded with pCLAMP's compression, which changes the sampling rate within a "
            "sweep. In Clampfit, export it as an ATF file."
        )
    strings = _strings(path, strings_block, strings_size)
    channels = []
    for number in range(count):
        entry = read_bytes(path, _BLOCK * adc_block + number * adc_size, 82)
        channel = {name: _field(entry, code, at) for name, (code, _, at) in _CHANNEL_FIELDS.items()}
        channel["name"] = header_text(strings[_field(entry, "i", 74)]) or f"ch{number}"
        channel["unit"] = header_text(strings[_field(entry, "i", 78)])
        channels.append(channel)
    return _Header(
        channels,
        mode=_field(protocol, "h", 0),
        interval=_field(protocol, "f", 2),
        volts_per_count=_field(protocol, "f", 110) / _field(protocol, "i", 118),
        has_conditioner=bool(_field(protocol, "h", 138)),
        is_float=_field(head, "H", 30) == 1,
        data_offset=_BLOCK * data_block,
        samples=samples,
        episodes=_field(head, "I", 12),
        episode_samples=_field(protocol, "i", 22),
        synch_block=sections[15][0],
        synch_entries=sections[15][2],
    )


def _sweep_lengths(path: Path, header: _Header) -> np.ndarray:
    """The samples in each sweep, over all channels."""
    if not 0 <= header.samples <= path.stat().st_size:
        raise ValueError(f"its header counts {header.samples:,} samples")
    if header.synch_entries > 0 and header.synch_block > 0:
        # Starts are in the synch time unit, but lengths are always in samples.
        entries = read_bytes(path, _BLOCK * header.synch_block, 8 * header.synch_entries)
        lengths = np.frombuffer(entries, "<i4")[1::2].astype(np.int64)
        if lengths.sum() > header.samples:
            raise ValueError(f"its sweeps have {lengths.sum():,} samples of {header.samples:,}")
        return lengths
    if header.mode == _GAP_FREE or header.episodes <= 1:
        return np.array([header.samples])
    length, rest = divmod(header.samples, header.episodes)
    if length and not rest and header.mode != 1:
        return np.full(header.episodes, length)
    if header.mode == 1 or header.episode_samples < 2:
        raise ValueError("it does not say where its sweeps begin")
    # The last sweep was cut short.
    return np.diff([*range(0, header.samples, header.episode_samples), header.samples])


def _scale(header: _Header, channel: dict[str, Any]) -> tuple[float, float]:
    """The gain and shift that turn counts into the channel's unit."""
    volts_per_unit = channel["fInstrumentScaleFactor"] * channel["fADCProgrammableGain"]
    volts_per_unit *= channel["fSignalGain"] or 1.0
    if channel["nTelegraphEnable"] in (1, 2):
        volts_per_unit *= channel["fTelegraphAdditGain"] or 1.0
    shift = channel["fInstrumentOffset"] - channel["fSignalOffset"]
    return header.volts_per_count / volts_per_unit, shift


def _filters(
    header: _Header, channel: dict[str, Any]
) -> tuple[tuple[Filter, ...], tuple[str, ...]]:
    """The amplifier's filter, the signal conditioner's and Clampfit's, with warnings.

    A header gives no poles. Axon's amplifiers and its CyberAmp have 4-pole Bessel filters.
    """
    hardware = ("bessel", 4, "")
    conditioner = hardware if header.has_conditioner else None
    stages = {
        "fTelegraphFilter": hardware if channel["nTelegraphEnable"] in (1, 2) else None,
        "fSignalLowpassFilter": _ACQUISITION_FILTERS.get(
            channel["nLowpassFilterType"], conditioner
        ),
        "fPostProcessLowpassFilter": _CLAMPFIT_FILTERS.get(
            channel["nPostProcessLowpassFilterType"]
        ),
    }
    filters, warnings = [], []
    for field, stage in stages.items():
        if stage and 10 <= channel[field] < _BYPASSED:
            kind, poles, true_name = stage
            filters.append(Filter(float(f"{channel[field]:.6g}"), kind, poles))
            if true_name:
                text = (
                    f"The trace has been through pCLAMP's {true_name} filter, which was taken for "
                    f"a {filters[-1]}. If you have the trace without it, use that."
                )
                warnings.append(warning("filter-approximated", text))
    return tuple(filters), tuple(warnings)
