"""Low-pass filters, alone or in series, and the dead time that they and the noise call for."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ionchan.base import units
from ionchan.base.arrays import Complexes, Floats
from ionchan.base.errors import InputError, suggestion

KINDS = ("bessel", "gaussian", "butterworth")

_RISE = 0.3321
_FALSE_SHARE = 0.01
"""The share of all events that a suggested dead time lets noise make."""
_USUAL_EVENT_RATE = 100.0
_LONGEST_SUGGESTION = 8.0
"""In rise times. Noise that needs more should be filtered."""


class LowPass:
    """The response of one `Filter`, or of a `Series` of them, with a −3 dB ``frequency`` in Hz."""

    frequency: float

    @property
    def stages(self) -> tuple["Filter", ...]:
        """The filters that the current passes through, in order."""
        raise NotImplementedError

    @property
    def rise_time(self) -> float:
        """One over the steepest slope of the step response, in seconds.

        Bessel filters are taken for Gaussian ones, as by Colquhoun & Sigworth (1995).
        """
        if all(stage.kind != "butterworth" for stage in self.stages):
            return _RISE / self.frequency
        cycles, response, _ = self._response
        return float((cycles[1] - cycles[0]) / np.diff(response).max() / self.frequency)

    @property
    def delay(self) -> float:
        """The seconds that a step takes to come half way through. A digital Gaussian takes none."""
        if all(stage.kind == "gaussian" for stage in self.stages):
            return 0.0
        return self._response[2] / self.frequency

    def gain(self, frequencies: ArrayLike) -> Floats:
        """The share of a sine wave's amplitude that passes, at frequencies in hertz."""
        return np.abs(_transfer(self.stages, np.asarray(frequencies, dtype=float)))

    def step(self, times: ArrayLike) -> Floats:
        """The response to a unit step, at times in seconds from when it reaches one half."""
        cycles, response, half = self._response
        return np.interp(np.asarray(times, dtype=float) * self.frequency + half, cycles, response)

    def scaled(self, factor: float) -> tuple["Filter", ...]:
        """The stages, with each frequency multiplied by ``factor``."""
        return tuple(replace(stage, frequency=stage.frequency * factor) for stage in self.stages)

    @property
    def _response(self) -> tuple[Floats, Floats, float]:
        shape = self.scaled(1 / self.frequency)
        return _step_response(tuple(replace(s, frequency=round(s.frequency, 9)) for s in shape))


@dataclass(frozen=True)
class Filter(LowPass):
    """A low-pass filter, by its −3 dB ``frequency`` in hertz.

    Bessel and Butterworth filters are analogue, and delay the current. A Gaussian one is digital,
    and has no ``poles`` and no delay.
    """

    frequency: float
    kind: str = "bessel"
    poles: int = 8

    def __post_init__(self) -> None:
        if not 0 < self.frequency < math.inf:
            raise InputError(
                f'the filter is at {self.frequency:g} Hz. Give its -3 dB frequency, as in "10 kHz".'
            )
        if self.kind not in KINDS:
            raise InputError(f"the filter's kind is {self.kind!r}. {suggestion(self.kind, KINDS)}")
        if not isinstance(self.poles, Integral) or not 2 <= self.poles <= 10:
            raise InputError(f"poles is {self.poles!r}. Give 2 to 10: most filters have 4 or 8.")

    @property
    def stages(self) -> tuple["Filter", ...]:
        return (self,)

    def as_table(self) -> dict[str, Any]:
        """Its keys in a spec's ``recorder``, with the defaults left out."""
        text = format_frequency(self.frequency)
        table: dict[str, Any] = {
            "filter": text if hertz(text) == self.frequency else self.frequency
        }
        if self.kind != "bessel":
            table["kind"] = self.kind
        if self.kind != "gaussian" and self.poles != 8:
            table["poles"] = self.poles
        return table

    def __str__(self) -> str:
        poles = "" if self.kind == "gaussian" else f"{self.poles}-pole "
        return f"{format_frequency(self.frequency)} {poles}{self.kind.capitalize()} filter"


