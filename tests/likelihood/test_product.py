import numpy as np
import pytest
from numpy.testing import assert_allclose

from ionchan import ComputationError
from ionchan.likelihood import product
from ionchan.likelihood.product import Product
from ionchan.omission.kernel import Curve, CurveValues


class Listed(Curve):
    """Its time is the number of a matrix."""

    def __init__(self, matrices, log_scale=0.0):
        self.matrices, self.log_scale, self.bar = matrices, log_scale, np.zeros(matrices.shape)

    def at(self, times):
        own, count = self.matrices[times.astype(int)], len(times)
        return CurveValues(own, 1e-9 * own, np.full(count, self.log_scale), np.arange(count))

    def pull_back(self, times, bar):
        _, rows, columns = self.bar.shape
        self.bar[times.astype(int)] += bar[:, :rows, :columns]


def case(rows, columns, mixing, pairs=1500):
    """start · (a b)… · end. With little ``mixing`` the matrices are nearly diagonal."""
    rng = np.random.default_rng(rows)
    blocks = [
        1e3 * rng.random((40, *shape)) * (np.eye(*shape) + mixing)
        for shape in [(rows, columns), (columns, rows)]
    ]
    ends = [rng.random((1, 1, rows)), rng.random((1, rows, 1))]
    curves = dict(enumerate([Listed(blocks[0], -2.0), Listed(blocks[1]), *map(Listed, ends)]))
    which = np.array([2, *[0, 1] * pairs, 3])
    return curves, which, np.where(which < 2, rng.integers(40, size=len(which)), 0).astype(float)


def plainly(curves, which, times):
    matrices = [curves[c].matrices[int(t)] for c, t in zip(which, times, strict=True)]
    rows, log = [np.ones(1)], sum(curves[c].log_scale for c in which)
    for matrix in matrices:
        row = rows[-1] @ matrix
        rows.append(row / row.sum())
        log += np.log(row.sum())
    bars, column = {c: np.zeros(curve.bar.shape) for c, curve in curves.items()}, np.ones(1)
    for n in reversed(range(len(which))):
        total = rows[n] @ matrices[n] @ column
        bars[which[n]][int(times[n])] += np.outer(rows[n], column) / total
        column = matrices[n] @ column / total
    return log, bars


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(product, "_MOST_STEPS", 600)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    "rows, columns, mixing, runs", [(2, 2, 1, 6), (2, 2, 1e-12, 1), (1, 2, 1, 6), (7, 5, 1, 6)]
)
def test_chunks_give_the_plain_product_whether_or_not_it_forgets(rows, columns, mixing, runs):
    curves, which, times = case(rows, columns, mixing)
    whole = Product(which, times, max(rows, columns), print)
    assert (len(whole.chunks), len(whole._runs(curves))) == (6, runs)
    log, error = whole.log(curves, gradient=True)
    expected, bars = plainly(curves, which, times)
    assert log == pytest.approx(expected, abs=1e-8)
    assert error == pytest.approx(1e-9 * len(which), rel=1e-6)
    for key, curve in curves.items():
        assert_allclose(curve.bar * curve.matrices, bars[key] * curve.matrices, atol=1e-9)


@pytest.mark.usefixtures("short_chunks")
def test_the_number_of_threads_changes_no_digit(monkeypatch):
    results = []
    for threads in "123":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        curves, which, times = case(2, 2, 1, pairs=10_000)
        found = Product(which, times, 2, print).log(curves, gradient=True)
        results.append((found.tolist(), [curve.bar.tobytes() for curve in curves.values()]))
    assert results[0] == results[1] == results[2]


@pytest.mark.usefixtures("short_chunks")
def test_a_step_that_leaves_nothing_is_named_from_any_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    curves, which, times = case(2, 2, 1)
    curves[1].matrices[39] = 0
    times[times == 39], times[700] = 0, 39
    with pytest.raises(ComputationError, match=r"curve 1 at 39\.0"):
        Product(which, times, 2, "curve {} at {}".format).log(curves, gradient=True)
