"""The Laplace transforms of the Weibull and lognormal laws, which have no closed form.

Each is an integral over the logarithm of time, taken along a path in the complex plane on which
the integrand decays. That continues it to the left half-plane. The two public functions give
log E[exp(−xT)] for a law of mean 1, and its derivatives in log x and in the law's own parameter,
stacked along a new first axis.
"""

import cmath
import math

import numpy as np
from scipy import special

from ionchan.base.arrays import Complexes, Floats
from ionchan.numerics.compiled import compiled, subroutine

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_DEPTH = 38.0
"""How many e-folds down an integrand is followed."""
_CHANGE = 10.0
"""How much the exponent may change within a panel at the top. Further down it may change more."""
_MOST_PANELS = 1000
_HUGE = 100.0
"""The logarithm that stands for a transform in the sector where it grows without bound."""
_ORDERS = np.arange(1.0, 161.0)


def lognormal(x: Complexes, variance: float) -> Complexes:
    """For log T of this ``variance``, which is the parameter. ``x`` is a vector."""
    ratios = np.exp(variance * (_ORDERS[:40] - 1)) / _ORDERS[:40]
    saddles = special.lambertw(x * (variance * math.exp(-variance / 2)), tol=1e-15)
    return _lognormal(x, saddles, variance, ratios, _ORDERS * (_ORDERS - 1) / 2)


def weibull(x: Complexes, exponent: float) -> Complexes:
    """For the survivor function exp(−(t / scale) ** exponent). ``x`` is a vector.

    With an exponent above 1 the transform has a part that grows without bound near the negative
    axis. Far out in that sector it adds nothing to an inverse, and is left out.
    """
    n, c = _ORDERS, exponent
    small = special.poch(1 + (n - 1) / c, 1 / c) / n, -n / c**2 * special.digamma(1 + n / c)
    large = special.poch(1 + n * c, c) / (n + 1), (n + 1) * special.digamma(1 + (n + 1) * c)
    first = math.lgamma(1 + c), float(special.digamma(1 + c))
    result = _weibull(x / math.gamma(1 + 1 / c), c, small, large, first)
    result[2] += result[1] * special.digamma(1 + 1 / c) / c**2
    return result


@subroutine
def _series(z: complex, ratios: Floats, slopes: Floats) -> tuple[bool, complex, complex, complex]:
    """Whether Σ aₙzⁿ from n = 1 settles with little cancellation; it; and it with weights.

    ``ratios`` holds aₙ / aₙ₋₁, with a₀ = 1. The weights are n, and ``slopes``.
    """
    term, total, by_order, by_slope, largest = 1 + 0j, 0j, 0j, 0j, 0.0
    for n in range(len(ratios)):
        term *= z * ratios[n]
        total, by_order = total + term, by_order + (n + 1) * term
        by_slope += slopes[n] * term
        size = abs(term.real) + abs(term.imag)
        largest = max(largest, size)
        if size <= 1e-17 * largest:
            return largest <= 30 * abs(1 + total), total, by_order, by_slope
        if not size < 1e30:
            break
    return False, total, by_order, by_slope


@subroutine
def _log1p(z: complex) -> complex:
    if abs(z) > 0.5:
        return cmath.log(1 + z)
    size = 0.5 * math.log1p(z.real * (2 + z.real) + z.imag**2)
    return complex(size, math.atan2(z.imag, 1 + z.real))


@compiled
def _lognormal(
    x: Complexes, saddles: Complexes, variance: float, ratios: Floats, slopes: Floats
) -> Complexes:
    """By the moments' series, or else down both sides of the integrand's saddle.

    At a distance d from the saddle, the exponent has fallen by (d²/2 + W(eᵈ − 1 − d)) / variance.
    """
    result = np.empty((3, len(x)), np.complex128)
    for i in range(len(x)):
        settled, rest, in_x, in_variance = _series(-x[i], ratios, slopes)
        if settled:
            result[0, i] = _log1p(rest)
            result[1, i], result[2, i] = in_x / (1 + rest), in_variance / (1 + rest)
            continue
        w = complex(saddles[i].real, abs(saddles[i].imag))
        total, first, second = 0j, 0j, 0j
        for side in (-1.0, 1.0):
            d, slope, depth = 0j, 0j, 0.0
            way = side / cmath.sqrt(1 + w + 1e-3j)
            for _ in range(_MOST_PANELS):
                size, length = abs(w) * math.exp(d.real), 2.0
                allowed = variance * (_CHANGE + depth / 2)
                while length * (abs(slope) + length / 2 * (1 + size * 1.5**length)) > allowed:
                    length *= 0.8
                step = length * way / abs(way)
                for k in range(len(_NODES)):
                    node = d + step * _NODES[k]
                    grown = cmath.exp(node)
                    fall = (node * node / 2 + w * (grown - 1 - node)) / variance
                    term = side * step * _WEIGHTS[k] * cmath.exp(-fall)
                    total, first = total + term, first + term * grown
                    second += term * grown * grown
                d += step
                slope = d + w * (cmath.exp(d) - 1)
                depth = (d * d / 2 + w * (cmath.exp(d) - 1 - d)).real / variance
                if depth > _DEPTH + max(d.real, 0.0):
                    break
                way = slope.conjugate() / abs(slope)
                # Of the valleys on the right, the proper one is where xT is positive.
                turn = cmath.phase(w) + d.imag
                if side > 0 and turn > 2.0:
                    way = complex(way.real, -abs(way.imag) - 0.2)
        log_value = cmath.log(total / math.sqrt(2 * math.pi * variance))
        result[0, i] = log_value - w * (1 + w / 2) / variance
        result[1, i] = -w / variance * first / total
        result[2, i] = (w / variance) ** 2 * second / total / 2
        for row in range(3 * (saddles[i].imag < 0)):
            result[row, i] = result[row, i].conjugate()
    return result


