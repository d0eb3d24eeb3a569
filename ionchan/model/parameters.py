"""The parameter space: named parameters, and the free vector that a fit moves."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from scipy.linalg import block_diag

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.base.errors import ComputationError, InputError, suggestion
from ionchan.model import constraints
from ionchan.model.dose_response import Ec50, ec50_of
from ionchan.model.elements import PER, Parameter, Rate, State, constant_with
from ionchan.model.laws import Law, as_law

Labels = Mapping[str, str | None]
"""One record's ``record``, ``patch`` and ``cohort``."""

SLOPE_UNIT = 40.0
"""The voltage slope, in 1/V, that is one unit of its coordinate: about e / kT."""

_SHAPE_LIMITS = (0.05, 200.0)
"""Where a fit keeps a shape that has no bounds of its own."""


@dataclass(frozen=True)
class Entry:
    """One parameter of a `ParameterSpace`, in SI units.

    Without a ``scale`` it is positive, and its coordinate is its logarithm. With one it may have
    either sign, and its coordinate is ``value / scale``. ``prior`` is the central 95% of its prior.
    """

    name: str
    value: float
    unit: str = ""
    fixed: bool = False
    bounds: tuple[float, float] | None = None
    prior: tuple[float, float] | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        lower, upper = self.limits
        if not lower <= self.value <= upper or (self.scale is None and self.value <= 0):
            raise InputError(
                f"'{self.name}' is {self.value:g}. Give a value between {lower:g} and {upper:g}."
            )

    @property
    def limits(self) -> tuple[float, float]:
        return self.bounds or (0.0 if self.scale is None else -math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Every parameter of a problem, whether free, fixed or derived from others.

    Each has a *coordinate* (see `Entry`), and a fit moves the vector of the free ones. `complete`
    takes that to all coordinates, of which a term of the likelihood picks its own by `positions`.

    All coordinates are ``matrix @ x + offset``, where x counts only for those not derived. An EC50
    then moves its rate, and those that follow from it. That is not linear, and raises
    `ComputationError` at a point where no rate will do.
    """

    names: tuple[str, ...]
    plain_names: tuple[str, ...]
    """The names without the ``[LABEL]`` of a record, patch or cohort."""
    units: tuple[str, ...]
    stated: Floats
    scale: Floats
    """The value for one unit of a linear coordinate, and NaN for a logarithmic one."""
    free: Booleans
    derived: Booleans
    lower: Floats
    upper: Floats
    prior: Floats
    """The central 95% of each one's prior, shaped (parameter, 2): NaN where none is given."""
    matrix: Floats
    offset: Floats
    ec50s: tuple[tuple[Ec50, Integers], ...] = ()
    """Each EC50 constraint, with the positions of the coordinates that it takes."""
    by_record: tuple[dict[str, int], ...] = ()
    """`of_record` for each record, or nothing if all records share every parameter."""

    def __post_init__(self) -> None:
        if len(self.index) < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"two parameters are called '{twice}'. Rename a state or a rate.")

    @staticmethod
    def of(entries: Sequence[Entry]) -> "ParameterSpace":
        """The space of parameters that are independent of each other."""
        names = tuple(entry.name for entry in entries)
        lower, upper = np.array([entry.limits for entry in entries], float).reshape(-1, 2).T
        return ParameterSpace(
            names=names,
            plain_names=names,
            units=tuple(entry.unit for entry in entries),
            stated=np.array([entry.value for entry in entries], float),
            scale=np.array([entry.scale or np.nan for entry in entries], float),
            free=np.array([not entry.fixed for entry in entries], bool),
            derived=np.zeros(len(names), bool),
            lower=lower,
            upper=upper,
            prior=np.array([entry.prior or (np.nan, np.nan) for entry in entries]).reshape(-1, 2),
            matrix=np.eye(len(names)),
            offset=np.zeros(len(names)),
        )

    def joined(self, other: "ParameterSpace") -> "ParameterSpace":
        """These parameters followed by those of ``other``, such as nuisance parameters."""
        if other.varies:
            raise ValueError("put the space that has values for each record first")
        size = len(self.names)
        added = {name: size + i for name, i in other.index.items()}
        arrays = ("stated", "scale", "free", "derived", "lower", "upper", "prior", "offset")
        return ParameterSpace(
            names=self.names + other.names,
            plain_names=self.plain_names + other.plain_names,
            units=self.units + other.units,
            matrix=block_diag(self.matrix, other.matrix),
            ec50s=self.ec50s + tuple((ec50, size + at) for ec50, at in other.ec50s),
            by_record=tuple(own | added for own in self.by_record),
            **{key: np.concatenate([getattr(self, key), getattr(other, key)]) for key in arrays},
        )

    def entry(self, position: int) -> Entry:
        """The parameter at a position. One that is derived counts as fixed."""
        low, high = self.prior[position].tolist()
        return Entry(
            self.names[position],
            float(self.stated[position]),
            self.units[position],
            fixed=not self.free[position],
            bounds=(float(self.lower[position]), float(self.upper[position])),
            prior=None if math.isnan(low) else (low, high),
            scale=None if self.logarithmic[position] else float(self.scale[position]),
        )

    def with_values(self, values: Mapping[str, float]) -> "ParameterSpace":
        """A copy whose own values are replaced by those named."""
        self.coordinates(values)
        return replace(self, stated=np.where(self.derived, self.stated, self._replaced(values)))

    @property
    def varies(self) -> bool:
        """Whether any parameter has a value for each record, patch or cohort."""
        return bool(self.by_record)

    def of_record(self, record: int | None) -> dict[str, int]:
        """The position of the value that a record (from 0) uses, by each parameter's plain name."""
        if not self.varies:
            return self.index
        if record is None:
            raise ValueError("the parameters differ between records, so a record must be named")
        return self.by_record[record]

    @cached_property
    def logarithmic(self) -> Booleans:
        return np.isnan(self.scale)

    @property
    def start(self) -> Floats:
        """The free vector at the space's own values."""
        return self.coordinates()[self.free]

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def free_names(self) -> list[str]:
        return [name for name, free in zip(self.names, self.free, strict=True) if free]

    @cached_property
    def jacobian(self) -> Floats:
        """The derivatives of all coordinates in the free ones, at the space's own values."""
        return self.jacobian_at(self.coordinates())

    def jacobian_at(self, coordinates: Floats) -> Floats:
        """The derivatives of all ``coordinates`` in the free ones, shaped (all, free)."""
        jacobian = self._linear.copy() if self.ec50s else self._linear
        for ec50, at in self.ec50s:
            jacobian[at] = ec50.corrected(coordinates[at], self._linear[at])
        return jacobian

    @cached_property
    def linear(self) -> Booleans:
        """Which coordinates are linear in the free ones: all that no EC50 sets."""
        linear = np.ones(len(self.names), dtype=bool)
        for ec50, at in self.ec50s:
            linear[at] = ec50.way == 0
        return linear

    def position(self, name: str) -> int:
        """Where ``name`` is in `names`."""
        if name not in self.index:
            raise InputError(f"there is no parameter '{name}'. {suggestion(str(name), self.names)}")
        return self.index[name]

    def positions(self, names: Iterable[str]) -> Integers:
        """Where each of ``names`` is, to pick a term's coordinates from all of them."""
        return np.array([self.position(name) for name in names], dtype=np.int64)

    def meant_by(self, name: str) -> list[int]:
        """The positions that a user's name means: ``NAME`` stands for every ``NAME[LABEL]``."""
        if name in self.index or name not in self.plain_names:
            return [self.position(name)]
        return [i for i, plain in enumerate(self.plain_names) if plain == name]

    def coordinates(self, replaced: Mapping[str, float] | None = None) -> Floats:
        """All coordinates at the space's own values, with some of those replaced."""
        replaced = dict({} if replaced is None else replaced)
        values = self._replaced(replaced)
        stated = np.where(self.derived, 0.0, self.to_coordinates(values))
        coordinates = self._imposed(self.matrix @ stated + self.offset)
        implied = self.to_values(coordinates)
        for i in (i for name in replaced for i in self.meant_by(name)):
            if self.derived[i] and not math.isclose(values[i], implied[i], abs_tol=1e-12):
                raise InputError(
                    f"'{self.names[i]}' follows from other parameters, which make it "
                    f"{implied[i]:g}, not {values[i]:g}. Change those instead."
                )
        return coordinates

    def complete(self, free: Floats) -> Floats:
        """All coordinates, from the free ones."""
        return self._imposed(self._held + self._linear @ free)

    def to_coordinates(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logarithmic, np.log(values), values / self.scale)

    def to_values(self, coordinates: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(coordinates), coordinates * self.scale)

    def value_slopes(self, coordinates: Floats) -> Floats:
        """The derivative of each value in its own coordinate."""
        return np.where(self.logarithmic, self.to_values(coordinates), self.scale)

    def free_values(self, free: Floats) -> dict[str, float]:
        """The free parameters' values at their coordinates, never rounded to outside a bound."""
        values = np.clip(self.to_values(self._held + self._linear @ free), self.lower, self.upper)
        return dict(zip(self.free_names, values[self.free].tolist(), strict=True))

    def values(self) -> Floats:
        """The value of every parameter."""
        return np.where(self.derived, self.to_values(self.coordinates()), self.stated)

    def free_bounds(self) -> tuple[Floats, Floats]:
        """The bounds of the free coordinates."""
        lower, upper = self.to_coordinates(self.lower), self.to_coordinates(self.upper)
        return lower[self.free], upper[self.free]

    def _replaced(self, replaced: Mapping[str, float]) -> Floats:
        values = self.stated.copy()
        # A labelled name overrides the plain one, whichever is given first.
        for name, value in sorted(dict(replaced).items(), key=lambda item: item[0] in self.index):
            at = self.meant_by(name)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"'{name}' is {value!r}. Give a finite number.")
            if self.logarithmic[at[0]] and float(value) <= 0:
                raise InputError(f"'{name}' is {value!r}. Give a positive number.")
            values[at] = value
        return values

    def _imposed(self, coordinates: Floats) -> Floats:
        for ec50, at in self.ec50s:
            coordinates[at] = ec50.impose(coordinates[at])
        return coordinates

    @cached_property
    def _linear(self) -> Floats:
        return self.matrix[:, self.free]

    @cached_property
    def _held(self) -> Floats:
        held = np.where(self.free | self.derived, 0.0, self.to_coordinates(self.stated))
        return self.matrix @ held + self.offset


