"""What stood between a channel and its dwell times: a filter, noise and an idealiser."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from itertools import pairwise
from numbers import Real
from typing import Any

from ionchan.base import units
from ionchan.base.errors import InputError, located, suggestion
from ionchan.records.amplifier import (
    KINDS,
    Filter,
    LowPass,
    Series,
    Suggestion,
    format_frequency,
    hertz,
    suggest_dead_time,
)
from ionchan.traces.idealiser import Idealiser

_THRESHOLD = Idealiser()
_EXAMPLE = 'recorder = { filter = "10 kHz", noise = 0.1 }'
_FILTER_KEYS = ("filter", "kind", "poles")
_MOST_NOISE = 3.0
_INSTANT = 1e10
_LOWEST_FREQUENCY = 50.0
"""A bare number below this was almost surely meant in kilohertz."""


@dataclass(frozen=True, init=False)
class Recorder:
    """The filters, noise and idealiser through which a record was made. A fit corrects for them.

    The keywords are the keys of a record's ``recorder`` table. Currents are measured from the
    closed level, as shares of the smallest step between levels.

    Parameters
    ----------
    filter : float or str
        The filter's −3 dB frequency, in hertz or as in ``"10 kHz"``. ``"none"`` is held as
        infinity.
    noise : float
        The rms noise after all the filters, and before any smoothing by the idealiser.
    **settings
        Any of the other attributes.

    Attributes
    ----------
    kind : {"bessel", "butterworth", "gaussian"}
        A Gaussian filter is digital, and has no delay.
    poles : int
        Those of a Bessel or Butterworth filter, from 2 to 10.
    further_filters : sequence of dict
        Filters in series with the first, each given by ``filter``, ``kind`` and ``poles``.
    spectrum : sequence of pairs, optional
        Frequencies and the sampled noise's power density at each, on any scale. By default the
        noise is white before the filters.
    open_noise : float
        The rms noise that each step of open current adds. Noises add in squares.
    idealiser : dict
        By default a half-amplitude threshold, at the amplitudes of the record's classes.
    open_level : int, optional
        Which of the idealiser's levels is the usual opening, for a mechanism that merges them all
        into one class. By default it is 1 if their steps are equal, and otherwise the highest.

    Examples
    --------
    >>> digital = {"filter": "2 kHz", "kind": "gaussian"}
    >>> recorder = ionchan.Recorder("10 kHz", 0.1, poles=4, further_filters=[digital])
    >>> round(recorder.analogue.frequency, -1)
    1960.0
    """

    filter: float
    noise: float = 0.0
    _: KW_ONLY
    kind: str = "bessel"
    poles: int = 8
    further_filters: tuple[Filter, ...] = ()
    spectrum: tuple[tuple[float, float], ...] | None = None
    open_noise: float = 0.0
    idealiser: Idealiser = _THRESHOLD
    open_level: int | None = None

    def __init__(self, filter: units.Quantity, noise: float = 0.0, **settings: Any) -> None:
        given = {"filter": filter, "noise": noise, **settings}
        known = {field.name: field.default for field in fields(self)}
        for key in given.keys() - known.keys():
            raise InputError(f"unknown key '{key}'. {suggestion(key, known)}")
        for key, default in known.items():
            value = given.get(key)
            with located(key):
                object.__setattr__(self, key, default if value is None else _READERS[key](value))
        self._check()

    @staticmethod
    def of(value: "Recorder | Mapping[str, Any]") -> "Recorder":
        """A recorder from a spec's table.

        Parameters
        ----------
        value : dict or Recorder
            The keywords of `Recorder`. A recorder is returned as it is.
        """
        if isinstance(value, Recorder):
            return value
        with located("recorder"):
            if not isinstance(value, Mapping):
                raise InputError(f"found {value!r}. Write a table, as in {_EXAMPLE}.")
            settings = {str(key): setting for key, setting in value.items()}
            return Recorder(settings.pop("filter", None), **settings)

    def as_table(self) -> dict[str, Any]:
        """The spec's table, as plain values, with the defaults left out."""
        table = {
            field.name: _plain(getattr(self, field.name))
            for field in fields(self)
            if field.name == "noise" or getattr(self, field.name) != field.default
        }
        unfiltered = math.isinf(self.filter)
        table["filter"] = "none" if unfiltered else Filter(self.filter).as_table()["filter"]
        return table

    @property
    def analogue(self) -> LowPass:
        """All its filters or, if it has none, one that no record could tell from none."""
        if math.isinf(self.filter):
            return Filter(_INSTANT, "gaussian")
        first = Filter(self.filter, self.kind, self.poles)
        return Series([first, *self.further_filters]) if self.further_filters else first

    @property
    def only_samples(self) -> bool:
        """Whether it does nothing to the current but sample it."""
        plain = self.idealiser.method == "threshold" and not self.idealiser.smoothing
        return plain and math.isinf(self.filter) and not self.noise and not self.open_noise

    def dead_time(self, sampling: float | None, event_rate: float | None = None) -> Suggestion:
        """The shortest dead time, of a rise time or more, at which 1% of events or fewer are false.

        Parameters
        ----------
        sampling : float or None
            The sampling interval, in seconds.
        event_rate : float, optional
            The channel's events a second. By default it is 100.

        Returns
        -------
        Suggestion
            Its ``dead_time`` in seconds, and the ``false_rate`` of events a second at that.
        """
        noise, smoothing = math.hypot(self.noise, self.open_noise), self.idealiser.smoothing
        filter = self.analogue
        if sampling and filter.frequency * sampling > 0.5:
            filter = Filter(0.5 / sampling, "gaussian")
        return suggest_dead_time(
            filter, noise, sampling, smoothing=smoothing, event_rate=event_rate
        )

    def __str__(self) -> str:
        filter = "no filter" if math.isinf(self.filter) else str(self.analogue)
        parts = [filter, f"noise {self.noise:.2g} of the step"]
        if self.idealiser.smoothing:
            parts.append(f"smoothed at {format_frequency(self.idealiser.smoothing)}")
        hidden = self.idealiser.method == "hmm"
        return ", ".join([*parts, "hidden Markov model" if hidden else "half-amplitude threshold"])

    def _check(self) -> None:
        if not isinstance(self.filter, float):
            raise InputError(f"the key 'filter' is missing. Write, for example, {_EXAMPLE}.")
        _ = self.analogue
        if self.further_filters and math.isinf(self.filter):
            raise InputError('filter is "none", but there are further_filters. Give one as filter.')
        if self.kind == "gaussian" and self.poles != 8:
            raise InputError("a Gaussian filter has no poles. Leave them out.")
        highest = len(self.idealiser.amplitudes) - 1
        if self.open_level is not None and not 1 <= self.open_level <= highest:
            raise InputError(f"open_level is {self.open_level}. Give a level from 1 to {highest}.")
        if self.idealiser.amplitudes[0] != 0:
            raise InputError("the idealiser's amplitudes must start with 0, for the closed level.")


