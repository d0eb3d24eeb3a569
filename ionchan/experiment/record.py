"""A record: its dwells, the conditions of the recording, and the rules for grouping the dwells."""

import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ionchan import records
from ionchan.base import units
from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError, check_whole, located, suggestion
from ionchan.base.notices import warning
from ionchan.base.units import format_time
from ionchan.experiment.recorder import Recorder
from ionchan.experiment.selection import Selection, with_only
from ionchan.model.elements import Side
from ionchan.model.mechanism import Mechanism, check_conditions
from ionchan.records import (
    DeadTime,
    DwellLists,
    Groups,
    Intervals,
    checks,
    form_groups,
    form_sweeps,
)
from ionchan.records.clusters import Openings, openings_in_clusters
from ionchan.records.dead_time import DeadTimeLike
from ionchan.records.intervals import (
    Classes,
    Stretch,
    check_channels,
    excluded,
    window_clock,
    windowed,
    with_classes,
)
from ionchan.records.options import ReadOptions, sampling_setting
from ionchan.records.sampling import Timing, on_grid, sampling_of
from ionchan.records.values import MAX_LEVEL

_FORMS = (
    'Write a state, as in start = "R"; probabilities, as in { R = 0.9, D = 0.1 }; or other '
    "conditions, as in { equilibrium = { concentrations = { agonist = 0 } } }."
)
_CONDITIONS = ("concentrations", "voltage")

UNORDERED = warning(
    "unordered-dwells",
    "The open and closed dwells have no order, so they are fitted by their marginal densities. "
    "The correlations between dwells are lost: fewer rates can be determined, and the standard "
    "errors assume that dwells are independent.",
)

_VECTORS = ("chs", "equilibrium")

Data = Intervals | DwellLists | str | Path | tuple[str | Path, str | Path] | None


@dataclass(frozen=True)
class SweepStart:
    """Each state's probability or, if that is None, the equilibrium at other conditions."""

    probabilities: dict[str, float] | None = None
    concentrations: dict[str, float] = field(default_factory=dict)
    voltage: float | None = None

    @classmethod
    def of(cls, given: "SweepStartLike") -> "SweepStart":
        """From the value of a record's ``start``."""
        if isinstance(given, SweepStart):
            return given
        if isinstance(given, str):
            return cls({str(given): 1.0})
        with located("start"):
            if not isinstance(given, Mapping) or not given:
                raise InputError(f"found {given!r}. {_FORMS}")
            if list(given) == ["equilibrium"] and isinstance(given["equilibrium"], Mapping):
                return cls._equilibrium(given["equilibrium"])
            return cls(_probabilities(given))

    def conditions(
        self, concentrations: Mapping[str, float], voltage: float | None
    ) -> tuple[dict[str, float], float | None]:
        """The concentrations and voltage before the jump, given those after it."""
        before = voltage if self.voltage is None else self.voltage
        return {**concentrations, **self.concentrations}, before

    @classmethod
    def _equilibrium(cls, table: Mapping[str, Any]) -> "SweepStart":
        for key in table:
            if key not in _CONDITIONS:
                raise InputError(f"unknown key '{key}'. {suggestion(str(key), _CONDITIONS)}")
        given, voltage = table.get("concentrations", {}), table.get("voltage")
        if not isinstance(given, Mapping) or not (given or voltage is not None):
            raise InputError(f"the equilibrium needs the conditions before the jump. {_FORMS}")
        concentrations = {ligand: units.molar(value) for ligand, value in given.items()}
        start = cls(None, concentrations, None if voltage is None else units.volts(voltage))
        check_conditions(start.concentrations, start.voltage)
        return start


SweepStartLike = SweepStart | str | Mapping[str, Any]


def _probabilities(given: Mapping[str, Any]) -> dict[str, float]:
    for state, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
            raise InputError(f"'{state}' is {value!r}, which is not a probability. {_FORMS}")
    total = math.fsum(given.values())
    if abs(total - 1) > 0.002:
        raise InputError(f"the probabilities add up to {total:g}. Make them add up to 1.")
    scale = 1.0 if abs(total - 1) < 1e-12 else total
    return {str(state): float(value) / scale for state, value in given.items()}


