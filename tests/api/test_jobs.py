"""Long calls report to a job, and stop when another thread cancels it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State

CALLS = {
    "fit": lambda fit, job: fit.problem.fit(job=job),
    "search": lambda fit, job: fit.problem.search(3, job=job),
    "channels": lambda fit, job: fit.problem.compare_channels([1, 2], job=job),
    "study": lambda fit, job: fit.problem.study(4, 200, ways=["exact"], job=job),
    "profile": lambda fit, job: fit.profile(job=job),
    "bootstrap": lambda fit, job: fit.bootstrap(job=job),
    "markov_test": lambda fit, job: fit.markov_test(job=job),
    "sample": lambda fit, job: fit.sample(job=job),
}


@pytest.fixture(scope="module")
def fit():
    mechanism = Mechanism(
        [State("O", "open"), State("C", "closed")],
        [Rate("alpha", "O", "C", 1000), Rate("beta", "C", "O", 200)],
    )
    dwells = Problem(mechanism, Record(dead_time="50 us")).simulate(500, seed=1)
    return Problem(mechanism, Record(dwells, dead_time="50 us")).fit(starts=1)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_off_the_main_thread_stops_at_its_next_step(fit, name, capsys):
    steps = []

    def follow(progress):
        steps.append(progress.done)
        if progress.done:
            job.cancel()

    job = ionchan.Job(follow, workers=1)
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(CALLS[name], fit, job).exception()
    assert isinstance(error, KeyboardInterrupt), error
    assert sum(map(bool, steps)) == 1 and capsys.readouterr().err == ""
    if name == "fit":
        assert isinstance(error.result, ionchan.FitResult) and not error.result.converged
