"""How well a mechanism fits a record: histograms, adjacent dwells and residuals."""

import textwrap
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave
from matplotlib.patches import StepPatch
from scipy.special import betaincinv, kolmogi, ndtr, ndtri

from ionchan.base import files
from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError
from ionchan.experiment.experiment import Experiment, conditions_of, layouts_of
from ionchan.fitting.estimate import Estimate, is_corrected
from ionchan.fitting.residuals import Residuals, autocorrelations, kinds_of
from ionchan.fitting.storage import check_data
from ionchan.likelihood.distributions import Distribution
from ionchan.likelihood.dwells import observation_of, observe
from ionchan.likelihood.joint import distributions_of
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.residuals import LATENCY
from ionchan.model.elements import SIDES
from ionchan.omission.dwells import equilibrium_curve
from ionchan.plots.axes import (
    MS_PER_SECOND,
    VIEW_STYLES,
    Panel,
    as_axes,
    draw_density,
    dwell_histogram,
    finish,
    kind_colours,
    log_time_axis,
    plain,
)
from ionchan.prediction.steady import adjacent_open_means
from ionchan.records import Groups
from ionchan.records.dead_time import IDEAL

_NEGLIGIBLE = 1e-8
_HEADROOM = 2.5
"""How far a curve may stretch the axis of counts before it is cut off."""
_MOST_COLUMNS = 3
_DPI = 110

_RANGES = 10
_FEWEST = 20
"""The fewest closings in a range."""
_BATCHES = 40

_POINTS = 250
_EXTREME = 1e-7
"""A residual nearer than this to 0 or 1, as of a dwell that equals the dead time, is drawn here."""

_DWELLS, _LENGTHS = 200_000, (2.0, 20.0)
"""A curve through a recorder comes from so many dwells, within these multiples of the record."""
_SEED = 0x5EED_C0DE
_REPLICATES: WeakKeyDictionary[Estimate, dict[int, Observation]] = WeakKeyDictionary()


def as_problem(source: Experiment | Estimate) -> Experiment:
    """A problem, or that of a fit whose files still hold its dwells."""
    if isinstance(source, Estimate):
        check_data(source)
        return source.problem
    if not isinstance(source, Experiment):
        raise InputError(f"a {type(source).__name__} cannot be drawn. Give a Problem or a fit.")
    return source


def _through_recorder(source: Experiment | Estimate, record: int) -> Observation | None:
    """A long replicate of a record from its corrected fit, if it has a recorder and that."""
    if not (isinstance(source, Estimate) and is_corrected(source)):
        return None
    real, known = observation_of(source.problem, record), _REPLICATES.setdefault(source, {})
    if real.record.recorder is not None and record not in known:
        design = real.design.scaled(float(np.clip(_DWELLS / real.dwells, *_LENGTHS)))
        simulated = design.simulated(real.layout.chain(), np.random.default_rng(_SEED))
        known[record] = observe(simulated, real.layout)
    return known.get(record)


