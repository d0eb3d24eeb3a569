"""Multistart optimisation: which starting points are tried, and when there have been enough.

A *climb* is one run of the optimiser from one starting point. Climbs run in rounds, each of which
depends only on the seed and on the rounds before it. So the result is the same on any number of
processes.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, located
from ionchan.base.job import Workers
from ionchan.base.parallel import run_tasks
from ionchan.experiment.current import steps_of
from ionchan.experiment.experiment import Experiment, space_of, values_of
from ionchan.experiment.record import times_by_class
from ionchan.fitting.optimiser import Abandoned, Optimiser, Outcome
from ionchan.likelihood.currents import current_terms
from ionchan.likelihood.joint import Likelihood, likelihood_of
from ionchan.model.parameters import ParameterSpace

HIGHER = 0.02
"""A log-likelihood that exceeds another by more than this belongs to another maximum."""
NEAR = 5.0
"""A maximum within this much of the best is its rival: the data hardly choose between them."""

_APART = 0.25
"""Equally high points are different maxima if some value differs by this share."""
DROPPED = "it was dropped, as too far below the best and rising too slowly"
_AT_REST = "converged"
_SAME_PLACE = 0.1
_CAUTION = 6.0
"""Later climbs assume more curvature than the first. They end sooner, and nearer their starts."""
_PATIENCE = 6.0
"""A climb is dropped if, at its recent pace, it needs more spells than this to near the best."""
_FAST_EXIT, _SLOW_EXIT = 4.0, 1.0
"""The exit rate of the briefer state of a link, times the dead time, in a fast or a slow start."""
_MOST_LINKS = 3
_SHAPES = math.log(0.4), math.log(2.5)
_MOST_CONFIRMED = 4
_ROUND = 4
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 10
"""A mechanism with few parameters needs less: one start for each, in whole rounds."""
_MOST_FAST_SLOW_ROUNDS = 3
_SCATTER = 10.0
_WORTH_PROCESSES = 20.0
"""Seconds of work. Each process takes a few to start."""

_Points = Sequence[tuple[str, Floats]]


@dataclass(frozen=True)
class Climb:
    """Where the climb from one starting point ended. ``loglik`` is None if it could not begin.

    Its ``origin`` is "given", "scattered", "fast", "slow" or "markov". Maxima that are equally
    high, at different values, differ in ``tie``. One that is ``fast`` was set aside, as a fast
    solution that the data do not demand.
    """

    loglik: float | None
    converged: bool
    evaluations: int
    message: str
    values: dict[str, float]
    origin: str = ""
    tie: int = 0
    fast: bool = False

    @property
    def height(self) -> float:
        """The log-likelihood, or minus infinity."""
        return -float("inf") if self.loglik is None else self.loglik


def distinct_maxima(climbs: Sequence[Climb]) -> list[dict[str, Any]]:
    """Each maximum's ``loglik``, how many ``starts`` reached it, and its parameters' ``values``.

    The highest comes first, but those that were set aside as ``fast`` come last.
    """
    maxima = []
    for fast in (False, True):
        left = [climb for climb in climbs if climb.converged and climb.fast == fast]
        while left:
            floor = max(climb.height for climb in left) - HIGHER
            top = [climb for climb in left if climb.height >= floor]
            for tie in sorted({climb.tie for climb in top}):
                first, *rest = (climb for climb in top if climb.tie == tie)
                maxima.append(
                    {
                        "loglik": first.loglik,
                        "starts": 1 + len(rest),
                        "values": first.values,
                        "fast": fast,
                    }
                )
            left = [climb for climb in left if climb.height < floor]
    return maxima


def rivals(climbs: Sequence[Climb]) -> list[dict[str, Any]]:
    """The `distinct_maxima` that are `NEAR` the best, without itself and fast solutions."""
    maxima = distinct_maxima([climb for climb in climbs if not climb.fast])
    return [maximum for maximum in maxima[1:] if maximum["loglik"] > maxima[0]["loglik"] - NEAR]


def numbered_ties(
    climbs: Sequence[Climb], loglik: float, values: Mapping[str, float]
) -> tuple[Climb, ...]:
    """The climbs, with ``tie`` set for those as high as a fit that are at other ``values``.

    Values are compared in order of size, so that states which have swapped names are no tie.
    """
    places, marked = [np.sort(np.abs(list(values.values())))], []
    for climb in climbs:
        tie = 0
        if climb.converged and abs(climb.height - loglik) < HIGHER:
            place = np.sort(np.abs(list(climb.values.values())))
            same = [
                (abs(place - other) <= _APART * np.maximum(place, other)).all() for other in places
            ]
            tie = same.index(True) if any(same) else len(places)
            places += [place] * (not any(same))
        marked.append(replace(climb, tie=tie))
    return tuple(marked)


@dataclass(frozen=True)
class ClimbTask:
    """The task of climbing from each of ``points``, which are origins and positions.

    Given the ``known`` maxima, a climb is brief: it ends on meeting one, is dropped if it lags
    far behind the best, and does not measure the curvature. It also ends, as if at a maximum,
    once a spell of steps has gained less than ``negligible``.
    """

    likelihood: Likelihood
    points: Sequence[tuple[str, Floats]]
    max_evaluations: int
    known: Sequence[Climb] | None = None
    negligible: float = 1e-3

    def __call__(self, index: int, _: np.random.Generator) -> dict[str, Any]:
        return vars(self.climb(index, lambda _: None))

    def climb(self, index: int, on_evaluation: Callable[[Optimiser], None]) -> Climb:
        (origin, position), parameters = self.points[index], self.likelihood.parameters
        optimiser = Optimiser.of(self.likelihood, max_evaluations=self.max_evaluations)
        heights: list[float] = []
        spell = 6 + len(position) // 3

        def judge(height: float) -> None:
            on_evaluation(optimiser)
            heights.append(height)
            if not self.known or optimiser.best is None:
                return
            if self._met(optimiser) is not None:
                raise Abandoned(_AT_REST)
            if len(heights) >= 2 * spell:
                gain = height - heights[-1 - spell]
                behind = max(known.height for known in self.known) - NEAR - height
                if behind > _PATIENCE * gain:
                    raise Abandoned(DROPPED)
                if gain < self.negligible:
                    raise Abandoned(_AT_REST)

        try:
            go = optimiser.run if self.known is None else optimiser.climb
            information = _CAUTION * optimiser.first_information if self.known else None
            outcome = go(position, information, on_evaluation=judge)
        except ComputationError as error:
            return Climb(None, False, optimiser.evaluations, str(error), {}, origin)
        if (met := self._met(optimiser)) is not None:
            return Climb(met.loglik, True, optimiser.evaluations, met.message, met.values, origin)
        point, values = outcome.point, parameters.free_values(outcome.point.position)
        converged = outcome.converged or outcome.message == _AT_REST
        return Climb(
            point.loglik, converged, optimiser.evaluations, outcome.message, values, origin
        )

    def _met(self, optimiser: Optimiser) -> Climb | None:
        """The known maximum that the optimiser is about to reach."""
        assert optimiser.best is not None
        for known in self.known or ():
            if known.values and -HIGHER < known.height - optimiser.best.loglik < 0.5:
                place = position_of(self.likelihood, known)
                if np.abs(place - optimiser.best.position).max(initial=0.0) < _SAME_PLACE:
                    return known
        return None


def position_of(likelihood: Likelihood, climb: Climb) -> Floats:
    """Where a climb ended, in the free coordinates."""
    parameters = likelihood.parameters
    values = parameters.stated.copy()
    values[parameters.free] = [climb.values[name] for name in parameters.free_names]
    return parameters.to_coordinates(values)[parameters.free]


class Proposals:
    """Starting points in a space's free coordinates, scattered about its own values.

    The optimiser clips them to its bounds.
    """

    def __init__(self, parameters: ParameterSpace) -> None:
        self._parameters, self._own = parameters, parameters.start
        self._low, self._high, self._reach = self._own - 3, self._own + 3, np.ones_like(self._own)

    def around(self, centre: Floats, factor: float, rng: np.random.Generator) -> Floats:
        """Each value moved by up to ``factor``, from ``centre`` brought into the data's range.

        A value far outside that range has no slope, so a climb would leave it there.
        """
        lost = (centre < self._low - 2) | (centre > self._high + 2)
        centre = np.where(lost, self.anywhere(rng), centre)
        return centre + math.log(factor) * self._reach * rng.uniform(-1, 1, len(centre))

    def anywhere(self, rng: np.random.Generator) -> Floats:
        """A point drawn uniformly from the plausible range."""
        return rng.uniform(self._low, self._high)

    def fast_and_slow(self, position: Floats) -> Iterator[tuple[str, Floats]]:
        """Distant points that would explain the data much as ``position`` does."""
        return iter(())

    def markov(self) -> "tuple[Likelihood, Proposals, Callable[[Any], Floats]] | None":
        """Any Markov special case: its likelihood, its proposals, and a map to our points."""
        return None


class MechanismProposals(Proposals):
    """Starting points on the time scales of an experiment's dwells, whatever the guesses were."""

    def __init__(self, experiment: Experiment, method: str) -> None:
        super().__init__(parameters := space_of(experiment))
        self._experiment, self._method = experiment, method
        self._mechanism, records = experiment.mechanism, experiment.records
        self._dead_time = max((max(vars(r.timing.dead_time).values()) for r in records), default=0)
        rates = self._mechanism.rates
        count = len(records) + len(experiment.currents)
        rows = [[parameters.of_record(i)[rate.name] for rate in rates] for i in range(count)]
        steps = [step for each in experiment.currents for sweep in steps_of(each) for step in sweep]
        solutions = [r.concentrations for r in records] + [s.concentrations for s in steps]
        self._rows = np.unique(rows, axis=0)
        """The position of each rate, with a row for each distinct set of them that records use."""

        # Each rate's least, typical and greatest concentration, as logarithms.
        doses = np.zeros((len(parameters.names), 3))
        for rate, positions in zip(rates, self._rows.T, strict=True):
            given = (solution.get(rate.ligand or "") for solution in solutions)
            if logs := [math.log(dose) for dose in given if dose]:
                doses[positions] = min(logs), np.mean(logs), max(logs)
        self._log_dose = doses[self._rows[0], 1]

        brief, long = np.log(time_scales(experiment))
        units = np.array(parameters.units)[parameters.free]
        least, _, most = doses[parameters.free].T
        nuisance = np.flatnonzero(parameters.free) >= len(self._mechanism.values)
        kinds = [units == "", units == "s", (units == "1/V") | nuisance]
        self._low = np.select(kinds, [_SHAPES[0], brief, self._own - 0.5], -long - most)
        self._high = np.select(kinds, [_SHAPES[1], long, self._own + 0.5], -brief - least)
        self._reach = np.select(kinds, [0.4, 1.0, 0.25], 1.0)

    def markov(self) -> tuple[Likelihood, Proposals, Callable[[Any], Floats]] | None:
        if self._mechanism.is_markov:
            return None
        markov, method = replace(self._experiment, mechanism=self._mechanism.markov()), self._method
        return likelihood_of(markov, method), MechanismProposals(markov, method), self._as_markov

    def _as_markov(self, values: Mapping[str, float]) -> Floats:
        """The point nearest to the Markov mechanism with these values: each free shape is 1."""
        parameters, rates = self._parameters, self._mechanism.rates
        markov = replace(self._experiment, mechanism=self._mechanism.markov())
        known = values_of(markov.with_values(values))
        speed = np.array([known[parameters.names[i]] for i in self._rows[0]]) * np.exp(
            self._log_dose
        )
        for rate in rates:
            known[f"{rate.name}.mean"] = 1 / speed[[r.source == rate.source for r in rates]].sum()
        stated = np.array([known.get(name, 1.0) for name in parameters.names])
        return parameters.to_coordinates(stated)[parameters.free]

    def fast_and_slow(self, position: Floats) -> Iterator[tuple[str, Floats]]:
        """The "fast" and "slow" points that would give much the same apparent dwells.

        A few sojourns that are mostly seen look like many that are mostly missed (Colquhoun &
        Sigworth 1995). Each of the briefest links between two classes is tried in turn.
        """
        if not self._dead_time:
            return
        rates, kind = self._mechanism.rates, self._mechanism.class_index
        coordinates = self._parameters.complete(position)
        jacobian = self._parameters.jacobian_at(coordinates)[self._rows.ravel()]
        speed = self._dead_time * np.exp(coordinates[self._rows].mean(axis=0) + self._log_dose)
        sources = np.array([rate.source for rate in rates])
        total = {name: float(speed[sources == name].sum()) for name in kind}
        index = {(rate.source, rate.target): i for i, rate in enumerate(rates)}
        links = [
            (a, b) for a, b in index if kind[a] != kind[b] and (b, a) in index
            if (total[b], b) > (total[a], a)
        ]  # fmt: skip
        for a, b in sorted(links, key=lambda link: -total[link[1]])[:_MOST_LINKS]:
            entry, back, now = index[a, b], index[b, a], total[b]
            for origin, aim in [
                ("fast", max(_FAST_EXIT, 1.5 * now)),
                ("slow", min(_SLOW_EXIT, now / 3)),
            ]:
                if now > 2 * _FAST_EXIT if origin == "fast" else now < _SLOW_EXIT / 2:
                    continue
                # As many sojourns in b are seen as before, and as many lead on to other states.
                more = min(max(aim - now, -5.0), max(math.log(2 / speed[entry]), 0.5))
                new = np.where(sources == b, speed * math.exp(-more) * aim / now, speed)
                new[entry], new[back] = speed[entry] * math.exp(more), 0.0
                new[back] = max(aim - new[sources == b].sum(), 0.05 * aim)
                move = np.linalg.lstsq(jacobian, np.tile(np.log(new / speed), len(self._rows)))[0]
                if np.abs(move).max(initial=0.0) > 0.2:
                    yield origin, position + move


