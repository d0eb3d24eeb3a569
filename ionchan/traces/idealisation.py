"""A trace with its levels, and all that a fit needs to know of how they were found."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.notices import Notice, warning
from ionchan.base.tables import Summary, formatted
from ionchan.base.units import format_time
from ionchan.records.amplifier import Filter, format_frequency, suggest_dead_time
from ionchan.records.intervals import Intervals
from ionchan.records.source import Source
from ionchan.traces.background import Background
from ionchan.traces.baseline import Baseline, Blocks
from ionchan.traces.calibration import Calibration
from ionchan.traces.edges import recorder_keys
from ionchan.traces.filters import Samples, combined, gaussian_kernel, smoothed
from ionchan.traces.hmm import Levels
from ionchan.traces.noise import WHITE
from ionchan.traces.spans import NO_SPANS, outside
from ionchan.traces.trace import Trace, chunks
from ionchan.traces.voltages import format_voltage

_BRIEF_EVENTS = 10
"""Gating is slow if its median dwell is over this many times the briefest that is resolved."""
_UNFILTERED = 10
"""Edges that are one sample sharp count as filtered at this many times the sampling rate."""


@dataclass(frozen=True, eq=False, repr=False)
class Idealisation:
    """The ``levels`` of a ``trace``, one for each sample, with 0 for closed.

    ``unusable`` has a row of first and last sample, plus one, for each stretch that a fit leaves
    out. ``filter`` is the −3 dB frequency, in hertz, of the filter that the trace had been through,
    or None if its edges are one sample sharp. If ``stacked``, a level is a number of open channels.
    ``notes`` say what was assumed, and ``warnings`` what is in doubt.

    ``voltage`` is in volts, or None if it is not known. A trace that ``is_divided`` among several
    voltages has `parts`, each with its ``number``. The first of them holds the ``others``.
    """

    trace: Trace
    calibration: Calibration
    levels: Levels
    unusable: Integers
    filter: float | None
    stacked: bool
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    filters: tuple[Filter, ...] = ()
    voltage: float | None = None
    number: int = 1
    is_divided: bool = False
    others: tuple[Self, ...] = ()

    @property
    def parts(self) -> tuple[Self, ...]:
        """An idealisation for each voltage, beginning with this one."""
        return (self, *self.others)

    @property
    def dwell_file(self) -> str:
        """The name of its file of dwells, in the folder that it is saved to."""
        return "dwells.csv" if self.number == 1 else f"dwells-{self.number}.csv"

    @property
    def sampling(self) -> float:
        """The time between samples, in seconds."""
        return self.trace.sampling

    @property
    def amplitudes(self) -> Floats:
        """The current at each level, closed first, on the mean baseline and in the trace's unit."""
        closed = self._usable_baseline().mean()
        return closed + self.calibration.step * self.calibration.amplitudes

    @property
    def noise(self) -> float:
        """The rms noise at the closed level, before any smoothing, in the trace's unit."""
        background = self.calibration.background
        noise = abs(self.calibration.step) * self.calibration.noise[0]
        if background.gain is not None:
            noise /= np.sqrt(np.mean(background.gain.values**-2))
        # The dither that spreads a coarse digitiser's samples is no part of the trace.
        return math.sqrt(max(noise**2 - background.converter_step**2 / 12, noise**2 / 4))

    @property
    def polarity(self) -> str:
        """The direction of openings: "up" or "down"."""
        return "up" if self.calibration.step > 0 else "down"

    @property
    def classes(self) -> dict[str, int] | None:
        """A name for each level, if there are sub-conductances."""
        count = len(self.calibration.amplitudes)
        if self.stacked or count == 2:
            return None
        subs = ["sub"] if count == 3 else [f"sub{level}" for level in range(1, count - 1)]
        return {name: level for level, name in enumerate(["closed", *subs, "open"])}

    @property
    def commonest_open_level(self) -> int:
        """The open level that holds the most time."""
        return int(self.table()["share of time"].iloc[1:].idxmax())

    @cached_property
    def dead_time(self) -> float:
        """The shortest dwell that a fit should trust, in seconds: a whole number of samples."""
        calibration, sampling = self.calibration, self.sampling
        cycles = calibration.smoothing and calibration.smoothing * sampling
        scale = calibration.spectrum.passed(cycles) * calibration.background.worst_noise
        frequency = combined(self.filter or _UNFILTERED / sampling, calibration.smoothing)
        if calibration.model is not None:
            # The model finds an event about as soon as a mean over it clears the noise.
            samples = (calibration.model.spreads[0] / 0.18) ** 2
            frequency, scale = min(frequency, 0.3321 / (samples * sampling)), 0.0
        filter, intervals = Filter(frequency), self.intervals
        brief = 2 * max(filter.rise_time, sampling)
        real = intervals.duration[intervals.usable & (intervals.duration >= brief)]
        # In slow gating, even a few false events outnumber the true ones that are as brief.
        share = min(_BRIEF_EVENTS * brief / np.median(real), 1) if len(real) else 1
        times = []
        for level in (0, self.commonest_open_level):
            own = intervals.duration[intervals.usable & (intervals.level == level)]
            rate = share * max(np.sum(own >= brief), 1) / max(own.sum(), brief)
            noise = (
                scale
                * calibration.noise[level]
                / np.diff(calibration.amplitudes)[max(level - 1, 0)]
            )
            times.append(suggest_dead_time(filter, noise, sampling, event_rate=rate).dead_time)
        return max(times)

    @cached_property
    def intervals(self) -> Intervals:
        """Every run of one level, with no dead time imposed. Each sweep is a segment."""
        trace = self.trace
        changes = [
            part.start + 1 + np.flatnonzero(np.diff(self.levels[part.start : part.stop + 1]))
            for part in chunks([0, len(trace)])
        ]
        starts = np.concatenate(changes)
        borders = np.union1d(trace.offsets, self.unusable)
        starts = starts[~np.isin(starts, borders)]
        edges = np.insert(starts, np.searchsorted(starts, borders), borders)
        del changes, starts
        # Whole nanoseconds are written in few digits.
        nanoseconds = round(self.sampling * 1e9, 6)
        return Intervals(
            np.diff(edges) * nanoseconds / 1e9,
            level=self.levels[edges[:-1]],
            usable=self.usable(edges[:-1]),
            segment=np.searchsorted(trace.offsets, edges[:-1], "right"),
            source=Source(name=trace.origin.name, format="trace", sampling=self.sampling),
        )

    def usable(self, samples: Integers) -> Booleans:
        """Whether some samples lie outside every unusable stretch.

        Parameters
        ----------
        samples : ndarray of int
            Their numbers, counting from 0 through all the sweeps.
        """
        return outside(self.unusable, samples)

    @cached_property
    def active_window(self) -> tuple[float, float] | None:
        """If the sweeps are silent until some time, as before a jump of agonist: that time, and
        the time at which they fall silent again or end. They are in seconds."""
        lengths = np.diff(self.trace.offsets)
        if len(lengths) < 10 or np.ptp(lengths) > 1:
            return None
        shares = open_shares(self, 1000).mean(axis=0).filled(0)
        busy = shares[shares > shares.mean()]
        active = np.flatnonzero(shares > max(0.25 * np.median(busy) if len(busy) else 1, 0.05))
        if not len(active) or active[0] < 20 or shares[: active[0]].mean() > 0.05 * np.median(busy):
            return None
        falls_silent = shares[active[-1] :].mean() < 0.05 * np.median(busy)
        ends = np.array([active[0], active[-1] + 1 if falls_silent else len(shares)]) / len(shares)
        start, end = self.trace.origin.start + ends * lengths[0] * self.sampling
        return _rounded(start, 4), _rounded(end, 4)

    def cleaned(self, part: slice) -> Samples:
        """The current that the idealiser saw, above the closed level and in the trace's unit.

        Parameters
        ----------
        part : slice
            Samples of one sweep, counting from 0 through all the sweeps.
        """
        calibration, offsets = self.calibration, self.trace.offsets
        kernel = gaussian_kernel(calibration.smoothing, self.sampling)
        sweep = int(np.searchsorted(offsets, part.start, "right"))
        first = max(part.start - len(kernel) // 2, int(offsets[sweep - 1]))
        last = min(part.stop + len(kernel) // 2, int(offsets[sweep]))
        current = calibration.background.removed(self.trace, slice(first, last))
        known = np.isfinite(current)
        current = np.where(known, smoothed(np.where(known, current, np.float32(0)), kernel), np.nan)
        return current[part.start - first : part.stop - first]

    def record_keywords(self) -> dict[str, Any]:
        """The keywords of a `Record` of `intervals`: its ``dead_time``, its ``sampling``, a
        ``recorder`` that repeats this idealisation, ``channels`` if openings are stacked, and the
        ``voltage`` if the trace has several."""
        calibration, rate = self.calibration, 1 / self.sampling
        recorder: dict[str, Any] = {
            **recorder_keys(self.filters),
            "noise": _rounded(calibration.noise[0]),
        }
        weights = calibration.counts[1:]
        added = (calibration.noise[1:] ** 2 - calibration.noise[0] ** 2) / calibration.amplitudes[
            1:
        ]
        if (
            weights.any()
            and (extra := np.average(added, weights=weights)) > 0.1 * calibration.noise[0] ** 2
        ):
            recorder["open_noise"] = _rounded(math.sqrt(extra))
        spectrum = zip(calibration.spectrum.cycles, calibration.spectrum.power, strict=True)
        recorder["spectrum"] = [[_rounded(f * rate, 4), _rounded(power)] for f, power in spectrum]
        if self.classes:
            recorder["open_level"] = self.commonest_open_level
        idealiser = calibration.idealiser
        recorder["idealiser"] = {"method": idealiser.method, **idealiser.as_table()}
        keywords = {"dead_time": self.dead_time, "sampling": self.sampling, "recorder": recorder}
        if self.is_divided:
            keywords["voltage"] = self.voltage
        channels = len(calibration.amplitudes) - 1
        return keywords | ({"channels": channels} if self.stacked else {})

    def table(self) -> pd.DataFrame:
        """For each level: its step from closed, its rms noise, its share of the usable time, and
        its number of usable intervals."""
        calibration, intervals, unit = self.calibration, self.intervals, self.trace.unit
        levels, count = intervals.level[intervals.usable], len(calibration.amplitudes)
        times = np.bincount(levels, intervals.duration[intervals.usable], count)
        columns = {
            f"step ({unit})": calibration.step * calibration.amplitudes + 0.0,
            f"noise ({unit})": abs(calibration.step) * calibration.noise,
            "share of time": times / max(times.sum(), 1e-300),
            "intervals": np.bincount(levels, minlength=count),
        }
        return pd.DataFrame(columns).rename_axis(columns="level")

    def summary(self) -> Summary:
        """What was found and what was assumed, as text or, in a notebook, as HTML."""
        trace, calibration = self.trace, self.calibration
        sweeps = len(trace.offsets) - 1
        method = "half-amplitude threshold" if calibration.model is None else "hidden Markov model"
        if calibration.smoothing:
            method += f", after a {format_frequency(calibration.smoothing)} Gaussian filter"
        lost = np.diff(self.unusable).sum() / len(trace)
        facts = {
            "Samples": f"{len(trace):,}, every {format_time(self.sampling)}"
            + (f", in {sweeps:,} sweeps" if sweeps > 1 else ""),
            "Filter": format_frequency(self.filter) if self.filter else "none seen",
            "Idealiser": method,
            "Closed level": f"{self.amplitudes[0]:.4g} {trace.unit}, drifting over "
            f"{_rounded(np.ptp(self._usable_baseline()), 2):g} {trace.unit}",
            "Hum removed": self._hum(),
            "Intervals": f"{len(self.intervals):,}",
            "Unusable": f"{lost:.2%} of the time" if len(self.unusable) else "none",
            "Dead time": format_time(self.dead_time),
        }
        if self.voltage is not None:
            facts["Voltage"] = format_voltage(self.voltage)
        if (transient := calibration.background.transient) is not None:
            facts["Transient removed"] = f"{max(transient, key=abs):.2g} {trace.unit} at its peak"
        if step := calibration.background.converter_step:
            facts["Converter step"] = f"{step:.2g} {trace.unit}, dithered"
        tables = {"Levels": formatted(self.table())}
        return Summary(trace.origin.name, facts, tables, (*trace.origin.details, *self.notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _usable_baseline(self) -> Floats:
        places = np.linspace(0, len(self.trace) - 1, 5000)
        usable = self.usable(places.astype(np.int64))
        return self.calibration.baseline.at(places[usable] if usable.any() else places)

    def _hum(self) -> str:
        hum = self.calibration.hum
        if hum is None:
            return "none"
        main = format_frequency(_rounded(hum.cycles[hum.rms.argmax()] / self.sampling))
        others = f" and {len(hum.cycles) - 1} more" if len(hum.cycles) > 1 else ""
        return f"{np.linalg.norm(hum.rms):.2g} {self.trace.unit} rms, at {main}{others}"


def with_notices(result: Idealisation, notices: list[Notice]) -> Idealisation:
    """The same, with further notes and warnings."""
    notes = (*result.notes, *(each for each in notices if each.severity == "note"))
    warnings = (*result.warnings, *(each for each in notices if each.severity == "warning"))
    return replace(result, notes=notes, warnings=warnings)


def open_shares(result: Idealisation, parts: int) -> np.ma.MaskedArray:
    """The share of the usable time that is open in equal parts of each sweep: (sweeps, parts).

    It is measured at 2,000 evenly spread samples of each of the first 500 sweeps.
    """
    offsets = result.trace.offsets[:501]
    places = np.linspace(offsets[:-1], offsets[1:], 2000, endpoint=False, dtype=int, axis=1)
    is_open = np.ma.array(result.levels[places] > 0, mask=~result.usable(places))
    return is_open.reshape(len(places), parts, -1).mean(axis=2)


def unidealised(trace: Trace, reason: str) -> Idealisation | None:
    """A trace that was refused for some ``reason``, as closed throughout, so that it can be looked
    at. It is None if there is nothing to see."""
    sample = trace.current[:: len(trace) // 100_000 + 1]
    if len(sample := sample[np.isfinite(sample)]) < 2:
        return None
    blocks = Blocks.of(trace.offsets[[0, -1]], len(trace) / 2)
    baseline = Baseline(blocks, np.full(len(blocks.fresh), float(np.median(sample))))
    size, pair = float(sample.std()) or 1.0, np.arange(2.0)
    noise = np.ones(2)
    calibration = Calibration(
        Background(baseline), size, pair, noise, pair, WHITE, None, None, 0, 3
    )
    levels, refusal = np.zeros(len(trace), np.int8), warning("refused", reason)
    return Idealisation(trace, calibration, levels, NO_SPANS, trace.filter, False, (), (refusal,))


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")
