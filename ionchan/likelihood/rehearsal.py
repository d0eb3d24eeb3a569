"""What is kept of a record's evaluations, so that the next can repeat one."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from ionchan.base.replay.scripts import Scripts
from ionchan.base.replay.steps import Pool
from ionchan.model.chain import Chain

_MOST_RECORDS = 64
_MOST_BYTES = 2**27


class Rehearsal:
    """A record's scripts, and the ``chain`` that they all read."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._scripts: dict[tuple[bool, float, int], Scripts] = {}
        # One level's result may be wanted after the next has been tried.
        self._pools: defaultdict[int, Pool] = defaultdict(dict)

    def scripts(self, gradient: bool, slack: float, level: int) -> Scripts:
        if (key := (gradient, slack, level)) not in self._scripts:
            self._scripts[key] = Scripts(self._pools[level])
        return self._scripts[key]

    @property
    def size(self) -> int:
        return sum(size for pool in list(self._pools.values()) for size, _ in list(pool))


_IDLE: dict[Hashable, Rehearsal] = {}
"""Those that no thread is using, from the least recently used on."""


@contextmanager
def rehearsal_of(record: Hashable, chain: Chain) -> Iterator[Rehearsal]:
    """The record's rehearsal at the values of ``chain``, for this thread alone."""
    if rehearsal := _IDLE.pop(record, None):
        rehearsal.chain.become(chain)
    else:
        rehearsal, size = Rehearsal(chain), 0
        for rank, (other, kept) in enumerate(reversed(_IDLE.copy().items())):
            if rank >= _MOST_RECORDS or (size := size + kept.size) > _MOST_BYTES:
                _IDLE.pop(other, None)
    try:
        yield rehearsal
    finally:
        _IDLE[record] = rehearsal
