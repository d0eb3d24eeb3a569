"""A record's settings, checked one by one and against each other."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ionchan.base import units
from ionchan.base.errors import InputError, check_whole, located, suggestion
from ionchan.experiment.recorder import Recorder
from ionchan.experiment.start import StartLike, SweepStart, check_conditions
from ionchan.records import DeadTime, DwellLists, Intervals
from ionchan.records.classes import Classes
from ionchan.records.dead_time import DeadTimeLike
from ionchan.records.options import ReadOptions, sampling_setting
from ionchan.records.stretches import Stretch
from ionchan.records.values import MAX_LEVEL

_VECTORS = ("chs", "equilibrium")

Data = Intervals | DwellLists | str | Path | tuple[str | Path, str | Path] | None


@dataclass(frozen=True, eq=False, init=False)
class Settings:
    """A record's data and settings as they were given, in SI units."""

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
        start: StartLike | None = None,
        window: units.Quantity | Sequence[units.Quantity] | None = None,
        exclude: Sequence[Sequence[units.Quantity]] | Sequence[units.Quantity] = (),
        keep_unfinished: bool = False,
        drop_stacked: bool = False,
        classes: Classes | None = None,
        patch: str | None = None,
        cohort: str | None = None,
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
        if isinstance(self.data, DwellLists | tuple):
            keys = ("start", "window", "exclude", "keep_unfinished", "drop_stacked")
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
