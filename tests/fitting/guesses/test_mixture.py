import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

from ionchan.base.errors import InputError
from ionchan.fitting.mixture import Mixture, critical_times, fit_mixtures
from ionchan.records import Intervals, write

DEAD_TIME = 5e-5


def sample(time_constants, areas, size, seed=0):
    """Dwells drawn from time zero, of which those below the dead time are thrown away."""
    random = np.random.default_rng(seed)
    times = random.exponential(random.choice(time_constants, size, p=areas))
    return times[times >= DEAD_TIME]


def best(times, **options):
    return min(fit_mixtures(times, DEAD_TIME, **options), key=lambda fit: fit.bic)


def test_one_exponential_has_its_closed_form():
    times = sample([1e-3], [1], 3000)
    fit, tau = best(times), times.mean() - DEAD_TIME
    assert fit.time_constants == pytest.approx([tau])
    assert fit.time_constants_se == pytest.approx([tau / math.sqrt(len(times))], rel=1e-6)
    assert fit.loglik == pytest.approx(stats.expon(DEAD_TIME, tau).logpdf(times).sum())
    assert fit.bic == pytest.approx(math.log(len(times)) - 2 * fit.loglik)


def test_three_components_are_recovered_with_their_areas_below_the_dead_time():
    time_constants, areas = [6e-5, 1e-3, 0.1], [0.6, 0.3, 0.1]
    fit = best(sample(time_constants, areas, 20_000))
    assert len(fit) == 3
    assert np.all(np.abs(fit.time_constants - time_constants) < 3 * fit.time_constants_se)
    assert np.all(np.abs(fit.areas - areas) < 3 * fit.areas_se)
    assert np.all(fit.areas_se < 0.02)


def test_the_maximum_is_that_of_a_direct_search():
    times = sample([1e-4, 2e-3], [0.7, 0.3], 2000)

    def cost(x):
        laws = [(x[2], stats.expon(scale=x[0] / 1000)), (1 - x[2], stats.expon(scale=x[1] / 1000))]
        density = sum(area * law.pdf(times) for area, law in laws)
        return -np.log(density / sum(area * law.sf(DEAD_TIME) for area, law in laws)).sum()

    direct = optimize.minimize(cost, [0.1, 2, 0.7], method="Nelder-Mead", tol=1e-6)
    fit = best(times)
    assert fit.loglik == pytest.approx(-direct.fun, abs=1e-6)
    assert [*fit.time_constants * 1000, fit.areas[0]] == pytest.approx(direct.x, rel=1e-4)
    assert np.log(fit.component_densities(times).sum(axis=0)).sum() == pytest.approx(fit.loglik)


def test_standard_errors_match_the_spread_of_replicates():
    samples = (sample([1e-4, 2e-3], [0.7, 0.3], 1000, seed) for seed in range(100))
    fits = [best(times, max_components=2) for times in samples]
    spread = np.std([[*fit.time_constants, *fit.areas] for fit in fits], axis=0, ddof=1)
    stated = np.mean([[*fit.time_constants_se, *fit.areas_se] for fit in fits], axis=0)
    # The spread of 100 replicates is itself uncertain by 7%.
    assert stated == pytest.approx(spread, rel=0.21)


def test_dwells_at_the_dead_time_are_flagged():
    fit = best(np.append(sample([1e-3], [1], 1000), np.full(300, DEAD_TIME)))
    assert fit.at_limit and fit.areas_se is None


def test_critical_times_meet_their_criteria():
    (fast, slow), (a, b) = (1e-4, 1e-2), (0.8, 0.2)
    mixture = Mixture(np.array([fast, slow]), np.array([a, b]), 0, 100, 0)
    proportions, numbers, least = critical_times(mixture)
    assert math.exp(-proportions.t_crit / fast) == pytest.approx(
        1 - math.exp(-proportions.t_crit / slow)
    )
    assert a * math.exp(-numbers.t_crit / fast) == pytest.approx(
        b * (1 - math.exp(-numbers.t_crit / slow))
    )
    assert least.t_crit == pytest.approx(math.log(a * slow / (b * fast)) / (1 / fast - 1 / slow))
    assert least.fast_misclassified == pytest.approx(math.exp(-least.t_crit / fast))
    assert least.slow_misclassified == pytest.approx(1 - math.exp(-least.t_crit / slow))


def test_densities_that_never_cross_give_no_least_total():
    mixture = Mixture(np.array([1.0, 2.0]), np.array([0.1, 0.9]), 0, 100, 0)
    criteria = [found.criterion for found in critical_times(mixture)]
    assert criteria == ["equal_proportions", "equal_numbers"]


