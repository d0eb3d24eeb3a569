"""The CGF of one truncated variable: Butler & Wood (2004), section 3."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from truncation import _accuracy, _integrals
from truncation._integrals import Bound, Narrow, find_bound, is_narrow
from truncation._numerics import Array, Jet, real_number, within_strip
from truncation.distributions import Distribution
from truncation.errors import ArgumentError, NumericalError, TruncationError, check_method

__all__ = ["Truncated"]

_AUTO, _RULE, _TILTED, _EXACT = "auto", "rule-of-thumb", "lugannani-rice", "exact"
_BELOW, _ABOVE = "convolution-below", "convolution-above"


@dataclass(frozen=True)
class Truncated:
    """A distribution conditioned to lie in an interval.

    Parameters
    ----------
    distribution : Distribution
        The distribution before it is truncated.
    lower, upper : float
        The bounds. One at or beyond the end of the support is no bound.
    method : str
        - ``"auto"``: the rule of thumb if it has no kink and agrees with quadrature from tail to
          tail, and otherwise quadrature. One of them serves at every θ: see `method_used`;
        - ``"rule-of-thumb"``: section 3.4. Its CGF may have a kink at θ = 0, where the derivatives
          are those from the right;
        - ``"lugannani-rice"``: eqs. 21 to 23;
        - ``"convolution-below"``: Ξ₁, eqs. 24 and 29, which suits θ > 0 and needs an upper bound;
        - ``"convolution-above"``: Ξ₂, eqs. 25 and 30, which suits θ < 0 and needs a lower bound;
        - ``"exact"``: the integrals of Theorem 2.1, by quadrature.
    order : 1 or 2, optional
        That of the convolutions: by default 1 with one bound and 2 with two (section 3.3).
    warn : bool
        Whether to warn if a named approximation gives an impossible mean or variance.

    Examples
    --------
    >>> truncation.Truncated(truncation.normal(), lower=0).cgf(0)[1:].round(4)  # Mean, variance.
    array([0.7979, 0.3634])
    """

    distribution: Distribution
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    method: str = _AUTO
    order: int | None = None
    warn: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.distribution, Distribution):
            raise ArgumentError(
                f"Expected a Distribution, such as gamma(2), but found {self.distribution!r}."
            )
        check_method(self.method, (_AUTO, _RULE, _TILTED, _BELOW, _ABOVE, _EXACT))
        if self.order not in (None, 1, 2):
            raise ArgumentError(f"order must be 1 or 2, but is {self.order!r}.")
        for name in ("lower", "upper"):
            object.__setattr__(self, name, real_number(getattr(self, name), name))
        if not self.support[0] < self.support[1]:
            raise ArgumentError(
                f"The interval ({self.lower:g}, {self.upper:g}) has no probability. Put lower "
                f"below upper, and overlap the support {self.distribution.support}."
            )
        for method, bound, name in zip(
            (_ABOVE, _BELOW), self._bounds, ("a lower", "an upper"), strict=True
        ):
            if self.method == method and bound is None:
                raise ArgumentError(
                    f"The method '{method}' needs {name} bound inside the support "
                    f"{self.distribution.support}. Give one, or choose another method."
                )

    @property
    def support(self) -> tuple[float, float]:
        """The interval in which the truncated variable lies."""
        low, high = self.distribution.support
        return max(low, self.lower), min(high, self.upper)

    @property
    def strip(self) -> tuple[float, float]:
        """The open interval of θ on which this method is defined."""
        low, high = self.distribution.strip
        lower, upper = self._bounds
        if lower is not None and self.method in (_AUTO, _RULE, _EXACT, _ABOVE):
            low = -math.inf
        if upper is not None and self.method in (_AUTO, _RULE, _EXACT, _BELOW):
            high = math.inf
        return low, high

    @property
    def method_used(self) -> str:
        """The method that was named, or the one that ``"auto"`` chose."""
        return self._choice[0].method

    def cgf(self, theta: ArrayLike) -> Array:
        """K, K′ and K″ at ``theta``, stacked along a new first axis.

        Parameters
        ----------
        theta : array_like
            Values of θ inside `strip`.
        """
        points = within_strip(theta, self.strip, f"the method '{self.method}'")
        result = self._choice[0]._unchecked(points)
        if self.warn:
            _accuracy.warn_if_impossible(self.method_used, result[1], result[2], self.support, 2)
        return result

    def _in_sum_of(self, count: int) -> "Truncated":
        """This variable, by quadrature if the errors of so many terms could add up to too much."""
        too_rough = self._choice[1] * math.sqrt(count) > _accuracy.TOLERANCE
        return self._exact if too_rough else self

    @cached_property
    def _exact(self) -> "Truncated":
        return replace(self, method=_EXACT)

    @cached_property
    def _choice(self) -> tuple["Truncated", float]:
        """The same variable with its method named, and the error that was measured in choosing."""
        if self.method != _AUTO:
            return replace(self), 0.0
        rule = replace(self, method=_RULE)
        cuts = [cut for cut in rule._cuts if cut is not None]
        if not cuts:
            return rule, 0.0
        smooth = rule._tails == (_TILTED, _TILTED)
        theta = _accuracy.probes(cuts, self.strip) if smooth else np.zeros(1)
        try:
            exact = self._exact._unchecked(theta)
        except TruncationError as reason:
            _accuracy.warn_unchecked(f"The law on ({self.lower:g}, {self.upper:g})", reason)
            return rule, 0.0
        try:
            error = _accuracy.error(rule._unchecked(theta), exact) if smooth else math.inf
        except NumericalError:
            error = math.inf
        return (rule, error) if error <= _accuracy.TOLERANCE else (self._exact, 0.0)

    def _unchecked(self, points: Array) -> Array:
        """`cgf` by a named method, possible or not."""
        flat = points.ravel()
        result = np.empty((3, flat.size))
        for method, log_mass in self._log_masses.items():
            chosen = np.where(flat < 0, method == self._tails[0], method == self._tails[1])
            if chosen.any():
                result[:, chosen] = self._log_integral(method, flat[chosen])
                result[0, chosen] -= log_mass
        result[0, flat == 0] = 0.0
        return result.reshape(3, *points.shape)

    @property
    def _bounds(self) -> tuple[float | None, float | None]:
        low, high = self.distribution.support
        return self.lower if self.lower > low else None, self.upper if self.upper < high else None

    @cached_property
    def _cuts(self) -> list[Bound | None]:
        law = self.distribution
        return [
            None
            if y is None
            else find_bound(law.derivatives, law.strip, law.support, y, np.zeros(1))
            for y in self._bounds
        ]

    @cached_property
    def _tails(self) -> tuple[str, str]:
        """The methods for θ < 0 and for θ ≥ 0."""
        if self.method != _RULE:
            return self.method, self.method
        left, right = np.not_equal(self.strip, self.distribution.strip)
        return _ABOVE if left else _TILTED, _BELOW if right else _TILTED

    @cached_property
    def _log_masses(self) -> dict[str, float]:
        return {m: self._log_integral(m, np.zeros(1))[0, 0] for m in dict.fromkeys(self._tails)}

    @cached_property
    def _narrow(self) -> Narrow | None:
        lower, upper = self._cuts
        return Narrow.between(lower, upper) if lower and upper and is_narrow(lower, upper) else None

    def _log_integral(self, method: str, points: Array) -> Array:
        if method == _EXACT and self._narrow:
            return self._narrow.log_integral(points)
        lower, upper = self._cuts
        theta = points[:, None]
        order = self.order or (1 if None in self._bounds else 2)
        if method == _BELOW and upper:
            jet = _integrals.convolved(upper, lower, theta, 1.0, order)
        elif method == _ABOVE and lower:
            jet = _integrals.convolved(lower, upper, theta, -1.0, order)
        else:
            low, high = self.distribution.strip
            inside = np.where((theta > low) & (theta < high), theta, 0.0)
            cgf = Jet(*self.distribution.derivatives(inside, 2))
            jet = _integrals.tilted(lower, upper, theta, cgf, method)
        stack = jet.stack()[..., 0]
        failed = ~np.isfinite(stack).all(axis=0)
        if failed.any():
            raise NumericalError(
                f"The method '{method}' gives no positive MGF on ({self.lower:g}, {self.upper:g}) "
                f"at θ = {points[failed][0]:g}. Choose another method."
            )
        return stack
