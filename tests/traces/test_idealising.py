import numpy as np
import pytest
from scipy import signal

import ionchan
from ionchan import InputError, IonchanWarning
from tests.traces.made import BURSTY, BUSY, RARE, SLOW, macro_f1, made

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning", "error::RuntimeWarning")


def idealise(current, **options):
    return ionchan.idealise(current, **{"sampling": 1e-4, "polarity": "up"} | options)


def usable(found):
    return found.usable(np.arange(len(found.levels)))


def said(found, words):
    return any(words in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("generator", "channels", "extra"),
    [
        (BUSY, 1, {"hum": 1, "mains": 60}),
        (BUSY, 5, {"drift": 3, "hum": 0.5}),
        (RARE, 1, {"drift": 3, "hum": 0.5, "seed": 3}),
        (SLOW, 1, {"drift": 1, "noise": 0.8}),
        (SLOW, 3, {"drift": 1, "noise": 0.3, "filter": 2e3}),
        (SLOW, 5, {"drift": 1, "noise": 0.05, "hum": 0.3, "filter": 5e3, "sampling": 2e-5}),
    ],
)
def test_levels_are_found_through_drift_hum_and_noise(generator, channels, extra):
    current, truth = made(generator, channels=channels, **{"noise": 0.22} | extra)
    found = idealise(current, sampling=extra.get("sampling", 1e-4))
    assert generator is not RARE or truth.mean() < 0.003
    assert np.diff(found.amplitudes) == pytest.approx([1.2] * channels, rel=0.04)
    assert found.noise == pytest.approx(1.2 * extra.get("noise", 0.22), rel=0.06)
    assert macro_f1(truth, found.levels) > 0.95
    assert found.record_keywords().get("channels", 1) == channels


def test_the_baseline_and_the_hum_are_those_that_were_added():
    clean, truth = made(BUSY, noise=0.1)
    current, _ = made(BUSY, noise=0.1, drift=2, hum=1)
    left = idealise(current).cleaned(slice(0, len(truth))) - (clean + 2.7)
    assert np.std(current - clean) > 1 and np.sqrt(np.mean(left**2)) < 0.02


def test_a_closed_level_that_is_never_reached_is_placed_by_the_number_of_levels():
    current, truth = made(BUSY, channels=5, noise=0.2, samples=40_000)
    found = idealise(current[truth > 0], levels=6)
    assert np.mean(found.levels == truth[truth > 0]) > 0.97
    assert said(found, "shows 5 levels clearly")


@pytest.mark.parametrize(
    ("middle", "noise", "levels"), [(0.3, 0.07, None), (0.5, 0.07, None), (0.3, 0.25, 3)]
)
def test_sub_conductances_become_classes(middle, noise, levels):
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.choice(3, 1500, p=[0.5, 0.15, 0.35]), 50)
    current = -4 * (np.array([0, middle, 1])[truth] + rng.normal(0, noise, len(truth)))
    found = idealise(current, polarity="down", levels=levels)
    assert found.amplitudes == pytest.approx([0, -4 * middle, -4], abs=0.06)
    assert found.classes == {"closed": 0, "sub": 1, "open": 2}
    assert "channels" not in found.record_keywords() and found.record().recorder.open_level == 2
    assert macro_f1(truth, found.levels) > 0.97


@pytest.mark.parametrize("sign", [1, -1])
def test_polarity_is_found_and_its_doubt_is_told(sign):
    current, truth = made(BURSTY, sampling=1e-5, filter=1e4, noise=0.12, drift=1)
    found = idealise(sign * current, sampling=1e-5, polarity=None)
    assert np.mean(found.levels == truth) > 0.98 and said(found, "--polarity")
    noisy = current + truth * np.random.default_rng(1).normal(0, 0.2, len(truth))
    found = idealise(sign * noisy, sampling=1e-5, polarity=None)
    assert found.polarity == ("up" if sign > 0 else "down") and not said(found, "--polarity")


