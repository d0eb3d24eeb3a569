"""A mechanism under one record's conditions: a semi-Markov chain of plain numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import ComputationError, InputError, suggestion
from ionchan.base.lazy import lazy
from ionchan.model.conditions import Conditions
from ionchan.model.graph import Graph
from ionchan.model.laws import Exponential, Law
from ionchan.model.mechanism import Mechanism, exit_law, parameters_of
from ionchan.model.parameters import ParameterSpace
from ionchan.model.patch import Patch, check_patch
from ionchan.model.start import PatchStart, Start, StartLike

_EXTREME = 60.0
"""The largest size of a rate's logarithm."""


@dataclass(frozen=True, eq=False)
class Layout(Graph):
    """What stays the same in a chain while its parameters vary.

    Each edge is a transition. Its holding time is told by a *clock*, a law with a mean and a shape,
    which all exits of a state share unless they have their own. States and classes that the channel
    never visits, for want of a ligand, are left out. The classes of a mechanism that has two are
    called closed and open, and ``aliases`` leads there from its own names.
    """

    parameters: ParameterSpace
    aliases: Mapping[str, str]
    rates: tuple[str, ...]
    clock: Integers
    laws: tuple[Law, ...]
    clock_state: Integers
    # Maps from the parameters' coordinates to the logarithms of edges' and clocks' numbers.
    to_log_rate: Floats
    log_concentration: Floats
    to_log_shape: Floats
    to_log_mean: Floats
    has_own_mean: Booleans
    start: Start | None
    counts: Integers
    """``[state, state of one channel]``: how many channels are there."""
    one_channel: "Layout | None" = None

    @property
    def channels(self) -> int:
        return int(self.counts[0].sum())

    @property
    def single(self) -> "Layout":
        """The layout of one of the patch's channels."""
        return self.one_channel or self

    def class_named(self, name: str) -> str:
        """The one of `classes` that a user's ``name`` means."""
        name = self.aliases.get(name, name)
        if name not in self.classes:
            raise InputError(f"there is no class '{name}'. {suggestion(str(name), self.classes)}")
        return name

    def clocks(self, side: str) -> Integers:
        """The clocks that can run in a sojourn of a class that ends."""
        return self._clocks[side]

    @lazy
    def structure(self) -> bytes:
        """The same for all layouts whose transforms follow from their numbers by the same steps."""
        families = [self.laws.index(law) if law != Exponential() else -1 for law in self.laws]
        parts = self.kind, self.starts, self.source, self.target, self.clock, families
        return np.concatenate([[len(self.kind), len(self.source)], *parts]).tobytes()

    def chain(self, coordinates: Floats | None = None) -> "Chain":
        """The chain at all the parameters' coordinates: by default, the mechanism's own."""
        if coordinates is None:
            coordinates = self.parameters.coordinates()
        log_rate = self.to_log_rate @ coordinates + self.log_concentration
        if not log_rate @ log_rate < _EXTREME**2 and not np.abs(log_rate).max() < _EXTREME:
            name = self.rates[np.argmax(np.abs(log_rate))]
            raise ComputationError(
                f"rate '{name}' is too extreme to compute with. Check its units."
            )
        rate = np.exp(log_rate)
        total = self.owns[:, : len(rate)] @ rate
        mean, shape = np.reciprocal(total[self.clock_state]), self._ones
        if not self.is_markov:
            mean = np.where(self.has_own_mean, np.exp(self.to_log_mean @ coordinates), mean)
            shape = np.exp(self.to_log_shape @ coordinates)
        return Chain(self, coordinates, rate, rate / total[self.source], mean, shape)

    @lazy
    def is_markov(self) -> bool:
        return set(self.laws) == {Exponential()} and not self.has_own_mean.any()

    @lazy
    def owns(self) -> Floats:
        """``[state, edge and then clock]``: 1 where that is the state's, to sum them by state."""
        return 1.0 * (
            np.arange(len(self.states))[:, None] == np.append(self.source, self.clock_state)
        )

    @lazy
    def _ones(self) -> Floats:
        return np.ones(len(self.laws))

    @lazy
    def _clocks(self) -> dict[str, Integers]:
        return {
            side: np.flatnonzero((self.members(side) & ~self.stuck)[self.clock_state])
            for side in self.classes
        }


