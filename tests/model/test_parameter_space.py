"""Parameter spaces with no mechanism, and rates with a value for each record, patch or cohort."""

from dataclasses import replace

import numpy as np
import pytest

import ionchan
from ionchan import InputError, Mechanism, Parameter, Problem, Rate, Record, State
from ionchan.experiment.experiment import mechanism_of, space_of
from ionchan.experiment.identity import identity
from ionchan.model.parameters import Entry, ParameterSpace

GROUPS = [("a", "wild type"), ("a", "wild type"), ("b", "wild type"), ("c", "mutant")]
BETA, OFF = {"a": 9000.0, "b": 12000.0, "c": 3000.0}, {"wild type": 1500.0, "mutant": 4000.0}


def cycle(beta=None, off=None):
    """A cycle with a tie, a reversible rate and an EC50."""
    states = [State(name, "open" if "O" in name else "closed") for name in ("R", "AR", "AO", "O")]
    rates = [
        Rate("on", "R", "AR", ligand="A", ec50="30 uM"),
        Rate("off", "AR", "R", **(off or {"value": 2000, "per": "cohort", "values": OFF})),
        Rate("beta", "AR", "AO", **(beta or {"value": 8000, "per": "patch", "values": BETA})),
        Rate("alpha", "AO", "AR", 1000),
        Rate("on*", "O", "AO", 1e8, ligand="A"),
        Rate("off*", "AO", "O", reversible=True),
        Rate("beta0", "R", "O", tie="beta", factor=1e-3),
        Rate("alpha0", "O", "R", 4000),
    ]
    return Mechanism(states, rates)


def record(patch=None, cohort=None):
    return Record(dead_time="20 us", concentrations={"A": "20 uM"}, patch=patch, cohort=cohort)


@pytest.fixture(scope="module")
def apart():
    """Each record as a problem of its own, with no `per`."""
    problems = []
    for seed, (patch, cohort) in enumerate(GROUPS):
        own = Problem(
            cycle({"value": BETA[patch]}, {"value": OFF[cohort]}), [record(patch, cohort)]
        )
        problems.append(
            replace(own, records=own.records[0].with_data(own.simulate(201, seed=seed)))
        )
    return problems


@pytest.fixture(scope="module")
def together(apart):
    return Problem(cycle(), [problem.records[0] for problem in apart])


def test_a_space_needs_no_mechanism():
    entries = [Entry("n", 100, bounds=(1, 1e4)), Entry("g", 5e-11, "S", fixed=True)]
    space = ParameterSpace.of([*entries, Entry("reversal", -0.02, "V", scale=0.01)])
    assert space.free_names == ["n", "reversal"]
    assert space.start == pytest.approx([np.log(100), -2])
    coordinates = space.complete(np.array([np.log(7), 3]))
    assert space.to_values(coordinates)[space.positions(["reversal", "g"])] == pytest.approx(
        [0.03, 5e-11], rel=1e-12, abs=0
    )
    assert space.value_slopes(coordinates)[[0, 2]] == pytest.approx([7, 0.01])
    assert np.array(space.free_bounds()).T.tolist() == [[0, np.log(1e4)], [-np.inf, np.inf]]
    assert space.with_values({"n": 3}).values()[0] == 3
    with pytest.raises(InputError, match="'n' is 0"):
        Entry("n", 0)


def test_nuisance_parameters_join_a_mechanism(together):
    own, extra = space_of(together), ParameterSpace.of([Entry("current1.channels", 500)])
    space = own.joined(extra)
    assert space.free_names == [*own.free_names, "current1.channels"]
    assert space.complete(space.start + 0.1) == pytest.approx(
        [*own.complete(own.start + 0.1), np.log(500) + 0.1]
    )
    assert space.of_record(3)["current1.channels"] == len(own.names)
    with pytest.raises(InputError, match="two parameters"):
        space.joined(extra)


def test_names(together):
    assert together.mechanism.free == [
        *["off[wild type]", "off[mutant]", "beta[a]", "beta[b]", "beta[c]"],
        *["alpha", "on*", "alpha0"],
    ]
    assert {"on[a]", "off*[b]", "beta0[c]"} <= together.mechanism.values.keys()
    varying = {"value": 8000, "per": "patch"}
    paired = Problem(cycle(varying), [record("a", "wild type"), record("a", "mutant")])
    assert {"on[a/wild type]", "on[a/mutant]", "beta0[a]"} <= paired.mechanism.values.keys()
    unnamed = Problem(cycle(varying, {"value": 10, "per": "record"}), [record(), record("x")])
    assert unnamed.mechanism.free[:4] == ["off[1]", "off[2]", "beta[1]", "beta[x]"]


