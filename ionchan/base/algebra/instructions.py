"""The types of `lanes` for numba, and the vector instructions of their arithmetic."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INDEX = ir.IntType(32)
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
        super().__init__(manager, kind, ir.ArrayType(VECTOR, kind.parts))


REAL, COMPLEX = _Lanes(1), _Lanes(2)


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = list(order)
    mask = ir.Constant(ir.VectorType(INDEX, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def repeated(builder: Any, number: Any, count: int = WIDTH) -> Any:
    first = builder.insert_element(VECTOR(None), number, INDEX(0))
    return shuffle(builder, first, first, [0] * count)


def unpack(builder: Any, kind: Any, value: Any) -> Parts:
    """The parts of lanes, or of a number that is put in every lane."""
    if isinstance(kind, _Lanes | types.Complex):
        count = getattr(kind, "parts", 2)
        parts = [builder.extract_value(value, part) for part in range(count)]
    else:
        parts = [value]
    return parts if isinstance(kind, _Lanes) else [repeated(builder, part) for part in parts]


def widest(*kinds: Any) -> _Lanes:
    return COMPLEX if COMPLEX in kinds or types.complex128 in kinds else REAL


def lowering(formula: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [unpack(builder, *pair) for pair in zip(signature.args, values, strict=True)]
        result = formula(builder, *parts)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return generate


def add(builder: Any, a: Parts, b: Parts) -> Parts:
    shared = [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)]
    return shared + (a + b[len(a) :])[len(shared) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return add(builder, a, [builder.fneg(part) for part in b])


def multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def fused(builder: Any, a: Parts, b: Parts, z: Parts) -> Parts:
    turned = [builder.fneg(b[1]), b[0]]
    z = add(builder, z, multiply(builder, a[:1], b))
    return add(builder, z, multiply(builder, a[1:], turned))


def size_of(builder: Any, z: Parts) -> Parts:
    kind = ir.FunctionType(VECTOR, [VECTOR])
    absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")
    first, *rest = (builder.call(absolute, [part]) for part in z)
    return add(builder, [first], rest)


def reciprocal_of(builder: Any, z: Parts) -> Parts:
    conjugate = [z[0], builder.fneg(z[1])]
    square = multiply(builder, z, conjugate)[0]
    return multiply(builder, conjugate, [builder.fdiv(VECTOR([1.0] * WIDTH), square)])


def total_of(builder: Any, z: Parts) -> Any:
    vector, count = z[0], WIDTH
    while count := count // 2:
        low, high = (shuffle(builder, vector, vector, range(n, n + count)) for n in (0, count))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, INDEX(0))


def choose(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    less = builder.fcmp_ordered("<", a[0], b[0])
    return [builder.select(less, x, y) for x, y in zip(then, otherwise, strict=True)]


def _register(function: Any, formula: Callable[..., Parts]) -> None:
    def typer(a: Any, b: Any) -> _Lanes | None:
        return widest(a, b) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    type_callable(function)(lambda context: typer)
    for number in (types.float64, types.complex128):
        lower_builtin(function, _Lanes, number)(lowering(formula))
        lower_builtin(function, number, _Lanes)(lowering(formula))
    lower_builtin(function, _Lanes, _Lanes)(lowering(formula))


_OPERATORS = {"add": add, "sub": _subtract, "mul": multiply}
for _name, _formula in _OPERATORS.items():
    _register(getattr(operator, _name), _formula)
    _register(getattr(operator, f"i{_name}"), _formula)


def typed(definition: Callable[..., Any]) -> Any:
    """An intrinsic, whose source for the compiler's cache includes that of the operators."""
    definition.__dict__["operators"] = _OPERATORS, _register, WIDTH
    return intrinsic(definition)
