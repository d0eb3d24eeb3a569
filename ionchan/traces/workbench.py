"""Passes over a whole trace: cleaning it, deciding its levels, and measuring what is left."""

from itertools import pairwise

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.numerics.compiled import compiled
from ionchan.traces.background import Background
from ionchan.traces.baseline import Blocks
from ionchan.traces.filters import Samples
from ionchan.traces.hmm import Levels
from ionchan.traces.idealiser import Idealiser
from ionchan.traces.spans import NO_SPANS, merged, outside
from ionchan.traces.trace import Trace, chunks, scattered

_PIECE = 50_000


class Workbench:
    """A trace, with one array of currents and one of levels that every pass reuses.

    The current is NaN where it is not to be used. ``excluded`` has the spans of samples that are
    left out. The baseline may jump at the ``bounds``.
    """

    def __init__(self, trace: Trace, excluded: Integers) -> None:
        self.trace = trace
        self.background = Background()
        self.excluded, self.bounds = NO_SPANS, trace.offsets
        self.exclude(excluded)
        self.current = np.empty(len(trace), np.float32)
        self.levels = np.zeros(len(trace), np.int8)

    def exclude(self, spans: Integers) -> None:
        """Leave out more spans of samples, from the next `clean` on."""
        self.excluded = merged(np.vstack([self.excluded, spans]))
        self.bounds = np.union1d(self.trace.offsets, self.excluded)

    def clean(self, background: Background, step: float = 1.0) -> None:
        """Make the current the trace, less its background, in units of ``step``."""
        self.background = background
        for part in chunks(self.bounds):
            np.divide(
                background.removed(self.trace, part), np.float32(step), out=self.current[part]
            )
        for start, end in self.excluded:
            self.current[start:end] = np.nan

    def decide(self, idealiser: Idealiser) -> None:
        """Give each sample a level."""
        for stretch in pairwise(self.bounds):
            stream, done = idealiser.stream(self.trace.sampling), stretch[0]
            for part in [*chunks(stretch), None]:
                if part is None:
                    runs = stream.finish()
                else:
                    current = self.current[part]
                    runs = stream.push(np.where(np.isnan(current), np.float32(0), current))
                done = _fill(self.levels, done, *runs)

    def pieces(self, samples: int) -> list[slice]:
        """Parts that hold about so many samples, from all over what is not left out."""
        size = max(len(self.trace) - int(np.diff(self.excluded).sum()), 1)
        parts = scattered(self.bounds, _PIECE, samples * len(self.trace) // size)
        return [part for part in parts if outside(self.excluded, part.start)] or parts

    def sample(self, samples: int) -> list[Samples]:
        """The current in those `pieces`."""
        return [self.current[part] for part in self.pieces(samples)]

    def subtract_levels(self, amplitudes: Floats, guard: int, limits: Floats) -> None:
        """Leave what the levels do not explain. It is NaN within ``guard`` samples of a step, and
        where it is larger than its level's limit."""
        _subtract(self.current, self.levels, amplitudes, guard, limits)

    def block_sums(self, blocks: Blocks, count: int) -> tuple[Floats, Floats]:
        """The sum of the current and the number of its samples, (blocks, ``count`` levels)."""
        sums, counts = np.zeros((2, len(blocks.fresh), count))
        _block_sums(self.current, self.levels, blocks.edges, sums, counts)
        return sums, counts

    def restore(self, background: Background, step: float) -> None:
        """Return the current to the trace's unit, and put the hum back into it."""
        for part in chunks(self.bounds):
            self.current[part] *= step
            if background.gain is not None:
                self.current[part] *= background.gain.over(part)
            if background.hum is not None:
                self.current[part] += background.hum.over(part)


@compiled
def _fill(levels: Levels, start: int, values: Levels, lengths: Integers) -> int:
    for run in range(len(values)):
        for t in range(start, start + lengths[run]):
            levels[t] = values[run]
        start += lengths[run]
    return start


@compiled
def _subtract(
    current: Samples, levels: Levels, amplitudes: Floats, guard: int, limits: Floats
) -> None:
    until = 0
    for t in range(len(current)):
        level = levels[t]
        if t and level != levels[t - 1]:
            for before in range(max(t - guard, until), t):
                current[before] = np.nan
            until = t + guard
        left = current[t] - amplitudes[level]
        current[t] = left if t >= until and abs(left) <= limits[level] else np.nan


@compiled
def _block_sums(
    current: Samples, levels: Levels, edges: Integers, sums: Floats, counts: Floats
) -> None:
    for block in range(len(sums)):
        for t in range(edges[block], edges[block + 1]):
            if current[t] == current[t]:
                sums[block, levels[t]] += current[t]
                counts[block, levels[t]] += 1
