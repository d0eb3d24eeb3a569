import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ionchan
from ionchan.base import files
from ionchan.likelihood.joint import Likelihood

SPEC = """
[states]
O = { class = "open", law = "gamma", shape = 1.5 }
C = { class = "closed" }
[rates]
alpha = { from = "O", to = "C", value = 300 }
beta = { from = "C", to = "O", value = 900 }
[[records]]
file = "dwells.csv"
dead_time = "100 us"
"""
THIRD = 'C = { class = "closed" }\nD = { class = "closed" }'
BETA = 'beta = { from = "C", to = "O", value = 900 }'


@pytest.fixture
def spec(tmp_path, specs, cli):
    cli("simulate", specs / "gamma-mild.toml", "--dwells", 2000, "--out", tmp_path / "dwells.csv")
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path / "spec.toml"


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def test_a_fit_writes_its_files_and_leaves_its_inputs(cli, spec, tmp_path, monkeypatch):
    inputs = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run = cli("fit", spec, "--out", tmp_path / "fit", "--json")
    stored = result_in(tmp_path / "fit")
    assert run.exit_code == 0 and json.loads(run.stdout) == stored
    assert stored["converged"] and stored["format_version"] == 2 and stored["evaluations"] > 0
    assert stored["parameters"]["O.shape"].keys() >= {"value", "se", "free"}
    written = {path.name for path in (tmp_path / "fit").iterdir()}
    assert written == {
        "result.json",
        "fitted.toml",
        "histograms.png",
        "methods.txt",
        "report.html",
        "report-figures",
        "estimates.csv",
        "derived.csv",
    }
    assert inputs == {path: path.read_bytes() for path in inputs}
    monkeypatch.chdir(tmp_path.parent)
    assert ionchan.load(tmp_path / "fit/fitted.toml").loglik() == pytest.approx(stored["loglik"])


def test_a_fit_writes_its_estimates_and_figures_for_a_paper(cli, spec, tmp_path):
    out = tmp_path / "fit"
    cli("fit", spec, "--out", out)
    result = ionchan.load_result(out)
    for name, table in [("estimates", result.table()), ("derived", result.derived())]:
        written = pd.read_csv(out / f"{name}.csv", index_col="name")
        assert written["value"].to_dict() == pytest.approx(table["value"].to_dict())
        assert written["se"].to_dict() == pytest.approx(table["se"].to_dict())
    cli("report", out, "--figures", "pdf")
    figures = out / "report-figures"
    assert "Open times" in (figures / "open-times-of-record-1.svg").read_text("utf-8")
    assert [len(list(figures.glob(f"*.{ending}"))) for ending in ("svg", "pdf")] == [7, 7]
    assert (figures / "mechanism.pdf").read_bytes().startswith(b"%PDF")


def test_another_fit_is_kept_aside_and_still_opens(cli, spec, tmp_path):
    out = tmp_path / "fit"
    assert not any("is kept in" in cli("fit", spec, "--out", out).stderr for _ in range(2))
    first, page = ionchan.load_result(out), (out / "report.html").read_bytes()
    first.problem.save(out / "better.toml")
    spec.write_text(SPEC.replace(', law = "gamma", shape = 1.5', ""))
    assert f"kept in {out / 'earlier-1'}" in cli("fit", spec, "--out", out).stderr
    kept = ionchan.load_result(out / "earlier-1")
    assert kept.params.equals(first.params) and (out / "earlier-1/report.html").read_bytes() == page
    for problem in (kept.problem, ionchan.load(out / "earlier-1/better.toml")):
        assert problem.loglik() == pytest.approx(first.llf, abs=1e-6)
    assert list(ionchan.load_result(out).params.index) == ["alpha", "beta"]


def test_neither_fit_is_lost_if_the_earlier_cannot_be_moved(cli, spec, tmp_path, monkeypatch):
    out, rename = tmp_path / "fit", Path.rename

    def locked(path, target):
        if path.name == "estimates.csv":
            raise PermissionError(13, "In use", str(path))
        return rename(path, target)

    cli("fit", spec, "--out", out)
    spec.write_text(SPEC.replace(', law = "gamma", shape = 1.5', ""))
    monkeypatch.setattr(Path, "rename", locked)
    assert str(out / "latest-1") in cli("fit", spec, "--out", out).stdout
    assert [ionchan.load_result(folder).df_model for folder in (out, out / "latest-1")] == [3, 2]


def test_a_file_listed_twice_is_questioned(cli, spec):
    spec.write_text(SPEC + SPEC[SPEC.index("[[records]]") :])
    assert "records 1 and 2 hold the same dwells" in cli("loglik", spec).stderr


