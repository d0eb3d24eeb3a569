"""A slowly drifting baseline: a smooth curve through one value for each block of samples."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.traces.filters import Samples

_MOST_BLOCKS = 50_000


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block b is ``edges[b]:edges[b+1]``. It is ``fresh`` if the baseline may jump just before."""

    edges: Integers
    fresh: Booleans

    @classmethod
    def of(cls, bounds: Integers, size: float) -> "Blocks":
        """Blocks of about ``size`` samples, with a fresh one at each of the ``bounds``."""
        size = max(size, bounds[-1] / _MOST_BLOCKS)
        starts = [
            np.linspace(first, last, max(round((last - first) / size), 1), endpoint=False)
            for first, last in pairwise(bounds)
        ]
        edges = np.concatenate([*starts, bounds[-1:]]).astype(np.int64)
        return cls(edges, np.isin(edges[:-1], bounds))

    @property
    def middles(self) -> Floats:
        """The middle of each block, in samples."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2


@dataclass(frozen=True, eq=False)
class Baseline:
    """Straight lines between the ``values`` at the middles of the ``blocks``."""

    blocks: Blocks
    values: Floats

    @cached_property
    def knots(self) -> tuple[Floats, Floats]:
        """Samples and the baseline there, with knots at both sides of every jump."""
        edges, values = self.blocks.edges, self.values
        first = np.flatnonzero(self.blocks.fresh)
        last = np.append(first[1:], len(values)) - 1
        before = 1.5 * values[first] - 0.5 * values[np.minimum(first + 1, last)]
        after = 1.5 * values[last] - 0.5 * values[np.maximum(last - 1, first)]
        places = np.concatenate([edges[first] - 0.25, self.blocks.middles, edges[last + 1] - 0.75])
        order = np.argsort(places)
        return places[order].astype(float), np.concatenate([before, values, after])[order]

    def at(self, places: Floats) -> Floats:
        """The baseline at some samples."""
        return np.interp(places, *self.knots)

    def over(self, part: slice) -> Samples:
        """The baseline at every sample of ``part``."""
        return self.at(np.arange(part.start, part.stop, dtype=float)).astype(np.float32)


def fit_baseline(blocks: Blocks, values: Floats, weights: Floats, period: float) -> Baseline:
    """A smooth curve through weighted ``values`` (Eilers 2003), as stiff as predicts them best.

    It follows nothing with a shorter ``period``, in samples. If that is infinite, it is level
    between one fresh block and the next.
    """
    weights = weights / max(weights.mean(), 1e-300) + 1e-7
    if np.isinf(period):
        stretch = np.cumsum(blocks.fresh) - 1
        means = np.bincount(stretch, weights * values) / np.bincount(stretch, weights)
        return Baseline(blocks, means[stretch])
    least = (period / np.diff(blocks.edges).mean() / (2 * np.pi)) ** 4
    stiffnesses = np.minimum(max(least, 0.01) * 10.0 ** np.arange(7), 1e7)
    half = np.arange(len(values)) // 2 % 2 == 0

    def error(stiffness: float) -> float:
        misses = [
            (values - _smooth(blocks, values, weights * (kept + 1e-3), stiffness / 2)) * ~kept
            for kept in (half, ~half)
        ]
        return float(weights**2 @ np.abs(misses[0] + misses[1]))

    return Baseline(blocks, _smooth(blocks, values, weights, min(stiffnesses, key=error)))


def _smooth(blocks: Blocks, values: Floats, weights: Floats, stiffness: float) -> Floats:
    count = len(values)
    bands = np.zeros((3, count))
    bands[0] = weights
    joined = ~blocks.fresh[1:]
    # A slight cost on slope keeps the curve level where nothing is known.
    for stencil, cost in (
        ((1, -2, 1), stiffness * (joined[1:] & joined[:-1])),
        ((1, -1), 0.02 * joined),
    ):
        for i, left in enumerate(stencil):
            for j, right in enumerate(stencil[i:]):
                bands[j, i : i + len(cost)] += left * right * cost
    centre = values.mean()
    return centre + linalg.solveh_banded(bands[:count], weights * (values - centre), lower=True)
