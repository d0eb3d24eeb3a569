"""Sub-conductance levels, and patches with several channels."""

from dataclasses import replace

import numpy as np
import pytest

from ionchan import ComputationError, InputError, Intervals, Problem, Record
from ionchan.fitting.residuals import misfits, residuals
from ionchan.likelihood.joint import observations_of
from tests.likelihood import algebra
from tests.likelihood.simulating import (
    REFERENCE,
    assert_gradient_matches_differences,
    assert_histograms_match,
    assert_residuals_are_uniform,
    distance_from_truth,
    simulated,
    spec,
)
from tests.random_mechanisms import random_problem

NAMES = ["sub-conductance", "three-channels"]


@pytest.mark.parametrize("name", NAMES)
def test_reference_values_and_recovery(name):
    problem = spec(name)
    assert problem.loglik() == pytest.approx(REFERENCE[name]["loglik"], abs=1e-3)
    assert observations_of(problem)[0].dwells == REFERENCE[name]["dwells"]
    assert distance_from_truth(problem) < 3


def with_breaks(problem, every=41):
    record = problem.records[0]
    usable = np.arange(len(record.data)) % every < every - 1
    return Problem(problem.mechanism, record.replicate(record.data.replaced(usable=usable)))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("vectors", [None, "chs", "equilibrium"])
def test_with_no_dead_time_random_mechanisms_agree_with_q_matrices(seed, vectors):
    random = random_problem(seed, classes=3 + seed % 2, rates=(3e2, 1e4), most_states=7)
    markov = Problem(random.mechanism.markov(), Record(dead_time=0))
    t_crit = vectors and float(np.median(simulated(markov, 300, 0).records[0].dwells.times(0)))
    problem = with_breaks(simulated(markov, 300, seed, t_crit=t_crit, vectors=vectors))
    q, kinds = algebra.q_matrix(problem.mechanism)
    expected = algebra.loglik(
        q, kinds, problem.records[0].dwells, t_crit=vectors == "chs" and t_crit
    )
    assert problem.loglik() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("t_crit", [None, 5e-4])
def test_a_patch_agrees_with_channels_that_are_told_apart(t_crit):
    problem = with_breaks(simulated(spec("three-channels"), 200, 0, dead_time=0, t_crit=t_crit))
    q, kinds = algebra.labelled_patch(*algebra.q_matrix(problem.mechanism), 3)
    expected = algebra.loglik(q, kinds, problem.records[0].dwells, t_crit=t_crit)
    assert problem.loglik() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_mechanisms_of_any_law_agree_with_simulation(seed):
    random = random_problem(seed, classes=3 + seed % 2, shapes=(0.5, 4), rates=(5e2, 1e4))
    problem = simulated(random, 20_000, seed)
    assert_residuals_are_uniform(problem)
    assert_gradient_matches_differences(simulated(random, 300, seed), seed)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "settings", [{}, {"t_crit": 1e-3}, {"t_crit": 1e-3, "sampling": 1e-5}], ids=str
)
def test_gradients_residuals_and_histograms(name, settings):
    assert_gradient_matches_differences(with_breaks(simulated(spec(name), 300, 1, **settings)))
    problem = simulated(spec(name), 10_000, 2, **settings)
    assert_residuals_are_uniform(problem)
    assert_histograms_match(problem)


def test_bursts_cut_at_t_crit_give_the_true_rates():
    assert distance_from_truth(simulated(spec("sub-conductance"), 20_000, 3, t_crit=1e-3)) < 3


def test_the_class_that_misfits_is_named():
    wrong = spec("sub-conductance").with_values({"S.shape": 1})
    assert misfits(residuals(wrong))[0] == "the times in 'sub'"
    assert "times in 'sub'" in str(residuals(wrong))


@pytest.mark.parametrize("name", NAMES)
def test_a_replicate_has_the_same_size_and_levels(name):
    observation = observations_of(spec(name))[0]
    replicate = observation.replicate(observation.layout.chain(), np.random.default_rng(0))
    real, made = (np.bincount(own.record.dwells.classes) for own in (observation, replicate))
    assert made.sum() == real.sum() and made == pytest.approx(real, rel=0.3)


def test_a_level_above_the_number_of_channels_is_refused():
    problem = spec("three-channels")
    with pytest.raises(InputError, match="channels"):
        Problem(problem.mechanism, replace(problem.records[0], channels=2)).loglik()


def test_a_step_that_the_mechanism_cannot_make_is_named():
    data = Intervals(np.full(5, 1e-3), level=[0, 1, 0, 2, 1])
    problem = Problem(spec("three-channels").mechanism, Record(data, dead_time=0, channels=2))
    with pytest.raises(ComputationError, match="a closing of 1 ms, with a step to '2 open'"):
        problem.loglik()
