"""Figures of inference: profiles, bootstrap samples, the posterior, tests and comparisons."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ionchan.base.arrays import Floats
from ionchan.base.tables import percent
from ionchan.fitting.derived import normal_quantile
from ionchan.plots.axes import FITTED, new_figure, plain

_COLUMNS = 4
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}

_CHAINS = ["0.15", "#ff7f0e", "#17becf", "#e377c2", "#8c564b", "#bcbd22"]
_MOST_TRACES, _MOST_PAIRED, _MOST_POINTS = 40, 8, 2000


def profile_figure(table: pd.DataFrame, points: pd.DataFrame, alpha: float) -> Figure:
    figure, axes = _grid(len(table))
    for name, ax in zip(table.index, axes, strict=False):
        plot_profile(table.loc[name], points.loc[[name]], alpha, ax)
    figure.supylabel("Drop in log-likelihood", size=10)
    figure.suptitle(f"Profiles, and the {percent(alpha)} threshold", size=10)
    return figure


def plot_profile(row: pd.Series, points: pd.DataFrame, alpha: float, ax: Axes) -> None:
    """The points that were computed, joined by a curve that is straight in the drop's root."""
    threshold = normal_quantile(alpha) ** 2 / 2
    values, drops = points["value"].to_numpy(), points["drop"].to_numpy()
    spaced = np.linspace if row["unit"] == "1/V" else np.geomspace
    roots = np.sign(drops) * np.sqrt(np.abs(drops))
    between = np.linspace(roots[:-1], roots[1:], 20).T.ravel()
    ax.plot(spaced(values[:-1], values[1:], 20).T.ravel(), between * np.abs(between), color="C0")
    ax.plot(values, drops, "o", color="C0", ms=3)
    ax.axhline(threshold, **_GUIDE)
    ax.set_ylim(1.1 * min(drops.min(), -0.05 * threshold), 2 * threshold)
    _value_axis(ax, row.name, row["unit"], values)


def bootstrap_figure(table: pd.DataFrame, estimates: pd.DataFrame, alpha: float) -> Figure:
    names = table.index[table["se"].notna()][:60]
    figure, axes = _grid(len(names))
    for name, ax in zip(names, axes, strict=False):
        plot_samples(table.loc[name], estimates[name].dropna().to_numpy(), ax)
    figure.supylabel("Samples", size=10)
    figure.suptitle(f"The estimate, and its {percent(alpha)} limits (dashed)", size=10)
    return figure


def plot_samples(row: pd.Series, values: Floats, ax: Axes) -> None:
    _value_axis(ax, row.name, row["unit"], values)
    spaced = np.geomspace if ax.get_xscale() == "log" else np.linspace
    ax.hist(values, spaced(values.min(), values.max(), 21).tolist(), color="0.8")
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.axvline(row["value"], color="C0")
    for side in ("lower", "upper"):
        ax.axvline(row[side], **_GUIDE)


def shapes_figure(table: pd.DataFrame, rejected: list[str], law: str, alpha: float) -> Figure:
    figure, axes = new_figure(panel=(5.5, 1.4 + 0.3 * len(table)))
    ax = axes[0, 0]
    colours = np.where(table.index.isin(rejected), "C3", "C0")
    ax.hlines(_rows(ax, table.index), table["lower"], table["upper"], colours.tolist())
    ax.scatter(table["shape"], range(len(table)), c=colours, s=18)
    label = f"{law.replace('_', ' ').capitalize()} shape"
    if law in ("gamma", "weibull"):
        ax.axvline(1, **_GUIDE)
        label += " (1 is the exponential)"
    shown = np.append(table[["shape", "lower", "upper"]].to_numpy(), 1.0)
    _value_axis(ax, label, "", shown)
    title = f"{percent(alpha)} intervals; red where rejected after Holm's correction"
    ax.set_title(title, size=10)
    return figure


def comparison_figure(table: pd.DataFrame) -> Figure:
    figure, axes = new_figure(panel=(6.0, 1.4 + 0.5 * len(table)))
    plot_criteria(table, axes[0, 0])
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_criteria(table: pd.DataFrame, ax: Axes) -> None:
    places = np.array(_rows(ax, table.index))
    for name, shift in (("aic", -0.2), ("bic", 0.2)):
        excess, grey = table[f"delta_{name}"], str(0.5 - shift)
        bars = ax.barh(places + shift, excess, 0.38, color=grey, label=name.upper())
        ax.bar_label(bars, fmt="%.1f", padding=2, size=8)
    ax.margins(x=0.12)
    ax.set_xlabel("Excess over the best fit")


def _grid(count: int) -> tuple[Figure, Iterator[Axes]]:
    columns = min(max(count, 1), _COLUMNS)
    size = (3.0, 2.1) if count > 1 else (4.2, 3.0)
    figure, axes = new_figure(math.ceil(max(count, 1) / columns), columns, panel=size)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat


def _rows(ax: Axes, names: Sequence[str]) -> range:
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    return range(len(names))


def _value_axis(ax: Axes, name: str, unit: str, values: Floats) -> None:
    """A few plain numbers, on a logarithmic axis if the ``values`` are far apart."""
    if logarithmic := _is_wide(values, unit):
        ax.set_xscale("log")
    _ticks(ax.xaxis, values, logarithmic, 3 if ax.figure.axes[1:] else 6)
    ax.tick_params(labelsize=8)
    ax.set_xlabel(_label(name, unit), size=9)


