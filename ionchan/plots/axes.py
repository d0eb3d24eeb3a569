"""What all figures share: their colours, panels and legends, and the axes for dwell times."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator
from numpy.typing import ArrayLike, NDArray

OPEN, CLOSED, FITTED, IDEAL = "#2ca02c", "#9467bd", "#1f77b4", "#d62728"
LATENCY = "#7f7f7f"
_OTHER_LEVELS = ("#ff7f0e", "#17becf", "#8c564b", "#bcbd22", "#e377c2")

MS_PER_SECOND = 1000.0

CLASS_COLOURS = {"open": OPEN, "closed": CLOSED}
VIEW_STYLES: dict[str, dict[str, Any]] = {
    "ideal": {"color": IDEAL, "linestyle": "--", "linewidth": 1.2},
    "apparent": {"color": FITTED, "linestyle": "-", "linewidth": 1.6},
}


def class_colours(names: Sequence[str]) -> dict[str, str]:
    """The colours of classes that are given by rising level. The highest is the open one."""
    between = [_OTHER_LEVELS[i % len(_OTHER_LEVELS)] for i in range(len(names) - 2)]
    return dict(zip(names, [CLOSED, *between, OPEN], strict=False))


def kind_colours(kinds: Sequence[str]) -> dict[str, str]:
    """The same for a record's kinds of dwell: open classes by rising level, then closed ones."""
    opened = list(kinds[: kinds.index("closed")])
    return {**dict.fromkeys(kinds, LATENCY), **class_colours(["closed", *opened])}


def pale(colour: str) -> tuple[float, ...]:
    """A tint of ``colour``, to fill what it outlines."""
    return tuple(0.78 + 0.22 * part for part in to_rgb(colour))


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.8, 3.4), **subplots: Any
) -> tuple[Figure, NDArray[Any]]:
    """A figure and its ``rows`` by ``columns`` array of axes, each ``panel`` inches in size."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **subplots)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


class Panel:
    """A figure of one Axes, which is drawn on again and again.

    Making axes and their ticks, and fitting margins to their labels, would take longer than
    drawing the data. So the margins are fixed. ``size`` is in inches.
    """

    _LEFT, _BOTTOM, _RIGHT, _TOP = 0.74, 0.46, 0.16, 0.52

    def __init__(self, size: tuple[float, float], *, heading: float = 0.0) -> None:
        """``heading`` is further room above the axes, in inches."""
        self.figure = Figure(figsize=size)
        width = size[0] - self._LEFT - self._RIGHT
        height = size[1] - self._BOTTOM - self._TOP - heading
        box = np.divide([self._LEFT, self._BOTTOM, width, height], size * 2)
        self._ax = self.figure.add_axes(tuple(box))
        self._ax.spines[["top", "right"]].set_visible(False)
        self._ax.xaxis.set_label_coords(0.5, -0.27 / height)
        self._ax.yaxis.set_label_coords(-0.56 / width, 0.5)

    def cleared(self) -> Axes:
        """Its Axes with no data or legend, and linear scales that follow the next data."""
        ax = self._ax
        for artist in filter(None, [*ax.lines, *ax.patches, *ax.collections, ax.get_legend()]):
            artist.remove()
        ax.containers.clear()
        ax.relim()
        ax.set(xscale="linear", yscale="linear", xlim=(0, 1), ylim=(0, 1), autoscale_on=True)
        return ax


def as_axes(ax: Axes | None, size: tuple[float, float] = (5.2, 3.8)) -> Axes:
    """``ax``, or else new axes from pyplot, which a notebook or ``plt.show()`` will show."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    new = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(text: object) -> str:
    """Users' text, made safe from mathtext and from being hidden in a legend."""
    safe = str(text).replace("$", r"\$")
    return f" {safe}" if safe.startswith("_") else safe


def dwell_histogram(
    ax: Axes,
    durations: ArrayLike,
    *,
    lower: float,
    upper: float | None = None,
    label: str | None = None,
    sampling: float | None = None,
    colour: str = "0.45",
) -> NDArray[np.float64]:
    """Draw a histogram in log time with square-root counts (Sigworth & Sine 1987).

    The bins are equal in log time, and run from ``lower`` to ``upper`` or the longest duration. A
    ``lower`` of zero stands for the shortest positive duration. Arguments and the returned edges
    are in seconds; the axis is in milliseconds.

    With a ``sampling`` interval, each edge is drawn on a half sample, and each count is scaled to
    the width that its bin would have had. The edges that are returned are still the equal ones.
    """
    edges, drawn, counts = dwell_bins(durations, lower=lower, upper=upper, sampling=sampling)
    ax.stairs(
        counts, drawn * MS_PER_SECOND, fill=True, facecolor=pale(colour), edgecolor=colour,
        linewidth=0.8, label=label,
    )  # fmt: skip
    log_time_axis(ax)
    ax.set_yscale("function", functions=(_signed_root, _signed_square))
    ax.yaxis.set_major_locator(_RootLocator())
    ax.set_xlim(edges[0] * MS_PER_SECOND / 1.3, edges[-1] * MS_PER_SECOND * 1.3)
    ax.set_ylim(0, 1.35 * max(counts.max(), 1))
    ax.set_ylabel("Dwells per bin (square-root scale)")
    return edges


