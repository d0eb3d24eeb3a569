"""How numerical loops are compiled, and how their machine code is kept between runs.

The logger ``truncation.compiled`` says once, at level INFO, that a run is waiting for the compiler.
"""

import contextlib
import functools
import glob
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, registry, serialize
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from truncation._fingerprint import enclosed, fingerprint
from truncation._pipeline import Inlined, Whole

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile ``function`` when it is first called, with any further ``options`` of numba's.

    The machine code is kept until the function changes, or one that it calls, or a constant that
    any of them reads, in whatever file. Where it cannot be kept or read, it is compiled again.
    """
    if numba.config.DISABLE_JIT:
        return function
    if values := enclosed(cast(Any, function)):
        # The linker tells the closures of one definition apart by name alone.
        function.__qualname__ += f"_{fingerprint(values)}"
    options = {"nopython": True, "nogil": True, **_OPTIONS, **options}
    dispatcher = _Dispatcher(function, locals={}, targetoptions=options, pipeline_class=Whole)
    dispatcher._cache = _Cache(dispatcher)
    return cast(_Function, dispatcher)


def subroutine(function: _Function, **options: Any) -> _Function:
    """Let compiled functions call ``function``. Called from Python, it stays Python.

    This compiles faster than `compiled`, since it needs no code to unpack Python's objects.
    """
    function.__dict__["options"] = {**_OPTIONS, **options}
    return cast(_Function, register_jitable(**_OPTIONS | options, pipeline_class=Inlined)(function))


class _Dispatcher(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile once for each type of argument, and not again for each literal value."""
        literals = numba.types.IntegerLiteral, numba.types.BooleanLiteral
        plain = [kind.literal_type if isinstance(kind, literals) else kind for kind in args]
        return super().get_call_template(plain, kws)


class _Cache(caching.NullCache):
    """One file for each version of a function and its types, with a checksum at the front.

    There is no index, so processes that compile at the same time cannot mix their entries up.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @functools.cached_property
    def _store(self) -> Any:
        return caching.CompileResultCacheImpl(self._dispatcher.py_func)

    @functools.cached_property
    def _stem(self) -> str:
        function = self._dispatcher.py_func
        name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        name = name.replace("<", "").replace(">", "")  # Windows allows neither.
        return f"{name}.{sys.implementation.cache_tag}-"

    @functools.cached_property
    def _version(self) -> str:
        settings = numba.config.BOUNDSCHECK, repr(numba.config.OPT)
        return fingerprint((self._dispatcher, numba.__version__, np.__version__, settings))

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = fingerprint((signature, codegen.magic_tuple()))
        folder = Path(self._store.locator.get_cache_path())
        return folder / f"{self._stem}{self._version}-{variant}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Whatever is wrong with a kept file, compiling gives the right code.
        with contextlib.suppress(Exception):
            stored = self._path(sig, target_context.codegen()).read_bytes()
            checksum, payload = stored[:32], stored[32:]
            if hashlib.sha256(payload).digest() == checksum:
                # Kept code needs only the runtime, which is far quicker to set up than the
                # compiler. Code that hashes needs a secret of the compiler's too.
                if b"NRT_" in payload:
                    rtsys.initialize(target_context)
                if b"_numba_hashsecret" in payload:
                    target_context.refresh()
                types, code = pickle.loads(payload)
                if types == sig:
                    return self._store.rebuild(target_context, code)
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        # numba raises RuntimeError when no folder is writable.
        with contextlib.suppress(OSError, RuntimeError, pickle.PicklingError):
            if not self._store.check_cachable(cres):
                return
            path = self._path(sig, cres.codegen)
            payload = serialize.dumps((sig, self._store.reduce(cres)))
            draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            for other in path.parent.glob(f"{glob.escape(self._stem)}*.nbc"):
                if not other.name.startswith(self._stem + self._version):
                    other.unlink()


@functools.cache
def _announce() -> None:
    logging.getLogger(__name__).info(
        "Compiling the numerical code for this computer. Later runs will not have to wait for it."
    )
