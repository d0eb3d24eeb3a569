"""The density that is sampled, and the normal law at its peak from which the chains start."""

import math
from dataclasses import dataclass

import numpy as np

from ionchan.analysis.posterior.priors import Prior
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError
from ionchan.fitting.search import Search
from ionchan.likelihood.joint import Likelihood
from ionchan.likelihood.observation import Value


@dataclass(frozen=True, eq=False)
class Target:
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
        start = prior.near(parameters.coordinates()[parameters.free])
        slope, endless = prior.at(start).slope, np.full(len(start), np.inf)
        information = information * np.outer(slope, slope) + np.diag(prior.spread**-2.0)
        outcome = Search(self, -endless, endless, max_evaluations=1000).run(start, information)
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
