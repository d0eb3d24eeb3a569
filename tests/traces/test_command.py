import json
import tomllib

import numpy as np
import pytest

import ionchan
from ionchan.traces.stretch import stored_stretch
from tests.traces.made import BURSTY, SLOW, made


@pytest.mark.parametrize(
    ("command", "channels", "noise"), [("idealise", 1, 0.1), ("idealize", 2, 0.2)]
)
def test_the_folder_makes_a_whole_spec(cli, tmp_path, specs, command, channels, noise):
    current, truth = made(SLOW, samples=30_000, channels=channels, noise=noise, drift=1)
    np.save(tmp_path / "cell.npy", -current)
    out = tmp_path / "out"
    run = cli(
        command,
        tmp_path / "cell.npy",
        "--out",
        out,
        "--sampling",
        "100us",
        "--polarity",
        "down",
        "--json",
    )
    told = json.loads(run.stdout)
    assert told["sampling"] == 1e-4 and told["noise"] == pytest.approx(1.2 * noise, rel=0.05)
    assert np.diff(told["amplitudes"]) == pytest.approx([-1.2] * channels, rel=0.02)
    intervals = ionchan.read(out / "dwells.csv")
    levels = np.repeat(intervals.level, np.rint(intervals.duration / 1e-4).astype(int))
    assert len(intervals) == told["intervals"] and np.mean(levels == truth) > 0.995

    text = (out / "record.toml").read_text("utf-8")
    assert list(tomllib.loads(text)) == ["records"]
    mechanism = (specs / "sampled.toml").read_text("utf-8").split("[[records]]")[0]
    (out / "spec.toml").write_text(mechanism + text, "utf-8")
    problem = ionchan.load(out / "spec.toml")
    own = ionchan.idealise(-current, sampling=1e-4, polarity="down").record()
    assert problem.records[0].recorder == own.recorder and problem.records[0].n_channels == channels
    assert problem.records[0].dead_time.open == told["dead_time"]
    assert problem.loglik() == pytest.approx(ionchan.Problem(problem.mechanism, [own]).loglik())

    stretch = stored_stretch(out / "dwells.csv")
    assert np.std(stretch.current - stretch.ideal) == pytest.approx(1.2 * noise, rel=0.1)
    ionchan.write(intervals.replaced(usable=intervals.level > 0), out / "dwells.csv")
    assert stored_stretch(out / "dwells.csv") is None


def test_a_refusal_writes_only_the_review_page_and_overwrites_nothing(cli, tmp_path):
    times = np.arange(5000) * 1e-4
    path = tmp_path / "dwells.csv"
    np.savetxt(path, np.c_[times, np.random.default_rng(0).normal(size=5000)], delimiter=",")
    for out, message in [(tmp_path / "out", "has no steps"), (tmp_path, "never overwritten")]:
        run = cli("idealise", path, "--out", out)
        assert run.exit_code == 2 and message in run.stderr
    assert {each.name for each in tmp_path.rglob("*")} == {"dwells.csv", "out", "review.html"}
    assert "has no steps" in (tmp_path / "out/review.html").read_text("utf-8")
    assert "ionchan idealise" in cli("describe", path).stderr


def test_two_commands_go_from_a_drifting_trace_to_the_true_rates(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"samples": 500_000, "sampling": 1e-5, "filter": 1e4, "noise": 0.12, "drift": 1}
    np.save("cell.npy", made(BURSTY, seed=3, **settings)[0])
    assert cli("init", "cell.npy", "--sampling", "10us").exit_code == 0
    assert cli("fit", "spec.toml", "--out", "results", "--starts", 1).exit_code == 0
    found = json.loads((tmp_path / "results/result.json").read_text("utf-8"))["parameters"]
    for name, truth in {"O_C1": 2000, "C1_O": 30_000, "C1_C2": 10_000, "C2_C1": 500}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["se"] < 0.3 * truth
