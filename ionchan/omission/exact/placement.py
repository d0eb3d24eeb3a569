"""Where on the real axis a contour should cross.

Left of a transform's edge its integral diverges. Just right of the edge, a contour keeps the
relative accuracy of a far tail. Where a density is still rising steeply, the contour has to pass
near the saddlepoint instead, further right.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ionchan.base.arrays import Booleans, Complexes, Floats
from ionchan.base.routines import routine

_GREATEST_TILT = 600.0
"""The limit of shift × time, beyond which its exponential would overflow."""

_FIRST_TRIALS = (*range(1, 14), 16, 32, 256)
_LATER_TRIALS = 32


def find_edge(pivots: Callable[[Floats], Complexes], limit: Floats, precision: float) -> Floats:
    """An array of one θ where an MGF converges, within ``precision`` of its finite edge.

    It does so below ``limit[0]``, at those θ for which a column of ``pivots(θ)`` is positive. The
    result is a whole number of precisions, so that it stays the same while the edge moves a little.
    """
    edge, low, high = np.empty(1), 0.0, math.inf
    while True:
        ends, theta = _trials(low, high, precision)
        if (passed := _narrow(pivots(theta), limit, ends, precision, edge)) < 0:
            return edge
        low, high = ends[passed : passed + 2].tolist()


def edge_where(converges: Callable[[Floats], Booleans], limit: float, precision: float) -> Floats:
    """`find_edge`, given a plain answer for each θ."""
    limits = np.array([limit])
    return find_edge(lambda theta: np.array([converges(theta)], complex), limits, precision)


@routine
def _narrow(pivots: Complexes, limit: Floats, ends: Floats, precision: float, edge: Floats) -> int:
    """How many trials pass, from the first on, or −1 if the last of those will do as the edge."""
    passed = 0
    while passed < len(ends) - 2:
        converges = ends[passed + 1] * precision < limit[0]
        for row in range(len(pivots)):
            converges &= pivots[row, passed].real > 0
        if not converges:
            break
        passed += 1
    edge[0] = ends[passed] * precision
    return passed if ends[passed + 1] - ends[passed] > max(1.0, 1e-12 * ends[passed]) else -1


@lru_cache(maxsize=256)
def _trials(low: float, high: float, precision: float) -> tuple[Floats, Floats]:
    """Where to try next: in precisions, between ``low`` and ``high``, and as θ."""
    counts = np.arange(1.0, _LATER_TRIALS + 1)
    if high < math.inf:
        trials = np.minimum(low + np.ceil((high - low) / (_LATER_TRIALS + 1)) * counts, high)
    else:
        trials = low * 1.5**counts // 1 if low else np.array(_FIRST_TRIALS, float)
    return np.array([low, *trials, high]), precision * trials


def saddle_shifts(
    size: Callable[[Floats], Floats], floors: Floats, starts: Floats, ends: Floats
) -> Floats:
    """For each window of time, a shift a little left of the s that minimises exp(st) size(s).

    ``size`` is a norm of the transform at real s. No shift is below its floor.
    """
    lowest, highest = 0.5 / ends.max(), _GREATEST_TILT / ends.min() - floors.min()
    count = math.ceil(8 * math.log(highest / lowest))
    s = floors.min() + np.geomspace(lowest, highest, count)
    bounds = np.outer(np.sqrt(starts * ends), s) + np.log(size(s))
    bounds[~np.isfinite(bounds) | (np.outer(ends, s) > _GREATEST_TILT)] = np.inf
    return np.maximum(floors, s[bounds.argmin(axis=1)] - 2 / ends)
