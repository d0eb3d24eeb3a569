"""What the app draws of a record, a mechanism or a result: plain numbers, and figures to export."""

import math
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ionchan.analysis.clusters import Clusters
from ionchan.analysis.currents import curves_of
from ionchan.api.problem import Problem
from ionchan.api.result import FitResult
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError
from ionchan.base.notices import as_notice, notices_json
from ionchan.base.tables import Summary, as_json
from ionchan.experiment.experiment import layouts_of
from ionchan.experiment.record import Record as Record
from ionchan.fitting.mixture import RecordMixtures, critical_times, record_mixtures
from ionchan.likelihood.currents import current_terms
from ionchan.likelihood.joint import distributions_of
from ionchan.model.elements import Rate, State
from ionchan.model.mechanism import Mechanism
from ionchan.plots import axes, diagnostics
from ionchan.plots.currents import draw_current, outline
from ionchan.plots.export import export_figure
from ionchan.plots.mechanism import Diagram
from ionchan.plots.mixture import mixture_figure
from ionchan.plots.records import dwell_blocks, record_figure
from ionchan.records import Intervals
from ionchan.records.dead_time import apparent
from ionchan.records.intervals import clock

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWING = threading.RLock()
"""matplotlib's settings belong to the whole process, so one thread draws at a time."""

_COMPONENTS = 8
_POINTS = 120
_MOST_SWEEPS = 12


def _histogram(
    times: Floats, density: Callable[[Floats], Floats], lower: float, **bins: Any
) -> dict[str, Any]:
    """Counts in log time, and the ``curves`` of expected counts for one or more densities."""
    edges, drawn, counts = axes.dwell_bins(times, lower=lower, **bins)
    grid = np.geomspace(edges[0], edges[-1], _POINTS)
    curves = np.atleast_2d(density(grid)) * grid * math.log(edges[1] / edges[0])
    return {"dwells": len(times), "edges": drawn, "counts": counts, "times": grid, "curves": curves}


def mixtures_of(record: Record) -> RecordMixtures:
    return record_mixtures(record, _COMPONENTS)


def mixture_view(found: RecordMixtures) -> dict[str, Any]:
    """Each class's histogram and components, and the values of ``t_crit`` that they suggest."""
    classes, closed = {}, found.classes["closed"].best
    for name, look in found.classes.items():
        best = look.best

        def density(at: Floats, look: Any = look) -> Floats:
            return look.best.count * look.best.component_densities(at) * look.watched(at)

        classes[name] = _histogram(look.times, density, best.dead_time, sampling=best.sampling)
        classes[name] |= {"time_constants": best.time_constants, "areas": best.areas}
    return {
        "classes": classes,
        "t_crit": [vars(own) for own in critical_times(closed) if own.t_crit > closed.dead_time],
        "notices": notices_json(found.warnings),
    }


def stability_view(record: Record) -> dict[str, Any]:
    """The mean dwells and the open probability in blocks along the record, and its warnings."""
    view: dict[str, Any] = {"notices": notices_json(record.warnings, record.notes)}
    if isinstance(intervals := record.intervals, Intervals):
        dwells, starts = apparent(intervals, record.timing.dead_time, by_level=False)
        times = clock(intervals)
        middles, size, totals, counts = dwell_blocks(dwells, times[starts])
        with np.errstate(invalid="ignore"):
            (opened, closed), share = totals / counts, totals[0] / totals.sum(axis=0)
        view |= {"times": middles, "size": size, "open": opened, "closed": closed, "popen": share}
        view |= {"duration": times[-1], "excluded": record.exclude}
    return view


def clusters_view(found: Clusters) -> dict[str, Any]:
    """The tables of a record's clusters, modes and stretches, and the ``t_crit`` that was used."""
    return as_json(found) | {"notices": summary_view(found.summary())["notices"]}


def density_view(problem: Problem, number: int, values: Mapping[str, float]) -> dict[str, Any]:
    """For each class, a record's histogram under the density that the mechanism predicts."""
    problem = problem.with_values(values) if values else problem
    view = {}
    for name, own in distributions_of(problem, number).items():
        if (own.times > 0).any():
            bins = {"upper": own.longest if own.longest < np.inf else None, "sampling": own.step}
            try:
                found = _histogram(own.times, own.density, own.shortest, **bins)
            except ComputationError as error:
                found = _histogram(own.times, np.zeros_like, own.shortest, **bins)
                found["error"] = str(error)
            view[name] = found | {"title": diagnostics.subject(name)}
    return view


