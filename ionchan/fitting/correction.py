"""A fit corrected for its recorders, by indirect inference (Gouriéroux, Monfort & Renault 1993).

The ordinary likelihood knows only of a dead time. The corrected parameters are those whose
records, simulated through the filter, noise and idealiser, get the fit that the real ones got.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, check_whole, located
from ionchan.base.job import Job
from ionchan.base.notices import Notice, as_notice, note, warning
from ionchan.experiment.experiment import Experiment, layouts_of, space_of
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.fitting.estimate import Correction, Estimate, corrected
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.storage import check_maximum
from ionchan.likelihood.currents import CurrentTerm, current_terms
from ionchan.likelihood.dwells import DwellTerm, coarse_records, observations_of, observe
from ionchan.likelihood.joint import Likelihood
from ionchan.likelihood.observation import Observation
from ionchan.model.chain import Layout
from ionchan.omission.methods import method_named
from ionchan.records import Groups, Intervals
from ionchan.simulation.recording import Rig, class_amplitudes, false_rate

FILTER_ERROR, NOISE_ERROR = 0.05, 0.05
"""The standard errors that a stated filter's frequency and a stated noise are taken to have."""
SAMPLING_CORRECTED = "sampling-corrected"

_MISSTATED = 0.15
"""How far each way, in logarithms, the effect of a wrong filter or noise is measured."""

# Lengths of simulation, as multiples of the real records'.
_ROUGH, _SLOPE, _FINE, _LEAST_FINE = 1.0, 3.0, 20.0, 6.0

_STEPS, _FINE_ROUNDS = 30, 4
_WEAKEST = 0.7
"""A direction with a larger standard error, in logarithms, is left where the fit put it."""
_FLAT = 0.4
"""A direction with a larger corrected error is not followed once it is within one error."""
_LONGEST_STEP = 0.7
_FURTHEST = math.log(5)
"""Rates that must move further than this owe more to the stated recorder than to the data."""
_FAR, _NEAR = 10.0, 2.0
"""In standard errors: far enough for noise not to matter, and near enough for curvature not to."""
_REACH, _LONGEST_REACH = 5.0, 0.2
"""How far each way a slope is measured: in standard errors, and at most, in logarithms."""
_LEAST_SLOPE, _TURN = 0.02, 0.4
_MOST_DWELLS = 20_000
"""A longer experiment is simulated in pieces of this many, whose scatter shows their variance."""
_LARGEST_FACTOR = 1.5
_FEWEST_ERRORS = 3.0
_FEW_FALSE_GROUPS = 0.05


def needs_correction(experiment: Experiment) -> bool:
    """Whether any record says what it was recorded through."""
    return any(record.recorder is not None for record in experiment.records)


def correct(estimate: Estimate, *, seed: int = 0, job: Job | None = None) -> Correction:
    """The correction of an uncorrected fit that converged."""
    check_whole("seed", seed, 0)
    experiment, uncertainty = estimate.problem, check_maximum(estimate)
    strong, weak = split_directions(uncertainty.determined)
    with (job or Job(False)).stage("Correcting for the recorder", unit="dwells") as stage:
        replicates = Replicates(experiment, experiment, estimate.method, seed, stage.update)
        solver = _Solver(replicates, strong)
        settled = solver.solve() if strong.size else True
        moves = np.zeros((len(strong), 0))
        if settled and strong.size:
            effects = replicates.recorder_effects(solver.position, FILTER_ERROR, NOISE_ERROR)
            moves = solver.basis @ (effects @ strong).T
    covariance = solver.covariance() + weak @ weak.T
    parameters = replicates.parameters
    correction = Correction(
        values=parameters.free_values(solver.position if settled else parameters.start),
        uncertainty=replace(uncertainty, determined=covariance),
        settled=settled,
        steps=solver.steps,
        simulated_dwells=replicates.dwells,
        seed=int(seed),
    )
    warnings = size_warnings(estimate, correction) if settled else _unsettled(solver)
    return replace(
        correction,
        uncertainty=replace(uncertainty, determined=covariance + moves @ moves.T),
        warnings=(*warnings, *assumption_warnings(experiment)),
    )


