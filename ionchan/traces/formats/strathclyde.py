"""WinEDR and WinWCP files (Strathclyde Electrophysiology Software).

Each has a header of KEY=value lines, then multiplexed 16-bit samples. In WinWCP each record has a
block of its own before its samples. neo ignores the channels' positions and the records' ranges,
and myokit reads only version 9 of WinWCP, with an ASCII header.
"""

import re
import struct
from pathlib import Path

import numpy as np

from ionchan.traces.formats.signals import (
    Signal,
    StoredSweep,
    by_sampling,
    decoding,
    header_interval,
    header_text,
    read_bytes,
)

_SECTOR = 512
_COUNTS = np.dtype("<i2")


class _Header:
    """The keys of a header, and its ``size`` in bytes."""

    def __init__(self, path: Path, usual_size: int) -> None:
        with path.open("rb") as stream:
            head = stream.read(1 << 16)
        stated = re.search(rb"(?m)^NBH= *(\d+)", head[:2048])
        first_record = re.search(rb"(?s)\A(.{512}){1,2}?(?=ACCEPTED|REJECTED)", head)
        size = int(stated[1]) if stated else first_record.end() if first_record else usual_size
        # Some versions count the header in sectors.
        self.size = size * _SECTOR if size < _SECTOR else size
        self._keys: dict[str, str] = {}
        for line in head[: self.size].split(b"\0")[0].splitlines():
            key, _, value = header_text(line).partition("=")
            self._keys.setdefault(key.strip().upper(), value.strip())

    def text(self, key: str) -> str:
        """A key's value, or nothing."""
        return self._keys.get(key, "")

    def number(self, key: str, default: float | None = None) -> float:
        """A key's value, which has the decimal mark of the computer that wrote it."""
        if self.text(key):
            return float(self.text(key).replace(",", "."))
        if default is None:
            raise ValueError(f"its header has no {key}")
        return default

    def positions(self) -> list[int]:
        """Each channel's place among the multiplexed samples."""
        count = int(self.number("NC"))
        if not 1 <= count <= 128:
            raise ValueError(f"its header counts {count:,} channels")
        stated = [int(self.number(f"YO{channel}", channel)) for channel in range(count)]
        return stated if sorted(stated) == list(range(count)) else list(range(count))


def read_edr(path: Path) -> list[Signal]:
    """A signal for each channel of a WinEDR file."""
    with decoding("a whole WinEDR"):
        header = _Header(path, 2048)
        positions = header.positions()
        # A recording that was not closed has no count.
        total = int(header.number("NP")) or (path.stat().st_size - header.size) // 2
        sampling = header_interval(header.number("DT") * (1e-3 if header.text("TU") == "ms" else 1))
        volts_per_count = header.number("AD") / (header.number("ADCMAX", 2047) + 1)
        signals = []
        for channel, position in enumerate(positions):
            gain = volts_per_count / header.number(f"YCF{channel}")
            gain /= header.number(f"YAG{channel}", 1)
            sweep = StoredSweep(
                path,
                header.size + 2 * position,
                _COUNTS,
                total // len(positions),
                gain,
                shift=-gain * header.number(f"YZ{channel}", 0),
                skip=2 * len(positions),
            )
            name, unit = header.text(f"YN{channel}"), header.text(f"YU{channel}")
            signals.append(Signal(name, unit, [sweep], sampling))
    return signals


def read_wcp(path: Path) -> list[Signal]:
    """A signal for each channel of a WinWCP file, with a sweep for each record."""
    with decoding("a whole WinWCP"):
        header = _Header(path, 1024)
        positions = header.positions()
        width = len(positions)
        lead, length = (_SECTOR * int(header.number(key)) for key in ("NBA", "NBD"))
        if min(lead, length) <= 0:
            raise ValueError("its records have no size")
        room = length // (2 * width)
        samples = min(int(header.number("NP", room)) or room, room)
        end = header.size + int(header.number("NR")) * (lead + length)
        starts = range(header.size, end, lead + length)
        # A record has its status, type, group, time and interval, then each channel's range.
        code = struct.Struct(f"<8s4s3f{width}f")
        records = [code.unpack(read_bytes(path, start, code.size)) for start in starts]
        steps = [header_interval(record[4] or header.number("DT")) for record in records]
        rejected = frozenset(
            number
            for number, (status, kind, *_) in enumerate(records, 1)
            if status.upper() == b"REJECTED" or kind.upper() == b"LEAK"
        )
        signals = []
        for channel, position in enumerate(positions):
            counts_per_unit = header.number("ADCMAX", 2047) * header.number(f"YG{channel}")
            sweeps = [
                StoredSweep(
                    path,
                    start + lead + 2 * position,
                    _COUNTS,
                    samples,
                    (record[5 + channel] or header.number("AD")) / counts_per_unit,
                    skip=2 * width,
                )
                for start, record in zip(starts, records, strict=True)
            ]
            name, unit = header.text(f"YN{channel}"), header.text(f"YU{channel}")
            signals += by_sampling(Signal(name, unit, sweeps, rejected=rejected), steps)
    return signals
