"""Each block's linear map from a transform at its nodes to its series, and the adjoint of that."""

from functools import lru_cache

import numpy as np

from ionchan.base.algebra.lanes import WIDTH, add_products, spread, store
from ionchan.base.arrays import Floats, Integers
from ionchan.base.replay.steps import aligned, empty
from ionchan.base.routines import Fields, is_long, release_interpreter, resume_interpreter, routine
from ionchan.omission.exact.rules import Rule
from ionchan.omission.exact.windows import COLUMN, NUMBER, Grid, Windows, first_of

_WORTH_A_THREAD = 5000


def projected(windows: Windows, rows: Floats, *, backward: bool = False) -> Floats:
    """From each entry's real numbers at the nodes to its columns, or from their adjoints back."""
    source, target = (COLUMN, NUMBER) if backward else (NUMBER, COLUMN)
    result = empty((len(rows), windows.totals[target]))
    matrices, places = _matrices(windows.rules, backward)
    long = is_long(rows.size, _WORTH_A_THREAD)
    _project(windows.grid[:], matrices, places, rows, source, result, target, long)
    return result


@lru_cache(maxsize=64)
def _matrices(rules: tuple[Rule, ...], backward: bool) -> tuple[Floats, Integers]:
    """The strips of the windows' rules, and the first row of each window's."""
    distinct = tuple(dict.fromkeys(rules))
    matrices, firsts = _strips(distinct, backward)
    return matrices, firsts[[distinct.index(rule) for rule in rules]]


@lru_cache(maxsize=16)
def _strips(rules: tuple[Rule, ...], backward: bool) -> tuple[Floats, Integers]:
    """The rules' matrices in strips of sixteen columns, end to end, and each one's first row."""
    parts = []
    for rule in rules:
        matrix = rule.projection
        if backward:
            matrix = matrix.T * np.resize([1, -1], len(matrix))
        parts.append(np.vstack(np.hsplit(matrix, matrix.shape[1] // WIDTH)))
    return aligned(np.vstack(parts)), np.cumsum([0, *map(len, parts)])


@routine
def _project(
    layout: Fields,
    matrices: Floats,
    places: Integers,
    rows: Floats,
    source: int,
    result: Floats,
    target: int,
    long: bool,
) -> None:
    """Three rows of a window's blocks go at once, so that a strip is loaded less."""
    state = release_interpreter(long)
    grid, entries, found = Grid(*layout), len(rows), result.reshape(result.size)
    for window in range(len(grid.starts)):
        inner = grid.firsts[window + 1, source] - grid.firsts[window, source]
        outer = grid.firsts[window + 1, target] - grid.firsts[window, target]
        last = entries * (grid.terms if window < grid.short else 1) - 1
        for n in range(0, last + 1, 3):
            # A row is an entry and a term. The last may be taken more than once.
            (i, d), (j, e) = divmod(n, entries), divmod(min(n + 1, last), entries)
            k, f = divmod(min(n + 2, last), entries)
            a = d * rows.shape[1] + first_of(grid, i, window, source)
            b = e * rows.shape[1] + first_of(grid, j, window, source)
            c = f * rows.shape[1] + first_of(grid, k, window, source)
            for column in range(0, outer, WIDTH):
                strip = matrices, places[window] + column // WIDTH * inner, 1
                x = y = z = spread(0.0)
                x, y, z = add_products((x, y, z), (rows, (a, b, c), 1), strip, inner)
                store(found, (d * result.shape[1] + first_of(grid, i, window, target) + column,), x)
                store(found, (e * result.shape[1] + first_of(grid, j, window, target) + column,), y)
                store(found, (f * result.shape[1] + first_of(grid, k, window, target) + column,), z)
    resume_interpreter(state)
