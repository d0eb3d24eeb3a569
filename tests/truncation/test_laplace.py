import numpy as np
import pytest
from numpy.testing import assert_allclose

from truncation.laplace import Cut, hyperbola, parabola

RATES = np.array([[0.5, 3.0], [10.0, 1e-3]])[..., None]


def transform(s):
    return RATES / (RATES + s)


@pytest.mark.parametrize("contour", [hyperbola(8.0, 30), parabola(8.0, 30.0, 4.0, 32.0)])
def test_a_contour_inverts_a_transform_across_its_window(contour):
    times = np.linspace(1 / 8, 1, 8)
    terms = contour.weights * np.exp(np.outer(times, contour.nodes))
    inverse = 2 * (terms @ (contour.nodes + 2) ** -0.5).real
    assert_allclose(inverse, np.exp(-2 * times) / np.sqrt(np.pi * times), rtol=1e-10)


@pytest.mark.parametrize("shift", [0.0, 1.5])
def test_both_parts_match_closed_forms_inside_outside_and_beside_the_contour(shift):
    cut = Cut(0.7, parabola(1.0, 3.0, 3.0, 36.0), shift)
    s = np.concatenate([[0, 1j, -0.2 + 4j, 50, 40j, -6 + 30j], cut.nodes[:8] + 0.01])
    arguments = s, transform(s), transform(cut.nodes)
    survives = np.exp(-RATES * cut.time)
    below = transform(s) * (1 - survives * np.exp(-s * cut.time))
    assert_allclose(cut.below(*arguments)[0], below, rtol=1e-9, atol=1e-12)
    assert_allclose(cut.above(*arguments)[0], transform(s) * survives, rtol=1e-9, atol=1e-12)


def test_a_poor_contour_disagrees_with_a_good_one_by_its_own_error():
    poor, good = (Cut(0.7, parabola(1.0, 3.0, 3.0, decay)) for decay in (9.0, 36.0))
    zero, on_poor = np.zeros(1, complex), transform(poor.nodes)
    points, weights = poor.comparison(good)
    mass = np.abs((transform(points) @ weights).real[..., 1])
    error = np.abs(poor.above(zero, transform(zero), on_poor)[0] - np.exp(-RATES * 0.7))[..., 0]
    assert error.min() > 1e-8
    assert_allclose(mass, error, rtol=1e-5)
