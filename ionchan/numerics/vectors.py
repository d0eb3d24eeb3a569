"""SIMD vector types for compiled code: sixteen real or complex *lanes* that act as one number.

Lanes add, subtract and multiply with each other and with floats, so a formula is written once, with
no loop over its points. LLVM fits them to the registers of whatever processor it finds. These
functions exist only inside compiled code, and check no bounds. They are built on numba's extension
interface: https://numba.readthedocs.io/en/stable/extending/
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import binding, ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ionchan.numerics.compiled import subroutine

WIDTH = 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FUSED = ["contract"]

Parts = list[Any]
"""The LLVM vectors of a real part and, if there is one, of an imaginary part."""


class _Lanes(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes({parts})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


REAL, COMPLEX = _Lanes(1), _Lanes(2)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = list(order)
    mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def _repeated(builder: Any, number: Any, count: int = WIDTH) -> Any:
    first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * count)


def _unpack(builder: Any, kind: Any, value: Any) -> Parts:
    """The parts of lanes, or of a number that is put in every lane."""
    if isinstance(kind, _Lanes | types.Complex):
        count = getattr(kind, "parts", 2)
        parts = [builder.extract_value(value, part) for part in range(count)]
    else:
        parts = [value]
    return parts if isinstance(kind, _Lanes) else [_repeated(builder, part) for part in parts]


def _widest(*kinds: Any) -> _Lanes:
    return COMPLEX if COMPLEX in kinds or types.complex128 in kinds else REAL


def _lowering(formula: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_unpack(builder, *pair) for pair in zip(signature.args, values, strict=True)]
        result = formula(builder, *parts)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return generate


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    shared = [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)]
    return shared + (a + b[len(a) :])[len(shared) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _fused(builder: Any, a: Parts, b: Parts, z: Parts) -> Parts:
    turned = [builder.fneg(b[1]), b[0]]
    z = _add(builder, z, _multiply(builder, a[:1], b))
    return _add(builder, z, _multiply(builder, a[1:], turned))


def _size(builder: Any, z: Parts) -> Parts:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")
    first, *rest = (builder.call(absolute, [part]) for part in z)
    return _add(builder, [first], rest)


def _reciprocal(builder: Any, z: Parts) -> Parts:
    conjugate = [z[0], builder.fneg(z[1])]
    square = _multiply(builder, z, conjugate)[0]
    return _multiply(builder, conjugate, [builder.fdiv(_VECTOR([1.0] * WIDTH), square)])


def _total(builder: Any, z: Parts) -> Any:
    vector, count = z[0], WIDTH
    while count := count // 2:
        low, high = (_shuffle(builder, vector, vector, range(n, n + count)) for n in (0, count))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INDEX(0))


def _choose(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    less = builder.fcmp_ordered("<", a[0], b[0])
    return [builder.select(less, x, y) for x, y in zip(then, otherwise, strict=True)]


def _register(function: Any, formula: Callable[..., Parts]) -> None:
    def typer(a: Any, b: Any) -> _Lanes | None:
        return _widest(a, b) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    type_callable(function)(lambda context: typer)
    for number in (types.float64, types.complex128):
        lower_builtin(function, _Lanes, number)(_lowering(formula))
        lower_builtin(function, number, _Lanes)(_lowering(formula))
    lower_builtin(function, _Lanes, _Lanes)(_lowering(formula))


_OPERATORS = {"add": _add, "sub": _subtract, "mul": _multiply}
for _name, _formula in _OPERATORS.items():
    _register(getattr(operator, _name), _formula)
    _register(getattr(operator, f"i{_name}"), _formula)


def _intrinsic(definition: Callable[..., Any]) -> Any:
    """numba's ``intrinsic``, with the operators' code added to its fingerprint for the cache."""
    definition.__dict__["operators"] = _OPERATORS, _register, WIDTH
    return intrinsic(definition)


_PAIRS = ir.VectorType(ir.DoubleType(), 2 * WIDTH)


@_intrinsic
def spread(context: Any, number: Any) -> Any:
    """``number`` in every lane."""
    return _widest(number)(number), _lowering(lambda builder, parts: parts)


@_intrinsic
def multiply_add(context: Any, a: Any, b: Any, z: Any) -> Any:
    """a × b + z for complex lanes, in four fused operations and not six."""
    return COMPLEX(a, b, z), _lowering(_fused)


@_intrinsic
def size(context: Any, z: Any) -> Any:
    """|Re z| + |Im z|."""
    return REAL(z), _lowering(_size)


@_intrinsic
def reciprocal(context: Any, z: Any) -> Any:
    """1 / z, for complex lanes."""
    return COMPLEX(z), _lowering(_reciprocal)


@_intrinsic
def total(context: Any, z: Any) -> Any:
    """The sum of the real parts."""
    return types.float64(z), _lowering(_total)


@_intrinsic
def if_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then`` if a < b, and ``otherwise`` if not."""
    return _widest(then)(a, b, then, otherwise), _lowering(_choose)


