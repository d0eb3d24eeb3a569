"""The traces of a posterior's chains, and its parameters in pairs."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ionchan.base.tables import percent
from ionchan.plots.axes import FITTED, new_figure, plain

_CHAINS = ["0.15", "#ff7f0e", "#17becf", "#e377c2", "#8c564b", "#bcbd22"]
_MOST_TRACES, _MOST_PAIRED, _MOST_POINTS = 40, 8, 2000


@dataclass(frozen=True)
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


def _is_wide(draws: pd.Series, unit: str) -> bool:
    return unit != "1/V" and draws.max() > 10 * draws.min()


def _edges(draws: pd.Series, logarithmic: bool) -> list[float]:
    return (np.geomspace if logarithmic else np.linspace)(draws.min(), draws.max(), 26).tolist()


def _ticks(axis: Axis, draws: pd.Series, logarithmic: bool) -> None:
    few_decades = draws.max() < 200 * draws.min()
    by_decade = LogLocator(subs=(1, 3) if few_decades else (1,), numticks=5)
    axis.set_major_locator(by_decade if logarithmic else MaxNLocator(3))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _label(name: str, unit: str) -> str:
    return plain(name) + (f" ({unit})" if unit else "")
