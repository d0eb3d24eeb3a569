"""Truncation of a matrix of defective MGFs, entry by entry: Butler & Wood (2004), eqs. 2 and 3."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from truncation import _accuracy, _integrals
from truncation._integrals import Bound, find_bound
from truncation._numerics import (
    Array,
    Derivatives,
    Jet,
    factorials,
    real_array,
    real_number,
    within_strip,
)
from truncation.errors import ArgumentError, NumericalError, TruncationError, check_method

__all__ = ["TruncatedMatrix"]

# Below this an MGF's higher derivatives may underflow.
_FLOOR = 1e-130
_LADDER = -(2.0 ** np.arange(-40, 81))


@dataclass(frozen=True)
class Entries:
    """The entries at ``rows`` and ``columns``, as a batch of CGFs to be cut at ``y``."""

    mgf: Derivatives
    shape: tuple[int, ...]
    rows: Array
    columns: Array
    edges: Array
    y: float

    def only(self, chosen: Any) -> "Entries":
        """Those of the entries that an index or a mask picks."""
        return replace(
            self, rows=self.rows[chosen], columns=self.columns[chosen], edges=self.edges[chosen]
        )

    def in_range(self, theta: Array) -> Array:
        """Whether the MGFs are far from both underflow and overflow."""
        values = self.moments(theta, 0)[0]
        return (values > 1e20 * _FLOOR) & (values < 1 / _FLOOR)

    def moments(self, theta: Array, order: int) -> Array:
        """The MGFs' derivatives. The last axis of θ is shared by the entries or has one each."""
        with np.errstate(all="ignore"):
            stack = np.asarray(self.mgf(theta.ravel(), order))
        if stack.shape != (order + 1, theta.size, *self.shape):
            raise ArgumentError(
                f"mgf(θ, {order}) must have the shape {(order + 1, theta.size, *self.shape)}, "
                f"(derivative, θ, row, column), but has {stack.shape}."
            )
        own = np.arange(len(self.rows)) % theta.shape[-1]
        return stack.reshape(order + 1, *theta.shape, *self.shape)[
            ..., own, self.rows, self.columns
        ]

    def cgf(self, theta: Array, order: int) -> Array:
        """The derivatives of the entries' logarithms."""
        moments = self.moments(theta, order)
        with np.errstate(all="ignore"):
            result = _cumulants(moments)
            if not np.iscomplexobj(theta):
                lost = (theta < 0) & (np.abs(moments[0]) < _FLOOR)
                if lost.any():
                    result = np.where(lost, self._continued(theta, order), result)
        return result

    @cached_property
    def cut(self) -> Bound:
        """The saddlepoints of the entries at y."""
        mass = self.moments(np.zeros(1), 0)[0]
        if not (mass > 0).all():
            raise ArgumentError(
                f"{self.name(np.argmin(mass > 0))} is marked as not zero, but is not positive at "
                "θ = 0. Correct `nonzero`."
            )
        strip, support = (-np.inf, self.edges), (0.0, np.inf)
        return find_bound(self.cgf, strip, support, self.y, np.full(len(self.rows), -1 / self.y))

    def name(self, index: Any) -> str:
        return f"Entry ({self.rows[index]}, {self.columns[index]})"

    @cached_property
    def _last_safe(self) -> tuple[Array, Array]:
        """For each entry, a θ just short of underflow, and K, K′ and K″ there."""
        ladder = _LADDER / self.y
        moments = self.moments(ladder[:, None], 2)
        rung = np.cumprod(moments[0] >= _FLOOR, axis=0).sum(axis=0) - 1
        if (rung < 0).any():
            raise NumericalError(f"{self.name(np.argmin(rung))} is too small. Treat it as zero.")
        return ladder[rung], _cumulants(moments[:, rung, np.arange(len(rung))])

    def _continued(self, theta: Array, order: int) -> Array:
        """K where the MGF underflows, with K′ continued as a power of θ.

        That is the limiting form for gamma laws (−1) and inverse Gaussian laws (−1/2).
        """
        start, (height, mean, variance) = self._last_safe
        power, distance = start * variance / mean, np.log(theta / start)
        rows = [height + mean * start * distance * special.exprel((power + 1) * distance)]
        rows.append(mean * np.exp(power * distance))
        for k in range(order - 1):
            rows.append(rows[-1] * (power - k) / theta)
        return np.stack(rows[: order + 1])


def _cumulants(moments: Array) -> Array:
    """The derivatives of log M from those of M, by the recurrence that M′ = K′ M gives."""
    order = len(moments) - 1
    if order == 2:  # Nearly every call, and several times quicker than the recurrence.
        mean = moments[1] / moments[0]
        return np.array([np.log(moments[0]), mean, moments[2] / moments[0] - mean**2])
    scale = factorials(order, moments.ndim)
    series = moments / moments[0] / scale
    slope = np.zeros_like(series)
    for n in range(1, order + 1):
        slope[n] = n * series[n] - (slope[1:n] * series[n - 1 : 0 : -1]).sum(axis=0)
    slope[1:] *= scale[:-1]
    slope[0] = np.log(moments[0])
    return slope


