"""A record's dwell times under the densities that a mechanism predicts."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.experiment.experiment import Experiment, conditions_of, layouts_of
from ionchan.fitting.estimate import Estimate
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.joint import distributions_of
from ionchan.likelihood.placing import LATENCY
from ionchan.model.elements import SIDES
from ionchan.omission.dwells import equilibrium_curve
from ionchan.plots.arguments import as_axes, as_problem
from ionchan.plots.axes import draw_density, dwell_histogram, new_figure, plain, save_figure
from ionchan.plots.colours import kind_colours
from ionchan.plots.panels import VIEW_STYLES, finish
from ionchan.plots.ticks import freeze_axes
from ionchan.records.dead_time import IDEAL

_NEGLIGIBLE = 1e-8
_HEADROOM = 2.5
"""How far a curve may stretch the axis of counts before it is cut off."""
_MOST_COLUMNS = 3


def plot_histogram(
    source: Experiment | Estimate, kind: str, *, record: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw a record's times of one ``kind``, with the apparent and the ideal density.

    ``kind`` is ``"open"``, ``"closed"``, another class or, for sweeps, ``"first latency"``. Both
    curves are conditioned on the range of the histogram: from the dead time to any ``t_crit``.
    Where the ends of sweeps cut dwells off, the apparent one allows for that, and is drawn alone.
    """
    problem = as_problem(source)
    found = distributions_of(problem, record)
    layout = layouts_of(problem)[record - 1]
    name = kind if kind in found else layout.class_named(kind)
    dwells = found[name]
    if not (dwells.times > 0).any():
        raise InputError(f"the record has no {subject(name)}.")
    t_crit = dwells.longest if dwells.longest < np.inf else None

    ax = as_axes(ax)
    edges = dwell_histogram(
        ax, dwells.times, lower=dwells.shortest, upper=t_crit, sampling=dwells.step,
        label=f"{len(dwells.times):,} dwells", colour=kind_colours(list(found))[name],
    )  # fmt: skip
    highest = _HEADROOM * ax.get_ylim()[1]
    grid = np.geomspace(edges[0], edges[-1], 200)
    draw_density(ax, grid, dwells.density(grid), 1, edges, **_style("apparent"))
    is_whole = layout.start is None and not dwells.unfinished
    if is_whole and (ideal := _ideal(problem, record, name, dwells, grid)) is not None:
        draw_density(ax, grid, ideal, len(dwells.times), edges, **_style("ideal"))
    ax.set_ylim(top=min(ax.get_ylim()[1], highest))
    ax.set_xlabel("First latency (ms)" if name == LATENCY else "Apparent duration (ms)")
    title = subject(name) + ("" if t_crit is None else " up to t_crit")
    finish(ax, plain(title[0].upper() + title[1:]))
    return ax


def subject(kind: str) -> str:
    """What a histogram of this kind counts."""
    if kind == LATENCY:
        return "first latencies"
    if kind in SIDES:
        return f"{kind} times"
    return f"times with {kind}" if kind[0].isdigit() else f"times in {kind}"


def save_histograms(problem: Experiment, path: Path) -> None:
    """Write `histograms_figure`."""
    save_figure(histograms_figure(problem), path, dpi=110)


def histograms_figure(problem: Experiment) -> Figure:
    """The histograms of every record. Each record starts a row."""
    kinds = [
        [name for name, dwells in distributions_of(problem, n).items() if (dwells.times > 0).any()]
        for n in range(1, len(problem.records) + 1)
    ]
    columns = min(max(2, *map(len, kinds)), _MOST_COLUMNS)
    firsts = np.cumsum([0, *(math.ceil(len(names) / columns) for names in kinds)])
    rows = int(firsts[-1])
    figure, axes = new_figure(rows, columns, panel=(5.0, 3.7))
    # Fixed margins take half the time of fitted ones.
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        0.16 / columns, 0.14 / rows, 0.98, 1 - 0.19 / rows, wspace=0.2, hspace=0.5
    )
    for number, (record, names) in enumerate(zip(problem.records, kinds, strict=True), start=1):
        label = textwrap.fill(record.label or f"Record {number}", 55, max_lines=1)
        for name, ax in zip(names, axes[firsts[number - 1] :].flat, strict=False):
            plot_histogram(problem, name, record=number, ax=ax)
            ax.set_title(f"{plain(label)}\n{ax.get_title()}", size=10, pad=20, y=1)
    for ax in axes.flat:
        ax.set_visible(ax.has_data())
        freeze_axes(ax)
    return figure


def _style(view: str) -> dict[str, object]:
    return {"label": view, **VIEW_STYLES[view]}


def _ideal(
    problem: Experiment, record: int, name: str, dwells: Distribution, grid: Floats
) -> Floats | None:
    """The density of true sojourns within the histogram's range, unless it has next to none."""
    chain = conditions_of(problem, record)[0]
    ends = [end for end in (dwells.shortest, dwells.longest) if end < np.inf]
    beyond = equilibrium_curve(chain, IDEAL, name, ends, "survivor", negligible=_NEGLIGIBLE)
    if (share := beyond[0] - beyond[1:].sum()) <= 100 * _NEGLIGIBLE:
        return None
    return equilibrium_curve(chain, IDEAL, name, grid, negligible=_NEGLIGIBLE) / share
