"""A record's recorder at work: from a path to a current, and from that back to a path."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.model.chain import Layout
from ionchan.records import DeadTime
from ionchan.simulation.current import current_chunks, settling_time
from ionchan.simulation.noise import Samples
from ionchan.simulation.paths import Visits, sampled
from ionchan.simulation.quiet import Shortcut, quiet_time
from ionchan.traces.idealiser import Runs

_FINE = 32
"""Samples in one period of the filter, for a record whose durations lie on no grid."""
_WORTH_SHORTENING = 10
_EQUAL_STEPS = 0.15
_MOST_SAMPLES = 2e10
"""More than this in one simulated record would take minutes."""


@dataclass(frozen=True, eq=False)
class Rig:
    """A recorder, with the sampling interval that it runs at and the current of each class."""

    recorder: Recorder
    sampling: float
    on_grid: bool
    """Whether the record's durations are whole samples, and not measured between them."""
    amplitudes: Floats
    dead_time: DeadTime
    merges: bool
    """Whether several of the idealiser's levels count as the one open class."""

    @staticmethod
    def of(record: Record, layout: Layout) -> "Rig":
        recorder, sampling = record.recorder, record.timing.sampling
        assert recorder is not None
        idealiser = recorder.idealiser
        if sampling is None and (idealiser.method == "hmm" or math.isinf(recorder.filter)):
            raise InputError(
                "a recorder with no filter, or with a hidden Markov idealiser, needs the record's "
                'sampling interval. Add it, as in sampling = "10 us".'
            )
        known = np.array(idealiser.amplitudes)
        merges = len(known) > 2 and layout.channels == 1 and not record.classes.levels
        if merges:
            stacked = np.allclose(np.diff(known), known[1], rtol=_EQUAL_STEPS)
            amplitudes = known[[0, recorder.open_level or (1 if stacked else -1)]]
        elif len(known) == 2 and idealiser.method == "threshold":
            amplitudes = _stated_amplitudes(record, layout) * idealiser.amplitudes[1]
            idealiser = replace(idealiser, amplitudes=tuple(np.sort(amplitudes)))
        else:
            levels = np.array(layout.levels)
            within = np.minimum(levels, len(known) - 1)
            amplitudes = known[within] + (levels - within) * known[1]
        slowest = min(recorder.analogue.frequency, idealiser.smoothing or math.inf)
        step = sampling or 1 / (_FINE * slowest)
        recorder = replace(recorder, idealiser=idealiser)
        dead_time = record.timing.dead_time
        return Rig(recorder, step, sampling is not None, amplitudes, dead_time, merges)

    @property
    def margin(self) -> float:
        """A whole number of samples, in seconds, after which the recorder forgets a transition."""
        smoothing = self.recorder.idealiser.smoothing or math.inf
        memory = settling_time(self.recorder, self.sampling) + 1 / smoothing
        return self.sampling * (math.ceil(memory / self.sampling) + 8)

    def current(self, path: Iterable[Visits], rng: np.random.Generator) -> Iterator[Samples]:
        """The sampled current, in steps."""
        return current_chunks(path, self.amplitudes, self.recorder, self.sampling, rng)

    def seen(
        self, path: Iterable[Visits], rng: np.random.Generator, dwells: int
    ) -> Iterator[Visits]:
        """The path that the idealiser makes of the current, of which ``dwells`` are wanted."""
        if self.recorder.only_samples:
            yield from sampled(path, self.sampling)
            return
        noise, placing = rng.spawn(2)
        shortest, longest = sorted([self.dead_time.open, self.dead_time.closed])
        quiet = quiet_time(self.recorder, self.sampling, shortest)
        shortcut = Shortcut(self.sampling, self.margin + 4 * longest, quiet)
        if shortens := quiet > _WORTH_SHORTENING * self.margin:
            path = shortcut.shortened(path)
        class_of, late = self._classes(), np.zeros(1)
        for levels, counts in self._runs(self._affordable(path, dwells), noise):
            lengths = counts.astype(float)
            if not self.on_grid:
                # A threshold is crossed anywhere between the two samples that show it.
                late = np.append(late[-1], -placing.random(len(counts)))
                lengths += np.diff(late)
            classes = class_of[levels]
            if self.merges:
                # A record's rules test each level's run against the dead time before they merge.
                brief = (levels > 0) & ~self.dead_time.detects(self.sampling * lengths, True)
                classes = np.where(brief, len(self.amplitudes) + levels, levels > 0)
            if shortens:
                classes, lengths = shortcut.restored(classes, lengths)
            yield classes, self.sampling * lengths

    def _runs(self, path: Iterable[Visits], rng: np.random.Generator) -> Iterator[Runs]:
        stream = self.recorder.idealiser.stream(self.sampling)
        yield from map(stream.push, self.current(path, rng))
        yield stream.finish()

    def _affordable(self, path: Iterable[Visits], dwells: int) -> Iterator[Visits]:
        """The path, unless its first visits show that the current would be too long."""
        for number, (classes, times) in enumerate(path):
            if number == 0:
                seconds = dwells * times.sum() / max(np.count_nonzero(np.diff(classes)), 1)
                if seconds > _MOST_SAMPLES * self.sampling:
                    raise ComputationError(
                        f"{dwells:,} dwells would last {seconds:.0e} s at these rates, which is "
                        "too long to simulate through the recorder. Check the slowest rates, and "
                        "fix any that are poorly determined at plausible values."
                    )
            yield classes, times

    def _classes(self) -> Integers:
        """For each of the idealiser's levels, the class whose current is nearest."""
        gaps = np.subtract.outer(self.recorder.idealiser.amplitudes, self.amplitudes)
        return np.abs(gaps).argmin(axis=1).astype(np.int64)


def class_amplitudes(record: Record, layout: Layout) -> Floats | None:
    """The amplitudes that the spec gives the layout's classes, if it gives all the open ones."""
    stated = dict(zip(record.classes.levels, record.classes.amplitudes, strict=True))
    amplitudes = [stated.get(level) for level in layout.levels]
    if layout.channels > 1 or None in amplitudes[1:]:
        return None
    return np.array([amplitude or 0.0 for amplitude in amplitudes])


def _stated_amplitudes(record: Record, layout: Layout) -> Floats:
    """The classes' amplitudes or else their levels, from closed, in the smallest step."""
    stated = class_amplitudes(record, layout)
    amplitudes = np.array(layout.levels, dtype=float) if stated is None else stated - stated[0]
    smallest = np.diff(np.sort(amplitudes)).min()
    if smallest == 0 or amplitudes.min() * amplitudes.max() < 0:
        raise InputError(
            "the classes' amplitudes must all differ, and lie on one side of the closed one, for a "
            "recorder to be simulated. Correct them."
        )
    return np.asarray(np.abs(amplitudes) / smallest)
