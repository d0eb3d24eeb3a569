"""Reverse-mode differentiation, just enough to chain hand-written adjoints.

The adjoint ``bar`` of an array is such that the result changes by Re Σ bar × (the array's change).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Traced:
    """An array, and the adjoint that it has gathered so far."""

    __slots__ = ("bar", "value")

    def __init__(self, value: Array) -> None:
        self.value = value
        self.bar: Array | None = None

    def add(self, bar: Array) -> None:
        """Add to the adjoint. ``bar`` may be kept, so the caller must not change it afterwards."""
        self.bar = bar if self.bar is None else self.bar + bar

    def part(self, index: Any, shape: tuple[int, ...] | None = None) -> "Traced":
        """``value[index]``, perhaps reshaped. No element may be taken twice."""
        return _Part(self, index, shape)


class _Part(Traced):
    __slots__ = ("_index", "_shape", "_whole")

    def __init__(self, whole: Traced, index: Any, shape: tuple[int, ...] | None) -> None:
        value = whole.value[index]
        self._whole, self._index, self._shape = whole, index, value.shape
        self.value = value.reshape(shape) if shape else value

    def add(self, bar: Array) -> None:
        spread = np.zeros(self._whole.value.shape, self.value.dtype)
        spread[self._index] = bar.reshape(self._shape)
        self._whole.add(spread)


class Tape:
    """The steps of one computation, to be run backwards."""

    def __init__(self, recording: bool) -> None:
        self.recording = recording
        self._steps: list[tuple[Traced, Callable[[Array], None]]] = []

    def record(self, value: Array, pull_back: Callable[[Array], None]) -> Traced:
        """``value``, with the function that passes its adjoint on to what it was made from."""
        traced = Traced(value)
        if self.recording:
            self._steps.append((traced, pull_back))
        return traced

    def joined(self, parts: list[Traced]) -> Traced:
        """Vectors end to end."""
        if len(parts) == 1:
            return parts[0]

        def pull_back(bar: Array) -> None:
            for part in parts:
                part.add(bar[: len(part.value)])
                bar = bar[len(part.value) :]

        return self.record(np.concatenate([part.value for part in parts]), pull_back)

    def run_backward(self) -> None:
        while self._steps:
            traced, pull_back = self._steps.pop()
            if traced.bar is not None:
                bar, traced.bar = traced.bar, None
                pull_back(bar)
