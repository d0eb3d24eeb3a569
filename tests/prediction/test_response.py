"""The response to a protocol, against a reference, closed forms, an ODE solver and simulation."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy.integrate import solve_ivp

import ionchan
from ionchan import ConductanceClass, Current, InputError, Mechanism, Problem, Rate, State, Trace
from ionchan.cli.main import main

TESTS = Path(__file__).parents[1]
PULSES = TESTS / "specs" / "pulses.toml"
REFERENCE = json.loads((TESTS / "reference" / "response.json").read_text())["pulses"]
TWO = Mechanism(
    [State("C", "closed"), State("O", "open")],
    [
        Rate("on", "C", "O", 2e6, ligand="a", voltage_slope=30),
        Rate("off", "O", "C", 500, voltage_slope=-50),
    ],
)


def pulses(law, shape, state="AR"):
    problem = ionchan.load(PULSES)
    states = [
        State(s.name, s.kind, law=law, shape=shape) if s.name == state else State(s.name, s.kind)
        for s in problem.mechanism.states
    ]
    return replace(problem, mechanism=replace(problem.mechanism, states=states))


def solved(dose, voltage, times):
    def slope(t, p):
        return (
            2e6 * dose(t) * np.exp(30 * voltage(t)) * (1 - p) - 500 * np.exp(-50 * voltage(t)) * p
        )

    start = slope(0, 0.0) / (slope(0, 0.0) - slope(0, 1.0))
    return solve_ivp(slope, (0, times[-1]), [start], t_eval=times, rtol=1e-9, atol=1e-11).y[0]


def assert_simulation_agrees(problem, sweeps=40):
    problem = replace(problem, currents=replace(problem.currents[0], channels=500, sampling="1 ms"))
    rows = np.array(problem.simulate_current(sweeps, seed=0).sweeps, float)
    expected = 1e12 * problem.response(1e-3 * np.arange(rows.shape[1]))["current"].to_numpy()
    share = expected / (500 * -2.4)
    error = 2.4 * np.sqrt(500 * share * (1 - share) / sweeps) + 0.1
    assert np.abs((rows.mean(axis=0) - expected) / error).max() < 4.8


def test_the_command_meets_the_reference():
    times = ",".join(map(str, REFERENCE["times"]))
    found = json.loads(
        CliRunner().invoke(main, ["response", str(PULSES), "--times", times, "--json"]).stdout
    )
    assert found["times"] == REFERENCE["times"]
    assert found["open_probability"] == approx(REFERENCE["open_probability"], abs=1e-9)
    assert found["current"] == approx(
        400 * 40e-12 * -0.06 * np.array(found["open_probability"]), rel=1e-9, abs=0
    )


def test_a_free_shape_agrees_with_its_stages():
    found = pulses("gamma", 2).response(REFERENCE["times"][::-1])["open_probability"]
    assert found.tolist() == approx(REFERENCE["open_probability"][::-1], abs=1e-6)


@pytest.mark.parametrize(
    "law, shape, state",
    [
        ("gamma", 0.3, "AR"),
        ("gamma", 30.5, "D"),
        ("inverse_gaussian", 4, "R"),
        ("weibull", 0.4, "D"),
        ("lognormal", 0.5, "O"),
    ],
)
def test_each_law_agrees_with_a_simulation_of_the_clock_rule(law, shape, state):
    assert_simulation_agrees(pulses(law, shape, state))


def test_a_stopped_clock_and_an_exit_with_its_own_law_agree_with_simulation():
    problem = pulses("gamma", 3.5, "R")
    rates = [
        replace(r, law="gamma", shape=4, mean="2 ms") if r.name == "d" else r
        for r in problem.mechanism.rates
    ]
    first, *rest = problem.currents[0].protocol
    current = replace(
        problem.currents[0], protocol=[{**first, "concentrations": {"agonist": 0}}, *rest]
    )
    assert_simulation_agrees(Problem(replace(problem.mechanism, rates=rates), current))


def test_a_solution_exchange_agrees_with_an_ode_solver():
    steps = [
        {"duration": d, "concentrations": {"a": c}} for d, c in [(1e-3, 0), (1e-3, 1e-3), (8e-3, 0)]
    ]
    problem = Problem(TWO, Current(protocol=steps, voltage=0, exchange="0.6 ms"))
    tau, times = 6e-4 / np.log(9), np.linspace(0, 0.01, 57)

    def dose(t):
        return 1e-3 * (np.exp(-max(t - 2e-3, 0) / tau) - np.exp(-max(t - 1e-3, 0) / tau))

    found = problem.response(times)["open_probability"].to_numpy()
    assert found == approx(solved(dose, lambda t: 0, times), abs=1e-3)


def test_a_voltage_waveform_agrees_with_an_ode_solver():
    times = 1e-5 * np.arange(2000)

    def voltage(t):
        return 0.04 * np.sin(400 * t)

    trace = Trace(times, 1e-5, voltage=voltage(times))
    current = Current(trace, [{"concentrations": {"a": "1 mM"}}], voltage="file", reversal=-0.01)
    found = Problem(TWO, current).response(times)
    expected = solved(lambda t: 1e-3, voltage, times)
    assert found["open_probability"].to_numpy() == approx(expected, abs=1e-5)
    assert found["current"].to_numpy() == approx(
        2e-9 * expected * (voltage(times) + 0.01), abs=1e-14
    )


def test_a_family_has_the_relaxations_of_the_closed_form():
    steps = [
        {"duration": "5 ms", "voltage": "-80 mV", "concentrations": {"a": "1 mM"}},
        {"duration": "5 ms", "voltage": ["-20 mV", "40 mV"]},
    ]
    problem = Problem(TWO, Current(protocol=steps, channels=10, conductance="1 nS"))
    on, off = (k * np.exp(z * np.array([-0.08, 0.04])) for k, z in [(2e3, 30), (500, -50)])
    before, after = 4e-10 * on / (on + off)
    table = problem.relaxations(sweep=2).loc[2]
    assert table["time_constant"].tolist() == approx([1 / (on + off)[1], np.inf])
    assert table["amplitude"].tolist() == approx([before - after, after], rel=1e-9, abs=0)
    with pytest.raises(InputError, match="only for a Markov"):
        ionchan.load(PULSES).relaxations()


def test_a_sub_level_conducts_as_its_amplitude_says():
    classes = [
        ConductanceClass("shut", 0),
        ConductanceClass("sub", 1, -1),
        ConductanceClass("main", 2, -4),
    ]
    states = [State("C", "shut"), State("S", "sub"), State("O", "main")]
    rates = [Rate(a + b, a, b, 100) for a, b in ["CS", "SC", "SO", "OS"]]
    current = Current(voltage=0.1, channels=1, conductance=1e-11, baseline="2 pA")
    found = Problem(Mechanism(states, rates, classes), current).response([0.01]).iloc[0]
    assert found.tolist() == approx([2 / 3, 1e-12 * (2 + 1.25 / 3)], rel=1e-9, abs=0)


def test_a_tied_slope_follows_its_rate_and_is_saved(tmp_path):
    rates = [TWO.rates[0], replace(TWO.rates[1], voltage_slope={"tie": "on"})]
    mechanism = Mechanism(TWO.states, rates).with_values({"on.voltage_slope": 7})
    Problem(mechanism, ionchan.Record(dead_time=0, concentrations={"a": 1e-3}, voltage=0)).save(
        tmp_path / "a.toml"
    )
    again = ionchan.load(tmp_path / "a.toml").mechanism
    assert again.values["off.voltage_slope"] == approx(7) and again.free == [
        "on",
        "off",
        "on.voltage_slope",
    ]
    with pytest.raises(InputError, match="which has none"):
        Mechanism(TWO.states, [replace(rates[0], voltage_slope=None), rates[1]])
    with pytest.raises(InputError, match="form a loop"):
        Mechanism(TWO.states, [replace(rates[0], voltage_slope={"tie": "off"}), rates[1]])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('voltage = "-60 mV"', "", "voltage is missing"),
        ('voltage = "-60 mV"', 'voltage = "file"', "has no file"),
        ('voltage = "-60 mV"', "voltage = -60", "bare number is in volts"),
        (', concentrations = { agonist = "1 uM" }', "", "step 1: the concentration of 'agonist'"),
        ('agonist = "50 uM"', 'agonst = "50 uM"', "Did you mean 'agonist'"),
        ('duration = "30 ms"', 'duraton = "30 ms"', "step 3: unknown key 'duraton'"),
        (
            '"20 ms", concentrations = { agonist = "1 mM"',
            "[1, 2], concentrations = { agonist = [0]",
            "1 and 2",
        ),
        ("channels = 400", "chanels = 400", "current 1: unknown key 'chanels'"),
        ("channels = 400", 'noise = "pink"', "gating, white"),
        ('"40 pS"', "40", "Give the unit"),
        ("value = 900 }", "value = 900, voltage_slope = { tie = 3 } }", "text in quotes"),
        ("value = 900 }", "value = 900, voltage_slope = { valu = 3 } }", "Did you mean 'value'"),
        ('ligand = "agonist" }', 'ligand = "agonist", mean = "1 ms" }', "is not defined"),
    ],
)
def test_a_bad_spec_gets_a_clear_error(tmp_path, old, new, message):
    (spec := tmp_path / "a.toml").write_text(PULSES.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        ionchan.load(spec).response([0.01])


def test_a_time_beyond_the_protocol_is_refused():
    with pytest.raises(InputError, match="to 80 ms"):
        ionchan.load(PULSES).response([5])