@dataclass(frozen=True, eq=False)
class Chain:
    """Each edge's rate and exit probability, and each clock's mean and shape."""

    layout: Layout
    coordinates: Floats
    rate: Floats
    probability: Floats
    mean: Floats
    shape: Floats

    @lazy
    def start(self) -> Floats | None:
        """Each state's probability at the start of a sweep, or None for a steady record."""
        return None if self.layout.start is None else self.layout.start.at(self.coordinates)

    @lazy
    def regularity(self) -> list[float]:
        """For each clock, the shape of a gamma law that is as hard to invert."""
        shapes: list[float] = self.shape.tolist()
        if self.layout.is_markov:
            return shapes
        return [law.regularity(k) for law, k in zip(self.layout.laws, shapes, strict=True)]

    @lazy
    def stiffness(self) -> dict[str, tuple[float, float]]:
        """For each class, its clocks' largest shape / mean, and their shapes' sum (each from 1)."""
        shapes, means, found = self.regularity, self.mean.tolist(), {}
        for side in self.layout.classes:
            fastest = total = 0.0
            for c in self.layout.clocks(side).tolist():
                shape = shapes[c] if shapes[c] > 1 else 1.0
                fastest, total = max(fastest, shape / means[c]), total + shape
            found[side] = fastest, total
        return found

    @lazy
    def numbers(self) -> Floats:
        """What the programs of transforms read: each probability, and then minus each mean."""
        return np.concatenate([self.probability, -self.mean])

    @lazy
    def edge(self) -> Floats:
        """For each clock, the θ beyond which its MGF is infinite."""
        if self.layout.is_markov:
            return np.reciprocal(self.mean)
        laws = zip(self.layout.laws, self.shape.tolist(), strict=True)
        return np.array([law.edge(shape) for law, shape in laws]) / self.mean

    @lazy
    def class_edge(self) -> dict[str, float]:
        """The least edge of a class's clocks."""
        layout, edge = self.layout, self.edge
        return {s: min(edge[layout.clocks(s)].tolist(), default=np.inf) for s in layout.classes}


