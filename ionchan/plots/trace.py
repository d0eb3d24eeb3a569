"""A stretch of trace as a paper shows it: on several lines, with scale bars and level marks."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, check_whole
from ionchan.plots.axes import IDEAL, MS_PER_SECOND, as_axes, plain
from ionchan.traces.stretch import busy_part
from ionchan.traces.trace import Trace

if TYPE_CHECKING:
    from ionchan.traces.idealisation import Idealisation

_MOST_POINTS = 12_000
"""On one line. Beyond that, each pair of points is the least and greatest of many samples."""


def plot_trace(
    trace: "Trace | Idealisation",
    start: units.Quantity | None = None,
    duration: units.Quantity | None = None,
    *,
    sweep: int | None = None,
    lines: int = 3,
    idealised: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a stretch of current on several lines, with scale bars in the place of axes.

    Parameters
    ----------
    trace : Trace or Idealisation
        An idealisation is drawn as the idealiser saw it, with a mark at each level.
    start, duration : float or str, optional
        In seconds from the start of the sweep, or as in ``"2.5 s"``. By default it is a typically
        busy stretch of an idealisation, or the whole sweep of a trace.
    sweep : int, optional
        Its number in the file. By default, the first.
    lines : int
        How many lines the stretch runs over.
    idealised : bool
        Whether to draw the idealisation over the current.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on new axes.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> trace = ionchan.load("demo-trace.toml").simulate_trace("0.2 s", seed=1)
    >>> len(ionchan.plots.plot_trace(trace, "50 ms", "100 ms", lines=2).texts)
    2
    """
    check_whole("lines", lines, 1, 40)
    found, raw = (None, trace) if isinstance(trace, Trace) else (trace, trace.trace)
    if idealised and found is None:
        raise InputError("a bare trace has no idealisation to draw. Give what idealise returns.")
    if found is not None and (start, duration, sweep) == (None, None, None):
        part = busy_part(found)
        end = int(raw.offsets[np.searchsorted(raw.offsets, part.start, "right")])
        part = slice(part.start, min(part.start + lines * (part.stop - part.start), end))
    else:
        part = _samples(raw, start, duration, sweep)
    current = np.asarray(raw.current[part] if found is None else found.cleaned(part), float)
    if len(current) < 2 * lines or not np.isfinite(current).any():
        raise InputError(f"the stretch has too few samples for {lines} lines. Make it longer.")
    marks: dict[str, float] = {}
    if found is not None:
        steps, levels = found.amplitudes - found.amplitudes[0], found.levels[part]
        names = ["C", "O"] if len(steps) == 2 else ["C", *(f"O{n}" for n in range(1, len(steps)))]
        marks = dict(zip(names, steps[: max(levels.max(), 1) + 1].tolist(), strict=False))
    extremes = [np.nanmin(current), np.nanmax(current), *marks.values()]
    low, height = min(extremes), 1.15 * float(np.ptp(extremes)) or 1.0
    ax, size = as_axes(ax, (6.9, 0.6 + 0.9 * lines)), math.ceil(len(current) / lines)
    step = raw.sampling * MS_PER_SECOND
    width = size * step
    for line in range(lines):
        own, drop = slice(line * size, (line + 1) * size), line * height
        at, values = _thinned(current[own])
        ax.plot(at * step, values - drop, color="0.1", lw=0.5, label=f"current, line {line + 1}")
        if idealised:
            at, values = _thinned(steps[levels[own]])
            label = f"idealised, line {line + 1}"
            ax.plot(at * step, values - drop, c=IDEAL, lw=0.7, drawstyle="steps-mid", label=label)
        for name, level in marks.items():
            ax.axhline(level - drop, 0, 1, color="0.55", linewidth=0.5, linestyle=(0, (4, 3)))
            ax.text(-0.008 * width, level - drop, name, ha="right", va="center", size=9)
    _scale_bars(ax, width, low - lines * height + 0.85 * height, height, raw.unit)
    ax.set(xlim=(0, width), xlabel="Time along the line (ms)")
    ax.set_ylabel(plain(f"Current ({raw.unit}), less {height:.6g} for each line above"))
    ax.set_axis_off()
    return ax


def _samples(
    trace: Trace, start: units.Quantity | None, duration: units.Quantity | None, sweep: int | None
) -> slice:
    numbers = list(trace.sweep_numbers)
    if sweep is not None and sweep not in numbers:
        raise InputError(f"there is no sweep {sweep}. They run from {numbers[0]} to {numbers[-1]}.")
    index = 0 if sweep is None else numbers.index(sweep)
    first, end = (int(offset) for offset in trace.offsets[index : index + 2])
    origin = float(trace.sweep_starts[index])
    begin = first + (
        0 if start is None else round((units.seconds(start) - origin) / trace.sampling)
    )
    if not first <= begin < end:
        times = [units.format_time(origin + n * trace.sampling) for n in (0, end - first)]
        raise InputError(f"the start is outside the sweep, which runs from {' to '.join(times)}.")
    count = end if duration is None else max(round(units.seconds(duration) / trace.sampling), 0)
    return slice(begin, min(begin + max(count, 1), end))


def _thinned(values: Floats) -> tuple[Floats, Floats]:
    """Sample numbers and values that draw as all of them would."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values), dtype=float), values
    starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
    ends = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(starts, 2).astype(float), np.column_stack(ends).ravel()


def _scale_bars(ax: Axes, width: float, top: float, height: float, unit: str) -> None:
    time, current = _round_below(width / 5), _round_below(height / 2)
    right, bottom = 0.995 * width, top - current
    corner = [right - time, right, right], [bottom, bottom, top]
    ax.plot(*corner, color="black", linewidth=1.2, solid_joinstyle="miter", label="scale bars")
    label = units.format_time(time / MS_PER_SECOND).replace("us", "µs")
    below: dict[str, Any] = {"xytext": (0, -3), "textcoords": "offset points", "size": 9}
    ax.annotate(label, (right - time / 2, bottom), ha="center", va="top", **below)
    beside: dict[str, Any] = below | {"xytext": (3, 0), "annotation_clip": False}
    ax.annotate(plain(f"{current:g} {unit}"), (right, top - current / 2), va="center", **beside)


def _round_below(limit: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than ``limit``."""
    power = 10.0 ** math.floor(math.log10(limit))
    return next(digit * power for digit in (5, 2, 1) if digit * power <= limit * (1 + 1e-9))
