"""`truncation.dirichlet` with ionchan's errors, for the command line."""

from typing import Any

from ionchan.base.errors import ComputationError, InputError
from truncation import ArgumentError, NumericalError, dirichlet


def probability(
    alpha: list[float],
    lower: list[float] | None,
    upper: list[float] | None,
    largest: float | None,
    smallest: float | None,
    method: str,
) -> Any:
    """The probability of a box, or that the largest or smallest component is at most a value."""
    if sum(event is not None for event in (lower or upper, largest, smallest)) > 1:
        raise InputError("Give only one of: a box (--lower, --upper), --largest, --smallest.")
    try:
        if largest is not None:
            return dirichlet.largest_cdf(alpha, largest, method=method)
        if smallest is not None:
            return dirichlet.smallest_cdf(alpha, smallest, method=method)
        return dirichlet.probability(alpha, lower or 0.0, upper or 1.0, method=method)
    except ArgumentError as error:
        raise InputError(str(error)) from error
    except NumericalError as error:
        raise ComputationError(str(error)) from error
