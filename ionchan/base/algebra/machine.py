"""The compiled interpreter of a `Program`, forwards and backwards.

A *slot* holds one complex quantity at sixteen points, and each step fills slots that no other step
writes. The program is run on one set of points after another, so its work stays in the processor's
cache, and memory does not grow with their number. The way back computes each set again.

The adjoint ``bar`` of a quantity is such that the result changes by Re Σ bar × (its change).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ionchan.base.algebra.lanes import (
    WIDTH,
    add_products,
    get,
    if_less,
    load,
    multiply_add,
    put,
    reciprocal,
    size,
    spread,
    store,
    total,
)
from ionchan.base.arrays import Complexes, Floats
from ionchan.base.replay.steps import scratch
from ionchan.base.routines import (
    Fields,
    is_long,
    release_interpreter,
    resume_interpreter,
    routine,
    subroutine,
)
from truncation.laplace import DEEP, HUGE

Slots = NDArray[np.int32]

ZERO, ONE, POINT = 0, 1, 2
"""The slots that hold 0, 1 and the point s. No term with the first as a factor is computed."""

PRODUCT, SCALE, PIVOT, GIVEN, CUT = range(5)
"""The kinds of step. `Builder` says what each does, and what its five arguments are."""

_WORTH_A_THREAD = 30_000
"""Slots × points. A shorter run is over before another thread could wake."""


class Program(NamedTuple):
    """``steps[n]`` is a kind and its arguments, which may point to a list of slots in ``pool``.

    ``outputs[copy, entry]`` are the slots that are wanted, of ``slots`` in all.
    """

    steps: Slots
    pool: Slots
    outputs: Slots
    slots: int


class Points(NamedTuple):
    """Where a program runs: a multiple of sixteen points, and what each cut needs there.

    ``factors[cut, :, point]`` is `Cut.factors`, and ``rules[cut, :, node]`` is `Cut.rule`.
    """

    s: Complexes
    factors: Complexes
    rules: Complexes


class Job(NamedTuple):
    """A program at some points, as `Program` and `Points` in plain tuples.

    It reads ``given[row, point]``, and fills ``values[entry, first + copy × points + point]``.
    On the way back it takes adjoints from ``values`` instead, and fills ``given_bar``.
    """

    program: Fields
    points: Fields
    given: Complexes
    given_bar: Complexes
    values: Complexes
    first: int


class Operands(NamedTuple):
    """Real ``numbers``, and the transforms that are cut, at the nodes of their own contours."""

    numbers: Floats
    on_contour: Complexes


def run(job: Job, operands: Operands, bars: Operands | None = None) -> None:
    """Do a job or, given ``bars``, add the operands' adjoints to those."""
    (*_, slots), (s, _, rules) = job[:2]
    room = scratch((2 if bars else 1, slots + 2 * rules.shape[2], 2, WIDTH))
    long = is_long(len(room) * slots * len(s), _WORTH_A_THREAD)
    _interpret(job[:], operands[:], (bars or operands)[:], room, long)


@subroutine
def _add(work: Floats, slot: int, z: Any) -> None:
    put(work, slot, get(work, slot) + z)


@subroutine
def _product(step: Slots, pool: Slots, work: Floats, bar: Floats, backward: bool) -> None:
    rows, inner, columns, left, sign = step[1], step[2], step[3], step[4], float(step[5])
    right = left + rows * inner
    ends = right + columns * inner
    for i in range(rows):
        for j in range(columns):
            end = np.uint64(ends + 2 * (i * columns + j))
            into, base = pool[end], pool[end + np.uint64(1)]
            if into == ZERO:
                continue
            row, column = np.uint64(left + i * inner), np.uint64(right + j * inner)
            z = sign * get(bar, into) if backward else spread(0j)
            for k in range(np.uint64(inner)):
                a, b = pool[row + k], pool[column + k]
                if a == ZERO or b == ZERO:
                    continue
                if backward:
                    put(bar, a, multiply_add(z, get(work, b), get(bar, a)))
                    put(bar, b, multiply_add(z, get(work, a), get(bar, b)))
                else:
                    z = multiply_add(get(work, a), get(work, b), z)
            if not backward:
                put(work, into, get(work, base) + sign * z)
            elif base != ZERO:
                _add(bar, base, get(bar, into))


@subroutine
def _pivot(step: Slots, pool: Slots, work: Floats) -> None:
    rest = 1.0 - get(work, step[2])
    if step[4]:
        exits, sizes = spread(0j), spread(0.0)
        for n in range(step[3], step[3] + step[4]):
            exits += get(work, pool[n])
            sizes += size(get(work, pool[n]))
        rest = if_less(sizes, 1.0, exits, rest)
    put(work, step[1], reciprocal(rest))


@subroutine
def _cauchy_terms(points: Points, cut: int, at: int, work: Floats, first: int) -> None:
    """`Cut.cauchy_terms`, into the slots from ``first`` on."""
    x = load(points.factors, (cut, 0, at))
    for k in range(points.rules.shape[2]):
        z, weight = points.rules[cut, 0, k], points.rules[cut, 1, k]
        pole, offset = reciprocal((x - z) * (x - complex(z.real, -z.imag))), z.real - x
        put(work, first + 2 * k, pole * (weight.real * offset + weight.imag * z.imag))
        put(work, first + 2 * k + 1, pole * (weight.real * z.imag - weight.imag * offset))


