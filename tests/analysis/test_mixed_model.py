"""The mixed model against the classical tests, which it equals if each patch is known exactly."""

import numpy as np
import pytest
from scipy import stats

from ionchan.analysis.population.mixed_model import MixedModel, Quadratic

CONTRAST, FIRST = np.array([-1.0, 1.0]), np.array([1.0, 0.0])


def model(first, second, paired=False, information=None):
    points = np.concatenate([first, second])
    size = points.shape[1]
    information = [1e8 * np.eye(size)] * len(points) if information is None else information
    quadratics = [Quadratic(p, np.zeros(size), h) for p, h in zip(points, information, strict=True)]
    patches = [str(i % len(first) if paired else i) for i in range(len(points))]
    centres = np.array([first.mean(axis=0), second.mean(axis=0)])
    return MixedModel(quadratics, patches, [0] * len(first) + [1] * len(second), centres)


def sample(seed, count, spread):
    """Two coordinates with exactly these spreads."""
    points = np.random.default_rng(seed).normal(size=(count, 2))
    return spread * stats.zscore(points, ddof=1)


@pytest.mark.parametrize("weights", [[1, 0], [1, -1], [1, 1]])
def test_it_is_students_t_even_for_rates_that_vary_together(weights):
    mixing = np.array([[1, 0.9], [0, 0.3]])
    first, second = sample(1, 4, 0.1) @ mixing, sample(2, 6, 0.1) @ mixing + [0.2, 0]
    fitted = model(first, second)
    effect = fitted.effect(np.array([weights, weights], float), CONTRAST)
    test, shift = (
        stats.ttest_ind(second @ weights, first @ weights),
        CONTRAST @ fitted.means @ weights,
    )
    assert effect.p(-shift) == pytest.approx(test.pvalue, rel=0.05)
    assert shift + effect.quantile(0.975) == pytest.approx(
        test.confidence_interval().high, rel=0.01
    )
    assert round(effect.freedom, 1) == 8


def test_it_is_the_paired_t_test():
    first = sample(1, 5, 0.5)
    second = first + sample(2, 5, 0.04) + 0.08
    fitted, slopes = model(first, second, paired=True), np.array([[1.0, 0]] * 2)
    p = fitted.effect(slopes, CONTRAST).p(-0.08)
    assert p == pytest.approx(stats.ttest_rel(second[:, 0], first[:, 0]).pvalue, rel=0.03)
    assert fitted.effect(slopes, FIRST).spread == pytest.approx(0.5, rel=0.06)


def test_cohorts_whose_spreads_differ_get_their_own():
    fitted = model(sample(1, 8, 0.05), sample(2, 8, 0.4))
    for signs, spread in zip(np.eye(2), [0.05, 0.4], strict=True):
        effect = fitted.effect(np.array([[1.0, 0]] * 2), signs)
        assert effect.spread == pytest.approx(spread, rel=0.04)
        assert effect.quantile(0.975) == pytest.approx(
            stats.t.isf(0.025, 7) * spread / 8**0.5, rel=0.02
        )


def test_a_patch_counts_only_for_what_it_determines():
    first, second = sample(1, 6, 0.2), sample(2, 6, 0.2)
    blind = [np.diag([1e8, 1e8 * (i % 2)]) for i in range(12)]
    fitted = model(first, second, information=blind)
    effect = fitted.effect(np.array([[0, 1.0]] * 2), CONTRAST)
    test = stats.ttest_ind(second[1::2, 1], first[1::2, 1])
    assert effect.p(-CONTRAST @ fitted.means[:, 1]) == pytest.approx(test.pvalue, rel=0.03)
    assert effect.freedom == pytest.approx(4, abs=0.05)


def test_an_outlier_has_its_studentised_p():
    first, second = sample(1, 6, 0.1), sample(2, 6, 0.1)
    first[2, 0] = 0.7
    patch, p = model(first, second).outlier(np.array([[1.0, 0]] * 2), FIRST)
    others = np.delete(first[:, 0], 2)
    variance = (4 * others.var(ddof=1) + 5 * 0.1**2) / 9
    t = (0.7 - others.mean()) / np.sqrt(variance * (1 + 1 / 5))
    assert (patch, p) == ("2", pytest.approx(12 * 2 * stats.t.sf(t, 9), rel=0.05))
