"""The interface of a method for missed events, and the equilibrium that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.base.lazy import lazy
from ionchan.model.chain import Chain, ChainGradient, Layout
from ionchan.model.stationary import fill_stationary
from ionchan.numerics.compiled import brief
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.curve import (
    Curve,
    CurveValues,
    Differences,
    Ended,
    Reach,
    Unfinished,
    dead_times,
)
from ionchan.records import DeadTime

__all__ = ["Curve", "CurveValues", "Kernel", "Reach", "check_dead_time"]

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

    def __init__(self, chain: Chain, dead_time: DeadTime, refinement: int, tape: Tape) -> None:
        check_dead_time(chain.layout, dead_time)
        self.chain, self.dead_time, self.tape = chain, dead_time, tape
        self.gradient = ChainGradient(chain)

    @classmethod
    def refinements(cls, chain: Chain) -> Sequence[int]:
        """The refinements of the numerical rules to try in turn, by their numbers."""
        return range(1)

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
        return Unfinished(Ended(survivor, self.onward[side]), endless, delay)

    def batches(self, side: str, count: int) -> list[slice]:
        """Parts of so many times, at each of which a class's curve can be read in little memory."""
        layout = self.chain.layout
        size = max(_BATCH_ENTRIES // (len(layout.gateways(side)) * len(layout.exits(side))), 16)
        return [slice(first, first + size) for first in range(0, count, size)]

    def endless(self, side: str, first: bool = False) -> Traced | None:
        """π_a − A_a(0) π_b, the chance of a dwell that never ends, or None if every one does."""
        return None

    def relative_error(self) -> float:
        """The error of the rate at which apparent dwells end, which no `CurveValues` includes."""
        return 0.0

    def equilibrium_error(self, side: str) -> Floats:
        """The error of φ. It counts where a gateway is hardly entered, yet has a high density."""
        return np.zeros_like(self.equilibrium[side].value)

    def is_resolved(self) -> bool:
        """Whether the errors so far are those of rounding, which no refinement would lessen."""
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
        layout, gradient = self.chain.layout, self.gradient.start
        assert self.chain.start is not None
        start = self.tape.record(self.chain.start, lambda bar: np.copyto(gradient, bar))
        return {side: start.part(layout.gateways(side)) for side in layout.classes}

    @lazy
    def equilibrium(self) -> dict[str, Traced]:
        """φ_a / φ_a π_a, which starts a group whose first dwell is in class a."""
        vectors, spans = self.steady_state.vectors, self.chain.layout.spans
        return {side: vectors.part(span) for side, span in spans.items()}

    @lazy
    def shares(self) -> dict[str, float]:
        """φ_a π_a, the share of apparent dwells that are in each class."""
        shares, spans = self.steady_state.shares, self.chain.layout.spans
        return {side: float(shares[span.start]) for side, span in spans.items()}

    @lazy
    def steady_state(self) -> "SteadyState":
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


_UNSEEN = 1e-13
"""A gateway's chance of detection is rounding, if it is below this share of its class's best."""


class SteadyState:
    """From A = Σ_a A_a(0) and π on all gateways, where class a's begin at ``bounds[a]``.

    The ``flow`` φ has φ A = φ and φ π = 1. On each of a class's gateways, ``shares`` holds φ_a π_a,
    the share of apparent dwells in that class, and ``vectors`` holds φ_a / φ_a π_a.
    """

    def __init__(self, tape: Tape, mass: Traced, detected: Traced, bounds: Integers) -> None:
        found, classes = _settle(mass.value, detected.value, bounds)
        if classes < 2:
            raise ComputationError(
                "almost no sojourn outlasts the dead time, so apparent dwells cannot be computed. "
                "Check the units of the rates and of the dead time."
            )
        self.flow, self.shares = found[0], found[1]

        def pull_back(bar: Floats) -> None:
            bars = _settle_adjoint(mass.value, detected.value, bounds, found, bar)
            mass.add(bars[:-1])
            detected.add(bars[-1])

        self.vectors = tape.record(found[2], pull_back)


@brief
def _settle(mass: Floats, detected: Floats, bounds: Integers) -> tuple[Floats, int]:
    """The flow, the shares and the vectors as rows, and how many classes have a share.

    φ is stationary under the rates A_ij π_j, which need no subtraction from one.
    """
    found, rates, seen = (
        np.empty((3, len(mass))),
        np.empty(mass.shape),
        np.empty(len(mass), np.int64),
    )
    flow, shares, vectors, count = found[0], found[1], found[2], 0
    for kind in range(len(bounds) - 1):
        best = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            best = max(best, detected[i])
        for i in range(bounds[kind], bounds[kind + 1]):
            seen[count] = i
            count += detected[i] > _UNSEEN * best
    for i in range(count):
        for j in range(count):
            rates[i, j] = abs(mass[seen[i], seen[j]] * detected[seen[j]])
    fill_stationary(rates, vectors, count)

    total, classes = 0.0, 0
    for j in range(len(flow)):
        flow[j] = 0.0
        for i in range(count):
            flow[j] += vectors[i] * mass[seen[i], j]
        total += flow[j] * detected[j]
    for kind in range(len(bounds) - 1):
        share = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            flow[i] /= total
            share += flow[i] * detected[i]
        classes += 0 < share < np.inf
        for i in range(bounds[kind], bounds[kind + 1]):
            shares[i] = share if share != 0 else 1e-300
            vectors[i] = flow[i] / shares[i]
    return found, classes


@brief
def _settle_adjoint(
    mass: Floats, detected: Floats, bounds: Integers, found: Floats, bar: Floats
) -> Floats:
    """From the adjoint of the vectors to those of A and of π, in a last row.

    That of A is φ ⊗ y, where (I − A + π φ) y is the adjoint of φ.
    """
    flow, shares, vectors, size = found[0], found[1], found[2], len(detected)
    bars, system = np.empty((size + 1, size)), np.empty((size, size + 1))
    for kind in range(len(bounds) - 1):
        along = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            along += vectors[i] * bar[i]
        for i in range(bounds[kind], bounds[kind + 1]):
            bars[size, i] = -along * vectors[i]
            system[i, size] = (bar[i] - along * detected[i]) / shares[i]
            for j in range(size):
                system[i, j] = (i == j) - mass[i, j] + detected[i] * flow[j]
    for k in range(size):  # Gauss–Jordan elimination, with row exchanges.
        best = k
        for i in range(k, size):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        for j in range(k, size + 1):
            system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(size):
            factor = 0.0 if i == k else system[i, k] / system[k, k]
            for j in range(k, size + 1):
                system[i, j] -= factor * system[k, j]
    for i in range(size):
        for j in range(size):
            bars[i, j] = flow[i] * system[j, size] / system[j, j]
    return bars
