"""Each part of the app, in a real browser."""

import json
import threading

import numpy as np
import pytest
from click.testing import CliRunner

import ionchan
from ionchan.app import workspace
from ionchan.base.units import seconds
from ionchan.cli.main import main
from tests.app.conftest import SPEC, square_trace, write_dwells
from tests.app.driving import Person, serving, until

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

TRACE = "#trace-canvas"
MARKUP = "<img src=x onerror=alert(1)>"


def dataset(person, name):
    return [float(x) for x in person.wait_for(TRACE).get_attribute(f"data-{name}").split()]


def height_of(person, current):
    """Where a current is on the trace's canvas, as a share of its height."""
    (low, high), pixels = dataset(person, "heights"), person.wait_for(TRACE).size["height"]
    return (6 + (pixels - 44) * (high - current) / (high - low)) / pixels


def picture(person, selector):
    return person.browser.execute_script("return arguments[0].toDataURL()", *person.all(selector))


def record(person, index=0):
    return ionchan.load(person.spec_path).records[index]


def test_the_example_is_one_click_from_an_empty_folder(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "EXAMPLE_SECONDS", 3.0)
    with serving(tmp_path) as address:
        person = Person(browser, address, tmp_path / "example" / "spec.toml")
        assert "no recordings" in person.text(".empty")
        person.click("#example")
        person.wait_for(TRACE)
        assert len(record(person).dwells.durations) > 500 and person.errors() == []


def test_the_sheet_adds_files_and_sets_their_conditions(person, folder):
    write_dwells(folder / "second.csv", seed=2)
    (folder / "broken.abf").write_bytes(b"ABF2" + bytes(600))
    person.browser.refresh()
    person.click("#add-all")
    assert "ABF" in person.text(".retry .error")
    for name, text in [("patch", MARKUP), ("concentration-agonist", "10"), ("voltage", "-80")]:
        person.type(f"#{name}-1", text)
    second = record(person, 1)
    assert (second.patch, second.concentrations) == (MARKUP, {"agonist": 1e-5})
    assert second.voltage == -0.08 and person.all("img") == []

    person.type("#dead-time-0", "soon")
    assert "'soon' is not a time" in person.text("#messages")
    assert person.wait_for("#dead-time-0").get_property("value") == "50 µs"
    person.click("#remove-0")
    assert [table["file"] for table in person.spec()["records"]] == ["second.csv"]
    for _ in range(5):
        person.click("#undo")
    assert person.spec_path.read_text("utf-8") == SPEC


def test_the_trace_is_corrected_by_hand(person, folder, downloads):
    from selenium.webdriver import Keys

    current, levels = square_trace()
    current[9000:9020] = 30
    np.save(folder / "patch.npy", current)
    raw = (folder / "patch.npy").read_bytes()
    person.click("#remove-0")
    person.click("[data-file='patch.npy'] .add")
    person.type(".retry [id^=hint-sampling]", "100")
    person.choose(".retry [id^=hint-polarity]", "down")
    person.click("[data-file='patch.npy'] .add")
    person.click("#open-0")

    def open_share():
        intervals = record(person).intervals
        return np.average(intervals.is_open, weights=intervals.duration * intervals.usable)

    assert open_share() == pytest.approx(levels.mean(), abs=0.02)
    person.click(".notice .place")
    first, last = dataset(person, "samples")
    assert 8500 < first < 9000 and 9020 < last < 9500
    person.press("+" * 6)
    assert np.ptp(dataset(person, "samples")) == pytest.approx(10)

    person.press("0")
    person.click("#tool-exclude")
    person.drag(TRACE, (0.8, 0.5), (0.9, 0.5))
    intervals = record(person).intervals
    lost = intervals.duration[~intervals.usable].sum() / intervals.duration.sum()
    assert 0.1 < lost < 0.13

    person.click("#tool-zoom")
    person.drag(TRACE, (0.1, 0.5), (0.15, 0.5))
    person.drag(TRACE, (0.96, height_of(person, -4)), (0.96, height_of(person, -3.5)))
    assert float(person.text("[data-list^=Levels] .chip").split()[0]) == pytest.approx(
        -3.5, abs=0.1
    )
    person.click("#flip")
    assert open_share() == pytest.approx(1 - levels.mean(), abs=0.04)
    person.press(Keys.CONTROL, "z")
    person.click("#tool-pin")
    person.drag(TRACE, (0.5, height_of(person, 0)))
    assert abs(float(person.text("[data-list=Pins] .chip").split("=")[1].split()[0])) < 0.1

    sharp = record(person).dead_time.open
    person.type("#smoothing", "0.5")
    assert record(person).dead_time.open > sharp
    before = picture(person, TRACE)
    person.type("#dead-time", "3 ms")
    assert picture(person, TRACE) != before

    person.press("n")
    person.click("#reject")
    ((start, end),) = record(person).exclude
    assert levels[round(start * 1e4) : round(end * 1e4)].mean() > 0.5 and end - start > 2.9e-3

    person.click("#tool-keep")
    person.press("0")
    person.drag(TRACE, (0.1, 0.5), (0.6, 0.5))
    kept = record(person).intervals.duration.sum()
    assert kept == pytest.approx(0.55 * len(current) * 1e-4, rel=0.05)
    person.click("#export-trace-svg")
    until((downloads / "trace-1.svg").exists)
    assert (folder / "patch.npy").read_bytes() == raw


