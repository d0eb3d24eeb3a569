"""The occupancies of a mechanism's states in the course of a protocol, and their gradient.

A state's clock runs at the sum of its exit rates. With each law as `Phases`, that makes the
occupancies follow p' = p Q(t), where Q(t) is the sum of each rate times a constant matrix.
A sweep is cut into *moves* of constant conditions. Moves that are alike share one matrix
exponential, at a *node*. A voltage waveform is interpolated between nodes on a grid.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, InputError
from ionchan.model.conditions import Conditions
from ionchan.model.laws import Exponential, Law
from ionchan.model.mechanism import Mechanism, exit_law, parameters_of
from ionchan.model.parameters import SLOPE_UNIT
from ionchan.model.phases import fitted_count, phases_of
from ionchan.model.protocol import TICK, Course, ticks
from ionchan.numerics.compiled import compiled, subroutine

_GRID = 1e-3
"""In volts. Cubic interpolation then errs by 1e-6 of a rate whose slope is 80/V."""
_TRACE = 1e-24
"""The concentration that stands for none, so that a stopped clock has an age at equilibrium."""
_EXTREME = 35.0
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Schedule:
    """The moves that take a sweep from time 0 through some times.

    The matrix of move m is the sum over j of ``weights[m, j]`` times that of ``nodes[m, j]``.
    Time i is reached after ``reached[i]`` moves. Node 0 has the conditions before time 0.
    """

    nodes: Integers
    weights: Floats
    reached: Integers
    duration: Floats
    doses: Floats
    voltage: Floats

    @staticmethod
    def of(course: Course, times: Floats, *, sloped: bool) -> "Schedule":
        """The ``times`` must rise. Unless a rate is ``sloped``, the voltage makes no difference."""
        wanted = ticks(times)
        points = np.union1d(wanted, course.starts[course.starts <= wanted[-1]])
        piece, voltage = course.piece_at(points[:-1]), course.voltage
        volts = voltage[piece] if sloped else np.zeros(len(piece))
        levels, level = np.unique(volts, return_inverse=True)
        level, weights = level[:, None], np.ones((len(piece), 1))
        if len(levels) and len(levels) > 4 + np.ptp(levels) / _GRID:
            below, x = np.divmod(np.round((volts - levels[0]) / _GRID, 5), 1)
            level = below.astype(np.int64)[:, None] + np.arange(4)
            levels = levels[0] + _GRID * np.arange(-1, level.max())
            a, b, c = x + 1, x - 1, x - 2
            weights = np.column_stack([-x * b * c, 3 * a * b * c, -3 * a * x * c, a * x * b]) / 6
        lengths, length = np.unique(np.diff(points), return_inverse=True)
        shape = len(course.doses), max(len(lengths), 1), max(len(levels), 1)
        codes = np.ravel_multi_index((course.solution[piece, None], length[:, None], level), shape)
        distinct, nodes = np.unique(codes, return_inverse=True)
        solution, length, level = np.unravel_index(distinct, shape)
        return Schedule(
            1 + nodes.reshape(codes.shape),
            weights,
            np.searchsorted(points, wanted),
            np.append(0.0, TICK * lengths[length]),
            course.doses[np.append(course.solution[0], solution)],
            np.append(voltage[0] if sloped else 0.0, levels[level]),
        )


@dataclass(frozen=True)
class Clock:
    """What times some of a state's ``exits``. ``shape`` and ``mean`` are positions, or None."""

    state: int
    law: Law
    shape: int | None
    mean: int | None
    exits: tuple[int, ...]


