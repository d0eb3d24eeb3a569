"""Equivalent mechanisms, and those one edit away."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx

import ionchan
from ionchan import ConductanceClass, Mechanism, Problem, Rate, Record, State
from ionchan.model.editing import EditLimits, equivalents, fingerprint, neighbours, scheme

KINDS = {"O": "open", "C": "closed", "S": "sub"}


def joined(text, gamma=(), classes=()):
    """From links such as ``O-C1``, with rates that span three decades."""
    links = [link.split("-") for link in text.split()]
    names = dict.fromkeys(name for link in links for name in link)
    laws = {name: {"law": "gamma", "shape": 2.0} for name in gamma}
    states = [State(name, KINDS[name[0]], **laws.get(name, {})) for name in names]
    values = iter(10 ** np.random.default_rng(1).uniform(1, 4, 2 * len(links)))
    rates = [Rate(a + b, a, b, next(values)) for link in links for a, b in (link, link[::-1])]
    return Mechanism(states, rates, classes)


def edits(mechanism, max_states=9, kept=(), doses=None):
    room = EditLimits(max_states, kept, 1e-5, 1.0, doses or {})
    return {fingerprint(guesses[0]): guesses[0] for guesses in neighbours(mechanism, room)}


@pytest.mark.parametrize(
    ("text", "gamma", "count"),
    [
        ("O-C", (), 1),
        ("O-C1 C1-C2", (), 2),
        ("O-C1 C1-C2", ["O"], 2),
        ("O-C1 C1-C2", ["C2"], 1),
        # The rooted trees of 4 and of 5 nodes number 4 and 9.
        ("O-C1 C1-C2 C2-C3", (), 4),
        ("O-C1 O-C2 O-C3 O-C4", (), 9),
        ("O2-O1 O1-C1 C1-C2", (), 3),
        ("O1-C1 C1-C2 C2-O2", (), 1),
    ],
)
def test_equivalents_have_the_same_likelihood(text, gamma, count):
    first, *others = equivalents(joined(text, gamma)).values()
    assert 1 + len(others) == count
    record = Record(dead_time=5e-5)
    record = record.with_data(Problem(first, record).simulate(300, seed=0))
    for other in others:
        assert Problem(other, record).loglik() == approx(Problem(first, record).loglik(), abs=1e-5)
        assert equivalents(other).keys() == equivalents(first).keys()


def test_classes_and_the_start_of_sweeps_are_not_mixed_up():
    classes = [ConductanceClass(name, i) for i, name in enumerate(["closed", "sub", "open"])]
    assert len(equivalents(joined("C-O C-S", classes=classes))) == 1
    assert len(equivalents(joined("O-C1 C1-C2"), kept={"C2"})) == 1


def test_a_fingerprint_sees_the_graph_and_not_the_names():
    assert fingerprint(joined("O-C1 C1-C2")) == fingerprint(joined("C7-C3 O5-C3"))
    chains = ["O1-C1 C1-C2 C2-O2", "C1-O1 O1-O2 O2-C2", "C1-O1 O1-C2 C2-O2", "C2-C1 C1-O1 O1-O2"]
    assert len({fingerprint(joined(chain)) for chain in chains}) == 4


def test_the_scheme_has_every_link():
    assert scheme(joined("C2-C1 C1-O C1-C3", ["O"])) == "C2 - C1 - O[gamma], C1 - C3"


def test_the_edits_of_two_states():
    expected = [joined("O-C", [name]) for name in "OC"]
    expected += map(joined, ["O-C C-C2", "O-C O-C2", "O-C C-O2", "O-C O-O2"])
    assert edits(joined("O-C")).keys() == {fingerprint(m) for m in expected}
    assert len(edits(joined("O-C"), max_states=2)) == 2


def test_a_gamma_law_takes_the_place_of_a_state_unless_it_is_kept():
    merged = fingerprint(joined("O-C", ["C"]))
    assert merged in edits(joined("O-C1 C1-C2"))
    assert merged not in edits(joined("O-C1 C1-C2"), kept={"C1", "C2"})


def test_a_new_cycle_is_reversible_and_can_be_opened_again():
    chain = joined("O1-C1 C1-C2 C2-O2")
    (cycle,) = (m for m in edits(chain, 4).values() if len(m.rates) == 8 and "O1_O2" in m.values)
    rate = {(r.source, r.target): cycle.values[r.name] for r in cycle.rates}
    way = list(zip(["O1", "C1", "C2", "O2"], ["C1", "C2", "O2", "O1"], strict=True))
    assert np.prod([rate[a, b] / rate[b, a] for a, b in way]) == approx(1)
    assert len(cycle.free) == 7
    opened = [m for m in edits(cycle, 4).values() if len(m.states) == 4 and len(m.rates) == 6]
    assert [len(m.free) for m in opened] == [6, 6, 6]


@pytest.mark.parametrize("name", ["ch82.toml", "glycine-flip.toml"])
def test_ligand_steps_and_ties_are_kept(specs, name):
    mechanism = ionchan.load(specs / name).mechanism

    def steps(m):
        return Counter((r.name, r.source, r.target, r.tie) for r in m.rates if r.ligand or r.tie)

    found = edits(mechanism, 11, doses={mechanism.ligands[0]: 1e-5}).values()
    assert len(found) > 10 and all(steps(m) >= steps(mechanism) for m in found)
    assert all(steps(m) == steps(mechanism) for m in equivalents(mechanism).values())
