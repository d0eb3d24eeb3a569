"""Sixteen real or complex numbers that compiled code treats as one, by vector instructions.

Lanes add, subtract and multiply with each other and with floats, so a formula is written once, with
no loop over its points. LLVM fits them to the registers of whatever processor it finds. These
functions exist only inside compiled code, and check no bounds.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ionchan.base.algebra.instructions import (
    COMPLEX,
    INDEX,
    REAL,
    VECTOR,
    add,
    choose,
    fused,
    lowering,
    multiply,
    reciprocal_of,
    repeated,
    shuffle,
    size_of,
    total_of,
    typed,
    unpack,
    widest,
)
from ionchan.base.algebra.instructions import WIDTH as WIDTH

_PAIRS = ir.VectorType(ir.DoubleType(), 2 * WIDTH)


@typed
def spread(context: Any, number: Any) -> Any:
    """``number`` in every lane."""
    return widest(number)(number), lowering(lambda builder, parts: parts)


@typed
def multiply_add(context: Any, a: Any, b: Any, z: Any) -> Any:
    """a × b + z for complex lanes, in four fused operations and not six."""
    return COMPLEX(a, b, z), lowering(fused)


@typed
def size(context: Any, z: Any) -> Any:
    """|Re z| + |Im z|."""
    return REAL(z), lowering(size_of)


@typed
def reciprocal(context: Any, z: Any) -> Any:
    """1 / z, for complex lanes."""
    return COMPLEX(z), lowering(reciprocal_of)


@typed
def total(context: Any, z: Any) -> Any:
    """The sum of the real parts."""
    return types.float64(z), lowering(total_of)


@typed
def if_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then`` if a < b, and ``otherwise`` if not."""
    return widest(then)(a, b, then, otherwise), lowering(choose)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """A pointer to ``kind``, at the element of an array that a tuple of indices gives."""
    (array, index), (elements, position) = signature.args[:2], values[:2]
    given = zip(cgutils.unpack_tuple(builder, position), index, strict=True)
    indices = [context.cast(builder, value, own, types.intp) for value, own in given]
    view = context.make_array(array)(context, builder, elements)
    pointer = cgutils.get_item_pointer(context, builder, array, view, indices)
    return builder.bitcast(pointer, kind.as_pointer())


