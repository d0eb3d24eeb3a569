"""The steady open probability against a ligand's concentration, and the EC50 constraint.

That constraint solves for the rate that gives a stated EC50 (Colquhoun, Hatton & Hawkes 2003).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.base.units import format_concentration
from ionchan.model.elements import Rate
from ionchan.model.stationary import stationary

_STEP = 0.25
"""The spacing, in log concentration, of the grid on which the curve's shape is judged."""
_MARGIN = 28.0
"""The grid runs this far beyond where binding is as slow, or as fast, as any other step."""
_LARGEST_LOG_RATE = 59.0
_FLAT = 1e-7
"""A change of less than this share of the open probability is taken as none."""
_NUDGE = 1e-5
_CELLS = 1 << 20

_SLOWEST, _FASTEST = 1e-6, 1e14
_TRIALS = np.linspace(math.log(_SLOWEST), math.log(_FASTEST), 24)
_ABOVE = np.arange(13.0)
"""Log concentrations over the EC50, among which a peak of the curve is sought."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve's ``values`` on a ``grid`` of log concentrations that spans all of its change.

    It is furthest from its baseline at ``peak``, and first gets half way there at ``middle``.
    A flat curve has no middle.
    """

    grid: Floats
    values: Floats
    monotonic: bool
    peak: float
    middle: float | None


