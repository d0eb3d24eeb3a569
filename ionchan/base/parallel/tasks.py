"""Independent, seeded tasks, run in this process, in joblib's processes or on a Dask cluster."""

import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, suppress
from functools import cache
from importlib import metadata
from itertools import islice
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from ionchan.base.cores import thread_count
from ionchan.base.errors import ComputationError, InputError, IonchanWarning, check_whole, located
from ionchan.base.extensible import users_modules
from ionchan.base.job import Job, Workers
from ionchan.base.parallel.checkpoint import Checkpoint, Result, as_stored

Finished = tuple[int, Result]
Task = Callable[[int, np.random.Generator], Result]
"""From a task's number, counted from 0, and its own generator to a result that JSON can hold."""


CONNECT_SECONDS = 10
_MOST_SUBMITTED = 4096


def run(task: Task, index: int, seed: int) -> Finished:
    """One task's result, the same to the last bit wherever it runs and whether or not it is saved.

    That is why BLAS, whose sums depend on its threads, has one, and the result goes through JSON.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
    with threadpool_limits(1, user_api="blas"):
        return index, as_stored(task(index, rng))


def run_packed(parcel: bytes, index: int, seed: int) -> Finished:
    """`run`, on a copy of the packed task that no other thread shares."""
    return run(pickle.loads(parcel), index, seed)


def pack(task: Task) -> bytes:
    """The task with the code of any law of the user's own, which a worker may have no file of."""
    names = users_modules() - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the work cannot be sent to other processes ({error}). Keep open files and locks out "
            "of your own laws, or run with jobs=1."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def run_tasks(
    task: Task, count: int, *, seed: int, workers: Workers, checkpoint: Checkpoint | None = None
) -> Generator[Finished, None, None]:
    """Each task's number and result: first those in the checkpoint, then others as they finish.

    A result depends on its number and the seed alone, so a larger ``count`` extends a run.
    """
    check_whole("seed", seed, least=0)
    saved = {} if checkpoint is None else checkpoint.resume(seed)
    yield from ((index, saved[index]) for index in range(count) if index in saved)
    waiting = [index for index in range(count) if index not in saved]
    if not waiting:
        return
    if workers.scheduler is None:
        results = run_locally(task, waiting, seed, workers.jobs)
    else:
        results = run_on_cluster(task, waiting, seed, workers.scheduler)
    with closing(results):
        for index, result in results:
            if checkpoint is not None:
                checkpoint.add(index, result)
            yield index, result


def collect(
    task: Task,
    count: int,
    job: Job,
    label: str,
    *,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
) -> list[Result]:
    """The results of `run_tasks` in order, on the job's workers, as one stage of its progress."""
    tasks = run_tasks(task, count, seed=seed, workers=job.workers, checkpoint=checkpoint)
    results = {}
    with closing(tasks), job.stage(label, count) as stage:
        for index, result in tasks:
            results[index] = result
            stage.update()
    return [results[index] for index in range(count)]


def run_locally(
    task: Task, indices: Sequence[int], seed: int, jobs: int | None
) -> Generator[Finished, None, None]:
    """Results as they finish. The processes share out the threads that one process would use."""
    import joblib  # It is slow to import.

    jobs = min(jobs or joblib.cpu_count(), len(indices))
    if jobs == 1:
        yield from (run(task, index, seed) for index in indices)
        return
    parcel = pack(task)
    threads = max(1, min(thread_count(), joblib.cpu_count() // jobs))
    with joblib.parallel_config("loky", inner_max_num_threads=threads):
        engine = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    results = engine(
        joblib.delayed(_run_in_process)(os.getpid(), parcel, index, seed) for index in indices
    )
    try:
        # Not `yield from`, which would close `results` before its warning can be silenced.
        for finished in results:  # noqa: UP028
            yield finished
    except BrokenExecutor as error:
        raise ComputationError(
            "a worker process was killed, perhaps for want of memory. Run again with fewer jobs."
        ) from error
    finally:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            results.close()


def _run_in_process(caller: int, parcel: bytes, index: int, seed: int) -> Finished:
    # Where it cannot start processes, joblib runs the tasks in the caller itself.
    if os.getpid() != caller:
        _end_with(caller)
    return run_packed(parcel, index, seed)


@cache
def _end_with(caller: int) -> None:
    """See to it that this worker does not outlive a run that is killed.

    It watches the caller itself. On Windows an orphan keeps its parent's number, and in a virtual
    environment that parent is only a launcher.
    """

    def watch() -> None:
        import psutil

        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(caller)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_on_cluster(
    task: Task, indices: Sequence[int], seed: int, address: str
) -> Generator[Finished, None, None]:
    """Results as they finish, from the cluster whose scheduler is at ``address``."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask, which is not installed. Run: pip install 'dask[distributed]'"
        ) from None

    with located(f"scheduler {address}"), _connect(distributed, address) as client:
        try:
            _check_workers(client)
            # A submitted task, unlike scattered data, is made again if its worker is lost.
            parcel = client.submit(bytes, pack(task), pure=False)
            futures = (
                client.submit(_run_on_worker, parcel, index, seed, pure=False) for index in indices
            )
            running = distributed.as_completed(islice(futures, _MOST_SUBMITTED), loop=client.loop)
            for future in running:
                yield future.result()
                running.update(list(islice(futures, 1)))
        except distributed.KilledWorker as error:
            raise ComputationError(
                "several workers died on one task, perhaps for want of memory. See their logs."
            ) from error
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise ComputationError(
                "the connection was lost. Run again when the cluster is back."
            ) from error


def _connect(distributed: ModuleType, address: str) -> Any:
    try:
        # A client that is given a malformed address is slow and noisy to dispose of.
        distributed.comm.get_address_host_port(address)
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot be reached ({error}). Give the address that `dask scheduler` prints, such as "
            "tcp://127.0.0.1:8786, or leave it out to use this machine."
        ) from error


def _check_workers(client: Any) -> None:
    """Refuse a worker that would compute with other code than ours."""
    ours = metadata.version("ionchan")
    versions = client.run(metadata.version, "ionchan", on_error="return")
    if not versions:
        warnings.warn("the cluster has no workers yet. Waiting for one.", IonchanWarning, 2)
    for worker, theirs in versions.items():
        if isinstance(theirs, ImportError) or (isinstance(theirs, str) and theirs != ours):
            found = f"ionchan {theirs}" if isinstance(theirs, str) else "no ionchan"
            raise InputError(
                f"worker {worker} has {found}. Install ionchan {ours} for the scheduler and for "
                "every worker."
            )


def _run_on_worker(parcel: bytes, index: int, seed: int) -> Finished:
    # Dask counts a task as one thread, and most ways of starting its workers already set this.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    return run_packed(parcel, index, seed)
