import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ionchan
from ionchan import Intervals, Mechanism, Problem, Rate, Record, State
from ionchan.likelihood.dwells import DwellTerm

ROOT = Path(__file__).parents[2]
FITS = json.loads((ROOT / "tests/reference/fits.json").read_text())


@pytest.mark.parametrize("name", FITS)
def test_reference_fits_from_the_specs_own_guesses(real_spec, name):
    result, reference = ionchan.load(real_spec(f"{name}.toml")).fit(starts=1), FITS[name]
    assert result.converged
    assert result.llf == pytest.approx(reference["loglik"], abs=0.01)
    for parameter, expected in reference["parameters"].items():
        assert result.params[parameter] == pytest.approx(expected["value"], rel=0.01)
        assert result.bse[parameter] == pytest.approx(expected["se"], rel=0.05)


def test_rates_and_shapes_are_recovered_though_a_third_of_sojourns_are_missed():
    truth = ionchan.load(ROOT / "data/demo-truth.toml")
    sojourns = truth.simulate(400_000, seed=0, ideal=True)
    assert truth.records[0].dead_time.detects(sojourns.duration, sojourns.is_open).mean() < 2 / 3

    guess, scores = ionchan.load(ROOT / "data/demo.toml").mechanism, []
    for seed in range(8):
        record = truth.records[0].with_data(truth.simulate(40_000, seed=seed))
        result = Problem(guess, [record]).fit(starts=1)
        errors = np.log(result.params / list(truth.mechanism.values.values()))
        scores.append(errors / (result.bse / result.params))
    assert np.abs(scores).max() < 3.5
    assert stats.binomtest(int((np.abs(scores) < 1).sum()), np.size(scores), 0.683).pvalue > 0.01


def test_the_demo_record_is_what_its_command_makes():
    made = ionchan.load(ROOT / "data/demo-truth.toml").simulate(20_000, seed=1)
    assert_allclose(ionchan.read(ROOT / "data/demo.csv").duration, made.duration, rtol=1e-6)


def markov_pair(**beta):
    rates = [Rate("alpha", "O", "C", 50.0), Rate("beta", "C", "O", **beta)]
    durations = np.random.default_rng(0).exponential(np.resize([1e-3, 4e-3], 2000))
    record = Record(Intervals(durations, np.resize([1, 0], 2000)), dead_time=0)
    return Problem(Mechanism([State("O", "open"), State("C", "closed")], rates), [record])


def test_with_nothing_missed_the_estimates_and_errors_have_closed_forms():
    problem = markov_pair(value=5e4)
    result, dwells = problem.fit(), problem.records[0].dwells
    for name, times in [("alpha", dwells.open_times), ("beta", dwells.closed_times)]:
        assert result.params[name] == pytest.approx(1 / times.mean(), rel=2e-4)
        assert result.bse[name] == pytest.approx(1 / times.mean() / len(times) ** 0.5, rel=1e-3)


def test_a_tied_rate_has_its_error_too():
    problem = markov_pair(tie="alpha", factor=0.25)
    result, dwells = problem.fit(), problem.records[0].dwells
    beta = result.nobs / (4 * dwells.open_times.sum() + dwells.closed_times.sum())
    assert result.params["beta"] == pytest.approx(beta, rel=2e-4)
    assert result.bse["beta"] == pytest.approx(beta / result.nobs**0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_fixed_and_bounded_rates_stay_where_they_must():
    assert markov_pair(value=77.0, fixed=True).fit().params["beta"] == 77
    assert markov_pair(value=77.0, bounds=(1, 100)).fit().params["beta"] == pytest.approx(100)


def test_a_maximum_of_an_inaccurate_likelihood_is_kept_but_not_called_converged(monkeypatch):
    problem = markov_pair(value=99.0)
    expected = problem.fit().params
    usual = DwellTerm.evaluate
    monkeypatch.setattr(DwellTerm, "evaluate", lambda *a, **k: replace(usual(*a, **k), error=4.0))
    with pytest.warns(ionchan.IonchanWarning):
        result = markov_pair(value=99.0).fit()
    assert not result.converged and "not accurate enough" in result.message
    assert_allclose(result.params, expected)
    with pytest.raises(ionchan.ComputationError, match="may be in error by 4"):
        problem.loglik()


def test_starts_depend_on_the_seed_alone():
    one, two = (markov_pair(value=99.0).fit(starts=4, seed=3, jobs=jobs) for jobs in (1, 2))
    assert one.maxima.equals(two.maxima)
    assert list(one.maxima["starts"]) == [4]


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_a_voltage_slope_that_a_cycle_sets_has_a_status():
    states = [State("O", "open"), State("C", "closed"), State("D", "closed")]
    rates = [Rate(name, *name, 500) for name in ("CO", "CD", "DC", "DO")]
    rates += [Rate("OC", "O", "C", 900, voltage_slope=1.0), Rate("OD", "O", "D", reversible=True)]
    truth = Problem(Mechanism(states, rates), Record(dead_time=0, voltage="-50 mV"))
    problem = replace(truth, records=truth.records[0].with_data(truth.simulate(200, seed=0)))
    assert problem.fit(starts=1).table().loc["OD.voltage_slope", "status"].startswith("reversible")


def test_warnings_keep_their_codes_and_the_starts_are_recorded(tmp_path):
    with pytest.warns(ionchan.IonchanWarning):
        markov_pair(value=77.0, bounds=(1, 100)).fit().save(tmp_path)
    result = ionchan.load_result(tmp_path)
    assert ("poorly-determined", ("beta",)) in [(w.code, w.concerns) for w in result.warnings]
    assert result.provenance["settings"]["starts"] == len(result._starts) > 1
