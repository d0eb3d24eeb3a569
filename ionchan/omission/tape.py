"""Reverse-mode differentiation, just enough to chain hand-written adjoints.

The adjoint ``bar`` of an array is such that the result changes by Re Σ bar × (the array's change).
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ionchan.base.replay.steps import Array, add, copy, empty
from ionchan.base.routines import zeros


class Traced:
    """An array, and the adjoint that it has gathered so far."""

    __slots__ = ("bar", "value")

    def __init__(self, value: Array) -> None:
        self.value = value
        self.bar: Array | None = None

    def add(self, bar: Array) -> None:
        self.bar = bar if self.bar is None else add(self.bar, bar)


class _Part(Traced):
    """A slice of a vector, to which it passes its adjoints at once."""

    __slots__ = ("_span", "_whole")

    def __init__(self, whole: Traced, span: slice, shape: tuple[int, ...]) -> None:
        self.value, self._whole, self._span = whole.value[span].reshape(shape), whole, span

    def add(self, bar: Array) -> None:
        spread = zeros(self._whole.value.shape)
        copy(bar, spread[self._span].reshape(bar.shape))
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

    def always(self, pull_back: Callable[[], None]) -> None:
        """A step whose adjoints are gathered elsewhere."""
        self.record(np.empty(0), lambda bar: pull_back()).bar = np.empty(0)

    def part(self, whole: Traced, span: slice, shape: tuple[int, ...] = (-1,)) -> Traced:
        """A slice of a vector, in a given shape."""
        return _Part(whole, span, shape)

    def joined(self, parts: list[Traced]) -> Traced:
        """Vectors end to end."""
        if len(parts) == 1:
            return parts[0]

        def pull_back(bar: Array) -> None:
            for part in parts:
                part.add(bar[: len(part.value)])
                bar = bar[len(part.value) :]

        rest = whole = empty((sum(len(part.value) for part in parts),))
        for part in parts:
            rest = rest[len(copy(part.value, rest[: len(part.value)])) :]
        return self.record(whole, pull_back)

    def summed(self, terms: list[Traced]) -> Traced:
        def pull_back(bar: Array) -> None:
            for term in terms:
                term.add(bar)

        return self.record(reduce(add, [term.value for term in terms]), pull_back)

    def run_backward(self) -> None:
        while self._steps:
            traced, pull_back = self._steps.pop()
            if traced.bar is not None:
                bar, traced.bar = traced.bar, None
                pull_back(bar)
