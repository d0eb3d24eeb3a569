"""Finding the filters of a trace that scipy filtered."""

import numpy as np
import pytest

from ionchan import Recorder, Trace
from ionchan.records.amplifier import Filter, Series
from ionchan.traces.edges import find_filters, recorder_keys
from ionchan.traces.noise import spectrum_of
from ionchan.traces.trace import Origin
from tests import scipy_recorder as independent
from tests.scipy_recorder import Amplifier

SLOW = np.array([[0, 300], [300, 0]], float)
BESSEL = Amplifier(2000, sampling=5e-5)
GAUSSIAN = Amplifier(2e4, sampling=5e-5, digital=2000)
BUTTERWORTH = Amplifier(2000, sampling=5e-5, butterworth=True)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def found(rng, amplifier, dwells, header=(), stated=None):
    path = independent.path(rng, dwells, SLOW, np.array([0, 1]))
    current = amplifier.trace(rng, *path).astype(np.float32)
    trace = Trace(current, amplifier.sampling, filters=header, origin=Origin(format="abf"))
    spectrum = spectrum_of([amplifier.hiss(rng, 50_000)])
    pieces = [(current, (current > 0.5).astype(np.int8))]
    return find_filters(trace, stated, pieces, np.array([0.0, 1.0]), amplifier.noise, spectrum)


@pytest.mark.parametrize(
    ("amplifier", "kind"),
    [(BESSEL, "bessel"), (GAUSSIAN, "gaussian"), (BUTTERWORTH, "butterworth")],
)
@pytest.mark.parametrize("stated", [None, 2000])
def test_the_edges_show_the_kind_and_the_frequency(rng, amplifier, kind, stated):
    (filter,), (notice,) = found(rng, amplifier, 2000, stated=stated)
    assert (filter.kind, filter.poles, notice.severity) == (kind, 8, "note")
    assert filter.frequency == pytest.approx(2000, rel=0.04)


@pytest.mark.parametrize("dwells", [4, 15, 1000])
def test_a_wrong_header_loses_however_few_the_edges(rng, dwells):
    filters, (notice,) = found(rng, BESSEL, dwells, header=(Filter(1e4),))
    assert notice.code == "filter-conflict"
    assert filters[0] == Filter(1e4)
    assert Series(filters).frequency == pytest.approx(2000, rel=0.35 if dwells < 100 else 0.05)


@pytest.mark.parametrize("dwells", [4, 15, 1000])
def test_a_right_header_holds(rng, dwells):
    header = (Filter(2e4), Filter(2000, "gaussian"))
    filters, (notice,) = found(rng, GAUSSIAN, dwells, header=header)
    assert (filters, notice.severity) == (header, "note")
    assert Recorder(**recorder_keys(filters)).analogue.stages == header


def test_the_user_has_the_last_word(rng):
    filters, (notice,) = found(rng, BESSEL, 300, stated=5000)
    assert (Series(filters).frequency, notice.code) == (5000, "filter-conflict")