class ChainGradient:
    """One result's derivatives in a chain's `numbers`, log means, log shapes and start.

    ``log_mean`` holds only what comes by way of the laws' own transforms, and not of `numbers`.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain, self.numbers = chain, np.zeros(len(chain.numbers))
        self.log_mean, self.log_shape = np.zeros(len(chain.mean)), np.zeros(len(chain.mean))
        self.start = np.zeros(len(chain.layout.states))

    def in_coordinates(self) -> Floats:
        """The derivatives in the coordinates of all the parameters."""
        layout, probability = self.chain.layout, self.chain.probability
        in_logs = self.numbers * self.chain.numbers
        weighted, log_mean = in_logs[: len(probability)], in_logs[len(probability) :]
        slopes: Floats | float = 0.0
        if not layout.is_markov:
            log_mean += self.log_mean
            slopes = log_mean @ layout.to_log_mean + self.log_shape @ layout.to_log_shape
            log_mean[layout.has_own_mean] = 0.0
        if layout.start is not None:
            slopes = slopes + layout.start.pull_back(self.chain.coordinates, self.start)
        in_log_total = layout.owns @ in_logs
        in_log_rate = weighted - probability * in_log_total[layout.source]
        return in_log_rate @ layout.to_log_rate + slopes


def lay_out(
    mechanism: Mechanism,
    concentrations: Mapping[str, float],
    voltage: float | None,
    *,
    channels: int = 1,
    start: StartLike | None = None,
    record: int | None = None,
) -> Layout:
    """The layout of ``mechanism`` at molar concentrations and a voltage in volts.

    The patch holds so many identical ``channels``. Given a ``start``, which is a state's name, a
    table of probabilities or an `Equilibrium`, it is that of sweeps after a jump. If rates
    differ between records, ``record`` (from 0) says whose values it takes.
    """
    check_patch(mechanism, channels)
    layout = _of_one_channel(Conditions(mechanism, concentrations, voltage, record), start)
    return layout if channels == 1 else _of_patch(layout, channels)


def _of_one_channel(conditions: Conditions, start: StartLike | None) -> Layout:
    mechanism = conditions.mechanism
    if start is None:
        visited, first, law = (
            conditions.steady_states(),
            np.zeros(len(mechanism.states), bool),
            None,
        )
    else:
        visited, first, law = conditions.sweep_states(start)
    states = [state for state, seen in zip(mechanism.states, visited, strict=True) if seen]
    rates, source, target = conditions.edges(visited)

    clocks: dict[tuple[int, Law, str | None, str | None], int] = {}
    clock = []
    for rate, i in zip(rates, source.tolist(), strict=True):
        family = exit_law(rate, states[i])
        shape = f"{states[i].name if rate.shape is None else rate.name}.shape"
        mean = None if rate.mean is None else f"{rate.name}.mean"
        key = (i, family, shape if family.has_shape else None, mean)
        clock.append(clocks.setdefault(key, len(clocks)))

    own_names = mechanism.class_names
    names = ("closed", "open") if len(own_names) == 2 else own_names
    levels = [kind.level for kind in mechanism.classes] or [0, 1]
    seen, kind = np.unique([mechanism.class_index[s.name] for s in states], return_inverse=True)
    to_log_rate, log_concentration = conditions.log_rates(rates)
    return Layout(
        states=tuple(state.name for state in states),
        classes=tuple(names[i] for i in seen),
        levels=tuple(levels[i] for i in seen),
        kind=kind,
        source=source,
        target=target,
        starts=first[visited],
        parameters=parameters_of(mechanism),
        aliases={"shut": names[0], "closed": names[0], **dict(zip(own_names, names, strict=True))},
        rates=tuple(rate.name for rate in rates),
        clock=np.array(clock),
        laws=tuple(key[1] for key in clocks),
        clock_state=np.array([key[0] for key in clocks]),
        to_log_rate=to_log_rate,
        log_concentration=log_concentration,
        to_log_shape=conditions.selection([key[2] for key in clocks]),
        to_log_mean=conditions.selection([key[3] for key in clocks]),
        has_own_mean=np.array([key[3] is not None for key in clocks]),
        start=law,
        counts=np.eye(len(states), dtype=np.int64),
    )


def _of_patch(single: Layout, channels: int) -> Layout:
    patch = Patch.of(channels, len(single.states), single.source, single.target)
    clock_state, clock = np.unique(patch.source, return_inverse=True)
    none = np.zeros((len(clock_state), single.to_log_rate.shape[1]))
    return replace(
        single,
        states=patch.names(single.states),
        classes=("closed", *(f"{count} open" for count in range(1, channels + 1))),
        levels=tuple(range(channels + 1)),
        kind=patch.counts @ single.is_open,
        source=patch.source,
        target=patch.target,
        starts=patch.counts @ single.starts == channels,
        rates=tuple(single.rates[edge] for edge in patch.single_edge),
        clock=clock,
        laws=(Exponential(),) * len(clock_state),
        clock_state=clock_state,
        to_log_rate=single.to_log_rate[patch.single_edge],
        log_concentration=single.log_concentration[patch.single_edge] + np.log(patch.movers),
        to_log_shape=none,
        to_log_mean=none,
        has_own_mean=np.zeros(len(clock_state), bool),
        aliases={name: side for name, side in single.aliases.items() if side == "closed"},
        start=None if single.start is None else PatchStart(single.start, patch.counts),
        counts=patch.counts,
        one_channel=single,
    )
