"""A record's design (its conditions, length and breaks), from which replicates are simulated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base.errors import ComputationError
from ionchan.experiment.record import Record, times_by_class
from ionchan.model.chain import Chain
from ionchan.prediction.moments import dwell_moments
from ionchan.prediction.steady import mean_lifetimes, occupancies
from ionchan.records import DwellLists, Groups, Intervals
from ionchan.simulation.recording import record_steady, record_sweeps

_MOST_TRANSITIONS = 2e9
"""More than this in one simulated record would take minutes."""
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Design:
    """A record without its durations, of about so many ``dwells``.

    Its ``kind`` says what the ``sizes`` are. Of ``"runs"``, they are the numbers of usable dwells
    in a row, before any t_crit cuts them. Of ``"lists"``, they are the numbers of open and of
    closed dwells. Of ``"segments"``, they are the lengths of its sweeps or segments, in seconds.
    """

    conditions: Record
    kind: str
    sizes: NDArray[Any]
    dwells: int
    gap: float | None = None
    """The mean closing beyond t_crit, in seconds, near which a recorder keeps simulated ones."""

    @property
    def ordered(self) -> bool:
        return self.kind != "lists"

    def simulated(self, chain: Chain, rng: np.random.Generator) -> Record:
        return self.conditions.replicate(_SIMULATORS[self.kind](self, chain, rng))

    def scaled(self, factor: float) -> "Design":
        """A design with ``factor`` times as much data, in runs or segments of the same sizes."""
        if self.kind == "lists":
            sizes = np.maximum(np.rint(factor * self.sizes), 1).astype(np.int64)
        else:
            sizes, wanted = np.tile(self.sizes, int(factor) + 1), factor * self.sizes.sum()
            sizes = sizes[: np.searchsorted(np.cumsum(sizes), wanted * (1 - 1e-9)) + 1]
            if self.kind == "runs":
                # A run of two classes starts and ends with an opening.
                sizes[-1] -= max(int(sizes.sum() - wanted), 0) // 2 * 2
        dwells = round(self.dwells * sizes.sum() / self.sizes.sum())
        return replace(self, sizes=sizes, dwells=dwells)

    def identity(self) -> str:
        """What replicates depend on besides the conditions. Checkpoints hold this, so it is fixed.

        Lengths of time are rounded, since they are sums.
        """
        form = "{:.6e}" if self.kind == "segments" else "{:d}"
        return f"({self.ordered}, [{', '.join(map(form.format, self.sizes.tolist()))}])"

    def check_affordable(self, chain: Chain) -> None:
        """Refuse a mechanism that flickers too fast for a steady record to be simulated."""
        if chain.layout.start is not None:
            return
        seconds = self.sizes.sum()
        if self.kind != "segments":
            moments = dwell_moments(chain, self.conditions.timing.dead_time)
            seconds *= np.mean([moments.mean(side) for side in chain.layout.classes])
        visits = seconds * occupancies(chain) / mean_lifetimes(chain)
        if visits.sum() > _MOST_TRANSITIONS:
            raise ComputationError(
                f"it would take {visits.sum():.0e} transitions to simulate, most of them through "
                f"state '{chain.layout.states[visits.argmax()]}'. Fix any poorly determined rates "
                "at plausible values, and fit again."
            )


def of_runs(record: Record) -> Design:
    whole = record
    if record.t_crit is not None:
        whole = replace(
            record.replicate(record.intervals), t_crit=None, vectors="", drop_stacked=False
        )
    runs = whole.dwells
    assert isinstance(runs, Groups)
    long = runs.durations[(runs.classes == 0) & (runs.durations > (record.timing.t_crit or np.inf))]
    gap = float(long.mean()) if len(long) else None
    return Design(record.replicate(), "runs", np.diff(runs.offsets), len(runs.durations), gap)


def of_lists(record: Record) -> Design:
    sizes = np.array([len(times) for times in times_by_class(record).values()])
    return Design(record.replicate(), "lists", sizes, int(sizes.sum()))


def of_segments(record: Record) -> Design:
    """An unusable interval ends a sweep. In a steady record, it begins a new segment."""
    groups, intervals = record.dwells, record.intervals
    assert isinstance(groups, Groups) and isinstance(intervals, Intervals)
    if groups.sweeps:
        lengths = np.add.reduceat(groups.durations, groups.offsets[:-1])
    else:
        begins = ~intervals.usable
        begins[intervals.segment_offsets[:-1]] = True
        lengths = np.add.reduceat(intervals.duration * intervals.usable, np.flatnonzero(begins))
    return Design(record.replicate(), "segments", lengths[lengths > 0], len(groups.durations))


def _runs(design: Design, chain: Chain, rng: np.random.Generator) -> Intervals:
    """Runs of the same sizes, each ended by an unusable dwell."""
    ends = np.cumsum(design.sizes + 1)
    dwells = record_steady(chain, design.conditions, int(ends[-1]), rng, design.gap)
    usable = np.ones(len(dwells), dtype=bool)
    usable[ends - 1] = False
    return dwells.replaced(usable=usable)


def _lists(design: Design, chain: Chain, rng: np.random.Generator) -> DwellLists:
    """Lists of the same lengths, with only closings up to any t_crit."""
    opened, closed = np.empty(0), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        times = record_steady(chain, design.conditions, 2 * int(design.sizes.max()), rng).duration
        short = times[1::2][times[1::2] <= (design.conditions.timing.t_crit or np.inf)]
        opened = np.append(opened, times[::2])[: design.sizes[0]]
        closed = np.append(closed, short)[: design.sizes[1]]
        if len(closed) == design.sizes[1]:
            return DwellLists(opened, closed)
    raise ComputationError("the mechanism gives too few closings shorter than t_crit.")


def _segments(design: Design, chain: Chain, rng: np.random.Generator) -> Intervals:
    return record_sweeps(chain, design.conditions, design.sizes, rng)


_SIMULATORS: dict[str, Callable[[Design, Chain, np.random.Generator], Intervals | DwellLists]] = {
    "runs": _runs,
    "lists": _lists,
    "segments": _segments,
}
