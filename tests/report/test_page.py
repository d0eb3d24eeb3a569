import base64
import hashlib
import json
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import ionchan
from ionchan import DwellLists, Mechanism, Problem, Rate, Record, State
from ionchan.plots import diagnostics
from ionchan.report import page

TITLE = r"<script>alert(1)</script> $\frac{ & $5 *a* {{ 7 }} 通道"
OPEN, CLOSED, RATE, LIGAND = r"$\bad$*", "<b>C\\", r"_k<i>$\x$", r"$\gly$<u>"


class Page(HTMLParser):
    """A report's tags, its text, and the texts in each of its images."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].partition(",")[2]))
            self.images.append([text.text.strip() for text in svg.findall(".//{*}text")])

    def handle_data(self, data):
        self.text += data if self.lasttag != "style" else ""


def two_states(dwells=600, opened="O", closed="C", rate="alpha", ligand="ACh", **conditions):
    mechanism = Mechanism(
        [State(opened, "open", law="gamma", shape=2), State(closed, "closed")],
        [Rate(rate, opened, closed, 1000), Rate("beta", closed, opened, 5e7, ligand=ligand)],
    )
    record = Record(**{"dead_time": "50 us", "concentrations": {ligand: "10 uM"}, **conditions})
    return Problem(mechanism, record.with_data(Problem(mechanism, record).simulate(dwells, seed=1)))


def report(result, folder):
    result.report(folder / "report.html")
    return Page(folder / "report.html")


@pytest.fixture
def spec(tmp_path):
    two_states(t_crit="6 ms").save(tmp_path / "spec.toml")
    return tmp_path / "spec.toml"


def test_fit_writes_a_whole_report_that_needs_no_other_file(cli, spec, tmp_path):
    assert cli("fit", spec, "--out", tmp_path / "out").exit_code == 0
    found, result = Page(tmp_path / "out/report.html"), ionchan.load_result(tmp_path / "out")
    assert all(link.startswith(("data:image/svg+xml", "#")) for link in found.links)
    assert not found.tags & {"script", "link"}
    checksum = hashlib.sha256(spec.read_bytes()).hexdigest()
    for text in [checksum, np.__version__, f"{result.llf:.3f}", "1/(M s)", "50 µs", "6 ms"]:
        assert text in found.text
    assert all(name in found.text for name in result.derived().index)
    assert "treat the parameters as known" in found.text
    assert "did not converge" not in found.text
    assert "Not shown" not in found.text
    labels = [
        f"shape {result.params['O.shape']:.3g}", "Open times", "Closed times up to t_crit",
        "Adjacent closed time (ms)", "Q–Q plot", "Q–Q plot, detrended", "Lag (dwells)",
    ]  # fmt: skip
    assert all(label in image for label, image in zip(labels, found.images, strict=True))


def test_the_command_draws_the_same_report_again_unless_the_data_changed(cli, spec, tmp_path):
    out = tmp_path / "out"
    cli("fit", spec, "--out", out)
    first = (out / "report.html").read_bytes()
    for name in ("report.html", "histograms.png"):
        (out / name).unlink()
    assert cli("report", out).exit_code == 0
    assert (out / "report.html").read_bytes() == first
    assert (out / "histograms.png").read_bytes().startswith(b"\x89PNG")

    (data,) = ionchan.load(spec).records[0].files
    data.write_text("\n".join(data.read_text().splitlines()[:-50]))
    refused = cli("report", out)
    assert (refused.exit_code, "no longer holds the dwells" in refused.stderr) == (2, True)
    assert (out / "report.html").read_bytes() == first
    assert cli("report", tmp_path / "nowhere").exit_code == 2


def test_names_stay_text(cli, tmp_path):
    problem = two_states(opened=OPEN, closed=CLOSED, rate=RATE, ligand=LIGAND)
    Problem(problem.mechanism, problem.records, TITLE).save(tmp_path / "spec.toml")
    run = cli("fit", tmp_path / "spec.toml", "--out", tmp_path / "out")
    assert (run.exit_code, "Warning" in run.stderr) == (0, False)
    found = Page(tmp_path / "out/report.html")
    assert not found.tags & {"script", "b", "i", "u"}
    assert all(name in found.text for name in (TITLE, f"{OPEN}.shape", RATE, LIGAND))
    assert {OPEN, CLOSED, RATE} <= set(found.images[0])
    assert (tmp_path / "out/histograms.png").exists()


def test_a_fit_that_did_not_converge_says_so_first(cli, spec, tmp_path):
    assert cli("fit", spec, "--out", tmp_path / "out", "--max-evaluations", 2).exit_code == 1
    text = Page(tmp_path / "out/report.html").text
    assert text.index("This fit did not converge") < text.index("Log-likelihood")
    assert all(warning in text for warning in ionchan.load_result(tmp_path / "out").warnings)


def test_a_misfit_is_among_the_warnings(tmp_path):
    problem = two_states(3000)
    text = report(Problem(problem.mechanism.markov(), problem.records).fit(), tmp_path).text
    assert text.index("does not account for the open times") < text.index("Estimates")


@pytest.mark.parametrize("error", [ionchan.ComputationError, np.linalg.LinAlgError])
def test_a_figure_that_fails_is_a_note_and_the_fit_is_kept(cli, spec, tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error("out of range")

    monkeypatch.setattr(diagnostics, "equilibrium_curve", fail)
    monkeypatch.setattr(page, "residuals", fail)
    run = cli("fit", spec, "--out", tmp_path / "out", "--json")
    assert (run.exit_code, json.loads(run.stdout)["converged"]) == (0, True)
    assert "histograms.png could not be drawn" in run.stderr
    found = Page(tmp_path / "out/report.html")
    assert (found.text.count("out of range"), len(found.images)) == (3, 2)


def test_a_doubt_about_a_figure_is_shown_under_it(tmp_path, monkeypatch):
    def doubtful(*args, curve=diagnostics.equilibrium_curve, **options):
        warnings.warn("a rough curve", ionchan.IonchanWarning, stacklevel=1)
        return curve(*args, **options)

    monkeypatch.setattr(diagnostics, "equilibrium_curve", doubtful)
    assert report(two_states().fit(), tmp_path).text.count("a rough curve") == 2


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
@pytest.mark.parametrize("ordered", [False, True])
def test_what_the_data_do_not_allow_is_explained(tmp_path, ordered):
    problem = two_states(30, dead_time=0)
    (record,) = problem.records
    if not ordered:
        record = record.with_data(DwellLists(record.dwells.open_times, record.dwells.closed_times))
    found = report(Problem(problem.mechanism, record).fit(), tmp_path)
    assert (found.text.count("Not shown"), len(found.images)) == (2, 5)


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("jump", ["Open times", "Closed times", "First latencies"]),
        ("sub-conductance", ["Times in sub", "Open times", "Closed times"]),
        ("three-channels", [*(f"Times with {n} open" for n in (1, 2, 3)), "Closed times"]),
    ],
)
def test_each_class_has_a_histogram(specs, tmp_path, name, titles):
    found = report(ionchan.load(specs / f"{name}.toml").fit(starts=1), tmp_path)
    assert all(title in image for title, image in zip(titles, found.images[1:-3], strict=True))
    assert "Not shown" not in found.text


def test_a_report_replaces_no_other_kind_of_file(tmp_path):
    with pytest.raises(ionchan.InputError, match=r"ends in \.html"):
        two_states().fit().report(tmp_path / "result.json")
