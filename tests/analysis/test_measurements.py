import json

import numpy as np
import pytest
from click.testing import CliRunner

import ionchan
from ionchan import Intervals, Mechanism, Problem, Rate, Record, State, Trace
from ionchan.cli.main import main
from tests.modal_records import square_wave

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def two_states(alpha, beta, ligand=None):
    rates = [Rate("alpha", "O", "C", alpha), Rate("beta", "C", "O", beta, ligand=ligand)]
    return Mechanism([State("O", "open"), State("C", "closed")], rates)


def simulated(mechanism, dwells, **keys):
    record = Record(dead_time=0, **keys)
    return record.with_data(Problem(mechanism, record).simulate(dwells, seed=1))


def test_npo_and_its_error_for_three_channels():
    record = simulated(two_states(700, 300), 20_000, channels=3)
    row = ionchan.measure(record.intervals).records.loc[1]
    # The variance of a time average is 2 N p (1 − p) τ / T.
    error = np.sqrt(2 * 3 * 0.21 * 1e-3 / row["duration"])
    assert row["npo"] == pytest.approx(0.9, abs=4 * error)
    assert row["npo_se"] == pytest.approx(error, rel=0.5)
    assert (row["channels"], row["popen"]) == (3, row["npo"] / 3)
    assert row["one_more"] < 1e-6
    described = ionchan.describe(record.intervals)
    assert described.as_json()["npo"] == pytest.approx(row["npo"])
    assert "P(any open)" in described.summary()


def test_a_rarely_open_channel_may_hide_another():
    row = ionchan.measure(simulated(two_states(1000, 1), 2000)).records.loc[1]
    # With two channels, each of the 1,000 openings would be joined with the chance 1 / 2,000.
    assert row["one_more"] == pytest.approx(1 / (1 + np.exp(0.5)), abs=0.04)


def test_a_hill_curve():
    mechanism = two_states(1000, 1e8, "ACh")
    records = [simulated(mechanism, 8000, concentrations={"ACh": c}) for c in 10 ** np.r_[-6:-3:6j]]
    fits = ionchan.measure(records).fits
    for name, truth in {"ec50": 1e-5, "hill": 1, "popen_max": 1}.items():
        assert fits.loc[name, "value"] == pytest.approx(truth, rel=0.1)
        assert fits.loc[name, "value"] == pytest.approx(truth, abs=4 * fits.loc[name, "se"])


def test_conductance_and_reversal_with_one_trace_upside_down():
    voltages, rng = [-0.08, -0.05, 0.06, 0.09], np.random.default_rng(0)
    traces = [
        Trace(50 * (v - 0.01) * square_wave(rng, 30_000) + rng.normal(0, 0.25, 30_000), 1e-4)
        for v in voltages
    ]
    ways = ["down", "up", "up", "up"]
    found = [ionchan.idealise(t, polarity=way) for t, way in zip(traces, ways, strict=True)]
    result = ionchan.measure(found, voltages=voltages)
    assert result.fits.loc["conductance", "value"] == pytest.approx(50e-12, rel=0.01)
    assert result.fits.loc["reversal", "value"] == pytest.approx(0.01, abs=1e-3)
    assert "polarity-turned" in [note.code for note in result.notes]
    assert result.records["npo"].max() < 0.4
    assert result.histograms.loc[1].loc["all points", "count"].sum() == pytest.approx(3e4, rel=0.01)
    assert "4 voltages" in result.methods()


def test_sweeps_against_closed_forms(tmp_path):
    record = Record(dead_time=0, start="C")
    data = Problem(two_states(300, 100), record).simulate(sweeps=2000, duration="10 ms", seed=1)
    result = ionchan.measure(record.with_data(data))
    row, average = result.records.loc[1], result.ensemble.loc[1]
    assert row["blanks"] == pytest.approx(np.exp(-1), abs=4 * row["blanks_se"])
    assert row["latency"] == pytest.approx(0.01 - 0.01 / (np.e - 1), abs=4 * row["latency_se"])
    assert np.abs(average["npo"] - 0.25 * -np.expm1(-400 * average.index)).max() < 0.045
    result.save(tmp_path)
    assert (tmp_path / "sweeps.png").exists()


@pytest.mark.parametrize(
    ("sizes", "hinted"),
    [([0, 0.6, 1, 1.6], True), ([0, 1, 2, 3], False), ([0, 0.3, 0.5, 1], False)],
)
def test_two_channels_of_different_size_are_hinted(sizes, hinted):
    levels = np.arange(400) % 4
    data = Intervals(np.full(400, 1e-2), level=levels, amplitude=np.array(sizes)[levels])
    assert hinted == ("two-channel-sizes" in [note.code for note in ionchan.measure(data).notes])


def test_the_commands_measure_and_draw_a_trace(tmp_path):
    rng = np.random.default_rng(0)
    np.save(
        path := tmp_path / "cell.npy", -4 * square_wave(rng, 30_000) + rng.normal(0, 0.3, 30_000)
    )
    common = [str(path), "--sampling", "100us", "--polarity", "down", "--out"]
    run = CliRunner().invoke(main, ["measure", *common, str(tmp_path / "out"), "--json"])
    assert json.loads(run.stdout)["records"][0]["amplitude"] == pytest.approx(-4, rel=0.01)
    assert (tmp_path / "out" / "amplitudes.png").exists()
    stretch = ["--start", "1s", "--duration", "400ms", "--lines", "2", "--idealised"]
    CliRunner().invoke(main, ["plot-trace", *common, str(tmp_path / "t.svg"), *stretch])
    assert ">20 ms<" in (tmp_path / "t.svg").read_text("utf-8")
    assert (tmp_path / "t-data.csv").read_text("utf-8").count('"current, line 2"') == 2000
    run = CliRunner().invoke(main, ["measure", *common[:-1], "--voltages", "10mV,20mV"])
    assert (run.exit_code, "Give one for each" in run.stderr) == (2, True)
