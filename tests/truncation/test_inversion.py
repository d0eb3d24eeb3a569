import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import truncation as tr


def test_the_normal_is_inverted_exactly():
    x = np.array([-60, -3, 1 - 1e-9, 1, 1 + 1e-5, 1.03, 4])
    assert_allclose(tr.log_density(tr.normal(1, 2), x), stats.norm(1, 2).logpdf(x))
    assert_allclose(tr.cdf(tr.normal(1, 2), x), stats.norm(1, 2).cdf(x), rtol=1e-8)


@pytest.mark.parametrize("shape", [0.3, 1, 40])
def test_the_gamma_density_is_out_by_stirlings_factor_and_exact_when_normalised(shape):
    law, x = tr.gamma(shape, 1e6), np.array([1e-9, 0.5, 1, 3]) * shape * 1e-6
    exact = stats.gamma(shape, scale=1e-6).pdf(x)
    stirling = math.sqrt(2 * math.pi / shape) * (shape / math.e) ** shape
    assert_allclose(tr.density(law, x), exact * math.gamma(shape) / stirling)
    assert_allclose(tr.density(law, x, normalised=True), exact)


def test_the_cdf_at_the_mean_takes_its_limit():
    skewness = 2 / math.sqrt(3)
    limit = 0.5 + skewness / (6 * math.sqrt(2 * math.pi))
    assert_allclose(tr.cdf(tr.gamma(3), [3 - 1e-10, 3, 3 + 1e-10]), limit, rtol=1e-6)


PARTS = [
    (tr.gumbel(), stats.gumbel_r(), -1, 2),
    (tr.gamma(3), stats.gamma(3), 0, 4),
    (tr.normal(), stats.norm(), 0.5, np.inf),
] * 2


def sum_of_parts(method):
    return tr.Sum(tr.Truncated(law, a, b, method=method) for law, _, a, b in PARTS)


@pytest.mark.parametrize("method", ["exact", "rule-of-thumb"])
def test_a_sum_of_truncated_variables_agrees_with_simulation(method):
    uniforms = stats.qmc.Sobol(len(PARTS), seed=np.random.default_rng(1)).random(2**17).T
    draws = sum(
        law.ppf(law.cdf(a) + (law.cdf(b) - law.cdf(a)) * u)
        for u, (_, law, a, b) in zip(uniforms, PARTS, strict=True)
    )
    total, levels = sum_of_parts(method), np.array([0.02, 0.3, 0.5, 0.7, 0.98])
    x = np.quantile(draws, levels)
    histogram = [np.mean(abs(draws - point) < 0.15) / 0.3 for point in x]
    assert_allclose(tr.density(total, x, normalised=True), histogram, rtol=0.1)
    # Above the mean the rule of thumb turns to eq. 24, whose own error is far above simulation's.
    # The next test covers that side.
    sharp = (x < draws.mean()) | (method == "exact")
    assert_allclose(tr.cdf(total, x[sharp]), levels[sharp], atol=0.003)


def test_the_cdf_of_a_sum_is_eq_19_on_each_side_of_the_kink():
    total = sum_of_parts("rule-of-thumb")
    for x in (4.0, 7.0, 8.4, 11.5):
        theta = optimize.brentq(lambda t, x=x: total.cgf(t)[1] - x, -5, 5, xtol=1e-13)
        cgf, _, variance = total.cgf(theta)
        w, u = np.sign(theta) * np.sqrt(2 * (theta * x - cgf)), theta * np.sqrt(variance)
        assert_allclose(tr.cdf(total, x), stats.norm.cdf(w) + stats.norm.pdf(w) * (1 / w - 1 / u))


@dataclass
class Kinked:
    """Normal of variance 1, with the mean −jump for θ < 0 and +jump for θ ≥ 0."""

    jump: float
    strip = support = (-np.inf, np.inf)

    def cgf(self, theta):
        theta = np.asarray(theta, dtype=float)
        mean = np.where(theta < 0, -self.jump, self.jump)
        return np.stack([theta * (mean + theta / 2), mean + theta, np.ones_like(theta)])


@pytest.mark.parametrize("jump", [0.2, -0.2], ids=["no root", "two roots"])
def test_a_kink_leaves_the_density_and_cdf_continuous(jump):
    variable, x = Kinked(jump), np.linspace(-8, 8, 16001)
    density, cdf = tr.density(variable, x), tr.cdf(variable, x)
    unique = abs(x) > 0.2
    assert_allclose(density[unique], stats.norm.pdf(x - np.sign(x) * jump)[unique])
    assert_allclose(density[8000], stats.norm.pdf(min(jump, 0)))
    assert abs(np.diff(density)).max() < 3e-4
    # Between two roots the CDF also crosses from one side's answer to the other's.
    assert -1e-6 < np.gradient(cdf, x).min() < np.gradient(cdf, x).max() < 2 * stats.norm.pdf(0)
    assert_allclose(integrate.simpson(tr.density(variable, x, normalised=True), x=x), 1, rtol=1e-7)


@pytest.mark.parametrize(("upper", "roots"), [(2.0, 0), (0.5, 2)])
def test_the_kink_of_the_rule_of_thumb(upper, roots):
    total = tr.Sum([tr.Truncated(tr.exponential(), upper=upper, method="rule-of-thumb")] * 5)
    left, right = total.cgf([-1e-12, 0])[1]
    assert (left > right) == (roots == 2)
    x = np.linspace(0, 5 * upper, 4001)
    density = tr.density(total, x, normalised=True)
    assert_allclose(integrate.simpson(density, x=x), 1, rtol=1e-5)
    for mean in (left, right):
        for function in (tr.density, tr.cdf):
            assert_allclose(*function(total, [mean - 1e-9, mean + 1e-9]), rtol=1e-6)


def test_outside_the_support():
    variable = tr.Truncated(tr.normal(), -1, 2)
    x = [[-np.inf, -1], [2, 5]]
    assert tr.density(variable, x).tolist() == [[0, 0], [0, 0]]
    assert tr.cdf(variable, x).tolist() == [[0, 0], [1, 1]]


def test_failures_are_errors():
    with pytest.raises(tr.NumericalError, match="too skewed"):
        tr.cdf(tr.gamma(0.01), 0.01)
    with pytest.raises(tr.ArgumentError, match="list of variables"):
        tr.Sum([])
    with pytest.raises(tr.ArgumentError, match="NaN"):
        tr.density(tr.normal(), np.nan)
