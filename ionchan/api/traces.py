"""Idealising a trace from Python."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ionchan.base.job import Job, running
from ionchan.base.notices import warn
from ionchan.experiment.record import Record
from ionchan.traces import idealisation, saving
from ionchan.traces.stretch import stretch_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Idealisation(idealisation.Idealisation):
    """A trace with the level of each of its samples. `idealise` makes it.

    Attributes
    ----------
    levels : ndarray of int
        The level of each sample of ``trace``, with 0 for closed.
    intervals : Intervals
        Every run of one level, with no dead time imposed. Each sweep is a segment.
    amplitudes : ndarray
        The current at each level, closed first, in the trace's unit.
    dead_time : float
        The shortest dwell that a fit should trust, in seconds.
    voltage : float or None
        In volts, if the file has it.
    parts : tuple of Idealisation
        One for each steady voltage of the trace, beginning with this one.
    warnings, notes : tuple of Notice
        What is in doubt, and what was assumed.
    """

    def record(self, **conditions: Any) -> Record:
        """A record that is ready to fit, with the recorder that repeats this idealisation.

        Parameters
        ----------
        **conditions
            Further keywords of `Record`, such as ``concentrations``, or ones to replace, such as
            ``dead_time``.
        """
        return Record(self.intervals, **self.record_keywords() | conditions)

    def save(self, folder: str | Path) -> None:
        """Write ``dwells.csv``, ``record.toml`` and ``review.html``, as the command does.

        Parameters
        ----------
        folder : str or Path
            It is made if need be.
        """
        saving.save(self, Path(folder))

    def figure(self) -> "Figure":
        """A new figure of a typical stretch of the trace, with its idealisation."""
        from ionchan.plots.axes import new_figure
        from ionchan.plots.records import draw_stretch

        figure, axes = new_figure(panel=(9.6, 3.0))
        draw_stretch(axes[0, 0], stretch_of(self))
        return figure


def idealise(
    trace: Any,
    *,
    out: str | Path | None = None,
    progress: bool | None = None,
    job: Job | None = None,
    **options: Any,
) -> Idealisation:
    """Find the baseline and the levels of a current, and the level of each sample.

    Drift, hum and the sweeps' capacity transient are subtracted, and stretches that cannot be used
    are left out. What is not stated is found from the trace.

    Parameters
    ----------
    trace : Trace, path or array_like
        An array has the shape (samples,) or (sweeps, samples), and needs ``sampling``, the time
        between samples. A file takes the keywords of `read_trace`.
    out : str or Path, optional
        A folder to save the result in. If the trace is refused, it still gets the review page.
    progress : bool, optional
        Whether to show progress. By default only a terminal shows it.
    job : Job, optional
        To follow or cancel the work.
    **options
        Times are in seconds, frequencies in hertz and currents in the trace's unit. Times and
        frequencies may also be texts with a unit.

        - ``filter``: the −3 dB frequency of the filter that the trace has already been through.
        - ``levels``: their number, the closed one included.
        - ``polarity``: "up" or "down", the direction of openings.
        - ``amplitudes``: each open level's step from the closed one, such as ``[-4, -8]``.
        - ``baseline``: the closed level's current, or pairs of a time and that current.
        - ``stacked``: True if levels count open channels, False if they are sub-conductances.
        - ``idealiser``: "threshold" or "hmm".
        - ``smoothing``: a further Gaussian filter's frequency, or "none".
        - ``hum``: 50, 60 or "none".
        - ``drift``: the shortest period that the baseline follows, or "none".
        - ``exclude``: pairs of times to leave out of every sweep, or texts such as "3:10ms-20ms".

    Examples
    --------
    >>> levels = np.repeat(np.arange(200) % 2, np.random.default_rng(0).integers(20, 200, 200))
    >>> current = -4 * levels + np.random.default_rng(1).normal(0, 0.3, len(levels))
    >>> found = ionchan.idealise(current, sampling="100 us", polarity="down")
    >>> len(found.intervals), round(float(found.amplitudes[1]))
    (200, -4)
    """
    with running(job, progress) as job:
        found = saving.idealise_file(trace, None if out is None else Path(out), job=job, **options)
    warn(*found.warnings)
    first, *others = (
        Idealisation(**{field.name: getattr(part, field.name) for field in fields(part)})
        for part in found.parts
    )
    return replace(first, others=tuple(others))


idealize = idealise
