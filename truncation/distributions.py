"""Distributions given by a cumulant generating function (CGF) and its convergence strip."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import special

from truncation._numerics import Array, Derivatives, real_array, real_number, within_strip
from truncation.errors import ArgumentError, NumericalError

__all__ = [
    "Distribution",
    "exponential",
    "from_cgf",
    "gamma",
    "gumbel",
    "inverse_gaussian",
    "logistic",
    "normal",
]

_LINE = (-math.inf, math.inf)
_POSITIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Distribution:
    """A continuous distribution, given by its CGF K.

    Parameters
    ----------
    derivatives : callable
        ``derivatives(θ, order)`` stacks K(θ), K′(θ), … along a new first axis, for any order. The
        exact method also calls it with complex θ and order 0.
    strip, support : (float, float)
        The open interval around zero on which K is finite, and the one in which the variable lies.
    """

    derivatives: Derivatives = field(repr=False)
    strip: tuple[float, float]
    support: tuple[float, float] = _LINE

    def __post_init__(self) -> None:
        object.__setattr__(self, "strip", _strip(self.strip))
        object.__setattr__(self, "support", _interval(self.support, "The support"))

    def cgf(self, theta: ArrayLike) -> Array:
        """K, K′ and K″ at ``theta``, stacked along a new first axis.

        Parameters
        ----------
        theta : array_like
            Values of θ inside `strip`.
        """
        return self.derivatives(within_strip(theta, self.strip, "the distribution"), 2)


def normal(mean: float = 0.0, sd: float = 1.0) -> Distribution:
    """The normal distribution: K(θ) = mean θ + sd² θ² / 2.

    Parameters
    ----------
    mean, sd : float
        The mean and the standard deviation.
    """
    mean, variance = _finite(mean, "mean"), _positive(sd, "sd") ** 2

    def derivatives(theta: Array, order: int) -> Array:
        zero = np.zeros_like(theta)
        rows = [theta * (mean + variance * theta / 2), mean + variance * theta, zero + variance]
        return np.stack((rows + [zero] * order)[: order + 1])

    return Distribution(derivatives, _LINE)


def gamma(shape: float, rate: float = 1.0) -> Distribution:
    """The gamma distribution: K(θ) = −shape log(1 − θ / rate).

    Parameters
    ----------
    shape, rate : float
        Both positive. The mean is shape / rate.

    Examples
    --------
    >>> truncation.gamma(2, rate=4).cgf(0)[1:]  # The mean and the variance.
    array([0.5  , 0.125])
    """
    shape, rate = _positive(shape, "shape"), _positive(rate, "rate")

    def derivatives(theta: Array, order: int) -> Array:
        gap = rate - theta
        near_edge = theta.real > rate / 2
        rows = [-shape * np.where(near_edge, np.log(gap / rate), special.log1p(-theta / rate))]
        rows += [shape * math.factorial(k) * (1 / gap) ** (k + 1) for k in range(order)]
        return np.stack(rows)

    return Distribution(derivatives, (-math.inf, rate), _POSITIVE)


def exponential(rate: float = 1.0) -> Distribution:
    """The exponential distribution: K(θ) = −log(1 − θ / rate).

    Parameters
    ----------
    rate : float
        One over the mean.
    """
    return gamma(1.0, rate)


def inverse_gaussian(mean: float, shape: float) -> Distribution:
    """The inverse Gaussian distribution: K(θ) = (λ / mean)(1 − √(1 − 2 mean² θ / λ)).

    Parameters
    ----------
    mean, shape : float
        Both positive. The shape is λ, and the variance is mean³ / λ.
    """
    mean, shape = _positive(mean, "mean"), _positive(shape, "shape")
    edge = shape / (2 * mean**2)

    def derivatives(theta: Array, order: int) -> Array:
        gap = edge - theta
        root = np.sqrt(gap / edge)
        rows = [2 * mean * theta / (1 + root), mean / root]
        for k in range(1, order):
            rows.append(rows[-1] * (k - 0.5) / gap)
        return np.stack(rows[: order + 1])

    return Distribution(derivatives, (-math.inf, edge), _POSITIVE)


def gumbel(location: float = 0.0, scale: float = 1.0) -> Distribution:
    """The Gumbel distribution of maxima: K(θ) = location θ + log Γ(1 − scale θ).

    Parameters
    ----------
    location, scale : float
        The mode, and a positive width.
    """
    location, scale = _finite(location, "location"), _positive(scale, "scale")
    return Distribution(_log_gammas(location, [-scale]), (-math.inf, 1 / scale))


def logistic(location: float = 0.0, scale: float = 1.0) -> Distribution:
    """The logistic distribution: K(θ) = location θ + log Γ(1 − scale θ) + log Γ(1 + scale θ).

    Parameters
    ----------
    location, scale : float
        The mean, and a positive width.
    """
    location, scale = _finite(location, "location"), _positive(scale, "scale")
    return Distribution(_log_gammas(location, [-scale, scale]), (-1 / scale, 1 / scale))


def from_cgf(
    cgf: Callable[[Any], Any],
    strip: tuple[float, float],
    *,
    support: tuple[float, float] = _LINE,
    derivatives: Sequence[Callable[[Any], Any]] = (),
) -> Distribution:
    """The distribution that has a given CGF.

    Parameters
    ----------
    cgf : callable
        K(θ), for one number or for an array. The exact method needs it at complex θ too.
    strip, support : (float, float)
        As in `Distribution`.
    derivatives : sequence of callables
        K′, K″, … as far as they are known. The rest come by Chebyshev interpolation of the last.

    Examples
    --------
    >>> truncation.from_cgf(lambda t: t + 2 * t**2, (-np.inf, np.inf)).cgf(0).round(6)
    array([0., 1., 4.])
    """
    strip = _strip(strip)
    known = [_on_arrays(function) for function in (cgf, *derivatives)]
    at_zero = known[0](np.zeros(1))[0]  # NaN is let through, as 0 / 0 is common here.
    if abs(at_zero) > 1e-10:
        raise ArgumentError(
            f"A CGF is 0 at θ = 0, but this one gives {at_zero:g}. Give the logarithm of the MGF."
        )
    with np.errstate(invalid="ignore"):
        scale = _natural_scale(known[0], strip)

    def stack(theta: Array, order: int) -> Array:
        rows = [function(theta) for function in known[: order + 1]]
        rows[0] = np.where(theta == 0, 0.0, rows[0])
        if not np.iscomplexobj(theta) and np.isnan(rows).any():
            point = theta[np.isnan(rows).any(axis=0)][0]
            raise ArgumentError(
                f"The CGF or a derivative has no value at θ = {point:g}. Check the strip {strip}."
            )
        if order >= len(known):
            rows.extend(_differentiate(known[-1], theta, order + 1 - len(known), strip, scale))
        return np.stack(rows)

    distribution = Distribution(stack, strip, support)
    variance = distribution.cgf(0.0)[2]
    if not variance > 0:
        raise ArgumentError(f"K″(0) is a variance, but is {variance:g}. Check the CGF's signs.")
    return distribution


def _on_arrays(function: Callable[[Any], Any]) -> Callable[[Array], Array]:
    """``function`` for arrays of any shape, even if it takes single numbers only."""
    if not callable(function):
        raise ArgumentError(f"A CGF or its derivative must be a function, but is {function!r}.")

    def at_point(point: complex) -> Any:
        try:
            return function(point)
        except (ArithmeticError, ValueError):
            return math.nan

    def at_points(flat: Array) -> Array:
        with np.errstate(all="ignore"):
            # A single point goes as a number: functions of one number half accept such arrays.
            with suppress(TypeError, ValueError):
                if flat.size > 1 and np.shape(values := function(flat)) == flat.shape:
                    return np.asarray(values)
            return np.array([at_point(point) for point in flat.tolist()])

    def call(theta: Array) -> Array:
        values = at_points(theta.ravel()).reshape(theta.shape)
        return values if np.iscomplexobj(theta) else values.real

    return call


def _log_gammas(location: float, slopes: Sequence[float]) -> Derivatives:
    """The derivatives of location θ + Σ log Γ(1 + slope θ)."""

    def derivatives(theta: Array, order: int) -> Array:
        rows = [location * theta + sum(special.loggamma(1 + c * theta) for c in slopes)]
        for k in range(order):
            row = sum(c ** (k + 1) * special.polygamma(k, 1 + c * theta) for c in slopes)
            rows.append(np.asarray(row + (location if k == 0 else 0.0)))
        return np.stack(rows)

    return derivatives


def _finite(value: float, name: str) -> float:
    number = real_number(value, name)
    if not math.isfinite(number):
        raise ArgumentError(f"{name} must be finite, but is {number:g}.")
    return number


def _positive(value: float, name: str) -> float:
    number = _finite(value, name)
    if number <= 0:
        raise ArgumentError(f"{name} must be positive, but is {number:g}.")
    return number


def _interval(ends: tuple[float, float], name: str) -> tuple[float, float]:
    array = real_array(ends, name)
    if array.shape != (2,) or not array[0] < array[1]:
        raise ArgumentError(f"{name} must be a pair (low, high) with low < high, but is {ends!r}.")
    return float(array[0]), float(array[1])


def _strip(ends: tuple[float, float]) -> tuple[float, float]:
    low, high = _interval(ends, "The strip")
    if not low < 0 < high:
        raise ArgumentError(f"The strip must have 0 inside it, but is ({low:g}, {high:g}).")
    return low, high


_NODES = chebyshev.chebpts1(24)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


@cache
def _at_centre(order: int) -> Array:
    """Rows 1 to ``order``: the derivatives of each Chebyshev polynomial at zero."""
    basis = np.eye(len(_NODES))
    return np.array([chebyshev.chebval(0, chebyshev.chebder(basis, k + 1)) for k in range(order)])


def _natural_scale(cgf: Callable[[Array], Array], strip: tuple[float, float]) -> float:
    """About 1 / (standard deviation): the h at which K(h) + K(−h) reaches 1, within the strip."""
    step, limit = 2.0**-100, min(-strip[0] / 2, strip[1] / 2, 2.0**100)
    while 2 * step < limit and not cgf(np.array([-2 * step, 2 * step])).sum() >= 1:
        step *= 2
    return step


def _differentiate(
    function: Callable[[Array], Array],
    theta: Array,
    order: int,
    strip: tuple[float, float],
    scale: float,
) -> Array:
    """Derivatives 1 to ``order``, from the widest Chebyshev interpolant that converges."""
    points = theta.ravel()
    radius = np.minimum(np.minimum(points - strip[0], strip[1] - points) / 2, abs(points) + scale)
    result = np.empty((order, points.size))
    pending = np.arange(points.size)
    for _ in range(40):
        centre, half = points[pending], radius[pending]
        with np.errstate(all="ignore"):
            values = function(centre + half * _NODES[:, None])
            series = _TO_SERIES @ (values - values[0])
            noise = abs(values).max(axis=0) + abs(series[1] * centre / half)
            settled = abs(series[-3:]).max(axis=0) <= 4e-15 * noise + 1e-13 * abs(series[2])
            found = _at_centre(order) @ series / half ** np.arange(1, order + 1)[:, None]
        result[:, pending] = found
        pending = pending[~settled]
        if not pending.size:
            return result.reshape(order, *theta.shape)
        radius[pending] /= 2
    raise NumericalError(
        f"The CGF is too rough to differentiate at θ = {points[pending[0]]:g}. "
        "Check its strip, or give its derivatives."
    )
