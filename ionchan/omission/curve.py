"""Matrix functions of an apparent dwell's length, and those that a survivor function gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.numerics.tape import Traced
from ionchan.records import DeadTime

SNAP = 1e-14
"""A time this close to a kink, relative to itself, is at the kink: the rest is rounding."""

MOST_KINKS = 8
"""How many kinks of a density, counting the dead time itself, a method may treat one by one."""


def dead_times(dead_time: DeadTime, side: str, first: bool = False) -> tuple[float, float]:
    """A class's own dead time, which a sweep's ``first`` dwell lacks, and that of the others."""
    if side == "closed":
        return 0.0 if first else dead_time.closed, dead_time.open
    return 0.0 if first else dead_time.open, dead_time.closed


class Reach(NamedTuple):
    """What a method must know of the times at which a curve is wanted.

    ``longest`` is measured from the class's own dead time. ``nearest`` is the least distance past
    a kink, of which there is one at that dead time and at each dead time of the others after it.
    """

    nearest: float
    longest: float

    @staticmethod
    def of(times: Floats, side: str, dead_time: DeadTime, first: bool = False) -> "Reach":
        own, other = dead_times(dead_time, side, first)
        longest = max(float(times.max(initial=0.0)) - own, 0.0)
        if other > 0:
            times = times[times < own + (MOST_KINKS + 1) * other]
        past = np.fmod(times - own, other) if other > 0 else times - own
        return Reach(float(past[past > 0.5 * SNAP * times].min(initial=np.inf)), longest)

    def of_bins(self, width: float) -> "Reach":
        """That of the bins about these times, whose edges lie whole half-widths from any kink."""
        nearest = self.nearest if self.nearest > 1e-6 * width else np.inf
        return Reach(min(nearest, 0.49 * width), self.longest + width / 2)


class CurveValues(NamedTuple):
    """Matrices ``[time, row, column]`` and their estimated errors, in units of exp(log_scale).

    Many times can share one matrix of errors: ``error_rows`` says which each has.
    """

    matrices: Floats
    error_table: Floats
    log_scale: Floats
    error_rows: Integers

    @property
    def errors(self) -> Floats:
        return self.error_table[self.error_rows]


class Curve(ABC):
    """A matrix function of an apparent dwell's length, from its dead time on."""

    @abstractmethod
    def at(self, times: Floats) -> CurveValues:
        """The curve at ``times``. One that is short of the dead time counts as equal to it.

        Several threads may call this at once.
        """

    def into(self, times: Floats, matrices: Floats) -> CurveValues:
        """`at`, into the top left corners of a contiguous stack of ``matrices``."""
        found = self.at(times)
        matrices[:, : found.matrices.shape[1], : found.matrices.shape[2]] = found.matrices
        return CurveValues(matrices, *found[1:])

    def pull_back(self, times: Floats, bar: Floats) -> None:
        """Take the adjoint of ``at(times).matrices``, from the top left corners of ``bar``.

        Only a differentiable method has this.
        """
        raise NotImplementedError

    def columns(self, chosen: slice) -> "Curve":
        """The curve of some columns alone. Only a method for many classes has this."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Differences(Curve):
    """The mean density over t ± width / 2, as the fall of a ``survivor`` function across it."""

    survivor: Curve
    width: float

    def at(self, times: Floats) -> CurveValues:
        lower, upper = (self.survivor.at(times + sign * self.width / 2) for sign in (-1, 1))
        ratio = np.exp(upper.log_scale - lower.log_scale)[:, None, None]
        matrices = (lower.matrices - ratio * upper.matrices) / self.width
        errors = (lower.errors + ratio * upper.errors) / self.width
        return CurveValues(matrices, errors, lower.log_scale, np.arange(len(times)))


@dataclass(frozen=True, eq=False)
class Ended(Curve):
    """A curve times a column vector: a dwell, whatever follows it."""

    curve: Curve
    end: Traced

    def at(self, times: Floats) -> CurveValues:
        (matrices, errors, log_scale, rows), end = self.curve.at(times), self.end.value[:, None]
        return CurveValues(matrices @ end, errors @ abs(end), log_scale, rows)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        matrices = self.curve.at(times).matrices
        bar = bar[:, : matrices.shape[1], :1]
        self.end.add(bar.ravel() @ matrices.reshape(bar.size, -1))
        self.curve.pull_back(times, bar * self.end.value)


@dataclass(frozen=True, eq=False)
class Unfinished(Curve):
    """π_a − ∫ a(u) du π_b over u < t − τ_b: the chance that no end has been seen by the time t.

    It is taken without subtraction, as the chance of an ``endless`` dwell, if there is one, and of
    one that ends ``later``, which is the survivor function times π_b. ``delay`` is τ_b.
    """

    later: Curve
    endless: Traced | None
    delay: float

    def at(self, times: Floats) -> CurveValues:
        found = self.later.at(np.maximum(times - self.delay, 0.0))
        if self.endless is None:
            return found
        scale, count = np.exp(found.log_scale)[:, None, None], len(times)
        matrices = found.matrices * scale + self.endless.value[:, None]
        return CurveValues(matrices, found.errors * scale, np.zeros(count), np.arange(count))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        earlier = np.maximum(times - self.delay, 0.0)
        if self.endless is not None:
            self.endless.add(bar[:, : len(self.endless.value), 0].sum(axis=0))
            bar = bar * np.exp(self.later.at(earlier).log_scale)[:, None, None]
        self.later.pull_back(earlier, bar)
