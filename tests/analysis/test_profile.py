"""Profile intervals, against a closed form and against fits with a parameter fixed."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import ionchan
from ionchan import ComputationError, InputError, Mechanism, Problem, Rate, Record, State
from ionchan.likelihood.joint import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

DROP = chi2.ppf(0.95, 1) / 2
TWO = [State("O", "open"), State("C", "closed")]


def recorded(states, rates, dwells, dead_time=0, **conditions):
    truth = Problem(Mechanism(states, rates), Record(dead_time=dead_time, **conditions))
    return Problem(truth.mechanism, truth.records[0].with_data(truth.simulate(dwells, seed=3)))


def two_states(**options):
    return recorded(TWO, [Rate("a", "O", "C", 1000, **options), Rate("b", "C", "O", 200)], 21)


def drop(count, ratio):
    """That of ``count`` exponential dwells, at ``ratio`` times their best rate."""
    return count * (ratio - 1 - np.log(ratio))


def limits(curve, level=DROP):
    return np.array([brentq(lambda r: curve(r) - level, *ends) for ends in [(0.01, 1), (1, 99)]])


@pytest.fixture(scope="module")
def result():
    return two_states().fit()


@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_limits_match_the_closed_form(result, alpha):
    table = result.profile(alpha=alpha, jobs=1).table
    for name, count in [("a", 10), ("b", 9)]:
        ratios = limits(lambda r, n=count: drop(n, r), chi2.isf(alpha, 1) / 2)
        found = table.loc[name, ["lower", "upper"]].tolist()
        assert found == approx(result.params[name] * ratios, rel=2e-3)


def test_an_equilibrium_constant_matches_the_closed_form(result):
    def curve(ratio):
        return minimize_scalar(lambda r: drop(10, r) + drop(9, r * ratio), bounds=(1e-3, 99)).fun

    row = result.profile("b/a", jobs=1).table.loc["b/a"]
    assert [row["lower"], row["upper"]] == approx(row["value"] * limits(curve), rel=2e-3)


def test_a_lone_free_slope_matches_the_closed_form():
    rates = [
        Rate("a", "O", "C", 1000, fixed=True, voltage_slope=10.0),
        Rate("b", "C", "O", 200, fixed=True),
    ]
    result = recorded(TWO, rates, 21, voltage=-0.1).fit()
    row = result.profile(jobs=1).table.loc["a.voltage_slope"]
    expected = row["value"] + np.log(limits(lambda r: drop(10, r))) / -0.1
    assert [row["upper"], row["lower"]] == approx(expected, abs=0.02)


def test_limits_agree_with_fits_that_fix_the_parameter():
    states = [State("O", "open", law="gamma", shape=2), State("C", "closed")]
    rates = [Rate("a", "O", "C", 1000), Rate("b", "C", "O", 5000)]
    result = recorded(states, rates, 400, dead_time="100 us").fit(starts=1)
    for name, row in result.profile(["a", "O.shape"], jobs=1).table.iterrows():
        for side in ("lower", "upper"):
            held = result.problem.with_values({name: row[side]}, fixed=True).fit(starts=1)
            assert result.llf - held.llf == approx(DROP, abs=0.01)


def cycle(follows, **options):
    steps = {"oc": 900, "co": 4000, "cd": 1000, "dc": 100, "do": 50, "od": 112.5}
    rates = [
        Rate(name, *name.upper(), reversible=True)
        if name == follows
        else Rate(name, *name.upper(), value, fixed=name in ("cd", "dc"), **options)
        for name, value in steps.items()
    ]
    return recorded([*TWO, State("D", "closed")], rates, 1500)


def test_a_reversible_rate_has_the_profile_that_it_has_when_free():
    first, second = (cycle(name).fit().profile("od", jobs=1).table for name in ("od", "oc"))
    assert first.iloc[0, :3].tolist() == approx(second.iloc[0, :3].tolist(), rel=3e-3)
    with pytest.raises(InputError, match="which all have bounds"):
        cycle("od", bounds=(1, 1e6)).fit().profile("od")


def test_a_tied_rate_stops_at_the_bound_of_its_source():
    rates = [Rate("a", "O", "C", 1000, bounds=(900, 1e5)), Rate("b", "C", "O", tie="a", factor=2)]
    result = recorded(TWO, rates, 21).fit()
    row = result.profile("b", jobs=1).table.loc["b"]
    assert (row["lower"], row["lower_end"]) == (approx(1800), "bound")
    assert row["upper_end"] == "found"


def test_a_profile_starts_from_a_bound():
    free = two_states().fit().params["a"]
    bounded = Mechanism(
        TWO, [Rate("a", "O", "C", 100, bounds=(1, 0.9 * free)), Rate("b", "C", "O", 200)]
    )
    row = Problem(bounded, two_states().records).fit().profile("a", jobs=1).table.loc["a"]
    assert (row["upper"], row["upper_end"]) == (approx(0.9 * free), "bound")
    lower = limits(lambda r: drop(10, r), DROP + drop(10, 0.9))[0]
    assert row["lower"] == approx(free * lower, rel=2e-3)


def test_a_flat_side_is_open():
    """Only a + c is determined, so a can be as low as it likes, and as high as the sum."""
    rates = [
        Rate("a", "O", "C", 500),
        Rate("c", "O", "D", 500),
        Rate("b", "C", "O", 200),
        Rate("d", "D", "O", tie="b"),
    ]
    result = recorded([*TWO, State("D", "closed")], rates, 201).fit()
    profile = result.profile("a", jobs=1)
    row, total = profile.table.loc["a"], result.params[["a", "c"]].sum()
    assert np.isnan(row["lower"]) and "lower: open" in str(profile)
    assert row["upper"] == approx(total * limits(lambda r: drop(100, r))[1], rel=2e-3)


def test_a_likelihood_that_fails_gives_no_limit(result, monkeypatch):
    working = Likelihood.with_gradient

    def failing(self, free):
        if np.exp(free[0]) > 1.2 * result.params["a"]:
            raise ComputationError("too extreme")
        return working(self, free)

    monkeypatch.setattr(Likelihood, "with_gradient", failing)
    row = result.profile("a", jobs=1).table.loc["a"]
    assert (row["lower_end"], row["upper_end"]) == ("found", "failed") and np.isnan(row["upper"])


def test_a_higher_maximum_voids_the_intervals(tmp_path, cli):
    """With a dead time, two states have a slow and a fast maximum. A short record joins them."""
    rates = [Rate("a", "O", "C", 3300), Rate("b", "C", "O", 1100)]
    slow = recorded(TWO, rates, 60, dead_time="200 us")
    fits = [slow.fit(starts=1), slow.with_values({"a": 9000, "b": 4700}).fit(starts=1)]
    low, high = sorted(fits, key=lambda fit: fit.llf)
    assert high.llf > low.llf + 0.05
    low.save(tmp_path)
    run = cli("profile", tmp_path, "--jobs", 1, "--json", "--out", tmp_path)
    assert run.exit_code == 1 and "not the maximum" in run.stderr
    assert all(row["lower"] is row["upper"] is None for row in json.loads(run.stdout)["table"])
    assert ionchan.load(tmp_path / "better.toml").fit().llf == approx(high.llf, abs=0.01)


def test_bad_requests_are_refused(result):
    with pytest.raises(InputError, match="Did you mean 'b/a'"):
        result.profile("b/aa")
    with pytest.raises(InputError, match="is fixed"):
        two_states(fixed=True).fit().profile("a")
    with pytest.raises(ComputationError, match="did not converge"):
        two_states().with_values({"a": 1}).fit(max_evaluations=2).profile()


def test_the_command_fits_a_spec_first(result, tmp_path, cli):
    two_states().save(spec := tmp_path / "spec.toml")
    run = cli("profile", spec, "--parameter", "a", "--jobs", 1, "--json")
    (row,) = json.loads(run.stdout)["table"]
    expected = result.params["a"] * limits(lambda r: drop(10, r))
    assert run.exit_code == 0 and [row["lower"], row["upper"]] == approx(expected, rel=2e-3)
