"""One record's dwells, in order or not: their likelihood, residuals, histograms and replicates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import ComputationError, InputError
from ionchan.experiment.record import Record, times_by_class
from ionchan.likelihood import distributions
from ionchan.likelihood.design import Design, of_lists, of_runs, of_segments
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.plan import ADVICE, Plan, may_start_open
from ionchan.likelihood.residuals import LATENCY, ClassDwells, PitResiduals, class_residuals
from ionchan.likelihood.term import Value
from ionchan.model.chain import Chain, Layout
from ionchan.omission.curve import Ended
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import EXACT, Method, refine
from ionchan.records import Groups

_TOLERANCE_PER_DWELL = 1e-8
_TABLE_WORK = 5000
"""Roughly how many dwells take as long as building the tables."""
# Of the mean numerical error of a residual.
_AIM, _RAISE_ABOVE = 1e-6, 1e-4


class Observation(ABC):
    """A record's dwells, ready to be evaluated for any chain of one layout.

    `dwells.observe` makes one. It counts its ``dwells`` and its ``groups``, and its ``work`` is
    roughly the number of matrix entries that an evaluation looks up.
    """

    ordered: ClassVar[bool]
    dwells: int
    groups: int
    work: int

    def __init__(self, record: Record, layout: Layout) -> None:
        self.record, self.layout, self.timing = record, layout, record.timing

    @property
    def tolerance(self) -> float:
        """The numerical error that its log-likelihood aims at."""
        return _TOLERANCE_PER_DWELL * max(self.dwells, 100)

    @property
    def pieces(self) -> int:
        """How many threads one evaluation can keep busy."""
        return 1

    @property
    @abstractmethod
    def design(self) -> Design:
        """The record without its durations, from which replicates are simulated."""

    def replicate(self, chain: Chain, rng: np.random.Generator) -> "Observation":
        """As many dwells simulated from ``chain``, and recorded and sampled as these were."""
        return type(self)(self.design.simulated(chain, rng), self.layout)

    @abstractmethod
    def distributions(self, chain: Chain) -> dict[str, Distribution]:
        """The finished dwells of each class, and any first latencies, beside their predictions."""

    def evaluate(
        self, method: Method, coordinates: Floats, *, gradient: bool, slack: float = 1.0
    ) -> Value:
        """The value at all the parameters' coordinates, aiming at ``slack`` times the tolerance."""

        def compute(kernel: Kernel) -> tuple[tuple[Kernel, float, float], float]:
            loglik, error = self._loglik(kernel, gradient).tolist()
            error += 2 * self.dwells * kernel.relative_error()
            return (kernel, loglik, error), error / (slack * self.tolerance)

        chain, dead_time = self.layout.chain(coordinates), self.timing.dead_time
        kernel, loglik, error = refine(method, chain, dead_time, compute, recording=gradient)
        if not (math.isfinite(loglik) and math.isfinite(error)):
            raise ComputationError(f"the likelihood could not be computed. {ADVICE}")
        if not gradient:
            return Value(loglik, error)
        with np.errstate(all="ignore"):
            kernel.tape.run_backward()
            slopes = kernel.gradient.in_coordinates()
        if not np.isfinite(slopes).all():
            raise ComputationError(f"the likelihood's gradient could not be computed. {ADVICE}")
        return Value(loglik, error, slopes)

    def residuals(self, chain: Chain, seed: int) -> PitResiduals:
        """Each dwell's probability-integral-transform residual, by the exact method.

        ``seed`` randomises those of dwells whose lengths are known only to lie in a range.
        """

        def compute(kernel: Kernel) -> tuple[tuple[PitResiduals, float], float]:
            placed, error = self._residuals(kernel, np.random.default_rng(seed))
            error = error / self.dwells + kernel.relative_error()
            return (placed, error), error / _AIM

        placed, error = refine(EXACT, chain, self.timing.dead_time, compute)
        if not error <= _RAISE_ABOVE:
            raise ComputationError(
                "the residuals could not be computed accurately. Some dwells are extremely "
                "unlikely at these values, or the mechanism is outside the supported range."
            )
        return placed

    def _work(self, entries: int) -> int:
        return entries * (self.dwells + _TABLE_WORK)

    @abstractmethod
    def _loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        """The log-likelihood and its error. With ``gradient``, adjoints go to the kernel's tape."""

    @abstractmethod
    def _residuals(self, kernel: Kernel, rng: np.random.Generator) -> tuple[PitResiduals, float]:
        """The residuals and the sum of their errors."""


