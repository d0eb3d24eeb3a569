"""Clusters and bursts: the runs of openings that long closings separate, and what each holds.

They are the groups of `form_groups`, with every open level as one class, and placed in time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import InputError
from ionchan.records.dead_time import CHECK_UNITS, DeadTime, apparent, changes
from ionchan.records.intervals import Intervals, clock


@dataclass(frozen=True, eq=False)
class Openings:
    """The apparent openings of a record's clusters, in order. Times are in seconds.

    Each has its ``start``, its ``open`` time, the ``closed`` time that follows (0 for the last of a
    cluster), the number of its ``cluster`` from 0, and the time for which it is ``stacked``. It
    takes up the record's intervals from ``first`` to just before ``stop``. ``charge`` is the
    integral of the amplitude over its ``measured`` time, at single open levels.
    """

    start: Floats
    open: Floats
    closed: Floats
    cluster: Integers
    stacked: Floats
    first: Integers
    stop: Integers
    charge: Floats
    measured: Floats

    def __len__(self) -> int:
        return len(self.open)

    @cached_property
    def is_last(self) -> Booleans:
        """Which openings end a cluster."""
        return np.roll(changes(self.cluster), -1)

    def taken(self, kept: Booleans) -> "Openings":
        """Those that a mask picks."""
        return Openings(**{key: getattr(self, key)[kept] for key in self.__dataclass_fields__})

    def totals(self, labels: Integers) -> pd.DataFrame:
        """For each label from 0: its time, its number of openings, Popen and the mean dwells."""
        count, closings = np.bincount(labels), np.bincount(labels, ~self.is_last)
        opened, closed = np.bincount(labels, self.open), np.bincount(labels, self.closed)
        with np.errstate(invalid="ignore"):
            columns = {
                "duration": opened + closed,
                "openings": count,
                "popen": opened / (opened + closed),
                "mean_open": opened / count,
                "mean_closed": closed / closings,
            }
        return pd.DataFrame(columns)

    def table(self) -> pd.DataFrame:
        """A row for each cluster, numbered from 1."""
        table = self.totals(self.cluster)
        table.insert(0, "start", self.start[changes(self.cluster)])
        charge, measured = (np.bincount(self.cluster, x) for x in (self.charge, self.measured))
        table["amplitude"] = charge / np.where(measured > 0, measured, np.nan)
        table["stacked"] = np.bincount(self.cluster, self.stacked) > 0
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="cluster"))


def openings_in_clusters(
    intervals: Intervals,
    dead_time: DeadTime,
    t_crit: float | None,
    *,
    times: Floats | None = None,
    sub_levels: bool = False,
) -> Openings:
    """Closings longer than ``t_crit``, unusable dwells and the ends of segments end a cluster.

    ``times`` are those at which the intervals start, by default on the record's `clock`. Unless
    there are ``sub_levels``, a level above 1 is a stack of openings.
    """
    dwells, starts = apparent(intervals, dead_time, by_level=False)
    is_opening = dwells.usable & dwells.is_open
    if not is_opening.any():
        raise InputError(
            f"{intervals.source.name}: there is no cluster at a dead time of {dead_time}, because "
            f"no opening is detected, usable and finished. {CHECK_UNITS}"
        )
    # The last dwell of a segment is unusable, so a usable opening has a closing after it.
    at = np.flatnonzero(is_opening)
    joins = dwells.usable[at + 1] & (dwells.duration[at + 1] <= (t_crit or np.inf))
    joins &= np.append(np.diff(at) == 2, False)
    duration = np.maximum(intervals.duration, 0)
    is_stack = (intervals.level > 1) & (not sub_levels)
    measured = duration * (intervals.is_open & ~is_stack & (intervals.amplitude is not None))
    charge = measured * (0 if intervals.amplitude is None else intervals.amplitude)
    return Openings(
        start=(clock(intervals) if times is None else times)[starts[at]],
        open=dwells.duration[at],
        closed=dwells.duration[at + 1] * joins,
        cluster=np.cumsum(np.append(False, ~joins[:-1])),
        stacked=np.add.reduceat(duration * is_stack, starts)[at],
        first=starts[at],
        stop=starts[at + 1],
        charge=np.add.reduceat(charge, starts)[at],
        measured=np.add.reduceat(measured, starts)[at],
    )
