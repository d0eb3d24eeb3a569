"""Steps that machine code takes one after another, with no Python between them.

Each step is a *frame* of 8-byte words: the address of its caller, the address of its routine, two
for the outcome that is expected, two for the one that is found, and the routine's arguments as
numba passes them. A *caller* serves all routines of one type. It calls the routine and, if the
outcome is the one expected, goes on to the next frame's caller. It returns the frame that stopped.
"""

import ctypes
import struct
from array import array
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from ionchan.base.arrays import Floats
from ionchan.base.parallel import baton
from ionchan.base.replay.steps import Step, elementwise, follow
from truncation.compiled import compiled

_CALLER, _FOUND, _ARGUMENTS = 0, 4, 6
_RAISED = -(2**62)
"""The outcome of a routine that raised an error. A plain run then raises it again."""

# Before its arguments, a function of numba's is told where to put its result and any exception. Its
# status is 0, or −2 if it returns None. Where nothing is written, 0 is both expected and found.
_CALLER_TEXT = """
define i64* @caller(i64* %frame) {{
  {reads}
  %exception = alloca i64
  %routine = inttoptr i64 %w1 to i32 (i64*, i64*{kinds})*
  %status = call i32 %routine(i64* %p4, i64* %exception{arguments})
  switch i32 %status, label %raised [i32 0, label %compare i32 -2, label %compare]
raised:
  store i64 {raised}, i64* %p4
  br label %stop
compare:
  %first = load i64, i64* %p4
  %second = load i64, i64* %p5
  %same0 = icmp eq i64 %first, %w2
  %same1 = icmp eq i64 %second, %w3
  %same = and i1 %same0, %same1
  br i1 %same, label %passed, label %stop
stop:
  ret i64* %frame
passed:
  %last = icmp eq i64 %w{next}, 0
  br i1 %last, label %end, label %onward
end:
  ret i64* %p{next}
onward:
  %caller = inttoptr i64 %w{next} to i64* (i64*)*
  %stopped = tail call i64* %caller(i64* %p{next})
  ret i64* %stopped
}}
"""

_WORTH_A_THREAD = 2**18
"""Steps whose arrays have fewer bytes are over before another thread could wake."""

_STRIDED = types.Array(types.float64, 3, "A")


class Frame(NamedTuple):
    """A step's ``words``, the ``size`` of its arrays, and the ``arguments`` that they point to.

    With a ``remedy``, a new outcome means only that this must be called before going on.
    """

    words: "array[int]"
    size: int
    arguments: tuple[Any, ...]
    outcomes: int
    remedy: Callable[[], None] | None = None


