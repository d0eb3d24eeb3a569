"""What one record shows with no mechanism: NPo, its channels, its amplitudes and its sweeps.

Errors come from the scatter of equal blocks of time, so they allow for bursts and slow changes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError
from ionchan.experiment.record import Record, openings_of
from ionchan.records import Intervals, apparent_dwells, form_sweeps
from ionchan.records.intervals import clock
from ionchan.traces.trace import chunks

if TYPE_CHECKING:
    from ionchan.traces.idealisation import Idealisation

BLOCKS = 20
MARGIN = 1.5
"""So many dead times at each end of an event are left out of its amplitude."""
FEWEST_SWEEPS = 5
_BINS, _TIMES = 150, 250
_MOST_DRAWN = 2_000_000


def ratio(parts: Floats, wholes: Floats) -> tuple[float, float]:
    """The ratio of two sums over independent blocks, and its jackknife standard error."""
    parts, wholes = parts[wholes > 0], wholes[wholes > 0]
    if len(wholes) < 2:
        return float(parts[0] / wholes[0]) if len(wholes) else math.nan, math.nan
    others = (parts.sum() - parts) / (wholes.sum() - wholes)
    return float(parts.sum() / wholes.sum()), math.sqrt((len(wholes) - 1) * others.var())


def _in_blocks(times: Floats, *amounts: Floats) -> list[Floats]:
    """Each amount's sum in equal blocks of time. It is spread over its event's time."""
    edges = np.append(0, np.cumsum(times))
    cuts = np.linspace(0, edges[-1], BLOCKS + 1)
    return [np.diff(np.interp(cuts, edges, np.append(0, np.cumsum(x)))) for x in amounts]


@dataclass(frozen=True, eq=False)
class Activity:
    """A ``record`` under a short ``name``, with the idealisation that it came from, if any."""

    name: str
    record: Record
    idealisation: "Idealisation | None" = None

    @cached_property
    def intervals(self) -> Intervals:
        """Those of the whole record, whatever clusters it selects."""
        record = self.record if self.record.select is None else replace(self.record, select=None)
        if not isinstance(record.intervals, Intervals):
            raise InputError("lists of open and closed dwells have no order to measure.")
        if not record.intervals.usable.any():
            raise InputError("none of its intervals is usable.")
        return record.intervals

    @cached_property
    def counts_channels(self) -> bool:
        """Whether a level is a number of open channels, and not a sub-conductance."""
        if self.idealisation is not None:
            return self.idealisation.classes is None
        return self.record.n_channels > 1 or self.record.levels == (0, 1)

    @property
    def unit(self) -> str:
        return "file's unit" if self.idealisation is None else self.idealisation.trace.unit

    @cached_property
    def _open_channels(self) -> Intervals:
        data = self.intervals
        return data if self.counts_channels else data.replaced(is_open=data.is_open)

    def npo(self) -> tuple[float, float]:
        """The mean number of open channels over the usable time, and its error."""
        data = self._open_channels
        times = data.duration[data.usable]
        return ratio(*_in_blocks(times, times * data.level[data.usable], times))

    def channels(self) -> tuple[int, float]:
        """The number of channels, and the chance of one more, at even prior odds.

        With one more, independent and alike, the highest level seen would be left upwards at one
        channel's opening rate. Most openings are reopenings within bursts, which a silent channel
        does not make. So the rate is lowered by the ratio of the closings' mean to half their
        length-weighted mean, which is 1 if they are exponential.
        """
        dead_time = self.record.timing.dead_time
        dwells = apparent_dwells(self._open_channels, dead_time, by_level=True)
        level, time = dwells.level[dwells.usable], dwells.duration[dwells.usable]
        seen = int(level.max(initial=0))
        if not seen or seen < self.record.n_channels:
            return self.record.n_channels, math.nan
        rises = np.maximum(np.diff(dwells.level), 0)[dwells.usable[:-1]].sum()
        rate = rises / (time @ (seen + 1 - level))
        if len(closed := time[level == 0]) >= 10:
            rate *= min(2 * closed.mean() ** 2 / (closed**2).mean(), 1.0)
        # The level above would end when any of its channels closed, and is missed if it is brief.
        detected = math.exp(-(seen + 1) * dead_time.open * rises / (time @ level))
        unseen = math.exp(-rate * time[level == seen].sum() * detected)
        return seen, unseen / (1 + unseen)

    def within_clusters(self) -> tuple[float, float, float]:
        """Popen within the selected clusters that have no stacks, its error, and their mean number
        of openings."""
        if self.record.t_crit is None:
            return math.nan, math.nan, math.nan
        table = openings_of(self.record.replicate(self.record.intervals)).table()
        table = table[~table["stacked"]]
        times = table["duration"].to_numpy()
        sums = [times * table["popen"].to_numpy(), times]
        popen, error = ratio(*(_in_blocks(times, *sums) if len(times) > 5 * BLOCKS else sums))
        return popen, error, float(table["openings"].mean())

    @cached_property
    def events(self) -> pd.DataFrame:
        """The ``level`` and ``amplitude`` of each event that is long enough to have one, and the
        ``time`` over which that was measured."""
        data, margin = self.intervals, MARGIN * self.record.timing.dead_time.open
        if self.idealisation is not None:
            amplitude, time = _flat_means(self.idealisation, margin)
        elif data.amplitude is not None:
            amplitude, time = data.amplitude, data.duration - 2 * margin
        else:
            amplitude = time = np.zeros(len(data))
        table = pd.DataFrame({"level": data.level, "amplitude": amplitude, "time": time})
        return table[data.usable & (time > 0)]

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each level's share of the time and its step from the closed level, with their errors."""
        data, rows = self.intervals, {}
        times, level = data.duration[data.usable], data.level[data.usable]
        for number in np.union1d(0, level).tolist():
            own = self.events[self.events["level"] == number]
            time = own["time"].to_numpy()
            sums = [time * own["amplitude"].to_numpy(), time]
            rows[number] = [
                *ratio(*_in_blocks(times, times * (level == number), times)),
                *ratio(*(_in_blocks(time, *sums) if len(own) > BLOCKS else sums)),
            ]
        columns = ["share", "share_se", "amplitude", "amplitude_se"]
        table = pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("level")
        closed = table.loc[0].fillna(0)
        table["amplitude"] -= closed["amplitude"]
        table.loc[1:, "amplitude_se"] = np.hypot(table["amplitude_se"][1:], closed["amplitude_se"])
        return table

    def amplitude(self) -> tuple[float, float]:
        """One channel's current and its error: of sub-levels, that of the commonest."""
        opened = self.levels.iloc[1:]
        if opened.empty:
            return math.nan, math.nan
        level = opened.index[0] if self.counts_channels else opened["share"].idxmax()
        size = level if self.counts_channels else 1
        return opened["amplitude"][level] / size, opened["amplitude_se"][level] / size

    def histograms(self) -> dict[str, tuple[Integers, Floats]]:
        """The counts and edges for ``"all points"`` of a trace, and for ``"fitted"`` amplitudes."""
        samples = {"fitted": self.events["amplitude"][self.events["level"] > 0].to_numpy()}
        if (found := self.idealisation) is not None:
            step = len(found.trace) // _MOST_DRAWN + 1
            samples["all points"] = np.concatenate([
                found.cleaned(part)[::step][found.usable(np.arange(part.start, part.stop, step))]
                for part in chunks(found.trace.offsets)
            ])  # fmt: skip
        samples = {kind: x[np.isfinite(x)] for kind, x in samples.items() if np.isfinite(x).any()}
        if not samples:
            return {}
        ends = np.quantile(np.concatenate([*samples.values()]), [1e-5, 1 - 1e-5])
        limits = min(float(ends[0]), 0.0), max(float(ends[1]), 0.0)
        return {kind: np.histogram(x, _BINS, limits) for kind, x in samples.items()}

    @cached_property
    def has_sweeps(self) -> bool:
        """Whether it has a ``start``, or else whole segments that are all as long as each other."""
        if self.record.start is not None:
            return True
        lengths = np.diff(clock(self.intervals)[self.intervals.segment_offsets])
        are_even = len(lengths) >= FEWEST_SWEEPS and np.ptp(lengths) < 0.01 * lengths.max()
        return bool(are_even and self.intervals.source.whole_sweeps)

    def ensemble(self) -> pd.DataFrame:
        """The mean open channels and the mean current of the sweeps at each time, with errors."""
        data = self._open_channels
        times = clock(data)
        bounds = times[data.segment_offsets]
        since = (np.arange(_TIMES) + 0.5) / _TIMES * np.diff(bounds).max()
        moments = bounds[:-1, None] + since
        at = np.minimum(np.searchsorted(times, moments, "right") - 1, len(data) - 1)
        is_seen = data.usable[at] & (moments < bounds[1:, None])
        steps = self.levels["amplitude"].reindex(range(self.intervals.level.max() + 1)).to_numpy()
        currents = np.append(0.0, steps[1:])[self.intervals.level[at]]
        columns: dict[str, pd.Series] = {}
        for name, values in (("npo", data.level[at]), ("current", currents)):
            sweeps = pd.DataFrame(np.where(is_seen, values, np.nan), columns=since)
            columns |= {name: sweeps.mean(), f"{name}_se": sweeps.sem()}
        table = pd.DataFrame(columns).rename_axis("time")
        if np.isnan(currents[is_seen]).any():  # Some level has no amplitude.
            table[["current", "current_se"]] = np.nan
        return table

    def latencies(self) -> pd.DataFrame:
        """For each usable sweep, the time to its first detected opening, or that it is blank.

        A sweep that is cut short by an artefact before any opening is neither, and is left out.
        """
        sweeps = form_sweeps(self.intervals, self.record.timing.dead_time)
        first, is_blank = sweeps.durations[sweeps.offsets[:-1]], np.diff(sweeps.offsets) == 1
        data = self.intervals
        numbers = 1 + np.flatnonzero(data.usable[data.segment_offsets[:-1]])
        is_whole = np.logical_and.reduceat(data.usable, data.segment_offsets[:-1])[numbers - 1]
        columns = {"latency": np.where(is_blank, np.nan, first), "blank": is_blank}
        return pd.DataFrame(columns, pd.Index(numbers, name="sweep"))[is_whole | ~is_blank]


def _flat_means(found: "Idealisation", margin: float) -> tuple[Floats, Floats]:
    """Each event's mean current away from its ends, and the time that this is over.

    Samples beyond three times the noise from their level are of missed events, and are left out.
    """
    calibration, size = found.calibration, len(found.intervals)
    edges = np.rint(clock(found.intervals) / found.sampling).astype(np.int64)
    trim = math.ceil(margin / found.sampling)
    sums, counts = np.zeros(size), np.zeros(size)
    for part in chunks(found.trace.offsets):
        current, levels = found.cleaned(part), found.levels[part]
        places = np.arange(part.start, part.stop)
        event = np.searchsorted(edges, places, "right") - 1
        away = np.abs(current / calibration.step - calibration.amplitudes[levels])
        flat = (places - edges[event] >= trim) & (edges[event + 1] - places > trim)
        flat &= away <= 3 * calibration.noise[levels] + 0.02
        own = slice(event[0], event[-1] + 1)
        sums[own] += np.bincount(event - event[0], np.where(flat, current, 0))
        counts[own] += np.bincount(event - event[0], flat)
    return sums / np.maximum(counts, 1), counts * found.sampling
