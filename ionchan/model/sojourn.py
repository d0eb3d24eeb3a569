"""The matrix transform of one sojourn in a class a: G_a(s) = (I − T_aa(s))⁻¹ T_ab(s).

The MGF is G(−θ). Rows are the class's gateway states, and columns those of the other classes, b.
"""

from dataclasses import dataclass

import numpy as np

from ionchan.base.algebra.machine import (
    ONE,
    POINT,
    Slots,
)
from ionchan.base.algebra.program import Builder, points_at, zeros
from ionchan.base.arrays import Booleans, Complexes, Integers
from ionchan.model.chain import Chain, Layout
from ionchan.model.evaluation import Evaluation, Formula, Task, planned
from ionchan.model.gradient import ChainGradient
from ionchan.model.laws import Exponential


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


@planned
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

    plan = Sojourns(builder, by_law, {}, {}, {})
    for kind in kinds:
        steps, states = _steps(builder, layout, layout.classes[kind], holding)
        result, plan.pivots[kind] = builder.remove(steps, states, whole=True)
        plan.whole[kind], plan.endless[kind] = result[:, :-2], result[:, -2:-1]
    return plan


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

    def __init__(self, chain: Chain, side: str, s: Complexes) -> None:
        formula, shape = _of_one_class(chain.layout, chain.layout.classes.index(side))
        self._chain, self._side, self._s, self._entries = chain, side, s, shape[0] * shape[1]
        task = Task.of(formula, points_at(s))
        self._evaluation, self._values = Evaluation(chain, [task]), task.values
        self.value = self._values[: self._entries, : len(s)].copy().reshape(*shape, len(s))

    def converges(self) -> Booleans:
        """For real points, whether the transform's integral converges there."""
        s, pivots = self._s.real, self._values[self._entries :, : len(self._s)].real
        return ((s > -self._chain.class_edge[self._side]) | (s == 0)) & (pivots > 0).all(axis=0)

    def pull_back(self, bar: Complexes, gradient: ChainGradient) -> None:
        """Add the gradient of Re Σ bar × value."""
        spread = np.zeros_like(self._values)
        spread[: self._entries, : len(self._s)] = bar.reshape(self._entries, -1)
        self._evaluation.pull_back([spread], gradient)


@planned
def _of_one_class(layout: Layout, kind: int) -> tuple[Formula, tuple[int, ...]]:
    plan = sojourns(layout, (kind,))
    program = plan.builder.program(np.append(plan.whole[kind], plan.pivots[kind]))
    return Formula(program, plan.clocks), plan.whole[kind].shape


def enclosing_focal_length(chain: Chain, side: str, time: float) -> float:
    """That of a parabola for ``time`` which is tall enough for any pole of G that could matter.

    A cycle of states whose shapes add up to K has no pole nearer to the imaginary axis than an
    angle of about π / K, and none further from the real axis than its largest shape / mean.
    """
    fastest, total_shape = chain.stiffness[side]
    return min(fastest * time, 7 * total_shape) ** 2 / 92
