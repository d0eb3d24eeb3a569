"""The log of a long product of matrices, with a first-order bound on its error, and its adjoint.

The product is taken in chunks, so that memory does not grow with the record. A channel soon
forgets where it was: the product of the steps beside a *seam* between chunks has rank one, to
rounding. That gives the vectors with which the chunks meet, so each can be taken by itself, on any
thread. Where the rank is not one, the two chunks are taken in turn. The chunks do not depend on the
number of threads, and their adjoints are added in order, so neither does the result.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Wholes
from ionchan.base.errors import ComputationError
from ionchan.base.parallel.threads import Turns, map_threads
from ionchan.base.replay.steps import add, copy, empty
from ionchan.likelihood.chunk import Chunk, Curves, Matrices

_CHUNK_ENTRIES = 2**18
_MOST_ENTRIES = 2**22
_FEWEST_STEPS, _MOST_STEPS = 2**12, 2**17
_MARGIN = 128
"""How many steps on each side of a seam are multiplied. It is a power of two."""
_FORGOTTEN = 1e-12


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
        _keep_freed_memory()
        self._unit, self._failure = np.eye(1, width)[0], failure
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
            trail = self._forward(chunk, curves, state, keep=True)[1]
            own = steps[slice(*np.searchsorted(steps, [first, first + len(trail)]))]
            found.append(trail[own - first, :-1])
            first += len(trail)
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
        state, starts, earlier = copy(_exact(run.start)), [], np.zeros(2)
        for chunk in run.chunks[:-1]:
            starts.append(state.copy())
            earlier[0] += self._forward(chunk, curves, state, keep=False)[0].totals[0]
        matrices, trail = self._forward(run.chunks[-1], curves, state, keep=gradient)
        totals = add(earlier, matrices.totals)
        if gradient:
            after = copy(run.end)
            for chunk in run.chunks[::-1]:
                if chunk is not run.chunks[-1]:
                    state = starts.pop()
                    matrices, trail = self._forward(chunk, curves, state, keep=True)
                bar = chunk.backward(matrices, trail, state[0], after)
                wait()
                chunk.pull_back(curves, bar)
        return totals

    def _forward(
        self, chunk: Chunk, curves: Curves, state: Floats, *, keep: bool
    ) -> tuple[Matrices, Floats]:
        """A chunk's matrices and, if it is to be kept, the trail of ``state`` through them."""
        matrices, steps = chunk.matrices(curves), len(chunk.index)
        trail = empty((steps if keep else 1, chunk.width + 1))
        if (done := chunk.forward(matrices, state, trail)) < steps:
            raise ComputationError(self._failure(*chunk.step(done)))
        return matrices, trail


@cache
def _keep_freed_memory() -> None:
    """Free one large block, so that glibc stops giving smaller ones back to the system.

    Faulting a chunk's arrays in again at every evaluation would take a third of its time.
    """
    np.empty(2**21)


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
