"""Any stretch of a trace and its dwells as lines to draw, in a time that is the same for all."""

import copy
import re
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import InputError
from ionchan.base.job import Job
from ionchan.base.notices import as_notice
from ionchan.experiment.record import Record
from ionchan.records import Intervals
from ionchan.records.dead_time import apparent
from ionchan.records.intervals import clock
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.review.page import HISTOGRAM_BINS, histogram_limits
from ionchan.traces.review.page import viewer_script as viewer_script
from ionchan.traces.spans import spans_of
from ionchan.traces.stretch import busy_part
from ionchan.traces.trace import chunks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK = 32
"""The fewest samples whose range is stored. Closer views are computed when they are asked for."""
_UNSAMPLED = 1e-6
"""The step, in seconds, on which dwells with no sampling interval are drawn."""
_TIME = r"([\d.e+]+ [mun]?s)(?: in sweep (\d+))?"
_PLACE = re.compile(rf"from {_TIME} to {_TIME}|(?<=is )at {_TIME}")


def _ranges(values: np.ndarray, each: int) -> np.ndarray:
    """Two rows: the least and the most of every ``each`` columns."""
    starts = np.arange(0, values.shape[-1], each)
    least, most = values if values.ndim == 2 else (values, values)
    return np.array([np.fmin.reduceat(least, starts), np.fmax.reduceat(most, starts)])