class Gating:
    """A mechanism's rates and clocks under any conditions, as functions of its coordinates.

    If rates differ between recordings, ``index`` (from 0) says whose values to use.
    """

    def __init__(self, mechanism: Mechanism, index: int | None = None) -> None:
        rates, self.space = mechanism.rates, parameters_of(mechanism)
        conditions = Conditions(mechanism, dict.fromkeys(mechanism.ligands, 1.0), 0.0, index)
        self.names = [state.name for state in mechanism.states]
        _, self.source, self.target = conditions.edges(np.ones(len(self.names), bool))
        self._constant = conditions.selection([rate.name for rate in rates])
        self._slope = SLOPE_UNIT * conditions.selection([f"{r.name}.voltage_slope" for r in rates])
        self._ligand = np.array([[r.ligand == name for r in rates] for name in mechanism.ligands])
        self._ligand = self._ligand.reshape(-1, len(rates))
        self.sloped = bool(self._slope.any())
        kinds = [mechanism.class_index[name] for name in self.names]
        self.conductance = relative_conductances(mechanism)[kinds]
        self.is_open = np.array(kinds) > 0

        own, exits = (
            self.space.of_record(index),
            dict[tuple[int, Law, int | None, int | None], list[int]](),
        )
        for edge, (rate, i) in enumerate(zip(rates, self.source.tolist(), strict=True)):
            law = exit_law(rate, mechanism.states[i])
            shape = f"{rate.source if rate.shape is None else rate.name}.shape"
            key = i, law, own[shape] if law.has_shape else None, own.get(f"{rate.name}.mean")
            exits.setdefault(key, []).append(edge)
        for i in np.setdiff1d(range(len(self.names)), self.source).tolist():
            exits[i, Exponential(), None, None] = []
        self.clocks = [Clock(*key, tuple(edges)) for key, edges in exits.items()]
        states = [clock.state for clock in self.clocks]
        divided = [c.state for c in self.clocks if c.mean is not None or states.count(c.state) > 1]
        self._divided = np.isin(self.source, divided)
        positions = {p for clock in self.clocks for p in (clock.shape, clock.mean) if p is not None}
        used = (self._constant + self._slope)[self._divided].any(axis=0)
        self._shaping = sorted({*positions, *np.flatnonzero(used).tolist()})

    def check(self, schedule: Schedule) -> None:
        """Raise unless the clock rule says what happens in this sweep."""
        changes = np.ptp(schedule.doses, axis=0) @ self._ligand > 0
        changes |= self._slope.any(axis=1) & (np.ptp(schedule.voltage) > 0)
        for edge in np.flatnonzero(changes & self._divided):
            raise InputError(
                f"state '{self.names[self.source[edge]]}' has an exit with its own law or mean, "
                "and the protocol changes its rates, so its holding time is not defined. Give the "
                "law to the state as a whole."
            )

    def rates(self, coordinates: Floats, doses: Floats, voltage: Floats) -> Floats:
        """Each rate under each of some conditions: [condition, rate]."""
        logs = self._constant @ coordinates + np.outer(voltage, self._slope @ coordinates)
        if not np.abs(logs).max() < 3 * _EXTREME or logs.max() > _EXTREME:
            raise ComputationError("a rate is too extreme to compute with. Check its units.")
        return np.exp(logs + np.log(np.maximum(doses, _TRACE)) @ self._ligand)

    def steepest(self, coordinates: Floats) -> float:
        """The greatest size of a voltage slope, in 1/V."""
        return float(np.abs(self._slope @ coordinates).max())

    def shape(self, clock: Clock, coordinates: Floats) -> float:
        return 1.0 if clock.shape is None else math.exp(coordinates[clock.shape])

    def counts(self, coordinates: Floats) -> list[int]:
        """Each clock's `fitted_count`."""
        fixed = [c.shape is None or not self.space.free[c.shape] for c in self.clocks]
        pairs = zip(self.clocks, fixed, strict=True)
        return [fitted_count(c.law, self.shape(c, coordinates), fixed=held) for c, held in pairs]

    def shares(self, coordinates: Floats, rate: Floats) -> tuple[Floats, Floats]:
        """Each clock's chance of being the one that runs, and its speed over its exits' rates."""
        chance, speed = np.ones((2, len(self.clocks)))
        for c, clock in enumerate(self.clocks):
            if self._divided[list(clock.exits)].any():
                own, total = rate[list(clock.exits)].sum(), rate[self.source == clock.state].sum()
                chance[c] = own / total
                speed[c] = (total if clock.mean is None else np.exp(-coordinates[clock.mean])) / own
        return chance, speed

    def matrices(
        self, coordinates: Floats, schedule: Schedule, counts: list[int]
    ) -> tuple[Floats, Integers]:
        """The matrix that each rate multiplies in Q, and the state of each phase."""
        rate = self.rates(coordinates, schedule.doses[:1], schedule.voltage[:1])[0]
        chance, speed = self.shares(coordinates, rate)
        pairs = zip(self.clocks, counts, strict=True)
        laws = [phases_of(c.law, self.shape(c, coordinates), count) for c, count in pairs]
        sizes = [len(phases.entry) for phases in laws]
        state = np.repeat([clock.state for clock in self.clocks], sizes)
        entry = np.concatenate([phases.entry for phases in laws]) * np.repeat(chance, sizes)
        matrices = np.zeros((len(rate), len(state), len(state)))
        for c, (first, last) in enumerate(pairwise(np.cumsum([0, *sizes]))):
            for edge in self.clocks[c].exits:
                rows = matrices[edge, first:last]
                rows += speed[c] * np.outer(laws[c].exits, entry * (state == self.target[edge]))
                rows[:, first:last] += speed[c] * laws[c].moves
        return matrices, state


