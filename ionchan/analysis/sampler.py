"""Markov chain Monte Carlo: the prior, the posterior density, and mici's no-U-turn sampler."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import ComputationError, InputError, check_whole
from ionchan.base.job import Job
from ionchan.base.lazy import lazy
from ionchan.base.parallel import collect
from ionchan.fitting.derived import Derived, logs_at, normal_quantile
from ionchan.fitting.optimiser import Optimiser
from ionchan.likelihood.joint import Likelihood
from ionchan.likelihood.term import Value
from ionchan.model.parameters import ParameterSpace

DEFAULT_RANGES = {
    "1/s": (0.1, 1e6),
    "1/(M s)": (1e4, 1e10),
    "": (0.1, 10.0),
    "s": (1e-6, 10.0),
    "1/V": (-200.0, 200.0),
    "channels": (1.0, 1e6),
    "S": (1e-13, 1e-5),
    "A": (1e-14, 1e-7),
}
"""The central 95% of the prior, by unit, where none is stated. It never depends on the data."""

DEEPEST_TREE = 10
BATCH = 25
"""The draws that each chain makes between reports of progress. Cancelling loses at most these."""
Draws = dict[str, Floats]
"""Arrays shaped (chain, draw, ...): positions, values and the sampler's statistics."""

_ACCEPTANCE = "av_metrop_accept_prob"
_FAR = 1e6
"""Stands for a missing bound."""


class Density(NamedTuple):
    """The ``free`` coordinates, their ``slope`` in the unbounded ones, and the density of those.

    Its ``log`` lacks a constant.
    """

    free: Floats
    slope: Floats
    log: float
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal laws of the free coordinates, cut off at their bounds.

    The sampler moves in *unbounded* coordinates, which equal the free ones far from any bound.
    """

    ranges: Floats
    """The central 95% before the cut, in SI units, shaped (free parameter, 2)."""
    stated: Booleans
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def of(parameters: ParameterSpace, replaced: Mapping[str, tuple[float, float]]) -> "Prior":
        """The mechanism's own priors, with some ``replaced``, and the default for the rest."""
        ranges = parameters.prior.copy()
        for name, ends in replaced.items():
            for index in parameters.meant_by(name):
                ranges[index] = _checked(parameters, index, ends)
        stated = ~np.isnan(ranges[:, 0])
        for i in np.flatnonzero(parameters.free & ~stated):
            if parameters.units[i] not in DEFAULT_RANGES:
                raise InputError(f"'{parameters.names[i]}' has no default prior. Give it one.")
            ranges[i] = DEFAULT_RANGES[parameters.units[i]]
            if not parameters.logarithmic[i]:
                ranges[i, 0] = -ranges[i, 1]
        low, high = parameters.to_coordinates(ranges.T)[:, parameters.free]
        lower, upper = np.clip(parameters.free_bounds(), -_FAR, _FAR)
        sd = (high - low) / (2 * normal_quantile(0.05))
        free = parameters.free
        return Prior(ranges[free], stated[free], (low + high) / 2, sd, lower, upper)

    @property
    def spread(self) -> Floats:
        """The standard deviation after the cut, roughly."""
        return np.minimum(self.sd, (self.upper - self.lower) / np.sqrt(12))

    def to_free(self, unbounded: Floats) -> Floats:
        return self._free(unbounded, special.log_expit(self._depths(unbounded)))

    def near(self, free: Floats) -> Floats:
        """Unbounded coordinates that give ``free``, or a point just inside if it is on a bound."""
        above, below = np.log(-np.expm1(-np.maximum(self._depths(free), 0.01)))
        return free + self._bend * (above - below)

    def at(self, unbounded: Floats) -> Density:
        """The prior at one point of the unbounded coordinates."""
        logs = special.log_expit(self._depths(unbounded))
        free, both, (above, below) = self._free(unbounded, logs), logs[0] + logs[1], np.exp(logs)
        score, slope = (free - self.mean) / self.sd, np.exp(both) * self._steepest
        gradient = (below - above) / self._bend - score / self.sd * slope
        return Density(free, slope, float(both.sum() - score @ score / 2), gradient)

    def _free(self, unbounded: Floats, logs: Floats) -> Floats:
        free = unbounded + self._bend * (logs[1] - logs[0])
        return np.minimum(np.maximum(free, self.lower), self.upper)

    @lazy
    def _bend(self) -> Floats:
        """The distance from a bound over which the two kinds of coordinate part."""
        return np.minimum(0.25, (self.upper - self.lower) / 4)

    @lazy
    def _steepest(self) -> Floats:
        return -np.expm1((self.lower - self.upper) / self._bend)

    def _depths(self, position: Floats) -> Floats:
        """How many bends it is above the lower bound, and below the upper."""
        return np.array([position - self.lower, self.upper - position]) / self._bend


