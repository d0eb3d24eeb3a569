"""A mechanism: states, the rates between them, and the checks that it can work."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ionchan.base import units
from ionchan.base.arrays import Integers
from ionchan.base.errors import InputError, located, suggestion
from ionchan.model.elements import ConductanceClass, Parameter, Rate, State, constant_with
from ionchan.model.laws import Exponential, Gamma, Law, as_law
from ionchan.model.parameters import (
    Labels,
    ParameterSpace,
    check_constraints,
    mechanism_space,
    per_record,
)

if TYPE_CHECKING:
    import pandas as pd

MAX_STATES = 200

_Element = TypeVar("_Element", State, Rate)


@dataclass(frozen=True)
class Mechanism:
    """An aggregated semi-Markov mechanism.

    A state's mean holding time is one over the sum of its exit rates, and it leaves by each exit
    with probability rate / sum. States that are never left, or never returned to, suit sweeps
    after a jump, and not a steady record.

    Parameters
    ----------
    states : sequence of State
        At most 200.
    rates : sequence of Rate
        At most one from each state to each other.
    classes : sequence of ConductanceClass, optional
        For sub-levels. Without them, each state is open or closed.

    Examples
    --------
    >>> states = [ionchan.State("O", "open"), ionchan.State("C", "closed")]
    >>> rates = [ionchan.Rate("alpha", "O", "C", 1000), ionchan.Rate("beta", "C", "O", 250)]
    >>> ionchan.Mechanism(states, rates).values
    {'alpha': 1000.0, 'beta': 250.0}
    """

    states: Sequence[State]
    rates: Sequence[Rate]
    classes: Sequence[ConductanceClass] = ()
    _records: tuple[Labels, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    _parameters: ParameterSpace = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "states", tuple(self.states))
        check_size(len(self.states))
        object.__setattr__(self, "rates", tuple(self.rates))
        _check_names(self.states, self.rates)
        object.__setattr__(self, "classes", _by_level(self.classes or ()))
        _check_classes(self.states, self.class_names, declared=bool(self.classes))
        _check_connected(self)
        by_name = {state.name: state for state in self.states}
        rates = tuple(_with_shape(rate, by_name[rate.source]) for rate in self.rates)
        object.__setattr__(self, "rates", rates)
        if any(rate.ec50 is not None for rate in rates):
            with located("an ec50 needs a steady state"):
                check_steady_state(self)
        space = mechanism_space(self.states, rates, self.class_names[0])
        if self._records and any(rate.per for rate in rates):
            space = per_record(space, rates, self._records)
        # Until the records are known, an EC50 would be tested at values that none of them uses.
        if self._records or not any(rate.values for rate in rates):
            check_constraints(rates, space)
        object.__setattr__(self, "_parameters", space)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The names of the classes by rising level, so that the first is the closed one."""
        return tuple(kind.name for kind in self.classes) or ("closed", "open")

    @cached_property
    def class_index(self) -> dict[str, int]:
        """For each state, where its class is in `class_names`: 0 if it is closed."""
        return {state.name: self.class_names.index(state.kind) for state in self.states}

    @property
    def is_markov(self) -> bool:
        """Whether each state's holding time is exponential, whichever exit it takes."""
        states = {state.name: state for state in self.states}
        return all(
            rate.mean is None and exit_law(rate, states[rate.source]) == Exponential()
            for rate in self.rates
        )

    @property
    def values(self) -> dict[str, float]:
        """Every parameter by name, with the rates that constraints set."""
        return dict(zip(self._parameters.names, self._parameters.values().tolist(), strict=True))

    @property
    def free(self) -> list[str]:
        """The names of the parameters that a fit varies."""
        return list(self._parameters.free_names)

    @property
    def ligands(self) -> list[str]:
        """The names of the ligands that its rates depend on."""
        return sorted({rate.ligand for rate in self.rates if rate.ligand is not None})

    def with_values(self, values: Mapping[str, float], *, fixed: bool = False) -> "Mechanism":
        """A copy with some parameters replaced.

        Parameters
        ----------
        values : mapping
            Numbers in SI units, by name. A plain ``NAME`` stands for every ``NAME[LABEL]``.
        fixed : bool
            Whether a fit is to hold them.

        Examples
        --------
        >>> name = problem.mechanism.free[0]
        >>> problem.mechanism.with_values({name: 2}).values[name]
        2.0
        """
        space = self._parameters
        changed = space.with_values(values)
        named = {i for name in dict(values) for i in space.meant_by(name) if not space.derived[i]}
        stated = {space.names[i]: float(changed.stated[i]) for i in named}
        rates = [_with_values(rate, stated, fixed) for rate in self.rates]
        return replace(
            self,
            states=[_with_values(state, stated, fixed) for state in self.states],
            rates=[_with_own_values(rate, self._records, stated, fixed) for rate in rates],
        )

    def markov(self) -> "Mechanism":
        """The Markov mechanism with the same rates."""
        return replace(
            self,
            states=[State(state.name, state.kind) for state in self.states],
            rates=[replace(rate, law=None, shape=None, mean=None) for rate in self.rates],
        )

    def q_matrix(
        self,
        concentrations: Mapping[str, units.Quantity] | None = None,
        voltage: units.Quantity | None = None,
    ) -> "pd.DataFrame":
        """The Q matrix of a Markov mechanism, in 1/s and labelled by state.

        ``q.loc[a, b]`` is the rate from a to b, and each row sums to zero. A semi-Markov
        mechanism has no such matrix, and raises `InputError`.

        Parameters
        ----------
        concentrations : mapping, optional
            That of each ligand: in M, or as in ``"10 uM"``.
        voltage : float or str, optional
            In V, or as in ``"-100 mV"``. It is needed if any rate has a voltage slope.

        Examples
        --------
        >>> small.mechanism.q_matrix().loc["C", "O"].item()
        200.0
        """
        import pandas as pd  # It is slow to import, and nothing else here needs it.

        molar = {name: units.molar(value) for name, value in dict(concentrations or {}).items()}
        volts = None if voltage is None else units.volts(voltage)
        check_conditions(molar, volts)
        check_complete(self, molar, volts)
        _check_has_q_matrix(self)
        (names, source, target), values = _graph(self), self.values
        q = np.zeros((len(names), len(names)))
        q[source, target] = [
            values[rate.name]
            * (molar[rate.ligand] if rate.ligand else 1.0)
            * np.exp(values.get(f"{rate.name}.voltage_slope", 0.0) * (volts or 0.0))
            for rate in self.rates
        ]
        q -= np.diag(q.sum(axis=1))
        return pd.DataFrame(q, pd.Index(names, name="from"), pd.Index(names, name="to"))


