"""A long computation's progress, its cancelling, and the workers that it may use."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from ionchan.base.errors import InputError, check_whole

_SECONDS_BETWEEN_LINES = 10.0


class Cancelled(KeyboardInterrupt):
    """A computation was stopped, by `Job.cancel` or by Ctrl-C."""


@dataclass(frozen=True)
class Workers:
    """Where tasks run: on a Dask ``scheduler``, or else in ``jobs`` processes (one to a core)."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            check_whole("jobs", self.jobs, least=1)
        address = self.scheduler
        if address is not None and not (isinstance(address, str) and address.strip()):
            raise InputError(
                f"scheduler is {address!r}. Give an address such as 'tcp://127.0.0.1:8786'."
            )


@dataclass(frozen=True)
class Progress:
    """How far one stage of a computation has come. ``total`` is None if it is not known."""

    label: str
    done: float
    total: float | None
    detail: str


class Job:
    """Follow a long computation, and stop it from any thread.

    Pass one as ``job=`` to `Problem.fit` or any other long call. A cancelled call raises a
    `KeyboardInterrupt`, with the same partial results as after Ctrl-C. A job stays cancelled.

    Parameters
    ----------
    progress : bool or callable, optional
        Whether to show progress on standard error. By default only a terminal shows it. A
        function is instead called at every step, in the computing thread, with an object that
        has the attributes ``label``, ``done``, ``total`` (None if unknown) and ``detail``.
    workers : int or str, optional
        The number of processes for independent tasks, or the address of a Dask scheduler. By
        default there is one process for each core.

    Examples
    --------
    >>> steps = []
    >>> job = ionchan.Job(progress=steps.append)
    >>> fitted = small.fit(starts=1, job=job)
    >>> steps[0].label
    'Fitting'
    """

    def __init__(
        self,
        progress: bool | Callable[[Progress], object] | None = None,
        workers: Workers | int | str | None = None,
    ) -> None:
        if isinstance(workers, str):
            workers = Workers(scheduler=workers)
        self.progress = progress
        self.workers = workers if isinstance(workers, Workers) else Workers(workers)
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """Ask the computation to stop at its next step."""
        self._cancelled.set()

    @property
    def cancelled(self) -> bool:
        """Whether `cancel` was called, or Ctrl-C pressed."""
        return self._cancelled.is_set()

    def check(self) -> None:
        """Raise `Cancelled` if the job was cancelled."""
        if self.cancelled:
            raise Cancelled

    def quiet(self, workers: Workers | int | None = None) -> "Job":
        """A job for a part of this one: it shows no progress, and is cancelled with it.

        Parameters
        ----------
        workers : optional
            Those of the part, if not this job's own.
        """
        return self._part(False, workers or self.workers)

    @contextmanager
    def stage(self, label: str, total: float | None = None, unit: str = "") -> Iterator["Stage"]:
        """Report one stage of the work, in a ``with`` block that calls its ``update()``.

        Parameters
        ----------
        label : str
            What is being done.
        total : float, optional
            The number of steps, if it is known.
        unit : str
            What the steps are called, if their number is not known.
        """
        stage = Stage(self, label, total, unit)
        try:
            stage.update(0)
            yield stage
        finally:
            stage.close()

    def _part(self, progress: Any, workers: Workers | int) -> "Job":
        part = Job(progress, workers)
        part._cancelled = self._cancelled
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy that is sent to a worker process is silent, and starts no workers of its own.
        return Job, (False, 1)


class Stage:
    """One stage of a job, which counts its steps."""

    def __init__(self, job: Job, label: str, total: float | None, unit: str) -> None:
        self._job, self._label, self._total = job, label, total
        self._done, self._detail = 0.0, ""
        self._lock = threading.Lock()
        self._bar = None if callable(job.progress) else _bar(label, total, unit, job.progress)

    def update(self, steps: float = 1, detail: str | None = None) -> None:
        """Count finished steps, and show ``detail``. Raises `Cancelled` if the job was."""
        self._job.check()
        with self._lock:
            self._done += steps
            self._detail = self._detail if detail is None else detail
            if self._bar is not None:
                self._bar.set_postfix_str(self._detail, refresh=False)
                self._bar.update(steps)
            progress = Progress(self._label, self._done, self._total, self._detail)
        if callable(self._job.progress):
            self._job.progress(progress)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def running(
    job: Job | None,
    progress: bool | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Job]:
    """The job of a public call, from its keywords. While the block runs, Ctrl-C cancels it.

    A keyword that is not None overrides the job's own setting. Ctrl-C also raises `Cancelled` at
    once, to end any wait. If compiled code swallows that, the next `Job.check` raises it again.
    """
    if not isinstance(job, Job | None):
        raise InputError(f"job is {job!r}. Give an ionchan.Job, or use jobs= for a number.")
    given = job or Job()
    workers = given.workers if jobs is None and scheduler is None else Workers(jobs, scheduler)
    current = given._part(given.progress if progress is None else progress, workers)

    before: Any = signal.getsignal(signal.SIGINT)

    def interrupt(*arguments: object) -> None:
        try:
            before(*arguments)  # It may be a host's own, such as Spyder's.
        except KeyboardInterrupt:
            current.cancel()
            raise Cancelled from None

    handles = callable(before) and threading.current_thread() is threading.main_thread()
    if handles:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield current
    finally:
        if handles:
            signal.signal(signal.SIGINT, before)


def _bar(label: str, total: float | None, unit: str, progress: bool | None) -> tqdm | None:
    """A progress bar on standard error that leaves nothing behind, if one is wanted."""
    if sys.stderr is None:
        return None
    terminal = sys.stderr.isatty()
    if not (terminal if progress is None else progress):
        return None
    kind = tqdm if terminal or "ipykernel" in sys.modules else _Lines
    counter = f"{{desc}}: {{n:,}} {unit or 'steps'} in {{elapsed}}{{postfix}}"
    layout = counter if total is None else None
    return kind(desc=label, total=total, leave=False, miniters=0, bar_format=layout)


class _Lines(tqdm):
    """Progress as an occasional whole line, for a file or a pipe."""

    def __init__(self, **options: Any) -> None:
        self._due = time.monotonic()
        super().__init__(ncols=0, position=0, **options)

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None and time.monotonic() >= self._due:
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(self, file=self.fp, flush=True)
        return False
