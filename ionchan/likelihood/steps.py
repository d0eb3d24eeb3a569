"""Groups and sweeps as the steps of one product of matrices.

A group is start · a(t₁) · a(t₂) … · end, where each a is the block from a dwell's class to the
next dwell's. Since it has one row and one column, a whole record is its groups end to end.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Wholes
from ionchan.base.errors import InputError
from ionchan.experiment.record import Record
from ionchan.model.chain import Layout
from ionchan.records import Groups


class Role(IntEnum):
    START = 0
    """The equilibrium vector of a class."""
    AFTER_GAP = 1
    FIRST = 2
    """A sweep's first dwell, which need not be detected."""
    BLANK = 3
    DWELL = 4
    LAST = 5
    """A finished dwell, whatever class follows it."""
    CUT = 6
    END = 7
    """The chance that a sojourn in a class is detected."""
    BEFORE_GAP = 8
    BEGUN = 9
    """A dwell that was under way when its segment began. It starts its group."""
    OUTSET = 10
    """The chance that a sweep starts at each gateway of a class."""


class Factor(NamedTuple):
    """One kind of step, with the names of its class and, for a dwell, of the next."""

    role: Role
    side: str
    following: str


@dataclass(frozen=True, eq=False)
class Steps:
    """Each step's ``time`` and ``factor``, a key of ``factors``, and the step of each dwell."""

    factors: dict[int, Factor]
    factor: Wholes
    time: Floats
    of_dwell: Wholes


def steps_of(record: Record, groups: Groups, kinds: Wholes, layout: Layout) -> Steps:
    """The steps of a record's groups, whose dwells are of these ``kinds`` in the layout."""
    classes, count = layout.classes, len(layout.classes)

    def code(role: Role, side: Wholes | int, following: Wholes | int = 0) -> Wholes:
        return (role * count + np.asarray(side, np.int32)) * count + following

    first, last = groups.offsets[:-1], groups.offsets[1:] - 1
    after_gap, before_gap = _gaps(record, groups)
    lone = groups.begun & (first == last)
    has_end = ~groups.cut & (before_gap | lone | (count == 2))
    following = np.roll(kinds, -1)
    following[last] = np.where(before_gap | lone, 0, 1 - kinds[last])
    dwells = code(Role.DWELL, kinds, following)
    unfollowed = np.where(groups.cut, code(Role.CUT, kinds[last]), code(Role.LAST, kinds[last]))
    dwells[last] = np.where(has_end, dwells[last], unfollowed)
    opened = open_from_outset(groups, layout)
    if groups.sweeps:
        # The first latency of a sweep that starts open has no length. Its step is the start.
        head = first + opened
        finished = code(Role.FIRST, kinds[head], following[head])
        dwells[first] = code(Role.OUTSET, kinds[head])
        dwells[head] = np.where(head == last, code(Role.BLANK, kinds[head]), finished)
    begun = first[groups.begun]
    dwells[begun] = code(Role.BEGUN, kinds[begun], following[begun])

    has_start = ~(groups.begun | opened)
    earlier = np.cumsum(has_start) + np.cumsum(has_end) - has_end
    of_dwell = np.repeat(earlier.astype(np.int32), np.diff(groups.offsets))
    of_dwell += np.arange(len(kinds), dtype=np.int32)
    factor = np.empty(of_dwell[-1] + 1 + has_end[-1], np.int32)
    time = np.zeros(len(factor))
    factor[of_dwell], time[of_dwell] = dwells, groups.durations
    start = Role.OUTSET if groups.sweeps else Role.START
    starts = code(Role.AFTER_GAP, 0, kinds[first]), code(start, kinds[first])
    factor[of_dwell[first[has_start]] - 1] = np.where(after_gap, *starts)[has_start]
    ends = np.where(before_gap, code(Role.BEFORE_GAP, 0), code(Role.END, following[last]))
    factor[of_dwell[last[has_end]] + 1] = ends[has_end]
    time[of_dwell[first[after_gap]] - 1] = record.timing.t_crit
    time[of_dwell[last[before_gap]] + 1] = record.timing.t_crit

    factors = {
        key: Factor(Role(key // count**2), classes[key // count % count], classes[key % count])
        for key in np.unique(factor).tolist()
    }
    return Steps(factors, factor, time, of_dwell)


def may_start_open(layout: Layout) -> bool:
    return layout.start is not None and bool((layout.starts & layout.is_open).any())


def open_from_outset(groups: Groups, layout: Layout) -> Booleans:
    """Which sweeps began in an open state. From a closed one, a latency can still round to 0."""
    return (groups.durations[groups.offsets[:-1]] == 0) & may_start_open(layout)


def kinds_of(record: Record, groups: Groups, layout: Layout) -> Wholes:
    """Each dwell's index in the layout's classes, which lack any that are never visited."""
    known = {level: index for index, level in enumerate(layout.levels)}
    kinds = np.array([known.get(level, -1) for level in record.levels], np.int16)[groups.classes]
    if kinds.min() < 0:
        raise InputError(
            f"there are dwells at level {record.levels[groups.classes[kinds.argmin()]]}, which the "
            "mechanism cannot reach under these conditions. Check its rates and the concentrations."
        )
    return kinds


def _gaps(record: Record, groups: Groups) -> tuple[Booleans, Booleans]:
    """Which groups take the vectors of a closing longer than t_crit, at their starts and ends.

    Trimmed groups all do, as in HJCFIT. The rest do only where there is such a closing.
    """
    chs = np.full(len(groups), record.vectors == "chs")
    if len(record.levels) == 2 and not record.keep_unfinished:
        return chs, chs
    return chs & groups.gap_before, chs & groups.gap_after
