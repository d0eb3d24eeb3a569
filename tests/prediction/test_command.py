import json

import pandas as pd
import pytest

import ionchan
from ionchan.prediction import steady


def test_json_tables_and_figure(cli, specs, tmp_path):
    run = cli("predict", specs / "ch82.toml", "--t-crit", "2ms", "--json", "--out", tmp_path)
    assert run.exit_code == 0
    content, expected = (
        json.loads(run.stdout),
        ionchan.load(specs / "ch82.toml").predict(t_crit=2e-3),
    )
    assert content["t_crit"] == 2e-3
    assert content["bursts"][0] == {"view": "ideal", **expected.bursts.loc["ideal"]}
    assert content["adjacent"][-1]["closed_to_s"] is None
    saved = pd.read_csv(tmp_path / "moments.csv", index_col=["view", "class"])
    pd.testing.assert_frame_equal(saved, expected.moments)
    assert (tmp_path / "predictions.png").read_bytes().startswith(b"\x89PNG")


def test_text_is_for_the_chosen_record(cli, specs):
    run = cli("predict", specs / "glycine-flip.toml", "--record", 4)
    assert "record 4, 1 mM glycine" in run.stdout
    assert "t_crit of 20 ms" in run.stdout


def test_a_fit_is_predicted_at_its_fitted_values(cli, specs, tmp_path):
    truth = ionchan.load(specs / "gamma-mild.toml")
    record = truth.records[0].with_data(truth.simulate(500, seed=0))
    result = ionchan.Problem(truth.mechanism, record).fit(starts=1)
    result.save(tmp_path)
    for source in (tmp_path, tmp_path / "result.json", tmp_path / "fitted.toml"):
        states = json.loads(cli("predict", source, "--json").stdout)["states"]
        assert states[0]["mean_lifetime_s"] == pytest.approx(1 / result.params["alpha"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--record", 2], "no record 2"), (["--t-crit", "10us"], "not above the dead time")],
)
def test_bad_options(cli, specs, arguments, message):
    run = cli("predict", specs / "ch82.toml", *arguments)
    assert run.exit_code == 2
    assert message in run.stderr


def test_an_input_is_never_overwritten(cli, specs, tmp_path):
    text = (specs / "ch82.toml").read_text().replace("../recordings/CH82.scn", "states.csv")
    (tmp_path / "spec.toml").write_text(text)
    (tmp_path / "states.csv").write_text("mine")
    assert cli("predict", tmp_path / "spec.toml", "--out", tmp_path).exit_code == 2
    assert (tmp_path / "states.csv").read_text() == "mine"


def test_a_density_that_fails_is_left_out_and_the_rest_is_kept(cli, specs, monkeypatch):
    working = steady.equilibrium_curve

    def without_densities(chain, dead_time, side, times, curve="density", **options):
        if curve == "density":
            raise ionchan.ComputationError("too rough.")
        return working(chain, dead_time, side, times, curve, **options)

    monkeypatch.setattr(steady, "equilibrium_curve", without_densities)
    run = cli("predict", specs / "gamma-mild.toml", "--json")
    assert "left out: too rough." in run.stderr
    content = json.loads(run.stdout)
    assert content["curves"][0]["ideal_density_per_s"] is None
    assert content["moments"][0]["mean_s"] == pytest.approx(8e-4)


def test_a_name_is_not_saved_as_a_formula(cli, specs, tmp_path):
    text = (specs / "ch82.toml").read_text().replace('"AR*"', '"=AR"')
    (tmp_path / "spec.toml").write_text(text)
    cli("predict", tmp_path / "spec.toml", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "states.csv")["state"][0] == "'=AR"