_BLOCK = 2**17
"""How many dwells get their residuals at a time."""


class GroupObservation(Observation):
    """Dwells in order, in groups or sweeps. Each one's density is given those before it."""

    ordered = True

    def __init__(self, record: Record, layout: Layout) -> None:
        super().__init__(record, layout)
        groups = record.grouped(open_start=True) if may_start_open(layout) else record.dwells
        assert isinstance(groups, Groups)
        self._groups, self.dwells, self.groups = groups, len(groups.durations), len(groups)
        self._check_outset()
        self._plan = Plan(record, groups, layout)
        self.work = self._work(self._plan.width**2)

    @property
    def pieces(self) -> int:
        return len(self._plan.product.chunks)

    @cached_property
    def design(self) -> Design:
        return (of_segments if self._is_timed else of_runs)(self.record)

    def distributions(self, chain: Chain) -> dict[str, Distribution]:
        if self._is_timed:
            return distributions.cut_off(
                chain, self.timing, lambda kernel: next(self._blocks(kernel, self.dwells))[1:]
            )
        times = {name: self._groups.durations[own] for name, own in self._members().items()}
        return distributions.steady(chain, self.timing, times)

    def _loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        return self._plan.loglik(kernel, gradient)

    def _residuals(self, kernel: Kernel, rng: np.random.Generator) -> tuple[PitResiduals, float]:
        members, cdf, error = self._members(), np.empty(self.dwells), 0.0
        for block, by_class, own in self._blocks(kernel, _BLOCK):
            uniforms, error = rng.random(block.stop - block.start), error + own
            for name, dwells in by_class.items():
                among = members[name][block]
                cdf[block][among], own = class_residuals(
                    kernel, self.timing, dwells, uniforms[among]
                )
                error += own
        kinds = np.full(self.dwells, -1, np.int16)
        for kind, among in enumerate(members.values()):
            kinds[among] = kind
        placed, offsets = kinds >= 0, self._groups.offsets
        offsets = offsets - np.searchsorted(np.flatnonzero(~placed), offsets)
        return PitResiduals(cdf[placed], kinds[placed], tuple(members), offsets), error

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

    def _members(self) -> dict[str, Booleans]:
        """Which dwells are in each open class, the closed one, and any first latencies.

        Other dwells whose start was not seen are in none.
        """
        groups, heads = self._groups, np.zeros(self.dwells, bool)
        heads[groups.offsets[:-1]] = groups.begun | groups.sweeps
        seen = ~(heads | self._plan.firsts)
        kinds = self._plan.kinds
        members = {side: seen & (kinds == k) for k, side in enumerate(self.layout.classes)}
        members["closed"] = members.pop("closed")
        return members | {LATENCY: heads} if groups.sweeps else members

    def _blocks(
        self, kernel: Kernel, least: int
    ) -> Iterator[tuple[slice, dict[str, ClassDwells], float]]:
        """Stretches of dwells, by class with their running vectors, and those vectors' error."""
        groups, members, first = self._groups, self._members(), 0
        cut = np.zeros(self.dwells, bool)
        cut[groups.offsets[1:] - 1] = groups.cut
        room = self._room() if self._is_timed else np.broadcast_to(np.inf, self.dwells)
        for vectors, error in self._plan.vectors(kernel, least):
            block, by_class = slice(first, first + len(vectors)), {}
            for name, among in members.items():
                own = np.flatnonzero(among[block])
                if name == LATENCY:
                    outset = self._plan.outset(kernel)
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


