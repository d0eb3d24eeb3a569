"""The log of a long product of matrices, with a first-order bound on its error, and its adjoint.

Every matrix is padded with zeros to one square size, so that one loop serves dwells of any class
and the vectors that start and end a group.

The product is taken in chunks, so that memory does not grow with the record. A channel soon
forgets where it was: the product of the steps beside a *seam* between chunks has rank one, to
rounding. That gives the vectors with which the chunks meet, so each can be taken by itself, on any
thread. Where the rank is not one, the two chunks are taken in turn. The chunks do not depend on the
number of threads, and their adjoints are added in order, so neither does the result.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Floats, Wholes
from ionchan.base.errors import ComputationError
from ionchan.base.parallel.threads import Turns, map_threads
from ionchan.numerics.buffers import scratch
from ionchan.numerics.compiled import Fields, brief, compiled
from ionchan.numerics.vectors import prefetch, stack_vector
from ionchan.omission.kernel import Curve

Indices = NDArray[np.uint32]

_AHEAD = 16
"""How many steps before its turn a matrix is asked for. They lie in order of time, not of use."""


Curves = Mapping[int, Curve]

_MOST_UNROLLED = 4
_WORTH_A_THREAD = 2**16
_CHUNK_ENTRIES = 2**18
_MOST_ENTRIES = 2**22
_FEWEST_STEPS, _MOST_STEPS = 2**12, 2**17
_MARGIN = 128
"""How many steps on each side of a seam are multiplied. It is a power of two."""
_FORGOTTEN = 1e-12


class _Part(NamedTuple):
    """The rising, distinct times at which one curve is wanted, and how many steps have each."""

    curve: int
    times: Floats
    counts: Indices
    place: slice


class Matrices(NamedTuple):
    """A chunk's distinct matrices. ``totals[0]`` is the log of the factor that its steps lack."""

    values: Floats
    error_table: Floats
    error_rows: Indices
    totals: Floats


@dataclass(frozen=True, eq=False)
class Chunk:
    """A stretch of a product. Step n takes matrix ``index[n]`` of those that the ``parts`` list.

    A matrix that several steps share, as the dwells of a sampled record do, is looked up once. The
    arrays that a chunk returns are `scratch`, so they last until its thread takes another chunk.
    """

    parts: list[_Part]
    index: Indices
    size: int
    width: int

    @staticmethod
    def of(curves: Wholes, times: Floats, width: int) -> "Chunk":
        """From each step's curve, by its number, and time. No matrix is wider than ``width``."""
        parts, index, size = [], np.empty(len(times), np.uint32), 0
        for curve in np.flatnonzero(np.bincount(curves)).tolist():
            steps = np.flatnonzero(curves == curve)
            distinct, ranks = np.unique(times[steps], return_inverse=True)
            place = slice(size, size + len(distinct))
            parts.append(_Part(curve, distinct, np.bincount(ranks).astype(np.uint32), place))
            index[steps] = size + ranks
            size = place.stop
        return Chunk(parts, index, size, width)

    def step(self, n: int) -> tuple[int, float]:
        """The curve and the time of a step."""
        part = next(part for part in self.parts[::-1] if part.place.start <= self.index[n])
        return part.curve, float(part.times[int(self.index[n]) - part.place.start])

    def matrices(self, curves: Curves) -> Matrices:
        square = (self.width, self.width)
        values, rows = scratch("matrices", (self.size, *square)), np.empty(self.size, np.uint32)
        found = [curves[part.curve].into(part.times, values[part.place]) for part in self.parts]
        errors = np.empty((sum([len(own.error_table) for own in found]), *square))
        totals, first = np.zeros(2), 0
        for part, (matrices, table, scales, own) in zip(self.parts, found, strict=True):
            fields = matrices, np.ascontiguousarray(table), scales, own
            gather = _gather if matrices.size > _WORTH_A_THREAD else _gather_briefly
            gather(fields, part.counts, first, errors, rows[part.place], totals)
            first += len(table)
        return Matrices(values, errors, rows, totals)

    def pull_back(self, curves: Curves, bar: Floats) -> None:
        for part in self.parts:
            curves[part.curve].pull_back(part.times, bar[part.place])


class _Run(NamedTuple):
    """Chunks to be taken in turn, between a row vector and a column vector."""

    chunks: list[Chunk]
    start: Floats
    end: Floats


