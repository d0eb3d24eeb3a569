import importlib.util
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ionchan
from ionchan import Mechanism, Parameter, Problem, Rate, Record, State
from ionchan.analysis.sampler import LogPosterior, Prior
from ionchan.api.result import FitResult, SamplingInterrupted
from ionchan.model.mechanism import parameters_of

pytest.importorskip("mici")
pytestmark = [
    pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]

SHORT = {"chains": 2, "warmup": 50, "jobs": 1}
OPENS, CLOSES = np.random.default_rng(0).exponential([[1e-3], [5e-3]], (2, 8))


@pytest.fixture(scope="module")
def fit():
    """Eight dwells of each class and no dead time: a skewed posterior that is known exactly."""
    rates = [
        Rate("alpha", "O", "C", 1000, prior=(100, 1000)),
        Rate("beta", "C", "O", 100, bounds=(0, 120)),
    ]
    mechanism = Mechanism([State("O", "open"), State("C", "closed")], rates)
    record = Record(dead_time=0).with_data(ionchan.DwellLists(OPENS, CLOSES))
    return Problem(mechanism, [record]).fit(starts=1)


def exact_quantiles(dwells, prior, upper, levels):
    log = np.linspace(0, np.log(upper), 20_000)
    law = stats.norm(np.log(prior).mean(), np.log(prior[1] / prior[0]) / 3.92)
    density = np.exp(len(dwells) * log - np.exp(log) * dwells.sum()) * law.pdf(log)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    return np.exp(np.interp(levels, cdf / cdf[-1], log))


def test_draws_follow_the_exact_posterior_with_a_stated_prior_and_a_bound(fit):
    posterior, levels = FitResult.sample(fit, 600, **SHORT), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    cases = {"alpha": (OPENS, (100, 1000), 1e4), "beta": (CLOSES, (0.1, 1e6), 120)}
    for name, case in cases.items():
        draws = posterior.draws[name].to_numpy()
        found = (draws[:, None] < exact_quantiles(*case, levels)).mean(axis=0)
        error = np.sqrt(
            levels * (1 - levels) / posterior.table.loc[name, ["ess", "ess_tail"]].min()
        )
        assert (abs(found - levels) < 3.5 * error).all()
    assert (posterior.table["ess"] > 200).all()
    assert posterior.draws["beta"].max() <= 120
    assert_allclose(posterior.draws["lifetime of O"], 1 / posterior.draws["alpha"])
    assert posterior.priors["source"].tolist() == ["stated", "default"]


def test_the_prior_has_its_gradient_and_its_mass_between_bounds():
    states = [State("O", "open", law="gamma", shape=Parameter(1, bounds=(0.9, 1.2)))]
    rates = [Rate("a", "O", "C", 10, voltage_slope=5.0), Rate("b", "C", "O", 10, bounds=(5, 1e9))]
    prior = Prior.of(parameters_of(Mechanism([*states, State("C", "closed")], rates)), {})
    point = np.array([1.0, 1.5, 0.2, 0.3])
    steps = 1e-5 * np.eye(4)
    slopes = [(prior.at(point + h).log - prior.at(point - h).log) / 2e-5 for h in steps]
    assert_allclose(prior.at(point).gradient, slopes, rtol=1e-6)
    moved = (prior.to_free(point + 1e-5) - prior.to_free(point - 1e-5)) / 2e-5
    assert_allclose(prior.at(point).slope, moved, rtol=1e-5)
    assert_allclose(
        prior.to_free(prior.near(np.array([1, 1.7, 0.2, 0.1]))), [1, 1.7, 0.2, 0.1], 0.1
    )


