"""The test of whether the records that were fitted together agree on the parameters."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import chdtrc

from ionchan.base.errors import ComputationError, InputError
from ionchan.base.job import Job
from ionchan.base.notices import Notice, warning
from ionchan.base.tables import p_text
from ionchan.experiment.experiment import labels_of, space_of
from ionchan.fitting.correction import Replicates
from ionchan.fitting.estimate import Estimate, matched_and_true, uncertainty_of
from ionchan.fitting.optimiser import Optimiser
from ionchan.likelihood.joint import Likelihood, dwell_likelihood, likelihood_of

_LEVEL = 0.01
_EVALUATIONS = 10
"""For each patch. Records that disagree show it in the first few steps."""


def disagreement(estimate: Estimate, job: Job) -> Notice | None:
    """A warning if the patches, or else the records of the one patch, need rates of their own.

    This is a likelihood-ratio test, and errs towards silence: each climbs only a few steps from
    the joint fit, and every parameter that it depends on counts as a degree of freedom.
    """
    problem, truth = matched_and_true(estimate)
    patches = [label["patch"] for label in labels_of(problem.records)]
    is_one_patch = len(set(patches)) == 1
    names = [str(number) for number in range(len(patches))] if is_one_patch else patches
    groups = [[i for i, name in enumerate(names) if name == own] for own in dict.fromkeys(names)]
    # Currents would pull the joint fit away from records that agree with each other.
    if len(groups) < 2 or problem.currents or not estimate.converged or not estimate.df_model:
        return None
    information = uncertainty_of(estimate.uncorrected).information
    statistic, freedom = _statistic(likelihood_of(problem, "exact"), groups, information, job)
    if freedom < 1 or chdtrc(freedom, statistic) > _LEVEL:
        return None
    if truth is not None:
        # A recorder biases each record in its own way, as one replicate will show.
        with suppress(ComputationError, InputError):
            replicates = Replicates(truth, problem, "exact", seed=0)
            simulated = replicates.observations(space_of(truth).start, 0, 0)
            likelihood = dwell_likelihood(space_of(problem), simulated, "exact")
            excess = _statistic(likelihood, groups, information, job)[0] / freedom - 1
            statistic /= 1 + max(excess, 0) / replicates.share
    if (p := chdtrc(freedom, statistic)) > _LEVEL:
        return None
    if is_one_patch:
        advice = (
            "The standard errors take them to agree. The patch may have changed with time, or the "
            "mechanism may not hold across their conditions. If a treatment came between them, "
            "give each its cohort, and use `ionchan population`."
        )
    else:
        advice = (
            "The standard errors are those within patches, and are too small for the mean of "
            "patches that differ. For that, and to compare cohorts, use `ionchan population`."
        )
    text = (
        f"the records do not agree: rates of their own fit them better (likelihood ratio at least "
        f"{statistic:.0f} on {freedom} degrees of freedom, p {p_text(p)}). {advice}"
    )
    return warning("records-disagree", text)


def _statistic(
    whole: Likelihood, groups: Sequence[Sequence[int]], information: np.ndarray, job: Job
) -> tuple[float, int]:
    """Twice what the groups of terms gain by climbing alone, and its degrees of freedom."""
    start = whole.parameters.start
    gain, freedom = 0.0, -len(start)
    for group in groups:
        job.check()
        own = Likelihood(whole.parameters, [whole.terms[i] for i in group])
        before = own.with_gradient(start)
        optimiser = Optimiser.of(own, max_evaluations=_EVALUATIONS)
        gain += (
            optimiser.climb(start, information * own.nobs / whole.nobs).point.loglik - before.loglik
        )
        freedom += int(np.count_nonzero(np.asarray(before.gradient)))
    return 2 * gain, freedom
