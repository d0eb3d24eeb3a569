"""Work arrays for compiled code: aligned ones, and large ones that a thread keeps."""

import math
import threading

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.numerics.compiled import subroutine

_LINE = 8
"""The floats in a cache line. A vector that lies across two is slower to read."""

_KEPT = threading.local()


@subroutine
def aligned(size: int) -> Floats:
    """New floats, not initialised, that start on a cache line."""
    block = np.empty(size + _LINE)
    first = _LINE - np.int64(block.ctypes.data) // 8 % _LINE
    return block[first : first + size]


def scratch(name: str, shape: tuple[int, ...]) -> Floats:
    """Floats that stay valid until this thread next asks for the same ``name``.

    All records share them, so they stay in the cache and memory does not grow with the records.
    """
    block, size = getattr(_KEPT, name, None), math.prod(shape)
    if block is None or len(block) < size:
        setattr(_KEPT, name, block := np.empty(size))
    return block[:size].reshape(shape)
