"""Everyday measurements of several records, with the i–V line and the Hill curve through them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import optimize, special

from ionchan.analysis.activity import BLOCKS, MARGIN, Activity
from ionchan.analysis.methods import counted, listed, record_sentences
from ionchan.analysis.result import Drawn, flagged
from ionchan.base.arrays import Floats
from ionchan.base.errors import located
from ionchan.base.notices import Notice, note, warning
from ionchan.base.tables import Summary, formatted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AMPERES = {"A": 1.0, "nA": 1e-9, "pA": 1e-12, "fA": 1e-15}
_SHOWN = {"S": ("pS", 1e12), "V": ("mV", 1e3), "M": ("uM", 1e6)}
_CLUSTER_OPENINGS = 10
"""Groups with fewer openings on average are bursts, whose Popen is not the channel's."""
_CURVED = 0.1
_SAME_STEP = 0.06
"""Steps that differ by less than this share of the largest level count as equal."""

_Fits = dict[str, tuple[float, float, str]]
"""The value, error and unit of each quantity."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Measurements(Drawn):
    """What records show with no mechanism. `measure` returns one.

    Numbers are in seconds, volts and molar, and currents in each record's ``unit``. A column whose
    name ends in ``_se`` is a standard error.

    Attributes
    ----------
    records : DataFrame
        Each record's ``npo``, its ``channels``, the chance of ``one_more``, ``popen`` (which is NPo
        over the channels), ``cluster_popen`` if it has a t_crit, one channel's ``amplitude`` and,
        for sweeps, the share of ``blanks`` and the mean first ``latency``.
    levels : DataFrame
        Each level's ``share`` of the time and its ``amplitude``.
    fits : DataFrame
        From several voltages, the slope ``conductance`` and the ``reversal`` potential. From
        several concentrations, the ``ec50``, the ``hill`` slope and ``popen_max``.
    histograms : DataFrame
        Counts of all points, and of the fitted amplitudes of openings.
    ensemble, latencies : DataFrame
        For sweeps: their average, and each one's first latency.
    """

    records: pd.DataFrame
    levels: pd.DataFrame
    fits: pd.DataFrame
    histograms: pd.DataFrame
    ensemble: pd.DataFrame
    latencies: pd.DataFrame
    _activities: tuple[Activity, ...]

    _FIGURE = "measurements.png"
    _TABLES: ClassVar[dict[str, str]] = {
        name: f"{name}.csv"
        for name in ("records", "levels", "fits", "histograms", "ensemble", "latencies")
    }

    def figure(self) -> "Figure":
        """A new figure of each record's NPo, and of any i–V line and Hill curve."""
        from ionchan.plots.measurements import overview_figure

        values = self.fits["value"]
        line = None
        if "conductance" in values:
            size = _AMPERES.get(self.records["unit"].iloc[0], 1.0)
            line = values["conductance"] / size, values["reversal"]
        return overview_figure(self.records, self.fits, line, _responses(self.records))

    def _figures(self) -> dict[str, "Figure"]:
        from ionchan.plots.measurements import amplitudes_figure, sweeps_figure

        figures = {self._FIGURE: self.figure()}
        if len(self.histograms):
            figures["amplitudes.png"] = amplitudes_figure(self.histograms, self.records)
        if len(self.ensemble):
            figures["sweeps.png"] = sweeps_figure(self.ensemble, self.latencies, self.records)
        return figures

    def summary(self) -> Summary:
        """Each value with its standard error."""
        records = self.records.assign(
            voltage=1e3 * self.records["voltage"], concentration=1e6 * self.records["concentration"]
        )
        records["one_more"] = records["one_more"].round(4)
        headings = {"voltage": "mV", "concentration": "uM", "duration": "time (s)"}
        records = records.drop(columns="cluster_openings").rename(columns=headings)
        tables = {"Records": _with_errors(records).T}
        if len(self.levels) > 2 * len(records):
            tables["Levels"] = _with_errors(self.levels)
        if len(self.fits):
            units, sizes = zip(*(_SHOWN.get(u, (u, 1.0)) for u in self.fits["unit"]), strict=True)
            fits = self.fits[["value", "se"]].mul(sizes, axis=0)
            tables["Across records"] = formatted(fits).assign(unit=units).rename_axis(None)
        facts = {"Records": f"{len(records)}", "Errors": "± one standard error"}
        return Summary(self.title or "Measurements", facts, tables, self.notes)

    def _methods(self) -> Iterator[str]:
        traces = [each.idealisation for each in self._activities if each.idealisation is not None]
        if traces:
            ways = {"threshold": "half-amplitude threshold", "hmm": "a hidden Markov model"}
            used = listed(sorted({ways[found.calibration.idealiser.method] for found in traces}))
            yield f"Traces were idealised by {used}, after the baseline was subtracted."
        yield from record_sentences([each.record for each in self._activities])
        yield (
            f"In {counted(len(self.records), 'record')}, NPo was the mean number of open channels, "
            f"with a jackknife standard error from {BLOCKS} blocks of time. Popen was NPo over the "
            "number of channels, which unless stated was the most that were open at once."
        )
        if self.records["amplitude"].notna().any():
            yield (
                f"Amplitudes were time-weighted means over events longer than {2 * MARGIN:g} dead "
                f"times{', away from their edges' * bool(traces)}."
            )
        if "conductance" in self.fits.index:
            yield (
                "The slope conductance and reversal potential are from a line fitted to "
                f"the amplitudes at {self.records['voltage'].nunique()} voltages."
            )
        if "ec50" in self.fits.index:
            points = _responses(self.records)
            within = " within clusters" * bool(self.records["cluster_popen"].notna().any())
            yield (
                f"The Hill equation was fitted by weighted least squares to Popen{within} at "
                f"{points['concentration'].nunique()} concentrations."
            )
        if len(self.latencies):
            yield "A sweep with no opening as long as the dead time counted as blank."


