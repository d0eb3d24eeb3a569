"""Looking at a record of dwells with no mechanism: its counts, and its mixtures of exponentials."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ionchan import records
from ionchan.base.errors import InputError, check_whole
from ionchan.base.notices import notices_json, warn
from ionchan.base.units import Quantity, format_time, seconds
from ionchan.experiment.record import Grouping, Record
from ionchan.records import DeadTime, DwellLists, Groups, Intervals, Source, checks
from ionchan.records.dead_time import DeadTimeLike
from ionchan.records.options import sampling_setting
from ionchan.records.sampling import Timing, on_grid, sampling_of
from ionchan.records.summary import Summary, guess_dead_time, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ionchan.fitting.mixture import ClassMixtures, CriticalTime, Mixture, RecordMixtures

Data = str | Path | tuple[str | Path, str | Path] | Intervals | DwellLists

_FORMAT_NAMES = {
    "scan": "SCAN",
    "scan-text": "SCAN text listing",
    "qub": "QuB",
    "clampfit": "Clampfit event table",
    "tac": "TAC event file",
    "table": "table",
    "samples": "table with one row to a sample",
    "transitions": "table of transition times",
    "lists": "lists of open and of closed dwells, in no order",
}


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What a record holds, and how it was read. See `describe`.

    Attributes
    ----------
    warnings : list of Notice
        What in the record may make a fit misleading.
    """

    warnings: list[str]
    _data: Intervals | DwellLists
    _source: Source
    _counts: Summary
    _timing: Timing
    _given: dict[str, Any]
    _suggested_dead_time: float | None

    def as_json(self) -> dict[str, Any]:
        """Every figure, in seconds, under the keys of ``ionchan describe --json``."""
        source, timing = self._source, self._timing
        dead_time = self._given["dead_time"] and vars(timing.dead_time)
        return {
            "format": source.format,
            "time_unit": source.time_unit or None,
            "details": source.details,
            "sampling": timing.sampling,
            **self._given,
            "acting": {"dead_time": dead_time, "t_crit": timing.t_crit},
            "suggested_dead_time": self._suggested_dead_time,
            **asdict(self._counts),
            "warnings": self.warnings,
            "notices": notices_json(self.warnings, source.details),
        }

    def summary(self) -> str:
        """The text that ``ionchan describe`` prints."""
        lines = _as_read(self._source, self._counts, self._timing.sampling)
        lines += _as_used(self._counts, self._timing, self._suggested_dead_time)
        return "\n".join(f"{label:<18}{text}" for label, text in lines)

    def figure(self) -> "Figure":
        """A new figure of the dwell-time histograms and the stability plots."""
        from ionchan.plots.records import record_figure

        timing = self._timing
        data = on_grid(self._data, timing.sampling)
        return record_figure(data, timing.dead_time, timing.t_crit, timing.sampling)

    __repr__ = summary


def describe(
    data: Data,
    dead_time: DeadTimeLike | None = None,
    *,
    t_crit: Quantity | None = None,
    **options: Any,
) -> Description:
    """Count a record's intervals, groups and dwells, and say how its file was read.

    Parameters
    ----------
    data : path, pair of paths, Intervals or DwellLists
        The record. A pair names the lists of open and of closed dwells.
    dead_time : float, str or dict, optional
        The shortest detected interval, in seconds or with a unit, or one for each of ``"open"``
        and ``"closed"``. Without it every interval counts, and one is suggested.
    t_crit : float or str, optional
        Closed times longer than this, in seconds, separate groups.
    **options
        The options of `read`, such as ``time_unit`` and ``sampling``.

    Returns
    -------
    Description

    Examples
    --------
    >>> ionchan.describe("demo.csv", "150 us").as_json()["intervals"]
    20000
    """
    read, source = _read(data, options)
    given = None if dead_time is None else DeadTime.of(dead_time)
    t_crit = None if t_crit is None else seconds(t_crit)
    step = sampling_of(read, sampling_setting(options.get("sampling")))
    timing = Timing.placed(given or DeadTime.of(0), t_crit, step)
    dwells, found = _dwells(read, timing, given is not None)
    warn(*found)
    return Description(
        found,
        read,
        source,
        summarise(read, timing.dead_time, dwells),
        timing,
        {"dead_time": given and vars(given), "t_crit": t_crit},
        guess_dead_time(read) if given is None else None,
    )


