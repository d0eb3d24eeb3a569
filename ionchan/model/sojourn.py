"""The matrix transform of one sojourn in a class a: G_a(s) = (I − T_aa(s))⁻¹ T_ab(s).

The MGF is G(−θ). Rows are the class's gateway states, and columns those of the other classes, b.
G, and all that is built on it, is a `Formula`: a program that depends only on a chain's structure.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from ionchan.base.arrays import Booleans, Complexes, Floats, Integers
from ionchan.model.chain import Chain, ChainGradient, Layout
from ionchan.model.laws import Exponential
from ionchan.numerics.program import (
    NOTHING,
    ONE,
    POINT,
    Builder,
    Points,
    Program,
    Slots,
    Task,
    points_at,
    run,
    zeros,
)

_MOST_KEPT = 500

_Function = TypeVar("_Function", bound=Callable[..., Any])


def per_structure(function: _Function) -> _Function:
    """Cache ``function(layout, ...)``, for all layouts of the same structure together."""

    @wraps(function)
    def cached(layout: Layout, *arguments: Hashable) -> Any:
        kept, key = _kept(layout.structure), (function, arguments)
        if (result := kept.get(key)) is None:
            if len(kept) > _MOST_KEPT:
                kept.clear()
            result = kept[key] = function(layout, *arguments)
        return result

    return cast(_Function, cached)


@lru_cache(maxsize=16)
def _kept(structure: bytes) -> dict[Hashable, Any]:
    return {}


@dataclass(frozen=True, eq=False)
class Formula:
    """A program in a chain's numbers. It is given the transforms of ``clocks``, a law at a time."""

    program: Program
    clocks: tuple[Integers, ...]


class Evaluation:
    """A formula for a chain at some points, as a `Task` whose outputs start in column ``first``.

    One that cuts G needs it on the ``contour``, which is a pair: the values and their adjoint.
    """

    def __init__(
        self,
        gradient: ChainGradient,
        formula: Formula,
        points: Points,
        contour: tuple[Complexes, Complexes] = (NOTHING, NOTHING),
        first: int = 0,
    ) -> None:
        self._chain, self._gradient = gradient.chain, gradient
        self._formula, self._points = formula, points
        self._given = self._given_bar = NOTHING
        if formula.clocks:
            self._given = self._holding_times()
            self._given_bar = np.zeros(self._given.shape, complex)
        inputs = self._chain.numbers, contour[0], self._given
        bars = gradient.numbers, contour[1], self._given_bar
        self.task = Task(formula.program[:], points[:], inputs, bars, first)[:]

    def values(self) -> Complexes:
        """``[output, point]``, with the points' padding."""
        values = np.empty((self._formula.program.outputs.shape[1], len(self._points.s)), complex)
        run(self.task, values, False)
        return values

    def pull_back(self, bar: Complexes) -> None:
        """Add the gradient of Re Σ bar × values, and the adjoint of G on the contour."""
        run(self.task, bar, True)
        self.pull_back_laws()

    def pull_back_laws(self) -> None:
        """Once the task has run backwards, add what comes by way of the laws' own transforms."""
        gradient, given_bar, row = self._gradient, self._given_bar, 0
        for clocks in self._formula.clocks:
            own = slice(row, row := row + 2 * len(clocks), 2)
            log_bar = given_bar[own] * self._given[own]
            in_x, in_shape = self._chain.layout.laws[clocks[0]]._slopes(*self._arguments(clocks))
            gradient.log_mean[clocks] += (log_bar * in_x).sum(axis=1).real
            if in_shape is not None:
                gradient.log_shape[clocks] += (log_bar * in_shape).sum(axis=1).real

    def _holding_times(self) -> Complexes:
        """The transform H of each clock that is not exponential, and then its defect 1 − H."""
        laws = self._chain.layout.laws
        parts = [laws[c[0]].log_transform(*self._arguments(c)) for c in self._formula.clocks]
        logs = np.concatenate(parts, dtype=complex)
        given = np.empty((2 * len(logs), len(self._points.s)), complex)
        defect = np.subtract(1, np.exp(logs, out=given[::2]), out=given[1::2])
        small = np.abs(defect.real) < 1e-2
        defect[small] = -np.expm1(logs[small])
        return given

    def _arguments(self, clocks: Integers) -> tuple[Complexes, Floats]:
        """mean × s and the shape, for the clocks of one law."""
        return self._chain.mean[clocks, None] * self._points.s, self._chain.shape[clocks, None]


@dataclass(frozen=True, eq=False)
class Sojourns:
    """The start of a program: the sojourns of some classes, by their index in the layout's.

    ``whole`` is G. At s = 0, the column ``endless`` is the chance that a sojourn never ends. At
    real s, G converges where its ``pivots`` are positive and its laws converge.
    """

    builder: Builder
    clocks: tuple[Integers, ...]
    whole: dict[int, Slots]
    endless: dict[int, Slots]
    pivots: dict[int, list[int]]


