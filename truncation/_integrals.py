"""log ∫ exp(θx) dF(x) between two cuts, by each method of Butler & Wood (2004), section 3.

A cut of ``None`` is no cut. θ is a column, and a batch of CGFs runs along the last axis. Where an
approximation is not positive the result is not finite, and callers must check.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, legendre
from scipy import special

from truncation._numerics import (
    Array,
    Derivatives,
    Jet,
    Tail,
    Term,
    factorials,
    increasing_root,
    log_sum,
    where,
)
from truncation.errors import ArgumentError, NumericalError

_TAYLOR_ORDER = 20


@dataclass(frozen=True)
class Bound:
    """A point ``y`` for a batch of CGFs, which runs along the last axis of every array.

    ``saddlepoint`` solves K′(t) = y, and ``taylor`` holds K's Taylor coefficients about it. The
    MGFs may be defective: K(0) need not be zero.
    """

    cgf: Derivatives
    strip: tuple[Any, Any]
    support: tuple[float, float]
    y: float
    saddlepoint: Array
    taylor: Array


def find_bound(
    cgf: Derivatives, strip: tuple[Any, Any], support: tuple[float, float], y: float, start: Array
) -> Bound:
    """Solve K′(t) = y, from ``start``."""

    def equation(t: Array) -> tuple[Array, Array, Array]:
        _, mean, variance = cgf(t, 2)
        if np.isfinite(support[0]):
            # 1 / K′ is linear for a gamma law, so that Newton's method crosses decades at once.
            ratio = (y - support[0]) / (mean - support[0])
            return (mean - y) * ratio, variance * ratio**2, variance**-0.5
        return mean - y, variance, variance**-0.5

    failure = (
        f"K′(t) = {y:g} has no root that can be found. The point may lie outside the support "
        "(then state the support) or too far into a tail, or the CGF may not be steep."
    )
    t = increasing_root(equation, start, *strip, failure)
    with np.errstate(all="ignore"):
        taylor = cgf(t, _TAYLOR_ORDER) / factorials(_TAYLOR_ORDER, 2)
    return Bound(cgf, strip, support, y, t, taylor)


def tilted(
    lower: Bound | None,
    upper: Bound | None,
    theta: Array,
    cgf: Jet,
    method: str,
    origin: float = 0.0,
) -> Jet:
    """By Butler & Wood (2004), eq. 5, from the smaller tail at each cut, so that little cancels.

    Tails are exact if ``method`` says so, and otherwise Lugannani–Rice. ``cgf`` is K at θ,
    which the exact method reads only between the two cuts' saddlepoints. x is measured from
    ``origin``.
    """
    terms: list[Term] = []
    between = np.ones(theta.shape, dtype=bool)
    with np.errstate(all="ignore"):
        for cut, sign in ((lower, -1.0), (upper, 1.0)):
            if cut is None:
                continue
            if method == "exact":
                tail = _exact_tail(cut, theta, origin)
            else:
                tail = _lugannani_rice_tail(cut, theta, cgf, origin)
            terms.append((tail.scale, tail.factor * np.where(tail.below, sign, -sign)))
            between = between & (tail.below != (sign > 0))
        whole = where(between, cgf - Jet(theta, 1.0) * origin, Jet(-np.inf))
        return log_sum([*terms, (whole, Jet(1.0))])


def convolved(near: Bound, far: Bound | None, theta: Array, side: float, order: int) -> Jet:
    """By eqs. 24 and 29 (``side`` +1, ``near`` the upper cut) or 25 and 30 (−1, the lower)."""
    with np.errstate(all="ignore"):
        terms = [_convolution_integral(near, theta, side, order)]
        if far is not None:
            scale, factor = _convolution_integral(far, theta, side, order)
            terms.append((scale, factor * -1.0))
        return log_sum(terms)


LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

# 1/x − Mills ratio ~ Σ (−1)ᵏ (2k + 1)!! / x^(2k + 3), and the series of its two derivatives.
_POWERS = 2.0 * np.arange(24) + 3
_SERIES = -np.cumprod(2 - _POWERS) * np.array([_POWERS**0, -_POWERS, _POWERS * (_POWERS + 1)])


def mills_ratio(x: Array) -> Array:
    """(1 − Φ(x)) / φ(x)."""
    return math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))


def _lugannani_rice_tail(cut: Bound, theta: Array, cgf: Jet, origin: float) -> Tail:
    """The smaller tail, by eqs. 19 and 20. Here w and u stand for their absolute values.

    ``cgf`` is K at θ. The factor M(θ) φ(w) is exp(θy + K(t_y) − t_y y) / √(2π), so nothing
    underflows.
    """
    t, y, taylor = cut.saddlepoint, cut.y, cut.taylor
    offset, below = Jet(theta - t, 1.0), theta >= t
    sign = np.where(below, 1.0, -1.0)
    u = offset * (sign * np.sqrt(2 * taylor[2]))
    w = ((cgf - taylor[0] - offset * y) * 2.0) ** 0.5
    scale = Jet(theta * (y - origin) + (taylor[0] - t * y - LOG_ROOT_TWO_PI), y - origin)

    # Next to θ = t_y, w = u √(1 + ub) with b from the Taylor series, and u cancels by hand.
    near = u.value < _series_reach(taylor)
    b = _polynomial(_standardised(taylor), u * sign) * sign
    ratio = (u * b + 1.0) ** 0.5
    regular = _mills(where(near, u * ratio, Jet(0.0))) + b * (ratio * (ratio + 1.0)) ** -1
    return Tail(below, scale, where(near, regular, u**-1 - _mills_deficit(w)))


def _mills(w: Jet) -> Jet:
    value = mills_ratio(w.value)
    slope = w.value * value - 1
    return w.chain(value, slope, value + w.value * slope)


def _mills_deficit(w: Jet) -> Jet:
    """1/w − Mills ratio, without the cancellation at large w."""
    x = w.value
    value = 1 / x - mills_ratio(x)
    first = x * value - x**-2
    second = value + x * first + 2 / x**3
    far = x > 10
    if far.any():
        inverse = 1 / x[far]
        series = _SERIES @ _powers(inverse**2, len(_POWERS)) * inverse**3
        value[far], first[far], second[far] = series[0], series[1] * inverse, series[2] * inverse**2
    return w.chain(value, first, second)


def _standardised(taylor: Array) -> Array:
    """The coefficients of B in w² = z² (1 + z B(z)), where z = (θ − t_y) √K″(t_y)."""
    return 2 * taylor[3:] / np.sqrt(2 * taylor[2]) ** np.arange(3, len(taylor))[:, None]


def _series_reach(taylor: Array) -> Array:
    """The |u| up to which the Taylor series serves: a seventh of its radius, and at most 0.4.

    There its error is about that of rounding in the direct formula, which grows as |u|⁻⁵ in K″.
    A series that has overflowed keeps a small reach, so that the result there is NaN, not noise.
    """
    series = _standardised(taylor)
    growth = np.abs(series) ** (1 / np.arange(1, len(series) + 1))[:, None]
    return 0.14 / np.nan_to_num(growth.max(axis=0), nan=14, posinf=14).clip(min=0.35)


def _polynomial(coefficients: Array, x: Jet) -> Jet:
    """Each column of ``coefficients`` at the same column of x."""
    degree = np.arange(len(coefficients))[:, None]
    powers = _powers(x.value, len(coefficients))
    rows = coefficients, (degree * coefficients)[1:], (degree * (degree - 1) * coefficients)[2:]
    return x.chain(*((row[:, None] * powers[: len(row)]).sum(axis=0) for row in rows))


def _powers(x: Array, count: int) -> Array:
    """1, x, x², … along a new first axis."""
    powers = np.empty((count, *x.shape))
    powers[0], powers[1:] = 1.0, x
    return np.cumprod(powers, axis=0, out=powers)


def convolution_saddlepoint(cut: Bound, theta: Array, side: Any) -> Array:
    """The root of eq. 27, solved as (θ − s)(y − K′(s)) = 1, which has no pole at s = θ."""
    t, variance = cut.saddlepoint, 2 * cut.taylor[2]
    inner = np.where(side > 0, np.minimum(theta, t), np.maximum(theta, t))
    outer = np.where(side > 0, cut.strip[0], cut.strip[1])
    half = np.abs(theta - t) / 2
    if_normal = 1 / (variance * (np.sqrt(half**2 + 1 / variance) + half))
    start = inner - side * np.minimum(if_normal, np.abs(outer - inner) / 2)

    def equation(s: Array) -> tuple[Array, Array, Array]:
        _, mean, curvature = cut.cgf(s, 2)
        gap, shortfall = theta - s, cut.y - mean
        slope = side * (shortfall + gap * curvature)
        return side * (1 - gap * shortfall), slope, np.minimum(1 / abs(shortfall), curvature**-0.5)

    failure = f"The saddlepoint of the exponential convolution at {cut.y:g} cannot be found."
    low, high = np.minimum(inner, outer), np.maximum(inner, outer)
    return increasing_root(equation, start, low, high, failure)


def _convolution_integral(cut: Bound, theta: Array, side: float, order: int) -> Term:
    """The exponential convolution Ξ(θ, y) by eq. 26, times R(θ, y) if ``order`` is 2.

    ``side`` is +1 for Ξ₁, the integral below the cut, and −1 for Ξ₂, the integral above it.
    """
    s = convolution_saddlepoint(cut, theta, side)
    k = cut.cgf(s, 2 + 2 * order)
    gap = theta - s
    speed = 1 / (1 + gap**2 * k[2])
    lag = gap**2 * k[2] * speed
    bend = -(speed**2) * (2 * lag * k[2] + gap * k[3] * speed)
    root, delta = Jet(s, speed, gap * bend), Jet(gap, lag, -gap * bend)
    exponent = Jet(
        k[0] + gap * cut.y - LOG_ROOT_TWO_PI,
        k[1] * speed + cut.y * lag,
        k[2] * speed**2 - bend,
    )
    square = delta * delta
    spread = square * root.chain(*k[2:5]) + 1.0
    factor = Jet(1.0)
    if order == 2:
        third = (square * delta * root.chain(*k[3:6]) + 2.0) * spread**-1.5
        fourth = (square * square * root.chain(*k[4:7]) + 6.0) * spread**-2
        factor = factor + fourth * (1 / 8) - third * third * (5 / 24)
    return exponent - spread.log() * 0.5, factor


_TOLERANCE = 1e-9
_LAST_TOLERANCE = 1e-6
"""For the finest rules. In a valley of the density, rounding leaves fewer digits."""


def _exact_tail(cut: Bound, theta: Array, origin: float) -> Tail:
    """The tail below the cut where θ ≥ t_y, or else above it: eqs. 6 and 7, by quadrature."""
    side = np.where(theta >= cut.saddlepoint, 1.0, -1.0)
    s = convolution_saddlepoint(cut, theta, side)
    gap = theta - s
    height, _, variance = cut.cgf(s, 2)
    moments = _refined(cut, _Lines(np.full(s.shape, cut.y), s, gap, variance))
    scale = theta * (cut.y - origin) + height - s * cut.y + np.log(moments[0] / abs(gap))
    _, first, second = moments / moments[0]
    factor = Jet(1.0, -first / gap, 2 * second / gap**2)
    return Tail(side > 0, Jet(scale, cut.y - origin), factor)


def tilted_density(cut: Bound, x: Array) -> Array:
    """The density of one law, tilted to the cut's saddlepoint, at a vector of points nearby."""
    columns = np.broadcast_arrays(x[:, None], cut.saddlepoint, np.inf, 2 * cut.taylor[2])
    return _refined(cut, _Lines(*columns))[0, :, 0]


