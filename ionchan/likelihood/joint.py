"""The joint log-likelihood of all the data: a sum of terms over one parameter space."""

import time
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, IonchanWarning, located
from ionchan.base.notices import Notice, warning
from ionchan.base.parallel.threads import map_threads
from ionchan.experiment.experiment import Experiment, place_of, space_of
from ionchan.likelihood.currents import current_terms
from ionchan.likelihood.design import Design
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.dwells import DwellTerm, observation_of, observations_of
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.term import Term, Value
from ionchan.model.parameters import ParameterSpace

_WARN_ABOVE = 1e-4
_RAISE_ABOVE = 0.05
_SEARCH_SLACK = 10.0
DIFFERENCE_STEP = 1e-3
_WORTH_A_THREAD = 60_000
"""With less work than this in a record, threads spend their time waiting for the interpreter."""
_MANY_PIECES = 4


class Likelihood:
    """The sum of ``terms``, each of which takes its own coordinates from ``parameters``."""

    def __init__(self, parameters: ParameterSpace, terms: Sequence[Term]) -> None:
        self.parameters, self.terms = parameters, terms
        self.nobs = sum(term.nobs for term in terms)
        self.tolerance = sum(term.tolerance for term in terms)
        self.differentiable = all(term.differentiable for term in terms)
        self._parts = [(term, parameters.positions(term.names)) for term in terms]
        self._threads = _threads_for(terms)
        kinds = [term.kind for term in terms]
        self._places = [f"{kind} {kinds[: i + 1].count(kind)}" for i, kind in enumerate(kinds)]
        self._costs = [1e-8 * term.work for term in terms]

    def with_values(self, values: Mapping[str, float]) -> "Likelihood":
        """The same terms, with other values as the parameters' own."""
        return Likelihood(self.parameters.with_values(values), self.terms)

    def simulate(self, rng: np.random.Generator) -> "Likelihood":
        """The likelihood of new data, simulated at the parameters' own values."""
        coordinates = self.parameters.coordinates()
        terms = [term.simulate(coordinates[own], rng) for term, own in self._parts]
        return Likelihood(self.parameters, terms)

    def by_record(self, coordinates: Floats, *, gradient: bool = False) -> list[Value]:
        """Each term's value, with a warning or an error if they miss their tolerance."""
        values, inaccuracy = self.checked(coordinates, gradient=gradient)
        if inaccuracy:
            warnings.warn(inaccuracy, IonchanWarning, stacklevel=3)
        return values

    def checked(
        self, coordinates: Floats, *, strict: bool = True, gradient: bool = False
    ) -> tuple[list[Value], Notice | None]:
        """Each term's value, and any warning that is due. If ``strict``, a large error raises."""
        values = self._evaluate(coordinates, gradient=gradient, slack=1.0)
        error = sum(value.error for value in values)
        if error <= max(_WARN_ABOVE, self.tolerance):
            return values, None
        message = (
            f"the log-likelihood may be in error by {error:.1g}. Some dwells are extremely "
            "unlikely at these values, or the mechanism is outside the supported range."
        )
        if strict and self.is_unreliable(values):
            raise ComputationError(message)
        return values, warning("inaccurate-likelihood", message)

    def is_unreliable(self, values: Sequence[Value]) -> bool:
        return sum(value.error for value in values) > max(_RAISE_ABOVE, 100 * self.tolerance)

    def score(self) -> Floats:
        """The gradient at the parameters' own values, per unit of each free one's value."""
        coordinates, free = self.parameters.coordinates(), self.parameters.free
        values = self.by_record(coordinates, gradient=self.differentiable)
        return self._gradient(values, coordinates) / self.parameters.value_slopes(coordinates)[free]

    def with_gradient(self, free: Floats) -> Value:
        """The value and gradient at the free coordinates. The caller must heed the error."""
        coordinates = self.parameters.complete(free)
        values = self._evaluate(coordinates, gradient=self.differentiable, slack=_SEARCH_SLACK)
        gradient = self._gradient(values, coordinates)
        return Value(sum(v.loglik for v in values), sum(v.error for v in values), gradient)

    def extremeness(self, free: Floats) -> float:
        """The greatest `Term.extremeness`."""
        coordinates = self.parameters.complete(free)
        return max(term.extremeness(coordinates[own]) for term, own in self._parts)

    def flicker(self, free: Floats) -> Floats:
        """Every term's `Term.flicker`, one after another."""
        coordinates = self.parameters.complete(free)
        return np.concatenate([term.flicker(coordinates[own]) for term, own in self._parts])

    def retreat(self) -> Floats | None:
        """The terms' `Term.retreat` in the free coordinates, if any has one."""
        move = np.zeros(len(self.parameters.names))
        for term, own in self._parts:
            move[own] = np.where(move[own], move[own], term.retreat())
        return move[self.parameters.free] if move[self.parameters.free].any() else None

    def _gradient(self, values: Sequence[Value], coordinates: Floats) -> Floats:
        """In the free coordinates: from the terms' gradients, or else by central differences."""
        if not self.differentiable:
            free = coordinates[self.parameters.free]
            steps = DIFFERENCE_STEP * np.eye(len(free))
            changes = [self._total(free + step) - self._total(free - step) for step in steps]
            return np.array(changes) / (2 * DIFFERENCE_STEP)
        gradient = np.zeros(len(coordinates))
        for value, (_, own) in zip(values, self._parts, strict=True):
            gradient[own] += np.asarray(value.gradient)
        return gradient @ self.parameters.jacobian_at(coordinates)

    def _total(self, free: Floats) -> float:
        values = self._evaluate(self.parameters.complete(free), gradient=False, slack=_SEARCH_SLACK)
        return sum(value.loglik for value in values)

    def _evaluate(self, coordinates: Floats, *, gradient: bool, slack: float) -> list[Value]:
        def evaluate(index: int) -> Value:
            (term, own), started = self._parts[index], time.perf_counter()
            with located(self._places[index]):
                value = term.evaluate(coordinates[own], gradient=gradient, slack=slack)
            costs[index] += 0.1 * (
                min(time.perf_counter() - started, 2 * costs[index]) - costs[index]
            )
            return value

        costs = self._costs
        return map_threads(evaluate, range(len(costs)), self._threads, costs)