def test_the_command_saves_what_arviz_opens(cli, fit, tmp_path):
    import arviz

    fit.save(tmp_path / "fit")
    spec = (tmp_path / "fit/fitted.toml").read_text("utf-8")
    (tmp_path / "fit/other.toml").write_text(spec.replace("[100", "[990"), "utf-8")
    run = cli(
        "sample", tmp_path / "fit", "--draws", 30, "--chains", 2, "--warmup", 50, "--jobs", 1,
        "--seed", 4, "--priors", tmp_path / "fit/other.toml", "--out", tmp_path / "out", "--json",
    )  # fmt: skip
    printed = json.loads(run.stdout)
    assert printed["parameters"]["alpha"].keys() == {"median", "lower", "upper", "r_hat", "ess"}
    assert 990 < printed["parameters"]["alpha"]["median"] < 1000
    assert "alpha does little more than repeat its prior" in run.stderr
    assert "fewer than 200 effective draws" in run.stderr
    saved = arviz.from_netcdf(tmp_path / "out/posterior.nc")
    assert saved.posterior["beta over alpha"].shape == (2, 30)
    assert float(arviz.rhat(saved)["beta"]) == pytest.approx(printed["parameters"]["beta"]["r_hat"])
    assert saved.sample_stats["diverging"].sum() == printed["divergences"]
    assert len(list(tmp_path.glob("out/*.png"))) == 2


def test_a_point_that_cannot_be_computed_has_no_density_and_is_counted(fit, monkeypatch):
    usual, wall, failed = LogPosterior.__call__, np.log(fit.params["alpha"]), []

    def walled(target, position):
        if position[0] > wall:
            failed.append(position)
            raise ionchan.ComputationError("beyond the wall")
        return usual(target, position)

    monkeypatch.setattr(LogPosterior, "__call__", walled)
    with pytest.warns(ionchan.IonchanWarning, match="could not be computed"):
        posterior = FitResult.sample(fit, 50, **SHORT)
    assert posterior.draws["alpha"].max() <= fit.params["alpha"]
    assert 0 < posterior.failures < len(failed)
    assert any("divergence" in note for note in posterior.notes)


def test_cancelling_keeps_the_draws_so_far_and_a_seed_repeats(fit):
    whole = FitResult.sample(fit, 25, **SHORT)
    job = ionchan.Job(lambda step: step.label == "Draws" and step.done and job.cancel())
    with pytest.raises(SamplingInterrupted) as caught:
        FitResult.sample(fit, 100, job=job, **SHORT)
    assert caught.value.posterior.draws.equals(whole.draws)
    assert "interrupted after 25 of 100" in caught.value.posterior.notes[0]


def test_a_draw_above_the_fit_is_a_better_point(fit):
    record = replace(fit.records[0], loglik=fit.problem.loglik({"alpha": 200}))
    low = replace(fit, problem=fit.problem.with_values({"alpha": 200}), records=(record,))
    posterior = FitResult.sample(low, 25, **SHORT)
    assert low.llf + 1 < posterior.better.loglik() <= fit.llf
    assert any("better.toml" in note for note in posterior.notes)


def test_every_draw_keeps_an_ec50():
    states = [State("O", "open"), State("C", "closed")]
    rates = [Rate("off", "O", "C", 1000), Rate("on", "C", "O", ligand="A", ec50="10 uM")]
    record = Record(dead_time=0, concentrations={"A": 2e-6})
    problem = Problem(
        Mechanism(states, rates), [record.with_data(ionchan.DwellLists(OPENS, CLOSES))]
    )
    draws = FitResult.sample(problem.fit(starts=1), 25, **SHORT).draws
    assert_allclose(draws["off"] / draws["on"], 1e-5, rtol=1e-6)
    assert draws["off"].median() == pytest.approx(16 / (OPENS.sum() + CLOSES.sum() / 5), rel=0.25)


def test_what_cannot_be_sampled_is_refused(fit, monkeypatch):
    with pytest.raises(ionchan.InputError, match="'saddlepoint', whose bias"):
        FitResult.sample(replace(fit, method="saddlepoint"))
    with pytest.raises(ionchan.InputError, match="two positive finite numbers"):
        FitResult.sample(fit, priors={"alpha": (0, 5)})
    with pytest.raises(ionchan.InputError, match="Did you mean 'alpha'"):
        FitResult.sample(fit, priors={"alfa": (1, 5)})
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ionchan.InputError, match="extra 'bayes'"):
        FitResult.sample(fit)
