"""Figures of a record's clusters, of its bursts beside a mechanism's, and of its modes."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from ionchan.base.arrays import Integers
from ionchan.plots.axes import (
    FITTED,
    MS_PER_SECOND,
    dwell_histogram,
    log_time_axis,
    new_figure,
    plain,
)
from ionchan.records.clusters import Openings
from ionchan.records.dead_time import changes
from ionchan.records.sampling import Timing

_MODE_COLOURS = ("#7f7f7f", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00")
"""From mode 0, which is of several channels."""
_MOST_DRAWN = 5000
"""More points than this are drawn as pixels, even in a drawing."""
_FEW_OPENINGS = 5
_MOST_BLOCKS, _SMALLEST_BLOCK = 400, 25


def clusters_figure(table: pd.DataFrame, title: str) -> Figure:
    """Each cluster as a point, whose area grows with its openings, and a histogram of Popen."""
    figure, ((in_time, spread), (means, other)) = new_figure(2, 2)
    several = table[table["openings"] > 1]
    _points(in_time, several, "start", "popen")
    in_time.set(xlabel="Start (s)", ylabel="Popen", ylim=(0, 1.04))
    in_time.set_title("Clusters of two or more openings")
    if len(in_time.get_legend_handles_labels()[1]) > 1:
        in_time.legend(fontsize=8)

    large = table["popen"][table["openings"] >= _FEW_OPENINGS]
    spread.stairs(*np.histogram(large, 20, (0, 1)), fill=True, color="0.6")
    spread.set(xlabel="Popen", ylabel="Clusters", xlim=(0, 1))
    spread.yaxis.set_major_locator(MaxNLocator(integer=True))
    spread.set_title(f"With {_FEW_OPENINGS} or more openings (n = {len(large):,})")

    times = ["duration", "mean_open", "mean_closed"]
    in_ms = several.assign(**{name: several[name] * MS_PER_SECOND for name in times})
    _points(means, in_ms, "mean_closed", "mean_open")
    means.set(ylabel="Mean open time (ms)", title="Mean dwells")
    if len(several):
        log_time_axis(means, "Mean closed time (ms)")
        _log_y(means)
    if table["amplitude"].notna().any():
        _points(other, table, "start", "amplitude")
        other.set(xlabel="Start (s)", ylabel="Amplitude (the file's unit)", title="Amplitude")
        other.set_ylim(*sorted([0, 1.1 * max(table["amplitude"].dropna(), key=abs)]))
    else:
        _points(other, in_ms, "duration", "popen")
        other.set(ylabel="Popen", ylim=(0, 1.04), title="Popen and length")
        if len(several):
            log_time_axis(other, "Length (ms)")
    figure.suptitle(plain(f"Clusters of {title}"))
    return figure


def _points(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    for (mode, stacked), rows in table.groupby(["mode", "stacked"]):
        colour = _MODE_COLOURS[mode]
        name = f"mode {mode}" + ", stacked" * stacked if mode else "several channels"
        ax.scatter(
            rows[x], rows[y], 4 + 56 * np.sqrt(rows["openings"] / table["openings"].max()),
            facecolors="none" if stacked else colour, edgecolors=colour, linewidths=1.0 * stacked,
            alpha=0.85 if len(table) < 200 else 0.4, label=name, rasterized=len(rows) > _MOST_DRAWN,
        )  # fmt: skip


def _log_y(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    widen = math.sqrt(max(12 * low / high, 1))
    ax.set_ylim(low / widen, high * widen)
    if high < 50 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.tick_params(axis="y", which="minor", labelleft=False)


def bursts_figure(
    table: pd.DataFrame, predicted: pd.DataFrame | None, timing: Timing, title: str
) -> Figure:
    """The distributions of length and of the number of openings, beside any ``predicted`` ones."""
    figure, ((lengths, counts),) = new_figure(1, 2)
    shortest = max(timing.dead_time.open, float(table["duration"].min()) / 2)
    edges = dwell_histogram(lengths, table["duration"], lower=shortest, label="observed")
    lengths.set(xlabel="Length (ms)", ylabel="Bursts per bin (square-root scale)")
    lengths.set_title(f"Lengths (n = {len(table):,})")
    numbers = np.unique(np.geomspace(1, table["openings"].max() + 1, 200).round())
    samples = [(table, {"label": "observed", "color": "0.3"})]
    if predicted is not None:
        style = {"label": "mechanism", "color": FITTED}
        expected = np.histogram(predicted["duration"], edges)[0] * len(table) / len(predicted)
        lengths.plot(np.sqrt(edges[1:] * edges[:-1]) * MS_PER_SECOND, expected, **style)
        lengths.set_ylim(0, max(lengths.get_ylim()[1], 1.1 * expected.max()))
        samples.append((predicted, style))
    for sample, style in samples:
        shares = 1 - np.searchsorted(np.sort(sample["openings"]), numbers) / len(sample)
        counts.plot(numbers[shares > 0], shares[shares > 0], drawstyle="steps-pre", **style)
    log_time_axis(counts, "Openings")
    _log_y(counts)
    counts.set(ylabel="Share with at least so many", title="Openings to a burst or cluster")
    if predicted is not None:
        lengths.legend(frameon=False)
        counts.legend(frameon=False)
    figure.suptitle(plain(f"Bursts or clusters of {title}"))
    return figure


def modes_figure(openings: Openings, labels: Integers, timing: Timing, title: str) -> Figure:
    """Stability within clusters, with the gaps taken out, and each mode's dwell times."""
    figure, ((popen, means), (opened, closed)) = new_figure(2, 2)
    size = max(_SMALLEST_BLOCK, len(openings) // _MOST_BLOCKS)
    count = max(len(openings) // size, 1)
    blocks = openings.totals(np.arange(len(openings)) * count // len(openings))
    middles = blocks["duration"].cumsum() - blocks["duration"] / 2
    popen.plot(middles, blocks["popen"], ".-", color="0.15", lw=0.7, ms=3, label="Popen")
    popen.set(ylabel="Popen", ylim=(0, 1.02), title=f"Popen over {size:,} openings")
    for kind, colour in (("open", "0.1"), ("closed", "0.55")):
        values = blocks[f"mean_{kind}"] * MS_PER_SECOND
        means.plot(middles, values, ".-", color=colour, lw=0.7, ms=3, label=kind)
    _log_y(means)
    means.set(ylabel="Mean duration (ms)", title="Mean dwells")
    means.legend(ncols=2, fontsize=8, loc="best")
    elapsed = np.append(0, np.cumsum(openings.open + openings.closed))
    begins = np.flatnonzero(changes(labels))
    spans = np.column_stack([elapsed[begins], np.diff(elapsed[np.append(begins, len(labels))])])
    for ax in (popen, means):
        ax.set(xlabel="Time within clusters (s)", xlim=(0, elapsed[-1]))
        for mode in np.unique(labels) if labels.max() > 1 else ():
            ax.broken_barh(
                spans[labels[begins] == mode].tolist(), (0, 1), transform=ax.get_xaxis_transform(),
                color=_MODE_COLOURS[mode], alpha=0.25, linewidth=0, label=f"_mode {mode}",
            )  # fmt: skip
    for ax, kind, times in ((opened, "open", openings.open), (closed, "closed", openings.closed)):
        lower, top = getattr(timing.dead_time, kind) or times[times > 0].min(initial=1e-3), 1.0
        for mode in range(1, labels.max() + 1):
            dwell_histogram(
                ax, times[labels == mode], lower=lower, upper=1.01 * float(times.max()) or None,
                label=f"mode {mode}", sampling=timing.sampling, colour=_MODE_COLOURS[mode],
            )  # fmt: skip
            ax.patches[-1].set(fill=labels.max() == 1, linewidth=1.3)
            top = max(top, ax.get_ylim()[1])
        ax.set(ylim=(0, top), title=f"Apparent {kind} times")
    if labels.max() > 1:
        closed.legend(frameon=False, fontsize=8)
    figure.suptitle(plain(f"Stability and modes of {title}"))
    return figure