@dataclass(frozen=True, match_args=False)
class PosteriorData(Protocol):
    """What the figures read of a result."""

    alpha: float
    table: pd.DataFrame
    priors: pd.DataFrame
    draws: pd.DataFrame
    statistics: pd.DataFrame


def trace_figure(posterior: PosteriorData) -> Figure:
    """Each chain's draws in order, and their histograms, which agree if the chains have mixed."""
    table = posterior.table.loc[posterior.priors.index]
    names = table.index[table["ess"].fillna(0).rank(method="first") <= _MOST_TRACES]
    columns = 1 + (len(names) > 4)
    figure, axes = new_figure(
        math.ceil(len(names) / columns), 2 * columns, panel=(3.0, 1.5 + 1 / len(names)),
        width_ratios=[4, 1] * columns,
    )  # fmt: skip
    panels = axes.reshape(-1, 2)
    for name, (trace, side) in zip(names, panels, strict=False):
        draws, row = posterior.draws[name], table.loc[name]
        side.sharey(trace)
        trace.set_prop_cycle(color=_CHAINS)
        logarithmic = _is_wide(draws, row["unit"])
        trace.set_yscale("log" if logarithmic else "linear")
        _ticks(trace.yaxis, draws, logarithmic)
        for _, chain in draws.groupby("chain"):
            (line,) = trace.plot(chain.to_numpy(), linewidth=0.4, alpha=0.7)
            side.hist(
                chain, _edges(draws, logarithmic), orientation="horizontal", histtype="step",
                color=line.get_color(), linewidth=0.7,
            )  # fmt: skip
        broken = draws[posterior.statistics["diverging"]]
        trace.plot(broken.index.get_level_values("draw"), broken, "kx", ms=4)
        for limit in row[["lower", "upper"]]:
            side.axhline(limit, color="0.4", linewidth=0.8, linestyle="--")
        side.set_axis_off()
        trace.margins(x=0)
        trace.tick_params(labelsize=8)
        title = f"{_label(name, row['unit'])}    R-hat {row['r_hat']:.3f}, ESS {row['ess']:.0f}"
        trace.set_title(title, size=9, loc="left")
    for ax in panels[len(names) :].flat:
        ax.remove()
    figure.supxlabel("Draw", size=10)
    crosses = "; crosses are divergences" * bool(posterior.statistics["diverging"].any())
    figure.suptitle(f"Chains, and {percent(posterior.alpha)} limits (dashed){crosses}", size=10)
    return figure


def pair_figure(posterior: PosteriorData) -> Figure:
    """Each pair of free parameters, or of those with the strongest correlations."""
    draws, units = posterior.draws[posterior.priors.index], posterior.table["unit"]
    strongest = (draws.corr("spearman").abs().fillna(0) - np.eye(draws.shape[1])).max()
    names = draws.columns[strongest.rank(method="first", ascending=False) <= _MOST_PAIRED]
    size = max(1.5, 4.0 / len(names))
    figure, axes = new_figure(len(names), len(names), panel=(size, size), sharex="col")
    shown = draws[:: math.ceil(len(draws) / _MOST_POINTS)]
    broken = draws[posterior.statistics["diverging"]]
    wide = {name: _is_wide(draws[name], units[name]) for name in names}
    for (row, column), ax in np.ndenumerate(axes):
        y, x = names[row], names[column]
        if column > row:
            ax.remove()
            continue
        ax.set_xscale("log" if wide[x] else "linear")
        if column == row:
            ax.hist(draws[x], _edges(draws[x], wide[x]), color="0.7")
            ax.set_yticks([])
            ax.spines["left"].set_visible(False)
        else:
            ax.set_yscale("log" if wide[y] else "linear")
            ax.plot(shown[x], shown[y], ".", ms=2.5, alpha=0.4, color=FITTED, mew=0)
            ax.plot(broken[x], broken[y], "x", ms=3, color="k")
            _ticks(ax.yaxis, draws[y], wide[y])
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(_label(y, units[y]) * (column == 0), size=8)
        _ticks(ax.xaxis, draws[x], wide[x])
        ax.tick_params(labelsize=7)
        ax.tick_params(axis="x", labelrotation=45)
        ax.set_xlabel(_label(x, units[x]) * (row == len(names) - 1), size=8)
    figure.align_labels()
    title = "Draws in pairs" + ", for the most strongly correlated" * (len(names) < draws.shape[1])
    figure.suptitle(title + "; crosses are divergences" * bool(len(broken)), size=10)
    return figure


def _is_wide(values: Floats, unit: str) -> bool:
    return unit != "1/V" and bool(np.nanmax(values) > 10 * np.nanmin(values))


def _edges(draws: pd.Series, logarithmic: bool) -> list[float]:
    return (np.geomspace if logarithmic else np.linspace)(draws.min(), draws.max(), 26).tolist()


def _ticks(axis: Axis, values: Floats, logarithmic: bool, most: int = 3) -> None:
    few_decades = np.nanmax(values) < 200 * np.nanmin(values)
    by_decade = LogLocator(subs=(1, 3) if few_decades else (1,), numticks=5)
    axis.set_major_locator(by_decade if logarithmic else MaxNLocator(most))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _label(name: str, unit: str) -> str:
    return plain(name) + (f" ({unit})" if unit else "")
