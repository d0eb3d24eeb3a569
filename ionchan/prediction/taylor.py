"""M_k = ∫ (t − τ)^k a(t) dt, the Taylor coefficients of an apparent dwell's MGF, times k!.

Each function gives them by class, shaped (order, state, state), with their relative error.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import factorial

from ionchan.base.arrays import Floats
from ionchan.model.chain import Chain
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.kernel import Kernel, Reach
from ionchan.omission.methods import EXACT, refine
from ionchan.records.dead_time import IDEAL

ORDERS = np.arange(4)

Matrices = tuple[dict[str, Floats], float]

_NODES = 128
_PANELS = np.append(0, np.geomspace(1e-9, 1, 61))
"""Towards zero, where a survivor function can have an infinite slope. In dead times."""
_GAUSS = np.polynomial.legendre.leggauss(12)
_AIM = 1e-9


def by_circle(kernel: ExactKernel) -> Matrices:
    """From a Cauchy integral round a circle within the MGF's strip of convergence."""
    layout, transforms = kernel.chain.layout, kernel.transforms
    matrices, error = {}, 0.0
    for side in layout.classes:
        start, end = kernel.equilibrium[side].value, kernel.onward[side].value
        # At half the edge, coefficients fall by halves. A smaller circle keeps a steep MGF small.
        radii = transforms.edge(side, 1e-30)[0] / 2.0 ** np.arange(1, 25)
        mgf = np.einsum("i,ijn,j->n", start, transforms.on_real_axis(side, -radii), end)
        radius = radii[np.argmax((mgf > 0) & (mgf < 4))]

        # The nodes are turned by half a step, off the real axis and the cuts that lie along it.
        turn = np.exp(1j * np.pi * np.arange(_NODES) / _NODES)
        values = transforms.at(side, -radius * turn**2 * turn[1])
        coefficients = np.moveaxis(np.fft.fft(values) / turn / _NODES, 2, 0)
        series = coefficients @ end @ start
        noise = np.abs(series[_NODES // 2 :]).max()
        error += max(noise / np.abs(series[ORDERS]).min(), abs(series[0] - 1))
        scale = factorial(ORDERS) / radius**ORDERS
        matrices[side] = _placed(
            kernel.chain, side, coefficients[ORDERS].real * scale[:, None, None]
        )
    return matrices, float(error)


def by_series(chain: Chain, dead_times: Mapping[str, float]) -> Matrices:
    """From the laws' own moments, which exist even where their MGF does not.

    With each matrix a power series in θ, A_a = P_a D (I − P_a G − P_¬a U)⁻¹ P_¬a and D = G − U.
    """
    layout = chain.layout
    whole = _sojourns(chain)
    missed, error = refine(EXACT, chain, IDEAL, lambda kernel: _missed(kernel, dead_times))
    seen, matrices = whole - missed, {}
    for side in layout.classes:
        inside = layout.members(side)[:, None]
        apparent = _times(seen, _geometric(np.where(inside, whole, missed)))
        delay = (-dead_times[side]) ** ORDERS / factorial(ORDERS)
        shifted = _times(delay[:, None, None] * np.eye(len(inside)), apparent)
        own = shifted[:, layout.gateways(side)[:, None], layout.exits(side)]
        matrices[side] = _placed(chain, side, own * factorial(ORDERS)[:, None, None])
    rarest = min(seen[0][layout.gateways(side)].sum(axis=1).max() for side in layout.classes)
    return matrices, error / rarest if rarest > 0 else np.inf


def _sojourns(chain: Chain) -> Floats:
    """The series of G = (I − T_within)⁻¹ T_across."""
    layout = chain.layout
    laws = zip(layout.laws, chain.shape.tolist(), strict=True)
    moments = np.array([[1, 1, 1 + 1 / shape, law.third_moment(shape)] for law, shape in laws])
    terms = moments * chain.mean[:, None] ** ORDERS / factorial(ORDERS)
    step = np.zeros((len(ORDERS), len(layout.states), len(layout.states)))
    step[:, layout.source, layout.target] = terms[layout.clock].T * chain.probability
    within = layout.kind[:, None] == layout.kind
    return _times(_geometric(step * within), step * ~within)


def _missed(kernel: Kernel, dead_times: Mapping[str, float]) -> tuple[tuple[Floats, float], float]:
    """The series of U, from the true survivor function: ∫ t^k g = k ∫ t^(k−1) (S(t) − S(τ)).

    It comes with its absolute error, and then with that as a share of the aim.
    """
    chain, size = kernel.chain, len(kernel.chain.layout.states)
    missed, error = np.zeros((len(ORDERS), size, size)), 0.0
    half = np.diff(_PANELS)[:, None] / 2
    nodes, weights = (_PANELS[:-1, None] + half * (1 + _GAUSS[0])).ravel(), half * _GAUSS[1]
    for side, limit in dead_times.items():
        if limit == 0:
            continue
        times = limit * np.append(nodes, 1)
        sample = kernel.survivor(side, Reach.of(times, side, IDEAL)).at(times)
        scale = np.exp(sample.log_scale)[:, None, None]
        beyond = sample.matrices * scale
        later = ORDERS[1:, None]
        factors = weights.ravel() * limit * times[:-1] ** (later - 1) / factorial(later - 1)
        terms = np.tensordot(factors, beyond[:-1] - beyond[-1], 1)
        missed += _placed(chain, side, np.array([kernel.mass[side].value - beyond[-1], *terms]))
        error = max(error, float((sample.errors * scale).max()))
    return (missed, error), error / _AIM


def _placed(chain: Chain, side: str, matrices: Floats) -> Floats:
    """A class's matrices, with a row and a column for every state."""
    layout = chain.layout
    full = np.zeros((len(matrices), len(layout.states), len(layout.states)))
    full[:, layout.gateways(side)[:, None], layout.exits(side)] = matrices
    return full


def _times(left: Floats, right: Floats) -> Floats:
    return np.array([sum(left[i] @ right[k - i] for i in range(k + 1)) for k in ORDERS])


def _geometric(ratio: Floats) -> Floats:
    """The series of (I − ratio)⁻¹."""
    terms = [np.linalg.inv(np.eye(ratio.shape[1]) - ratio[0])]
    for k in ORDERS[1:]:
        terms.append(terms[0] @ sum(ratio[i] @ terms[k - i] for i in range(1, k + 1)))
    return np.array(terms)
