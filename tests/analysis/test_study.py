import json
import math

import numpy as np
import pandas as pd
import pytest

import ionchan
from ionchan import DwellLists, Problem, Record, Study
from ionchan.analysis import study as module


@pytest.fixture(scope="module")
def problem(specs):
    return ionchan.load(specs / "gamma-mild.toml")


def test_the_exact_way_is_near_the_truth_and_the_wrong_models_are_not(problem):
    table = problem.study(3, 6000, ways=["exact", "markov", "ignored"], jobs=1).table
    assert not table["failed"].any()
    assert list(table.xs("markov").index) == ["alpha", "beta"]
    assert table.loc[("markov", "beta"), "coverage"] == 0
    assert np.allclose(table.xs("exact")["mean"], table.xs("exact")["truth"], rtol=0.12)
    # A fitted gamma law has the dwells' mean, so ignoring omission finds the apparent means.
    means = problem.predict().moments.xs("apparent")["mean_s"]
    assert np.allclose(table.xs("ignored")["mean"].iloc[:2], 1 / means.to_numpy(), rtol=0.05)


def test_measures_count_failures_and_missing_intervals():
    nan = math.nan
    rows = [(9, 8, 11, ""), (12, 11, 13, ""), (15, nan, nan, ""), (nan, nan, nan, "it stalled")]
    index = pd.MultiIndex.from_product(
        [["exact"], ["k"], [1, 2, 3, 4]], names=["way", "parameter", "replicate"]
    )
    estimates = pd.DataFrame(rows, index, ["estimate", "lower", "upper", "failure"])
    study = Study.of(estimates.assign(truth=10.0, unit="1/s"), title="", dwells=100, seed=0)
    expected = {
        "bias": 2, "bias_se": 3**0.5, "sd": 3, "sd_se": 0.5, "coverage": 0.25,
        "coverage_se": 3**0.5 / 8, "replicates": 4, "failed": 1, "no_interval": 1,
    }  # fmt: skip
    assert study.table.iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    assert "1 of 4 'exact' fits failed" in str(study)
    assert "replicate 4: it stalled" in study.notes[1]


def test_a_study_whose_fits_all_fail_says_so(cli, specs, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ionchan.ComputationError("no luck.")

    monkeypatch.setattr(module, "fit", fail)
    run = cli(
        "study",
        specs / "gamma-mild.toml",
        "--replicates",
        3,
        "--dwells",
        50,
        "--jobs",
        1,
        "--out",
        tmp_path,
    )
    assert run.exit_code == 1
    assert "no luck" in run.stdout
    table = pd.read_csv(tmp_path / "study.csv")
    assert (table["failed"] == 3).all()
    assert (table["coverage"] == 0).all()


def test_a_study_goes_on_from_its_checkpoint(problem, tmp_path, monkeypatch):
    settings = {"dwells": 300, "ways": ["exact"], "jobs": 1}
    whole = problem.study(4, **settings)
    problem.study(3, checkpoint=tmp_path / "saved", **settings)
    fit, fitted = module.fit, []
    monkeypatch.setattr(module, "fit", lambda e, settings: fitted.append(e) or fit(e, settings))
    resumed = problem.study(4, checkpoint=tmp_path / "saved", **settings)
    assert len(fitted) == 1
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates)
    with pytest.raises(ionchan.InputError):
        problem.with_values({"alpha": 1300}).study(4, checkpoint=tmp_path / "saved", **settings)


def test_replicates_keep_each_records_conditions_and_kind(problem, monkeypatch):
    records = [
        Record(dead_time="50 us", t_crit="1 ms"),
        Record(DwellLists([1e-3], [1e-3]), dead_time="200 us"),
    ]
    fit, fitted = module.fit, []
    monkeypatch.setattr(module, "fit", lambda e, settings: fitted.append(e) or fit(e, settings))
    Problem(problem.mechanism, records).study(2, 400, ways=["exact"], jobs=1)
    groups, lists = (record.dwells for record in fitted[0].records)
    assert groups.closed_times.max() <= 1e-3
    assert groups.durations.min() < 2e-4 <= lists.closed.min()
    assert len(lists.open) == 200