@pytest.mark.parametrize("times", [[], [1, 2], [1] * 9, [1e-6, 1, 2, 3, 4], [1, 2, 3, 4, np.nan]])
def test_bad_dwells(times):
    with pytest.raises(InputError):
        fit_mixtures(times, DEAD_TIME)


def test_command(cli, tmp_path):
    closed = sample([2e-4, 5e-2], [0.6, 0.4], 3000)
    opened = sample([2e-3], [1], 4000, seed=1)[: len(closed)]
    durations = np.column_stack([opened, closed]).ravel()
    write(Intervals(durations, np.arange(len(durations)) % 2 == 0), tmp_path / "a.csv")
    arguments = ["mixture", tmp_path / "a.csv", "--dead-time", "50us"]
    content = json.loads(cli(*arguments, "--json").stdout)
    for kind, truth in (("open", [2e-3]), ("closed", [2e-4, 5e-2])):
        found = [component["time_constant"] for component in content[kind]["components"]]
        assert found == pytest.approx(truth, rel=0.1)
    assert [2e-4 < entry["t_crit"] < 5e-2 for entry in content["t_crit"]] == [True] * 3
    result = cli(*arguments, "--max-components", 2, "--plot", tmp_path / "a.png")
    assert "least total" in result.stdout and "may need more" in result.stderr
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_sampled_dwells_have_the_geometric_closed_form():
    step = 4e-5
    samples = np.rint(np.random.default_rng(0).exponential(6e-5, 50_000) / step)
    samples = samples[samples >= 2]
    (fit,) = fit_mixtures(samples * step, 1.5 * step, 1, sampling=step)
    chance = 1 / (samples - 1).mean()
    assert fit.time_constants == pytest.approx([-step / math.log1p(-chance)], rel=1e-6)
    assert fit.loglik == pytest.approx(
        (stats.geom(chance).logpmf(samples - 1) - np.log(step)).sum()
    )
    assert abs(fit.time_constants[0] - 6e-5) < 3 * fit.time_constants_se[0]


def test_unfinished_dwells_have_the_censored_closed_form():
    times = sample([1e-3], [1], 3000)
    (fit,) = fit_mixtures(times[times < 1e-3], DEAD_TIME, 1, unfinished=[1e-3] * sum(times >= 1e-3))
    exposure = (np.minimum(times, 1e-3) - DEAD_TIME).sum()
    assert fit.time_constants == pytest.approx([exposure / sum(times < 1e-3)], rel=1e-6)


def test_the_command_takes_lists(cli, tmp_path):
    for name, mean in (("o.txt", 2e-3), ("c.txt", 2e-2)):
        np.savetxt(tmp_path / name, 1e-4 * np.rint(1e4 * sample([mean], [1], 3000)), "%.4f")
    files = (tmp_path / "o.txt", tmp_path / "c.txt")
    result = cli("mixture", *files, "--time-unit", "s", "--dead-time", "200us", "--json")
    content = json.loads(result.stdout)
    assert (content["sampling"], content["open"]["dead_time"]) == pytest.approx((1e-4, 1.5e-4))
    (component,) = content["closed"]["components"]
    assert abs(component["time_constant"] - 2e-2) < 3 * component["time_constant_se"]


def test_short_segments_do_not_shorten_the_time_constants(cli, tmp_path):
    times = np.random.default_rng(1).exponential([1e-3, 1e-2], (2000, 20, 2)).reshape(2000, -1)
    times = np.diff(np.minimum(times.cumsum(axis=1), 0.03), prepend=0)
    segment, place = np.nonzero(times)
    write(Intervals(times[times > 0], place % 2 == 0, segment=segment), tmp_path / "a.csv")
    result = cli(
        "mixture", tmp_path / "a.csv", "--dead-time", 0, "--json", "--plot", tmp_path / "a.png"
    )
    (component,) = json.loads(result.stdout)["closed"]["components"]
    assert abs(component["time_constant"] - 1e-2) < 3 * component["time_constant_se"] < 6e-4


def test_each_open_level_has_a_mixture(cli, specs):
    record = specs.parent / "simulated" / "sub-conductance.csv"
    levels = json.loads(cli("mixture", record, "--dead-time", "60us", "--json").stdout)["levels"]
    assert [level["level"] for level in levels] == [1, 2]
    # The true lifetime is 0.87 ms, and missed visits to other levels lengthen it.
    assert 8.7e-4 < levels[1]["components"][0]["time_constant"] < 1.2e-3
