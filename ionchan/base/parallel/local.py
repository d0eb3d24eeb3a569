"""Tasks in processes of this machine, through joblib."""

import os
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import cache

import joblib
import psutil

from ionchan.base.cores import thread_count
from ionchan.base.errors import ComputationError
from ionchan.base.parallel.tasks import Finished, Task, pack, run, run_packed


def run_locally(
    task: Task, indices: Sequence[int], seed: int, jobs: int | None
) -> Generator[Finished, None, None]:
    """Results as they finish. The processes share out the threads that one process would use."""
    jobs = min(jobs or joblib.cpu_count(), len(indices))
    if jobs == 1:
        yield from (run(task, index, seed) for index in indices)
        return
    parcel = pack(task)
    threads = max(1, min(thread_count(), joblib.cpu_count() // jobs))
    with joblib.parallel_config("loky", inner_max_num_threads=threads):
        engine = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    results = engine(joblib.delayed(_run)(os.getpid(), parcel, index, seed) for index in indices)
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


def _run(caller: int, parcel: bytes, index: int, seed: int) -> Finished:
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
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(caller)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
