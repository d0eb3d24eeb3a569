"""Saddlepoint densities and CDFs, for one variable or a sum of independent ones.

The rule of thumb's CGF has a kink at θ = 0, so it has a mean from the left and a mean from the
right. Between the two, K′(θ) = x has no root or has two. There each side of the kink gives its own
answer (at its root, or else at θ = 0), and the two are weighted linearly in x. So densities and
CDFs are continuous, and agree with the usual formulas wherever the root is unique.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from truncation._integrals import LOG_ROOT_TWO_PI, mills_ratio
from truncation._numerics import Array, increasing_root, real_array
from truncation.errors import ArgumentError, NumericalError
from truncation.scalar import Truncated

__all__ = ["Sum", "Variable", "cdf", "density", "log_density"]

# θ = 0 as seen from the left and from the right.
_ZEROS = np.array([-1e-200, 0.0])


class Variable(Protocol):
    """Anything with a CGF that is smooth except perhaps at θ = 0.

    Attributes
    ----------
    strip, support : (float, float)
        As in `Distribution`.
    """

    @property
    def strip(self) -> tuple[float, float]:
        """The open interval of θ on which ``cgf`` is defined."""

    @property
    def support(self) -> tuple[float, float]:
        """The interval in which the variable lies."""

    def cgf(self, theta: ArrayLike) -> Array:
        """K, K′ and K″ at ``theta``, stacked along a new first axis.

        Parameters
        ----------
        theta : array_like
            Values of θ inside `strip`.
        """


@dataclass(frozen=True)
class Sum:
    """The sum of independent variables.

    Parameters
    ----------
    terms : iterable of Variable
        The variables. One that is repeated is evaluated once.
    """

    terms: Iterable[Variable]

    def __post_init__(self) -> None:
        terms = tuple(self.terms) if isinstance(self.terms, Iterable) else ()
        if not terms or not all(hasattr(term, "cgf") for term in terms):
            raise ArgumentError(f"A Sum needs a list of variables, but found {self.terms!r}.")
        object.__setattr__(self, "terms", terms)

    @property
    def strip(self) -> tuple[float, float]:
        """The strip that all the terms share."""
        return max(t.strip[0] for t in self.terms), min(t.strip[1] for t in self.terms)

    @property
    def support(self) -> tuple[float, float]:
        """The interval in which the sum lies."""
        low, high = zip(*(term.support for term in self.terms), strict=True)
        return math.fsum(low), math.fsum(high)

    def cgf(self, theta: ArrayLike) -> Array:
        """K, K′ and K″ at ``theta``, stacked along a new first axis.

        Parameters
        ----------
        theta : array_like
            Values of θ inside `strip`.
        """
        return np.sum([count * term.cgf(theta) for term, count in self._counted], axis=0)

    @cached_property
    def _counted(self) -> list[tuple[Variable, int]]:
        """Each distinct term, of inner sums too, and how often it occurs."""
        terms = list(self._leaves())
        counts, distinct = Counter(map(id, terms)), {id(term): term for term in terms}
        return [
            (term._in_sum_of(len(terms)) if isinstance(term, Truncated) else term, counts[key])
            for key, term in distinct.items()
        ]

    def _leaves(self) -> Iterator[Variable]:
        for term in self.terms:
            yield from term._leaves() if isinstance(term, Sum) else [term]


def log_density(variable: Variable, x: ArrayLike, *, normalised: bool = False) -> Array:
    """The logarithm of `density`, which is −∞ outside the open support.

    Parameters
    ----------
    variable, x, normalised
        As in `density`.
    """
    points = real_array(x, "x")
    result = np.full(points.shape, -np.inf)
    for side in _sides(variable, points):
        result[side.chosen] = np.logaddexp(
            result[side.chosen], np.log(side.weight) + side.log_density
        )
    return result - math.log(_total_mass(variable)) if normalised else result


def density(variable: Variable, x: ArrayLike, *, normalised: bool = False) -> Array:
    """The first-order saddlepoint density: Butler & Wood (2004), section 1.1.

    Parameters
    ----------
    variable : Variable
        A `Distribution`, a `Truncated`, a `Sum`, or anything else with a CGF.
    x : array_like
        Where the density is wanted.
    normalised : bool
        Whether to divide it by its integral.

    Examples
    --------
    >>> truncation.density(truncation.gamma(2), [1, 2], normalised=True).round(4)  # x exp(−x)
    array([0.3679, 0.2707])
    """
    return np.exp(log_density(variable, x, normalised=normalised))


def cdf(variable: Variable, x: ArrayLike) -> Array:
    """The Lugannani–Rice approximation to P(X ≤ x): Butler & Wood (2004), eq. 19 at θ = 0.

    Parameters
    ----------
    variable, x
        As in `density`.

    Examples
    --------
    >>> truncation.cdf(truncation.Sum([truncation.normal()] * 4), [0, 2]).round(4)
    array([0.5   , 0.8413])
    """
    points = real_array(x, "x")
    result = np.where(points >= variable.support[1], 1.0, 0.0)
    for side in _sides(variable, points):
        w, correction = _signed_root(variable, side)
        outer = np.exp(-(w**2) / 2 - LOG_ROOT_TWO_PI) * (mills_ratio(w) - side.sign * correction)
        result[side.chosen] += side.weight * (1 - outer if side.sign > 0 else outer)
    failed = ~((result >= 0) & (result <= 1))
    if failed.any():
        raise NumericalError(
            f"The Lugannani–Rice formula gives {result[failed][0]:g} at x = {points[failed][0]:g}, "
            "which is no probability. The distribution is too skewed for it."
        )
    return result


@dataclass(frozen=True)
class _Side:
    """The saddlepoints on one side of θ = 0, for those points that have a share in that side."""

    sign: float
    chosen: Array
    weight: Array
    x: Array
    theta: Array
    cgf: Array

    @property
    def log_density(self) -> Array:
        return self.cgf[0] - self.theta * self.x - np.log(self.cgf[2]) / 2 - LOG_ROOT_TWO_PI


def _sides(variable: Variable, points: Array) -> Iterator[_Side]:
    low, high = variable.support
    inside = (points > low) & (points < high)
    means = variable.cgf(_ZEROS)[1]
    if means[0] == means[1]:
        right = np.where(points >= means[1], 1.0, 0.0)
    else:
        right = np.interp(points, np.sort(means), [0.0, 1.0])
    for index, (sign, weight) in enumerate(((-1.0, 1 - right), (1.0, right))):
        chosen = inside & (weight > 0)
        if not chosen.any():
            continue
        x = points[chosen]
        theta = np.full(x.shape, _ZEROS[index])
        rooted = sign * (x - means[index]) > 0
        if rooted.any():
            theta[rooted] = _saddlepoints(variable, x[rooted], index)
        cgf = variable.cgf(theta)
        if not (cgf[2] > 0).all():
            raise NumericalError(
                f"The CGF is not convex at the saddlepoint for x = {x[~(cgf[2] > 0)][0]:g}. "
                "Truncate by another method."
            )
        yield _Side(sign, chosen, weight[chosen], x, theta, cgf)


def _saddlepoints(variable: Variable, x: Array, index: int) -> Array:
    def equation(theta: Array) -> tuple[Array, Array, Array]:
        _, mean, variance = variable.cgf(theta)
        return mean - x, variance, np.abs(variance) ** -0.5

    low, high = sorted((_ZEROS[index], variable.strip[index]))
    failure = (
        f"K′(θ) = {x[np.argmax(x) if index else np.argmin(x)]:g} has no root that can be found in "
        f"the strip ({variable.strip[0]:g}, {variable.strip[1]:g}). The point is too far into the "
        "tail for this CGF."
    )
    theta = increasing_root(equation, np.full(x.shape, _ZEROS[index]), low, high, failure)
    return np.clip(theta, low, high)


def _unit(variable: Variable, sign: float) -> float:
    """A θ on one side of zero, up to which the CGF is roughly quadratic."""
    variance = abs(variable.cgf(_ZEROS[int(sign > 0)])[2])
    return sign * min(variance**-0.5, *np.abs(variable.strip))


def _signed_root(variable: Variable, side: _Side) -> tuple[Array, Array]:
    """|w| and 1/w − 1/u. Next to θ = 0 the second is extrapolated, to avoid its singularity."""

    def direct(theta: Array, x: Array, cgf: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            w = np.sqrt(2 * (theta * x - cgf[0]))
            return w, side.sign / w - 1 / (theta * np.sqrt(cgf[2]))

    w, correction = direct(side.theta, side.x, side.cgf)
    unit = _unit(variable, side.sign)
    # A mean of very many standard deviations adds rounding to w, and so widens that region.
    step = unit * np.clip(math.sqrt(abs(2e-12 * unit * variable.cgf(0.0)[1])), 0.01, 0.2)
    near = side.theta / step < 1
    if near.any():
        knots = np.arange(1.0, 5.0)
        cgf = variable.cgf(step * knots)
        cubic = np.polyfit(knots, direct(step * knots, cgf[1], cgf)[1], 3)
        correction[near] = np.polyval(cubic, side.theta[near] / step)
        u = side.theta[near] * np.sqrt(side.cgf[2, near])
        w[near] = np.abs(u / (1 + u * correction[near]))
    return w, correction


def _total_mass(variable: Variable) -> float:
    """The integral of the density: over θ on each side, then corrected between the two means."""
    total = _side_mass(variable, -1.0) + _side_mass(variable, 1.0)
    left, right = variable.cgf(_ZEROS)[1]
    nodes, weights = special.roots_legendre(12)
    for side in _sides(variable, (left + right) / 2 + (right - left) / 2 * nodes):
        uncounted = side.weight - float(left > right)
        total += (
            abs(right - left) / 2 * weights[side.chosen] @ (uncounted * np.exp(side.log_density))
        )
    return total


def _side_mass(variable: Variable, sign: float) -> float:
    """∫ √(K″ / 2π) exp(K − θK′) dθ over one side, by the trapezoid rule in log θ."""
    unit, edge, step = _unit(variable, sign), variable.strip[int(sign > 0)], 0.2
    total = 0.0
    for first, last in [(-125, 0), *((k, k + 10) for k in range(0, 1400, 10))]:
        free = unit * np.exp(step * np.arange(first, last))
        shrink = 1 / (1 + free / edge)
        if shrink[-1] < 1e-14:
            break
        cgf, mean, variance = variable.cgf(free * shrink)
        if not (variance > 0).all():
            break
        terms = np.exp(cgf - free * shrink * mean + np.log(variance) / 2 - LOG_ROOT_TWO_PI)
        terms *= step * np.abs(free) * shrink**2
        total += terms.sum()
        if terms[-1] < 1e-10 * total:
            return total
    raise NumericalError(
        "The saddlepoint density cannot be normalised: the CGF is not convex, or the integral "
        "does not converge. Use the plain density, or truncate by another method."
    )
