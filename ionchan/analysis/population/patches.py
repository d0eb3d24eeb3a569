"""The work on each patch: its own fit, and its likelihood near where the population puts it."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.analysis.population.mixed_model import USUAL_SPREAD, MixedModel, Quadratic
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, located
from ionchan.base.job import Cancelled, Job, Workers
from ionchan.base.notices import Notice, as_notice
from ionchan.base.parallel import run_tasks
from ionchan.base.parallel.checkpoint import Checkpoint, Result, as_stored
from ionchan.experiment.experiment import (
    Experiment,
    labels_of,
    mechanism_of,
    place_of,
    refuse_currents,
    space_of,
)
from ionchan.experiment.identity import identity
from ionchan.experiment.record import Record
from ionchan.fitting.correction import correct, needs_correction, with_sampling_recorders
from ionchan.fitting.estimate import Estimate, RecordFit
from ionchan.fitting.fast_solution import DECISIVE
from ionchan.fitting.fit import FitSettings, fit, maximise
from ionchan.fitting.identifiability import deficiency
from ionchan.fitting.multistart import HIGHER
from ionchan.fitting.optimiser import Curvature, Optimiser
from ionchan.fitting.residuals import misfits, residuals
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.likelihood.dwells import coarse_records, sampling_warnings
from ionchan.likelihood.joint import likelihood_of
from ionchan.likelihood.term import Value

ONE_COHORT = "all"
MISFIT = 0.01
"""The level of the test of residuals, shared among all the patches."""

_MOST_POOLED, _MOST_EVALUATIONS = 4, 600
_ENOUGH_ROUNDS, _MOST_ROUNDS = 3, 10
_SAME_BASIN, _NEAR, _LONGEST_STEP = 0.75, 0.1, 1.0
"""Distances in any free coordinate: within which a patch's own fit is on the cohort's maximum,
within which a quadratic holds, and by which a mean may move in one round."""
_SAME_FIT = 4.0
"""In standard errors."""
_WORTH_PROCESSES, _BATCH = 20.0, 64
"""Seconds of work; and how many patches are packed together, since each task unpacks them all."""


@dataclass(eq=False)
class Member:
    """One patch in one cohort, and what is known of it so far. Positions are free coordinates."""

    patch: str
    cohort: str
    experiment: Experiment
    own: Result = field(default_factory=dict)
    """Its own fit, as `_own_fit` gives it."""
    quadratic: Quadratic | None = None
    height: float = -np.inf
    """The log-likelihood at the quadratic's point."""
    elsewhere: float = 0.0
    """By how much another maximum is higher than the one near its cohort's means."""
    failure: str = ""
    warnings: Sequence[str] = ()
    is_corrected: bool = False

    @cached_property
    def fingerprint(self) -> Any:
        """Its mechanism, conditions and data."""
        records = self.experiment.records
        conditions = identity(self.experiment.mechanism, [r.replicate() for r in records])
        return conditions, [record.checksum for record in records]

    @property
    def near(self) -> Quadratic:
        """The quadratic of a member that has not failed."""
        assert self.quadratic is not None
        return self.quadratic

    @property
    def uncertainty(self) -> Uncertainty | None:
        """That of its own fit, if that converged."""
        stored = self.own.get("uncertainty")
        return None if stored is None else Uncertainty.from_json(stored)

    @property
    def errors(self) -> Floats:
        """Of its own fit: NaN for a coordinate that it does not determine."""
        each, uncertainty = np.eye(len(space_of(self.experiment).free_names)), self.uncertainty
        return np.sqrt(
            np.diag(each * np.nan if uncertainty is None else uncertainty.covariance(each))
        )


def members_of(experiment: Experiment) -> list[Member]:
    """The experiment's records, gathered by patch and cohort."""
    refuse_currents(experiment, "a population")
    space, labels = space_of(experiment), labels_of(experiment.records)
    if not space.free_names:
        raise InputError("every parameter is fixed, so patches cannot differ. Free some.")
    for rate in experiment.mechanism.rates:
        if rate.per == "record" or (rate.per == "patch" and rate.fixed):
            raise InputError(
                f"rate '{rate.name}' has a value for each {rate.per}, and a population gives every "
                "free rate a value for each patch. Remove its per."
            )
    if any(cohorts := [label["cohort"] for label in labels]) and None in cohorts:
        raise InputError(
            f"record {cohorts.index(None) + 1} is in no cohort, though others are. Add, for "
            'example, cohort = "wild type".'
        )
    gathered: dict[tuple[str, str], list[int]] = {}
    for index, label in enumerate(labels):
        with located(place_of(experiment, index + 1)):
            _ = experiment.records[index].dwells
        gathered.setdefault((str(label["patch"]), label["cohort"] or ONE_COHORT), []).append(index)
    return [
        Member(
            *names,
            Experiment(mechanism_of(experiment, own[0] + 1), [experiment.records[i] for i in own]),
        )
        for names, own in gathered.items()
    ]


