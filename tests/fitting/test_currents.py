"""Macroscopic currents as a term: its likelihood, its fits, and the analyses that follow."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import ndimage, stats
from scipy.linalg import expm

import ionchan
from ionchan import Current, InputError, Mechanism, Problem, Rate, Record, State, Trace
from ionchan.cli.main import main
from ionchan.experiment.experiment import values_of

TESTS = Path(__file__).parents[1]
TWO = Mechanism(
    [State("C", "closed"), State("O", "open")],
    [Rate("on", "C", "O", 2e6, ligand="a"), Rate("off", "O", "C", 500)],
)
JUMP = [
    {"duration": duration, "concentrations": {"a": dose}}
    for duration, dose in [("2 ms", "10 uM"), ("10 ms", "1 mM"), ("8 ms", 0)]
]


def simulated(mechanism=TWO, protocol=JUMP, sweeps=20, seed=0, **keys):
    keys = {"voltage": "-50 mV", "channels": 300, "background": "2 pA", **keys}
    truth = Problem(mechanism, Current(protocol=protocol, sampling="0.1 ms", **keys))
    return Problem(mechanism, Current(truth.simulate_current(sweeps, seed=seed), protocol, **keys))


def changed(problem, **keys):
    return replace(problem, currents=replace(problem.currents[0], **keys))


def quietly(problem, **settings):
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        return problem.fit(jobs=1, **{"starts": 1, **settings})


def codes(result):
    return [notice.code for notice in result.warnings]


def near(result, truth):
    return all(abs(result.params[k] - v) < 4.5 * result.bse[k] for k, v in truth.items())


@pytest.fixture(scope="module")
def result():
    return quietly(simulated().with_values({"on": 5e5, "current1.channels": 50}))


def test_the_likelihood_is_that_of_the_whole_covariance_matrix():
    problem = changed(simulated(sweeps=2, baseline="3 pA"), exclude=["5ms-6ms"])
    doses = np.repeat([1e-5, 1e-3, 0], [20, 100, 80])
    steps = [expm(1e-4 * np.array([[-2e6 * c, 2e6 * c], [500, -500]])) for c in doses]
    p, both = np.array([500, 20]) / 520, np.zeros((200, 200))
    for s in range(200):
        row = p * [0, 1]
        for t in range(s, 200):
            both[s, t] = both[t, s] = row[1]
            row = row @ steps[t]
        p = p @ steps[s]
    opened, kept = np.diag(both), np.r_[:50, 60:200]
    covariance = 300 * (both - np.outer(opened, opened)) + 4 * np.eye(200)
    law = stats.multivariate_normal((3 - 300 * opened)[kept], covariance[np.ix_(kept, kept)])
    expected = sum(law.logpdf(row[kept]) for row in problem.currents[0].data.sweeps)
    assert problem.loglik() == approx(expected + 380 * np.log(1e12), abs=1e-6)


@pytest.mark.parametrize("noise", ["gating", "white"])
def test_the_gradient_is_that_of_differences(noise):
    states = [
        State("C", "closed", law="gamma", shape=1.7),
        State("O", "open"),
        State("D", "closed"),
    ]
    rates = [
        Rate("on", "C", "O", 2e6, ligand="a", voltage_slope=20),
        Rate("off", "O", "C", 500),
        Rate("d", "O", "D", 200, mean="3 ms"),
        Rate("r", "D", "O", 90, voltage_slope=-30),
    ]
    times, rng = 1e-4 * np.arange(200), np.random.default_rng(0)
    voltages = [0.003 * np.sin(300 * times) - 0.05, np.where(times < 0.005, -0.08, 0.03)]
    trace = Trace(rng.normal(-30, 5, (2, 200)), 1e-4, voltage=voltages)
    steps = [{"duration": "2.05 ms", "concentrations": {"a": 0}}, {"concentrations": {"a": 1e-3}}]
    current = Current(trace, steps, voltage="file", noise=noise, baseline="-9 pA", exchange=1e-4)
    problem = Problem(Mechanism(states, rates), current)
    values = values_of(problem)
    for name, slope in problem.score().items():
        up, down = (problem.loglik({name: values[name] * f}) for f in (1.0001, 0.9999))
        assert slope * values[name] == approx((up - down) / 2e-4, rel=1e-4, abs=1e-3), name


def test_the_fluctuations_tell_the_channels_from_their_conductance(result):
    truth = {**TWO.values, "current1.channels": 300, "current1.conductance": 2e-11}
    assert near(result, {**truth, "current1.background": 2e-12}) and not result.warnings
    assert result.bse["current1.channels"] < 30 and result.nobs == 4000


def test_least_squares_knows_only_the_product_and_says_that_its_errors_are_too_small(result):
    white = quietly(changed(result.problem, noise="white"))
    assert codes(white) == ["only-product-known", "errors-too-small"]
    assert white.derived().loc["total conductance of current1", "value"] == approx(6e-9, rel=0.03)
    assert white.bse["off"] < 0.7 * result.bse["off"]
    with pytest.raises(InputError, match="noise"):
        ionchan.compare([white, result])


def test_a_missing_state_is_noticed():
    states = [*TWO.states, State("D", "closed")]
    rates = [*TWO.rates, Rate("d", "O", "D", 100), Rate("r", "D", "O", 20)]
    wrong = replace(simulated(Mechanism(states, rates)), mechanism=TWO)
    assert "errors-too-small" in codes(quietly(wrong))


def test_filtered_noise_is_not_taken_for_gating():
    fine = Current(protocol=JUMP, voltage="-50 mV", channels=300, sampling="10 us")
    rows = np.array(Problem(TWO, fine).simulate_current(20, seed=0).sweeps)
    rows += np.random.default_rng(1).normal(0, 8, rows.shape)
    trace = Trace(ndimage.gaussian_filter1d(rows, 1.3), "10 us")
    found = quietly(Problem(TWO, replace(fine, data=trace, sampling=None)))
    assert "samples-thinned" in [notice.code for notice in found.notes]
    assert found.params["current1.channels"] == approx(300, rel=0.25)


def test_a_fit_is_stored_drawn_and_analysed(result, tmp_path):
    result.save(tmp_path)
    again = ionchan.load_result(tmp_path)
    assert again.problem.loglik() == approx(result.llf, abs=1e-6) and again.bic == result.bic
    again.report(tmp_path / "a.html")
    assert "the fit of current 1" in (tmp_path / "a.html").read_text()
    assert "Kalman" in again.methods()
    name = "current1.channels"
    limits = again.profile([name], jobs=1).table.loc[name, ["lower", "upper"]]
    assert limits.tolist() == approx(result.conf_int().loc[name].tolist(), rel=0.02)
    assert again.bootstrap(12, jobs=1).table.loc[name, "se"] == approx(result.bse[name], rel=0.8)
    null = quietly(again.problem.with_values({name: 300}, fixed=True), start_from=again)
    assert ionchan.compare([null, again]).tests["p"].iloc[0] > 1e-5
    with pytest.raises(InputError, match="dwells alone"):
        again.problem.search(3)
    (tmp_path / "fitted.toml").write_text(
        (tmp_path / "fitted.toml").read_text().replace('"1 mM"', '"2 mM"')
    )
    with pytest.raises(InputError, match="was changed"):
        ionchan.load_result(tmp_path)


def test_a_family_of_unequal_sweeps_goes_through_the_commands(tmp_path):
    steps = [
        JUMP[0],
        {"duration": ["3 ms", "6 ms"], "concentrations": {"a": [1e-4, 1e-3]}},
        JUMP[2],
    ]
    current = Current(protocol=steps, voltage=-0.05, background="1 pA", sampling="0.1 ms")
    Problem(TWO, current).save(spec := tmp_path / "a.toml")
    arguments = [
        "simulate",
        str(spec),
        "--sweeps",
        "20",
        "--seed",
        "1",
        "--out",
        str(tmp_path / "a.csv"),
    ]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    spec.write_text(spec.read_text() + 'file = "a.csv"\n')
    run = CliRunner().invoke(
        main, ["fit", str(spec), "--out", str(tmp_path / "fit"), "--jobs", "1"]
    )
    assert run.exit_code == 0 and near(ionchan.load_result(tmp_path / "fit"), TWO.values)
    total = json.loads(CliRunner().invoke(main, ["loglik", str(spec), "--json"]).stdout)
    assert total["currents"][0]["samples"] == 10 * (130 + 160)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"protocol": JUMP[:2]}, "lasts 12 ms, and sweep 1 of its trace 20 ms"),
        ({"protocol": [*JUMP, JUMP[0]]}, "lasts 22 ms"),
        ({"protocol": [{**JUMP[0], "duration": [0.02] * 3}]}, "family of 3 sweeps"),
        ({"exclude": ["5-6"]}, "not in the trace"),
        ({"data": None}, "has no data"),
        ({"data": Trace(np.arange(200), 1e-4), "voltage": "file"}, "the trace has none"),
    ],
)
def test_a_protocol_that_does_not_match_its_trace_is_refused(result, keys, message):
    with pytest.raises(InputError, match=message):
        changed(result.problem, **keys).loglik()


def test_each_current_can_have_its_own_rate():
    other = simulated(TWO.with_values({"off": 1000}), seed=1, name="b").currents[0]
    mechanism = Mechanism(TWO.states, [TWO.rates[0], replace(TWO.rates[1], per="record")])
    found = quietly(Problem(mechanism, [simulated(name="a").currents[0], other]))
    assert near(found, {"off[a]": 500, "off[b]": 1000})


def test_a_joint_fit_determines_what_neither_kind_of_data_can_alone():
    """The dwells are cut into clusters, and the current is too slowly sampled to show a flicker."""
    states = [*TWO.states, State("F", "closed"), State("D", "closed")]
    rates = [Rate("block", "O", "F", 2000), Rate("unblock", "F", "O", 30000)]
    rates += [Rate("desensitise", "O", "D", 5), Rate("recover", "D", "O", 0.5)]
    mechanism = Mechanism(states, [*TWO.rates, *rates])
    record = Record(
        dead_time="20 us", concentrations={"a": "1 mM"}, t_crit="10 ms", vectors="equilibrium"
    )
    dwells = Problem(mechanism, record).simulate(4001, seed=0)
    record = replace(record, data=dwells)
    steps = [{**JUMP[2], "duration": "50 ms"}, {**JUMP[1], "duration": "1 s"}]
    current = Current(
        protocol=steps, voltage=-0.05, channels=300, background="1 pA", sampling="5 ms"
    )
    trace = Problem(mechanism, current).simulate_current(6, seed=0)
    current = replace(current, data=trace, sampling=None)

    def errors(*data):
        found = quietly(Problem(mechanism, data), max_evaluations=400)
        return found, (found.bse / found.params).fillna(np.inf)

    joint, error = errors(record, current)
    assert near(joint, mechanism.values)
    assert error["desensitise"] < 0.1 and error["recover"] < 0.3 and error["unblock"] < 0.1
    assert errors(record)[1]["recover"] > 1 and errors(current)[1]["unblock"] > 1


def test_the_herg_current_gives_the_published_values(traces, tmp_path):
    shutil.copy(traces / "herg-sine.csv", tmp_path)
    found = quietly(ionchan.load(shutil.copy(TESTS / "specs" / "herg.toml", tmp_path)))
    published = json.loads((TESTS / "reference" / "response.json").read_text())["herg"]
    assert found.params[list(published["parameters"])].to_dict() == approx(
        published["parameters"], rel=0.01
    )
    # The reference holds the voltage between samples, which lowers the residual by 0.11%.
    assert found.currents[0].rms_residual == approx(published["rms_residual"], rel=2e-3, abs=0)
    assert codes(found) == ["errors-too-small"]