def plot_histogram(
    source: Experiment | Estimate, kind: str, *, record: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of a record's dwell times, with the apparent and the ideal density.

    Both curves are conditioned on the range of the histogram: from the dead time to any ``t_crit``.
    Where the ends of sweeps cut dwells off, the apparent one allows for that, and is drawn alone.
    For a fit that was corrected for a recorder, it is simulated through that recorder.

    Parameters
    ----------
    source : Problem or FitResult
        The mechanism and its records.
    kind : str
        ``"open"``, ``"closed"``, another class or, for sweeps, ``"first latency"``.
    record : int
        The record, counted from 1.
    ax : Axes, optional
        Where to draw. By default, new axes from pyplot. They are returned.

    Examples
    --------
    >>> ax = ionchan.plots.plot_histogram(result, "open")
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
    if (replicate := _through_recorder(source, record)) is None:
        draw_density(ax, grid, dwells.density(grid), 1, edges, **_style("apparent"))
    else:
        centres, density = _binned(
            ax, dwells, replicate.distributions(replicate.layout.chain())[name]
        )
        draw_density(
            ax, centres, density, 1, edges, **_style("apparent") | {"label": "as recorded"}
        )
    is_whole = layout.start is None and not dwells.unfinished
    if is_whole and (ideal := _ideal(problem, record, name, dwells, grid)) is not None:
        draw_density(ax, grid, ideal, len(dwells.times), edges, **_style("ideal"))
    ax.set_ylim(top=min(ax.get_ylim()[1], highest))
    ax.set_xlabel("First latency (ms)" if name == LATENCY else "Apparent duration (ms)")
    title = subject(name) + ("" if t_crit is None else " up to t_crit")
    finish(ax, plain(title[0].upper() + title[1:]))
    return ax


def _binned(ax: Axes, real: Distribution, simulated: Distribution) -> tuple[Floats, Floats]:
    """The middle of each bin on the axes, and the density there of as many simulated dwells."""
    stairs = ax.patches[-1]
    assert isinstance(stairs, StepPatch)
    edges = stairs.get_data()[1] / MS_PER_SECOND
    counts = np.histogram(simulated.times, edges * (1 - 2e-6))[0]
    ours, theirs = (len(each.times) + each.unfinished for each in (real, simulated))
    centres = np.sqrt(edges[:-1] * edges[1:])
    return centres, counts * ours / max(theirs, 1) / (centres * np.diff(np.log(edges)))


def subject(kind: str) -> str:
    """What a histogram of this kind counts."""
    if kind == LATENCY:
        return "first latencies"
    if kind in SIDES:
        return f"{kind} times"
    return f"times with {kind}" if kind[0].isdigit() else f"times in {kind}"


def save_histograms(source: Experiment | Estimate, path: Path) -> None:
    """Write the histograms of every record as one PNG image. Each record starts a row."""
    problem = as_problem(source)
    with style.context(["default", {"font.size": 9, "figure.dpi": _DPI}]):
        panel = Panel((5.0, 3.7), heading=0.2)
        canvas, rows = FigureCanvasAgg(panel.figure), []
        for number, record in enumerate(problem.records, start=1):
            label = textwrap.fill(record.label or f"Record {number}", 55, max_lines=1)
            tiles = []
            for name, dwells in distributions_of(problem, number).items():
                if (dwells.times > 0).any():
                    ax = plot_histogram(source, name, record=number, ax=panel.cleared())
                    ax.set_title(f"{plain(label)}\n{ax.get_title()}", size=10, pad=20, y=1)
                    canvas.draw()
                    tiles.append(np.array(canvas.buffer_rgba()))
            rows += [tiles[i : i + _MOST_COLUMNS] for i in range(0, len(tiles), _MOST_COLUMNS)]
    blank, columns = np.full_like(rows[0][0], 255), max(map(len, rows))
    pixels = np.vstack([np.hstack(row + [blank] * (columns - len(row))) for row in rows])
    with files.replacing(path) as scratch:
        imsave(scratch, pixels, format="png", dpi=_DPI, pil_kwargs={"compress_level": 1})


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


def plot_adjacent(
    source: Experiment | Estimate, *, record: int = 1, ax: Axes | None = None
) -> Axes:
    """Draw the mean of the openings on either side of the closings in each range of lengths.

    Parameters
    ----------
    source : Problem or FitResult
        The mechanism and its records.
    record : int
        The record, counted from 1.
    ax : Axes, optional
        Where to draw. By default, new axes from pyplot. They are returned.

    Examples
    --------
    >>> ax = ionchan.plots.plot_adjacent(result)
    """
    problem = as_problem(source)
    means = adjacent_means(problem, record, _through_recorder(source, record)) * MS_PER_SECOND
    ax = as_axes(ax)
    ax.plot(
        means["closed"], means["predicted"], marker=".", label="predicted",
        **VIEW_STYLES["apparent"],
    )  # fmt: skip
    ax.errorbar(
        means["closed"], means["observed"], 2 * means["se"], label="observed ± 2 s.e.",
        fmt="o", color="0.2", markerfacecolor="white", markersize=4.5, linewidth=0.9,
    )  # fmt: skip
    log_time_axis(ax, "Adjacent closed time (ms)")
    low, high = ax.get_xlim()
    if high > 10 * low:  # The axis needs two powers of ten to be read.
        ax.set_xlim(right=max(high, 10 ** (np.ceil(np.log10(low)) + 1)))
    ax.set(ylim=(0, 1.08 * ax.get_ylim()[1]), ylabel="Mean open time (ms)")
    ax.locator_params(axis="y", nbins=7, steps=[1, 2, 5, 10])
    finish(ax, "Openings beside closings of each length")
    return ax


def adjacent_means(
    problem: Experiment, record: int, replicate: Observation | None = None
) -> pd.DataFrame:
    """For each range, in seconds: its typical ``closed`` time, and the mean opening beside it.

    Neighbouring openings are correlated, so ``se`` comes from batches of successive closings. The
    prediction is that of the ``replicate``, if one is given.
    """
    chain, dead_time = conditions_of(problem, record)
    groups = problem.records[record - 1].dwells
    if not isinstance(groups, Groups):
        raise InputError("the dwells have no order, so none is adjacent to another.")
    if not groups.alternating:
        raise InputError("it is drawn only for a steady record of whole openings and closings.")
    closings = distributions_of(problem, record)["closed"]
    if (count := len(closings.times)) < 2 * _FEWEST:
        raise InputError(f"the groups hold {count} closings, and {2 * _FEWEST} are needed.")
    beside, batches = _beside(groups), np.arange(count) * _BATCHES // count

    borders = _borders(closings)
    ranges = np.searchsorted(borders, closings.times)
    rows = []
    for index in range(len(borders) + 1):
        inside = ranges == index
        mean = beside[inside].mean()
        excess = np.bincount(batches[inside], beside[inside] - mean)
        error = np.sqrt(excess @ excess * _BATCHES / (_BATCHES - 1)) / inside.sum()
        rows.append((np.median(closings.times[inside]), mean, error))
    table = pd.DataFrame(rows, columns=["closed", "observed", "se"])
    if replicate is not None:
        simulated = replicate.record.dwells
        assert isinstance(simulated, Groups)
        ranges = np.searchsorted(borders, simulated.closed_times)
        return table.assign(predicted=pd.Series(_beside(simulated)).groupby(ranges).mean())
    ends = np.concatenate([[closings.shortest], borders, [closings.longest]])
    predicted = adjacent_open_means(chain, dead_time, np.column_stack([ends[:-1], ends[1:]]))
    return table.assign(predicted=predicted.mean)


def _beside(groups: Groups) -> Floats:
    """The mean of the two openings beside each closing."""
    places = np.flatnonzero(~groups.is_open)
    return (groups.durations[places - 1] + groups.durations[places + 1]) / 2


def _borders(closings: Distribution) -> Floats:
    """Times that part the closings evenly in log time, but leave enough of them in each range."""
    times = np.sort(closings.times)
    low, high = np.maximum(times[[_FEWEST - 1, -_FEWEST]], 1e-9)
    candidates = np.geomspace(low, high, _RANGES + 1)[1:-1]
    if closings.step is not None:
        candidates = (np.floor(candidates / closings.step) + 0.5) * closings.step
    borders, taken = [], 0
    for border, below in zip(candidates, np.searchsorted(times, candidates, "right"), strict=True):
        if min(below - taken, len(times) - below) >= _FEWEST:
            borders.append(border)
            taken = below
    return np.array(borders)


def plot_qq(
    residuals: Residuals, *, record: int = 1, detrended: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the sorted residuals of each class against those expected, with 95% limits.

    The axes are normal scores, which show the tails, and the limits hold point by point.

    Parameters
    ----------
    residuals : Residuals
        From `FitResult.residuals`.
    record : int
        The record, counted from 1.
    detrended : bool
        Draw the residuals' excess over those expected instead, which shows the bulk. A curve that
        leaves its limits then fails the Kolmogorov–Smirnov test.
    ax : Axes, optional
        Where to draw. By default, new axes from pyplot. They are returned.

    Examples
    --------
    >>> ax = ionchan.plots.plot_qq(result.residuals())
    """
    samples = _samples(residuals, record)
    ax = as_axes(ax)
    colours = kind_colours(list(samples))
    for side, values in samples.items():
        if len(values):
            (_draw_excess if detrended else _draw_scores)(
                ax, np.sort(values), plain(side), colours[side]
            )
    ax.axline((0, 0), slope=0 if detrended else 1, color="0.3", linewidth=0.7, zorder=1)
    if detrended:
        reach = 1.05 * np.abs(ax.get_ylim()).max()
        ax.set(xlim=(0, 1), ylim=(-reach, reach))
        ax.set(xlabel="Expected residual", ylabel="Observed − expected residual")
    else:
        ax.set(xlabel="Expected residual (normal score)", ylabel="Observed residual (normal score)")
    ax.locator_params(nbins=7, steps=[1, 2, 5, 10])
    finish(ax, "Q–Q plot, detrended" if detrended else "Q–Q plot")
    return ax


def plot_autocorrelation(residuals: Residuals, *, record: int = 1, ax: Axes | None = None) -> Axes:
    """Draw the correlations that the Ljung–Box test takes, with 95% limits for each lag.

    Parameters
    ----------
    residuals : Residuals
        From `FitResult.residuals`.
    record : int
        The record, counted from 1.
    ax : Axes, optional
        Where to draw. By default, new axes from pyplot. They are returned.

    Examples
    --------
    >>> ax = ionchan.plots.plot_autocorrelation(result.residuals())
    """
    count = sum(map(len, _samples(residuals, record).values()))
    correlations = autocorrelations(residuals, record)
    if correlations is None:
        raise InputError("the dwells have no order, or their groups hold too few to correlate.")
    ax = as_axes(ax)
    lags, limit = np.arange(1, len(correlations) + 1), ndtri(0.975) / np.sqrt(count)
    ax.axhspan(-limit, limit, color="0.9", linewidth=0, label="95% limits")
    ax.axhline(0, color="0.3", linewidth=0.7)
    ax.vlines(lags, 0, correlations, color="0.35", linewidth=8)
    reach = 1.15 * max(np.abs(correlations).max(), 1.5 * limit)
    ax.set(ylim=(-reach, reach), xlabel="Lag (dwells)", ylabel="Correlation")
    ax.locator_params(nbins=7, steps=[1, 2, 5, 10])
    ax.locator_params(axis="x", integer=True)
    finish(ax, "Autocorrelation of residuals")
    return ax


def _samples(residuals: Residuals, record: int) -> dict[str, Floats]:
    if not isinstance(residuals, Residuals):
        raise InputError(f"a {type(residuals).__name__} cannot be drawn. Give result.residuals().")
    return {side: residuals.values(side, record=record) for side in kinds_of(residuals, record)}


def _draw_scores(ax: Axes, values: Floats, label: str, colour: str) -> None:
    count = len(values)
    ranks = _ranks(ndtr(np.linspace(-1, 1, _POINTS // 2) * ndtri(1 - 0.25 / count)), count)
    expected = ndtri((ranks + 0.5) / count)
    limits = (ndtri(betaincinv(ranks + 1, count - ranks, chance)) for chance in (0.025, 0.975))
    ax.fill_between(expected, *limits, color=colour, alpha=0.18, linewidth=0)
    observed = ndtri(np.clip(values[ranks], _EXTREME, 1 - _EXTREME))
    ax.plot(expected, observed, ".", markersize=3, color=colour, label=label)


def _draw_excess(ax: Axes, values: Floats, label: str, colour: str) -> None:
    count = len(values)
    expected = (np.arange(count) + 0.5) / count
    excess = values - expected
    ranks = np.union1d(_ranks(np.linspace(0, 1, _POINTS), count), np.abs(excess).argmax())
    ax.plot(expected[ranks], excess[ranks], color=colour, linewidth=1.2, label=label)
    for sign in (-1, 1):
        limit = sign * kolmogi(0.05) / np.sqrt(count)
        ax.plot([0, 1], [limit, limit], color=colour, linestyle="--", linewidth=0.8)


def _ranks(shares: Floats, count: int) -> Integers:
    """The ranks, from 0, that lie at these shares of a sorted sample."""
    return np.unique(np.minimum(shares * count, count - 1).astype(np.int64))
