"""The README, the manual and the examples work as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ionchan
from ionchan.cli.main import main
from tests import toy_term

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def follow_tutorial():
    """Do each step in the present folder. Returns each command's output, by its command line."""
    printed, page = {}, (ROOT / "docs/tutorial.md").read_text("utf-8")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "toml":
            edits = {line.split()[0]: line for line in code.splitlines()}
            lines = Path("markov.toml").read_text("utf-8").splitlines()
            edited = (edits.get(line.partition(" ")[0], line) for line in lines)
            Path("gamma.toml").write_text("\n".join(edited), "utf-8")
        else:
            for line in code.splitlines():
                run = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
                assert run.exit_code == 0, run.output
                printed[line] = run.stdout
    return printed


def test_the_readme(clone, capsys):
    names = {}
    exec(*blocks("README.md", "python"), names)
    assert names["result"].converged and "O1.shape" in capsys.readouterr().out


def test_the_tutorial(clone):
    printed = follow_tutorial()
    verdict = re.search(r"rejected for (.*)", printed["ionchan markov-test markov"])[1]
    assert "O1" in verdict and "O2" in verdict
    markov, gamma = map(ionchan.load_result, ["markov", "gamma"])
    assert markov.aic - gamma.aic > 200 and "no misfit" not in str(markov.residuals())
    truth = {"O1_C1": 2500, "C1_O1": 7000, "C1_C2": 1000, "C2_C1": 60, "C2_O2": 40, "O2_C2": 200}
    assert gamma.params[list(truth)].to_dict() == pytest.approx(truth, rel=0.3)
    assert (clone / "figure.png").is_file()


def test_the_python_page(clone):
    names = {}
    exec("".join(blocks("docs/api.md", "python")), names)
    assert abs(names["result"].params["alpha"] - 1000) < 4 * names["result"].bse["alpha"]
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in ionchan.__all__ if not re.search(rf"\b{name}\b", page)] == []


def test_the_architecture_page_shows_the_toy_term():
    term, use = blocks("docs/architecture.md", "python")
    assert term in Path(toy_term.__file__).read_text("utf-8")
    exec(use, names := dict(vars(toy_term)))
    assert names["found"].params["mean"] == pytest.approx(names["data"].mean(), abs=0.01)


def test_the_spec_page(clone):
    (clone / "spec.toml").write_text(blocks("docs/spec.md", "toml")[0], "utf-8")
    assert ionchan.load("spec.toml").mechanism.free == ["alpha", "beta", "koff", "A2R*.shape"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    names = re.findall(r"[` ]((?:[a-z_]+/)+[a-z_0-9]+\.py)\b", page.read_text("utf-8"))
    assert [n for n in names if not ((ROOT / n).exists() or (ROOT / "ionchan" / n).exists())] == []


def test_the_example_of_a_fit(example, tmp_path):
    found = example("fit_recorded_dwells.py", tmp_path)
    assert found["markov"].aic > found["result"].aic + 100
    assert ionchan.load_result(tmp_path).llf == found["result"].llf


def test_the_example_of_a_law(example):
    found = example("own_law.py")
    result, truth = found["result"], list(found["mechanism"].values.values())
    assert (np.abs(result.params - truth) < 4 * result.bse).all()
    draws = found["TwoSteps"]().sample(np.random.default_rng(0), 3.0, 200_000)
    assert (draws.mean(), draws.var()) == pytest.approx((1, 1 / 3), rel=0.02)
