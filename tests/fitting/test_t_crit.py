"""The warning that t_crit cuts through a component of closed times."""

import warnings

import pytest

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State

STATES = [State("O", "open"), State("C1", "closed"), State("C2", "closed")]
RATES = [
    Rate("alpha", "O", "C1", 1000),
    Rate("beta", "C1", "O", 5000),
    Rate("k", "C1", "C2", 2000),
    Rate("slow", "C2", "C1", 20),
]
WHOLE, WITHIN_BURSTS = Mechanism(STATES, RATES), Mechanism(STATES[:2], RATES[:2])


def fitted(problem):
    """The fit, and whether it warns of its t_crit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = problem.fit(starts=1)
    return result, "t-crit-within-component" in [notice.code for notice in result.warnings]


def problem(mechanism, t_crit, vectors="equilibrium"):
    dwells = Problem(WHOLE, Record(dead_time="30 us")).simulate(20_000, seed=1)
    return Problem(mechanism, Record(dwells, dead_time="30 us", t_crit=t_crit, vectors=vectors))


@pytest.mark.parametrize("t_crit", ["2 ms", "20 ms", "100 ms"])
def test_a_biased_rate_is_warned_of_and_the_cure_works(t_crit):
    biased, warned = fitted(problem(WHOLE, t_crit))
    assert warned and biased.params["slow"] > 25
    cured, warned = fitted(problem(WHOLE, t_crit, "chs"))
    assert not warned and abs(cured.params["slow"] - 20) < 5 * cured.bse["slow"]


@pytest.mark.parametrize(("mechanism", "t_crit"), [(WHOLE, "800 ms"), (WITHIN_BURSTS, "2 ms")])
def test_a_cut_beyond_the_mechanisms_components_is_not(mechanism, t_crit):
    assert not fitted(problem(mechanism, t_crit))[1]


def test_the_glycine_clusters_are_not(real_spec):
    assert not fitted(ionchan.load(real_spec("glycine-flip.toml")))[1]
