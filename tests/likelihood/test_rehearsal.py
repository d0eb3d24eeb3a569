"""A repeated evaluation must be the plain one to the last bit, whatever came before it."""

import gc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from ionchan import ComputationError, Problem, Record
from ionchan.base.replay import native, scripts
from ionchan.likelihood import rehearsal
from ionchan.likelihood.groups import GroupObservation
from ionchan.likelihood.joint import likelihood_of
from ionchan.omission.exact import tabulation
from ionchan.omission.tape import Traced
from tests.likelihood.simulating import mechanism, simulated, spec
from tests.likelihood.test_gradients import EVERYTHING
from tests.random_mechanisms import random_problem

TRAPPED = {"C O": 4000, "O C": 1500, "O Cend": 300}
MARKOV = {"C1 O": 4000, "O C1": 1500, "C1 C2": 600, "C2 C1": 150}


def channel(rates, size, **settings):
    return simulated(Problem(mechanism(rates), Record(dead_time=5e-5, **settings)), size, 0)


def on_the_dead_time():
    """Rounded durations that are taken as they stand, so that some equal the dead time."""
    problem = channel(MARKOV, 600, sampling=1e-5)
    record = Record(problem.records[0].data, dead_time=5e-5, sampling="none")
    return Problem(problem.mechanism, record)


CASES = {
    "steady": partial(channel, MARKOV, 600),
    "bursts": partial(channel, MARKOV, 600, t_crit=3e-3),
    "sampled bursts": partial(channel, MARKOV, 600, t_crit=3e-3, sampling=1e-5),
    "on the dead time": on_the_dead_time,
    "unfinished": partial(channel, MARKOV, [0.02] * 30, keep_unfinished=True),
    "trapped sweeps": partial(channel, TRAPPED, [8e-3] * 40, start="C"),
    "open sweeps": partial(
        channel, MARKOV, [8e-3] * 40, start={"O": 0.5, "C1": 0.5}, sampling=1e-5
    ),
    "every parameter": partial(simulated, EVERYTHING, 300, 0, t_crit=2e-3),
    **{name: partial(spec, name) for name in ["jump", "sub-conductance", "three-channels"]},
    **{
        f"random {seed}": lambda seed=seed: simulated(
            random_problem(seed, shapes=(0.4, 2.5), rates=(3e2, 2e4), extras=True), 300, seed
        )
        for seed in range(6)
    },
}


def walk(problem, count=24):
    """Mostly small steps, which a script can follow, and some leaps that it cannot."""
    parameters, rng = likelihood_of(problem, "exact").parameters, np.random.default_rng(0)
    centre = parameters.coordinates()[parameters.free]
    sizes = np.resize([0.002] * 5 + [0.4], count)
    return centre + sizes[:, None] * rng.normal(size=(count, len(centre)))


def results(problem, points):
    likelihood, found = likelihood_of(problem, "exact"), []
    for point in points:
        value = likelihood.with_gradient(point)
        (alone,) = likelihood.checked(likelihood.parameters.complete(point), strict=False)[0]
        found.append((value.loglik, value.error, value.gradient.tolist(), alone))
    return found


@pytest.fixture
def plainly(monkeypatch):
    def compute(problem, points):
        with monkeypatch.context() as patch:
            patch.setattr(GroupObservation, "can_repeat", False)
            return results(problem, points)

    return compute


@pytest.mark.parametrize("case", CASES)
def test_a_repetition_changes_no_digit(case, plainly, monkeypatch):
    runs, call = [], native.Run.__call__
    monkeypatch.setattr(native.Run, "__call__", lambda run: runs.append(run) or call(run))
    problem = CASES[case]()
    points = walk(problem)
    assert results(problem, points) == plainly(problem, points)
    assert runs


def test_a_markov_record_is_one_call_of_machine_code():
    problem = CASES["steady"]()
    results(problem, walk(problem, 5))
    (record,) = likelihood_of(problem, "exact").records
    for own in rehearsal._IDLE[record]._scripts.values():
        parts = [part for _, part in own._latest[0]._parts]
        assert sum(isinstance(part, native.Run) for part in parts) == 1


@pytest.mark.parametrize("case", ["steady", "bursts", "sampled bursts"])
def test_a_script_follows_the_edge_of_a_tail(case, plainly, monkeypatch):
    problem = CASES[case]()
    (record,) = likelihood_of(problem, "exact").records
    slowest = np.array(problem.mechanism.free) == "C2_C1"
    points = walk(problem, 1) + np.outer(np.log([1, 1, 1, 2, 6, 6, 0.5, 1, 4, 0.25]), slowest)
    shifts, windows_of = set(), tabulation.windows_of
    monkeypatch.setattr(
        tabulation, "windows_of", lambda span, own: shifts.add(own) or windows_of(span, own)
    )
    assert results(problem, points) == plainly(problem, points)
    recorded = max(len(own._latest) for own in rehearsal._IDLE[record]._scripts.values())
    assert recorded <= len(shifts) / 2


def test_a_plain_evaluation_frees_its_arrays_at_once(plainly):
    problem = CASES["every parameter"]()
    plainly(problem, points := walk(problem, 2))
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is Traced for thing in gc.get_objects())
        plainly(problem, points)
        assert sum(type(thing) is Traced for thing in gc.get_objects()) == before
    finally:
        gc.enable()


def test_threads_that_share_a_problem_do_not_share_its_arrays(plainly):
    problem = CASES["bursts"]()
    points = walk(problem, 60)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda point: results(problem, [point])[0], points))
    assert found == plainly(problem, points)


def test_a_point_that_fails_leaves_the_scripts_as_they_were(plainly):
    problem = CASES["steady"]()
    points = walk(problem, 5)
    results(problem, points)
    with pytest.raises(ComputationError, match="record 1"):
        results(problem, points + 25)
    assert results(problem, points) == plainly(problem, points)


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(rehearsal, "_MOST_BYTES", 1)
    monkeypatch.setattr(scripts, "_MOST_SCRIPTS", 2)
    for _ in range(3):
        problem = CASES["steady"]()
        results(problem, walk(problem))
    (kept,) = rehearsal._IDLE.values()
    assert max(len(own._latest) for own in kept._scripts.values()) == 2
