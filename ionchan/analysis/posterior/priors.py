"""The prior of the free parameters, and coordinates in which their bounds are out of the way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.base.lazy import lazy
from ionchan.fitting.derived import normal_quantile
from ionchan.model.parameters import Parameters

DEFAULT_RANGES = {
    "1/s": (0.1, 1e6),
    "1/(M s)": (1e4, 1e10),
    "": (0.1, 10.0),
    "s": (1e-6, 10.0),
    "1/V": (-200.0, 200.0),
}
"""The central 95% of the prior, by unit, where none is stated. It never depends on the data."""

_FAR = 1e6
"""Stands for a missing bound."""


class Density(NamedTuple):
    """The ``free`` coordinates, their ``slope`` in the unbounded ones, and the density of those.

    Its ``log`` lacks a constant.
    """

    free: Floats
    slope: Floats
    log: float
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal laws of the free coordinates, cut off at their bounds.

    The sampler moves in *unbounded* coordinates, which equal the free ones far from any bound.
    """

    ranges: Floats
    """The central 95% before the cut, in SI units, shaped (free parameter, 2)."""
    stated: Booleans
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def of(parameters: Parameters, replaced: Mapping[str, tuple[float, float]]) -> "Prior":
        """The mechanism's own priors, with some ``replaced``, and the default for the rest."""
        ranges = parameters.prior.copy()
        for name, ends in replaced.items():
            ranges[parameters.position(name)] = _checked(parameters, name, ends)
        stated = ~np.isnan(ranges[:, 0])
        ranges[~stated] = np.array([DEFAULT_RANGES[unit] for unit in parameters.units])[~stated]
        low, high = parameters.to_coordinates(ranges.T)[:, parameters.free]
        lower, upper = np.clip(parameters.free_bounds(), -_FAR, _FAR)
        sd = (high - low) / (2 * normal_quantile(0.05))
        free = parameters.free
        return Prior(ranges[free], stated[free], (low + high) / 2, sd, lower, upper)

    @property
    def spread(self) -> Floats:
        """The standard deviation after the cut, roughly."""
        return np.minimum(self.sd, (self.upper - self.lower) / np.sqrt(12))

    def to_free(self, unbounded: Floats) -> Floats:
        return self._free(unbounded, special.log_expit(self._depths(unbounded)))

    def near(self, free: Floats) -> Floats:
        """Unbounded coordinates that give ``free``, or a point just inside if it is on a bound."""
        above, below = np.log(-np.expm1(-np.maximum(self._depths(free), 0.01)))
        return free + self._bend * (above - below)

    def at(self, unbounded: Floats) -> Density:
        """The prior at one point of the unbounded coordinates."""
        logs = special.log_expit(self._depths(unbounded))
        free, both, (above, below) = self._free(unbounded, logs), logs[0] + logs[1], np.exp(logs)
        score, slope = (free - self.mean) / self.sd, np.exp(both) * self._steepest
        gradient = (below - above) / self._bend - score / self.sd * slope
        return Density(free, slope, float(both.sum() - score @ score / 2), gradient)

    def _free(self, unbounded: Floats, logs: Floats) -> Floats:
        free = unbounded + self._bend * (logs[1] - logs[0])
        return np.minimum(np.maximum(free, self.lower), self.upper)

    @lazy
    def _bend(self) -> Floats:
        """The distance from a bound over which the two kinds of coordinate part."""
        return np.minimum(0.25, (self.upper - self.lower) / 4)

    @lazy
    def _steepest(self) -> Floats:
        return -np.expm1((self.lower - self.upper) / self._bend)

    def _depths(self, position: Floats) -> Floats:
        """How many bends it is above the lower bound, and below the upper."""
        return np.array([position - self.lower, self.upper - position]) / self._bend


def _checked(parameters: Parameters, name: str, ends: tuple[float, float]) -> Floats:
    index = parameters.position(name)
    if not parameters.free[index]:
        raise InputError(f"'{name}' is not free in this fit, so it has no prior. Leave it out.")
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    positive = bool(parameters.logarithmic[index])
    if not (0 if positive else -np.inf) < low < high < np.inf:
        raise InputError(
            f"the prior of '{name}' is {ends!r}. Give two {'positive ' * positive}finite numbers, "
            "the lower first."
        )
    return np.array([low, high])
