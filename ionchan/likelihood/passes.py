"""The compiled loops that carry a vector along a product of square matrices, and back.

``unrolled`` is a tuple as long as the matrices are wide, or empty if they are large. numba compiles
for each length, and so unrolls the loops. ``spare`` is room for four vectors.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ionchan.base.arrays import Floats
from ionchan.base.routines import (
    Fields,
    long_routine,
    release_interpreter,
    resume_interpreter,
    routine,
)

Indices = NDArray[np.uint32]

_AHEAD = 16
"""How many steps before its turn a matrix is asked for. They lie in order of time, not of use."""


@intrinsic
def _room(context: Any, unrolled: Any, spare: Any) -> Any:
    """A vector on the stack, which can stay in registers; or, if it is long, ``spare``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if len(unrolled):
            number = context.get_data_type(types.float64)
            return cgutils.alloca_once(builder, number, size=len(unrolled))
        return context.make_array(spare)(context, builder, values[1]).data

    return types.CPointer(types.float64)(unrolled, spare), generate


@intrinsic
def _prefetch(context: Any, stack: Any, index: Any) -> Any:
    """Have the start and the end of ``stack[index]`` brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, word = context.make_array(stack)(context, builder, values[0]), ir.IntType(32)
        size = builder.extract_value(array.strides, 0)
        offset = builder.mul(context.cast(builder, values[1], index, types.intp), size)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for place in (offset, builder.add(offset, builder.sub(size, size.type(1)))):
            address = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [place])
            builder.call(prefetch, [address, word(0), word(3), word(1)])

    return types.void(stack, index), generate


@long_routine
def forward(
    index: Indices,
    matrices: Floats,
    error_table: Floats,
    error_rows: Indices,
    state: Floats,
    totals: Floats,
    trail: Floats,
    spare: Floats,
    unrolled: tuple[int, ...],
) -> int:
    """Carry the rows of ``state``, a vector and its error, through ``matrices[index]`` in place.

    The vector ends with a sum of 1. ``totals[0]`` gains the log of what was divided out of it, and
    ``totals[1]`` is the error's sum. ``trail[n]`` gets the vector before step n, and then the
    factor that rescaled its result, unless it has one row.

    Returns how many steps left something positive.
    """
    width = len(unrolled) or state.shape[1]
    vector, error = _room(unrolled, spare[0]), _room(unrolled, spare[1])
    before, error_before = _room(unrolled, spare[2]), _room(unrolled, spare[3])
    for i in range(width):
        vector[i], error[i] = state[0, i], state[1, i]
    for n in range(len(index)):
        _prefetch(matrices, index[min(n + _AHEAD, len(index) - 1)])
        m, row = index[n], min(n, len(trail) - 1)
        e = error_rows[m]
        for i in range(width):
            before[i], error_before[i] = vector[i], error[i]
            trail[row, i], vector[i], error[i] = vector[i], -0.0, -0.0
        for i in range(width):
            if len(unrolled) or before[i] != 0 or error_before[i] != 0:
                for j in range(width):
                    vector[j] += before[i] * matrices[m, i, j]
                    error[j] += (
                        error_before[i] * abs(matrices[m, i, j])
                        + abs(before[i]) * error_table[e, i, j]
                    )
        total, trail[row, width] = -0.0, 1.0
        for j in range(width):
            total += vector[j]
        if not 1e-30 < total < 1e150 or n == len(index) - 1:
            if not 1e-300 < total < np.inf:
                return n
            totals[0] += math.log(total)
            trail[row, width] = 1 / total
            for j in range(width):
                vector[j] /= total
                error[j] /= total
    totals[1] = 0.0
    for i in range(width):
        state[0, i], state[1, i] = vector[i], error[i]
        totals[1] += error[i]
    return len(index)


@long_routine
def backward(
    index: Indices,
    matrices: Floats,
    trail: Floats,
    last: Floats,
    column: Floats,
    bar: Floats,
    spare: Floats,
    unrolled: tuple[int, ...],
) -> None:
    """Fill ``bar`` with the adjoints of the log of the product, and carry ``column`` back.

    It is scaled to make its product with the ``last`` vector 1. So that stays at every step.
    """
    width = len(unrolled) or len(column)
    after, later = _room(unrolled, spare[0]), _room(unrolled, spare[1])
    product = 0.0
    for i in range(width):
        product += last[i] * column[i]
    for i in range(width):
        after[i] = column[i] / product
    flat = bar.reshape(bar.size)
    for n in range(len(flat)):
        flat[n] = 0.0
    for n in range(len(index) - 1, -1, -1):
        _prefetch(matrices, index[max(n - _AHEAD, 0)])
        _prefetch(bar, index[max(n - _AHEAD, 0)])
        m = index[n]
        for j in range(width):
            later[j] = after[j] * trail[n, width]
        for i in range(width):
            value = -0.0
            for j in range(width):
                value += matrices[m, i, j] * later[j]
            after[i] = value
        for i in range(width):
            before = trail[n, i]
            if len(unrolled) or before != 0:
                for j in range(width):
                    bar[m, i, j] += before * later[j]
    for i in range(width):
        column[i] = after[i]


@routine
def gather(
    sample: Fields,
    counts: Indices,
    first: int,
    errors: Floats,
    rows: Indices,
    totals: Floats,
    long: bool,
) -> None:
    """Pad a `Sample`'s matrices with zeros, and put its ``errors`` from row ``first`` on.

    ``rows`` gets each matrix's row of errors. ``totals[0]`` gains log_scale, ``counts`` times each.
    """
    matrices, table, log_scale, own = sample
    (_, height, length), width, total = table.shape, errors.shape[1], 0.0
    padded, state = min(height, length) < width, release_interpreter(long)
    for n in range(len(matrices) if padded else 0):
        for i in range(width):
            for j in range(length if i < height else 0, width):
                matrices[n, i, j] = 0.0
    for n in range(len(table)):
        for i in range(width):
            for j in range(width):
                errors[first + n, i, j] = table[n, i, j] if i < height and j < length else 0.0
    for n in range(len(own)):
        rows[n] = first + own[n]
        total += counts[n] * log_scale[n]
    totals[0] += total
    resume_interpreter(state)
