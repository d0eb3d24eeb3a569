import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ionchan
from ionchan import InputError, Law, Mechanism, Parameter, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.model.laws import as_law
from ionchan.model.sojourn import Sojourn

SQUARE = [State("O", "open"), State("P", "open"), State("C", "closed"), State("D", "closed")]


def square(**last):
    """A cycle O, P, D, C, with a ligand on two sides and a voltage on one."""
    return Mechanism(
        SQUARE,
        [
            Rate("op", "O", "P", 1e7, ligand="L"),
            Rate("po", "P", "O", 30.0),
            Rate("pd", "P", "D", 500.0, voltage_slope=10.0),
            Rate("dp", "D", "P", 9000.0),
            Rate("dc", "D", "C", tie="po", factor=4),
            Rate("cd", "C", "D", 2e7, ligand="L", fixed=True),
            Rate("co", "C", "O", 70.0, bounds=(1, 100)),
            Rate("oc", "O", "C", **last),
        ],
    )


def rates_at(mechanism, **conditions):
    chain, _ = conditions_of(Problem(mechanism, [Record(dead_time=0, **conditions)]), 1)
    return dict(zip(chain.layout.rates, chain.rate, strict=True))


def test_ligands_voltage_and_ties_set_the_rates():
    rates = rates_at(square(value=1e3), concentrations={"L": "3 uM"}, voltage="-80 mV")
    assert rates["op"] == pytest.approx(30)
    assert rates["pd"] == pytest.approx(500 * np.exp(-0.8))
    assert rates["dc"] == pytest.approx(120)


@pytest.mark.parametrize(("concentration", "voltage"), [(1e-6, -0.1), (4e-3, 0.06)])
def test_a_reversible_cycle_balances_under_any_conditions(concentration, voltage):
    mechanism = square(reversible=True).with_values({"po": 55.0, "pd.voltage_slope": -7.0})
    rates = rates_at(mechanism, concentrations={"L": concentration}, voltage=voltage)
    onward = np.prod([rates[name] for name in ("op", "pd", "dc", "co")])
    assert onward == pytest.approx(np.prod([rates[name] for name in ("oc", "cd", "dp", "po")]))


def test_only_stated_values_that_are_not_fixed_are_free():
    assert square(reversible=True).free == ["op", "po", "pd", "dp", "co", "pd.voltage_slope"]


def test_a_derived_rate_cannot_be_set():
    with pytest.raises(ionchan.InputError, match="follows from other parameters"):
        square(reversible=True).with_values({"dc": 1.0})


def test_a_sojourn_transform_is_the_resolvent_of_one_step(specs):
    chain, _ = conditions_of(ionchan.load(specs / "mixed-laws.toml"), 1)
    for s in (0j, 300 + 0j, -40 + 9000j):
        first = (1 + s / 3000 / 2.2) ** -2.2
        within = np.array([[0, 0.2 * first], [0.3 / (1 + s / 500), 0]])
        leaving = np.diag([0.8 * first, 0.7 * (1 + s * 1.2e-3 / 3) ** -3])
        expected = np.linalg.solve(np.eye(2) - within, leaving)
        assert_allclose(Sojourn(chain, "open", np.array([s])).value[..., 0], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["exponential", "gamma", "inverse_gaussian"])
def test_a_law_samples_what_its_transform_says(name):
    law, shape = as_law(name), 1.0 if name == "exponential" else 2.5
    draws = law.sample(np.random.default_rng(0), shape, 400_000)
    assert (draws.mean(), draws.var()) == pytest.approx((1, 1 / shape), rel=0.02)
    transform = np.exp(law.log_transform(np.array([0.7 + 1j]), np.array(shape)))
    assert_allclose(np.exp(-(0.7 + 1j) * draws).mean(), transform, atol=3e-3)


class Homemade(Law):
    name = "homemade_gamma"

    def log_transform(self, x, shape):
        return -shape * special.log1p(x / shape)

    def edge(self, shape):
        return shape

    def sample(self, rng, shape, size):
        return rng.gamma(shape, 1 / shape, size)


def test_a_users_law_fits_like_the_same_one_built_in(tmp_path):
    def problem(law, data=None):
        states = [State("O", "open", law=law, shape=Parameter(2.0)), State("C", "closed")]
        rates = [Rate("alpha", "O", "C", 1e3), Rate("beta", "C", "O", 3e3)]
        return Problem(Mechanism(states, rates), [Record(data, dead_time="100 us")])

    data = problem(Homemade).simulate(3000, seed=1)
    problem(Homemade, data).save(tmp_path / "spec.toml")
    own, built_in = ionchan.load(tmp_path / "spec.toml").fit(), problem("gamma", data).fit()
    assert_allclose(own.params, built_in.params, rtol=1e-5)
    assert_allclose(own.bse, built_in.bse, rtol=1e-3)


def test_the_q_matrix_has_every_state_and_the_rates_at_the_conditions():
    states = [State("R", "closed"), State("AR", "closed"), State("O", "open", law="gamma")]
    rates = [
        Rate("on", "R", "AR", 1e8, ligand="A"),
        Rate("off", "AR", "R", tie="beta", factor=2),
        Rate("beta", "AR", "O", 500),
        Rate("alpha", "O", "AR", 100, voltage_slope=-10),
    ]
    mechanism, alpha = Mechanism(states, rates), 100 * np.e
    q = mechanism.q_matrix({"A": "2 uM"}, "-100 mV")
    assert list(q.index) == list(q.columns) == ["R", "AR", "O"]
    expected = [[-200, 200, 0], [1000, -1500, 500], [0, alpha, -alpha]]
    assert q.to_numpy() == pytest.approx(np.array(expected))
    assert mechanism.q_matrix({"A": 0}, 0).loc["R"].tolist() == [0, 0, 0]
    for arguments, message in [
        (({}, 0), "concentration of 'A' is missing"),
        (({"A": 1e-6},), "voltage, which is missing"),
        (({"A": -1}, 0), "negative"),
        (({"A": 1e-6}, -100), "in volts"),
    ]:
        with pytest.raises(InputError, match=message):
            mechanism.q_matrix(*arguments)
    with pytest.raises(InputError, match="state 'O' is semi-Markov"):
        mechanism.with_values({"O.shape": 2}).q_matrix({"A": 1e-6}, 0)
