"""The vectors with which groups start and end, as factors of a product.

`dot` and `einsum` would hand the interpreter to another thread, however small their arrays.
"""

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.replay.steps import computed, copy
from ionchan.omission.kernel import Curve, Sample
from ionchan.omission.tape import Tape, Traced


class Constant(Curve):
    """A row or a column that does not depend on time."""

    def __init__(self, vector: Traced, *, row: bool) -> None:
        matrix = vector.value.reshape((1, 1, -1) if row else (1, -1, 1))
        self._vector = vector
        self._sample = Sample(matrix, np.zeros(matrix.shape), np.zeros(1), np.zeros(1, np.int64))

    def at(self, times: Floats) -> Sample:
        """``times`` is one placeholder."""
        return self._sample

    def pull_back(self, times: Floats, bar: Floats) -> None:
        _, rows, columns = self._sample.matrices.shape
        self._vector.add(copy(bar[0, :rows, :columns]).ravel())

    pull_back_padded = pull_back


class Ended(Curve):
    """A curve times a column vector: a dwell, whatever follows it."""

    def __init__(self, curve: Curve, end: Traced) -> None:
        self._curve, self._end = curve, end

    def at(self, times: Floats) -> Sample:
        (matrices, errors, log_scale, rows), end = self._curve.at(times), self._end.value[:, None]
        return Sample(*computed(lambda: (matrices @ end, errors @ abs(end))), log_scale, rows)

    def pull_back(self, times: Floats, bar: Floats) -> None:
        matrices = self._curve.at(times).matrices
        bar = bar[:, : matrices.shape[1], :1]
        self._end.add(computed(lambda: bar.ravel() @ matrices.reshape(bar.size, -1)))
        self._curve.pull_back(times, computed(lambda: bar * self._end.value))

    pull_back_padded = pull_back


class Entered(Curve):
    """The vector that follows a dwell of which only a length t was seen, given that length.

    With S the ``survivor`` curve of its class, that is φ S(t) / (φ S(t) π), in the ``columns`` of
    the next class. At t_crit it is the start vector of Colquhoun, Hawkes & Srodzinski (1996).
    """

    def __init__(self, survivor: Curve, phi: Traced, pi: Traced, columns: slice) -> None:
        self._survivor, self._phi, self._pi, self._columns = survivor, phi, pi, columns
        self._last: tuple[Floats, tuple[Sample, Floats, Floats]] | None = None

    def at(self, times: Floats) -> Sample:
        (sample, chance, entries), phi, pi = self._parts(times), self._phi.value, self._pi.value

        def errors() -> Floats:
            found = (abs(phi) @ sample.error_table)[sample.error_rows] / chance
            return found + abs(entries) * (found @ abs(pi))[:, None]

        own, count = (slice(None), None, self._columns), len(times)
        return Sample(entries[own], computed(errors)[own], np.zeros(count), np.arange(count))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        (sample, chance, entries), columns = self._parts(times), self._columns

        def adjoints() -> tuple[Floats, Floats, Floats]:
            spread = np.zeros(entries.shape)
            spread[:, columns] = bar[:, 0, : columns.stop - columns.start]
            along = (spread * entries).sum(axis=1)
            spread = ((spread - along[:, None] * self._pi.value) / chance)[:, None]
            of_phi = (sample.matrices * spread).sum(axis=(0, 2))
            return -along @ entries, of_phi, self._phi.value[:, None] * spread

        of_pi, of_phi, of_survivor = computed(adjoints)
        self._pi.add(of_pi)
        self._phi.add(of_phi)
        self._survivor.pull_back(times, of_survivor)

    pull_back_padded = pull_back

    def _parts(self, times: Floats) -> tuple[Sample, Floats, Floats]:
        """Those of the last ``times`` are kept for the way back."""
        if (last := self._last) is not None and last[0] is times:
            return last[1]
        sample = self._survivor.at(times)

        def given_the_length() -> tuple[Floats, Floats]:
            entries = self._phi.value @ sample.matrices
            chance = np.maximum(entries @ self._pi.value, 0)[:, None]
            return chance, entries / chance

        self._last = last = times, (sample, *computed(given_the_length))
        return last[1]


class AtOneTime(Curve):
    """A curve that several factors want at the same time, and that is looked up once."""

    def __init__(self, curve: Curve, time: float, tape: Tape) -> None:
        times = np.array([time])
        self._sample = curve.at(times)
        self._matrix = tape.record(self._sample.matrices, lambda bar: curve.pull_back(times, bar))

    def at(self, times: Floats) -> Sample:
        return self._sample

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self._matrix.add(bar)
