"""The linear mixed model: each patch's free coordinates are normal about its cohort's means.

A patch enters by a quadratic approximation of its log-likelihood. Its information is never
inverted, so it need not determine every parameter. The means are found by generalised least
squares, with a diagonal working covariance that restricted maximum likelihood (REML) gives.

Parameters that vary together change the spread of any quantity that is made of several. So each
quantity's spread is estimated afresh, and integrated out under Jeffreys' prior. Where the patches'
own errors are negligible that is Student's t, paired or not, on the patches' values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import block_diag
from scipy.special import chdtrc, ndtr

from ionchan.base.arrays import Floats, Integers

USUAL_SPREAD = 0.25
"""The median of the working spreads' log-normal prior, which keeps them off zero and infinity."""
_MEAN_PRECISION = 1 / 9
"""Holds a mean that no patch determines near its present value."""
_FURTHEST_PEAK = 2.0
_SPREADS = np.geomspace(1e-3, 8, 200)
_WIDEST = 1.5
"""The scale of a half-normal factor on a spread's prior. It acts only if the data say little."""
_VISIBLE = int(np.searchsorted(_SPREADS, 0.5))
_UNEQUAL = 0.01
"""The level of the test by which cohorts get spreads of their own."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A log-likelihood near ``point``: its gradient, and minus its Hessian."""

    point: Floats
    gradient: Floats
    information: Floats

    def concave(self) -> "Quadratic":
        """With enough curvature in every direction to peak within reach."""
        values, vectors = np.linalg.eigh(self.information)
        values = np.maximum(values, np.abs(self.gradient @ vectors) / _FURTHEST_PEAK)
        return Quadratic(self.point, self.gradient, (vectors * values) @ vectors.T)

    def slope(self, position: Floats) -> Floats:
        return self.gradient - self.information @ (position - self.point)


@dataclass(frozen=True, eq=False)
class Effect:
    """An estimate's distribution, as a mixture of normal ones over the possible spreads.

    ``spread`` is the likeliest, and ``freedom`` the number of independent differences between
    patches that are precise enough to show a spread of 0.5.
    """

    weights: Floats
    means: Floats
    errors: Floats
    spread: float
    freedom: float

    def quantile(self, share: float) -> float:
        def excess(x: float) -> float:
            return float(self.weights @ ndtr((x - self.means) / self.errors)) - share

        ends = (self.means - 9 * self.errors).min(), (self.means + 9 * self.errors).max()
        return float(scipy.optimize.brentq(excess, *ends, xtol=1e-9))

    def p(self, null: float = 0.0) -> float:
        """Two-sided."""
        z = (null - self.means) / self.errors
        return float(2 * min(self.weights @ ndtr(z), self.weights @ ndtr(-z)))


@dataclass(eq=False)
class _Block:
    """The patches that are in the same ``cohorts``. Arrays have a row for each patch."""

    cohorts: list[int]
    members: Integers
    at: Integers
    """The positions of their means among all cohorts'."""
    information: Floats
    slope: Floats

    def weigh(self, variances: Floats) -> float:
        """Integrate out the patches' deviations, and return the log-likelihood at the centres."""
        each = np.eye(len(self.cohorts))
        self.covariance = np.kron(each, np.diag(variances[0]))
        self.covariance += np.kron(np.ones_like(each), np.diag(variances[1:].sum(axis=0)))
        widening = np.eye(len(self.at)) + self.information @ self.covariance
        self.weight = np.linalg.solve(widening, self.information)
        self.score = np.linalg.solve(widening, self.slope[..., None])[..., 0]
        gain = np.sum(self.slope @ self.covariance * self.score)
        return float(gain - np.linalg.slogdet(widening)[1].sum()) / 2


