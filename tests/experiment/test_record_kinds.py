"""Classes, channels, sweeps and stretches, from a record's settings to its groups."""

import json
from pathlib import Path

import numpy as np
import pytest

from ionchan import InputError, Intervals, Record
from ionchan.experiment.spec.reading import read_spec
from ionchan.experiment.spec.writing import write_spec
from ionchan.records import form_groups, form_sweeps

TESTS = Path(__file__).parents[1]
REFERENCE = json.loads((TESTS / "reference/simulated.json").read_text())


def listed(groups):
    pairs = list(zip(groups.classes.tolist(), groups.durations.tolist(), strict=True))
    return [pairs[a:b] for a, b in zip(groups.offsets[:-1], groups.offsets[1:], strict=True)]


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_counts(name):
    (record,) = read_spec(TESTS / f"specs/{name}.toml").records
    groups, expected = record.dwells, REFERENCE[name]
    assert (len(groups), len(groups.durations)) == (expected["groups"], expected["dwells"])
    if groups.sweeps:
        assert len(groups) - len(groups.first_latencies) == expected["blank_sweeps"]
    assert record.warnings == ()


def test_a_dwell_ends_at_a_detected_interval_of_any_other_class():
    intervals = Intervals([5, 3, 0.5, 2, 4, 50, 6, 2, 1], level=[0, 1, 3, 1, 3, 0, 3, 0, 1])
    groups = form_groups(intervals, 1, 20, levels=(0, 1, 3))
    assert listed(groups) == [[(0, 5), (1, 5.5), (2, 4)], [(2, 6), (0, 2)]]
    assert groups.gap_before.tolist() == [False, True]
    assert groups.gap_after.tolist() == [True, False]
    assert listed(form_groups(intervals, 1, 20)) == [[(1, 9.5)], [(1, 6)]]
    with pytest.raises(InputError, match="interval 3: the level is 3"):
        form_groups(intervals, 1, levels=(0, 1, 2))


def test_sweeps_begin_closed_and_keep_their_last_dwell():
    durations, level = [0.25, 3, 0.5, 9, 0.5, 8, 4, 2, 2, 3, 5], [0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 0]
    segment, usable = [0, 0, 0, 1, 1, 1, 2, 2, 3, 3, 3], np.arange(11) != 10
    sweeps = form_sweeps(Intervals(durations, level, usable, segment), 1)
    assert listed(sweeps) == [
        [(0, 0.25), (1, 3.5)],
        [(0, 17.5)],
        [(0, 0), (1, 4), (0, 2)],
        [(0, 2), (1, 3)],
    ]
    assert sweeps.first_latencies.tolist() == [0.25, 0, 2] and sweeps.open_times.tolist() == [4]


def test_a_window_moves_the_jump():
    intervals = Intervals([4.0, 3, 5, 1, 2, 9], [0, 1, 0, 0, 1, 0], segment=[0, 0, 0, 1, 1, 1])
    record = Record(intervals, dead_time=0, start="C", window=[3, 6], sampling="none")
    assert listed(record.dwells) == [[(0, 1), (1, 2)], [(0, 3)]]


def test_unfinished_dwells_are_kept_on_request():
    durations, level = [1, 2, 3, 4, 5, 6, 7, 8, 9, 30], [0, 1, 0, 1, 0, 1, 0, 0, 1, 0]
    intervals = Intervals(durations, level, segment=[0, 0, 0, 0, 1, 1, 1, 2, 2, 2])
    groups = form_groups(intervals, 0, 20, keep_unfinished=True)
    assert [len(group) for group in listed(groups)] == [4, 3, 2] and groups.begun.all()
    assert groups.durations[groups.whole].tolist() == [2, 3, 6, 9]
    assert groups.cut.tolist() == [True, True, False] and not groups.alternating