def _threads_for(terms: Sequence[Term]) -> int:
    """How many threads share the terms. With one, each term shares out its own pieces."""
    work = [term.work for term in terms]
    if terms[work.index(max(work))].pieces >= _MANY_PIECES and max(work) > 2 * min(work):
        return 1
    return max(1, sum(own > _WORTH_A_THREAD for own in work))


def likelihood_of(experiment: Experiment, method: str) -> Likelihood:
    """The likelihood of all an experiment's data. The files are read on the first call."""
    dwells = [DwellTerm(each, method) for each in observations_of(experiment)]
    return Likelihood(space_of(experiment), [*dwells, *current_terms(experiment)])


def dwell_likelihood(
    parameters: ParameterSpace, observations: Sequence[Observation], method: str
) -> Likelihood:
    """The likelihood of some records of dwells, real or simulated."""
    return Likelihood(parameters, [DwellTerm(each, method) for each in observations])


def distributions_of(experiment: Experiment, number: int) -> dict[str, Distribution]:
    """A record's times and their predictions: for each class, open ones first, and latencies."""
    observation = observation_of(experiment, number)
    with located(place_of(experiment, number)):
        return observation.distributions(observation.layout.chain())


def designs_of(experiment: Experiment) -> list[Design]:
    """Each record's design, unless the mechanism flickers too fast to be simulated."""
    observations = observations_of(experiment)
    for number, observation in enumerate(observations, start=1):
        with located(f"record {number}"):
            observation.design.check_affordable(observation.layout.chain())
    return [observation.design for observation in observations]
