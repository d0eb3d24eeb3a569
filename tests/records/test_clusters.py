import numpy as np
import pytest

from ionchan import InputError, Intervals, Record
from ionchan.experiment.record import openings_of as record_openings
from ionchan.records import form_groups
from ionchan.records.modes import find_modes
from tests.modal_records import THREE_MODES, from_means, modal, openings_of, running_down

# Two clusters, the second with a stack, then a lone opening. Times are in ms.
TIMES = [50, 2, 1, 6, 100, 1, 1, 1, 9, 1, 200, 4, 300, 1]
LEVELS = [0, 1, 0, 1, 0, 1, 2, 1, 0, 1, 0, 1, 0, 1]
SMALL = Intervals(np.array(TIMES) / 1e3, level=LEVELS, amplitude=-2.0 * np.array(LEVELS))


def small(**keys):
    return Record(SMALL, dead_time=0, t_crit="20 ms", sampling="none", **keys)


def test_the_table_of_clusters_by_hand():
    table = record_openings(small()).table()
    assert table["start"].tolist() == pytest.approx([0.05, 0.159, 0.372])
    assert table["duration"].tolist() == pytest.approx([0.009, 0.013, 0.004])
    assert table["openings"].tolist() == [2, 2, 1]
    assert table["popen"].tolist() == pytest.approx([8 / 9, 4 / 13, 1])
    assert table["mean_open"].tolist() == pytest.approx([0.004, 0.002, 0.004])
    assert table["mean_closed"].tolist() == pytest.approx([0.001, 0.009, np.nan], nan_ok=True)
    assert table["amplitude"].tolist() == pytest.approx([-2, -2, -2])
    assert table["stacked"].tolist() == [False, True, False]


def test_a_window_keeps_the_clock_of_the_file():
    table = record_openings(small(window="100 ms")).table()
    assert table["start"].tolist() == pytest.approx([0.159, 0.372])


def test_clusters_are_the_groups_of_the_likelihood():
    rng = np.random.default_rng(0)
    data = Intervals(
        rng.lognormal(-7, 2, 3000), rng.random(3000) < 0.5, rng.random(3000) < 0.98,
        np.arange(3000) // 400,
    )  # fmt: skip
    groups, table = form_groups(data, 1e-4, 5e-3), openings_of(data, 1e-4, 5e-3).table()
    assert (2 * table["openings"] - 1).tolist() == np.diff(groups.offsets).tolist()
    lengths = np.add.reduceat(groups.durations, groups.offsets[:-1])
    np.testing.assert_allclose(table["duration"], lengths)


@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ({"popen": [0.5, 1]}, [2, 1, 6, 4]),
        ({"min_openings": 2}, [2, 1, 6, 3, 9, 1]),
        ({"popen": [0.5, 1], "min_openings": 2}, [2, 1, 6]),
        ({"time": ["0.1 s", np.inf]}, [3, 9, 1, 4]),
        ({"duration": [0, "5 ms"]}, [4]),
    ],
)
def test_select_keeps_the_clusters_that_pass(select, kept):
    assert (1e3 * small(select=select).dwells.durations).tolist() == pytest.approx(kept)


def test_select_leaves_no_dwell_of_a_dropped_cluster_when_groups_are_not_trimmed():
    dwells = small(channels=2, select={"popen": [0.5, 1]}).dwells
    assert (1e3 * dwells.durations).tolist() == pytest.approx([2, 1, 6, 4])


def test_select_says_what_was_left_out_and_a_replicate_is_whole():
    record = small(select={"popen": [0.5, 1]})
    assert "1 of 3 clusters whole, and 2 of 5 openings" in record.notes[-1]
    assert len(record.replicate(SMALL).dwells) == 3


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"popn": [0, 1]}, "Did you mean 'popen'"),
        ({"popen": [50, 100]}, "not a probability"),
        ({"popen": 0.5}, "a lower and a higher limit"),
        ({"mode": 0}, "whole number"),
        ({}, "Write a table"),
        ({"min_openings": 9}, "keeps none of the record's 3 clusters"),
        ({"mode": 2}, "shows one mode"),
    ],
)
def test_a_bad_select_is_refused(select, message):
    with pytest.raises(InputError, match=message):
        len(small(select=select).dwells)


def test_three_modes_are_found_and_numbered_by_popen():
    data, truth = modal(THREE_MODES, 40, 0)
    found = find_modes(openings := openings_of(data))
    assert (found.count, found.drift) == (3, None)
    assert np.mean(found.labels == truth[openings.first]) > 0.95


def test_selecting_a_mode_keeps_its_dwells():
    data, truth = modal(THREE_MODES[::2], 20, 0)
    usable = Record(data, dead_time=0, select={"mode": 2}).intervals.usable
    assert usable[truth == 2].mean() > 0.85
    assert usable[truth == 1].mean() < 0.01


def test_strongly_correlated_neighbours_are_no_modes():
    rng = np.random.default_rng(0)
    gateway = np.cumsum(rng.random(5000) < 1 / 8) % 2
    found = find_modes(openings_of(from_means(*np.array(THREE_MODES[::2])[gateway].T, rng)))
    assert (found.count, found.drift) == (1, None)


def test_rundown_is_told_from_modes():
    found = find_modes(openings_of(running_down(3000, 0)))
    assert found.count == 1
    assert found.drift == pytest.approx((1, 4), rel=0.3)


def test_one_lasting_step_is_two_modes_and_no_drift():
    found = find_modes(openings_of(modal(THREE_MODES[::2], 2, 0, (600, 900))[0]))
    assert (found.count, found.switches, found.drift) == (2, 1, None)


def test_dwells_that_never_vary_have_one_mode():
    data = Intervals(np.full(2000, 1e-3), np.arange(2000) % 2 == 0)
    assert find_modes(openings_of(data)).count == 1
