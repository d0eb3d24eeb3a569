"""Each analysis allows for the recorder. tests/validation/test_verdicts.py measures how well."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import ionchan
from benchmarks.verdicts import MECHANISM, dwells, is_true, problem
from ionchan import Problem, Record
from ionchan.analysis.markov_test import with_law
from ionchan.fitting import correction
from ionchan.fitting.estimate import corrected
from tests.scipy_recorder import TRUTH, on_grid, path, runs

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


@pytest.fixture(scope="module")
def data():
    return dwells(0, 30_000)


@pytest.fixture(scope="module")
def fit(data):
    return problem(data).fit(starts=1)


@pytest.fixture(scope="module")
def shaped(fit):
    return with_law(fit.problem, "C1", "gamma").fit(starts=1)


def test_profiles_and_the_posterior_have_the_corrected_intervals(fit):
    """So long a record has a normal likelihood."""
    posterior = fit.sample(200, chains=2, warmup=50, jobs=1)
    assert fit.params["beta"] - fit.uncorrected.params["beta"] > 1.5 * fit.bse["beta"]
    for table, slack in [(fit.profile(jobs=1).table, 0.15), (posterior.table, 0.8)]:
        for side in ("lower", "upper"):
            assert (abs(table[side] - fit.table()[side]) < slack * fit.bse).all()
    assert posterior.better is None


def test_the_errors_hold_that_of_the_filter(data, fit, monkeypatch):
    slower, faster = (problem(data, filter=f).fit(starts=1).params for f in (9e3, 1.1e4))
    expected = correction.FILTER_ERROR * (slower["beta"] - faster["beta"]) / np.log(11 / 9)
    monkeypatch.setattr(correction, "FILTER_ERROR", 0.0)
    exact = problem(data).fit(starts=1)
    assert np.sqrt(fit.bse["beta"] ** 2 - exact.bse["beta"] ** 2) == approx(expected, rel=0.4)


def test_a_shape_that_imitates_the_filter_wins_no_comparison(fit, shaped):
    assert shaped.bic < fit.bic
    comparison = ionchan.compare({"markov": fit, "gamma": shaped})
    assert comparison.table["bic"].idxmin() == "markov" and comparison.tests["p"].iloc[0] > 1e-3
    assert "recorder-ignored" not in [note.code for note in comparison.notes]


def test_a_real_shape_wins_it():
    fit = problem(dwells(1, shapes=(1.5, 1, 1))).fit(starts=1)
    comparison = ionchan.compare([fit, with_law(fit.problem, "O", "gamma").fit(starts=1)])
    assert comparison.table["bic"].idxmin() == "fit 2" and comparison.tests["p"].iloc[0] < 1e-4


def test_a_fit_whose_correction_did_not_settle_is_not_ranked(fit, shaped):
    unsettled = corrected(shaped.uncorrected, replace(shaped.correction, settled=False))
    comparison = ionchan.compare([fit, unsettled])
    assert comparison.table["converged"].tolist() == [True, False]
    assert np.isnan(comparison.table["bic"].iloc[1]) and comparison.tests["p"].isna().all()


def test_a_search_ranks_the_truth_first_and_goes_on_from_its_checkpoint(data, tmp_path):
    checkpoint = tmp_path / "search.jsonl"
    found = problem(data).search(3, checkpoint=checkpoint, jobs=1)
    assert is_true(found.models.iloc[0]) and not found.models["markov"].all()
    stored, again = checkpoint.read_text(), problem(data).search(3, checkpoint=checkpoint, jobs=1)
    assert checkpoint.read_text() == stored and again.models.equals(found.models)


def test_the_curves_are_as_the_recorder_shows_them(fit):
    """The first bins of the closings are where an ordinary fit goes wrong."""
    ax = ionchan.plots.plot_histogram(fit, "closed", ax=Figure().subplots())
    counts, curve = ax.patches[-1].get_data().values, ax.lines[0]
    full = curve.get_ydata() > 50
    errors = (counts - curve.get_ydata())[full] / np.sqrt(curve.get_ydata()[full])
    assert curve.get_label() == "as recorded" and full[:3].all() and np.abs(errors).max() < 4.5
    adjacent = ionchan.plots.plot_adjacent(fit, ax=Figure().subplots())
    predicted, observed = (line.get_ydata() for line in adjacent.lines[:2])
    assert predicted == approx(np.array(observed, float), rel=0.3)


def sampled(step, visits, seed=0):
    """Sampled with no filter or noise."""
    data = runs(on_grid(*path(np.random.default_rng(seed), visits), step), step)
    return Problem(MECHANISM, Record(data, dead_time=2 * step))


def test_coarse_sampling_is_corrected_unasked(tmp_path):
    coarse = sampled(2e-5, 600_000)
    result, truth = coarse.fit(starts=1), np.array([*TRUTH.values()])
    assert (abs(result.uncorrected.params - truth) > 4 * result.bse).any()
    assert (abs(result.params - truth) < 4 * result.bse).all()
    assert "sampling-corrected" in [note.code for note in result.notes]
    assert "coarse-sampling" not in [warning.code for warning in result.warnings]
    assert result.llf == approx(coarse.loglik(result.uncorrected.params.to_dict()))
    assert sampled(5e-6, 10_000).fit(starts=1).correction is None


def test_a_fit_that_was_corrected_for_sampling_is_stored_and_tested(tmp_path):
    sampled(2e-5, 15_000).fit(starts=1).save(tmp_path)
    result = ionchan.load_result(tmp_path)
    assert result.correction.settled
    for law in ("gamma", "inverse_gaussian"):
        assert not result.markov_test("O", law=law, alpha=1e-3, jobs=1).rejected
