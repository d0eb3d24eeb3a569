"""Matrix functions of an apparent dwell's length, and those that a survivor function gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.replay.steps import computed, copy
from ionchan.omission.tape import Traced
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

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(min(self.nearest, other.nearest), max(self.longest, other.longest))

    def of_bins(self, width: float) -> "Reach":
        """That of the bins about these times, whose edges lie whole half-widths from any kink."""
        nearest = self.nearest if self.nearest > 1e-6 * width else np.inf
        return Reach(min(nearest, 0.49 * width), self.longest + width / 2)


class Sample(NamedTuple):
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
    def at(self, times: Floats) -> Sample:
        """The curve at ``times``. One that is short of the dead time counts as equal to it.

        Several threads may call this at once.
        """

    def pull_back(self, times: Floats, bar: Floats) -> None:
        """Take the adjoint of ``at(times).matrices``, if the method is differentiable."""
        raise NotImplementedError

    def into(self, times: Floats, matrices: Floats) -> Sample:
        """`at`, into the top left corners of a contiguous stack of ``matrices``."""
        sample = self.at(times)
        copy(sample.matrices, matrices[:, : sample.matrices.shape[1], : sample.matrices.shape[2]])
        return Sample(matrices, *sample[1:])

    def pull_back_padded(self, times: Floats, bar: Floats) -> None:
        """`pull_back`, from the corners that `into` fills."""
        _, rows, columns = self.at(times[:1]).matrices.shape
        self.pull_back(times, bar[:, :rows, :columns])

    def columns(self, chosen: slice) -> "Curve":
        """The curve of some columns alone."""
        return _Columns(self, chosen)


@dataclass(frozen=True, eq=False)
class _Columns(Curve):
    whole: Curve
    chosen: slice

    def at(self, times: Floats) -> Sample:
        matrices, errors, log_scale, rows = self.whole.at(times)
        own = matrices[..., self.chosen].copy(), errors[..., self.chosen].copy()
        return Sample(*own, log_scale, rows)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        spread = np.zeros((len(times), *self.whole.at(times[:1]).matrices.shape[1:]))
        spread[..., self.chosen] = bar
        self.whole.pull_back(times, spread)


@dataclass(frozen=True, eq=False)
class Differences(Curve):
    """The mean density over t ± width / 2, as the fall of a ``survivor`` function across it."""

    survivor: Curve
    width: float

    def at(self, times: Floats) -> Sample:
        lower, upper, ratio = self._ends(times)
        matrices = (lower.matrices - ratio * upper.matrices) / self.width
        errors = (lower.errors + ratio * upper.errors) / self.width
        return Sample(matrices, errors, lower.log_scale, np.arange(len(times)))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self.survivor.pull_back(times - self.width / 2, bar / self.width)
        self.survivor.pull_back(times + self.width / 2, -self._ends(times)[2] * bar / self.width)

    def _ends(self, times: Floats) -> tuple[Sample, Sample, Floats]:
        lower, upper = (self.survivor.at(times + sign * self.width / 2) for sign in (-1, 1))
        return lower, upper, np.exp(upper.log_scale - lower.log_scale)[:, None, None]


@dataclass(frozen=True, eq=False)
class Unfinished(Curve):
    """π_a − ∫ a(u) du π_b over u < t − τ_b: the chance that no end has been seen by the time t.

    It is taken without subtraction, as the chance of an ``endless`` dwell, if there is one, and of
    one that ends later. ``onward`` is π_b, and ``delay`` is τ_b.
    """

    survivor: Curve
    onward: Traced
    endless: Traced | None
    delay: float

    def at(self, times: Floats) -> Sample:
        sample, onward = self.survivor.at(self._earlier(times)), self.onward.value[:, None]
        later, errors = computed(
            lambda: (sample.matrices @ onward, sample.error_table @ abs(onward))
        )
        if (endless := self.endless) is None:
            return Sample(later, errors, sample.log_scale, sample.error_rows)

        def with_endless() -> tuple[Floats, Floats]:
            scale = np.exp(sample.log_scale)[:, None, None]
            return later * scale + endless.value[:, None], errors[sample.error_rows] * scale

        return Sample(*computed(with_endless), np.zeros(len(times)), np.arange(len(times)))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        earlier, scaled = self._earlier(times), bar
        sample = self.survivor.at(earlier)
        if self.endless is not None:
            self.endless.add(computed(lambda: bar.sum(axis=(0, 2))))
            scaled = computed(lambda: bar * np.exp(sample.log_scale)[:, None, None])
        self.onward.add(computed(lambda: (scaled * sample.matrices).sum(axis=(0, 1))))
        self.survivor.pull_back(earlier, computed(lambda: scaled * self.onward.value))

    def _earlier(self, times: Floats) -> Floats:
        return np.maximum(times - self.delay, 0.0)
