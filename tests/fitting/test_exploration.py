"""The default fit: that it finds the highest maximum, and says what else is near it."""

import pytest
from pytest import approx

import ionchan
from ionchan import InputError, IonchanWarning, Mechanism, Problem, Rate, Record, State
from ionchan.fitting import multistart
from ionchan.fitting.estimate import starting_from
from ionchan.likelihood.joint import Likelihood

quiet = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


def linked(*links, law="exponential"):
    """Each link is two states and the rates there and back. Open states start with O."""
    names = dict.fromkeys(name for link in links for name in link[:2])
    states = [State(name, "open" if name[0] == "O" else "closed", law=law) for name in names]
    steps = [step for a, b, there, back in links for step in [(a, b, there), (b, a, back)]]
    return Mechanism(states, [Rate(a + b, a, b, value) for a, b, value in steps])


def simulated(mechanism, dwells, dead_time, seed=0):
    record = Record(dead_time=dead_time)
    return record.with_data(Problem(mechanism, record).simulate(dwells, seed=seed))


SLOW, FAST = linked(("O", "C", 3344, 1138)), linked(("O", "C", 9434, 4651))
"""The two solutions of Colquhoun & Sigworth (1995), for a dead time of 200 us."""
CHAIN = linked(("O", "C1", 800, 4000), ("C1", "C2", 1500, 100))


@pytest.fixture(scope="module")
def chain():
    return Problem(CHAIN, simulated(CHAIN, 3000, 3e-5))


@quiet
@pytest.mark.parametrize(("truth", "guess"), [(SLOW, FAST), (FAST, SLOW)])
def test_it_crosses_between_the_fast_and_slow_solutions(truth, guess):
    record = simulated(truth, 100_000, 2e-4)
    stuck, best = (Problem(start, record).fit(starts=1) for start in (guess, truth))
    assert stuck.llf < best.llf - 1
    found = Problem(guess, record).fit()
    assert found.converged and found.llf == approx(best.llf, abs=0.01)
    assert found.bse.to_numpy() == approx(best.bse.to_numpy(), rel=0.05)


def test_a_rival_is_named_with_its_rates():
    record = simulated(SLOW, 300, 2e-4)
    with pytest.warns(IonchanWarning, match=r"another maximum is only .* OC = "):
        result = Problem(SLOW, record).fit(highest=True)
    alone = sorted(Problem(start, record).fit(starts=1).params["OC"] for start in (SLOW, FAST))
    assert sorted(result.maxima["OC"][:2]) == approx(alone, rel=0.01)


def test_an_equally_high_maximum_at_other_rates_is_a_rival():
    """Any of the three closed time constants can belong to the state that stands alone."""
    truth = linked(("O", "C1", 500, 8000), ("O", "C2", 1000, 600), ("C2", "C3", 300, 30))
    with pytest.warns(IonchanWarning, match="another maximum is equally high"):
        result = Problem(truth, simulated(truth, 5000, 0)).fit()
    assert result.params["C1O"] == approx(8000, rel=0.2)


def test_states_keep_their_roles_and_a_change_of_names_is_no_rival():
    truth = linked(("O", "C1", 500, 8000), ("O", "C2", 1000, 100))
    result = Problem(truth, simulated(truth, 3000, 0)).fit(starts=8)
    assert result.params["C1O"] == approx(8000, rel=0.2) and result.warnings == ()


@quiet
@pytest.mark.parametrize("guesses", [(1e-2, 1e-2, 1e-2, 1e-2), (800, 4000, 1e-6, 1e7)])
def test_hopeless_guesses_do_not_matter(chain, guesses):
    result = chain.with_values(dict(zip(CHAIN.free, guesses, strict=True))).fit()
    assert result.converged and result.llf > chain.fit(starts=1).llf - 0.01


@quiet
@pytest.mark.parametrize("starts", [None, 2])
def test_a_semi_markov_fit_does_not_end_below_the_markov_one(chain, starts):
    guess = linked(("O", "C1", 800, 400), ("C1", "C2", 1e-6, 1e5), law="gamma")
    problem, markov = Problem(guess, chain.records), chain.fit(starts=1)
    assert problem.fit(starts=1).llf < markov.llf - 10
    assert problem.fit(starts=starts).llf > markov.llf - 1e-3


@quiet
def test_a_small_fit_is_cheap_and_starts_no_process(chain, monkeypatch):
    monkeypatch.setattr(multistart, "run_tasks", None)
    assert chain.fit().evaluations < 15 * chain.with_values({"OC1": 80}).fit(starts=1).evaluations


@quiet
def test_the_result_is_the_same_in_other_processes(chain):
    one, two = (chain.fit(seed=2, jobs=jobs) for jobs in (1, 2))
    assert one._starts == two._starts and one.params.equals(two.params)
    assert one.evaluations == two.evaluations


def test_an_interrupt_among_the_starts_keeps_the_best_point(chain, monkeypatch, ctrl_c):
    best, calls, evaluate = chain.fit(starts=1), [], Likelihood.with_gradient

    def interrupted(self, free):
        calls.append(free)
        if len(calls) == best.evaluations + 3:
            ctrl_c()
        return evaluate(self, free)

    monkeypatch.setattr(Likelihood, "with_gradient", interrupted)
    with pytest.raises(ionchan.FitInterrupted) as caught:
        chain.fit()
    result = caught.value.result
    assert not result.converged and result.llf == approx(best.llf, abs=0.01)


def test_a_fit_starts_from_the_values_of_another_mechanism(chain):
    rates = [Rate("shut", "O", "C1", 5, bounds=(1, 500)), Rate("open", "C1", "O", 5, fixed=True)]
    rates += [Rate("C1C2", "C1", "D", 5), Rate("back", "D", "C1", 5)]
    states = [State("O", "open", law="gamma", shape=2), State("C1", "closed"), State("D", "closed")]
    problem = Problem(Mechanism(states, rates), chain.records)
    values = starting_from(problem, CHAIN).mechanism.values
    assert values == approx({"shut": 500, "open": 5, "C1C2": 1500, "back": 5, "O.shape": 2})
    with pytest.raises(InputError, match="Did you mean 'shut'"):
        starting_from(problem, {"shutt": 1.0})
    with pytest.raises(InputError, match="match no free parameter"):
        starting_from(problem, linked(("O9", "C9", 1, 1)))


@quiet
def test_a_start_with_too_light_a_tail_is_moved(recordings):
    states = [State("O", "open"), State("C", "closed", law="weibull")]
    mechanism = Mechanism(states, [Rate("a", "O", "C", 2000), Rate("b", "C", "O", 1000)])
    problem = Problem(mechanism, Record(recordings / "001004S2.SCN", dead_time="25 us"))
    with pytest.raises(ionchan.ComputationError):
        problem.loglik()
    assert problem.fit(starts=1, max_evaluations=4).params["C.shape"] < 0.5