def measurements_of(activities: Sequence[Activity], inputs: Sequence[Path] = ()) -> Measurements:
    """See `measure`."""
    rows, notes = {}, []
    ligand = _varied_ligand(activities)
    parts: dict[str, dict[Any, pd.DataFrame]] = {
        name: {} for name in ("levels", "histograms", "ensemble", "latencies")
    }
    for number, each in enumerate(activities, start=1):
        with located(each.name):
            rows[number], parts["levels"][number] = _row(each, ligand), each.levels
            for kind, (counts, edges) in each.histograms().items():
                columns = {"kind": kind, "lower": edges[:-1], "upper": edges[1:], "count": counts}
                parts["histograms"][number, kind] = pd.DataFrame(columns).assign(record=number)
            if each.has_sweeps:
                parts["ensemble"][number] = each.ensemble()
                sweeps = parts["latencies"][number] = each.latencies()
                rows[number] |= {"sweeps": len(sweeps)}
                for name, column in (("blanks", sweeps["blank"]), ("latency", sweeps["latency"])):
                    rows[number] |= {name: column.mean(), f"{name}_se": column.sem()}
        notes += [notice.about(f"record {number}") for notice in _hints(each, rows[number])]
    records = pd.DataFrame.from_dict(rows, "index").rename_axis("record")
    fits = _line(records, notes) | _hill(records, notes)
    histograms = [table.set_index(["record", "kind"]) for table in parts.pop("histograms").values()]
    return Measurements(
        title="",
        notes=tuple(flagged(n) if n.severity == "warning" else _sentence(n) for n in notes),
        records=records,
        fits=pd.DataFrame(
            list(fits.values()), pd.Index(fits, name="quantity"), ["value", "se", "unit"]
        ),
        histograms=pd.concat(histograms) if histograms else pd.DataFrame(),
        **{
            name: pd.concat(tables, names=["record"]) if tables else pd.DataFrame()
            for name, tables in parts.items()
        },
        _activities=tuple(activities),
        _inputs=tuple(inputs),
    )


