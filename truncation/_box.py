"""Dirichlet box probabilities to a stated accuracy, by Fourier inversion of the density in eq. 1.

With x = lower + slack u, where slack = 1 − Σ lower, the probability is a constant times the
convolution at 1 of the functions (c + u)^(α − 1) on [0, width]. These are tilted until their means
add up to 1, which makes 1 a typical value however small the probability is. The convolution is then
a Fourier series, which a smooth filter makes converge quickly unless a corner of the box lies next
to the simplex. Bounds are held as fractions, so that a box that barely touches it loses nothing.
"""

import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from truncation._numerics import Array, increasing_root
from truncation.errors import NumericalError

TOLERANCE = 1e-6

# (finest Fourier grid, most splits), tried in turn.
_ATTEMPTS = ((2**13, 0), (2**11, 150), (2**18, 0))
_MAX_WORK = 2**22  # Grid points times distinct components, in one series.
_MARGIN = Fraction(3, 2)
_ONE = Fraction(1)


class Side(NamedTuple):
    """One component's parameter and bounds."""

    alpha: float
    lower: Fraction
    upper: Fraction


Box = tuple[Side, ...]


def log_probability(box: Box) -> tuple[float, float]:
    """The logarithm of a probability that is not zero, and an estimate of its relative error."""
    box = _simplified(box)
    best = (-math.inf, math.inf)
    for grid, splits in _ATTEMPTS:
        while grid > 2**11 and grid * len(set(box)) > _MAX_WORK:
            grid //= 2
        with np.errstate(all="ignore"):
            best = min(best, _refined(box, grid, splits), key=lambda result: result[1])
        if best[1] <= TOLERANCE:
            return min(best[0], 0.0), best[1]
    raise NumericalError(
        f"The exact method cannot reach a relative error of {TOLERANCE:g} here (its estimate is "
        f"{best[1]:.1g}). This happens with extreme parameters, most often tiny ones together with "
        "bounds that add up to almost exactly 1. Move a bound slightly, or simulate."
    )


def _refined(box: Box, grid: int, splits: int) -> tuple[float, float]:
    """Inclusion and exclusion, applied to the least accurate term until the sum is accurate."""
    counts = {box: 1}
    estimates: dict[Box, tuple[float, float, float]] = {}
    best = (-math.inf, math.inf)
    for _ in range(splits + 1):
        for term in counts.keys() - estimates.keys():
            estimates[term] = _estimate(term, grid)
        scales, values, errors = np.array([estimates[term] for term in counts]).T
        weights = np.array(list(counts.values()), dtype=float) * np.exp(scales - scales.max())
        total, errors = math.fsum(weights * values), np.abs(weights) * errors
        if total > 0 and errors.sum() / total < best[1]:
            best = float(scales.max() + math.log(total)), float(errors.sum() / total)
        candidates = [
            (error, term)
            for error, term in zip(errors, counts, strict=True)
            if error > 1e-3 * errors.max() and any(side.upper < 1 for side in term)
        ]
        if best[1] <= TOLERANCE / 100 or not candidates or len(estimates) * len(set(box)) > 3000:
            break
        worst = max(candidates)[1]
        count = counts.pop(worst)
        for sign, term in zip((1, -1), _split(worst), strict=True):
            counts[term] = counts.get(term, 0) + sign * count
    return best


def _split(box: Box) -> tuple[Box, Box]:
    """Two boxes that differ by this one, and have its widest bounded side open at the top.

    A box with no upper bounds has no corner on the simplex, so its series converges quickly.
    """
    bounded = (i for i, side in enumerate(box) if side.upper < 1)
    index = max(bounded, key=lambda i: box[i].upper - box[i].lower)
    alpha, lower, upper = box[index]
    rest = box[:index] + box[index + 1 :]
    whole, excess = (_simplified((*rest, Side(alpha, end, _ONE))) for end in (lower, upper))
    return whole, excess


def _simplified(box: Box) -> Box:
    """The same event, without upper bounds that cannot bind and with free components merged."""
    slack = 1 - sum(side.lower for side in box)
    sides = [s._replace(upper=_ONE) if s.upper - s.lower >= slack else s for s in box]
    free = [s.alpha for s in sides if s.lower == 0 and s.upper == 1]
    sides = [s for s in sides if s.lower > 0 or s.upper < 1]
    if free:
        sides.append(Side(math.fsum(free), Fraction(0), _ONE))
    return tuple(sorted(sides))


