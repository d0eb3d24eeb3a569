"""Which parameters no amount of data could determine, from the mechanism and conditions alone.

All that a perfect recorder sees is in the joint transforms φ G(s₁) G(s₂) … 1 of successive dwells.
Their derivatives in the free parameters, at random s and at a random point of the mechanism, have
full rank just if the mechanism is locally identifiable. As in Sedoglavic (2002), the rank is found
modulo a prime. A law that is not exponential has a transform and slopes that are themselves random.
That, a dead time and the loss of order can only hide a deficiency, and never invent one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ionchan.base.arrays import Booleans, Integers
from ionchan.experiment.experiment import Experiment
from ionchan.experiment.record import Record
from ionchan.fitting.currents import free_sizes
from ionchan.model.laws import Exponential
from ionchan.model.mechanism import Mechanism, exit_law, parameters_of
from ionchan.model.parameters import SLOPE_UNIT

PRIME = 2**27 - 39
"""Small enough that a sum of 500 products fits in 64 bits."""
_MOST_WORK = 100_000_000
"""In products, for one record. It allows a chain of about 45 states with every rate free."""
_LONGEST_SEQUENCE = 9
_DENOMINATOR = 12
"""Ties and cycles together can make a rate a root of others, so each parameter is a 12th power."""


@dataclass(frozen=True)
class Deficiency:
    """The free parameters in ``names`` can move in ``count`` ways that no record would show."""

    count: int = 0
    names: tuple[str, ...] = ()


def deficiency(experiment: Experiment) -> Deficiency:
    """What is structurally unidentifiable under the records' conditions. No dwell is read.

    A mechanism that is too large, or has an ``ec50``, is not tested and gets no deficiency. Nor is
    one with macroscopic currents, but least squares never tells channels from their conductance.
    """
    if experiment.currents:
        pairs = [names for current, names in free_sizes(experiment) if current.noise == "white"]
        return Deficiency(len(pairs), sum(pairs, ()))
    mechanism = experiment.mechanism
    parameters, size = parameters_of(mechanism), len(mechanism.states)
    free, length = len(parameters.free_names), min(size + 1, _LONGEST_SEQUENCE)
    powers = _DENOMINATOR * parameters.jacobian
    if not (
        0 < free * length * size**3 <= _MOST_WORK
        and parameters.linear.all()
        and np.allclose(powers, powers.round())
    ):
        return Deficiency()
    rng, slopes = np.random.default_rng(0), np.empty((0, free), np.int64)
    bases: dict[float | None, list[int]] = {}
    conditions = {
        repr((r.concentrations, r.voltage, r.start, own := parameters.of_record(i))): (r, own)
        for i, r in enumerate(experiment.records)
    }
    for record, own in conditions.values():
        point = _RandomPoint(mechanism, own, rng, bases)
        slopes = np.vstack([slopes, point.slopes(record, free + 2, length)])
        count, involved = null_space(slopes)
        if not count:
            break
    return Deficiency(count, tuple(np.array(parameters.free_names)[involved].tolist()))


class _RandomPoint:
    """A mechanism with random residues for its free parameters, as one record has it.

    ``own`` has that record's positions of the parameters. All records share ``bases``: the residues
    of the parameters, under None, and of their voltage factors, by voltage.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        own: Mapping[str, int],
        rng: np.random.Generator,
        bases: dict[float | None, list[int]],
    ) -> None:
        self._rng, self._bases = rng, bases
        self._rates, parameters = mechanism.rates, parameters_of(mechanism)
        states = {state.name: state for state in mechanism.states}
        self._index = {name: i for i, name in enumerate(states)}
        self._kind = np.array(list(mechanism.class_index.values()))
        self._source = np.array([self._index[rate.source] for rate in self._rates])
        self._target = np.array([self._index[rate.target] for rate in self._rates])
        self._within = self._kind[self._source] == self._kind[self._target]
        self._leaves = np.eye(len(states), dtype=np.int64)[self._source]

        # A coordinate is powers @ x + held. The last row stands for one that a rate lacks.
        coordinates, jacobian = parameters.coordinates(), parameters.jacobian
        held = np.append(coordinates - jacobian @ coordinates[parameters.free], 0.0)
        powers = np.pad(_DENOMINATOR * jacobian, [(0, 1), (0, 0)]).round().astype(np.int64)

        def rows(pattern: str) -> list[int]:
            return [own.get(pattern.format(r), -1) for r in self._rates]

        constant, slope, mean = (
            rows("{0.name}"),
            rows("{0.name}.voltage_slope"),
            rows("{.name}.mean"),
        )
        laws = [exit_law(rate, states[rate.source]) for rate in self._rates]
        shape = [
            own.get(f"{r.source if r.shape is None else r.name}.shape", -1) if law.has_shape else -1
            for r, law in zip(self._rates, laws, strict=True)
        ]
        self._of_constant, self._of_slope = powers[constant], powers[slope]
        self._of_mean, self._of_shape = powers[mean], powers[shape]
        self._held_slope, self._own_mean = SLOPE_UNIT * held[slope], np.array(mean) >= 0
        self._markov = np.array([law == Exponential() for law in laws]) & ~self._own_mean
        clocks = list(zip(self._source.tolist(), laws, shape, mean, strict=True))
        self._clock = np.array([clocks.index(clock) for clock in clocks])
        self._constants = self._products(self._of_constant, np.exp(held[constant]).tolist(), None)
        self._at_voltage = {0.0: np.ones(len(self._rates), np.int64)}

    def slopes(self, record: Record, count: int, length: int) -> Integers:
        """The gradients of ``count`` random transforms of ``length`` dwells: [count, free]."""
        rate, of_rate = self._under(record.concentrations, record.voltage)
        source, size = self._source, len(self._kind)
        lifetime = reciprocal(rate @ self._leaves)[source]
        chance = rate * lifetime % PRIME
        of_total = (self._leaves.T @ (chance[:, None] * of_rate % PRIME))[source] % PRIME
        of_mean = np.where(self._own_mean[:, None], self._of_mean, -of_total)

        # Each dwell has its own s in each class, and a weight that tells the classes apart.
        s, weight = self._random(2, length, count, self._kind.max() + 1)[..., self._kind[source]]
        transform, by_mean, by_shape = self._random(3, length, count, len(rate))[..., self._clock]
        exponential = reciprocal(1 + s * lifetime)
        transform = np.where(self._markov, exponential, transform)
        by_mean = np.where(self._markov, exponential - 1, by_mean)
        step = chance * transform % PRIME * np.where(self._within, 1, weight) % PRIME
        visits, sojourn = self._sojourns(step)

        after = np.ones((length + 1, count, size), np.int64)
        for k in reversed(range(length)):
            after[k] = (sojourn[k] @ after[k + 1, :, :, None])[..., 0] % PRIME
        start, slopes = self._start(record, chance, (of_rate - of_total) % PRIME, after[0])
        before = np.tile(start, (count, 1, 1))
        for k in range(length):
            inside = (before @ visits[k])[:, 0] % PRIME
            bar = self._by_edge(step[k], inside, after[k], after[k + 1])
            slopes += _product(bar, of_rate - of_total)
            slopes += _product(bar * by_mean[k], of_mean)
            slopes += _product(bar * by_shape[k], self._of_shape)
            before = before @ sojourn[k] % PRIME
        return slopes % PRIME

    def _start(
        self, record: Record, chance: Integers, of_chance: Integers, ahead: Integers
    ) -> tuple[Integers, Integers]:
        """Where the first dwell begins, and the gradients of start @ ``ahead`` that it causes."""
        if record.start is None:
            visits, sojourn = self._sojourns(chance)
            start, onward = self._stationary(sojourn, ahead)
            bar = self._by_edge(chance, start @ visits % PRIME, _product(onward, sojourn.T), onward)
            return start, _product(bar, of_chance)
        if (given := record.start.probabilities) is not None:
            start = np.array([residue(given.get(name, 0.0)) for name in self._index])
            return start, np.zeros((len(ahead), of_chance.shape[1]), np.int64)
        rate, of_rate = self._under(*record.start.conditions(record.concentrations, record.voltage))
        jumps = np.diag(1 - rate @ self._leaves)
        jumps[self._source, self._target] = rate
        start, onward = self._stationary(jumps, ahead)
        bar = rate * start[self._source] % PRIME
        return start, _product(bar * (onward[:, self._target] - onward[:, self._source]), of_rate)

    def _stationary(self, matrix: Integers, ahead: Integers) -> tuple[Integers, Integers]:
        """The stationary φ of a matrix M, and y such that dφ @ ``ahead`` = φ dM y."""
        anchor = self._random(len(matrix))
        anchor[0] = (1 - anchor[1:].sum()) % PRIME
        fundamental = inverse(np.eye(len(matrix), dtype=np.int64) - matrix + anchor)
        return _product(anchor, fundamental), _product(ahead, fundamental.T)

    def _sojourns(self, step: Integers) -> tuple[Integers, Integers]:
        """From each edge's step, (I − T_aa)⁻¹ and G, over all states."""
        size = len(self._kind)
        within, across = np.zeros((2, *step.shape[:-1], size, size), np.int64)
        within[..., self._source, self._target] = step * self._within
        across[..., self._source, self._target] = step * ~self._within
        visits = inverse(np.eye(size, dtype=np.int64) - within)
        return visits, visits @ across % PRIME

    def _by_edge(
        self, step: Integers, inside: Integers, own: Integers, later: Integers
    ) -> Integers:
        """Derivatives in each edge's log step, from what this dwell and those after it lead to."""
        onward = np.where(self._within, own[:, self._target], later[:, self._target])
        return step * inside[..., self._source] % PRIME * onward % PRIME

    def _under(
        self, concentrations: Mapping[str, float], voltage: float | None
    ) -> tuple[Integers, Integers]:
        """Each edge's rate under some conditions, and the gradient of its logarithm."""
        volts = voltage or 0.0
        if volts not in self._at_voltage:
            held = [math.exp(slope * volts) for slope in self._held_slope]
            self._at_voltage[volts] = self._products(self._of_slope, held, volts)
        doses = np.array(
            [residue(concentrations[r.ligand]) if r.ligand else 1 for r in self._rates]
        )
        rate = self._constants * self._at_voltage[volts] % PRIME * doses % PRIME
        return rate, (self._of_constant + residue(volts) * self._of_slope) % PRIME

    def _products(self, powers: Integers, factors: list[float], key: float | None) -> Integers:
        """For each edge, its factor times the random parameters to its ``powers``."""
        if key not in self._bases:
            self._bases[key] = self._random(powers.shape[1]).tolist()
        bases = self._bases[key]
        products = [
            math.prod(pow(base, power, PRIME) for base, power in zip(bases, row, strict=True))
            for row in powers.tolist()
        ]
        return np.array([residue(f) * p % PRIME for f, p in zip(factors, products, strict=True)])

    def _random(self, *shape: int) -> Integers:
        return self._rng.integers(1, PRIME, shape)


