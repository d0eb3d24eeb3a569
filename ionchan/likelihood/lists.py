"""Open and closed dwells that have no order, and so are taken by their equilibrium densities."""

import math
from functools import cached_property

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.experiment.record import Record, times_by_class
from ionchan.likelihood import distributions, placing, twins
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.ends import Ended
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.placing import ClassDwells, Placed
from ionchan.model.chain import Chain, Layout
from ionchan.omission.kernel import Kernel, Reach


class ListObservation(Observation):
    """The likelihood is Π φ a(t) π, with closings conditioned on being no longer than t_crit."""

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
    def design(self) -> twins.Design:
        return twins.of_lists(self.record)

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
        sample, phi = longer.at(t_crit), kernel.equilibrium["closed"]
        scale, column = np.exp(sample.log_scale[0]), sample.matrices[0, :, 0]
        short = 1 - scale * (phi.value @ column)
        weight = self._closings * scale / short
        if gradient:
            phi.add(weight * column)
            longer.pull_back(t_crit, weight * phi.value[None, :, None])
        error = np.abs(weight * phi.value) @ sample.errors[0, :, 0]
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
            sample = curve.at(times)
            density = np.tensordot(sample.matrices, both)
            weights = counts / density
            loglik += float(counts @ (np.log(density) + sample.log_scale))
            error += float(weights @ np.tensordot(sample.error_table, abs(both))[sample.error_rows])
            if gradient:
                total = np.tensordot(weights, sample.matrices, axes=1)
                start.add(total @ end.value)
                end.add(start.value @ total)
                curve.pull_back(times, np.multiply.outer(weights, both))
        return loglik, error

    def _place(self, kernel: Kernel, rng: np.random.Generator) -> tuple[Placed, float]:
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
            cdf[members], own = placing.place(kernel, self.timing, dwells, rng.random(count))
            error += own
        return Placed(cdf, kinds, tuple(self._times), None), error
