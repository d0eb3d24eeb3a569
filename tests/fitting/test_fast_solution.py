"""The default fit is the slow solution, unless the evidence for the fast one is decisive."""

import json

import pytest
from pytest import approx

import ionchan
from benchmarks.fast_solution import channel, fitted, is_out, two_modes
from ionchan import Problem, Record
from tests.fitting.test_exploration import linked

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

SLOW, FAST = channel(3000, 1500), channel(24_000, 12_000)


def codes(notices):
    return [notice.code for notice in notices]


@pytest.fixture(scope="module")
def misled():
    """The highest maximum of the first short record in which chance favours the fast solution."""
    fits = (fitted(SLOW, 300, seed, highest=True) for seed in range(40))
    return next(
        fit for fit in fits if is_out(fit, SLOW) and fit.maxima["loglik"][1] < fit.llf - 0.1
    )


@pytest.mark.parametrize("starts", [None, 3])
def test_a_lead_that_chance_could_give_is_set_aside(misled, starts):
    result = misled.problem.fit(starts=starts)
    assert result.converged and not is_out(result, SLOW) and result.llf < misled.llf
    assert result.maxima["loglik"].tolist() == approx([result.llf, misled.llf], abs=0.01)
    assert codes(result.notes) == ["fast-solution-set-aside"] and "--highest" in result.notes[0]
    assert not {"rival-maximum", "higher-point"} & {*codes(result.warnings)}
    assert result.better is None and "This fit is the fast solution" in misled.warnings[0]


def test_analyses_do_not_send_the_user_back_to_it(misled):
    result = misled.problem.fit()
    assert result.profile("alpha", jobs=1).better is None
    assert result.markov_test("O", jobs=1).better is None
    best = misled.problem.search(2, jobs=1).models.query("markov").iloc[0]
    assert best["loglik"] == approx(result.llf, abs=0.01)


def test_the_command_has_a_flag_for_the_highest(misled, tmp_path, cli):
    misled.problem.save(spec := tmp_path / "spec.toml")
    found = json.loads(cli("fit", spec, "--highest", "--out", tmp_path / "a", "--json").stdout)
    assert found["loglik"] == approx(misled.llf, abs=0.01)
    misled.problem.fit().save(tmp_path / "b")
    loaded = ionchan.load_result(tmp_path / "b")
    assert loaded.better is None and codes(loaded.notes) == ["fast-solution-set-aside"]


@pytest.mark.parametrize(("size", "ideal"), [(20_000, False), (200_000, True)])
def test_a_truly_fast_channel_is_recovered(size, ideal):
    result = fitted(FAST, size, 0, ideal)
    assert result.params.tolist() == approx([24_000, 12_000], rel=0.1)
    assert codes(result.notes) == ["fast-solution-taken"]


@pytest.mark.parametrize("ideal", [False, True])
def test_a_lead_that_comes_from_a_wrong_mechanism_is_set_aside(ideal):
    result = fitted(two_modes(6), 40_000, 0, ideal)
    assert result.maxima["loglik"].max() > result.llf + 6 and not is_out(result, two_modes(6))


def test_the_fast_solution_of_a_real_record(recordings):
    record = Record(recordings / "hatton1.txt", time_unit="ms", dead_time="25 us", t_crit="25 ms")
    problem = Problem(linked(("O", "C1", 2100, 38000), ("C1", "C2", 18000, 70)), record)
    rates = [problem.fit(highest=highest).params["OC1"] for highest in (False, True)]
    assert rates == approx([2220, 22330], rel=0.01)
