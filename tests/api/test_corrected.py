"""A fit with a recorder: what is corrected, what is not, and what is stored."""

import json
from dataclasses import replace

import pandas as pd
import pytest

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.analysis import whole_fit
from ionchan.base.job import Cancelled

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

MECHANISM = Mechanism(
    [State("O", "open"), State("C", "closed")],
    [Rate("alpha", "O", "C", 2000), Rate("beta", "C", "O", 8000)],
)


@pytest.fixture(scope="module")
def problem():
    recorder = {"filter": "5 kHz", "noise": 0.15}
    record = Record(dead_time="60 us", sampling="20 us", recorder=recorder)
    return Problem(MECHANISM, record.with_data(Problem(MECHANISM, record).simulate(4000, seed=1)))


@pytest.fixture(scope="module")
def result(problem):
    return problem.fit(starts=1)


def test_the_likelihood_belongs_to_the_uncorrected_values(problem, result):
    plain = result.uncorrected
    assert plain.uncorrected is plain and isinstance(plain, ionchan.FitResult)
    assert problem.loglik(plain.params.to_dict()) == pytest.approx(result.llf, abs=1e-6)
    assert problem.loglik(result.params.to_dict()) < result.llf - 0.01
    assert "AIC (uncorrected)" in str(result) and "uncorrected" not in str(plain)


def test_the_recorder_is_not_taken_for_a_misfit(problem):
    conditions = problem.records[0].with_data(None)
    dwells = Problem(MECHANISM, conditions).simulate(30_000, seed=2)
    found = Problem(MECHANISM, conditions.with_data(dwells)).fit(starts=1)
    plain, corrected = (
        fit.residuals().table.filter(like="p_").min(axis=None) for fit in (found.uncorrected, found)
    )
    assert plain < 0.005 and corrected > max(0.001, 10 * plain)
    assert corrected < 0.05 or not any("does not account" in text for text in found.warnings)


def test_both_estimates_are_stored_and_open_again(result, tmp_path):
    result.save(tmp_path)
    stored, loaded = (
        json.loads((tmp_path / "result.json").read_text()),
        ionchan.load_result(tmp_path),
    )
    assert stored["parameters"]["beta"]["value"] == result.params["beta"]
    assert stored["uncorrected"]["parameters"]["beta"]["se"] == result.uncorrected.bse["beta"]
    assert str(loaded) == str(result) and str(loaded.uncorrected) == str(result.uncorrected)
    written = pd.read_csv(tmp_path / "estimates.csv", index_col="name")
    assert written["uncorrected"].tolist() == pytest.approx(result.uncorrected.params.tolist())
    assert ionchan.load(tmp_path / "fitted.toml").mechanism.values == result.params.to_dict()


def test_a_result_whose_recorder_was_edited_is_refused(result, tmp_path):
    result.save(tmp_path)
    spec = tmp_path / "fitted.toml"
    spec.write_text(spec.read_text("utf-8").replace("5 kHz", "4 kHz"), "utf-8")
    with pytest.raises(ionchan.InputError, match="was changed after the fit"):
        ionchan.load_result(tmp_path)


@pytest.mark.parametrize("error", [Cancelled, ionchan.ComputationError("no events.")])
def test_values_that_were_not_corrected_do_not_pass_for_estimates(problem, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(whole_fit, "correct", fail)
    try:
        found = problem.fit(starts=1)
    except ionchan.FitInterrupted as interruption:
        found = interruption.result
    assert not found.converged and found.bse.isna().all()
    assert "The values are uncorrected" in found.warnings[-1]


def test_bursts_between_long_gaps_are_corrected(real_spec):
    """CH82 has gaps of seconds, and a dead time at which the filter changes little."""
    problem = ionchan.load(real_spec("ch82.toml"))
    record = replace(problem.records[0], recorder={"filter": "10 kHz", "noise": 0.1})
    found = Problem(problem.mechanism, record).fit(starts=1)
    shifts = (found.params - found.uncorrected.params) / found.bse
    assert found.converged and found.correction.settled and shifts.abs().max() < 2
