"""Formats that another library decodes whole: AxoGraph, by neo, and Consam, by dcio."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dcio.formats import ssd

from ionchan.records.amplifier import Filter
from ionchan.traces.formats.signals import Signal, decoding, header_interval


@dataclass(frozen=True)
class _AxographSweep:
    reader: Any
    sweep: int
    stream: int
    channel: int

    def __len__(self) -> int:
        return int(self.reader.get_signal_size(0, self.sweep, self.stream))

    def __getitem__(self, part: slice) -> np.ndarray:
        which = {"stream_index": self.stream, "channel_indexes": [self.channel]}
        first, last, _ = part.indices(len(self))
        with decoding("a whole AxoGraph"):
            raw = self.reader.get_analogsignal_chunk(0, self.sweep, first, last, **which)
            return self.reader.rescale_signal_raw_to_float(raw, "float64", **which)[:, 0]


def read_axograph(path: Path) -> list[Signal]:
    """A signal for each group of traces in an AxoGraph file."""
    # neo takes a second to import.
    from neo.rawio import AxographRawIO

    with decoding("a whole AxoGraph"):
        reader = AxographRawIO(str(path))
        reader.parse_header()
        channels, signals = reader.header["signal_channels"], []
        for stream, identity in enumerate(reader.header["signal_streams"]["id"]):
            for index, channel in enumerate(channels[channels["stream_id"] == identity]):
                count, step = reader.segment_count(0), header_interval(1 / channel["sampling_rate"])
                sweeps = [_AxographSweep(reader, k, stream, index) for k in range(count)]
                if sum(map(len, sweeps)) > path.stat().st_size:
                    raise ValueError("its header counts more samples than it has")
                signals.append(Signal(str(channel["name"]), str(channel["units"]), sweeps, step))
    return signals


def read_consam(path: Path) -> list[Signal]:
    """The one signal of a Consam file (DCPROGS)."""
    with decoding("a whole Consam"):
        record = ssd.read(path)
        header = record.header
        if len(record.signal) < header.n_samples:
            raise ValueError(f"it has {len(record.signal):,} of its {header.n_samples:,} samples")
        # The interval is kept in whole microseconds, and the rate more exactly.
        sampling = header_interval(1 / header.srate if header.srate > 0 else record.dt)
        filters = (Filter(float(header.filt)),) if header.filt > 0 else ()
    return [Signal("current", "pA", [record.signal], sampling, filters)]
