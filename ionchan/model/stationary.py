"""The stationary distribution of a Markov chain, to full relative accuracy."""

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.numerics.compiled import compiled


def stationary(rates: Floats) -> Floats:
    """The distribution that the off-diagonal rates or probabilities leave unchanged.

    The method of Grassmann, Taksar & Heyman (1985) subtracts nothing. States that are never
    returned to get no weight.
    """
    weight = np.empty(len(rates))
    fill_stationary(np.array(rates, float, order="C"), weight, len(weight))
    return weight


@compiled
def fill_stationary(work: Floats, weight: Floats, size: int) -> None:
    """`stationary` for compiled code, of the first ``size`` states. It overwrites the rates."""
    root = 0
    for k in range(size - 1, 0, -1):
        leaving = 0.0
        for j in range(k):
            leaving += work[k, j]
        if leaving == 0:
            root = k
            break
        for i in range(k):
            work[i, k] /= leaving
            for j in range(k):
                work[i, j] += work[i, k] * work[k, j]
    total = 0.0
    for k in range(size):
        weight[k] = k == root
        for i in range(k if k > root else 0):
            weight[k] += weight[i] * work[i, k]
        total += weight[k]
    for k in range(size):
        weight[k] /= total
