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
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ionchan.analysis.currents import curves_of
from ionchan.analysis.methods import fit_sentences, paragraph
from ionchan.base import files
from ionchan.base.errors import ComputationError, InputError, IonchanError, IonchanWarning
from ionchan.base.notices import warning
from ionchan.base.units import format_current, format_time
from ionchan.experiment.current import files_of
from ionchan.experiment.experiment import input_files, layouts_of
from ionchan.experiment.record import Record
from ionchan.fitting.estimate import Estimate, is_corrected, matched_and_true
from ionchan.fitting.residuals import Residuals, misfits, residuals
from ionchan.fitting.storage import check_data
from ionchan.fitting.summary import LIFETIMES, summarise
from ionchan.likelihood.residuals import LATENCY
from ionchan.omission.methods import method_named
from ionchan.plots.axes import Panel
from ionchan.plots.currents import draw_current
from ionchan.plots.diagnostics import (
    plot_adjacent,
    plot_autocorrelation,
    plot_histogram,
    plot_qq,
    subject,
)
from ionchan.plots.export import EDITABLE, at_width, plotted_data
from ionchan.plots.mechanism import Diagram
from ionchan.plots.records import draw_stretch
from ionchan.records import Groups
from ionchan.report import FIGURES, REPORT
from ionchan.traces.stretch import stored_stretch

FAILURES = (IonchanError, ArithmeticError, ValueError)
"""What a part of a report may raise without costing the rest."""

_PANEL, _STRIP, _CURRENT = (3.9, 3.25), (11.0, 2.8), (11.0, 6.0)
"""The sizes of figures, in inches."""
_PIXELS_PER_INCH = 96
# Text stays text, so the browser finds a font for any script, and the file stays small.
_STYLE: dict[Any, Any] = {"font.size": 9, "axes.titley": 1.0, **EDITABLE}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_NUMBER = re.compile(r"[-+<>\d.,e%]*|inf")


@dataclass(frozen=True)
class Image:
    """A figure's subject, its width in pixels, any warnings and, if it could be drawn, its SVG."""

    subject: str
    width: int
    notes: tuple[str, ...]
    svg: str = ""

    @property
    def url(self) -> str:
        """The drawing as a data URL, or nothing."""
        return (
            self.svg and "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()
        )


class _Figures:
    """Draws the report's figures, and keeps each as a file's content in the format ``ending``.

    With a ``width``, those files have that width, and each has its data beside it.
    """

    def __init__(self, ending: str, width: str | None) -> None:
        self.files: dict[str, bytes] = {}
        self._ending, self._width, self._panel = ending, width, Panel(_PANEL)

    def image(self, subject: str, plot: Callable[..., object], ax: Axes | None = None) -> Image:
        """What ``plot(ax=...)`` draws, by default on a panel. A failure becomes a note."""
        ax = ax or self._panel.cleared()
        figure = ax.figure
        assert isinstance(figure, Figure)
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", IonchanWarning)
                plot(ax=ax)
                svg = _svg(figure)
        except FAILURES as error:
            return Image(subject, width, (excuse(subject, error),))
        name = re.sub(r"[\W_]+", "-", subject.removeprefix("the ")).lower()
        stream = io.BytesIO()
        if self._width is not None:
            if ax.axison and len(data := plotted_data(figure)):
                self.files[f"{name}-data.csv"] = files.table_text(data).encode()
            figure = at_width(figure, self._width)
        if self._ending != "svg" or self._width is not None:
            figure.savefig(stream, format=self._ending, dpi=150)
        self.files[f"{name}.{self._ending}"] = stream.getvalue() or svg.encode()
        return Image(subject, width, tuple(dict.fromkeys(str(w.message) for w in caught)), svg)


def excuse(subject: str, error: Exception) -> str:
    """Why something is left out. Unless the data simply do not allow it, this is also a warning."""
    reason = str(error) if isinstance(error, InputError | ComputationError) else repr(error)
    if not isinstance(error, InputError):
        text = f"{subject} could not be drawn: {reason}"
        warnings.warn(warning("figure-failed", text), IonchanWarning, stacklevel=2)
    return f"Not shown: {subject}, because {reason}"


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


def save_report(result: Estimate, folder: Path, ending: str, width: str | None = None) -> None:
    """Write the page into a fit's folder, and each of its figures with this ``ending``."""
    for name, content in write_report(result, folder / REPORT, ending, width).items():
        with files.replacing(folder / FIGURES / name) as scratch:
            scratch.write_bytes(content)


