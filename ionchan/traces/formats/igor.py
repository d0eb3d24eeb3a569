"""Igor Pro's waves: binary (.ibw), through igor2, and text (.itx)."""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.traces.formats.arrays import NamedArray, array_signals
from ionchan.traces.formats.signals import Signal, decoding, header_text, read_bytes
from ionchan.traces.formats.table import seconds_per_unit

_WAVES = re.compile(r"(?i)WAVES((?:\s*/\w+(?:\s*=\s*(?:\([^)]*\)|\w+))?)*)\s+(.*)")
_SET_SCALE = re.compile(
    r'(?i)SetScale\s*(/[PI])?\s+([xyd])[\s,]+([^,;]+),([^,;]+),\s*(?:"([^"]*)"\s*,)?([^;]*)'
)
_NAME = re.compile(r"'([^']+)'|([^\s,']+)")


def read_binary(path: Path) -> list[Signal]:
    """The wave's one signal, or those of its columns."""
    from igor2 import binarywave

    with decoding("a whole Igor"):
        _check_size(path)
        wave = binarywave.load(str(path))["wave"]
        header = wave["wave_header"]
        if "sfA" in header:
            step, start, time_unit = header["sfA"][0], header["sfB"][0], header["dimUnits"][0]
        else:
            step, start, time_unit = header["hsA"], header["hsB"], header["xUnits"]
        # Units of more than three letters are kept after the data.
        unit = _text(wave.get("data_units", b"")) or _text(header["dataUnits"])
        long_time_unit = wave["bin_header"].get("dimEUnitsSize", [0])[0]
        time_unit = _text(wave.get("dimension_units", b"")[:long_time_unit]) or _text(time_unit)
        array = NamedArray(_text(header["bname"]), wave["wData"], unit)
    return array_signals([_scaled(array, float(start), float(step), time_unit)])


def _check_size(path: Path) -> None:
    """Refuse a wave whose parts are longer than its file, on which igor2 would spend minutes."""
    head = read_bytes(path, 0, 126)
    order = "<" if head[0] else ">"
    (version,) = struct.unpack_from(order + "h", head)
    if version == 7:
        raise InputError("is a wave with a long name, from Igor 8 or later. Save it as Igor Text.")
    # The sizes of the wave and of its notes and labels, and its count of points.
    fields = {1: "2xI44xI", 2: "2x2I48xI", 3: "2x3I48xI", 5: "4x13I20xI"}.get(version, "")
    size = max(struct.unpack_from(order + fields, head), default=0)
    if size > path.stat().st_size:
        raise ValueError(f"its header calls for {size:,} bytes, and it has {path.stat().st_size:,}")


def _text(field: Any) -> str:
    return header_text(field if isinstance(field, bytes) else field.tobytes())


def _scaled(wave: NamedArray, start: float, step: float, unit: str) -> NamedArray:
    """The wave with its times, unless they are Igor's default of one for each point."""
    seconds = seconds_per_unit(unit, step)
    if seconds is None or not step > 0:
        return wave
    return replace(wave, sampling=float(f"{step * seconds:.9g}"), start=start * seconds)


def read_text(path: Path) -> list[Signal]:
    """The signals of the waves in an Igor Text file. Of its commands, only SetScale is read."""
    waves: dict[str, NamedArray] = {}
    with files.open_text(path) as stream, decoding("a whole Igor Text"):
        lines = (line.strip() for line in stream)
        for line in lines:
            if declared := _WAVES.match(line):
                waves |= _block(declared[1], _names(declared[2]), lines)
            elif line[:2].upper() in ("X ", "X\t"):
                for *scale, names in _SET_SCALE.findall(line):
                    for name in waves.keys() & _names(names):
                        waves[name] = _set_scale(waves[name], *scale)
    if not waves:
        raise InputError(
            "has no waves of numbers: it may only load them from other files. In Igor, save the "
            "waves as Igor Text or as .ibw."
        )
    return array_signals(list(waves.values()))


def _names(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _NAME.findall(text)]


def _block(flags: str, names: list[str], lines: Iterator[str]) -> dict[str, NamedArray]:
    """The waves between BEGIN and END, which has a column for each, or one matrix."""
    rows = []
    for line in lines:
        if line.upper() == "END":
            break
        if line and line.upper() != "BEGIN":
            rows.append(line)
    else:
        raise ValueError(f"the wave {names[0]} has no END")
    if re.search(r"(?i)/[TC]\b", flags):
        return {}
    values = np.array(" ".join(rows).replace(",", " ").split(), float)
    shape = re.search(r"(?i)/N\s*=\s*\(([^)]*,[^)]*)\)", flags)
    if shape:
        height, width, *layers = map(int, shape[1].split(","))
        matrix = np.moveaxis(values.reshape(-1, height, width), 0, -1)
        return {names[0]: NamedArray(names[0], matrix if layers else matrix[..., 0])}
    columns = values.reshape(-1, len(names)).T
    return {name: NamedArray(name, column) for name, column in zip(names, columns, strict=True)}


def _set_scale(
    wave: NamedArray, flag: str, axis: str, first: str, second: str, unit: str
) -> NamedArray:
    if axis.lower() != "x":
        is_of_values = axis.lower() == "d" or wave.values.ndim == 1
        return replace(wave, unit=unit) if is_of_values and unit else wave
    start, step = float(first), float(second)
    if flag.upper() != "/P":
        # The second number is the time of the last point (/I), or of the one after it.
        step = (step - start) / (len(wave.values) - bool(flag))
    return _scaled(wave, start, step, unit)
