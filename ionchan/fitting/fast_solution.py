"""The fast solution: a maximum at which most sojourns on both sides of a transition are missed.

With a dead time, a few sojourns that are mostly seen look much like many that are mostly missed
(Colquhoun & Sigworth 1995). So a likelihood has a slow and a fast maximum of nearly equal height.
Chance, or a small fault of the mechanism, can put the fast one first. Fast channels exist too, so
it is taken if its lead is decisive and it passes the test of `is_spurious`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import IonchanError
from ionchan.experiment.experiment import Experiment
from ionchan.experiment.record import Record
from ionchan.fitting.multistart import HIGHER, Climb, Multistart, position_of
from ionchan.fitting.residuals import residuals
from ionchan.likelihood.joint import Likelihood, likelihood_of
from ionchan.records import DeadTime, DwellLists, Intervals

DECISIVE = 6.0
"""A lead in log-likelihood that chance does not give. benchmarks/fast_solution.py measures that."""
LONGER = 1.5
"""The factor on the dead time at which both solutions are fitted again."""

_FLICKERING, _FASTER = 1 / 3, 1.5
"""A transition is fast if its `Term.flicker` is above the first, and the second times another's."""
_MOST_LEAD = 0.02
"""For each observation. A maximum that is lower still describes other dwells, and is no rival."""
_MOST_ROUNDS = 3
_FEWEST_MISSED, _MISFIT = 10, 1e-3

Test = Callable[[Multistart, Climb, Climb], bool]
"""Judges a fast solution beside a slow one."""


def is_faster(likelihood: Likelihood, position: Floats, other: Floats) -> bool:
    """Whether a point is a fast solution beside another. The names of the states do not matter."""
    both = np.array([likelihood.flicker(position), likelihood.flicker(other)])
    fast = (both > _FLICKERING) & (both > _FASTER * both[::-1])
    return bool(fast[0].any() and not fast[1].any())


def beats_fit(likelihood: Likelihood, position: Floats, gain: float) -> bool:
    """Whether a point that is higher by ``gain`` than the parameters' own is the better answer."""
    if not HIGHER < gain <= DECISIVE:
        return gain > DECISIVE
    return not is_faster(likelihood, position, likelihood.parameters.start)


def set_aside_fast(search: Multistart, spurious: Test | None) -> None:
    """Mark as ``fast`` the climbs that are fast solutions beside the one that should be the fit.

    One with a `DECISIVE` lead is kept, unless it is shown to be ``spurious``.
    """
    likelihood = search.likelihood
    for _ in range(_MOST_ROUNDS):  # Each of several transitions may have a fast solution.
        best = search.leader()
        chosen = _slower(search, best) or best
        lead = best.height - chosen.height
        if lead > DECISIVE and not (spurious and spurious(search, best, chosen)):
            chosen = best
        place = position_of(likelihood, chosen)
        search.climbs = [
            replace(climb, fast=True)
            if climb.values and is_faster(likelihood, position_of(likelihood, climb), place)
            else climb
            for climb in search.climbs
        ]
        if chosen is best:
            return


def _slower(search: Multistart, best: Climb) -> Climb | None:
    """The highest maximum beside which the best is a fast solution."""
    likelihood, top = search.likelihood, position_of(search.likelihood, best)
    floor = best.height - max(DECISIVE, _MOST_LEAD * likelihood.nobs)

    def highest(converged: bool) -> list[Climb]:
        climbs = [
            climb
            for climb in search.eligible
            if climb.height > floor and climb.converged >= converged
            if is_faster(likelihood, top, position_of(likelihood, climb))
        ]
        return [c for c in climbs if c.height > max(other.height for other in climbs) - HIGHER]

    # A slow climb is dropped early if it lags far behind the fast one.
    if (level := highest(converged=False)) and not any(climb.converged for climb in level):
        search.resume(level[0])
    return next(iter(highest(converged=True)), None)


def is_spurious(experiment: Experiment, search: Multistart, fast: Climb, slow: Climb) -> bool:
    """Whether a fast solution owes its lead to a fault of the mechanism or of the recording.

    The test is to refit at a longer dead time. But in dwells that were stored with their dead time
    already imposed, that would make a truly fast channel look spurious. There, the fast solution
    must instead leave no misfit in the residuals.
    """
    try:
        if not dead_time_obstacle(experiment) and any(map(_has_missed, experiment.records)):
            longer = likelihood_of(with_longer_dead_times(experiment, LONGER), "exact")
            return _follows_dead_time(search, longer, fast, slow)
        tests = residuals(experiment.with_values(fast.values)).table.filter(regex="^p_")
    except IonchanError:
        return False
    return bool((tests < _MISFIT / len(tests)).any(axis=None))


def _has_missed(record: Record) -> bool:
    """Whether its file holds intervals below the dead time, or a recorder has shaped them."""
    data = record.intervals
    assert isinstance(data, Intervals)
    missed = data.usable & ~record.timing.dead_time.detects(data.duration, data.is_open)
    return record.recorder is not None or bool(missed.sum() >= _FEWEST_MISSED)


def _follows_dead_time(search: Multistart, longer: Likelihood, fast: Climb, slow: Climb) -> bool:
    """Whether at a longer dead time the fast solution slows down, while the slow one stays put.

    A spurious fast solution keeps its lifetimes in proportion to the dead time. A move is the mean
    change of the coordinates in which the two solutions differ, towards the fast one.
    """
    starts = [position_of(search.likelihood, climb) for climb in (fast, slow)]
    apart = starts[0] - starts[1]
    weights = apart * np.abs(apart) / (apart @ apart)
    ends = [search.climb_on(longer, start, "longer dead time") for start in starts]
    of_fast, of_slow = (np.array(ends) - starts) @ weights
    return bool(of_fast < -math.log(LONGER) / 2 and abs(of_slow) < abs(of_fast) / 2)


def dead_time_obstacle(experiment: Experiment) -> str:
    """Why the dead time cannot be made longer, if it cannot."""
    if any(isinstance(record.dwells, DwellLists) for record in experiment.records):
        return "lists of dwells have no order, so a longer dead time cannot be imposed on them"
    if not any(any(vars(record.timing.dead_time).values()) for record in experiment.records):
        return "the dead time is zero"
    return ""


def with_longer_dead_times(experiment: Experiment, factor: float) -> Experiment:
    """A copy in which every dead time that acts is multiplied by ``factor``."""
    records = []
    for record in experiment.records:
        own = record.timing.dead_time
        records.append(replace(record, dead_time=DeadTime(factor * own.open, factor * own.closed)))
    return replace(experiment, records=records)
