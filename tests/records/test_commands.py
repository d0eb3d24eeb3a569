import json

import numpy as np
import pytest
from scipy import stats

from ionchan.plots.axes import draw_density, dwell_histogram, new_figure, plain
from ionchan.plots.export import save_figure

# With a dead time of 1 ms: open 4 + 0.5 + 2, closed 3, open 1.5, an unusable closing, open 2.
TABLE = "level,dwell,usable\n1,4,1\n0,0.5,1\n1,2,1\n0,3,1\n1,1.5,1\n0,9,0\n2,2,1\n0,7,1\n"


def test_describe(cli, file):
    result = cli("describe", file(TABLE), "--dead-time", "1ms", "--time-unit", "ms", "--json")
    expected = {
        "intervals": 8,
        "unusable": 1,
        "missed_open": 0,
        "missed_closed": 1,
        "groups": 2,
        "dwells": 4,
        "mean_open": 0.01 / 3,
        "mean_closed": 0.003,
        "open_probability": 9.5 / 20,
        "open_probability_in_groups": 10 / 13,
    }
    content = json.loads(result.stdout)
    assert {key: content[key] for key in expected} == pytest.approx(expected)
    assert (content["format"], content["time_unit"]) == ("table", "ms")
    assert "more than one channel" in result.stderr


def test_describe_with_two_dead_times_and_a_figure(cli, file, tmp_path):
    options = ["--dead-time", "1ms", "--closed-dead-time", "0", "--t-crit", "0.1ms"]
    path = file(TABLE, "cost $^$.csv")
    result = cli("describe", path, *options, "--time-unit", "ms", "--plot", tmp_path / "a.png")
    assert "Groups            4" in result.stdout and "none in groups" in result.stdout
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_describe_needs_both_dead_times_or_neither(cli, file):
    result = cli("describe", file(TABLE), "--open-dead-time", "1ms")
    assert result.exit_code == 2 and "--dead-time 30us" in result.stderr


def test_convert_through_every_format(cli, file, tmp_path):
    assert cli("convert", file(TABLE), tmp_path / "a.scn", "--time-unit", "ms").exit_code == 0
    assert cli("convert", tmp_path / "a.scn", tmp_path / "a.dwt").exit_code == 0
    assert cli("convert", tmp_path / "a.dwt", "--out", tmp_path / "a.csv").exit_code == 0
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines[:2] == ["level,duration_s,usable", "1,0.004,true"]
    assert [line.endswith("false") for line in lines[1:]] == [i == 5 for i in range(8)]


@pytest.mark.parametrize("name", ["record.csv", "record.abf"])
def test_convert_refuses_its_input_and_unknown_endings(cli, file, tmp_path, name):
    assert cli("convert", file(TABLE), tmp_path / name, "--time-unit", "ms").exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == [TABLE]


def test_a_density_is_drawn_at_the_height_of_its_histogram(tmp_path):
    law = stats.expon(loc=1e-4, scale=1e-3)
    durations = law.ppf(np.linspace(0, 1, 50_000, endpoint=False)) * (1 - 1e-7)
    figure, ((ax,),) = new_figure()
    edges = dwell_histogram(ax, durations, lower=1e-4)
    middles = np.sqrt(edges[1:] * edges[:-1])
    line = draw_density(ax, middles, law.pdf(middles), len(durations), edges)
    counts = ax.patches[0].get_data().values
    assert counts.sum() == len(durations)
    assert line.get_ydata()[counts > 500] == pytest.approx(counts[counts > 500], rel=0.02)
    ax.set_title(plain(r"$\nonsense{$"))
    save_figure(figure, tmp_path / "a.svg")
