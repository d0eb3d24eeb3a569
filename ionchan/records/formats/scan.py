"""SCAN's binary files, versions -103, 103 and 104.

After a header come all the durations (float32, ms), all the amplitudes (int16) and all the flags
(int8).
"""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from dcio.formats import scn
from numpy.typing import NDArray

from ionchan.base.errors import InputError
from ionchan.records.levels import Levels, classify
from ionchan.records.options import MILLISECONDS, ReadOptions
from ionchan.records.source import ReadIntervals, Source
from ionchan.records.values import MAX_INTERVALS, MAX_LEVEL, check_count

LEVELS_TITLE = "written by ionchan, with levels in the place of amplitudes"

_START = struct.Struct("<iii")
_VERSIONS = (-103, 103, 104)
_SHORTEST_HEADER = 153
_BYTES_PER_INTERVAL = 7
_LEVEL_OPTIONS = ("open_levels", "unusable_levels", "threshold")


def recognises(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a SCAN file."""
    # Text in UTF-32 can start with the same four bytes as a version, but not with this offset too.
    return len(head) >= _START.size and (
        _START.unpack_from(head)[0] in _VERSIONS and _START.unpack_from(head)[1] > 127
    )


def read(path: Path, options: ReadOptions) -> ReadIntervals:
    """The intervals of a SCAN file."""
    name = str(path)
    options.refuse(name, "a SCAN file", "sheet", "duration_column", "class_column")
    options.refuse(name, "a SCAN file, whose closed amplitude is 0", *_LEVEL_OPTIONS)
    unit = options.unit(name, stated=MILLISECONDS)
    version, start, count = _checked_header(path)
    try:
        with np.errstate(all="ignore"):
            found = scn.read(path)
    except (EOFError, ValueError) as error:
        raise InputError(f"{path}: its SCAN header is cut off. Copy the file again.") from error
    duration, scale = found.intervals, found.header.calfac2
    # From versions 103 and 104 dcio drops the final openings and overwrites the last flag. It also
    # scales amplitudes by a factor that in version 103 is arbitrary, and may be 0 or NaN.
    dropped = np.fromfile(path, "<f4", count - len(duration), offset=start + 4 * len(duration))
    amplitude = np.fromfile(path, "<i2", count, offset=start + 4 * count)
    flags = np.fromfile(path, "i1", count, offset=start + 6 * count)
    if len(dropped):
        with np.errstate(all="ignore"):
            duration = np.append(duration, unit.to_seconds(dropped.astype(np.float64)))
    details = [f"SCAN version {version}"]
    if version == 103 or not 0 < abs(scale) < np.inf:
        scale = 1.0
        details.append("amplitudes are in the converter's units, not in pA")
    if found.header.title == LEVELS_TITLE and 0 <= amplitude.min() <= amplitude.max() <= MAX_LEVEL:
        levels = Levels(amplitude, stated=bool(amplitude.max() > 1))
    else:
        levels = classify(amplitude * float(scale), options, name, "idealised")
    usable, sweep_starts = decode_flags(flags)
    # SCAN closes a recording with an interval that only marks its end.
    usable[-1] &= version == -103
    source = Source(name, "scan", unit.name, tuple(details))
    return ReadIntervals(duration, levels, source, usable, sweep_starts)


def decode_flags(flags: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which intervals are usable, and which start a sweep, by SCAN's flags."""
    starts = (flags & scn.FLAG_SWEEP_FIRST) != 0
    starts[1:] |= (flags[:-1] & scn.FLAG_SWEEP_LAST) != 0
    return (flags & scn.FLAG_UNUSABLE) == 0, starts


def _checked_header(path: Path) -> tuple[int, int, int]:
    """The version, the offset of the data and the number of intervals, which the file must hold."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(_START.size)
    if len(head) < _START.size:
        raise InputError(f"{path}: its SCAN header is cut off. Copy the file again.")
    version, position, count = _START.unpack(head)
    if version not in _VERSIONS:
        raise InputError(
            f"{path}: is not a SCAN file of version -103, 103 or 104 (it starts with {version}). "
            "Save it again from SCAN, or export it as text."
        )
    start = position - 1
    if start < _SHORTEST_HEADER or count < 0:
        raise InputError(
            f"{path}: its SCAN header is damaged: it claims {count:,} intervals at byte "
            f"{position:,}. Copy the file again."
        )
    room = max(size - start, 0) // _BYTES_PER_INTERVAL
    if count > room:
        limit = f" (and the limit is {MAX_INTERVALS:,})" if count > MAX_INTERVALS else ""
        raise InputError(
            f"{path}: its header claims {count:,} intervals, but the file has room for {room:,}"
            f"{limit}. It is cut off or damaged: copy it again."
        )
    check_count(count, str(path))
    return version, start, count
