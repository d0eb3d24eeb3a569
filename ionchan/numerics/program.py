"""Formulas on small sparse matrices, built once as a `Program` and run at many complex points.

A *slot* holds one complex quantity at sixteen points. A matrix is an array of slots, with `ZERO`
wherever it has no entry. So blocks, stacks and transposes are numpy's own and cost nothing, and no
term that is known to vanish is ever computed. A `Builder` lists the steps, and `run` interprets
them in compiled code. It takes sixteen points at a time, so that its work stays in the cache.

The adjoint ``bar`` of a quantity is such that the result changes by Re Σ bar × (its change).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Complexes, Floats
from ionchan.numerics.buffers import aligned
from ionchan.numerics.compiled import Fields, brief, subroutine
from ionchan.numerics.vectors import (
    WIDTH,
    add_products,
    borrowed,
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
from truncation.laplace import DEEP, HUGE, Cut

Slots = NDArray[np.int32]

ZERO, ONE, POINT = 0, 1, 2
"""The slots that hold 0, 1 and the point s. No term with the first as a factor is computed."""

PRODUCT, SCALE, PIVOT, GIVEN, CUT = range(5)
"""The kinds of step. `Builder` says what each does, and what its five arguments are."""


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


def zeros(rows: int, columns: int) -> Slots:
    return np.full((rows, columns), ZERO, np.int32)


def identity(size: int) -> Slots:
    return ONE * np.eye(size, dtype=np.int32)


def padded(count: int) -> int:
    """The least number of points, from ``count`` on, at which a program can run."""
    return -(-count // WIDTH) * WIDTH


def points_at(s: Complexes, cuts: Sequence[Cut] = ()) -> Points:
    """The points ``s``, padded with copies of the last, for ``cuts`` of one size."""
    s = np.concatenate([s, np.repeat(s[-1:], padded(len(s)) - len(s))], dtype=complex)
    if not cuts:
        return Points(s, np.empty((0, 4, 0), complex), np.empty((0, 2, 0), complex))
    return Points(s, np.array([cut.factors(s) for cut in cuts]), np.array([c.rule for c in cuts]))


@dataclass
class Builder:
    """The steps of a program so far. Each method adds some, and returns the slots they fill."""

    slots: int = POINT + 1
    _steps: list[tuple[int, ...]] = field(default_factory=list)
    _pool: list[Slots] = field(default_factory=list)
    _pooled: int = 0

    def copy(self) -> "Builder":
        return Builder(self.slots, self._steps.copy(), self._pool.copy(), self._pooled)

    def program(self, *copies: Slots) -> Program:
        """The program whose outputs are the entries of these matrices, which are of one size."""
        return Program(
            steps=np.array(self._steps, np.int32).reshape(-1, 6),
            pool=np.concatenate([zeros(1, 0)[0], *self._pool], dtype=np.int32),
            outputs=np.array([matrix.ravel() for matrix in copies], np.int32),
            slots=self.slots,
        )

    def given(self, row: int) -> int:
        """A row of the values that are given at each point."""
        return self._fill(GIVEN, row)

    def scale(self, number: int, source: int, base: int = ZERO) -> int:
        """base + numbers[number] × source."""
        return self._fill(SCALE, source, base, number)

    def pivot(self, loop: int, exits: Slots | None = None) -> int:
        """1 / (1 − loop). If ``exits`` add up to 1 − loop, their sum serves where it is small."""
        if exits is None:
            return self._fill(PIVOT, loop)
        exits = exits[exits != ZERO]
        return self._fill(PIVOT, loop, self._list(exits), len(exits))

    def product(self, left: Slots, right: Slots, base: Slots | None = None, sign: int = 1) -> Slots:
        """base + sign × left × right."""
        result = zeros(len(left), right.shape[1]) if base is None else base.copy()
        has_left, has_right = left != ZERO, right != ZERO
        inner = has_left.any(axis=0) & has_right.any(axis=1)
        if not inner.any():
            return result
        rows, columns = has_left[:, inner].any(axis=1), has_right[inner].any(axis=0)
        left, right, block = left[rows][:, inner], right[inner][:, columns], np.ix_(rows, columns)
        base, terms = result[block], np.sign(left, dtype=float) @ np.sign(right, dtype=float)
        # An entry that is one slot times ONE is that slot.
        same = np.maximum((left == ONE) @ right.astype(float), left.astype(float) @ (right == ONE))
        same *= (terms == 1) & (base == ZERO) & (sign > 0)
        into = self._new((terms > 0) & (same == ZERO))
        if into.any():
            first = self._list(left, right.T, np.stack([into, base], axis=2))
            self._steps.append((PRODUCT, *left.shape, right.shape[1], first, sign))
        result[block] = np.where(into != ZERO, into, base + same)
        return result

    def cut(self, matrix: Slots, cut: int, first_entry: int, *, below: bool) -> Slots:
        """`Cut.below` or `Cut.above`. On the contour, the entries count from ``first_entry``."""
        into, entries = self._new(matrix != ZERO), np.flatnonzero(matrix)
        triples = np.stack(
            [first_entry + entries, matrix.flat[entries], into.flat[entries]], axis=1
        )
        self._steps.append((CUT, cut, below, self._list(triples), len(entries), 0))
        return into

    def remove(self, steps: Slots, count: int, *, whole: bool = False) -> tuple[Slots, list[int]]:
        """D + C (I − A)⁻¹ B, where ``steps`` is [[A, B], [C, D]] and A has ``count`` rows.

        These states are removed one at a time, and their pivots are returned too: a real A with no
        negative entry has a sum of powers just when all are positive. If rows are ``whole``, each
        of the first adds up to 1, and no pivot needs a subtraction (Grassmann, Taksar & Heyman
        1985). That keeps full accuracy when very fast rates stand beside very slow ones.
        """
        order = _sparing_order(steps != ZERO, count)
        steps = steps[order + list(range(count, len(steps)))]
        steps = steps[:, order + list(range(count, steps.shape[1]))]
        into, onward, pivots = zeros(len(steps), count), zeros(count, steps.shape[1]), []
        for k in range(count):
            own, later = slice(k, k + 1), slice(k + 1, None)
            into[later, own] = self.product(into[later, :k], onward[:k, own], steps[later, own])
            row = self.product(into[own, :k], onward[:k, k:], steps[own, k:])
            loop, exits = row[0, 0], row[:, 1:]
            if loop != ZERO:
                pivots.append(self.pivot(loop, exits if whole else None))
                exits = self.product(np.array([pivots[-1:]]), exits)
            onward[own, later] = exits
        return self.product(into[count:], onward[:, count:], steps[count:, count:]), pivots

    def through(self, left: Slots, loop: Slots) -> tuple[Slots, list[int]]:
        """left (I − loop)⁻¹, and the pivots."""
        size = len(loop)
        return self.remove(np.block([[loop, identity(size)], [left, zeros(len(left), size)]]), size)

    def _fill(self, kind: int, *arguments: int) -> int:
        self._steps.append((kind, self.slots, *arguments, 0, 0, 0)[:6])
        self.slots += 1
        return self.slots - 1

    def _new(self, wanted: Booleans) -> Slots:
        slots, count = zeros(*wanted.shape), int(wanted.sum())
        slots[wanted] = np.arange(self.slots, self.slots + count)
        self.slots += count
        return slots

    def _list(self, *arrays: Slots) -> int:
        first = self._pooled
        self._pool += [array.astype(np.int32).ravel() for array in arrays]
        self._pooled += sum(array.size for array in arrays)
        return first


def _sparing_order(pattern: Booleans, count: int) -> list[int]:
    """An order of removal in which each state in turn makes the fewest new entries."""
    pattern, order = pattern.copy(), []
    remaining = np.ones(count, bool)
    for _ in range(count):
        np.fill_diagonal(pattern[:count, :count], False)
        pairs = pattern[:count].sum(axis=1) * pattern[:, :count].sum(axis=0)
        k = int(np.where(remaining, pairs, np.inf).argmin())
        pattern |= np.outer(pattern[:, k], pattern[k])
        pattern[k] = pattern[:, k] = remaining[k] = False
        order.append(k)
    return order


class Task(NamedTuple):
    """A `Program` at some `Points`, both as plain tuples, with the arrays that it reads.

    ``inputs`` are the real numbers, the transforms that are cut at the nodes of their contours, and
    ``given[row, point]``. On the way back, their adjoints are added to ``bars``. The outputs are
    ``values[entry, first + copy × points + point]``.
    """

    program: Fields
    points: Fields
    inputs: Fields
    bars: Fields
    first: int


NOTHING = np.empty((0, 0), complex)
_NO_INPUTS = np.empty(0), NOTHING, NOTHING
NO_TASK = (
    Builder().program(zeros(0, 0))[:],
    points_at(np.empty(0, complex))[:],
    _NO_INPUTS,
    _NO_INPUTS,
    0,
)
"""A task with no points, which fills a place in a tuple of tasks."""


@brief
def run(task: Fields, values: Complexes, returning: bool) -> None:
    """Fill a task's outputs in ``values`` or, if ``returning``, take their adjoints from there."""
    run_task(task, values, returning)


