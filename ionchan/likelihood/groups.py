"""Dwells in their order: groups in a steady record, or sweeps after a jump."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.experiment.record import Record
from ionchan.likelihood import distributions, placing, twins
from ionchan.likelihood.chunk import Curves
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.factors import Factors, failure
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.placing import LATENCY, ClassDwells, Placed
from ionchan.likelihood.product import Product
from ionchan.likelihood.steps import kinds_of, may_start_open, open_from_outset, steps_of
from ionchan.model.chain import Chain, Layout
from ionchan.omission.kernel import Kernel, Reach
from ionchan.records import Groups

_BLOCK = 2**17
"""How many dwells get their residuals at a time."""


class GroupObservation(Observation):
    """Each dwell's density is taken given those before it in its group or sweep."""

    ordered = True

    def __init__(self, record: Record, layout: Layout) -> None:
        super().__init__(record, layout)
        groups = record.grouped(open_start=True) if may_start_open(layout) else record.dwells
        assert isinstance(groups, Groups)
        self._groups, self._kinds = groups, kinds_of(record, groups, layout)
        self.dwells, self.groups = len(groups.durations), len(groups)
        self._check_outset()
        self._reach = self._reaches()
        steps = steps_of(record, groups, self._kinds, layout)
        self._factors, self._steps = steps.factors, steps.of_dwell
        width = max(len(layout.gateways(side)) for side in layout.classes)
        why = partial(failure, layout, steps.factors)
        self._product = Product(steps.factor, steps.time, width, why)
        self.work = self._work(width**2)

    @property
    def pieces(self) -> int:
        return len(self._product.chunks)

    @property
    def can_repeat(self) -> bool:
        """The chunks of a longer record are shared among threads, and Python's part is small."""
        return self.pieces == 1

    @cached_property
    def design(self) -> twins.Design:
        return (twins.of_segments if self._is_timed else twins.of_runs)(self.record)

    def distributions(self, chain: Chain) -> dict[str, Distribution]:
        if self._is_timed:
            return distributions.cut_off(
                chain, self.timing, lambda kernel: next(self._blocks(kernel, self.dwells))[1:]
            )
        times = {name: self._groups.durations[own] for name, own in self._members().items()}
        return distributions.steady(chain, self.timing, times)

    def _loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        return self._product.log(self._curves(kernel), gradient=gradient)

    def _place(self, kernel: Kernel, rng: np.random.Generator) -> tuple[Placed, float]:
        members, cdf, error = self._members(), np.empty(self.dwells), 0.0
        for block, by_class, own in self._blocks(kernel, _BLOCK):
            uniforms, error = rng.random(block.stop - block.start), error + own
            for name, dwells in by_class.items():
                among = members[name][block]
                cdf[block][among], own = placing.place(kernel, self.timing, dwells, uniforms[among])
                error += own
        kinds = np.full(self.dwells, -1, np.int16)
        for kind, among in enumerate(members.values()):
            kinds[among] = kind
        placed, offsets = kinds >= 0, self._groups.offsets
        offsets = offsets - np.searchsorted(np.flatnonzero(~placed), offsets)
        return Placed(cdf[placed], kinds[placed], tuple(members), offsets), error

    @property
    def _is_timed(self) -> bool:
        """Whether its groups run until a set time, which cuts off their last dwells."""
        return self._groups.sweeps or self.record.keep_unfinished

    def _check_outset(self) -> None:
        groups = self._groups
        if not groups.sweeps or self.timing.sampling or may_start_open(self.layout):
            return
        if len(opened := np.flatnonzero(groups.durations[groups.offsets[:-1]] == 0)):
            raise InputError(
                f"{len(opened):,} of {len(groups):,} sweeps are open at time 0, the first being "
                f"sweep {opened[0] + 1}, but the start has only closed states. Let it include an "
                'open one, or say where the jump is, as in window = "5 ms".'
            )

    def _firsts(self) -> Booleans:
        """Which dwells were under way at the start of their sweeps."""
        groups, firsts = self._groups, np.zeros(self.dwells, bool)
        firsts[groups.offsets[:-1] + open_from_outset(groups, self.layout)] = groups.sweeps
        return firsts

    def _members(self) -> dict[str, Booleans]:
        """Which dwells are in each open class, the closed one, and any first latencies.

        Other dwells whose start was not seen are in none.
        """
        groups, heads = self._groups, np.zeros(self.dwells, bool)
        heads[groups.offsets[:-1]] = groups.begun | groups.sweeps
        seen = ~(heads | self._firsts())
        members = {side: seen & (self._kinds == k) for k, side in enumerate(self.layout.classes)}
        members["closed"] = members.pop("closed")
        return members | {LATENCY: heads} if groups.sweeps else members

    def _reaches(self) -> dict[tuple[str, bool], Reach]:
        firsts, reaches = self._firsts(), {}
        for kind, side in enumerate(self.layout.classes):
            for first in {False, self._groups.sweeps}:
                times = self._groups.durations[(self._kinds == kind) & (firsts == first)]
                if side == "closed" and self.record.vectors == "chs":
                    times = np.append(times, self.timing.t_crit or 0.0)
                reaches[side, first] = Reach.of(times, side, self.timing.dead_time, first)
        return reaches

    def _curves(self, kernel: Kernel) -> Curves:
        factors = Factors(kernel, self.timing, self._reach)
        return {key: factors.curve(factor) for key, factor in self._factors.items()}

    def _blocks(
        self, kernel: Kernel, least: int
    ) -> Iterator[tuple[slice, dict[str, ClassDwells], float]]:
        """Stretches of dwells, by class with their running vectors, and those vectors' error."""
        groups, members, first = self._groups, self._members(), 0
        cut = np.zeros(self.dwells, bool)
        cut[groups.offsets[1:] - 1] = groups.cut
        room = self._room() if self._is_timed else np.broadcast_to(np.inf, self.dwells)
        for vectors, error in self._product.vectors(self._curves(kernel), self._steps, least):
            block, by_class = slice(first, first + len(vectors)), {}
            for name, among in members.items():
                own = np.flatnonzero(among[block])
                if name == LATENCY:
                    outset = Factors(kernel, self.timing, self._reach).outset("closed").value
                    rows = np.broadcast_to(outset, (len(own), len(outset)))
                else:
                    rows = vectors[own, : len(self.layout.gateways(name))]
                own += first
                by_class[name] = ClassDwells(name, groups.durations[own], rows, cut[own], room[own])
            yield block, by_class, error
            first = block.stop

    def _room(self) -> Floats:
        """The time from the start of each dwell to the end of its sweep or segment."""
        groups, elapsed = self._groups, np.cumsum(self._groups.durations)
        ends = elapsed[groups.offsets[1:] - 1] + groups.time_left
        return np.repeat(ends, np.diff(groups.offsets)) - elapsed + groups.durations
