"""Compiling with numba, and caching the machine code between runs.

numba's own cache notices a change only in the file of the function that it holds. So each function
is cached under a name that includes a fingerprint of all that it calls and reads, in whatever file.
This module's logger says once, at level INFO, that a run is waiting for the compiler.
"""

import contextlib
import enum
import functools
import glob
import hashlib
import logging
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

Fields = tuple[Any, ...]
"""A named tuple as a plain one, ``fields[:]``, whose type numba finds several times faster."""

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}

# Their code changes only with their versions.
_LIBRARIES = {"builtins", "cmath", "llvmlite", "math", "numba", "numpy", "operator", "scipy"}


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile ``function`` when it is first called. ``options`` are numba's own.

    Its calls let other threads run, unless ``nogil`` is false. If the cache cannot be written or
    read, it is compiled afresh.
    """
    if numba.config.DISABLE_JIT:
        return function
    options, original = _OPTIONS | options, cast(FunctionType, function)
    dispatcher: Any = None

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        nonlocal dispatcher
        if dispatcher is None:
            dispatcher = _cached(original, options, _field_names((*arguments, *keywords.values())))
        try:
            return dispatcher(*arguments, **keywords)
        except (OSError, EOFError, pickle.UnpicklingError):  # A full disk, or a damaged file.
            _discard(dispatcher, keep_current=False)
            dispatcher = numba.njit(dispatcher.py_func, **options)
            return dispatcher(*arguments, **keywords)

    function.__dict__["options"] = options  # For the fingerprint.
    overload(call, jit_options=options, strict=False)(lambda *_, **__: function)
    return cast(_Function, call)


def brief(function: _Function) -> _Function:
    """`compiled`, keeping Python's lock: the call is over before another thread could wake."""
    return compiled(function, nogil=False)


def subroutine(function: _Function, **options: Any) -> _Function:
    """Inline ``function`` into the compiled code that calls it. From Python, it stays Python."""
    function.__dict__["options"] = options = _OPTIONS | options  # For the fingerprint.
    return cast(_Function, register_jitable(forceinline=True, **options)(function))


def _cached(function: FunctionType, options: dict[str, Any], fields: list[str]) -> Any:
    """numba's dispatcher for a copy of ``function`` that is named for this version of it."""
    source = b""
    with contextlib.suppress(OSError):
        source = Path(function.__code__.co_filename).read_bytes()
    settings = numba.__version__, np.__version__, numba.config.BOUNDSCHECK, repr(numba.config.OPT)
    version = _fingerprint((function, source, fields, settings))
    code, closure = function.__code__, function.__closure__
    copy = FunctionType(code, function.__globals__, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__qualname__ = f"{function.__name__}_{_fingerprint(_enclosed(function))[:6]}_{version}"
    copy.__dict__["announced"] = True
    try:
        dispatcher = numba.njit(copy, cache=True, **options)
    except RuntimeError:  # No folder is writable.
        return numba.njit(copy, **options)
    _discard(dispatcher, keep_current=True)
    return dispatcher


def _discard(dispatcher: Any, *, keep_current: bool) -> None:
    """Delete the cached files of a function's other versions, or of all."""
    if (folder := dispatcher.stats.cache_path) is None:
        return
    function = dispatcher.py_func
    current = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    with contextlib.suppress(OSError):
        for path in Path(folder).glob(f"{glob.escape(current.rpartition('_')[0])}_*.nb[ci]"):
            if not (keep_current and path.name.startswith(current)):
                path.unlink()


class _Announcer(event.Listener):
    """Hears of every compilation. Loading from the cache is not one."""

    def on_start(self, compilation: Any) -> None:
        if hasattr(compilation.data["dispatcher"].py_func, "announced"):
            _announce()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@functools.cache
def _announce() -> None:
    logging.getLogger(__name__).info(
        "Compiling the numerical code for this computer. Later runs will not have to wait for it."
    )


def _fingerprint(value: Any) -> str:
    """A digest of a constant, or of a function with all that it calls and reads."""
    text = "\n".join(_words(value, (), set()))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _words(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """Describe ``value``, of whose attributes only ``names`` can have been read."""
    yield type(value).__name__
    parts: Any = ()
    if isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list):
        parts = [len(value), *getattr(value, "_fields", ()), *value]
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    elif isinstance(value, ModuleType):
        yield value.__name__
        if not _from_library(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            parts = [vars(value)[name] for name in names if name in vars(value)]
    elif hasattr(value, "__wrapped__"):  # A compiled function, or an intrinsic.
        parts = [value.__wrapped__]
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if not _from_library(value.__module__) and value not in seen:
            seen.add(value)
            names = tuple(_names(value.__code__))
            read = [value.__globals__[name] for name in names if name in value.__globals__]
            parts = [value.__code__, value.__defaults__, vars(value), _enclosed(value), *read]
    elif isinstance(value, enum.EnumMeta):
        parts = list(value)
    elif isinstance(value, type):
        parts = [getattr(value, key, ()) for key in ("__qualname__", "_fields", "_field_defaults")]
    else:
        yield repr(value).partition(" at 0x")[0]
    for part in parts:
        yield from _words(part, names, seen)


def _field_names(value: Any) -> list[str]:
    """Those of all named tuples in ``value``. numba's cache would not see them change order."""
    if not isinstance(value, tuple):
        return []
    return [*getattr(value, "_fields", ()), *(name for own in value for name in _field_names(own))]


def _enclosed(function: FunctionType) -> list[Any]:
    """The values that a nested function takes from the one around it."""
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _from_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