def conditions_in(records: Sequence[Record]) -> tuple[Any, ...]:
    """The concentrations and voltages of some records, in a form that can be sorted."""
    return tuple((*sorted(r.concentrations.items()), ("", r.voltage or 0.0)) for r in records)


class Runner:
    """Does pieces of work on a job's workers, and keeps each result under all that it depends on.

    So a stopped run resumes, and a run with one more patch finds the others' own fits.
    """

    def __init__(self, job: Job, checkpoint: Path | None) -> None:
        self.job = job
        self._file = None if checkpoint is None else Checkpoint(checkpoint, {"of": "population"})
        self._saved = {} if self._file is None else self._file.resume(0)
        self._version = version("ionchan")

    def map(
        self, label: str, work: Callable[..., Result], calls: Sequence[tuple[Any, ...]]
    ) -> list[Result]:
        """``work(member.experiment, *more)`` for each call, which is ``(member, *more)``."""
        keys = []
        for member, *more in calls:
            content = as_stored([self._version, work.__name__, member.fingerprint, more])
            keys.append(int(hashlib.sha256(json.dumps(content).encode()).hexdigest()[:15], 16))
        waiting = [i for i, key in enumerate(keys) if key not in self._saved]
        if waiting:
            tasks = [partial(work, calls[i][0].experiment, *calls[i][1:]) for i in waiting]
            with self.job.stage(label, len(tasks), unit="patches") as stage:
                for number, result in self._finished(tasks):
                    self._saved[key := keys[waiting[number]]] = result
                    if self._file is not None:
                        self._file.add(key, result)
                    stage.update()
        return [self._saved[key] for key in keys]

    def _finished(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
        """Unless the user chose the workers, other processes start only if the work is long."""
        workers, done, pace = self.job.workers, 0, np.inf
        is_chosen = workers.jobs is not None or workers.scheduler is not None
        while done < len(tasks):
            shared = is_chosen or (done > 1 and pace * (len(tasks) - done) > _WORTH_PROCESSES)
            size = len(tasks) if workers.scheduler else _BATCH if shared else 1
            batch, started = tasks[done : done + size], time.perf_counter()
            results = run_tasks(
                partial(_call, batch), len(batch), seed=0, workers=workers if shared else Workers(1)
            )
            with closing(results):
                yield from ((done + number, result) for number, result in results)
            done, pace = done + len(batch), min(pace, time.perf_counter() - started)


def _call(tasks: Sequence[Callable[[], Result]], index: int, _: object) -> Result:
    try:
        return tasks[index]()
    except ComputationError as error:
        return {"failure": str(error).rstrip(".")}


def fit_members(members: list[Member], runner: Runner, seed: int) -> tuple[Floats, bool]:
    """Give each member its own fit and its quadratic, or else its ``failure``.

    It returns a row of rough means for each cohort, and whether those have settled.
    """
    fits = runner.map("Fitting each patch", _own_fit, [(member, None) for member in members])
    for member, own in zip(members, fits, strict=True):
        member.own = own
    cohorts = list(dict.fromkeys(member.cohort for member in members))
    centres = _centres(members, cohorts, runner, seed)
    _begin(members, [centres[cohorts.index(member.cohort)] for member in members], runner)
    lower, upper = space_of(members[0].experiment).free_bounds()
    for done in range(_MOST_ROUNDS):
        usable = [member for member in members if not member.failure]
        model = model_of(usable, cohorts, centres)
        step, moved = model.means - centres, []
        # A mode in a flat valley may never come to rest, though it moves no mean.
        if settled := done >= _ENOUGH_ROUNDS and bool(np.all(np.abs(step) < model.errors / 2)):
            break
        centres = np.clip(centres + step / max(1, np.abs(step).max() / _LONGEST_STEP), lower, upper)
        for member, mode in zip(usable, model.modes, strict=True):
            near = member.near
            # In a paired design, the centre of a member's prior depends on its partners.
            centre = mode - model.variances * near.slope(mode)
            centre += (centres - model.means)[cohorts.index(member.cohort)]
            if np.abs(np.clip(mode, lower, upper) - near.point).max() > _NEAR:
                moved.append((member, near.point, near.information, centre, model.variances))
        _expand(moved, runner)
        if settled := all(np.abs(m.near.point - start).max() < _NEAR for m, start, *_ in moved):
            break
    _reconcile([member for member in members if not member.failure], runner)
    _correct([m for m in members if not m.failure and _is_distorted(m)], runner, seed)
    return centres, settled


def model_of(members: Sequence[Member], cohorts: Sequence[str], centres: Floats) -> MixedModel:
    """The mixed model of members that have their quadratics."""
    if not members:
        raise ComputationError("no patch could be fitted. Try `ionchan fit` on one of them.")
    quadratics = [member.near for member in members]
    numbers = [cohorts.index(member.cohort) for member in members]
    return MixedModel(quadratics, [member.patch for member in members], numbers, centres)


def _centres(members: list[Member], cohorts: list[str], runner: Runner, seed: int) -> Floats:
    """For each cohort, the medians of its patches' own fits, unless most of those are poor.

    Then a few patches are pooled, and searched from many starts. That begins at the first cohort's
    centre, so that states keep their roles. What is not determined stays there, or at the guesses.
    """
    centres: list[Floats] = []
    for cohort in cohorts:
        own = [member for member in members if member.cohort == cohort]
        start = centres[0] if centres else space_of(own[0].experiment).start
        good = [m for m in own if m.uncertainty is not None and m.own["p"] >= MISFIT]
        if 2 * len(good) < len(own):
            distinct = {conditions_in(m.experiment.records): m for m in reversed(own)}
            chosen = [distinct[conditions] for conditions in sorted(distinct)]
            chosen = chosen[:: math.ceil(len(chosen) / _MOST_POOLED)]
            records = [record for member in chosen for record in member.experiment.records]
            good = [pool := Member("", cohort, Experiment(own[0].experiment.mechanism, records))]
            (pool.own,) = runner.map(f"Searching in {cohort}", _search, [(pool, start, seed)])
            if "failure" in pool.own:
                raise ComputationError(f"cohort '{cohort}': {pool.own['failure']}.")
        points = np.ma.masked_invalid([m.own["point"] + 0 * m.errors for m in good])
        centres.append(np.ma.filled(np.ma.median(points - start, axis=0), 0.0) + start)
    return np.array(centres)


def _begin(members: list[Member], centres: list[Floats], runner: Runner) -> None:
    """A member's own fit serves if it is whole and near its centre. The rest climb from there."""
    calls = []
    for member, centre in zip(members, centres, strict=True):
        point, uncertainty = np.array(member.own.get("point", centre)), member.uncertainty
        information = None
        if uncertainty is not None and np.isfinite(member.errors).all():
            information = uncertainty.information
            if np.abs(point - centre).max() < _SAME_BASIN:
                member.quadratic = Quadratic(point, np.zeros_like(point), information)
                member.height = member.own["height"]
                continue
        variances = np.full(len(centre), (2 * USUAL_SPREAD) ** 2)
        calls.append((member, centre, information, centre, variances))
    _expand(calls, runner)


def _expand(calls: Sequence[tuple[Any, ...]], runner: Runner) -> None:
    """Move members' quadratics to their modes. One that fails keeps any that it had."""
    results = runner.map("Fitting within the population", _mode, calls)
    for (member, *_), found in zip(calls, results, strict=True):
        if "failure" not in found:
            parts = (np.array(found[key]) for key in ("point", "gradient", "information"))
            member.quadratic, member.height = Quadratic(*parts).concave(), found["height"]
        elif member.quadratic is None:
            member.failure = found["failure"]


def _reconcile(members: list[Member], runner: Runner) -> None:
    """Fit again, from its mode, each member whose own fit may be on another maximum."""
    calls = []
    for member in members:
        point, lead = member.near.point, member.own.get("height", -np.inf) - member.height
        apart = np.abs(member.own.get("point", point) - point) > _SAME_FIT * member.errors
        if member.uncertainty is None or apart.any() or not -HIGHER < lead < DECISIVE:
            calls.append((member, point))
    results = runner.map("Checking the maxima", _own_fit, calls)
    for (member, _), found in zip(calls, results, strict=True):
        if "failure" not in found:
            member.elsewhere = member.own.get("height", -np.inf) - found["height"]
            member.own = found


def _is_distorted(member: Member) -> bool:
    """Whether it has a recorder, or is sampled so coarsely that that alone biases it."""
    experiment = member.experiment
    if needs_correction(experiment):
        return True
    is_sampled = any(record.timing.sampling for record in experiment.records)
    return is_sampled and bool(coarse_records(_at(experiment, member.near.point)))


def _correct(members: list[Member], runner: Runner, seed: int) -> None:
    """Move each member's quadratic, and its own fit, by the bias that its recorder causes."""
    calls = [
        (member, member.near.point, member.near.information, member.own.get("point"), seed)
        for member in members
    ]
    results = runner.map("Correcting for the recorder", _correction, calls)
    for member, found in zip(members, results, strict=True):
        if "failure" in found:
            if needs_correction(member.experiment):
                member.failure = found["failure"]
            else:
                member.warnings = sampling_warnings(_at(member.experiment, member.near.point))
            continue
        move, information = np.array(found["move"]), np.array(found["information"])
        member.quadratic = Quadratic(
            member.near.point + move, member.near.gradient, information
        ).concave()
        member.warnings = [Notice(**notice) for notice in found["warnings"]]
        member.is_corrected = True
        if "point" in member.own:
            member.own = {**member.own, **found["misfit"], "point": member.own["point"] + move}


def _at(experiment: Experiment, position: Any) -> Experiment:
    if position is None:
        return experiment
    return experiment.with_values(space_of(experiment).free_values(np.asarray(position)))


def _own_fit(experiment: Experiment, start: Floats | None) -> Result:
    """One climb, from ``start`` or the guesses: its end, any errors, and the test of residuals."""
    likelihood = likelihood_of(experiment, "exact")
    if start is not None:
        likelihood = likelihood.with_values(likelihood.parameters.free_values(start))
    settings = FitSettings(max_evaluations=_MOST_EVALUATIONS)
    found = maximise(likelihood, settings, lost=deficiency(experiment))
    if not found.converged and "interrupted" in found.message:
        raise Cancelled  # A point half way up must not be kept as its fit.
    point = found.likelihood.parameters.start
    return {
        "point": point,
        "height": found.llf,
        "uncertainty": found._uncertainty and found._uncertainty.to_json(),
        **({"p": 1.0} if needs_correction(experiment) else _misfit(_at(experiment, point))),
    }


def _misfit(problem: Experiment, truth: Experiment | None = None) -> Result:
    """The least p of the tests of residuals, with Bonferroni's correction, and what fails."""
    found = residuals(problem, truth)
    tests = found.table.filter(regex="^p_").to_numpy(float)
    tests = tests[np.isfinite(tests)]
    return {"p": float(tests.min(initial=1) * max(len(tests), 1)), "misfits": misfits(found)}


def _search(experiment: Experiment, start: Floats, seed: int) -> Result:
    found = fit(_at(experiment, start), FitSettings(starts=None, seed=seed), Job(False, 1))
    uncertainty = found._uncertainty and found._uncertainty.to_json()
    return {"point": space_of(found.problem).start, "uncertainty": uncertainty}


def _mode(
    experiment: Experiment, start: Floats, guess: Floats | None, centre: Floats, variances: Floats
) -> Result:
    """The quadratic at the mode under a normal prior. ``guess`` is one at the information."""
    likelihood, precision = likelihood_of(experiment, "exact"), np.diag(1 / variances)

    def posterior(position: Floats) -> Value:
        value, pull = likelihood.with_gradient(position), precision @ (centre - position)
        loglik = value.loglik - float(pull @ (centre - position)) / 2
        return Value(loglik, value.error, pull + np.asarray(value.gradient))

    optimiser = Optimiser(
        posterior,
        *likelihood.parameters.free_bounds(),
        max_evaluations=_MOST_EVALUATIONS,
        smooth=likelihood.differentiable,
        nobs=likelihood.nobs,
        retreat=likelihood.retreat(),
        extremeness=likelihood.extremeness,
    )
    outcome = optimiser.run(
        start, precision + (optimiser.first_information if guess is None else guess)
    )
    if outcome.curvature is None:
        raise ComputationError(outcome.message)
    point = outcome.point
    pull = precision @ (centre - point.position)
    return {
        "point": point.position,
        "height": point.loglik + pull @ (centre - point.position) / 2,
        "gradient": point.gradient - pull,
        "information": outcome.curvature.information - precision,
    }


def _correction(
    experiment: Experiment, point: Floats, information: Floats, own: Floats | None, seed: int
) -> Result:
    """The move from ``point`` to the values whose recorded dwells would be fitted there."""
    problem, space = _at(experiment, point), space_of(experiment)
    uncertainty = Uncertainty.of(Curvature(information, 0.0), np.zeros(len(point), bool))
    records = tuple(RecordFit(0, 0, 0.0, record.checksum) for record in problem.records)
    estimate = Estimate(problem, "exact", True, "", 0, records, None, {}, _uncertainty=uncertainty)
    estimate = with_sampling_recorders(estimate)
    # With one seed for all patches, the simulations' errors would not average out.
    correction = correct(estimate, seed=seed + int(records[0].checksum[:8], 16))
    if not correction.settled:
        raise ComputationError(
            "the correction for its recorder did not settle. Check the filter and the noise, or "
            "lengthen its dead time"
        )
    move = space.with_values(correction.values).start - point
    fitted = point if own is None else np.array(own)
    return {
        "move": move,
        "information": correction.uncertainty.information,
        "misfit": _misfit(_at(estimate.problem, fitted), _at(estimate.problem, fitted + move)),
        "warnings": [as_notice(text).as_json() for text in correction.warnings],
    }
