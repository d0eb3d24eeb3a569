"""Long work in threads, which the page follows and can stop."""

import itertools
import logging
import threading
from collections.abc import Callable
from typing import Any

from ionchan.base.errors import InputError, IonchanError
from ionchan.base.job import Job, Progress

_REMEMBERED = 20


def message_of(error: BaseException) -> str:
    """What the page says of an error. One that was not raised on purpose is logged too."""
    if isinstance(error, IonchanError):
        return str(error)
    logging.getLogger(__name__).error("A request failed.", exc_info=error)
    return f"ionchan failed ({type(error).__name__}: {error}). The spec is as it was last saved."


class Task:
    """One piece of work. Only one task runs in each ``lane`` at a time."""

    def __init__(self, number: int, lane: str, title: str, work: Callable[[Job], Any]) -> None:
        self.job = Job(self._follow)
        self.facts: dict[str, Any] = {"id": number, "lane": lane, "title": title, "running": True}
        self.thread = threading.Thread(target=self._run, args=(work,), daemon=True)

    def _follow(self, progress: Progress) -> None:
        self.facts = self.facts | {"progress": vars(progress)}

    def _run(self, work: Callable[[Job], Any]) -> None:
        try:
            outcome = {"result": work(self.job)}
        except KeyboardInterrupt:
            outcome = {"stopped": True}
        except Exception as error:
            outcome = {"error": message_of(error)}
        self.facts = self.facts | outcome | {"running": False}


class Tasks:
    """Those that are running, and the last few that ended."""

    def __init__(self) -> None:
        self._tasks: list[Task] = []
        self._numbers, self._lock = itertools.count(1), threading.Lock()

    def start(self, lane: str, title: str, work: Callable[[Job], Any]) -> dict[str, int]:
        with self._lock:
            if busy := [task for task in self.running() if task.facts["lane"] == lane]:
                raise InputError(f"{busy[0].facts['title']} is under way. Wait, or stop it.")
            task = Task(next(self._numbers), lane, title, work)
            recent = self._tasks[-_REMEMBERED:]
            self._tasks = [*(t for t in self._tasks if t in recent or t.facts["running"]), task]
        task.thread.start()
        return {"task": task.facts["id"]}

    def running(self) -> list[Task]:
        return [task for task in self._tasks if task.facts["running"]]

    def stop(self, number: int) -> None:
        for task in self.running():
            if task.facts["id"] == number:
                task.job.cancel()

    def close(self, seconds: float = 20) -> None:
        """Stop all, and give each time to save what it has reached."""
        for task in self.running():
            task.job.cancel()
            task.thread.join(seconds)

    def facts(self) -> list[dict[str, Any]]:
        return [task.facts | {"stopping": task.job.cancelled} for task in self._tasks]
