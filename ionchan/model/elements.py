"""What a mechanism is made of: classes, states, rates and their adjustable numbers."""

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from ionchan.base import units
from ionchan.base.errors import InputError, located, suggestion
from ionchan.model.laws import Law, as_law

Side = Literal["open", "closed"]
SIDES: tuple[Side, Side] = ("open", "closed")
OTHER: dict[Side, Side] = {"open": "closed", "closed": "open"}

PER = ("record", "patch", "cohort")
"""What a rate can have its own value for."""

STRONGEST_SOLUTION = 5.0
"""A molar concentration above this is taken to have lost its unit."""


def as_side(name: str) -> Side:
    """The class of states that ``name`` means."""
    if name == "open":
        return "open"
    if name in ("closed", "shut"):
        return "closed"
    raise InputError(f"there is no class '{name}'. {suggestion(str(name), SIDES)}")


@dataclass(frozen=True)
class Parameter:
    """A shape, mean or voltage slope, with what a fit may do to it.

    Parameters
    ----------
    value : float or str
        In SI units. A mean may carry its unit, as in ``"2 ms"``.
    fixed : bool
        Whether a fit holds the value.
    bounds, prior : (low, high), optional
        The range that a fit keeps to, and the central 95% of the prior for the posterior.

    Examples
    --------
    >>> state = ionchan.State("O", "open", law="gamma", shape=ionchan.Parameter(2, fixed=True))
    """

    value: units.Quantity
    fixed: bool = False
    bounds: tuple[units.Quantity, units.Quantity] | None = None
    prior: tuple[units.Quantity, units.Quantity] | None = None

    def __post_init__(self) -> None:
        _make_plain(self)
        _assign(self, fixed=_flag("fixed", self.fixed))


@dataclass(frozen=True)
class SlopeTie:
    """A voltage slope that is always that of the rate named."""

    tie: str


@dataclass(frozen=True)
class ConductanceClass:
    """A class of states that carry the same current.

    Parameters
    ----------
    name : str
        What its states give as their ``kind``.
    level : int
        Its number in the record files, where 0 is closed.
    amplitude : float, optional
        Its current, in the files' own unit, to classify intervals that have only amplitudes.

    Examples
    --------
    >>> sub = ionchan.ConductanceClass("sub", level=1, amplitude=-1.4)
    """

    name: str
    level: int
    amplitude: float | None = None

    def __post_init__(self) -> None:
        _make_plain(self)
        with located(f"class '{self.name}'"):
            name, level = _class_name(self.name), _number(self.level)
            if level < 0 or not level.is_integer():
                raise InputError(f"its level is {level:g}. Give a whole number, with 0 for closed.")
            if name in SIDES and (name == "closed") != (level == 0):
                raise InputError(
                    f"its level is {level:g}, but level 0 is closed and all others are open. "
                    "Change the level or the name."
                )
            amplitude = checked_parameter("amplitude", self.amplitude, positive=False)
            _assign(self, name=name, level=int(level), amplitude=amplitude and amplitude.value)


@dataclass(frozen=True)
class State:
    """A state, and the law of its holding time.

    Parameters
    ----------
    name : str
        Its name, which rates refer to.
    kind : str
        ``"open"``, ``"closed"``, or the name of one of the mechanism's own classes.
    law : str or Law
        ``"exponential"``, ``"gamma"``, ``"inverse_gaussian"``, ``"weibull"`` or ``"lognormal"``.
    shape : float or Parameter, optional
        1 / (coefficient of variation)² of the holding time, by default 1. Fitted as ``NAME.shape``.

    Examples
    --------
    >>> ionchan.State("O", "open", law="gamma", shape=2).shape.value
    2.0
    """

    name: str
    kind: str
    _: KW_ONLY
    law: Law | str = "exponential"
    shape: float | Parameter | None = None

    def __post_init__(self) -> None:
        _make_plain(self)
        with located(f"state '{self.name}'"):
            _check_text(name=self.name)
            law = as_law(self.law)
            shape = 1.0 if self.shape is None and law.has_shape else self.shape
            if shape is not None and not law.has_shape:
                raise InputError(f'the {law.name} law has no shape. Add law = "gamma".')
            _assign(
                self, kind=_class_name(self.kind), law=law, shape=checked_parameter("shape", shape)
            )


