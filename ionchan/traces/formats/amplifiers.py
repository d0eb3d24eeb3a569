"""AxoGraph, WinEDR and WinWCP files, through neo, and Consam files, through dcio."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dcio.formats import ssd

from ionchan.records.amplifier import Filter
from ionchan.traces.formats.signals import Signal, decoding, header_interval

_READERS = {"AxoGraph": "Axograph", "WinEDR": "WinEdr", "WinWCP": "WinWcp"}

CONSAM_MARKS = tuple(version.to_bytes(2, "little") for version in (1001, 1002))


@dataclass(frozen=True)
class _Sweep:
    reader: Any
    sweep: int
    stream: int
    channel: int

    def __len__(self) -> int:
        return int(self.reader.get_signal_size(0, self.sweep, self.stream))

    def __getitem__(self, part: slice) -> np.ndarray:
        which = {"stream_index": self.stream, "channel_indexes": [self.channel]}
        first, last, _ = part.indices(len(self))
        with decoding("a whole"):
            raw = self.reader.get_analogsignal_chunk(0, self.sweep, first, last, **which)
            return self.reader.rescale_signal_raw_to_float(raw, "float64", **which)[:, 0]


def read(path: Path, kind: str) -> list[Signal]:
    """The signals in a file of one ``kind``: "AxoGraph", "WinEDR" or "WinWCP"."""
    # neo takes a second to import.
    from neo import rawio

    with decoding(f"a whole {kind}"):
        reader = getattr(rawio, f"{_READERS[kind]}RawIO")(str(path))
        reader.parse_header()
        channels, signals = reader.header["signal_channels"], []
        for stream, identity in enumerate(reader.header["signal_streams"]["id"]):
            for index, channel in enumerate(channels[channels["stream_id"] == identity]):
                sweeps = [_Sweep(reader, k, stream, index) for k in range(reader.segment_count(0))]
                if sum(map(len, sweeps)) > path.stat().st_size:
                    raise ValueError("its header counts more samples than it has")
                sampling = header_interval(1 / channel["sampling_rate"])
                signals.append(
                    Signal(str(channel["name"]), str(channel["units"]), sweeps, sampling)
                )
    return signals


def read_consam(path: Path) -> list[Signal]:
    """Its one signal."""
    with decoding("a whole Consam"):
        record = ssd.read(path)
        header = record.header
        if len(record.signal) < header.n_samples:
            raise ValueError(f"it has {len(record.signal):,} of its {header.n_samples:,} samples")
        # The interval is kept in whole microseconds, and the rate more exactly.
        sampling = float(f"{1 / header.srate:.7g}") if header.srate > 0 else record.dt
    filters = (Filter(float(header.filt)),) if header.filt > 0 else ()
    return [Signal("current", "pA", [record.signal], sampling, filters)]
