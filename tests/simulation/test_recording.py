"""Classes, channels, sweeps, sampling and the recorder, against closed forms and scipy.signal."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, signal, stats

import ionchan
from ionchan import Record
from ionchan.experiment.recorder import Recorder
from ionchan.model.chain import lay_out
from ionchan.records import apparent_dwells
from ionchan.records.amplifier import Filter, false_event_rate, suggest_dead_time
from ionchan.simulation.current import CHUNK, current_chunks, noise_chunks
from ionchan.simulation.recording import record_steady, record_sweeps
from tests import scipy_recorder

STEP = 1e-5


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def chain_of(specs):
    def chain(name, **options):
        mechanism = ionchan.load(specs / f"{name}.toml").mechanism
        return lay_out(mechanism, {"agonist": 30e-6}, None, **options).chain()

    return chain


def generator_of(chain):
    layout = chain.layout
    rates = np.zeros((len(layout.states),) * 2)
    np.add.at(rates, (layout.source, layout.target), chain.rate)
    return rates - np.diag(rates.sum(axis=1))


def levels_at(sweeps, time):
    found = []
    for first, last in zip(sweeps.segment_offsets, sweeps.segment_offsets[1:], strict=False):
        found.append(
            sweeps.level[first + np.searchsorted(sweeps.duration[first:last].cumsum(), time)]
        )
    return np.array(found)


@pytest.mark.parametrize("poles", [4, 8])
def test_the_current_is_that_of_an_analogue_filter_across_chunks(rng, poles):
    levels, times = scipy_recorder.path(rng, 2500)
    fine = STEP / 40
    times = np.ceil(times / fine) * fine
    sections = signal.bessel(poles, 1e4, norm="mag", fs=1 / fine, output="sos")
    ideal = np.repeat(levels - 1.0, np.rint(times / fine).astype(int))
    expected = 1 + signal.sosfilt(sections, ideal)[::40]
    recorder = Recorder(1e4, poles=poles)
    times[0] += recorder.analogue.delay - fine / 2
    blocks = zip(np.array_split(levels, 7), np.array_split(times, 7), strict=True)
    found = np.concatenate(list(current_chunks(blocks, np.array([0.0, 1]), recorder, STEP, rng)))
    assert len(expected) > 1.5 * CHUNK
    assert found[: len(expected)] == approx(expected, abs=2e-3)


def test_a_gaussian_filter_halves_the_power_at_its_frequency():
    filter, times = Filter(2e3, "gaussian"), np.linspace(-1e-3, 1e-3, 2001)
    impulse = np.diff(filter.step(times))
    assert abs(impulse @ np.exp(2j * np.pi * 2e3 * times[1:])) ** 2 == approx(0.5, abs=1e-4)
    assert filter.gain(2e3) ** 2 == approx(0.5)


@pytest.mark.parametrize("rising", [None, 3e3])
def test_noise_has_the_spectrum_and_the_tails_of_real_noise(rng, rising):
    amplifier = scipy_recorder.Amplifier(noise=1, rising=rising)
    recorder = Recorder(1e4, 1, spectrum=rising and amplifier.spectrum())
    chunks = noise_chunks(recorder, STEP, rng)
    ours = np.concatenate([next(chunks) for _ in range(60)])
    powers = [signal.welch(x, nperseg=128)[1][2:30] for x in (ours, amplifier.hiss(rng, 400_000))]
    assert powers[0] == approx(powers[1], rel=0.07)
    assert (ours > 3).mean() == approx(stats.norm.sf(3), rel=0.06)


def test_false_events_are_as_many_as_predicted(rng):
    noise = scipy_recorder.Amplifier(noise=0.22, sampling=4e-6).hiss(rng, 1_500_000)
    found = scipy_recorder.runs((noise > 0.5).astype(int), 4e-6)
    for time in (2e-6, 22e-6, 42e-6):
        count = (found.duration[found.is_open] > time).sum()
        assert count == approx(6 * false_event_rate(Filter(1e4), 0.22, time), rel=0.2)


def test_more_noise_calls_for_a_longer_dead_time():
    quiet, noisy = (suggest_dead_time(Filter(1e4), noise, STEP) for noise in (0.1, 0.2))
    assert (quiet.dead_time, noisy.dead_time) == (4e-5, 6e-5)
    assert quiet.false_rate < 1e-3 < noisy.false_rate <= 1
    assert suggest_dead_time(Filter(1e4), 0.2, STEP, smoothing=2e3).false_rate < 1e-3


@pytest.mark.parametrize("noise", [None, 0.1, 0.25])
def test_dwells_are_those_of_a_recorder_written_separately(rng, chain_of, noise):
    path = scipy_recorder.path(rng, 60_000)
    if noise is None:
        theirs = scipy_recorder.runs(scipy_recorder.on_grid(*path, STEP), STEP)
    else:
        theirs = scipy_recorder.Amplifier(noise=noise).record(rng, *path)
    theirs = apparent_dwells(theirs, 25e-6)
    record = Record(dead_time="25 us", sampling=STEP, recorder=noise and Recorder(1e4, noise))
    ours = record_steady(chain_of("sampled"), record, 100_000, rng)
    assert ours.is_open[::2].all() and not ours.is_open[1::2].any()
    edges = np.array([2.5, 3.5, 4.5, 5.5, 7.5, 12.5, 30.5, 80.5, 200.5, 1e9]) * STEP
    for side in (True, False):
        counts = [np.histogram(x.duration[x.is_open == side], edges)[0] for x in (ours, theirs)]
        assert stats.chi2_contingency(counts).pvalue > 1e-3


def test_durations_measured_between_samples_agree_with_fine_sampling(rng, chain_of):
    fine = Record(dead_time="51 us", sampling=2e-6, recorder=Recorder(1e4, 0.1))
    records = [fine, replace(fine, sampling="none")]
    whole, between = (record_steady(chain_of("sampled"), r, 20_000, rng).duration for r in records)
    assert len(np.unique(between)) == len(between)
    edges = np.array([51, 61, 81, 121, 301, 1001, 1e9]) * 1e-6
    counts = [np.histogram(times, edges)[0] for times in (whole, between)]
    assert stats.chi2_contingency(counts).pvalue > 1e-3


def test_memory_does_not_grow_with_the_length_of_the_trace(rng, chain_of):
    record, chain = (
        Record(dead_time="5 ms", sampling=STEP, recorder=Recorder(1e4)),
        chain_of("sampled"),
    )
    record = replace(record, dead_time="2 ms")
    record_steady(chain, record, 10, rng)
    tracemalloc.start()
    seconds = record_steady(chain, record, 8000, rng).duration.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seconds / STEP > 1e7 and peak < 4e6


@pytest.mark.parametrize("recorder", [None, Recorder(1e5, 0.05)])
@pytest.mark.parametrize(("name", "channels"), [("sub-conductance", 1), ("three-channels", 3)])
def test_each_level_has_its_share_of_the_time(rng, chain_of, name, channels, recorder):
    chain = chain_of(name, channels=channels)
    occupancy = linalg.null_space(generator_of(chain).T)[:, 0]
    record = Record(dead_time=0, sampling=recorder and 2e-6, recorder=recorder)
    found = record_steady(chain, record, 60_000, rng)
    shares = np.bincount(found.level, found.duration) / found.duration.sum()
    assert shares == approx(np.bincount(chain.layout.level, occupancy / occupancy.sum()), abs=0.015)
    assert np.diff(found.level).all()


@pytest.mark.parametrize(
    "settings", [{}, {"sampling": STEP}, {"sampling": STEP, "recorder": Recorder(2e4, 0.05)}]
)
@pytest.mark.parametrize("channels", [1, 2])
def test_sweeps_follow_the_matrix_exponential_into_a_final_state(rng, specs, settings, channels):
    mechanism = ionchan.load(specs / "jump.toml").mechanism.markov()
    start = {"R": 0.8, "D": 0.2}
    chain = lay_out(mechanism, {"agonist": 3e-5}, None, channels=channels, start=start).chain()
    lengths = np.resize([0.012, 0.02], 4000)
    sweeps = record_sweeps(chain, Record(dead_time=0, **settings), lengths, rng)
    assert np.bincount(sweeps.segment, sweeps.duration) == approx(lengths)
    assert sweeps.duration.min() > 0
    delay = settings["recorder"].analogue.delay if "recorder" in settings else 0
    for time in (0.5e-3, 2e-3, 10e-3):
        expected = chain.start @ linalg.expm(generator_of(chain) * (time - delay))
        assert levels_at(sweeps, time).mean() == approx(expected @ chain.layout.level, abs=0.03)


def test_segments_of_a_steady_record(rng, chain_of):
    lengths = np.full(3000, 5e-3)
    found = record_sweeps(chain_of("sampled"), Record(dead_time=0), lengths, rng)
    assert np.bincount(found.segment, found.duration) == approx(lengths)
    assert levels_at(found, 1e-6).mean() == approx(15 / 36, abs=0.03)


def test_a_sweep_keeps_the_briefest_first_sojourn(rng):
    states = [ionchan.State("C", "closed", law="gamma", shape=0.05), ionchan.State("O", "open")]
    mechanism = ionchan.Mechanism(states, [ionchan.Rate("a", "C", "O", 1000)])
    chain = lay_out(mechanism, {}, None, start="C").chain()
    sweeps = record_sweeps(chain, Record(dead_time=0), np.ones(2000), rng)
    assert sweeps.is_open.tolist() == [False, True] * 2000
    assert stats.kstest(sweeps.duration[::2], stats.gamma(0.05, scale=0.02).cdf).pvalue > 1e-3


def test_long_quiet_closings_keep_their_length_and_cost_nothing(rng, specs):
    """These closings would be 10¹¹ samples."""
    mechanism = ionchan.load(specs / "sampled.toml").mechanism.with_values({"k2": 1e-3})
    record = Record(dead_time="50 us", sampling=STEP, recorder=Recorder(1e4, 0.05))
    found = record_steady(lay_out(mechanism, {}, None).chain(), record, 3000, rng)
    gaps = found.duration[found.duration > 0.1]
    assert not found.is_open[found.duration > 0.1].any()
    assert gaps.mean() == approx(1000 / 0.75, rel=0.15)


def test_gaps_beyond_t_crit_stay_near_the_real_ones(rng, specs):
    mechanism = ionchan.load(specs / "sampled.toml").mechanism.with_values({"k2": 1e-3})
    record = Record(dead_time="80 us", t_crit="2 ms", sampling=STEP, recorder=Recorder(1e4, 0.15))
    found = record_steady(lay_out(mechanism, {}, None).chain(), record, 3000, rng, gap=0.012)
    assert found.duration[found.duration > 2e-3 + 8e-3 * found.is_open].mean() == approx(
        0.022, rel=0.15
    )


@pytest.mark.parametrize(("amplitudes", "level"), [((0, 1, 3), None), ((0, 1, 2), 2)])
def test_levels_that_a_mechanism_merges_are_merged_as_the_data_are(
    rng, chain_of, amplitudes, level
):
    size, levels, times = amplitudes[-1], *scipy_recorder.path(rng, 40_000)
    current = scipy_recorder.Amplifier(noise=0.2).trace(rng, size * levels, times)
    found = np.abs(np.subtract.outer(current, amplitudes)).argmin(axis=1)
    theirs = apparent_dwells(scipy_recorder.runs(found, STEP), 45e-6)
    recorder = Recorder(1e4, 0.2, idealiser={"amplitudes": amplitudes}, open_level=level)
    record = Record(dead_time="45 us", sampling=STEP, recorder=recorder)
    ours = record_steady(chain_of("sampled"), record, 50_000, rng)
    edges = np.array([4.5, 6.5, 8.5, 12.5, 30.5, 80.5, 200.5, 1e9]) * STEP
    for side in (True, False):
        counts = [np.histogram(x.duration[x.is_open == side], edges)[0] for x in (ours, theirs)]
        assert stats.chi2_contingency(counts).pvalue > 1e-3


@pytest.mark.parametrize("butterworth", [False, True])
@pytest.mark.parametrize("digital", [None, 3000])
def test_filters_in_series_have_the_step_response_and_delay_of_scipys(butterworth, digital):
    amplifier = scipy_recorder.Amplifier(
        4000, sampling=2e-6, poles=4, butterworth=butterworth, digital=digital
    )
    kind = "butterworth" if butterworth else "bessel"
    further = [{"filter": digital, "kind": "gaussian"}] if digital else None
    series = Recorder(4000, kind=kind, poles=4, further_filters=further).analogue
    response = amplifier.filtered(np.repeat([0.0, 1.0], [4000, 8000]))
    times = 2e-6 * np.arange(-500, 1000)
    assert series.step(times - series.delay) == pytest.approx(response, abs=3e-3)
