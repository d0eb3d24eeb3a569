"""Elements' amplifiers: a header of text (.edh), and numbered data files that follow each other.

A .dat file has rows of single-precision numbers: the current of each active channel, in the unit of
the range, and then the voltage in mV.
"""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.amplifier import Filter, hertz
from ionchan.records.formats.signatures import elements_header
from ionchan.traces.formats import abf
from ionchan.traces.formats.signals import Signal, StoredSweep, Sweep, decoding

_SAMPLE = np.dtype("<f4")


@dataclass(frozen=True)
class _Chain:
    """One sweep that is stored in several files."""

    pieces: Sequence[Sweep]

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    def __getitem__(self, part: slice) -> np.ndarray:
        first, last, _ = part.indices(len(self))
        found = []
        for piece in self.pieces:
            found.append(piece[max(first, 0) : max(last, 0)])
            first, last = first - len(piece), last - len(piece)
        return np.concatenate(found)


def read(path: Path) -> list[Signal]:
    """The whole recording, given its header, or the part of it in one data file."""
    is_data = path.suffix.lower() == ".dat"
    lines = files.read_text(elements_header(path) if is_data else path).splitlines()
    keys = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    with decoding("a whole Elements"):
        for key in ("Sampling frequency (SR)", "Range", "Channels"):
            if not keys.get(key):
                raise ValueError(f"its header has no line '{key}'")
        rate = hertz(keys["Sampling frequency (SR)"].replace(",", "."))
        pieces = [path] if is_data else _data_files(path)
        parts = [
            abf.read(piece) if piece.suffix.lower() == ".abf" else _samples(piece, keys, 1 / rate)
            for piece in pieces
        ]
        divisor = re.match(r"SR/(\d+)", keys.get("Final Bandwidth", ""))
        filters = (Filter(rate / int(divisor[1])),) if divisor and int(divisor[1]) > 2 else ()
        warnings: tuple[str, ...] = ()
        if keys.get("Oversampling x4", "").startswith("enabled"):
            text = (
                "The header says that oversampling was on. If the trace does not last as long as "
                "the recording did, give the true interval with --sampling."
            )
            warnings = (warning("oversampling", text),)
        return [
            replace(
                same[0],
                sweeps=[_Chain([sweep for signal in same for sweep in signal.sweeps])],
                filters=filters or same[0].filters,
                details=(f"The samples are in {len(pieces):,} file(s), from {pieces[0].name}.",),
                warnings=warnings,
            )
            for same in zip(*parts, strict=True)
        ]


def _data_files(header: Path) -> list[Path]:
    for ending in ("dat", "abf"):
        numbered = {
            int(match[1]): file
            for file in header.parent.glob(glob.escape(header.stem) + "_*")
            if (match := re.fullmatch(rf"(?i)_(\d+)\.{ending}", file.name[len(header.stem) :]))
        }
        if numbered:
            break
    missing = next(number for number in range(len(numbered) + 1) if number not in numbered)
    if not numbered or missing < len(numbered):
        raise InputError(
            f"is only a header, and the samples in {header.stem}_{missing:03}.dat are not in its "
            "folder. Copy that file there, or give one data file by its own name."
        )
    return [numbered[number] for number in sorted(numbered)]


def _samples(path: Path, keys: dict[str, str], sampling: float) -> list[Signal]:
    active = re.findall(r"\d+", keys.get("Active channels", ""))
    channels = active or range(1, min(int(keys["Channels"]), 1024) + 1)
    unit = keys["Range"].lstrip("±+-0123456789., ")
    labels = [*((f"Channel {number}", unit) for number in channels), ("Voltage", "mV")]
    row = _SAMPLE.itemsize * len(labels)
    count, rest = divmod(path.stat().st_size, row)
    if rest:
        raise ValueError(f"{path.name} does not hold whole rows of {len(labels)} numbers")
    return [
        Signal(*label, [StoredSweep(path, 4 * place, _SAMPLE, count, skip=row)], sampling)
        for place, label in enumerate(labels)
    ]
