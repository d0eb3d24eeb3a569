"""The interface between a method and all that uses it, and what follows from it for any method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError
from ionchan.base.lazy import lazy
from ionchan.base.replay.steps import computed, step
from ionchan.model.chain import Chain, Layout
from ionchan.model.gradient import ChainGradient
from ionchan.omission.curve import Curve, Differences, Reach, Sample, Unfinished, dead_times
from ionchan.omission.equilibrium import SteadyState
from ionchan.omission.tape import Tape, Traced
from ionchan.records import DeadTime

__all__ = ["Curve", "Kernel", "Reach", "Sample", "check_dead_time"]

_BATCH_ENTRIES = 2**18


def check_dead_time(layout: Layout, dead_time: DeadTime) -> None:
    """Raise unless there is one dead time, or the classes are just closed and open."""
    if dead_time.open != dead_time.closed and layout.classes != ("closed", "open"):
        raise InputError(
            f"the dead time is {dead_time}, but a record with more than two levels needs one "
            "for all of them. Give the longer."
        )


class Kernel(ABC):
    """The apparent dwells of one chain at one pair of dead times, by one method.

    With G = U + D the undetected and detected parts of a sojourn's transform, an apparent dwell in
    class a has the transform A_a = D_a (I − U_bb − U_ba G_a)⁻¹, where b is all the other classes.
    Its rows are the gateways of a, and its columns those of b. A constructor sets `mass`, A(0), and
    `detected`, π = 1 − U(0) 1. A sweep's ``first`` dwell need not be detected: it has G_a for D_a.
    """

    mass: dict[str, Traced]
    detected: dict[str, Traced]

    def __init__(self, chain: Chain, dead_time: DeadTime, level: int, tape: Tape) -> None:
        check_dead_time(chain.layout, dead_time)
        self.chain, self.dead_time, self.tape = chain, dead_time, tape
        self.gradient = ChainGradient(chain)

    @classmethod
    def levels(cls, chain: Chain) -> Sequence[int]:
        """The levels of refinement to try in turn."""
        return range(1)

    @classmethod
    def can_repeat(cls, level: int) -> bool:
        """Whether it keeps the rule of `replay` at this level. If so, it is never resolved."""
        return False

    @abstractmethod
    def density(self, side: str, reach: Reach, first: bool = False) -> Curve:
        """a(t), the inverse of A."""

    @abstractmethod
    def survivor(self, side: str, reach: Reach, first: bool = False) -> Curve:
        """The integral of a from t on."""

    def binned(self, side: str, reach: Reach, width: float, first: bool = False) -> Curve:
        """The integral of a over t ± width / 2, divided by the width."""
        return Differences(self.survivor(side, reach.of_bins(width), first), width)

    def unfinished(self, side: str, reach: Reach, first: bool = False) -> Curve:
        """The one column that ends a group whose last dwell was cut off when it had lasted t."""
        delay = dead_times(self.dead_time, side)[1]
        survivor, endless = self.survivor(side, reach, first), self.endless(side, first)
        return Unfinished(survivor, self.onward[side], endless, delay)

    def batches(self, side: str, count: int) -> list[slice]:
        """Parts of so many times, at each of which a class's curve can be read in little memory."""
        layout = self.chain.layout
        size = max(_BATCH_ENTRIES // (len(layout.gateways(side)) * len(layout.exits(side))), 16)
        return [slice(first, first + size) for first in range(0, count, size)]

    def endless(self, side: str, first: bool = False) -> Traced | None:
        """π_a − A_a(0) π_b, the chance of a dwell that never ends, or None if every one does."""
        return None

    def relative_error(self) -> float:
        """The error of the rate at which apparent dwells end, which no `Sample` includes."""
        return self.error_reader()()

    def error_reader(self) -> Callable[[], float]:
        """What gives `relative_error` from arrays that exist by now, and so can be a step."""
        return lambda: 0.0

    def equilibrium_error(self, side: str) -> Floats:
        """The error of φ. It counts where a gateway is hardly entered, yet has a high density."""
        return np.zeros_like(self.equilibrium[side].value)

    def is_resolved(self) -> bool:
        """Whether the errors so far are those of rounding, which no further level would lessen."""
        return True

    @lazy
    def onward(self) -> dict[str, Traced]:
        """π_b, on each class's columns. It ends a group whose last dwell is in that class."""
        layout = self.chain.layout
        return {
            side: self.tape.joined([self.detected[other] for other in layout.others(side)])
            for side in layout.classes
        }

    @lazy
    def start(self) -> dict[str, Traced]:
        """The probability that a sweep starts at each gateway."""
        chain, sides = self.chain, self.chain.layout.classes

        def at(gateways: Integers) -> Traced:
            def chances() -> Floats:
                assert chain.start is not None
                return chain.start[gateways]

            def pull_back(bar: Floats) -> None:
                step(np.add.at, self.gradient.start, gateways, bar)

            return self.tape.record(computed(chances), pull_back)

        return {side: at(chain.layout.gateways(side)) for side in sides}

    @lazy
    def equilibrium(self) -> dict[str, Traced]:
        """φ_a / φ_a π_a, which starts a group whose first dwell is in class a."""
        vectors, spans = self.steady_state.vectors, self.chain.layout.spans
        return {side: self.tape.part(vectors, span) for side, span in spans.items()}

    @lazy
    def shares(self) -> dict[str, float]:
        """φ_a π_a, the share of apparent dwells that are in each class."""
        shares, spans = self.steady_state.shares, self.chain.layout.spans
        return {side: float(shares[span.start]) for side, span in spans.items()}

    @lazy
    def steady_state(self) -> SteadyState:
        return SteadyState(self.tape, *self.on_all_gateways, self.chain.layout.bounds)

    @lazy
    def on_all_gateways(self) -> tuple[Traced, Traced]:
        """Σ_a A_a(0), and π."""
        spans = self.chain.layout.spans
        detected = self.tape.joined([self.detected[side] for side in spans])
        mass = np.zeros((len(detected.value),) * 2)
        for side, span in spans.items():
            own = self.mass[side].value
            mass[span] = np.insert(own, [span.start] * len(own), 0.0, axis=1)

        def pull_back(bar: Floats) -> None:
            for side, span in spans.items():
                self.mass[side].add(np.delete(bar[span], span, axis=1))

        return self.tape.record(mass, pull_back), detected