def dwell_bins(
    durations: ArrayLike, *, lower: float, upper: float | None = None, sampling: float | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[Any]]:
    """The equal edges of a `dwell_histogram`, the edges that are drawn, and the counts."""
    times = np.asarray(durations, dtype=np.float64)
    times = times[times > 0]
    if sampling is not None:
        lower = max(lower, sampling / 2)
        upper = upper or float(times.max(initial=lower)) + sampling / 2
    if lower <= 0:
        lower = float(times.min()) if len(times) else 1e-6
    if upper is None:
        upper = float(times.max(initial=lower))
    if upper <= lower:
        upper = 10 * lower
    per_decade = min(max(math.sqrt(len(times)) / 4, 5), 12)
    bins = min(max(math.ceil(per_decade * math.log10(upper / lower)), 8), 200)
    edges = np.geomspace(lower, upper, bins + 1)
    drawn = edges
    if sampling is not None:
        halves = np.round(edges / sampling - 0.5)
        drawn = (np.union1d(halves, max(halves[-1], halves[0] + 1)) + 0.5) * sampling
    # A dwell may fall short of the dead time by rounding, and still belongs in the first bin.
    counts = np.histogram(times, np.concatenate([[drawn[0] * (1 - 2e-6)], drawn[1:]]))[0]
    if sampling is not None:
        counts = counts * math.log(edges[1] / edges[0]) / np.diff(np.log(drawn))
    return edges, drawn, counts


def draw_density(
    ax: Axes, times: ArrayLike, density: ArrayLike, count: float, edges: ArrayLike, **style: Any
) -> Line2D:
    """Draw a density per second as the expected counts per bin, out of ``count`` dwells."""
    times, edges = np.asarray(times, dtype=np.float64), np.asarray(edges, dtype=np.float64)
    expected = count * math.log(edges[1] / edges[0]) * times * np.asarray(density)
    (line,) = ax.plot(times * MS_PER_SECOND, expected, **style)
    peak = expected[np.isfinite(expected)].max(initial=0)
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.1 * peak))
    return line


def log_time_axis(ax: Axes, label: str = "Duration (ms)") -> None:
    """Make the x axis a logarithmic one in milliseconds, with plain numbers."""
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(_NarrowRangeLocator())
    ax.xaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set_xlabel(label)


class _NarrowRangeLocator(Locator):
    """Minor ticks, only where the axis is too short to show two powers of ten.

    Unlabelled ones would take most of the time of drawing a figure.
    """

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high >= 30 * low:
            return []
        places = LogLocator(subs=range(2, 10) if high < 4 * low else [2, 5], numticks=9)
        return [place for place in places.tick_values(low, high) if low <= place <= high]


class _RootLocator(MaxNLocator):
    """Ticks at squares of round numbers, which are evenly spaced on a square-root axis."""

    def __init__(self) -> None:
        super().__init__(nbins=6, steps=[1, 2, 5, 10], integer=True)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.square(super().tick_values(0, math.sqrt(max(vmax, 1))))


def _signed_root(values: ArrayLike) -> Any:
    return np.sign(values) * np.sqrt(np.abs(values))


def _signed_square(values: ArrayLike) -> Any:
    return np.sign(values) * np.square(values)


def titled_figure(
    rows: int, title: str, details: str, *, height: float = 3.2
) -> tuple[Figure, NDArray[Any]]:
    """Two columns of axes, under a title and lines of details."""
    figure, axes = new_figure(rows, 2, panel=(5.0, height))
    lines = [textwrap.fill(line, 110) for line in [title, *details.splitlines()] if line]
    figure.suptitle(plain("\n".join(lines)), size=11)
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.08)
    return figure, axes


def finish(ax: Axes, title: str) -> None:
    """Put the title and legend above the axes, where they hide nothing. Thin crowded ticks."""
    rows = math.ceil(len(ax.get_legend_handles_labels()[1]) / 4)
    ax.set_title(title, size=10, pad=20 + 11 * max(rows - 1, 0))
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8,
        borderaxespad=0, borderpad=0.2, columnspacing=0.9, handlelength=1.5, handletextpad=0.5,
    )  # fmt: skip
    low, high = ax.get_xlim()
    if ax.get_xscale() == "log" and math.log10(high / low) > 7:
        ax.xaxis.set_major_locator(LogLocator(numticks=7))
