import numpy as np
import pytest

from ionchan import ConductanceClass, IonchanWarning, Mechanism, Problem, Rate, Record, State
from ionchan.fitting.identifiability import PRIME, deficiency, inverse

LEAKY = "O=C1 O=C2 C1>C2"


def mechanism(scheme, gamma=(), classes=(), **changes):
    """From steps such as ``O=C1``, both ways, and ``C1>C2``. A rate is named by its two states."""
    ends = []
    for step in scheme.split():
        a, b = step.replace(">", "=").split("=")
        ends += [(a, b)] if ">" in step else [(a, b), (b, a)]
    kinds = {"O": "open", "C": "closed", "S": "sub"}
    states = [
        State(name, kinds[name[0]], law="gamma" if name in gamma else "exponential")
        for name in dict.fromkeys(np.ravel(ends).tolist())
    ]
    rates = []
    for i, (a, b) in enumerate(ends):
        keys = changes.get(a + b, {})
        value = None if keys.keys() & {"tie", "reversible"} else 200.0 * 1.9 ** (i % 6)
        rates.append(Rate(a + b, a, b, **{"value": value, **keys}))
    return Mechanism(states, rates, classes)


def lost(model, *conditions):
    return deficiency(Problem(model, [Record(dead_time=1e-5, **c) for c in conditions or [{}]]))


def test_modular_inverses():
    matrices = np.random.default_rng(0).integers(PRIME, size=(3, 7, 7))
    assert (matrices @ inverse(matrices) % PRIME == np.eye(7)).all()


@pytest.mark.parametrize(
    ("scheme", "count"),
    [
        ("O=C", 0),
        ("O=C1 C1=C2", 0),
        ("O1=C1 C1=C2 C2=O2", 0),
        (LEAKY, 1),
        ("O=C1 O=C2 C1=C2", 2),
        # Fredkin et al. (1985): at most 2 r (open + closed - r) rates, for r gateways.
        ("O1=C1 O1=C2 O2=C1 O2=C2", 0),
        ("O1=C1 O1=C2 O2=C1 O2=C2 O1=O2 C1=C2", 4),
        (" ".join(["O=C0", *(f"C{i}=C{i + 1}" for i in range(24))]), 0),
    ],
)
def test_markov_mechanisms_lose_what_theory_says(scheme, count):
    assert lost(mechanism(scheme)).count == count


def test_only_the_rates_that_take_part_are_named():
    found = lost(mechanism("O1=C1 O1=C2 C1=C2 O1=O2", C2C1={"reversible": True}))
    assert found.count == 1
    assert set(found.names) == {"O1C1", "C1O1", "O1C2", "C2O1", "C1C2"}


@pytest.mark.parametrize("change", [{"fixed": True}, {"tie": "C1O", "factor": 2}])
def test_a_constraint_cures_it(change):
    assert lost(mechanism(LEAKY, C1C2=change)).count == 0


def test_a_second_condition_cures_it():
    bound = mechanism(LEAKY, C1C2={"ligand": "A"})
    low, high = ({"concentrations": {"A": c}} for c in (1e-6, 3e-6))
    assert (lost(bound, low).count, lost(bound, low, low).count) == (1, 1)
    assert lost(bound, low, high).count == 0
    sloped = mechanism("O=C", OC={"voltage_slope": 10.0})
    assert lost(sloped, {"voltage": 0.05}).names == ("OC", "OC.voltage_slope")
    assert lost(sloped, {"voltage": 0.0}).names == ("OC.voltage_slope",)
    assert lost(sloped, {"voltage": 0.05}, {"voltage": -0.02}).count == 0


def test_laws_and_classes_count():
    assert lost(mechanism(LEAKY, gamma=["C1"])).count == 0
    assert lost(mechanism(LEAKY, gamma=["O"])).count == 1
    assert lost(mechanism("O=C", OC={"mean": 1e-3})).names == ("OC",)
    levels = [ConductanceClass(name, i) for i, name in enumerate(["closed", "sub", "open"])]
    assert lost(mechanism("O=C O=S C=S", classes=levels)).count == 0


def test_sweeps_see_only_what_follows_their_start():
    model = mechanism("C1>C2 C2=O")
    assert lost(model, {"start": "C1"}).count == 0
    assert lost(model, {"start": "C2"}).names == ("C1C2",)
    # After a jump to no ligand, binding shows only in where the sweeps start.
    model = mechanism("C1=C2 C2=O", C1C2={"ligand": "A"})
    none, held = {"concentrations": {"A": 0.0}}, {"equilibrium": {"concentrations": {"A": 0.1}}}
    assert lost(model, {**none, "start": held}).count == 0
    assert lost(model, {**none, "start": "C2"}).names == ("C1C2",)


@pytest.mark.parametrize("seed", range(2))
def test_an_unidentifiable_rate_gets_no_interval_from_a_long_record(seed):
    model = mechanism(LEAKY)
    dwells = Problem(model, [Record(dead_time=2e-5)]).simulate(300_000, seed=seed)
    with pytest.warns(IonchanWarning, match="5 free parameters.*only 4"):
        result = Problem(model, [Record(dwells, dead_time=2e-5)]).fit(starts=1)
    # C2 is left only for O, so its lifetime is one of the two closed time constants.
    assert result.bse.dropna().index.tolist() == ["C2O"]
    assert result.conf_int().drop("C2O").isna().all(axis=None)
    lifetime = result.derived().loc["lifetime of O"]
    assert lifetime["value"] == pytest.approx(1 / (200 + 722), abs=4 * lifetime["se"])
