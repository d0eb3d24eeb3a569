"""Threads for the records or the chunks of one evaluation, with BLAS kept to one thread."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from ionchan.base.cores import thread_count

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_STATE = threading.local()


def map_threads(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    most: int,
    costs: Sequence[float] | None = None,
) -> list[_Result]:
    """``function`` of each item, in order, on at most ``most`` threads, the caller's among them.

    The items are begun in order, or the dearest first if they have ``costs``. Either way, the first
    in order that fails gives the error. A call from within ``function`` stays on its own thread, if
    there are others at work.
    """
    if getattr(_STATE, "shared", False):
        return [function(item) for item in items]
    helpers = min(thread_count(), most) - 1
    with _one_blas_thread():
        if helpers < 1:
            return [function(item) for item in items]
        numbers = range(len(items))
        order = sorted(numbers, key=costs.__getitem__, reverse=True) if costs else numbers
        found = _share(lambda number: function(items[number]), order, helpers)
        return [found[number] for number in numbers]


def _share(
    function: Callable[[int], _Result], order: Sequence[int], helpers: int
) -> dict[int, _Result]:
    waiting = deque(order)
    results: dict[int, _Result] = {}
    failures: dict[int, Exception] = {}

    def work() -> None:
        try:
            _STATE.shared = True
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return
                try:
                    if not failures or number < min(failures):
                        results[number] = function(number)
                except Exception as error:
                    failures[number] = error
        finally:
            _STATE.shared = False
            waiting.clear()

    helping = [_pool(helpers, os.getpid()).submit(work) for _ in range(helpers)]
    work()
    for helper in helping:
        if not helper.cancel():
            helper.result()
    if failures:
        raise failures[min(failures)]
    return results


class Turns:
    """Lets tasks that run side by side finish in order, so that their sums do not vary.

    Its own context is that of all the tasks. On leaving it, as at Ctrl-C, none is left waiting.
    """

    def __init__(self, count: int) -> None:
        self._open = [threading.Event() for _ in range(count + 1)]
        self._open[0].set()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        for event in self._open:
            event.set()

    @contextmanager
    def of(self, number: int) -> Iterator[Callable[[], object]]:
        """The whole of one task. What it yields waits until the task before has ended."""
        try:
            yield self._open[number].wait
        finally:
            self._open[number + 1].set()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """`ThreadpoolController.limit` does this too, but takes ten times as long."""
    before = [(library, library.get_num_threads()) for library in _blas().lib_controllers]
    changed = [(library, count) for library, count in before if count != 1]
    try:
        for library, _ in changed:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in changed:
            library.set_num_threads(count)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="ionchan")
