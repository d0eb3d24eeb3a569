"""The code for each size of register is run here, whichever this processor has."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ionchan.numerics import vectors
from ionchan.numerics.vectors import WIDTH, add_products, load, multiply_add, store, transpose


@pytest.fixture(params=[4, 8])
def register(request, monkeypatch):
    monkeypatch.setattr(vectors, "_in_a_register", lambda: request.param)


@pytest.mark.parametrize("count", [0, 7])
def test_added_products_are_a_product_of_matrices(register, count):
    @numba.njit
    def run(sums, a, b, count):
        old = load(sums, (0, 0)), load(sums, (1, 0)), load(sums, (2, 0))
        x, y, z = add_products(old, (a, (4, 0, 2), 5), (b, 1, 2), count)
        store(sums, (0, 0), x)
        store(sums, (1, 0), y)
        store(sums, (2, 0), z)

    rng = np.random.default_rng(0)
    sums, a, b = rng.random((3, WIDTH)), rng.random((7, 5)), rng.random((14, WIDTH))
    expected = sums + a[:count, [4, 0, 2]].T @ b[1::2][:count]
    run(sums, a, b, count)
    assert_allclose(sums, expected, rtol=1e-14)


def test_a_square_is_transposed_and_nothing_else_is_touched(register):
    rows = np.arange(40.0 * WIDTH).reshape(40, WIDTH)
    expected = rows.copy()
    expected[2:18] = rows[21:37].T
    numba.njit(lambda rows: transpose(rows, 21, 2))(rows)
    assert_array_equal(rows, expected)


def test_a_fused_complex_product():
    @numba.njit
    def run(z):
        store(z, (3, 0), multiply_add(load(z, (0, 0)), load(z, (1, 0)), load(z, (2, 0))))

    z = np.random.default_rng(0).random((4, 2 * WIDTH)).view(complex)
    run(z)
    assert_allclose(z[3], z[0] * z[1] + z[2], rtol=1e-14)