def write_report(
    result: Estimate, path: Path, ending: str = "svg", width: str | None = None
) -> dict[str, bytes]:
    """Write the page, and return its figures by file name. The records must be those fitted."""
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
    with style.context(["default", _STYLE]):
        figures = _Figures(ending, width)
        content = _content(result, figures)
    files.write_text(path, pages.get_template("page.html").render(content))
    return figures.files


def _content(result: Estimate, figures: _Figures) -> dict[str, Any]:
    problem, summary = result.uncorrected.problem, summarise(result, whole=True)
    found, no_residuals = None, None
    try:
        found = residuals(*matched_and_true(result)) if problem.records else None
    except FAILURES as error:
        no_residuals = excuse("the residuals", error)
    # This table can be long, so it follows the figures.
    derived = {h: table for h, table in summary.tables.items() if h.startswith(LIFETIMES)}
    warned = " ".join(result.warnings)
    diagram = Diagram.of(result.problem.mechanism, result.poorly_determined)
    whole_figure = Figure(figsize=diagram.size()).add_axes((0, 0, 1, 1))
    numbers = range(1, len(problem.records) + 1)
    return {
        "result": result,
        "summary": summary,
        "estimates": {h: table for h, table in summary.tables.items() if h not in derived},
        "derived": derived,
        "doubtful": result.poorly_determined,
        "notes": [note for note in summary.notes if not note.startswith("Warning: ")],
        "diagram": figures.image("the mechanism", diagram.draw, whole_figure),
        "has_voltage": any(rate.voltage_slope is not None for rate in problem.mechanism.rates),
        "is_corrected": is_corrected(result),
        "has_ranges": any(rate.per for rate in problem.mechanism.rates),
        "tests": found and found.summary(),
        "misfits": [m for m in (misfits(found) if found else []) if m not in warned],
        "approximate": not method_named(result.method).exact,
        "no_residuals": no_residuals,
        "records": [_section(result, found, number, figures) for number in numbers],
        "methods": paragraph(fit_sentences(result)).splitlines(),
        "currents": [_current(result, n + 1, figures) for n in range(len(problem.currents))],
        "drawn_by": version("ionchan"),
    }


def _section(
    result: Estimate, found: Residuals | None, number: int, figures: _Figures
) -> _RecordSection:
    problem = result.problem
    record, share = problem.records[number - 1], result.records[number - 1]
    facts = {"Dwells": f"{share.dwells:,}", **_settings(record, share.groups)}
    facts |= {name: str(value) for name, value in record.options.items()}
    facts["Log-likelihood"] = f"{share.loglik:.3f}"

    conditions = _typeset(record.with_data(None).label)
    label = [*dict.fromkeys(path.name for path in record.files), conditions]

    closed, *opened = layouts_of(problem)[number - 1].classes
    kinds = [*opened, closed, *[LATENCY] * (record.start is not None)]
    plots = {f"the {subject(kind)}": partial(plot_histogram, result, kind) for kind in kinds}
    if not isinstance(record.dwells, Groups) or record.dwells.alternating:
        plots["the open times beside each closing"] = partial(plot_adjacent, result)
    if found is not None:
        plots["the Q–Q plot"] = partial(plot_qq, found)
        plots["the detrended Q–Q plot"] = partial(plot_qq, found, detrended=True)
        plots["the autocorrelations"] = partial(plot_autocorrelation, found)
    images = [
        figures.image(f"{shown} of record {number}", partial(plot, record=number))
        for shown, plot in plots.items()
    ]
    trace = None
    if len(record.files) == 1 and (stretch := stored_stretch(record.files[0])) is not None:
        plot = partial(draw_stretch, stretch=stretch)
        trace = figures.image(f"the trace of record {number}", plot, Panel(_STRIP).cleared())
    return _RecordSection(", ".join(filter(None, label)), facts, images, trace)


def _current(result: Estimate, number: int, figures: _Figures) -> _RecordSection:
    current, share = result.problem.currents[number - 1], result.currents[number - 1]
    facts = {
        "Sweeps": f"{share.sweeps:,}",
        "Samples fitted": f"{share.samples:,}",
        "Noise": current.noise,
        "Reversal potential": f"{1e3 * float(current.reversal):g} mV",
        "Residual (rms)": format_current(share.rms_residual).replace("uA", "µA"),
        "Log-likelihood": f"{share.loglik:.3f}",
    }
    figure = Figure(figsize=_CURRENT, layout="constrained")

    def plot(ax: Axes) -> None:
        ax.remove()
        draw_current(figure, curves_of(result.problem, number))

    image = figures.image(f"the fit of current {number}", plot, figure.add_subplot())
    label = [share.name, *(path.name for path in files_of(current))]
    return _RecordSection(", ".join(label), facts, [], image)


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
