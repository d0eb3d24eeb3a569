"""What a dead time hides, with the theory drawn over a simulation."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ionchan.model.elements import SIDES, Side
from ionchan.plots.axes import (
    CLASS_COLOURS,
    MS_PER_SECOND,
    VIEW_STYLES,
    draw_density,
    dwell_histogram,
    finish,
    titled_figure,
)
from ionchan.records import DeadTime, Intervals, apparent_dwells

_US_PER_SECOND = 1e6
_IDEAL, _APPARENT = VIEW_STYLES["ideal"], VIEW_STYLES["apparent"]


@dataclass(frozen=True, match_args=False)
class SweepData(Protocol):
    """What the figures read of a result."""

    title: str
    conditions: str
    dead_time: DeadTime
    sojourns: Intervals
    theory: pd.DataFrame
    simulated: pd.DataFrame
    simulated_se: pd.DataFrame
    curves: pd.DataFrame


def sweep_figure(sweep: SweepData) -> Figure:
    """Five panels against the dead time, and the two densities at one dead time."""
    details = (
        f"{sweep.conditions}\nLines: theory. Bars and points (± 2 s.e.): "
        f"one simulated record of {len(sweep.sojourns):,} sojourns"
    )
    figure, axes = titled_figure(4, sweep.title, details)
    for column, side in enumerate(SIDES):
        style = {"color": CLASS_COLOURS[side]}
        plot_swept(sweep, f"missed_{side}", axes[0, 0], label=side, **style)
        plot_swept(sweep, f"sojourns_per_{side}", axes[0, 1], label=side, **style)
        _plot_both(sweep, f"mean_{side}_s", axes[1, column])
        _label(axes[1, column], f"Mean {side} time", "Mean (ms)")
        plot_densities(sweep, side, axes[2, column])
    _label(axes[0, 0], "Sojourns missed", "Share of true sojourns")
    _label(axes[0, 1], "True sojourns in an apparent dwell", "Sojourns of both classes")
    _plot_both(sweep, "open_probability", axes[3, 0])
    _label(axes[3, 0], "Open probability", "Share of time open")
    axes[3, 1].remove()
    return figure


def plot_swept(sweep: SweepData, column: str, ax: Axes, **style: Any) -> None:
    """One column against the dead time: theory as a line, and simulation as points."""
    opens, closes = (sweep.theory.index.get_level_values(level).to_numpy() for level in (0, 1))
    of_closings = np.ptp(closes) >= np.ptp(opens)
    times = (closes if of_closings else opens) * _US_PER_SECOND
    scale = MS_PER_SECOND if column.endswith("_s") else 1
    if column in sweep.theory:
        marker, theory = "_" if len(times) == 1 else "", scale * sweep.theory[column]
        (line,) = ax.plot(times, theory, marker=marker, ms=16, zorder=3, **style)
        style = {"fmt": "o", "markerfacecolor": "white", "color": line.get_color()}
    errors = 2 * scale * sweep.simulated_se[column]
    ax.errorbar(times, scale * sweep.simulated[column], errors, ms=4, linewidth=0.8, **style)
    if np.array_equal(opens, closes):
        ax.set_xlabel("Dead time (µs)")
    else:
        ax.set_xlabel(f"Dead time for {'closings' if of_closings else 'openings'} (µs)")


def plot_densities(sweep: SweepData, side: Side, ax: Axes) -> None:
    """Histograms of the true and the apparent dwells of one record, under their densities."""
    curves, record = sweep.curves.loc[side], sweep.sojourns
    true = record.duration[record.is_open == (side == "open")]
    apparent = true[:0]
    if sweep.dead_time.detects(record.duration, record.is_open).any():
        dwells = apparent_dwells(record, sweep.dead_time)
        apparent = dwells.duration[dwells.usable & (dwells.is_open == (side == "open"))]

    lower = getattr(sweep.dead_time, side) or curves.index[0]
    edges = dwell_histogram(ax, apparent, lower=lower, upper=curves.index[-1])
    # The same bins go on below the dead time, for the true sojourns.
    width = edges[1] / edges[0]
    more = int(np.log(edges[0] / curves.index[0]) / np.log(width))
    edges = np.append(edges[0] * width ** np.arange(-more, 0), edges)
    counts = np.histogram(true, edges)[0]
    ax.stairs(counts, edges * MS_PER_SECOND, color=_IDEAL["color"], alpha=0.45, linewidth=0.8)
    ax.set_xlim(left=edges[0] * MS_PER_SECOND / 1.3)
    for view, label, count in [
        ("ideal", "true", len(true)),
        ("apparent", "apparent", len(apparent)),
    ]:
        density = curves[f"{view}_density_per_s"].loc[lambda values: values > 0]
        draw_density(ax, density.index, density, count, edges, label=label, **VIEW_STYLES[view])
    _label(ax, f"{side.capitalize()} times at {sweep.dead_time}", "Dwells per bin (root scale)")


def _plot_both(sweep: SweepData, quantity: str, ax: Axes) -> None:
    plot_swept(sweep, f"true_{quantity}", ax, label="true", **_IDEAL)
    plot_swept(sweep, f"apparent_{quantity}", ax, label="apparent", **_APPARENT)
    if f"recorded_{quantity}" in sweep.simulated:
        plot_swept(sweep, f"recorded_{quantity}", ax, label="recorded", fmt="s", color="0.15")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])


def _label(ax: Axes, title: str, quantity: str) -> None:
    ax.set_ylabel(quantity)
    finish(ax, title)
