"""The times that a record shows in each class, beside those that a mechanism expects of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError
from ionchan.likelihood.residuals import LATENCY, Chances, ClassDwells, unseen
from ionchan.model.chain import Chain
from ionchan.omission.dwells import equilibrium_curve
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import EXACT, refine
from ionchan.records.sampling import Timing

_NEGLIGIBLE = 1e-8
# Of the error of a density, as a share of all the dwells in an e-fold of time.
_AIM, _RAISE_ABOVE = 1e-6, 1e-3

ByClass = Callable[[Kernel], tuple[Mapping[str, ClassDwells], float]]
"""A record's dwells with their running vectors, and the sum of those vectors' errors."""


@dataclass(frozen=True, eq=False)
class Distribution:
    """The finished dwells of one class, or the first latencies, in seconds.

    They lie between ``shortest`` and ``longest``, on whole multiples of any sampling ``step``. So
    many more were ``unfinished``. For an array of times, ``density`` gives the dwells expected per
    second of duration: its integral over a bin is the bin's expected count. A first latency of 0,
    of a sweep that is open from the outset, is among the times but not in the density.
    """

    times: Floats
    shortest: float
    longest: float
    step: float | None
    unfinished: int
    density: Callable[[Floats], Floats]


def steady(chain: Chain, timing: Timing, times: Mapping[str, Floats]) -> dict[str, Distribution]:
    """The equilibrium densities, conditioned on any t_crit."""

    def density(side: str, at: Floats) -> Floats:
        curve = partial(equilibrium_curve, chain, timing.dead_time, side, negligible=_NEGLIGIBLE)
        longest = _limits(timing, side)[1]
        share = 1 - curve([longest], "survivor")[0] if longest < np.inf else 1.0
        if share < 100 * _NEGLIGIBLE:
            raise ComputationError("the mechanism gives almost no closing shorter than t_crit.")
        return np.where(np.asarray(at) <= longest, curve(at) * len(times[side]) / share, 0.0)

    return {
        side: Distribution(own, *_limits(timing, side), timing.sampling, 0, partial(density, side))
        for side, own in times.items()
    }


def cut_off(chain: Chain, timing: Timing, by_class: ByClass) -> dict[str, Distribution]:
    """For sweeps and segments, whose ends hide long dwells.

    Each dwell that began, finished or not, adds its density given its past, as far as there was
    room to see it end. The sum has the expectation of the histogram.
    """

    def weigh(kernel: Kernel) -> tuple[dict[str, tuple[ClassDwells, Floats, Floats]], float]:
        found, error = by_class(kernel)
        weighed = {name: (own, *_weights(kernel, timing, own)) for name, own in found.items()}
        return weighed, error / (_AIM * sum(len(own.times) for own in found.values()))

    return {
        name: Distribution(
            dwells.times[~dwells.cut],
            *_limits(timing, name),
            timing.sampling,
            int(dwells.cut.sum()),
            partial(_summed_density, chain, timing, dwells, horizons, weights),
        )
        for name, (dwells, horizons, weights) in refine(
            EXACT, chain, timing.dead_time, weigh
        ).items()
    }


def _limits(timing: Timing, name: str) -> tuple[float, float]:
    if name == LATENCY:
        return 0.0, np.inf
    if name == "closed":
        return timing.dead_time.closed, timing.t_crit or np.inf
    return timing.dead_time.open, np.inf


def _weights(kernel: Kernel, timing: Timing, dwells: ClassDwells) -> tuple[Floats, Floats]:
    """The rising lengths up to which dwells could be seen, and the sum of vectors from each on."""
    chances = Chances(kernel, timing, dwells, [])
    horizons = dwells.room - unseen(timing, dwells.side)
    horizons[chances.limited] = timing.t_crit or np.inf
    order = np.argsort(horizons)
    scaled = (dwells.vectors / chances.allowed[:, None])[order]
    return horizons[order], np.cumsum(np.pad(scaled, [(0, 1), (0, 0)])[::-1], axis=0)[::-1]


def _summed_density(
    chain: Chain,
    timing: Timing,
    dwells: ClassDwells,
    horizons: Floats,
    weights: Floats,
    times: Floats,
) -> Floats:
    times = np.asarray(times, dtype=float)
    wanted = (times >= _limits(timing, dwells.name)[0]) & (times > 0)
    at, side = times[wanted], dwells.side
    rows = weights[np.searchsorted(horizons, at)]

    def compute(kernel: Kernel) -> tuple[tuple[Floats, float], float]:
        reach = Reach.of(at, side, kernel.dead_time, first=dwells.first)
        curve, end = kernel.density(side, reach, first=dwells.first), kernel.onward[side].value
        values, errors = np.empty((2, len(at)))
        for batch in kernel.batches(side, len(at)):
            found = curve.at(at[batch])
            scaled = rows[batch] * np.exp(found.log_scale)[:, None]
            values[batch] = np.einsum("ni,nij,j->n", scaled, found.matrices, end)
            errors[batch] = np.einsum("ni,nij,j->n", abs(scaled), found.errors, abs(end))
        error = float((errors * at).max(initial=0.0)) / max(len(horizons), 1)
        return (values, error), error / _AIM

    values, error = refine(EXACT, chain, timing.dead_time, compute)
    if not error <= _RAISE_ABOVE:
        raise ComputationError("the predicted density could not be computed accurately.")
    density = np.zeros(times.shape)
    density[wanted] = np.maximum(values, 0)
    return density
