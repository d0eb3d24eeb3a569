"""A bounded trust-region optimiser, which steps back from points that cannot be computed.

scipy's bounded optimisers end at the first point without a value, and a likelihood has many such.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError
from ionchan.likelihood.joint import DIFFERENCE_STEP, Likelihood
from ionchan.likelihood.term import Value

MAX_EVALUATIONS = 3000

_FIRST_RADIUS, _LARGEST_RADIUS = 2.0, 4.0
_FIRST_INFORMATION = 1e-3
"""The curvature assumed at first, for each observation. It is low, to make the first steps bold."""
_STOP_GAIN = 1e-5
"""The quasi-Newton steps stop when they expect to gain less than this."""
_CONVERGED_GAIN = 1e-3
"""The search has converged if a Newton step, by the true curvature, would gain less than this."""
LEAST_INFORMATION = 1e-2
"""A direction with less is flat: a move of ten units of the coordinates would pass unnoticed."""
_FLOOR = 1e-10

Objective = Callable[[Floats], Value]


@dataclass(frozen=True)
class Point:
    """One evaluation of the objective."""

    position: Floats
    loglik: float
    error: float
    gradient: Floats


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, and the size of its numerical error."""

    information: Floats
    noise: float

    @property
    def flat_below(self) -> float:
        """The size below which an eigenvalue is too small to matter, or to be told from zero."""
        return max(LEAST_INFORMATION, 3 * self.noise)


@dataclass(frozen=True)
class Outcome:
    """Where a maximisation ended, and why."""

    point: Point
    curvature: Curvature | None
    converged: bool
    message: str
    evaluations: int


class Abandoned(Exception):
    """Ends a maximisation, with a reason. An ``on_evaluation`` callback may raise it."""


