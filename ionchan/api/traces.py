"""Idealising a trace from Python."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ionchan.base.errors import IonchanWarning
from ionchan.base.held import held
from ionchan.experiment.record import Record
from ionchan.traces import idealisation, saving
from ionchan.traces.stretch import stretch_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Idealisation(idealisation.Idealisation):
    """A trace with its ``levels``, one for each sample, and its ``intervals``."""

    def record(self, **conditions: Any) -> Record:
        """A `Record` that is ready to fit. ``conditions`` are further keywords of it, such as
        ``concentrations``, or ones to replace, such as ``dead_time``."""
        return Record(self.intervals, **self.record_keywords() | conditions)

    def save(self, folder: str | Path) -> None:
        """Write ``dwells.csv``, ``record.toml`` and ``review.html``, as the command does."""
        saving.save(self, Path(folder))

    def figure(self) -> "Figure":
        """A new figure of a typical stretch of the trace, with its idealisation."""
        from ionchan.plots.axes import new_figure
        from ionchan.plots.traces import draw_stretch

        figure, axes = new_figure(panel=(9.6, 3.0))
        draw_stretch(axes[0, 0], stretch_of(self))
        return figure


def idealise(trace: Any, *, progress: bool | None = None, **options: Any) -> Idealisation:
    """Find the baseline, the hum and the levels of a current, and the level at each sample.

    ``trace`` is a `Trace`, a file, or an array of the shape (samples,) or (sweeps, samples). An
    array needs ``sampling``, the time between samples, and a file takes the keywords of
    `read_trace`. Times are in seconds and frequencies in hertz, or are texts with a unit. What is
    not given is found from the trace:

    - ``filter``: the −3 dB frequency of the filter that it has already been through.
    - ``levels``: their number, the closed one included. ``polarity``: "up" or "down", for openings.
    - ``stacked``: True if levels count open channels, and False if they are sub-conductances.
    - ``idealiser``: "threshold" or "hmm". ``smoothing``: a Gaussian filter's frequency, or "none".
    - ``hum``: 50, 60 or "none". ``drift``: the baseline's shortest period, or "none".
    - ``exclude``: pairs of times to leave out of every sweep, or texts such as ``"3:10ms-20ms"``.
    """
    result = saving.idealise_source(trace, progress, options)
    for warning in result.warnings:
        warnings.warn(warning, IonchanWarning, stacklevel=2)
    return held(Idealisation, result)


idealize = idealise