def with_sampling_recorders(estimate: Estimate) -> Estimate:
    """The fit, with a recorder that only samples for each record whose sampling may bias it."""
    problem = estimate.problem
    if not method_named(estimate.method).exact or not (coarse := coarse_records(problem)):
        return estimate
    records = [
        replace(record, recorder=Recorder("none")) if index in coarse else record
        for index, record in enumerate(problem.records)
    ]
    numbers = ", ".join(str(index + 1) for index in coarse)
    notice = note(
        SAMPLING_CORRECTED,
        f"The sampling of record{'s' * (len(coarse) > 1)} {numbers} is coarse beside the briefest "
        "state, so the fit is corrected for it. A filter would matter more: if there was one, "
        'describe it, as in recorder = { filter = "10 kHz", noise = 0.1 }.',
    )
    return replace(
        estimate,
        problem=replace(problem, records=records),
        warnings=tuple(w for w in estimate.warnings if as_notice(w).code != "coarse-sampling"),
        notes=(*estimate.notes, notice),
    )


def corrected_for_sampling(estimate: Estimate, seed: int, job: Job | None = None) -> Estimate:
    """A fit with no recorder, corrected for coarse sampling if that matters and can be done."""
    if estimate.converged and (sampled := with_sampling_recorders(estimate)) is not estimate:
        with suppress(ComputationError, InputError):
            if (correction := correct(sampled, seed=seed, job=job)).settled:
                return corrected(sampled, correction)
    return estimate


def corrected_fit(experiment: Experiment, seed: int, job: Job) -> Estimate:
    """One climb from the experiment's own values, and any correction that it needs."""
    estimate = fit(experiment, FitSettings(), job)
    if not (estimate.converged and needs_correction(experiment)):
        return corrected_for_sampling(estimate, seed, job)
    estimate = with_sampling_recorders(estimate)
    return corrected(estimate, correct(estimate, seed=seed, job=job))


def split_directions(covariance: Floats) -> tuple[Floats, Floats]:
    """Columns, each one standard error long: the directions that can be corrected, and the rest."""
    variances, vectors = np.linalg.eigh(covariance)
    directions = vectors * np.sqrt(np.abs(variances))
    used, weak = variances > 1e-12 * variances.max(initial=0.0), variances > _WEAKEST**2
    return directions[:, used & ~weak], directions[:, weak]


def slopes(
    sample: Callable[[Floats, int, int], Floats],
    position: Floats,
    directions: Floats,
    replicates_each: float,
    key: int,
) -> tuple[Floats, Floats, list[Floats]]:
    """The slope of the mean of ``sample(position, count, key)`` along each of ``directions``.

    It returns a column for each, the step that each was measured over, and the samples.
    """
    columns, spans, samples = [], [], []
    for number, direction in enumerate(directions.T):
        longest = _LONGEST_REACH / np.abs(direction).max()
        # A step that is shorter needs more replicates, and a longer one can do with fewer.
        reach = min(longest, _REACH * math.sqrt(max(1.0, replicates_each / 4)))
        count = math.ceil(replicates_each * min(6.0, (_REACH / reach) ** 2) - 1e-9)
        up, down = (sample(position + s * reach * direction, count, key + number) for s in (1, -1))
        columns.append((up - down).mean(axis=0) / (2 * reach))
        spans.append(2 * reach * math.sqrt(count))
        samples += [up, down]
    return np.transpose(columns), np.array(spans), samples


