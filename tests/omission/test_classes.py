"""More than two classes, patches of several channels, and sweeps."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from ionchan import ConductanceClass, DeadTime, InputError, Mechanism, Rate, State
from ionchan.model.chain import lay_out
from ionchan.model.start import Equilibrium
from ionchan.omission.dwells import equilibrium_curve, latency_curve
from ionchan.omission.methods import method_named
from tests.omission.paths import (
    assert_share,
    curve_of,
    first_dwells,
    kernel_of,
    q_matrix,
    random_layout,
    values_of,
)

pytestmark = pytest.mark.filterwarnings("error")

IDEAL, DEAD = DeadTime(0, 0), DeadTime(8e-5, 8e-5)
MILD = {"shapes": (0.5, 5), "rates": (1e3, 2e4)}
AGONIST = {"agonist": 2e-5}


def receptor(shape=None, recovery=None):
    """It is trapped in D, unless it has a rate of ``recovery``."""
    law = {} if shape is None else {"law": "gamma", "shape": shape}
    states = [State("R", "closed"), State("A", "closed", **law), State("O", "open")]
    rates = [
        Rate("on", "R", "A", 1e8, ligand="agonist"),
        Rate("off", "A", "R", 3000),
        Rate("beta", "A", "O", 7000),
        Rate("alpha", "O", "A", 5000),
        Rate("d", "A", "D", 1500),
        Rate("open_d", "O", "D", 900),
        *([Rate("r", "D", "A", recovery)] if recovery else []),
    ]
    return Mechanism([*states, State("D", "closed")], rates)


@pytest.mark.parametrize("seed", range(6))
def test_with_no_dead_time_any_classes_follow_the_q_matrix(seed):
    layout, _ = random_layout(seed, shapes=None, classes=3 + seed % 2, most_states=8, extras=True)
    chain = layout.chain()
    q, kernel = q_matrix(chain), kernel_of(chain, IDEAL)
    occupancy = linalg.null_space(q.T)[:, 0]
    for side in layout.classes:
        inside, rows = layout.members(side), layout.gateways(side)
        times = np.array([0, 0.01, 0.3, 1, 4]) / -q.diagonal()[inside].mean()
        staying = [linalg.expm(q * np.outer(inside, inside) * t)[rows] for t in times]
        expected = np.array(staying) @ (q * inside[:, None])[:, layout.exits(side)]
        assert_allclose(
            values_of(kernel, "density", side, times)[0], expected, rtol=1e-7, atol=1e-8
        )
        entries = occupancy[~inside] @ q[~inside][:, rows]
        assert_allclose(kernel.equilibrium[side].value, entries / entries.sum(), rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_any_classes_and_laws_match_a_simulation(seed):
    layout, dead_time = random_layout(seed, classes=3 + seed % 2, extras=True, **MILD)
    chain, rng = layout.chain(), np.random.default_rng(seed)
    lengths, kinds = first_dwells(chain, np.zeros(200, int), dead_time.open, 330, rng)
    lengths, kinds, following = lengths[:, 30:-1:5], kinds[:, 30:-1:5], kinds[:, 31::5]
    kernel = kernel_of(chain, dead_time)
    for kind, side in enumerate(layout.classes):
        assert (kinds == kind).mean() == pytest.approx(kernel.shares[side], abs=0.025)
        own, after = lengths[kinds == kind], following[kinds == kind]
        times = np.quantile(own, [0.1, 0.5, 0.9])
        beyond = kernel.equilibrium[side].value @ values_of(kernel, "survivor", side, times)[0]
        for (time, row), other in product(zip(times, beyond, strict=True), layout.others(side)):
            chance = row[layout.columns(side, other)] @ kernel.detected[other].value
            assert_share((own > time) & (after == layout.classes.index(other)), chance)


def test_a_patch_is_the_kronecker_sum_of_its_channels():
    mechanism = receptor(recovery=400)
    single = lay_out(mechanism, AGONIST, None)
    q, one = q_matrix(single.chain()), np.eye(4)
    whole = sum(reduce(np.kron, [q if i == j else one for j in range(3)]) for i in range(3))
    opened = np.array([sum(each) for each in product(single.is_open.astype(int), repeat=3)])
    occupancy, times = linalg.null_space(whole.T)[:, 0], np.array([1e-5, 2e-4, 1e-3])
    chain = lay_out(mechanism, AGONIST, None, channels=3).chain()
    assert len(chain.layout.states) == 20
    for level, side in enumerate(chain.layout.classes):
        inside = opened == level
        entry = occupancy[~inside] @ whole[~inside][:, inside]
        within = whole[inside][:, inside]
        expected = [(entry @ linalg.expm(within * t)).sum() / entry.sum() for t in times]
        assert_allclose(equilibrium_curve(chain, IDEAL, side, times, "survivor"), expected, 1e-7)


@pytest.mark.parametrize(
    ("mechanism", "options"),
    [
        (receptor(shape=2.5), {"start": "R"}),
        (receptor(shape=0.6), {"start": {"R": 0.5, "A": 0.3, "D": 0.2}}),
        (receptor(), {"start": "R", "channels": 2}),
        (receptor(recovery=300), {"start": Equilibrium({"agonist": 3e-6}), "channels": 2}),
    ],
)
def test_sweeps_match_a_simulation(mechanism, options):
    chain, rng = lay_out(mechanism, AGONIST, None, **options).chain(), np.random.default_rng(1)
    layout, kernel, delay = chain.layout, kernel_of(chain, DEAD), DEAD.open
    states = rng.choice(len(chain.start), 30_000, p=chain.start)
    lengths, kinds = first_dwells(chain, states, delay, 3, rng)
    closed, times = kinds[:, 0] == 0, np.array([5e-5, 1.5e-4, 4e-4, 2e-3, 1.0])
    start = kernel.start["closed"].value
    waiting = latency_curve(chain, DEAD, times, "survivor", negligible=1e-12)
    blank = values_of(kernel, "unfinished", "closed", times, first=True)[0][..., 0] @ start
    for time, later, unseen in zip(times, waiting, blank, strict=True):
        assert_share(closed & (lengths[:, 0] > time), later)
        assert_share(closed & (lengths[:, 0] > time - delay), unseen)

    # A latency, one opening, and then a closing in which no end has been seen.
    side, zero = layout.classes[1], np.zeros(1)
    vector = start @ values_of(kernel, "survivor", "closed", zero, first=True)[0][0]
    vector = vector[layout.columns("closed", side)] @ kernel.mass[side].value
    cut = values_of(kernel, "unfinished", "closed", times)[0][..., 0]
    for time, chance in zip(times, cut @ vector[layout.columns(side, "closed")], strict=True):
        assert_share((kinds == [0, 1, 0]).all(axis=1) & (lengths[:, 2] > time - delay), chance)


def test_an_opening_that_never_ends_and_a_trap_of_two_states():
    states = [State("C", "closed"), State("O", "open"), State("D", "closed"), State("E", "closed")]
    pairs = {"CO": 3000, "CD": 1000, "DE": 50, "ED": 70}
    rates = [Rate(pair, *pair, value) for pair, value in pairs.items()]
    chain = lay_out(Mechanism(states, rates), {}, None, start="C").chain()
    times = np.array([0, 1e-4, 1e-3, 1e-2])
    assert_allclose(latency_curve(chain, DEAD, times), 3000 * np.exp(-4000 * times), rtol=1e-7)
    waiting = 0.25 + 0.75 * np.exp(-4000 * times)
    assert_allclose(latency_curve(chain, DEAD, times, "survivor"), waiting, rtol=1e-9)
    assert_allclose(values_of(kernel_of(chain, DEAD), "unfinished", "open", times)[0], 1)


def test_a_start_at_equilibrium_is_the_occupancy_before_the_jump():
    mechanism, before = receptor(recovery=300), {"agonist": 3e-6}
    occupancy = linalg.null_space(q_matrix(lay_out(mechanism, before, None).chain()).T)[:, 0]
    for channels in (1, 3):
        layout = lay_out(mechanism, AGONIST, None, channels=channels, start=Equilibrium(before))
        assert_allclose(
            layout.chain().start @ layout.counts, channels * occupancy / occupancy.sum()
        )
    resting = lay_out(receptor(2.0, 300), AGONIST, None, start=Equilibrium({"agonist": 0}))
    assert_allclose(resting.chain().start, [1, 0, 0, 0])


def weighted_sum(chain, dead_time, *, recording):
    """A number that rests on every curve and vector, and the kernel that has its adjoints."""
    kernel, rng = kernel_of(chain, dead_time, recording=recording), np.random.default_rng(0)
    sweeps, total = chain.start is not None, 0.0
    times = dead_time.open * np.array([1.5, 1.0, 2.5, 4.5, 11.5, 30.5])
    for side, first in product(chain.layout.classes, {False, sweeps}):
        for traced in (kernel.onward[side], (kernel.start if sweeps else kernel.equilibrium)[side]):
            traced.add(weights := rng.normal(size=traced.value.shape))
            total += weights @ traced.value
        for kind, *more in [["density"], ["survivor"], ["unfinished"], ["binned", times[1]]]:
            curve = curve_of(kernel, kind, side, times, *more, first=first)
            if kind != "unfinished":
                curve = curve.columns(slice(-2, None))
            sample = curve.at(times)
            weights = (
                rng.normal(size=sample.matrices.shape) * np.exp(sample.log_scale)[:, None, None]
            )
            weights *= times[1] if kind in ("density", "binned") else 1
            if recording:
                curve.pull_back(times, weights)
            total += (weights * sample.matrices).sum()
    return total, kernel


LAYOUTS = {
    "two classes": lambda: random_layout(3, extras=True, **MILD),
    "three classes": lambda: random_layout(1, classes=3, extras=True, **MILD),
    "four classes": lambda: random_layout(2, classes=4, extras=True, **MILD),
    "a trap": lambda: (lay_out(receptor(2.5), AGONIST, None, start="R"), DeadTime(5e-5, 9e-5)),
    "a patch from equilibrium": lambda: (
        lay_out(
            receptor(None, 300), AGONIST, None, channels=2, start=Equilibrium({"agonist": 3e-6})
        ),
        DEAD,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_adjoint_of_everything_matches_differences_in_each_parameter(name):
    layout, dead_time = LAYOUTS[name]()
    at, step = layout.parameters.coordinates(), 1e-4
    _, kernel = weighted_sum(layout.chain(at), dead_time, recording=True)
    kernel.tape.run_backward()
    for slope, move in zip(kernel.gradient.in_coordinates(), step * np.eye(len(at)), strict=True):
        up, down = (
            weighted_sum(layout.chain(at + sign * move), dead_time, recording=False)[0]
            for sign in (1, -1)
        )
        assert slope == pytest.approx((up - down) / (2 * step), abs=2e-6)


SUBLEVEL = replace(
    receptor(recovery=300),
    states=[*receptor().states[:3], State("D", "sub")],
    classes=[ConductanceClass(name, i) for i, name in enumerate(["closed", "sub", "open"])],
)


@pytest.mark.parametrize(
    ("mechanism", "options", "words"),
    [
        (receptor(2.0, 300), {"channels": 2}, "clocks keep running"),
        (SUBLEVEL, {"channels": 2}, "one open level"),
        (receptor(None, 300), {"channels": 9}, "220 states.*channels = 8 at most"),
        (receptor(None, 300), {"channels": 10**9}, "from 1 to 20"),
        (receptor(), {}, "'D' has no exit"),
        (receptor(), {"start": "Q"}, "no state 'Q'"),
        (receptor(), {"start": {"R": 0.5, "A": 0.4}}, "add up to 1"),
        (receptor(), {"start": "D"}, "never change its level"),
        (receptor(), {"start": Equilibrium({"agonist": 0})}, "no single equilibrium"),
        (receptor(2.0, 300), {"start": Equilibrium(AGONIST)}, "'A' is occupied and is not Markov"),
        (receptor(None, 300), {"start": Equilibrium({})}, "before the jump.*'agonist' is missing"),
    ],
)
def test_what_cannot_be_laid_out_is_refused_with_its_reason(mechanism, options, words):
    with pytest.raises(InputError, match=words):
        lay_out(mechanism, AGONIST, None, **options)


def test_what_a_method_cannot_do_is_refused():
    saddlepoint = method_named("saddlepoint")
    with pytest.raises(InputError, match="cannot treat sub-conductance"):
        saddlepoint.check(lay_out(SUBLEVEL, AGONIST, None))
    with pytest.raises(InputError, match="cannot treat sweeps"):
        saddlepoint.check(lay_out(receptor(), AGONIST, None, start="R"))
    with pytest.raises(InputError, match="needs one for all"):
        equilibrium_curve(
            lay_out(SUBLEVEL, AGONIST, None).chain(), DeadTime(1e-5, 2e-5), "sub", [1]
        )
