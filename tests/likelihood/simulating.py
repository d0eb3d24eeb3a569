"""Simulated problems of every kind, and the checks that they share."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ionchan
from ionchan import Mechanism, Problem, Rate, State
from ionchan.experiment.experiment import layouts_of
from ionchan.fitting.residuals import residuals
from ionchan.likelihood.joint import distributions_of, likelihood_of
from ionchan.simulation.recording import record_steady, record_sweeps

TESTS = Path(__file__).parents[1]
REFERENCE = json.loads((TESTS / "reference/simulated.json").read_text())


def spec(name):
    return ionchan.load(TESTS / "specs" / f"{name}.toml")


def mechanism(rates, **shapes):
    """From rates such as ``{"O1 C1": 2500}``, and the gamma shapes of some states."""
    names = dict.fromkeys(" ".join(rates).split())
    laws = {name: {"law": "gamma", "shape": shape} for name, shape in shapes.items()}
    return Mechanism(
        [State(n, "open" if n[0] == "O" else "closed", **laws.get(n, {})) for n in names],
        [Rate(pair.replace(" ", "_"), *pair.split(), value) for pair, value in rates.items()],
    )


def simulated(problem, size, seed, **settings):
    """The problem with ``size`` dwells or, if that is a list, with segments of those lengths."""
    record = replace(problem.records[0].with_data(None), **{"vectors": None, **settings})
    empty = Problem(problem.mechanism, record)
    simulate = record_sweeps if np.ndim(size) else record_steady
    record, rng = empty.records[0], np.random.default_rng(seed)
    return Problem(
        empty.mechanism, record.replicate(simulate(layouts_of(empty)[0].chain(), record, size, rng))
    )


def assert_gradient_matches_differences(problem, seed=0, each=False):
    """Along a random direction or, with ``each``, for each free parameter by itself."""
    likelihood = likelihood_of(problem, "exact")
    parameters, step = likelihood.parameters, 1e-3
    at = parameters.coordinates()[parameters.free]
    # The score aims at the accuracy of the values below, where a search would settle for less.
    slopes = parameters.value_slopes(parameters.coordinates())
    gradient = likelihood.score() * slopes[parameters.free]
    for direction in (
        np.eye(len(at)) if each else [np.random.default_rng(seed).normal(size=len(at))]
    ):
        points = [parameters.complete(at + k * step * direction) for k in (-2, -1, 1, 2)]
        values = [sum(value.loglik for value in likelihood.by_record(p)) for p in points]
        difference = np.dot(values, [1, -8, 8, -1]) / (12 * step)
        assert gradient @ direction == pytest.approx(difference, abs=2e-4)


def distance_from_truth(problem):
    """The largest number of standard errors by which a fit misses the mechanism's own values."""
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        result = problem.fit(starts=1).uncorrected
    assert result.converged
    free = result.bse.dropna().index
    truth = np.array([problem.mechanism.values[name] for name in free])
    return (np.abs(np.log(result.params[free] / truth)) * result.params / result.bse).max()


def assert_residuals_are_uniform(problem):
    table = residuals(problem).table
    p = table.filter(regex="^p_").to_numpy()
    assert np.isfinite(p).all() and p.min() > 0.002 / p.size


def assert_histograms_match(problem):
    """A chi-squared test of each class's counts against the integrals of its density."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    for name, own in distributions_of(problem, 1).items():
        times = own.times[own.times > 0]
        edges = np.quantile(times, [0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1])
        lowest = max(own.shortest, (own.step or 2e-9) / 2)
        edges = np.log(np.unique([lowest, *(edges + (own.step or 0) / 2)]))
        at = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
        expected = (own.density(at) * at) @ weights * np.diff(edges) / 2
        counts = np.histogram(np.log(times), edges + 1e-9 * np.sign(edges - edges.mean()))[0]
        statistic = ((counts - expected) ** 2 / expected).sum()
        assert stats.chi2.sf(statistic, len(counts)) > 1e-4, (name, counts, expected)