def time_scales(experiment: Experiment) -> tuple[float, float]:
    """The briefest and the longest lifetime, in seconds, of which the data give any sign."""
    dwells = [t for r in experiment.records for t in times_by_class(r).values()]
    times, ends = np.concatenate([np.zeros(0), *dwells]), []
    if len(times := times[times > 0]):
        ends += list(np.quantile(times, [0.02, 0.999]) / [2, 1])
    for part in (part for term in current_terms(experiment) for part in term.parts):
        ends += [np.diff(part.sweeps.times[:2]).max(initial=1e-6), 2 * part.times[-1] + 1e-6]
    return (float(min(ends)), float(max(ends))) if ends else (1e-4, 1.0)


class Multistart:
    """The finished `climbs` on one likelihood, the one under way, and the choice of the next."""

    def __init__(
        self,
        likelihood: Likelihood,
        proposals: Proposals,
        seed: int,
        max_evaluations: int,
        workers: Workers,
    ) -> None:
        self.likelihood, self.own = likelihood, likelihood.parameters.start
        self.climbs: list[Climb] = []
        self.show: Callable[[int, str], object] = lambda evaluations, detail: None
        """Told of all progress. It may raise, to cancel the fit."""
        self._proposals, self._seed, self._rng = proposals, seed, np.random.default_rng(seed)
        self._max_evaluations, self._workers, self._label = max_evaluations, workers, "start"
        self._optimisers: list[Optimiser] = []
        self._elsewhere = 0
        """The evaluations made in other processes, or on other likelihoods."""
        self._clock, self._pace = -math.inf, math.inf
        """When the last evaluation ended, and the seconds that the quickest took."""

    @property
    def evaluations(self) -> int:
        return self._elsewhere + sum(optimiser.evaluations for optimiser in self._optimisers)

    @property
    def eligible(self) -> list[Climb]:
        """The climbs that have not been set aside as fast solutions."""
        return [climb for climb in self.climbs if not climb.fast]

    @property
    def height(self) -> float:
        """The highest log-likelihood at which an eligible climb has ended."""
        return max((climb.height for climb in self.eligible), default=-math.inf)

    def explore(self) -> None:
        """Go on until the best has been found again, and no fast or slow solution is better."""
        self._run([("given", self.own)], known=[])
        if not len(self.own) or self._exhausted:
            return
        self._from_markov()
        least, tried = min(math.ceil(len(self.own) / _ROUND), _LEAST_ROUNDS), -math.inf
        for done in range(1, _MOST_ROUNDS + 1):
            before = self.height
            self._briefly([("scattered", point) for point in self._round()])
            if done >= least and self.height > tried + HIGHER:
                self._try_fast_and_slow()
                tried = self.height
            again = sum(climb.height > self.height - HIGHER for climb in self.climbs) > 1
            if done >= least and again and self.height < before + HIGHER:
                return

    def scatter(self, count: int) -> None:
        """Climb in full from ``count`` points. Any other climb is kept if it adds a rival."""
        proposals, rng = self._proposals, self._rng
        self._run([("given", self.own)])
        factors = np.resize([3, _SCATTER, _SCATTER, 0], count - 1)
        points = [
            proposals.around(self.own, f, rng) if f else proposals.anywhere(rng) for f in factors
        ]
        self._run([("scattered", point) for point in points])
        self._from_markov()
        self._try_fast_and_slow()
        counted, floor = self.climbs[:count], self.height - NEAR
        self.climbs = counted + [
            extra
            for extra in self.climbs[count:]
            if extra.height > floor and all(abs(extra.height - c.height) > HIGHER for c in counted)
        ]

    def explored(self, likelihood: Likelihood, proposals: Proposals, label: str) -> "Multistart":
        """Another likelihood, explored. Its evaluations count as ours."""
        other = Multistart(likelihood, proposals, self._seed, self._max_evaluations, self._workers)
        other.show, other._label = self.show, label
        try:
            other.explore()
        finally:
            self._elsewhere += other.evaluations
        return other

    def resume(self, climb: Climb) -> None:
        """Take a climb that ended early on to its maximum."""
        self._run([(climb.origin, position_of(self.likelihood, climb))], known=[])
        end = self.climbs.pop()
        whole = replace(end, evaluations=climb.evaluations + end.evaluations)
        self.climbs[self.climbs.index(climb)] = whole

    def climb_on(self, likelihood: Likelihood, position: Floats, label: str) -> Floats:
        """Where a climb on another likelihood ends. Its evaluations count as ours."""
        optimiser = Optimiser.of(likelihood, max_evaluations=self._max_evaluations)
        try:
            outcome = optimiser.climb(position, on_evaluation=lambda _: self.show(1, label))
        finally:
            self._elsewhere += optimiser.evaluations
        return outcome.point.position

    def leader(self) -> Climb:
        """The highest climb. Of several, the nearest to the guesses, so that states keep roles."""
        if not (level := [climb for climb in self.eligible if climb.height > self.height - HIGHER]):
            raise ComputationError(f"at the starting values: {self.climbs[0].message}")

        def preference(climb: Climb) -> tuple[bool, bool, float]:
            distance = np.linalg.norm(position_of(self.likelihood, climb) - self.own)
            return not climb.converged, climb.origin != "given", float(distance)

        return min(level, key=preference)

    def so_far(self) -> Floats:
        """The best position yet, or the guesses if there is none."""
        points = [optimiser.best for optimiser in self._optimisers if optimiser.best is not None]
        best = max(points, key=lambda point: point.loglik, default=None)
        if best is not None and best.loglik > self.height + HIGHER:
            return best.position
        return self.own if self.height == -math.inf else position_of(self.likelihood, self.leader())

    def optimise(self, position: Floats, *, climbed: bool = False) -> Outcome:
        """One maximisation with its curvature. If ``climbed``, a climb ended at ``position``."""
        optimiser = Optimiser.of(self.likelihood, max_evaluations=self._max_evaluations)
        with located("at the starting values"):
            go = optimiser.confirm if climbed else optimiser.run
            return go(position, on_evaluation=lambda _: self._evaluated(optimiser, "climbing"))

    def settle(self) -> Outcome:
        """The best maximum, once the curvature has been measured there and at its rivals.

        A point that is no maximum gives way to one that is, unless it is far higher.
        """
        if self._exhausted and (point := self._optimisers[0].best) is not None:
            return Outcome(point, None, False, self.climbs[0].message, self.evaluations)
        chosen = [self.leader()]
        for climb in sorted(self.eligible, key=lambda climb: -climb.height):
            if climb.converged and self.height - NEAR < climb.height < chosen[-1].height - HIGHER:
                chosen.append(climb)
        outcomes = [self._confirmed(climb) for climb in chosen[:_MOST_CONFIRMED]]
        top = max(outcome.point.loglik for outcome in outcomes)
        outcomes = [o for o in outcomes if o.converged and o.point.loglik > top - NEAR] or outcomes
        top = max(outcome.point.loglik for outcome in outcomes)
        return next(outcome for outcome in outcomes if outcome.point.loglik > top - HIGHER)

    @property
    def _exhausted(self) -> bool:
        """Whether the one climb so far took all the evaluations that a climb may."""
        return len(self.climbs) == 1 and self.climbs[0].evaluations >= self._max_evaluations

    def _confirmed(self, climb: Climb) -> Outcome:
        """The maximisation from a climb's end. Every climb that ended there takes any new end."""
        outcome = self.optimise(position_of(self.likelihood, climb), climbed=True)
        if outcome.converged != climb.converged or outcome.point.loglik > climb.height + HIGHER:
            values = self.likelihood.parameters.free_values(outcome.point.position)
            end = Climb(outcome.point.loglik, outcome.converged, 0, outcome.message, values)
            self.climbs = [
                replace(end, evaluations=other.evaluations, origin=other.origin)
                if abs(other.height - climb.height) < HIGHER and not other.fast
                else other
                for other in self.climbs
            ]
        return outcome

    def _round(self) -> list[Floats]:
        """A start about the guesses, two about the best so far, and one that heeds neither."""
        centres = [self.own, self.so_far(), self.so_far()]
        points = [self._proposals.around(centre, _SCATTER, self._rng) for centre in centres]
        return [*points, self._proposals.anywhere(self._rng)]

    def _try_fast_and_slow(self) -> None:
        """Climb from the fast and slow starts of the best point, and of any better one found."""
        before = -math.inf
        for _ in range(_MOST_FAST_SLOW_ROUNDS):
            if self.height > before + HIGHER:
                before = self.height
                self._briefly(list(self._proposals.fast_and_slow(self.so_far())))

    def _from_markov(self) -> None:
        """Start from the two best Markov maxima, so as never to end below them."""
        with suppress(InputError, ComputationError):  # It may have no rate for an ec50.
            if (special := self._proposals.markov()) is None:
                return
            likelihood, proposals, as_ours = special
            markov = self.explored(likelihood, proposals, "Markov start")
            others = [maximum["values"] for maximum in distinct_maxima(markov.climbs)[1:2]]
            points = [("markov", as_ours(values)) for values in [markov.leader().values, *others]]
            self._run(points[:1], known=[])
            self._briefly(points[1:])

    def _briefly(self, points: _Points) -> None:
        known = [climb for climb in self.climbs if climb.converged]
        self._run(points, known, limit=60 + 15 * len(self.own))

    def _run(self, points: _Points, known: list[Climb] | None = None, limit: int = 2**62) -> None:
        task = ClimbTask(self.likelihood, points, min(limit, self._max_evaluations), known)
        if not self._worth_sharing(len(points), whole=known is None):
            for index in range(len(points)):
                self.climbs.append(task.climb(index, self._evaluated))
            return
        first, numbers = len(self.climbs), []
        with closing(run_tasks(task, len(points), seed=0, workers=self._workers)) as results:
            for index, result in results:
                numbers.append(index)
                self.climbs.append(climb := Climb(**result))
                self._elsewhere += climb.evaluations
                self._report(f"{self._label} {len(self.climbs)}", self.height, climb.evaluations)
        self.climbs[first:] = [self.climbs[first + i] for i in np.argsort(numbers)]

    def _worth_sharing(self, count: int, *, whole: bool) -> bool:
        """Whether to use other processes: if the user asked for them, or if the work is long."""
        jobs, scheduler = self._workers.jobs, self._workers.scheduler
        if count < 2 or (jobs == 1 and scheduler is None):
            return False
        if jobs is not None or scheduler is not None:
            return True
        climbs = count if whole else _LEAST_ROUNDS * _ROUND
        return _WORTH_PROCESSES < self._pace * climbs * (10 + 4 * len(self.own)) < math.inf

    def _evaluated(self, optimiser: Optimiser, doing: str | None = None) -> None:
        """Count one evaluation in this process."""
        now = time.perf_counter()
        self._pace, self._clock = min(self._pace, now - self._clock), now
        if optimiser not in self._optimisers:
            self._optimisers.append(optimiser)
        if optimiser.measuring is not None:
            doing = "errors {} of {}".format(*optimiser.measuring)
        height = max(self.height, -math.inf if optimiser.best is None else optimiser.best.loglik)
        self._report(doing or f"{self._label} {len(self.climbs) + 1}", height, 1)

    def _report(self, doing: str, loglik: float, evaluations: int) -> None:
        self.show(evaluations, f"log-likelihood {loglik:.3f}, " * math.isfinite(loglik) + doing)