class _Solver:
    """Newton's method on the mean score, which is known only with the simulation's noise.

    Scores are in units of their standard deviation for the real records. A move by column i of
    ``basis`` is believed to raise score i by one and to leave the others. So the basis is also a
    square root of the corrected covariance, and without a recorder it stays ``directions``.
    """

    def __init__(self, replicates: "Replicates", directions: Floats) -> None:
        parameters = replicates.parameters
        self.replicates, self._directions, self.basis = replicates, directions, directions
        self.position = parameters.start
        self.bounds = parameters.free_bounds()
        self.steps, self.misfit, self._key = 0, 0.0, 0
        self._variance = np.eye(directions.shape[1])
        self._length, self._turned = math.inf, False

    def solve(self) -> bool:
        """Move to the root, and say whether it was reached."""
        if not self._approach() or self._has_strayed:
            return False
        size = self.basis.shape[1]
        # Long records take long to simulate, so they accept a larger share of simulation error.
        count = self._count(max(_FINE * math.sqrt(self.replicates.share), _LEAST_FINE))
        near, far = (
            _NEAR + math.sqrt(size / (count * self.replicates.share)),
            1.5 * math.sqrt(size) + 1,
        )
        samples: list[Floats] = []
        for left in reversed(range(_FINE_ROUNDS)):
            try:
                if not samples or self.misfit > far or self._turned:
                    samples = self._measure(_SLOPE)
                samples.append(self._sample(self.position, count, self._fresh()))
            except ComputationError:
                return False
            self._variance = _variance(samples, self.replicates.share)
            self._length, score = (
                count * self.replicates.share,
                self._telling(samples[-1].mean(axis=0)),
            )
            self.misfit = float(np.linalg.norm(score))
            wanted = self.position - self.basis @ score
            self.position = self._moved(score, _LONGEST_STEP)
            self.steps += 1
            if self._has_strayed:
                return False
            arrived = self.misfit < near and not self._turned if left else self.misfit < far
            if arrived and np.allclose(wanted, self.position):
                return True
        return False

    @property
    def _has_strayed(self) -> bool:
        return bool(np.abs(self.position - self.replicates.parameters.start).max() > _FURTHEST)

    def covariance(self) -> Floats:
        return self.basis @ self._variance @ self.basis.T * (1 + 1 / self._length)

    def _approach(self) -> bool:
        """Cheap steps, until the score is as small as its noise. False if it stays far larger."""
        count, size = min(self._count(_ROUGH), 8), self.basis.shape[1]
        noise = 1 / math.sqrt(count * self.replicates.share)
        score = self._sample(self.position, 2 * count, 0).mean(axis=0)
        radius, measured = _LONGEST_STEP, False
        while self.steps < _STEPS and radius > 0.02 and not self._has_strayed:
            self.misfit = float(np.linalg.norm(score))
            if self.misfit < noise * math.sqrt(size):
                break
            self.steps += 1
            trial = self._moved(np.where(np.abs(score) > noise / 2, score, 0.0), radius)
            length = float(np.abs(trial - self.position).max())
            try:
                new = self._sample(trial, 2 * count, 0).mean(axis=0)
                ratio = float(np.linalg.norm(new)) / self.misfit
                # Along a curved valley the score can grow while the way to the root shortens.
                ways = np.linalg.norm(self.basis @ np.transpose([new, score]), axis=0)
                gained = ratio < 1 or (self.misfit > _FAR and ways[0] < 0.95 * ways[1])
                if gained:
                    self.position, score, measured = trial, new, False
                    radius = min(1.5 * radius, _LONGEST_STEP)
                if ratio > 0.6 and self.misfit < noise * (1.5 * math.sqrt(size) + 1):
                    break
                if ratio > 0.6 and not measured:
                    self._measure(_ROUGH)
                    measured = True
                    continue
            except ComputationError:
                gained = False
            if not gained:
                radius = length / 2
        self.misfit = float(np.linalg.norm(score))
        return self.misfit < 5 * noise * (math.sqrt(size) + 1)

    def _measure(self, length: float) -> list[Floats]:
        """Bring the basis up to date, and return the samples that were taken.

        Slopes are taken along the covariance's own axes, so that the one or two that are long do
        not limit the steps along the others.
        """
        axes, errors, turn = np.linalg.svd(self.basis, full_matrices=False)
        each, unit = length / self.replicates.share, np.eye(len(errors))
        found, spans, samples = slopes(
            self._sample, self.position, axes * errors, each, self._fresh()
        )
        change, noise = turn @ found - unit, 1 / (math.sqrt(self.replicates.share) * spans)
        # A large change magnifies the errors of the small ones, so it calls for another measure.
        self._turned = bool((np.abs(change) > _TURN + 2 * noise).any())
        slope = unit + (change if self._turned else _heeded(change, noise**2 / 2))
        left, values, right = np.linalg.svd(slope)
        self.basis = (axes * errors) @ (right.T / np.maximum(values, _LEAST_SLOPE)) @ left.T @ turn
        return samples

    def _telling(self, score: Floats) -> Floats:
        """The score, without its parts that chance explains and that only a long move could cancel.

        Where the slow and the fast solutions meet, a whole valley of rates gives the same records.
        Following the noise along it would lead anywhere.
        """
        _, errors, turn = np.linalg.svd(self.basis, full_matrices=False)
        parts = turn @ score
        return np.asarray(turn.T @ np.where((errors > _FLAT) & (np.abs(parts) < 1), 0.0, parts))

    def _moved(self, score: Floats, radius: float) -> Floats:
        step = -self.basis @ score
        step *= min(1.0, radius / max(np.abs(step).max(), 1e-300))
        return np.asarray(np.clip(self.position + step, *self.bounds))

    def _sample(self, position: Floats, count: int, key: int) -> Floats:
        return self.replicates.scores(position, count, key) @ self._directions

    def _count(self, length: float) -> int:
        return math.ceil(length / self.replicates.share - 1e-9)

    def _fresh(self) -> int:
        self._key += self.basis.shape[1] + 1
        return self._key