def _checked(parameters: ParameterSpace, index: int, ends: tuple[float, float]) -> Floats:
    name = parameters.names[index]
    if not parameters.free[index]:
        raise InputError(f"'{name}' is not free in this fit, so it has no prior. Leave it out.")
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    positive = bool(parameters.logarithmic[index])
    if not (0 if positive else -np.inf) < low < high < np.inf:
        raise InputError(
            f"the prior of '{name}' is {ends!r}. Give two {'positive ' * positive}finite numbers, "
            "the lower first."
        )
    return np.array([low, high])


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """The posterior, in the prior's unbounded coordinates."""

    likelihood: Likelihood
    prior: Prior

    def __call__(self, position: Floats) -> Value:
        """The log density but for a constant. It raises where that cannot be computed."""
        prior = self.prior.at(position)
        value = self.likelihood.with_gradient(prior.free)
        assert value.gradient is not None
        finite = math.isfinite(value.loglik + value.error + value.gradient @ value.gradient)
        if not finite or self.likelihood.is_unreliable([value]):
            raise ComputationError("the likelihood cannot be computed accurately at these values.")
        gradient = prior.gradient + value.gradient * prior.slope
        return Value(value.loglik + prior.log, value.error, gradient)

    def peak(self, information: Floats) -> tuple[Floats, Floats]:
        """The mode beside the fit's maximum, and the covariance that its curvature implies.

        ``information`` is minus the Hessian of the log-likelihood at that maximum.
        """
        parameters, prior = self.likelihood.parameters, self.prior
        start = prior.near(parameters.start)
        slope, endless = prior.at(start).slope, np.full(len(start), np.inf)
        information = information * np.outer(slope, slope) + np.diag(prior.spread**-2.0)
        outcome = Optimiser(self, -endless, endless, max_evaluations=1000).run(start, information)
        if outcome.curvature is not None:
            information = outcome.curvature.information
        values, vectors = np.linalg.eigh(information)
        # A flat direction starts narrow, since a step that is too long is wasted.
        return outcome.point.position, vectors / np.maximum(values, 1.0) @ vectors.T

    def scattered(self, mode: Floats, covariance: Floats, rng: np.random.Generator) -> Floats:
        """A start that is wider than the normal law's draws, unless it would be far downhill."""
        step = 1.5 * np.linalg.cholesky(covariance) @ rng.standard_normal(len(mode))
        floor = self(mode).loglik - 10 - 3 * len(mode)
        for scale in 0.5 ** np.arange(20):
            try:
                if self(mode + scale * step).loglik > floor:
                    return mode + scale * step
            except ComputationError:
                continue
        return mode


@dataclass(frozen=True)
class SamplerSettings:
    """How many ``chains`` make how many ``warmup`` draws and then ``draws`` that are kept."""

    chains: int
    warmup: int
    draws: int
    acceptance: float
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("chains", 2), ("warmup", 50), ("seed", 0)):
            check_whole(name, getattr(self, name), least)
        if not (isinstance(self.acceptance, float) and 0.5 <= self.acceptance < 1):
            raise InputError(
                f"target_accept is {self.acceptance!r}. Give 0.5 or more, but below 1."
            )