class Run:
    """Frames in turn."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        long = sum(frame.size for frame in frames) > _WORTH_A_THREAD
        ends = [frame for end in (baton.LOWER, baton.RAISE) if long and (frame := frame_of(end))]
        self._frames = frames = [*ends[:1], *frames, *ends[1:]]
        self._skipped = len(ends[:1])
        self._words = np.frombuffer(bytearray().join([*(f.words for f in frames), bytes(8)]), "q")
        self._first = self._words.ctypes.data
        self._starts = list(accumulate([len(frame.words) for frame in frames], initial=0))
        prototype = ctypes.CFUNCTYPE if long else ctypes.PYFUNCTYPE
        self._function = prototype(ctypes.c_void_p, ctypes.c_void_p)

    def __call__(self) -> tuple[int, Any] | None:
        """None, or the number of the first step that has a new outcome, and that outcome."""
        number, frames = 0, self._frames
        while number < len(frames):
            call = self._function(frames[number].words[_CALLER])
            stopped = (call(self._first + 8 * self._starts[number]) - self._first) // 8
            if stopped == self._starts[-1]:
                break
            number = self._starts.index(stopped)
            if (remedy := frames[number].remedy) is None:
                found = self._words[stopped + _FOUND :][: frames[number].outcomes or 1].tolist()
                return number - self._skipped, tuple(found) if len(found) > 1 else found[0]
            remedy()
            number += 1
        return None


def frame_of(step: Step) -> Frame | None:
    """None if the step needs Python."""
    function, arguments, outcome = step
    if function is follow:
        watch = frame_of(Step(_has_moved, arguments[:2], 0))
        return watch and watch._replace(remedy=partial(follow, *arguments))
    if function is elementwise and (strided := _strided(*arguments)):
        function, arguments = _elementwise, strided
    if not hasattr(function, "overloads") or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    words: list[int] = []
    kinds: list[Any] = []
    size = _flatten(arguments, words, kinds)
    if (key := (function, *kinds)) not in _HEADS:
        _HEADS[key] = _head(function, arguments, len(words))
    if (head := _HEADS[key]) is None:
        return None
    expected = [] if outcome is None else [outcome] if isinstance(outcome, int) else list(outcome)
    whole = array("q", [*head, *[*expected, 0, 0][:2], 0, 0, *words])
    return Frame(whole, size, arguments, len(expected))


_HEADS: dict[tuple[Any, ...], tuple[int, int] | None] = {}
"""The addresses of a caller and a routine, by the routine and the kinds of its arguments."""


def _flatten(arguments: tuple[Any, ...], words: list[int], kinds: list[Any]) -> int:
    """Add the arguments' words, and all that decides their types. Returns their arrays' bytes."""
    size = 0
    kinds.append(len(arguments))
    for value in arguments:
        if isinstance(value, np.ndarray):
            words += 0, 0, value.size, value.itemsize, value.ctypes.data
            words += value.shape + value.strides
            kinds += value.dtype, value.ndim, value.flags.num
            size += value.nbytes
        elif isinstance(value, tuple):
            size += _flatten(value, words, kinds)
        else:
            is_real = isinstance(value, float)
            words += struct.unpack("q", struct.pack("d", value)) if is_real else [int(value)]
            kinds.append(type(value))
    return size


@global_compiler_lock
def _head(function: Any, arguments: tuple[Any, ...], words: int) -> tuple[int, int] | None:
    kinds = tuple(map(function.typeof_pyval, arguments))
    if function is _elementwise:
        kinds = types.boolean, _STRIDED, _STRIDED, _STRIDED
    if function in (_elementwise, _has_moved):
        function.compile(kinds)
    if (code := function.overloads.get(kinds)) is None:
        return None
    outcome, description = code.signature.return_type, code.fndesc
    parts = [] if outcome == types.none else getattr(outcome, "types", [outcome])
    whole = code.target_context.call_conv.get_function_type(outcome, description.argtypes)
    passed = tuple("i64" if kind.is_pointer else str(kind) for kind in whole.args[2:])
    if len(passed) != words or len(parts) > 2 or set(parts) - {types.int64}:
        return None
    routine = code.library.get_pointer_to_function(description.llvm_func_name)
    return (_caller(passed)[0], routine) if routine else None


@cache
def _caller(passed: tuple[str, ...]) -> tuple[int, Any]:
    """The address of a caller for arguments of these types, and the engine that holds its code."""
    last = _ARGUMENTS + len(passed)
    reads = [
        f"%p{n} = getelementptr i64, i64* %frame, i64 {n}\n%w{n} = load i64, i64* %p{n}"
        for n in range(last + 1)
    ]
    numbered = list(enumerate(passed, start=_ARGUMENTS))
    for n, kind in numbered:
        reads.append(
            f"%a{n} = {'bitcast' if kind in ('i64', 'double') else 'trunc'} i64 %w{n} to {kind}"
        )
    text = _CALLER_TEXT.format(
        reads="\n".join(reads),
        kinds="".join(f", {kind}" for kind in passed),
        arguments="".join(f", {kind} %a{n}" for n, kind in numbered),
        raised=_RAISED,
        next=last,
    )

    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(opt=0, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
    engine.finalize_object()
    return engine.get_function_address("caller"), engine


def _strided(operation: np.ufunc, *operands: Any) -> tuple[Any, ...] | None:
    """The arguments of `_elementwise`, if it can do this."""
    arrays = [np.asarray(operand) for operand in operands]
    if operation is np.add and all(a.dtype == complex and a.flags.c_contiguous for a in arrays):
        arrays = [a.view(float) for a in arrays]
    shape = (1, 1, 1, *arrays[-1].shape)[-3:]
    if any(a.dtype != float or a.ndim > 3 for a in arrays):
        return None
    return operation is np.add, *(
        a[(None,) * (3 - a.ndim)] if a.shape == arrays[-1].shape else np.broadcast_to(a, shape)
        for a in arrays
    )


def _combine(is_sum: bool, a: Floats, b: Floats, into: Floats) -> None:
    for i in range(into.shape[0]):
        for j in range(into.shape[1]):
            for k in range(into.shape[2]):
                x, y = a[i, j, k], b[i, j, k]
                into[i, j, k] = x + y if is_sum else x * y


def _differs(number: Floats, last: Floats) -> int:
    return int(number[0] != last[0])


_elementwise: Any = compiled(_combine, _nrt=False)
_has_moved: Any = compiled(_differs, _nrt=False)
