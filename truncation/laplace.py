"""Inverse Laplace transforms by contour quadrature, and exact truncation at complex arguments.

A `Contour` gives f(t) ≈ 2 Re Σ w exp(zt) F(z) for every t in a window, if the singularities of F
lie to the left of zero and not close to it. Only its upper half is kept, since F(z̄) is the
conjugate of F(z). See Weideman & Trefethen (2007), Math Comp 76:1341.

For G(s) = ∫ exp(−st) g(t) dt and a cut τ, the parts of G from below and above the cut are the
contour integrals of Butler & Wood (2004), Theorem 2.1, with θ = −s. On a parabola with nodes z,

    below(s) = χ(s) G(s) + exp(−sτ) P(s),      P(s) = Σ w exp(zτ) G(z) / (z − s),
    exp(sτ) above(s) = exp(sτ) (1 − χ(s)) G(s) − P(s).

χ is 1 far outside the contour and 0 far inside. Between, it is the trapezoid rule's exact
correction for the pole at z = s. Arrays of matrices are indexed ``[row, column, point]``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Contour:
    """The nodes z and weights w of a rule."""

    nodes: NDArray[np.complex128]
    weights: NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Parabola(Contour):
    """The contour z(u) = focus + focal_length (1 + iu)², with nodes a ``step`` apart in u."""

    focus: float
    focal_length: float
    step: float


@cache
def hyperbola(span: float, size: int) -> Contour:
    """The best rule for t in [1 / span, 1] if the singularities lie near the real axis."""
    angles = np.linspace(math.pi / 4, math.pi / 2, 2001)[1:-1]
    opening, closing = math.pi - 2 * angles, 4 * angles - math.pi
    lengths = np.arccosh((opening * span + closing) / (closing * np.sin(angles)))
    best = np.argmax(opening / lengths)
    step = lengths[best] / size
    scale = math.pi * closing[best] / step
    phase = 1j * step * (np.arange(size) + 0.5) - angles[best]
    return Contour(scale * (1 + np.sin(phase)), step * scale * np.cos(phase) / (2 * math.pi))


@cache
def parabola(span: float, focal_length: float, vertex: float, decay: float) -> Parabola:
    """A rule for t in [1 / span, 1] with an error of about exp(−decay).

    It crosses the real axis at ``vertex``, where rounding is amplified by exp(vertex), and the
    imaginary axis at 2 √(focal_length × vertex). A tall one encloses singularities far from the
    real axis, with a number of nodes in proportion to its height.
    """
    step = 2 * math.pi * (1 - math.sqrt(1 - vertex / focal_length)) / decay
    size = math.ceil(math.sqrt((decay * span + vertex) / focal_length) / step)
    u = step * (np.arange(size) + 0.5)
    return Parabola(
        nodes=vertex + focal_length * u * (2j - u),
        weights=step * focal_length * (1 + 1j * u) / math.pi,
        focus=vertex - focal_length,
        focal_length=focal_length,
        step=step,
    )


Complexes = NDArray[np.complex128]
PullBack = Callable[[Complexes], tuple[Complexes, Complexes]]
"""From the adjoint of a part, those of G at the same points and of G on the contour."""

DEEP, HUGE = 1e-6, 1e3
"""Beside a pole of G, deep inside the contour, that pole cancels the correction. So χ G is left out
where χ is below the first of these, and G is the second times its largest value on the contour."""


@dataclass(frozen=True, eq=False)
class Cut:
    """A cut at ``time``, and the contour for that time, moved right by ``shift``."""

    time: float
    contour: Parabola
    shift: float = 0.0

    @cached_property
    def nodes(self) -> Complexes:
        """Where G is needed on the contour."""
        return self.shift + self.contour.nodes / self.time

    @cached_property
    def rule(self) -> Complexes:
        """Two rows: the nodes z, with the cut as the unit of time, and their factors 2w exp(z)."""
        z = self.contour.nodes + self.shift * self.time
        return np.array([z, 2 * self.contour.weights * np.exp(z)])

    def below(
        self, s: Complexes, at_s: Complexes, on_contour: Complexes
    ) -> tuple[Complexes, PullBack]:
        """∫ exp(−st) g(t) dt over t < τ. Where G(s) diverges, ``at_s`` may hold anything."""
        x, of_value, of_sum, _ = self.factors(s)
        limit = HUGE * _size(on_contour).max(axis=-1, keepdims=True)
        kept = (_size(of_value) >= DEEP) | (_size(at_s) < limit)
        terms = self.cauchy_terms(x) * of_sum
        return _part(of_value * kept, np.where(kept, at_s, 0), terms, on_contour)

    def above(
        self, s: Complexes, at_s: Complexes, on_contour: Complexes
    ) -> tuple[Complexes, PullBack]:
        """∫ exp(−s(t − τ)) g(t) dt over t > τ: the upper part, without its delay."""
        x, _, _, of_value = self.factors(s)
        return _part(of_value, at_s, -self.cauchy_terms(x), on_contour)

    def factors(self, s: Complexes) -> Complexes:
        """Four rows: x = sτ, and then χ, exp(−x) and exp(x) (1 − χ)."""
        contour, z, x = self.contour, self.rule[0], s * self.time
        focal_length, step = contour.focal_length, contour.step
        with np.errstate(all="ignore"):
            root = np.sqrt((x - contour.focus - self.shift * self.time) / focal_length)
            real, imag = root.real, np.abs(root.imag)
            # χ = 1 / (1 − exp(−depth)) has a pole at each node, which must cancel that of P to the
            # last digit. So the depth is measured from the nearest node as it is stored.
            k = np.floor(imag / step)
            offset = real - 1 + 1j * (imag - (k + 0.5) * step)
            near = np.flatnonzero((k < len(z)) & (np.abs(real - 1) < step))
            gap = x[near].real + 1j * np.abs(x[near].imag) - z[k[near].astype(int)]
            both = real[near] + 1 + 1j * (imag[near] + (k[near] + 0.5) * step)
            offset[near] = gap / (focal_length * both)
            depth = (2 * np.pi / step) * np.where(x.imag >= 0, offset, offset.conj())
            outside = depth.real > 0
            exponent = np.where(outside, -depth, depth)
            larger = -1 / np.expm1(exponent)
            smaller, delay = -np.exp(exponent) * larger, np.exp(-x)
            upper = np.where(outside, smaller, larger) * np.exp(x)
            far = np.flatnonzero(outside & (x.real > 300))
            upper[far] = -larger[far] * np.exp(x[far] - depth[far])
        upper[real * step * focal_length > np.pi] = 0  # The rule's own error is below this share.
        return np.array([x, np.where(outside, larger, smaller), delay, upper])

    def cauchy_terms(self, x: Complexes) -> Complexes:
        """``[2 × node + part, point]``: P is their sum, weighted by the parts of G on the contour.

        A node with its conjugate leaves (a − bx) / ((x − z)(x − z̄)), where a and b are real.
        """
        z, weights = self.rule[..., None]
        turned, poles = weights * z.conj(), 1 / ((x - z) * (x - z.conj()))
        parts = [turned.real - weights.real * x, weights.imag * x - turned.imag]
        return (np.stack(parts, axis=1) * poles[:, None]).reshape(-1, len(x))

    def comparison(self, other: "Cut") -> tuple[Complexes, Complexes]:
        """Points, and weights such that Re(G(points) @ weights) is how far two contours differ.

        Its two columns are for g(τ) and for the mass above τ. This cut's nodes come first.
        """
        zero = np.zeros(1, complex)
        own, others = (
            np.stack([cut.rule[1] / cut.time, -cut.rule[1] / cut.rule[0]], axis=1)
            for cut in (self, other)
        )
        at_zero = (self.factors(zero) - other.factors(zero))[3, 0].real
        points = np.concatenate([self.nodes, other.nodes, zero])
        return points, np.vstack([own, -others, [0, at_zero]])


def _size(z: Complexes) -> NDArray[np.float64]:
    return np.abs(z.real) + np.abs(z.imag)


def _part(
    direct: Complexes, at_s: Complexes, terms: Complexes, on_contour: Complexes
) -> tuple[Complexes, PullBack]:
    def pull_back(bar: Complexes) -> tuple[Complexes, Complexes]:
        parts = np.ascontiguousarray((bar @ terms.T).real)
        return bar * direct, parts.view(complex).conj()

    return direct * at_s + np.ascontiguousarray(on_contour).view(float) @ terms, pull_back
