"""Profiles, bootstrap samples, the shapes of a Markov test, and the criteria of a comparison."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ionchan.base.arrays import Floats
from ionchan.base.tables import percent
from ionchan.fitting.derived import normal_quantile
from ionchan.plots.axes import new_figure, plain

_COLUMNS = 4
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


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
    low, high = np.nanmin(values), np.nanmax(values)
    if unit != "1/V" and high > 10 * low:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if high < 200 * low else (1,), numticks=5)
        )
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(3 if ax.figure.axes[1:] else 6))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.tick_params(labelsize=8)
    ax.set_xlabel(plain(name) + (f" ({unit})" if unit else ""), size=9)
