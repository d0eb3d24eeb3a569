"""Programs in a chain's numbers: how they are kept, and how they are run."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ionchan.base.algebra.machine import (
    Job,
    Operands,
    Points,
    Program,
    run,
)
from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.base.replay.steps import computed, empty, step
from ionchan.base.routines import zeros
from ionchan.model.chain import Chain, Layout
from ionchan.model.gradient import ChainGradient

_NOTHING = np.empty((0, 0), complex)

_MOST_PLANS = 500

_Planner = TypeVar("_Planner", bound=Callable[..., Any])


def planned(planner: _Planner) -> _Planner:
    """Keep what ``planner(layout, ...)`` returns, for all layouts of the same structure."""

    @wraps(planner)
    def kept(layout: Layout, *arguments: Hashable) -> Any:
        plans, key = _plans(layout.structure), (planner, arguments)
        if (plan := plans.get(key)) is None:
            if len(plans) > _MOST_PLANS:
                plans.clear()
            plan = plans[key] = planner(layout, *arguments)
        return plan

    return cast(_Planner, kept)


@lru_cache(maxsize=16)
def _plans(structure: bytes) -> dict[Hashable, Any]:
    return {}


@dataclass(frozen=True, eq=False)
class Formula:
    """A program in a chain's numbers. It is given the transforms of ``clocks``, a law at a time."""

    program: Program
    clocks: tuple[Integers, ...]


class Task(NamedTuple):
    """A formula at some points. Its outputs go into ``values``, from the column ``first`` on."""

    formula: Formula
    points: Points
    values: Complexes
    first: int = 0

    @staticmethod
    def of(formula: Formula, points: Points) -> "Task":
        """With new values ``[output, point]``, which include the points' padding."""
        outputs = formula.program.outputs.shape[1]
        return Task(formula, points, empty((outputs, len(points.s)), complex))


class Evaluation:
    """Does some tasks for a chain, in turn. Any that cuts G needs it ``on_contour``."""

    def __init__(
        self, chain: Chain, tasks: Sequence[Task], on_contour: Complexes = _NOTHING
    ) -> None:
        self._chain, self._kept, jobs = chain, [], []
        for formula, points, values, first in tasks:
            given = computed(partial(self._given, formula, points)) if formula.clocks else _NOTHING
            jobs.append(Job(formula.program[:], points[:], given, given, values, first))
            self._kept.append((formula, points, given, first))
        self._operands = Operands(chain.numbers, on_contour)
        for job in jobs:
            run(job, self._operands)

    def pull_back(
        self, bars: Sequence[Complexes], gradient: ChainGradient, contour_bar: Complexes = _NOTHING
    ) -> None:
        """Add the gradient of Re Σ bar × values for each task, from the last to the first."""
        of_laws = []
        for (formula, points, given, first), bar in zip(self._kept[::-1], bars[::-1], strict=True):
            given_bar = zeros(given.shape, complex) if formula.clocks else _NOTHING
            job = Job(formula.program[:], points[:], given, given_bar, bar, first)
            run(job, self._operands, Operands(gradient.numbers, contour_bar))
            if formula.clocks:
                of_laws.append((formula, points, job, gradient.log_mean, gradient.log_shape))
        for arguments in of_laws:
            step(self._pull_back_laws, *arguments)

    def _pull_back_laws(
        self, formula: Formula, points: Points, job: Job, log_mean: Floats, log_shape: Floats
    ) -> None:
        row = 0
        for clocks in formula.clocks:
            own, law = (
                slice(row, row := row + 2 * len(clocks), 2),
                self._chain.layout.laws[clocks[0]],
            )
            log_bar = job.given_bar[own] * job.given[own]
            in_x, in_shape = law._slopes(*self._arguments(clocks, points))
            log_mean[clocks] += (log_bar * in_x).sum(axis=1).real
            if in_shape is not None:
                log_shape[clocks] += (log_bar * in_shape).sum(axis=1).real

    def _given(self, formula: Formula, points: Points) -> Complexes:
        """The transform H of each clock that is not exponential, and then its defect 1 − H."""
        laws = self._chain.layout.laws
        parts = [laws[c[0]].log_transform(*self._arguments(c, points)) for c in formula.clocks]
        logs = np.concatenate(parts, dtype=complex)
        given = np.empty((2 * len(logs), len(points.s)), complex)
        defect = np.subtract(1, np.exp(logs, out=given[::2]), out=given[1::2])
        small = np.abs(defect.real) < 1e-2
        defect[small] = -np.expm1(logs[small])
        return given

    def _arguments(self, clocks: Integers, points: Points) -> tuple[Complexes, Floats]:
        """mean × s and the shape, for the clocks of one law."""
        return self._chain.mean[clocks, None] * points.s, self._chain.shape[clocks, None]
