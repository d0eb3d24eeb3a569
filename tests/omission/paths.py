"""Independent references for kernels: a Q matrix, and a plain simulation of many channels."""

import numpy as np

from ionchan import DeadTime
from ionchan.model.chain import lay_out
from ionchan.numerics.tape import Tape
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.kernel import Reach
from tests.random_mechanisms import random_mechanism


def random_layout(seed, *, channels=1, start=None, **options):
    mechanism, conditions = random_mechanism(seed, **options)
    given = conditions.get("concentrations", {}), conditions.get("voltage")
    layout = lay_out(mechanism, *given, channels=channels, start=start)
    return layout, DeadTime.of(conditions["dead_time"])


def kernel_of(chain, dead_time, *, refinement=None, recording=False):
    refinement = max(2, ExactKernel.refinements(chain)[0]) if refinement is None else refinement
    with np.errstate(all="ignore"):
        return ExactKernel(chain, dead_time, refinement, Tape(recording))


def curve_of(kernel, kind, side, times, *more, first=False):
    reach = Reach.of(times, side, kernel.dead_time, first)
    return getattr(kernel, kind)(side, reach, *more, first=first)


def values_of(kernel, kind, side, times, *more, first=False):
    """A curve's matrices and their errors, with no scale left over."""
    with np.errstate(all="ignore"):
        sample = curve_of(kernel, kind, side, times, *more, first=first).at(times)
    scale = np.exp(sample.log_scale)[:, None, None]
    return sample.matrices * scale, sample.errors * scale


def q_matrix(chain):
    q = np.zeros((len(chain.layout.states),) * 2)
    q[chain.layout.source, chain.layout.target] = chain.rate
    return q - np.diag(q.sum(axis=1))


def first_dwells(chain, states, dead_time, count, rng):
    """The first apparent dwells of channels that start in ``states``, with one ``dead_time``.

    Returns their lengths and classes, each ``[channel, dwell]``. The first need not be detected.
    One that never ends is infinite, and any after it have the class −1.
    """
    layout, size = chain.layout, len(states)
    jumps, edge_of = np.zeros((2, len(layout.states), len(layout.states)))
    jumps[layout.source, layout.target] = chain.probability
    edge_of[layout.source, layout.target] = np.arange(len(layout.source))
    begins, kinds = np.full((size, count + 1), np.inf), np.full((size, count + 1), -1)
    begins[:, 0], kinds[:, 0] = 0, layout.kind[states]
    states, (now, since), done = states.copy(), np.zeros((2, size)), np.zeros(size, int)
    going = np.arange(size)
    while len(going):
        state = states[going]
        after = (jumps.cumsum(axis=1)[state] < rng.random((len(going), 1))).sum(axis=1)
        after = np.where(layout.stuck[state], state, np.minimum(after, len(jumps) - 1))
        clock, stay = layout.clock[edge_of[state, after].astype(int)], np.empty(len(going))
        for c, law in enumerate(layout.laws):
            stay[clock == c] = chain.mean[c] * law.sample(rng, chain.shape[c], (clock == c).sum())
        now[going] += np.where(layout.stuck[state], np.inf, stay)
        is_new = layout.kind[state] != kinds[going, done[going]]
        seen = going[is_new & (now[going] - since[going] >= dead_time)]
        done[seen] += 1
        begins[seen, done[seen]], kinds[seen, done[seen]] = since[seen], layout.kind[states[seen]]
        changed = going[layout.kind[after] != layout.kind[state]]
        since[changed], states[going] = now[changed], after
        going = going[(done[going] < count) & np.isfinite(now[going])]
    with np.errstate(invalid="ignore"):
        return np.diff(begins, axis=1), kinds[:, :-1]


def assert_share(happened, chance):
    """The share of trials in which something happened is within 4.5 standard errors."""
    spread = np.sqrt(max(chance * (1 - chance), 1 / len(happened)) / len(happened))
    assert abs(happened.mean() - chance) < 4.5 * spread, (happened.mean(), chance)
