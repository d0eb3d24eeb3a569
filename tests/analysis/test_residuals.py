import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import ionchan
from ionchan import DwellLists, Intervals, Mechanism, Problem, Rate, Record, State
from ionchan.fitting.residuals import misfit_warnings, misfits, residuals
from ionchan.likelihood import observation, product

P_VALUES = ["p_open", "p_closed", "p_ljung_box"]


def mechanism(rates, **shapes):
    """From rates such as ``{"O1 C1": 2500}``, and the gamma shapes of some states."""
    names = dict.fromkeys(" ".join(rates).split())
    laws = {name: {"law": "gamma", "shape": shape} for name, shape in shapes.items()}
    return Mechanism(
        [State(n, "open" if n[0] == "O" else "closed", **laws.get(n, {})) for n in names],
        [Rate(pair.replace(" ", "_"), *pair.split(), value) for pair, value in rates.items()],
    )


TWO_GATEWAYS = {
    "O1 C1": 2500, "C1 O1": 3000, "O2 C2": 200, "C2 O2": 100, "C1 C2": 500, "C2 C1": 60,
}  # fmt: skip
SEMI_MARKOV = mechanism(TWO_GATEWAYS, O1=2, O2=3, C1=0.7)
DEAD_TIME = {"open": "120 us", "closed": "150 us"}


def simulated(truth, dwells, seed, dead_time=DEAD_TIME):
    return Problem(truth, Record(dead_time=dead_time)).simulate(dwells, seed=seed)


def alternating(durations):
    return Intervals(np.asarray(durations), np.resize([True, False], len(durations)))


def test_a_two_state_channel_has_the_closed_form():
    record = Record(alternating([1e-3, 2e-3, 3e-3, 9e-3, 5e-4, 1.0]), dead_time=0, t_crit="4 ms")
    found = residuals(Problem(mechanism({"O C": 1000, "C O": 200}, O=2), record))
    opens = stats.gamma.cdf([1e-3, 3e-3, 5e-4], 2, scale=5e-4)
    assert found.values("open") == pytest.approx(opens, abs=1e-8)
    assert found.values("shut") == pytest.approx([np.expm1(-0.4) / np.expm1(-0.8)], abs=1e-8)
    assert np.isnan(found.table.loc[1, "p_ljung_box"])


@pytest.mark.parametrize("vectors", ["chs", "equilibrium"])
def test_a_markov_channel_agrees_with_matrix_exponentials(vectors):
    q = np.array([[0, 0, 2500, 0], [0, 0, 0, 200], [3000, 0, 0, 500], [0, 100, 60, 0]], float)
    q -= np.diag(q.sum(axis=1))
    stay, leave = [q[:2, :2], q[2:, 2:]], [q[:2, 2:], q[2:, :2]]
    t_crit, start = 2e-3, linalg.null_space(q.T)[2:, 0] @ leave[1]
    if vectors == "chs":
        start = start @ linalg.solve(stay[0], leave[0]) @ linalg.expm(stay[1] * t_crit)
        start = start @ linalg.solve(stay[1], leave[1])
    truth = mechanism(TWO_GATEWAYS)
    record = Record(simulated(truth, 200, 1, 0), dead_time=0, t_crit=t_crit, vectors=vectors)

    expected = [[], []]
    for group in np.split(record.dwells.durations, record.dwells.offsets[1:-1]):
        vector = start
        for n, time in enumerate(group):
            side, vector = n % 2, vector / vector.sum()
            cut = (vector @ linalg.expm(stay[1] * t_crit)).sum() if side else 0
            vector = vector @ linalg.expm(stay[side] * time)
            expected[side].append((1 - vector.sum()) / (1 - cut))
            vector = vector @ leave[side]
    found = residuals(Problem(truth, record))
    assert found.values("open") == pytest.approx(expected[0], abs=1e-7)
    assert found.values("closed") == pytest.approx(expected[1], abs=1e-7)


@pytest.mark.parametrize("t_crit", [None, "1 ms", "10 ms"])
def test_the_right_mechanism_passes(t_crit):
    """Over 100 records the pooled residuals are uniform, and so are the p-values of each test."""
    records = [
        Record(simulated(SEMI_MARKOV, 2000, seed), dead_time=DEAD_TIME, t_crit=t_crit)
        for seed in range(100)
    ]
    found = residuals(Problem(SEMI_MARKOV, records))
    for kind in ("open", "closed"):
        pooled = np.concatenate([found.values(kind, record=n) for n in found.table.index])
        assert stats.kstest(pooled, "uniform").pvalue > 0.002
    for column in P_VALUES:
        assert stats.kstest(found.table[column], "uniform").pvalue > 0.002


