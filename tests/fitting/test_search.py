import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ionchan import ComputationError, Intervals, Mechanism, Problem, Rate, Record, State
from ionchan.fitting.optimiser import Optimiser
from ionchan.likelihood.joint import likelihood_of
from ionchan.likelihood.observation import Value

FREE = np.full(4, -np.inf), np.full(4, np.inf)


def valley(x):
    return Value(-100 * optimize.rosen(x), 0.0, -100 * optimize.rosen_der(x))


def test_it_follows_a_curved_valley_and_measures_the_curvature():
    outcome = Optimiser(valley, *FREE).run(np.array([0.0, 1.0, 2.0, -1.0]))
    assert outcome.converged
    assert_allclose(outcome.point.position, 1, atol=1e-3)
    expected = 100 * optimize.rosen_hess(outcome.point.position)
    assert_allclose(outcome.curvature.information, expected, atol=1)


def test_it_steps_back_from_points_that_fail():
    failures = []

    def fenced(x):
        if np.abs(x - 0.5).max() > 0.6:
            failures.append(x)
            raise ComputationError("outside")
        return valley(x)

    outcome = Optimiser(fenced, *FREE).run(np.array([0.0, 1.0, 0.0, 1.0]))
    assert failures and outcome.converged
    assert_allclose(outcome.point.position, 1, atol=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_bounded_maximum_of_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(6, 4)) * [30, 10, 3, 10], 30 * rng.normal(size=6)

    def objective(x):
        residual = target - design @ x
        return Value(-0.5 * residual @ residual, 0.0, design.T @ residual)

    outcome = Optimiser(objective, -np.ones(4), np.ones(4)).run(rng.uniform(-1, 1, 4))
    expected = optimize.lsq_linear(design, target, (-1, 1), method="bvls")
    assert outcome.converged
    assert outcome.point.loglik == pytest.approx(-expected.cost, abs=1e-3)


def test_it_leaves_a_saddle():
    def objective(x):
        return Value(-10 * ((x**2 - 1) ** 2).sum(), 0.0, -40 * x * (x**2 - 1))

    outcome = Optimiser(objective, *FREE).run(np.array([1.0, 1.0, 1.0, 0.0]))
    assert outcome.converged
    assert_allclose(np.abs(outcome.point.position), 1, atol=1e-2)


def test_it_does_not_follow_a_link_into_flickering_that_nothing_could_show(monkeypatch):
    states = [State("O", "open"), State("C", "closed")]
    mechanism = Mechanism(states, [Rate("alpha", "O", "C", 1e3), Rate("beta", "C", "O", 1e3)])
    record = Record(Intervals([1e-3, 2e-3] * 5, [True, False] * 5), dead_time="100 us")
    likelihood, tried = likelihood_of(Problem(mechanism, record), "exact"), []

    def ever_rising(position):
        tried.append(np.exp(position.min()))
        return Value(position.sum(), 0.0, np.ones(2))

    monkeypatch.setattr(likelihood, "with_gradient", ever_rising)
    outcome = Optimiser.of(likelihood).run(np.log([1e3, 1e3]))
    assert not outcome.converged and max(tried) == pytest.approx(100 / 100e-6, rel=0.01)
