"""Records with known modes or rundown, drawn without ionchan's simulator."""

import numpy as np

from ionchan import Intervals, Mechanism, Rate, State
from ionchan.records import DeadTime
from ionchan.records.clusters import openings_in_clusters
from ionchan.records.intervals import clock

THREE_MODES = [(1.0e-3, 1.5e-3), (1.9e-3, 0.8e-3), (3.6e-3, 0.4e-3)]
"""Mean open and closed times for a Popen of 0.4, 0.7 and 0.9. Each changes by half the odds."""
TWO_MODES = [(1e-3, 2e-3), (1e-3, 2.5e-4)]
TWO_STATES = Mechanism(
    [State("O", "open"), State("C", "closed")],
    [Rate("alpha", "O", "C", 800), Rate("beta", "C", "O", 1500)],
)


def in_clusters(data, openings, rng):
    """With a gap of about a second after every so many openings."""
    durations = data.duration.copy()
    gaps = durations[2 * openings - 1 :: 2 * openings]
    gaps[:] = 0.2 + rng.exponential(1, len(gaps))
    return data.replaced(duration=durations)


def from_means(opened, closed, rng):
    """Exponential dwells, with these means for each opening and the closing after it."""
    durations = rng.exponential(np.column_stack([opened, closed])).ravel()
    return Intervals(durations, np.arange(len(durations)) % 2 == 0)


def modal(means, stretches, seed, openings=(100, 250)):
    """A record, and each interval's mode from 1. No stretch has the mode of the one before."""
    rng = np.random.default_rng(seed)
    order = np.cumsum(rng.integers(1, len(means), stretches)) % len(means)
    order[: len(means)] = np.arange(len(means))
    modes = np.repeat(order, rng.integers(*openings, stretches))
    return from_means(*np.array(means)[modes].T, rng), np.repeat(modes + 1, 2)


def running_down(count, seed, factor=4.0):
    """Closings that lengthen steadily by ``factor``."""
    closed = 5e-4 * factor ** np.linspace(0, 1, count)
    return from_means(np.full(count, 2e-3), closed, np.random.default_rng(seed))


def openings_of(intervals, dead_time=0.0, t_crit=None):
    return openings_in_clusters(intervals, DeadTime.of(dead_time), t_crit)


def share_right(stretches, intervals, modes):
    """The share of the record's time that lies in a stretch with its true mode."""
    times = clock(intervals)
    right = 0.0
    for row in stretches:
        overlaps = np.diff(np.clip(times, row["start"], row["start"] + row["duration"]))
        right += overlaps[modes == row["mode"]].sum()
    return right / times[-1]


def square_wave(rng, samples, opened=30, closed=90):
    """A channel's level at each sample, with dwells of so many samples on average."""
    lengths = rng.geometric(np.tile([1 / closed, 1 / opened], samples // 10))
    return np.repeat(np.arange(len(lengths)) % 2, lengths)[:samples]
