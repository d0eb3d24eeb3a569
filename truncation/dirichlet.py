"""The probability that a Dirichlet vector lies in a box: Butler & Wood (2004), eq. 1."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from truncation import _box
from truncation._box import Factors
from truncation._numerics import Array, real_array, real_number
from truncation.distributions import gamma
from truncation.errors import ArgumentError, NumericalError, check_method
from truncation.inversion import Sum, log_density
from truncation.scalar import Truncated

__all__ = ["Result", "largest_cdf", "probability", "smallest_cdf"]

_APPROXIMATIONS = {
    "saddlepoint": "rule-of-thumb",
    "convolution": "convolution-below",
    "lugannani-rice": "lugannani-rice",
}


@dataclass(frozen=True)
class Result:
    """A Dirichlet probability.

    Attributes
    ----------
    log_probability : float
        Its natural logarithm, which is −∞ for zero.
    method : str
        The method that gave it.
    """

    log_probability: float
    method: str

    @property
    def probability(self) -> float:
        """The probability, which underflows to 0 below about 1e-323."""
        return math.exp(self.log_probability)


def probability(
    alpha: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0, *, method: str = "auto"
) -> Result:
    """P(lower < D < upper) for D ~ Dirichlet(alpha).

    Parameters
    ----------
    alpha : array_like
        Two or more positive parameters.
    lower, upper : array_like
        A bound for each component, or one number for all.
    method : str
        - ``"auto"``: exact, or with a warning the saddlepoint method if that fails;
        - ``"exact"``: to a relative 1e-6 or better, or else an error;
        - ``"convolution"``: second-order Ξ₁ (eqs. 24 and 29), which suits positive saddlepoints;
        - ``"lugannani-rice"``: eqs. 21 and 23, which suit negative saddlepoints;
        - ``"saddlepoint"``: the rule of thumb, which chooses between those two.

        The three approximations have no error bound, and can exceed 1 (with a warning) or fail.

    Examples
    --------
    >>> round(truncation.dirichlet.probability([1, 1, 1], upper=0.5).probability, 6)
    0.25
    """
    shapes = _parameters(alpha)
    low, high = _bounds(lower, "lower", shapes.size), _bounds(upper, "upper", shapes.size)
    if (low > high).any():
        i = np.argmax(low > high)
        raise ArgumentError(
            f"Component {i + 1} has the lower bound {low[i]} above its upper bound {high[i]}. "
            "Check the order of the bounds."
        )
    return _by_method(lambda chosen: _log_box(shapes, low, high, chosen)[0], method)


def largest_cdf(alpha: ArrayLike, x: float, *, method: str = "auto") -> Result:
    """P(max D ≤ x) for D ~ Dirichlet(alpha).

    Parameters
    ----------
    alpha, method
        As in `probability`.
    x : float
        The bound.
    """
    return probability(alpha, -math.inf, real_number(x, "x"), method=method)


def smallest_cdf(alpha: ArrayLike, x: float, *, method: str = "auto") -> Result:
    """P(min D ≤ x) for D ~ Dirichlet(alpha).

    Parameters
    ----------
    alpha, method
        As in `probability`.
    x : float
        The bound.
    """
    shapes, x = _parameters(alpha), real_number(x, "x")
    index = np.arange(shapes.size)

    def log_cdf(chosen: str) -> float:
        if x <= 0:
            return -math.inf
        log_none, error = _log_box(shapes, np.full(shapes.size, x), np.ones(shapes.size), chosen)
        some = -math.expm1(log_none)
        if some > 0 and error * math.exp(log_none) <= _box.TOLERANCE * some:
            return math.log(some)
        if chosen != "exact":
            raise NumericalError(
                f"The method '{chosen}' gives {some:g}, which is no probability. Use 'exact'."
            )
        # The complement has lost its digits, so add up the ways of being the first one below x.
        firsts = [
            _log_box(shapes, np.where(index < i, x, 0.0), np.where(index == i, x, 1.0), chosen)[0]
            for i in index
        ]
        return min(float(special.logsumexp(firsts)), 0.0)

    return _by_method(log_cdf, method)


def _by_method(compute: Callable[[str], float], method: str) -> Result:
    check_method(method, ("auto", "exact", *_APPROXIMATIONS))
    if method == "auto":
        try:
            return Result(compute("exact"), "exact")
        except NumericalError as error:
            try:
                result = Result(compute("saddlepoint"), "saddlepoint")
            except NumericalError:
                raise error from None
            message = f"{error} This is the saddlepoint approximation, which may be far out."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    else:
        result = Result(compute(method), method)
    if result.log_probability > 0:
        message = f"The method '{result.method}' gives more than 1, so it is inaccurate here."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


def _log_box(alpha: Array, lower: Array, upper: Array, method: str) -> tuple[float, float]:
    """The log probability, and the relative error of computing it (not that of the method)."""
    lower, upper = np.clip(lower, 0, 1), np.clip(upper, 0, 1)
    if (lower == upper).any() or not (_overlap(lower, -1) and _overlap(upper, 1)):
        return -math.inf, 0.0
    if not lower.any() and (upper == 1).all():
        return 0.0, 0.0
    sides = list(zip(alpha.tolist(), lower.tolist(), upper.tolist(), strict=True))
    if method == "exact":
        return _box.log_probability(
            tuple(_box.Side(shape, Fraction(low), Fraction(high)) for shape, low, high in sides)
        )

    @cache
    def component(shape: float, low: float, high: float) -> Truncated:
        return Truncated(
            gamma(shape), low, high, method=_APPROXIMATIONS[method], order=2, warn=False
        )

    try:
        density = log_density(Sum(component(*side) for side in sides), 1.0)
    except NumericalError as error:
        raise NumericalError(
            f"The method '{method}' breaks down for this box. Use 'exact'."
        ) from error
    with np.errstate(all="ignore"):
        gammas = Factors(alpha, lower, upper - lower, np.ones(alpha.size))
        masses = gammas.quadrature(-1.0)[2] - lower - special.gammaln(alpha)
    result = float(density + masses.sum() + 1 + math.lgamma(alpha.sum()))
    if not result < 700:
        raise NumericalError(f"The method '{method}' overflows for this box. Use 'exact'.")
    return result, 0.0


def _overlap(corner: Array, side: int) -> bool:
    """Whether a corner lies on its side of the simplex by more than the rounding of its bounds.

    Ten upper bounds of 0.1 only touch the simplex, although the nearest doubles exceed 1 in sum.
    """
    rounding = np.spacing(corner[(corner > 0) & (corner < 1)]).sum() / 2
    return side * math.fsum([*corner, -1.0]) > rounding


def _parameters(alpha: ArrayLike) -> Array:
    shapes = real_array(alpha, "alpha")
    if shapes.ndim != 1 or shapes.size < 2:
        raise ArgumentError(f"alpha must list two or more parameters, but is {alpha!r}.")
    bad = (shapes <= 0) | np.isinf(shapes)
    if bad.any():
        raise ArgumentError(
            f"Parameter {np.argmax(bad) + 1} of alpha is {shapes[bad][0]:g}. Every parameter must "
            "be positive and finite."
        )
    return shapes


def _bounds(bounds: ArrayLike, name: str, size: int) -> Array:
    array = real_array(bounds, name)
    if array.shape not in ((), (size,)):
        raise ArgumentError(
            f"alpha has length {size}, but {name} has length {len(array)}. Give one bound for "
            "each component, in a flat list."
        )
    return np.broadcast_to(array, size)
