"""Likelihoods that allow for a recorder, through which the dwells have no exact one.

`corrected_maximum` serves one mechanism near its corrected fit, for profiles and the posterior.
An `Adjustment` serves any mechanism, so that several can be ranked.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, located
from ionchan.base.notices import note
from ionchan.experiment.experiment import Experiment, space_of
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.fitting.estimate import (
    Estimate,
    Maximum,
    is_corrected,
    matched_and_true,
    uncertainty_of,
)
from ionchan.fitting.residuals import fits_roughly
from ionchan.fitting.storage import maximum_of
from ionchan.likelihood.currents import current_terms
from ionchan.likelihood.design import Design
from ionchan.likelihood.dwells import DwellTerm, observations_of, observe
from ionchan.likelihood.joint import Likelihood
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.term import Value
from ionchan.model.chain import Chain
from ionchan.model.parameters import ParameterSpace

APPROXIMATE = note(
    "recorder",
    "The values and limits are corrected for the recorder. The correction is measured at the fit, "
    "so a limit that is far from it is approximate.",
)

_DWELLS, _LENGTHS = 30_000, (2.0, 20.0)
"""An adjustment simulates so many dwells, within these multiples of the real records."""
_INSTANT = 1e-9
"""A sampling interval, in seconds, that changes no dwell."""


def corrected_maximum(result: Estimate) -> Maximum:
    """A fit's maximum, with a likelihood that peaks at its corrected values if it has any."""
    uncertainty, plain = uncertainty_of(result), maximum_of(result.uncorrected)
    if not is_corrected(result):
        return plain
    slope = _transport(uncertainty.information, uncertainty_of(plain).information)
    likelihood = _Bound(space_of(result.problem), plain.likelihood, slope)
    return Maximum(likelihood, plain.logliks, uncertainty)


def _transport(wanted: Floats, given: Floats) -> Floats:
    """The matrix A with A' ``given`` A = ``wanted`` that stretches without turning."""
    root = np.linalg.cholesky(given).T
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse.T @ wanted @ inverse)
    return np.asarray(inverse @ (vectors * np.sqrt(values)) @ vectors.T @ root)


class _Bound(Likelihood):
    """The ordinary likelihood at b(θ), the values that an ordinary fit would give to θ's records.

    The binding function b is taken to be linear. It takes the corrected values to the ordinary
    ones, and its ``slope`` gives the corrected covariance. The likelihood's skewness, ridges and
    plateaus are kept. Only what takes free coordinates goes through b.
    """

    def __init__(self, parameters: ParameterSpace, ordinary: Likelihood, slope: Floats) -> None:
        super().__init__(parameters, ordinary.terms)
        self._slope, self._origin = slope, ordinary.parameters.start - slope @ parameters.start

    def with_gradient(self, free: Floats) -> Value:
        value = super().with_gradient(self._apparent(free))
        return replace(value, gradient=np.asarray(value.gradient) @ self._slope)

    def extremeness(self, free: Floats) -> float:
        return super().extremeness(self._apparent(free))

    def flicker(self, free: Floats) -> Floats:
        return super().flicker(self._apparent(free))

    def _apparent(self, free: Floats) -> Floats:
        return self._origin + self._slope @ free


def can_anchor(fit: Estimate) -> bool:
    """Whether an `Adjustment` may be simulated from it.

    If its records were unlike the data, more dwells of some length could be taken away than there
    are, and a mechanism would gain without limit by making those unlikely.
    """
    return is_corrected(fit) and fits_roughly(*matched_and_true(fit))


@dataclass(frozen=True)
class _Pair:
    """One simulated path as a recorder shows it and as a dead time alone does.

    ``weight`` is the length of the real record over theirs.
    """

    recorded: Record
    ideal: Record
    weight: float
    constant: float = 0.0


@dataclass(frozen=True)
class Adjustment:
    """What the recorders add to the log-likelihood of any mechanism, estimated by simulation.

    A mechanism that fits is simulated, and each path is seen both through the recorder and with a
    dead time alone. The adjusted log-likelihood is that of the data, less that of the first and
    plus that of the second. Its mean is that of records with no recorder, so a state or a shape
    that only imitates the filter gains nothing. All mechanisms share the simulation's noise.
    """

    pairs: dict[str, _Pair]
    """By the checksum of the real record."""
    key: str
    """What tells it from other adjustments of the same records."""

    @staticmethod
    def of(fit: Estimate, seed: int) -> "Adjustment":
        """From a fit that `can_anchor`. At its values, the adjusted log-likelihood is its own."""
        pairs, parameters = {}, space_of(fit.problem)
        length = float(np.clip(_DWELLS / sum(r.dwells for r in fit.records), *_LENGTHS))
        for index, real in enumerate(observations_of(fit.problem)):
            if real.record.recorder is None:
                continue
            design, chain = real.design.scaled(length), real.layout.chain()
            with located(f"record {index + 1}, as simulated"):
                pair = _Pair(
                    design.simulated(chain, np.random.default_rng([seed, index])),
                    _ideal(design, chain, np.random.default_rng([seed, index])),
                    real.design.dwells / design.dwells,
                )
                term = _AdjustedTerm(real, "exact", pair)
                own = parameters.coordinates()[parameters.positions(term.names)]
                constant = fit.records[index].loglik - term.evaluate(own, gradient=False).loglik
            pairs[term.checksum] = replace(pair, constant=constant)
        values = " ".join(f"{value:.5e}" for value in parameters.values())
        return Adjustment(pairs, hashlib.sha256(values.encode()).hexdigest()[:12])

    def likelihood(self, experiment: Experiment, method: str = "exact") -> Likelihood:
        """The adjusted likelihood of any mechanism for the same records."""
        terms = [
            DwellTerm(real, method)
            if (pair := self.pairs.get(real.record.checksum)) is None
            else _AdjustedTerm(real, method, pair)
            for real in observations_of(experiment)
        ]
        return Likelihood(space_of(experiment), [*terms, *current_terms(experiment)])


def _ideal(design: Design, chain: Chain, rng: np.random.Generator) -> Record:
    """A replicate with no recorder. It goes through a perfect one, so as to draw the same path."""
    timing = design.conditions.timing
    perfect = replace(
        design.conditions,
        recorder=Recorder("none"),
        sampling=_INSTANT,
        dead_time=timing.dead_time,
        t_crit=timing.t_crit,
    )
    record = replace(design, conditions=perfect).simulated(chain, rng)
    return replace(record, recorder=None, sampling="none")


class _AdjustedTerm(DwellTerm):
    def __init__(self, observation: Observation, method: str, pair: _Pair) -> None:
        super().__init__(observation, method)
        try:
            simulated = [observe(each, observation.layout) for each in (pair.recorded, pair.ideal)]
        except InputError as error:
            raise ComputationError(f"a simulated record cannot be used: {error}") from error
        self._shares = list(
            zip([1.0, -pair.weight, pair.weight], [observation, *simulated], strict=True)
        )
        self._constant = pair.constant
        self.tolerance = sum(abs(weight) * each.tolerance for weight, each in self._shares)
        self.work = sum(each.work for _, each in self._shares)

    def evaluate(self, coordinates: Floats, *, gradient: bool, slack: float = 1.0) -> Value:
        loglik, error, slopes = self._constant, 0.0, np.zeros(len(coordinates))
        for weight, each in self._shares:
            value = each.evaluate(self.method, coordinates, gradient=gradient, slack=slack)
            loglik, error = loglik + weight * value.loglik, error + abs(weight) * value.error
            if value.gradient is not None:
                slopes += weight * value.gradient
        return Value(loglik, error, slopes if gradient else None)
