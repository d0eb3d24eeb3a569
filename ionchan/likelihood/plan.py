"""A record's plan: its groups or sweeps as the steps of one product of matrices.

A group is start · a(t₁) · a(t₂) … · end, where each a is the block from a dwell's class to the
next dwell's. Since it has one row and one column, a whole record is its groups end to end.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Wholes
from ionchan.base.errors import InputError
from ionchan.base.units import format_time
from ionchan.experiment.record import Record
from ionchan.likelihood.product import Curves, Product
from ionchan.model.chain import Layout
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.curve import Ended
from ionchan.omission.kernel import Curve, CurveValues, Kernel, Reach
from ionchan.records import Groups
from ionchan.records.sampling import Timing

ADVICE = "Check the units of the durations and the dead time, or try values nearer to the data."

_ZERO, _FIRST = np.zeros(1), np.zeros(1, np.int64)


class Role(IntEnum):
    """What a step of the product stands for."""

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


class Plan:
    """All that a record's groups need at every trial point, prepared once.

    That is the `Product` with each step's factor and time, and how far each class's table must
    reach. ``kinds`` is each dwell's index in the layout's classes, and ``firsts`` says which dwells
    were under way at the start of their sweeps.
    """

    def __init__(self, record: Record, groups: Groups, layout: Layout) -> None:
        self._timing, self.kinds = record.timing, _kinds(record, groups, layout)
        self.firsts = np.zeros(len(self.kinds), bool)
        self.firsts[groups.offsets[:-1] + _open_from_outset(groups, layout)] = groups.sweeps
        self._reach = {}
        for kind, side in enumerate(layout.classes):
            for first in {False, groups.sweeps}:
                times = groups.durations[(self.kinds == kind) & (self.firsts == first)]
                if side == "closed" and record.vectors == "chs":
                    times = np.append(times, record.timing.t_crit or 0.0)
                self._reach[side, first] = Reach.of(times, side, record.timing.dead_time, first)
        self._factors, keys, times, self._of_dwell = _steps(record, groups, self.kinds, layout)
        self.width = max(len(layout.gateways(side)) for side in layout.classes)
        self.product = Product(keys, times, self.width, partial(_failure, layout, self._factors))

    def loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        """The log-likelihood and its error. With ``gradient``, adjoints go to the kernel's tape."""
        return self.product.log(self._curves(kernel), gradient=gradient)

    def vectors(self, kernel: Kernel, least: int) -> Iterator[tuple[Floats, float]]:
        """The running vector before each dwell, as in `Product.vectors`."""
        return self.product.vectors(self._curves(kernel), self._of_dwell, least)

    def outset(self, kernel: Kernel) -> Floats:
        """The chance of each closed gateway at the start of a sweep."""
        return _Factors(kernel, self._timing, self._reach).outset("closed").value

    def _curves(self, kernel: Kernel) -> Curves:
        factors = _Factors(kernel, self._timing, self._reach)
        return {key: factors.curve(factor) for key, factor in self._factors.items()}


def _steps(
    record: Record, groups: Groups, kinds: Wholes, layout: Layout
) -> tuple[dict[int, Factor], Wholes, Floats, Wholes]:
    """The factors by their keys, each step's key and time, and the step of each dwell."""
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
    opened = _open_from_outset(groups, layout)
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
    return factors, factor, time, of_dwell


def may_start_open(layout: Layout) -> bool:
    return layout.start is not None and bool((layout.starts & layout.is_open).any())


def _open_from_outset(groups: Groups, layout: Layout) -> Booleans:
    """Which sweeps began in an open state. From a closed one, a latency can still round to 0."""
    return (groups.durations[groups.offsets[:-1]] == 0) & may_start_open(layout)


def _kinds(record: Record, groups: Groups, layout: Layout) -> Wholes:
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


@dataclass(frozen=True, eq=False)
class _Factors:
    """The curve of each kind of step, from one kernel.

    ``reach`` is by a class's name and whether the dwells are the first of their sweeps.
    """

    kernel: Kernel
    timing: Timing
    reach: Mapping[tuple[str, bool], Reach]
    _tables: dict[tuple[str, str, bool], Curve] = field(default_factory=dict)

    def curve(self, factor: Factor) -> Curve:
        (role, side, following), kernel = factor, self.kernel
        layout = kernel.chain.layout
        match role:
            case Role.DWELL | Role.FIRST:
                density = self._density(side, role == Role.FIRST)
                if len(layout.classes) == 2:
                    return density
                return density.columns(layout.columns(side, following))
            case Role.LAST:
                return Ended(self._density(side, False), kernel.onward[side])
            case Role.CUT | Role.BLANK:
                first = role == Role.BLANK
                return kernel.unfinished(side, self.reach[side, first], first)
            case Role.START:
                return _Constant(kernel.equilibrium[side], row=True)
            case Role.OUTSET:
                return _Constant(self.outset(side), row=True)
            case Role.AFTER_GAP | Role.BEGUN:
                survivor = self._gap() if role == Role.AFTER_GAP else self._survivor(side)
                phi, pi = kernel.equilibrium[side], kernel.onward[side]
                return _Entered(survivor, phi, pi, layout.columns(side, following))
            case Role.END:
                return _Constant(kernel.detected[side], row=False)
            case Role.BEFORE_GAP:
                return Ended(self._gap(), kernel.onward[side])

    def outset(self, side: str) -> Traced:
        """The chance of each of a class's gateways at the start of a sweep.

        Where any level can be the first, a dwell that rounds to no samples leaves no trace. So the
        start then includes the gateways by which such dwells end.
        """
        start, layout, step = self.kernel.start, self.kernel.chain.layout, self.timing.sampling
        if not (step and may_start_open(layout)):
            return start[side]

        own, scaled = start[side], []
        for other in layout.others(side):
            curve = self._density(other, True).columns(layout.columns(other, side))
            found = curve.at(_ZERO)
            scaled.append((start[other], curve, found.matrices[0], step * np.exp(found.log_scale)))

        def pull_back(bar: Floats) -> None:
            own.add(bar)
            for row, curve, matrix, scale in scaled:
                row.add(scale * (matrix @ bar))
                curve.pull_back(_ZERO, scale * np.outer(row.value, bar)[None])

        unseen = [scale * (row.value @ matrix) for row, _, matrix, scale in scaled]
        return self.kernel.tape.record(sum(unseen, own.value), pull_back)

    def _density(self, side: str, first: bool) -> Curve:
        if (key := ("density", side, first)) not in self._tables:
            reach, step = self.reach[side, first], self.timing.sampling
            if step:
                self._tables[key] = self.kernel.binned(side, reach, step, first)
            else:
                self._tables[key] = self.kernel.density(side, reach, first)
        return self._tables[key]

    def _survivor(self, side: str) -> Curve:
        if (key := ("survivor", side, False)) not in self._tables:
            self._tables[key] = self.kernel.survivor(side, self.reach[side, False])
        return self._tables[key]

    def _gap(self) -> Curve:
        if (key := ("gap", "closed", False)) not in self._tables:
            survivor, t_crit = self._survivor("closed"), self.timing.t_crit or 0.0
            self._tables[key] = _AtOneTime(survivor, t_crit, self.kernel.tape)
        return self._tables[key]


