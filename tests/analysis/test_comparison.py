"""Comparisons: what is refused, and where a χ² p-value is given."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2, expon, gamma

from ionchan import InputError, Mechanism, Parameter, Problem, Rate, Record, State
from ionchan.analysis.comparison import compare

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

A, B = Rate("a", "O", "C", 1000), Rate("b", "C", "O", 800)


def mechanism(rates=(A, B), more=(), **law):
    return Mechanism([State("O", "open", **law), State("C", "closed"), *more], rates)


DATA = Problem(mechanism(law="gamma", shape=1.3), Record(dead_time=0)).simulate(401, seed=4)
RECORD = Record(DATA, dead_time=0)


def fit(*arguments, record=RECORD, **law):
    return Problem(mechanism(*arguments, **law), record).fit(starts=1)


def ratio_test(null, full):
    return compare([full, null]).tests.loc["fit 2", "fit 1"]


@pytest.fixture(scope="module")
def markov():
    return fit()


@pytest.fixture(scope="module")
def shaped():
    return fit(law="gamma")


def test_gamma_against_exponential_matches_scipy(markov, shaped):
    times = RECORD.dwells.open_times
    null, full = (law.logpdf(times, *law.fit(times, floc=0)).sum() for law in (expon, gamma))
    found = compare({"markov": markov, "gamma": shaped})
    row = found.tests.loc["markov", "gamma"]
    assert (row["statistic"], row["df"]) == (approx(2 * (full - null), abs=1e-3), 1)
    assert row["p"] == approx(chi2.sf(2 * (full - null), 1), rel=1e-3)
    aic, bic = (found.table[name].diff().iloc[1] for name in ("delta_aic", "delta_bic"))
    assert [aic, bic] == approx(np.array([2, np.log(399)]) - 2 * (full - null), abs=1e-3)
    assert "<table" in found._repr_html_()


def test_ties_and_fixed_values_are_interior_whatever_the_names(markov, shaped):
    tied = fit([Rate("down", "C", "O", tie="up"), Rate("up", "O", "C", 900)])
    assert ratio_test(tied, markov)["p"] == approx(chi2.sf(2 * (markov.llf - tied.llf), 1))
    assert ratio_test(tied, shaped)["p"] == approx(chi2.sf(2 * (shaped.llf - tied.llf), 2))
    held = fit([replace(A, fixed=True), replace(B, fixed=True)])
    assert ratio_test(held, markov)["p"] == approx(chi2.sf(2 * (markov.llf - held.llf), 2))


@pytest.mark.parametrize(
    ("larger", "remark"),
    [
        ({"law": "inverse_gaussian"}, "no case of inverse_gaussian"),
        ({"law": "gamma", "shape": Parameter(2, bounds=(1, 9))}, "lies on a bound"),
        ({"law": "gamma", "shape": Parameter(2, bounds=(1.1, 9))}, "outside"),
        ({"law": "gamma", "shape": Parameter(1, bounds=(0.5, 1.01))}, "adds is on a bound"),
        (
            {
                "rates": [A, B, Rate("c", "C", "D", 100), Rate("d", "D", "C", 300)],
                "more": [State("D", "closed")],
            },
            "on a boundary",
        ),
    ],
)
def test_no_p_value_without_interior_nesting(markov, larger, remark):
    row = ratio_test(markov, fit(**larger))
    assert np.isnan(row["p"]) and remark in row["remark"]


def test_no_p_value_for_planes_that_miss_each_other(markov):
    tied = fit([A, Rate("b", "C", "O", tie="a")])
    other = fit([A, Rate("b", "C", "O", tie="a", factor=0.9)], law="gamma")
    row = ratio_test(tied, other)
    assert np.isnan(row["p"]) and row["remark"] == "not shown to be nested"


def test_a_rate_held_near_zero_is_a_boundary():
    def cycle(**options):
        known = [Rate("c", "C", "D", 300, fixed=True), Rate("d", "D", "C", 50, fixed=True)]
        return mechanism([A, B, *known, Rate("e", "O", "D", **options)], [State("D", "closed")])

    data = Problem(cycle(value=1000), RECORD).simulate(2000, seed=0)
    null, full = (
        Problem(m, RECORD.with_data(data)).fit()
        for m in (cycle(value=1e-6, fixed=True), cycle(value=1000))
    )
    row = ratio_test(null, full)
    assert np.isnan(row["p"]) and "in effect on a boundary" in row["remark"]


def test_fits_that_fell_short_get_no_p_value(markov, shaped):
    stopped = Problem(mechanism(law="gamma", shape=9), RECORD).fit(max_evaluations=2)
    found = compare([markov, stopped])
    assert np.isnan(found.tests["p"].iloc[0]) and np.isnan(found.table.loc["fit 2", "aic"])
    assert "'fit 2' did not converge" in str(found)
    lower = replace(shaped, records=(replace(shaped.records[0], loglik=markov.llf - 1),))
    assert "missed its maximum" in ratio_test(markov, lower)["remark"]


def test_other_conditions_are_not_nested():
    bound = [A, Rate("b", "C", "O", 8e8, ligand="X")]
    first, second = (replace(RECORD, concentrations={"X": c}) for c in (1e-6, 2e-6))
    row = ratio_test(fit(bound, record=first), fit(bound, record=second, law="gamma"))
    assert np.isnan(row["p"]) and "conditions differ" in row["remark"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"dead_time": 1e-9}, "dead times"),
        ({}, {"dead_time": 1e-4}, "dead times"),
        ({}, {"t_crit": 9.0}, "t_crit"),
        ({"t_crit": 3e-3}, {"t_crit": 3e-3, "vectors": "chs"}, "vectors"),
        ({}, {"data": Problem(mechanism(), RECORD).simulate(401, seed=5)}, "their data"),
    ],
)
def test_other_records_are_refused(first, second, message):
    fits = [fit(record=replace(RECORD, **changes)) for changes in (first, second)]
    with pytest.raises(InputError, match=message):
        compare(fits)


def test_other_methods_are_refused_but_not_another_order(markov):
    with pytest.raises(InputError, match="exact against saddlepoint"):
        compare([markov, replace(markov, method="saddlepoint")])
    records = [RECORD, replace(RECORD, dead_time=1e-4)]
    found = compare([fit(record=records), fit(record=records[::-1])])
    assert found.table["delta_aic"].max() < 1e-3 and found.tests.empty


def test_the_command_takes_folders_results_and_specs(markov, shaped, tmp_path, cli):
    markov.save(tmp_path / "markov")
    shaped.save(tmp_path / "gamma")
    Problem(mechanism(law="inverse_gaussian"), RECORD).save(tmp_path / "wald.toml")
    paths = [tmp_path / name for name in ("markov", "gamma/result.json", "wald.toml")]
    run = cli("compare", *paths, "--json", "--out", tmp_path / "out")
    tests = {row["alternative"]: row["p"] for row in json.loads(run.stdout)["tests"]}
    assert tests == {"gamma": approx(ratio_test(markov, shaped)["p"]), "wald.toml": None}
    assert run.exit_code == 0 and (tmp_path / "out" / "comparison.png").exists()
    assert cli("compare", paths[0], paths[0]).exit_code == 2
