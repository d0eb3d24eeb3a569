"""A fit as users run it: the maximum, any recorder's correction, and a check of residuals."""

from dataclasses import replace

from ionchan.analysis.residuals import misfit_warnings
from ionchan.base.errors import ComputationError
from ionchan.base.job import Job
from ionchan.experiment.experiment import Experiment, data_notes
from ionchan.fitting.correction import correct, needs_correction
from ionchan.fitting.estimate import Estimate, corrected, matched_and_true
from ionchan.fitting.fit import FitSettings, Interrupted, fit
from ionchan.omission.methods import method_named


def whole_fit(experiment: Experiment, settings: FitSettings, job: Job) -> Estimate:
    """The estimate with all its notes and warnings. Ctrl-C raises `Interrupted`."""
    estimate = replace(fit(experiment, settings, job), notes=tuple(data_notes(experiment)))
    if not estimate.converged:
        return estimate
    try:
        correction = None
        if needs_correction(experiment):
            correction = correct(estimate, seed=settings.seed, job=job)
        # Residuals are by the exact method, and would show another's bias as a misfit.
        if method_named(settings.method).exact:
            whole = estimate if correction is None else corrected(estimate, correction)
            misfits = misfit_warnings(*matched_and_true(whole))
            estimate = replace(estimate, warnings=(*estimate.warnings, *misfits))
    except KeyboardInterrupt:
        raise Interrupted(_unfinished(estimate, "it was interrupted")) from None
    except ComputationError as error:
        return _unfinished(estimate, str(error).rstrip("."))
    return estimate if correction is None else corrected(estimate, correction)


def _unfinished(estimate: Estimate, reason: str) -> Estimate:
    """Uncorrected values must not pass for the corrected ones that were asked for."""
    if not needs_correction(estimate.problem):
        return estimate
    message = f"the recorder's correction was not made: {reason}"
    warning = f"{message}. The values are uncorrected, and have no standard errors."
    return replace(
        estimate,
        converged=False,
        message=message,
        warnings=(*estimate.warnings, warning),
        _uncertainty=None,
    )
