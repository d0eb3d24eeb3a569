"""A hidden Markov model of a sampled current, by the forward-backward algorithm (Rabiner 1989).

Several hidden states may share a level, which lets the model know about bursts. The current soon
makes the model forget where it began. So a block is cut into overlapping lanes, which the processor
works on side by side, and only the middle of each lane is kept.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Floats
from ionchan.numerics.compiled import compiled, subroutine
from ionchan.traces.filters import Samples

Levels = NDArray[np.int8]

_LANES = 64
_LEAST_OVERLAP, _MOST_OVERLAP = 48, 2048
_LANE = 10
"""The samples that are kept of a lane, in overlaps."""
# Beyond 7 spreads a sample says no more against a level, so a spike cannot rule a path out.
_FARTHEST = np.float32(49)
_COUNTED = np.float32(5)
"""The distance, in spreads, within which a sample speaks for a level's amplitude."""
_NEVER = np.float32(1e-12)
_ZERO, _ONE = np.float32(0), np.float32(1)


@dataclass(frozen=True, eq=False)
class Tallies:
    """Expected counts: the ``flows`` from state to state, and for each state the ``moments`` 0, 1
    and 2 of the current's distance from its amplitude, in spreads."""

    flows: Floats
    moments: Floats


@dataclass(frozen=True, eq=False)
class HiddenModel:
    """``amplitudes`` and ``spreads`` by level, the rising levels of the ``states``, and the chance
    of ``transitions`` between those in one sample. Currents are in steps, and NaN if missing."""

    amplitudes: Floats
    spreads: Floats
    states: NDArray[np.int64]
    transitions: Floats

    @cached_property
    def start(self) -> Floats:
        """The chance of each state before any sample is seen."""
        lazy = (self.transitions + np.eye(len(self.states))) / 2
        for _ in range(30):
            lazy = lazy @ lazy
            lazy /= lazy.sum(axis=1, keepdims=True)
        return lazy.mean(axis=0)

    @cached_property
    def overlap(self) -> int:
        """The samples to each side that bear on a sample's level. More noise needs more."""
        noise = self.spreads.max() / np.diff(self.amplitudes).min()
        return int(np.clip(200 * noise**2, _LEAST_OVERLAP, _MOST_OVERLAP))

    @property
    def block(self) -> int:
        """The samples that are decided at a time."""
        return _LANES * _LANE * self.overlap

    def decide(
        self, current: Samples, first: int, last: int, tallies: Tallies | None = None
    ) -> Levels:
        """The most probable level of each sample from ``first`` to just before ``last``.

        The samples around them are heeded too. Their expected counts are added to ``tallies``.
        """
        overlap, size = self.overlap, last - first
        lanes = min(-(-size // (4 * overlap)), _LANES)
        length = -(-size // lanes)
        padded = np.full(lanes * length + 2 * overlap, np.nan, np.float32)
        known = current[max(first - overlap, 0) : first + lanes * length + overlap]
        padded[max(overlap - first, 0) :][: len(known)] = known
        shape, strides = (length + 2 * overlap, lanes), (4, 4 * length)
        rows = np.ndarray(shape, np.float32, padded, strides=strides).copy()
        # The length of a tuple is part of its type, so loops over the states are unrolled.
        states, count = tuple(self.states.tolist()), len(self.states)
        chances = np.empty((length + overlap, count, lanes), np.float32)
        levels = np.empty((length, lanes), np.float32)
        sums = np.zeros((count, count + 3, lanes * (tallies is not None)), np.float32)
        _forward(states, rows, *self._arrays, self.start.astype(np.float32), chances)
        _backward(states, rows, *self._arrays, chances, levels, sums)
        if tallies is not None:
            totals = sums.sum(axis=2, dtype=float)
            tallies.flows[:] += totals[:, :count] * self.transitions
            tallies.moments[:] += totals[:, count:]
        return levels.astype(np.int8).T.ravel()[:size]

    @cached_property
    def _arrays(self) -> tuple[Samples, Samples]:
        """Each level's amplitude, inverse spread and highest density; and the transitions."""
        levels = [self.amplitudes, 1 / self.spreads, self.spreads.min() / self.spreads]
        return np.array(levels, np.float32), np.maximum(self.transitions, _NEVER).astype(np.float32)


class Decoder:
    """The most probable level at each sample of a trace that comes in chunks."""

    def __init__(self, model: HiddenModel) -> None:
        self._model = model
        self._held, self._first = np.empty(0, np.float32), 0

    def push(self, chunk: Samples, *, last: bool = False) -> Levels:
        """As many more levels as can be known."""
        model, first = self._model, self._first
        current, decided = np.concatenate([self._held, chunk]), [np.empty(0, np.int8)]
        while len(current) - first >= (1 if last else model.block + model.overlap):
            decided.append(model.decide(current, first, min(first + model.block, len(current))))
            first += len(decided[-1])
        self._first = min(first, model.overlap)
        self._held = current[first - self._first :]
        return np.concatenate(decided)


@subroutine
def _densities(rows: Samples, t: int, levels: Samples, densities: Samples) -> None:
    for level in range(levels.shape[1]):
        amplitude, narrowness, height = levels[0, level], levels[1, level], levels[2, level]
        for lane in range(rows.shape[1]):
            distance = (rows[t, lane] - amplitude) * narrowness
            square = distance * distance
            # exp(−square / 2), as a power of a short series, since a call cannot be vectorised.
            x = (square if square < _FARTHEST else _FARTHEST) * np.float32(-1 / 256)
            y = _ONE + x * (
                _ONE + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * np.float32(1 / 24)))
            )
            for _ in range(7):
                y *= y
            densities[level, lane] = y * height if square == square else _ONE


@partial(subroutine, inline="always")
def _normalise(count: int, raw: Samples, scale: Samples, chances: Samples) -> None:
    for lane in range(len(scale)):
        total = _ZERO
        for i in range(count):
            total += raw[i, lane]
        scale[lane] = _ONE / total
    for i in range(count):
        for lane in range(len(scale)):
            chances[i, lane] = raw[i, lane] * scale[lane] + _NEVER


@compiled
def _forward(
    states: tuple[int, ...],
    rows: Samples,
    levels: Samples,
    transitions: Samples,
    start: Samples,
    chances: Samples,
) -> None:
    """Fill ``chances``, (samples, states, lanes), in proportion to those given the past."""
    count, lanes = len(states), rows.shape[1]
    densities = np.empty((levels.shape[1], lanes), np.float32)
    raw, before = np.empty((count, lanes), np.float32), np.empty((count, lanes), np.float32)
    scale = np.empty(lanes, np.float32)
    for i in range(count):
        for lane in range(lanes):
            before[i, lane] = start[i]
    for t in range(len(chances)):
        _densities(rows, t, levels, densities)
        for j in range(count):
            level = states[j]
            for lane in range(lanes):
                total = _ZERO
                for i in range(count):
                    total += transitions[i, j] * before[i, lane]
                raw[j, lane] = total * densities[level, lane]
        _normalise(count, raw, scale, before)
        for i in range(count):
            for lane in range(lanes):
                chances[t, i, lane] = before[i, lane]


@compiled
def _backward(
    states: tuple[int, ...],
    rows: Samples,
    levels: Samples,
    transitions: Samples,
    chances: Samples,
    decided: Samples,
    sums: Samples,
) -> None:
    """Bring in the future, choose each level, and add to ``sums`` unless it has no lanes."""
    count, lanes, overlap = len(states), rows.shape[1], len(rows) - len(chances)
    densities = np.empty((levels.shape[1], lanes), np.float32)
    after, ahead = np.ones((count, lanes), np.float32), np.empty((count, lanes), np.float32)
    scale, distances = np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    weights, most = np.zeros(lanes, np.float32), np.zeros(lanes, np.float32)
    for t in range(len(rows) - 2, overlap - 1, -1):
        _densities(rows, t + 1, levels, densities)
        for j in range(count):
            level = states[j]
            for lane in range(lanes):
                after[j, lane] *= densities[level, lane]
        _normalise(count, after, scale, ahead)
        for i in range(count):
            for lane in range(lanes):
                total = _ZERO
                for j in range(count):
                    total += transitions[i, j] * ahead[j, lane]
                after[i, lane] = total
        if t >= len(chances):
            continue
        for i in range(count):
            number, same = np.float32(states[i]), np.float32(i > 0 and states[i] == states[i - 1])
            later = np.float32(i > 0)
            for lane in range(lanes):
                total = weights[lane] * same + chances[t, i, lane] * after[i, lane]
                rival, best = most[lane] * later, decided[t - overlap, lane]
                decided[t - overlap, lane] = number if total > rival else best
                weights[lane], most[lane] = total, max(total, rival)
        if not sums.shape[2]:
            continue
        for lane in range(lanes):
            total = _ZERO
            for i in range(count):
                total += chances[t, i, lane] * after[i, lane]
            scale[lane] = _ONE / total if rows[t, lane] == rows[t, lane] else _ZERO
        for i in range(count):
            amplitude, narrowness = levels[0, states[i]], levels[1, states[i]]
            for lane in range(lanes):
                weights[lane] = chances[t, i, lane] * scale[lane]
            for j in range(count):
                for lane in range(lanes):
                    sums[i, j, lane] += weights[lane] * ahead[j, lane]
            for lane in range(lanes):
                distances[lane] = (rows[t, lane] - amplitude) * narrowness
            for lane in range(lanes):
                weight, distance = weights[lane] * after[i, lane], distances[lane]
                weights[lane] = weight if abs(distance) < _COUNTED else _ZERO
                distances[lane] = distance if abs(distance) < _COUNTED else _ZERO
            for power in range(3):
                for lane in range(lanes):
                    sums[i, count + power, lane] += weights[lane]
                    weights[lane] *= distances[lane]