@dataclass(frozen=True, eq=False)
class _Batch:
    """The task of taking one chain ``length`` draws further, while any ``adapters`` tune it.

    The chains move in coordinates z, with the position at ``mode + root @ z``. So the normal
    approximation at the mode is the unit matrix, to which mici shrinks the covariance it learns.
    """

    density: LogPosterior
    derived: Sequence[Derived]
    mode: Floats
    root: Floats
    job: Job
    starts: Floats
    covariance: Floats
    step_size: float = 0.5
    seed: tuple[int, int] = (0, 0)
    length: int = BATCH
    adapters: Sequence[Any] = ()

    def __call__(self, chain: int, _: np.random.Generator) -> dict[str, Any]:
        import mici

        rng, failed = np.random.default_rng([*self.seed, chain]), 0

        def potential(z: Floats) -> tuple[Floats, float]:
            nonlocal failed
            self.job.check()
            try:
                value = self.density(self.mode + self.root @ z)
            except ComputationError:
                failed += 1
                return np.zeros(len(z)), math.inf
            return -(np.asarray(value.gradient) @ self.root), -value.loglik

        system = mici.systems.EuclideanMetricSystem(
            lambda z: potential(z)[1],
            grad_neg_log_dens=potential,
            metric=mici.matrices.DensePositiveDefiniteMatrix(self.covariance).inv,
        )
        integrator = mici.integrators.LeapfrogIntegrator(system, self.step_size)
        transition = mici.transitions.MultinomialDynamicIntegrationTransition(
            system, integrator, max_tree_depth=DEEPEST_TREE
        )
        state = mici.states.ChainState(pos=self.starts[chain].copy(), mom=None, dir=1)
        system.grad_neg_log_dens(state)
        state.mom = system.sample_momentum(state, rng)
        tuning = [(adapter, adapter.initialize(state, transition)) for adapter in self.adapters]

        rows, parameters = [], self.density.likelihood.parameters
        for _draw in range(self.length):
            state.mom, failed = system.sample_momentum(state, rng), 0
            state, statistics = transition.sample(state, rng)
            for adapter, learnt in tuning:
                adapter.update(learnt, state, statistics, transition)
            if not tuning:
                position = self.mode + self.root @ state.pos
                coordinates = parameters.complete(self.density.prior.to_free(position))
                implied = np.exp(logs_at(self.derived, coordinates))
                row = {
                    "position": position,
                    "values": np.append(parameters.to_values(coordinates), implied),
                    "lp": -system.neg_log_dens(state),
                    "energy": system.h(state),
                    "diverging": statistics["diverging"],
                    "n_steps": statistics["n_step"],
                    "step_size": statistics["step_size"],
                    "acceptance_rate": float(statistics[_ACCEPTANCE]),
                    "failed": failed,
                }
                rows.append(row)
        for adapter, learnt in tuning:
            adapter.finalize(learnt, state, transition, rng)
        tuned = {"step_size": integrator.step_size, "covariance": system.metric.inv.array}
        return {"draws": rows, "end": state.pos, **tuned}

    def advanced(self, **changes: Any) -> tuple["_Batch", list[list[dict[str, Any]]]]:
        """Run every chain. It gives the batch that follows, with their tuning pooled, and draws."""
        batch = replace(self, seed=(self.seed[0], self.seed[1] + 1), **changes)
        results = collect(batch, len(self.starts), self.job, "Chains")
        following = replace(
            batch,
            starts=np.array([result["end"] for result in results]),
            covariance=np.mean([result["covariance"] for result in results], axis=0),
            step_size=math.exp(np.mean([math.log(result["step_size"]) for result in results])),
        )
        return following, [result["draws"] for result in results]


def draw_batches(
    density: LogPosterior,
    information: Floats,
    derived: Sequence[Derived],
    settings: SamplerSettings,
    job: Job,
) -> Iterator[Draws]:
    """Warm the chains up in mici's windows, and then give their draws, a `BATCH` at a time.

    The draws depend on the seed alone, and not on where the chains run.
    """
    from mici import adapters, stagers

    rng, (mode, covariance) = np.random.default_rng(settings.seed), density.peak(information)
    root = np.linalg.cholesky(covariance).astype(float)
    starts = [density.scattered(mode, covariance, rng) - mode for _ in range(settings.chains)]
    batch = _Batch(
        density, derived, mode, root, job.quiet(), np.linalg.solve(root, np.transpose(starts)).T,
        np.eye(len(mode)), seed=(settings.seed, 0),
    )  # fmt: skip
    # mici's default statistic is 0 after a divergence, so a wall would shrink the steps for ever.
    step = adapters.DualAveragingStepSizeAdapter(settings.acceptance, itemgetter(_ACCEPTANCE))
    metric = adapters.OnlineCovarianceMetricAdapter(reg_iter_offset=5, reg_scale=1.0)
    stager = stagers.WindowedWarmUpStager(n_init_fast_stage_iter=25, n_final_fast_stage_iter=50)
    with job.stage("Warm-up", settings.warmup) as stage:
        for window in stager.stages(settings.warmup, 0, {"": [step, metric]}, []).values():
            step.log_step_size_reg_target = math.log(batch.step_size)
            batch, _ = batch.advanced(length=window.n_iter, adapters=window.adapters[""])
            stage.update(window.n_iter)
    with job.stage("Draws", settings.draws) as stage:
        for done in range(0, settings.draws, BATCH):
            batch, chains = batch.advanced(length=min(BATCH, settings.draws - done), adapters=())
            yield {k: np.array([[row[k] for row in c] for c in chains]) for k in chains[0][0]}
            stage.update(batch.length)