class Optimiser:
    """One maximisation within bounds. `best` can be read at any time, also after cancelling.

    While the curvature is being found, `measuring` holds the evaluations made and needed for it.
    A start that cannot be computed is moved by ``retreat``, up to three times. No step goes
    further out where ``extremeness`` is above 1.
    """

    def __init__(
        self,
        objective: Objective,
        lower: Floats,
        upper: Floats,
        *,
        max_evaluations: int = MAX_EVALUATIONS,
        smooth: bool = True,
        nobs: int = 1000,
        retreat: Floats | None = None,
        extremeness: Callable[[Floats], float] = lambda _: 0.0,
    ) -> None:
        self._extremeness = extremeness
        self._objective, self._lower, self._upper = objective, lower, upper
        self._max_evaluations, self._smooth, self._retreat = max_evaluations, smooth, retreat
        self.first_information = _FIRST_INFORMATION * nobs * np.eye(len(lower))
        self._on_evaluation: Callable[[float], object] | None = None
        self.evaluations = 0
        self.best: Point | None = None
        self.measuring: tuple[int, int] | None = None

    @staticmethod
    def of(likelihood: Likelihood, *, max_evaluations: int = MAX_EVALUATIONS) -> "Optimiser":
        """An optimiser of a likelihood's free coordinates."""
        return Optimiser(
            likelihood.with_gradient,
            *likelihood.parameters.free_bounds(),
            max_evaluations=max_evaluations,
            smooth=likelihood.differentiable,
            nobs=likelihood.nobs,
            retreat=likelihood.retreat(),
            extremeness=likelihood.extremeness,
        )

    def run(
        self,
        start: Floats,
        information: Floats | None = None,
        *,
        on_evaluation: Callable[[float], object] | None = None,
    ) -> Outcome:
        """Climb from ``start``, where ``information`` is a guess at minus the Hessian.

        ``on_evaluation`` is told the best log-likelihood so far. A start that fails raises.
        """
        climbed = self.climb(start, information, on_evaluation=on_evaluation)
        return self._finish() if climbed.converged else climbed

    def climb(
        self,
        start: Floats,
        information: Floats | None = None,
        *,
        on_evaluation: Callable[[float], object] | None = None,
    ) -> Outcome:
        """As `run`, without the curvature. It has converged if its steps came to an end."""
        self._on_evaluation = on_evaluation
        self.best = self._begin(start)
        information = self.first_information if information is None else _positive(information)
        try:
            self._climb(self.best, information)
        except Abandoned as reason:
            return Outcome(self.best, None, False, str(reason), self.evaluations)
        return Outcome(self.best, None, True, "converged", self.evaluations)

    def confirm(
        self, start: Floats, *, on_evaluation: Callable[[float], object] | None = None
    ) -> Outcome:
        """As `run`, from where a `climb` ended: it measures the curvature first."""
        self._on_evaluation = on_evaluation
        self.best = self._evaluate(np.clip(start, self._lower, self._upper))
        return self._finish()

    def _finish(self) -> Outcome:
        """Go on until the measured curvature shows the best point to be a maximum."""
        assert self.best is not None
        point = self.best
        try:
            for _ in range(12):
                curvature = self._curvature(point)
                information = _positive(curvature.information)
                onward = point
                if abs(self._step(point, information, _LARGEST_RADIUS)[1]) < _CONVERGED_GAIN:
                    onward = self.best = self._off_saddle(point, curvature)
                    if onward is point:
                        return Outcome(point, curvature, True, "converged", self.evaluations)
                onward = self._climb(onward, information)
                if onward is point:
                    break
                point = onward
            message = "the search stalled where the likelihood still seems to rise"
        except Abandoned as reason:
            message = str(reason)
        except ComputationError as error:
            message = f"the likelihood could not be computed beside the best point ({error})"
        return Outcome(self.best, None, False, message, self.evaluations)

    def _begin(self, start: Floats) -> Point:
        if self._retreat is not None:
            for _ in range(min(3, self._max_evaluations - 1)):
                with suppress(ComputationError):
                    return self._evaluate(np.clip(start, self._lower, self._upper))
                start = start + self._retreat
        return self._evaluate(np.clip(start, self._lower, self._upper))

    def _evaluate(self, position: Floats) -> Point:
        if self.evaluations >= self._max_evaluations:
            raise Abandoned(f"the search reached its limit of {self._max_evaluations} evaluations")
        self.evaluations += 1
        value = self._objective(position)
        assert value.gradient is not None
        if self._on_evaluation is not None:
            self._on_evaluation(value.loglik if self.best is None else self.best.loglik)
        return Point(position, value.loglik, value.error, value.gradient)

    def _climb(self, point: Point, information: Floats) -> Point:
        """BFGS steps within a radius that follows how well their gains are predicted."""
        radius, self.measuring = _FIRST_RADIUS, None
        while radius > 1e-8:
            step, expected = self._step(point, information, radius)
            if 0 <= expected < _STOP_GAIN:
                break
            new = self._trial(self._moved(point, step)) if expected > 0 else None
            length = min(float(np.linalg.norm(step)), radius)
            if new is None:
                radius = length / 3
                continue
            information = _bfgs_update(information, step, point.gradient - new.gradient)
            success = (new.loglik - point.loglik) / expected
            if success < 0.1:
                radius = length / 2
            elif success > 0.7 and length > 0.8 * radius:
                radius = min(2 * radius, _LARGEST_RADIUS)
            if success > 0:
                point = self.best = new
        return point

    def _step(self, point: Point, information: Floats, radius: float) -> tuple[Floats, float]:
        room = self._lower - point.position, self._upper - point.position
        return _best_step(point.gradient, information, radius, *room)

    def _moved(self, point: Point, step: Floats) -> Floats:
        """The position after ``step``, exactly on any bound that it reaches."""
        position = np.where(
            step <= self._lower - point.position, self._lower, point.position + step
        )
        return np.where(step >= self._upper - point.position, self._upper, position)

    def _trial(self, position: Floats) -> Point | None:
        """The point, unless it fails or is much less accurate than the best so far."""
        assert self.best is not None
        try:
            extremeness = self._extremeness(position)
            if extremeness > 1 and extremeness > self._extremeness(self.best.position):
                return None
            new = self._evaluate(position)
        except ComputationError:
            return None
        excess = new.error - 2 * self.best.error
        return new if excess < max(1e-2, 0.1 * abs(new.loglik - self.best.loglik)) else None

    def _off_saddle(self, point: Point, curvature: Curvature) -> Point:
        """A better point along a direction in which the likelihood curves upwards, or ``point``."""
        inside = (point.position > self._lower) & (point.position < self._upper)
        values, vectors = np.linalg.eigh(curvature.information[inside][:, inside])
        if not len(values) or values[0] > -curvature.flat_below:
            return point
        direction = np.zeros_like(point.position)
        direction[inside] = vectors[:, 0]
        for length in (0.5, -0.5, 0.1, -0.1, 0.02, -0.02):
            new = self._trial(self._moved(point, length * direction))
            if new is not None and new.loglik > point.loglik + _STOP_GAIN:
                return new
        return point

    def _curvature(self, point: Point) -> Curvature:
        """Differences of the gradient: one-sided if their asymmetry shows that to be enough."""

        def differences(step: float) -> Floats:
            moves, moved = step * np.eye(len(point.position)), []
            for count, move in enumerate(moves, start=1):
                self.measuring = count, len(moves)
                moved.append(self._evaluate(point.position + move).gradient)
            return (point.gradient - np.reshape(moved, moves.shape)) / step

        if self._smooth:
            rough = _symmetric(differences(2e-6))
            if rough.noise < 0.02 * np.linalg.eigvalsh(rough.information).min(initial=np.inf):
                return rough
        # A gradient made of differences gives a symmetric matrix only if the two steps are equal.
        step = 1e-4 if self._smooth else DIFFERENCE_STEP
        return _symmetric((differences(step) + differences(-step)) / 2)


