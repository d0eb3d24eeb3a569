"""From a clean current with known amplitudes to runs of levels.

A recorded trace and a simulated one go through this same code, so a fit can correct for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.numerics.compiled import compiled
from ionchan.records.amplifier import format_frequency, hertz
from ionchan.traces.filters import Samples, Smoother, gaussian_kernel
from ionchan.traces.hmm import Decoder, HiddenModel, Levels

METHODS = ("threshold", "hmm")
MOST_LEVELS = 32

Runs = tuple[Levels, NDArray[np.int64]]
"""The level of each run, and its length in samples."""


@dataclass(frozen=True)
class Idealiser:
    """How a current becomes levels. Currents are in steps, with closed at 0 and openings upward.

    ``amplitudes`` rise with the level. ``smoothing`` is the −3 dB frequency, in Hz, of a Gaussian
    filter that is applied first. The ``method`` "threshold" takes the nearest amplitude, and "hmm"
    the most probable level under a hidden Markov model. That needs the standard deviation that it
    assumes at each level (``spreads``), the chances of ``transitions`` between its hidden states in
    one sample, and, if a level has several, the level of each of those ``states``.
    """

    amplitudes: tuple[float, ...] = (0.0, 1.0)
    method: str = "threshold"
    smoothing: float | None = None
    spreads: tuple[float, ...] = ()
    states: tuple[int, ...] = ()
    transitions: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method is {self.method!r}. {suggestion(str(self.method), METHODS)}")
        amplitudes = _numbers(self.amplitudes, "amplitudes", 1)
        if not 2 <= len(amplitudes) <= MOST_LEVELS or np.any(np.diff(amplitudes) <= 0):
            raise InputError(
                f"amplitudes is {amplitudes.tolist()}. Give 2 to {MOST_LEVELS} rising numbers, "
                "such as [0, 1]."
            )
        if self.smoothing is not None:
            object.__setattr__(self, "smoothing", hertz(self.smoothing))
        object.__setattr__(self, "amplitudes", tuple(amplitudes.tolist()))
        if self.method == "hmm":
            self._check_model()
        elif self.spreads or self.states or self.transitions:
            raise InputError('spreads, states and transitions need method = "hmm".')
        else:
            for name in ("spreads", "states", "transitions"):
                object.__setattr__(self, name, ())

    @classmethod
    def of(cls, value: "Idealiser | Mapping[str, Any] | str | None") -> "Idealiser":
        """From a table with the fields as its keys, or from the name of a method."""
        if isinstance(value, Idealiser):
            return value
        if not isinstance(value, Mapping):
            return cls() if value is None else cls(method=value)
        known = [field.name for field in fields(cls)]
        for key in value:
            if key not in known:
                raise InputError(f"idealiser: unknown key '{key}'. {suggestion(key, known)}")
        return cls(**value)

    def as_table(self) -> dict[str, Any]:
        """The fields that are not at their defaults, as plain TOML values."""
        table = {
            field.name: np.array(getattr(self, field.name)).tolist()
            for field in fields(self)
            if getattr(self, field.name) != field.default
        }
        if self.smoothing and hertz(format_frequency(self.smoothing)) == self.smoothing:
            table["smoothing"] = format_frequency(self.smoothing)
        return table

    def stream(self, sampling: float) -> "Stream":
        """A fresh start on one sweep, whose samples are ``sampling`` seconds apart."""
        return Stream(self, sampling)

    @cached_property
    def model(self) -> HiddenModel:
        """The hidden Markov model of the method "hmm"."""
        transitions = np.maximum(self.transitions, 1e-14)
        transitions /= transitions.sum(axis=1, keepdims=True)
        arrays = map(np.array, (self.amplitudes, self.spreads, self.states))
        return HiddenModel(*arrays, transitions=transitions)  # type: ignore[misc]

    def _check_model(self) -> None:
        count = len(self.amplitudes)
        spreads = _numbers(self.spreads, "spreads", 1)
        if len(spreads) != count or spreads.min() <= 0:
            raise InputError(f"spreads needs {count} numbers above zero, one for each level.")
        states = _numbers(self.states or range(count), "states", 1)
        if set(states) != set(range(count)) or np.any(np.diff(states) < 0):
            raise InputError(
                f"states must list the levels 0 to {count - 1} in order, each once or more."
            )
        chances = _numbers(self.transitions, "transitions", 2)
        square = chances.shape == (len(states),) * 2
        if not square or chances.min() < 0 or np.abs(chances.sum(axis=1) - 1).max() > 0.01:
            raise InputError(
                f"transitions needs {len(states)} rows of {len(states)} probabilities, and each "
                "row must add up to 1."
            )
        object.__setattr__(self, "spreads", tuple(spreads.tolist()))
        object.__setattr__(self, "states", tuple(map(int, states)))
        object.__setattr__(self, "transitions", tuple(map(tuple, chances.tolist())))


class Stream:
    """One sweep on its way through an `Idealiser`. How it is cut into chunks does not matter."""

    def __init__(self, idealiser: Idealiser, sampling: float) -> None:
        self._smoother = Smoother(gaussian_kernel(idealiser.smoothing, sampling))
        self._decoder = Decoder(idealiser.model) if idealiser.method == "hmm" else None
        marks = np.arange(len(idealiser.amplitudes)) if self._decoder else idealiser.amplitudes
        self._edges = np.r_[-np.inf, np.convolve(marks, [0.5, 0.5], "valid"), np.inf].astype("f4")
        self._unfinished = np.zeros(2, np.int64)

    def push(self, chunk: ArrayLike) -> Runs:
        """The runs that end within what has now been seen."""
        return self._runs(self._smoother.push(np.ascontiguousarray(chunk, np.float32)), last=False)

    def finish(self) -> Runs:
        """The remaining runs. All the lengths then add up to the number of samples pushed."""
        levels, lengths = self._runs(self._smoother.finish(), last=True)
        level, length = self._unfinished
        if not length:
            return levels, lengths
        return np.append(levels, np.int8(level)), np.append(lengths, length)

    def _runs(self, current: Samples, *, last: bool) -> Runs:
        if self._decoder:
            current = self._decoder.push(current, last=last).astype(np.float32)
        levels, lengths = np.empty(len(current), np.int8), np.empty(len(current), np.int64)
        count = _crossings(current, self._edges, self._unfinished, levels, lengths)
        return levels[:count].copy(), lengths[:count].copy()


def _numbers(values: object, name: str, dimensions: int) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not np.isfinite(array).all():
        kind = "numbers" if dimensions == 1 else "equally long lists of numbers"
        raise InputError(f"{name} is {values!r}. Give a list of {kind}.")
    return array


@compiled
def _crossings(
    current: Samples,
    edges: Samples,
    unfinished: NDArray[np.int64],
    levels: Levels,
    lengths: NDArray[np.int64],
) -> int:
    level, began, count = unfinished[0], -unfinished[1], 0
    low, high = edges[level], edges[level + 1]
    for t in range(len(current)):
        sample = current[t]
        if sample < low or sample > high:
            if t > began:
                levels[count], lengths[count] = level, t - began
                count += 1
            while sample < edges[level]:
                level -= 1
            while sample > edges[level + 1]:
                level += 1
            began, low, high = t, edges[level], edges[level + 1]
    unfinished[0], unfinished[1] = level, len(current) - began
    return count