class Series(LowPass):
    """One or more filters, one after another."""

    def __init__(self, stages: Iterable[Filter]) -> None:
        self._stages = tuple(stages)
        self.frequency = _corner(self._stages)

    @property
    def stages(self) -> tuple[Filter, ...]:
        return self._stages

    def __str__(self) -> str:
        return " and ".join(map(str, self.stages))


@dataclass(frozen=True)
class Suggestion:
    """A dead time in seconds, and the events a second that noise makes and that outlast it."""

    dead_time: float
    false_rate: float

    def __str__(self) -> str:
        rate = f"about {self.false_rate:.1g}" if self.false_rate < 1 else f"{self.false_rate:.0f}"
        if self.false_rate < 1e-4:
            rate = "fewer than 0.0001"
        return (
            f"The filter and the noise suggest a dead time of {units.format_time(self.dead_time)}, "
            f"at which noise makes {rate} false events a second."
        )


def suggest_dead_time(
    filter: LowPass,
    noise: float,
    sampling: float | None = None,
    *,
    smoothing: float | None = None,
    event_rate: float | None = None,
) -> Suggestion:
    """The shortest dead time of a rise time or more at which 1% or less of events are false.

    ``noise`` is the rms after ``filter`` and before any Gaussian ``smoothing`` (in hertz), as a
    share of the smallest step. ``event_rate`` counts true events a second. With a ``sampling``
    interval, the dead time is a whole number of samples, and at least two.
    """
    rise = math.hypot(filter.rise_time, _RISE / smoothing if smoothing else 0.0)
    if sampling:
        first = max(2, math.ceil(rise / sampling - 0.05))
        last = max(first, math.ceil(_LONGEST_SUGGESTION * rise / sampling))
        times = sampling * np.arange(first, last + 1)
    else:
        times = np.array([float(f"{t:.2g}") for t in rise * np.arange(1, _LONGEST_SUGGESTION, 0.1)])
    rates = false_event_rate(filter, noise, times - (sampling or 0.0) / 2, smoothing=smoothing)
    quiet = rates <= _FALSE_SHARE * (event_rate or _USUAL_EVENT_RATE)
    best = int(quiet.argmax()) if quiet.any() else -1
    return Suggestion(float(f"{times[best]:.12g}"), float(rates[best]))


def false_event_rate(
    filter: LowPass, noise: float, dead_time: ArrayLike, *, smoothing: float | None = None
) -> Floats:
    """How often a second noise passes half a step, one way, for longer than each dead time."""
    frequencies = np.linspace(0, 12 * min(filter.frequency, smoothing or math.inf), 600)
    whole = np.linspace(0, 12 * filter.frequency, 600)
    power = filter.gain(frequencies) ** 2 / np.trapezoid(filter.gain(whole) ** 2, whole)
    if smoothing:
        power *= Filter(smoothing, "gaussian").gain(frequencies) ** 2
    return excursion_rate(frequencies, noise**2 * power, dead_time)


def excursion_rate(frequencies: Floats, power: Floats, dead_time: ArrayLike) -> Floats:
    """`false_event_rate` for Gaussian noise of any ``power`` density, in squared steps per hertz.

    The rate of crossings is that of Rice (1945). An excursion is taken to last as long as the
    noise, given the crossing, is still beyond the threshold, with a hazard that never falls. That
    tends to Rice's Rayleigh law for a high threshold.
    """
    times, variance = np.asarray(dead_time, dtype=float), np.trapezoid(power, frequencies)
    if variance <= 0:
        return np.zeros_like(times)
    height = 0.5 / math.sqrt(variance)
    weights = np.gradient(frequencies) * power
    weights[0] /= 2
    weights /= weights.sum()
    angular = 2 * math.pi * frequencies
    speed = math.sqrt(weights @ angular**2)
    lags = np.linspace(0.04, 8, 200) / speed
    phases = np.multiply.outer(lags, angular)
    correlation, slope = np.cos(phases) @ weights, np.sin(phases) @ (weights * angular) / speed
    # Given a crossing, its speed is Rayleigh, and the noise a time later is normal.
    speeds = np.linspace(0.025, 6, 120)
    spread = np.sqrt(np.maximum(1 - correlation**2 - slope**2, 1e-14))[..., None]
    excess = slope[..., None] * speeds - height * (1 - correlation[..., None])
    lasting = scipy.special.ndtr(excess / spread) @ (0.05 * speeds * np.exp(-(speeds**2) / 2))
    hazard = np.maximum.accumulate(-np.diff(np.log(np.maximum(lasting, 1e-300)), prepend=0.0))
    exponent = np.interp(times, np.append(0, lags), np.append(0, hazard.cumsum()))
    exponent += hazard[-1] * np.maximum(times - lags[-1], 0) / lags[0]
    return np.asarray(speed / (2 * math.pi) * np.exp(-(height**2) / 2 - exponent))


