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
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ionchan.base.replay.steps import empty, is_recording, step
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


def is_long(work: int, least: int) -> bool:
    """Whether a call should let other threads run. A script does that for all its steps at once."""
    return work > least and not is_recording()


@intrinsic
def release_interpreter(context: Any, wanted: Any) -> Any:
    """Let other threads run in a `routine`, if it `is_long`, until `resume_interpreter`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before = builder.block
        with builder.if_then(values[0]):
            saved, inside = context.get_python_api(builder).save_thread(), builder.block
        state = builder.phi(saved.type)
        state.add_incoming(saved, inside)
        state.add_incoming(ir.Constant(saved.type, None), before)
        return state

    return types.voidptr(types.boolean), generate


@intrinsic
def resume_interpreter(context: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.if_then(builder.icmp_unsigned("!=", values[0], values[0].type(None))):
            context.get_python_api(builder).restore_thread(values[0])

    return types.void(state), generate