class MixedModel:
    """The fit to some members, each of which is one of ``patches`` in one of ``cohorts``.

    ``centres`` has a row of rough means for each cohort. Members with one patch share a deviation,
    beside their own.
    """

    def __init__(
        self,
        quadratics: Sequence[Quadratic],
        patches: Sequence[str],
        cohorts: Sequence[int],
        centres: Floats,
    ) -> None:
        self._shape, size = centres.shape, centres.shape[1]
        by_patch: dict[str, list[int]] = {}
        for member in np.argsort(cohorts, kind="stable").tolist():
            by_patch.setdefault(patches[member], []).append(member)
        alike: dict[tuple[int, ...], list[list[int]]] = {}
        for members in by_patch.values():
            alike.setdefault(tuple(cohorts[m] for m in members), []).append(members)
        slopes = np.array([q.slope(centres[k]) for q, k in zip(quadratics, cohorts, strict=True)])
        self._blocks = [
            _Block(
                list(own),
                np.array(rows),
                np.add.outer(size * np.array(own), np.arange(size)).ravel(),
                np.array([block_diag(*(quadratics[m].information for m in row)) for row in rows]),
                slopes[np.array(rows)].reshape(len(rows), -1),
            )
            for own, rows in alike.items()
        ]
        self._patches = [patches[m] for block in self._blocks for m in block.members[:, 0]]
        self.paired = len(by_patch) < len(patches)

        start = np.full((1 + self.paired) * size, np.log(USUAL_SPREAD))
        logs = scipy.optimize.minimize(
            self._deviance, start, jac=True, method="L-BFGS-B", bounds=[(-7, 1)] * len(start)
        ).x
        self._deviance(logs)
        self.variances: Floats = np.exp(2 * logs).reshape(-1, size).sum(axis=0)
        """The working variance of each coordinate between patches."""
        self.means: Floats = centres + self._shift.reshape(self._shape)
        self.errors: Floats = np.sqrt(np.diag(self._covariance)).reshape(self._shape)
        self.modes: Floats = self.means[list(cohorts)]
        """Each member's likeliest coordinates, given its data and the population."""
        for block in self._blocks:
            deviations = block.score @ block.covariance
            self.modes[block.members] += deviations.reshape(*block.members.shape, size)

    def error(self, slopes: Floats, signs: Floats) -> float:
        """The standard error of `effect`, if the working covariance were known to be right."""
        target = (signs[:, None] * slopes).ravel()
        return float(np.sqrt(target @ self._covariance @ target))

    def effect(self, slopes: Floats, signs: Floats) -> Effect:
        """The error in a sum of the cohorts' values of a quantity, each times its sign.

        ``slopes`` has the quantity's gradient in each cohort. The sum is taken at `means`.
        """
        information, score, loads, spread = self._along(slopes, signs)
        influence = loads @ self._covariance @ (signs[:, None] * slopes).ravel()
        variance, size = self.error(slopes, signs) ** 2, np.linalg.norm(slopes[signs.argmax()])
        return self._mixture(0.0, variance, influence, information, score, spread, float(size))

    def outlier(self, slopes: Floats, signs: Floats) -> tuple[str, float]:
        """The patch that is furthest out in a quantity, and its p, as judged by the others.

        This is Grubbs' test: p allows for the choice among the patches.
        """
        information, score, _, spread = self._along(slopes, signs)
        own = np.maximum(np.diag(information), 1e-9)
        worst = int(np.argmax(score**2 / own))
        influence = information[worst] / own[worst]
        others = information - np.outer(influence, information[worst])
        rest = score - influence * score[worst]
        shift = self._mixture(
            score[worst] / own[worst], 1 / own[worst], influence, others, rest, spread, 1.0
        )
        return self._patches[worst], min(1.0, shift.p() * len(score))

    def _deviance(self, logs: Floats) -> tuple[float, Floats]:
        """Minus the restricted log-likelihood and log prior of the log spreads, and its gradient.

        It leaves the means, their covariance and each block's residual score at these spreads.
        """
        size = self._shape[1]
        variances = np.exp(2 * logs).reshape(-1, size)
        loglik = sum(block.weigh(variances) for block in self._blocks)
        precision = _MEAN_PRECISION * np.eye(size * self._shape[0])
        score = np.zeros(len(precision))
        for block in self._blocks:
            precision[np.ix_(block.at, block.at)] += block.weight.sum(axis=0)
            score[block.at] += block.score.sum(axis=0)
        self._covariance = np.linalg.inv(precision)
        self._shift = self._covariance @ score
        loglik += (score @ self._shift - np.linalg.slogdet(precision)[1]) / 2

        gradient = np.zeros_like(variances)
        for block in self._blocks:
            weight, count = block.weight, len(block.cohorts)
            block.score = block.score - weight @ self._shift[block.at]
            kept = weight - weight @ self._covariance[np.ix_(block.at, block.at)] @ weight
            excess = (block.score.T @ block.score - kept.sum(axis=0)).reshape(2 * (count, size))
            gradient[0] += np.einsum("aiai->i", excess)
            gradient[1:] += np.einsum("aibi->i", excess)
        unusual = logs - np.log(USUAL_SPREAD)
        return unusual @ unusual / 2 - loglik, unusual - (gradient * variances).ravel()

    def _along(self, slopes: Floats, signs: Floats) -> tuple[Floats, Floats, Floats, float]:
        """For a further deviation of each patch in one quantity, in units of its working spread.

        These are the deviations' restricted information and score, how each loads on the means,
        and that spread. A patch in none of the signed cohorts shows the spread all the same.
        """
        own, scores, loads, spread = [], [], [], 0.0
        for block in self._blocks:
            signed = signs[block.cohorts]
            signed = signed if signed.any() else np.eye(len(signed))[0]
            target = (signed[:, None] * slopes[block.cohorts]).ravel()
            deviation = float(np.sqrt(target @ block.covariance @ target)) + 1e-150
            way = block.covariance @ target / deviation
            load = np.zeros((len(block.members), len(self._covariance)))
            load[:, block.at] = block.weight @ way
            own.append(load[:, block.at] @ way)
            scores.append(block.score @ way)
            loads.append(load)
            spread = spread or deviation * (int(signs.argmax()) in block.cohorts)
        load = np.concatenate(loads)
        information = np.diag(np.concatenate(own)) - load @ self._covariance @ load.T
        return information, np.concatenate(scores), load, float(spread)

    def _mixture(
        self,
        estimate: float,
        variance: float,
        influence: Floats,
        information: Floats,
        score: Floats,
        spread: float,
        size: float,
    ) -> Effect:
        """Of an estimate that falls by ``influence`` times the patches' further deviations.

        ``spread`` is the quantity's working spread, and ``size`` the length of its gradient.
        """
        ratios = (size * _SPREADS / spread) ** 2
        counts = [len(score)] if self.paired else [len(block.members) for block in self._blocks]
        groups = np.split(np.arange(len(score)), np.cumsum(counts)[:-1])
        curves = np.array(
            [_curves(ratios, information[np.ix_(g, g)], score[g], influence[g]) for g in groups]
        )
        pooled = curves.sum(axis=0)
        gain = curves[:, 0].max(axis=1).sum() - pooled[0].max()
        parts = [pooled]
        if len(groups) > 1 and chdtrc(len(groups) - 1, 2 * gain) < _UNEQUAL:
            pull = np.array([np.abs(influence[group]).sum() for group in groups])
            parts = list(curves[pull > 1e-9 * pull.max()]) or parts

        weights, means, variances = np.ones(1), np.array([estimate]), np.array([variance])
        for loglik, fisher, _, shift, widening in parts:
            density = loglik + np.log(fisher + 1e-300) / 2 - (_SPREADS / _WIDEST) ** 2 / 2
            weights = np.outer(weights, np.exp(density - density.max())).ravel()
            means = np.subtract.outer(means, shift).ravel()
            variances = np.add.outer(variances, widening).ravel()
        kept = weights > 1e-16
        return Effect(
            weights[kept] / weights[kept].sum(),
            means[kept],
            np.sqrt(np.maximum(variances[kept], 1e-12 * variance)),
            spread=float(size * _SPREADS[density.argmax()]),
            freedom=float(min(part[2, _VISIBLE] for part in parts)),
        )


def _curves(ratios: Floats, information: Floats, score: Floats, influence: Floats) -> Floats:
    """Five rows, with a column for each ratio of a quantity's variance to its working variance.

    They are the restricted log-likelihood, the Fisher information of the log spread, the degrees
    of freedom, and what an estimate loses and its variance gains.
    """
    values, vectors = np.linalg.eigh(information)
    values, score, influence = np.clip(values, 0, 1), score @ vectors, influence @ vectors
    scale = 1 + np.outer(ratios - 1, values)
    posterior, seen = (ratios - 1)[:, None] / scale, np.outer(ratios, values) / scale
    return np.array(
        [
            (posterior @ score**2 - np.log(scale).sum(axis=1)) / 2,
            (seen**2).sum(axis=1),
            seen.sum(axis=1),
            posterior @ (influence * score),
            posterior @ influence**2,
        ]
    )
