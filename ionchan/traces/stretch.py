"""A short stretch of a trace and its idealisation, kept beside the dwells for a fit's report."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ionchan.base import files
from ionchan.base.arrays import Floats

if TYPE_CHECKING:  # A report reads stretches, and need not wait for the idealiser's libraries.
    from ionchan.traces.idealisation import Idealisation

FILE = "stretch.json"

_INTERVALS = 40
_SAMPLES = (500, 8000)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The cleaned ``current`` and the ``ideal`` one, above the closed level and in ``unit``, every
    ``sampling`` seconds from ``start``. ``source`` names the file and the sweep."""

    source: str
    unit: str
    start: float
    sampling: float
    current: Floats
    ideal: Floats

    @property
    def times(self) -> Floats:
        """The time of each sample, in seconds."""
        return self.start + self.sampling * np.arange(len(self.current))


def busy_part(result: "Idealisation") -> slice:
    """Samples of one sweep in which the channel is about as active as it usually is when active."""
    offsets, intervals = result.trace.offsets, result.intervals
    ends = np.rint(intervals.duration / result.sampling).astype(np.int64).cumsum()
    count = min(_INTERVALS, len(ends) - 1)
    spans = ends[count:] - ends[: len(ends) - count]
    bad = np.cumsum(~intervals.usable) + intervals.segment
    spans = np.where(bad[count:] == bad[: len(ends) - count], spans, spans + len(result.trace))
    first = int(np.argpartition(spans, len(spans) // 4)[len(spans) // 4])
    edge = min(int(ends[first]), len(result.trace) - 1)
    size = int(np.clip(1.1 * spans[first], *_SAMPLES))
    sweep = int(np.searchsorted(offsets, edge, "right"))
    start = max(min(edge - size // 20, int(offsets[sweep]) - size), int(offsets[sweep - 1]))
    return slice(start, min(start + size, int(offsets[sweep])))


def stretch_of(result: "Idealisation") -> Stretch:
    """Its `busy_part`."""
    trace, calibration, part = result.trace, result.calibration, busy_part(result)
    sweep = int(np.searchsorted(trace.offsets, part.start, "right")) - 1
    return Stretch(
        trace.origin.name + f", sweep {trace.sweep_numbers[sweep]}" * (len(trace.offsets) > 2),
        trace.unit,
        trace.sweep_starts[sweep] + float(part.start - trace.offsets[sweep]) * trace.sampling,
        trace.sampling,
        result.cleaned(part).astype(float),
        calibration.step * calibration.amplitudes[result.levels[part]],
    )


def store_stretch(stretch: Stretch, dwell_file: Path) -> None:
    """Keep a stretch beside the file of dwells that it belongs to."""
    content = {**vars(stretch), "dwells": files.sha256(dwell_file)}
    for name in ("current", "ideal"):
        content[name] = [float(f"{x:.4g}") if x == x else None for x in content[name]]
    files.write_text(dwell_file.with_name(FILE), json.dumps(content, separators=(",", ":")))


def stored_stretch(dwell_file: Path) -> Stretch | None:
    """The stretch that was kept with these very dwells, if there is one."""
    try:
        content = json.loads(dwell_file.with_name(FILE).read_bytes())
        if content.pop("dwells") != files.sha256(dwell_file):
            return None
        arrays = {name: np.array(content[name], float) for name in ("current", "ideal")}
        return Stretch(**content | arrays)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