def _stepless():
    rng, time = np.random.default_rng(0), np.arange(50_000) * 1e-4
    noise = rng.normal(size=len(time))
    yield "white", noise
    yield "drift and hum", 0.2 * noise + 3 * np.sin(time) + np.sin(2 * np.pi * 50 * time)
    yield "slow noise", signal.lfilter([1], [1, -0.98], noise)
    yield "heavy tails", rng.standard_t(4, len(time))
    yield "a wave", 0.1 * noise + np.sin(2 * np.pi * 7 * time)
    yield "constant", np.ones(len(time))


@pytest.mark.parametrize("kind", dict(_stepless()))
def test_a_trace_with_no_steps_is_said_to_have_none(kind):
    with pytest.raises(InputError, match="has no steps"):
        idealise(dict(_stepless())[kind], polarity=None)


@pytest.mark.parametrize("stated", [{"levels": 3}, {"polarity": "down"}, {"amplitudes": 2}])
@pytest.mark.parametrize("kind", ["white", "slow noise", "a wave"])
def test_what_the_user_states_overrides_the_refusal(kind, stated):
    found = idealise(dict(_stepless())[kind], **{"polarity": None} | stated)
    assert len(found.amplitudes) == stated.get("levels", 2)
    assert said(found, "does not jump between clear levels") or said(found, "too few to fit")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_regular_gating_is_not_taken_for_hum(noise):
    truth = np.arange(30_000) // 100 % 2
    found = idealise(truth + np.random.default_rng(0).normal(0, noise, len(truth)))
    assert np.array_equal(found.levels, truth)


@pytest.mark.parametrize("frequency", [2e3, 1e4])
def test_the_filter_and_the_noise_are_measured(frequency):
    current, _ = made(
        BURSTY if frequency > 5e3 else BUSY,
        sampling=1e-5,
        samples=300_000,
        filter=frequency,
        noise=0.12,
    )
    found = idealise(current, sampling=1e-5)
    recorder = found.record().recorder
    assert recorder.filter == pytest.approx(frequency, rel=0.04)
    assert recorder.noise == pytest.approx(0.12, rel=0.04)
    hertz, power = np.transpose(recorder.spectrum)
    ratio = np.interp(frequency, hertz, power) / power[hertz < frequency / 3].mean()
    assert ratio == pytest.approx(0.5, abs=0.1)
    assert any("estimated from the shape" in note for note in found.notes)
    assert said(idealise(current, sampling=1e-5, filter=2 * frequency), "by the shape")


def test_with_too_much_noise_for_edges_the_filter_is_from_the_spectrum():
    current, truth = made(SLOW, sampling=2e-5, samples=200_000, filter=5e3, noise=0.7)
    found = idealise(current, sampling=2e-5)
    assert found.filter == pytest.approx(5e3, rel=0.2)
    assert found.calibration.smoothing < 1e3 and macro_f1(truth, found.levels) > 0.95


@pytest.mark.parametrize("method", ["threshold", "hmm"])
def test_the_recorder_repeats_the_idealisation(method):
    current, _ = made(SLOW, samples=30_000, noise=0.3, drift=1)
    found = idealise(-current, polarity="down", idealiser=method, hum="none")
    calibration = found.calibration
    baseline = calibration.baseline.over(slice(0, len(current)))
    stream = found.record().recorder.idealiser.stream(1e-4)
    runs = [stream.push((np.float32(-current) - baseline) / calibration.step), stream.finish()]
    assert np.array_equal(np.concatenate([np.repeat(*run) for run in runs]), found.levels)
    assert (calibration.smoothing is None) == (method == "hmm")


def test_sweeps_are_segments_each_with_its_own_baseline_and_phase_of_hum():
    current, truth = made(SLOW, noise=0.1, hum=0.5, samples=60_000)
    order = np.random.default_rng(0).permutation(30)
    shifts = np.random.default_rng(1).normal(0, 0.25, (30, 1))
    found = idealise(current.reshape(30, -1)[order] + shifts)
    assert np.mean(found.levels == truth.reshape(30, -1)[order].ravel()) > 0.999
    lengths = np.bincount(found.intervals.segment, found.intervals.duration)
    assert lengths == pytest.approx([0.2] * 30)


def test_sweeps_that_are_not_steady_are_questioned():
    current, truth = made(SLOW, noise=0.1, samples=40_000)
    late = np.arange(len(truth)) % 2000 > 1000
    assert said(idealise((current - 1.2 * truth * late).reshape(20, -1)), "not in a steady state")


