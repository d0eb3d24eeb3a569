"""Whether one fitted mechanism is a special case of another, at a point where χ² holds.

The logarithms of rates and shapes are linear in the free coordinates, also with ties and
reversibility. So each mechanism is a plane among those numbers, and nesting is a matter of algebra.
"""

import math

import numpy as np
from scipy.linalg import null_space

from ionchan.base.arrays import Floats
from ionchan.fitting.estimate import Estimate
from ionchan.model.elements import Rate
from ionchan.model.mechanism import Mechanism, exit_law, parameters_of

NOT_NESTED = "not shown to be nested"

_WITH_EXPONENTIAL = ("gamma", "weibull")
"""The laws that are exponential at a shape of 1."""
_FAR = math.log(100)
"""A value held this far from its estimate stands for zero or infinity, which is a boundary."""

_Edge = tuple[str, str, str | None]


def obstacle(null: Estimate, full: Estimate) -> str | None:
    """Why the likelihood ratio of two converged fits has no χ² law, or None if it has."""
    small, large = null.problem.mechanism, full.problem.mechanism
    kinds = [set(m.class_index.items()) for m in (small, large)]
    edges, all_edges = _edges(small), _edges(large)
    if not (kinds[0] <= kinds[1] and edges.keys() <= all_edges.keys()):
        return NOT_NESTED
    for edge in edges:
        law, wider = _law(small, edges[edge]), _law(large, all_edges[edge])
        if law != wider and not (law == "exponential" and wider in _WITH_EXPONENTIAL):
            return f"{NOT_NESTED}: {law} is no case of {wider}"
        if (edges[edge].mean is None) != (all_edges[edge].mean is None):
            return NOT_NESTED
        if all_edges[edge].ec50 not in (None, edges[edge].ec50):
            return NOT_NESTED
    if len(edges) < len(all_edges):
        return "the null lacks a state or rate, so it is at best on a boundary"

    # A rate that an EC50 sets in both is the same function of the others, though no linear one.
    linear = dict(zip(large.values, parameters_of(large).linear, strict=True))
    curved = {edge for edge in edges if not linear[all_edges[edge].name]}
    (point, plane), (estimate, space) = (_numbers(m, list(edges), curved) for m in (small, large))
    wanted = np.column_stack([point - estimate, plane])
    solution = np.linalg.lstsq(space, wanted)[0]
    if not np.allclose(space @ solution, wanted, rtol=0, atol=1e-7):
        return NOT_NESTED
    return _irregularity(null, full, move=solution[:, 0], within=solution[:, 1:])


def _irregularity(null: Estimate, full: Estimate, move: Floats, within: Floats) -> str | None:
    """In the full fit's free coordinates, the null lies at ``move`` and varies along ``within``."""
    assert null._uncertainty is not None and full._uncertainty is not None
    parameters = parameters_of(full.problem.mechanism)
    position = parameters.coordinates()[parameters.free] + move
    lower, upper = parameters.free_bounds()
    room = np.minimum(position - lower, upper - position).min()
    if room < -1e-6:
        return f"{NOT_NESTED}: the null is outside the larger mechanism's bounds"
    if room < 1e-6 or null._uncertainty.on_bound.any():
        return "the null lies on a bound"
    tested = null_space(within.T, rcond=1e-9).T if within.size else np.eye(len(move))
    if len(tested) != full.df_model - null.df_model:
        return "some free parameters have no effect"
    if np.isnan(full._uncertainty.covariance(tested)).any():
        return "what the larger mechanism adds is on a bound or poorly determined"
    if np.abs(tested.T @ tested @ move).max() > _FAR:
        return "the null holds a value so far out that it is in effect on a boundary"
    return None


def _edges(mechanism: Mechanism) -> dict[_Edge, Rate]:
    return {(rate.source, rate.target, rate.ligand): rate for rate in mechanism.rates}


def _law(mechanism: Mechanism, rate: Rate) -> str:
    return exit_law(rate, next(s for s in mechanism.states if s.name == rate.source)).name


def _numbers(mechanism: Mechanism, edges: list[_Edge], curved: set[_Edge]) -> tuple[Floats, Floats]:
    """The coordinates of each edge's rate, slope, shape and mean, and their derivatives.

    One that the mechanism lacks is zero, which is no slope and a shape of 1. So is the rate
    of an edge that is ``curved``.
    """
    parameters, rates = parameters_of(mechanism), _edges(mechanism)
    names: list[str | None] = []
    for edge in edges:
        rate = rates[edge]
        shape = f"{rate.source if rate.shape is None else rate.name}.shape"
        names += [
            None if edge in curved else rate.name,
            f"{rate.name}.voltage_slope",
            f"{rate.name}.mean",
        ]
        names.append(None if _law(mechanism, rate) == "exponential" else shape)
    selector = np.array([[name == known for known in parameters.names] for name in names], float)
    return selector @ parameters.coordinates(), selector @ parameters.jacobian
