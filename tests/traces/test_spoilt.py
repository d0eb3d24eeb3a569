"""Patches that go wrong. `tests/validation/test_spoilt_patches.py` fits a hundred of them."""

import json
import tomllib

import numpy as np
import pytest

import ionchan
from ionchan import InputError
from tests.traces.made import BUSY, SLOW, made
from tests.traces.spoilt import SAMPLING, spoilt

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning", "error::RuntimeWarning")


def codes(found):
    return {warning.code for warning in found.warnings}


def agreement(found, truth):
    """The share of the samples that are usable, and the share of those that are right."""
    usable = found.usable(np.arange(len(found.levels)))
    return usable.mean(), np.mean(found.levels[usable] == np.ravel(truth)[usable])


@pytest.mark.parametrize(
    ("faults", "usable", "told"),
    [
        (["seal"], 0.75, {"unsteady-stretch"}),
        (["leak"], 0.2, {"baseline-jump", "noisy-stretch", "unsteady-stretch"}),
        (["amplitude"], 0.95, {"amplitude-drift"}),
        (["converter"], 0.99, set()),
        (["transient"], 0.95, set()),
        (["short sweeps"], 0.99, set()),
        (["drift", "exclusions"], 0.85, set()),
    ],
)
def test_a_spoilt_patch_has_one_open_level(faults, usable, told):
    patch = spoilt(faults, seed=1, seconds=4)
    options = {"polarity": patch.polarity, "exclude": patch.exclude}
    found = ionchan.idealise(patch.current, sampling=SAMPLING, **options)
    share, right = agreement(found, patch.levels)
    assert len(found.amplitudes) == 2 and share > usable and right > 0.985
    assert codes(found) & told if told else codes(found) <= {"artefacts", "few-intervals"}


@pytest.mark.parametrize("channels", [2, 3])
def test_several_channels_keep_their_number_through_a_leak_and_a_broken_seal(channels):
    current, truth = made(SLOW, channels=channels, noise=0.1)
    current[60_000:] += 1.2
    current[20_000:25_000] += np.random.default_rng(0).normal(30, 5, 5000)
    found = ionchan.idealise(current, sampling=1e-4, polarity="up")
    share, right = agreement(found, truth)
    assert len(found.amplitudes) == channels + 1 and share > 0.9 and right > 0.995


def test_a_coarse_converter_leaves_the_noise_as_it_was_recorded():
    current, truth = made(SLOW, noise=0.1, samples=40_000)
    coarse = np.round(current / 0.24) * 0.24
    found = ionchan.idealise(coarse, sampling=1e-4, polarity="up")
    assert np.diff(found.amplitudes) == pytest.approx([1.2], rel=0.02)
    assert found.noise == pytest.approx(coarse[truth == 0].std(), rel=0.05)


def test_the_transient_is_the_one_that_was_added_and_holds_none_of_the_openings():
    rng, time = np.random.default_rng(0), np.arange(1000) * 1e-4
    # Most sweeps open soon after the jump at 10 ms, and then close for good.
    opens = 0.01 + rng.exponential(0.002, (60, 1)) + (rng.random((60, 1)) < 0.2)
    truth = (time > opens) & (time < opens + rng.exponential(0.02, (60, 1)))
    current = -2.0 * truth + rng.normal(0, 0.2, truth.shape)
    transient = -2.4 * np.exp(-np.abs(time - 0.01) / 0.004) * (time >= 0.01)
    for added in (transient, 0 * transient):
        found = ionchan.idealise(current + added, sampling=1e-4, polarity="down")
        cleaned = [found.cleaned(slice(start, start + 1000)) for start in range(0, 60_000, 1000)]
        assert np.abs(np.mean(cleaned - current, axis=0)).max() < 0.25
        assert np.mean(found.levels == truth.ravel()) > 0.998
    assert found.calibration.background.transient is None
    assert found.active_window[0] == pytest.approx(0.01, abs=0.001)


def test_each_voltage_gets_a_record_and_reverses_with_it(cli, tmp_path):
    current, truth = made(BUSY, samples=60_000, noise=0.1, offset=0)
    volts = np.repeat([-0.08, 0.05, -0.08], 20_000)
    table = np.c_[np.arange(60_000) * 1e-4, 50 * volts * (current + 0.4), 1e3 * volts]
    np.savetxt(
        tmp_path / "cell.csv", table, "%.5f", ",", header="time (s),I (pA),V (mV)", comments=""
    )
    run = cli("idealise", tmp_path / "cell.csv", "--out", tmp_path, "--polarity", "down", "--json")
    steps = [np.diff(each["amplitudes"])[0] for each in json.loads(run.stdout)["records"]]
    assert steps == pytest.approx([-4.8, 3.0], rel=0.02)
    tables = tomllib.loads((tmp_path / "record.toml").read_text("utf-8"))["records"]
    for record, voltage in zip(tables, (-0.08, 0.05), strict=True):
        assert record["voltage"] == f"{1e3 * voltage:g} mV"
        dwells = ionchan.read(tmp_path / record["file"])
        durations = dwells.duration[dwells.usable]
        assert durations.sum() == pytest.approx(1e-4 * np.sum(volts == voltage), abs=3e-4)
        share = np.average(dwells.is_open[dwells.usable], weights=durations)
        assert share == pytest.approx(truth[volts == voltage].mean(), abs=0.005)
    assert "review-2.html" in (tmp_path / "review.html").read_text("utf-8")