@pytest.mark.parametrize(("jump", "levels"), [(0.5, None), (-1.2, None), (-8, None), (0.7, 2)])
def test_the_baseline_is_found_afresh_after_a_jump(jump, levels):
    current, truth = made(SLOW, noise=0.1, drift=1)
    found = idealise(current + jump * (np.arange(len(truth)) > 40_000), levels=levels)
    kept = usable(found)
    assert kept.mean() > 0.98 and np.mean(found.levels[kept] == truth[kept]) > 0.999
    assert said(found, "seems to jump")


def test_artefacts_missing_samples_and_exclusions_are_unusable(plain):
    current, truth = plain[0].copy(), plain[1]
    current[3000:3200] += 30 * np.exp(-np.arange(200) / 20)
    current[6000:6050] = -1e4
    current[9000:9400], current[11_000] = np.nan, np.inf
    with pytest.warns(IonchanWarning, match="401 samples are NaN or infinite, the first at 900 ms"):
        found = idealise(current, exclude=[(1.5, "1600 ms")])
    kept = usable(found)
    assert not kept[np.r_[3000:3050, 6000:6050, 9000:9400, 11_000, 15_000:16_000]].any()
    assert kept.sum() > 18_400 and np.mean(found.levels[kept] == truth[kept]) > 0.998
    intervals = found.intervals
    assert intervals.duration[intervals.usable].sum() == pytest.approx(kept.sum() * 1e-4)
    assert said(found, "beyond every level")


def test_a_clipped_signal_is_told_and_a_coarse_one_is_not(plain):
    assert said(idealise(np.minimum(plain[0], -1.3)), "clipped")
    coarse = idealise(np.round(8 * plain[0]).astype(np.int16))
    assert not coarse.warnings and np.mean(coarse.levels == plain[1]) > 0.999


def test_the_unit_of_current_does_not_matter(plain):
    assert np.array_equal(idealise(plain[0] * 1e-12).levels, idealise(plain[0]).levels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 1}, "counts the closed level"),
        ({"polarty": "up"}, "Did you mean 'polarity'"),
        ({"polarity": "upward"}, "Did you mean 'up'"),
        ({"sampling": None}, "time between samples"),
        ({"sampling": 20}, "with its unit"),
        ({"filter": 5}, "bare number is in hertz"),
        ({"hum": 55}, "Give 50, 60"),
        ({"smoothing": "-1 kHz"}, "above zero"),
        ({"exclude": "10-20"}, "not in the trace"),
        ({"exclude": "0-2s"}, "only 0 usable samples"),
        ({"exclude": ["soon"]}, "not a stretch of time"),
        ({"sweeps": 1}, "is for reading a file"),
    ],
)
def test_bad_options_are_refused(plain, options, message):
    with pytest.raises(InputError, match=message):
        idealise(plain[0], **options)


@pytest.mark.parametrize(
    ("current", "message"),
    [
        (np.full(1000, np.nan), "1,000 are NaN"),
        (np.zeros((1000, 2)), "transpose"),
        (np.zeros(0), "no samples"),
        (["a", "b"], "real numbers"),
    ],
)
def test_bad_arrays_are_refused(current, message):
    with pytest.raises(InputError, match=message):
        idealise(current)


@pytest.mark.parametrize(
    ("name", "least"), [("10", 0.983), ("78", 0.957), ("328", 0.95), ("985sined", 0.95)]
)
def test_labelled_traces_score_at_least_as_well_as_with_qub(traces, name, least):
    path = traces / f"outfinaltest{name}.csv"
    truth = np.loadtxt(path, delimiter=",", usecols=2).astype(int)
    found = ionchan.idealise(path, levels=int(truth.max()) + 1, polarity="up")
    assert macro_f1(truth, found.levels) >= least


@pytest.mark.parametrize(
    ("name", "levels", "step"),
    [("cluster.abf", 2, 6), ("test2.abf", 3, 3), ("two-channels.csv", 3, 2)],
)
def test_real_traces_need_no_options(traces, name, levels, step):
    assert np.diff(ionchan.idealise(traces / name).amplitudes) == pytest.approx(
        [step] * (levels - 1), rel=0.03
    )