class Response:
    """One sweep at some coordinates: ``occupancy[m]`` is that of the phases after m moves."""

    def __init__(self, gating: Gating, schedule: Schedule, coordinates: Floats) -> None:
        self.gating, self.schedule, self.coordinates = gating, schedule, coordinates
        self._counts = gating.counts(coordinates)
        self._rates = gating.rates(coordinates, schedule.doses, schedule.voltage)
        self._matrices, self.state = gating.matrices(coordinates, schedule, self._counts)
        self.q = np.tensordot(self._rates, self._matrices, 1)
        self._exponents = self.q * schedule.duration[:, None, None]
        self.transitions = _exponential(self._exponents)[0] + np.eye(len(self.state))
        self.conductance = gating.conductance[self.state]
        self.occupancy = np.zeros((len(schedule.nodes) + 1, len(self.state)))
        self.occupancy[0] = _equilibrium(self.q[0])
        _advance(self.transitions, schedule.nodes, schedule.weights, self.occupancy)
        if not np.abs(self.occupancy[-1]).max() < 1e3:
            raise ComputationError("the response cannot be computed at these rates.")

    def mean(self, values: Floats) -> Floats:
        """The mean, at the schedule's times, of a quantity with a value for each state."""
        return (self.occupancy @ values[self.state])[self.schedule.reached]

    def q_at(self, doses: Floats, voltage: float) -> Floats:
        """The phases' Q matrix under any conditions."""
        rates = self.gating.rates(self.coordinates, doses[None], np.array([voltage]))
        return np.tensordot(rates[0], self._matrices, 1)

    def gradient(self, in_occupancy: Floats, in_transitions: Floats) -> Floats:
        """A result's derivatives in the coordinates, from those given, which are overwritten."""
        gating, schedule = self.gating, self.schedule
        moves = self.transitions, schedule.nodes, schedule.weights
        _retreat(*moves, self.occupancy, in_occupancy, in_transitions)
        in_q = _exponential(self._exponents.transpose(0, 2, 1), in_transitions)[1]
        in_q *= schedule.duration[:, None, None]
        in_q[0] = _equilibrium_adjoint(self.q[0], self.occupancy[0], in_occupancy[0])
        in_logs = self._rates * np.tensordot(in_q, self._matrices, ([1, 2], [1, 2]))
        gradient = in_logs.sum(axis=0) @ gating._constant
        gradient += schedule.voltage @ in_logs @ gating._slope
        in_matrices = np.tensordot(self._rates, in_q, (0, 0))
        for position in gating._shaping:
            if gating.space.jacobian[position].any():
                step = _STEP * np.eye(len(gradient))[position]
                points = self.coordinates + step, self.coordinates - step
                up, down = (gating.matrices(x, schedule, self._counts)[0] for x in points)
                gradient[position] += np.vdot(in_matrices, up - down) / (2 * _STEP)
        return gradient


def relative_conductances(mechanism: Mechanism) -> Floats:
    """Of each class, with 1 for the largest: from their amplitudes, or else from their levels."""
    sizes = np.array([kind.level for kind in mechanism.classes] or [0, 1], float)
    if mechanism.classes and all(kind.amplitude is not None for kind in mechanism.classes[1:]):
        sizes = np.array([kind.amplitude or 0.0 for kind in mechanism.classes])
    sizes -= sizes[0]
    return sizes / sizes[np.abs(sizes).argmax()]