def test_t_crit_is_dragged_and_clusters_are_chosen(person):
    person.go("dwells")
    assert seconds(person.text("tbody td").split("\n")[1]) == pytest.approx(1e-3, rel=0.3)
    person.drag("#histogram-closed", (0.6, 0.5), (0.8, 0.5))
    assert 4e-3 < record(person).t_crit < 2e-2
    person.drag("#popen", (0.3, 0.5), (0.4, 0.5))
    assert len(record(person).exclude) == 1

    person.go("clusters")
    everything = len(record(person).dwells)
    person.drag("#cluster-chart", (0.5, 0.04), (0.5, 0.45))
    low, high = person.spec()["records"][0]["select"]["popen"]
    assert 0.3 < low < 0.6 and high > 0.95 and len(record(person).dwells) < everything
    person.click(".clickable:nth-child(3)")
    first, last = dataset(person, "samples")
    start = ionchan.load(person.spec_path).clusters().clusters["start"].iloc[2]
    assert first < 1e6 * start < last and person.text("#marked").startswith("Cluster 3 of")


def test_a_mechanism_is_drawn_and_its_densities_follow(person, folder):
    from selenium.webdriver import Keys

    person.go("mechanism")
    person.click("#add-closed")
    assert person.text(".state.wrong") == "C1" and "no rate connects" in person.text(".drawing")
    person.drag_onto("[data-state=C1]", "[data-state=C]")
    assert person.all(".wrong") == []
    person.choose("#set-by", "tie")
    person.choose("#tie", "beta")
    person.type("#factor", "0.5")
    person.click("[data-state=O]")
    person.choose("#law", "gamma")
    person.type("#name", MARKUP)
    assert MARKUP in person.text(".state") and person.all("img") == []

    person.click("[data-rate=alpha] text")
    before = picture(person, "#density-0")
    person.wait_for("#slider").send_keys(Keys.PAGE_UP)
    person.settle()
    assert picture(person, "#density-0") != before
    person.click("#fixed")
    mechanism = ionchan.load(person.spec_path).mechanism
    assert mechanism.values["alpha"] > 1000 and mechanism.values["C1_C"] == pytest.approx(150)
    assert set(mechanism.free) == {"beta", "C_C1", f"{MARKUP}.shape"}
    person.type("#value", "-1")
    assert person.all(".rate.wrong[data-rate=alpha]")
    person.click("#undo")
    person.type("#ligand", "ACh")
    assert "concentration of 'ACh' is missing" in person.text(".drawing .error")

    person.choose("#template", "coc")
    assert len(ionchan.load(person.spec_path).mechanism.states) == 3
    (folder / "other.toml").write_text(SPEC, "utf-8")
    person.browser.refresh()
    person.choose("#mechanism-file", "other.toml")
    person.click("#import")
    assert ionchan.load(person.spec_path).mechanism.values == {"alpha": 800, "beta": 300}
    assert "# the only open state" in person.spec_path.read_text("utf-8")


def test_fits_are_kept_compared_and_tested(person, folder, downloads):
    person.go("results")
    person.click("#fit")
    run = CliRunner().invoke(main, ["fit", str(person.spec_path), "--json", "--out", f"{folder}2"])
    fitted = ionchan.load_result(folder / "analyses" / "fit-1")
    alpha = json.loads(run.stdout)["parameters"]["alpha"]["value"]
    assert fitted.params["alpha"] == alpha
    assert f"{alpha:,.0f} ± " in person.text("#fitted-diagram [data-rate=alpha]")
    person.click("#export-densities-pdf")
    person.click(".table button")
    until(
        lambda: (downloads / "densities-1.pdf").exists() and (downloads / "Parameters.csv").exists()
    )
    assert f"{alpha:.4g}" in (downloads / "Parameters.csv").read_text("utf-8")

    person.click("#use-rates")
    assert person.spec()["rates"]["alpha"]["value"] == pytest.approx(alpha)
    person.click("[data-rate=beta] text")
    person.type("#value", "400")
    person.click("#fixed")
    person.click("#fit")
    assert "does not account" in person.text(".long .notice")
    for name in ("fit-1", "fit-2"):
        person.click(f"[data-analysis={name}] input")
    assert "Side by side" in person.text("h2") and "400 1/s" in person.text("td")
    person.click("[data-analysis=fit-1] button")
    person.click("#markov-test")
    assert "markov-test-1" in person.text("h2") and person.all(".gallery img")


