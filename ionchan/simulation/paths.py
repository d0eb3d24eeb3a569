"""Simulated paths of a channel, and the apparent dwells that a dead time leaves of them.

One compiled loop walks the chain. It is fed in two ways, and neither may change, because a seed
must keep giving the same record: `transitions` takes all its random numbers from one stream, and
`steady_path` and `sweeps_path` give each state its own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, InputError, check_whole
from ionchan.model.chain import Chain, Layout
from ionchan.model.stationary import stationary
from ionchan.numerics.compiled import compiled
from ionchan.records import DeadTime, Intervals, Source
from ionchan.records.values import MAX_INTERVALS

Seed = int | np.random.Generator | None

Visits = tuple[Integers, Floats]
"""A stretch of a path: classes, as indices of the layout's, and how many seconds each lasts.
Neighbours may be of one class. An index past the last class is a sub-level of that class."""

_BLOCK = 2**15
_WARM_UP = 10
"""Dwells left out at the start, since a record begins at a transition and not at a whole dwell."""
_PATIENCE = 10**8
"""Transitions without a finished dwell after which a simulation gives up."""

_STOCK = 2**11
_TIMED_BLOCK = 2**13
_FULL = -1
_BRIEFEST = 1e-300


class Exits(NamedTuple):
    """A chain's edges by state: those of state i run from ``first[i]`` up to ``first[i + 1]``."""

    first: Integers
    below: Floats
    """The chance of leaving by this edge or an earlier one."""
    target: Integers
    clock: Integers

    @staticmethod
    def of(chain: Chain) -> "Exits":
        layout = chain.layout
        order = np.argsort(layout.source, kind="stable")
        first = np.searchsorted(layout.source[order], np.arange(len(layout.states) + 1))
        chances = np.split(chain.probability[order], first[1:-1])
        below = np.concatenate([np.cumsum(part) for part in chances])
        return Exits(first, below, layout.target[order], layout.clock[order])


def generator(seed: Seed) -> np.random.Generator:
    """The random numbers of a seed that a user gave."""
    if not isinstance(seed, np.random.Generator | None):
        check_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def simulate(chain: Chain, dead_time: DeadTime, dwells: int, seed: Seed) -> Intervals:
    """``dwells`` apparent dwells in the steady state, from an opening on, in continuous time.

    With dead times of zero they are the true sojourns in the classes.
    """
    path = transitions(chain, generator(seed))
    return as_intervals(chain.layout, apparent(path, dead_time, dwells))


def as_intervals(
    layout: Layout, visits: Visits, segment: Integers | None = None, sampling: float | None = None
) -> Intervals:
    """Visits as a record, with the levels that a file would have."""
    source = Source("the simulated record", sampling=sampling)
    levels = np.take(layout.levels, visits[0], mode="clip")
    return Intervals(visits[1], segment=segment, level=levels, source=source)


def apparent(path: Iterable[Visits], dead_time: DeadTime, dwells: int) -> Visits:
    """So many apparent dwells of an endless path. With two classes, the first is an opening."""
    check_whole("dwells", dwells, 1, MAX_INTERVALS)
    found = np.empty(dwells + _WARM_UP, np.int64), np.empty(dwells + _WARM_UP)
    # The classes of the sojourn and of the dwell in progress, and their lengths so far.
    classes, lengths = np.array([-1, -1]), np.zeros(2)
    limits = np.array([dead_time.closed, dead_time.open])
    done = idle = 0
    for visits in path:
        before, done = done, _merge(*visits, limits, classes, lengths, *found, done)
        if done == len(found[0]):
            break
        idle = idle + len(visits[0]) if done == before else 0
        if idle > _PATIENCE:
            raise ComputationError(
                f"no dwell was finished in {_PATIENCE:,} transitions. Check the units of the rates "
                "and of the dead time."
            )
    return found[0][_WARM_UP:], found[1][_WARM_UP:]