def test_memory_that_outlasts_a_gap_is_not_held_against_the_right_mechanism():
    rates = {"O1 C1": 3000, "C1 O1": 200, "O2 C2": 300, "C2 O2": 200, "C1 C2": 2, "C2 C1": 2}
    modes = mechanism(rates)
    record = Record(simulated(modes, 4000, 0), dead_time=DEAD_TIME, t_crit="2 ms")
    found = residuals(Problem(modes, record))
    assert acorr_ljungbox(found.values("open"), [10])["lb_pvalue"].item() < 1e-10
    assert found.table.loc[1, "p_ljung_box"] > 0.01


@pytest.mark.parametrize("t_crit", [None, "3 ms"])
def test_a_wrong_shape_fails(t_crit):
    record = Record(simulated(SEMI_MARKOV, 5000, 0), dead_time=DEAD_TIME, t_crit=t_crit)
    found = residuals(Problem(SEMI_MARKOV.with_values({"O2.shape": 1}), record))
    assert found.table.loc[1, "p_open"] < 1e-6
    assert "does not account for the open times" in str(found)


def test_the_verdict_names_the_record_that_fails():
    truths = [SEMI_MARKOV, SEMI_MARKOV.with_values({"O2.shape": 1})]
    records = [Record(simulated(truth, 5000, 0), dead_time=DEAD_TIME) for truth in truths]
    failures = misfits(residuals(Problem(SEMI_MARKOV, records)))
    assert failures[0] == "the open times of record 2"
    assert all(failure.endswith("of record 2") for failure in failures)


def test_a_warning_gives_the_size_and_the_direction_of_a_misfit():
    """Exponentials whose rates differ twofold are furthest apart by 1/2 − 1/4."""
    truth = mechanism({"O C": 2000, "C O": 300})
    record = Record(simulated(truth, 200_000, 0, 0), dead_time=0)
    assert misfit_warnings(Problem(truth, record)) == []
    (gross,) = misfit_warnings(Problem(truth.with_values({"O_C": 1000}), record))
    assert re.search(r"open times \(too many are short, by (24|25)\.\d% of all", gross)
    (slight,) = misfit_warnings(Problem(truth.with_values({"C_O": 310}), record))
    assert "closed times (too many are long, by 1." in slight and "slight" in slight
    assert "slight" not in gross


@pytest.mark.parametrize("dwells", [40, 204, 3000])
def test_kolmogorov_smirnov_is_that_of_scipy(dwells):
    found = residuals(
        Problem(SEMI_MARKOV, Record(simulated(SEMI_MARKOV, dwells, 1), dead_time=DEAD_TIME))
    )
    expected = stats.kstest(found.values("open"), "uniform")
    assert found.table.loc[1, "ks_open"] == pytest.approx(expected.statistic)
    assert found.table.loc[1, "p_open"] == pytest.approx(expected.pvalue, rel=2e-3)


def test_right_marginals_with_wrong_correlations_fail_only_ljung_box():
    """One closed state makes dwells independent. Sorting them in runs changes only their order."""
    star = mechanism({"O1 C": 2500, "C O1": 300, "O2 C": 200, "C O2": 100})
    durations = simulated(star, 6000, 0, 0).duration.copy()
    durations[:1200:2] = np.sort(durations[:1200:2].reshape(-1, 20)).ravel()
    found = residuals(Problem(star, Record(alternating(durations), dead_time=0)))
    assert misfits(found) == ["the correlations"]


def test_a_mechanism_with_the_same_marginals_and_no_memory_fails():
    """Two closed states that open at one rate look like one, in all but the order of dwells."""
    truth = mechanism(
        {"O1 C1": 2500, "C1 O1": 900, "O2 C2": 200, "C2 O2": 900, "C1 C2": 100, "C2 C1": 100}
    )
    star = mechanism({"O1 C": 2500, "C O1": 450, "O2 C": 200, "C O2": 450})
    record = Record(simulated(truth, 4000, 0, 0), dead_time=0)
    right, wrong = Problem(truth, record), Problem(star, record)
    for kind in ("open", "closed"):
        assert wrong.density(kind, [1e-4, 3e-3]) == pytest.approx(right.density(kind, [1e-4, 3e-3]))
    assert misfits(residuals(right)) == []
    assert residuals(wrong).table.loc[1, "p_ljung_box"] < 1e-10