@subroutine
def _cauchy_sums(
    triples: Slots, on_contour: Complexes, work: Floats, first: int, nodes: int
) -> None:
    """P of each entry, into its result's slot. Three go at once, so that a term is loaded less."""
    last, length = len(triples) - 3, 2 * on_contour.shape[1]
    for a in range(0, len(triples), 9):
        b, c = min(a + 3, last), min(a + 6, last)
        parts = on_contour, (triples[a] * length, triples[b] * length, triples[c] * length), 1
        for part in range(2):
            x = y = z = spread(0.0)
            x, y, z = add_products((x, y, z), parts, (work, 2 * first + part, 2), 2 * nodes)
            store(work, (triples[a + 2], part, 0), x)
            store(work, (triples[b + 2], part, 0), y)
            store(work, (triples[c + 2], part, 0), z)


@subroutine
def _cut(
    step: Slots,
    program: Program,
    points: Points,
    at: int,
    on_contour: Complexes,
    contour_bar: Complexes,
    work: Floats,
    bar: Floats,
    backward: bool,
) -> None:
    """`Cut.below` or `Cut.above`, for each entry in turn."""
    cut, below, pool, terms = step[1], step[2], program.pool, program.slots
    nodes, end = points.rules.shape[2], step[3] + 3 * step[4]
    of_value = load(points.factors, (cut, 1 if below else 3, at))
    of_sum = load(points.factors, (cut, 2, at)) if below else spread(-1 + 0j)
    if not backward:
        _cauchy_sums(pool[step[3] : end], on_contour, work, terms, nodes)
    for n in range(step[3], end, 3):
        entry, source, into = pool[n], pool[n + 1], pool[n + 2]
        g = get(work, source)
        direct = of_value * (get(bar, into) if backward else g)
        if below:
            largest = 0.0
            for k in range(nodes):
                node = on_contour[entry, k]
                largest = max(largest, abs(node.real) + abs(node.imag))
            unless_huge = if_less(size(g), HUGE * largest, direct, 0j)
            direct = if_less(size(of_value), DEEP, unless_huge, direct)
        if not backward:
            put(work, into, multiply_add(of_sum, get(work, into), direct))
            continue
        _add(bar, source, direct)
        z = of_sum * get(bar, into)
        for k in range(nodes):
            real, imag = get(work, terms + 2 * k), get(work, terms + 2 * k + 1)
            contour_bar[entry, k] += complex(total(z * real), -total(z * imag))


@routine
def _interpret(
    job: Fields, operand_fields: Fields, bar_fields: Fields, room: Floats, long: bool
) -> None:
    """Run forwards and, if there is ``room`` for adjoints, back again."""
    program, points, (given, given_bar, values, first) = Program(*job[0]), Points(*job[1]), job[2:]
    operands, bars = Operands(*operand_fields), Operands(*bar_fields)
    work, bar, returning = room[0], room[-1], len(room) > 1
    outputs, count, steps = program.outputs, len(points.s), len(program.steps)
    state = release_interpreter(long)
    put(work, ZERO, 0j)
    put(work, ONE, 1 + 0j)
    for at in range(0, count, WIDTH):
        if returning:
            for slot in range(program.slots):
                put(bar, slot, 0j)
            sizes = spread(0.0)
            for copy in range(outputs.shape[0]):
                for entry in range(outputs.shape[1]):
                    z = load(values, (entry, first + copy * count + at))
                    _add(bar, outputs[copy, entry], z)
                    sizes += size(z)
            if total(sizes) == 0:
                continue

        put(work, POINT, load(points.s, (at,)))
        last_cut = -1
        for n in range(2 * steps if returning else steps):
            backward = n >= steps
            step = program.steps[2 * steps - 1 - n if backward else n]
            kind, into, source = step[0], step[1], step[2]
            if kind == PRODUCT:
                _product(step, program.pool, work, bar, backward)
            elif kind == CUT:
                if step[1] != last_cut:
                    last_cut = step[1]
                    _cauchy_terms(points, last_cut, at, work, program.slots)
                on_contour, contour_bar = operands.on_contour, bars.on_contour
                _cut(step, program, points, at, on_contour, contour_bar, work, bar, backward)
            elif kind == SCALE and backward:
                z = get(bar, into)
                bars.numbers[step[4]] += total(z * get(work, source))
                _add(bar, source, operands.numbers[step[4]] * z)
                _add(bar, step[3], z)
            elif kind == SCALE:
                put(work, into, get(work, step[3]) + operands.numbers[step[4]] * get(work, source))
            elif kind == PIVOT and backward:
                _add(bar, source, get(bar, into) * get(work, into) * get(work, into))
            elif kind == PIVOT:
                _pivot(step, program.pool, work)
            elif backward:
                store(given_bar, (source, at), get(bar, into))
            else:
                put(work, into, load(given, (source, at)))

        if not returning:
            for copy in range(outputs.shape[0]):
                for entry in range(outputs.shape[1]):
                    z = get(work, outputs[copy, entry])
                    store(values, (entry, first + copy * count + at), z)
    resume_interpreter(state)