def _product(left: Integers, right: Integers) -> Integers:
    """The matrix product, for any number of terms."""
    return ((left % PRIME)[..., None] * (right % PRIME) % PRIME).sum(axis=-2) % PRIME


# Exact linear algebra in the integers modulo a prime, in which a rank has no rounding error.


def residue(number: float) -> int:
    """The image of a real number, taken as a simple fraction if it is one, or else to 10 digits."""
    fraction = Fraction(number).limit_denominator(1000)
    if not math.isclose(fraction, number, rel_tol=1e-10):
        fraction = Fraction(f"{number:.9e}")
    return fraction.numerator * pow(fraction.denominator, -1, PRIME) % PRIME


def reciprocal(numbers: Integers) -> Integers:
    """One over each number, by Fermat's little theorem. Zero stays zero."""
    result, power = np.ones_like(numbers), numbers % PRIME
    for bit in reversed(f"{PRIME - 2:b}"):
        if bit == "1":
            result = result * power % PRIME
        power = power * power % PRIME
    return result


def inverse(matrices: Integers) -> Integers:
    """The inverses of a stack of random matrices, whose pivots are all but never zero."""
    work = matrices % PRIME
    for k in range(work.shape[-1]):
        column = work[..., :, k].copy()
        work[..., :, k], work[..., k, k] = 0, 1
        row = work[..., k, :] * reciprocal(column[..., k, None]) % PRIME
        work = (work - column[..., :, None] * row[..., None, :]) % PRIME
        work[..., k, :] = row
    return work


def null_space(matrix: Integers) -> tuple[int, Booleans]:
    """The dimension of a matrix's null space, and the columns that its vectors involve."""
    work, size = matrix % PRIME, matrix.shape[1]
    pivots: list[int] = []
    for column in range(size):
        top = len(pivots)
        if not len(usable := top + np.flatnonzero(work[top:, column])):
            continue
        work[[top, usable[0]]] = work[[usable[0], top]]
        row = work[top] * pow(int(work[top, column]), -1, PRIME) % PRIME
        work = (work - np.outer(work[:, column], row)) % PRIME
        work[top] = row
        pivots.append(column)
    involved = np.ones(size, bool)
    involved[pivots] = np.delete(work[: len(pivots)], pivots, axis=1).any(axis=1)
    return size - len(pivots), involved
