import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.numerics.tape import Tape
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.kernel import Reach

DENSITIES = json.loads((Path(__file__).parents[1] / "reference/densities.json").read_text())
SIDES = ["open", "closed"]
TIMES = np.geomspace(1.5e-4, 1e-2, 25)

pytestmark = pytest.mark.filterwarnings("error")


def two_states(dead_time, alpha=1250.0, beta=4000.0, **open_law):
    states = [State("O", "open", **open_law), State("C", "closed")]
    rates = [Rate("alpha", "O", "C", alpha), Rate("beta", "C", "O", beta)]
    return Problem(Mechanism(states, rates), [Record(dead_time=dead_time)])


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", DENSITIES)
def test_reference_densities(specs, name, side):
    reference = DENSITIES[name][side]
    problem = ionchan.load(specs / f"{name}.toml")
    assert_allclose(problem.density(side, reference["times"]), reference["density"], rtol=1e-6)
    one_by_one = [problem.density(side, [time])[0] for time in reference["times"]]
    assert_allclose(one_by_one, reference["density"], rtol=1e-6)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", DENSITIES)
def test_survivor_functions_match_simulation(specs, name, side):
    problem = ionchan.load(specs / f"{name}.toml")
    record = problem.simulate(200_000, seed=1)
    dwells = record.duration[record.is_open == (side == "open")]
    shares = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    survivor = problem.survivor(side, np.quantile(dwells, shares))
    assert np.all(np.abs(1 - survivor - shares) < 5 * np.sqrt(shares * (1 - shares) / len(dwells)))


@pytest.mark.parametrize("side", SIDES)
def test_gamma_of_shape_one_is_the_exponential(side):
    gamma = two_states(1e-4, law="gamma", shape=1)
    assert_allclose(gamma.density(side, TIMES), two_states(1e-4).density(side, TIMES), rtol=1e-8)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("shape", [2, 5, 12])
def test_a_whole_shape_is_a_chain_of_exponential_states(shape, side):
    names = [*(f"O{i}" for i in range(shape)), "C"]
    states = [State(name, "closed" if name == "C" else "open") for name in names]
    steps = [Rate(f"k{i}", names[i], names[i + 1], 1250.0 * shape) for i in range(shape)]
    dead_time = {"open": 1e-4, "closed": 1.3e-4}
    chain = Problem(
        Mechanism(states, [*steps, Rate("beta", "C", "O0", 4000.0)]), [Record(dead_time=dead_time)]
    )
    gamma = two_states(dead_time, law="gamma", shape=shape)
    assert_allclose(gamma.density(side, TIMES), chain.density(side, TIMES), rtol=1e-6)


@pytest.mark.parametrize("shape", [0.05, 0.2, 1.7, 10, 50])
@pytest.mark.parametrize("law", ["gamma", "inverse_gaussian"])
def test_no_dead_time_gives_the_law_itself(law, shape):
    mean = 1 / 1250
    ideal = stats.gamma(shape, scale=mean / shape)
    if law == "inverse_gaussian":
        ideal = stats.invgauss(1 / shape, scale=mean * shape)
    times = ideal.isf([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6])
    problem = two_states(0, law=law, shape=shape)
    assert_allclose(problem.density("open", times), ideal.pdf(times), rtol=1e-6)
    assert_allclose(problem.survivor("open", times), ideal.sf(times), rtol=1e-6)


@pytest.mark.parametrize("shape", [0.05, 0.2, 3, 50])
def test_with_no_closing_missed_an_opening_is_only_truncated(shape):
    law, dead_time = stats.gamma(shape, scale=1 / 1250 / shape), 5e-4
    times = law.isf(law.sf(dead_time) * np.array([1, 0.9, 0.5, 1e-2, 1e-6]))
    problem = two_states({"open": dead_time, "closed": 0}, law="gamma", shape=shape)
    assert_allclose(problem.density("open", times), law.pdf(times) / law.sf(dead_time), rtol=1e-6)


def test_before_the_first_kink_a_markov_density_is_a_matrix_exponential():
    """Hawkes, Jalali & Colquhoun (1990): no closing that starts so early can yet be detected."""
    alpha, beta, dead_time = 1250.0, 4000.0, 2e-4
    q = np.array([[-alpha, alpha], [beta, -beta]])
    past = np.linspace(0, dead_time, 9)
    expected = [linalg.expm(q * u)[0, 0] * alpha * np.exp(-beta * dead_time) for u in past]
    assert_allclose(two_states(dead_time).density("open", dead_time + past), expected, rtol=1e-8)


def test_rates_ten_decades_apart_in_one_class():
    slow, fast, opening = 1e-3, 1e7, 50.0
    states = [State("O", "open"), State("C", "closed"), State("D", "closed")]
    rates = [
        Rate("close", "O", "C", 1e3),
        Rate("open", "C", "O", fast),
        Rate("enter", "C", "D", opening),
        Rate("leave", "D", "C", slow),
    ]
    problem = Problem(Mechanism(states, rates), [Record(dead_time=0)])
    total = fast + opening + slow
    quick = (total + np.sqrt(total**2 - 4 * fast * slow)) / 2
    lasting = fast * slow / quick
    weight = opening * slow / (quick - slow)  # slow − lasting, without the subtraction
    times = np.array([1e-9, 1e-7, 1e-6, 1e2, 1e3, 1e4])
    expected = (quick - slow) * np.exp(-quick * times) + weight * np.exp(-lasting * times)
    assert_allclose(
        problem.density("closed", times), fast * expected / (quick - lasting), rtol=1e-6
    )


def test_the_dead_time_itself_and_its_slack():
    problem = two_states(1e-4, law="gamma", shape=0.5)
    short, slack, exact = problem.density("open", [0.99e-4, 1e-4 * (1 - 5e-7), 1e-4])
    assert short == 0
    assert slack == exact > 0


def test_an_unbounded_density_is_refused_at_zero():
    with pytest.raises(ionchan.ComputationError, match="unbounded"):
        two_states(0, law="gamma", shape=0.5).density("open", [0.0])


def test_a_density_that_cannot_be_resolved_is_never_silent():
    """Between a fast state and a slow regular one, the density is far below rounding."""
    states = [State("O", "open"), State("C", "closed"), State("D", "closed", law="gamma", shape=50)]
    rates = [
        Rate("a", "O", "C", 1e3),
        Rate("b", "C", "O", 1e5),
        Rate("c", "O", "D", 1e3),
        Rate("d", "D", "O", 1.0),
    ]
    problem = Problem(Mechanism(states, rates), [Record(dead_time=0)])
    with pytest.warns(ionchan.IonchanWarning, match="too small to resolve"):
        assert problem.density("closed", [5e-3])[0] == 0


def test_a_table_too_large_for_memory_is_refused_before_it_is_made():
    chain, dead_time = conditions_of(two_states(1e-4, alpha=1e-9), 1)
    finest = ExactKernel(
        chain, dead_time, ExactKernel.refinements(chain)[-1], Tape(recording=False)
    )
    with pytest.raises(ionchan.ComputationError, match="too much memory"):
        finest.density("open", Reach(nearest=1e-12, longest=1e9))


def test_a_mechanism_that_is_never_seen_is_refused():
    with warnings.catch_warnings(), pytest.raises(ionchan.ComputationError):
        warnings.simplefilter("ignore")
        two_states(1.0).density("open", [2.0])