def _heeded(change: Floats, variance: Floats) -> Floats:
    """Changes that stand out of their noise nearly whole, and the others shrunk to nothing."""
    return np.asarray(change * np.maximum(1 - variance / np.maximum(change**2, 1e-300), 0.0))


def _variance(samples: list[Floats], share: float) -> Floats:
    """That of the real records' score, which is 1 in every direction if the likelihood is right."""
    deviations = np.concatenate([rows - rows.mean(axis=0) for rows in samples])
    freedom = len(deviations) - len(samples)
    unit = np.eye(deviations.shape[1])
    change = share * deviations.T @ deviations / freedom - unit
    values, vectors = np.linalg.eigh(unit + _heeded(change, (1 + unit) / freedom))
    return np.asarray((vectors * np.maximum(values, 0.5)) @ vectors.T)


def _unsettled(solver: _Solver) -> Iterator[Notice]:
    names, (lower, upper) = solver.replicates.parameters.free_names, solver.bounds
    held = (solver.position <= lower) | (solver.position >= upper)
    stopped = [name for name, is_held in zip(names, held, strict=True) if is_held]
    advice = f"Widen the bounds of {', '.join(stopped)}. " if stopped else ""
    yield warning(
        "correction-unsettled",
        f"the correction for the recorder did not settle: after {solver.steps} steps, simulated "
        f"records still differ from the data by {solver.misfit:.2g} standard errors. So the values "
        f"are uncorrected, and have no standard errors. {advice}The mechanism may not fit, or the "
        "recorder's filter or noise may be wrong. Heed any other warning first.",
        *stopped,
    )