def test_constraints_hold_in_each_record(together, apart):
    space = space_of(together)
    for index, own in enumerate(apart):
        values = {name: space.values()[i] for name, i in space.of_record(index).items()}
        assert values == pytest.approx(own.mechanism.values, rel=1e-9)
        assert mechanism_of(together, index + 1) == own.mechanism


def test_the_likelihood_is_that_of_the_records_apart(together, apart):
    assert together.loglik() == pytest.approx(sum(own.loglik() for own in apart), abs=1e-8)
    expected = dict.fromkeys(together.mechanism.free, 0.0)
    for own, (patch, cohort) in zip(apart, GROUPS, strict=True):
        labelled = {"beta": f"beta[{patch}]", "off": f"off[{cohort}]"}
        for name, slope in own.score().items():
            expected[labelled.get(name, name)] += slope
    assert together.score().to_dict() == pytest.approx(expected, rel=1e-6, abs=0)


def test_predictions_and_simulations_use_a_records_own_values(together, apart):
    ours, theirs = together.predict(record=4), apart[3].predict()
    assert ours.open_probability == pytest.approx(theirs.open_probability)
    assert ours.moments.to_numpy() == pytest.approx(theirs.moments.to_numpy())
    assert ours.dose_response.loc["A", "ec50_molar"] == pytest.approx(30e-6)
    assert together.simulate(50, seed=1, record=4).duration == pytest.approx(
        apart[3].simulate(50, seed=1).duration
    )


def test_values_are_replaced_by_label_or_all_at_once(together):
    values = together.with_values({"beta[b]": 5000, "beta": 7000}).mechanism.values
    assert [values[f"beta[{patch}]"] for patch in "abc"] == [7000, 5000, 7000]
    assert values["beta0[b]"] == pytest.approx(5)
    with pytest.raises(InputError, match="follows from"):
        together.with_values({"beta0[a]": 1})


def test_through_a_spec_and_back(together, tmp_path):
    held = together.with_values({"off[wild type]": 1234.5}, fixed=True)
    held.save(tmp_path / "a.toml")
    back = ionchan.load(tmp_path / "a.toml")
    assert back.mechanism == held.mechanism
    assert back.mechanism.free == together.mechanism.free[1:]
    assert [(r.patch, r.cohort) for r in back.records] == GROUPS
    assert back.loglik() == pytest.approx(held.loglik(), abs=1e-6)


def test_an_identity_has_the_new_keys_only_if_they_are_used():
    plain = str(identity(cycle({"value": 8000}, {"value": 2000}), [record()]))
    assert not any(f"'{key}'" in plain for key in ("per", "values", "patch", "cohort"))
    assert identity(cycle(), [record("a")]) != identity(cycle(), [record("b")])


@pytest.mark.parametrize(
    ("beta", "records", "message"),
    [
        ({"per": "patches"}, [()], "'patch'"),
        ({"values": {"a": 1}}, [()], "values needs per"),
        ({"per": "patch", "values": {"a": -1}}, [("a",)], "the value for 'a' is -1"),
        ({"per": "patch", "values": {"a": 5}, "bounds": (10, 1e5)}, [("a",)], "outside its bounds"),
        ({"per": "patch", "values": {"a": Parameter("x")}}, [("a",)], "not a number"),
        ({"per": "patch", "values": {"A": 9e3}}, [("a",)], r"patch 'A'.*\(a\)"),
        ({"per": "record", "values": {2: 9e3}}, [()], "record '2'"),
        ({"per": "cohort"}, [("a", "x"), ("b",)], "record 2 is in none"),
        ({"per": "patch"}, [(), ("1",)], "Name the patch of every record"),
        ({"per": "cohort"}, [("a", "wild type"), ("b", "Wildtype")], "only in case or spaces"),
        ({"per": "patch"}, [(" ",)], "Give a name"),
        ({"per": "patch", "value": None, "tie": "alpha"}, [()], "Put per on one of those"),
    ],
)
def test_bad_input(beta, records, message):
    with pytest.raises(InputError, match=message):
        Problem(cycle({"value": 8000, **beta}, {"value": 2000}), [record(*r) for r in records])


def test_each_record_has_its_own_q_matrix(together):
    assert together.q_matrix(record=4).loc["AR", ["AO", "R"]].tolist() == [3000, 4000]
    with pytest.raises(InputError, match="a value for each cohort"):
        together.mechanism.q_matrix({"A": 1e-6})
