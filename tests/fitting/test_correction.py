"""The correction for a recorder, on records from one that was written separately.

Each test holds for nearly any seed. tests/validation/test_recorder.py measures coverage.
"""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import ionchan
from ionchan import DwellLists, Intervals, Problem, Record
from ionchan.fitting.correction import correct
from ionchan.fitting.estimate import corrected
from ionchan.fitting.fit import FitSettings, fit
from ionchan.records import apparent_dwells
from tests.scipy_recorder import Amplifier, on_grid, path, runs

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

FAR = 4.0
"""In standard errors. Chance takes one of a few rates so far about once in a thousand records."""
SEED = 0


@pytest.fixture(scope="module")
def mechanism(specs):
    return ionchan.load(specs / "sampled.toml").mechanism


def recorded(amplifier, stated=None, visits=30_000, seed=0, dead_time="25 us", **keys):
    rng = np.random.default_rng([SEED, seed])
    recorder = {"filter": amplifier.filter, "noise": amplifier.noise, **(stated or {})}
    data = amplifier.record(rng, *path(rng, visits))
    return Record(data, dead_time=dead_time, recorder=recorder, **keys)


def misses(mechanism, records):
    """In standard errors, the largest correction and the worst miss after it; and the result."""
    plain = fit(Problem(mechanism, records), FitSettings())
    result, free = corrected(plain, correct(plain)), mechanism.free
    truth = np.array([mechanism.values[name] for name in free])
    found, errors = result.params[free], result.bse[free] / result.params[free]
    moved, missed = (
        np.abs(np.log(found / other)) / errors for other in (plain.params[free], truth)
    )
    return np.max(moved.to_numpy()), np.max(missed.to_numpy()), result


@pytest.mark.parametrize("noise", [0.1, 0.2])
def test_it_finds_the_rates_that_the_ordinary_fit_misses(mechanism, noise):
    moved, after, result = misses(mechanism, recorded(Amplifier(noise=noise), visits=40_000))
    assert moved > 2 and after < FAR and result.converged


def test_a_perfect_recorder_changes_nothing_but_adds_the_simulations_error(mechanism):
    """The rates must be well determined, or the observed information is not the expected one."""
    perfect = Record(dead_time="25 us", sampling="5 us", recorder={"filter": "5 MHz"})
    record = perfect.with_data(Problem(mechanism, perfect).simulate(5000, seed=SEED))
    plain = fit(Problem(mechanism, record), FitSettings())
    results = [corrected(plain, correct(plain, seed=seed)) for seed in range(4)]
    assert all((np.abs(result.params - plain.params) < plain.bse).all() for result in results)
    # The errors are themselves simulated, and scatter by about a tenth from seed to seed.
    ratio = np.mean([result.bse / plain.bse for result in results], axis=0)
    assert ratio == approx(np.sqrt(1 + 1 / 20), rel=0.15)


def test_it_is_seeded(mechanism):
    plain = fit(Problem(mechanism, recorded(Amplifier(), visits=5000)), FitSettings())
    first, again, other = (correct(plain, seed=seed).values for seed in (1, 1, 2))
    assert first == again != other


def test_records_with_different_recorders_and_none_and_lists(mechanism):
    slow = Amplifier(filter=4e3, noise=0.12, sampling=2.5e-5, poles=4)
    unordered = recorded(Amplifier(noise=0.15), seed=2, visits=10_000)
    dwells = apparent_dwells(unordered.data, "25 us")
    lists = DwellLists(*(dwells.duration[:-1][dwells.is_open[:-1] == o] for o in (True, False)))
    bare = Record(dead_time="50 us")
    records = [
        recorded(Amplifier(), visits=20_000, t_crit="1 ms"),
        recorded(slow, {"poles": 4}, seed=1, dead_time="75 us"),
        unordered.with_data(lists),
        bare.with_data(Problem(mechanism, bare).simulate(1000, seed=SEED)),
    ]
    moved, after, _ = misses(mechanism, records)
    assert moved > 2 and after < FAR


def test_coloured_noise_is_corrected_for_if_its_spectrum_is_given(mechanism):
    amplifier = Amplifier(noise=0.2, falling=2000)
    unstated = misses(mechanism, recorded(amplifier))[2].params
    assert (
        max(abs(np.log(unstated[name] / mechanism.values[name])) for name in mechanism.free) > 0.1
    )
    assert misses(mechanism, recorded(amplifier, {"spectrum": amplifier.spectrum()}))[1] < FAR