@compiled
def _weibull(
    x: Complexes,
    c: float,
    small: tuple[Floats, Floats],
    large: tuple[Floats, Floats],
    first: tuple[float, float],
) -> Complexes:
    """At a scale of 1: by the series in x or in x ** −c, or else along a ray."""
    result = np.empty((3, len(x)), np.complex128)
    for i in range(len(x)):
        settled, rest, in_x, in_c = _series(-x[i], *small)
        log_value, total = _log1p(rest), 1 + rest
        if not settled:
            log = cmath.log(x[i])
            settled, rest, in_x, in_c = _series(-cmath.exp(-c * log), *large)
            log_value, total = first[0] - c * log + _log1p(rest), 1 + rest
            in_x, in_c = -c * (total + in_x), first[1] + in_c - log * (total + in_x)
            # Beyond an angle of π / c the series lacks that part, which the ray has while it can.
            lacking = abs(log.imag) > math.pi / c and _decay(log, c) > 0.05
            if not settled or (lacking and _saddle(log, c) > log_value.real - _DEPTH - 4):
                total, in_x, in_c = _weibull_ray(log, c)
                log_value = cmath.log(total)
        result[0, i], result[1, i], result[2, i] = log_value, in_x / total, in_c / total
    return result


@subroutine
def _saddle(log_x: complex, c: float) -> float:
    """About the logarithm of the part that the series in x ** −c lacks, for c above 1.

    It comes from the saddle of exp(−xt − tᶜ), where tᶜ = (−x / c) ** (c / (c − 1)).
    """
    power = c / (c - 1)
    size = min(power * (log_x.real - math.log(c)), _HUGE)
    return (c - 1) * math.exp(size) * math.cos((math.pi - abs(log_x.imag)) * power) + 2 * size


@subroutine
def _decay(log_x: complex, c: float) -> float:
    """The cosine of the angle by which p and q are turned."""
    return math.cos(log_x.imag * c / (1 + c))


@subroutine
def _weibull_ray(log_x: complex, c: float) -> tuple[complex, complex, complex]:
    """∫ cp exp(−p − q) du, with p = exp(cu) and q = x exp(u), and its two derivatives.

    On the ray that is taken, p and q are turned equally far from the positive axis.
    """
    turn, decay = -log_x.imag / (1 + c), _decay(log_x, c)
    if not decay > 0.01:
        return math.exp(_HUGE) + 0j, 0j, 0j
    u = complex(min(-math.log(2) / c, -math.log(2) - log_x.real), turn)
    p, q = cmath.exp(c * u), cmath.exp(log_x + u)
    total, in_x, in_c, outer = 0j, 0j, 0j, c * p
    for m in range(1, 18):  # Up to the start, term by term.
        term = outer
        for n in range(18 - m):
            power = c * m + n
            total += term / power
            in_x -= term * q / (power + 1)
            in_c += term * q * (u - 1 / (power + 1)) / (c * (power + 1))
            term *= -q / (n + 1)
        outer *= -p / m
    for _ in range(_MOST_PANELS):
        depth, length = decay * (abs(p) + abs(q)), 2.0 / max(c, 1.0)
        if depth > _DEPTH + 4:
            break
        while abs(p) * math.expm1(c * length) + abs(q) * math.expm1(length) > _CHANGE + depth / 2:
            length *= 0.8
        for k in range(len(_NODES)):
            node = u + length * _NODES[k]
            p_k, q_k = p * math.exp(c * length * _NODES[k]), q * math.exp(length * _NODES[k])
            term = length * _WEIGHTS[k] * c * p_k * cmath.exp(-p_k - q_k)
            total, in_x = total + term, in_x - term * q_k
            in_c += term * q_k * node / c
        u += length
        p, q = cmath.exp(c * u), cmath.exp(log_x + u)
    return total, in_x, in_c