def _plain(value: Any) -> Any:
    if isinstance(value, Idealiser | Filter):
        return value.as_table()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _number(value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"found {value!r}. Write a number, without quotes or a unit.")
    return float(value)


def _items(values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"found {values!r}. Write a list in square brackets.")
    if not (items := list(values)):
        raise InputError("the list is empty. Fill it, or leave the key out.")
    return items


def _frequency(value: Any) -> float:
    if value == math.inf or str(value).lower() == "none":
        return math.inf
    frequency = hertz(value)
    if 0 < frequency < _LOWEST_FREQUENCY and not (isinstance(value, str) and "z" in value.lower()):
        raise InputError(f'a bare number is in hertz. Write "{frequency:g} kHz" if that is meant.')
    if frequency <= 0:
        raise InputError(f'found {value!r}. Give the -3 dB frequency, as in "10 kHz".')
    return frequency


def _filter(value: Any) -> Filter:
    if isinstance(value, Filter):
        return value
    table = value if isinstance(value, Mapping) else {"filter": value}
    for key in table.keys() - _FILTER_KEYS:
        raise InputError(f"unknown key '{key}'. {suggestion(key, _FILTER_KEYS)}")
    if table.get("filter") is None or math.isinf(_frequency(table["filter"])):
        raise InputError('give each its frequency, as in { filter = "2 kHz", kind = "gaussian" }.')
    return Recorder(**table).analogue.stages[0]


def _noise(value: Any) -> float:
    if not 0 <= _number(value) <= _MOST_NOISE:
        raise InputError(
            f"found {value!r}. Give the rms noise as a share of the smallest step: for 0.3 pA of "
            "noise and openings of 3 pA, write 0.1."
        )
    return float(value)


def _spectrum(values: Any) -> tuple[tuple[float, float], ...]:
    pairs = [_items(pair) for pair in _items(values)]
    if len(pairs) >= 2 and all(len(pair) == 2 for pair in pairs):
        points = tuple((hertz(frequency), _number(power)) for frequency, power in pairs)
        rising = all(0 <= low[0] < high[0] for low, high in pairwise(points))
        if rising and all(power > 0 for _, power in points):
            return points
    raise InputError(
        "give two or more pairs of a frequency and a power above zero, by rising frequency, as in "
        '[["100 Hz", 1], ["10 kHz", 2], ["30 kHz", 0.01]].'
    )


def _choice(value: Any, known: Iterable[str]) -> str:
    if str(value).lower() not in known:
        raise InputError(f"found {value!r}. {suggestion(str(value), known)}")
    return str(value).lower()


def _whole(value: Any) -> int:
    if not _number(value).is_integer():
        raise InputError(f"found {value!r}. Write a whole number.")
    return int(value)


_READERS: dict[str, Any] = {
    "filter": _frequency,
    "noise": _noise,
    "kind": lambda value: _choice(value, KINDS),
    "poles": _whole,
    "further_filters": lambda values: () if values == () else tuple(map(_filter, _items(values))),
    "open_level": _whole,
    "spectrum": _spectrum,
    "open_noise": _noise,
    "idealiser": Idealiser.of,
}
