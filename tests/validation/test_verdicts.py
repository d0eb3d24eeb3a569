"""Verdicts through a recorder, over many records from an independent one."""

import numpy as np
import pytest

from benchmarks import verdicts
from benchmarks.verdicts import GAMMA_O, MISSTATED, best_of_search, is_true, rejection_rates

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def test_a_search_ranks_the_true_mechanism_first():
    assert sum(is_true(best_of_search(seed)) for seed in range(20)) >= 18


def test_a_search_finds_a_gamma_state():
    assert sum(is_true(best_of_search(seed, GAMMA_O), GAMMA_O) for seed in range(5)) >= 4


def test_a_true_markov_mechanism_is_seldom_rejected():
    assert rejection_rates(100).max() <= 0.08


def test_nor_is_it_with_the_filter_misstated_by_a_fifth():
    assert rejection_rates(100, MISSTATED).max() <= 0.15


def test_both_tests_find_a_slight_shape():
    assert rejection_rates(20, shapes=(1.3, 1, 1)).min() >= 0.8


def test_profile_and_posterior_intervals_cover():
    shares = np.mean([verdicts.covered(seed) for seed in range(100)], axis=(0, 2))
    assert ((shares >= 0.9) & (shares <= 0.98)).all()


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("Markov, no filter stated", "the recording"),
        ("a third closed state", "a missing state"),
        ("O of shape 2", "not Markov"),
        ("O of shape 2, no filter stated", "not Markov"),
    ],
)
def test_a_verdict_names_the_right_cause_or_none(name, right):
    found = [verdicts.verdict(name, seed) for seed in range(10)]
    assert set(found) <= {right, "cannot tell", "no departure"} and found.count(right) >= 6


def test_a_shape_that_one_more_state_imitates_is_not_taken_for_that_state():
    """C2 is seen only through C1, and two exponentials then fit nearly as well as its gamma law."""
    found = [verdicts.verdict("C2 of shape 0.5", seed) for seed in range(10)]
    assert found.count("not Markov") + found.count("cannot tell") >= 9