@dataclass(frozen=True)
class Grouping:
    """How a record's intervals become groups. The fields are as for `form_groups`."""

    timing: Timing
    levels: tuple[int, ...] | None = None
    sweeps: bool = False
    keep_unfinished: bool = False
    drop_stacked: bool = False
    open_start: bool = False

    def dwells(self, data: Intervals | DwellLists) -> Groups | DwellLists:
        """The apparent dwells of ordered or unordered data."""
        if isinstance(data, DwellLists):
            return self._lists(data)
        dead_time, levels, drop = self.timing.dead_time, self.levels, self.drop_stacked
        if self.sweeps:
            return form_sweeps(
                data, dead_time, levels=levels, drop_stacked=drop, open_start=self.open_start
            )
        return form_groups(
            data,
            dead_time,
            self.timing.t_crit,
            levels=levels,
            keep_unfinished=self.keep_unfinished,
            drop_stacked=drop,
        )

    def _lists(self, data: DwellLists) -> DwellLists:
        lists, t_crit = data.detected(self.timing.dead_time), self.timing.t_crit
        if t_crit is None:
            return lists
        if lists.closed.min() > t_crit:
            raise InputError("every closed dwell is longer than t_crit. Check its unit.")
        return DwellLists(lists.open, lists.closed[lists.closed <= t_crit])


def checksum(dwells: Groups | DwellLists, sampling: float | None) -> str:
    """The SHA-256 of some dwells, in single precision."""
    arrays: list[np.ndarray]
    if isinstance(dwells, DwellLists):
        arrays = [dwells.open.astype("<f4"), dwells.closed.astype("<f4")]
    else:
        arrays = [dwells.durations.astype("<f4"), dwells.offsets.astype("<i8")]
        if not dwells.alternating:
            arrays += [dwells.classes.astype("<i2"), np.append(dwells.cut, dwells.sweeps)]
    if sampling is not None:
        arrays.append(np.array([sampling], "<f4"))
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(len(array).to_bytes(8, "little") + array.tobytes())
    return digest.hexdigest()


def _gap_warnings(gaps: int, groups: int, t_crit: float) -> list[str]:
    """Warn if CHS vectors are used on groups that long closings seldom separate."""
    if 2 * gaps >= groups:
        return []
    text = (
        f'vectors = "chs" takes each of the {groups:,} groups to end in a closing longer than '
        f"t_crit ({format_time(t_crit)}), but the record has {gaps:,} of those. "
        'The fit will invent a long closed time. Lower t_crit, or use vectors = "equilibrium".'
    )
    return [warning("chs-without-gaps", text)]