@subroutine
def run_task(task: Fields, values: Complexes, returning: bool) -> None:
    """`run`, within another compiled function."""
    (steps, pool, outputs, slots), (s, factors, rules), inputs, bars, first = task
    rows = slots + 2 * rules.shape[2]
    _take_steps(
        Program(borrowed(steps), borrowed(pool), borrowed(outputs), slots),
        Points(borrowed(s), borrowed(factors), borrowed(rules)),
        (inputs, (values, first), bars),
        aligned(4 * rows * WIDTH).reshape(2, rows, 2, WIDTH),
        returning,
    )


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


@subroutine
def _take_steps(
    program: Program, points: Points, arrays: Fields, room: Floats, returning: bool
) -> None:
    """Run forwards and, if ``returning``, back again."""
    (numbers, contour, given), (values, first), (numbers_bar, contour_bars, given_bar) = arrays
    on_contour, contour_bar = borrowed(contour), borrowed(contour_bars)
    work, bar = borrowed(room[0]), borrowed(room[1])
    outputs, count, length = program.outputs, len(points.s), len(program.steps)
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
        for n in range(2 * length if returning else length):
            backward = n >= length
            step = program.steps[2 * length - 1 - n if backward else n]
            kind, into, source = step[0], step[1], step[2]
            if kind == PRODUCT:
                _product(step, program.pool, work, bar, backward)
            elif kind == CUT:
                if step[1] != last_cut:
                    last_cut = step[1]
                    _cauchy_terms(points, last_cut, at, work, program.slots)
                _cut(step, program, points, at, on_contour, contour_bar, work, bar, backward)
            elif kind == SCALE and backward:
                z = get(bar, into)
                numbers_bar[step[4]] += total(z * get(work, source))
                _add(bar, source, numbers[step[4]] * z)
                _add(bar, step[3], z)
            elif kind == SCALE:
                put(work, into, get(work, step[3]) + numbers[step[4]] * get(work, source))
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