_AUTO, _RULE, _EXACT = "auto", "rule-of-thumb", "exact"


@dataclass(frozen=True, eq=False)
class TruncatedMatrix:
    """A matrix G(θ) of defective MGFs of positive variables, split at ``cut`` into Φᵁ + Φᴰ.

    With every method, Φᵁ(0) + Φᴰ(0) = G(0). Results have the axes of ``mgf(θ, 2)``, and their
    derivatives are those of the approximation itself.

    Parameters
    ----------
    mgf : callable
        ``mgf(θ, order)`` gives G and its first ``order`` derivatives for a vector θ, with axes
        (derivative, θ, row, column). An entry must be right up to its own edge, even beyond others.
    edges : array_like
        The matrix of the entries' upper strip edges.
    cut : float
        Where to split, zero or more.
    nonzero : array_like of bool, optional
        The entries that are not zero: by default, those that are not zero at θ = 0.
    method : str
        - ``"auto"``: for each entry, the rule of thumb if it has no kink and agrees with quadrature
          from tail to tail, and otherwise quadrature. `method_used` says which;
        - ``"rule-of-thumb"``: Lugannani–Rice (eqs. 21 and 22), but eq. 24 for Φᵁ at θ ≥ 0 if the
          edge is finite. For an entry that mixes time scales it can be negative, which is an error;
        - ``"exact"``: quadrature, for which ``mgf`` must take complex θ at order 0.
    warn : bool
        Whether to warn if the rule of thumb gives an impossible mean or variance.
    """

    mgf: Derivatives
    edges: ArrayLike
    cut: float
    _: KW_ONLY
    nonzero: ArrayLike | None = None
    method: str = _AUTO
    warn: bool = True

    def __post_init__(self) -> None:
        check_method(self.method, (_AUTO, _RULE, _EXACT))
        if not 0 <= real_number(self.cut, "The cut") < math.inf:
            raise ArgumentError(f"The cut must be finite and not negative, but is {self.cut:g}.")
        if not all((entries.edges > 0).all() for entries in self._groups):
            raise ArgumentError("The edge of every entry that is not zero must be positive.")

    def below(self, theta: ArrayLike) -> Array:
        """Φᵁ(θ) = E[exp(θT); T ≤ cut].

        Parameters
        ----------
        theta : array_like
            Any values of θ.
        """
        return self._assemble(theta, below=True, origin=0.0)

    def above(self, theta: ArrayLike) -> Array:
        """Φᴰ(θ) = E[exp(θT); T > cut].

        Parameters
        ----------
        theta : array_like
            Values of θ below every edge.
        """
        return self._assemble(theta, below=False, origin=0.0)

    def excess(self, theta: ArrayLike) -> Array:
        """exp(−θ cut) Φᴰ(θ) = E[exp(θ(T − cut)); T > cut], which does not underflow as θ → −∞.

        Parameters
        ----------
        theta : array_like
            Values of θ below every edge.
        """
        return self._assemble(theta, below=False, origin=self.cut)

    @property
    def method_used(self) -> Array:
        """The name of each entry's method, which is empty for an entry that is zero."""
        result = np.full(np.shape(self.edges), "", dtype=object)
        for part in self._parts:
            result[part.entries.rows, part.entries.columns] = part.method
        return result

    @property
    def saddlepoints(self) -> Array:
        """Each entry's root t of K′(t) = cut, or NaN where there is nothing to approximate."""
        result = np.full(np.shape(self.edges), np.nan)
        for entries in self._groups if self.cut > 0 else []:
            result[entries.rows, entries.columns] = entries.cut.saddlepoint
        return result

    @property
    def clearance(self) -> Array:
        """(edge − t) √K″(t) at each entry's saddlepoint t for the cut.

        It is √k for a gamma law of shape k, and infinite where there is no edge or nothing to
        approximate. Below about 1/2 the approximations can break down.
        """
        result = np.full(np.shape(self.edges), np.inf)
        for entries in self._groups if self.cut > 0 else []:
            cut = entries.cut
            distance = entries.edges - cut.saddlepoint
            result[entries.rows, entries.columns] = distance * np.sqrt(2 * cut.taylor[2])
        return result

    @cached_property
    def _parts(self) -> list["_Part"]:
        if self.method != _AUTO:
            return [_Part(entries, self.method) for entries in self._groups]
        parts = []
        for entries in self._groups:
            methods = np.array([_choose(entries.only([i])) for i in range(len(entries.rows))])
            parts += [_Part(entries.only(methods == m), str(m)) for m in np.unique(methods)]
        return parts

    @cached_property
    def _groups(self) -> list[Entries]:
        """The entries with finite edges, and those with none."""
        shape = np.shape(self.edges)
        nonzero = self.nonzero
        if nonzero is None:
            nonzero = np.asarray(self.mgf(np.zeros(1), 0))[0, 0] != 0
        marked = np.asarray(nonzero, dtype=bool)
        if len(shape) != 2 or marked.shape != shape:
            raise ArgumentError(
                f"edges has the shape {shape}, but the matrix has {marked.shape}. Give one edge "
                "for each entry."
            )
        edges = real_array(np.where(marked, self.edges, 1.0), "edges")
        groups = []
        for group in (np.isfinite(edges), np.isinf(edges)):
            rows, columns = np.nonzero(marked & group)
            if rows.size:
                groups.append(
                    Entries(self.mgf, shape, rows, columns, edges[rows, columns], self.cut)
                )
        return groups

    def _assemble(self, theta: ArrayLike, *, below: bool, origin: float) -> Array:
        edge = math.inf
        if not below:
            edge = min((entries.edges.min() for entries in self._groups), default=edge)
        points = within_strip(theta, (-math.inf, edge), "Φᵁ" if below else "Φᴰ")
        column, shape = points.reshape(-1, 1), np.shape(self.edges)
        result = np.zeros((3, points.size, *shape))
        for part in self._parts if points.size else []:
            entries = part.entries
            if self.cut > 0:
                logs = part.log_mgf(column, below, origin)
                result[:, :, entries.rows, entries.columns] = part.exponential(logs, column)
                if self.warn:
                    support = (0.0, self.cut) if below else (self.cut - origin, math.inf)
                    _accuracy.warn_if_impossible(part.method, logs[1], logs[2], support, 3)
            elif not below:
                result[:, :, entries.rows, entries.columns] = entries.moments(column, 2)
        return result.reshape(3, *points.shape, *shape)


