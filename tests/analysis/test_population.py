"""Populations of simulated patches, through the public call and the command."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import ionchan
from ionchan import Job, Mechanism, Problem, Rate, Record, State
from ionchan.analysis.population import patches as work
from ionchan.analysis.population.quantities import coordinates_at, quantities_of
from ionchan.analysis.population.result import fit_population
from ionchan.cli.main import main
from ionchan.experiment.experiment import space_of
from tests.analysis.test_through_a_recorder import sampled
from tests.populations import KATZ, TWO_SITES, TWO_STATES, record, study

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
MUTANT = ("mutant", "wild type")


def codes(found):
    return {text.code for text in found.warnings}


def patches(mechanism, factors, **settings):
    rng = np.random.default_rng(0)
    return [record(mechanism, own, rng, **settings) for own in factors]


def test_the_command_finds_the_change_and_reports_it(tmp_path):
    study(KATZ, 1, spread=0.1, change={"alpha": 3}).save(tmp_path / "spec.toml")
    arguments = [
        "population",
        str(tmp_path / "spec.toml"),
        "--out",
        str(tmp_path / "out"),
        "--json",
    ]
    run = CliRunner().invoke(main, arguments)
    assert run.exit_code == 0, run.output
    content = json.loads(run.stdout)
    contrasts = {row["parameter"]: row for row in content["contrasts"]}
    assert (contrasts["alpha"]["cohort"], contrasts["alpha"]["against"]) == MUTANT
    assert contrasts["alpha"]["ratio"] == pytest.approx(3, rel=0.25)
    assert contrasts["alpha"]["p"] < contrasts["alpha"]["p_holm"] < 1e-3
    gating = contrasts["beta/alpha"]
    assert gating["ddg_kj_per_mol"] == pytest.approx(-2.454 * np.log(gating["ratio"]), rel=1e-3)
    alpha = content["cohorts"]["wild type"]["alpha"]
    logs = np.log([content["patches"][f"w{i}"]["alpha"] for i in range(1, 6)])
    assert alpha["lower"] < alpha["value"] == pytest.approx(np.exp(logs.mean()), rel=0.01)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count("data:image/png") == 2 and "mean ± SEM" in page and "Holm S" in page


def test_own_fits_are_those_of_fit():
    problem = study(TWO_STATES, 2, patches=3)
    found = ionchan.population(problem)
    own = [Problem(TWO_STATES, r).fit(starts=1).params["beta"] for r in problem.records[:3]]
    row = found.averages.loc["wild type", "beta"]
    assert list(row) == pytest.approx([np.mean(own), np.std(own, ddof=1) / 3**0.5, 3], rel=0.01)


def test_patches_at_one_concentration_each_determine_the_rates_together():
    problem = study(TWO_SITES, 3, patches=6, spread=0.1, doses=(3e-6, 3e-5, 1e-4))
    found = ionchan.population(problem, alpha=1e-4)
    assert found.patches["own"].isna().any()
    for name, value in TWO_SITES.values.items():
        assert found.cohorts.loc["mutant", name]["lower"] < value
        assert value < found.cohorts.loc["mutant", name]["upper"]


def test_pairing_shows_a_change_that_the_spread_hides():
    problem = study(TWO_STATES, 4, spread=0.7, paired=0.01, change={"beta": 1.3})
    paired = ionchan.population(problem).contrasts.loc[(*MUTANT, "beta")]
    apart = replace(problem, records=[replace(r, patch=None) for r in problem.records])
    unpaired = ionchan.population(apart).contrasts.loc[(*MUTANT, "beta")]
    assert paired["p"] < 0.01 and unpaired["p"] > 0.05


def test_constraints_hold_in_the_means_and_in_each_patch():
    states = [State("O", "open"), State("C1", "closed"), State("C2", "closed")]
    rates = [
        Rate("a1", "O", "C1", 1000),
        Rate("b1", "C1", "O", 5000),
        Rate("a2", "O", "C2", tie="a1", factor=0.5),
        Rate("b2", "C2", "O", 100),
        Rate("k", "C1", "C2", 200, fixed=True),
        Rate("back", "C2", "C1", reversible=True),
    ]
    found = ionchan.population(study(Mechanism(states, rates), 5, patches=3))
    for v in (found.cohorts.loc["mutant", "value"], found.patches.loc["w2", "wild type"]["value"]):
        assert [v["k"], v["a2"]] == pytest.approx([200, v["a1"] / 2])
        assert v["a1"] * v["k"] * v["b2"] == pytest.approx(v["a2"] * v["back"] * v["b1"])
    holm = found.contrasts.loc[MUTANT]["p_holm"]
    assert "k" not in holm and holm["a1"] == pytest.approx(holm["a2"])


def test_derived_quantities_have_their_closed_forms():
    problem = Problem(KATZ, Record(dead_time=0, concentrations={"ACh": 1e-5}))
    quantities = quantities_of(problem)
    values = np.exp(coordinates_at(quantities, space_of(problem).coordinates()))
    found = {quantity.kind: value for quantity, value in zip(quantities, values, strict=True)}
    gaps = 5000 / 3000
    assert found["efficacy"] == pytest.approx(5)
    assert found["Popen"] == pytest.approx(5 / 6)
    assert found["EC50"] == pytest.approx(3000 / 2e7 / 6)
    assert found["burst length"] == pytest.approx((1 + gaps) / 1000 + gaps / 8000)


def test_an_outlier_and_a_misfit_are_flagged_and_left_out_of_a_second_result():
    usual = [{"alpha": x, "beta": 1 / x} for x in np.geomspace(0.9, 1.1, 8)]
    odd = replace(
        TWO_STATES, states=[State("O", "open", law="gamma", shape=3), TWO_STATES.states[1]]
    )
    records = patches(TWO_STATES, [*usual, {"beta": 5}]) + patches(odd, [{}])
    found = ionchan.population(Problem(TWO_STATES, records))
    assert list(found.checks["flags"]) == [""] * 8 + ["outlier", "misfit"]
    assert found.cohorts.loc["all", "beta"]["spread"] > 0.4
    assert found.without.cohorts.loc["all", "beta"]["spread"] < 0.12
    assert "without the flagged patches" in str(found.summary())


def test_a_patch_with_a_higher_maximum_elsewhere_is_flagged():
    states = [State("O", "open"), State("C1", "closed"), State("C2", "closed")]
    rates = [
        ("a1", "O", "C1", 1000),
        ("b1", "C1", "O", 3000),
        ("a2", "O", "C2", 30),
        ("b2", "C2", "O", 300),
    ]
    mechanism = Mechanism(states, [Rate(*rate) for rate in rates])
    problem = Problem(mechanism, patches(mechanism, [{}] * 4, dwells=4000))
    members, runner = work.members_of(problem), work.Runner(Job(False), None)
    work.fit_members(members, runner, 0)
    assert max(member.elsewhere for member in members) < 1
    height = members[0].own["height"]
    members[0].own = {**members[0].own, "height": height + 20}
    work._reconcile(members, runner)
    assert members[0].elsewhere == pytest.approx(20, abs=0.1)


def test_one_patch_to_a_cohort_gets_no_interval():
    found = ionchan.population(study(TWO_STATES, 6, patches=1))
    assert "too-few-patches" in codes(found)
    assert found.cohorts[["lower", "upper", "spread"]].isna().all(axis=None)
    assert found.contrasts["p"].isna().all() and found.contrasts["ratio"].notna().all()


def test_a_stopped_run_resumes_and_one_more_patch_is_one_more_fit(tmp_path):
    problem, fitted = study(TWO_STATES, 7, patches=3), []

    def follow(step):
        if step.label == "Fitting each patch":
            fitted.append(step.total)
            if step.total == 5 and step.done == 2:
                job.cancel()

    def run(problem, job):
        return fit_population(problem, 0.05, 22, 0, tmp_path / "kept.jsonl", job)

    fewer = replace(problem, records=problem.records[:5])
    with pytest.raises(KeyboardInterrupt):
        run(fewer, job := Job(follow))
    run(fewer, Job(follow))
    found = run(problem, Job(follow))
    assert list(dict.fromkeys(fitted)) == [5, 2, 1]  # The fit under way is finished, and kept.
    assert found.cohorts.equals(ionchan.population(problem, jobs=2).cohorts)


def test_a_recorder_is_corrected_for_in_each_patch():
    fast = TWO_STATES.with_values({"alpha": 3000, "beta": 1500})
    settings = {"recorder": {"filter": "2 kHz", "noise": 0.1}, "sampling": "50 us"}
    records = patches(fast, [{}] * 3, dead_time="100 us", **settings)
    bare = [replace(r, recorder=None) for r in records]
    alpha, naive = (
        ionchan.population(Problem(fast, own)).cohorts.loc["all", "alpha"]["value"]
        for own in (records, bare)
    )
    assert alpha == pytest.approx(3000, rel=0.1) and naive != pytest.approx(alpha, rel=0.1)


def test_coarse_sampling_is_corrected_for_as_in_fit():
    problem = sampled(2e-5, 100_000)
    found, alone = ionchan.population(problem), problem.fit(starts=1)
    name = ((alone.params - alone.uncorrected.params) / alone.bse).abs().idxmax()
    own = found.patches.loc["1", "all", name]["own"]
    assert abs(own - alone.params[name]) < abs(own - alone.uncorrected.params[name])
    assert "corrected for their sampling" in found.methods()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cohort": None}, "record 1 is in no cohort"),
        ({"data": None}, "record 1"),
    ],
)
def test_bad_records_are_refused(change, message):
    first, *rest = (problem := study(TWO_STATES, 8, patches=1)).records
    with pytest.raises(ionchan.InputError, match=message):
        ionchan.population(replace(problem, records=[replace(first, **change), *rest]))


def test_fit_says_when_its_records_disagree():
    with warnings.catch_warnings(action="error"):
        Problem(TWO_STATES, patches(TWO_STATES, [{}] * 4)).fit(starts=1)
    differing = patches(TWO_STATES, [{"alpha": x} for x in (0.7, 1, 1.4)])
    said = Problem(TWO_STATES, differing).fit(starts=1).warnings
    assert said[0].code == "records-disagree" and "ionchan population" in said[0]
    assert len(said) > 1 and not any("more states" in text for text in said)
    per_patch = [replace(TWO_STATES.rates[0], per="patch"), TWO_STATES.rates[1]]
    assert not Problem(replace(TWO_STATES, rates=per_patch), differing).fit(starts=1).warnings
