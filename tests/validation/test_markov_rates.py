"""The level and power of the Markov test, over many seeds."""

import numpy as np
import pytest
from scipy.stats import binom, kstest

from tests.analysis.test_markov_test import channel, quick, recorded, through

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def test_p_values_are_uniform_on_markov_records_with_missed_events():
    tests = [quick(recorded(channel(), "100 us", seed=seed)) for seed in range(200)]
    assert kstest(np.concatenate([test.table["p"] for test in tests]), "uniform").pvalue > 1e-3
    assert sum(bool(test.rejected) for test in tests) <= binom.isf(1e-3, 200, 0.05)


def test_it_nearly_always_finds_a_gamma_state_of_shape_2():
    tests = [quick(recorded(channel(2.0), "100 us", seed=seed)) for seed in range(40)]
    assert sum("O" in test.rejected for test in tests) >= 38


def test_a_stated_recorder_keeps_the_level(specs):
    tests = [quick(through(specs, 0.1, stated=True, seed=seed), "C1") for seed in range(20)]
    assert sum(bool(test.rejected) for test in tests) <= binom.isf(1e-3, 20, 0.05)
