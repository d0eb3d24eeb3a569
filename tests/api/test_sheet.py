"""`init` from a sheet of files."""

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

import ionchan
from ionchan import Problem, Record
from ionchan.cli.main import main
from tests.populations import KATZ, TWO_STATES, record
from tests.test_manual import blocks


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(3):
        ionchan.write(record(KATZ, {}, seed, 500).intervals, f"{seed}.csv")
    return tmp_path


def test_the_how_to(folder):
    simulate, analyse = blocks("docs/how-to/population.md", "python")
    exec(simulate + analyse, names := {})
    p = names["found"].contrasts.loc["mutant", "wild type"]["p_holm"]
    assert list(p.index[p < 0.05]) == ["alpha"]


def test_a_workbook_with_a_file_that_fails(folder):
    book = openpyxl.Workbook()
    for row in [
        ["File", "Cell", "Genotype", "Concentration (µM)", "Voltage", "dead time (us)", "Day"],
        ["0.csv", 1, "WT", 10, "-80 mV", 40, "Monday"],
        [],
        ["gone.csv", 2, "WT", 30, "-80 mV", 30],
        ["2.csv", 3, "L9'S", "0.1 mM", "-80 mV"],
    ]:
        book.active.append(row)
    book.save("patches.xlsx")
    run = CliRunner().invoke(main, ["init", "patches.xlsx", "--dead-time", "50us"])
    assert run.exit_code == 0, run.output
    assert "gone.csv is left out" in run.stderr and "not used: Day" in run.stderr
    assert "Next: ionchan population" in run.stdout
    found = [
        (r.patch, r.cohort, r.concentrations["agonist"], r.voltage, r.dead_time.open)
        for r in ionchan.load("spec.toml").records
    ]
    assert found == [("1", "WT", 1e-5, -0.08, 4e-5), ("3", "L9'S", 1e-4, -0.08, 5e-5)]


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_traces_are_idealised_once(folder):
    recorder = {"filter": "5 kHz", "noise": 0.08}
    truth = Problem(TWO_STATES, Record(dead_time=0, sampling="25 us", recorder=recorder))
    for seed in range(3):
        np.save(f"{seed}.npy", truth.simulate_trace("2 s", seed=seed).current)
    np.save("flat.npy", np.random.default_rng(0).normal(size=20000))
    options = {"template": "co", "sampling": "25 us", "filter": "5 kHz", "jobs": 1}
    (folder / "s.csv").write_text("file;patch\n0.npy;a b\nflat.npy;c\n1.npy;d\n")
    with pytest.warns(ionchan.IonchanWarning, match="flat.npy is left out"):
        first = ionchan.init("s.csv", "first.toml", **options)
    assert [r.patch for r in first.records] == ["a b", "d"] and first.records[0].recorder
    written = {r.files[0]: r.files[0].stat().st_mtime_ns for r in first.records}
    (folder / "s.csv").write_text("file;patch\n0.npy;a b\n1.npy;d\n2.npy;e\n")
    second = ionchan.init("s.csv", "second.toml", **options)
    assert {r.files[0]: r.files[0].stat().st_mtime_ns for r in second.records[:2]} == written
    assert second.records[0].recorder == first.records[0].recorder and len(second.records) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,concentration\n0.csv,10\n", "row 2, concentration: 10 has no unit"),
        ("file,cohort\n0.csv,WT\n1.csv,\n", "row 3 has no cohort"),
        ("file,patch\ngone.csv,a\n", "no file of the sheet can be used"),
        ("file,patch\n", "names no file"),
    ],
)
def test_a_bad_sheet_is_refused(folder, text, message):
    (folder / "s.csv").write_text(text)
    with pytest.raises(ionchan.InputError, match=message):
        ionchan.init("s.csv")
    assert not (folder / "spec.toml").exists()
