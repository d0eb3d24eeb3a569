"""Programs written against a release still run, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ionchan
from tests.releases import surface

FIRST, LATEST = RELEASES = ("ba18167", "db4491d")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
every_release = pytest.mark.parametrize("release", RELEASES)


def locked(release, name):
    return json.loads((Path(__file__).with_name(release) / f"{name}.json").read_text("utf-8"))


@pytest.fixture
def release():
    return LATEST


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name(release), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def breaks(old, new):
    """The arguments by which a call that suited ``old`` might not suit ``new``."""
    now = {name: (kind, default) for name, kind, default in new}
    order = [name for name, kind, _ in new if kind in POSITIONAL]
    for place, (name, kind, default) in enumerate(old):
        if name not in now or (kind in POSITIONAL and order[place : place + 1] != [name]):
            yield name
        elif default is not None and now[name][1] != default:
            yield f"{name}={default}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield name


@every_release
def test_every_name_takes_the_arguments_that_it_took(release):
    old, new = locked(release, "names"), surface.names()
    assert sorted(old.keys() - new.keys()) == []
    if release == "db4491d":
        del old["ionchan.FitResult.sample"][0]  # Its `self` had another name.
    broken = {name: list(breaks(old[name], new[name])) for name in old if old[name] is not None}
    if release == FIRST:
        # This default gave wrong results. The rule of thumb can still be named.
        for name in ("truncation.Truncated", "truncation.TruncatedMatrix"):
            broken[name].remove("method='rule-of-thumb'")
        # One start could end quietly on a lower maximum. It can still be asked for.
        broken["ionchan.Problem.fit"].remove("starts=1")
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}


@every_release
def test_every_flag_exists_and_none_is_newly_required(release):
    new = surface.flags()
    for command, flags in locked(release, "flags").items():
        for flag, old in flags.items():
            assert set(old["choices"]) <= set(new[command][flag]["choices"] or old["choices"])
        required = {flag for flag, now in new[command].items() if now["required"]}
        assert required <= {flag for flag, old in flags.items() if old["required"]}


@pytest.mark.parametrize("command", surface.COMMANDS)
def test_every_command_prints_its_keys(stored, command):
    printed = surface.run(surface.COMMANDS[command])
    promised = {key for release in RELEASES for key in locked(release, "keys").get(command, [])}
    assert sorted(promised - surface.keys(printed)) == []
    if command == "default-fit":
        assert "starts" in printed["provenance"]["settings"]


@every_release
def test_the_specs_have_the_likelihood_that_they_had(stored, release):
    for name, loglik in locked(release, "loglik").items():
        assert ionchan.load(f"{name}.toml").loglik() == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("release", "folder"),
    [(release, folder) for release in RELEASES for folder in ("fit", "sampled")]
    + [(LATEST, "default"), (LATEST, "corrected")],
)
def test_a_result_opens_whole(stored, folder):
    content = json.loads(Path(folder, "result.json").read_text("utf-8"))
    ionchan.load_result(folder).save("again")
    for result in map(ionchan.load_result, [folder, "again"]):
        for name, parameter in content["parameters"].items():
            assert result.params[name] == pytest.approx(parameter["value"], rel=1e-12)
            if parameter["se"] is not None:
                assert result.bse[name] == pytest.approx(parameter["se"], rel=1e-9)
        assert result.llf == content["loglik"]
        assert result.uncorrected.problem.loglik() == pytest.approx(content["loglik"], abs=1e-5)
        assert set(content["warnings"]) <= set(result.warnings)
        assert len(result.maxima) == len(content["maxima"])
        assert len(result.residuals().table) == len(content["records"])


def test_an_idealisation_keeps_its_recorder_and_its_stretch_of_trace(stored, cli):
    assert cli("report", "corrected").exit_code == 0
    assert Path("corrected/report-figures/trace-of-record-1.svg").exists()
    old = ionchan.load_result("corrected")
    new = ionchan.load("idealised/spec.toml").fit(starts=1, jobs=1)
    assert new.uncorrected.llf == pytest.approx(old.uncorrected.llf, abs=1e-3)
    # The correction rests on a simulation, which is about 25 times as long as the record.
    assert ((new.params - old.params).abs() < old.bse).all() and new.correction is not None


def test_a_half_finished_search_resumes(stored):
    path = Path("search/search_checkpoint.jsonl")
    before = path.read_text("utf-8").splitlines()
    best = surface.run(surface.COMMANDS["search"])["models"][0]
    assert path.read_text("utf-8").splitlines()[1:3] == before[1:]
    assert best["bic"] == pytest.approx(locked(LATEST, "resumed")["search"][0]["bic"], abs=0.01)


@every_release
@pytest.mark.parametrize(("command", "number"), [("bootstrap", "sample"), ("study", "replicate")])
def test_a_half_finished_checkpoint_resumes(stored, release, command, number):
    path = Path(command, f"{command}_checkpoint.jsonl")
    before = path.read_text("utf-8").splitlines()
    old = pd.DataFrame(locked(release, "resumed")[command])
    new = pd.DataFrame(surface.run(surface.COMMANDS[command])["estimates"])[old.columns]
    after = path.read_text("utf-8").splitlines()
    assert after[1:3] == before[1:] and len(after) == 5
    pd.testing.assert_frame_equal(new[new[number] <= 2], old[old[number] <= 2], check_exact=True)
    pd.testing.assert_frame_equal(new, old, rtol=2e-3)
