"""Steady predictions for sub-levels, patches and heavy tails."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ionchan
from ionchan import DeadTime, Mechanism, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.prediction.moments import _by_series, dwell_moments, own_dead_time
from ionchan.records import apparent_dwells

T_CRIT = 1e-3


@pytest.fixture(scope="module", params=["sub-conductance.toml", "three-channels.toml"])
def case(request, specs):
    problem = ionchan.load(specs / request.param)
    dwells = apparent_dwells(problem.simulate(400_000, seed=1), "60 us", by_level=True)
    return problem.predict(t_crit=T_CRIT), dwells.duration[:-1], dwells.level[:-1]


def close(found, values):
    """To within four standard errors, taken from batches since dwells are correlated."""
    means = [batch.mean() for batch in np.array_split(values, 40)]
    return abs(found - np.mean(means)) < 4 * stats.sem(means)


def test_each_class_has_the_simulated_mean_occupancy_and_correlations(case):
    prediction, times, level = case
    for name, row in prediction.classes.iterrows():
        own = times[level == row["level"]]
        assert close(prediction.moments.loc[("apparent", name), "mean_s"], own)
        assert close(0, times * ((level == row["level"]) - row["apparent_occupancy"]))
        scaled = stats.zscore(own)
        for lag in (1, 2):
            found = prediction.correlations.loc[("apparent", lag), f"{name}_{name}"]
            assert close(found, scaled[:-lag] * scaled[lag:])


def test_an_opening_runs_through_all_open_levels(case):
    prediction, times, level = case
    closed = np.flatnonzero(level == 0)
    openings = np.add.reduceat(times * (level > 0), closed)[:-1]
    closings = times[closed]
    for _, row in prediction.adjacent.loc["apparent"].query("share > 0.05").iterrows():
        within = (closings >= row["closed_from_s"]) & (closings < row["closed_to_s"])
        assert close(row["open_after_s"], openings[within[:-1]])
        assert close(row["open_before_s"], openings[within[1:]])
    gaps = np.flatnonzero(closings > T_CRIT)
    burst = prediction.bursts.loc["apparent"]
    assert close(burst["openings"], np.diff(gaps))
    assert close(burst["open_time_s"], np.add.reduceat(np.append(openings, 0), gaps)[:-1])


def test_a_patch_has_binomial_occupancies(specs):
    prediction = ionchan.load(specs / "three-channels.toml").predict()
    weights = np.array([2000 / 150, 1, 6000 / 700])
    chance = weights[2] / weights.sum()
    assert prediction.open_probability == pytest.approx(chance)
    assert_allclose(prediction.classes["occupancy"], stats.binom(3, chance).pmf([3, 2, 1, 0]))
    assert prediction.components.loc["3 open", "time_constant_s"].item() == pytest.approx(1 / 2100)
    assert len(prediction.figure().axes) == 10


@pytest.mark.parametrize("name", ["mixed-laws.toml", "gamma-singular.toml", "sub-conductance.toml"])
def test_the_series_for_heavy_tails_agrees_with_the_circle(specs, name):
    chain, dead_time = conditions_of(ionchan.load(specs / name), 1)
    limits = {side: own_dead_time(chain.layout, dead_time, side) for side in chain.layout.classes}
    series, error = _by_series(chain, limits)
    for side, matrices in dwell_moments(chain, dead_time).matrices.items():
        sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        assert_allclose(series[side] / sizes, matrices / sizes, atol=1e-8)
    assert error < 1e-6


@pytest.mark.parametrize(
    ("law", "shape", "truth"),
    [
        ("weibull", 0.2, stats.weibull_min(0.5, scale=1e-3 / 2)),
        ("lognormal", 0.5, stats.lognorm(np.log(3) ** 0.5, scale=1e-3 / 3**0.5)),
    ],
)
def test_heavy_tails_are_predicted(law, shape, truth):
    states = [State("O", "open", law=law, shape=shape), State("C", "closed")]
    mechanism = Mechanism(states, [Rate("a", "O", "C", 1e3), Rate("b", "C", "O", 4e3)])
    record = Record(dead_time=DeadTime(1e-4, 5e-5), t_crit=T_CRIT)
    problem = Problem(mechanism, record)
    prediction = problem.predict()
    mean, variance, skewness = truth.stats("mvs")
    assert_allclose(prediction.moments.loc["ideal", "open"], [mean, variance**0.5, skewness])
    curves = prediction.curves.loc["open"]
    assert_allclose(curves["ideal_survivor"], truth.sf(curves.index), atol=1e-7)
    times = problem.simulate(200_000, seed=2).duration
    assert close(prediction.moments.loc[("apparent", "open"), "mean_s"], times[::2])
    assert close(prediction.moments.loc[("apparent", "closed"), "mean_s"], times[1::2])

    jump = Problem(mechanism, replace(record, t_crit=None, vectors=None, start="C")).predict()
    assert jump.relaxation["open_probability"].iloc[-1] == pytest.approx(0.8, abs=0.01)
