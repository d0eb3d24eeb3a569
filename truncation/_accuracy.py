"""Whether an approximate truncated CGF is possible at all, and whether it is good."""

import warnings

import numpy as np

from truncation._integrals import Bound
from truncation._numerics import Array

TOLERANCE = 0.02
"""The `error` up to which the paper's rule is used when no method is named."""

_STEPS = np.concatenate([np.arange(0.5, 4, 0.5), 4 * 2.0 ** np.arange(6), [1e3, 1e4]])
_TO_EDGE = np.array([0.7, 0.5, 0.3, 0.1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-6])


def probes(cuts: list[Bound], strip: tuple[float, float]) -> Array:
    """Values of θ that carry the law past each cut, and on to the limits of the tails."""
    points = [np.zeros(1)]
    for cut in cuts:
        centre, unit = cut.saddlepoint[0], (2 * cut.taylor[2, 0]) ** -0.5
        points += [cut.saddlepoint, centre - unit * _STEPS, centre + unit * _STEPS]
        points += [edge + (centre - edge) * _TO_EDGE for edge in strip if np.isfinite(edge)]
    theta = np.concatenate(points)
    return theta[(theta > strip[0]) & (theta < strip[1])]


def error(found: Array, exact: Array) -> float:
    """The worst of the mean's error in standard deviations, and a third of those of M and K″."""
    gaps = np.abs(found - exact)
    return float(np.max([gaps[0] / 3, gaps[1] / np.sqrt(exact[2]), gaps[2] / exact[2] / 3]))


def warn_if_impossible(
    method: str, mean: Array, variance: Array, support: tuple[float, float], stacklevel: int
) -> None:
    """Warn if no variable in ``support`` has one of these means and variances.

    The text holds no θ, so that Python shows it once in a search for a root.
    """
    low, high = support
    slack = 1e-12 * np.abs(mean)
    with np.errstate(invalid="ignore"):
        room = (mean - low + slack) * (high - mean + slack)  # The Bhatia–Davis inequality.
    faults = {
        "a mean outside the interval": (mean < low - slack) | (mean > high + slack),
        "a negative variance": variance < 0,
        "a variance too large for the interval": (variance > room) & (room >= 0),
    }
    if found := [fault for fault, where in faults.items() if where.any()]:
        warnings.warn(
            f"On ({low:g}, {high:g}) the method '{method}' gives {' and '.join(found)}, which is "
            "impossible. Name no method, to get one that is accurate.",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )


def warn_unchecked(subject: str, reason: Exception) -> None:
    """Warn that the rule of thumb stands in for a quadrature that failed."""
    warnings.warn(
        f"{subject} is truncated by the rule of thumb, which may be far out, because quadrature "
        f"failed. {reason}",
        RuntimeWarning,
        stacklevel=5,
    )
