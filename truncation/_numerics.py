"""Numerical tools: checked arrays, roots of increasing functions, and second-order jets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from truncation.errors import ArgumentError, NumericalError

Array = NDArray[Any]

# f(θ, order) stacks a function and its first `order` derivatives along a new first axis.
Derivatives = Callable[[Array, int], Array]


def real_array(values: ArrayLike, name: str) -> Array:
    """``values`` as floats, none of them NaN."""
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must hold real numbers only, but is {values!r}.") from None
    if np.isnan(array).any():
        raise ArgumentError(f"{name} holds NaN. Give a number in its place.")
    return array


def real_number(value: ArrayLike, name: str) -> float:
    """``value`` as one float, which may be infinite."""
    array = real_array(value, name)
    if array.ndim:
        raise ArgumentError(f"{name} must be one number, but is {value!r}.")
    return float(array)


def within_strip(theta: ArrayLike, strip: tuple[float, float], owner: str) -> Array:
    """``theta`` as floats, all inside the open interval ``strip``."""
    array = real_array(theta, "θ")
    outside = (array <= strip[0]) | (array >= strip[1])
    if outside.any():
        raise ArgumentError(
            f"θ = {array[outside][0]:g} is outside the strip ({strip[0]:g}, {strip[1]:g}) of "
            f"{owner}. Keep θ inside it."
        )
    return array


def factorials(order: int, ndim: int) -> Array:
    """0!, 1!, … order!, along the first of ``ndim`` axes."""
    return np.cumprod(np.maximum(np.arange(order + 1.0), 1)).reshape(-1, *[1] * (ndim - 1))


_ITERATIONS = 400


def increasing_root(
    function: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    low: Any,
    high: Any,
    failure: str,
) -> Array:
    """The root in (low, high), by Newton's method within a shrinking bracket.

    ``function`` returns its value, its slope, and a length over which that slope changes little.
    It is called at ``start`` and inside the interval, whose ends may be infinite. If there is no
    root, ``failure`` is the message of the error.
    """
    x = np.array(start, dtype=float)
    floor, ceiling = low, high
    done = np.zeros(x.shape, dtype=bool)
    polish = np.zeros(x.shape)
    previous = np.full(x.shape, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            value, slope, length = function(x)
            if np.isnan(value).any():
                break
            low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
            step = np.where(value == 0, 0.0, -value / slope)
            size, grain = np.abs(step), 4 * np.abs(np.spacing(x))
            close = (size <= 1e-8 * length) | (size <= grain) & (size <= 1e-3 * length)
            polish = np.where(close & ~done, step, polish)
            pinched = high - low <= grain
            done |= close | pinched & (low > floor) & (high < ceiling)
            if done.all():
                return x + polish
            if (pinched & ~done).any():
                break
            bounded = np.isfinite(high - low)
            reach = 4 * np.fmax(np.abs(x - start), length)
            limit = np.where(bounded, np.where(size < 1e-2 * length, np.inf, previous), reach)
            newton = (x + step > low) & (x + step < high) & (size < limit)
            fallback = np.where(bounded, (low + high) / 2, x - np.sign(value) * reach)
            following = np.where(done, x, np.where(newton, x + step, fallback))
            previous = np.where(newton, 0.7 * size, np.inf)
            x = following
            if not (np.abs(x) < 1e140).all():
                break
    raise NumericalError(failure)


@dataclass(frozen=True, slots=True)
class Jet:
    """A value with its first and second derivatives. The three broadcast against each other."""

    value: Any
    first: Any = 0.0
    second: Any = 0.0

    # Makes `array * jet` defer to the jet.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(
                self.value + other.value, self.first + other.first, self.second + other.second
            )
        return Jet(self.value + other, self.first, self.second)

    def __mul__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(
                self.value * other.value,
                self.first * other.value + self.value * other.first,
                self.second * other.value
                + 2 * self.first * other.first
                + self.value * other.second,
            )
        return Jet(self.value * other, self.first * other, self.second * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(
                self.value - other.value, self.first - other.first, self.second - other.second
            )
        return Jet(self.value - other, self.first, self.second)

    def __pow__(self, power: float) -> "Jet":
        first, second = self.first / self.value, self.second / self.value
        return Jet(1.0, power * first, power * (second + (power - 1) * first**2)) * (
            self.value**power
        )

    def chain(self, value: Any, first: Any, second: Any) -> "Jet":
        """f(self), given f, f′ and f″ at this jet's value."""
        return Jet(value, first * self.first, second * self.first**2 + first * self.second)

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.chain(value, value, value)

    def log(self) -> "Jet":
        first = self.first / self.value
        return Jet(np.log(self.value), first, self.second / self.value - first**2)

    def stack(self) -> Array:
        return np.stack(np.broadcast_arrays(self.value, self.first, self.second))


def where(condition: Array, yes: Jet, no: Jet) -> Jet:
    """``numpy.where`` for jets."""
    return Jet(
        np.where(condition, yes.value, no.value),
        np.where(condition, yes.first, no.first),
        np.where(condition, yes.second, no.second),
    )


# (L, h) stands for exp(L) h, where h is of moderate size and may be negative.
Term = tuple[Jet, Jet]


class Tail(NamedTuple):
    """∫ exp(θ(x − origin)) dF(x) = exp(scale) factor, below a cut or else above it."""

    below: Array
    scale: Jet
    factor: Jet


def log_sum(terms: Sequence[Term]) -> Jet:
    """The logarithm of a sum of terms; not finite where the sum is not positive."""
    largest = terms[0][0]
    for scale, _ in terms[1:]:
        largest = where(scale.value > largest.value, scale, largest)
    total = sum(((scale - largest).exp() * factor for scale, factor in terms), Jet(0.0))
    return largest + total.log()
