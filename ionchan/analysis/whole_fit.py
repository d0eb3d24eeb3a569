"""A fit as users run it: the maximum, any recorder's correction, and a check of residuals."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from ionchan.analysis.stability import instability_warnings, selection_warnings
from ionchan.base.errors import ComputationError, InputError
from ionchan.base.job import Cancelled, Job
from ionchan.base.notices import note, warning
from ionchan.experiment.experiment import Experiment
from ionchan.experiment.record import Record
from ionchan.fitting.agreement import disagreement
from ionchan.fitting.correction import (
    correct,
    corrected_for_sampling,
    needs_correction,
    with_sampling_recorders,
)
from ionchan.fitting.estimate import Correction, Estimate, corrected, matched_and_true
from ionchan.fitting.fast_solution import is_faster
from ionchan.fitting.fit import FitSettings, Interrupted, fit
from ionchan.fitting.multistart import position_of
from ionchan.fitting.residuals import misfit_warnings
from ionchan.likelihood.joint import likelihood_of
from ionchan.omission.methods import method_named
from ionchan.records import DeadTime, DwellLists

_LENGTHENINGS = (1.5, 2.5, 4.0)


def whole_fit(experiment: Experiment, settings: FitSettings, job: Job) -> Estimate:
    """The estimate with all its notes and warnings. Ctrl-C raises `Interrupted`."""
    estimate, correction = fit(experiment, settings, job), None
    if not estimate.converged:
        return estimate
    try:
        if needs_correction(experiment):
            estimate, correction = _settled(
                with_sampling_recorders(estimate), experiment, settings, job
            )
        else:
            sampled = corrected_for_sampling(estimate, settings.seed, job)
            estimate, correction = sampled.uncorrected, sampled.correction
        # Residuals are by the exact method, and would show another's bias as a misfit.
        if method_named(settings.method).exact:
            whole = estimate if correction is None else corrected(estimate, correction)
            estimate = replace(estimate, warnings=(*estimate.warnings, *_misfits(whole, job)))
    except Cancelled:
        raise Interrupted(_unfinished(estimate, "it was interrupted")) from None
    except ComputationError as error:
        return _unfinished(estimate, str(error).rstrip("."))
    return estimate if correction is None else corrected(estimate, correction)


def _misfits(whole: Estimate, job: Job) -> Iterator[str]:
    """Warnings of what the mechanism leaves unexplained, with any known cause first."""
    differing, plain = disagreement(whole, job), whole.uncorrected
    unstable = instability_warnings(plain.problem)
    yield from filter(None, [differing, *unstable, *selection_warnings(plain, job)])
    cause = "The records differ" if differing else "The gating is not steady" * bool(unstable)
    yield from misfit_warnings(*matched_and_true(whole), cause)


def _settled(
    estimate: Estimate, experiment: Experiment, settings: FitSettings, job: Job
) -> tuple[Estimate, Correction]:
    """A fit and its correction: another fit, if only that lets the correction settle."""
    correction = correct(estimate, seed=settings.seed, job=job)
    if not correction.settled:
        with suppress(InputError, ComputationError):
            others = chain(_slower(estimate, settings, job), _longer(experiment, settings, job))
            for other in others:
                if (again := correct(other, seed=settings.seed, job=job)).settled:
                    return other, again
    return estimate, correction


def _slower(estimate: Estimate, settings: FitSettings, job: Job) -> Iterator[Estimate]:
    """The slow solution, if the fit is a fast one. A recorder can give that any lead."""
    likelihood = likelihood_of(estimate.problem, estimate.method)
    climbs = [
        climb
        for climb in estimate._starts
        if climb.converged and not settings.highest
        if is_faster(likelihood, likelihood.parameters.start, position_of(likelihood, climb))
    ]
    if not climbs:
        return
    start = estimate.problem.with_values(max(climbs, key=lambda climb: climb.height).values)
    slow = fit(start, replace(settings, starts=1), job)
    notice = note(
        "fast-solution-set-aside",
        f"The likelihood also has a fast solution, {estimate.llf - slow.llf:.3g} higher. It was "
        "set aside, since no rates near it give records like the data through the recorder.",
    )
    if slow.converged:
        yield replace(slow, provenance=estimate.provenance, notes=(*slow.notes, notice))


def _longer(experiment: Experiment, settings: FitSettings, job: Job) -> Iterator[Estimate]:
    """Fits at ever longer dead times, which hide more of what a recorder does."""
    for factor in _LENGTHENINGS:
        records = [_lengthened(record, factor) for record in experiment.records]
        changes = [
            f"from {old.dead_time} to {new.dead_time}"
            for old, new in zip(experiment.records, records, strict=True)
            if old.dead_time != new.dead_time
        ]
        if not changes:
            return
        found = fit(replace(experiment, records=records), settings, job)
        notice = warning(
            "dead-time-lengthened",
            f"the dead time was lengthened {', '.join(dict.fromkeys(changes))}. At the shorter "
            "one, no rates gave records like the data through the recorder, so its filter or "
            "noise may be misstated, or the mechanism may lack a brief state.",
        )
        if found.converged:
            for each in chain([found], _slower(found, settings, job)):
                yield replace(each, warnings=(*each.warnings, notice))


def _lengthened(record: Record, factor: float) -> Record:
    """Lists of dwells cannot be joined, so they keep their dead time."""
    if record.recorder is None or isinstance(record.intervals, DwellLists):
        return record
    step = record.timing.sampling

    def longer(time: float) -> float:
        time = factor * max(time, step or 0.0)
        return float(f"{step * math.ceil(time / step - 1e-6):.12g}" if step else f"{time:.2g}")

    times = record.dead_time
    return replace(record, dead_time=DeadTime(longer(times.open), longer(times.closed)))


def _unfinished(estimate: Estimate, reason: str) -> Estimate:
    """Uncorrected values must not pass for the corrected ones that were asked for."""
    if not needs_correction(estimate.problem):
        return estimate
    message = f"the recorder's correction was not made: {reason}"
    text = f"{message}. The values are uncorrected, and have no standard errors."
    return replace(
        estimate,
        converged=False,
        message=message,
        warnings=(*estimate.warnings, warning("not-corrected", text)),
        _uncertainty=None,
    )