def _check_has_q_matrix(mechanism: Mechanism) -> None:
    states = {state.name: state for state in mechanism.states}
    for rate in mechanism.rates:
        if rate.per:
            raise InputError(
                f"rate '{rate.name}' has a value for each {rate.per}, so there is a Q matrix for "
                "each. Use problem.q_matrix(record=...)."
            )
        law, shape = exit_law(rate, states[rate.source]), rate.shape or states[rate.source].shape
        is_gamma_1 = law == Gamma() and isinstance(shape, Parameter) and shape.value == 1
        if rate.mean is not None or not (law == Exponential() or is_gamma_1):
            raise InputError(
                f"state '{rate.source}' is semi-Markov, so no Q matrix describes the mechanism. "
                "For the Markov mechanism with the same rates, use mechanism.markov().q_matrix()."
            )


def for_records(mechanism: Mechanism, records: Sequence[Labels]) -> Mechanism:
    """The mechanism with a parameter ``NAME[LABEL]`` for each value that these records need."""
    if tuple(records) == mechanism._records or not any(rate.per for rate in mechanism.rates):
        return mechanism
    return replace(mechanism, _records=tuple(records))


def of_one_record(mechanism: Mechanism, record: int) -> Mechanism:
    """The mechanism without ``per``, at the values of a record (counted from 0)."""
    if not mechanism._parameters.varies:
        return mechanism

    def own(rate: Rate) -> Rate:
        label = str(mechanism._records[record][str(rate.per)])
        return replace(rate, per=None, values={}, **vars(_constant_for(rate, label)))

    return replace(mechanism, rates=[own(rate) if rate.per else rate for rate in mechanism.rates])