def hertz(value: units.Quantity) -> float:
    """A frequency in hertz, from a number or a text such as ``"10 kHz"``."""
    if isinstance(value, str):
        value = re.sub("(?i)khz", "kHz", re.sub("(?i)hz", "Hz", value))
    return units._parse(value, {"Hz": 0, "kHz": 3, "MHz": 6}, "frequency", "10 kHz")


def format_frequency(frequency: float) -> str:
    """A frequency in hertz as short text, such as ``"10 kHz"``."""
    return f"{frequency / 1e3:.4g} kHz" if frequency >= 1e3 else f"{frequency:.4g} Hz"


def _transfer(stages: Iterable[Filter], frequencies: Floats) -> Complexes:
    """The transfer function of filters in series, at frequencies in hertz."""
    transfer = np.ones(frequencies.shape, complex)
    for stage in stages:
        ratio = frequencies / stage.frequency
        if stage.kind == "gaussian":
            transfer *= np.exp(-0.5 * math.log(2) * ratio**2)
        else:
            for pole in _poles(stage.kind, stage.poles):
                transfer *= pole / (pole - 1j * ratio)
    return transfer


@lru_cache(maxsize=64)
def _corner(stages: tuple[Filter, ...]) -> float:
    """The −3 dB frequency of filters in series."""
    slowest = min(stage.frequency for stage in stages)
    if len(stages) == 1:
        return slowest
    frequencies = slowest * np.linspace(1, 0, 2001)
    return float(np.interp(math.sqrt(0.5), np.abs(_transfer(stages, frequencies)), frequencies))


@lru_cache(maxsize=64)
def _step_response(stages: tuple[Filter, ...]) -> tuple[Floats, Floats, float]:
    """Times, the step response then, and when it is one half, for filters at about 1 Hz."""
    size, start, interval = 2**15, -4.0, 2.0**-10
    frequencies = np.arange(size // 2 + 1.0) / (size * interval)
    # Each point is the rise over the interval that ends there.
    shift = np.exp(2j * np.pi * frequencies * (start - interval / 2))
    rises = np.fft.irfft(_transfer(stages, frequencies) * shift * np.sinc(frequencies * interval))
    times, response = start + interval * np.arange(size), np.cumsum(rises)
    rising = slice((past := int(np.argmax(response > 0.5))) - 1, past + 1)
    return np.asarray(times), response, float(np.interp(0.5, response[rising], times[rising]))


@cache
def _poles(kind: str, count: int) -> Complexes:
    """Those of an analogue filter whose −3 dB frequency is one radian a second."""
    if kind == "butterworth":
        return np.exp(0.5j * np.pi * (1 + (2 * np.arange(count) + 1) / count))
    reverse_bessel = [
        math.factorial(2 * count - k) / (2 ** (count - k) * math.factorial(k))
        / math.factorial(count - k)
        for k in range(count, -1, -1)
    ]  # fmt: skip
    roots = np.roots(reverse_bessel).astype(complex)
    corner = scipy.optimize.brentq(
        lambda w: np.abs(roots / (1j * w - roots)).prod() ** 2 - 0.5, 0.1, 10
    )
    return np.asarray(roots / corner)