class _Lines(NamedTuple):
    """For each integral: the point y, where the line crosses the real axis, θ − s, and K″(s)."""

    y: Array
    s: Array
    gap: Array
    variance: Array


def _refined(cut: Bound, lines: _Lines) -> Array:
    """`_moments`, with ever more nodes until they settle."""
    moments = np.full((3, *lines.s.shape), np.inf)
    pending = np.arange(len(lines.s))
    for steps in 2 ** np.arange(3, 11):
        before = moments[:, pending]
        for rows in np.array_split(pending, 1 + pending.size * lines.s.shape[1] * steps // 2000):
            moments[:, rows] = _moments(cut, _Lines(*(part[rows] for part in lines)), int(steps))
        tolerance = _TOLERANCE if steps < 128 else _LAST_TOLERANCE
        settled = abs(moments[:, pending] - before) <= tolerance * moments[:, pending]
        pending = pending[~settled.all(axis=(0, 2))]
        if not pending.size:
            return moments
    raise NumericalError(
        f"The exact integral at the cut {cut.y:g} does not converge. The density may have a jump "
        "or a kink inside its support, or be vanishingly small at the cut. Move the cut, or name "
        "an approximate method."
    )


def _moments(cut: Bound, lines: _Lines, steps: int) -> Array:
    """(1/2π) ∫ exp(−iuy) M(s + iu) / M(s) (1 − iu / gap)⁻ᵏ du, for k = 1, 2, 3."""
    y, s, gap, variance = lines
    # Far along the line the integrand turns at a rate set by the distance to the support's end.
    ends = [end for end in cut.support if math.isfinite(end)]
    frequency = y - ends[0] if ends else np.sqrt(variance + gap**-2.0)
    nodes, weights = _fourier_rule(steps)
    u = np.append(0.0, nodes)[:, None, None] / frequency
    try:
        cgf = cut.cgf(s + 1j * u, 0)[0]
    except TypeError:
        cgf = u
    if not np.iscomplexobj(cgf):
        raise ArgumentError(
            "The exact method needs a generating function that takes complex θ. Write it with "
            "functions that do, such as numpy.log and scipy.special.loggamma."
        )
    u = u[1:]
    integrand = np.exp(cgf[1:] - cgf[0] - 1j * u * (y - frequency))
    kernel = 1 / (1 - 1j * (u / gap))
    sums = [np.einsum("k,knb->nb", weights, integrand * kernel**k).real for k in (1, 2, 3)]
    return np.array(sums) / (math.pi * abs(frequency))


@cache
def _fourier_rule(steps: int) -> tuple[Array, Array]:
    """Nodes and weights for ∫₀^∞ f(x) exp(−ix) dx, where f may decay slowly.

    This is the double exponential rule of Ooura & Mori (1999), with step 1 / ``steps``.
    """
    m = math.pi * steps
    beta = 0.25
    alpha = beta / math.sqrt(1 + m * math.log1p(m) / (4 * math.pi))
    k = np.arange(-20 * steps, 12 * steps)
    t = k / (2 * steps)
    with np.errstate(all="ignore"):
        exponent = 2 * t - alpha * np.expm1(-t) + beta * np.expm1(t)
        slope = 2 + alpha * np.exp(-t) + beta * np.exp(t)
        excess = t / np.expm1(exponent)
        phi = -t / np.expm1(-exponent)
        speed = (excess * slope - 1) / np.expm1(-exponent)
    rate = 2 + alpha + beta
    phi[k == 0] = excess[k == 0] = 1 / rate
    speed[k == 0] = 0.5 + (alpha - beta) / (2 * rate**2)
    # For t > 0, m φ is kπ/2 plus a small angle, whose sine would otherwise be lost to rounding.
    turn = np.where(k > 0, (-1j) ** (k % 4) * np.exp(-1j * m * excess), np.exp(-1j * m * phi))
    weights = math.pi * speed * np.where(k % 2, turn.real, 1j * turn.imag)
    keep = abs(weights) > 1e-24
    return m * phi[keep], weights[keep]


_NODES, _WEIGHTS = legendre.leggauss(48)
_E_FOLDS = 45.0
"""How far the integrand is followed from the end where it is largest."""


def is_narrow(lower: Bound, upper: Bound) -> bool:
    """Whether the interval is small beside the spread of the law, when tilted to lie around it."""
    spread = np.sqrt(2 * min(lower.taylor[2, 0], upper.taylor[2, 0]))
    return bool(spread > 20 * (upper.y - lower.y))


@dataclass(frozen=True)
class Narrow:
    """An interval so narrow that a difference of two tails would lose it to rounding.

    There the log density is nearly straight, so a short series holds it: the density is
    exp(``rest(v)`` − ``decay`` × ``width`` × v) at x = ``start`` + width × v.
    """

    start: float
    width: float
    decay: float
    rest: Chebyshev

    @staticmethod
    def between(lower: Bound, upper: Bound) -> "Narrow":
        width = upper.y - lower.y
        rest = Chebyshev.interpolate(
            lambda v: np.log(tilted_density(lower, lower.y + width * v)), 11, (0, 1)
        )
        return Narrow(lower.y, width, float(lower.saddlepoint[0]), rest)

    def log_integral(self, theta: Array) -> Array:
        """log ∫ exp(θx) dF(x) but for a constant, and its two derivatives, for a vector θ."""
        slope = (theta - self.decay) * self.width
        end, inward = np.where(slope > 0, 1.0, 0.0), np.where(slope > 0, -1.0, 1.0)
        reach = _E_FOLDS / np.maximum(np.abs(slope), _E_FOLDS)
        depth = reach * (1 + _NODES[:, None]) / 2
        mass = _WEIGHTS[:, None] * np.exp(self.rest(end + inward * depth) - np.abs(slope) * depth)
        total = mass.sum(axis=0)
        mean = (mass * depth).sum(axis=0) / total
        variance = (mass * (depth - mean) ** 2).sum(axis=0) / total
        return np.array(
            [
                theta * self.start + slope * end + np.log(total * reach),
                self.start + self.width * end + self.width * inward * mean,
                self.width**2 * variance,
            ]
        )
