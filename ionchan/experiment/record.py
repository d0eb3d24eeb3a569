"""A record as an experiment: its dwells, and the conditions under which they were recorded."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

from ionchan import records
from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.experiment import preparation
from ionchan.experiment.settings import Data, Settings
from ionchan.model.elements import Side
from ionchan.model.mechanism import Mechanism
from ionchan.records import DwellLists, Groups, Intervals, checks
from ionchan.records.classes import Classes, check_channels, with_classes
from ionchan.records.sampling import Timing, on_grid, sampling_of
from ionchan.records.stretches import excluded, windowed

__all__ = ["Data", "Record", "times_by_class"]


@dataclass(frozen=True, eq=False, init=False)
class Record(Settings):
    """One recording and its conditions. The keywords are the keys of a spec's ``[[records]]``.

    ``data`` is a file, `Intervals`, `DwellLists`, or a pair of files of open and of closed dwells.
    It can be left out to predict or simulate. Files are read when they are first needed, with
    ``options`` such as ``time_unit``. ``dead_time``, ``t_crit`` and ``sampling`` stay as they
    were given; `timing` has those that act.
    """

    @property
    def label(self) -> str:
        """Its files and conditions, in a few words."""
        # Every idealised trace has a dwells.csv, so only its folder tells them apart.
        paths = (Path(os.path.normpath(path)) for path in self.files)
        names = ("/".join(path.parts[-1 - (path.name == "dwells.csv") :]) for path in paths)
        parts = list(dict.fromkeys(names))
        parts += [f"{units.format_concentration(c)} {k}" for k, c in self.concentrations.items()]
        if self.voltage is not None:
            parts.append(f"{1e3 * self.voltage:g} mV")
        return ", ".join(parts)

    @cached_property
    def timing(self) -> Timing:
        """The sampling interval, and the dead time and ``t_crit`` placed on its half samples."""
        step = self.sampling if isinstance(self.sampling, float) else None
        if self.sampling != "none" and self._is_readable:
            step = sampling_of(self._as_read, step)
        return Timing.placed(self.dead_time, self.t_crit, step)

    @cached_property
    def intervals(self) -> Intervals | DwellLists:
        """The data before the dead time is imposed: whole samples, within any window."""
        data = self._as_read
        if isinstance(data, DwellLists):
            return on_grid(data, self.timing.sampling)
        if self.start is not None and not data.source.whole_sweeps:
            raise InputError(
                f"{data.source.name}: its segments start at their first event, so the first "
                "latencies and blank sweeps that start needs are lost. Idealise whole sweeps, "
                "with `ionchan idealise` or QuB, or leave out start."
            )
        data = with_classes(data, self.classes, self.n_channels)
        if self.exclude:
            data = excluded(data, self.exclude, sweeps=self.start is not None)
        if self.window is not None:
            data = windowed(on_grid(data, self.timing.sampling), self._placed_window(self.window))
        if self.channels and not self.drop_stacked and (self.channels > 1 or not self._levels):
            check_channels(data, self.channels)
        return on_grid(data, self.timing.sampling)

    @cached_property
    def dwells(self) -> Groups | DwellLists:
        """The apparent dwells that the likelihood takes."""
        return self.grouped()

    def grouped(self, *, open_start: bool = False) -> Groups | DwellLists:
        """`dwells`, made afresh. ``open_start`` is as for `form_sweeps`."""
        kind = self.start is not None, self.keep_unfinished, self.drop_stacked, open_start
        return preparation.Grouping(self.timing, self._levels, *kind).dwells(self.intervals)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was made of its settings, in words."""
        return self.timing.notes

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What in the data or the conditions may make a fit misleading."""
        data, dwells, timing = self.intervals, self.dwells, self.timing
        doubts = checks.doubts_of_concentrations(self.concentrations)
        if isinstance(data, DwellLists):
            return (*doubts, preparation.UNORDERED, *checks.doubts_of_timing(data, timing))
        assert isinstance(dwells, Groups)
        doubts += checks.doubts_of_reading(data) + checks.doubts_of_timing(data, timing)
        if isinstance(self._as_read, Intervals):
            as_read = self._as_read
            if self.exclude:
                as_read = excluded(as_read, self.exclude, sweeps=False)
            doubts += checks.doubts_of_clock(as_read, timing)
        if self._levels is None and not self.drop_stacked:
            doubts += checks.doubts_of_levels(data)
        if self.classes.levels and self.n_channels == 1:
            doubts += checks.doubts_of_classes(data, self.levels)
        if self.start is not None:
            return (*doubts, *checks.doubts_of_sweeps(data, dwells))
        if self.keep_unfinished:
            doubts += checks.doubts_of_unfinished(data)
        else:
            doubts += checks.doubts_of_segments(data, timing)
        if self.vectors == "chs" and timing.t_crit is not None and len(self.levels) == 2:
            apparent = records.apparent_dwells(data, timing.dead_time)
            gaps = int((~apparent.is_open & (apparent.duration > timing.t_crit)).sum())
            doubts += preparation.doubts_of_gaps(gaps, len(dwells), timing.t_crit)
        return tuple(doubts)

    @cached_property
    def checksum(self) -> str:
        """The SHA-256 of `dwells`, which does not depend on the file's name or format."""
        return preparation.checksum(self.dwells, self.timing.sampling)

    def with_data(self, data: Data) -> "Record":
        """The same conditions and settings with other data. Options for reading are not kept."""
        return replace(self, data=data, options={})  # type: ignore[arg-type]

    def twin(self, data: Intervals | DwellLists | None = None) -> "Record":
        """The same conditions with simulated data, which are sampled as its own are.

        They are used whole: ``window`` and ``exclude`` are dropped.
        """
        sampling: float | Literal["none"] = self.timing.sampling or "none"
        twin = replace(self, data=data, options={}, sampling=sampling, window=None, exclude=())
        vars(twin)["timing"] = self.timing
        return twin

    def bound(self, mechanism: Mechanism) -> "Record":
        """The record with its levels matched to the classes of ``mechanism``."""
        self._check_start(mechanism)
        classes = Classes(
            tuple(kind.level for kind in mechanism.classes),
            tuple(kind.amplitude for kind in mechanism.classes),
        )
        return self if classes == self.classes else replace(self, classes=classes)

    @property
    def _levels(self) -> tuple[int, ...] | None:
        """The levels that it may have, or None if every one but 0 is open."""
        return self.levels if self.n_channels > 1 or self.classes.levels else None

    @property
    def _is_readable(self) -> bool:
        """Predictions need no data, so a bad file is refused only when its dwells are used."""
        try:
            return self._as_read is not None
        except InputError:
            return False

    @cached_property
    def _as_read(self) -> Intervals | DwellLists:
        if self.data is None:
            raise InputError(
                'there are no dwells to use. Name their file, as in file = "cell1.scn".'
            )
        if isinstance(self.data, tuple):
            return records.read_lists(*self.data, **self.options)
        if isinstance(self.data, Path):
            amplitudes = self.classes.by_level(self.n_channels)
            options = {"sampling": self.sampling, "amplitudes": amplitudes, **self.options}
            return records.read(self.data, **options)
        return self.data

    def _placed_window(self, window: tuple[float, float]) -> tuple[float, float]:
        step = self.timing.sampling
        if step is None:
            return window
        return round(window[0] / step, 0) * step, round(window[1] / step, 0) * step

    def _check_start(self, mechanism: Mechanism) -> None:
        if self.start is None:
            return
        for state in self.start.probabilities or ():
            if state not in mechanism.class_index:
                advice = suggestion(state, mechanism.class_index)
                raise InputError(f"start names the state '{state}', but there is none. {advice}")
        for ligand in self.start.concentrations:
            if ligand not in mechanism.ligands:
                advice = suggestion(ligand, mechanism.ligands)
                raise InputError(f"start names the ligand '{ligand}', which no rate has. {advice}")


def times_by_class(record: Record) -> dict[Side, Floats]:
    """The whole open and closed times that the likelihood takes, each in the record's order."""
    dwells = record.dwells
    if isinstance(dwells, Groups):
        return {"open": dwells.open_times, "closed": dwells.closed_times}
    return {"open": dwells.open, "closed": dwells.closed}
