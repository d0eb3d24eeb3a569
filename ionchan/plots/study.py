"""The bias and the coverage that a simulation study measured."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.stats import binom

from ionchan.base.arrays import Floats
from ionchan.plots.axes import FITTED, IDEAL, plain, titled_figure

_STYLES = {
    "ignored": {"color": IDEAL, "marker": "v"},
    "markov": {"color": "C1", "marker": "s"},
    "saddlepoint": {"color": "C5", "marker": "^"},
    "hybrid": {"color": "C9", "marker": "D"},
    "exact": {"color": FITTED, "marker": "o"},
    "uncorrected": {"color": "C7", "marker": "X"},
}
_LINEAR_UP_TO = 100.0
"""The percentage beyond which an axis that has to go far past it turns logarithmic."""


@dataclass(frozen=True, match_args=False)
class StudyData(Protocol):
    """What the figures read of a result."""

    title: str
    replicates: int
    dwells: int
    table: pd.DataFrame


def study_figure(study: StudyData, names: dict[str, str]) -> Figure:
    """Bias with spread, and coverage: one row of each for every parameter. Ways have ``names``."""
    details = (
        f"{study.replicates:,} replicates, with {study.dwells:,} apparent dwells in each record\n"
        "Bias and spread are over converged fits. A failed fit or missing interval does not cover."
    )
    height = 2.8 + 0.5 * len(study.table.index.unique("parameter"))
    figure, axes = titled_figure(1, study.title, details, height=height)
    plot_bias(study, axes[0, 0])
    plot_coverage(study, axes[0, 1])
    handles, labels = axes[0, 1].get_legend_handles_labels()
    failed = study.table["failed"].groupby("way").first()
    labels = [f"{names[way]} ({failed[way]} failed)" if way in names else way for way in labels]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_bias(study: StudyData, ax: Axes) -> None:
    """As a percentage of the truth, so a parameter whose truth is zero is left out."""
    for rows, places, style in _by_way(study, ax):
        percent = 100 / rows["truth"].abs().where(rows["truth"] != 0)
        bias, spread, error = (rows[name] * percent for name in ("bias", "sd", "bias_se"))
        ax.hlines(places, bias - spread, bias + spread, style["color"], linewidth=5, alpha=0.3)
        ax.errorbar(bias, places, xerr=2 * error, **style)
    ax.axvline(0, color="0.3", linewidth=0.8, zorder=0)
    if np.abs(ax.get_xlim()).max() > 4 * _LINEAR_UP_TO:
        ax.set_xscale("symlog", linthresh=_LINEAR_UP_TO, linscale=2)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.tick_params(axis="x", labelrotation=90)
        ax.autoscale(axis="x")
        # Spread reaches far to the left of any estimate when a few estimates are huge.
        relative = study.table["bias"] / study.table["truth"].abs().replace(0, np.nan)
        ax.set_xlim(left=min(-_LINEAR_UP_TO, 150 * relative.min()))
    ax.set_xlabel("Estimate − truth (% of the truth)")
    ax.set_title("Bias ± 2 s.e., and spread (pale: ± 1 s.d.)", size=10)


def plot_coverage(study: StudyData, ax: Axes) -> None:
    """The band holds 95% of the coverages that a study of this size would find by chance."""
    for rows, places, style in _by_way(study, ax):
        ax.errorbar(100 * rows["coverage"], places, xerr=200 * rows["coverage_se"], **style)
    low, high = 100 * np.array(binom.interval(0.95, study.replicates, 0.95)) / study.replicates
    ax.axvspan(low, high, color="0.88", zorder=0, label="consistent with 95%")
    ax.set(xlim=(-3, 103), xlabel="Replicates whose interval covers the truth (%)")
    ax.set_title("Coverage of 95% intervals ± 2 s.e.", size=10)


def _by_way(study: StudyData, ax: Axes) -> Iterator[tuple[pd.DataFrame, Floats, dict[str, Any]]]:
    """Name the parameters down an axis, and give each way's rows, their places and its style."""
    names, ways = study.table.index.unique("parameter"), study.table.index.unique("way")
    ax.set_yticks(range(len(names)), map(plain, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    for border in np.arange(len(names) - 1) + 0.5:
        ax.axhline(border, color="0.9", linewidth=0.6, zorder=0)
    for number, way in enumerate(ways):
        rows = study.table.xs(way)
        places = names.get_indexer(rows.index) + 0.8 / max(len(ways), 4) * (
            number - (len(ways) - 1) / 2
        )
        yield rows, places, {**_STYLES[way], "label": way, "ls": "", "ms": 4, "linewidth": 1}
