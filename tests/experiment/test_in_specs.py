"""Spec files as editors save them, and the ways of reading that they can ask for."""

import json
import os
from dataclasses import fields

import numpy as np
import openpyxl
import pytest
from scipy import stats

import ionchan
from ionchan.records.options import ReadOptions

MECHANISM = """\
[states]
O = { class = "open", law = "gamma", shape = 2 }
C = { class = "closed" }
[rates]
alpha = { from = "O", to = "C", value = 1000 }
beta = { from = "C", to = "O", value = 2500 }
[[records]]
"""
LISTS = 'open_file = "open.txt"\nclosed_file = "closed.txt"\n'


@pytest.mark.parametrize(
    ("micro", "encoding"),
    [(sign, code) for sign in "µμ" for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")]
    + [("µ", "cp1252"), ("µ", "cp850"), ("µ", "mac_roman"), ("μ", "cp932")],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(file, micro, encoding, newline):
    text = MECHANISM.replace("2500", '2.5e8, ligand = "A"')
    text += f'dead_time = "30{micro}s"\nconcentrations = {{ A = "10 {micro}M" }}\n'
    (record,) = ionchan.load(file(text.replace("\n", newline), "a.toml", encoding)).records
    assert (record.dead_time.open, record.concentrations) == (3e-5, {"A": 1e-5})


def test_text_copied_from_a_web_page(file):
    text = (MECHANISM + 'dead_time = "30 µs"').replace(" ", "\xa0")
    assert ionchan.load(file(text, "a.toml")).records[0].dead_time.open == 3e-5


def test_every_option_for_reading_works_and_is_saved(file, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes", 1, 2])
    sheet = book.create_sheet("cell 2")
    for row in zip("axyxy", ["b", 1, 2, 3, 4], ["c", -3, 0.1, -3, 0.2], strict=True):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    common = 'file = "book.xlsx"\ndead_time = 0\nformat = "table"\nsheet = "cell 2"\n'
    common += 'time_unit = "ms"\nduration_column = "b"\n'
    text = f'{MECHANISM}{common}class_column = 1\nopen_levels = ["x"]\nunusable_levels = ["z"]\n'
    text += f'[[records]]\n{common}class_column = "c"\nthreshold = -1.5\n'
    ionchan.load(file(text, "a.toml")).save(tmp_path / "elsewhere" / "b.toml")
    records = ionchan.load(tmp_path / "elsewhere" / "b.toml").records
    saved = {*records[0].options, *records[1].options, "sampling", "amplitudes"}
    assert saved == {f.name for f in fields(ReadOptions)}
    assert [r.dwells.durations.tolist() for r in records] == [[0.001, 0.002, 0.003]] * 2


def write_lists(file, opened, closed):
    for name, times in (("open", opened), ("closed", closed)):
        shuffled = np.random.default_rng(0).permutation(times) * 1000
        file(f"{name} time (ms)\n" + "\n".join(map(str, shuffled)), f"{name}.txt")


def test_lists_with_no_dead_time_have_their_closed_form(file):
    opened, closed = np.array([1e-3, 2e-4, 3e-3]), np.array([5e-4, 1e-4, 9e-3])
    write_lists(file, opened, closed)
    problem = ionchan.load(file(MECHANISM + LISTS + 'dead_time = 0\nt_crit = "1 ms"', "a.toml"))
    closings = stats.expon(scale=1 / 2500)
    expected = stats.gamma(2, scale=5e-4).logpdf(opened).sum()
    expected += (closings.logpdf(closed[:2]) - closings.logcdf(1e-3)).sum()
    assert problem.loglik() == pytest.approx(expected, abs=1e-6)


def test_lists_of_two_states_give_the_fit_of_their_sequence(cli, file, tmp_path):
    """With two states the apparent dwells are independent, so their order says nothing."""
    spec = file(MECHANISM + LISTS + 'dead_time = "100 us"', "a.toml")
    truth = ionchan.load(spec)
    ordered = truth.records[0].with_data(truth.simulate(3000, seed=2))
    write_lists(file, ordered.dwells.open_times, ordered.dwells.closed_times)
    result = cli("fit", spec, "--out", tmp_path / "out", "--json")
    assert result.exit_code == 0 and "correlations between dwells are lost" in result.stderr

    content, expected = json.loads(result.stdout), ionchan.Problem(truth.mechanism, ordered).fit()
    assert content["loglik"] == pytest.approx(expected.llf, abs=1e-5)
    for name, true in {"alpha": 1000, "beta": 2500, "O.shape": 2}.items():
        found = content["parameters"][name]
        assert found["value"] == pytest.approx(expected.params[name], rel=1e-4)
        assert abs(found["value"] - true) < 3 * found["se"]
    again = ionchan.load(tmp_path / "out" / "fitted.toml")
    assert again.loglik() == pytest.approx(content["loglik"])


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no backslash in a name")
def test_a_backslash_is_part_of_a_name_or_else_separates_folders(tmp_path):
    (tmp_path / "day").mkdir()
    spec, dwells = tmp_path / "a.toml", "class,duration_s\n" + "open,1\nclosed,2\n" * 3
    spec.write_text(MECHANISM + "file = 'day\\cell.csv'\ndead_time = 0")
    for path in (tmp_path / "day" / "cell.csv", tmp_path / "day\\cell.csv"):
        path.write_text(dwells)
        problem = ionchan.load(spec)
        problem.save(tmp_path / "b.toml")
        assert problem.records[0].files == (path,)
        assert ionchan.load(tmp_path / "b.toml").records[0].files == (path,)
