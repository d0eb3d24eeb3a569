"""Dwell-time histograms under their fitted mixtures of exponentials."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ionchan.fitting.mixture import ClassMixtures, RecordMixtures
from ionchan.plots.axes import (
    CLOSED,
    FITTED,
    OPEN,
    class_colours,
    draw_density,
    dwell_histogram,
    new_figure,
    plain,
)

__all__ = ["draw_mixture", "mixture_figure"]


def mixture_figure(found: RecordMixtures, title: str) -> Figure:
    """One panel for each class, and one for each of several open levels."""
    panels = [
        ("Apparent open times", found.classes["open"], OPEN),
        ("Apparent closed times", found.classes["closed"], CLOSED),
    ]
    colours = class_colours(["0", *map(str, found.levels)])
    panels += [(f"Level {n} alone", look, colours[str(n)]) for n, look in found.levels.items()]
    figure, axes = new_figure((len(panels) + 1) // 2, 2, panel=(5.2, 3.9))
    for ax, (heading, look, colour) in zip(axes.flat, panels, strict=False):
        draw_mixture(ax, look, colour)
        ax.set_title(f"{heading} (n = {len(look.times):,})")
    if len(panels) % 2:
        axes[-1, -1].remove()
    figure.suptitle(plain(title))
    return figure


def draw_mixture(ax: Axes, look: ClassMixtures, colour: str) -> None:
    """A histogram, the mixture fitted to it, and each of its components.

    The curves count only the dwells that would end within their segments.
    """
    mixture = look.best
    edges = dwell_histogram(
        ax, look.times, lower=mixture.dead_time, sampling=mixture.sampling, colour=colour
    )
    times = np.geomspace(edges[0], 1.3 * edges[-1], 400)
    densities = mixture.component_densities(times) * look.watched(times)
    label = f"{len(mixture)} exponential{'s' * (len(mixture) > 1)}"
    draw_density(ax, times, densities.sum(axis=0), mixture.count, edges, color=FITTED, label=label)
    if len(mixture) > 1:
        lines = [
            draw_density(ax, times, density, mixture.count, edges, color=FITTED, lw=0.8, ls="--")
            for density in densities
        ]
        lines[0].set_label("components")
    ax.legend(loc="upper right", ncols=2, frameon=False, borderaxespad=0)