@dataclass(frozen=True, eq=False, init=False)
class Record:
    """One recording and its conditions, with the keys of a spec's ``[[records]]``.

    Numbers are in seconds, molar and volts, and text carries its unit, as in ``"30 us"``.
    ``dead_time``, ``t_crit`` and ``sampling`` stay as given; `timing` has those that act.

    Parameters
    ----------
    data : path, Intervals, DwellLists or pair of paths, optional
        The dwells; a pair is files of open and of closed ones. Files are read when first needed.
        Predictions and simulations need none.
    dead_time : time, mapping or DeadTime
        The shortest detected interval, or ``{"open": ..., "closed": ...}``. It may be zero.
    t_crit : time, optional
        Closings longer than this separate groups.
    vectors : {"chs", "equilibrium"}, optional
        How groups start and end. The default is ``"chs"`` if there is a ``t_crit``.
    concentrations, voltage : optional
        As in ``{"glycine": "10 uM"}`` and ``"-100 mV"``.
    sampling : time or "none", optional
        The sampling interval. By default it is the grid that the durations lie on, if any.
    recorder : Recorder or mapping, optional
        The filter and noise to correct for.
    channels : int, optional
        The number of identical channels in the patch.
    start : str or mapping, optional
        For sweeps after a jump: the first state, each state's probability, or
        ``{"equilibrium": conditions}``.
    window, exclude : optional
        The (start, end) of each segment to use, and a list of such stretches to leave out.
    select : mapping, optional
        Keeps only some clusters: ``popen``, ``duration`` and ``time`` are ranges, and
        ``min_openings`` and ``mode`` are numbers. See `Problem.clusters`.
    keep_unfinished, drop_stacked : bool
        Whether to fit the cut last dwell of each segment, and to drop groups that pass level 1.
    classes : optional
        Set by `Problem`, from the mechanism.
    patch, cohort : str, optional
        The names by which a `Rate` with ``per`` tells records apart.
    **options
        How to read the file, such as ``time_unit``. See `read`.

    Examples
    --------
    >>> ionchan.Record("demo.csv", dead_time="50 us", concentrations={"ACh": "10 uM"}).label
    'demo.csv, 10 uM ACh'
    """

    data: Intervals | DwellLists | Path | tuple[Path, Path] | None
    _: KW_ONLY
    dead_time: DeadTime
    t_crit: float | None
    vectors: str
    concentrations: dict[str, float]
    voltage: float | None
    options: dict[str, Any] = field(default_factory=dict)
    sampling: float | Literal["none"] | None
    recorder: Recorder | None
    channels: int | None
    start: SweepStart | None
    window: Stretch | None
    exclude: tuple[Stretch, ...]
    keep_unfinished: bool
    drop_stacked: bool
    classes: Classes
    patch: str | None
    cohort: str | None
    select: Selection | None

    def __init__(
        self,
        data: Data = None,
        *,
        dead_time: DeadTimeLike,
        t_crit: units.Quantity | None = None,
        vectors: str | None = None,
        concentrations: Mapping[str, units.Quantity] | None = None,
        voltage: units.Quantity | None = None,
        sampling: units.Quantity | None = None,
        recorder: Recorder | Mapping[str, Any] | None = None,
        channels: int | None = None,
        start: SweepStartLike | None = None,
        window: units.Quantity | Sequence[units.Quantity] | None = None,
        exclude: Sequence[Sequence[units.Quantity]] | Sequence[units.Quantity] = (),
        keep_unfinished: bool = False,
        drop_stacked: bool = False,
        classes: Classes | None = None,
        patch: str | None = None,
        cohort: str | None = None,
        select: Selection | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        options = {**options.pop("options", {}), **options}
        ReadOptions.of(options)
        if channels is not None:
            check_whole("channels", None if channels is True else channels, 1, MAX_LEVEL)
        fields = {
            "data": _checked_data(data),
            "dead_time": DeadTime.of(dead_time),
            "t_crit": None if t_crit is None else units.seconds(t_crit),
            "vectors": vectors or ("equilibrium" if t_crit is None else "chs"),
            "concentrations": {k: units.molar(v) for k, v in (concentrations or {}).items()},
            "voltage": None if voltage is None else units.volts(voltage),
            "options": {key: value for key, value in options.items() if value is not None},
            "sampling": sampling_setting(sampling),
            "recorder": None if recorder is None else Recorder.of(recorder),
            "channels": None if channels is None else int(channels),
            "start": None if start is None else SweepStart.of(start),
            "window": None if window is None else _window(window),
            "exclude": _stretches(exclude),
            "keep_unfinished": bool(keep_unfinished),
            "drop_stacked": bool(drop_stacked),
            "classes": classes or Classes(),
            "patch": _label("patch", patch),
            "cohort": _label("cohort", cohort),
            "select": None if select is None else Selection.of(select),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        self._check()
        self._check_kind()

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that it reads."""
        if isinstance(self.data, Path):
            return (self.data,)
        return self.data if isinstance(self.data, tuple) else ()

    @property
    def n_channels(self) -> int:
        """The number of channels in the patch."""
        return self.channels or 1

    @property
    def levels(self) -> tuple[int, ...]:
        """The level of each class of dwell, from 0, which is closed."""
        if self.n_channels > 1:
            return tuple(range(self.n_channels + 1))
        return self.classes.levels or (0, 1)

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
        """The data before the dead time is imposed: whole samples, within any window.

        What ``exclude`` and ``select`` leave out is marked unusable.
        """
        data = self._unselected
        if self.select is None or isinstance(data, DwellLists):
            return data
        return with_only(data, *self._selected)

    @cached_property
    def _selected(self) -> tuple[Openings, Booleans]:
        assert self.select is not None
        openings = openings_of(self)
        return openings, self.select.kept(openings)

    @cached_property
    def _unselected(self) -> Intervals | DwellLists:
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
        """The apparent dwells, grouped afresh.

        Parameters
        ----------
        open_start : bool
            Whether a sweep may start open.
        """
        kind = self.start is not None, self.keep_unfinished, self.drop_stacked, open_start
        return Grouping(self.timing, self._levels, *kind).dwells(self.intervals)

    @property
    def notes(self) -> tuple[str, ...]:
        """Notes on how its settings were applied, such as where the dead time was placed."""
        if self.select is None or not self._is_readable:
            return self.timing.notes
        return (*self.timing.notes, self.select.note(*self._selected))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What in the data or the conditions may make a fit misleading."""
        data, dwells, timing = self._unselected, self.dwells, self.timing
        found = checks.concentration_warnings(self.concentrations)
        if isinstance(data, DwellLists):
            return (*found, UNORDERED, *checks.timing_warnings(data, timing))
        assert isinstance(dwells, Groups)
        found += checks.reading_warnings(data) + checks.timing_warnings(data, timing)
        if isinstance(self._as_read, Intervals):
            as_read = self._as_read
            if self.exclude:
                as_read = excluded(as_read, self.exclude, sweeps=False)
            found += checks.clock_warnings(as_read, timing)
        if self._levels is None and not self.drop_stacked:
            found += checks.level_warnings(data)
        if self.classes.levels and self.n_channels == 1:
            found += checks.class_warnings(data, self.levels)
        if self.start is not None:
            return (*found, *checks.sweep_warnings(data, dwells))
        if self.keep_unfinished:
            found += checks.unfinished_warnings(data)
        else:
            found += checks.segment_warnings(data, timing)
        if self.vectors == "chs" and timing.t_crit is not None and len(self.levels) == 2:
            found += _gap_warnings(long_closings(self), len(dwells), timing.t_crit)
        return tuple(found)

    @cached_property
    def checksum(self) -> str:
        """The SHA-256 of `dwells`, which does not depend on the file's name or format."""
        return checksum(self.dwells, self.timing.sampling)

    def with_data(self, data: Data) -> "Record":
        """The same conditions and settings with other dwells.

        Parameters
        ----------
        data : path, Intervals, DwellLists, pair of paths or None
            The new dwells. Options for reading the old file are not kept.

        Examples
        --------
        >>> record = problem.records[0].with_data(problem.simulate(100, seed=1))
        """
        return replace(self, data=data, options={})  # type: ignore[arg-type]

    def replicate(self, data: Intervals | DwellLists | None = None) -> "Record":
        """The same conditions and sampling with simulated dwells.

        Parameters
        ----------
        data : Intervals or DwellLists, optional
            They are used whole: ``window``, ``exclude`` and ``select`` are dropped.
        """
        sampling: float | Literal["none"] = self.timing.sampling or "none"
        whole: dict[str, Any] = {"window": None, "exclude": (), "select": None}
        copy = replace(self, data=data, options={}, sampling=sampling, **whole)
        vars(copy)["timing"] = self.timing
        return copy

    twin = replicate  # Its name in earlier releases.

    def bound(self, mechanism: Mechanism) -> "Record":
        """The record with its levels matched to a mechanism's classes.

        Parameters
        ----------
        mechanism : Mechanism
            It must have any states and ligands that ``start`` names.
        """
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

    def _check(self) -> None:
        if self.vectors not in _VECTORS:
            raise InputError(f"vectors is '{self.vectors}'. {suggestion(self.vectors, _VECTORS)}")
        if self.vectors == "chs" and self.t_crit is None:
            raise InputError('vectors = "chs" needs a t_crit. Add one, or use "equilibrium".')
        if self.t_crit is not None and self.t_crit <= self.dead_time.closed:
            raise InputError(
                f"t_crit is {units.format_time(self.t_crit)}, which is not above the dead time of "
                f"{units.format_time(self.dead_time.closed)}. Check their units."
            )
        check_conditions(self.concentrations, self.voltage)
        if "amplitudes" in self.options:
            raise InputError("amplitudes belong to the mechanism's classes. Give them there.")
        if self.options and not self.files:
            raise InputError(f"{next(iter(self.options))} applies only to a file. Leave it out.")

    def _check_kind(self) -> None:
        """Refuse settings that cannot go together."""
        many = len(self.levels) > 2
        if many and self.dead_time.open != self.dead_time.closed:
            raise InputError(
                "a record with several open levels has one dead time for all. Give the longer one."
            )
        if self.n_channels > 1 and len(self.classes.levels) > 2:
            raise InputError(
                "with several channels a level is the number that are open, so there can be no "
                "sub-levels. Leave out channels, or keep one open class."
            )
        if self.drop_stacked and (many or self.levels[1] != 1):
            raise InputError("drop_stacked is for one channel that opens to level 1. Leave it out.")
        if self.start is not None and self.t_crit is not None:
            raise InputError("with start, each sweep is one whole group. Leave out t_crit.")
        if self.select is not None and (self.start is not None or self.keep_unfinished):
            raise InputError(
                "select chooses whole clusters of a steady record, so it cannot go with start or "
                "keep_unfinished. Leave sweeps out with exclude."
            )
        if isinstance(self.data, DwellLists | tuple):
            keys = ("start", "window", "exclude", "select", "keep_unfinished", "drop_stacked")
            needs = [key for key in keys if getattr(self, key)] + ["a second open level"] * many
            if needs:
                raise InputError(
                    f"{needs[0]} needs dwells in order of time, and lists of open and closed "
                    "dwells have none. Give the whole record, or leave it out."
                )


def _checked_data(data: Data) -> Intervals | DwellLists | Path | tuple[Path, Path] | None:
    if data is None or isinstance(data, Intervals | DwellLists):
        return data
    if isinstance(data, str | os.PathLike):
        return Path(data).absolute()
    if isinstance(data, tuple) and [isinstance(d, str | os.PathLike) for d in data] == [True] * 2:
        return Path(data[0]).absolute(), Path(data[1]).absolute()
    raise InputError(
        f"a record's data cannot be a {type(data).__name__}. Give a file, DwellLists, or Intervals "
        "(see Intervals.from_arrays and Intervals.from_frame)."
    )


def _label(key: str, given: object) -> str | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, str | Integral) or not str(given).strip():
        raise InputError(f"{key} is {given!r}. Give a name, in quotes.")
    return str(given)


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple | np.ndarray)


