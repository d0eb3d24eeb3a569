"""The log-likelihood of all records together, as a function of the parameters' coordinates."""

import time
import warnings
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, IonchanWarning, located
from ionchan.base.parallel.threads import map_threads
from ionchan.experiment.experiment import Experiment, layouts_of, place_of, record_of
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.kinds import observe
from ionchan.likelihood.observation import Observation, Value
from ionchan.likelihood.twins import Design
from ionchan.model.mechanism import parameters_of
from ionchan.model.parameters import Parameters
from ionchan.omission.methods import method_named

_WARN_ABOVE = 1e-4
_RAISE_ABOVE = 0.05
_SEARCH_SLACK = 10.0
DIFFERENCE_STEP = 1e-3
_WORTH_A_THREAD = 60_000
"""With less work than this in a record, threads spend their time waiting for the interpreter."""
_MANY_PIECES = 4


class Likelihood:
    """It knows nothing of files, optimisers or terminals."""

    def __init__(self, parameters: Parameters, records: Sequence[Observation], method: str) -> None:
        self.parameters, self.records, self.method = parameters, records, method_named(method)
        self.tolerance = sum(record.tolerance for record in records)
        self._threads = _threads_for(records)
        self._costs = [1e-8 * record.work for record in records]

    def by_record(self, coordinates: Floats) -> list[Value]:
        """Each record's value, with a warning or an error if they miss their tolerance."""
        values, shortfall = self.checked(coordinates)
        if shortfall:
            warnings.warn(shortfall, IonchanWarning, stacklevel=3)
        return values

    def checked(
        self, coordinates: Floats, *, strict: bool = True
    ) -> tuple[list[Value], str | None]:
        """Each record's value, and the warning that is due. If ``strict``, a large error raises."""
        values = self._evaluate(coordinates, gradient=False, slack=1.0)
        error = sum(value.error for value in values)
        if error <= max(_WARN_ABOVE, self.tolerance):
            return values, None
        message = (
            f"the log-likelihood may be in error by {error:.1g}. Some dwells are extremely "
            "unlikely at these values, or the mechanism is outside the supported range."
        )
        if strict and self.is_unreliable(values):
            raise ComputationError(message)
        return values, message

    def is_unreliable(self, values: Sequence[Value]) -> bool:
        return sum(value.error for value in values) > max(_RAISE_ABOVE, 100 * self.tolerance)

    def with_gradient(self, free: Floats) -> Value:
        """The value and gradient at the free coordinates. The caller must heed the error."""
        exact, coordinates = self.method.differentiable, self.parameters.complete(free)
        values = self._evaluate(coordinates, gradient=exact, slack=_SEARCH_SLACK)
        if exact:
            gradient = np.sum([v.gradient for v in values if v.gradient is not None], axis=0)
            gradient = gradient @ self.parameters.jacobian_at(coordinates)
        else:
            steps = DIFFERENCE_STEP * np.eye(len(free))
            changes = [self._total(free + step) - self._total(free - step) for step in steps]
            gradient = np.array(changes) / (2 * DIFFERENCE_STEP)
        return Value(sum(v.loglik for v in values), sum(v.error for v in values), gradient)

    def _total(self, free: Floats) -> float:
        values = self._evaluate(self.parameters.complete(free), gradient=False, slack=_SEARCH_SLACK)
        return sum(value.loglik for value in values)

    def _evaluate(self, coordinates: Floats, *, gradient: bool, slack: float) -> list[Value]:
        def evaluate(index: int) -> Value:
            record, started = self.records[index], time.perf_counter()
            with located(f"record {index + 1}"):
                value = record.evaluate(self.method, coordinates, gradient=gradient, slack=slack)
            costs[index] += 0.1 * (
                min(time.perf_counter() - started, 2 * costs[index]) - costs[index]
            )
            return value

        costs = self._costs
        return map_threads(evaluate, range(len(costs)), self._threads, costs)


def _threads_for(records: Sequence[Observation]) -> int:
    """How many threads share the records. With one, each record shares its own chunks."""
    work = [record.work for record in records]
    largest = records[work.index(max(work))]
    if largest.pieces >= _MANY_PIECES and max(work) > 2 * min(work):
        return 1
    return max(1, sum(own > _WORTH_A_THREAD for own in work))


_OBSERVED: WeakKeyDictionary[Experiment, list[Observation]] = WeakKeyDictionary()


def observations_of(experiment: Experiment) -> list[Observation]:
    """The observation of each record. The files are read on the first call."""
    if experiment not in _OBSERVED:
        observations = []
        for index, layout in enumerate(layouts_of(experiment)):
            with located(place_of(experiment, index + 1)):
                observations.append(observe(experiment.records[index], layout))
        _OBSERVED[experiment] = observations
    return _OBSERVED[experiment]


def likelihood_of(experiment: Experiment, method: str) -> Likelihood:
    return Likelihood(parameters_of(experiment.mechanism), observations_of(experiment), method)


def distributions_of(experiment: Experiment, number: int) -> dict[str, Distribution]:
    """A record's times and their predictions: for each class, open ones first, and latencies."""
    record, layout = record_of(experiment, number), layouts_of(experiment)[number - 1]
    with located(place_of(experiment, number)):
        known = _OBSERVED.get(experiment)
        return (known[number - 1] if known else observe(record, layout)).distributions(
            layout.chain()
        )


def designs_of(experiment: Experiment) -> list[Design]:
    """Each record's design, unless the mechanism flickers too fast to be simulated."""
    observations = observations_of(experiment)
    for number, observation in enumerate(observations, start=1):
        with located(f"record {number}"):
            observation.design.check_affordable(observation.layout.chain())
    return [observation.design for observation in observations]
