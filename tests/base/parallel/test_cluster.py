"""Against a real Dask cluster on the loopback address, with workers in their own processes."""

import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from subprocess import DEVNULL, Popen
from types import SimpleNamespace

import pytest

from ionchan import ComputationError, InputError, IonchanWarning
from ionchan.base.cores import thread_count
from ionchan.base.job import Job
from ionchan.base.parallel import Checkpoint, Workers, collect, run_tasks
from ionchan.base.parallel import tasks as module

distributed = pytest.importorskip("distributed")


def run(task, count, scheduler=None, checkpoint=None):
    workers = Workers(1, scheduler)
    return collect(task, count, Job(False, workers), "", seed=3, checkpoint=checkpoint)


def start_scheduler():
    return distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )  # fmt: skip


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """A scheduler's address and its two workers, by process number. Nothing restarts them."""
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    with ExitStack() as stack:
        address = stack.enter_context(start_scheduler()).scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--host=127.0.0.1", "--nthreads=1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0"]
        command += [f"--local-directory={tmp_path_factory.mktemp('dask')}"]
        workers = {}
        for _ in range(2):
            worker = stack.enter_context(Popen(command, env=environment, stderr=DEVNULL))
            stack.callback(worker.kill)
            workers[worker.pid] = worker
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, workers=workers)


def test_a_law_of_the_users_own_gives_the_local_result(dask, own_law_task):
    assert run(own_law_task, 3, dask.address) == run(own_law_task, 3)


def test_a_task_takes_one_thread(dask):
    assert run(lambda *_: {"threads": thread_count()}, 2, dask.address) == [{"threads": 1}] * 2


def test_more_tasks_than_are_submitted_at_once(dask, monkeypatch):
    monkeypatch.setattr(module, "_MOST_SUBMITTED", 3)
    assert run(lambda i, rng: {"i": i}, 10, dask.address) == [{"i": i} for i in range(10)]


def test_workers_with_another_version_are_refused(dask, monkeypatch):
    here = os.getpid()
    theirs = SimpleNamespace(version=lambda name: "1" if os.getpid() == here else "0")
    monkeypatch.setattr(module, "metadata", theirs)
    with pytest.raises(InputError, match=r"has ionchan 0\. Install ionchan 1"):
        run(lambda *_: {}, 1, dask.address)


def test_a_worker_killed_midway_changes_nothing(dask, tmp_path):
    mark, here = tmp_path / "victim", os.getpid()

    def task(index, rng):
        if index == 10 and os.getpid() != here and not mark.exists():
            mark.write_text(str(os.getpid()))
            time.sleep(120)
        return {"draw": rng.random()}

    def kill_when_stuck():
        deadline = time.monotonic() + 60
        while not (mark.exists() and mark.read_text()) and time.monotonic() < deadline:
            time.sleep(0.02)
        dask.workers[int(mark.read_text())].kill()

    saved = Checkpoint(tmp_path / "saved", {})
    with ThreadPoolExecutor() as pool:
        killing = pool.submit(kill_when_stuck)
        results = run(task, 20, dask.address, saved)
        killing.result()
    assert sum(worker.poll() is None for worker in dask.workers.values()) == 1
    assert results == run(task, 20)
    assert saved.resume(3) == dict(enumerate(results))


def test_a_lost_scheduler_is_reported(monkeypatch):
    monkeypatch.setattr(module, "CONNECT_SECONDS", 2)
    with start_scheduler() as empty, ThreadPoolExecutor() as pool:
        workers = Workers(scheduler=empty.scheduler_address)
        with pytest.warns(IonchanWarning, match="no workers yet"):
            waiting = pool.submit(list, run_tasks(lambda *_: {}, 2, seed=0, workers=workers))
            while len(empty.scheduler.tasks) < 3 and not waiting.done():
                time.sleep(0.02)
        empty.close()
        with pytest.raises(ComputationError, match="connection was lost"):
            waiting.result(60)


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr(module, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"scheduler {address}: cannot be reached"):
            run(lambda *_: {}, 1, address)


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:port", "tpc://127.0.0.1:1"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(InputError, match="Give the address"):
        run(lambda *_: {}, 1, address)


def test_without_dask_the_message_says_what_to_install(dask, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"dask\[distributed\]"):
        run(lambda *_: {}, 1, dask.address)
