"""The matrices for each kind of step, from one kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.replay.steps import computed
from ionchan.base.units import format_time
from ionchan.likelihood.ends import AtOneTime, Constant, Ended, Entered
from ionchan.likelihood.observation import ADVICE
from ionchan.likelihood.steps import Factor, Role, may_start_open
from ionchan.model.chain import Layout
from ionchan.omission.kernel import Curve, Kernel, Reach
from ionchan.omission.tape import Traced
from ionchan.records.sampling import Timing

_ZERO = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Factors:
    """``reach`` is by a class's name and whether the dwells are the first of their sweeps."""

    kernel: Kernel
    timing: Timing
    reach: Mapping[tuple[str, bool], Reach]
    _tables: dict[tuple[str, str, bool], Curve] = field(default_factory=dict)

    def curve(self, factor: Factor) -> Curve:
        (role, side, following), kernel = factor, self.kernel
        layout = kernel.chain.layout
        match role:
            case Role.DWELL | Role.FIRST:
                density = self._density(side, role == Role.FIRST)
                if len(layout.classes) == 2:
                    return density
                return density.columns(layout.columns(side, following))
            case Role.LAST:
                return Ended(self._density(side, False), kernel.onward[side])
            case Role.CUT | Role.BLANK:
                first = role == Role.BLANK
                return kernel.unfinished(side, self.reach[side, first], first)
            case Role.START:
                return Constant(kernel.equilibrium[side], row=True)
            case Role.OUTSET:
                return Constant(self.outset(side), row=True)
            case Role.AFTER_GAP | Role.BEGUN:
                survivor = self._gap() if role == Role.AFTER_GAP else self._survivor(side)
                phi, pi = kernel.equilibrium[side], kernel.onward[side]
                return Entered(survivor, phi, pi, layout.columns(side, following))
            case Role.END:
                return Constant(kernel.detected[side], row=False)
            case Role.BEFORE_GAP:
                return Ended(self._gap(), kernel.onward[side])

    def outset(self, side: str) -> Traced:
        """The chance of each of a class's gateways at the start of a sweep.

        Where any level can be the first, a dwell that rounds to no samples leaves no trace. So the
        start then includes the gateways by which such dwells end.
        """
        start, layout, step = self.kernel.start, self.kernel.chain.layout, self.timing.sampling
        if not (step and may_start_open(layout)):
            return start[side]

        def after(row: Traced, curve: Curve) -> Traced:
            """The chances by way of a dwell in one other class."""
            sample = curve.at(_ZERO)
            matrix, scale = sample.matrices[0], computed(lambda: step * np.exp(sample.log_scale))

            def pull_back(bar: Floats) -> None:
                row.add(computed(lambda: scale * (matrix @ bar)))
                curve.pull_back(_ZERO, computed(lambda: scale * np.outer(row.value, bar)[None]))

            return self.kernel.tape.record(
                computed(lambda: scale * (row.value @ matrix)), pull_back
            )

        unseen = [
            after(start[other], self._density(other, True).columns(layout.columns(other, side)))
            for other in layout.others(side)
        ]
        return self.kernel.tape.summed([start[side], *unseen])

    def _density(self, side: str, first: bool) -> Curve:
        if (key := ("density", side, first)) not in self._tables:
            reach, step = self.reach[side, first], self.timing.sampling
            if step:
                self._tables[key] = self.kernel.binned(side, reach, step, first)
            else:
                self._tables[key] = self.kernel.density(side, reach, first)
        return self._tables[key]

    def _survivor(self, side: str) -> Curve:
        if (key := ("survivor", side, False)) not in self._tables:
            self._tables[key] = self.kernel.survivor(side, self.reach[side, False])
        return self._tables[key]

    def _gap(self) -> Curve:
        if (key := ("gap", "closed", False)) not in self._tables:
            survivor, t_crit = self._survivor("closed"), self.timing.t_crit or 0.0
            self._tables[key] = AtOneTime(survivor, t_crit, self.kernel.tape)
        return self._tables[key]


def failure(layout: Layout, factors: Mapping[int, Factor], key: int, time: float) -> str:
    """Why a product has nothing left after the step with this key and time."""
    (role, side, following), length = factors[key], format_time(time)
    if role in (Role.AFTER_GAP, Role.BEFORE_GAP):
        return f"no closing is as long as t_crit at these rates. {ADVICE}"
    if role == Role.OUTSET:
        return f"a sweep starts in the class '{side}', which its start does not allow. Check that."
    what = {"open": "an opening", "closed": "a closing"}.get(side, f"a dwell in '{side}'")
    if side == "closed" and role in (Role.FIRST, Role.BLANK):
        what = "a first latency" if role == Role.FIRST else "a blank sweep"
    what += f" of {length}"
    if role in (Role.START, Role.END):
        what = "the start or the end of a group"
    elif len(layout.classes) > 2 and role in (Role.DWELL, Role.FIRST, Role.BEGUN):
        what += f", with a step to '{following}' after it,"
    return f"{what} is too unlikely to compute. {ADVICE}"
