"""The report of a fit: its content and its figures. The page's layout is in ``page.html``."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import style
from matplotlib.figure import Figure

from ionchan.analysis.residuals import Residuals, misfits, residuals
from ionchan.base import files
from ionchan.base.errors import ComputationError, InputError, IonchanError, IonchanWarning
from ionchan.base.units import format_time
from ionchan.experiment.experiment import input_files, layouts_of
from ionchan.experiment.record import Record
from ionchan.fitting.estimate import Estimate, matched_and_true
from ionchan.fitting.storage import check_data
from ionchan.fitting.summary import LIFETIMES, summarise
from ionchan.likelihood.placing import LATENCY
from ionchan.omission.methods import method_named
from ionchan.plots.axes import save_figure
from ionchan.plots.diagnostics import (
    plot_adjacent,
    plot_autocorrelation,
    plot_histogram,
    plot_qq,
    subject,
)
from ionchan.plots.mechanism import Diagram
from ionchan.plots.records import draw_stretch
from ionchan.plots.ticks import freeze_axes
from ionchan.records import Groups
from ionchan.report import FIGURES, REPORT
from ionchan.traces.stretch import stored_stretch

FAILURES = (IonchanError, ArithmeticError, ValueError)
"""What a part of a report may raise without costing the rest."""

_PIXELS_PER_INCH = 96
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titley": 1.0,
    # Text stays text, so the browser finds a font for any script, and the file stays small.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "ionchan",
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_NUMBER = re.compile(r"[-+<>\d.,e%]*|inf")


@dataclass(frozen=True)
class Frame:
    """A figure's ``size`` in inches, and the margins that its axes leave for labels."""

    size: tuple[float, float]
    margins: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    """Left, bottom, right and top."""


PANEL = Frame((3.9, 3.25), (0.74, 0.46, 0.16, 0.52))
STRIP = Frame((11.0, 2.8), (0.74, 0.46, 0.16, 0.52))


@dataclass(frozen=True)
class Image:
    """What it shows, its width in pixels, any doubts and, if it could be drawn, the drawing."""

    subject: str
    width: int
    notes: tuple[str, ...]
    figure: Figure | None = None
    svg: str = ""

    @property
    def url(self) -> str:
        """The drawing as a data URL, or nothing."""
        return (
            self.svg and "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()
        )

    def save(self, folder: Path, ending: str) -> None:
        """Write any drawing as a file of its own, named after its subject."""
        name = re.sub(r"[\W_]+", "-", self.subject.removeprefix("the ")).lower()
        path = folder / f"{name}.{ending}"
        if self.figure is not None and ending == "svg":
            files.write_text(path, self.svg)
        elif self.figure is not None:
            with style.context(["default", _STYLE]):
                save_figure(self.figure, path)


def image(subject: str, plot: Callable[..., object], frame: Frame = PANEL) -> Image:
    """What ``plot(ax=...)`` draws."""
    width = round(frame.size[0] * _PIXELS_PER_INCH)
    try:
        with warnings.catch_warnings(record=True) as caught, style.context(["default", _STYLE]):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", IonchanWarning)
            figure = _drawn(plot, frame)
            svg = _svg(figure)
    except FAILURES as error:
        return Image(subject, width, (excuse(subject, error),))
    notes = tuple(dict.fromkeys(str(w.message) for w in caught))
    return Image(subject, width, notes, figure, svg)


def excuse(subject: str, error: Exception) -> str:
    """Why something is left out. Unless the data simply do not allow it, this is also a warning."""
    reason = str(error) if isinstance(error, InputError | ComputationError) else repr(error)
    if not isinstance(error, InputError):
        warnings.warn(f"{subject} could not be drawn: {reason}", IonchanWarning, stacklevel=2)
    return f"Not shown: {subject}, because {reason}"


def _drawn(plot: Callable[..., object], frame: Frame) -> Figure:
    # The margins are fixed, since fitting them to the labels would double the time.
    figure, (width, height) = Figure(figsize=frame.size), frame.size
    left, bottom, right, top = frame.margins
    across, up = width - left - right, height - bottom - top
    ax = figure.add_axes((left / width, bottom / height, across / width, up / height))
    ax.spines[["top", "right"]].set_visible(False)
    plot(ax=ax)
    freeze_axes(ax)
    return figure


