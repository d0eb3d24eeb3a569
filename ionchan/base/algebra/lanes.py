"""Sixteen real or complex numbers that compiled code treats as one, by vector instructions.

Lanes add, subtract and multiply with each other and with floats, so a formula is written once, with
no loop over its points. LLVM fits them to the registers of whatever processor it finds. These
functions exist only inside compiled code, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * WIDTH)
_INDEX = ir.IntType(32)
_FUSED = ["contract"]

_Parts = list[Any]
"""The LLVM vectors of a real part and, if there is one, of an imaginary part."""


class _Lanes(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes({parts})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


_REAL, _COMPLEX = _Lanes(1), _Lanes(2)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = list(order)
    mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def _unpack(builder: Any, kind: Any, value: Any) -> _Parts:
    """The parts of lanes, or of a number that is put in every lane."""
    if isinstance(kind, _Lanes | types.Complex):
        count = getattr(kind, "parts", 2)
        parts = [builder.extract_value(value, part) for part in range(count)]
    else:
        parts = [value]
    if isinstance(kind, _Lanes):
        return parts
    firsts = [builder.insert_element(_VECTOR(None), part, _INDEX(0)) for part in parts]
    return [_shuffle(builder, first, first, [0] * WIDTH) for first in firsts]


def _widest(*kinds: Any) -> _Lanes:
    return _COMPLEX if _COMPLEX in kinds or types.complex128 in kinds else _REAL


def _lowering(formula: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_unpack(builder, *pair) for pair in zip(signature.args, values, strict=True)]
        result = formula(builder, *parts)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return generate


def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    shared = [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)]
    return shared + (a + b[len(a) :])[len(shared) :]


def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _size(builder: Any, z: _Parts) -> _Parts:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")
    first, *rest = (builder.call(absolute, [part]) for part in z)
    return _add(builder, [first], rest)


def _reciprocal(builder: Any, z: _Parts) -> _Parts:
    conjugate = [z[0], builder.fneg(z[1])]
    square = _multiply(builder, z, conjugate)[0]
    return _multiply(builder, conjugate, [builder.fdiv(_VECTOR([1.0] * WIDTH), square)])


def _total(builder: Any, z: _Parts) -> Any:
    vector, count = z[0], WIDTH
    while count := count // 2:
        low, high = (_shuffle(builder, vector, vector, range(n, n + count)) for n in (0, count))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INDEX(0))


def _choose(builder: Any, a: _Parts, b: _Parts, then: _Parts, otherwise: _Parts) -> _Parts:
    less = builder.fcmp_ordered("<", a[0], b[0])
    return [builder.select(less, x, y) for x, y in zip(then, otherwise, strict=True)]


def _register(function: Any, formula: Callable[..., _Parts]) -> None:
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


def _typed(definition: Callable[..., Any]) -> Any:
    """An intrinsic, whose source for the compiler's cache includes that of the operators."""
    definition.__dict__["operators"] = _OPERATORS, _register, WIDTH
    return intrinsic(definition)


@_typed
def spread(context: Any, number: Any) -> Any:
    """``number`` in every lane."""
    return _widest(number)(number), _lowering(lambda builder, parts: parts)


@_typed
def size(context: Any, z: Any) -> Any:
    """|Re z| + |Im z|."""
    return _REAL(z), _lowering(_size)


@_typed
def reciprocal(context: Any, z: Any) -> Any:
    """1 / z, for complex lanes."""
    return _COMPLEX(z), _lowering(_reciprocal)


@_typed
def total(context: Any, z: Any) -> Any:
    """The sum of the real parts."""
    return types.float64(z), _lowering(_total)


@_typed
def if_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then`` if a < b, and ``otherwise`` if not."""
    return _widest(then)(a, b, then, otherwise), _lowering(_choose)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """A pointer to ``kind``, at the element of an array that a tuple of indices gives."""
    (array, index), (elements, position) = signature.args[:2], values[:2]
    given = zip(cgutils.unpack_tuple(builder, position), index, strict=True)
    indices = [context.cast(builder, value, own, types.intp) for value, own in given]
    view = context.make_array(array)(context, builder, elements)
    pointer = cgutils.get_item_pointer(context, builder, array, view, indices)
    return builder.bitcast(pointer, kind.as_pointer())


@_typed
def load(context: Any, array: Any, index: Any) -> Any:
    """The elements of a contiguous array of floats or complex numbers, from ``array[index]`` on."""
    lanes = _widest(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _VECTOR if lanes == _REAL else _PAIRS
        whole = builder.load(_address(context, builder, signature, values, kind), align=8)
        orders = [range(part, kind.count, lanes.parts) for part in range(lanes.parts)]
        return cgutils.pack_array(builder, [_shuffle(builder, whole, whole, o) for o in orders])

    return (lanes(array, index), generate) if array.layout == "C" else None


@_typed
def store(context: Any, array: Any, index: Any, z: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _unpack(builder, z, values[2])
        order = [lane + part * WIDTH for lane in range(WIDTH) for part in range(len(parts))]
        whole = _shuffle(builder, parts[0], parts[-1], order)
        builder.store(whole, _address(context, builder, signature, values, whole.type), align=8)

    fits = array.layout == "C" and _widest(z) == _widest(array.dtype)
    return (types.void(array, index, z), generate) if fits else None


@_typed
def transpose(context: Any, array: Any, source: Any, target: Any) -> Any:
    """Turn sixteen rows of real lanes, from ``array[source]`` on, into those at ``target``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first, into = (
            builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row]) for row in values[1:]
        )
        rows = [builder.load(builder.gep(first, [_INDEX(n)]), align=8) for n in range(WIDTH)]
        # Each round exchanges the blocks off the diagonal of every square of twice their side.
        for side in (1, 2, 4, 8):
            low = [n + (WIDTH - side) * bool(n & side) for n in range(WIDTH)]
            orders = low, [n + side for n in low]
            rows = [
                _shuffle(builder, rows[n & ~side], rows[n | side], orders[bool(n & side)])
                for n in range(WIDTH)
            ]
        for n, row in enumerate(rows):
            builder.store(row, builder.gep(into, [_INDEX(n)]), align=8)

    return types.void(array, types.intp, types.intp), generate


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    slot = context.cast(builder, values[1], signature.args[1], types.intp)
    pairs = builder.bitcast(data, ir.ArrayType(_VECTOR, 2).as_pointer())
    return [builder.gep(pairs, [slot, _INDEX(part)]) for part in range(2)]


@_typed
def get(context: Any, work: Any, slot: Any) -> Any:
    """Complex lanes from floats ``work[slot, part, lane]``, which need no shuffling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        return cgutils.pack_array(builder, [builder.load(part, align=8) for part in pointers])

    return _COMPLEX(work, slot), generate


@_typed
def put(context: Any, work: Any, slot: Any, z: Any) -> Any:
    """The reverse of `get`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _slot(context, builder, signature, values)
        for part, pointer in zip(_unpack(builder, z, values[2]), pointers, strict=True):
            builder.store(part, pointer, align=8)

    return types.void(work, slot, z), generate