class ListObservation(Observation):
    """Dwells with no order. The likelihood is Π φ a(t) π, given that no closing exceeds t_crit."""

    ordered = False

    def __init__(self, record: Record, layout: Layout) -> None:
        super().__init__(record, layout)
        self._times = {str(side): times for side, times in times_by_class(record).items()}
        self.dwells, self.groups = sum(map(len, self._times.values())), 0
        self._distinct = {k: np.unique(v, return_counts=True) for k, v in self._times.items()}
        self._reach = {}
        for side, (times, _) in self._distinct.items():
            if side == "closed" and self.timing.t_crit is not None:
                times = np.append(times, self.timing.t_crit)
            self._reach[side] = Reach.of(times, side, self.timing.dead_time)
        self.work = self._work(len(layout.gateways("open")) * len(layout.gateways("closed")))

    @cached_property
    def design(self) -> Design:
        return of_lists(self.record)

    def distributions(self, chain: Chain) -> dict[str, Distribution]:
        return distributions.steady(chain, self.timing, self._times)

    def _loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        parts = [self._of_list(kernel, side, gradient) for side in self._times]
        if self.timing.t_crit is not None:
            parts.append(self._given_short(kernel, np.array([self.timing.t_crit]), gradient))
        loglik, error = map(sum, zip(*parts, strict=True))
        return np.array([loglik, error if math.isfinite(loglik) else math.inf])

    @property
    def _closings(self) -> int:
        return len(self._times["closed"])

    def _given_short(self, kernel: Kernel, t_crit: Floats, gradient: bool) -> tuple[float, float]:
        """The term that conditions the closings on being no longer than t_crit."""
        longer = Ended(kernel.survivor("closed", self._reach["closed"]), kernel.onward["closed"])
        found, phi = longer.at(t_crit), kernel.equilibrium["closed"]
        scale, column = np.exp(found.log_scale[0]), found.matrices[0, :, 0]
        short = 1 - scale * (phi.value @ column)
        weight = self._closings * scale / short
        if gradient:
            phi.add(weight * column)
            longer.pull_back(t_crit, weight * phi.value[None, :, None])
        error = np.abs(weight * phi.value) @ found.errors[0, :, 0]
        return -self._closings * float(np.log(short)), float(error)

    def _of_list(self, kernel: Kernel, side: str, gradient: bool) -> tuple[float, float]:
        step, reach = self.timing.sampling, self._reach[side]
        curve = kernel.binned(side, reach, step) if step else kernel.density(side, reach)
        start, end = kernel.equilibrium[side], kernel.onward[side]
        both = np.outer(start.value, end.value)
        loglik = error = 0.0
        distinct, repeats = self._distinct[side]
        for batch in kernel.batches(side, len(distinct)):
            times, counts = distinct[batch], repeats[batch]
            found = curve.at(times)
            density = np.tensordot(found.matrices, both)
            weights = counts / density
            loglik += float(counts @ (np.log(density) + found.log_scale))
            error += float(weights @ np.tensordot(found.error_table, abs(both))[found.error_rows])
            if gradient:
                total = np.tensordot(weights, found.matrices, axes=1)
                start.add(total @ end.value)
                end.add(start.value @ total)
                curve.pull_back(times, np.multiply.outer(weights, both))
        return loglik, error

    def _residuals(self, kernel: Kernel, rng: np.random.Generator) -> tuple[PitResiduals, float]:
        kinds = np.repeat(
            np.arange(2, dtype=np.int16), [self.dwells - self._closings, self._closings]
        )
        cdf, error = np.empty(self.dwells), 0.0
        for kind, (side, times) in enumerate(self._times.items()):
            phi, count = kernel.equilibrium[side].value, len(times)
            vectors = np.broadcast_to(phi, (count, len(phi)))
            dwells = ClassDwells(
                side, times, vectors, np.zeros(count, bool), np.full(count, np.inf)
            )
            members = kinds == kind
            cdf[members], own = class_residuals(kernel, self.timing, dwells, rng.random(count))
            error += own
        return PitResiduals(cdf, kinds, tuple(self._times), None), error
