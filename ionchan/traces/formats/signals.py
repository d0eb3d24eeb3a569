"""The signals of a trace file, as every reader returns them."""

import logging
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from ionchan.base.errors import InputError, IonchanError, check_whole
from ionchan.base.notices import warning
from ionchan.base.units import format_time
from ionchan.records.amplifier import Filter

_PICOAMPS = {"fA": 1e-3, "pA": 1.0, "nA": 1e3, "uA": 1e6, "mA": 1e9, "A": 1e12}
_VOLTS = {"uv": 1e-6, "mv": 1e-3, "millivolt": 1e-3, "v": 1.0, "volt": 1.0}


class Sweep(Protocol):
    """Samples that can be fetched a slice at a time: an array, or a part of a file."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Signal:
    """One signal of a file, with its ``sweeps`` in its ``unit``.

    ``sampling`` is in seconds, where the file states it. ``start`` is the time of each sweep's
    first sample. ``rejected`` numbers, from 1, the sweeps that the file marks as not for analysis.
    ``series`` names the series of a PatchMaster export that it belongs to.
    """

    name: str
    unit: str
    sweeps: Sequence[Sweep]
    sampling: float | None = None
    filters: tuple[Filter, ...] = ()
    start: float = 0.0
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    rejected: frozenset[int] = frozenset()
    series: str = ""

    @property
    def picoamps(self) -> float | None:
        """Its unit in pA, if it is a current."""
        unit = re.sub(r"(?i)a(mps?|mperes?)?$", "A", _plain(self.unit))
        return _PICOAMPS.get(unit, _PICOAMPS.get(unit[:1].lower() + unit[1:]))

    @property
    def volts(self) -> float | None:
        """Its unit in volts, if it is a voltage."""
        return _VOLTS.get(_plain(self.unit).lower().removesuffix("s"))


def _plain(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).replace("μ", "u").replace(" ", "")


def by_sampling(signal: Signal, steps: Sequence[float | None]) -> list[Signal]:
    """The signal once for each sampling interval among its sweeps, with the other sweeps empty."""
    distinct = list(dict.fromkeys(steps))
    return [
        replace(
            signal,
            name=signal.name + (f" at {format_time(step)}" if step and len(distinct) > 1 else ""),
            sampling=step,
            sweeps=[
                sweep if own == step else np.empty(0)
                for sweep, own in zip(signal.sweeps, steps, strict=True)
            ],
        )
        for step in distinct
    ]


def joined_sweeps(signals: list[Signal]) -> list[Signal]:
    """One signal from all that have one name, unit and series, with their sweeps in turn."""
    groups: dict[tuple[str, str, str], list[Signal]] = {}
    for signal in signals:
        groups.setdefault((signal.series, signal.name, signal.unit), []).append(signal)
    joined = []
    for members in groups.values():
        whole = replace(
            members[0],
            sweeps=[sweep for member in members for sweep in member.sweeps],
            # Where times run on from sweep to sweep, each sweep's are counted from its own start.
            start=members[0].start if len({member.start for member in members}) == 1 else 0.0,
            warnings=tuple(dict.fromkeys(text for member in members for text in member.warnings)),
        )
        steps = [m.sampling and header_interval(m.sampling) for m in members for _ in m.sweeps]
        joined += by_sampling(whole, steps) if len(set(steps)) > 1 else [whole]
    return joined


def chosen_series(labels: list[str], number: int | None) -> tuple[int, str, tuple[str, ...]]:
    """The index of the series that the user numbers from 1, with a detail and any warning."""
    check_whole("series", 1 if number is None else number, 1, len(labels))
    index = (number or 1) - 1
    detail = f"Series {index + 1} of {len(labels)}, '{labels[index]}', was read."
    if number is not None or len(labels) == 1:
        return index, detail, ()
    listed = "; ".join(f"{n}: {label}" for n, label in enumerate(labels[:20], 1))
    text = f"Only the first series was read. Choose with --series ({listed})."
    return index, detail, (warning("series-not-chosen", text),)


@dataclass(frozen=True)
class StoredSweep:
    """``count`` samples in a binary file, the first at the byte ``offset``.

    They lie in blocks of ``block`` samples, whose starts are ``skip`` bytes apart: two multiplexed
    16-bit signals have a block of 1 and a skip of 4. Without a skip they are contiguous.
    A stored value x stands for ``gain * x + shift``.
    """

    path: Path
    offset: int
    dtype: np.dtype
    count: int
    gain: float = 1.0
    shift: float = 0.0
    block: int = 1
    skip: int = 0

    def __post_init__(self) -> None:
        if self.offset < 0 or self.count < 0 or self.block < 1 or self.skip < 0:
            raise ValueError("its header has a negative size")
        if self.count and not (math.isfinite(self.gain + self.shift) and self.gain):
            raise ValueError(f"its header has a scale factor of {self.gain:g}")
        end, size = self._byte(self.count - 1) + self.dtype.itemsize, self.path.stat().st_size
        if self.count and end > size:
            raise ValueError(f"its header calls for {end:,} bytes, and it has {size:,}")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> np.ndarray:
        first, last, _ = part.indices(self.count)
        if last <= first:
            return np.empty(0)
        width = self.dtype.itemsize
        lead, blocks = first % self.block, (last - 1) // self.block - first // self.block + 1
        skip = self.skip or self.block * width
        # Read, not mapped: pages of a mapped file count as memory, and lock it on Windows.
        buffer = bytearray((blocks - 1) * skip + self.block * width)
        with self.path.open("rb") as stream:
            stream.seek(self._byte(first - lead))
            stream.readinto(buffer)
        stored: np.ndarray = np.ndarray((blocks, self.block), self.dtype, buffer, 0, (skip, width))
        return stored.reshape(-1)[lead : lead + last - first] * np.float64(self.gain) + self.shift

    def _byte(self, sample: int) -> int:
        blocks, rest = divmod(sample, self.block)
        width = self.dtype.itemsize
        return self.offset + blocks * (self.skip or self.block * width) + rest * width


def read_bytes(path: Path, offset: int, count: int) -> bytes:
    """Exactly ``count`` bytes of a file, from the place that its header gives."""
    size = path.stat().st_size
    if min(offset, count) < 0 or offset + count > size:
        raise ValueError(f"it should have {offset + count:,} bytes or more, and has {size:,}")
    with path.open("rb") as stream:
        stream.seek(offset)
        return stream.read(count)


def header_interval(seconds: float) -> float:
    """A sampling interval that a header holds in single precision, without the rounding error."""
    if not 0 < seconds < math.inf:
        raise ValueError(f"its sampling interval is {seconds:g} s")
    return float(f"{seconds:.7g}")


def header_text(field: bytes) -> str:
    """A fixed-width text of a header, as Windows programs write it."""
    text = field.split(b"\0")[0]
    try:
        return text.decode().strip()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace").strip()


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """A block that decodes a file, with the libraries' logs and warnings kept off the terminal.

    Each library fails in its own way on an unsound file, so any failure that has no other known
    cause is reported as that.
    """
    levels = {logger: logger.level for logger in map(logging.getLogger, ("neo", "igor2"))}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings(action="ignore"):
            yield
    except (IonchanError, ImportError, MemoryError, PermissionError, BlockingIOError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"uses a part of its format that cannot be read ({reason}). Export it as a table "
                "of time and current."
            ) from error
        raise InputError(
            f"is cut off, damaged, or not {kind} file ({reason}). Copy it again from where it was "
            "recorded, or export it as a table of time and current."
        ) from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
