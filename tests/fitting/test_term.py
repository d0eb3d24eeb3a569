"""Inference on a term that has no mechanism, against the normal law's closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.analysis.bootstrap import refit_simulated
from ionchan.analysis.posterior import posterior_of
from ionchan.analysis.profile import profile_of
from ionchan.analysis.sampler import SamplerSettings
from ionchan.base.job import Job
from ionchan.fitting.estimate import uncertainty_of
from ionchan.fitting.fit import FitSettings, maximise
from ionchan.likelihood.dwells import DwellTerm
from ionchan.likelihood.joint import Likelihood, likelihood_of
from tests.toy_term import SPACE, Measurements

DATA = np.random.default_rng(0).normal(-3, 2, 20)
N, MEAN, SD = len(DATA), DATA.mean(), DATA.std()
STATES = [State("O", "open"), State("C", "closed")]


@pytest.fixture(scope="module")
def found():
    return maximise(Likelihood(SPACE, [Measurements(DATA)]), FitSettings(starts=None))


@pytest.fixture(scope="module")
def channel():
    mechanism = Mechanism(STATES, [Rate("a", "O", "C", 1000), Rate("b", "C", "O", 500)])
    dwells = Problem(mechanism, Record(dead_time="50 us")).simulate(501, seed=0)
    return Problem(mechanism, Record(dwells, dead_time="50 us"))


def test_it_gets_a_fit_and_errors(found):
    assert found.converged and len(found.climbs) > 1
    assert found.params.tolist() == approx([MEAN, SD], abs=3e-3)
    assert found.bse.tolist() == approx([SD / np.sqrt(N), SD / np.sqrt(2 * N)], rel=3e-3)
    assert found.bic == approx(
        2 * np.log(N) - 2 * stats.norm.logpdf(DATA, MEAN, SD).sum(), abs=1e-3
    )
    assert found.table()["status"].tolist() == ["free", "free"]


def test_it_gets_a_profile(found):
    profile, higher = profile_of(found, ["mean"], 0.05, Job(False, 1))
    reach = SD * np.sqrt(np.expm1(stats.chi2.isf(0.05, 1) / N))
    limits = profile.table.loc["mean", ["lower", "upper"]].tolist()
    assert higher is None and limits == approx([MEAN - reach, MEAN + reach], abs=5e-3)


def test_it_gets_a_posterior(found):
    pytest.importorskip("mici")
    posterior, _ = posterior_of(
        found, SamplerSettings(2, 100, 400, 0.8, 0), {}, 0.05, Job(False, 1)
    )
    exact, levels = stats.t(N - 1, MEAN, SD / np.sqrt(N - 1)), np.array([0.1, 0.5, 0.9])
    below = (posterior.draws["mean"].to_numpy()[:, None] < exact.ppf(levels)).mean(axis=0)
    size = posterior.table.loc["mean", ["ess", "ess_tail"]].min()
    assert size > 100 and (abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / size)).all()


def test_it_gets_a_bootstrap(found):
    rng, information = np.random.default_rng(0), uncertainty_of(found).information
    means = [refit_simulated(found.likelihood, information, rng)[0] for _ in range(200)]
    assert np.std(means) == approx(SD / np.sqrt(N), rel=0.2)


def test_it_is_fitted_beside_dwells_with_its_parameters_as_nuisances(found, channel):
    dwells, alone = likelihood_of(channel, "exact"), channel.fit(starts=1)
    both = Likelihood(dwells.parameters.joined(SPACE), [Measurements(DATA), *dwells.terms])
    joint = maximise(both, FitSettings())
    assert joint.llf == approx(alone.llf + found.llf, abs=1e-3) and joint.nobs == alone.nobs + N
    assert joint.bse.tolist() == approx([*alone.bse, *found.bse], rel=5e-3)


def test_the_residuals_of_a_terms_own_simulation_are_uniform(channel):
    likelihood = likelihood_of(channel, "exact")
    term, coordinates = likelihood.terms[0], likelihood.parameters.coordinates()
    simulated = term.simulate(coordinates, np.random.default_rng([0, 1]))
    assert simulated.nobs == term.nobs and simulated.checksum != term.checksum
    assert stats.kstest(simulated.residuals(coordinates, 0).cdf, "uniform").pvalue > 1e-4


def test_the_score_takes_one_evaluation(channel, monkeypatch):
    calls, usual = [], DwellTerm.evaluate
    monkeypatch.setattr(DwellTerm, "evaluate", lambda *a, **k: calls.append(1) or usual(*a, **k))
    score = channel.score({"a": 700})
    assert len(calls) == 1
    assert score["a"] == approx(channel.loglik({"a": 700.5}) - channel.loglik({"a": 699.5}), 1e-4)