@dataclass(frozen=True, eq=False, repr=False)
class MixtureFit:
    """Sums of exponentials fitted to a record's apparent dwells. See `mixture`.

    Attributes
    ----------
    components : pandas.DataFrame
        By class and component: ``time_constant`` in seconds, ``area``, their standard errors,
        and ``detected_area``, the share of the dwells above the dead time.
    t_crit : pandas.DataFrame
        For each gap between closed components and each criterion: ``t_crit`` in seconds, and the
        shares of fast and of slow closings that it would misclassify.
    warnings : list of Notice
        What may make the mixtures misleading.
    """

    components: pd.DataFrame
    t_crit: pd.DataFrame
    warnings: list[str]
    _record: Record
    _found: "RecordMixtures"
    _critical_times: list["CriticalTime"]

    def as_json(self) -> dict[str, Any]:
        """Every figure, in seconds, under the keys of ``ionchan mixture --json``."""
        found = self._found
        return {
            **{kind: _content(look) for kind, look in found.classes.items()},
            "levels": [{"level": n, **_content(look)} for n, look in found.levels.items()],
            "sampling": self._record.timing.sampling,
            "t_crit": list(map(asdict, self._critical_times)),
            "warnings": self.warnings,
            "notices": notices_json(self.warnings, self._record.notes),
        }

    def summary(self) -> str:
        """The text that ``ionchan mixture`` prints."""
        found, lines = self._found, []
        if source := getattr(self._record.intervals, "source", None):
            lines.append(f"Read {source.name} in {source.time_unit}.")
        lines += [*self._record.notes, ""]
        if found.levels:
            lines.append("There are several open levels. An open time runs through any of them.\n")
        for kind, look in found.classes.items():
            lines += _mixture_lines(f"Apparent {kind} times", look)
        for level, look in found.levels.items():
            lines += _mixture_lines(f"Apparent times at level {level} alone", look)
        return "\n".join([*lines, *_t_crit_lines(self._critical_times)])

    def methods(self) -> str:
        """A paragraph for a paper on how the mixtures were fitted, with its references."""
        from ionchan.analysis.methods import paragraph, record_sentences

        sizes = [len(self._found.classes[kind].best) for kind in ("open", "closed")]
        fitted = (
            "Sums of exponentials were fitted to the apparent dwells by maximum likelihood. BIC "
            "(Schwarz 1978) chose {} open and {} closed components."
        )
        return paragraph([*record_sentences([self._record]), fitted.format(*sizes)])

    def figure(self) -> "Figure":
        """A new figure of each histogram under its mixture."""
        from ionchan.plots.mixture import mixture_figure

        return mixture_figure(self._found, self._record.label)

    __repr__ = summary


def mixture(
    data: Data, dead_time: DeadTimeLike, *, max_components: int = 8, **options: Any
) -> MixtureFit:
    """Fit sums of exponentials to the open and the closed dwells, and suggest ``t_crit``.

    BIC chooses the number of components. The time constants are apparent ones: they are not
    corrected for missed events.

    Parameters
    ----------
    data : path, pair of paths, Intervals or DwellLists
        The record. A pair names the lists of open and of closed dwells.
    dead_time : float, str or dict
        The shortest detected interval, in seconds or with a unit, or one for each of ``"open"``
        and ``"closed"``.
    max_components : int
        The most exponentials to try, from 1 to 12.
    **options
        The options of `read`, such as ``time_unit`` and ``sampling``.

    Returns
    -------
    MixtureFit

    Examples
    --------
    >>> fitted = ionchan.mixture("demo.csv", "150 us", max_components=3)
    >>> float(fitted.components.loc["closed", "area"].sum().round(6))
    1.0
    """
    from ionchan.fitting.mixture import critical_times, record_mixtures

    check_whole("max_components", max_components, 1, 12)
    record = Record(data, dead_time=dead_time, **options)
    found = record_mixtures(record, max_components)
    times = critical_times(found.classes["closed"].best)
    warn(*found.warnings)
    looks = found.classes | {f"level {n}": look for n, look in found.levels.items()}
    rows = {
        (kind, number): row
        for kind, look in looks.items()
        for number, row in enumerate(_components(look.best), start=1)
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["class", "component"])
    return MixtureFit(
        table.astype(float), pd.DataFrame(times), found.warnings, record, found, times
    )


