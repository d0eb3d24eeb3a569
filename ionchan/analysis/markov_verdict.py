"""The verdict of a Markov test: which of the causes of a rejection the records support.

A state's shape may be real, or stand in for a missing state, or be made by the recording. The
first two are fitted and compared. The third is judged by `markov_test`, from simulated recorders
and longer dead times.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ionchan.analysis.mechanism_search import Model, StepwiseSearch, Trial, Trials
from ionchan.base.errors import IonchanError
from ionchan.base.job import Job
from ionchan.experiment.experiment import Experiment, layouts_of, space_of
from ionchan.fitting.corrected_likelihood import Adjustment, can_anchor
from ionchan.fitting.correction import corrected_fit, needs_correction
from ionchan.fitting.estimate import Estimate, matched_and_true
from ionchan.fitting.residuals import misfit_warnings
from ionchan.model.editing import scheme
from ionchan.model.mechanism import MAX_STATES
from ionchan.prediction.steady import mean_lifetimes

NO_DEPARTURE, NOT_MARKOV = "no departure", "not Markov"
MISSING_STATE, RECORDING, UNKNOWN = "a missing state", "the recording", "cannot tell"

_SHAPE_LEAD, _STATE_LEAD = 3.0, 4.0
"""Leads in log-likelihood that chance gives the wrong explanation once in 50 records or less.

The added state has two parameters, with which it gains half a χ² on two degrees of freedom.
"""
_BRIEF = 2.0
"""A state that lasts fewer dead times than this may be imitating a filter or noise."""


class Verdict(NamedTuple):
    """A phrase above, "modes" or "rundown", and sentences that say why and what to do."""

    cause: str
    reason: str


def weigh(
    null: Estimate,
    shaped: Experiment,
    state: str,
    artefacts: Mapping[str, str],
    others: Sequence[str],
    seed: int,
    job: Job,
) -> Verdict:
    """Why the exponential law was rejected, most strongly for ``state`` and also for ``others``.

    ``null`` is the fit in which that state is exponential, with any correction, and ``shaped``
    frees its shape. ``artefacts`` says, of each state that the recording may explain, why.
    """
    try:
        fit = corrected_fit(shaped, seed, job)
        rivals = _rivals(null, fit, seed, job)
    except IonchanError as error:
        rivals = f"the fits failed ({str(error).rstrip('.')})"
    if not isinstance(rivals, str):
        with_shape, larger = rivals
        lead, name = with_shape.loglik - larger.loglik, scheme(larger.mechanism)
        imitates = state in artefacts and _brief(null, larger) > _brief(null, with_shape)
        if -lead > _STATE_LEAD and not imitates:
            return Verdict(
                MISSING_STATE,
                f"{name} fits better than a shape for {state} does, by {-lead:.1f} in "
                "log-likelihood. Run `ionchan search --markov-only`, and test its best mechanism.",
            )
    if state in artefacts:
        unexplained = ", ".join(other for other in others if other not in artefacts)
        return Verdict(
            UNKNOWN if unexplained else RECORDING,
            f"The shape of {state} may be an artefact: {artefacts[state]}. "
            + f"That does not explain {unexplained}. " * bool(unexplained)
            + "State the recorder, or check its filter and noise, and test at a longer dead time.",
        )
    if isinstance(rivals, str):
        return Verdict(UNKNOWN, f"No mechanism with one more state could be tried: {rivals}.")
    if lead < _SHAPE_LEAD:
        return Verdict(
            UNKNOWN,
            f"A shape for {state} and the larger mechanism {name} fit about equally well: their "
            f"log-likelihoods differ by {abs(lead):.1f}. A longer record may tell them apart.",
        )
    shape = with_shape.mechanism.values[f"{state}.shape"]
    found = (
        f"A shape of {shape:.3g} for {state} fits better than {name}, the best mechanism with one "
        f"more state, by {lead:.1f} in log-likelihood"
    )
    if shape > 1:
        return Verdict(
            NOT_MARKOV, f"{found}. Markov states give such a shape only as steps that go one way."
        )
    if misfit_warnings(*matched_and_true(fit)):
        return Verdict(
            UNKNOWN,
            f"{found}, but it leaves a misfit too, so several states may be missing. Run "
            "`ionchan search`, and test its best Markov mechanism.",
        )
    return Verdict(
        NOT_MARKOV,
        f"{found}. Enough Markov states can imitate any shape below 1, at a higher cost.",
    )


def _rivals(null: Estimate, shaped: Estimate, seed: int, job: Job) -> tuple[Model, Model] | str:
    """The fits of the shape and of the best added state, or why there are none."""
    size = len(null.problem.mechanism.states)
    if space_of(null.problem).varies:
        return "rates differ between records, by `per`"
    if size == MAX_STATES:
        return "the mechanism has the most states that are allowed"
    search, trials = StepwiseSearch(null.problem, size + 1), Trials(null.problem, seed, None, job)
    if needs_correction(null.problem):
        if (anchor := next(filter(can_anchor, [shaped, null]), None)) is None:
            return "neither fit gives records like the data through the recorder"
        search.adjustment = Adjustment.of(anchor, seed)
    mechanism = shaped.problem.mechanism
    larger = search.one_more_state(trials)
    (found,) = trials.run([Trial([mechanism], adjustment=search.adjustment)], "The shape")
    if larger is None or found["loglik"] is None:
        return "none could be fitted, or determined by such records"
    return Model(mechanism.with_values(found["values"]), found["loglik"]), larger


def _brief(null: Estimate, model: Model) -> int:
    """How many of the model's states are brief in some record."""
    experiment, counts = replace(null.problem, mechanism=model.mechanism), []
    for record, layout in zip(experiment.records, layouts_of(experiment), strict=True):
        dead_time = max(vars(record.timing.dead_time).values())
        counts.append(int((mean_lifetimes(layout.chain()) < _BRIEF * dead_time).sum()))
    return max(counts)