def parameters_of(mechanism: Mechanism) -> ParameterSpace:
    """The table of a mechanism's parameters, for the layers that compute with it."""
    return mechanism._parameters


def check_conditions(concentrations: Mapping[str, float], voltage: float | None) -> None:
    """Refuse a negative concentration, and a voltage that no membrane stands."""
    for ligand, concentration in concentrations.items():
        if concentration < 0:
            raise InputError(f"the concentration of '{ligand}' is negative. Correct it.")
    if voltage is not None and abs(voltage) > 1:
        raise InputError(
            f"the voltage is {voltage:g} V: a bare number is in volts. "
            f'For millivolts, write "{voltage:g} mV".'
        )


def check_complete(
    mechanism: Mechanism, concentrations: Mapping[str, float], voltage: float | None
) -> None:
    """Raise unless each concentration, and any voltage, that the rates depend on is given."""
    ligands = mechanism.ligands
    for ligand in ligands:
        if ligand not in concentrations:
            spare = [name for name in concentrations if name not in ligands]
            hint = f" It has '{spare[0]}'. {suggestion(spare[0], [ligand])}" if spare else ""
            raise InputError(
                f"the concentration of '{ligand}' is missing. "
                f'Add, for example, concentrations = {{ {ligand} = "10 uM" }}.{hint}'
            )
    sloped = [rate.name for rate in mechanism.rates if rate.voltage_slope is not None]
    if sloped and voltage is None:
        raise InputError(
            f"rate '{sloped[0]}' depends on voltage, which is missing. "
            'Add, for example, voltage = "-100 mV".'
        )


def check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(
            f"the mechanism has {states} states, and the limit is {MAX_STATES}. "
            "A chain of identical steps can be one gamma state."
        )


def exit_law(rate: Rate, state: State) -> Law:
    """The law of the time in ``state``, given that it leaves by ``rate``."""
    return as_law(state.law if rate.law is None else rate.law)


def components(size: int, source: Integers, target: Integers, connection: str) -> Integers:
    """A label for each state, shared within a ``"weak"`` or ``"strong"`` component."""
    graph = coo_array((np.ones(len(source)), (source, target)), shape=(size, size))
    return connected_components(graph, connection=connection)[1]


def _with_values(element: _Element, values: Mapping[str, float], fixed: bool) -> _Element:
    changes: dict[str, Any] = {}
    for key in ("shape", "mean", "voltage_slope"):
        old = getattr(element, key, None)
        if isinstance(old, Parameter) and (name := f"{element.name}.{key}") in values:
            changes[key] = replace(old, value=values[name], fixed=fixed or old.fixed)
    if isinstance(element, Rate) and element.name in values:
        changes |= {"value": values[element.name], "fixed": fixed or element.fixed}
    if isinstance(element, Rate) and element.reversible:
        changes["voltage_slope"] = None
    return replace(element, **changes) if changes else element


def _constant_for(rate: Rate, label: str) -> Parameter:
    assert rate.value is not None
    return constant_with(rate, rate.values.get(label, rate.value))


def _with_own_values(
    rate: Rate, records: Sequence[Labels], values: Mapping[str, float], fixed: bool
) -> Rate:
    """``rate`` with any new ``NAME[LABEL]``. Its ``value`` becomes their geometric mean."""
    labels = [str(record[rate.per]) for record in records] if rate.per else []
    own = {label: _constant_for(rate, label) for label in labels}
    new = {
        label: replace(old, value=values[name], fixed=fixed or old.fixed)
        for label, old in own.items()
        if (name := f"{rate.name}[{label}]") in values
    }
    if not new:
        return rate
    mean = geometric_mean(float(parameter.value) for parameter in (own | new).values())
    return replace(rate, value=np.clip(mean, *rate.bounds or (0, np.inf)), values=own | new)