def test_stacked_groups_are_doubted_dropped_or_refused():
    intervals = Intervals([1.0, 2, 1, 50, 3, 1, 2, 50], level=[1, 2, 1, 0, 1, 0, 1, 0])
    settings = {"dead_time": 0.9, "t_crit": 20, "sampling": "none"}
    assert any("drop_stacked" in text for text in Record(intervals, **settings).warnings)
    dropped = Record(intervals, drop_stacked=True, **settings)
    assert listed(dropped.dwells) == [[(1, 3), (0, 1), (1, 2)]]
    with pytest.raises(InputError, match="channels = 2 or more"):
        _ = Record(intervals, channels=1, **settings).dwells


def test_an_excluded_stretch_separates_groups():
    intervals = Intervals(np.full(12, 2.0), np.arange(12) % 2 == 0)
    record = Record(intervals, dead_time=1, exclude=["7 s", "12 s"])
    assert np.diff(record.dwells.offsets).tolist() == [3, 5]
    assert record.twin(intervals).exclude == () and record.with_data(intervals).exclude


SPEC = """
[classes]
closed = { level = 0 }
sub = { level = 1, amplitude = -1.0 }
open = { level = 4, amplitude = -3.0 }
[states]
C = { class = "closed" }
S = { class = "sub", law = "gamma", shape = { value = 2, prior = [0.5, 4] } }
O = { class = "open" }
[rates]
a = { from = "C", to = "S", value = 1e6, ligand = "x", prior = [1e5, 1e7] }
b = { from = "S", to = "C", ec50 = "60 uM" }
c = { from = "S", to = "O", value = 100 }
d = { from = "O", to = "S", value = 100 }
[[records]]
file = "amplitudes.csv"
dead_time = "30 us"
concentrations = { x = "10 uM" }
"""


def spec_with(tmp_path, keys):
    rows = ["duration_ms,amplitude", "1,0.1", "2,-1.2", "3,-2.7", "4,-0.2", "5,-3.1", "6,0.3"]
    (tmp_path / "amplitudes.csv").write_text("\n".join(rows))
    (tmp_path / "spec.toml").write_text(SPEC + keys)
    return read_spec(tmp_path / "spec.toml")


def test_amplitudes_place_the_intervals_in_classes(tmp_path):
    (record,) = spec_with(tmp_path, "").records
    assert record.intervals.level.tolist() == [0, 1, 4, 0, 4, 0]
    assert record.dwells.classes.tolist() == [0, 1, 2, 0, 2]


@pytest.mark.parametrize(
    "keys",
    [
        'sampling = "none"\nstart = "C"\nwindow = "1 ms"',
        'sampling = "1 ms"\nstart = { C = 0.25, S = 0.75 }\nwindow = [0, "15 ms"]',
        'start = { equilibrium = { concentrations = { x = 0 }, voltage = "-60 mV" } }',
        'keep_unfinished = true\nexclude = [["1 ms", "2 ms"], ["20 ms", inf]]',
        'recorder = { filter = "10 kHz", noise = 0.1 }',
        'recorder = { filter = "10 kHz", noise = 0.1, idealiser = { amplitudes = [0, 1, 3] } }',
    ],
)
def test_settings_survive_a_written_spec(tmp_path, keys):
    mechanism, (record,), *_ = spec_with(tmp_path, keys)
    write_spec(tmp_path / "out/copy.toml", mechanism, [record, record], "")
    same, (again, _), *_ = read_spec(tmp_path / "out/copy.toml")
    assert same == mechanism and again.checksum == record.checksum
    for key in ("sampling", "start", "window", "exclude", "keep_unfinished", "recorder"):
        assert getattr(again, key) == getattr(record, key) == getattr(record.with_data(None), key)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('start = "c"', "Did you mean 'C'"),
        ("start = { C = 0.5 }", "add up to 0.5"),
        ('start = "C"\nt_crit = "1 ms"', "Leave out t_crit"),
        ("channels = 2", "no sub-levels"),
        ("channels = 0", "whole number"),
        ('window = ["2 s", "1 s"]', "a later end"),
        ("sampling = 0", "not above 0"),
    ],
)
def test_bad_settings(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        spec_with(tmp_path, keys)
