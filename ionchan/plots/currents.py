"""The figure of a macroscopic current: its protocol, its fit and its residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ionchan.base.arrays import Booleans, Floats
from ionchan.plots.axes import FITTED, IDEAL, MS_PER_SECOND

_MOST_SWEEPS, _BINS = 16, 1200


@dataclass(frozen=True)
class Curves:
    """The mean of some repeats and its fit, in amperes, and the conditions by their labels."""

    times: Floats
    recorded: Floats
    fitted: Floats
    used: Booleans
    conditions: Mapping[str, Floats]


def draw_current(figure: Figure, sweeps: Sequence[Curves]) -> None:
    """Fill an empty figure. Of a large family, evenly spread sweeps are drawn."""
    sweeps = sweeps[:: -(-len(sweeps) // _MOST_SWEEPS)]
    changing = [
        label
        for label in sweeps[0].conditions
        if np.ptp(np.concatenate([sweep.conditions[label] for sweep in sweeps]))
    ]
    labels = changing or list(sweeps[0].conditions)[:1]
    heights = [1.0] * len(labels) + [3.0, 1.3]
    *above, main, below = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    size = max(np.abs(sweep.fitted).max() for sweep in sweeps)
    scale, unit = (1e6, "µA") if size > 1e-6 else (1e9, "nA") if size > 1e-9 else (1e12, "pA")
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(sweeps)))
    for number, sweep in enumerate(sweeps):
        times, colour = MS_PER_SECOND * sweep.times, shades[number] if sweeps[1:] else FITTED
        for ax, label in zip(above, labels, strict=True):
            ax.plot(*outline(times, sweep.conditions[label]), color=colour, linewidth=1)
            ax.set_ylabel(label)
        recorded = np.where(sweep.used, scale * sweep.recorded, np.nan)
        style = {"color": colour, "linewidth": 0.6, "alpha": 0.7}
        main.plot(*outline(times, recorded), label=None if number else "recorded", **style)
        fitted = outline(times, scale * sweep.fitted)
        main.plot(*fitted, color=IDEAL, linewidth=1, zorder=3, label=None if number else "fitted")
        below.plot(*outline(times, recorded - scale * sweep.fitted), **style)
    main.set_ylabel(f"Current ({unit})")
    main.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    below.axhline(0, color="black", linewidth=0.6)
    below.set(xlabel="Time (ms)", ylabel=f"Residual ({unit})")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0)
    figure.align_ylabels()


def outline(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A long curve as its least and greatest points in each of many bins, in order."""
    if (width := -(-len(values) // _BINS)) <= 2:
        return times, values
    rows = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    ends = [np.where(np.isnan(rows), np.inf, sign * rows).argmin(axis=1) for sign in (1, -1)]
    kept = (np.sort(ends, axis=0) + width * np.arange(len(rows))).T.ravel()
    kept = np.minimum(kept, len(values) - 1)
    return times[kept], values[kept]
