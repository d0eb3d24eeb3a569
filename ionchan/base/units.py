"""Quantities with units, such as ``"30 us"``, to and from SI numbers."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real

from ionchan.base.errors import InputError

Quantity = float | str

# Each unit's power of ten.
_TIME = {"s": 0, "sec": 0, "ms": -3, "msec": -3, "us": -6, "usec": -6, "ns": -9}
_CONCENTRATION = {"M": 0, "mM": -3, "uM": -6, "nM": -9, "pM": -12}
_VOLTAGE = {"V": 0, "mV": -3}
_CONDUCTANCE = {"S": 0, "mS": -3, "uS": -6, "nS": -9, "pS": -12, "fS": -15}
CURRENT = {"A": 0, "mA": -3, "uA": -6, "nA": -9, "pA": -12, "fA": -15}

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([A-Za-z]*)")


def seconds(value: Quantity) -> float:
    """A time in seconds, from a number (already in seconds) or a text such as ``"30 us"``."""
    return _parse(value, _TIME, "time", "30 us")


def molar(value: Quantity) -> float:
    """A concentration in molar, from a number or a text such as ``"10 uM"``."""
    return _parse(value, _CONCENTRATION, "concentration", "10 uM")


def volts(value: Quantity) -> float:
    """A voltage in volts, from a number or a text such as ``"-100 mV"``."""
    return _parse(value, _VOLTAGE, "voltage", "-100 mV")


def siemens(value: Quantity) -> float:
    """A conductance in siemens, from a number or a text such as ``"50 pS"``."""
    return _parse(value, _CONDUCTANCE, "conductance", "50 pS")


def amperes(value: Quantity) -> float:
    """A current in amperes, from a number or a text such as ``"-5 pA"``."""
    return _parse(value, CURRENT, "current", "-5 pA")


def seconds_per(unit: str) -> float:
    """The length of a unit of time, such as ``"ms"``, in seconds."""
    power = _TIME.get(_plain(unit).lower())
    if power is None:
        raise InputError(f"'{unit}' is not a unit of time. Use s, ms, us or ns.")
    return float(f"1e{power}")


def figure_width(width: Quantity) -> float:
    """A figure's width in inches, from millimetres, ``"column"`` (85) or ``"page"`` (175)."""
    text = {"column": "85", "page": "175"}.get(str(width), str(width))
    number = re.fullmatch(r"(\d+\.?\d*)\s*(?:mm)?", text.strip())
    if number is None or not 40 <= float(number[1]) <= 1000:
        raise InputError(
            f"the figure's width is {width!r}. Give column, page, or from 40 to 1000 millimetres."
        )
    return float(number[1]) / 25.4


def format_time(time: float) -> str:
    """A time in seconds as short text in a convenient unit, such as ``"30 us"``."""
    return _format(time, {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9})


def format_concentration(concentration: float) -> str:
    """A molar concentration as short text in a convenient unit, such as ``"10 uM"``."""
    return _format(concentration, {unit: 10.0**power for unit, power in _CONCENTRATION.items()})


def format_current(current: float) -> str:
    """A current in amperes as short text in a convenient unit, such as ``"-5 pA"``."""
    return _format(current, {unit: 10.0**power for unit, power in CURRENT.items()})


def format_conductance(conductance: float) -> str:
    """A conductance in siemens as short text in a convenient unit, such as ``"50 pS"``."""
    return _format(conductance, {unit: 10.0**power for unit, power in _CONDUCTANCE.items()})


def _format(value: float, sizes: dict[str, float]) -> str:
    units = list(sizes)
    fitting = (unit for unit in units if value == 0 or abs(value) >= 0.99995 * sizes[unit])
    unit = next(fitting, units[-1])
    return f"{value / sizes[unit]:.4g} {unit}"


def _plain(text: str) -> str:
    """``text`` with both micro signs as ``u``, and typographic minus signs and spaces as ASCII."""
    text = unicodedata.normalize("NFKC", text)
    return text.replace("μ", "u").replace("−", "-").replace("–", "-").strip()


def _parse(value: Quantity, powers: dict[str, int], kind: str, example: str) -> float:
    number = math.nan
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(_plain(value))
        # Case tells nothing in a unit of time, but it does in "mM".
        unit = match and (match[2].lower() if powers is _TIME else match[2])
        if match and (not unit or unit in powers):
            number = float(Decimal(match[1]).scaleb(powers[unit] if unit else 0))
    elif isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    if not math.isfinite(number):
        raise InputError(
            f"{value!r} is not a {kind}. Write a number with a decimal point and one of the units "
            f'{", ".join(powers)}, such as "{example}".'
        )
    return number
