"""Files in the layouts that other programs write."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ionchan
from ionchan import InputError, Record, read, read_lists

AWKWARD = Path(__file__).parents[1] / "awkward"
EXPECTED = json.loads((AWKWARD / "expected.json").read_text())
RUNS = np.tile([37, 3, 620, 1, 12, 8], 3)
CLASSES = np.repeat(np.arange(18) % 2, RUNS)
NOISE = np.random.default_rng(0).normal(0, 0.1, len(CLASSES))


def flags(options):
    texts = {k: ",".join(map(str, v)) if isinstance(v, list) else v for k, v in options.items()}
    return [part for key, text in texts.items() for part in (f"--{key.replace('_', '-')}", text)]


@pytest.mark.parametrize("name", EXPECTED)
def test_awkward_files(cli, name):
    case = EXPECTED[name]
    paths = [AWKWARD / file for file in (name, case.get("closed_file")) if file]
    result = cli("describe", *paths, *flags(case["options"]), "--json")
    found = json.loads(result.stdout)
    assert (found["intervals"], found["segments"]) == (case["intervals"], case.get("segments"))
    assert found["unusable"] == case.get("unusable", 0)
    for key in ("mean_open", "mean_closed"):
        assert found[f"{key}_as_read"] == pytest.approx(case[key], rel=1e-8)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "closed_file" not in EXPECTED[name]])
@pytest.mark.parametrize("ending", ["\r", "\r\r\n"])
def test_line_endings(file, name, ending):
    lines, options = (AWKWARD / name).read_bytes().decode(), EXPECTED[name]["options"]
    lines = lines.replace("\r\r\n", "\n").splitlines()
    found, plain = (read(p, **options) for p in (file(ending.join(lines), name), AWKWARD / name))
    for key in ("duration", "level", "usable", "segment"):
        np.testing.assert_array_equal(getattr(found, key), getattr(plain, key))


@pytest.mark.parametrize(
    ("titles", "row", "options"),
    [
        ("", "{c}", {"sampling": 1e-4}),
        ("state", "{c}", {"sampling": 1e-4}),
        ("", "{ideal}", {"sampling": 1e-4}),
        ("", "{current:.4f}\t{c}", {"sampling": 1e-4}),
        ("", "{c} {ideal}", {"sampling": 1e-4}),
        ("", "{i},{c}", {"sampling": 1e-4}),
        (",current,level", "{i},{current:.4f},{c}", {"sampling": 1e-4}),
        ("", "{t:.8f},{current:.6f},{c}", {"time_unit": "s"}),
        ("", "{t:.8f},{current:.6f},{c}", {"sampling": 1e-4}),
        ("Time (s);Idealised (pA)", "{t:.4f};{ideal}", {}),
        ("time_s,class", "{t:.4f},{word}", {}),
    ],
)
def test_one_row_to_a_sample(file, titles, row, options):
    rows = [
        row.format(
            i=i, t=i * 1e-4, c=c, ideal=-2.5 * c, current=2 * c + x, word=["shut", "open"][c]
        )
        for i, (c, x) in enumerate(zip(CLASSES.tolist(), NOISE, strict=True))
    ]
    path = file("\n".join([titles, *rows, ""]).lstrip("\n"))
    found = read(path, **options)
    assert found.duration == pytest.approx(RUNS * 1e-4, rel=1e-12)
    assert found.level.tolist() == [0, 1] * 9 and found.source.sampling == 1e-4
    if "{t" not in row:
        with pytest.raises(InputError, match="--sampling"):
            read(path, time_unit="ms")


def test_samples_are_not_dwells_even_if_their_columns_are_named():
    with pytest.raises(InputError, match="not dwells"):
        read(
            AWKWARD / "samples_class_current.txt", time_unit="s", duration_column=2, class_column=1
        )


@pytest.mark.parametrize("clock", [True, False])
def test_sweeps_of_samples(file, clock):
    rows = [f"{i / 10}," * clock + str(c) for i, c in enumerate(CLASSES[:700])]
    found = read(file("\n".join([*rows, "", *rows])), sampling="0.1 ms")
    assert found.segment_offsets.tolist() == [0, 7, 14]


@pytest.mark.parametrize(
    ("titles", "options", "first"),
    [
        ("Time (ms),Level", {}, 1),
        ("transition time (ms),new state", {}, 1),
        ("start_ms,state", {}, 1),
        ("end_ms,state", {}, 0),
        ("", {"format": "transitions", "time_unit": "ms"}, 1),
    ],
)
def test_transition_times(file, titles, options, first):
    rows = [f"{time},{(i + 1) % 2}" for i, time in enumerate(np.cumsum([5, *RUNS]))]
    found = read(file("\n".join([titles, *rows])), **options)
    assert found.duration == pytest.approx(RUNS / 1000) and found.level[0] == first


def test_tac_dwells_across_time_that_was_not_analysed_are_unusable(file):
    events = [f"1\t{t}\t0\t2E-12\t{(i + 1) % 2}\t0" for i, t in enumerate([1, 1.5, 4.25, 4.5, 5])]
    path = file("\n".join(["5", "Sweeps", "Segments", "1\t2\t0\t2\t4\t6\t", "Events", *events]))
    assert read(path).usable.tolist() == [True, False, True, True]
    with pytest.raises(InputError, match="first latencies"):
        _ = Record(path, dead_time=0, start="C").dwells


@pytest.mark.parametrize(
    ("text", "offsets", "warns"),
    [
        ("Segment: 1 Dwells: 3\n0 1\n1 2\n", [0, 2], True),
        ("Segment: 1 Dwells: 1\n0 1\n1 2\n", [0, 2], True),
        ("Segment: 1 Dwells: 3\n0 1\n\n1 2\n0 3\n", [0, 3], False),
        ("Dwells: 2\n0 1\n1 2\n\n0 3\n1 1\n", [0, 2, 4], False),
        ("Start(ms): 0\n0 1\n1 2\nStart(ms): 9\n0 3\n", [0, 2, 3], False),
        ("0\t1\n1\t2\n\n0\t3\n", [0, 2, 3], False),
        ("Segment: 1\n\n" + "0 1\n\n1 2\n\n" * 5 + "\n0 1\n\n", [0, 10, 11], False),
    ],
)
def test_qub_segments(file, text, offsets, warns):
    found = read(file(text, "a.dwt"))
    assert found.segment_offsets.tolist() == offsets
    assert ["header claims" in warning for warning in found.source.warnings] == [True] * warns


def test_fractional_classes_become_levels():
    found = read(AWKWARD / "sublevels.dwt")
    assert found.level[:4].tolist() == [0, 1, 0, 2] and found.amplitude[1] == 0.6


def test_a_dark_state_spoils_the_dwell_that_it_cuts_short(file):
    path = file("Segment: 1\n2 1\n1 2\n2 3\n0 4\n1 5\n2 6\n1 7\n")
    record = Record(path, dead_time=0, open_levels=[2], unusable_levels=[0])
    assert record.intervals.usable.tolist() == [True] * 3 + [False] + [True] * 3
    assert record.dwells.durations.tolist() == [1e-3, 6e-3] and record.warnings == ()


def test_an_unknown_next_state_ends_a_segment(file):
    rows = "1\t0.2\t0.7\n2\t0.7\tNaN\n3\t0.7\t0.2\n4\t0.2\tNaN\n"
    found = read(file("dwell-time (second)\tstate\tstate after transition\n" + rows), threshold=0.5)
    assert found.segment.tolist() == [0, 0, 1, 1] and found.level.tolist() == [0, 1, 1, 0]


def test_inclusive_end_times_alone_give_whole_durations(file):
    ends = np.cumsum(RUNS)
    rows = [
        f"{i % 2},{25 * (e - n)},{25 * (e - 1)}"
        for i, (e, n) in enumerate(zip(ends, RUNS, strict=True))
    ]
    found = read(file("\n".join(["level,start_us,end_us", *rows])))
    assert found.duration == pytest.approx(RUNS * 25e-6) and not found.segment.any()


@pytest.mark.parametrize("third", ["1 1 1 2 2 2", "1 1 0 1 1 1", "0 0 0 1 1 1"])
def test_a_third_column_of_segments_or_marks_is_not_taken_for_flags(file, third):
    rows = [f"1.{i}\t{i % 2}\t{cell}" for i, cell in enumerate(third.split())]
    with pytest.raises(InputError, match="cannot tell"):
        read(file("\n".join(rows)), time_unit="ms")


@pytest.mark.parametrize("gap", [",", "\t", " "])
@pytest.mark.parametrize("total", ["Total,1.2 s", "TOTAL:,1200", ""])
def test_units_in_cells_and_a_closing_sum(file, gap, total):
    text = f"state,duration\nopen,0.171 ms\nclosed,1.2 s\nopen,30µs\n{total}\n"
    assert read(file(text.replace(",", gap))).duration == pytest.approx([171e-6, 1.2, 30e-6])


def test_a_sum_beside_numbered_rows_or_under_a_list(file):
    assert len(read(file("n,level,dwell_ms\n1,1,2\n2,0,3\n3,1,4\nTotal,2,9\n"))) == 3
    path = file("Open,Closed\n1 ms,2 ms\n3 ms,4 ms\n5 ms,\nTotal,6 ms\n")
    assert read_lists(path, path).closed.tolist() == [2e-3, 4e-3]


def test_the_end_mark_of_a_scan_recording_is_unusable(recordings):
    assert [read(recordings / n).usable[-1] for n in ("A-10.scn", "G.SCN", "CH82.scn")] == [0, 0, 1]


def test_every_trace_is_recognised(traces):
    for path in traces.iterdir():
        if path.suffix not in (".md", ".LICENSE"):
            with pytest.raises(InputError, match="ionchan idealise"):
                read(path)


def test_lists_are_described_drawn_and_converted(cli, tmp_path):
    lists = [AWKWARD / "sampled_open.txt", AWKWARD / "sampled_closed.txt", "--time-unit", "s"]
    assert cli("convert", "--lists", *lists, "--out", tmp_path / "both.csv").exit_code == 0
    result = cli(
        "describe", "--lists", tmp_path / "both.csv", "--plot", tmp_path / "a.png", "--json"
    )
    found = json.loads(result.stdout)
    assert (found["dwells"], found["sampling"], found["suggested_dead_time"]) == (954, 0.1, 0.05)


def test_describe_counts_levels_and_steps(cli, file):
    path = file("level,duration_ms\n0,1\n1,2\n2,3\n1,4\n0,5\n2,6\n0,7\n")
    found = json.loads(cli("describe", path, "--json").stdout)
    assert [level["intervals"] for level in found["levels"]] == [3, 2, 2] and found["steps"] == 2
    assert "merged" in cli("describe", path).stdout


def test_gaps_in_time_are_not_called_short_sweeps(file):
    rows = [f"{i % 2},{i + 9 * (i // 4)},{1}" for i in range(400)]
    (warning,) = Record(
        file("\n".join(["level,start_ms,dwell_ms", *rows])), dead_time="1 ms"
    ).warnings
    assert "times jump at 99 places" in warning and "sweeps" not in warning


SPEC = """title = "{title}"
[states]
O = {{ class = "open" }}
C = {{ class = "closed" }}
[rates]
a = {{ from = "O", to = "C", value = 1000, fixed = {fixed} }}
b = {{ from = "C", to = "O", value = 500 }}
[[records]]
file = "cell.dwt"
dead_time = 0
"""


@pytest.mark.parametrize(
    ("title", "encoding"),
    [("表示と機能", "cp932"), ("α1β", "cp932"), ("Müller’s “café” élevé", "cp1252")],
)
def test_a_spec_in_a_legacy_code_page(file, title, encoding):
    assert (
        ionchan.load(file(SPEC.format(title=title, fixed="true"), "a.toml", encoding)).title
        == title
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPEC.format(title="", fixed="True"), "Write true in the place of True"),
        ("a = " + "[" * 5000, "more than 16 deep"),
        ("a = " + "{ a = " * 5000, "more than 16 deep"),
        ("\n[" + '"a".' * 20_000 + "a]", "line 2: .* more than 16 deep"),
        ("a = " + "9" * 5000, "not a valid spec"),
        ("#" * 5_000_001, "larger than a spec may be"),
    ],
    ids=["truth", "lists", "tables", "dots", "digits", "size"],
)
def test_bad_toml(file, text, message):
    with pytest.raises(InputError, match=message):
        ionchan.load(file(text, "a.toml"))


def test_brackets_and_dots_in_text_are_no_nesting(file):
    text = SPEC.format(title="[" * 40 + "." * 40, fixed="true") + "# " + "{." * 40
    assert len(ionchan.load(file(text, "a.toml")).title) == 80


def test_a_moved_copy_of_a_saved_spec_finds_its_records(file, tmp_path):
    shutil.copy(AWKWARD / "qub_blank_line.dwt", tmp_path / "cell.dwt")
    problem = ionchan.load(file(SPEC.format(title="", fixed="true"), "a.toml"))
    problem.save(tmp_path / "results/fitted.toml")
    (tmp_path / "far/away").mkdir(parents=True)
    copy = shutil.copy(tmp_path / "results/fitted.toml", tmp_path / "far/away")
    assert ionchan.load(copy).records[0].checksum == problem.records[0].checksum


def test_dwells_beside_a_column_that_seldom_changes_are_not_samples(file):
    random = np.random.default_rng(0)
    durations, currents = random.exponential(1, 90), random.normal(np.arange(90) % 2, 0.05)
    rows = [
        f"{d:.5f},{c:.4f},{i // 40}"
        for i, (d, c) in enumerate(zip(durations, currents, strict=True))
    ]
    with pytest.raises(InputError, match="cannot tell which column"):
        read(file("\n".join(rows)), sampling="10 us")


def test_a_word_for_a_sum_beside_an_event_drops_nothing(file):
    assert len(read(file("note,level,dwell_ms\n,1,2\nMean,0,3\n,1,4\n,Total,9\n"))) == 3