class Product:
    """The product over steps of a curve's matrix at a time. It has one row and one column.

    ``curves`` and ``times`` give each step's curve, by its number, and time. No matrix has more
    than ``width`` rows or columns. ``failure`` words the error for a step that leaves nothing.
    """

    def __init__(
        self, curves: Wholes, times: Floats, width: int, failure: Callable[[int, float], str]
    ) -> None:
        self._unit, self._failure = np.eye(1, width)[0], failure
        self._unrolled = (0,) * width if width <= _MOST_UNROLLED else ()
        size = _chunk_size(times, width)
        count = -(-len(times) // size)
        bounds = np.arange(count + 1) * len(times) // count
        self.chunks = [
            Chunk.of(curves[first:last], times[first:last], width)
            for first, last in pairwise(bounds)
        ]
        self._margin = min(_MARGIN, 2 ** int(math.log2(max(size // 16, 1))))
        beside = (bounds[1:-1, None] + np.arange(-self._margin, self._margin)).ravel()
        batch = 2 * self._margin * max(1, size // (2 * self._margin))
        self._seams = [
            Chunk.of(curves[steps], times[steps], width)
            for steps in np.split(beside, range(batch, len(beside), batch))
            if len(steps)
        ]

    def log(self, curves: Curves, *, gradient: bool) -> Floats:
        """The log of the product, and its error. With ``gradient``, the curves get adjoints."""
        runs = self._runs(curves)
        if len(runs) == 1:
            return self._take(runs[0], curves, gradient, lambda: None)
        turns = Turns(len(runs))

        def take(number: int) -> Floats:
            with turns.of(number) as wait, np.errstate(all="ignore"):
                return self._take(runs[number], curves, gradient, wait)

        with turns:
            logs, errors = zip(*map_threads(take, range(len(runs)), len(runs)), strict=True)
        return np.array([math.fsum(logs), math.fsum(errors)])

    def vectors(self, curves: Curves, steps: Wholes, least: int) -> Iterator[tuple[Floats, float]]:
        """The running vector before each of some rising ``steps``, ``least`` or more at a time.

        They are ``[step, width]``, each at a scale of its own. With them comes the error that their
        stretch adds to the log of the product.
        """
        state, found, first = _exact(self._unit), [], 0
        for chunk in self.chunks:
            history = self._carry(chunk, curves, state, keep=True)[1]
            own = steps[slice(*np.searchsorted(steps, [first, first + len(history)]))]
            found.append(history[own - first, :-1])
            first += len(history)
            if sum(map(len, found)) >= least or chunk is self.chunks[-1]:
                yield np.concatenate(found), float(state[1].sum() / state[0].sum())
                state[1], found = 0.0, []

    def _runs(self, curves: Curves) -> list[_Run]:
        runs, start, first = [], self._unit, 0
        seams = (seam for batch in self._seams for seam in self._meet(batch, curves))
        for number, (forgets, row, column) in enumerate(seams, start=1):
            if forgets:
                runs.append(_Run(self.chunks[first:number], start, column))
                start, first = row, number
        return [*runs, _Run(self.chunks[first:], start, self._unit)]

    def _meet(self, batch: Chunk, curves: Curves) -> Iterator[tuple[bool, Floats, Floats]]:
        """For each seam: whether it has rank one, the row that reaches it, and the column after."""
        stack = batch.matrices(curves).values[batch.index]
        for _ in range(int(math.log2(self._margin))):
            stack = stack[::2] @ stack[1::2]
            stack /= np.abs(stack).max(axis=(1, 2), keepdims=True)
        before, rows = _common_row(stack[::2])
        after, columns = _common_row(stack[1::2].transpose(0, 2, 1))
        return zip((before & after).tolist(), rows, columns, strict=True)

    def _take(
        self, run: _Run, curves: Curves, gradient: bool, wait: Callable[[], object]
    ) -> Floats:
        """A run's share of the log, and its error. It ends with a vector whose sum is 1."""
        state, starts, earlier = _exact(run.start), [], np.zeros(2)
        for chunk in run.chunks[:-1]:
            starts.append(state.copy())
            earlier[0] += self._carry(chunk, curves, state, keep=False)[0].totals[0]
        matrices, history = self._carry(run.chunks[-1], curves, state, keep=gradient)
        totals = earlier + matrices.totals
        if gradient:
            after = run.end.copy()
            for chunk in run.chunks[::-1]:
                if chunk is not run.chunks[-1]:
                    state = starts.pop()
                    matrices, history = self._carry(chunk, curves, state, keep=True)
                bar = scratch("adjoints", matrices.values.shape)
                ends, loops = (state[0], after), self._loops()
                _backward(chunk.index, matrices.values, history, *ends, bar, *loops)
                wait()
                chunk.pull_back(curves, bar)
        return totals

    def _carry(
        self, chunk: Chunk, curves: Curves, state: Floats, *, keep: bool
    ) -> tuple[Matrices, Floats]:
        """A chunk's matrices and, if it is to be kept, the history of ``state`` through them."""
        matrices, steps = chunk.matrices(curves), len(chunk.index)
        history = scratch("history", (steps if keep else 1, chunk.width + 1))
        if (done := _forward(chunk.index, matrices[:], state, history, *self._loops())) < steps:
            raise ComputationError(self._failure(*chunk.step(done)))
        return matrices, history

    def _loops(self) -> tuple[Floats, tuple[int, ...]]:
        return np.empty((4, len(self._unit))), self._unrolled


def _exact(vector: Floats) -> Floats:
    """The vector above its error, which is zero."""
    state = np.zeros((2, len(vector)))
    state[0] = vector
    return state


def _chunk_size(times: Floats, width: int) -> int:
    """As many steps as keep a chunk's matrices in the cache, unless they are too few to pay."""
    entries = width**2
    size = max(_CHUNK_ENTRIES // entries, min(_FEWEST_STEPS, _MOST_ENTRIES // entries), 2)
    if size < min(len(times), _MOST_STEPS) and 16 * len(np.unique(times[:_MOST_STEPS])) < size:
        return _MOST_STEPS
    return min(size, _MOST_STEPS)


def _common_row(stack: Floats) -> tuple[Booleans, Floats]:
    """Whether each matrix's rows are all multiples of one row, and that row with a sum of 1."""
    rows = stack.sum(axis=1) / stack.sum(axis=(1, 2))[:, None]
    rebuilt = stack.sum(axis=2)[:, :, None] * rows[:, None, :]
    return (np.abs(stack - rebuilt) <= _FORGOTTEN * np.abs(rebuilt) + 1e-250).all(axis=(1, 2)), rows


@compiled
def _forward(
    index: Indices,
    fields: Fields,
    state: Floats,
    history: Floats,
    spare: Floats,
    unrolled: tuple[int, ...],
) -> int:
    """Carry the rows of ``state``, a vector and its error, through ``matrices[index]`` in place.

    The vector ends with a sum of 1. ``totals[0]`` gains the log of what was divided out of it, and
    ``totals[1]`` is the error's sum. ``history[n]`` gets the vector before step n, and then the
    factor that rescaled its result, unless it has one row.

    ``unrolled`` is a tuple as long as the matrices are wide, or empty if they are large: numba
    compiles for each length, and so unrolls the loops. ``spare`` is room for four vectors.
    Returns how many steps left something positive.
    """
    (matrices, error_table, error_rows, totals), width = fields, len(unrolled) or state.shape[1]
    vector, error = stack_vector(unrolled, spare[0]), stack_vector(unrolled, spare[1])
    before, error_before = stack_vector(unrolled, spare[2]), stack_vector(unrolled, spare[3])
    for i in range(width):
        vector[i], error[i] = state[0, i], state[1, i]
    for n in range(len(index)):
        prefetch(matrices, index[min(n + _AHEAD, len(index) - 1)])
        m, row = index[n], min(n, len(history) - 1)
        e = error_rows[m]
        for i in range(width):
            before[i], error_before[i] = vector[i], error[i]
            history[row, i], vector[i], error[i] = vector[i], -0.0, -0.0
        for i in range(width):
            if len(unrolled) or before[i] != 0 or error_before[i] != 0:
                for j in range(width):
                    vector[j] += before[i] * matrices[m, i, j]
                    error[j] += (
                        error_before[i] * abs(matrices[m, i, j])
                        + abs(before[i]) * error_table[e, i, j]
                    )
        total, history[row, width] = -0.0, 1.0
        for j in range(width):
            total += vector[j]
        if not 1e-30 < total < 1e150 or n == len(index) - 1:
            if not 1e-300 < total < np.inf:
                return n
            totals[0] += math.log(total)
            history[row, width] = 1 / total
            for j in range(width):
                vector[j] /= total
                error[j] /= total
    totals[1] = 0.0
    for i in range(width):
        state[0, i], state[1, i] = vector[i], error[i]
        totals[1] += error[i]
    return len(index)


@compiled
def _backward(
    index: Indices,
    matrices: Floats,
    history: Floats,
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
    after, later = stack_vector(unrolled, spare[0]), stack_vector(unrolled, spare[1])
    product = 0.0
    for i in range(width):
        product += last[i] * column[i]
    for i in range(width):
        after[i] = column[i] / product
    flat = bar.reshape(bar.size)
    for n in range(len(flat)):
        flat[n] = 0.0
    for n in range(len(index) - 1, -1, -1):
        prefetch(matrices, index[max(n - _AHEAD, 0)])
        prefetch(bar, index[max(n - _AHEAD, 0)])
        m = index[n]
        for j in range(width):
            later[j] = after[j] * history[n, width]
        for i in range(width):
            value = -0.0
            for j in range(width):
                value += matrices[m, i, j] * later[j]
            after[i] = value
        for i in range(width):
            before = history[n, i]
            if len(unrolled) or before != 0:
                for j in range(width):
                    bar[m, i, j] += before * later[j]
    for i in range(width):
        column[i] = after[i]


@compiled
def _gather(
    found: Fields,
    counts: Indices,
    first: int,
    errors: Floats,
    rows: Indices,
    totals: Floats,
) -> None:
    """Pad the matrices of `CurveValues` with zeros, and put their ``errors`` from row ``first`` on.

    ``rows`` gets each matrix's row of errors. ``totals[0]`` gains log_scale, ``counts`` times each.
    """
    matrices, table, log_scale, own = found
    (_, height, length), width, total = table.shape, errors.shape[1], 0.0
    padded = min(height, length) < width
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


@brief
def _gather_briefly(*arguments: Any) -> None:
    _gather(*arguments)
