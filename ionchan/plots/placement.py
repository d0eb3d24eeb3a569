"""Where the states of a mechanism go on the page.

Most published schemes fit on a square grid with every transition between neighbours, so that is
tried first. Any other is placed by its distances in the graph (Kamada & Kawai 1989).
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, pdist, squareform

from ionchan.base.arrays import Booleans, Floats, Integers

_Cell = tuple[int, int]

_STEPS = [(1, 0), (-1, 0), (0, -1), (0, 1)]
_COLUMNS = 6
_MOST_TRIALS = 20_000
_MOST_GRIDS = 1_000


def graph_distances(size: int, links: Integers) -> Floats:
    """The fewest links between each two states. ``links`` has a row for each linked pair."""
    graph = coo_array((np.ones(len(links)), links.T), shape=(size, size)).tocsr()
    return shortest_path(graph, directed=False, unweighted=True)


def on_grid(distances: Floats, is_open: Booleans) -> Floats | None:
    """Each state's column and row, if a grid is found.

    The best is small, flat and straight, and has its open states in few rows.
    """
    apart = squareform(distances)

    def cost(grid: Floats) -> float:
        width, height = np.ptp(grid, axis=0)
        bending = 8 * np.sum((pdist(grid) / apart - 1) ** 2) / len(grid)
        return 0.5 * width + 1.5 * height + bending + 0.5 * len(set(grid[is_open, 1]))

    grids = [np.array(cells, dtype=float) for cells in islice(_grids(distances), _MOST_GRIDS)]
    return min(grids, key=cost, default=None)


def by_distance(distances: Floats) -> Floats:
    """Places whose distances are nearest to those in the graph, with the long axis level."""
    size = len(distances)
    apart, rng = distances + np.eye(size), np.random.default_rng(0)

    def stress(flat: Floats) -> tuple[float, Floats]:
        places = flat.reshape(size, 2)
        lengths = cdist(places, places) + np.eye(size)
        strain = lengths / apart - 1
        pull = strain / (apart * np.maximum(lengths, 1e-9))
        slope = pull.sum(axis=1)[:, None] * places - pull @ places
        return float(np.sum(strain**2)) / 4, slope.ravel()

    starts = rng.normal(size=(max(2, min(8, 200 // size)), 2 * size))
    minimize = scipy.optimize.minimize
    searches = [minimize(stress, start, jac=True, method="L-BFGS-B") for start in starts]
    places = min(searches, key=lambda search: search.fun).x.reshape(size, 2)
    places -= places.mean(axis=0)
    return places @ np.linalg.svd(places, full_matrices=False)[2].T


def _grids(distances: Floats) -> Iterator[list[_Cell]]:
    """Ways to put linked states in neighbouring cells, by backtracking from an end of the graph.

    Rows are filled first and have a limited length, so a long chain winds down the page.
    """
    size = len(distances)
    order = np.argsort(distances[distances.sum(axis=1).argmax()], kind="stable").tolist()
    neighbours = [np.flatnonzero(row == 1).tolist() for row in distances]
    columns = max(_COLUMNS, math.ceil(1.1 * math.sqrt(size)))
    cells, trials = {order[0]: (0, 0)}, 0

    def extend() -> Iterator[list[_Cell]]:
        nonlocal trials
        if len(cells) == size:
            yield [cells[state] for state in range(size)]
            return
        state = order[len(cells)]
        (x, y), *others = (cells[other] for other in neighbours[state] if other in cells)
        used = [column for column, _ in cells.values()]
        for cell in [(x + dx, y + dy) for dx, dy in _STEPS]:
            fits = max(used) - columns < cell[0] < min(used) + columns
            fits = fits and all(math.dist(cell, other) == 1 for other in others)
            if fits and cell not in cells.values() and (trials := trials + 1) < _MOST_TRIALS:
                cells[state] = cell
                yield from extend()
                del cells[state]

    return extend()
