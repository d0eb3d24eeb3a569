"""Whether ``t_crit`` cuts through a component of closed times that the mechanism has to fit.

With equilibrium vectors, the likelihood takes the closings within groups as a sample of all
closings. If the longest of a component were cut off, that component comes out too brief.
"""

import math
from collections.abc import Iterator

import numpy as np

from ionchan.base.errors import ComputationError
from ionchan.base.notices import Notice, warning
from ionchan.base.units import format_time
from ionchan.experiment.experiment import Experiment, conditions_of
from ionchan.experiment.record import Record, long_closings
from ionchan.model.chain import Chain
from ionchan.omission.dwells import equilibrium_curve
from ionchan.records import Groups

_LARGE_BIAS = 0.1
_NEAR = 0.05
"""The share of the range below ``t_crit`` over which the fitted decay is measured."""
_FEWEST_CUT = 0.25
"""If the fit expects fewer closings than this beyond ``t_crit``, the cut is past its components."""


def t_crit_warnings(fitted: Experiment) -> Iterator[Notice]:
    """A warning for each record whose slowest fitted component is biased by the cut."""
    for number, record in enumerate(fitted.records, start=1):
        t_crit = record.timing.t_crit
        if t_crit is None or record.vectors != "equilibrium":
            continue
        try:
            lifetime = _cut_component(conditions_of(fitted, number)[0], record, t_crit)
        except ComputationError:
            continue
        if lifetime is not None:
            text = (
                f"t_crit ({format_time(t_crit)}) falls within a component of the closed times, "
                f"fitted with a time constant of {format_time(float(f'{lifetime:.2g}'))}. "
                'vectors = "equilibrium" ignores that longer closings were cut off, so the rates '
                'that end them are too fast, and their errors too small. Use vectors = "chs" if '
                "the mechanism is to explain the long closings. If it is not, move t_crit to a "
                "gap between components, and remove any state that only they need."
            )
            yield warning("t-crit-within-component", text).about(f"record {number}")


def _cut_component(chain: Chain, record: Record, t_crit: float) -> float | None:
    """The fitted time constant at ``t_crit``, if the cut has biased it by 10% or by its error.

    An exponential that is cut at x time constants has its mean lowered by the share x / (eˣ − 1).
    """
    groups, dead_time = record.dwells, record.timing.dead_time
    if not isinstance(groups, Groups) or not long_closings(record):
        return None
    closed, span = groups.closed_times, t_crit - dead_time.closed
    times = t_crit - span * np.array([0.5, _NEAR, 0])
    survivor = equilibrium_curve(chain, dead_time, "closed", times, "survivor", negligible=1e-8)
    halfway, near, beyond = len(closed) * survivor
    # Other records can give the mechanism a component that this one does not show.
    is_seen = np.sum(closed > times[0]) >= max(3, (halfway - beyond) / 2)
    if beyond < _FEWEST_CUT or not is_seen:
        return None
    x = max(math.log(near / beyond) / _NEAR, 1e-3)
    bias, error = x / math.expm1(x), 1 / math.sqrt(beyond * math.exp(x))
    return span / x if bias > min(_LARGE_BIAS, error) else None