@dataclass(frozen=True)
class _Part:
    """Entries that one method truncates together."""

    entries: Entries
    method: str

    def log_mgf(self, theta: Array, below: bool, origin: float) -> Array:
        """The logarithm of one part with its two derivatives, not finite if it is not positive."""
        entries = self.entries
        extended = below and self.method != _EXACT and np.isfinite(entries.edges[0])
        convolved = (theta[:, 0] >= 0) & extended
        result = np.empty((3, len(theta), len(entries.rows)))
        if convolved.any():
            right = np.vstack([[0.0], theta[convolved]])
            jet = _integrals.convolved(entries.cut, None, right, 1.0, 1)
            jet = jet + (self._log_mass_below - jet.value[0])
            result[:, convolved] = jet.stack()[:, 1:]
        if not convolved.all():
            result[:, ~convolved] = self._tilted(theta[~convolved], below, origin).stack()
        return result

    def _tilted(self, theta: Array, below: bool, origin: float) -> Jet:
        entries = self.entries
        lower, upper = (None, entries.cut) if below else (entries.cut, None)
        inside = theta < entries.edges
        cgf = Jet(*entries.cgf(theta if inside.all() else np.where(inside, theta, 0.0), 2))
        return _integrals.tilted(lower, upper, theta, cgf, self.method, origin)

    @cached_property
    def _log_mass_below(self) -> Array:
        return self._tilted(np.zeros((1, 1)), True, 0.0).value

    def exponential(self, logs: Array, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            stack = Jet(*logs).exp().stack()
        failed = np.argwhere(~np.isfinite(stack).all(axis=0))
        if failed.size:
            point, entry = failed[0]
            reason = (
                "overflows. Use a smaller θ"
                if logs[0, point, entry] > 0
                else f"is not positive by the method '{self.method}', as can happen when it mixes "
                "very different time scales. Choose 'exact'"
            )
            raise NumericalError(
                f"{self.entries.name(entry)}, truncated, at θ = {theta[point, 0]:g} {reason}."
            )
        return stack


def _choose(entry: Entries) -> str:
    """The method for one entry. With a finite edge the rule has a kink, so it is not tried."""
    if entry.y == 0:
        return _EXACT
    smooth, cut = np.isinf(entry.edges[0]), entry.cut
    theta = (_accuracy.probes([cut], (-math.inf, math.inf)) if smooth else np.zeros(1))[:, None]
    if smooth:
        theta = theta[entry.in_range(theta)[:, 0]]

    def both_parts(method: str) -> Array:
        return np.hstack([_Part(entry, method).log_mgf(theta, side, 0.0) for side in (True, False)])

    try:
        exact = both_parts(_EXACT)
    except TruncationError as reason:
        _accuracy.warn_unchecked(entry.name(0), reason)
        return _RULE
    good = smooth and _accuracy.error(both_parts(_RULE), exact) <= _accuracy.TOLERANCE
    return _RULE if good else _EXACT