def _sentence(notice: Notice) -> Notice:
    return note(notice.code, notice[0].upper() + notice[1:], *notice.concerns)


def _varied_ligand(activities: Sequence[Activity]) -> str | None:
    """The one ligand, or of several the only one whose concentration varies."""
    table = pd.DataFrame([each.record.concentrations for each in activities])
    names = list(table.columns if table.shape[1] == 1 else table.columns[table.nunique() > 1])
    return names[0] if len(names) == 1 else None


def _row(each: Activity, ligand: str | None) -> dict[str, Any]:
    record, (npo, error), (channels, one_more) = each.record, each.npo(), each.channels()
    clusters = ("cluster_popen", "cluster_popen_se", "cluster_openings")
    return {
        "name": each.name,
        "voltage": math.nan if record.voltage is None else record.voltage,
        "concentration": record.concentrations.get(ligand or "", math.nan),
        "duration": float(each.intervals.duration[each.intervals.usable].sum()),
        "npo": npo,
        "npo_se": error,
        "channels": channels,
        "one_more": one_more,
        "popen": npo / channels,
        "popen_se": error / channels,
        **dict(zip(clusters, each.within_clusters(), strict=True)),
        **dict(zip(("amplitude", "amplitude_se"), each.amplitude(), strict=True)),
        "unit": each.unit if len(each.events) else None,
    }


def _hints(each: Activity, row: dict[str, Any]) -> Iterator[Notice]:
    if row["one_more"] > 0.05:
        yield note(
            "channels-uncertain",
            f"one more channel could well have gone unseen, so popen, which is NPo / "
            f"{row['channels']}, is an upper limit.",
        )
    elif row["channels"] == 1 and not each.intervals.has_levels:
        yield note(
            "stacks-not-recorded",
            "its file tells only open from closed. one_more holds only if you saw no stacked "
            "opening in the trace.",
        )
    if len(each.levels) != 4:
        return
    sizes = each.levels["amplitude"].abs()
    _, small, large, both = sizes.sort_values()
    slack = _SAME_STEP * both
    if abs(small + large - both) < slack < abs(large - 2 * small):
        none, first, second, together = each.levels["share"][sizes.sort_values().index]
        alone = (first + together) * (second + together) / (none + first + second + together)
        yield warning(
            "two-channel-sizes",
            f"the highest level is the sum of the other two ({both:.3g} ≈ {large:.3g} + "
            f"{small:.3g}), so these may be two channels of different size, and not sub-levels. "
            f"Independent ones would be open together for {alone:.2%} of the time, and these are "
            f"for {together:.2%}. The figures here take them for one channel.",
        )


def _line(records: pd.DataFrame, notes: list[Notice]) -> _Fits:
    """The errors are the larger of those from the points' own errors and from their scatter."""
    points = records.dropna(subset=["voltage", "amplitude"])
    if points["voltage"].nunique() < 2:
        return {}
    if points["unit"].nunique() > 1:
        text = "the currents have different units, so no i–V line was fitted."
        notes.append(warning("mixed-units", text))
        return {}
    unit, current = points["unit"].iloc[0], points["amplitude"].to_numpy()
    design = np.vander(points["voltage"].to_numpy(), 2)
    weights = np.linalg.pinv(design)
    slope, intercept = weights @ current
    left = current - design @ [slope, intercept]
    scatter = left @ left / (len(left) - 2) if len(left) > 2 else math.nan
    covariance = weights * np.fmax(points["amplitude_se"].to_numpy() ** 2, scatter) @ weights.T
    gradient = np.array([intercept / slope**2, -1 / slope])
    if np.abs(left).max() > _CURVED * np.abs(current).max():
        text = (
            f"the i–V relation is not straight: record {points.index[np.abs(left).argmax()]} lies "
            "far from the line. The channel may rectify; else check that record's voltage."
        )
        notes.append(warning("curved-iv", text))
    if slope < 0:
        text = (
            "the current falls as the voltage rises, so one of them has the opposite sign to the "
            "membrane's, as a pipette's potential has in a cell-attached patch."
        )
        notes.append(warning("negative-conductance", text))
    size, name = (_AMPERES[unit], "S") if unit in _AMPERES else (1.0, f"{unit}/V")
    return {
        "conductance": (size * slope, size * math.sqrt(covariance[0, 0]), name),
        "reversal": (-intercept / slope, math.sqrt(gradient @ covariance @ gradient), "V"),
    }