def sampled(path: Iterable[Visits], sampling: float) -> Iterator[Visits]:
    """A path as it is seen at instants ``sampling`` seconds apart, the first half of that in."""
    ahead = 0.0
    for classes, times in path:
        ends = ahead + np.cumsum(times / sampling)
        rounded = np.rint(ends)
        counts, ahead = np.diff(rounded, prepend=0.0), ends[-1] - rounded[-1]
        yield classes[counts > 0], sampling * counts[counts > 0]


def steady_state(chain: Chain, rng: np.random.Generator) -> int:
    """A state drawn as often as a channel in the steady state enters it."""
    layout = chain.layout
    if layout.start is not None:
        raise InputError("its sweeps follow a jump, so it has no steady state. Simulate sweeps.")
    jumps = np.zeros((len(layout.states),) * 2)
    np.add.at(jumps, (layout.source, layout.target), chain.probability)
    return int(rng.choice(len(jumps), p=stationary(jumps)))


def holding_times(chain: Chain, clock: int, rng: np.random.Generator, count: int) -> Floats:
    """Independent draws of a clock, in seconds."""
    draws = chain.layout.laws[clock].sample(rng, float(chain.shape[clock]), count)
    return np.asarray(chain.mean[clock] * draws)


def transitions(chain: Chain, rng: np.random.Generator) -> Iterator[Visits]:
    """Endless blocks of visits to states in the steady state, from one stream of random numbers."""
    exits, state = Exits.of(chain), steady_state(chain, rng)
    kinds, cursor = chain.layout.kind.astype(np.int64), np.array([0, state, 0])
    # Every exit is chosen from row 0. Row 1 stands in for the times, which are drawn afterwards.
    stock, rows = np.ones((2, _BLOCK)), np.repeat([0, 1], [len(kinds), len(chain.mean)])
    endless = np.array([state]), np.array([np.inf]), 0.0
    while True:
        stock[0], cursor[2] = rng.random(_BLOCK), 0
        (visited, clocks), times = np.empty((2, _BLOCK), np.int64), np.empty(_BLOCK)
        _walk(*exits, stock, rows, np.zeros(2, np.int64), *endless, cursor, visited, clocks, times)
        counts = np.bincount(clocks)
        draws = [holding_times(chain, int(c), rng, int(counts[c])) for c in np.flatnonzero(counts)]
        times[np.argsort(clocks.astype(np.uint16), kind="stable")] = np.concatenate(draws)
        yield kinds[visited], times


@compiled
def _merge(
    visited: Integers,
    times: Floats,
    limits: Floats,
    classes: Integers,
    lengths: Floats,
    kind: Integers,
    duration: Floats,
    done: int,
) -> int:
    """Join visits into sojourns and those into dwells, and return how many dwells are finished."""
    sojourn_class, dwell_class = classes[0], classes[1]
    sojourn, dwell = lengths[0], lengths[1]
    for n in range(len(times)):
        if visited[n] != sojourn_class:
            detected = sojourn_class >= 0 and sojourn >= limits[min(sojourn_class, 1)]
            if detected and sojourn_class != dwell_class and dwell_class + sojourn_class >= 0:
                if dwell_class >= 0:
                    kind[done], duration[done] = dwell_class, dwell
                    done += 1
                    if done == len(duration):
                        return done
                dwell_class, dwell = sojourn_class, 0.0
            dwell += sojourn
            sojourn_class, sojourn = visited[n], 0.0
        sojourn += times[n]
    classes[0], classes[1], lengths[0], lengths[1] = sojourn_class, dwell_class, sojourn, dwell
    return done


def steady_path(chain: Chain, rng: np.random.Generator, length: float = np.inf) -> Iterator[Visits]:
    """Blocks of visits to states in the steady state, for ``length`` seconds from a transition."""
    return _timed_path(chain, np.array([steady_state(chain, rng)]), np.array([length]), 0.0, rng)


