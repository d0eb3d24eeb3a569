"""Many channels in the course of a protocol, each simulated by the clock rule.

A state is left when the integral of the sum of its exit rates, since entry, reaches a variate of
mean 1 from its law. The exit is chosen by the rates of that moment.
"""

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError
from ionchan.model.protocol import TICK, Course
from ionchan.prediction.response import Gating, Response

_MOST_CHANNELS, _FEWEST_CHANNELS = 2000, 100
_MOST_TRANSITIONS = 2e7
_POOL = 20_000


def summed_conductance(
    response: Response,
    course: Course,
    times: Floats,
    channels: float,
    repeats: int,
    rng: np.random.Generator,
    *,
    few: bool = False,
) -> Floats:
    """The relative conductances of all the channels added up, at the response's ``times``.

    It is shaped [time, repeat]. If there are too many channels, or ``few`` are asked for, fewer are
    simulated and their fluctuations are scaled, which keeps the mean and the covariance exact.
    """
    gating = response.gating
    ensemble = Ensemble(gating, course, response.coordinates, float(times[-1]))
    states = np.eye(len(gating.names))
    occupancy = np.column_stack([response.mean(state) for state in states])
    steps = 1 + ensemble.transitions(times, occupancy)
    if steps > _MOST_TRANSITIONS / _FEWEST_CHANNELS:
        raise ComputationError(f"each channel would make {steps:.1e} transitions in a sweep.")
    affordable = max(0 if few else _MOST_TRANSITIONS / (steps * repeats), _FEWEST_CHANNELS)
    count = max(round(min(channels, _MOST_CHANNELS, affordable)), 1)
    start = np.maximum(response.occupancy[0] @ states[response.state], 0)
    total = ensemble.run(start / start.sum(), times, count, repeats, rng)
    mean = (occupancy @ gating.conductance)[:, None]
    return channels * mean + np.sqrt(channels / count) * (total - count * mean)


class Ensemble:
    """The rates in each piece of a course, and the reading of each clock at each piece's start."""

    def __init__(self, gating: Gating, course: Course, coordinates: Floats, end: float) -> None:
        self._gating = gating
        self._edges = np.append(TICK * course.starts, max(end, TICK * course.starts[-1]) + 1.0)
        self._rates = gating.rates(coordinates, course.doses[course.solution], course.voltage)
        self._chance, speed = gating.shares(coordinates, self._rates[0])
        self._shapes = [gating.shape(clock, coordinates) for clock in gating.clocks]
        sums = [self._rates[:, list(clock.exits)].sum(axis=1) for clock in gating.clocks]
        self._speeds = speed[:, None] * np.array(sums)
        self._readings = np.pad((self._speeds * np.diff(self._edges)).cumsum(1), [(0, 0), (1, 0)])
        self._state = np.array([clock.state for clock in gating.clocks])

    def transitions(self, times: Floats, occupancy: Floats) -> float:
        """About how many a channel makes, given the states' occupancy at these times."""
        piece = np.searchsorted(self._edges, times, "right") - 1
        flux = (self._rates[piece] * occupancy[:, self._gating.source]).sum(axis=1)
        return float(np.quantile(flux, 0.8) * times[-1])

    def run(
        self, start: Floats, times: Floats, channels: int, repeats: int, rng: np.random.Generator
    ) -> Floats:
        """The summed conductance, [time, repeat], of channels that ``start`` at equilibrium."""
        gating, size = self._gating, channels * repeats
        # A clock holds its state for its chance of running times its mean.
        held = self._chance / np.maximum(self._speeds[:, 0], 1e-100)
        held *= (start / np.bincount(self._state, held))[self._state]
        clock, now = rng.choice(len(held), size, p=held), np.zeros(size)
        sweep, changes = np.arange(size) % repeats, np.zeros((len(times) + 1, repeats))
        level, first = gating.conductance[self._state], True
        entered = self._chance * (self._state == gating.target[:, None])
        np.add.at(changes[0], sweep, level[clock])
        while len(clock):
            following = clock.copy()
            for c, own in enumerate(gating.clocks):
                if not len(at := np.flatnonzero(clock == c)) or not own.exits:
                    now[at] = np.inf
                    continue
                draws = own.law.sample(rng, self._shapes[c], _POOL if first else len(at))
                if first:  # What remains of a sojourn that is met at a random time.
                    draws = rng.choice(draws, len(at), p=draws / draws.sum()) * rng.random(len(at))
                due = np.interp(now[at], self._edges, self._readings[c]) + draws
                now[at] = np.interp(due, self._readings[c], self._edges, right=np.inf)
                piece = np.searchsorted(self._edges[:-1], now[at], "right") - 1
                exits = list(own.exits)
                following[at] = _chosen(self._rates[:, exits][piece] @ entered[exits], rng)
            going = now <= times[-1]
            sweep, now, left, clock = sweep[going], now[going], clock[going], following[going]
            np.add.at(changes, (np.searchsorted(times, now), sweep), level[clock] - level[left])
            first = False
        return changes[:-1].cumsum(axis=0)


def _chosen(weights: Floats, rng: np.random.Generator) -> Integers:
    """A column for each row, in proportion to its weights."""
    sums = weights.cumsum(axis=1)
    return (sums < sums[:, -1:] * rng.random((len(sums), 1))).sum(axis=1)
