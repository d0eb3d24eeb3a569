"""The bootstrap: its errors, the design of its samples, its failures and its checkpoint."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import beta, gamma, kstest

import ionchan
from ionchan import (
    ComputationError,
    DwellLists,
    InputError,
    Intervals,
    Mechanism,
    Problem,
    Rate,
    Record,
    State,
    load_result,
)
from ionchan.likelihood.design import Design
from ionchan.likelihood.joint import designs_of

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

TWO = [State("O", "open"), State("C", "closed")]
MECHANISM = Mechanism(TWO, [Rate("a", "O", "C", 1000), Rate("b", "C", "O", 200)])
TRUTH = Problem(MECHANISM, Record(dead_time=0))


@pytest.fixture(scope="module")
def result():
    return Problem(MECHANISM, Record(TRUTH.simulate(41, seed=0), dead_time=0)).fit()


def resampled(record):
    problem = Problem(MECHANISM, record)
    return designs_of(problem)[0].simulated(problem._layouts[0].chain(), np.random.default_rng(1))


def test_samples_follow_the_exact_law_of_the_estimate(result):
    """The mean of 20 exponential openings is gamma, and the rate is one over it."""
    found, rate = result.bootstrap(200, jobs=1), result.params["a"]
    law = gamma(20, scale=1 / (20 * rate))
    assert kstest(found.estimates["lifetime of O"], law.cdf).pvalue > 1e-3
    assert found.estimates["b/a"].tolist() == approx(found.estimates.eval("b / a").tolist())
    row = found.table.loc["a"]
    assert row["se"] == approx(rate * 20 / (19 * np.sqrt(18)), rel=0.2)
    tails = beta(6, 195).interval(0.999)  # Of the sixth of 200 uniform variates.
    assert tails[0] < law.sf(1 / row["lower"]) < tails[1]
    assert tails[0] < law.cdf(1 / row["upper"]) < tails[1]
    assert found.failures == {} and "Warning" not in str(found)


@pytest.mark.parametrize("t_crit", [None, "3 ms"])
def test_a_sample_keeps_the_conditions_and_the_breaks(t_crit):
    true = TRUTH.simulate(8000, seed=2)
    usable, sweep = np.arange(8000) % 97 > 0, np.arange(8000) // 501
    data = Intervals(true.duration, true.is_open, usable, sweep)
    real = Record(data, dead_time={"open": 1e-4, "closed": 2e-4}, t_crit=t_crit, voltage=-0.05)
    sample = resampled(real)
    assert repr(sample.with_data(None)) == repr(real.replicate())
    assert len(sample.dwells.open_times) == len(real.dwells.open_times)
    assert sample.dwells.closed_times.min() >= 2e-4 and sample.checksum != real.checksum
    if t_crit is None:
        assert np.array_equal(sample.dwells.offsets, real.dwells.offsets)
    else:
        assert len(sample.dwells) == approx(len(real.dwells), rel=0.07)


def test_lists_stay_lists_of_the_same_lengths():
    lists = DwellLists(np.full(30, 1e-3), np.full(200, 5e-4))
    sample = resampled(Record(lists, dead_time=0, t_crit="1 ms")).dwells
    assert (len(sample.open), len(sample.closed)) == (30, 200) and sample.closed.max() <= 1e-3
    with pytest.raises(ComputationError, match="too few closings"):
        resampled(Record(DwellLists([1e-3], [1e-9] * 5), dead_time=0, t_crit=1e-8))


def test_an_endless_flicker_is_refused(result):
    rates = [*MECHANISM.rates, Rate("c", "C", "D", 1e11), Rate("d", "D", "C", 1e11)]
    flicker = Problem(Mechanism([*TWO, State("D", "closed")], rates), result.problem.records)
    with pytest.raises(ComputationError, match="transitions to simulate"):
        designs_of(flicker)


def test_a_flat_direction_gets_no_error(result):
    rates = [*MECHANISM.rates, Rate("c", "O", "D", 300), Rate("d", "D", "O", tie="b")]
    flat = Problem(Mechanism([*TWO, State("D", "closed")], rates), result.problem.records)
    table = flat.fit().bootstrap(5, jobs=1).table
    assert table.loc[["a", "c", "b/a"], ["se", "lower", "upper"]].isna().all(axis=None)
    assert table.loc[["b", "lifetime of O"], "se"].gt(0).all()


def test_failures_are_counted(result, monkeypatch):
    working, calls = Design.simulated, itertools.count(1)

    def failing(*arguments):
        if next(calls) not in (1, 2, 4, 5):
            raise ComputationError("no luck")
        return working(*arguments)

    monkeypatch.setattr(Design, "simulated", failing)
    found = result.bootstrap(6, jobs=1)
    assert found.failures == {3: "no luck", 6: "no luck"}
    assert list(found.estimates.index) == [1, 2, 4, 5] and "2 of 6 samples" in str(found)
    with pytest.raises(ComputationError, match="3 of 3 samples"):
        result.bootstrap(3, jobs=1)


def test_the_command_resumes_and_matches_parallel_python(result, tmp_path, cli, monkeypatch):
    expected = result.bootstrap(5, jobs=2)
    result.save(tmp_path)
    command = ["bootstrap", tmp_path, "--jobs", 1, "--out", tmp_path, "--json"]
    assert cli(*command, "--samples", 3).exit_code == 0

    working, calls = Design.simulated, []
    monkeypatch.setattr(Design, "simulated", lambda *given: calls.append(1) or working(*given))
    content = json.loads(cli(*command, "--samples", 5).stdout)
    assert (len(calls), content["samples"], content["failed"]) == (2, 5, 0)
    saved = pd.read_csv(tmp_path / "bootstrap_estimates.csv", index_col=0)
    assert saved.to_numpy() == approx(expected.estimates.to_numpy(), rel=1e-9)
    other = cli(*command, "--seed", 1)
    assert other.exit_code == 2 and "another run" in other.stderr
    with pytest.raises(InputError, match="never overwritten"):
        load_result(tmp_path).bootstrap(checkpoint=tmp_path / "fitted.toml")


def test_bias_from_cutting_without_chs_vectors_is_pointed_out():
    cut = Record(TRUTH.simulate(2001, seed=0), dead_time=0, t_crit="5 ms", vectors="equilibrium")
    found = Problem(MECHANISM, cut).fit().bootstrap(8, jobs=1)
    assert "the bias exceeds half the error for b" in found.notes[1]


def test_samples_go_through_the_recorder_and_are_corrected():
    record = Record(dead_time="25 us", sampling="10 us", recorder={"filter": "5 kHz", "noise": 0.1})
    truth = Problem(MECHANISM.with_values({"a": 8000, "b": 2000}), record)
    result = Problem(truth.mechanism, record.with_data(truth.simulate(2000, seed=0))).fit(starts=1)
    row = result.bootstrap(3, jobs=1).table.loc["a"]
    assert row["value"] == result.params["a"]
    assert abs(row["bias"]) < abs(result.uncorrected.params["a"] - row["value"]) / 2


@pytest.mark.parametrize("name", ["jump", "three-channels"])
def test_sweeps_and_patches_have_the_errors_of_their_fits(specs, name):
    result = ionchan.load(specs / f"{name}.toml").fit(starts=1)
    errors = (
        result.bootstrap(8, jobs=1).estimates[result.params.index] - result.params
    ) / result.bse
    assert 0.4 < np.sqrt((errors**2).mean(axis=None)) < 2
