"""The Chebyshev series of a table, and what the curves that read them share."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.replay.steps import copy, empty
from ionchan.base.routines import Fields, zeros
from ionchan.omission.curve import Curve, Sample
from ionchan.omission.exact.windows import Grid
from ionchan.omission.tape import Traced

_UNUSED = np.empty(0), np.empty(0, np.int64)


class Series(NamedTuple):
    """``coefficients[entry, column]``, ``errors[panel, entry]``, and a matrix's ``entries``."""

    grid: Grid
    coefficients: Traced
    errors: Floats
    entries: Integers

    def adjoint(self) -> Floats:
        """That of the coefficients, to be added to in place."""
        if self.coefficients.bar is None:
            self.coefficients.bar = zeros(self.coefficients.value.shape)
        return self.coefficients.bar

    def room(self, matrices: Floats) -> Fields:
        """A `Sample` to be filled, around ``matrices``."""
        count = len(matrices)
        errors = empty((count, *self.entries.shape))
        return matrices, errors, empty((count,)), empty((count,), np.int64)

    def given(self, bar: Floats) -> Fields:
        """Adjoints in the place of a sample's matrices, for the way back."""
        bar = plain(bar)
        return bar, bar, *_UNUSED


class SeriesCurve(Curve):
    """A curve that is read from a series, straight into matrices of any size that holds it."""

    series: Series

    def at(self, times: Floats) -> Sample:
        return self.into(times, empty((len(times), *self.series.entries.shape)))

    def pull_back(self, times: Floats, bar: Floats) -> None:
        self.pull_back_padded(times, bar)

    def columns(self, chosen: slice) -> Curve:
        entries = self.series.entries[:, chosen]
        if entries.size == self.series.entries.size:
            return self
        return self._with(self.series._replace(entries=entries.copy()))

    @abstractmethod
    def _with(self, series: Series) -> Curve: ...


def plain(array: Floats) -> Floats:
    """``array`` as the one type for which the readers are compiled."""
    if array.flags.carray and array.dtype == float:
        return array
    return copy(array, empty(array.shape))