@dataclass(frozen=True, eq=False)
class Response:
    """One channel's transitions, with the concentration of one ligand left to vary.

    Concentrations are natural logarithms of molar ones. Coordinates are those of all parameters.
    """

    ligand: str
    is_open: Booleans
    source: Integers
    target: Integers
    binds: Booleans
    factor: Floats
    to_log_rate: Floats
    to_log_mean: Floats

    @classmethod
    def of(
        cls,
        is_open: Mapping[str, bool],
        rates: Sequence[Rate],
        names: Sequence[str],
        ligand: str,
        others: Mapping[str, float] | None = None,
        per_slope: float = 0.0,
    ) -> "Response":
        """From each state's class, the rates and the parameters' ``names``.

        ``others`` are the molar concentrations of other ligands, and ``per_slope`` is what a log
        rate gains for each unit of its voltage slope's coordinate.
        """
        index, known = {name: i for i, name in enumerate(is_open)}, np.array(names)
        held = {**(others or {}), ligand: 1.0}

        def select(ending: str) -> Floats:
            return np.array([known == rate.name + ending for rate in rates], dtype=float)

        return cls(
            ligand=ligand,
            is_open=np.array(list(is_open.values())),
            source=np.array([index[rate.source] for rate in rates]),
            target=np.array([index[rate.target] for rate in rates]),
            binds=np.array([rate.ligand == ligand for rate in rates]),
            factor=np.array([held[rate.ligand] if rate.ligand else 1.0 for rate in rates]),
            to_log_rate=select("") + per_slope * select(".voltage_slope"),
            to_log_mean=select(".mean"),
        )

    def at(self, coordinates: Floats, concentrations: ArrayLike) -> Floats:
        """The open probability, shaped (..., concentration) for coordinates (..., parameter)."""
        shift = np.multiply.outer(np.atleast_1d(concentrations), self.binds)
        rates = self.factor * np.exp((coordinates @ self.to_log_rate.T)[..., None, :] + shift)
        shape, size = rates.shape[:-1], len(self.is_open)
        rows = rates.reshape(-1, len(self.source))
        time = np.empty((len(rows), size))
        step = max(1, _CELLS // size**2)
        for first in range(0, len(rows), step):
            block = rows[first : first + step]
            matrices = np.zeros((len(block), size, size))
            matrices[:, self.source, self.target] = block
            time[first : first + step] = [stationary(matrix) for matrix in matrices]
        time = time.reshape(*shape, size)
        if (own := self.to_log_mean.any(axis=1)).any():
            # Each exit is taken at its rate, and stands for a stay of its own mean.
            leaves = np.eye(size)[self.source]
            means = np.exp(coordinates @ self.to_log_mean.T)[..., None, :]
            total = (rates @ leaves)[..., self.source]
            time *= (rates * np.where(own, means, 1 / total)) @ leaves
        return time @ self.is_open / time.sum(axis=-1)

    def ends(self, coordinates: Floats) -> tuple[float, float]:
        """Concentrations far below the curve's change, and far above it."""
        acts = self.factor > 0
        log_rate = (self.to_log_rate @ coordinates)[acts] + np.log(self.factor[acts])
        binds = self.binds[acts]
        binding = log_rate[binds] if binds.any() else log_rate
        others = log_rate[~binds] if not binds.all() else np.zeros(1)
        return (
            max(others.min() - binding.max() - _MARGIN, -_LARGEST_LOG_RATE - binding.min()),
            min(others.max() - binding.min() + _MARGIN, _LARGEST_LOG_RATE - binding.max()),
        )

    def shape(self, coordinates: Floats) -> Curve:
        """The whole curve. Its ``middle`` is the log of the EC50."""
        grid = np.arange(*self.ends(coordinates), _STEP)
        values = self.at(coordinates, grid)
        span, noise = np.ptp(values), _FLAT * values.max()
        if span <= noise:
            return Curve(grid, values, True, grid[-1], None)
        if not np.abs(values[[0, -1]] - values[[8, -9]]).max() <= 1e-6 * span:
            raise ComputationError(
                f"the open probability does not level off at any concentration of '{self.ligand}' "
                "that can be computed with, so it has no EC50. Check the units of the rates."
            )
        monotonic = np.abs(np.diff(values)).sum() - abs(values[-1] - values[0]) <= noise
        peak = grid[-1] if monotonic else self.peak(coordinates, grid, values)
        change = self.at(coordinates, peak)[0] - values[0]
        past = int(np.argmax((values - values[0]) / change >= 0.5))
        middle = scipy.optimize.brentq(
            lambda x: self.at(coordinates, x)[0] - values[0] - change / 2,
            grid[past - 1] - 1e-9,
            grid[past] + 1e-9,
            xtol=1e-14,
        )
        return Curve(grid, values, bool(monotonic), peak, middle)

    def peak(self, coordinates: Floats, grid: Floats, values: Floats) -> float:
        """Where the curve, which has ``values`` on ``grid``, is furthest from the first of them."""
        distance = np.abs(values - values[0])
        index = int(distance.argmax())
        if distance[index] <= distance[-1] * (1 + 1e-12):
            return float(grid[-1])
        found = scipy.optimize.minimize_scalar(
            lambda x: -abs(self.at(coordinates, x)[0] - values[0]),
            bounds=(grid[index - 1], grid[index + 1]),
            options={"xatol": 1e-8},
        )
        return float(found.x)

    def slope(self, coordinates: Floats, concentration: float) -> float:
        """A five-point derivative in log concentration, with a step that keeps rounding out."""
        step = 2e-3
        values = self.at(coordinates, concentration + step * np.array([-2, -1, 1, 2]))
        return float(values @ [1, -8, 8, -1] / (12 * step))

    def middle_slopes(self, coordinates: Floats, shape: Curve, ways: Floats) -> Floats:
        """The derivatives of log EC50 along each column of ``ways``, shaped (parameter, way).

        At the EC50, P(middle) − (P(lowest) + P(peak)) / 2 is zero. The curve is flat at the other
        two points, so only the middle need move to keep it so.
        """
        assert shape.middle is not None
        moved = coordinates + _NUDGE * np.array([ways.T, -ways.T])
        up, down = self.at(moved, [shape.middle, shape.grid[0], shape.peak]) @ [1, -0.5, -0.5]
        return (down - up) / (2 * _NUDGE * self.slope(coordinates, shape.middle))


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
    _last: dict[bytes, tuple[Floats, Curve]] = field(default_factory=dict, init=False, repr=False)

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

    def _solved(self, base: Floats) -> tuple[Floats, Curve]:
        key = base.tobytes()
        if (found := self._last.get(key)) is None:
            with np.errstate(all="ignore"):
                found = self._solve(base)
            self._last.clear()
            self._last[key] = found
        return found

    def _solve(self, base: Floats) -> tuple[Floats, Curve]:
        """The whole range is searched, so that the answer depends on no earlier one."""
        trials = base + np.outer(_TRIALS, self.way)
        ends = np.array([self.response.ends(trial) for trial in trials[[0, -1]]])
        grid = np.concatenate([[ends.min()], math.log(self.molar) + _ABOVE, [ends.max()]])
        change = self.response.at(trials, grid)
        change -= change[:, :1]
        extreme = change[np.arange(len(trials)), np.abs(change).argmax(axis=1)]
        past = change[:, 1] / extreme > 0.5
        # The scan only samples a peak, so a crossing may lie a little outside its bracket.
        roots: dict[float, tuple[Floats, Curve]] = {}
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
    ) -> tuple[float, Curve] | None:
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
