"""One record, written here as each program would write it, must always read the same."""

import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.base.errors import InputError
from ionchan.records import Intervals, form_groups, read, read_lists, write

TITLES = [
    *("Trace", "Search", "Level", "State", "Event Start Time (ms)", "Event End Time (ms)"),
    *("Amplitude (pA)", "Amp. S.D. (pA)", "Dwell Time (ms)", "Inst. Freq. (Hz)"),
]


def rows_of(record):
    milliseconds = np.round(record.duration * 1000, 6).tolist()
    levels = record.is_open.astype(int).tolist()
    return list(zip(milliseconds, levels, record.segment.tolist(), strict=True))


def joined(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def events(record):
    """Clampfit's rows. The second segment follows a gap, and the third is a new trace."""
    rows, clock = [], 10.0
    for index, (time, level, segment) in enumerate(rows_of(record)):
        clock += 0.02 * (index == 40)
        start, clock = clock, round(clock + time, 6)
        trace = 1 + (segment == 2)
        rows.append(
            [trace, 1, level, "A", round(start, 6), clock, 3 * level + 0.1, 0.2, time, "N/A"]
        )
    return rows


def atf(record):
    titles = "\t".join(f'"{title}"' for title in TITLES)
    return f'ATF\t1.0\n2\t10\n"Comment="\n"Sweeps=1,2"\n{titles}\n' + joined(events(record), "\t")


def qub(record):
    headers = [
        "Segment: 1 Dwells: 40 Sampling(ms): 0.02 Start(ms): 0 ClassCount: 2 0 0.1 1 0.1\n",
        "\nSegment: 2\n",
        "Segment: 3 Dwells: 40 Sampling(ms): 0.02\n",
    ]
    rows = [(level, time) for time, level, _ in rows_of(record)]
    return "".join(
        head + joined(rows[40 * i : 40 * i + 40], "\t") for i, head in enumerate(headers)
    )


def flags(record):
    return [32 * (i == 40) + 64 * (i == 79) + 2 * (i % 3 == 0) for i in range(len(record))]


def listing(record):
    rows = zip(rows_of(record), flags(record), strict=True)
    return "".join(
        f"{i + 1:6d} {time:14.6E} {-5.5 * level:9.5f} {flag:5d}\n"
        for i, ((time, level, _), flag) in enumerate(rows)
    )


def scan(record, version):
    """A header of zeros, so that amplitudes are scaled by 0."""
    return (
        struct.pack("<iii", version, 1024, len(record)).ljust(1023, b"\0")
        + (record.duration * 1000).astype("<f4").tobytes()
        + (record.is_open * -900).astype("<i2").tobytes()
        + bytes(flags(record))
    )


def table(record, titles=("Dwell time (µs)", "Level", "Sweep"), delimiter=","):
    rows = [(f"{time * 1000:.3f}", level, sweep) for time, level, sweep in rows_of(record)]
    return joined([titles, *rows], delimiter)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def annotated(record):
    """No titles, an empty row, and notes and sums beside the events."""
    rows = [[*row, "", ""] for row in events(record)]
    rows[0][-2:] = ["mean duration", 1.25]
    rows[3][-2:] = ["Level", "Dwell Time"]
    rows.insert(7, [""] * 12)
    rows.insert(20, [""] * 10 + ["sum", 17])
    return rows


def assert_same(found, record, rtol=1e-12):
    np.testing.assert_allclose(found.duration, record.duration, rtol=rtol)
    for name in ("is_open", "usable", "segment"):
        np.testing.assert_array_equal(getattr(found, name), getattr(record, name))
    groups, expected = (form_groups(r, "0.1 ms", "2 ms") for r in (found, record))
    np.testing.assert_array_equal(groups.offsets, expected.offsets)
    np.testing.assert_allclose(groups.durations, expected.durations, rtol=rtol)


TEXTS = {
    "atf": atf,
    "qub": qub,
    "listing": listing,
    "csv": table,
    "tsv": lambda record: table(record, delimiter="\t"),
    "spaces": lambda record: table(record, delimiter="  "),
    "clampfit": lambda record: joined([TITLES, *events(record)]),
    "short titles": lambda record: joined([[t[:3] for t in TITLES], *events(record)]),
    "no titles": lambda record: joined(annotated(record)),
}
CHANGES = {
    "none": lambda text: text.encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "macintosh": lambda text: text.replace("\n", "\r").encode("mac_roman"),
    "dos": lambda text: text.encode("cp850"),
    "japanese": lambda text: text.replace("µ", "μ").encode("cp932"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title rows": lambda text: f"Cell 3, 12 May\n\ndead time 30 us\n{text}".encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "upper case": lambda text: text.upper().encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("form", TEXTS)
def test_every_text_form(record, file, form, change):
    path = file(
        CHANGES[change](TEXTS[form](record)), "misleading.SCN" if form == "qub" else "a.dat"
    )
    assert_same(read(path, time_unit="ms" if form == "listing" else None), record)


@pytest.mark.parametrize("version", [-103, 103, 104])
def test_scan_keeps_its_last_opening_and_its_sweeps(record, file, version):
    record = record.replaced(usable=(np.arange(len(record)) < len(record) - 1) | (version == -103))
    assert record.is_open[-1]
    assert_same(read(file(scan(record, version), "cell.txt")), record, rtol=1e-7)


def test_one_simulated_record_gives_the_same_likelihood_from_every_format(file, tmp_path):
    states = [State("O", "open", law="gamma", shape=2), State("C", "closed")]
    mechanism = Mechanism(states, [Rate("alpha", "O", "C", 900), Rate("beta", "C", "O", 2000)])
    true = Problem(mechanism, Record(dead_time=0)).simulate(120, seed=1, ideal=True)
    record = Intervals(np.round(true.duration, 9), true.is_open, segment=np.arange(120) // 40)

    paths = [file(text(record), f"{form}.txt") for form, text in TEXTS.items() if form != "listing"]
    paths += [file(scan(record, version), f"{version}.scn") for version in (103, 104)]
    paths += [workbook(tmp_path / "a.xlsx", events=[TITLES, *events(record)])]
    for name in ("own.csv", "own.scn", "own.dwt"):
        write(record, tmp_path / name)
        paths.append(tmp_path / name)
    frame = pd.DataFrame(rows_of(record), columns=["dwell_ms", "level", "segment"])
    arrays = Intervals.from_arrays(
        frame.dwell_ms, frame.level, time_unit="ms", segment=frame.segment
    )
    sources = [(data, {}) for data in (*paths, Intervals.from_frame(frame), arrays)]
    sources.append((file(listing(record)), {"time_unit": "ms"}))

    expected = Problem(mechanism, Record(record, dead_time="50 us")).loglik()
    for data, options in sources:
        found = Problem(mechanism, Record(data, dead_time="50 us", **options)).loglik()
        # SCAN keeps seven digits.
        assert found == pytest.approx(expected, abs=1e-5)


def test_workbooks(record, tmp_path):
    one = workbook(tmp_path / "a.XLSX", notes=[["cell", 3]], events=annotated(record))
    assert_same(read(one), record)
    two = workbook(tmp_path / "b.csv", first=[TITLES, *events(record)], other=events(record)[:9])
    with pytest.raises(InputError, match=r"several sheets \('first', 'other'.*--sheet"):
        read(two)
    assert_same(read(two, sheet="First"), record)
    assert len(read(two, sheet=3)) == 9


def test_frames_and_arrays(record):
    time, level, sweep = zip(*rows_of(record), strict=True)
    frame = pd.DataFrame({"state": record.is_open, "Duration [ms]": time, "segment": sweep})
    assert_same(Intervals.from_frame(frame), record)
    frame = pd.DataFrame({"a": time, "b": level, "trace": sweep})
    options = {"duration_column": "a", "class_column": 2, "time_unit": "ms"}
    assert_same(Intervals.from_frame(frame, **options), record)
    for levels in (level, np.where(level, "Open", "shut"), -2.5 * np.array(level)):
        assert_same(Intervals.from_arrays(time, levels, time_unit="ms", segment=sweep), record)
    frame.loc[0, "a"] = np.nan
    with pytest.raises(InputError, match="row 1: the duration is 'nan'"):
        Intervals.from_frame(frame, **options)


def test_untitled_start_and_end_times_still_mark_gaps(record, file):
    rows = [[row[2], row[4], row[5], row[8]] for row in events(record)]
    found = read(file(joined(rows)), class_column=1, duration_column=4, time_unit="ms")
    assert found.segment_offsets.tolist() == [0, 40, 120]


def test_rounding_is_not_a_gap(file):
    rows = ["1,0.00,1.01", "0,1.02,2.5", "1,2.5,3.33", "0,3.35,4", "1,4,5.27"]
    found = read(file("\n".join(["level,start (ms),end (ms)", *rows])))
    assert found.segment.tolist() == [0, 0, 0, 1, 1]
    assert found.duration == pytest.approx([1.01e-3, 1.48e-3, 0.83e-3, 0.65e-3, 1.27e-3])


def test_the_real_clampfit_table_has_21_segments(recordings):
    assert len(read(recordings / "Cevents.csv").segment_offsets) - 1 == 21


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("class,duration_s\nopen,0.0015\nshut,0.002\n", {}),
        ("  CLASS , Duration  ( MS ) \nO , 1.5\nC , 2\n", {}),
        ("level,dwell\n-,us\n1,1500\n0,2000\n", {}),
        ("DurationMs,Level\n1.5,1\n2,0\n", {}),
        ("# interval_s amplitude_pA flag\n0.0015 -3.1 0\n0.002 0 2\n", {}),
        ('"level" "dwell_ms"\n"1" 1 1.5\n"2" 0 2\n', {}),
        ("level  dwell_ms\n-----  --------\n1  1.5\n0  2\n", {}),
        ("n,level,dwell_ms\n1,1,1.5,7\n2,0,2.0,7\n", {}),
        ("level,dwell µ s\n1,1500\n0,2000\n", {}),
        ("class,duration_ms\nｏｐｅｎ,１．５\nshut,2\n", {}),
        ("is_shut,duration_ms\nFalse,1.5\nTrue,2\n", {"open_levels": ["false"]}),
        ("1.5 1\n2 0\n", {"time_unit": "ms"}),
        ("1;1,5\n0;2\n", {"time_unit": "ms"}),
        ('level,duration in microseconds\n1,"1,500.0"\n0,"2,000.0"\n', {}),
        ("state,duration_ms\nAR*,1.5\nAR,2\n", {"open_levels": ["AR*"]}),
        ("level,duration_ms\n1,1.5\n2,2\n", {"open_levels": [1]}),
        ("amp (pA),duration_ms\n-3.1,1.5\n0.2,2\n", {"threshold": -1.5}),
        ("x,y (ms),z\n9,1.5,1\n9,2,0\n", {"duration_column": "Y", "class_column": "3"}),
        ("level,duration (?s)\n1,1500\n0,2000\n", {"time_unit": "µs"}),
    ],
)
def test_small_tables(file, text, options):
    found = read(file(text), **options)
    assert found.duration == pytest.approx([0.0015, 0.002], rel=1e-12)
    assert found.is_open.tolist() == [True, False]


def test_a_column_may_mark_the_unusable(file):
    found = read(file("level,dwell_ms,Unusable\n1,1,no\n0,2,yes\n"))
    assert found.usable.tolist() == [True, False]


def test_rows_that_hold_only_notes_are_counted(record, file):
    details = read(file(joined(annotated(record)))).source.details
    assert details[-1].endswith("passed over: 1, from row 21")


def test_lists(file, tmp_path):
    expected = ([0.0015, 0.002, 0.00025], [0.004, 0.0055])
    opened = file("Open times (ms)\n1,5\n2\n\n0,25\n", "open.txt", "utf-16")
    both = file("open_ms,shut_ms\n1.5,4\n2,5.5\n0.25,\n")
    bare = file("1,5\n2,0\n0,25\n", "a"), file("4\n5.5\n", "b")
    book = workbook(tmp_path / "b.xlsx", Open=[[1.5], [2], [0.25]], Closed=[[4], [5.5]])
    for lists in (
        read_lists(opened, file("duration_us\n4000\n5500", "closed.txt")),
        read_lists(both, both),
        read_lists(opened, file("Shut (ms)\n---------\n4\n5.5\n", "underlined.txt")),
        read_lists(*bare, time_unit="ms"),
        read_lists(book, book, time_unit="ms"),
    ):
        assert (lists.open.tolist(), lists.closed.tolist()) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dead time 30 us\n1\n2\n", "does not state the unit"),
        ("closed (ms)\n1\n2\n", "swapped"),
        ("ms\n1\n-2\n", "row 3"),
        ("class,duration_s\nopen,1\nclosed,2\n", "may mix"),
    ],
)
def test_bad_lists(file, text, message):
    with pytest.raises(InputError, match=message):
        read_lists(file(text), file("ms\n1\n", "closed.txt"))
