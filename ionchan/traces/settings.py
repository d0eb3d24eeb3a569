"""What a user may say about how a trace is idealised."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ionchan.base import units
from ionchan.base.errors import InputError, check_whole, located, suggestion
from ionchan.records.amplifier import hertz
from ionchan.traces.idealiser import METHODS, MOST_LEVELS

AUTO, NONE = "auto", "none"
MAINS = (50.0, 60.0)

_SPAN = re.compile(r"(.*?[^eE])\s*(?:-|–|\.\.|,|\bto\b)\s*(.+)")


@dataclass(frozen=True)
class Span:
    """From ``start`` to ``end``, in seconds, in one ``sweep`` (counting from 1) or in all."""

    start: float
    end: float
    sweep: int | None = None

    @classmethod
    def of(cls, value: Any) -> "Span":
        """From a pair of times, or a text such as ``"1.5s-2s"`` or, for sweep 3, ``"3:0-20ms"``."""
        if isinstance(value, Span):
            return value
        sweep, times = None, value
        if isinstance(value, str):
            number, _, rest = value.rpartition(":")
            match = _SPAN.fullmatch(rest.strip())
            times = list(match.groups()) if match and (not number or number.isdecimal()) else ()
            sweep = int(number) if number.isdecimal() else None
            # In "10-20ms" the unit is that of both.
            if times and times[0].strip()[-1:].isdigit():
                times[0] += re.sub(r".*[\d.]", "", times[1])
        if not isinstance(times, Sequence) or len(times) != 2:
            raise InputError(f"{value!r} is not a stretch of time. Write two times, as in 1.5s-2s.")
        start, end = map(units.seconds, times)
        if not 0 <= start < end:
            raise InputError(f"{value!r} must start at 0 or later, and end after it starts.")
        return cls(start, end, sweep)


@dataclass(frozen=True)
class Pin:
    """The ``current`` at the closed level: at one ``time`` or always, in one ``sweep`` or all."""

    current: float
    time: float | None = None
    sweep: int | None = None

    @classmethod
    def of(cls, value: Any) -> "Pin":
        """From a current, a pair of a time and a current, or a text such as ``"3:20ms=-1.2"``."""
        if isinstance(value, Pin):
            return value
        if isinstance(value, list | tuple) and len(value) == 2:
            return cls(_current(value[1]), units.seconds(value[0]))
        if not isinstance(value, str) or "=" not in value:
            return cls(_current(value))
        place, _, current = value.partition("=")
        sweep, _, time = place.rpartition(":")
        if sweep and not sweep.strip().isdecimal():
            raise InputError(f"{value!r} is not a pin. Write a time and a current, as in 2s=-1.2.")
        when = units.seconds(time) if time.strip() else None
        return cls(_current(current), when, int(sweep) if sweep else None)


def _current(value: Any) -> float:
    try:
        current = float(str(value).replace("−", "-").removesuffix("pA"))
    except ValueError:
        current = math.nan
    if not math.isfinite(current):
        raise InputError(f"{value!r} is not a current. Write a number of pA, such as -4.2.")
    return current


def _several(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


@dataclass(frozen=True)
class Settings:
    """The keywords of `idealise`, checked, with times in seconds and frequencies in hertz.

    If it ``insists``, a trace with no clear steps is idealised all the same.
    """

    filter: float | None = None
    levels: int | None = None
    polarity: str | None = None
    stacked: bool | None = None
    idealiser: str = AUTO
    smoothing: float | str = AUTO
    hum: float | str = AUTO
    drift: float | str = 0.2
    exclude: tuple[Span, ...] = ()
    amplitudes: tuple[float, ...] = ()
    baseline: tuple[Pin, ...] = ()
    insists: bool = False

    def __post_init__(self) -> None:
        if self.levels is not None:
            check_whole("levels, which counts the closed level,", self.levels, 2, MOST_LEVELS)
        for name, known in (("polarity", ("up", "down")), ("idealiser", (AUTO, *METHODS))):
            if (value := getattr(self, name)) not in (None, *known):
                raise InputError(f"{name} is {value!r}. {suggestion(str(value), known)}")
        for name, parse, words in (
            ("filter", hertz, (None,)),
            ("smoothing", hertz, (AUTO, NONE)),
            ("hum", hertz, (AUTO, NONE)),
            ("drift", units.seconds, (NONE,)),
        ):
            value = getattr(self, name)
            value = value.lower() if isinstance(value, str) and value.lower() in words else value
            if value not in words:
                with located(name):
                    if (value := parse(value)) <= 0:
                        raise InputError("it must be above zero.")
            object.__setattr__(self, name, value)
        if self.hum not in (AUTO, NONE, *MAINS):
            raise InputError(f"hum is {self.hum:g} Hz. Give 50, 60, auto or none.")
        with located("exclude"):
            object.__setattr__(self, "exclude", tuple(map(Span.of, _several(self.exclude))))
        with located("baseline"):
            object.__setattr__(self, "baseline", tuple(map(Pin.of, _several(self.baseline))))
        with located("amplitudes"):
            self._take_amplitudes()

    def _take_amplitudes(self) -> None:
        """Stated amplitudes give the number of levels and the polarity too."""
        given = self.amplitudes.split(",") if isinstance(self.amplitudes, str) else self.amplitudes
        steps = sorted({*map(_current, _several(given))} - {0.0}, key=abs)
        object.__setattr__(self, "amplitudes", ())
        if not len(_several(given)):
            return
        if not 0 < len(steps) < MOST_LEVELS or min(steps) * max(steps) < 0:
            raise InputError(
                "give each open level's step from the closed one, all with one sign, as in -4,-8."
            )
        if self.levels not in (None, len(steps) + 1):
            raise InputError(
                f"they make {len(steps) + 1} levels, not {self.levels}. Leave one out."
            )
        if self.polarity == "up" and steps[0] < 0:
            raise InputError("they are negative, and the polarity is up. Leave one out.")
        sign = self.sign or (1 if steps[0] > 0 else -1)
        object.__setattr__(self, "amplitudes", tuple(sign * abs(step) for step in steps))
        object.__setattr__(self, "levels", len(steps) + 1)
        object.__setattr__(self, "polarity", "up" if sign > 0 else "down")

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Settings":
        """From keywords, of which those that are None take their defaults."""
        known = [field.name for field in fields(cls) if field.name != "insists"]
        for key in keywords:
            if key not in known:
                raise InputError(f"unknown option '{key}'. {suggestion(key, known)}")
        given = {key: value for key, value in keywords.items() if value is not None}
        return cls(**given, insists=bool(given.keys() & {"levels", "polarity", "amplitudes"}))

    @property
    def sign(self) -> int | None:
        """1 if openings are upward, −1 if downward, and None if that is to be found."""
        return {"up": 1, "down": -1}.get(self.polarity or "")
