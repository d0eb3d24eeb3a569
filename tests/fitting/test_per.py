"""Rates with a value for each record, patch or cohort, against separate fits."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.fitting.identifiability import deficiency

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

TRUTHS = {"wt": (1000, 5e7), "mut": (2000, 2e7)}


def channel(off=1500, on=3e7, per=(None, None), law="exponential"):
    rates = [
        Rate("off", "O", "C", off, per=per[0]),
        Rate("on", "C", "O", on, ligand="A", per=per[1]),
    ]
    return Mechanism([State("O", "open", law=law), State("C", "closed")], rates)


@pytest.fixture(scope="module")
def records():
    made = []
    for seed, (cohort, truth) in enumerate(TRUTHS.items()):
        record = Record(dead_time="20 us", concentrations={"A": "10 uM"}, cohort=cohort)
        made.append(record.with_data(Problem(channel(*truth), record).simulate(1001, seed=seed)))
    return made


@pytest.fixture(scope="module")
def apart(records):
    return {record.cohort: Problem(channel(), record).fit(starts=1) for record in records}


@pytest.fixture(scope="module")
def joint(records):
    return Problem(channel(per=("cohort", "cohort")), records).fit()


def test_the_estimates_and_errors_are_those_of_separate_fits(joint, apart):
    assert joint.llf == approx(sum(fit.llf for fit in apart.values()), abs=1e-3)
    for cohort, fit in apart.items():
        names = {"off": "off[{0}]", "on": "on[{0}]", "off/on": "off[{0}]/on[{0}]"}
        names |= {name: name + "[{0}]" for name in ("lifetime of O", "EC50 of A")}
        for plain, labelled in names.items():
            ours, theirs = (f.table() if plain in fit.params else f.derived() for f in (joint, fit))
            row = ours.loc[labelled.format(cohort), ["value", "se"]].tolist()
            assert row == approx(theirs.loc[plain, ["value", "se"]].tolist(), rel=2e-3)
    assert joint.cov_params().loc["off[wt]", "off[mut]"] == approx(0, abs=1e-3)


def test_it_is_stored_reported_and_fitted_again(joint, apart, tmp_path, cli):
    joint.problem.save(spec := tmp_path / "spec.toml")
    run = cli("fit", spec, "--out", tmp_path / "fit", "--starts", 1)
    assert run.exit_code == 0 and "off[mut]" in run.stdout
    stored = json.loads((tmp_path / "fit/result.json").read_text("utf-8"))
    assert stored["parameters"]["off[mut]"]["se"] == approx(joint.bse["off[mut]"], rel=2e-3)
    loaded = ionchan.load_result(tmp_path / "fit")
    assert loaded.params.to_dict() == approx(joint.params.to_dict(), rel=1e-3)
    assert loaded.problem.loglik() == approx(joint.llf, abs=1e-3)
    assert loaded.residuals().values("open", record=2) == approx(
        apart["mut"].residuals().values("open"), abs=1e-3
    )
    for start in (apart["wt"], {"off": 900}, joint):
        assert joint.problem.fit(starts=1, start_from=start).llf == approx(joint.llf, abs=1e-3)
    assert apart["wt"].problem.fit(starts=1, start_from=joint).llf == approx(apart["wt"].llf)


def test_profiles_are_those_of_separate_fits(joint, apart):
    table = joint.profile(["off", "off[mut]/on[mut]"], jobs=1).table[["lower", "upper"]]
    assert table.index.tolist() == ["off[wt]", "off[mut]", "off[mut]/on[mut]"]
    own = apart["mut"].profile(["off", "off/on"], jobs=1).table[["lower", "upper"]]
    assert table.to_numpy()[1:] == approx(own.to_numpy(), rel=2e-3)


def test_the_bootstrap_and_the_posterior_spread_about_each_value(joint):
    pytest.importorskip("mici")
    samples = joint.bootstrap(20, jobs=1).estimates
    draws = joint.sample(50, chains=2, warmup=50, jobs=1).draws
    for table in (samples, draws):
        errors = (table[joint.params.index] - joint.params) / joint.bse
        assert (errors.mean().abs() < 1).all() and errors.std().between(0.4, 1.8).all()


def test_a_shared_rate_is_nested_in_one_for_each_cohort(joint, records):
    shared = Problem(channel(per=(None, "cohort")), records[::-1]).fit(starts=1)
    test = ionchan.compare({"shared": shared, "own": joint}).tests.iloc[0]
    assert test["df"] == 1 and test["p"] == approx(chi2.sf(2 * (joint.llf - shared.llf), 1), abs=0)


def test_shapes_are_fitted_and_tested_beside_them(joint, records):
    gamma = Problem(channel(per=("cohort", "cohort"), law="gamma"), records).fit()
    test = joint.markov_test("O", jobs=1).table.loc["O"]
    assert test["statistic"] == approx(2 * (gamma.llf - joint.llf), abs=5e-3)


def test_a_study_simulates_each_record_from_its_own_values(joint):
    table = joint.problem.study(2, 2000, ways=["exact"], jobs=1).table.loc["exact"]
    assert np.allclose(table["mean"], joint.params[table.index], rtol=0.15)


def test_a_value_for_each_record_can_make_a_mechanism_unidentifiable():
    states = [State("O", "open"), State("C", "closed"), State("D", "closed")]
    rates = [
        Rate("a", "O", "C", 100), Rate("b", "C", "O", 1e7, ligand="A"),
        Rate("c", "C", "D", 10), Rate("d", "D", "O", 30), Rate("e", "D", "C", 50),
    ]  # fmt: skip
    records = [Record(dead_time=0, concentrations={"A": dose}) for dose in (1e-6, 1e-5)]
    assert deficiency(Problem(Mechanism(states, rates), records)).count == 0
    each = Mechanism(states, [replace(rate, per="record") for rate in rates])
    alone = deficiency(Problem(Mechanism(states, rates), records[0])).count
    assert deficiency(Problem(each, records)).count == 2 * alone == 2


def test_a_search_refuses_them(joint):
    with pytest.raises(ionchan.InputError, match="Remove `per`"):
        joint.problem.search(3)
