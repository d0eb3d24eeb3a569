"""Consam files (DCPROGS), through dcio."""

from pathlib import Path

from dcio.formats import ssd

from ionchan.records.amplifier import Filter
from ionchan.traces.formats.signals import Signal, decoding

MARKS = tuple(version.to_bytes(2, "little") for version in (1001, 1002))


def read(path: Path) -> list[Signal]:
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
