"""The Markov test. tests/validation/test_markov_rates.py measures its level and power."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import chi2, expon, gamma, weibull_min

import ionchan
from ionchan import ComputationError, InputError, Mechanism, Problem, Rate, Record, State
from ionchan.analysis import markov_test as module
from ionchan.base.job import Job
from tests.scipy_recorder import Amplifier, path

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def channel(shape=None, rates=(1000, 2000)):
    opened = State("O", "open") if shape is None else State("O", "open", law="gamma", shape=shape)
    steps = [Rate("a", "O", "C", rates[0]), Rate("b", "C", "O", rates[1])]
    return Mechanism([opened, State("C", "closed")], steps)


def recorded(truth, dead_time, dwells=1001, seed=0):
    data = Problem(truth, Record(dead_time=dead_time)).simulate(dwells, seed=seed)
    return Problem(truth.markov(), Record(data, dead_time=dead_time))


def quick(problem, states=None, **options):
    return module.markov_test(
        problem.fit(starts=1), states, 0.05, Job(False, 1), intervals=False, **options
    )


@pytest.fixture(scope="module")
def problem():
    return recorded(channel(1.6), 0)


def test_with_no_dead_time_it_is_the_textbook_test(problem):
    test, dwells = problem.fit().markov_test(jobs=1), problem.records[0].dwells
    for state, times in [("O", dwells.open_times), ("C", dwells.closed_times)]:
        row, best = test.table.loc[state], gamma.fit(times, floc=0)
        top = gamma.logpdf(times, *best).sum()
        statistic = 2 * (top - expon.logpdf(times, 0, times.mean()).sum())
        assert row["shape"] == approx(best[0], rel=1e-3)
        assert row["statistic"] == approx(statistic, abs=1e-3)
        assert row["p"] == approx(chi2.sf(row["statistic"], 1), abs=0)
        for shape in row[["lower", "upper"]]:
            drop = top - gamma.logpdf(times, shape, 0, times.mean() / shape).sum()
            assert drop == approx(1.9207, abs=0.01)
    assert test.table["p_holm"].tolist() == approx((test.table["p"] * [2, 1]).tolist())
    assert test.rejected == ["O", "C"][: 1 + (test.table["p"]["C"] < 0.05)]
    assert "sampling interval" in test.notes[-1] and test.verdict == "not Markov"


def test_it_finds_a_gamma_state_behind_missed_events():
    test = quick(recorded(channel(2.0), "100 us", 3001))
    assert test.rejected[0] == "O" and test.table.loc["O", "shape"] == approx(2, rel=0.25)


def test_a_state_that_is_not_exponential_is_tested_in_the_same_way(problem):
    wald = module.with_law(problem, "O", "inverse_gaussian")
    assert quick(wald, "O").table.iloc[0]["p"] == approx(quick(problem).table["p"]["O"], rel=1e-2)


def test_a_better_markov_maximum_is_not_taken_for_a_shape():
    best = recorded(channel(), "50 us").fit(starts=1)
    lower = best.problem.with_values({"a": 0.7 * best.params["a"]})
    stuck = replace(best, problem=lower, records=(replace(best.records[0], loglik=lower.loglik()),))
    test = module.markov_test(stuck, None, 0.05, Job(False, 1), intervals=False)
    assert test.loglik == approx(best.llf, abs=0.01) and "is not the maximum" in str(test)
    assert test.table["statistic"].tolist() == approx(
        quick(best.problem).table["statistic"].tolist(), abs=0.01
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_rejection_is_against_the_highest_markov_maximum(seed):
    """With a dead time, two states have a false maximum at fast rates."""
    slow = recorded(channel(rates=(3300, 1100)), "200 us", 4000, seed)
    test = quick(slow.with_values({"a": 9000, "b": 4700}))
    assert not test.rejected or test.loglik > slow.fit().llf - 0.01


def test_a_failed_state_is_reported_and_counted(problem, monkeypatch, tmp_path, cli):
    working = module.fitted

    def failing(attempt):
        if "C.shape" in attempt.mechanism.free:
            raise ComputationError("no luck")
        return working(attempt)

    monkeypatch.setattr(module, "fitted", failing)
    problem.save(spec := tmp_path / "spec.toml")
    run = cli("markov-test", spec, "--jobs", 1, "--json")
    opened, closed = json.loads(run.stdout)["table"]
    assert run.exit_code == 1 and closed["p_holm"] is None and "no luck" in closed["remark"]
    assert opened["p_holm"] == approx(2 * opened["p"])


def test_the_command(problem, tmp_path, cli):
    problem.fit().save(tmp_path)
    run = cli("markov-test", tmp_path, "--state", "O", "--out", tmp_path)
    assert run.exit_code == 0 and "is rejected for O" in run.stdout
    assert (tmp_path / "markov_test.png").exists()
    with pytest.raises(InputError, match="there is no state 'X'"):
        problem.fit().markov_test("X")


def test_a_mechanism_keeps_its_shape_at_longer_dead_times():
    test = recorded(channel(2.0), "40 us", 3001).fit(starts=1).markov_test("O", alpha=1e-3, jobs=1)
    rows = test.dead_times.loc["O"]
    assert rows["dead_time_s"].tolist() == approx([40e-6, 60e-6, 80e-6, 120e-6])
    assert (rows["lower"] < 2).all() and (rows["upper"].between(2, 3)).all()
    assert "keeps its shape" in test.robustness["O"] and "keeps its shape" in str(test)
    assert test.verdict == "not Markov" and "Not Markov. A shape of" in str(test)


@pytest.mark.parametrize(
    ("shape", "hidden", "verdict"),
    [(None, (300, 200), "a missing state"), (0.5, None, "not Markov")],
)
def test_a_shape_below_1_is_weighed_against_one_more_state(shape, hidden, verdict):
    truth = channel(shape)
    if hidden:
        steps = [Rate("in", "C", "C2", hidden[0]), Rate("out", "C2", "C", hidden[1])]
        truth = Mechanism([*truth.states, State("C2", "closed")], [*truth.rates, *steps])
    records = recorded(truth, "10 us", 8001).records
    test = Problem(channel(), records).fit(starts=1).markov_test(alpha=1e-3, jobs=1)
    assert test.verdict == verdict


def test_a_slight_departure_has_no_known_cause():
    """At so lax a level, a Markov channel is rejected, and neither explanation can lead."""
    test = recorded(channel(), 0).fit(starts=1).markov_test("O", alpha=0.999, jobs=1)
    assert test.rejected and test.verdict == "cannot tell"


def test_the_family_can_be_chosen():
    states = [State("O", "open", law="weibull", shape=0.4), State("C", "closed")]
    problem = recorded(replace(channel(), states=states), 0, 601)
    row = quick(problem, "O", law="weibull").table.loc["O"]
    times = problem.records[0].dwells.open_times
    best = weibull_min(*weibull_min.fit(times, floc=0))
    gain = best.logpdf(times).sum() - expon.logpdf(times, 0, times.mean()).sum()
    assert row["statistic"] == approx(2 * gain, abs=0.01)
    assert row["shape"] == approx(best.mean() ** 2 / best.var(), rel=0.01)


def test_a_family_without_the_exponential_rejects_only_what_it_fits_better():
    wald = replace(
        channel(), states=[State("O", "open", law="inverse_gaussian"), State("C", "closed")]
    )
    assert quick(recorded(wald, 0), law="inverse_gaussian").rejected == ["O"]


def through(specs, noise, stated, shapes=1.0, seed=1):
    rng = np.random.default_rng(seed)
    data = Amplifier(noise=noise).record(rng, *path(rng, 40_000, shapes=shapes))
    recorder = {"filter": "10 kHz", "noise": noise} if stated else None
    record = Record(data, dead_time="25 us", recorder=recorder)
    return Problem(ionchan.load(specs / "sampled.toml").mechanism, record)


@pytest.mark.parametrize(
    ("shape", "error", "p", "words"),
    [
        (1.0, 0.1, 0.9, "may be an artefact"),
        (1.9, 0.1, 1e-9, "keeps its"),
        (1.5, 0.5, 0.4, "not confirmed"),
    ],
)
def test_what_a_longer_dead_time_says_of_a_rejection(shape, error, p, words):
    rows = {"shape": [2, shape], "log_error": [0.05, error], "p": [1e-20, p], "dead_time_s": 1e-4}
    table = pd.DataFrame(rows, pd.Index(["O", "O"], name="state"))
    assert words in dict(module._verdicts(table, 0.05))["O"]


@pytest.mark.parametrize(
    ("shape", "p", "persists"), [(4, 1e-6, True), (4, 0.2, False), (1.3, 1e-6, False)]
)
def test_an_artefact_must_fade(shape, p, persists):
    rows = {"shape": [2, shape], "log_error": 0.05, "p": [1e-20, p], "dead_time_s": 1e-4}
    table = pd.DataFrame(rows, pd.Index(["O", "O"], name="state"))
    words = dict(module._verdicts(table, 0.05))
    assert "artefact" in words["O"] and bool([*module._persisting(table, words, 0.05)]) == persists


def test_a_recorder_explains_the_shape_that_its_filter_gives_a_markov_state(specs):
    bare = through(specs, 0.1, stated=False).fit(starts=1).markov_test("C1", jobs=1)
    assert bare.verdict == "the recording" and "may be an artefact" in bare.robustness["C1"]
    fit = through(specs, 0.1, stated=True).fit(starts=1)
    test = fit.markov_test("C1", alpha=1e-3, jobs=1)
    row = test.table.loc["C1"]
    assert not test.rejected and row["lower"] < row["shape"] < row["apparent_shape"]
    assert row["null_shape"] > 1.3 and test.verdict == "no departure"


@pytest.mark.parametrize("stated", [{"filter": 8e3}, {"noise": 0.21}])
def test_a_misstated_recorder_is_not_taken_for_a_shape(specs, stated):
    problem = through(specs, 0.2, stated=True)
    record = replace(problem.records[0], recorder={"filter": 1e4, "noise": 0.2, **stated})
    assert quick(replace(problem, records=record)).table["p"].min() > 1e-3


def test_a_gamma_state_is_found_behind_noise_that_hides_it(specs):
    """False events are so many that a small error in the noise could give such a shape."""
    problem = through(specs, 0.2, stated=True, shapes=(1.5, 1, 1))
    test = quick(problem, "O")
    assert test.rejected == ["O"] and "tested at a dead time of 65 us" in test.table["remark"]["O"]
    with pytest.raises(InputError, match="'gamma' or 'weibull'"):
        quick(problem, law="lognormal")


@pytest.mark.parametrize(
    ("name", "state", "words"),
    [("three-channels", None, "3 channels"), ("jump", "D", "never left")],
)
def test_what_cannot_be_tested(specs, name, state, words):
    with pytest.raises(InputError, match=words):
        quick(ionchan.load(specs / f"{name}.toml"), state)


@pytest.mark.parametrize(("name", "state"), [("sub-conductance", "S"), ("jump", "AR")])
def test_it_finds_the_gamma_state_of_sub_levels_and_of_sweeps(specs, name, state):
    test = quick(ionchan.load(specs / f"{name}.toml"), [state, "O"])
    assert test.rejected == [state]
