"""Compiled functions that allocate nothing, which makes them quick to compile and to call.

Their callers give them room for results and for scratch work. Each call is a step that can be
repeated (see `replay`), so a routine returns nothing but whole numbers that decide what follows.
numba finds the type of a plain tuple several times faster than that of a named one, so a routine
that every evaluation calls takes ``fields[:]`` of a named tuple, and names them again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ionchan.base.replay.steps import empty, step
from truncation import compiled as _numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

Fields = tuple[Any, ...]


def zeros(shape: tuple[int, ...], dtype: type = float) -> NDArray[Any]:
    """`numpy.zeros` as a step, which does not hand the interpreter's lock to another thread."""
    array = empty(shape, dtype)
    _clear(array.ravel().view(float))
    return array


def routine(function: _Function) -> _Function:
    """One that is over before another thread could wake, and so keeps the interpreter's lock."""
    return cast(_Function, partial(step, _numba.compiled(function, _nrt=False, nogil=False)))


def long_routine(function: _Function) -> _Function:
    """One that lets other threads run."""
    return cast(_Function, partial(step, _numba.compiled(function, _nrt=False)))


def subroutine(function: _Function) -> _Function:
    """One that only compiled code calls."""
    return _numba.subroutine(function, _nrt=False, forceinline=True)


@routine
def _clear(array: NDArray[np.float64]) -> None:
    for n in range(len(array)):
        array[n] = 0.0