def test_a_voltage_ramp_is_told_and_a_noisy_steady_one_is_not(plain):
    noise = np.random.default_rng(0).normal(0, 2e-3, len(plain[0]))
    steady = ionchan.idealise(ionchan.Trace(plain[0], 1e-4, voltage=0.06 + noise))
    assert steady.voltage == pytest.approx(0.06, abs=2e-4) and len(steady.trace) == len(plain[0])
    assert not any(code.startswith("voltage") for code in codes(steady))
    ramp = ionchan.Trace(plain[0], 1e-4, voltage=np.linspace(-0.1, 0.1, len(plain[0])))
    assert "voltage-unsteady" in codes(ionchan.idealise(ramp))


@pytest.mark.parametrize("channels", [1, 4])
def test_polarity_with_no_physical_evidence_is_doubtful(channels):
    current, _ = made([[-20, 20], [1000, -1000]] if channels == 1 else SLOW, channels=channels)
    found = ionchan.idealise(current - current.mean(), sampling=1e-4)
    assert "polarity-doubtful" in codes(found)


def test_the_voltage_decides_the_polarity_of_a_channel_that_is_half_open():
    current, _ = made([[-100, 100], [100, -100]], noise=0.1, offset=5, samples=40_000)
    for voltage, polarity in (("80 mV", "up"), ("-80 mV", "down")):
        assert ionchan.idealise(ionchan.Trace(current, 1e-4, voltage=voltage)).polarity == polarity


@pytest.mark.parametrize("sign", [1, -1])
def test_stated_amplitudes_and_baseline_are_used_as_they_are(sign):
    current, truth = made(SLOW, noise=0.1, samples=30_000, offset=0)
    current = sign * current + np.linspace(1, 4, len(truth))
    pins = ["0s=1", (2.9999, 4)]
    for stated in ({"amplitudes": sign * 1.25}, {"baseline": pins}):
        found = ionchan.idealise(current, sampling=1e-4, **stated)
        assert np.mean(found.levels == truth) > 0.999
    found = ionchan.idealise(current, sampling=1e-4, amplitudes=str(sign * 1.25), baseline=pins)
    assert found.amplitudes == pytest.approx([2.5, 2.5 + sign * 1.25], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitudes": "2,-4"}, "all with one sign"),
        ({"amplitudes": "big"}, "not a current"),
        ({"amplitudes": [1, 2], "levels": 2}, "make 3 levels"),
        ({"amplitudes": -1, "polarity": "up"}, "they are negative"),
        ({"baseline": "9s=1"}, "not in the trace"),
        ({"baseline": "first:1s=1"}, "not a pin"),
    ],
)
def test_bad_amplitudes_and_pins_are_refused(plain, options, message):
    with pytest.raises(InputError, match=message):
        ionchan.idealise(plain[0], sampling=1e-4, **options)


def test_exclusions_do_not_move_the_baseline_of_a_real_trace(traces):
    found = ionchan.idealise(traces / "test2.abf", exclude=["5.2s-5.3s", "15.3s-15.35s"])
    assert found.table()["share of time"][0] == pytest.approx(0.875, abs=0.01)


def test_a_window_in_which_the_channel_seldom_closes_takes_the_sweeps_baseline(traces):
    whole = ionchan.idealise(traces / "170404_015.axgd")
    assert whole.active_window == pytest.approx((0.017, 0.117), abs=0.003)
    found = ionchan.idealise(traces / "170404_015.axgd", window="17ms-117ms")
    assert np.mean(found.levels == whole.levels.reshape(57, -1)[:, 680:4680].ravel()) > 0.98


@pytest.mark.parametrize(
    ("name", "options", "steps", "openings", "share"),
    [
        ("abf_voltage_step.abf", {}, [-4, -6.67], 375, 0.2414),
        ("pore_clog_and_reversal.abf", {"polarity": "up"}, [80], 129, 0.9622),
    ],
)
def test_files_whose_voltage_changes(awkward, name, options, steps, openings, share):
    parts = ionchan.idealise(awkward / "traces" / name, **options).parts
    assert np.concatenate([np.diff(p.amplitudes) for p in parts]) == pytest.approx(steps, rel=0.01)
    is_open = np.concatenate([p.intervals.is_open[p.intervals.usable] for p in parts])
    durations = np.concatenate([p.intervals.duration[p.intervals.usable] for p in parts])
    assert is_open.sum() == pytest.approx(openings, rel=0.02)
    assert np.average(is_open, weights=durations) == pytest.approx(share, abs=0.003)


def test_init_keeps_the_dwells_that_exclusions_cut_short(tmp_path):
    current, truth = made([[-40, 40], [40, -40]], noise=0.1, samples=300_000)
    np.save(tmp_path / "cell.npy", current.reshape(300, -1))
    options = {"sampling": 1e-4, "polarity": "up", "exclude": ["30-32ms", "65-67ms"]}
    result = ionchan.init(
        tmp_path / "cell.npy", tmp_path / "spec.toml", template="co", **options
    ).fit()
    rate = np.count_nonzero(np.diff(truth)) / 30
    assert np.all(np.abs(result.params - rate) < 4 * result.bse) and result.bse.max() < 0.15 * rate


def test_a_macroscopic_current_has_no_steps_at_any_voltage(traces):
    with pytest.raises(InputError, match="has no steps at any"):
        ionchan.idealise(traces / "herg-sine.csv")


def test_the_gating_of_many_channels_in_drift_is_not_left_out_as_noise():
    current, truth = made(BUSY, channels=5, noise=0.22, drift=3, seed=6)
    share, right = agreement(ionchan.idealise(current, sampling=1e-4, polarity="up"), truth)
    assert share > 0.99 and right > 0.97
