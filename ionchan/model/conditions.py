"""A mechanism's rates and reachable states at a record's concentrations and voltage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import InputError, located
from ionchan.model.elements import Rate
from ionchan.model.graph import reachable
from ionchan.model.laws import Exponential
from ionchan.model.mechanism import (
    Mechanism,
    check_complete,
    check_steady_state,
    components,
    exit_law,
    parameters_of,
)
from ionchan.model.parameters import SLOPE_UNIT
from ionchan.model.start import (
    Equilibrium,
    EquilibriumStart,
    GivenStart,
    Start,
    StartLike,
    given_probabilities,
)


@dataclass(frozen=True, eq=False)
class Conditions:
    """A mechanism at molar concentrations and a voltage in volts. Masks run over all its states."""

    mechanism: Mechanism
    concentrations: Mapping[str, float]
    voltage: float | None
    record: int | None = None
    """Whose values to use, counted from 0, if any rate differs between records."""

    def __post_init__(self) -> None:
        check_complete(self.mechanism, self.concentrations, self.voltage)

    def edges(self, within: Booleans) -> tuple[list[Rate], Integers, Integers]:
        """The rates above zero that leave the states ``within``, and their ends among those."""
        index = {name: i for i, name in enumerate(self._names[within])}
        rates = [
            rate
            for rate in self.mechanism.rates
            if rate.source in index and (not rate.ligand or self.concentrations[rate.ligand] > 0)
        ]
        source = np.array([index[rate.source] for rate in rates], np.int64)
        return rates, source, np.array([index[rate.target] for rate in rates], np.int64)

    def log_rates(self, rates: Sequence[Rate]) -> tuple[Floats, Floats]:
        """The matrix and the offset that take all coordinates to the logarithms of ``rates``."""
        slopes = self.selection([f"{rate.name}.voltage_slope" for rate in rates])
        matrix = self.selection([rate.name for rate in rates])
        offset = np.log([self.concentrations[r.ligand] if r.ligand else 1.0 for r in rates])
        return matrix + SLOPE_UNIT * (self.voltage or 0.0) * slopes, offset

    def selection(self, names: Sequence[str | None]) -> Floats:
        """The matrix that picks the named coordinates, with zeros for a name that is none."""
        space = parameters_of(self.mechanism)
        index = space.of_record(self.record)
        matrix = np.zeros((len(names), len(space.names)))
        for row, name in enumerate(names):
            if name in index:
                matrix[row, index[name]] = 1.0
        return matrix

    def steady_states(self) -> Booleans:
        """The states that the channel keeps returning to. They must span two classes."""
        check_steady_state(self.mechanism)
        final, pieces = self._final()
        if pieces > 1 or self._classes(final) < 2:
            raise InputError(
                "at a concentration of zero the channel is trapped in "
                f"{', '.join(self._names[final])}. Give a concentration above zero."
            )
        return final

    def check_one_equilibrium(self) -> None:
        """Raise if where the channel comes to rest depends on where it started."""
        final, pieces = self._final()
        if pieces > 1:
            raise InputError(
                "there is no single equilibrium, because the channel can be trapped apart in "
                f"{', '.join(self._names[final])}. Add a rate that leads out of all but one."
            )

    def sweep_states(self, start: StartLike) -> tuple[Booleans, Booleans, Start]:
        """The states that a sweep can visit, those it can start in, and their probabilities."""
        if isinstance(start, Equilibrium):
            with located("start, before the jump"):
                before = Conditions(
                    self.mechanism, start.concentrations, start.voltage, self.record
                )
                first = before._equilibrium_states()
            visited = self._reached_from(first)
            rates, source, target = before.edges(first)
            law = EquilibriumStart(first[visited], source, target, *before.log_rates(rates))
            return visited, first, law
        probabilities = given_probabilities(start, self._names.tolist())
        visited = self._reached_from(probabilities > 0)
        return visited, probabilities > 0, GivenStart(probabilities[visited])

    @cached_property
    def _names(self) -> np.ndarray:
        return np.array([state.name for state in self.mechanism.states], dtype=object)

    @cached_property
    def _ends(self) -> tuple[Integers, Integers]:
        return self.edges(np.ones(len(self._names), bool))[1:]

    def _classes(self, within: Booleans) -> int:
        return len({self.mechanism.class_index[name] for name in self._names[within]})

    def _final(self) -> tuple[Booleans, int]:
        """The states of the pieces that are never left, and how many pieces those are."""
        source, target = self._ends
        pieces = components(len(self._names), source, target, "strong")
        final = np.setdiff1d(pieces, pieces[source[pieces[source] != pieces[target]]])
        return np.isin(pieces, final), len(final)

    def _reached_from(self, first: Booleans) -> Booleans:
        visited = reachable(first, *self._ends)
        _, source, target = self.edges(visited)
        kind = np.array([self.mechanism.class_index[name] for name in self._names[visited]])
        if (kind[source] == kind[target]).all():
            raise InputError(
                f"a sweep that starts in {', '.join(self._names[first])} can never change its "
                "level. Check the start, and give the concentrations that hold after the jump."
            )
        return visited

    def _equilibrium_states(self) -> Booleans:
        final, pieces = self._final()
        instead = 'Name the state, as in start = "R", or give each state its probability.'
        if pieces > 1:
            raise InputError(
                "there is no single equilibrium, because the channel can be trapped apart in "
                f"{', '.join(self._names[final])}. {instead}"
            )
        states = {state.name: state for state in self.mechanism.states}
        for rate in self.edges(final)[0]:
            if rate.mean is not None or exit_law(rate, states[rate.source]) != Exponential():
                raise InputError(
                    f"state '{rate.source}' is occupied and is not Markov, so its clock would be "
                    f"part-way at the jump. {instead}"
                )
        return final
