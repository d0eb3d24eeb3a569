"""Modes, selection and everyday measurements over many seeds. ``-s`` prints the figures."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.model.editing import with_modes
from ionchan.records.modes import find_modes
from tests.modal_records import (
    THREE_MODES,
    TWO_STATES,
    from_means,
    in_clusters,
    modal,
    openings_of,
    running_down,
    share_right,
)

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

TESTS = Path(__file__).parents[1]
DEAD_TIME = "30 us"


def glycine():
    fitted = json.loads((TESTS / "reference/fits.json").read_text("utf-8"))["glycine-flip"]
    values = {name: entry["value"] for name, entry in fitted["parameters"].items()}
    return ionchan.load(TESTS / "specs/glycine-flip.toml").with_values(values)


def test_three_modes_are_labelled_rightly():
    shares = []
    for seed in range(20):
        data, truth = modal(THREE_MODES, 30, seed)
        found = Problem(TWO_STATES, Record(data, dead_time=DEAD_TIME)).clusters()
        shares.append(share_right(found.stretches.to_dict("records"), data, truth))
    print(f"\nlabelled rightly: least {min(shares):.3f}, mean {np.mean(shares):.3f}")
    assert min(shares) >= 0.95


def test_one_mode_seldom_gets_a_second():
    names = ("ch82", "achr-diamond", "gamma-peaked", "irreversible-cycle", "mixed-laws", "sampled")
    cases = [(glycine(), number) for number in (1, 2, 3, 4)]
    cases += [(ionchan.load(TESTS / f"specs/{name}.toml"), 1) for name in names]
    second = drifts = 0
    for problem, number in cases:
        timing = problem.records[number - 1].replicate().timing
        for seed, dwells in enumerate([2000, 5000, 10_000, 20_000, 50_000] * 2, start=100):
            data = problem.simulate(dwells, seed=seed, record=number)
            found = find_modes(openings_of(data, timing.dead_time, timing.t_crit))
            second, drifts = second + (found.count > 1), drifts + (found.drift is not None)
    print(f"\nof 100 records of one mode, {second} get a second and {drifts} a drift")
    assert second + drifts <= 5


def test_rundown_is_seldom_taken_for_modes():
    found = [find_modes(openings_of(running_down(3000, seed, 3.0))) for seed in range(40)]
    right = sum(each.count == 1 and each.drift is not None for each in found)
    print(f"\n{right} of 40 rundowns are called so")
    assert right >= 36
    problem = Problem(TWO_STATES, Record(running_down(3000, 0, 10), dead_time=DEAD_TIME))
    assert problem.fit(starts=1).markov_test(jobs=1).verdict == "rundown"


def test_the_rates_of_two_modes_come_back():
    truth = {"alpha_m1": 2000, "beta_m1": 1000, "alpha_m2": 500, "beta_m2": 4000}
    mechanism = with_modes(TWO_STATES, [(1, 1)] * 2, [3, 3]).with_values(truth)
    source = Problem(mechanism, Record(dead_time=DEAD_TIME))
    scores = {"modal": [], "selected": []}
    verdicts = []
    for seed in range(20):
        data = source.simulate(20_000, seed=seed)
        problem = Problem(TWO_STATES, Record(data, dead_time=DEAD_TIME))
        fit = problem.clusters().modal.fit(starts=1)
        scores["modal"] += [(fit.params[k] - v) / fit.bse[k] for k, v in truth.items()]
        for mode in (1, 2):
            record = Record(data, dead_time=DEAD_TIME, select={"mode": mode})
            fit = Problem(TWO_STATES, record).fit(starts=1)
            for name in ("alpha", "beta"):
                error = fit.params[name] - truth[f"{name}_m{mode}"]
                scores["selected"].append(error / fit.bse[name])
        if seed < 10:
            test = problem.fit(starts=1).markov_test(jobs=1)
            verdicts.append(test.verdict)
    print(f"\nMarkov tests: {verdicts}")
    for way, values in scores.items():
        beyond = np.count_nonzero(np.abs(values) > 3)
        means = np.reshape(values, (-1, 4)).mean(axis=0).round(2)
        print(f"{way}: {beyond} of 80 beyond 3 s.e.; rms {np.std(values):.2f}; means {means}")
        # By chance, 0.2 of 80 would be.
        assert beyond <= 2
    assert set(verdicts) == {"modes"}


@pytest.mark.parametrize(("openings", "least"), [(10, 0.1), (100, 0.03)])
def test_choosing_by_popen_biases_rates(openings, least):
    """One mode, with a Popen of 0.5, of which the upper half of the clusters is kept."""
    rng, means = np.random.default_rng(0), np.full(40_000, 1e-3)
    data = in_clusters(from_means(means, means, rng), openings, rng)
    keys = {"t_crit": "30 ms", "vectors": "equilibrium", "select": {"popen": [0.5, 1]}}
    fit = Problem(TWO_STATES, Record(data, dead_time=DEAD_TIME, **keys)).fit(starts=1)
    said = [text for text in fit.warnings if text.code == "selection-bias"]
    print(
        f"\nclusters of {openings}: rates off by {(fit.params / 1000 - 1).round(3).to_dict()}", said
    )
    assert fit.params["beta"] > 1000 * (1 + least)
    assert said


def test_a_conductance_from_five_voltages():
    states = [State("O", "open"), State("C", "closed")]
    mechanism = Mechanism(states, [Rate("alpha", "O", "C", 600), Rate("beta", "C", "O", 250)])
    voltages, found = [-0.1, -0.07, -0.04, 0.06, 0.1], []
    for seed in range(5):
        traces = []
        for number, voltage in enumerate(voltages):
            step = 50 * (voltage - 0.005)
            recorder = {"filter": "4 kHz", "noise": 0.3 / abs(step)}
            record = Record(dead_time="100 us", sampling="25 us", recorder=recorder)
            unit = Problem(mechanism, record).simulate_trace("3 s", seed=5 * seed + number)
            current = step * unit.current + 20 * voltage
            traces.append(ionchan.Trace(current, "25 us", filter="4 kHz", voltage=voltage))
        found.append(ionchan.measure(traces).fits.loc[["conductance", "reversal"], "value"])
    conductances, reversals = np.transpose(found)
    print(f"\npS: {(1e12 * conductances).round(2)}; reversal in mV: {(1e3 * reversals).round(2)}")
    assert conductances == pytest.approx(np.full(5, 50e-12), rel=0.02)
    assert reversals == pytest.approx(np.full(5, 0.005), abs=1e-3)


def test_the_chance_of_one_more_channel_is_calibrated():
    """Two channels should go unseen about as often as the records of one are said to allow."""
    mechanism = TWO_STATES.with_values({"alpha": 1000, "beta": 2})
    patch, said = Problem(mechanism, Record(dead_time=DEAD_TIME, channels=2)), []
    for seed in range(200):
        row = ionchan.measure(patch.simulate(1000, seed=seed), dead_time=DEAD_TIME).records.loc[1]
        if row["channels"] == 1:
            said.append(row["one_more"] / (1 - row["one_more"]))
    print(f"\nunseen in {len(said) / 200:.2f} of patches; said {np.mean(said):.2f}")
    assert np.mean(said) == pytest.approx(len(said) / 200, abs=0.11)


@pytest.mark.skipif("IONCHAN_RECORDINGS" not in os.environ, reason="needs the recordings")
@pytest.mark.parametrize("name", ["A-10", "B-30", "C-100", "D-1000"])
def test_the_glycine_records(name, tmp_path):
    problem = glycine()
    record = next(record for record in problem.records if name in record.label)
    record = record.with_data(Path(os.environ["IONCHAN_RECORDINGS"], f"{name}.scn"))
    found = Problem(problem.mechanism, record).clusters()
    found.save(tmp_path)
    print(f"\n{name}: {len(found.modes)} modes, drift {found.drift}")
    assert len(found.clusters) == len(record.dwells)


@pytest.mark.skipif("IONCHAN_TRACES" not in os.environ, reason="needs the traces")
def test_the_clusters_of_a_real_trace(tmp_path):
    record = ionchan.idealise(Path(os.environ["IONCHAN_TRACES"], "test2.abf")).record()
    found = Problem(TWO_STATES, record).clusters()
    found.save(tmp_path)
    popen = found.clusters["popen"][found.clusters["openings"] >= 20]
    print(f"\ntest2.abf: {found.modes['popen'].round(2).tolist()}")
    assert (popen.min(), popen.max()) == pytest.approx((0.22, 0.97), abs=0.03)
    assert len(found.modes) > 1