def _window(given: Any) -> Stretch:
    with located("window"):
        return _stretch(given if _is_list(given) else (given, math.inf))


def _stretches(given: Any) -> tuple[Stretch, ...]:
    with located("exclude"):
        nested = _is_list(given) and all(map(_is_list, given))
        return tuple(map(_stretch, given if nested else [given]))


def _stretch(given: Any) -> Stretch:
    if _is_list(given) and len(given) == 2:
        begin, end = (math.inf if time == math.inf else units.seconds(time) for time in given)
        if 0 <= begin < end:
            return begin, end
    raise InputError(f'found {given!r}. Give a start and a later end, as in ["2 s", "5 s"].')


def long_closings(record: Record) -> int:
    """How many apparent closings of an ordered record outlast its ``t_crit``."""
    data, timing = record._unselected, record.timing
    assert isinstance(data, Intervals) and timing.t_crit is not None
    apparent = records.apparent_dwells(data, timing.dead_time)
    return int((~apparent.is_open & (apparent.duration > timing.t_crit)).sum())


def openings_of(record: Record) -> Openings:
    """The openings in a record's clusters, before any ``select``, on the clock of its file."""
    data, whole, timing = record._unselected, record._as_read, record.timing
    if not isinstance(data, Intervals) or not isinstance(whole, Intervals):
        raise InputError(
            "clusters need dwells in order of time, and lists of open and closed dwells have none."
        )
    times = None
    if record.window is not None:
        times = window_clock(on_grid(whole, timing.sampling), record._placed_window(record.window))
    sub_levels = record.n_channels == 1 and record.levels != (0, 1)
    return openings_in_clusters(
        data, timing.dead_time, timing.t_crit, times=times, sub_levels=sub_levels
    )


def times_by_class(record: Record) -> dict[Side, Floats]:
    """The whole open and closed times that the likelihood takes, each in the record's order."""
    dwells = record.dwells
    if isinstance(dwells, Groups):
        return {"open": dwells.open_times, "closed": dwells.closed_times}
    return {"open": dwells.open, "closed": dwells.closed}
