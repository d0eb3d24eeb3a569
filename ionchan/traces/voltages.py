"""Dividing a trace by its voltage signal, so that each part has one steady voltage."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.traces.noise import central_spread
from ionchan.traces.spans import NO_SPANS, merged, spans_of
from ionchan.traces.trace import Trace, chunks

_BLOCK_TIME = 5e-4
_SAME = 2e-3
"""Voltages that are nearer than this, in volts, are one."""
_SHORTEST = 5e-3
"""Seconds for which a voltage must hold to be steady."""


@dataclass(frozen=True, eq=False)
class Part:
    """A ``trace`` at one ``voltage``, in volts, or None if that is not known. Its ``elsewhere``
    spans of samples are at other voltages, from which the voltage came back."""

    trace: Trace
    voltage: float | None
    elsewhere: Integers


def divide_by_voltage(trace: Trace) -> list[Part]:
    """A part for each steady voltage, in the order in which they first occur. There are none if
    the voltage is never steady. Each sweep of a part starts and ends at the part's voltage."""
    if trace.voltage is None:
        return [Part(trace, None, NO_SPANS)]
    size = max(round(_BLOCK_TIME / trace.sampling), 4)
    starts = np.concatenate([np.arange(*sweep, size) for sweep in pairwise(trace.offsets)])
    edges = np.append(starts, len(trace))
    means = np.concatenate(
        [
            np.add.reduceat(
                trace.voltage[edges[a.start] : edges[a.stop]], starts[a] - edges[a.start]
            )
            for a in chunks([0, len(starts)], 10_000)
        ]
    ) / np.diff(edges)
    known = np.isfinite(means)
    if not known.any():
        return [Part(trace, None, NO_SPANS)]
    means = np.interp(starts, starts[known], means[known])
    tolerance = max(_SAME, 5 * central_spread(np.diff(means)[:: len(means) // 40_000 + 1]))
    middle = float(np.median(means))
    if np.abs(means - middle).max() < 2 * tolerance:
        return [Part(trace, _rounded(middle), NO_SPANS)]
    parts = []
    for voltage in _steady_voltages(means, tolerance, _SHORTEST / (size * trace.sampling)):
        spans = edges[spans_of(np.abs(means - voltage) < tolerance)]
        spans = spans[np.diff(spans).ravel() * trace.sampling >= _SHORTEST]
        spans = merged(np.array([_exact(trace, span, voltage, size, tolerance) for span in spans]))
        parts.append((spans[0, 0], _part(trace, spans, voltage)))
    return [part for _, part in sorted(parts, key=lambda pair: pair[0])]


def format_voltage(voltage: float) -> str:
    """A voltage in volts as a spec has it, such as ``"-60 mV"``."""
    return f"{1e3 * voltage:.4g} mV"


def _steady_voltages(means: Floats, tolerance: float, fewest: float) -> list[float]:
    """The voltages at which the blocks' ``means`` stay for ``fewest`` blocks or more, and do not
    just pass by on a ramp."""
    found, left = [], means.copy()
    while np.isfinite(left).any():
        bins, counts = np.unique(np.round(left[np.isfinite(left)] / tolerance), return_counts=True)
        voltage = float(
            np.median(left[np.abs(left - bins[counts.argmax()] * tolerance) < tolerance])
        )
        near = np.abs(means - voltage) < tolerance
        close = np.abs(means - voltage) < tolerance / 2
        if np.diff(spans_of(near)).max() >= fewest + 2 and close.sum() > 0.75 * near.sum():
            found.append(_rounded(voltage))
        left[np.abs(left - voltage) < 2 * tolerance] = np.nan
    return found


def _exact(trace: Trace, span: Integers, voltage: float, size: int, tolerance: float) -> list[int]:
    """The ends of a span of blocks at one voltage, to the sample."""
    assert trace.voltage is not None
    ends = []
    for end, inward in zip(span, (1, -1), strict=True):
        if end not in trace.offsets:
            near = trace.voltage[max(end - size, 0) : end + size]
            away = np.abs(near - voltage) > max(tolerance, np.ptp(near) / 2)
            end += inward * (int(away.sum()) - min(size, end)) if away.any() else 0
        ends.append(int(end))
    return ends


def _part(trace: Trace, spans: Integers, voltage: float) -> Part:
    """The part of each sweep from its first sample in the ``spans`` to its last."""
    sweeps, numbers, starts, elsewhere, length = [], [], [], [NO_SPANS], 0
    for index, (first, last) in enumerate(pairwise(trace.offsets)):
        own = np.clip(spans[(spans[:, 1] > first) & (spans[:, 0] < last)], first, last)
        if len(own) and (own[-1, 1] - own[0, 0]) * trace.sampling >= _SHORTEST:
            sweeps.append(trace.current[own[0, 0] : own[-1, 1]])
            numbers.append(trace.sweep_numbers[index])
            starts.append(trace.sweep_starts[index] + float(own[0, 0] - first) * trace.sampling)
            elsewhere.append(own.ravel()[1:-1].reshape(-1, 2) - own[0, 0] + length)
            length += len(sweeps[-1])
    origin = replace(
        trace.origin,
        name=f"{trace.origin.name} at {format_voltage(voltage)}",
        start=starts[0],
        starts=tuple(starts),
        sweeps=tuple(numbers),
    )
    described = {"unit": trace.unit, "filter": trace.filter, "filters": trace.filters}
    part = Trace(sweeps, trace.sampling, voltage=voltage, origin=origin, **described)  # type: ignore[arg-type]
    return Part(part, voltage, np.concatenate(elsewhere))


def _rounded(voltage: float) -> float:
    return round(voltage, 4) + 0.0