def _symmetric(matrix: Floats) -> Curvature:
    noise = float(np.abs(matrix - matrix.T).max(initial=0.0))
    return Curvature((matrix + matrix.T) / 2, noise)


def _positive(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    return (vectors * np.maximum(np.abs(values), LEAST_INFORMATION)) @ vectors.T


def _best_step(
    gradient: Floats, information: Floats, radius: float, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """A step of about ``radius`` at most, from ``lower`` to ``upper``, and its expected gain.

    ``information`` is minus the Hessian, and has no negative eigenvalue. A coordinate that would
    cross its limit is put on it, and the step of the others is found again.
    """
    held = ((lower >= 0) & (gradient < 0)) | ((upper <= 0) & (gradient > 0))
    step = np.zeros_like(gradient)
    while not held.all():
        rest = ~held
        slope = gradient[rest] - information[rest][:, held] @ step[held]
        step[rest] = _within(slope, information[rest][:, rest], radius)
        crossing = (step < lower) | (step > upper)
        if not crossing.any():
            break
        step = np.clip(step, lower, upper)
        held |= crossing
    return step, float(step @ (gradient - 0.5 * information @ step))


def _bfgs_update(information: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update for a ``fall`` of the gradient, with Powell's damping to keep it positive."""
    expected = information @ step
    curvature = step @ expected
    if not curvature > 0:
        return information
    ratio = (step @ fall) / curvature
    if ratio < 0.2:
        fall = expected + 0.8 / (1 - ratio) * (fall - expected)
    return (
        information
        - np.outer(expected, expected) / curvature
        + np.outer(fall, fall) / (step @ fall)
    )


def _within(gradient: Floats, information: Floats, radius: float) -> Floats:
    """The Newton step, damped to the radius as in Moré & Sorensen (1983)."""
    values, vectors = np.linalg.eigh(information)
    values, slopes = np.maximum(values, _FLOOR), gradient @ vectors
    for _ in range(50):
        step = slopes / values
        length = np.linalg.norm(step)
        if length <= 1.001 * radius:
            break
        values = values + (length / radius - 1) * length**2 / (step @ (step / values))
    return vectors @ step
