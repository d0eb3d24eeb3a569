"""Tables of events alone, and tables with a column for each trace."""

import numpy as np
import pytest

from ionchan import InputError, read

STARTS, LENGTHS = [2.0, 31.5, 40.0, 84.5, 90.0], [4.3, 1.8, 2.9, 1.4, 0.4]
IN_TURN = np.array([4.3, 25.2, 1.8, 6.7, 2.9, 41.6, 1.4, 4.1, 0.4]) / 1000


def table(titles, row):
    rows = [
        row.format(start=a, length=b, end=round(a + b, 6), s=a / 1000)
        for a, b in zip(STARTS, LENGTHS, strict=True)
    ]
    return "\n".join([titles, *rows, ""])


CLAMPFIT = (
    "Trace,Search,State,Event Start Time (ms),Event End Time (ms),Baseline (pA),Peak Amp (pA)"
)


@pytest.mark.parametrize(
    ("titles", "row", "options", "are_open"),
    [
        (CLAMPFIT, "1,1,A,{start},{end},100,-80", {}, False),
        (CLAMPFIT, "1,1,A,{start},{end},-0.5,-4", {}, True),
        (CLAMPFIT, "1,1,A,{start},{end},100,-80", {"open_levels": "events"}, True),
        ("start (s),duration (ms),amplitude", "{s},{length},-4.1", {}, True),
        ("start,dwell", "{start},{length}", {"time_unit": "ms", "open_levels": "gaps"}, False),
        ("level,start_ms,end_ms", "1,{start},{end}", {}, True),
        ("class,start_ms,dwell_ms", "closed,{start},{length}", {}, False),
        ("EventStart,EventEnd,ResTime,AbsEventStart", "0.1,0.3,{length},{start}", {}, False),
    ],
)
def test_the_gaps_between_events_are_the_other_class(file, titles, row, options, are_open):
    found = read(file(table(titles, row)), **options)
    assert found.duration == pytest.approx(IN_TURN) and found.usable.all()
    assert list(found.is_open) == [are_open, not are_open] * 4 + [are_open]
    assert not found.segment.any() and not found.source.whole_sweeps


def test_no_gap_spans_two_sweeps_or_two_searches(file):
    text = table(CLAMPFIT, "1,1,A,{start},{end},0,4")
    for changed in ("2,1,A,84.5", "1,2,A,84.5"):
        found = read(
            file(text.replace("1,1,A,84.5", changed).replace("1,1,A,90", changed[:6] + "90"))
        )
        assert found.duration == pytest.approx(np.delete(IN_TURN, 5))
        assert list(found.segment) == [0] * 5 + [1] * 3


@pytest.mark.parametrize("failed", ["eInvalidFitParams,-1,-1", "eInvalidResTime,,50.0"])
def test_mosaic_is_put_in_order_and_its_failed_events_spoil_their_gaps(file, failed):
    titles, *rows = table(
        "ProcessingStatus,ResTime,AbsEventStart", "normal,{length},{start}"
    ).split()
    found = read(file("\n".join([titles, rows[1], rows[0], rows[2], failed, *rows[3:]])))
    assert found.duration == pytest.approx(IN_TURN) and list(np.flatnonzero(~found.usable)) == [5]


def test_a_suppressed_event_spoils_the_gap_that_it_lies_in(file):
    found = read(file(table(CLAMPFIT, "1,1,A,{start},{end},0,4").replace("A,40.0", "S,40.0")))
    assert 1000 * found.duration == pytest.approx([4.3, 25.2, 1.8, 51.2, 1.4, 4.1, 0.4])
    assert list(np.flatnonzero(~found.usable)) == [3]


def test_a_late_change_of_class_is_not_overlooked(file):
    rows = [f"{1 + (k == 650)},{10 * k + k % 7},1" for k in range(700)]
    with pytest.raises(InputError, match="first 650 events have one class"):
        read(file("\n".join(["level,start_ms,dwell_ms", *rows])))


def test_a_table_with_both_classes_and_no_levels_is_not_one_of_events(file):
    rows = [f"{k * k},{2 * k + 1},{0.01 if k % 2 else -4}" for k in range(20)]
    assert len(read(file("\n".join(["start_ms,dwell_ms,amplitude", *rows])), threshold=-2)) == 20


@pytest.mark.parametrize(
    "titles", ["Channel_1\tChannel_1\tChannel_1\n", "roi 1\troi 2\troi 3\n", ""]
)
@pytest.mark.parametrize("padding", ["NaN", ""])
def test_a_column_for_each_trace(file, titles, padding):
    traces = [[1] * 20 + [2] * 10 + [padding] * 10, [2] * 5 + [1] * 35, [1] * 40]
    text = titles + "".join("\t".join(map(str, row)) + "\n" for row in zip(*traces, strict=True))
    found = read(file(text), sampling="1 ms", open_levels=[2])
    assert 1000 * found.duration == pytest.approx([20, 10, 5, 35, 40])
    assert list(found.level) == [0, 1, 1, 0, 0] and list(found.segment) == [0, 0, 1, 1, 2]


def test_traces_of_two_channels_need_a_choice(file):
    path = file("Channel_1,Channel_2,Channel_1,Channel_2\n" + "0,1,0,0\n" * 9 + "0,0,1,1\n" * 3)
    with pytest.raises(InputError, match="2 channels"):
        read(path, sampling="1 ms")
    assert list(read(path, sampling="1 ms", class_column=2).level) == [1, 0, 0, 1]


def test_the_awkward_files(awkward):
    events = read(awkward / "clampfit_threshold_search.atf")
    closed, opened = (events.duration[events.is_open == k] for k in (False, True))
    assert (len(closed), len(opened)) == (200, 199)
    assert (closed.mean(), opened.mean()) == pytest.approx((2.224e-3, 48.23e-3), rel=3e-4)
    disc = read(awkward / "disc_classes_three_traces.dat", sampling="100 us", open_levels=[2])
    assert (disc.segment[-1] + 1, disc.is_open.sum()) == (3, 68)
    assert np.average(disc.is_open, weights=disc.duration) == pytest.approx(0.423, abs=5e-4)
