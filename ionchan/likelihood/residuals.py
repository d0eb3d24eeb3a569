"""Probability-integral-transform residuals of dwells (Rosenblatt 1952).

With v the likelihood's running vector before a dwell, the dwell outlasts t with a chance
proportional to v (π − ∫₀ᵗ a π). A closing inside a group is known to be no longer than t_crit, so
its distribution is cut off there. An opening is *not* conditioned on whether its group goes on:
using only the past is what makes the results independent and uniform. A dwell that is sampled, or
cut off by the end of its sweep, is known only to lie in a range, and gets a random value within the
probability of that range.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.omission.curve import dead_times
from ionchan.omission.kernel import Kernel, Reach
from ionchan.records.sampling import Timing

LATENCY = "first latency"


@dataclass(frozen=True, eq=False)
class PitResiduals:
    """For each dwell, in the record's order, the predicted chance that it would be shorter.

    ``kinds`` says which of ``names`` each is. Group i starts at ``offsets[i]``, unless the dwells
    have no order. ``replicate`` holds any simulated residuals that these were `ranked` among.
    """

    cdf: Floats
    kinds: NDArray[np.int16]
    names: tuple[str, ...]
    offsets: Integers | None
    replicate: "PitResiduals | None" = None

    def of(self, name: str) -> Floats:
        return self.cdf[self.kinds == self.names.index(name)]

    def ranked(self, replicate: "PitResiduals") -> "PitResiduals":
        """Each residual's rank among a replicate's, which removes any distortion that both have."""
        both = self, replicate
        cdfs = [own.cdf.copy() for own in both]
        for kind, name in enumerate(self.names):
            known = np.concatenate([[0], np.sort(replicate.of(name)), [1]])
            for own, cdf in zip(both, cdfs, strict=True):
                cdf[own.kinds == kind] = np.interp(
                    own.of(name), known, np.linspace(0, 1, len(known))
                )
        return replace(self, cdf=cdfs[0], replicate=replace(replicate, cdf=cdfs[1]))


@dataclass(frozen=True, eq=False)
class ClassDwells:
    """The dwells of one class, or the first latencies, and what was known as each began.

    That is its running vector, a row of ``vectors`` at any scale, and the time left in its sweep,
    its ``room``. A dwell that is ``cut`` took all of that.
    """

    name: str
    times: Floats
    vectors: Floats
    cut: Booleans
    room: Floats

    @property
    def first(self) -> bool:
        return self.name == LATENCY

    @property
    def side(self) -> str:
        return "closed" if self.first else self.name


def unseen(timing: Timing, side: str) -> float:
    """How long a change from this class must last to be seen."""
    return dead_times(timing.dead_time, side)[1]


def class_residuals(
    kernel: Kernel, timing: Timing, dwells: ClassDwells, uniforms: Floats
) -> tuple[Floats, float]:
    """The residuals, and the sum of their errors."""
    times, half = dwells.times, (timing.sampling or 0.0) / 2
    if not len(times):
        return times, 0.0
    lower = np.where(dwells.cut, times - unseen(timing, dwells.side), times - half)
    ends = [lower, times + half] if half else [lower]
    chances = Chances(kernel, timing, dwells, ends)
    beyond, error = chances.beyond[0], chances.errors[0]
    further = chances.beyond[-1]
    if dwells.first:
        # Sweeps that are open from the outset come before all others.
        beyond = np.where(times == 0, chances.whole, beyond)
    further = np.where(dwells.cut, 0.0, further)
    cdf = (chances.whole - beyond + uniforms * (beyond - further)) / chances.allowed
    bound = (error + chances.allowed_error) / np.abs(chances.allowed)
    return np.clip(cdf, 0, 1), float(bound.sum()) if np.isfinite(cdf).all() else np.inf


class Chances:
    """For each dwell, at the scale of its vector, the chances of some lengths and their errors.

    ``whole`` is that of any length, ``allowed`` of one that would have stayed in its group, and
    ``beyond[k]`` of outlasting its time in ``ends[k]``.
    """

    def __init__(
        self, kernel: Kernel, timing: Timing, dwells: ClassDwells, ends: list[Floats]
    ) -> None:
        side, vectors = dwells.side, dwells.vectors
        t_crit = timing.t_crit if dwells.name == "closed" else None
        own = dead_times(timing.dead_time, side, dwells.first)[0]
        wanted = np.maximum(np.concatenate([*ends, [t_crit or own]]), own)
        distinct, ranks = np.unique(wanted, return_inverse=True)
        values, errors = _outlasting(kernel, dwells, distinct + unseen(timing, side))

        places = ranks[:-1].reshape(len(ends), len(vectors))
        self.beyond = [np.einsum("ni,ni->n", vectors, values[own]) for own in places]
        self.errors = [np.einsum("ni,ni->n", np.abs(vectors), errors[own]) for own in places]
        self.whole = (
            np.ones(len(vectors)) if dwells.first else vectors @ kernel.detected[side].value
        )
        self.limited = dwells.room > (t_crit or np.inf)
        self.allowed = self.whole - self.limited * (vectors @ values[ranks[-1]])
        self.allowed_error = self.limited * (np.abs(vectors) @ errors[ranks[-1]])


def _outlasting(kernel: Kernel, dwells: ClassDwells, seen: Floats) -> tuple[Floats, Floats]:
    """``[time, gateway]``: the chance that no end is seen within rising times, and its error."""
    reach = Reach.of(seen, dwells.side, kernel.dead_time, first=dwells.first)
    curve = kernel.unfinished(dwells.side, reach, first=dwells.first)
    values, errors = np.empty((2, len(seen), dwells.vectors.shape[1]))
    for chunk in kernel.batches(dwells.side, len(seen)):
        found = curve.at(seen[chunk])
        scale = np.exp(found.log_scale)[:, None]
        values[chunk] = found.matrices[..., 0] * scale
        errors[chunk] = found.errors[..., 0] * scale
    return values, errors