def convert(data: Data, target: Path, **options: Any) -> str:
    """Write a record in the format that ``target``'s ending names, and say what was written."""
    read, source = _read(data, options)
    warn(*source.warnings)
    records.write(read, target)
    if isinstance(read, DwellLists):
        return f"Wrote {target}: {len(read.open):,} open and {len(read.closed):,} closed dwells."
    details = "".join(f"  {detail}\n" for detail in source.details)
    return (
        f"Read {source.name} as {source.format}, in {source.time_unit}.\n{details}"
        f"Wrote {target}: intervals {len(read):,}, segments {read.segment[-1] + 1:,}, "
        f"unusable {int((~read.usable).sum()):,}."
    )


def save_figure_of(result: Description | MixtureFit, path: Path, width: str | None = None) -> None:
    """Draw a result's figure in the format that ``path``'s ending names."""
    from ionchan.plots.export import export_figure

    inputs = result._record.files if isinstance(result, MixtureFit) else [Path(result._source.name)]
    export_figure(result.figure(), path, width, inputs)


def _read(data: Data, options: dict[str, Any]) -> tuple[Intervals | DwellLists, Source]:
    """The record as it is in its files, and where it came from."""
    if isinstance(data, str | Path):
        data = records.read(data, **options)
    elif isinstance(data, tuple | list) and len(data) == 2:
        name = ", ".join(dict.fromkeys(map(str, data)))
        source = Source(name, "lists", options.get("time_unit", ""))
        return records.read_lists(*data, **options), source
    elif not isinstance(data, Intervals | DwellLists):
        raise InputError(
            f"found a {type(data).__name__}. Give a file, a pair of files, Intervals or DwellLists."
        )
    elif unused := options.keys() - {"sampling"}:
        raise InputError(f"{min(unused)} is for reading a file, and none is given. Leave it out.")
    return data, data.source if isinstance(data, Intervals) else Source(format="lists")


def _dwells(
    data: Intervals | DwellLists, timing: Timing, given: bool
) -> tuple[Groups | DwellLists | None, list[str]]:
    """The apparent dwells and the warnings. With no dead time given, there need be no dwell."""
    warnings = checks.timing_warnings(data, timing) if given else []
    if isinstance(data, Intervals):
        warnings = checks.reading_warnings(data) + checks.level_warnings(data) + warnings
    try:
        dwells = Grouping(timing).dwells(data)
    except InputError:
        if given or timing.t_crit is not None:
            raise
        return None, warnings
    if isinstance(data, Intervals):
        warnings += checks.segment_warnings(data, timing)
    return dwells, warnings


def _as_read(source: Source, summary: Summary, step: float | None) -> list[tuple[str, str]]:
    lines = [
        ("File", source.name),
        ("Format", _FORMAT_NAMES.get(source.format, source.format)),
        *(("", detail) for detail in source.details),
        ("Unit of time", source.time_unit or "as the titles say"),
        ("Intervals", f"{summary.intervals:,}, lasting {format_time(summary.total_time)} in all"),
    ]
    if summary.segments is not None:
        lines += [("Segments", f"{summary.segments:,}"), ("Unusable", f"{summary.unusable:,}")]
    if summary.levels[-1].level > 1:
        for level in summary.levels:
            size = "" if level.amplitude is None else f", amplitude {level.amplitude:.3g}"
            text = f"{level.intervals:,} intervals, mean {format_time(level.mean)}{size}"
            lines.append((f"Level {level.level}", text))
        lines += [
            ("Steps", f"{summary.steps:,} from one open level to another"),
            ("", "open levels are merged below, and in a spec without [classes] or channels"),
        ]
    return [
        *lines,
        ("Sampling", "none: durations are taken as exact" if step is None else format_time(step)),
        ("Shortest", _time(summary.shortest, "none is usable")),
    ]