def _array(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return cgutils.create_struct_proxy(kind)(context, builder, value=value)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """A pointer to ``kind``, at the element of an array that a tuple of indices gives."""
    (array, index), (elements, position) = signature.args[:2], values[:2]
    given = zip(cgutils.unpack_tuple(builder, position), index, strict=True)
    indices = [context.cast(builder, value, own, types.intp) for value, own in given]
    view = _array(context, builder, array, elements)
    pointer = cgutils.get_item_pointer(context, builder, array, view, indices)
    return builder.bitcast(pointer, kind.as_pointer())


@_intrinsic
def load(context: Any, array: Any, index: Any) -> Any:
    """The elements of a contiguous array of floats or complex numbers, from ``array[index]`` on."""
    lanes = _widest(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _VECTOR if lanes == REAL else _PAIRS
        whole = builder.load(_address(context, builder, signature, values, kind), align=8)
        orders = [range(part, kind.count, lanes.parts) for part in range(lanes.parts)]
        return cgutils.pack_array(builder, [_shuffle(builder, whole, whole, o) for o in orders])

    return (lanes(array, index), generate) if array.layout == "C" else None


@_intrinsic
def store(context: Any, array: Any, index: Any, z: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _unpack(builder, z, values[2])
        order = [lane + part * WIDTH for lane in range(WIDTH) for part in range(len(parts))]
        whole = _shuffle(builder, parts[0], parts[-1], order)
        builder.store(whole, _address(context, builder, signature, values, whole.type), align=8)

    fits = array.layout == "C" and _widest(z) == _widest(array.dtype)
    return (types.void(array, index, z), generate) if fits else None


def _in_a_register() -> int:
    """How many floats the processor's registers hold. A wrong answer would only cost speed."""
    try:
        return 8 if binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:
        return 4


def _pieces(context: Any, builder: Any, kind: Any, array: Any, count: int) -> Callable[..., Any]:
    """Gives the address of a piece of ``count`` lanes, by its row and its number in that."""
    data = _array(context, builder, kind, array).data
    row = ir.ArrayType(ir.VectorType(ir.DoubleType(), count), WIDTH // count)
    rows = builder.bitcast(data, row.as_pointer())
    return lambda first, more, piece: builder.gep(rows, [builder.add(first, more), _INDEX(piece)])


@_intrinsic
def add_products(context: Any, sums: Any, numbers: Any, rows: Any, count: Any) -> Any:
    """Real ``sums[i]`` + Σ a[starts[i] + m × step] × b[first + m × step], for m < count.

    ``numbers`` is (a, starts, step), counted in floats, and ``rows`` is (b, first, step), in lanes.
    This is the core of a product of matrices. It takes two registers' lanes at a time, so that
    three sums never have to leave the sixteen registers that most processors have.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = 2 * _in_a_register()
        old, (a, starts, step), (b, first, stride) = (
            cgutils.unpack_tuple(builder, value) for value in values[:3]
        )
        address = _pieces(context, builder, rows[0], b, width)
        data = _array(context, builder, numbers[0], a).data
        data = builder.bitcast(data, ir.DoubleType().as_pointer())
        places = [builder.gep(data, [at]) for at in cgutils.unpack_tuple(builder, starts)]
        old = [_unpack(builder, REAL, own)[0] for own in old]
        found = []
        for piece in range(WIDTH // width):
            lanes = range(piece * width, (piece + 1) * width)
            new = [cgutils.alloca_once_value(builder, _shuffle(builder, z, z, lanes)) for z in old]
            with cgutils.for_range(builder, values[3]) as loop:
                row = builder.load(address(first, builder.mul(loop.index, stride), piece), align=8)
                for place, own in zip(places, new, strict=True):
                    number = builder.load(builder.gep(place, [builder.mul(loop.index, step)]))
                    term = _multiply(builder, [_repeated(builder, number, width)], [row])
                    builder.store(_add(builder, [builder.load(own)], term)[0], own)
            found.append([builder.load(own) for own in new])
        halves = zip(found[0], found[-1], strict=True)
        whole = [cgutils.pack_array(builder, [_shuffle(builder, *h, range(WIDTH))]) for h in halves]
        return context.make_tuple(builder, sums, whole)

    left = types.Tuple([numbers[0], types.UniTuple(types.intp, len(sums)), types.intp])
    signature = sums(sums, left, types.Tuple([rows[0], types.intp, types.intp]), types.intp)
    return (signature, generate) if numbers[0].layout == rows[0].layout == "C" else None


@_intrinsic
def transpose(context: Any, array: Any, source: Any, target: Any) -> Any:
    """Turn sixteen rows of real lanes, from ``array[source]`` on, into those at ``target``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, (_, first, into) = _in_a_register(), values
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
                    _shuffle(builder, rows[n & ~side], rows[n | side], orders[bool(n & side)])
                    for n in lanes
                ]
            for n, row in enumerate(rows):
                builder.store(row, address(into, into.type(j * width + n), i), align=8)

    return types.void(array, types.intp, types.intp), generate


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = _array(context, builder, signature.args[0], values[0]).data
    slot = context.cast(builder, values[1], signature.args[1], types.intp)
    pairs = builder.bitcast(data, ir.ArrayType(_VECTOR, 2).as_pointer())
    return [builder.gep(pairs, [slot, _INDEX(part)]) for part in range(2)]


@_intrinsic
def get(context: Any, work: Any, slot: Any) -> Any:
    """Complex lanes from floats ``work[slot, part, lane]``, which need no shuffling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        return cgutils.pack_array(builder, [builder.load(part, align=8) for part in pointers])

    return COMPLEX(work, slot), generate


@_intrinsic
def put(context: Any, work: Any, slot: Any, z: Any) -> Any:
    """The reverse of `get`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        for part, pointer in zip(_unpack(builder, z, values[2]), pointers, strict=True):
            builder.store(part, pointer, align=8)

    return types.void(work, slot, z), generate


@_intrinsic
def stack_vector(context: Any, unrolled: Any, spare: Any) -> Any:
    """As many floats as the tuple ``unrolled`` has items, in registers; or, for none, ``spare``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if len(unrolled):
            return cgutils.alloca_once(builder, ir.DoubleType(), size=len(unrolled))
        return _array(context, builder, spare, values[1]).data

    return types.CPointer(types.float64)(unrolled, spare), generate


@_intrinsic
def prefetch(context: Any, stack: Any, index: Any) -> Any:
    """Have the start and the end of ``stack[index]`` brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, byte = _array(context, builder, stack, values[0]), ir.IntType(8).as_pointer()
        size = builder.extract_value(array.strides, 0)
        offset = builder.mul(values[1], size)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        for place in (offset, builder.add(offset, builder.sub(size, size.type(1)))):
            address = builder.gep(builder.bitcast(array.data, byte), [place])
            builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(stack, types.intp), generate


@subroutine
def borrowed(array: Any) -> Any:
    """A view of a contiguous array, whose references are not counted.

    numba otherwise counts them at each call of a subroutine, which can double a tight loop's time.
    Borrow only from a function's arguments, which its caller keeps alive.
    """
    return carray(_data(array), array.shape)


@_intrinsic
def _data(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _array(context, builder, array, values[0]).data

    return (types.CPointer(array.dtype)(array), generate) if array.layout == "C" else None