@pytest.mark.parametrize(
    "wrong", [{"replicates": 1}, {"dwells": 2.5}, {"ways": ["exakt"]}, {"ways": []}, {"seed": -1}]
)
def test_bad_settings(problem, wrong):
    with pytest.raises(ionchan.InputError):
        problem.study(**{"replicates": 2, "dwells": 100, **wrong})


def test_command_in_all_four_ways_on_two_workers(cli, specs, problem, tmp_path):
    arguments = ["--replicates", 2, "--dwells", 150, "--seed", 3, "--jobs", 2, "--out", tmp_path]
    run = cli("study", specs / "gamma-mild.toml", *arguments, "--json")
    assert run.exit_code == 0
    rows = pd.DataFrame(json.loads(run.stdout)["table"]).set_index(["way", "parameter"])
    assert list(rows.index.unique("way")) == ["ignored", "markov", "saddlepoint", "exact"]
    alone = problem.study(2, 150, ways=["exact"], seed=3, jobs=1).table
    np.testing.assert_allclose(rows.xs("exact")["mean"], alone["mean"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "study.csv")["mean"], rows["mean"])
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_a_recorder_is_simulated_and_corrected_for(specs):
    record = Record(
        dead_time="25 us", sampling="10 us", recorder={"filter": "10 kHz", "noise": 0.2}
    )
    problem = Problem(ionchan.load(specs / "sampled.toml").mechanism, record)
    study = problem.study(3, 3000, ways=["exact"], jobs=1)
    bias = (study.table["bias"] / study.table["truth"]).xs("k2", level="parameter")
    assert bias["uncorrected"] > 0.12 > abs(bias["exact"]) and study.figure()


@pytest.mark.parametrize("name", ["sampled", "jump", "three-channels", "sub-conductance"])
def test_replicates_are_of_the_records_own_kind(specs, name, monkeypatch):
    problem, fit, fitted = ionchan.load(specs / f"{name}.toml"), module.fit, []
    monkeypatch.setattr(module, "fit", lambda e, settings: fitted.append(e) or fit(e, settings))
    table = problem.study(2, 4000, ways=["exact"], jobs=1).table
    own, twin = problem.records[0], fitted[0].records[0]
    assert (twin.timing, twin.dwells.sweeps) == (own.timing, own.dwells.sweeps)
    assert set(twin.dwells.classes) == set(own.dwells.classes)
    assert table["mean"].to_numpy() == pytest.approx(table["truth"].to_numpy(), rel=0.3)


def test_the_hybrid_way_is_near_the_exact_one(problem):
    table = problem.study(2, 1000, ways=["hybrid", "exact"], jobs=1).table["mean"]
    assert 1e-5 < (table["hybrid"] / table["exact"] - 1).abs().max() < 0.1


def test_a_checkpoint_from_before_sampling_goes_on_unsampled(specs, tmp_path):
    sampled, saved = ionchan.load(specs / "sampled.toml"), tmp_path / "saved"
    conditions = "Record(dead_time=DeadTime(open=4e-05, closed=4e-05))"
    rates = [
        f"Rate(name={r.name!r}, source={r.source!r}, target={r.target!r}, value={r.value})"
        for r in sampled.mechanism.rates
    ]
    states = [f"State(name={s.name!r}, kind={s.kind!r})" for s in sampled.mechanism.states]
    run = {
        "mechanism": f"Mechanism(states=({', '.join(states)}), rates=({', '.join(rates)}))",
        "records": f"(({conditions},), (False,))",
        "dwells": 500, "ways": ["exact"], "seed": 0,
    }  # fmt: skip
    saved.write_text(json.dumps({"format": "ionchan checkpoint", "format_version": 1, "run": run}))
    settings = {"ways": ["exact"], "jobs": 1}
    resumed = sampled.study(2, 500, checkpoint=saved, **settings)
    continuous = Problem(sampled.mechanism, Record(dead_time="40 us")).study(2, 500, **settings)
    pd.testing.assert_frame_equal(resumed.estimates, continuous.estimates)
    assert "not sampled" in resumed.notes[0]