@dataclass(frozen=True)
class Rate:
    """A transition, with exactly one of ``value``, ``tie``, ``reversible`` and ``ec50``.

    Parameters
    ----------
    name, source, target : str
        Its name, and the states that it leads from and to.
    value : float, optional
        The rate constant in 1/s, or in 1/(M s) with a ligand. A fit starts from it.
    fixed : bool
        Whether a fit holds the value.
    bounds, prior : (low, high), optional
        The range that a fit keeps to, and the central 95% of the prior for the posterior.
    tie, factor : str and float, optional
        The constant is always ``factor`` (by default 1) times that of the rate named.
    reversible : bool
        Whether microscopic reversibility sets the constant.
    ec50 : float or str, optional
        The constant is set so that the mechanism has this EC50: in M, or as in ``"60 uM"``.
    ligand : str, optional
        The ligand whose concentration multiplies the constant.
    voltage_slope : float, Parameter or dict, optional
        In 1/V. The rate is multiplied by exp(slope × voltage). ``{"tie": NAME}`` takes the slope
        of the rate named.
    law, shape, mean : optional
        The holding time given this exit, in the place of the state's. The mean is in seconds.
    per : {"record", "patch", "cohort"}, optional
        Gives each of those its own constant, named ``NAME[LABEL]``.
    values : mapping, optional
        With ``per``, constants by label. A label that is left out takes ``value``.

    Examples
    --------
    >>> binding = ionchan.Rate("kon", "R", "AR", 5e7, ligand="ACh")
    >>> closing = ionchan.Rate("alpha", "O", "C", 500, per="cohort", values={"mutant": 2000})
    """

    name: str
    source: str
    target: str
    value: float | None = None
    _: KW_ONLY
    fixed: bool = False
    bounds: tuple[float, float] | None = None
    tie: str | None = None
    factor: float | None = None
    reversible: bool = False
    ligand: str | None = None
    voltage_slope: float | Parameter | Mapping[str, str] | SlopeTie | None = None
    law: Law | str | None = None
    shape: float | Parameter | None = None
    mean: units.Quantity | Parameter | None = None
    ec50: units.Quantity | None = None
    prior: tuple[float, float] | None = None
    per: str | None = None
    values: Mapping[str, float | Parameter] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        _make_plain(self)
        with located(f"rate '{self.name}'"):
            _check_text(name=self.name, source=self.source, target=self.target)
            _assign(
                self, **{key: _flag(key, getattr(self, key)) for key in ("fixed", "reversible")}
            )
            if self.source == self.target:
                raise InputError(f"it leads from '{self.source}' to itself. Join two states.")
            if sum(v is not None for v in (self.value, self.tie, self.ec50)) + self.reversible != 1:
                raise InputError("give exactly one of value, tie, reversible and ec50.")
            if (ec50 := checked_parameter("ec50", self.ec50, read=units.molar)) is not None:
                if float(ec50.value) > STRONGEST_SOLUTION:
                    raise InputError(
                        f'ec50 is {ec50.value:g} M. Give its unit, as in "{ec50.value:g} uM".'
                    )
                _assign(self, ec50=ec50.value)
            if self.value is None and (self.fixed or self.bounds is not None):
                raise InputError(
                    "it follows from other rates, so it cannot be fixed or bounded itself."
                )
            if self.value is None and self.prior is not None:
                raise InputError("it follows from other rates, so it cannot have a prior itself.")
            if self.factor is not None and self.tie is None:
                raise InputError("a factor needs a tie. Name the rate that it multiplies.")
            if (factor := checked_parameter("factor", self.factor)) is not None:
                _assign(self, factor=factor.value)
            if self.value is not None:
                constant = checked_parameter("value", self.constant)
                assert constant is not None
                _assign(self, value=constant.value, bounds=constant.bounds, prior=constant.prior)
            _assign(
                self,
                law=None if self.law is None else as_law(self.law),
                shape=checked_parameter("shape", self.shape),
                mean=checked_parameter("mean", self.mean, read=units.seconds),
                voltage_slope=self._checked_slope(),
            )
            self._check_per()

    def _checked_slope(self) -> Parameter | SlopeTie | None:
        slope = self.voltage_slope
        if not isinstance(slope, Mapping | SlopeTie):
            return checked_parameter("voltage_slope", slope, positive=False)
        table = vars(slope) if isinstance(slope, SlopeTie) else slope
        if list(table) != ["tie"] or not isinstance(table["tie"], str):
            raise InputError('a tied voltage_slope names one rate, as in { tie = "alpha" }.')
        if self.reversible:
            raise InputError("it is reversible, so its cycle sets its voltage_slope. Remove that.")
        return SlopeTie(table["tie"])

    @property
    def _slope_tie(self) -> str | None:
        return self.voltage_slope.tie if isinstance(self.voltage_slope, SlopeTie) else None

    def _check_per(self) -> None:
        if self.per is not None and self.per not in PER:
            raise InputError(f"per is {self.per!r}. {suggestion(str(self.per), PER)}")
        if self.per is not None and self.value is None:
            raise InputError(
                "it follows from other rates, so it varies as they do. Put per on one of those."
            )
        if not isinstance(self.values, Mapping):
            raise InputError("values must be a table of labels and numbers, such as { a = 100 }.")
        if self.values and self.per is None:
            raise InputError('values needs per = "record", "patch" or "cohort". Add one.')
        values: dict[str, float | Parameter] = {}
        for label, given in self.values.items():
            own = checked_parameter(f"the value for '{label}'", constant_with(self, given))
            assert own is not None
            is_plain = own == constant_with(self, float(own.value))
            values[str(label)] = float(own.value) if is_plain else own
        _assign(self, values=values)

    @property
    def constant(self) -> Parameter | None:
        """Its own value and what goes with it, or None if it follows from other rates."""
        if self.value is None:
            return None
        return Parameter(self.value, self.fixed, self.bounds, self.prior)