@typed
def load(context: Any, array: Any, index: Any) -> Any:
    """The elements of a contiguous array of floats or complex numbers, from ``array[index]`` on."""
    lanes = widest(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = VECTOR if lanes == REAL else _PAIRS
        whole = builder.load(_address(context, builder, signature, values, kind), align=8)
        orders = [range(part, kind.count, lanes.parts) for part in range(lanes.parts)]
        return cgutils.pack_array(builder, [shuffle(builder, whole, whole, o) for o in orders])

    return (lanes(array, index), generate) if array.layout == "C" else None


@typed
def store(context: Any, array: Any, index: Any, z: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = unpack(builder, z, values[2])
        order = [lane + part * WIDTH for lane in range(WIDTH) for part in range(len(parts))]
        whole = shuffle(builder, parts[0], parts[-1], order)
        builder.store(whole, _address(context, builder, signature, values, whole.type), align=8)

    fits = array.layout == "C" and widest(z) == widest(array.dtype)
    return (types.void(array, index, z), generate) if fits else None


def _in_a_register(context: Any) -> int:
    return 8 if "+avx512f" in context.codegen().magic_tuple()[2] else 4


def _pieces(context: Any, builder: Any, kind: Any, array: Any, count: int) -> Callable[..., Any]:
    """Gives the address of a piece of ``count`` lanes, by its row and its number in that."""
    data = context.make_array(kind)(context, builder, array).data
    row = ir.ArrayType(ir.VectorType(ir.DoubleType(), count), WIDTH // count)
    rows = builder.bitcast(data, row.as_pointer())
    return lambda first, more, piece: builder.gep(rows, [builder.add(first, more), INDEX(piece)])


@typed
def add_products(context: Any, sums: Any, numbers: Any, rows: Any, count: Any) -> Any:
    """Real ``sums[i]`` + Σ a[starts[i] + m × step] × b[first + m × step], for m < count.

    ``numbers`` is (a, starts, step), counted in floats, and ``rows`` is (b, first, step), in lanes.
    This is the core of a product of matrices. It takes two registers' lanes at a time, so that
    three sums never have to leave the sixteen registers that most processors have.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = 2 * _in_a_register(context)
        old, (a, starts, step), (b, first, stride) = (
            cgutils.unpack_tuple(builder, value) for value in values[:3]
        )
        address = _pieces(context, builder, rows[0], b, width)
        data = context.make_array(numbers[0])(context, builder, a).data
        data = builder.bitcast(data, ir.DoubleType().as_pointer())
        places = [builder.gep(data, [at]) for at in cgutils.unpack_tuple(builder, starts)]
        old = [unpack(builder, REAL, own)[0] for own in old]
        found = []
        for piece in range(WIDTH // width):
            lanes = range(piece * width, (piece + 1) * width)
            new = [cgutils.alloca_once_value(builder, shuffle(builder, z, z, lanes)) for z in old]
            with cgutils.for_range(builder, values[3]) as loop:
                row = builder.load(address(first, builder.mul(loop.index, stride), piece), align=8)
                for place, own in zip(places, new, strict=True):
                    number = builder.load(builder.gep(place, [builder.mul(loop.index, step)]))
                    term = multiply(builder, [repeated(builder, number, width)], [row])
                    builder.store(add(builder, [builder.load(own)], term)[0], own)
            found.append([builder.load(own) for own in new])
        halves = zip(found[0], found[-1], strict=True)
        whole = [cgutils.pack_array(builder, [shuffle(builder, *h, range(WIDTH))]) for h in halves]
        return context.make_tuple(builder, sums, whole)

    left = types.Tuple([numbers[0], types.UniTuple(types.intp, len(sums)), types.intp])
    signature = sums(sums, left, types.Tuple([rows[0], types.intp, types.intp]), types.intp)
    return (signature, generate) if numbers[0].layout == rows[0].layout == "C" else None


@typed
def transpose(context: Any, array: Any, source: Any, target: Any) -> Any:
    """Turn sixteen rows of real lanes, from ``array[source]`` on, into those at ``target``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, (_, first, into) = _in_a_register(context), values
        address, lanes = _pieces(context, builder, array, values[0], width), range(width)
        for i, j in product(range(WIDTH // width), repeat=2):
            rows = [
                builder.load(address(first, first.type(i * width + n), j), align=8) for n in lanes
            ]
            # Each round exchanges the blocks off the diagonal of every square of twice their side.
            for side in (1, 2, 4)[: width.bit_length() - 1]:
                low = [n + (width - side) * bool(n & side) for n in lanes]
                orders = low, [n + side for n in low]
                rows = [
                    shuffle(builder, rows[n & ~side], rows[n | side], orders[bool(n & side)])
                    for n in lanes
                ]
            for n, row in enumerate(rows):
                builder.store(row, address(into, into.type(j * width + n), i), align=8)

    return types.void(array, types.intp, types.intp), generate


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    slot = context.cast(builder, values[1], signature.args[1], types.intp)
    pairs = builder.bitcast(data, ir.ArrayType(VECTOR, 2).as_pointer())
    return [builder.gep(pairs, [slot, INDEX(part)]) for part in range(2)]


@typed
def get(context: Any, work: Any, slot: Any) -> Any:
    """Complex lanes from floats ``work[slot, part, lane]``, which need no shuffling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        return cgutils.pack_array(builder, [builder.load(part, align=8) for part in pointers])

    return COMPLEX(work, slot), generate


@typed
def put(context: Any, work: Any, slot: Any, z: Any) -> Any:
    """The reverse of `get`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        for part, pointer in zip(unpack(builder, z, values[2]), pointers, strict=True):
            builder.store(part, pointer, align=8)

    return types.void(work, slot, z), generate
