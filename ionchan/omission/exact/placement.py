"""Where on the real axis a contour should cross.

Left of a transform's edge its integral diverges. Just right of the edge, a contour keeps the
relative accuracy of a far tail. Where a density is still rising steeply, the contour has to pass
near the saddlepoint instead, further right.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ionchan.base.arrays import Booleans, Floats

_GREATEST_TILT = 600.0
"""The limit of shift × time, beyond which its exponential would overflow."""

_FIRST_TRIALS = (*range(1, 14), 16, 32, 256)
_LATER_TRIALS = 32


def find_edge(converges: Callable[[Floats], Booleans], limit: float, precision: float) -> float:
    """The greatest θ below ``limit`` at which an MGF ``converges``, to within ``precision``.

    It is a whole number of precisions, so that it stays the same while the edge moves a little.
    """
    low, high = 0.0, math.inf
    while high - low > max(1.0, 1e-12 * low):
        ends, theta = _trials(low, high, precision)
        passed = [*(converges(theta)[: len(theta)] & (theta < limit)).tolist(), False].index(False)
        low, high = ends[passed : passed + 2]
    return low * precision


@lru_cache(maxsize=256)
def _trials(low: float, high: float, precision: float) -> tuple[list[float], Floats]:
    """Where to try next: in precisions, between ``low`` and ``high``, and as θ."""
    counts = np.arange(1.0, _LATER_TRIALS + 1)
    if high < math.inf:
        trials = np.minimum(low + np.ceil((high - low) / (_LATER_TRIALS + 1)) * counts, high)
    else:
        trials = low * 1.5**counts // 1 if low else np.array(_FIRST_TRIALS, float)
    return [low, *trials.tolist(), high], precision * trials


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
