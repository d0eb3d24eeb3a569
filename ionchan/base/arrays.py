"""Names for the kinds of array that pass between layers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Wholes = NDArray[np.signedinteger]
"""Integers of any width, for arrays as long as a record."""
Booleans = NDArray[np.bool_]