def _svg(figure: Figure) -> str:
    stream = io.StringIO()
    figure.savefig(
        stream, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    return _NOT_XML.sub("\ufffd", stream.getvalue())


@dataclass(frozen=True)
class _RecordSection:
    label: str
    facts: dict[str, str]
    images: list[Image]
    trace: Image | None


def save_report(result: Estimate, folder: Path, ending: str) -> None:
    """Write the page into a fit's folder, and each of its figures with this ``ending``."""
    for drawn in write_report(result, folder / REPORT):
        drawn.save(folder / FIGURES, ending)


def write_report(result: Estimate, path: Path) -> list[Image]:
    """Write the page, and return its images. The records' files must hold the fitted dwells."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page. Give a name that ends in .html.")
    files.refuse_overwrite(path, input_files(result.problem))
    check_data(result)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.tests["numeric"] = _is_numeric
    content = _content(result)
    files.write_text(path, pages.get_template("page.html").render(content))
    images = [i for section in content["records"] for i in (section.trace, *section.images) if i]
    return [content["diagram"], *images]


def _content(result: Estimate) -> dict[str, Any]:
    problem, summary = result.uncorrected.problem, summarise(result, whole=True)
    found, no_residuals = None, None
    try:
        found = residuals(*matched_and_true(result))
    except FAILURES as error:
        no_residuals = excuse("the residuals", error)
    # This table can be long, so it follows the figures.
    derived = {h: table for h, table in summary.tables.items() if h.startswith(LIFETIMES)}
    warned = " ".join(result.warnings)
    diagram = Diagram.of(result.problem.mechanism, result.poorly_determined)
    return {
        "result": result,
        "summary": summary,
        "estimates": {h: table for h, table in summary.tables.items() if h not in derived},
        "derived": derived,
        "doubtful": result.poorly_determined,
        "notes": [note for note in summary.notes if not note.startswith("Warning: ")],
        "diagram": image("the mechanism", diagram.draw, Frame(diagram.size())),
        "has_voltage": any(rate.voltage_slope is not None for rate in problem.mechanism.rates),
        "has_ranges": any(rate.per for rate in problem.mechanism.rates),
        "tests": found and found.summary(),
        "misfits": [m for m in (misfits(found) if found else []) if m not in warned],
        "approximate": not method_named(result.method).exact,
        "no_residuals": no_residuals,
        "records": [_section(result, found, n) for n in range(1, len(problem.records) + 1)],
        "drawn_by": version("ionchan"),
    }


def _section(result: Estimate, found: Residuals | None, number: int) -> _RecordSection:
    problem = result.problem
    record, share = problem.records[number - 1], result.records[number - 1]
    facts = {"Dwells": f"{share.dwells:,}", **_settings(record, share.groups)}
    facts |= {name: str(value) for name, value in record.options.items()}
    facts["Log-likelihood"] = f"{share.loglik:.3f}"

    conditions = _typeset(record.with_data(None).label)
    label = [*dict.fromkeys(path.name for path in record.files), conditions]

    closed, *opened = layouts_of(problem)[number - 1].classes
    kinds = [*opened, closed, *[LATENCY] * (record.start is not None)]
    plots = {f"the {subject(kind)}": partial(plot_histogram, problem, kind) for kind in kinds}
    if not isinstance(record.dwells, Groups) or record.dwells.alternating:
        plots["the open times beside each closing"] = partial(plot_adjacent, problem)
    if found is not None:
        plots["the Q–Q plot"] = partial(plot_qq, found)
        plots["the detrended Q–Q plot"] = partial(plot_qq, found, detrended=True)
        plots["the autocorrelations"] = partial(plot_autocorrelation, found)
    images = [
        image(f"{shown} of record {number}", partial(plot, record=number))
        for shown, plot in plots.items()
    ]
    return _RecordSection(", ".join(filter(None, label)), facts, images, _trace(record, number))


def _trace(record: Record, number: int) -> Image | None:
    """A stretch of the current, if the record's dwells were idealised here."""
    if len(record.files) != 1 or (stretch := stored_stretch(record.files[0])) is None:
        return None
    plot = partial(draw_stretch, stretch=stretch)
    return image(f"the trace of record {number}", plot, STRIP)


def _settings(record: Record, groups: int) -> dict[str, str]:
    """Those that act, which for a sampled record are not quite those that were typed."""
    timing = record.timing
    facts = {
        "Patch": record.patch,
        "Cohort": record.cohort,
        "Dead time": str(timing.dead_time),
        "t_crit": timing.t_crit and format_time(timing.t_crit),
        "Sampling interval": timing.sampling and format_time(timing.sampling),
        "Groups" if record.start is None else "Sweeps": groups and f"{groups:,}",
        "Vectors": groups and record.start is None and record.vectors,
        "Channels": record.channels,
        "Recorder": record.recorder,
    }
    return {name: _typeset(str(fact)) for name, fact in facts.items() if fact}


def _is_numeric(column: Any) -> bool:
    """Whether a column of text holds numbers, which are set to the right."""
    return all(_NUMBER.fullmatch(str(cell)) for cell in column)


def _typeset(text: str) -> str:
    """Our own units with their micro signs."""
    return re.sub(r"(?<=\d )u(?=[sM]\b)", "µ", text)