def test_a_filter_stated_too_low_overcorrects_at_a_short_dead_time_and_says_so(mechanism):
    result = misses(mechanism, recorded(Amplifier(), {"filter": 8e3}))[2]
    assert result.params["beta"] > 1.1 * mechanism.values["beta"]
    assert "rise time" in result.warnings[-1] and "try 50 us" in result.warnings[-1]


def test_a_large_correction_is_to_be_confirmed(mechanism):
    result = misses(mechanism, recorded(Amplifier(noise=0.25)))[2]
    assert result.warnings[-1].code == "correction-large" and "try 90 us" in result.warnings[-1]


def test_a_recorder_that_cannot_have_made_the_record_does_not_settle(mechanism):
    result = misses(mechanism, recorded(Amplifier(), {"noise": 0.45}, visits=8000))[2]
    assert not result.converged and "did not settle" in result.warnings[-1]
    assert result.bse.isna().all() and result.params.equals(result.uncorrected.params)


def test_the_dead_time_is_lengthened_until_the_correction_settles(mechanism, tmp_path):
    record = recorded(Amplifier(), {"noise": 0.3}, visits=8000)
    result = Problem(mechanism, record).fit(starts=1)
    assert result.converged and "dead-time-lengthened" in [text.code for text in result.warnings]
    result.save(tmp_path)
    stored = ionchan.load_result(tmp_path)
    assert stored.problem.records[0].dead_time.open > record.dead_time.open
    assert stored.params.equals(result.params)


def rates_of(mechanism):
    names = [state.name for state in mechanism.states]
    rates = np.zeros((len(names),) * 2)
    for rate in mechanism.rates:
        value = mechanism.values[rate.name] * (3e-5 if rate.ligand else 1)
        rates[names.index(rate.source), names.index(rate.target)] = value
    return rates


def test_sub_levels(specs):
    mechanism = ionchan.load(specs / "sub-conductance.toml").mechanism.markov()
    rng = np.random.default_rng(SEED)
    levels, times = path(rng, 20_000, rates_of(mechanism), np.array([0, 0, 1, 2]))
    data = Amplifier(filter=5e3, noise=0.15, sampling=2e-5).record(rng, levels, times)
    record = Record(data, dead_time="60 us", recorder={"filter": 5e3, "noise": 0.15})
    moved, after, result = misses(mechanism, record)
    assert moved > 2 and after < FAR and "in proportion to its level" in result.warnings[-1]


def test_several_channels(specs):
    mechanism, rng = (
        ionchan.load(specs / "three-channels.toml").mechanism,
        np.random.default_rng(SEED),
    )
    amplifier = Amplifier(filter=5e3, noise=0.2, sampling=2e-5)
    quiet, samples = replace(amplifier, noise=0), 250_000
    paths = [path(rng, 12_000, rates_of(mechanism), np.array([0, 0, 1])) for _ in range(2)]
    current = sum(quiet.trace(rng, *one)[:samples] for one in paths) + amplifier.hiss(rng, samples)
    data = runs(np.clip(np.rint(current), 0, 2), 2e-5)
    record = Record(data, dead_time="60 us", channels=2, recorder={"filter": 5e3, "noise": 0.2})
    moved, after, _ = misses(mechanism, record)
    assert moved > 2 and after < FAR


def test_sweeps_are_corrected_for_the_filters_delay_too(specs):
    mechanism, rng = (
        ionchan.load(specs / "jump.toml").mechanism.markov(),
        np.random.default_rng(SEED),
    )
    rates, amplifier = rates_of(mechanism), Amplifier(filter=3e3, noise=0.12, sampling=4e-5)
    rates[3, 0], samples, count = 1e-9, 400, 1000
    noise, sweeps = amplifier.hiss(rng, samples * count).reshape(count, -1), []
    for hiss in noise:
        levels, times = path(rng, 200, rates, np.array([0, 0, 1, 0]))
        times = np.diff(np.minimum(times.cumsum(), 0.017), prepend=0)
        current = amplifier.filtered(on_grid(levels, times, 5e-6))[:samples] + hiss
        sweeps.append(runs((current > 0.5).astype(int), 4e-5))
    data = Intervals(
        np.concatenate([sweep.duration for sweep in sweeps]),
        np.concatenate([sweep.is_open for sweep in sweeps]),
        segment=np.repeat(np.arange(count), [len(sweep) for sweep in sweeps]),
    )
    keys = {"start": "R", "concentrations": {"agonist": 3e-5}, "dead_time": "80 us"}
    moved, after, _ = misses(
        mechanism, Record(data, recorder={"filter": 3e3, "noise": 0.12}, **keys)
    )
    assert moved > 2 and after < FAR
