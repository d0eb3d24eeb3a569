"""What a reader of records returns: a value for each interval, and where they came from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Floats
from ionchan.records.levels import Levels


@dataclass(frozen=True)
class Source:
    """Where intervals came from, and how they were read.

    ``details`` say what the reader took the file to mean; ``warnings`` say what it found doubtful.
    ``sampling`` is the sampling interval that the file states, in seconds. ``gaps`` counts the
    segments that start only because the file's times jump. ``whole_sweeps`` is false where a
    segment starts at its first event, so that the time before it is lost.
    """

    name: str = "the record"
    format: str = "arrays"
    time_unit: str = "s"
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sampling: float | None = None
    gaps: int = 0
    whole_sweeps: bool = True


@dataclass(frozen=True, eq=False)
class ReadIntervals:
    """One value for each interval in a file. ``starts`` marks those that begin a segment."""

    duration: Floats
    levels: Levels
    source: Source
    usable: Booleans | None = None
    starts: Booleans | None = None

    @property
    def segment(self) -> NDArray[np.int32] | None:
        """A label for each interval's segment."""
        return None if self.starts is None else self.starts.cumsum(dtype=np.int32)