def test_a_fit_starts_from_another(cli, spec, tmp_path):
    cli("fit", spec, "--out", tmp_path / "first", "--starts", 1)
    once = ["--starts", 1, "--max-evaluations", 1]
    cli("fit", spec, "--out", tmp_path / "next", "--start-from", tmp_path / "first", *once)
    first, then = (result_in(tmp_path / name)["loglik"] for name in ("first", "next"))
    assert then == pytest.approx(first, abs=1e-6) and first > ionchan.load(spec).loglik() + 10


def test_a_misfit_is_named_in_the_terminal_and_stored(cli, spec, tmp_path):
    spec.write_text(SPEC.replace("shape = 1.5", "shape = { value = 0.5, fixed = true }"))
    run = cli("fit", spec, "--out", tmp_path / "fit")
    (warning,) = (text for text in result_in(tmp_path / "fit")["warnings"] if "account for" in text)
    assert "open times" in warning and warning in run.stderr


@pytest.mark.parametrize("line", ["loglik", "density --class open --times 1ms"])
def test_an_approximate_method_says_so(cli, spec, line):
    said = [
        cli(*line.split(), spec, "--method", m).stderr for m in ("exact", "hybrid", "saddlepoint")
    ]
    assert [" approximate" in text for text in said] == [False, True, True]
    assert "fell back to quadrature" in said[1]
    run = cli(*line.split(), spec, "--method", "saddlepoint", "--json")
    (notice,) = (n for n in json.loads(run.stdout)["notices"] if " approximate" in n["text"])
    assert notice["code"] != "other" and notice["text"] in run.stderr


