"""The interface to one record's data, whatever their kind."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError
from ionchan.base.replay.steps import computed, is_recording
from ionchan.experiment.record import Record
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.placing import Placed
from ionchan.likelihood.rehearsal import Rehearsal, rehearsal_of
from ionchan.likelihood.twins import Design
from ionchan.model.chain import Chain, Layout
from ionchan.omission.kernel import Kernel
from ionchan.omission.methods import EXACT, Method, refine

ADVICE = "Check the units of the durations and the dead time, or try values nearer to the data."

_TOLERANCE_PER_DWELL = 1e-8
_TABLE_WORK = 5000
"""Roughly how many dwells take as long as building the tables."""
# Of the mean numerical error of a residual.
_AIM, _RAISE_ABOVE = 1e-6, 1e-4


@dataclass(frozen=True)
class Value:
    """A log-likelihood, a bound on its numerical error, and perhaps its gradient."""

    loglik: float
    error: float
    gradient: Floats | None = None


class Observation(ABC):
    """A record's dwells, ready to be held against any chain of one layout.

    `kinds.observe` makes one. It counts its ``dwells`` and its ``groups``, and its ``work`` is
    roughly the number of matrix entries that an evaluation looks up.
    """

    ordered: ClassVar[bool]
    dwells: int
    groups: int
    work: int

    def __init__(self, record: Record, layout: Layout) -> None:
        self.record, self.layout, self.timing = record, layout, record.timing

    @property
    def tolerance(self) -> float:
        """The numerical error that its log-likelihood aims at."""
        return _TOLERANCE_PER_DWELL * max(self.dwells, 100)

    @property
    def pieces(self) -> int:
        """How many threads one evaluation can keep busy."""
        return 1

    @property
    def can_repeat(self) -> bool:
        """Whether its log-likelihood keeps the rule of `replay`."""
        return False

    @property
    @abstractmethod
    def design(self) -> Design:
        """The record without its durations, from which twins are simulated."""

    def twin(self, chain: Chain, rng: np.random.Generator) -> "Observation":
        """As many dwells simulated from ``chain``, and recorded and sampled as these were."""
        return type(self)(self.design.simulated(chain, rng), self.layout)

    @abstractmethod
    def distributions(self, chain: Chain) -> dict[str, Distribution]:
        """The finished dwells of each class, and any first latencies, beside their predictions."""

    def evaluate(
        self, method: Method, coordinates: Floats, *, gradient: bool, slack: float = 1.0
    ) -> Value:
        """The value at all the parameters' coordinates, aiming at ``slack`` times the tolerance."""
        chain = self.layout.chain(coordinates)
        if not (self.can_repeat and method.exact):
            return self._evaluate(method, chain, gradient, slack, None)
        with rehearsal_of(self, chain) as rehearsal:
            return self._evaluate(method, rehearsal.chain, gradient, slack, rehearsal)

    def _evaluate(
        self,
        method: Method,
        chain: Chain,
        gradient: bool,
        slack: float,
        rehearsal: Rehearsal | None,
    ) -> Value:
        def compute(kernel: Kernel) -> tuple[tuple[Kernel, Floats], Floats]:
            totals, relative_error = self._loglik(kernel, gradient), kernel.error_reader()
            if gradient and is_recording():
                # In a script it costs less to go back at once than to ask if this level will do.
                kernel.tape.run_backward()

            def with_error() -> Floats:
                error = totals[1] + 2 * self.dwells * relative_error()
                return np.array([totals[0], error, error / (slack * self.tolerance)])

            found = computed(with_error)
            return (kernel, found), found[2, ...]

        scripts = partial(rehearsal.scripts, gradient, slack) if rehearsal else None
        kernel, found = refine(
            method, chain, self.timing.dead_time, compute, recording=gradient, scripts=scripts
        )
        loglik, error, _ = found.tolist()
        if not (math.isfinite(loglik) and math.isfinite(error)):
            raise ComputationError(f"the likelihood could not be computed. {ADVICE}")
        if not gradient:
            return Value(loglik, error)
        with np.errstate(all="ignore"):
            try:
                kernel.tape.run_backward()
            except np.linalg.LinAlgError:
                kernel.gradient.probability[:] = np.nan
            slopes = kernel.gradient.in_coordinates()
        if not np.isfinite(slopes).all():
            raise ComputationError(f"the likelihood's gradient could not be computed. {ADVICE}")
        return Value(loglik, error, slopes)

    def residuals(self, chain: Chain, seed: int) -> Placed:
        """Each dwell's place in its predictive distribution, by the exact method.

        ``seed`` sets the places of dwells whose lengths are known only to lie in a range.
        """

        def compute(kernel: Kernel) -> tuple[tuple[Placed, float], float]:
            placed, error = self._place(kernel, np.random.default_rng(seed))
            error = error / self.dwells + kernel.relative_error()
            return (placed, error), error / _AIM

        placed, error = refine(EXACT, chain, self.timing.dead_time, compute)
        if not error <= _RAISE_ABOVE:
            raise ComputationError(
                "the residuals could not be computed accurately. Some dwells are extremely "
                "unlikely at these values, or the mechanism is outside the supported range."
            )
        return placed

    def _work(self, entries: int) -> int:
        return entries * (self.dwells + _TABLE_WORK)

    @abstractmethod
    def _loglik(self, kernel: Kernel, gradient: bool) -> Floats:
        """The log-likelihood and its error. With ``gradient``, adjoints go to the kernel's tape."""

    @abstractmethod
    def _place(self, kernel: Kernel, rng: np.random.Generator) -> tuple[Placed, float]:
        """The residuals and the sum of their errors."""
