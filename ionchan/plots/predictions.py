"""A mechanism's predictions, ideal against apparent."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ionchan.model.elements import SIDES
from ionchan.plots.axes import (
    MS_PER_SECOND,
    VIEW_STYLES,
    class_colours,
    finish,
    log_time_axis,
    plain,
    titled_figure,
)

Tables = Mapping[str, pd.DataFrame]
"""The tables of a `Prediction`, by name."""

_MICROMOLAR = 1e6


def prediction_figure(tables: Tables, title: str, details: str) -> Figure:
    """The response to a jump, and steady densities, correlations and open-probability curves."""
    panels: list[Callable[[Axes], None]] = []
    if len(tables["relaxation"]):
        panels += [partial(_draw_current, tables, log_time) for log_time in (False, True)]
    if len(tables["first_latency"]):
        latency = tables["first_latency"]
        panels += [partial(_draw_density, latency, "First latency"), partial(_draw_opened, latency)]
    for side in tables["classes"].index:
        curves = tables["curves"].loc[side]
        name = f"{side} times" if side in SIDES else f"times in the class '{side}'"
        panels += [partial(_draw_density, curves, name[0].upper() + name[1:])]
        panels += [partial(_draw_survivor, curves, f"Survivor function of {name}")]
    if len(tables["correlations"]):
        panels.append(partial(_draw_correlations, tables))
    if len(tables["adjacent"]):
        panels.append(partial(_draw_adjacent, tables))
    panels += [partial(_draw_dose_response, tables, name) for name in tables["dose_response"].index]

    figure, axes = titled_figure((len(panels) + 1) // 2, title, details)
    for panel, ax in zip(panels, axes.flat, strict=False):
        panel(ax)
    if len(panels) % 2:
        axes[-1, -1].remove()
    return figure


def _draw_current(tables: Tables, log_time: bool, ax: Axes) -> None:
    current = tables["relaxation"]["mean_current"].iloc[int(log_time) :]
    ax.plot(current.index * MS_PER_SECOND, current, label="ideal", **VIEW_STYLES["ideal"])
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel="Time after the jump (ms)", ylabel="Mean current")
    if log_time:
        log_time_axis(ax, ax.get_xlabel())
    finish(ax, "Mean current after the jump" + ", in log time" * log_time)


def _draw_opened(latency: pd.DataFrame, ax: Axes) -> None:
    for view, style in VIEW_STYLES.items():
        ax.plot(latency.index * MS_PER_SECOND, 1 - latency[f"{view}_survivor"], label=view, **style)
    log_time_axis(ax, "Time after the jump (ms)")
    ax.set(ylim=(0, 1.02), ylabel="Share of sweeps")
    finish(ax, "Sweeps that have opened")


def _draw_density(curves: pd.DataFrame, title: str, ax: Axes) -> None:
    """The share of dwells in each decade of time, which is what a log histogram shows."""
    for view, style in VIEW_STYLES.items():
        per_decade = np.log(10) * curves.index * curves[f"{view}_density_per_s"]
        shown = per_decade[per_decade > 0]
        ax.plot(shown.index * MS_PER_SECOND, shown, label=view, **style)
    log_time_axis(ax)
    ax.set(ylim=(0, None), ylabel="Density (per decade of time)")
    finish(ax, plain(title))


def _draw_survivor(curves: pd.DataFrame, title: str, ax: Axes) -> None:
    for view, style in VIEW_STYLES.items():
        ax.plot(curves.index * MS_PER_SECOND, curves[f"{view}_survivor"], label=view, **style)
    log_time_axis(ax)
    ax.set(yscale="log", ylim=(1e-4, 1.5), ylabel="Share of dwells that last longer")
    finish(ax, plain(title))


def _draw_correlations(tables: Tables, ax: Axes) -> None:
    colours = class_colours(list(tables["classes"].index[::-1]))
    pairs = {(side, side): colour for side, colour in reversed(colours.items())}
    if len(pairs) == 2:
        pairs[tables["classes"].index[0], tables["classes"].index[1]] = "0.2"
    for pair, colour in pairs.items():
        name = plain("–".join(pair) if len(colours) == 2 else pair[0])
        for view, style in VIEW_STYLES.items():
            values = tables["correlations"].loc[view, "_".join(pair)]
            label, marker = (name, "o") if view == "apparent" else (None, "")
            ax.plot(values, label=label, marker=marker, ms=3, color=colour, ls=style["linestyle"])
    low, high = ax.get_ylim()
    ax.set(ylim=(min(low, -0.01), max(high, 0.01)), xticks=values.index)
    ax.set(xlabel="Lag (dwells of the later class)", ylabel="Correlation")
    finish(ax, "Correlations between dwells (dashed: ideal)")


def _draw_adjacent(tables: Tables, ax: Axes) -> None:
    """The mean of the openings on both sides, as a step across each range of closings."""
    shortest, longest = tables["curves"].loc[tables["classes"].index[-1]].index[[0, -1]]
    for view, style in VIEW_STYLES.items():
        ranges = tables["adjacent"].loc[view]
        edges = np.clip([*ranges["closed_from_s"], np.inf], shortest, longest)
        means = (ranges["open_before_s"] + ranges["open_after_s"]) / 2
        ax.stairs(means * MS_PER_SECOND, edges * MS_PER_SECOND, baseline=None, label=view, **style)
    log_time_axis(ax, "Adjacent closed time (ms)")
    ax.set(ylim=(0, 1.08 * ax.get_ylim()[1]), ylabel="Mean open time (ms)")
    finish(ax, "Openings beside closings of each length")


def _draw_dose_response(tables: Tables, ligand: str, ax: Axes) -> None:
    curve, found = tables["dose_response_curves"].loc[ligand], tables["dose_response"].loc[ligand]
    ax.plot(
        curve.index * _MICROMOLAR, curve["open_probability"], label="ideal", **VIEW_STYLES["ideal"]
    )
    if np.isfinite(found["ec50_molar"]):
        ec50 = found["ec50_molar"] * _MICROMOLAR
        label = f"EC50 {ec50:.3g} µM, Hill slope {found['hill_slope']:.3g}"
        ax.plot(ec50, (found["baseline"] + found["extreme"]) / 2, "ko", markersize=5, label=label)
    ax.set(xscale="log", ylim=(0, 1.05 * ax.get_ylim()[1]), ylabel="Open probability")
    ax.set_xlabel(plain(f"Concentration of {ligand} (µM)"))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    finish(ax, "Open probability against concentration")
