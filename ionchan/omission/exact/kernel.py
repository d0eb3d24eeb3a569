"""The exact method behind the interface that all methods share."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.replay.steps import computed
from ionchan.model.chain import Chain
from ionchan.omission.exact.rules import FIRST_PARABOLA, LEVELS
from ionchan.omission.exact.tabulation import RESOLVED, Tabulation
from ionchan.omission.exact.transforms import Apparent, Transforms
from ionchan.omission.kernel import Curve, Kernel, Reach
from ionchan.omission.tape import Tape, Traced
from ionchan.records import DeadTime

_TALLER_FROM = 4.0, 7.0, 16.0, 32.0
"""The shapes that start on each parabola in turn."""
_ONE_HYPERBOLA = 3.0
"""Above this shape, a hyperbola that fails has missed a pole, and so would a finer one."""
_SWEEP_DWELLS = 30
"""About how many dwells into a sweep its errors are weighed."""


class ExactKernel(Kernel):
    """Butler & Wood's (2004) contour integrals, by quadrature and not at one saddlepoint."""

    def __init__(self, chain: Chain, dead_time: DeadTime, level: int, tape: Tape) -> None:
        super().__init__(chain, dead_time, level, tape)
        self.transforms = Transforms(chain, dead_time, LEVELS[level], tape, self.gradient)
        self._tabulations = {
            (side, first): Tabulation(Apparent(self.transforms, side, first), LEVELS[level])
            for side in chain.layout.classes
            for first in ((False,) if chain.start is None else (False, True))
        }
        masses, at_zero = self.transforms.cuts.masses, self.transforms.at_zero
        size = masses.detected.stop - masses.detected.start
        detected = tape.part(at_zero, masses.detected)
        self.on_all_gateways = tape.part(at_zero, masses.every, (size, size)), detected
        self.mass, self.detected = {}, {}
        for side, span in chain.layout.spans.items():
            self.mass[side] = self._tabulations[side, False].transform.mass
            self.detected[side] = tape.part(detected, span)

    @classmethod
    def levels(cls, chain: Chain) -> Sequence[int]:
        """Shapes below 1 sharpen the kinks, and high ones put poles far from the real axis."""
        regularity, first = max(chain.regularity), int(min(chain.shape.tolist()) < 0.9)
        parabolas = range(FIRST_PARABOLA, len(LEVELS))
        if taller := bisect_right(_TALLER_FROM, regularity):
            return parabolas[taller - 1 :]
        return [first, *parabolas] if regularity > _ONE_HYPERBOLA else range(first, len(LEVELS))

    @classmethod
    def can_repeat(cls, level: int) -> bool:
        """A parabola follows its saddlepoint, and so is new at every trial point."""
        return level < FIRST_PARABOLA

    def density(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return self._tabulations[side, first].density(reach)

    def survivor(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return self._tabulations[side, first].survivor(reach)

    def binned(self, side: str, reach: Reach, width: float, first: bool = False) -> Curve:
        return self._tabulations[side, first].binned(reach, width)

    def endless(self, side: str, first: bool = False) -> Traced | None:
        kind, transforms = self.chain.layout.classes.index(side), self.transforms
        own = transforms.cuts.masses.endless.get((kind, first))
        return None if own is None else self.tape.part(transforms.at_zero, own)

    def error_reader(self) -> Callable[[], float]:
        """φ counts the sojourns tried in an apparent dwell, and each adds its error in π."""
        errors = self.transforms.errors.detected[: len(self.on_all_gateways[1].value)]
        if self.chain.start is None:
            tried = self.steady_state.flow
        else:
            tried = computed(partial(self._flow_of_sweeps, self.start))
        return lambda: 2 * float(np.abs(tried) @ errors)

    def equilibrium_error(self, side: str) -> Floats:
        layout, phi = self.chain.layout, self.equilibrium[side].value
        error = np.zeros(len(phi))
        for before in layout.others(side):
            returns = self.transforms.returns(before)[:, layout.columns(before, side)]
            # An error along φ itself is scaled away.
            across = np.abs(returns - np.outer(returns @ self.detected[side].value, phi))
            error += (
                np.abs(self.steady_state.flow[layout.spans[before]])
                @ self._mass_error(before)
                @ across
            )
        return error / abs(self.shares[side])

    def is_resolved(self) -> bool:
        errors, entries = self.transforms.errors, self.transforms.cuts.entries
        return all(table.is_resolved() for table in self._tabulations.values()) and all(
            errors.gap[own].sum() <= RESOLVED * errors.terms[own].sum() for own in entries
        )

    def _mass_error(self, side: str) -> Floats:
        own = self.transforms.cuts.entries[self.chain.layout.classes.index(side)]
        return self.transforms.errors.own_mass[own].reshape(self.mass[side].value.shape)

    def _flow_of_sweeps(self, starts: dict[str, Traced]) -> Floats:
        """What stands for φ where there is no steady state: a mean over a sweep's early dwells."""
        layout, (mass, detected) = self.chain.layout, (part.value for part in self.on_all_gateways)
        start, second = np.zeros((2, len(detected)))
        for side, span in layout.spans.items():
            start[span] = starts[side].value
            exits = start[span] @ self._tabulations[side, True].transform.mass.value
            second += np.insert(exits, span.start, np.zeros(span.stop - span.start))
        try:
            later = np.linalg.solve(np.eye(len(mass)) - (1 - 1 / _SWEEP_DWELLS) * mass.T, second)
        except np.linalg.LinAlgError:
            return start + np.inf
        return (start + later) / (1 + later @ detected)