def test_cohorts_are_compared_and_mechanisms_searched(person, folder):
    text = SPEC[: SPEC.index("[[records]]")]
    for k, alpha in enumerate([950, 1000, 1050, 2900, 3000, 3100]):
        write_dwells(folder / f"{k}.csv", seed=k, alpha=alpha, count=300)
        text += f'[[records]]\nfile = "{k}.csv"\ndead_time = "50 us"\ncohort = "{"ab"[k // 3]}"\n'
    person.spec_path.write_text(text, "utf-8")
    person.wait_for("#cohort-5")
    person.go("results")
    person.click("#cohorts")
    rows = (folder / "analyses" / "cohorts-1" / "contrasts.csv").read_text("utf-8")
    assert "alpha" in rows and "alpha" in person.text("td") and person.all(".gallery img")

    person.spec_path.write_text(SPEC, "utf-8")
    until(lambda: not person.wait_for("#cohorts").is_enabled())
    person.go("mechanism")
    person.choose("#max-states", "2")
    person.click("#search")
    person.click("#use-model-0")
    values = sorted(ionchan.load(person.spec_path).mechanism.values.values())
    assert values == pytest.approx([200, 1000], rel=0.3)


def test_a_macroscopic_current_is_seen_under_its_fit(person, folder):
    # 500 channels of 20 pS at −50 mV: alpha is 100/s, and 10 µM at 3e7/(M s) opens them at 5 ms.
    times = np.arange(300) * 1e-4
    current = -500 * 0.75 * -np.expm1(-400 * np.maximum(times - 5e-3, 0))
    current += np.random.default_rng(0).normal(0, 2, len(times))
    np.savetxt(
        folder / "whole.csv",
        np.c_[times, current],
        "%.6g",
        ",",
        header="Time (s),I (pA)",
        comments="",
    )
    person.click("#remove-0")
    person.click("[data-file='whole.csv'] [id^=add-current]")
    assert "voltage" in person.text(".sheet .error")
    person.type("#voltage-of-0", "-50")
    person.type("#channels-of-0", "500")
    person.type("#conductance-of-0", "20")
    assert person.all("input:checked") == []
    for control in ("channels-fixed-0", "conductance-fixed-0", "add-step-0", "add-step-0"):
        person.click(f"#{control}")
    person.choose("#noise-0", "white")
    for name, text in [("duration-0-0", "5"), ("duration-0-1", "25")]:
        person.type(f"#{name}", text)
    person.type("#step-agonist-0-0", "0")
    person.type("#step-agonist-0-1", "10")
    person.go("mechanism")
    person.click("[data-rate=beta] text")
    person.type("#ligand", "agonist")
    before = picture(person, "#current")
    person.type("#value", "1e7")
    assert picture(person, "#current") != before
    person.click("#fit")
    fitted = ionchan.load_result(folder / "analyses" / "fit-1").params
    assert fitted[["alpha", "beta"]].tolist() == pytest.approx([100, 3e7], rel=0.05)
    assert person.all(".gallery img[alt*=current]")


def test_a_fit_is_followed_through_a_reload_and_stopped(person, folder, monkeypatch):
    fit, waiting = ionchan.Problem.fit, threading.Event()

    def slow_fit(problem, job):
        follow = job.progress

        def hold(progress):
            follow(progress)
            if progress.done >= 3:
                waiting.set()
                until(lambda: job.cancelled)

        job.progress = hold
        return fit(problem, job=job)

    monkeypatch.setattr(ionchan.Problem, "fit", slow_fit)
    person.go("mechanism")
    person.click("#fit", settle=False)
    until(waiting.is_set)
    person.browser.refresh()
    person.click("[data-rate=alpha] text")
    person.type("#value", "700")
    assert "Fitting" in person.text(".task") and person.spec()["rates"]["alpha"]["value"] == 700
    person.go("results")
    person.click(".task button")
    until(lambda: "not converged" in person.text(".analyses"))
    assert not ionchan.load_result(folder / "analyses" / "fit-1").converged


def test_work_goes_on_after_a_restart_and_beside_an_editor(browser, folder):
    with serving(folder) as address:
        person = Person(browser, address, folder / "spec.toml")
        person.type("#patch-0", "first")
    until(lambda: "has stopped" in person.text("#messages"))
    with serving(folder) as address:
        person.open(address)
        assert person.wait_for("#patch-0").get_property("value") == "first"
        person.click("#undo")
        assert person.spec_path.read_text("utf-8") == SPEC

        person.spec_path.write_text(SPEC + "patch = ", "utf-8")
        until(lambda: "cannot be read" in person.text(".empty"))
        person.spec_path.write_text(SPEC + "[[currents]]\nprotocol = [3]\nvoltage = 0", "utf-8")
        until(lambda: "protocol" in person.text(".error, .empty"))
        person.spec_path.write_text(SPEC + 'patch = "edited"\n', "utf-8")
        until(lambda: not person.all(".error, .empty"))
        person.type("#cohort-0", "mutant")
        assert (record(person).patch, record(person).cohort) == ("edited", "mutant")
        assert person.errors() == []