class Replicates:
    """Simulates the records of ``truth``, and scores them by the likelihood of ``judge``.

    The score is the gradient of that log-likelihood at ``judge``'s own values, in its free
    coordinates, for records as long as the real ones. Where those values are the fit of the real
    records, a mean score of zero says that the simulated ones would be given the same fit
    (Gallant & Tauchen 1996). So no simulated record has to be fitted.
    """

    def __init__(
        self,
        truth: Experiment,
        judge: Experiment,
        method: str,
        seed: int,
        on_replicate: Callable[[int], object] = lambda dwells: None,
    ) -> None:
        self.parameters, self._judged = space_of(truth), space_of(judge)
        self._layouts = list(zip(layouts_of(truth), layouts_of(judge), strict=True))
        self._method, self._seed, self._on_replicate = method, seed, on_replicate
        self._real = observations_of(judge)
        self._point = self._judged.start
        whole = [observation.design for observation in self._real]
        self.share = min(1.0, _MOST_DWELLS / sum(design.dwells for design in whole))
        """The length of one replicate, as a share of the real records'."""
        self._currents = list(zip(current_terms(truth), current_terms(judge), strict=True))
        if self._currents:  # A current cannot be shortened, so nothing is.
            self.share = 1.0
        self._designs = [design.scaled(self.share) for design in whole]
        self._weights = [a.dwells / b.dwells for a, b in zip(whole, self._designs, strict=True)]
        self.dwells = 0
        """How many have been simulated."""

    def real_score(self) -> Floats:
        """That of the real records."""
        return self._score(self._real, [judged for _, judged in self._currents])

    def scores(self, position: Floats, count: int, key: int) -> Floats:
        """A row for each of ``count`` replicates at the truth's free coordinates ``position``.

        Replicates with the same ``key`` are made from the same random numbers.
        """
        rows = []
        for number in range(count):
            replicates = self.observations(position, key, number)
            scores = [self._score([replicate]) for replicate in replicates]
            rows.append(np.array(self._weights) @ scores)
            if self._currents:
                rows[-1] += self._score([], self._simulated_currents(position, key, number))
        return np.array(rows)

    def _simulated_currents(self, position: Floats, key: int, number: int) -> list[CurrentTerm]:
        """One replicate of each macroscopic current, under the judge's mechanism."""
        coordinates, terms = self.parameters.complete(position), []
        rng = np.random.default_rng([self._seed, key, number, len(self._designs)])
        for true, judged in self._currents:
            own = coordinates[self.parameters.positions(true.names)]
            terms.append(judged.with_samples(true.samples(own, rng, few=True)))
        return terms

    def recorder_effects(
        self, position: Floats, filter_error: float, noise_error: float, length: float = 1.0
    ) -> Floats:
        """How the mean score changes with such an error in the log of every filter, and of noise.

        There is a row for each. ``length`` is that of each simulation, over the real records'.
        """
        count, effects = math.ceil(length / self.share - 1e-9), np.zeros((2, len(self._point)))
        recorders = [design.conditions.recorder for design in self._designs]
        if all(recorder is None or recorder.only_samples for recorder in recorders):
            return effects
        for row, error in enumerate([filter_error, noise_error]):
            up, down = (
                self._misstated(*np.exp(side * _MISSTATED * np.eye(2)[row])).scores(
                    position, count, 0
                )
                for side in (1, -1)
            )
            effects[row] = (up - down).mean(axis=0) * error / (2 * _MISSTATED)
        return effects

    def _misstated(self, filter: float, noise: float) -> "Replicates":
        """A copy whose recorders have their frequencies and noises multiplied by these factors."""
        other = copy.copy(self)
        other._designs = [
            replace(design, conditions=_scaled(design.conditions, filter, noise))
            for design in self._designs
        ]
        return other

    def observations(self, position: Floats, key: int, number: int) -> list[Observation]:
        """One replicate of each record, under the judge's mechanism."""
        coordinates, replicates = self.parameters.complete(position), []
        for index, (design, layouts) in enumerate(zip(self._designs, self._layouts, strict=True)):
            rng = np.random.default_rng([self._seed, key, number, index])
            with located(f"record {index + 1}, as simulated"):
                record = design.simulated(
                    layouts[0].chain(coordinates[: len(layouts[0].parameters.names)]), rng
                )
                try:
                    replicates.append(observe(record, layouts[1]))
                except InputError as error:
                    raise ComputationError(str(error)) from error
        dwells = sum(replicate.dwells for replicate in replicates)
        self.dwells += dwells
        self._on_replicate(dwells)
        return replicates

    def _score(
        self, observations: Sequence[Observation], currents: Sequence[CurrentTerm] = ()
    ) -> Floats:
        dwells = [DwellTerm(observation, self._method) for observation in observations]
        likelihood = Likelihood(self._judged, [*dwells, *currents])
        gradient = likelihood.with_gradient(self._point).gradient
        assert gradient is not None
        return gradient


def _scaled(record: Record, filter: float, noise: float) -> Record:
    if (recorder := record.recorder) is None:
        return record
    further = [
        replace(each, frequency=filter * each.frequency) for each in recorder.further_filters
    ]
    recorder = replace(
        recorder,
        filter=filter * recorder.filter,
        further_filters=tuple(further),
        noise=noise * recorder.noise,
        open_noise=noise * recorder.open_noise,
    )
    return replace(record, recorder=recorder)


