"""Coverage and error rates through a recorder, over many records from an independent one."""

import numpy as np
import pytest

from benchmarks.first_fit import outcome
from ionchan import Problem, load, load_result
from ionchan.records.amplifier import Filter
from tests.fitting.test_correction import recorded
from tests.scipy_recorder import TRUTH, Amplifier
from tests.traces.test_edges import BESSEL, found

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

REAL_TRACES = """cluster.abf test2.abf 170404_015.axgd two-channels.csv outfinaltest10.csv
outfinaltest78.csv outfinaltest328.csv outfinaltest985sined.csv"""


@pytest.mark.parametrize("noise", [0.1, 0.2])
def test_corrected_intervals_cover_the_truth(specs, noise):
    mechanism, covered = load(specs / "sampled.toml").mechanism, []
    for seed in range(60):
        record = recorded(Amplifier(noise=noise), seed=seed)
        limits = Problem(mechanism, record).fit(starts=1, seed=seed).conf_int()
        covered += [limits[0][name] < value < limits[1][name] for name, value in TRUTH.items()]
    assert 0.88 < np.mean(covered) < 0.995


def test_init_and_a_default_fit_find_the_rates_of_ordinary_patches():
    """Some have a state that is briefer than the dead time, which is missed or undetermined."""
    converged, right, silent = np.sum([outcome(seed, 4.0)[:3] for seed in range(50)], axis=0)
    assert converged >= 49 and right >= 44 and silent <= 4


@pytest.mark.parametrize("dwells", [6, 30, 300])
def test_a_right_header_is_seldom_contradicted(dwells):
    rng, header = np.random.default_rng(dwells), (Filter(BESSEL.filter),)
    assert sum(found(rng, BESSEL, dwells, header)[0] != header for _ in range(200)) <= 3


@pytest.mark.parametrize("name", REAL_TRACES.split())
def test_two_commands_fit_each_real_trace(cli, traces, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert cli("init", traces / name).exit_code == 0
    assert cli("fit", "spec.toml").exit_code == 0
    result = load_result("results")
    assert result.correction.settled and not result.poorly_determined
    assert result.params.max() < 3 / result.problem.records[0].timing.dead_time.open
    assert (result.problem.records[0].start is not None) == name.endswith(".axgd")