def _estimate(box: Box, grid: int) -> tuple[float, float, float]:
    """(L, v, e): the probability is exp(L) (v ± e)."""
    if len(box) == 1:
        return 0.0, 1.0, 0.0
    # Bounds that cannot bind are moved to a fixed margin from where they would start to. That
    # scales the box to its overlap with the simplex, and puts no new corner on the simplex.
    slack = 1 - sum(side.lower for side in box)
    sides = [s._replace(upper=s.lower + _MARGIN * slack) if s.upper == 1 else s for s in box]
    excess = sum(side.upper for side in sides) - 1
    sides = [s._replace(lower=max(s.lower, s.upper - _MARGIN * excess)) for s in sides]
    slack = 1 - sum(side.lower for side in sides)

    counts = Counter(sides)
    if slack < 1e-300:
        raise NumericalError("The box overlaps the simplex by less than 1e-300. Widen it.")
    rows = [(s.alpha, s.lower / slack, (s.upper - s.lower) / slack) for s in counts]
    alpha, offset, width = np.array(rows, dtype=float).T
    scale, value, error = log_convolution(
        Factors(alpha, offset, width, np.array(list(counts.values()))), grid
    )
    total = math.fsum(side.alpha for side in sides)
    constants = [math.lgamma(total), (total - 1) * math.log(slack)]
    constants += [-math.lgamma(side.alpha) for side in sides]
    rounding = 2 * math.ulp(1.0) * math.fsum(map(abs, constants))
    return scale + math.fsum(constants), value, error + rounding * abs(value)


_DEPTH = 50.0  # A density is dropped where its logarithm is this far below its peak.
_EPSILON = float(np.finfo(float).eps)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_PANELS = 32


@dataclass(frozen=True)
class Factors:
    """The functions (offset + u)^(alpha − 1) on [0, width], each taken ``count`` times."""

    alpha: Array
    offset: Array
    width: Array
    count: Array

    def window(self, tilt: float) -> tuple[Array, Array]:
        """The interval of u outside which each tilted function is negligible."""
        power = np.maximum(self.alpha - 1, 0)
        peak = np.clip(power / -tilt - self.offset, 0, self.width) if tilt < 0 else self.width
        inner, outer = np.array([peak, peak]), np.array([0 * peak, self.width])
        base = np.where(power > 0, self.offset + peak, 1.0)

        def negligible(u: Array) -> Array:
            drop = special.xlog1py(power, (u - peak) / base) + tilt * (u - peak)
            return (drop < -_DEPTH) & ((self.alpha >= 1) | (tilt < 0))

        for _ in range(45 if negligible(outer).any() else 0):
            middle = (inner + outer) / 2
            beyond = negligible(middle)
            inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
        return outer[0], outer[1]

    def quadrature(self, tilt: float) -> tuple[Array, Array, Array]:
        """For each tilted function, a row of nodes, their probabilities, and its log integral."""
        low, high = self.window(tilt)
        panels = _PANELS + int(max(tilt, 0) * (high - low).max() / 4)
        return _rule(self.alpha, self.offset, low, high, tilt, panels)


def _rule(
    alpha: Array, offset: Array, low: Array, high: Array, tilt: float, panels: int
) -> tuple[Array, Array, Array]:
    """Gauss–Legendre panels that halve towards the low end, where the last sliver is one atom."""
    edges = np.concatenate([2.0 ** np.arange(-50, 0), np.arange(1, panels + 1)]) / panels
    half = np.diff(edges)[:, None] / 2
    unit = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    length = (high - low)[:, None]
    start, log_length = np.log(offset + low)[:, None], np.log(length)
    power = alpha[:, None]
    log_x = np.logaddexp(start, log_length + np.log(unit))
    body = (power - 1) * log_x + log_length + np.log(half * _WEIGHTS).ravel()
    sliver = log_length + math.log(edges[0])
    fraction = -np.expm1(-power * np.logaddexp(0, sliver - start))
    atom = power * np.logaddexp(start, sliver) + np.log(fraction / power)
    nodes = low[:, None] + length * np.append(0.0, unit)
    log_weights = np.hstack([atom, body]) + tilt * nodes
    top = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=1, keepdims=True)
    return nodes, weights / total, (top + np.log(total))[:, 0]


