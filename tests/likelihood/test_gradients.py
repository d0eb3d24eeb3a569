import numpy as np
import pytest

from ionchan import DwellLists, Mechanism, Problem, Rate, Record, State
from tests.likelihood.simulating import assert_gradient_matches_differences, simulated
from tests.random_mechanisms import random_problem

EVERYTHING = Problem(
    Mechanism(
        [State("R", "closed"), State("C", "closed", law="gamma", shape=1.6), State("O", "open")],
        [
            Rate("on", "R", "C", 5e7, ligand="a"),
            Rate("off", "C", "R", 1500, law="inverse_gaussian", shape=2.5, mean=4e-4),
            Rate("beta", "C", "O", 4000, voltage_slope=8.0),
            Rate("alpha", "O", "C", 1200, voltage_slope=-12.0),
            Rate("direct", "O", "R", tie="off", factor=0.3, mean=9e-4),
        ],
    ),
    Record(dead_time={"open": 4e-5, "closed": 7e-5}, concentrations={"a": 1e-5}, voltage=-0.06),
)


def as_lists(problem):
    record = problem.records[0]
    lists = DwellLists(record.data.duration[::2], record.data.duration[1::2])
    return Problem(problem.mechanism, record.replicate(lists))


@pytest.mark.parametrize("sampling", [None, 1e-5])
@pytest.mark.parametrize("kind", ["groups", "lists", "sweeps"])
def test_each_kind_of_parameter_has_its_own_slope(kind, sampling):
    if kind == "sweeps":
        problem = simulated(EVERYTHING, [8e-3] * 30, 0, start="R", sampling=sampling)
    else:
        problem = simulated(EVERYTHING, 300, 0, t_crit=2e-3, sampling=sampling)
    names = problem.score().index
    assert {"off.mean", "direct.mean", "off.shape", "beta.voltage_slope", "on"} <= set(names)
    assert_gradient_matches_differences(
        as_lists(problem) if kind == "lists" else problem, each=True
    )


def test_a_rate_that_an_ec50_sets_passes_its_slope_to_the_others():
    states = [State("R", "closed"), State("C", "closed"), State("O", "open")]
    rates = [
        Rate("on", "R", "C", ec50="10 uM", ligand="a"),
        *[
            Rate(a + b, a, b, value)
            for a, b, value in [("C", "R", 2e3), ("C", "O", 5e3), ("O", "C", 1e3)]
        ],
    ]
    truth = Problem(Mechanism(states, rates), Record(dead_time=5e-5, concentrations={"a": 1e-5}))
    assert_gradient_matches_differences(simulated(truth, 300, 0), each=True)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_with_means_slopes_ties_and_ligands(seed):
    random = random_problem(seed, shapes=(0.4, 8), rates=(3e2, 2e4), extras=True)
    plain = simulated(random, 300, seed)
    t_crit = float(np.quantile(plain.records[0].dwells.closed_times, 0.8))
    grouped = simulated(random, 300, seed, t_crit=t_crit, sampling=5e-6 if seed % 2 else None)
    for problem in (plain, grouped, as_lists(grouped)):
        assert_gradient_matches_differences(problem, seed)