def mechanism_space(states: Sequence[State], rates: Sequence[Rate], closed: str) -> ParameterSpace:
    """The parameters of a mechanism: its rates in order, then slopes, shapes and means.

    ``closed`` is the name of its closed class.
    """
    constraints.check_ties(rates)
    cycles = constraints.reversible_cycles(rates)
    constants, log_factors = constraints.log_constants(rates, cycles)
    slopes = constraints.voltage_slopes(rates, cycles)
    sloped = np.flatnonzero(np.abs(slopes) @ [rate.voltage_slope is not None for rate in rates])

    entries = [_entry(r.name, "1/(M s)" if r.ligand else "1/s", r.constant) for r in rates]
    derived = [rate.value is None for rate in rates]
    for rate in (rates[i] for i in sloped.tolist()):
        slope = None if rate.reversible else rate.voltage_slope
        entries.append(_entry(f"{rate.name}.voltage_slope", "1/V", slope, SLOPE_UNIT))
        derived.append(not isinstance(slope, Parameter))
    laws = {state.name: state.law for state in states}
    shapes = [(s.name, s.shape, s.law) for s in states]
    shapes += [(r.name, r.shape, r.law or laws[r.source]) for r in rates]
    entries += [
        _shape_entry(f"{name}.shape", shape, as_law(law))
        for name, shape, law in shapes
        if shape is not None
    ]
    entries += [_entry(f"{r.name}.mean", "s", r.mean) for r in rates if r.mean is not None]

    space = ParameterSpace.of(entries)
    matrix, offset = space.matrix.copy(), space.offset.copy()
    first, last = len(rates), len(rates) + len(sloped)
    matrix[:first, :first], offset[:first] = constants, log_factors
    matrix[first:last, first:last] = slopes[np.ix_(sloped, sloped)]
    is_open = {state.name: state.kind != closed for state in states}
    ec50 = ec50_of(is_open, rates, space.names, matrix)
    return replace(
        space,
        derived=np.array(derived + [False] * (len(entries) - last)),
        matrix=matrix,
        offset=offset,
        ec50s=() if ec50 is None else ((ec50, np.arange(len(entries))),),
    )


