"""The steps of a computation, which are noted if this thread is recording, and room for arrays."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Pool = dict[tuple[int, int], Array]
"""Blocks of bytes by their size and number. Scripts that never run at once can share one."""

_Outcome = TypeVar("_Outcome")

_LINE = 64
"""The bytes in a line of the processor's cache. A vector that lies across two is slower."""
_SMALL = 2048
_MOST_BYTES = 2**24


class Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    outcome: Any


@dataclass
class Notes:
    """What has been recorded so far. They are not ``whole`` if the recording was given up."""

    pool: Pool
    steps: list[Step] = field(default_factory=list)
    whole: bool = True
    taken: Counter[int] = field(default_factory=Counter)
    size: int = 0


class _Thread(threading.local):
    notes: Notes | None = None


_THREAD = _Thread()


@contextmanager
def recording(pool: Pool) -> Iterator[Notes]:
    """Note this thread's steps, and take their large arrays from ``pool``."""
    try:
        _THREAD.notes = Notes(pool)
        yield _THREAD.notes
    finally:
        _THREAD.notes = None


def is_recording() -> bool:
    return _THREAD.notes is not None


def give_up() -> None:
    """End any recording, because what follows could not be repeated."""
    if (notes := _THREAD.notes) is not None:
        notes.whole, notes.steps, _THREAD.notes = False, [], None


def step(function: Callable[..., _Outcome], *arguments: Any) -> _Outcome:
    """``function(*arguments)`` as one step, of which whatever it calls is a part."""
    if (notes := _THREAD.notes) is None:
        return function(*arguments)
    try:
        _THREAD.notes = None
        outcome = function(*arguments)
    finally:
        _THREAD.notes = notes
    notes.steps.append(Step(function, arguments, outcome))
    return outcome


def computed(function: Callable[[], _Outcome]) -> _Outcome:
    """A new array, or a tuple of them, that ``function`` makes and a repetition fills again."""
    if (notes := _THREAD.notes) is None:
        return function()
    arrays = step(function)
    notes.steps[-1] = Step(_refill, (function, arrays), None)
    return arrays


def _refill(function: Callable[[], Any], arrays: Any) -> None:
    if isinstance(arrays, tuple):
        for array, new in zip(arrays, function(), strict=True):
            array[...] = new
    else:
        arrays[...] = function()


def following(number: Array, function: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
    """Arrays that depend on ``number[0]`` alone. A repetition refills them if that has moved."""
    if (notes := _THREAD.notes) is None:
        return function()
    arrays = step(lambda: tuple(array.copy() for array in function()))
    notes.steps[-1] = Step(follow, (number, number.copy(), function, arrays), None)
    return arrays


def follow(number: Array, last: Array, function: Callable[[], Any], arrays: Any) -> None:
    """A function for which a script needs Python only when the number is not the ``last``."""
    if number[0] != last[0]:
        last[0] = np.nan
        _refill(function, arrays)
        last[0] = number[0]


def elementwise(operation: np.ufunc, a: Array, b: Array | float, into: Array) -> None:
    """A function that a script can do without Python, if it adds or multiplies real numbers."""
    operation(a, b, out=into)


def add(a: Array, b: Array, into: Array | None = None) -> Array:
    into = empty(a.shape, np.result_type(a, b)) if into is None else into
    step(elementwise, np.add, a, b, into)
    return into


def copy(array: Array, into: Array | None = None, factor: float = 1.0) -> Array:
    """``factor`` times an array, by default as a new and contiguous one."""
    into = empty(array.shape, array.dtype) if into is None else into
    step(elementwise, np.multiply, array, factor, into)
    return into


def empty(shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Room for an array. What is put there outside a step may be overwritten by another script."""
    return _room(shape, dtype, kept=True)


def scratch(shape: tuple[int, ...]) -> Array:
    """Room that serves for one step, and that the next may take."""
    return _room(shape, float, kept=False)


def aligned(array: Array) -> Array:
    """A copy of a constant, placed so that it is read fastest."""
    placed = np.ndarray(array.shape, array.dtype, _block(array.nbytes))
    placed[...] = array
    return placed


def _room(shape: tuple[int, ...], dtype: Any, kept: bool) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALL:
        return np.empty(shape, dtype)
    if (notes := _THREAD.notes) is not None and notes.size + size > _MOST_BYTES:
        give_up()
    if notes is None or not notes.whole:
        return np.ndarray(shape, dtype, _block(size))
    size = 1 << size.bit_length()
    notes.taken[size] += kept
    notes.size += size // 2 * kept
    if (key := (size, notes.taken[size] * kept)) not in notes.pool:
        notes.pool[key] = _block(size)
    return np.ndarray(shape, dtype, notes.pool[key])


def _block(size: int) -> Array:
    block = np.empty(size + _LINE, np.uint8)
    return block[-block.ctypes.data % _LINE :]
