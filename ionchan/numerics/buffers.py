"""Arrays for compiled code, aligned to the processor's cache lines."""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LINE = 64
"""The bytes in a cache line. A vector that lies across two is slower to read."""

_KEPT = threading.local()


def aligned(shape: tuple[int, ...], dtype: Any = float) -> NDArray[Any]:
    """A new array, not initialised."""
    block = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, block, -block.ctypes.data % _LINE)


def scratch(name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Floats that stay valid until this thread next asks for the same ``name``.

    All records share them, so they stay in the cache and memory does not grow with the records.
    """
    block, size = getattr(_KEPT, name, None), math.prod(shape)
    if block is None or len(block) < size:
        setattr(_KEPT, name, block := aligned((size,)))
    return block[:size].reshape(shape)