class Currents:
    """An idealised trace, as ``recorded`` and as ``cleaned``, with its range over blocks of every
    size that is a power of two."""

    def __init__(self, result: Idealisation, job: Job) -> None:
        self.result, size = result, len(result.trace)
        self._limits, self._counts = histogram_limits(result), np.zeros(HISTOGRAM_BINS, int)
        blocks: dict[str, list[np.ndarray]] = {"recorded": [], "cleaned": []}
        with job.stage("Preparing the view", size) as stage:
            for part in chunks([0, size]):
                cleaned = self._samples("cleaned", part.start, part.stop)
                blocks["cleaned"].append(_ranges(cleaned, _BLOCK))
                blocks["recorded"].append(_ranges(result.trace.current[part], _BLOCK))
                if len(result.unusable):
                    cleaned = cleaned[result.usable(np.arange(part.start, part.stop))]
                self._counts += np.histogram(cleaned, HISTOGRAM_BINS, self._limits)[0]
                stage.update(part.stop - part.start)
        self._pyramids = {name: {_BLOCK: np.hstack(parts)} for name, parts in blocks.items()}
        for pyramid in self._pyramids.values():
            while (each := max(pyramid)) < size:
                pyramid[2 * each] = _ranges(pyramid[each], 2)

    def _samples(self, shown: str, first: int, last: int) -> np.ndarray:
        if shown == "recorded":
            return self.result.trace.current[first:last]
        offsets = self.result.trace.offsets
        bounds = [first, *offsets[(offsets > first) & (offsets < last)], last]
        return np.concatenate([self.result.cleaned(part) for part in chunks(bounds)])

    def ranges(self, shown: str, first: int, last: int, each: int) -> np.ndarray:
        """The least and the most of every ``each`` samples, of which ``first`` is a multiple."""
        if each < _BLOCK:
            return _ranges(self._samples(shown, first, last), each)
        pyramid = self._pyramids[shown]
        return pyramid[min(each, max(pyramid))][:, first // each : -(-last // each)]

    def background(self, samples: Integers) -> tuple[Floats, Floats | float]:
        """The baseline at some samples, with any transient, and the gain of the steps there."""
        offsets, background = self.result.trace.offsets, self.result.calibration.background
        places = samples.astype(float)
        baseline = np.array(self.result.calibration.baseline.at(places), float)
        if (transient := background.transient) is not None:
            since = samples - offsets[np.searchsorted(offsets, samples, "right") - 1]
            baseline += np.append(transient, 0)[np.minimum(since, len(transient))]
        return baseline, 1.0 if background.gain is None else background.gain.at(places)

    @property
    def steps(self) -> Floats:
        """Each level's step from the closed one."""
        return self.result.calibration.step * self.result.calibration.amplitudes + 0.0

    @cached_property
    def facts(self) -> dict[str, Any]:
        result, trace = self.result, self.result.trace
        summary, busy = result.summary(), busy_part(result)
        return {
            "length": len(trace),
            "sampling": trace.sampling,
            "offsets": trace.offsets,
            "sweeps": trace.sweep_numbers,
            "starts": trace.sweep_starts,
            "unit": trace.unit,
            "ideal": self.steps,
            "busy": [busy.start, busy.stop],
            "histogram": {"limits": self._limits, "counts": self._counts},
            "polarity": result.polarity,
            "smoothing": result.calibration.smoothing,
            "found": {key: text for key, text in summary.facts.items() if key != "Dead time"},
            "notes": summary.notes,
            "warnings": [
                as_notice(text).as_json() | {"places": self._places(text)}
                for text in result.warnings
            ],
        }

    def _places(self, text: str) -> list[dict[str, Any]]:
        """The stretches that a warning names: its ``words`` for each, and their samples."""
        trace, spans, places = self.result.trace, self.result.unusable, []
        for found in _PLACE.finditer(text):
            pairs = zip(found.groups()[::2], found.groups()[1::2], strict=True)
            named = [(time, int(sweep or trace.sweep_numbers[0])) for time, sweep in pairs if time]
            if any(sweep not in trace.sweep_numbers for _, sweep in named):
                continue
            ends = []
            for time, sweep in named:
                index = trace.sweep_numbers.index(sweep)
                since = units.seconds(time) - trace.sweep_starts[index]
                ends.append(trace.offsets[index] + since / trace.sampling)
            if len(ends) == 1 and len(spans):
                # Four digits of a time can miss a brief artefact.
                ends = spans[np.abs(spans.mean(axis=1) - ends[0]).argmin()].tolist()
            places.append({"words": found[0], "first": ends[0], "last": ends[-1]})
        return places


class TraceView:
    """A record's apparent dwells on a clock of samples, over any ``currents`` that they came from.

    The dwells are those that a fit takes: the file's, with the dead time imposed.
    """

    def __init__(self, record: Record) -> None:
        record = replace(record, window=None) if record.window else record
        intervals, dead_time = record.intervals, record.timing.dead_time
        if not isinstance(intervals, Intervals):
            raise InputError("Lists of dwells have no order in time, so they have no trace.")
        self.currents: Currents | None = None
        self._intervals = intervals
        self.sampling = record.timing.sampling or intervals.source.sampling or _UNSAMPLED
        self._edges = edges = np.rint(clock(intervals) / self.sampling).astype(np.int64)
        self.length = int(edges[-1])
        dwells, starts = apparent(intervals, dead_time, by_level=dead_time.open == dead_time.closed)
        self._starts, self._levels = edges[starts], dwells.level
        self._ends = self._starts + np.rint(dwells.duration / self.sampling).astype(np.int64)
        self._by_level = {
            int(level): (self._starts[self._levels == level], self._ends[self._levels == level])
            for level in np.unique(self._levels)
        }
        self._openings = np.flatnonzero(self._levels > 0)
        self._left_out = tuple(np.ascontiguousarray(edges[spans_of(~intervals.usable)].T))

    def over(self, currents: Currents) -> "TraceView":
        """The same dwells over a trace. They do not keep it in memory themselves."""
        if not np.isclose(self.sampling, currents.result.sampling):
            raise InputError("The record's sampling is not its trace's. Mend that in the spec.")
        view = copy.copy(self)
        view.currents, view.length = currents, len(currents.result.trace)
        return view

    def facts(self) -> dict[str, Any]:
        """What is needed to draw its axes, and what the idealiser found."""
        intervals, own = self._intervals, {"openings": len(self._openings)}
        if self.currents is not None:
            made = self.currents.result.intervals
            alike = len(made) == len(intervals) and np.allclose(made.duration, intervals.duration)
            return self.currents.facts | own | {"alike": alike}
        heads = np.flatnonzero(np.diff(intervals.segment, prepend=-1))
        return own | {
            "length": self.length,
            "sampling": self.sampling,
            "offsets": np.append(self._edges[heads], self.length),
            "sweeps": np.arange(len(heads)) + 1,
            "starts": np.zeros(len(heads)),
            "ideal": np.arange(max(*self._by_level, 1) + 1),
            "busy": [0, self._edges[min(80, len(intervals))]],
        }

    def lines(self, first: float, last: float, pixels: int, shown: str) -> dict[str, Any]:
        """The ranges of the current and of the ideal one over every ``each`` samples from
        ``first``, with the baseline, and the stretches that a fit leaves out."""
        each = 1 << max(int((last - first) / pixels), 1).bit_length() - 1
        start = int(np.clip(first, 0, self.length - 1)) // each * each
        stop = int(np.clip(last + 2, start + 1, self.length))
        edges = np.minimum(np.arange(start, stop + each, each), self.length)
        steps = self.currents.steps if self.currents else np.arange(max(self._by_level) + 1.0)
        ideal = np.full((2, len(edges) - 1), np.nan)
        for level, spans in self._by_level.items():
            here = np.where(_reached(*spans, edges), steps[min(level, len(steps) - 1)], np.nan)
            ideal = np.array([np.fmin(ideal[0], here), np.fmax(ideal[1], here)])
        found = {"first": start, "each": each, "ideal": ideal}
        found["unusable"] = edges[spans_of(_reached(self._left_out[0], self._left_out[1], edges))]
        if self.currents is not None:
            found["current"] = self.currents.ranges(shown, start, int(edges[-1]), each)
            if shown == "recorded":
                baseline, gain = self.currents.background((edges[:-1] + edges[1:] - 1) // 2)
                found |= {"baseline": baseline, "ideal": ideal * gain + baseline}
        return found

    def opening(self, sample: float, direction: int) -> dict[str, Any] | None:
        """The first apparent opening that starts after a sample or, going back, before it."""
        starts = self._starts[self._openings]
        later = direction > 0
        place = int(np.searchsorted(starts, sample, "right" if later else "left")) - (not later)
        if not 0 <= place < len(starts):
            return None
        index = self._openings[place]
        return {"number": place + 1, "first": self._starts[index], "last": self._ends[index]}

    def figure(self, first: float, last: float, shown: str) -> "Figure":
        """A new figure of a stretch. A long one has the range of every few samples."""
        from ionchan.plots.axes import FITTED, new_figure, plain

        lines, facts = self.lines(first, last, 5000, shown), self.facts()
        sweep = int(np.searchsorted(facts["offsets"], max(first, 0), "right")) - 1
        samples = lines["first"] + lines["each"] * np.arange(lines["ideal"].shape[1])
        times = facts["starts"][sweep] + (samples - facts["offsets"][sweep]) * self.sampling
        rows = 1 if lines["each"] == 1 else 2
        figure, ((ax,),) = new_figure(panel=(7.0, 2.4))
        for name, colour, drawn in (("current", "0.3", "default"), ("ideal", FITTED, "steps-mid")):
            if name in lines:
                values = lines[name][:rows].T.ravel()
                ax.plot(times.repeat(rows), values, color=colour, lw=0.6, ds=drawn, label=name)
        for span in lines["unusable"]:
            ax.axvspan(*(times[0] + (span - samples[0]) * self.sampling), color="0.9", zorder=0)
        since = f" from the start of sweep {facts['sweeps'][sweep]}" * (len(facts["sweeps"]) > 1)
        unit = plain(f"Current ({facts['unit']})") if self.currents else "Level"
        ax.set(xlabel=f"Time{since} (s)", ylabel=unit, xmargin=0)
        return figure

    def amplitude_figure(self) -> "Figure":
        """A new figure of the all-points histogram, with the levels."""
        from ionchan.plots.axes import CLOSED, OPEN, new_figure, plain

        if self.currents is None:
            raise InputError("The record is a file of dwell times, with no trace.")
        facts = self.currents.facts
        low, high = facts["histogram"]["limits"]
        edges = np.linspace(low, high, HISTOGRAM_BINS + 1)
        figure, ((ax,),) = new_figure()
        ax.stairs(facts["histogram"]["counts"], edges, fill=True, color="0.75", label="samples")
        for level, step in enumerate(facts["ideal"]):
            ax.axvline(step, color=OPEN if level else CLOSED)
        ax.set(xlabel=plain(f"Cleaned current ({facts['unit']})"), ylabel="Samples", yscale="log")
        return figure


def _reached(starts: Integers, ends: Integers, edges: Integers) -> Booleans:
    """Whether any of some spans, which are in order, reaches between each two ``edges``."""
    return np.searchsorted(starts, edges[1:]) > np.searchsorted(ends, edges[:-1], "right")