def _entry(name: str, unit: str, given: object, scale: float | None = None) -> Entry:
    """The entry of a `Parameter`, or else a placeholder for one that is derived."""
    if not isinstance(given, Parameter):
        return Entry(name, 1.0, unit, fixed=True, scale=scale)
    return Entry(name, unit=unit, scale=scale, **vars(given))


def _shape_entry(name: str, given: object, law: Law) -> Entry:
    entry = _entry(name, "", given)
    value, (least, most) = entry.value, law.shape_limits
    if not least <= value <= most:
        raise InputError(
            f"'{name}' is {value:g}, and the {law.name} law can be computed for shapes from "
            f'{least:g} to {most:g}. Change the shape, or use law = "gamma", which takes any.'
        )
    lower, upper = entry.bounds or (min(_SHAPE_LIMITS[0], value), max(_SHAPE_LIMITS[1], value))
    return replace(entry, bounds=(max(lower, least), min(upper, most)))


def per_record(
    shared: ParameterSpace, rates: Sequence[Rate], records: Sequence[Labels]
) -> ParameterSpace:
    """A mechanism's space with ``NAME[LABEL]`` for each value of a rate that has ``per``.

    A rate that follows from such rates has a value for each combination of their labels.
    """
    varying = {shared.index[rate.name]: rate for rate in rates if rate.per}
    for rate in varying.values():
        _check_labels(rate, records)
    entries: list[Entry] = []
    origin: list[int] = []
    positions = np.empty((len(records), len(shared.names)), np.int64)
    for i, name in enumerate(shared.names):
        sources = [r for k, r in varying.items() if shared.matrix[i, k] or not shared.linear[i]]
        labels = _finest_labels({str(rate.per) for rate in sources}, records)
        distinct = {label: len(entries) + k for k, label in enumerate(dict.fromkeys(labels))}
        positions[:, i] = [distinct[label] for label in labels]
        for label in distinct:
            entry = shared.entry(i)
            if i in varying and label in varying[i].values:
                entry = _entry(
                    name, entry.unit, constant_with(varying[i], varying[i].values[label])
                )
            entries.append(replace(entry, name=f"{name}[{label}]" if label else name))
            origin.append(i)

    distinct_rows = np.unique(positions, axis=0)
    matrix = np.zeros((len(entries), len(entries)))
    for at in distinct_rows:
        matrix[np.ix_(at, at)] = shared.matrix
    return replace(
        ParameterSpace.of(entries),
        plain_names=tuple(shared.names[i] for i in origin),
        derived=shared.derived[origin],
        matrix=matrix,
        offset=shared.offset[origin],
        ec50s=tuple((replace(ec50), at) for ec50, _ in shared.ec50s for at in distinct_rows),
        by_record=tuple(dict(zip(shared.names, at, strict=True)) for at in positions.tolist()),
    )


