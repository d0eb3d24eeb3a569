"""Densities and survivor functions of apparent dwells and first latencies, to a stated accuracy."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, IonchanWarning
from ionchan.model.chain import Chain
from ionchan.model.elements import SIDES
from ionchan.omission.curve import dead_times
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import method_named, refine
from ionchan.records.dead_time import SLACK, DeadTime

TOLERANCE = 1e-6
"""The relative error above which a density or survivor function comes with a warning."""

_AIM = 1e-7
_TINY = 1e-290

CurveName = Literal["density", "survivor"]


def equilibrium_curve(
    chain: Chain,
    dead_time: DeadTime,
    side: str,
    times: ArrayLike,
    curve: CurveName = "density",
    *,
    method: str = "exact",
    negligible: float = 0.0,
) -> Floats:
    """φ a(t) π for a class, or its integral from t on, in the shape of ``times`` (seconds).

    An error passes without a word if it is within the relative tolerance, or if it is a probability
    (for a density, per e-fold of time) below ``negligible``, as suits a plot or a sum.
    """
    if chain.start is not None:
        raise InputError(
            "this record is of sweeps after a jump, so its dwells have no steady distribution. "
            "Remove its start to see the steady state."
        )
    wanted = _Wanted(chain.layout.class_named(side), curve, False, method, negligible)
    return _curve(chain, dead_time, _as_times(times), wanted)


def latency_curve(
    chain: Chain,
    dead_time: DeadTime,
    times: ArrayLike,
    curve: CurveName = "density",
    *,
    method: str = "exact",
    negligible: float = 0.0,
) -> Floats:
    """The density of the time from a sweep's start to its first detected opening, or its survivor.

    Both lack the sweeps that start open, and the survivor function includes those that never open.
    The arguments are as for `equilibrium_curve`.
    """
    wanted = _Wanted("closed", curve, True, method, negligible)
    return _curve(chain, dead_time, _as_times(times), wanted)


def curve_at(
    kernel: Kernel, side: str, curve: CurveName, times: Floats, first: bool = False
) -> tuple[Floats, Floats]:
    """One kernel's curve at times from the dead time on, and its estimated errors.

    It is that of equilibrium, or of a sweep's ``first`` dwell.
    """
    start = (kernel.start if first else kernel.equilibrium)[side].value
    reach, end = Reach.of(times, side, kernel.dead_time, first), kernel.onward[side].value
    table = getattr(kernel, curve)(side, reach, first)
    by_gateway, (errors, log_scale) = np.empty((len(times), len(start))), np.empty((2, len(times)))
    for batch in kernel.batches(side, len(times)):
        found = table.at(times[batch])
        by_gateway[batch], log_scale[batch] = found.matrices @ end, found.log_scale
        errors[batch] = (found.error_table @ np.abs(end) @ np.abs(start))[found.error_rows]
    values = by_gateway @ start
    if not first:
        errors += np.abs(by_gateway) @ kernel.equilibrium_error(side)
    errors += np.abs(values) * kernel.relative_error() * (1 + np.abs(log_scale))

    def scaled(numbers: Floats) -> Floats:
        return np.sign(numbers) * np.exp(np.log(np.abs(numbers)) + log_scale)

    endless = kernel.endless(side, first) if curve == "survivor" else None
    return scaled(values) + (0 if endless is None else start @ endless.value), scaled(errors)


@dataclass(frozen=True)
class _Wanted:
    side: str
    curve: CurveName
    first: bool
    method: str
    negligible: float


def _curve(chain: Chain, dead_time: DeadTime, times: Floats, wanted: _Wanted) -> Floats:
    side, first, is_density = wanted.side, wanted.first, wanted.curve == "density"
    result = np.full(times.shape, 0.0 if is_density else 1.0)
    own = dead_times(dead_time, side, first)[0]
    within = times >= own * (1 - SLACK) if is_density or first else times > own
    at = times[within]
    if not len(at):
        return result
    width = np.where(at > 0, at, chain.mean.min()) if is_density else np.ones(len(at))

    def compute(kernel: Kernel) -> tuple[tuple[Floats, Floats], float]:
        values, errors = curve_at(kernel, side, wanted.curve, at, first)
        excess = errors / (_AIM * np.abs(values) + wanted.negligible / width + _TINY)
        # Of two results that both fall short, the one with more digits in all is the better.
        shortfall = np.log(np.clip(np.nan_to_num(excess, nan=np.inf), 1, 1e300)).sum()
        return (values, errors), 1 + float(shortfall)

    values, errors = refine(method_named(wanted.method), chain, dead_time, compute)
    what = "first-latency" if first else f"{side}-time" if side in SIDES else f"'{side}' class's"
    _report(f"the {what} {wanted.curve}", at, values, errors, width, wanted.negligible)
    result[within] = np.where(values > errors, values, 0.0)
    return result if is_density else np.minimum(result, 1.0)


def _as_times(times: ArrayLike) -> Floats:
    given = np.asarray(times)
    if given.dtype.kind not in "fiu":
        given = np.vectorize(units.seconds, otypes=[float])(np.asarray(times, dtype=object))
    bad = ~((given >= 0) & (given < np.inf))
    if bad.any():
        raise InputError(f"a time is {given[bad][0]:g} s. Times are finite and not negative.")
    return given.astype(float)


def _report(
    what: str, times: Floats, values: Floats, errors: Floats, width: Floats, negligible: float
) -> None:
    """Warn of errors above the tolerance that are still small, and raise for the rest."""
    poor = ~(errors <= TOLERANCE * values + negligible / width + _TINY)
    failed = poor & ~((errors <= 1e-3 * values) | (np.maximum(errors, -values) * width <= 1e-9))
    if failed.any():
        time = times[failed][0]
        cause = "It is unbounded there" if time == 0 else "See the supported range in the manual"
        raise ComputationError(
            f"{what} at {units.format_time(time)} could not be computed accurately. {cause}."
        )
    lost = poor & (values <= errors)
    if lost.any():
        warnings.warn(
            f"{what} is too small to resolve at {lost.sum()} of the times, and is given as 0. "
            f"At {units.format_time(times[lost][0])} it is below {2 * errors[lost][0]:.1g}.",
            IonchanWarning,
            stacklevel=5,
        )
    rough = poor & ~lost
    if rough.any():
        worst = np.argmax(errors[rough] / values[rough])
        warnings.warn(
            f"{what} misses its relative tolerance of {TOLERANCE:g} at {rough.sum()} of the times. "
            f"The worst is {units.format_time(times[rough][worst])}, where the error may be "
            f"{errors[rough][worst] / values[rough][worst]:.1g} of the value.",
            IonchanWarning,
            stacklevel=5,
        )
