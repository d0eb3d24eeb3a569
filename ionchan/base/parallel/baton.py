"""How threads pass the interpreter to each other without falling asleep.

A thread that asks for Python's lock while another has it is put to sleep, and waking it can take as
long as a tenth of an evaluation. So it first watches the *baton*, which is up while one of ours
runs Python. That is only advice: every wait is short, and Python's own lock does the excluding.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ionchan.base.arrays import Integers
from ionchan.base.replay.steps import Step
from truncation.compiled import compiled

_BATON = np.zeros(1, np.int64)
_GLANCES = 600_000
"""About a fifth of a millisecond of watching."""


@intrinsic
def _glance(context: Any, word: Any) -> Any:
    """``word[0]`` as it is now, and not as the compiler last saw it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(word)(context, builder, values[0])
        return builder.load_atomic(array.data, "monotonic", 8)

    return types.int64(word), generate


def _pass(baton: Integers, lowered: bool, word: Integers, value: int, patience: int) -> None:
    if lowered:
        baton[0] = 0
    for _ in range(patience * _GLANCES):
        if _glance(word) != value:
            break
    for _ in range(_GLANCES if patience else 0):
        if not _glance(baton):
            break
    if patience:
        baton[0] = 1


_compiled = compiled(_pass, _nrt=False)

LOWER = Step(_compiled, (_BATON, True, _BATON, -1, 0), None)
RAISE = Step(_compiled, (_BATON, False, _BATON, -1, 1), None)
"""The first and the last step of compiled code that lets other threads run."""


def wait_while(word: Integers, value: int, patience: int) -> None:
    """Let others run while ``word[0] == value``, but for at most ``patience`` short whiles."""
    _compiled(_BATON, True, word, value, patience)


def lower() -> None:
    """This thread is about to sleep."""
    _BATON[0] = 0