@per_structure
def sojourns(layout: Layout, kinds: tuple[int, ...]) -> Sojourns:
    """The steps that give G for these classes. Copy the builder before adding to it."""
    builder, edges = Builder(), len(layout.source)
    used = np.concatenate([layout.clocks(layout.classes[kind]) for kind in kinds]).tolist()
    laws = dict.fromkeys(layout.laws[c] for c in used if layout.laws[c] != Exponential())
    by_law = tuple(np.array([c for c in used if layout.laws[c] == law]) for law in laws)

    # Each clock's transform H, and its defect 1 − H.
    holding = {
        int(clock): (builder.given(2 * row), builder.given(2 * row + 1))
        for row, clock in enumerate(clock for clocks in by_law for clock in clocks)
    }
    for clock in used:
        if clock not in holding:
            x = builder.scale(edges + clock, POINT)
            value = builder.pivot(x)
            defect = builder.product(np.array([[x]]), np.array([[value]]), sign=-1)
            holding[clock] = value, int(defect[0, 0])

    found = Sojourns(builder, by_law, {}, {}, {})
    for kind in kinds:
        steps, states = _steps(builder, layout, layout.classes[kind], holding)
        result, found.pivots[kind] = builder.remove(steps, states, whole=True)
        found.whole[kind], found.endless[kind] = result[:, :-2], result[:, -2:-1]
    return found


def _steps(
    builder: Builder, layout: Layout, side: str, holding: dict[int, tuple[int, int]]
) -> tuple[Slots, int]:
    """T_ij = p_ij H_ij for the states of a class that can be left, and how many those are.

    A row follows for the entry by each gateway. After the columns of those states come the exits,
    then all the states that are stuck as one, and last the defect that makes a row add up to 1.
    """
    states = np.flatnonzero(layout.members(side) & ~layout.stuck)
    gateways, exits = layout.gateways(side), layout.exits(side)
    place = np.full(len(layout.states), -2)
    place[np.concatenate([states, exits])] = np.arange(len(states) + len(exits))
    steps = zeros(len(states) + len(gateways), len(states) + len(exits) + 2)
    steps[len(states) + np.arange(len(gateways)), place[gateways]] = ONE
    for edge in np.flatnonzero(np.isin(layout.source, states)).tolist():
        row, (value, defect) = steps[place[layout.source[edge]]], holding[layout.clock[edge]]
        column = place[layout.target[edge]]
        row[column] = builder.scale(edge, value, row[column])
        row[-1] = builder.scale(edge, defect, row[-1])
    return steps, len(states)


class Sojourn:
    """G at the complex points ``s``, as ``value[row, column, point]``."""

    def __init__(
        self, chain: Chain, side: str, s: Complexes, gradient: ChainGradient | None = None
    ) -> None:
        formula, shape = _of_one_class(chain.layout, chain.layout.classes.index(side))
        self._chain, self._side, self._s, self._entries = chain, side, s, shape[0] * shape[1]
        self._evaluation = Evaluation(gradient or ChainGradient(chain), formula, points_at(s))
        self._values = self._evaluation.values()
        self.value = self._values[: self._entries, : len(s)].copy().reshape(*shape, len(s))

    def converges(self) -> Booleans:
        """For real points, whether the transform's integral converges there."""
        s, pivots = self._s.real, self._values[self._entries :, : len(self._s)].real
        return ((s > -self._chain.class_edge[self._side]) | (s == 0)) & (pivots > 0).all(axis=0)

    def pull_back(self, bar: Complexes) -> None:
        """Add the derivatives of Re Σ bar × value to its ``gradient``, once."""
        spread = np.zeros_like(self._values)
        spread[: self._entries, : len(self._s)] = bar.reshape(self._entries, -1)
        self._evaluation.pull_back(spread)


@per_structure
def _of_one_class(layout: Layout, kind: int) -> tuple[Formula, tuple[int, ...]]:
    found = sojourns(layout, (kind,))
    program = found.builder.program(np.append(found.whole[kind], found.pivots[kind]))
    return Formula(program, found.clocks), found.whole[kind].shape


def enclosing_focal_length(chain: Chain, side: str, time: float) -> float:
    """That of a parabola for ``time`` which is tall enough for any pole of G that could matter.

    A cycle of states whose shapes add up to K has no pole nearer to the imaginary axis than an
    angle of about π / K, and none further from the real axis than its largest shape / mean.
    """
    fastest, total_shape = chain.stiffness[side]
    return min(fastest * time, 7 * total_shape) ** 2 / 92