def current_view(problem: Problem, number: int, values: Mapping[str, float]) -> list[Any]:
    """Some sweeps of a macroscopic current, each as ``recorded`` and as ``fitted``, in amperes."""

    def line(times: Floats, current: Floats) -> dict[str, Floats]:
        return dict(zip(("times", "values"), outline(times, current), strict=True))

    sweeps = curves_of(problem.with_values(values) if values else problem, number)
    return [
        {
            "recorded": line(sweep.times, np.where(sweep.used, sweep.recorded, np.nan)),
            "fitted": line(sweep.times, sweep.fitted),
        }
        for sweep in sweeps[:: -(-len(sweeps) // _MOST_SWEEPS)]
    ]


def check_conditions(problem: Problem) -> None:
    """Raise unless the mechanism can be put under the conditions of every record and current."""
    for layout in layouts_of(problem):
        layout.chain()
    current_terms(problem)


def places_of(content: Mapping[str, Any]) -> dict[str, Floats]:
    """A place for each state of a spec, in steps of about 1, or none if they are not connected.

    Only the arrows count, so a mistake in a value does not move the diagram.
    """
    try:
        classes = content.get("classes", {"open": {"level": 1}})
        kinds = {name: "open" if kind.get("level") else "closed" for name, kind in classes.items()}
        states = [State(k, kinds.get(v["class"], "closed")) for k, v in content["states"].items()]
        rates = [
            Rate(name, rate["from"], rate["to"], 1.0, ligand=rate.get("ligand"))
            for name, rate in content["rates"].items()
        ]
        diagram = Diagram.of(Mechanism(states, rates))
    except (InputError, KeyError, TypeError):
        return {}
    steps = np.abs(np.diff(diagram.places[diagram.links], axis=1)).max(axis=(0, 1))
    places = (diagram.places - diagram.places.min(axis=0)) / np.maximum(steps, 1e-6) * [1, -1]
    return dict(zip(content["states"], places, strict=True))


def summary_view(summary: Summary) -> dict[str, Any]:
    """A summary's facts and notices, and its tables as rows of text."""
    tables = []
    for heading, table in summary.tables.items():
        rows = [
            [", ".join(map(str, name)) if isinstance(name, tuple) else str(name), *map(str, cells)]
            for name, *cells in table.itertuples()
        ]
        tables.append({"heading": heading, "columns": ["", *map(str, table)], "rows": rows})
    notices = [as_notice(text, "note").as_json() for text in summary.notes]
    for notice in notices:
        if notice["text"].startswith("Warning: "):
            notice |= {"severity": "warning", "text": notice["text"].removeprefix("Warning: ")}
    return {"title": summary.title, "facts": summary.facts, "tables": tables, "notices": notices}


def fit_view(result: FitResult[Problem]) -> dict[str, Any]:
    """A fit's summary, and its estimates as numbers."""
    table = result.table()
    return summary_view(result.summary()) | {
        "converged": result.converged,
        "values": result.params.to_dict(),
        "errors": table["se"].to_dict(),
        "units": table["unit"].to_dict(),
        "doubtful": result.poorly_determined if result.converged else [],
    }


def histograms_figure(found: RecordMixtures, record: Record) -> "Figure":
    return mixture_figure(found, record.label)


def stability_figure(record: Record) -> "Figure":
    timing = record.timing
    return record_figure(record.intervals, timing.dead_time, timing.t_crit, timing.sampling)


def mechanism_figure(source: Problem | FitResult[Problem]) -> "Figure":
    fit = source if isinstance(source, FitResult) else None
    mechanism = (source.problem if isinstance(source, FitResult) else source).mechanism
    diagram = Diagram.of(mechanism, fit.poorly_determined if fit and fit.converged else ())
    figure, ((ax,),) = axes.new_figure(panel=diagram.size())
    diagram.draw(ax)
    return figure


def densities_figure(source: Problem | FitResult[Problem], number: int) -> "Figure":
    found = distributions_of(diagnostics.as_problem(source), number)
    names = [name for name, own in found.items() if (own.times > 0).any()]
    figure, panels = axes.new_figure((len(names) + 1) // 2, 2)
    for ax, name in zip(panels.flat, names, strict=False):
        diagnostics.plot_histogram(source, name, record=number, ax=ax)
    if len(names) % 2:
        panels[-1, -1].remove()
    return figure


def current_figure(problem: Problem, number: int) -> "Figure":
    figure, ((ax,),) = axes.new_figure(panel=(9.0, 5.5))
    ax.remove()
    draw_current(figure, curves_of(problem, number))
    return figure


def export(draw: Callable[[], "Figure"], path: Path) -> None:
    """Write a figure at the width of a journal's page, with its data beside any drawing."""
    with DRAWING:
        export_figure(draw(), path, "page", ())
