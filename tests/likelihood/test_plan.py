"""An evaluation must not depend on what came before it, though plans and buffers are reused."""

import gc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from ionchan import ComputationError, Problem, Record
from ionchan.likelihood.joint import likelihood_of
from ionchan.numerics import buffers
from ionchan.numerics.tape import Traced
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
        for seed in range(3)
    },
}


def walk(problem, count=6):
    """Small steps, which share their windows, and leaps, which need new ones."""
    parameters, rng = likelihood_of(problem, "exact").parameters, np.random.default_rng(0)
    centre = parameters.coordinates()[parameters.free]
    sizes = np.resize([0.002] * 2 + [0.4], count)
    return centre + sizes[:, None] * rng.normal(size=(count, len(centre)))


def results(problem, points):
    likelihood, found = likelihood_of(problem, "exact"), []
    for point in points:
        value = likelihood.with_gradient(point)
        (alone,) = likelihood.checked(likelihood.parameters.complete(point), strict=False)[0]
        found.append((value.loglik, value.error, value.gradient.tolist(), alone))
    return found


@pytest.mark.parametrize("case", CASES)
def test_neither_earlier_points_nor_stale_buffers_change_a_digit(case):
    problem = CASES[case]()
    points = walk(problem)
    expected, backwards = results(problem, points), []
    for point in points[::-1]:
        for block in vars(buffers._KEPT).values():
            block.fill(np.nan)
        backwards += results(Problem(problem.mechanism, problem.records), [point])
    assert backwards[::-1] == expected


def test_an_evaluation_frees_its_arrays_at_once():
    problem = CASES["every parameter"]()
    results(problem, points := walk(problem, 2))
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is Traced for thing in gc.get_objects())
        results(problem, points)
        assert sum(type(thing) is Traced for thing in gc.get_objects()) == before
    finally:
        gc.enable()


def test_threads_that_share_a_problem_do_not_share_its_arrays():
    problem = CASES["bursts"]()
    points = walk(problem, 60)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda point: results(problem, [point])[0], points))
    assert found == results(problem, points)


def test_a_point_that_fails_leaves_no_trace():
    problem = CASES["steady"]()
    expected = results(problem, points := walk(problem, 5))
    with pytest.raises(ComputationError, match="record 1"):
        results(problem, points + 25)
    assert results(problem, points) == expected
