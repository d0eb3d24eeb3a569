"""Figures of everyday measurements: NPo, the i–V line, the Hill curve, amplitudes and sweeps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ionchan.plots.axes import FITTED, MS_PER_SECOND, OPEN, log_time_axis, new_figure, pale, plain

_POINTS: dict[str, Any] = {"fmt": "o", "color": "0.15", "markersize": 4, "capsize": 2}
_MOST_COLUMNS = 3


def overview_figure(
    records: pd.DataFrame,
    fits: pd.DataFrame,
    line: tuple[float, float] | None,
    responses: pd.DataFrame,
) -> Figure:
    """NPo, the i–V ``line`` (a slope in the records' unit, and a reversal) and ``responses``."""
    has_curve = responses["concentration"].nunique() > 1
    figure, (axes,) = new_figure(1, 1 + (line is not None) + has_curve, panel=(4.0, 3.4))
    ax, *others = axes
    by_voltage = records["voltage"].notna().all() and records["voltage"].nunique() > 1
    places = 1e3 * records["voltage"] if by_voltage else records.index
    ax.errorbar(places, records["npo"], records["npo_se"].fillna(0), label="NPo", **_POINTS)
    ax.set(xlabel="Voltage (mV)" if by_voltage else "Record", ylabel="NPo", title="Whole records")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    if not by_voltage:
        ax.set_xlim(0.5, len(records) + 0.5)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if line is not None:
        _draw_line(others[0], records.dropna(subset=["voltage", "amplitude"]), fits, *line)
    if has_curve:
        _draw_hill(others[-1], responses, fits)
    return figure


def _draw_line(
    ax: Axes, points: pd.DataFrame, fits: pd.DataFrame, slope: float, reversal: float
) -> None:
    ax.axhline(0, color="0.7", linewidth=0.6)
    ends = points["voltage"].agg(["min", "max"]).to_numpy()
    if abs(reversal - ends.mean()) < 2 * np.ptp(ends):
        ends = np.array([min(ends[0], reversal), max(ends[1], reversal)])
    ax.plot(1e3 * ends, slope * (ends - reversal), color=FITTED, label="line")
    errors = points["amplitude_se"].fillna(0)
    ax.errorbar(1e3 * points["voltage"], points["amplitude"], errors, label="measured", **_POINTS)
    value, error, unit = fits.loc["conductance"]
    size = f"{1e12 * value:.3g} ± {1e12 * error:.2g} pS, r" if unit == "S" else "R"
    ax.set(xlabel="Voltage (mV)", ylabel=plain(f"Current ({points['unit'].iloc[0]})"))
    ax.set_title(f"{size}eversal {1e3 * reversal:.1f} mV")


def _draw_hill(ax: Axes, points: pd.DataFrame, fits: pd.DataFrame) -> None:
    micromolar = 1e6 * points["concentration"]
    if "ec50" in fits.index:
        ec50, slope, top = fits["value"][["ec50", "hill", "popen_max"]]
        grid = np.geomspace(micromolar.min() / 3, micromolar.max() * 3, 100)
        ax.plot(grid, top / (1 + (1e6 * ec50 / grid) ** slope), color=FITTED, label="Hill curve")
        ax.set_title(f"EC50 {1e6 * ec50:.3g} µM, Hill slope {slope:.2f}")
    ax.errorbar(micromolar, points["popen"], points["popen_se"].fillna(0), label="Popen", **_POINTS)
    log_time_axis(ax, "Concentration (µM)")
    ax.set(ylabel="Popen", ylim=(0, 1.02))


def _title(records: pd.DataFrame, number: int) -> str:
    row = records.loc[number]
    voltage = "" if pd.isna(row["voltage"]) else f", {1e3 * row['voltage']:g} mV"
    return plain(row["name"] + voltage)


def amplitudes_figure(histograms: pd.DataFrame, records: pd.DataFrame) -> Figure:
    """A panel for each histogram. All points are counted on a log scale, to show rare levels."""
    groups = histograms.groupby(level=["record", "kind"])
    has_both = histograms.index.get_level_values("kind").nunique() > 1
    columns = min(len(groups), 2 if has_both or len(groups) == 4 else _MOST_COLUMNS)
    figure, axes = new_figure(-(-len(groups) // columns), columns, panel=(4.4, 2.8))
    for ax, ((number, kind), bins) in zip(axes.flat, groups, strict=False):
        edges, colour = (
            [*bins["lower"], bins["upper"].iloc[-1]],
            OPEN if kind == "fitted" else "0.4",
        )
        ax.stairs(bins["count"], edges, fill=True, fc=pale(colour), ec=colour, lw=0.8, label=kind)
        quantity = "Fitted amplitude" if kind == "fitted" else "Current"
        ax.set_xlabel(plain(f"{quantity} ({records['unit'][number]})"))
        ax.set(ylabel="Openings", title=_title(records, number))
        if kind != "fitted":
            ax.set(ylabel="Samples", yscale="log", ylim=(0.7, 2 * bins["count"].max()))
    for ax in axes.flat[len(groups) :]:
        ax.set_visible(False)
    return figure


def sweeps_figure(ensemble: pd.DataFrame, latencies: pd.DataFrame, records: pd.DataFrame) -> Figure:
    """For each record, the average of its sweeps with its standard error, and first latencies."""
    numbers = ensemble.index.unique("record")
    figure, axes = new_figure(len(numbers), 2, panel=(4.4, 2.8))
    for (average, first), number in zip(axes, numbers, strict=True):
        mean, error = ensemble.loc[number, "npo"], ensemble.loc[number, "npo_se"]
        times, sweeps = mean.index * MS_PER_SECOND, latencies.loc[number]
        average.fill_between(times, mean - error, mean + error, color=pale(OPEN), label="± s.e.")
        average.plot(times, mean, color=OPEN, linewidth=1, label="mean")
        average.set(xlabel="Time (ms)", ylabel="Mean open channels", title=_title(records, number))
        average.set(xlim=(0, times[-1]), ylim=(0, None))
        waits = np.sort(sweeps["latency"].dropna()) * MS_PER_SECOND
        shares = np.r_[0 : len(waits) + 1, len(waits)] / len(sweeps)
        first.plot(
            [0, *waits, times[-1]], shares, drawstyle="steps-post", color="0.15", label="cdf"
        )
        first.set(xlabel="First latency (ms)", ylabel="Share opened by then")
        first.set(xlim=(0, times[-1]), ylim=(0, 1.02))
        first.set_title(f"{len(sweeps):,} sweeps, {sweeps['blank'].mean():.0%} blank")
    return figure