def test_a_fit_loads_no_library_that_it_does_not_use(spec, tmp_path):
    unused = {"scipy.stats", "scipy.signal", "statsmodels", "arviz", "neo", "joblib"}
    unused |= {"scipy.ndimage", "scipy.fft", "scipy.optimize"}
    code = (
        "import sys; from ionchan.cli.main import main; main(sys.argv[1:], standalone_mode=False);"
        f"sys.exit(sorted({unused} & set(sys.modules)) or 0)"
    )
    line = [sys.executable, "-c", code, "fit", spec, "--out", tmp_path / "fit", "--starts", "1"]
    run = subprocess.run(line, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_second_run_into_a_folder_is_refused_until_the_first_is_killed(cli, spec, tmp_path):
    out = tmp_path / "fit"
    code = (
        "import sys, pathlib; from ionchan.base.files import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, out], **pipes) as first:
        first.stdout.readline()
        runs = [
            cli("fit", spec, "--out", out),
            cli("search", spec, "--max-states", 2, "--out", out),
        ]
        first.kill()
    assert all(run.exit_code == 2 and "another run" in run.stderr for run in runs)
    assert not (out / "result.json").exists()
    assert cli("fit", spec, "--out", out, "--starts", 1).exit_code == 0


def test_a_fit_holds_its_folder_while_it_runs(cli, spec, tmp_path, monkeypatch):
    def fit(*_, **__):
        with files.locked(tmp_path / "results"):
            pytest.fail("the folder was not locked")

    monkeypatch.setattr(ionchan.Problem, "fit", fit)
    assert "another run" in cli("fit", spec).stderr


def test_a_fit_will_not_replace_its_own_spec(cli, spec, tmp_path):
    spec = spec.rename(tmp_path / "fitted.toml")
    assert cli("fit", spec, "--out", tmp_path).exit_code == 2
    assert spec.read_text() == SPEC


def test_simulate_makes_a_specs_record_but_never_replaces_it(cli, spec, tmp_path):
    (tmp_path / "dwells.csv").unlink()
    runs = [cli("simulate", spec, "--dwells", n, "--out", tmp_path / "dwells.csv") for n in (7, 9)]
    assert [run.exit_code for run in runs] == [0, 2]
    assert len(ionchan.read(tmp_path / "dwells.csv")) == 7


def test_a_record_is_neither_a_spec_nor_a_folder(cli, spec, tmp_path):
    record = tmp_path / "dwells.csv"
    assert "ionchan init" in cli("fit", record, "--out", tmp_path / "fit").stderr
    assert "Give a folder" in cli("fit", spec, "--out", record).stderr


def test_a_write_that_fails_leaves_the_earlier_result(spec, tmp_path, monkeypatch):
    result = ionchan.load(spec).fit()
    result.save(tmp_path / "fit")
    before = {path: path.read_bytes() for path in (tmp_path / "fit").iterdir()}

    def half(path, text, **options):
        path.write_bytes(text[:20].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", half)
    with pytest.raises(ionchan.IonchanError, match="No space"):
        result.save(tmp_path / "fit")
    assert before == {path: path.read_bytes() for path in (tmp_path / "fit").iterdir()}


def test_a_fit_that_does_not_converge_says_so_and_writes_what_it_reached(cli, spec, tmp_path):
    run = cli("fit", spec, "--out", tmp_path / "fit", "--max-evaluations", 4)
    stored = result_in(tmp_path / "fit")
    assert run.exit_code == 1 and "did not converge" in run.stderr
    assert not stored["converged"] and stored["parameters"]["alpha"]["se"] is None
    assert stored["loglik"] > ionchan.load(spec).loglik()


def test_ctrl_c_writes_a_spec_to_resume_from(cli, spec, tmp_path, monkeypatch, ctrl_c):
    seen, evaluate = [], Likelihood.with_gradient

    def interrupted(self, free):
        if len(seen) == 5:
            ctrl_c()
        value = evaluate(self, free)
        seen.append(value.loglik)
        return value

    with monkeypatch.context() as patch:
        patch.setattr(Likelihood, "with_gradient", interrupted)
        run = cli("fit", spec, "--out", tmp_path / "cut", "--starts", 1)
    assert run.exit_code == 1 and "interrupted" in run.stdout
    resumed = ionchan.load(tmp_path / "cut/fitted.toml")
    assert resumed.loglik() == pytest.approx(max(seen))
    assert resumed.fit().llf == pytest.approx(ionchan.load(spec).fit().llf, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({BETA: ""}, "'C' has no exit"),
        (
            {
                'C = { class = "closed" }': THIRD + '\nE = { class = "open" }',
                BETA: BETA + '\nk = { from = "D", to = "E", value = 1 }'
                '\nl = { from = "E", to = "D", value = 1 }',
            },
            "in pieces",
        ),
        ({'"open"': '"closed"'}, "no open state"),
        ({"value = 300": 'tie = "beta"', "value = 900": 'tie = "alpha"'}, "loop"),
        ({"value = 900": "reversible = true"}, "cycle"),
        ({"value = 900": 'value = 9e6, ligand = "ACh"'}, "concentration of 'ACh' is missing"),
        ({"value = 900": "value = 900, voltage_slope = 5"}, "voltage, which is missing"),
        ({"dead_time": "deadtime"}, "Did you mean 'dead_time'"),
        ({"value = 900": "vlaue = 900"}, "Did you mean 'value'"),
        ({'"gamma"': '"gama"'}, "Did you mean 'gamma'"),
        ({'to = "O"': 'to = "Q"'}, "no state 'Q'"),
        ({"value = 900": "value = -1"}, "positive"),
        ({"value = 900": "value = 900, bounds = [1, 10]"}, "outside its bounds"),
        ({"100 us": "100 uM"}, "'100 uM' is not a time"),
        ({"dwells.csv": "absent.csv"}, "absent.csv"),
        ({"[rates]": "[rates"}, "line 5"),
        ({"[states]": "format_version = 2\n[states]"}, "Upgrade"),
    ],
)
def test_a_spec_that_cannot_work_gets_one_message(cli, spec, tmp_path, changes, words):
    text = SPEC
    for old, new in changes.items():
        text = text.replace(old, new)
    spec.write_text(text)
    run = cli("fit", spec, "--out", tmp_path / "fit")
    assert run.exit_code == 2 and not run.stdout and not (tmp_path / "fit").exists()
    (line,) = run.stderr.splitlines()
    assert words in line and "spec.toml" in line


def test_density_reads_times_with_units(cli, specs):
    run = cli("density", specs / "ch82.toml", "--class", "open", "--times", "0.11ms,3e-3", "--json")
    found = json.loads(run.stdout)
    assert found["times"] == pytest.approx([1.1e-4, 3e-3])
    assert found["density"] == pytest.approx([584.75002, 86.327069], rel=1e-6)


def test_simulate_depends_on_its_seed_alone(cli, specs, tmp_path):
    texts = []
    for seed in (5, 5, 6):
        out = tmp_path / f"{len(texts)}.csv"
        cli("simulate", specs / "mixed-laws.toml", "--dwells", 50, "--seed", seed, "--out", out)
        assert len(ionchan.read(out)) == 50
        texts.append(out.read_text())
    assert texts[0] == texts[1] != texts[2]


def test_the_demo_shows_the_truth_beside_its_estimates(cli, tmp_path):
    run = cli("demo", "--out", tmp_path)
    rows = [line.split() for line in run.stdout.splitlines() if line.startswith(("alpha", "O1."))]
    assert run.exit_code == 0
    assert [float(row[2]) for row in rows] == [2500, 200, 2]
    assert all(abs(float(row[3]) - float(row[2])) < 4 * float(row[4]) for row in rows)
    assert (tmp_path / "trace/review.html").exists()
    assert "Current (pA)" in (tmp_path / "report-figures/trace-of-record-1.svg").read_text("utf-8")


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from ionchan.cli.main import main; main(['--help'], standalone_mode=False);"
        "sys.exit(sorted({'numpy', 'pandas', 'numba', 'pydantic'} & set(sys.modules)) or 0)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "markov-test" in run.stdout
