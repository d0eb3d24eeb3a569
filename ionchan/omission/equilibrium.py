"""The steady state of the sequence of apparent dwells."""

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError
from ionchan.base.replay.steps import copy
from ionchan.base.routines import routine, subroutine
from ionchan.model.stationary import fill_stationary
from ionchan.omission.tape import Tape, Traced

_UNSEEN = 1e-13
"""A gateway's chance of detection is rounding, if it is below this share of its class's best."""


class SteadyState:
    """From A = Σ_a A_a(0) and π on all gateways, where class a's begin at ``bounds[a]``.

    The ``flow`` φ has φ A = φ and φ π = 1. On each of a class's gateways, ``shares`` holds φ_a π_a,
    the share of apparent dwells in that class, and ``vectors`` holds φ_a / φ_a π_a.
    """

    def __init__(self, tape: Tape, mass: Traced, detected: Traced, bounds: Integers) -> None:
        size = len(detected.value)
        found = np.empty((3 + size, size))
        if _settle(mass.value, detected.value, bounds, found, np.empty(size, np.int64)) < 2:
            raise ComputationError(
                "almost no sojourn outlasts the dead time, so apparent dwells cannot be computed. "
                "Check the units of the rates and of the dead time."
            )
        self.flow, self.shares = found[0], found[1]

        def pull_back(bar: Floats) -> None:
            bars, system = np.empty((size + 1, size)), np.empty((size, size + 1))
            _settle_backward(mass.value, detected.value, bounds, found, copy(bar), system, bars)
            mass.add(bars[:size])
            detected.add(bars[size])

        self.vectors = tape.record(found[2], pull_back)


@routine
def _settle(mass: Floats, detected: Floats, bounds: Integers, found: Floats, seen: Integers) -> int:
    """Fill the first three rows of ``found``, and return how many classes have a share.

    φ is stationary under the rates A_ij π_j, which need no subtraction from one.
    """
    flow, shares, vectors, rates, count = found[0], found[1], found[2], found[3:], 0
    for kind in range(len(bounds) - 1):
        best = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            best = max(best, detected[i])
        for i in range(bounds[kind], bounds[kind + 1]):
            seen[count] = i
            count += detected[i] > _UNSEEN * best
    for i in range(count):
        for j in range(count):
            rates[i, j] = abs(mass[seen[i], seen[j]] * detected[seen[j]])
    fill_stationary(rates, vectors, count)

    total, classes = 0.0, 0
    for j in range(len(flow)):
        flow[j] = 0.0
        for i in range(count):
            flow[j] += vectors[i] * mass[seen[i], j]
        total += flow[j] * detected[j]
    for kind in range(len(bounds) - 1):
        share = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            flow[i] /= total
            share += flow[i] * detected[i]
        classes += 0 < share < np.inf
        for i in range(bounds[kind], bounds[kind + 1]):
            shares[i] = share if share != 0 else 1e-300
            vectors[i] = flow[i] / shares[i]
    return classes


@routine
def _settle_backward(
    mass: Floats,
    detected: Floats,
    bounds: Integers,
    found: Floats,
    bar: Floats,
    system: Floats,
    bars: Floats,
) -> None:
    """From the adjoint of the vectors, fill the rows of ``bars`` with those of A and then of π.

    That of A is φ ⊗ y, where (I − A + π φ) y is the adjoint of φ.
    """
    flow, shares, vectors, size = found[0], found[1], found[2], len(detected)
    for kind in range(len(bounds) - 1):
        along = 0.0
        for i in range(bounds[kind], bounds[kind + 1]):
            along += vectors[i] * bar[i]
        for i in range(bounds[kind], bounds[kind + 1]):
            bars[size, i] = -along * vectors[i]
            system[i, size] = (bar[i] - along * detected[i]) / shares[i]
            for j in range(size):
                system[i, j] = (i == j) - mass[i, j] + detected[i] * flow[j]
    _eliminate(system)
    for i in range(size):
        for j in range(size):
            bars[i, j] = flow[i] * system[j, size] / system[j, j]


@subroutine
def _eliminate(system: Floats) -> None:
    """Gauss–Jordan elimination with row exchanges, which leaves a diagonal and the last column."""
    size = len(system)
    for k in range(size):
        best = k
        for i in range(k, size):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        for j in range(k, size + 1):
            system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(size):
            factor = 0.0 if i == k else system[i, k] / system[k, k]
            for j in range(k, size + 1):
                system[i, j] -= factor * system[k, j]
