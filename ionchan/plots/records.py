"""Figures of a record alone: its histograms, its stability, and a stretch of its trace."""

from pathlib import PureWindowsPath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from numpy.typing import NDArray

from ionchan.base.arrays import Floats
from ionchan.base.units import format_time
from ionchan.plots.axes import (
    CLOSED,
    IDEAL,
    MS_PER_SECOND,
    OPEN,
    dwell_histogram,
    new_figure,
    plain,
)
from ionchan.records import DeadTime, DwellLists, Intervals
from ionchan.records.dead_time import apparent
from ionchan.records.intervals import clock
from ionchan.traces.stretch import Stretch

_COLOURS = {"open": OPEN, "closed": CLOSED}
_TIME = "Time in the record (s)"


def record_figure(
    intervals: Intervals | DwellLists,
    dead_time: DeadTime,
    t_crit: float | None = None,
    sampling: float | None = None,
) -> Figure:
    """Histograms and stability plots of all the usable apparent dwells, in groups or not.

    Times are in seconds. With ``sampling``, the bins' edges lie on half samples. Lists have no
    order, and so only histograms. The stability plots leave out closings beyond ``t_crit``.
    """
    if isinstance(intervals, DwellLists):
        figure, (top,) = new_figure(1, 2)
        name, times = "Lists of dwells", {"open": intervals.open, "closed": intervals.closed}
    else:
        figure, (top, (means, probability)) = new_figure(2, 2)
        dwells, starts = apparent(intervals, dead_time, by_level=False)
        members = {"open": dwells.is_open, "closed": ~dwells.is_open}
        name = PureWindowsPath(intervals.source.name).name
        times = {kind: dwells.duration[dwells.usable & mask] for kind, mask in members.items()}
        places = clock(intervals)[starts]
        if t_crit is not None:
            inside = dwells.usable & (dwells.is_open | (dwells.duration <= t_crit))
            dwells = dwells.replaced(usable=inside)
            places = np.cumsum(dwells.duration * inside)
        draw_mean_dwells(means, dwells, places)
        draw_open_probability(probability, dwells, places)
        for ax in (means, probability) if t_crit is not None else ():
            ax.set_xlabel("Time within groups (s)")
    for ax, (kind, durations) in zip(top, times.items(), strict=True):
        shown = durations[dead_time.detects(durations, kind == "open")]
        lower = getattr(dead_time, kind)
        dwell_histogram(ax, shown, lower=lower, sampling=sampling, colour=_COLOURS[kind])
        ax.set_title(f"Apparent {kind} times (n = {len(shown):,})")
    if t_crit is not None:
        label = f"t_crit = {format_time(t_crit)}"
        top[1].axvline(t_crit * MS_PER_SECOND, color="0.2", linestyle="--", label=label)
        top[1].legend(loc="upper right", framealpha=1)
    figure.suptitle(plain(f"{name}, dead time {dead_time}"))
    return figure


def draw_mean_dwells(ax: Axes, dwells: Intervals, starts: Floats | None = None) -> None:
    """Mean open and closed times in successive blocks of dwells (Weiss & Magleby 1989).

    They are drawn against time if each dwell's start is given, in seconds, or else by number.
    """
    middles, size, totals, counts = dwell_blocks(dwells, starts)
    for kind, total, count in zip(("open", "closed"), totals, counts, strict=True):
        shown = total > 0
        means = total[shown] / count[shown] * MS_PER_SECOND
        ax.plot(middles[shown], means, ".-", label=kind, color=_COLOURS[kind])
    if np.any(totals > 0):
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        low, high = ax.get_ylim()
        ax.set_ylim(low / 1.5, max(high * (high / low) ** 0.2, 10 * low))
    ax.set(xlabel="Dwell number" if starts is None else _TIME, ylabel="Mean duration (ms)")
    ax.set_title(f"Means of {size:,} dwells")
    ax.legend(loc="upper right", ncols=2, frameon=False)


def draw_open_probability(ax: Axes, dwells: Intervals, starts: Floats | None = None) -> None:
    """The fraction of time open in successive blocks, placed as by `draw_mean_dwells`."""
    middles, size, totals, _ = dwell_blocks(dwells, starts)
    time = totals.sum(axis=0)
    ax.plot(middles[time > 0], totals[0, time > 0] / time[time > 0], ".-", color="0.2")
    ax.set_ylim(0, min(1.2 * ax.get_ylim()[1], 1.02))
    ax.set(xlabel="Dwell number" if starts is None else _TIME, ylabel="Open probability")
    ax.set_title(f"Open probability over {size:,} dwells")


def dwell_blocks(
    dwells: Intervals, times: Floats | None
) -> tuple[NDArray[np.float64], int, NDArray[np.float64], NDArray[np.int64]]:
    """Each block's middle, their size, and their open and closed total times and counts."""
    size = max(min(100, 2 * (len(dwells) // 20)), 2 * (len(dwells) // 300), 2)
    starts = np.arange(0, max(len(dwells) - size // 2, 1), size)
    members = [dwells.usable & dwells.is_open, dwells.usable & ~dwells.is_open]
    totals = np.array([np.add.reduceat(dwells.duration * member, starts) for member in members])
    counts = np.array([np.add.reduceat(member, starts, dtype=np.int64) for member in members])
    middles = starts.astype(np.float64) + size / 2
    if times is not None:
        middles = np.interp(middles, np.arange(len(times)), times)
    return middles, size, totals, counts


def draw_stretch(ax: Axes, stretch: Stretch) -> None:
    """The current as the idealiser saw it, and the levels that it found."""
    times = stretch.times * MS_PER_SECOND
    ax.plot(times, stretch.current, color="0.35", linewidth=0.6, label="current")
    ax.plot(
        times, stretch.ideal, color=IDEAL, linewidth=0.9, drawstyle="steps-mid", label="idealised"
    )
    ax.set(xlabel="Time (ms)", ylabel=plain(f"Current ({stretch.unit})"), xlim=times[[0, -1]])
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    ax.set_title(plain(PureWindowsPath(stretch.source).name), loc="left")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
