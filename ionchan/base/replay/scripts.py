"""The scripts of one computation: one for each way that its decisions have lately gone."""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, Generic, TypeVar

from ionchan.base.replay.native import Run, frame_of
from ionchan.base.replay.steps import Pool, Step, recording

_Result = TypeVar("_Result")
_Parting = tuple[int, Any] | None
"""The number of a step that had a new outcome, and that outcome."""

_MOST_SCRIPTS = 24
_IN_PYTHON = 2
"""How often Python repeats a script first. Most are soon left behind, and translation is dear."""


class _Script(Generic[_Result]):
    def __init__(self, steps: list[Step], result: _Result) -> None:
        self.result, self.outcomes = result, [step.outcome for step in steps]
        self._steps, self._repetitions = steps, 0
        self._parts: list[tuple[int, Callable[[], _Parting]]] = [(0, partial(_in_python, steps))]

    def repeat(self) -> _Parting:
        for first, part in self._parts:
            if parting := part():
                return first + parting[0], parting[1]
        self._repetitions += 1
        if self._repetitions == _IN_PYTHON:
            self._parts = self._translated()
        return None

    def _translated(self) -> list[tuple[int, Callable[[], _Parting]]]:
        parts: list[tuple[int, Callable[[], _Parting]]] = []
        first = 0
        for is_native, group in groupby(map(frame_of, self._steps), bool):
            frames: list[Any] = list(group)
            steps = self._steps[first : first + len(frames)]
            parts.append((first, Run(frames) if is_native else partial(_in_python, steps)))
            first += len(frames)
        return parts


def _in_python(steps: list[Step]) -> _Parting:
    for number, (function, arguments, outcome) in enumerate(steps):
        if (found := function(*arguments)) != outcome:
            return number, found
    return None


class Scripts(Generic[_Result]):
    """They share the arrays of a ``pool``, so a result holds only until the pool is next used."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._latest: list[_Script[_Result]] = []

    def perform(self, computation: Callable[[], _Result]) -> _Result:
        """Repeat the script whose outcomes all recur, or else run and record ``computation``."""
        known: list[Any] = []
        for rank, script in enumerate(self._latest):
            if script.outcomes[: len(known)] != known:
                continue
            if (parting := script.repeat()) is None:
                self._latest.insert(0, self._latest.pop(rank))
                return script.result
            known = [*script.outcomes[: parting[0]], parting[1]]
        with recording(self._pool) as notes:
            result = computation()
        if notes.whole:
            self._latest = [_Script(notes.steps, result), *self._latest[: _MOST_SCRIPTS - 1]]
        return result
