"""The recorder's table in a spec."""

import pytest

import ionchan
from ionchan import InputError, Problem, Record, Recorder

TABLES = [
    {"filter": "10 kHz", "noise": 0.1},
    {"filter": "none", "noise": 0.0},
    {"filter": 3333.33, "noise": 0.2, "kind": "gaussian", "spectrum": [[0.0, 2.0], [5e3, 1.0]]},
    {
        "filter": "2 kHz", "noise": 0.3, "poles": 4, "open_noise": 0.1, "open_level": 2,
        "idealiser": {"amplitudes": [0.0, 1.0, 2.5], "smoothing": "1 kHz"},
    },
]  # fmt: skip


@pytest.mark.parametrize("table", TABLES)
def test_it_comes_back_from_a_saved_spec(specs, tmp_path, table):
    record = Record(dead_time="50 us", sampling="10 us", recorder=table)
    Problem(ionchan.load(specs / "sampled.toml").mechanism, record).save(tmp_path / "spec.toml")
    problem = ionchan.load(tmp_path / "spec.toml")
    assert problem.records[0].recorder == Recorder(**table)
    assert problem.records[0].recorder.as_table() == table
    assert len(problem.simulate(50, seed=0)) == 50


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"filtre": "10 kHz"}, "Did you mean 'filter'"),
        ({"noise": 0.1}, "'filter' is missing"),
        ({"filter": 10}, '"10 kHz" if that is meant'),
        ({"filter": "10 ms"}, "not a frequency"),
        ({"filter": 1e4, "noise": "0.3 pA"}, "without quotes or a unit"),
        ({"filter": 1e4, "noise": 10}, "share of the smallest step"),
        ({"filter": 1e4, "kind": "chebyshev"}, "bessel"),
        ({"filter": 1e4, "poles": 40}, "4 or 8"),
        ({"filter": 1e4, "spectrum": [[5, 1], [2, 1]]}, "rising frequency"),
        ({"filter": 1e4, "open_level": 2}, "from 1 to 1"),
        ("10 kHz", "Write a table"),
    ],
)
def test_bad_tables(table, words):
    with pytest.raises(InputError, match=f"recorder.*{words}"):
        Record(dead_time=0, recorder=table)
