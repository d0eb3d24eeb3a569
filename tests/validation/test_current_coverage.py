"""The errors of fits to macroscopic currents, and the slower analyses that follow from them."""

import warnings
from dataclasses import replace

import pytest
from pytest import approx

import ionchan
from benchmarks.currents import coverage, herg_starts
from ionchan import Problem, Record
from tests.fitting.test_currents import TWO, near, quietly, simulated


@pytest.mark.parametrize("gamma", [False, True])
def test_intervals_cover_with_gating_noise_and_not_by_least_squares(gamma):
    covered, warned = coverage(100, gamma=gamma)
    assert 0.90 <= covered["gating"].mean() <= 0.98 and covered["gating"].min() >= 0.87
    assert covered["white"].mean() < 0.7
    assert warned["gating"] <= 0.05 and warned["white"] >= 0.95


def test_the_herg_fit_is_found_from_starts_that_are_threefold_out(traces):
    assert sum(error < 0.01 for error in herg_starts(traces, 10)) >= 9


def test_a_fit_has_a_posterior():
    pytest.importorskip("mici")
    result = quietly(simulated())
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        posterior = result.sample(40, chains=2, warmup=50, jobs=1)
    assert near(result, posterior.table["median"])


def test_a_recorder_is_corrected_for_beside_a_current():
    recorder = {"filter": "2 kHz", "noise": 0.05}
    record = Record(
        dead_time="100 us", concentrations={"a": "1 mM"}, sampling="20 us", recorder=recorder
    )
    record = replace(record, data=Problem(TWO, record).simulate(2001, seed=0))
    found = quietly(Problem(TWO, [record, simulated(sweeps=5).currents[0]]))
    assert found.correction.settled and near(found, {**TWO.values, "current1.channels": 300})
    assert found.bse["off"] == approx(found.uncorrected.bse["off"], rel=0.5)
