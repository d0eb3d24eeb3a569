from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ionchan import DwellLists, Intervals, Problem, Record, read_lists
from ionchan.likelihood.dwells import sampling_warnings
from ionchan.likelihood.joint import observations_of
from ionchan.records.summary import guess_dead_time
from tests.likelihood.simulating import (
    REFERENCE,
    TESTS,
    assert_histograms_match,
    assert_residuals_are_uniform,
    distance_from_truth,
    mechanism,
    simulated,
    spec,
)

STEP = 2e-5


def test_the_reference_value():
    problem = spec("sampled")
    assert problem.loglik() == pytest.approx(REFERENCE["sampled"]["loglik"], abs=1e-3)


def test_sampled_lists_give_their_true_rates():
    files = tuple(TESTS / "awkward" / f"sampled_{side}.txt" for side in ("open", "closed"))
    dead_time = guess_dead_time(read_lists(*files, time_unit="s"))
    record = Record(files, dead_time=dead_time, time_unit="s")
    assert distance_from_truth(Problem(mechanism({"C O": 1.667, "O C": 3.333}), record)) < 3


@pytest.mark.parametrize("name", ["gamma-singular", "gamma-peaked", "mixed-laws"])
def test_a_list_takes_differences_of_the_survivor_function(name):
    samples = np.array([2, 2, 3, 4, 9, 9, 9, 30])
    lists = DwellLists(STEP * samples, STEP * samples[1:])
    problem = Problem(spec(name).mechanism, Record(lists, dead_time=2 * STEP, sampling=STEP))
    continuous = Problem(problem.mechanism, Record(dead_time=1.5 * STEP))
    expected = 0.0
    for side, times in [("open", lists.open), ("closed", lists.closed)]:
        below, above = (continuous.survivor(side, times + half * STEP) for half in (-0.5, 0.5))
        expected += np.log((below - above) / STEP).sum()
    assert problem.loglik() == pytest.approx(expected, abs=1e-4)


def test_closings_of_a_million_samples_lose_no_digits():
    """With a state this slow and an opening this long, hardly anything is missed."""
    slow = mechanism({"O C": 1e-3, "C O": 0.1})
    times = np.array([900.0, 10.0, 1200.0, 25.0, 500.0, 1.0])
    record = Record(Intervals(times, [1, 0] * 3), dead_time=1e-5, sampling=1e-5)
    expected = stats.expon.logpdf(times[:5], scale=[1e3, 10, 1e3, 10, 1e3]).sum()
    assert Problem(slow, record).loglik() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("t_crit", [None, "1 ms"])
def test_residuals_and_histograms_of_a_sampled_record(t_crit):
    problem = simulated(spec("sampled"), 10_000, 1, sampling=1e-5, t_crit=t_crit)
    assert_residuals_are_uniform(problem)
    assert_histograms_match(problem)


def test_a_replicate_is_sampled_as_its_record_was():
    observation = observations_of(spec("sampled"))[0]
    replicate = observation.replicate(observation.layout.chain(), np.random.default_rng(0))
    samples = replicate.record.dwells.durations / STEP
    assert replicate.timing == observation.timing and replicate.dwells == observation.dwells
    assert samples == pytest.approx(np.rint(samples)) and samples.min() == pytest.approx(2)


def test_a_finely_sampled_record_gives_the_true_rates():
    problem = simulated(spec("sampled"), 10_000, 0, sampling=1e-5, dead_time=3e-5)
    assert distance_from_truth(problem) < 3 and sampling_warnings(problem) == []


def test_a_bias_as_large_as_the_errors_of_a_long_record_is_warned_of():
    problem = simulated(spec("sampled"), 100_000, 0, sampling=STEP)
    assert distance_from_truth(problem) > 2
    assert "a few percent" in sampling_warnings(problem)[0]


def test_rates_too_fast_for_the_sampling_are_warned_of():
    problem = spec("sampled")
    assert sampling_warnings(problem) == []
    fast = problem.with_values({"beta": 90_000})
    (warning,) = sampling_warnings(fast)
    assert "'C1' lasts 10 " in warning and "recorder" in warning
    corrected = replace(problem.records[0], recorder={"filter": "10 kHz"})
    assert sampling_warnings(Problem(fast.mechanism, corrected)) == []
