"""Everything in a recorded current but the channel's gating and the noise."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ionchan.traces.baseline import Baseline
from ionchan.traces.filters import Samples
from ionchan.traces.hum import Hum
from ionchan.traces.trace import CHUNK, Trace, chunks

_DITHER_PERIOD = 1_000_003


@dataclass(frozen=True, eq=False)
class Background:
    """A trace is ``baseline`` + ``hum`` + ``transient`` + ``gain`` × the channel's current.

    The ``transient`` begins with every sweep, and the ``gain`` is how the amplitude drifts about
    its usual size. Each is None if there is none. ``converter_step`` is the digitiser's step if it
    is coarse beside the noise, and else 0.
    """

    baseline: Baseline | None = None
    hum: Hum | None = None
    transient: Samples | None = None
    gain: Baseline | None = None
    converter_step: float = 0.0

    def removed(self, trace: Trace, part: slice) -> Samples:
        """The channel's current and the noise over a ``part`` of one sweep, at a gain of 1.

        Each sample of a coarse digitiser is spread evenly over its step, so that the steps make no
        peaks in a histogram.
        """
        current = trace.current[part].copy()
        current[np.isinf(current)] = np.nan
        if self.converter_step:
            current += self.converter_step * dither(part)
        if self.baseline is not None:
            current -= self.baseline.over(part)
        if self.hum is not None:
            for piece in chunks(np.unique(np.clip(self.hum.bounds, part.start, part.stop))):
                current[piece.start - part.start : piece.stop - part.start] -= self.hum.over(piece)
        if self.transient is not None:
            start = trace.offsets[np.searchsorted(trace.offsets, part.start, "right") - 1]
            transient = self.transient[part.start - start : part.stop - start]
            current[: len(transient)] -= transient
        if self.gain is not None:
            current /= self.gain.over(part)
        return current

    def shifted(self, change: float) -> "Background":
        """The same, with the baseline at the level that was ``change`` above it."""
        assert self.baseline is not None
        blocks, values = self.baseline.blocks, self.baseline.values
        gain = 1.0 if self.gain is None else self.gain.at(blocks.middles)
        return replace(self, baseline=Baseline(blocks, values + change * gain))

    @property
    def worst_noise(self) -> float:
        """The noise in steps where the amplitude is smallest, over that of the whole trace."""
        if self.gain is None:
            return 1.0
        relative = 1 / self.gain.values
        return max(float(np.quantile(relative, 0.9) / np.sqrt(np.mean(relative**2))), 1.0)


def dither(part: slice) -> Samples:
    """Uniform noise between −½ and ½, which is the same whenever a sample is asked for."""
    start = part.start % _DITHER_PERIOD
    if part.stop - part.start <= CHUNK:
        return _dither_table()[start : start + part.stop - part.start]
    return np.concatenate([dither(piece) for piece in chunks([part.start, part.stop])])


@cache
def _dither_table() -> Samples:
    values = np.random.default_rng(0).random(_DITHER_PERIOD, np.float32) - np.float32(0.5)
    return np.append(values, values[:CHUNK])