def constant_with(rate: Rate, given: float | Parameter) -> Parameter:
    """One of a rate's ``values``, with the rate's bounds, prior and ``fixed`` as defaults."""
    own = given if isinstance(given, Parameter) else Parameter(given)
    return Parameter(
        own.value, own.fixed or rate.fixed, own.bounds or rate.bounds, own.prior or rate.prior
    )


def _assign(element: object, **fields: object) -> None:
    for name, value in fields.items():
        object.__setattr__(element, name, value)


def _make_plain(element: object) -> None:
    """Replace NumPy's scalars and arrays by Python's own, which files can hold."""
    _assign(element, **{name: _plain(value) for name, value in vars(element).items()})


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _flag(key: str, value: object) -> bool:
    if value not in (True, False, None):
        raise InputError(f"{key} is {value!r}. Give True or False.")
    return bool(value)


def _check_text(**names: object) -> None:
    for key, name in names.items():
        if not isinstance(name, str):
            raise InputError(f"its {key} is {name!r}. Give a name, in quotes.")


def _class_name(name: str) -> str:
    _check_text(**{"class": name})
    return "closed" if name == "shut" else name


def _number(value: units.Quantity) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{value!r} is not a number. Write it without quotes or a unit.")
    return float(value)


def checked_parameter(
    key: str,
    given: units.Quantity | Parameter | None,
    *,
    positive: bool = True,
    read: Callable[[units.Quantity], float] = _number,
) -> Parameter | None:
    """``given`` as a `Parameter` of floats in SI units."""
    if given is None:
        return None
    parameter = given if isinstance(given, Parameter) else Parameter(given)
    value = read(parameter.value)
    if not math.isfinite(value) or (positive and value <= 0):
        raise InputError(f"{key} is {value:g}. Give a {'positive ' * positive}finite number.")
    if parameter.prior is not None:
        ends = [read(end) for end in parameter.prior] if isinstance(parameter.prior, tuple) else []
        if len(ends) != 2 or not (0 if positive else -math.inf) < ends[0] < ends[1] < math.inf:
            raise InputError(
                f"the prior of {key} needs two {'positive ' * positive}finite numbers, "
                "[low, high], with the lower first."
            )
        parameter = replace(parameter, prior=(ends[0], ends[1]))
    if parameter.bounds is None:
        return replace(parameter, value=value)
    if not isinstance(parameter.bounds, Sized) or len(parameter.bounds) != 2:
        raise InputError(f"the bounds of {key} need two numbers, [lower, upper].")
    lower, upper = (math.inf if end == math.inf else read(end) for end in parameter.bounds)
    if not lower < upper or (positive and lower < 0):
        raise InputError(
            f"the bounds of {key} are [{lower:g}, {upper:g}]. "
            f"The lower must be below the upper{', and not negative' * positive}."
        )
    if not lower <= value <= upper:
        raise InputError(
            f"{key} is {value:g}, outside its bounds [{lower:g}, {upper:g}]. Change one of them."
        )
    return replace(parameter, value=value, bounds=(lower, upper))