def _finest_labels(kinds: set[str], records: Sequence[Labels]) -> list[str]:
    """Each record's label for a value that differs by all these kinds: empty if there are none."""
    if kinds == {"patch", "cohort"}:
        pairs = {(record["patch"], record["cohort"]) for record in records}
        if len(pairs) > len(dict(pairs)):
            return [f"{record['patch']}/{record['cohort']}" for record in records]
    kind = next((kind for kind in PER if kind in kinds), None)
    return ["" if kind is None else str(record[kind]) for record in records]


def _check_labels(rate: Rate, records: Sequence[Labels]) -> None:
    labels = [record[str(rate.per)] for record in records]
    if None in labels:
        raise InputError(
            f"rate '{rate.name}' has a value for each cohort, and record {labels.index(None) + 1} "
            'is in none. Add, for example, cohort = "wild type".'
        )
    for label in rate.values:
        if label not in labels:
            known = ", ".join(dict.fromkeys(map(str, labels)))
            raise InputError(
                f"rate '{rate.name}' has a value for the {rate.per} '{label}', which is not one "
                f"of those here ({known}). Correct or remove it."
            )


def check_constraints(rates: Sequence[Rate], space: ParameterSpace) -> None:
    """Raise unless any EC50 can be met, and reversible rates state no other voltage slope."""
    try:
        values = dict(zip(space.names, space.values(), strict=True))
    except ComputationError as error:
        raise InputError(str(error)) from None
    for rate in rates:
        if rate.reversible and isinstance(rate.voltage_slope, Parameter):
            implied = values.get(f"{rate.name}.voltage_slope", 0.0)
            if not math.isclose(float(rate.voltage_slope.value), implied, abs_tol=1e-9):
                raise InputError(
                    f"rate '{rate.name}' is reversible, so its cycle sets its voltage slope, to "
                    f"{implied:g} 1/V. Remove its voltage_slope."
                )