def _as_used(summary: Summary, timing: Timing, suggested: float | None) -> list[tuple[str, str]]:
    missed = summary.missed_open + summary.missed_closed
    placed = "" if timing.sampling is None else ", placed on a half sample"
    if suggested is None:
        lines = [
            ("Dead time", f"{timing.dead_time}{placed}"),
            (
                "Missed",
                f"{missed:,} ({missed / summary.intervals:.1%}) shorter than the dead time: "
                f"{summary.missed_open:,} open, {summary.missed_closed:,} closed",
            ),
        ]
    else:
        lines = [
            ("Dead time", "none given, so every interval counts below"),
            ("", f"the briefest intervals suggest {format_time(suggested)}: check with --plot"),
        ]
    overall, in_groups = (
        "not defined" if probability is None else f"{probability:.4g}"
        for probability in (summary.open_probability, summary.open_probability_in_groups)
    )
    lines.append(
        ("t_crit", "none" if timing.t_crit is None else format_time(timing.t_crit) + placed)
    )
    if summary.segments is None:
        lines.append(("Dwells", f"{summary.dwells:,}"))
    else:
        lines += [("Groups", f"{summary.groups:,}"), ("Dwells in groups", f"{summary.dwells:,}")]
        overall += f" over usable intervals, {in_groups} within groups"
    return [
        *lines,
        ("Mean open", _time(summary.mean_open, "none in groups")),
        ("Mean closed", _time(summary.mean_closed, "none in groups")),
        *_open_lines(summary, overall),
    ]


def _open_lines(summary: Summary, overall: str) -> list[tuple[str, str]]:
    if summary.levels[-1].level < 2 or summary.npo is None:
        return [("Open probability", overall)]
    mean = f"{summary.npo:.4g}, if a level is a number of open channels"
    return [("P(any open)", overall), ("NPo", mean)]


def _time(time: float | None, otherwise: str) -> str:
    return otherwise if time is None else format_time(time)


def _components(mixture: "Mixture") -> list[dict[str, Any]]:
    columns = {
        "time_constant": mixture.time_constants,
        "time_constant_se": mixture.time_constants_se,
        "area": mixture.areas,
        "area_se": mixture.areas_se,
        "detected_area": mixture.detected_areas,
    }
    return [
        {key: None if values is None else float(values[index]) for key, values in columns.items()}
        for index in range(len(mixture))
    ]


def _content(look: "ClassMixtures") -> dict[str, Any]:
    best, tried = look.best, look.tried
    return {
        "dwells": len(look.times),
        "unfinished": len(look.unfinished),
        "dead_time": best.dead_time,
        "loglik": best.loglik,
        "bic": best.bic,
        "components": _components(best),
        "tried": [{"components": len(fit), "loglik": fit.loglik, "bic": fit.bic} for fit in tried],
    }


def _mixture_lines(heading: str, look: "ClassMixtures") -> Iterator[str]:
    best, tried = look.best, look.tried
    cut = f" and {len(look.unfinished):,} unfinished" if len(look.unfinished) else ""
    yield (f"{heading}: {len(look.times):,}{cut}, from {format_time(best.dead_time)} up")
    scores = ", ".join(f"{len(fit)}: {fit.bic - best.bic:,.1f}" for fit in tried)
    yield (f"  BIC above the best, by number of components: {scores}")
    row = "  {:>9}  {:>13}  {:>10}  {:>9}  {:>9}  {:>13}".format
    yield (row("component", "time constant", "s.e.", "area", "s.e.", "detected area"))
    for number, part in enumerate(_components(best), start=1):
        known = part["area_se"] is not None
        yield (
            row(
                number,
                format_time(part["time_constant"]),
                format_time(float(f"{part['time_constant_se']:.2g}")) if known else "-",
                f"{part['area']:.3g}",
                f"{part['area_se']:.2g}" if known else "-",
                f"{part['detected_area']:.3g}",
            )
        )
    yield ""


def _t_crit_lines(suggestions: list["CriticalTime"]) -> Iterator[str]:
    if not suggestions:
        yield ("The closed times have one component, so no t_crit is suggested.")
        return
    yield ("t_crit, and the closings that it would misclassify")
    row = "  {:>10}  {:<17}  {:>9}  {:>8}  {:>8}".format
    yield (row("between", "criterion", "t_crit", "of fast", "of slow"))
    for found in suggestions:
        yield (
            row(
                f"{found.fast_components} and {found.fast_components + 1}",
                found.criterion.replace("_", " "),
                format_time(found.t_crit),
                f"{found.fast_misclassified:.2%}",
                f"{found.slow_misclassified:.2%}",
            )
        )