def _with_shape(rate: Rate, state: State) -> Rate:
    """``rate``, with a shape of its own if its law needs one that the state cannot lend."""
    law = exit_law(rate, state)
    if rate.shape is not None and not law.has_shape:
        raise InputError(
            f"rate '{rate.name}': the {law.name} law has no shape. Add law = \"gamma\"."
        )
    if rate.shape is None and law.has_shape and law != state.law:
        return replace(rate, shape=1.0)
    return rate


def _repeated(items: Iterable[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


def _check_names(states: Sequence[State], rates: Sequence[Rate]) -> None:
    names = [state.name for state in states]
    for kind, twice in [("states", _repeated(names)), ("rates", _repeated(r.name for r in rates))]:
        if twice:
            raise InputError(f"two {kind} are called '{twice[0]}'. Rename one.")
    for rate in rates:
        for end in (rate.source, rate.target):
            if end not in names:
                raise InputError(
                    f"rate '{rate.name}': there is no state '{end}'. {suggestion(end, names)}"
                )
    for source, target in _repeated((rate.source, rate.target) for rate in rates):
        both = " and ".join(r.name for r in rates if (r.source, r.target) == (source, target))
        raise InputError(f"the rates {both} both lead from '{source}' to '{target}'. Keep one.")


def _by_level(classes: Iterable[ConductanceClass]) -> tuple[ConductanceClass, ...]:
    given = tuple(classes)
    if not all(isinstance(kind, ConductanceClass) for kind in given):
        raise InputError("give the classes as a list of ConductanceClass(name, level).")
    for key in ("name", "level", "amplitude"):
        for twice in _repeated(v for kind in given if (v := getattr(kind, key)) is not None):
            raise InputError(f"two classes have the {key} {twice!r}. Change one, or merge them.")
    if given and (len(given) < 2 or all(kind.level for kind in given)):
        raise InputError("the classes need a closed one, with level = 0, and at least one other.")
    return tuple(sorted(given, key=lambda kind: kind.level))


def _check_classes(states: Sequence[State], names: Sequence[str], *, declared: bool) -> None:
    for state in states:
        if state.kind not in names:
            more = "" if declared else " Other classes must be listed under [classes]."
            raise InputError(
                f"state '{state.name}': there is no class '{state.kind}'. "
                f"{suggestion(state.kind, names)}{more}"
            )
    for name in names:
        if all(state.kind != name for state in states):
            raise InputError(f'the mechanism has no {name} state. Give one class = "{name}".')


def _graph(mechanism: Mechanism) -> tuple[NDArray[np.object_], Integers, Integers]:
    """The states' names, and each rate's source and target among them."""
    index = {state.name: i for i, state in enumerate(mechanism.states)}
    source = np.array([index[rate.source] for rate in mechanism.rates], dtype=np.int64)
    target = np.array([index[rate.target] for rate in mechanism.rates], dtype=np.int64)
    return np.array(list(index), dtype=object), source, target


def _check_connected(mechanism: Mechanism) -> None:
    names, source, target = _graph(mechanism)
    pieces = components(len(names), source, target, "weak")
    if pieces.max() > 0:
        listed = "; ".join(", ".join(names[pieces == i]) for i in range(pieces.max() + 1))
        raise InputError(
            f"the mechanism is in pieces that no rate connects ({listed}). Add rates between them."
        )
    for state in (mechanism.states[i] for i in np.setdiff1d(range(len(names)), source)):
        if state.shape is not None:
            raise InputError(
                f"state '{state.name}' has no exit, so it has no holding time. "
                "Remove its law, or add a rate from it."
            )


def check_steady_state(mechanism: Mechanism) -> None:
    """Raise unless the channel keeps returning to every state, as a steady record needs."""
    names, source, target = _graph(mechanism)
    sweeps = "For sweeps after a jump, give the record a start."
    for name in np.delete(names, source):
        raise InputError(f"state '{name}' has no exit. Add a rate from it, or remove it. {sweeps}")
    pieces = components(len(names), source, target, "strong")
    entered = set(pieces[target[pieces[source] != pieces[target]]])
    if entered:
        left = next(piece for piece in pieces if piece not in entered)
        raise InputError(
            f"the channel cannot return to {', '.join(names[pieces == left])} once it has left, so "
            f"there is no steady state. Add a rate that leads back. {sweeps}"
        )