def _failure(layout: Layout, factors: Mapping[int, Factor], key: int, time: float) -> str:
    """Why a product has nothing left after the step with this key and time."""
    (role, side, following), length = factors[key], format_time(time)
    if role in (Role.AFTER_GAP, Role.BEFORE_GAP):
        return f"no closing is as long as t_crit at these rates. {ADVICE}"
    if role == Role.OUTSET:
        return f"a sweep starts in the class '{side}', which its start does not allow. Check that."
    what = {"open": "an opening", "closed": "a closing"}.get(side, f"a dwell in '{side}'")
    if side == "closed" and role in (Role.FIRST, Role.BLANK):
        what = "a first latency" if role == Role.FIRST else "a blank sweep"
    what += f" of {length}"
    if role in (Role.START, Role.END):
        what = "the start or the end of a group"
    elif len(layout.classes) > 2 and role in (Role.DWELL, Role.FIRST, Role.BEGUN):
        what += f", with a step to '{following}' after it,"
    return f"{what} is too unlikely to compute. {ADVICE}"


class _Constant(Curve):
    """A row or a column that does not depend on time. It is asked for at one placeholder."""

    def __init__(self, vector: Traced, *, row: bool) -> None:
        self._vector, self._shape = (
            vector,
            (1, len(vector.value)) if row else (len(vector.value), 1),
        )

    def at(self, times: Floats) -> CurveValues:
        matrix = self._vector.value.reshape(1, *self._shape)
        return CurveValues(matrix, np.zeros(matrix.shape), _ZERO, _FIRST)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self._vector.add(bar[0, : self._shape[0], : self._shape[1]].flatten())


class _Entered(Curve):
    """The vector that follows a dwell of which only a length t was seen, given that length.

    With S the ``survivor`` curve of its class, that is φ S(t) / (φ S(t) π), in the ``columns`` of
    the next class. At t_crit it is the start vector of Colquhoun, Hawkes & Srodzinski (1996).
    """

    def __init__(self, survivor: Curve, phi: Traced, pi: Traced, columns: slice) -> None:
        self._survivor, self._phi, self._pi, self._columns = survivor, phi, pi, columns

    def at(self, times: Floats) -> CurveValues:
        found, chance, entries = self._conditioned(times)
        errors = (abs(self._phi.value) @ found.error_table)[found.error_rows] / chance
        errors += abs(entries) * (errors @ abs(self._pi.value))[:, None]
        own, count = (slice(None), None, self._columns), len(times)
        return CurveValues(entries[own], errors[own], np.zeros(count), np.arange(count))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        (found, chance, entries), columns = self._conditioned(times), self._columns
        spread = np.zeros(entries.shape)
        spread[:, columns] = bar[:, 0, : columns.stop - columns.start]
        along = (spread * entries).sum(axis=1)
        spread = ((spread - along[:, None] * self._pi.value) / chance)[:, None]
        self._pi.add(-along @ entries)
        self._phi.add((found.matrices * spread).sum(axis=(0, 2)))
        self._survivor.pull_back(times, self._phi.value[:, None] * spread)

    def _conditioned(self, times: Floats) -> tuple[CurveValues, Floats, Floats]:
        """S, φ S π, and φ S divided by that."""
        found = self._survivor.at(times)
        entries = self._phi.value @ found.matrices
        chance = np.maximum(entries @ self._pi.value, 0)[:, None]
        return found, chance, entries / chance


class _AtOneTime(Curve):
    """A curve that several factors want at the same time, and that is looked up once."""

    def __init__(self, curve: Curve, time: float, tape: Tape) -> None:
        times = np.array([time])
        self._found = curve.at(times)
        self._matrix = tape.record(self._found.matrices, lambda bar: curve.pull_back(times, bar))

    def at(self, times: Floats) -> CurveValues:
        return self._found

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self._matrix.add(bar)
