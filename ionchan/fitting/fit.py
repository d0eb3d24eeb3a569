"""A maximum-likelihood fit from end to end, with its errors, warnings and provenance."""

import platform
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base import files
from ionchan.base.errors import ComputationError, check_whole
from ionchan.base.job import Cancelled, Job
from ionchan.base.notices import warning
from ionchan.experiment.experiment import Experiment, data_notes, data_warnings, input_files
from ionchan.fitting.currents import current_fits, with_sandwich
from ionchan.fitting.estimate import Estimate, Maximum, RecordFit
from ionchan.fitting.fast_solution import (
    Test,
    is_spurious,
    set_aside_fast,
)
from ionchan.fitting.identifiability import Deficiency, deficiency
from ionchan.fitting.multistart import (
    MechanismProposals,
    Multistart,
    Proposals,
    numbered_ties,
    position_of,
)
from ionchan.fitting.optimiser import MAX_EVALUATIONS
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.fitting.warnings import fast_solution_notes, fit_warnings
from ionchan.likelihood.dwells import observations_of
from ionchan.likelihood.joint import Likelihood, likelihood_of
from ionchan.omission.methods import method_named

_CANCELLED = "the search was interrupted"


@dataclass(frozen=True)
class FitSettings:
    """The keywords of `Problem.fit` that decide its result. By default, there is one climb.

    With ``starts`` None, there are as many as it takes to find the best maximum again. If
    ``highest``, a fast solution is taken whenever it is the highest maximum.
    """

    method: str = "exact"
    starts: int | None = 1
    seed: int = 0
    max_evaluations: int = MAX_EVALUATIONS
    highest: bool = False

    def __post_init__(self) -> None:
        check_whole("starts", 1 if self.starts is None else self.starts, 1)
        check_whole("seed", self.seed, 0)
        check_whole("max_evaluations", self.max_evaluations, 1)


class Interrupted(Cancelled):
    """A fit was cancelled. ``estimate`` holds the best point so far."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__("the fit was interrupted")
        self.estimate = estimate


def fit(problem: Experiment, settings: FitSettings, job: Job | None = None) -> Estimate:
    """The maximum of an experiment's likelihood. Its ``warnings`` are kept, and not issued."""
    likelihood, lost = likelihood_of(problem, settings.method), deficiency(problem)
    exact = None if method_named(settings.method).exact else likelihood_of(problem, "exact")
    proposals = None
    if settings.starts != 1:
        proposals = MechanismProposals(problem, settings.method if settings.starts else "exact")
    found = maximise(
        likelihood, settings, job, proposals, lost, exact, partial(is_spurious, problem)
    )
    parameters = found.likelihood.parameters
    warnings = [*data_warnings(problem), *found.warnings]

    exact_llf: float | None = found.llf
    if exact is not None:
        try:
            values, fault = exact.checked(parameters.coordinates())
            exact_llf, text = sum(value.loglik for value in values), fault or ""
        except ComputationError as error:
            exact_llf, text = None, str(error)
        if text:
            warnings.append(warning("inaccurate-likelihood", f"by the exact method, {text}"))
    shares = zip(observations_of(problem), likelihood.terms, found.logliks, strict=False)
    fitted = problem.with_values(found.params[parameters.free].to_dict())
    result = Estimate(
        problem=fitted,
        method=method_named(settings.method).name,
        converged=found.converged,
        message=found.message,
        evaluations=found.evaluations,
        records=tuple(RecordFit(o.groups, t.nobs, loglik, t.checksum) for o, t, loglik in shares),
        exact_llf=exact_llf,
        provenance=_provenance(problem, settings, len(found.climbs)),
        _starts=found.climbs,
        _uncertainty=with_sandwich(fitted, found._uncertainty),
        currents=current_fits(fitted, found.logliks[len(problem.records) :]),
    )
    warnings += fit_warnings(result, lost)
    notes = (*data_notes(problem), *fast_solution_notes(result))
    result = replace(result, warnings=tuple(warnings), notes=notes)
    if found.message == _CANCELLED:
        raise Interrupted(result)
    return result


def maximise(
    likelihood: Likelihood,
    settings: FitSettings,
    job: Job | None = None,
    proposals: Proposals | None = None,
    lost: Deficiency | None = None,
    guide: Likelihood | None = None,
    spurious: Test | None = None,
) -> Maximum:
    """The maximum of any likelihood, with its errors. If cancelled, it is the best point so far.

    ``lost`` says what no data could determine. An approximate likelihood is slow, and unreliable
    far from the data, so an exact ``guide`` may be explored in its place. See `set_aside_fast` for
    ``spurious``.
    """
    job, parameters = job or Job(False), likelihood.parameters
    proposals, lost = proposals or Proposals(parameters), lost or Deficiency()
    search = Multistart(likelihood, proposals, settings.seed, settings.max_evaluations, job.workers)
    outcome, uncertainty = None, None
    with suppress(Cancelled), job.stage("Fitting", unit="evaluations") as stage:
        search.show = stage.update
        if settings.starts == 1:
            outcome = search.optimise(search.own)
        elif settings.starts is None and guide is not None:
            exact = search.explored(guide, proposals, "exact start")
            try:
                if not settings.highest:
                    set_aside_fast(exact, spurious)
                outcome = search.optimise(position_of(guide, exact.leader()))
            except ComputationError:
                outcome = search.optimise(search.own)
        else:
            search.explore() if settings.starts is None else search.scatter(settings.starts)
            if not settings.highest:
                set_aside_fast(search, spurious)
            outcome = search.settle()

    position = search.so_far() if outcome is None else outcome.point.position
    values, inaccuracy = likelihood.checked(parameters.complete(position), strict=False)
    if outcome is not None and likelihood.is_unreliable(values):
        message = "the likelihood is not accurate enough at the best point"
        outcome = replace(outcome, curvature=None, converged=False, message=message)
    if outcome is not None and outcome.curvature is not None:
        lower, upper = parameters.free_bounds()
        on_bound = np.minimum(position - lower, upper - position) < 1e-6
        involved = np.isin(parameters.free_names, lost.names)
        uncertainty = Uncertainty.of(outcome.curvature, on_bound, involved, lost.count)
    estimates = parameters.free_values(position)
    found = Maximum(
        likelihood.with_values(estimates),
        tuple(value.loglik for value in values),
        uncertainty,
        converged=outcome is not None and outcome.converged,
        message=_CANCELLED if outcome is None else outcome.message,
        evaluations=search.evaluations,
        climbs=tuple(search.climbs),
        warnings=(inaccuracy,) if inaccuracy else (),
    )
    if found.converged and not found.poorly_determined:
        # On a ridge, equally high points are one maximum. Elsewhere they are rivals.
        return replace(found, climbs=numbered_ties(found.climbs, found.llf, estimates))
    return found


def _provenance(problem: Experiment, settings: FitSettings, climbs: int) -> dict[str, Any]:
    """The versions, settings and input files that made a result.

    Where the fit chose the number of starts itself, ``starts`` is the number that it made.
    """
    paths = filter(Path.is_file, dict.fromkeys(input_files(problem)))
    return {
        "versions": dict(_versions()),
        "settings": {
            "starts": int(settings.starts or max(climbs, 1)),
            "seed": int(settings.seed),
            "max_evaluations": int(settings.max_evaluations),
            "highest": bool(settings.highest),
        },
        "automatic_starts": settings.starts is None,
        "inputs": [{"file": path.name, "sha256": files.sha256(path)} for path in paths],
    }


@cache
def _versions() -> dict[str, str]:
    packages = ("ionchan", "numpy", "scipy", "numba")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}
