"""The interface between data and inference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.likelihood.residuals import PitResiduals


@dataclass(frozen=True)
class Value:
    """A log-likelihood, a bound on its numerical error, and perhaps its gradient."""

    loglik: float
    error: float
    gradient: Floats | None = None


class Term(ABC):
    """One piece of data's share of the log-likelihood. Inference knows nothing else about data.

    A term is given the `ParameterSpace` coordinates of the parameters in ``names``, in that order.
    A subclass sets the first three attributes and writes the three abstract methods.
    """

    names: tuple[str, ...]
    nobs: int
    """The number of observations, as BIC counts them."""
    checksum: str
    """Identifies the data, so that fits to different data are not compared."""

    kind = "term"
    """What messages call it, before its number."""
    tolerance = 1e-6
    """The numerical error that its log-likelihood aims at."""
    differentiable = True
    """If false, it is never asked for a gradient, which is found by differences."""
    work, pieces = 0, 1
    """Roughly how many numbers an evaluation reads, and how many threads it can keep busy."""

    @abstractmethod
    def evaluate(self, coordinates: Floats, *, gradient: bool, slack: float = 1.0) -> Value:
        """The log-likelihood, aiming at ``slack`` times the tolerance.

        The gradient is in ``coordinates``. It raises `ComputationError` where there is no value.
        """

    @abstractmethod
    def residuals(self, coordinates: Floats, seed: int) -> PitResiduals:
        """Each observation's predictive distribution function, at the value observed."""

    @abstractmethod
    def simulate(self, coordinates: Floats, rng: np.random.Generator) -> "Term":
        """The term of as much data, simulated under the same conditions."""

    def extremeness(self, coordinates: Floats) -> float:
        """Above 1, a point is too extreme to be worth evaluating, and a fit goes no further out."""
        return 0.0

    def flicker(self, coordinates: Floats) -> Floats:
        """How far beyond the data's resolution each process is, in rising order. 1 is at it."""
        return np.zeros(0)

    def retreat(self) -> Floats:
        """A move of the coordinates that may cure a starting point that cannot be evaluated."""
        return np.zeros(len(self.names))