def size_warnings(estimate: Estimate, correction: Correction) -> Iterator[Notice]:
    """A warning of the parameters that owe more to the stated recorder than can be trusted."""
    parameters = space_of(estimate.problem)
    moves = (parameters.coordinates(correction.values) - parameters.coordinates())[parameters.free]
    errors = np.sqrt(np.diag(correction.uncertainty.determined))
    large = np.abs(moves) > np.maximum(np.log(_LARGEST_FACTOR), _FEWEST_ERRORS * errors)
    lost = corrected(estimate, correction).poorly_determined
    if lost := [name for name in lost if name not in estimate.poorly_determined]:
        yield warning(
            "poorly-determined",
            "through the recorder, a wide range of values gives much the same records, so these "
            f"have no standard error: {', '.join(lost)}. The states are about as brief as the dead "
            "time. Fix or tie a rate, or record with less noise and a wider bandwidth.",
            *lost,
        )
    if (left := estimate.poorly_determined) and np.any(np.abs(moves) > _FEWEST_ERRORS * errors):
        yield warning(
            "correction-partial",
            f"the correction for the recorder could not move {', '.join(left)}, which the ordinary "
            "fit does not determine. If the recorder hid their effect, the other values are off by "
            "more than their standard errors. Confirm them at a longer dead time.",
            *left,
        )
    if large.any():
        names = [
            name + (f" (times {np.exp(move):.2g})" if is_log else "")
            for name, move, is_log, is_large in zip(
                parameters.free_names, moves, parameters.logarithmic[parameters.free], large,
                strict=True,
            )
            if is_large
        ]  # fmt: skip
        yield warning(
            "correction-large",
            f"the correction for the recorder is large for {', '.join(names)}. They rest on the "
            "stated filter and noise, in which their errors allow for an error of only 5%. "
            f"Confirm them at a longer dead time.{''.join(_suggestions(estimate.problem))}",
            *np.array(parameters.free_names)[large],
        )
    elif any(map(_is_within_rise, estimate.problem.records)):
        yield warning(
            "dead-time-within-rise",
            "a dead time is shorter than its filter's rise time, so the correction depends on the "
            "exact filter. The errors allow for 5%. If it is stated 20% wrong, fast rates can be "
            "as wrong. Confirm them at a longer dead time."
            + "".join(_suggestions(estimate.problem)),
        )


def _is_within_rise(record: Record) -> bool:
    if record.recorder is None or record.recorder.only_samples:
        return False
    timing = record.timing
    shortest = min(timing.dead_time.open, timing.dead_time.closed) + (timing.sampling or 0) / 2
    return shortest < 0.95 * record.recorder.analogue.rise_time


def assumption_warnings(experiment: Experiment) -> Iterator[Notice]:
    """What the simulation had to assume of the records."""
    pairs = zip(experiment.records, layouts_of(experiment), strict=True)
    for number, (record, layout) in enumerate(pairs, start=1):
        if text := _assumed_levels(record, layout):
            yield warning("assumed-amplitudes", text).about(f"record {number}")
        if text := _false_groups(record, layout):
            yield warning("false-groups", text).about(f"record {number}")


def _false_groups(record: Record, layout: Layout) -> str:
    groups, t_crit = record.dwells, record.timing.t_crit
    if record.recorder is None or t_crit is None or not isinstance(groups, Groups):
        return ""
    intervals, rig = record.intervals, Rig.of(record, layout)
    assert isinstance(intervals, Intervals)
    idle = intervals.duration[intervals.usable].sum() - groups.durations.sum()
    share = idle * false_rate(rig.recorder, rig.sampling, rig.dead_time.open) / len(groups)
    if share < _FEW_FALSE_GROUPS:
        return ""
    return (
        f"noise may have made {min(share, 1):.0%} of the groups, in the gaps beyond t_crit. The "
        "correction allows for them well only if the mechanism describes those gaps too. A longer "
        "dead time avoids this."
    )


def _assumed_levels(record: Record, layout: Layout) -> str:
    if record.recorder is None or layout.channels > 1:
        return ""
    known, classes = record.recorder.idealiser.amplitudes, len(layout.classes)
    if classes > 2 and len(known) == 2 and class_amplitudes(record, layout) is None:
        return (
            "the correction takes each class's current to be in proportion to its level. If it is "
            "not, give each class its amplitude in [classes]."
        )
    if Rig.of(record, layout).merges and not record.drop_stacked:
        return (
            f"the trace was idealised with {len(known) - 1} open levels, but the mechanism has "
            "one, so the correction takes every opening to be of the usual size. Describe the "
            "levels by [classes] or by channels."
        )
    return ""


def _suggestions(experiment: Experiment) -> Iterator[str]:
    for number, record in enumerate(experiment.records, start=1):
        if record.recorder is not None:
            timing = record.timing
            suggested = record.recorder.dead_time(timing.sampling).dead_time
            if suggested - (timing.sampling or 0) / 2 > 1.001 * timing.dead_time.closed:
                yield f" For record {number}, try {units.format_time(suggested)}."
