"""Sweeps after a jump, and steady segments that keep their last dwells."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ionchan import InputError, Intervals, Problem, Record
from ionchan.fitting.residuals import misfits, residuals
from ionchan.likelihood.joint import distributions_of, observations_of
from tests.likelihood import algebra
from tests.likelihood.simulating import (
    REFERENCE,
    assert_gradient_matches_differences,
    assert_histograms_match,
    assert_residuals_are_uniform,
    distance_from_truth,
    mechanism,
    simulated,
    spec,
)

BINDING = mechanism({"C2 C1": 900, "C1 C2": 2000, "C1 O": 6000, "O C1": 1500})
BINDING = replace(
    BINDING, rates=[replace(BINDING.rates[0], value=9e7, ligand="a"), *BINDING.rates[1:]]
)
HOLDING = {"equilibrium": {"concentrations": {"a": 3e-6}}}
JUMP = Problem(BINDING, Record(dead_time=1e-4, concentrations={"a": 1e-5}, start="C2"))
STEADY = Problem(BINDING, Record(dead_time=1e-4, concentrations={"a": 1e-5}, keep_unfinished=True))
SUBLEVELS = Problem(spec("sub-conductance").mechanism, Record(dead_time=6e-5, start="C2"))
KINDS = {
    "absorbing": (spec("jump"), {}),
    "sampled": (spec("jump"), {"sampling": 1e-5}),
    "unequal dead times": (JUMP, {"dead_time": {"open": 2e-4, "closed": 5e-5}}),
    "probabilities": (JUMP, {"start": {"C2": 0.5, "C1": 0.2, "O": 0.3}}),
    "holding": (JUMP, {"start": HOLDING, "sampling": 1e-5}),
    "washout": (JUMP, {"start": HOLDING, "concentrations": {"a": 0}}),
    "channels": (JUMP, {"start": HOLDING, "channels": 2}),
    "sub-levels": (SUBLEVELS, {}),
    "segments": (STEADY, {}),
    "segments with t_crit": (STEADY, {"t_crit": 1e-3, "sampling": 1e-5}),
    "segments of a patch": (STEADY, {"channels": 2}),
}


def sweeps(kind, count, seed):
    problem, settings = KINDS[kind]
    return simulated(problem, np.resize([3e-3, 5e-3], count), seed, **settings)


def test_the_reference_value_and_recovery():
    problem, reference = spec("jump"), REFERENCE["jump"]
    assert problem.loglik() == pytest.approx(reference["loglik"], abs=1e-3)
    assert distributions_of(problem, 1)["first latency"].unfinished == reference["blank_sweeps"]
    assert distance_from_truth(problem) < 3


def test_a_two_state_channel_has_the_closed_form():
    data = Intervals(
        [2e-3, 1e-3, 2e-3, 5e-3, 1e-3, 4e-3], [0, 1, 0, 0, 0, 1], segment=[1, 1, 1, 2, 3, 3]
    )
    problem = Problem(
        mechanism({"O C": 700, "C O": 300}, C=2),
        Record(data, dead_time=0, start="C", sampling="none"),
    )
    closed, opened = stats.gamma(2, scale=1 / 600), stats.expon(scale=1 / 700)
    expected = closed.logpdf([2e-3, 1e-3]).sum() + closed.logsf([2e-3, 5e-3]).sum()
    expected += opened.logpdf(1e-3) + opened.logsf(4e-3)
    assert problem.loglik() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("after", [1e-5, 0])
def test_with_no_dead_time_a_jump_agrees_with_q_matrices(channels, after):
    settings = {"start": HOLDING, "channels": channels, "concentrations": {"a": after}}
    problem = simulated(JUMP, [4e-3] * 40, 0, dead_time=0, **settings)
    before, (q, kinds) = (
        algebra.labelled_patch(*algebra.q_matrix(BINDING, a=a), channels) for a in (3e-6, after)
    )
    groups = problem.records[0].dwells
    expected = algebra.loglik(q, kinds, groups, start=algebra.equilibrium(before[0]))
    assert (groups.durations == 0).any()
    assert problem.loglik() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("t_crit", [None, 1e-3])
def test_with_no_dead_time_segments_agree_with_q_matrices(t_crit):
    problem = simulated(STEADY, [5e-3] * 50, 0, dead_time=0, t_crit=t_crit)
    groups = problem.records[0].dwells
    expected = algebra.loglik(*algebra.q_matrix(BINDING, a=1e-5), groups, t_crit=t_crit)
    assert groups.cut.any() and problem.loglik() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_residuals_and_histograms(kind):
    assert_gradient_matches_differences(sweeps(kind, 60, 0))
    problem = sweeps(kind, 6000, 1)
    assert_residuals_are_uniform(problem)
    assert_histograms_match(problem)


@pytest.mark.parametrize("kind", ["probabilities", "channels", "segments", "segments with t_crit"])
def test_many_short_sweeps_give_the_true_rates(kind):
    assert distance_from_truth(sweeps(kind, 20_000, 2)) < 3.3


def test_a_segment_begins_in_a_long_dwell_more_often_than_in_a_short_one():
    """With memory between dwells, starting from the equilibrium vector makes C2_C1 40% too slow."""
    rates = {"O1 C1": 2500, "C1 O1": 3000, "O2 C2": 200, "C2 O2": 100, "C1 C2": 500, "C2 C1": 60}
    truth = Problem(mechanism(rates), Record(dead_time=1e-4, keep_unfinished=True))
    assert distance_from_truth(simulated(truth, [0.02] * 10_000, 1)) < 3.3


def test_sweeps_and_a_steady_record_are_fitted_together():
    parts = [sweeps("holding", 300, 0), simulated(STEADY, 2000, 0, keep_unfinished=False)]
    both = Problem(BINDING, [part.records[0] for part in parts])
    assert both.loglik() == pytest.approx(sum(part.loglik() for part in parts), abs=1e-8)
    assert distance_from_truth(both) < 3
    assert np.isnan(residuals(both).table["p_first_latency"]).tolist() == [False, True]


def test_a_wrong_start_shows_in_the_first_latencies():
    record = replace(sweeps("unequal dead times", 1000, 0).records[0], start="C1")
    assert "the first latencies" in misfits(residuals(Problem(BINDING, record)))


def test_a_sweep_that_is_open_from_a_closed_start_is_refused():
    data = Intervals([1.1e-3, 2.3e-3], [1, 0])
    with pytest.raises(InputError, match="1 of 1 sweeps are open at time 0"):
        Problem(BINDING, JUMP.records[0].replicate(data)).loglik()


@pytest.mark.parametrize("kind", ["sampled", "channels", "segments"])
def test_a_replicate_has_the_same_sweeps(kind):
    observation = observations_of(sweeps(kind, 400, 0))[0]
    replicate = observation.replicate(observation.layout.chain(), np.random.default_rng(1))
    assert replicate.design.sizes == pytest.approx(np.resize([3e-3, 5e-3], 400))
    assert replicate.dwells == pytest.approx(observation.dwells, rel=0.15)
    assert replicate.record.checksum != observation.record.checksum
