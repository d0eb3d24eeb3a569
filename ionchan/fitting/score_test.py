"""The test of a mechanism against a wider one through a recorder, with a simulated null.

A filter and noise make even the true mechanism look too narrow. So the slope of the wider one's
likelihood, at the null's fit, is compared with the slopes of records simulated through the recorder
from the corrected null. This is the score test of indirect inference (Gouriéroux, Monfort & Renault
1993). The error that the stated filter and noise may have is added to the slopes' variance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError
from ionchan.experiment.experiment import Experiment
from ionchan.fitting.correction import NOISE_ERROR, Replicates, slopes, split_directions
from ionchan.fitting.estimate import Correction, Estimate
from ionchan.fitting.storage import check_maximum

FILTER_ERROR = 0.15
"""Of the filter's log frequency. It is generous, so that one stated 20% wrong seldom rejects."""

_FEWEST_REPLICATES = 40
_LENGTH = 16.0
"""The least length of the simulation, as a multiple of the real records'."""
_LEAST_VARIANCE = 1e-6


class ScoreTest:
    """Tests of the uncorrected fit ``null``, which has this ``correction``.

    ``wider`` has the values that make it the null's fit. The columns of ``within`` are the null's
    free coordinates, as directions among the wider mechanism's.
    """

    def __init__(
        self,
        null: Estimate,
        correction: Correction,
        wider: Experiment,
        within: Floats,
        seed: int,
        on_replicate: Callable[[int], object] = lambda dwells: None,
    ) -> None:
        if not correction.settled:
            raise ComputationError("the correction for the recorder did not settle.")
        replicates = Replicates(null.problem, wider, "exact", seed + 1, on_replicate)
        truth = replicates.parameters.coordinates(correction.values)[replicates.parameters.free]

        # Take from a score all that the null's parameters could explain, so that their errors do
        # not affect the test.
        self._efficient = np.eye(len(within))
        others = within @ np.hstack(split_directions(check_maximum(null).determined))
        directions = np.hstack(split_directions(correction.uncertainty.determined))
        if directions.size:
            change = slopes(replicates.scores, truth, directions, 1 / replicates.share, key=1)[0].T
            self._efficient -= others @ np.linalg.pinv(change @ others) @ change

        self._count = max(_FEWEST_REPLICATES, math.ceil(_LENGTH / replicates.share))
        simulated = replicates.scores(truth, self._count, key=0)
        self._excess = replicates.real_score() - simulated.mean(axis=0)
        effects = replicates.recorder_effects(truth, FILTER_ERROR, NOISE_ERROR, length=3)
        scatter = np.atleast_2d(np.cov(simulated.T)) * (replicates.share + 1 / self._count)
        self._scatter, self._variance = scatter, scatter + effects.T @ effects

    def inflation(self, direction: Floats) -> float:
        """The factor by which the recorder's own error widens the variance along one direction."""
        weights = self._efficient @ direction
        return float(weights @ self._variance @ weights / (weights @ self._scatter @ weights))

    def along(self, directions: Floats) -> tuple[float, float]:
        """Hotelling's statistic and its p-value, for these columns of the wider coordinates."""
        weights, df = self._efficient @ directions, directions.shape[1]
        excess, variance = self._excess @ weights, weights.T @ self._variance @ weights
        if 2 * df > self._count:
            raise ComputationError(f"{df} added parameters are too many to test by simulation")
        if not np.linalg.eigvalsh(variance).min() > _LEAST_VARIANCE:
            raise ComputationError("the records say nothing of what is tested")
        statistic, rest = float(excess @ np.linalg.solve(variance, excess)), self._count - df
        return statistic, float(special.fdtrc(df, rest, statistic * rest / df / (self._count - 1)))
