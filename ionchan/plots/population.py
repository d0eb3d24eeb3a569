"""Figures of a population: a dot for each patch, and a forest plot of the contrasts."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ionchan.plots.axes import FITTED, IDEAL, LATENCY, new_figure, plain

_COLUMNS = 5
_SHOWN_AS = {"M": ("µM", 1e6), "s": ("ms", 1e3), "1/(M s)": ("1/(µM s)", 1e-6)}
_WIDEST_RATIO = 300.0


def patches_figure(cohorts: pd.DataFrame, patches: pd.DataFrame, flags: pd.Series) -> Figure:
    """A panel for each quantity that varies. Lines join the dots of a patch that is paired."""
    means = cohorts[cohorts["status"] != "fixed"]
    names, places = means.index.unique("parameter"), list(cohorts.index.unique("cohort"))
    rows = math.ceil(len(names) / _COLUMNS)
    size = (max(2.2, 0.5 * len(places)), 2.3)
    figure, axes = new_figure(rows, math.ceil(len(names) / rows), panel=size)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    for ax, name in zip(axes.flat, names, strict=False):
        mean, dots = means.xs(name, level="parameter"), patches.xs(name, level="parameter")
        unit, factor = _SHOWN_AS.get(mean["unit"].iloc[0], (mean["unit"].iloc[0], 1.0))
        jitter = dots.groupby("cohort")["value"].transform(lambda v: np.linspace(-0.3, 0, len(v)))
        x = jitter + [places.index(cohort) for _, cohort in dots.index]
        y, is_own = factor * dots["own"].fillna(dots["value"]), dots["own"].notna()
        for patch in x.index.get_level_values(0)[x.index.get_level_values(0).duplicated()].unique():
            ax.plot(x[patch], y[patch], color="0.8", linewidth=0.8, zorder=1)
        colours = np.where(flags[dots.index] == "", FITTED, IDEAL)
        ax.scatter(
            x, y, 18, np.where(is_own, colours, "white"), edgecolors=colours, label="patches"
        )
        at = [places.index(cohort) + 0.2 for cohort in mean.index]
        ax.vlines(at, factor * mean["lower"], factor * mean["upper"], color="black")
        ax.plot(at, factor * mean["value"], "_", color="black", markersize=11, label="mean")
        slant = 0 if max(map(len, places)) <= 11 else 25
        ax.set_xticks(range(len(places)), map(plain, places), rotation=slant, size=8)
        ax.set(xlim=(-0.6, len(places) - 0.4), ylabel=unit)
        ax.set_title(plain(textwrap.fill(name, 26)), size=9)
        if unit != "1/V":
            ax.set_yscale("log")
            _plain_ticks(ax.yaxis)
    keys = {
        "a patch's own fit": (FITTED, FITTED, True),
        "needs the other patches": (FITTED, "white", patches["own"].isna().any()),
        "flagged": (IDEAL, IDEAL, (flags != "").any()),
    }
    handles = [
        Line2D([], [], marker="o", linestyle="", color=edge, markerfacecolor=face, label=label)
        for label, (edge, face, is_used) in keys.items()
        if is_used
    ]
    handles.append(Line2D([], [], color="black", label="mean and interval"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


def forest_figure(contrasts: pd.DataFrame, without: pd.DataFrame | None, alpha: float) -> Figure:
    """A panel for each cohort, with a row for each ratio. Grey is ``without`` flagged patches."""
    ratios = contrasts.dropna(subset="ratio")
    names, pairs = list(ratios.index.unique("parameter")), ratios.index.droplevel(2).unique()
    columns = min(len(pairs), 3)
    size = (3.2 + 2.6 / columns, 1.3 + 0.27 * len(names))
    figure, axes = new_figure(math.ceil(len(pairs) / columns), columns, panel=size, sharey=True)
    for ax in axes.flat[len(pairs) :]:
        ax.remove()
    ends = ratios[["ratio", "lower", "upper"]].stack()
    reach = 1.1 * np.clip(max(ends.max(), 1 / ends.min()), 2, _WIDEST_RATIO)
    for ax, pair in zip(axes.flat, pairs, strict=False):
        ax.axvline(1, color="0.75", linewidth=0.8)
        for table, colour, drop, label in [
            (ratios, FITTED, 0, "all patches"),
            (without, LATENCY, 0.3, "without the flagged"),
        ]:
            if table is not None:
                own = table[table.index.droplevel(2) == pair].droplevel([0, 1]).reindex(names)
                y, face = (
                    np.arange(len(own)) + drop,
                    np.where(own["p_holm"] < alpha, colour, "white"),
                )
                ax.hlines(y, own["lower"], own["upper"], color=colour, label=label)
                ax.scatter(own["ratio"], y, 24, face, edgecolors=colour, zorder=3)
        ax.set(xscale="log", xlim=(1 / reach, reach), ylim=(len(names) - 0.3, -0.7))
        ax.set_yticks(range(len(names)), [plain(textwrap.fill(n, 34)) for n in names], size=8)
        ax.set_title(plain("{} over {}".format(*pair)), size=10)
        ax.set_xlabel(f"Ratio (filled if Holm's p < {alpha:g})")
        _plain_ticks(ax.xaxis)
    if without is not None:
        entries = axes[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    return figure


def _plain_ticks(axis: Axis) -> None:
    """A few plain numbers on a logarithmic axis, however short its range."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 150 * low else (1,)
    axis.set_major_locator(MaxNLocator(4) if high < 3.9 * low else LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
    axis.set_tick_params(labelsize=8)
