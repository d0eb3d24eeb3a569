"""The rate that gives a mechanism a stated EC50 (Colquhoun, Hatton & Hawkes 2003)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError
from ionchan.base.units import format_concentration
from ionchan.model.elements import Rate
from ionchan.model.response import Response, Shape

_SLOWEST, _FASTEST = 1e-6, 1e14
_TRIALS = np.linspace(math.log(_SLOWEST), math.log(_FASTEST), 24)
_ABOVE = np.arange(13.0)
"""Log concentrations over the EC50, among which a peak of the curve is sought."""


@dataclass(frozen=True, eq=False)
class Ec50:
    """The constraint that the open probability is half way to its extreme at ``molar``.

    ``way`` is how all the coordinates move with the logarithm of the rate called ``name``: ties and
    cycles carry other rates along.
    """

    name: str
    molar: float
    response: Response
    way: Floats
    _last: dict[bytes, tuple[Floats, Shape]] = field(default_factory=dict, init=False, repr=False)

    def impose(self, coordinates: Floats) -> Floats:
        """The coordinates with the rate solved for, from those at which it is 1."""
        return self._solved(coordinates)[0].copy()

    def corrected(self, coordinates: Floats, jacobian: Floats) -> Floats:
        """``jacobian``, with the rate moving along each column so as to keep the EC50."""
        known = [shape for at, shape in list(self._last.values()) if (at == coordinates).all()]
        shape = known[0] if known else self.response.shape(coordinates)
        ways = np.column_stack([self.way, jacobian])
        slopes = self.response.middle_slopes(coordinates, shape, ways)
        return jacobian - np.outer(self.way, (slopes[1:] / slopes[0]).round(10))

    def _solved(self, base: Floats) -> tuple[Floats, Shape]:
        key = base.tobytes()
        if (found := self._last.get(key)) is None:
            with np.errstate(all="ignore"):
                found = self._solve(base)
            self._last.clear()
            self._last[key] = found
        return found

    def _solve(self, base: Floats) -> tuple[Floats, Shape]:
        """The whole range is searched, so that the answer depends on no earlier one."""
        trials = base + np.outer(_TRIALS, self.way)
        ends = np.array([self.response.ends(trial) for trial in trials[[0, -1]]])
        grid = np.concatenate([[ends.min()], math.log(self.molar) + _ABOVE, [ends.max()]])
        change = self.response.at(trials, grid)
        change -= change[:, :1]
        extreme = change[np.arange(len(trials)), np.abs(change).argmax(axis=1)]
        past = change[:, 1] / extreme > 0.5
        # The scan only samples a peak, so a crossing may lie a little outside its bracket.
        roots: dict[float, tuple[Floats, Shape]] = {}
        for i in np.flatnonzero(past[1:] != past[:-1]):
            for margin in (0.0, 2.0):
                bracket = (_TRIALS[i] - margin, _TRIALS[i + 1] + margin)
                if (root := self._root(base, grid, bracket)) is not None:
                    roots[round(root[0], 4)] = (base + root[0] * self.way, root[1])
                    break
        wanted = f"an EC50 of {format_concentration(self.molar)}"
        if not roots:
            raise ComputationError(
                f"rate '{self.name}': no value from {_SLOWEST:g} to {_FASTEST:g} gives {wanted} "
                "with the other rates as they are. Change those, or put ec50 on a binding rate."
            )
        if len(roots) > 1:
            values = " and ".join(f"{math.exp(root):.3g}" for root in roots)
            raise ComputationError(
                f"rate '{self.name}': the values {values} each give {wanted}. "
                "Put ec50 on another rate."
            )
        return next(iter(roots.values()))

    def _root(
        self, base: Floats, grid: Floats, bracket: tuple[float, float]
    ) -> tuple[float, Shape] | None:
        """The log rate in ``bracket`` that gives the EC50, if the whole curve bears it out."""

        def excess(log_rate: float) -> float:
            at = base + log_rate * self.way
            values = self.response.at(at, grid)
            peak = self.response.peak(at, grid, values)
            extreme = values[-1] if peak == grid[-1] else self.response.at(at, peak)[0]
            return float((values[1] - values[0]) / (extreme - values[0]) - 0.5)

        try:
            root = scipy.optimize.brentq(excess, *bracket, xtol=1e-13)
            shape = self.response.shape(base + root * self.way)
        except (ValueError, RuntimeError, ComputationError):
            return None
        if shape.middle is None or abs(shape.middle - math.log(self.molar)) > 1e-6:
            return None
        return root, shape


def ec50_of(
    is_open: Mapping[str, bool], rates: Sequence[Rate], names: Sequence[str], matrix: Floats
) -> Ec50 | None:
    """The constraint, if a rate states one. ``matrix`` maps stated coordinates to all of them."""
    stating = [rate for rate in rates if rate.ec50 is not None]
    if not stating:
        return None
    rate, ligands = stating[0], sorted({r.ligand for r in rates if r.ligand})
    if len(stating) > 1:
        raise InputError(
            f"the rates {' and '.join(r.name for r in stating)} each have an ec50, which can set "
            "only one. Give the others a value, or tie them to it."
        )
    if len(ligands) != 1:
        raise InputError(
            f"rate '{rate.name}': ec50 needs a mechanism with one ligand, and this has "
            f"{' and '.join(ligands) or 'none'}. Give the rate a value."
        )
    if any(r.voltage_slope is not None for r in rates):
        raise InputError(
            f"rate '{rate.name}': with a voltage_slope, the mechanism has another EC50 at each "
            "voltage. Give the rate a value, or remove the slopes."
        )
    assert isinstance(rate.ec50, float)
    response = Response.of(is_open, rates, names, ligands[0])
    return Ec50(rate.name, rate.ec50, response, matrix[:, names.index(rate.name)])