def _responses(records: pd.DataFrame) -> pd.DataFrame:
    """Popen at each concentration: within clusters where there is a t_crit, but not in bursts."""
    points = records[(records["concentration"] > 0) & ~_are_bursts(records)]
    within = points["cluster_openings"].notna()
    columns = {k: points[f"cluster_{k}"].where(within, points[k]) for k in ("popen", "popen_se")}
    return points[["concentration"]].assign(**columns).dropna(subset="popen")


def _are_bursts(records: pd.DataFrame) -> pd.Series:
    return records["cluster_openings"] < _CLUSTER_OPENINGS


def _hill(records: pd.DataFrame, notes: list[Notice]) -> _Fits:
    """If the points scatter by more than their errors, the fit's errors are scaled up to suit."""
    if records["concentration"].nunique() < 2:
        return {}
    if (bursts := records.index[_are_bursts(records)]).size:
        text = (
            f"the groups of record {listed(map(str, bursts))} are bursts, too brief for "
            "their Popen to be the channel's. They are left out of the Hill fit."
        )
        notes.append(note("bursts-left-out", text))
    points = _responses(records)
    if points["concentration"].nunique() < 3 or records["voltage"].nunique() > 1:
        text = "a Hill fit needs three concentrations or more, all at one voltage."
        notes.append(note("no-hill-fit", text))
        return {}
    logs, popen = np.log(points["concentration"].to_numpy()), points["popen"].to_numpy()
    errors = np.maximum(points["popen_se"].fillna(points["popen_se"].max()).fillna(1), 1e-4)

    def misses(x: Floats) -> Floats:
        return (x[2] * special.expit(x[1] * (logs - x[0])) - popen) / errors.to_numpy()

    middle = logs[np.abs(popen - popen.max() / 2).argmin()]
    start = [middle, math.copysign(1, np.polyfit(logs, popen, 1)[0]), min(popen.max(), 0.999)]
    found = optimize.least_squares(misses, start, bounds=([-50, -20, 0], [10, 20, 1]))
    if not found.success or np.linalg.cond(found.jac) > 1e7:
        notes.append(warning("no-hill-fit", "these values of Popen do not determine a Hill curve."))
        return {}
    scale = max(2 * found.cost / (len(logs) - 3), 1) if len(logs) > 3 else 1
    spread = np.sqrt(scale * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    if not logs.min() < found.x[0] < logs.max():
        text = "the EC50 lies outside the concentrations, so it is an extrapolation."
        notes.append(warning("ec50-extrapolated", text))
    if len(logs) == 3:
        notes.append(note("hill-exact", "three points fix a Hill curve, and cannot test it."))
    ec50 = math.exp(found.x[0])
    return {
        "ec50": (ec50, ec50 * spread[0], "M"),
        "hill": (found.x[1], spread[1], ""),
        "popen_max": (found.x[2], spread[2], ""),
    }


def _with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """As text, with each error beside its value and no empty column."""
    table = table.dropna(axis=1, how="all")
    text = formatted(table)
    for name in [name for name in table if name.endswith("_se")]:
        errors = table[name].map(lambda error: "" if pd.isna(error) else f" ± {error:.2g}")
        text[name.removesuffix("_se")] += errors
        del text[name]
    return text