def test_ljung_box_is_that_of_statsmodels():
    record = Record(simulated(SEMI_MARKOV, 1002, 3), dead_time=DEAD_TIME)
    found = residuals(Problem(SEMI_MARKOV, record))
    series = np.empty(1001)
    series[::2], series[1::2] = (v - v.mean() for v in map(found.values, ("open", "closed")))
    expected = acorr_ljungbox(series, [10]).iloc[0].to_list()
    assert found.table.loc[1, ["ljung_box", "p_ljung_box"]].to_list() == pytest.approx(expected)


def test_unordered_dwells_are_placed_in_their_marginal_distributions():
    times = simulated(SEMI_MARKOV, 400, 0).duration
    record = Record(DwellLists(times[::2], times[1::2]), dead_time=DEAD_TIME, t_crit="5 ms")
    problem = Problem(SEMI_MARKOV, record)
    found, short = residuals(problem), 1 - problem.survivor("closed", 5e-3)
    assert found.values("open") == pytest.approx(1 - problem.survivor("open", times[::2]), abs=1e-7)
    expected = (1 - problem.survivor("closed", record.dwells.closed)) / short
    assert found.values("closed") == pytest.approx(expected, abs=1e-7)
    assert np.isnan(found.table.loc[1, "ljung_box"])


def test_rounding_to_a_sampling_interval_is_not_a_misfit():
    step, dead_time = 5e-5, 1.25e-4
    rounded = step * np.rint(simulated(SEMI_MARKOV, 40_000, 0, dead_time).duration / step)
    problem = Problem(
        SEMI_MARKOV, Record(alternating(rounded), dead_time=dead_time, t_crit=2.025e-3)
    )
    assert misfits(residuals(problem)) == []
    unbinned = Problem(SEMI_MARKOV, replace(problem.records[0], sampling="none"))
    assert residuals(unbinned).table.loc[1, "p_closed"] < 1e-10


def test_chunks_do_not_change_the_residuals(monkeypatch):
    record = Record(simulated(SEMI_MARKOV, 3000, 0), dead_time=DEAD_TIME, t_crit="10 ms")
    whole = residuals(Problem(SEMI_MARKOV, record))
    monkeypatch.setattr("ionchan.omission.kernel._BATCH_ENTRIES", 100)
    monkeypatch.setattr(product, "_MOST_STEPS", 700)
    chunked = residuals(Problem(SEMI_MARKOV, record))
    for kind in ("open", "closed"):
        assert chunked.values(kind) == pytest.approx(whole.values(kind), abs=1e-12)
    # Each block has tables of its own, which agree only to their accuracy.
    monkeypatch.setattr(observation, "_BLOCK", 1000)
    blocks = residuals(Problem(SEMI_MARKOV, record))
    assert blocks.values("closed") == pytest.approx(whole.values("closed"), abs=1e-9)


def test_groups_of_one_opening_have_no_closed_residuals():
    record = Record(alternating([1e-3, 1.0, 2e-3, 1.0] * 40), dead_time=DEAD_TIME, t_crit="1 ms")
    found = residuals(Problem(SEMI_MARKOV, record))
    assert found.table.loc[1, ["n_open", "n_closed"]].to_list() == [80, 0]
    assert found.table.loc[1, P_VALUES].isna().to_list() == [False, True, True]
    with pytest.raises(ionchan.InputError, match="no record 2"):
        found.values("open", record=2)


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_a_recorder_is_no_misfit_beside_a_twin_but_a_wrong_mechanism_is():
    right = mechanism({"O C1": 2000, "C1 O": 30000, "C1 C2": 10000, "C2 C1": 500})
    conditions = Record(dead_time=3e-5, sampling=1e-5, recorder={"filter": "10 kHz", "noise": 0.1})
    record = conditions.with_data(Problem(right, conditions).simulate(30_000, seed=1))
    for proposed, fails in [(right, False), (mechanism({"O C": 1000, "C O": 600}), True)]:
        result = Problem(proposed, record).fit(starts=1)
        assert misfit_warnings(result.uncorrected.problem)
        assert bool(misfit_warnings(result.uncorrected.problem, result.problem)) == fails
