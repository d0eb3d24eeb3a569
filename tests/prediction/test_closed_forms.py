"""Predictions against closed forms and against the Q-matrix algebra of Markov mechanisms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm, null_space

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.prediction.moments import dwell_moments
from ionchan.prediction.steady import adjacent_open_means


def two_states(mean_open, mean_closed, dead_time, shapes=None):
    laws = [{}, {}] if shapes is None else [{"law": "gamma", "shape": k} for k in shapes]
    states = [State("O", "open", **laws[0]), State("C", "closed", **laws[1])]
    rates = [Rate("alpha", "O", "C", 1 / mean_open), Rate("beta", "C", "O", 1 / mean_closed)]
    return Problem(Mechanism(states, rates), Record(dead_time=dead_time))


def markov(rates):
    """From {"O1 C": rate}, where the names of open states start with O."""
    names = sorted({name for pair in rates for name in pair.split()})
    states = [State(name, "open" if name[0] == "O" else "closed") for name in names]
    steps = [Rate(pair, *pair.split(), value) for pair, value in rates.items()]
    return Problem(Mechanism(states, steps), Record(dead_time="50 us"))


@pytest.mark.filterwarnings("ignore:the .*-time .* misses its relative tolerance")
@pytest.mark.parametrize("shapes", [(1, 1), (2.5, 0.5), (0.1, 0.3), (10, 10), (40, 3)])
@pytest.mark.parametrize("dead_time", [(1e-4, 1.5e-4), (0, 2e-4), (7e-4, 0), (1e-8, 1e-8)])
def test_two_gamma_states(shapes, dead_time):
    """An apparent dwell is a detected sojourn, and a geometric number of missed and true ones."""
    means = (8e-4, 2.5e-4)
    problem = two_states(*means, ionchan.DeadTime(*dead_time), shapes)
    prediction = problem.predict()

    def partial(i, order, part):
        k, scale = shapes[i], means[i] / shapes[i]
        whole = scale**order * math.exp(math.lgamma(k + order) - math.lgamma(k))
        return whole * getattr(stats.gamma(k + order, scale=scale), part)(dead_time[i])

    for i, kind in enumerate(["open", "closed"]):
        first = [partial(i, order, "sf") / partial(i, 0, "sf") for order in (1, 2)]
        missed = [partial(1 - i, order, "cdf") for order in (0, 1, 2)]
        seen = partial(1 - i, 0, "sf")
        extra = (missed[1] + missed[0] * means[i]) / seen
        square = (
            missed[2] + 2 * missed[1] * means[i] + missed[0] * means[i] ** 2 * (1 + 1 / shapes[i])
        )
        variance = first[1] - first[0] ** 2 + square / seen + extra**2
        apparent, ideal = (prediction.moments.loc[view, kind] for view in ("apparent", "ideal"))
        assert apparent["mean_s"] == pytest.approx(first[0] + extra, rel=1e-8)
        assert apparent["sd_s"] == pytest.approx(math.sqrt(variance), rel=1e-8)
        root = math.sqrt(shapes[i])
        np.testing.assert_allclose(ideal, [means[i], means[i] / root, 2 / root], rtol=1e-8)

        curves, law = (
            prediction.curves.loc[kind],
            stats.gamma(shapes[i], scale=means[i] / shapes[i]),
        )
        np.testing.assert_allclose(curves["ideal_survivor"], law.sf(curves.index), atol=1e-7)
        np.testing.assert_allclose(
            curves["ideal_density_per_s"] * curves.index, law.pdf(curves.index) * curves.index,
            rtol=1e-6, atol=1e-7,
        )  # fmt: skip
        found = prediction.adjacent.loc["apparent"]
        mean_open = prediction.moments.loc[("apparent", "open"), "mean_s"]
        np.testing.assert_allclose(found[["open_before_s", "open_after_s"]], mean_open, rtol=1e-6)
    assert not prediction.correlations.any(axis=None)
    assert prediction.open_probability == pytest.approx(means[0] / sum(means), rel=1e-12)


def test_moments_of_a_nearly_constant_dwell():
    moments = dwell_moments(*conditions_of(two_states(1e-3, 1e-4, 0, (400, 1)), 1))
    found = [moments.mean("open"), moments.sd("open"), moments.skewness("open")]
    np.testing.assert_allclose(found, [1e-3, 1e-3 / 20, 2 / 20], rtol=1e-8)


@pytest.mark.parametrize("shape", [0.2, 1, 40])
def test_bursts_of_two_states(shape):
    mean_open, mean_closed, t_crit = 1e-3, 4e-4, 5e-4
    found = two_states(mean_open, mean_closed, 0, (2, shape)).predict(t_crit=t_crit).bursts
    gap = stats.gamma(shape, scale=mean_closed / shape).sf(t_crit)
    within = mean_closed * stats.gamma(shape + 1, scale=mean_closed / shape).cdf(t_crit)
    expected = np.array([1, mean_open + within, mean_open]) / gap
    np.testing.assert_allclose(found, [expected, expected], rtol=1e-6)


def test_bursts_that_never_end_are_left_out():
    prediction = two_states(1e-3, 1e-3, "50 us").predict(t_crit="1 s")
    assert prediction.bursts.empty
    assert "No apparent bursts" in str(prediction)


def test_ch82_against_its_q_matrix(specs):
    problem = ionchan.load(specs / "ch82.toml")
    prediction, (chain, _) = problem.predict(), conditions_of(problem, 1)
    q = np.zeros((5, 5))
    q[chain.layout.source, chain.layout.target] = chain.rate
    q -= np.diag(q.sum(axis=1))
    occupancy = null_space(q.T)[:, 0]
    occupancy /= occupancy.sum()
    np.testing.assert_allclose(prediction.states["occupancy"], occupancy, rtol=1e-7)
    np.testing.assert_allclose(prediction.states["mean_lifetime_s"], -1 / np.diag(q))

    a, f = slice(0, 2), slice(2, 5)
    entry = occupancy[f] @ q[f, a] / (occupancy[f] @ q[f, a]).sum()
    stay = np.linalg.inv(-q[a, a])
    to_closed, to_open = stay @ q[a, f], np.linalg.solve(-q[f, f], q[f, a])
    for kind, start, block in [("open", entry, a), ("closed", entry @ to_closed, f)]:
        taus, areas = prediction.components.loc[kind].to_numpy().T
        for time in (1e-5, 1e-3, 1e-2):
            survivor = (start @ expm(q[block, block] * time)).sum()
            assert areas @ np.exp(-time / taus) == pytest.approx(survivor, rel=1e-8)

    mean = (entry @ stay).sum()
    variance = 2 * (entry @ stay @ stay).sum() - mean**2
    for lag in (1, 2, 5):
        product = entry @ stay @ np.linalg.matrix_power(to_closed @ to_open, lag) @ stay
        found = prediction.correlations.loc[("ideal", lag), "open_open"]
        assert found == pytest.approx((product.sum() - mean**2) / variance, abs=1e-8)

    for row in prediction.adjacent.loc["ideal"].itertuples():
        ends = row.closed_from_s, min(row.closed_to_s, 1e4)
        after = entry @ to_closed @ (expm(q[f, f] * ends[0]) - expm(q[f, f] * ends[1])) @ to_open
        expected = [after.sum(), *[(after @ stay).sum() / after.sum()] * 2]
        np.testing.assert_allclose(
            [row.share, row.open_before_s, row.open_after_s], expected, rtol=1e-6
        )


def test_an_exit_with_its_own_mean_changes_the_lifetime(specs):
    states = ionchan.load(specs / "mixed-laws.toml").predict().states
    assert states.loc["O2", "mean_lifetime_s"] == pytest.approx(0.3 / 500 + 0.7 * 1.2e-3)


def test_an_exponential_exit_with_its_own_mean_is_not_markov():
    problem = markov({"O C1": 1000, "O C2": 500, "C1 O": 300, "C2 O": 2000})
    rates = [Rate("own", "O", "C1", 1000, mean="5 ms"), *problem.mechanism.rates[1:]]
    prediction = Problem(Mechanism(problem.mechanism.states, rates), problem.records).predict()
    assert list(prediction.components.index.unique("class")) == ["closed"]
    np.testing.assert_allclose(prediction.components, [[1 / 2000, 1 / 3], [1 / 300, 2 / 3]])


def test_complex_and_defective_eigenvalues_give_no_components(specs):
    prediction = ionchan.load(specs / "irreversible-cycle.toml").predict()
    assert prediction.components.empty
    assert "complex" in prediction.notes[0]
    assert "repeated" in prediction.notes[1]
    np.testing.assert_allclose(
        prediction.moments.loc["ideal", "closed"], [4e-4, 2e-4 * 2**0.5, 2**0.5]
    )


def test_equal_time_constants_in_parallel_are_one_component():
    problem = markov({"C O1": 100, "C O2": 300, "O1 C": 2000, "O2 C": 2000})
    np.testing.assert_allclose(problem.predict().components.loc["open"], [[5e-4, 1]])


def test_steps_in_series_have_a_negative_area():
    problem = markov({"C O1": 100, "O1 O2": 3000, "O2 C": 1000})
    np.testing.assert_allclose(
        problem.predict().components.loc["open"], [[1 / 3000, -0.5], [1e-3, 1.5]]
    )


def test_moments_of_a_very_stiff_mechanism():
    problem = markov({"O C1": 1e3, "C1 O": 1e6, "C1 C2": 1e-2, "C2 C1": 1e-3})
    moments = dwell_moments(*conditions_of(problem, 1, ideal=True))
    assert moments.mean("closed") == pytest.approx(1e-6 * (1 + 1e-2 / 1e-3), rel=1e-6)


def test_a_range_with_no_closings_has_no_mean():
    conditions = conditions_of(two_states(1e-3, 1e-3, "100 us"), 1)
    found = adjacent_open_means(*conditions, [(0, 5e-5), (0, math.inf)])
    np.testing.assert_allclose(found.probability, [0, 1])
    np.testing.assert_allclose(found.mean, [math.nan, 2e-3 * math.exp(0.1) - 1e-3])
    with pytest.raises(ionchan.InputError, match="lower < upper"):
        adjacent_open_means(*conditions, [(1e-3, 1e-4)])
