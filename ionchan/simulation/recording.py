"""Records simulated under a real one's conditions: its dead time, sampling and recorder.

A `Rig` turns a path into a current, and idealises that back into a path. To save time, it leaves
out the middle of long sojourns in which noise would hardly ever make a false event.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.model.chain import Chain, Layout
from ionchan.records import DeadTime, Intervals
from ionchan.records.amplifier import Filter, excursion_rate
from ionchan.simulation.current import Samples, current_chunks, power_density, settling_time
from ionchan.simulation.paths import (
    Visits,
    apparent,
    as_intervals,
    sampled,
    steady_path,
    sweeps_path,
    transitions,
)
from ionchan.traces.idealiser import Runs

_FINE = 32
"""Samples in one period of the filter, for a record whose durations lie on no grid."""
_WORTH_SHORTENING = 10
_EQUAL_STEPS = 0.15
_MOST_SAMPLES = 2e10
"""More than this in one simulated record would take minutes."""
_RISK = 1e-3
"""A sojourn is shortened only if noise has no more chance than this of making an event in it."""


def record_steady(
    chain: Chain, record: Record, dwells: int, rng: np.random.Generator, gap: float | None = None
) -> Intervals:
    """``dwells`` finished apparent dwells in the steady state, as ``record`` would show them.

    ``gap`` is the mean of a real record's closings beyond its t_crit, in seconds.
    """
    sampling, t_crit = record.timing.sampling, record.timing.t_crit
    if record.recorder is not None:
        rig, path = Rig.of(record, chain.layout), steady_path(chain, rng)
        if gap is not None and t_crit is not None:
            path = with_gaps(path, t_crit + rig.margin, gap - t_crit)
        path = rig.seen(path, rng, dwells)
    elif sampling is not None:
        path = sampled(transitions(chain, rng), sampling)
    else:
        path = transitions(chain, rng)
    classes, times = apparent(path, record.timing.dead_time, dwells)
    if sampling is not None:
        times = sampling * np.rint(times / sampling)
    return as_intervals(chain.layout, (classes, times), sampling=sampling)


def record_sweeps(
    chain: Chain, record: Record, lengths: Floats, rng: np.random.Generator
) -> Intervals:
    """A segment for each of ``lengths`` in seconds, from the chain's start at time 0.

    A chain with no start gives successive stretches of its steady state. No dead time is imposed,
    and the last interval of each segment is cut by its end.
    """
    sampling, lengths = record.timing.sampling, np.asarray(lengths, dtype=float)
    if sampling is not None:
        lengths = sampling * np.maximum(np.rint(lengths / sampling), 1)
    rig = None if record.recorder is None else Rig.of(record, chain.layout)
    path, begins = segments_path(chain, rig, lengths, rng)
    if rig is not None:
        path = rig.seen(path, rng, dwells=0)
    elif sampling is not None:
        path = sampled(path, sampling)
    elif chain.start is not None:
        return as_intervals(chain.layout, *_uncut(path))
    visits, segment = _cut(path, begins, lengths, sampling)
    return as_intervals(chain.layout, visits, segment, sampling)


def segments_path(
    chain: Chain, rig: "Rig | None", lengths: Floats, rng: np.random.Generator
) -> tuple[Iterator[Visits], Floats]:
    """One path that holds segments of these lengths, and the time at which each begins.

    For a rig, sweeps are too far apart to affect each other. The first sample of each is taken at
    the jump, and an analogue filter delays all that follows.
    """
    margin, delay, spans = 0.0, 0.0, lengths
    if rig is not None:
        margin, delay = rig.margin, rig.recorder.analogue.delay
        spans = rig.sampling * np.ceil(lengths / rig.sampling - 1e-6) + 2 * margin
    begins = np.cumsum(spans) - spans + margin
    if chain.start is None:
        # The path begins with a transition, which a segment would not.
        lead = spans.min() if len(spans) > 1 else 0.0
        return steady_path(chain, rng, lead + spans.sum()), lead + begins
    return sweeps_path(chain, spans - margin - delay, rng, pause=margin + delay), begins


def _uncut(path: Iterable[Visits]) -> tuple[Visits, Integers]:
    """As `_cut`, for sweeps that each begin with a pause of no length. No sojourn is too brief."""
    classes, times = (np.concatenate(arrays) for arrays in zip(*path, strict=True))
    sweep = np.cumsum(times == 0) - 1
    starts = np.flatnonzero(np.diff(classes, prepend=-1) | np.diff(sweep, prepend=-1))
    return (classes[starts], np.add.reduceat(times, starts)), sweep[starts]


def _cut(
    path: Iterable[Visits], begins: Floats, lengths: Floats, sampling: float | None
) -> tuple[Visits, Integers]:
    """The sojourns of a path within each window, and the number of the window."""
    classes, times = (np.concatenate(arrays) for arrays in zip(*path, strict=True))
    edges, finishes = np.append(0.0, np.cumsum(times)), begins + lengths
    slack = 0.0 if sampling is None else sampling / 2
    changes = np.flatnonzero(np.diff(classes, prepend=-1))
    classes, edges = classes[changes], np.append(edges[changes], np.inf)
    firsts = np.searchsorted(edges, begins + slack) - 1
    counts = np.maximum(np.searchsorted(edges, finishes - slack) - firsts, 1)
    window = np.repeat(np.arange(len(begins)), counts)
    index = np.arange(len(window)) + np.repeat(firsts - np.cumsum(counts) + counts, counts)
    times = np.minimum(edges[index + 1], finishes[window]) - np.maximum(
        edges[index], begins[window]
    )
    if sampling is not None:
        times = sampling * np.rint(times / sampling)
    return (classes[index], times), window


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


def quiet_time(recorder: Recorder, sampling: float, dead_time: float) -> float:
    """The longest sojourn, in seconds, in which a false event is too unlikely to matter."""
    if recorder.idealiser.method != "threshold":
        return 0.0
    rate = 2 * false_rate(recorder, sampling, dead_time, recorder.idealiser.amplitudes[-1])
    return _RISK / rate if rate > 0 else math.inf


@lru_cache(maxsize=32)
def false_rate(recorder: Recorder, sampling: float, dead_time: float, current: float = 0) -> float:
    """About how many events a second noise takes over one threshold, at a level's ``current``.

    It is zero for a hidden Markov idealiser, which has no threshold.
    """
    idealiser = recorder.idealiser
    if idealiser.method != "threshold":
        return 0.0
    frequencies, power = (array[::4] for array in power_density(recorder, sampling))
    variance = recorder.noise**2 + current * recorder.open_noise**2
    power = power * variance / np.trapezoid(power, frequencies)
    if idealiser.smoothing:
        power *= Filter(idealiser.smoothing, "gaussian").gain(frequencies) ** 2
    power /= np.diff(idealiser.amplitudes).min() ** 2
    return float(excursion_rate(frequencies, power, max(dead_time - sampling / 2, 0.0)))


def with_gaps(path: Iterable[Visits], t_crit: float, gap: float) -> Iterator[Visits]:
    """The path, with closings that outlast ``t_crit`` by ``gap`` on average, within a factor of 2.

    A fit with a t_crit says little or nothing of how long the gaps between groups are. They matter
    only as time in which noise can make false groups, so they are kept near the real record's.
    """
    total = count = 0.0
    for classes, times in map(_sojourns, path):
        long = (classes == 0) & (times > t_crit)
        total, count = total + (times[long] - t_crit).sum(), count + long.sum()
        if count:
            mean = total / count
            times[long] = t_crit + (times[long] - t_crit) * np.clip(mean, gap / 2, 2 * gap) / mean
        yield classes, times


def _sojourns(visits: Visits) -> Visits:
    starts = np.flatnonzero(np.diff(visits[0], prepend=-1))
    return visits[0][starts], np.add.reduceat(visits[1], starts)


class Shortcut:
    """Takes whole samples out of sojourns of ``kept`` to ``longest`` seconds, and returns them."""

    def __init__(self, sampling: float, kept: float, longest: float) -> None:
        self._sampling, self._kept, self._longest = sampling, kept, longest
        # Of each cut that is not yet put back: its place in samples, its class and its samples.
        self._cuts = np.empty((3, 0))
        self._given = self._seen = 0.0

    def shortened(self, path: Iterable[Visits]) -> Iterator[Visits]:
        for classes, times in map(_sojourns, path):
            spare = np.floor(np.maximum(times - self._kept, 0.0) / self._sampling)
            spare[times > self._longest] = 0
            times -= spare * self._sampling
            ends = self._given + np.cumsum(times)
            cuts = np.array([(ends - times / 2) / self._sampling, classes, spare])
            self._cuts, self._given = np.hstack([self._cuts, cuts[:, spare > 0]]), ends[-1]
            yield classes, times

    def restored(self, classes: Integers, samples: Floats) -> tuple[Integers, Floats]:
        """The next runs that were seen, with each cut as a visit before the run that holds it."""
        if not len(samples):
            return classes, samples
        ends = self._seen + np.cumsum(samples)
        due, self._seen = np.searchsorted(self._cuts[0], ends[-1]), ends[-1]
        (places, kinds, spare), self._cuts = self._cuts[:, :due], self._cuts[:, due:]
        order = np.argsort(np.append(np.searchsorted(ends, places) - 0.5, np.arange(len(ends))))
        return np.append(kinds.astype(np.int64), classes)[order], np.append(spare, samples)[order]