def sweeps_path(
    chain: Chain, lengths: Floats, rng: np.random.Generator, pause: float = 0.0
) -> Iterator[Visits]:
    """Sweeps of these lengths in seconds, end to end, each from a fresh draw of the chain's start.

    Before each, the channel waits for ``pause`` seconds in the class of its first state.
    """
    assert chain.start is not None
    starts = rng.choice(len(chain.start), len(lengths), p=chain.start / chain.start.sum())
    for count, visits in enumerate(_timed_path(chain, starts, lengths, pause, rng)):
        if count * _TIMED_BLOCK > 4 * MAX_INTERVALS:
            raise ComputationError(
                f"the sweeps hold more than {4 * MAX_INTERVALS:,} transitions. Check the units of "
                "the rates and of their length."
            )
        yield visits


def _timed_path(
    chain: Chain, starts: Integers, lengths: Floats, pause: float, rng: np.random.Generator
) -> Iterator[Visits]:
    """Sweeps in which the n-th visit to a state takes that state's n-th random numbers.

    Two paths from one seed and nearby rates therefore stay alike (common random numbers).
    """
    exits, size, key = Exits.of(chain), len(chain.layout.states), int(rng.integers(2**63))
    # A row of uniform numbers for each state, and then one of holding times for each clock.
    stock = np.empty((size + len(chain.mean), _STOCK))
    used, streams = np.full(len(stock), _STOCK), dict[int, np.random.Generator]()
    kinds, lengths = chain.layout.kind.astype(np.int64), np.array(lengths, dtype=float)
    # The sweep, the state (none before a sweep begins) and the number of visits in the block.
    cursor = np.array([0, -1, 0])
    while cursor[0] < len(lengths):
        (visited, clocks), times = np.empty((2, _TIMED_BLOCK), np.int64), np.empty(_TIMED_BLOCK)
        supply = stock, np.arange(len(stock)), used
        arguments = (*exits, *supply, starts, lengths, pause, cursor, visited, clocks, times)
        while (row := _walk(*arguments)) != _FULL:
            if row not in streams:
                streams[row] = np.random.default_rng([key, row])
            if row < size:
                stock[row] = streams[row].random(_STOCK)
            else:
                stock[row] = holding_times(chain, row - size, streams[row], _STOCK)
            used[row] = 0
        count, cursor[2] = cursor[2], 0
        yield kinds[visited[:count]], times[:count]


@compiled
def _walk(
    first: Integers,
    below: Floats,
    target: Integers,
    clock: Integers,
    stock: Floats,
    rows: Integers,
    used: Integers,
    starts: Integers,
    left: Floats,
    pause: float,
    cursor: Integers,
    visited: Integers,
    clocks: Integers,
    times: Floats,
) -> int:
    """Walk until the block is full or the sweeps end, or return the row of stock that ran out.

    ``rows`` holds the row of ``stock`` that chooses each state's exit, and then each clock's times.
    """
    sweep, state, count, wanted = cursor[0], cursor[1], cursor[2], _FULL
    while sweep < len(left) and count < len(times):
        if state < 0:
            state = starts[sweep]
            visited[count], times[count] = state, pause
            count += 1
            continue
        edge, time = first[state], np.inf
        if edge < first[state + 1]:
            chooser = rows[state]
            if used[chooser] == stock.shape[1]:
                wanted = chooser
                break
            while edge < first[state + 1] - 1 and stock[chooser, used[chooser]] >= below[edge]:
                edge += 1
            timer = rows[len(first) - 1 + clock[edge]]
            if used[timer] == stock.shape[1]:
                wanted = timer
                break
            time, clocks[count] = stock[timer, used[timer]], clock[edge]
            used[chooser] += 1
            used[timer] += 1
        visited[count], times[count] = state, max(min(time, left[sweep]), _BRIEFEST)
        count += 1
        if time < left[sweep]:
            left[sweep] -= time
            state = target[edge]
        else:
            sweep, state = sweep + 1, -1
    cursor[0], cursor[1], cursor[2] = sweep, state, count
    return wanted