def _exponential(matrices: Floats, direction: Floats | None = None) -> tuple[Floats, Floats]:
    """exp(A) − I for a stack of matrices, and its derivative in any ``direction``.

    It is Taylor's series with scaling and squaring. Leaving out I keeps the slow rates' digits.
    """
    norm = max(np.abs(matrices).sum(axis=1).max(), np.abs(matrices).sum(axis=2).max())
    squarings = max(math.ceil(math.log2(8 * norm + 1e-300)), 0)
    scaled = matrices / 2.0**squarings
    way = np.zeros(0) if direction is None else direction / 2.0**squarings
    power, slope = np.zeros_like(scaled), np.zeros_like(way)
    for order in range(9, 0, -1):
        if direction is not None:
            slope = (way + way @ power + scaled @ slope) / order
        power = (scaled + scaled @ power) / order
    for _ in range(squarings):
        if direction is not None:
            slope = 2 * slope + slope @ power + power @ slope
        power = 2 * power + power @ power
    return power, slope


def _scales(q: Floats) -> Floats:
    return np.maximum(np.abs(np.diag(q)), 1e-100)


def _solved(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right).astype(float)
    except np.linalg.LinAlgError:
        raise ComputationError("the equilibrium before the sweep cannot be computed.") from None


def _equilibrium(q: Floats) -> Floats:
    """The p with p Q = 0. It is found by way of the fluxes, whose sizes differ less."""
    jumps = q / _scales(q)[:, None]
    flux = _solved(jumps.T + 1.0, np.ones(len(q)))
    rest = np.arange(len(q)) != np.abs(flux / _scales(q)).argmax()
    flux[rest], flux[~rest] = _solved(jumps[rest][:, rest].T, -jumps[~rest, rest]), 1.0
    return flux / _scales(q) / (flux / _scales(q)).sum()


def _equilibrium_adjoint(q: Floats, p: Floats, in_p: Floats) -> Floats:
    """dp Q = −p dQ. It is pinned at the likeliest phase."""
    rest, values = np.arange(len(p)) != np.abs(p).argmax(), np.zeros(len(p))
    jumps, right = q / _scales(q)[:, None], (in_p - p @ in_p) / _scales(q)
    values[rest] = _solved(jumps[rest][:, rest], right[rest])
    return -np.outer(p, values)


@subroutine
def mixed(transitions: Floats, nodes: Integers, weights: Floats, move: int, out: Floats) -> None:
    """Put the matrix of one move in ``out``."""
    out[:] = 0.0
    for k in range(nodes.shape[1]):
        for i in range(len(out)):
            for j in range(len(out)):
                out[i, j] += weights[move, k] * transitions[nodes[move, k], i, j]


@compiled
def _advance(transitions: Floats, nodes: Integers, weights: Floats, occupancy: Floats) -> None:
    size = occupancy.shape[1]
    for move in range(len(nodes)):
        for k in range(nodes.shape[1]):
            node, weight = nodes[move, k], weights[move, k]
            if weight != 0:
                for j in range(size):
                    total = 0.0
                    for i in range(size):
                        total += occupancy[move, i] * transitions[node, i, j]
                    occupancy[move + 1, j] += weight * total
        for j in range(size):
            if abs(occupancy[move + 1, j]) < 1e-100:  # Subnormal numbers are slow.
                occupancy[move + 1, j] = 0.0


@compiled
def _retreat(
    transitions: Floats,
    nodes: Integers,
    weights: Floats,
    occupancy: Floats,
    in_occupancy: Floats,
    in_transitions: Floats,
) -> None:
    """The adjoint of `_advance`."""
    size = occupancy.shape[1]
    for move in range(len(nodes) - 1, -1, -1):
        for k in range(nodes.shape[1]):
            node, weight = nodes[move, k], weights[move, k]
            if weight != 0:
                for i in range(size):
                    total, before = 0.0, weight * occupancy[move, i]
                    for j in range(size):
                        total += transitions[node, i, j] * in_occupancy[move + 1, j]
                        in_transitions[node, i, j] += before * in_occupancy[move + 1, j]
                    in_occupancy[move, i] += weight * total
