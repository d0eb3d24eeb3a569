import json

import numpy as np
import pytest
from click.testing import CliRunner

import ionchan
from ionchan import Intervals, Problem, Record
from ionchan.cli.main import main
from ionchan.model.editing import with_modes
from tests.modal_records import (
    THREE_MODES,
    TWO_MODES,
    TWO_STATES,
    from_means,
    in_clusters,
    modal,
    running_down,
    share_right,
)

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def problem_of(data, **keys):
    return Problem(TWO_STATES, Record(data, dead_time="20 us", **keys))


def codes(notices):
    return [notice.code for notice in notices]


@pytest.fixture(scope="module")
def two_modes():
    return problem_of(modal(TWO_MODES, 24, 0)[0])


@pytest.fixture(scope="module")
def plain_fit(two_modes):
    return two_modes.fit(starts=1)


def test_the_command_gives_the_contract_s_keys_and_specs_that_run(tmp_path):
    data, truth = modal(THREE_MODES, 30, 0)
    problem_of(data).save(spec := tmp_path / "spec.toml")
    arguments = [str(spec), "--out", str(tmp_path / "out"), "--share", "alpha", "--json"]
    content = json.loads(CliRunner().invoke(main, ["clusters", *arguments]).stdout)
    keys = {"start", "duration", "openings", "popen", "mean_open", "mean_closed"}
    assert keys <= content["clusters"][0].keys()
    assert [mode["popen"] for mode in content["modes"]] == pytest.approx([0.4, 0.7, 0.9], abs=0.04)
    assert sum(mode["share"] for mode in content["modes"]) == pytest.approx(1)
    assert share_right(content["stretches"], data, truth) > 0.95
    assert ionchan.load(tmp_path / "out" / "mode-2.toml").records[0].select.mode == 2
    free = ionchan.load(tmp_path / "out" / "modal.toml").mechanism.free
    assert [name for name in free if "switch" not in name] == [
        "alpha_m1", "beta_m1", "beta_m2", "beta_m3",
    ]  # fmt: skip
    assert "Rabiner LR" in (tmp_path / "out" / "clusters_methods.txt").read_text("utf-8")


def test_a_mode_s_lifetime(two_modes):
    lifetimes = two_modes.clusters().modes["lifetime"]
    assert lifetimes.tolist() == pytest.approx(175 * np.sum(TWO_MODES, axis=1), rel=0.3)


def test_gaps_are_found_when_there_is_no_t_crit():
    data = in_clusters(modal(TWO_MODES, 24, 0)[0], 100, np.random.default_rng(0))
    found = problem_of(data).clusters()
    assert "t-crit-chosen" in codes(found.notes)
    # Every gap is cut, and under 1% of the closings within clusters.
    assert len(data) // 200 <= len(found.clusters) < 2 * len(data) / 200
    assert (found.clusters["duration"].max() < 0.5, len(found.modes)) == (True, 2)


def test_bursts_are_drawn_beside_the_mechanism_s():
    problem = problem_of(None, t_crit="2 ms")
    found = problem_of(problem.simulate(2000, seed=1), t_crit="2 ms").clusters()
    lines = {line.get_label(): line for line in found._figures()["bursts.png"].axes[1].lines}
    mean = problem.predict().bursts.loc["apparent", "openings"]
    assert lines["mechanism"].get_ydata()[1] == pytest.approx(1 - 1 / mean, abs=0.02)


def test_single_openings_and_few_of_them_can_be_drawn(tmp_path):
    data = Intervals(np.tile([1e-3, 1.0], 5), np.arange(10) % 2 == 0)
    found = problem_of(data, t_crit="5 ms", sampling="none").clusters()
    found.save(tmp_path)
    assert (len(found.clusters), "modes-not-sought" in codes(found.notes)) == (5, True)


def test_the_modal_mechanism_and_a_selected_mode_give_the_rates(two_modes):
    result = two_modes.clusters(share=["alpha"]).modal.fit(starts=1)
    for name, truth in {"alpha_m1": 1000, "beta_m1": 500, "beta_m2": 4000}.items():
        assert result.params[name] == pytest.approx(truth, abs=4 * result.bse[name])
    assert "modes" not in codes(result.warnings)
    result = problem_of(two_modes.records[0].data, select={"mode": 2}).fit(starts=1)
    assert result.params["beta"] == pytest.approx(4000, abs=4 * result.bse["beta"])
    assert "modes" not in codes(result.warnings)
    assert "gating mode 2" in result.methods()
    assert "left out" in str(result.summary())


def test_a_modal_mechanism_keeps_ties_and_reversibility():
    mechanism = ionchan.load("tests/specs/glycine-flip.toml").mechanism
    values = with_modes(mechanism, [(1, 1), (2, 0.5)], [1, 2], ["kon"]).values
    assert values["3kon_m2"] == pytest.approx(3 * values["kon_m1"])
    assert (values["alpha1_m2"], values["beta1_m2"]) == pytest.approx((9000, 350))
    assert values["delta1_m2"] == pytest.approx(mechanism.values["delta1"])
    with pytest.raises(ionchan.InputError, match="follows from others"):
        with_modes(mechanism, [(1, 1), (1, 1)], [1, 1], ["2kon"])


def test_a_fit_names_modes_and_rundown(plain_fit):
    assert "modes" in codes(plain_fit.warnings)
    assert "rundown" in codes(problem_of(running_down(2000, 0)).fit(starts=1).warnings)


def test_the_markov_test_blames_modes_and_not_the_states(plain_fit):
    test = plain_fit.markov_test(["C"], jobs=1)
    assert (test.verdict, test.robustness) == ("modes", {})
    assert "Holm S" in test.methods()


def test_a_report_has_its_methods_and_gives_figures_at_a_width(plain_fit, tmp_path):
    plain_fit.save(tmp_path)
    CliRunner().invoke(main, ["report", str(tmp_path), "--figure-width", "column"])
    assert "Hawkes AG, Jalali A" in (tmp_path / "report.html").read_text("utf-8")
    stem = tmp_path / "report-figures" / "open-times-of-record-1"
    assert 'width="240.9' in stem.with_suffix(".svg").read_text("utf-8")
    assert ",apparent," in stem.with_name(f"{stem.name}-data.csv").read_text("utf-8")


def test_a_search_names_modes(two_modes):
    assert "modes" in codes(two_modes.search(2, jobs=1).notes)


def test_the_bias_of_choosing_by_popen_is_measured():
    rng = np.random.default_rng(0)
    data = in_clusters(from_means(np.full(3000, 1e-3), np.full(3000, 1e-3), rng), 10, rng)
    keys = {"t_crit": "30 ms", "vectors": "equilibrium"}
    result = problem_of(data, select={"popen": [0.55, 1]}, **keys).fit(starts=1)
    assert result.params["beta"] > 1100
    assert "selection-bias" in codes(result.warnings)
    result = problem_of(data, select={"popen": [0.1, 1]}, **keys).fit(starts=1)
    assert "selection-bias" not in codes(result.warnings)