def log_convolution(factors: Factors, max_grid: int) -> tuple[float, float, float]:
    """(L, v, e): the convolution of the factors at 1 is exp(L) (v ± e)."""
    tilt = _tilt(factors)
    nodes, weights, log_masses = factors.quadrature(tilt)
    period = _period(factors.count, nodes, weights)
    size = factors.count @ (np.abs(log_masses) + factors.alpha) + abs(tilt)
    grid = 512
    while True:
        terms = _series(factors, tilt, period, grid)
        fine, coarse = (_filter(len(terms), cutoff) for cutoff in (1.0, 0.5))
        value = float((fine @ terms).real)
        # The modulus also sees a jump at 1, to which the real part is blind.
        truncation = 10 * abs((fine - coarse) @ terms)
        rounding = _EPSILON * (4 * size * abs(value) + 30 * np.linalg.norm(fine * terms))
        rounding += _EPSILON * (factors.count.sum() + 4 / period) * np.abs(fine * terms).sum()
        if truncation <= max(1e-11 * value, 10 * rounding) or grid >= max_grid:
            return float(factors.count @ log_masses - tilt), value, float(truncation + rounding)
        grid = min(max_grid, grid * (2 if truncation < 1e-4 * value and grid < 2048 else 4))


def _tilt(factors: Factors) -> float:
    """A tilt at which the means add up to 1, within a twentieth of a standard deviation."""

    def equation(tilt: Array) -> tuple[Array, Array, Array]:
        nodes, weights, _ = factors.quadrature(float(tilt))
        means = (nodes * weights).sum(axis=1)
        variance = factors.count @ ((nodes - means[:, None]) ** 2 * weights).sum(axis=1)
        excess = factors.count @ means - 1
        close = abs(excess) < 0.05 * min(math.sqrt(variance), 1)
        return np.where(close, 0.0, excess), variance, np.minimum(variance**-0.5, 1 + abs(tilt))

    start = -(factors.count @ factors.alpha) / (1 + factors.count @ factors.offset)
    failure = "The saddlepoint of the sum of the components cannot be found."
    return float(increasing_root(equation, np.array(start), -np.inf, np.inf, failure))


def _period(count: Array, nodes: Array, weights: Array) -> float:
    """A period long enough that the sum's images do not reach 1, by Chernoff's bound."""
    means = (nodes * weights).sum(axis=1)
    centred = nodes - means[:, None]
    sd = math.sqrt(count @ (centred**2 * weights).sum(axis=1))
    reach = 0.0
    for signed in (centred, -centred):
        top = signed.max(axis=1)
        bounds = [count @ top]
        for rate in np.array([0.5, 2, 8]) / sd:
            mgf = (weights * np.exp(rate * (signed - top[:, None]))).sum(axis=1)
            bounds.append(count @ top + (count @ np.log(mgf + 1e-300) + _DEPTH) / rate)
        reach = max(reach, min(bounds))
    return 1.5 * (reach + abs(count @ means - 1))


def _series(factors: Factors, tilt: float, period: float, grid: int) -> Array:
    """The terms of the one-sided Fourier series of the tilted density of the sum, at 1.

    Each transform comes from FFTs of the moments of its quadrature nodes about a regular grid.
    """
    cell = period / grid
    angles = 2 * np.pi * np.arange(grid // 2 + 1) / grid
    low, high = factors.window(tilt)
    product = np.ones(len(angles), dtype=complex)
    position = 1 / cell
    for i, count in enumerate(factors.count):
        length, one = high[i] - low[i], slice(i, i + 1)
        panels = _PANELS + int(length / cell + max(tilt, 0) * length / 4)
        nodes, weights, _ = _rule(
            factors.alpha[one], factors.offset[one], low[one], high[one], tilt, panels
        )
        scaled, moment = (nodes[0] - low[i]) / cell, weights[0]
        nearest = np.rint(scaled)
        bins, remainder = nearest.astype(int) % grid, scaled - nearest
        transform, coefficient = np.zeros_like(product), np.ones_like(product)
        for power in range(1, 21):
            transform += coefficient * np.fft.rfft(np.bincount(bins, moment, grid))
            moment = moment * remainder
            coefficient *= angles * (-1j / power)
        product *= transform**count
        position -= count * low[i] / cell
    product[0] /= 2
    return product * np.exp(1j * angles * position) * (2 / period)


def _filter(size: int, cutoff: float) -> Array:
    """Weights that fall smoothly from 1 to 0 over the first ``cutoff`` of the terms."""
    return special.erfc(12 * (np.arange(size) / (cutoff * size) - 0.5)) / 2
