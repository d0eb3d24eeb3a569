"""Quantities that follow from the parameters: equilibrium constants, mean lifetimes and EC50s."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError, IonchanError
from ionchan.experiment.experiment import Experiment, layouts_of, mechanism_of, space_of
from ionchan.experiment.record import Record
from ionchan.fitting.currents import free_sizes
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.model.chain import Layout
from ionchan.model.dose_response import Response
from ionchan.model.elements import Rate
from ionchan.model.mechanism import parameters_of
from ionchan.prediction.dose_response import response_of
from ionchan.prediction.steady import mean_lifetimes

_STEP = 1e-5


@dataclass(frozen=True)
class Derived:
    """A positive quantity. ``log`` gives its logarithm at all the coordinates, or NaN if none.

    One that is dear to compute has ``slopes``: the derivatives of that along each column of a
    matrix, at the mechanism's own values.
    """

    name: str
    unit: str
    log: Callable[[Floats], float]
    slopes: Callable[[Floats], Floats] | None = None


def derived_quantities(problem: Experiment) -> list[Derived]:
    """Those that the problem's mechanism has under its records' conditions."""
    return [
        *_equilibrium_constants(problem),
        *_lifetimes(problem),
        *_ec50s(problem),
        *_totals(problem),
    ]


def derived_table(problem: Experiment, uncertainty: Uncertainty | None) -> pd.DataFrame:
    """Each quantity's value, with its error and 95% interval by the delta method on its log."""
    quantities, parameters = derived_quantities(problem), space_of(problem)
    coordinates = parameters.coordinates()
    logs = logs_at(quantities, coordinates)
    errors, status = np.full(len(logs), np.nan), np.full(len(logs), "", dtype=object)
    if uncertainty is not None:
        jacobian = _slopes(quantities, coordinates, parameters.jacobian)
        errors = np.sqrt(np.abs(np.diag(uncertainty.covariance(jacobian))))
        status[np.isnan(errors)] = "poorly determined"
        fixed = (np.abs(jacobian) < 1e-8).all(axis=1)
        errors[fixed], status[fixed] = np.nan, "fixed"
    values, reach = np.exp(logs), np.exp(normal_quantile(0.05) * errors)
    columns = {
        "value": values,
        "se": values * errors,
        "lower": values / reach,
        "upper": values * reach,
        "unit": [quantity.unit for quantity in quantities],
        "status": status,
    }
    return pd.DataFrame(columns, [quantity.name for quantity in quantities])


def logs_at(quantities: Sequence[Derived], coordinates: Floats) -> Floats:
    return np.array([quantity.log(coordinates) for quantity in quantities])


def _slopes(quantities: list[Derived], coordinates: Floats, ways: Floats) -> Floats:
    """The derivatives of the logs, shaped (quantity, way)."""
    cheap = [i for i, quantity in enumerate(quantities) if quantity.slopes is None]
    stepped = [quantities[i] for i in cheap]
    logs = logs_at(stepped, coordinates)
    slopes = np.empty((len(quantities), ways.shape[1]))
    for column, way in enumerate(ways.T):
        slopes[cheap, column] = (logs_at(stepped, coordinates + _STEP * way) - logs) / _STEP
    for row, quantity in enumerate(quantities):
        if quantity.slopes is not None:
            slopes[row] = quantity.slopes(ways)
    return slopes


def normal_quantile(alpha: float) -> float:
    """How many standard errors an interval reaches, if it is to miss with chance ``alpha``."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise InputError(f"alpha is {alpha!r}. For 95% intervals, give 0.05.")
    return float(-ndtri(alpha / 2))


def ratios(problem: Experiment) -> dict[str, tuple[int, int, str]]:
    """By name, the positions of the two rates of each equilibrium constant, and its unit.

    It is dissociation over association, or else the step up in conductance over the step down, or
    else the rate that leads to the state listed first over its reverse.
    """
    mechanism, space = problem.mechanism, space_of(problem)
    level = mechanism.class_index
    order = {state.name: (-level[state.name], i) for i, state in enumerate(mechanism.states)}
    between = {(rate.source, rate.target): rate for rate in mechanism.rates}

    def rank(rate: Rate) -> tuple[bool, tuple[int, int]]:
        return rate.ligand is not None, order[rate.target]

    found = {}
    for rate in mechanism.rates:
        if (back := between.get((rate.target, rate.source))) and rank(rate) < rank(back):
            unit = "M" if back.ligand and not rate.ligand else ""
            for own in map(space.of_record, range(len(problem.records) + len(problem.currents))):
                top, bottom = own[rate.name], own[back.name]
                found[f"{space.names[top]}/{space.names[bottom]}"] = top, bottom, unit
    return found


def _equilibrium_constants(problem: Experiment) -> Iterator[Derived]:
    for name, (top, bottom, unit) in ratios(problem).items():
        yield Derived(name, unit, partial(_log_ratio, top, bottom))


def _log_ratio(top: int, bottom: int, coordinates: Floats) -> float:
    return float(coordinates[top] - coordinates[bottom])


def _totals(problem: Experiment) -> Iterator[Derived]:
    for current, names in free_sizes(problem):
        log = partial(_of_own, np.sum, space_of(problem).positions(names))
        yield Derived(f"total conductance of {current.name}", "S", log)


def _lifetimes(problem: Experiment) -> Iterator[Derived]:
    """One for each state that is left, and each set of the conditions that its exits depend on."""
    tables = [_Lifetimes(layout.single) for layout in layouts_of(problem)]
    for state in problem.mechanism.states:
        exits = [rate for rate in problem.mechanism.rates if rate.source == state.name]
        ligands = {rate.ligand for rate in exits if rate.ligand}
        sloped = any(rate.voltage_slope is not None or rate.reversible for rate in exits)
        distinct = {
            _conditions(problem, index, ligands, sloped, exits): table
            for index, table in enumerate(tables)
            if state.name in table.places
        }
        for conditions, table in distinct.items():
            log = partial(table.log, table.places[state.name])
            yield Derived(f"lifetime of {state.name}{conditions}", "s", log)


class _Lifetimes:
    """Those of all a layout's states, which are computed once for each point."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._last = (b"", np.empty(0))
        self.places = {layout.states[i]: i for i in layout.source.tolist()}

    def log(self, state: int, coordinates: Floats) -> float:
        last, coordinates = self._last, coordinates[: len(self._layout.parameters.names)]
        if last[0] != (key := coordinates.tobytes()):
            last = self._last = key, np.log(mean_lifetimes(self._layout.chain(coordinates)))
        return float(last[1][state])


def _ec50s(problem: Experiment) -> Iterator[Derived]:
    ligands, rates, space = problem.mechanism.ligands, problem.mechanism.rates, space_of(problem)
    for ligand in ligands:
        others, indices = {*ligands} - {ligand}, range(len(problem.records))
        distinct = {_conditions(problem, index, others, True, rates): index for index in indices}
        for conditions, index in distinct.items():
            record, mechanism = problem.records[index], mechanism_of(problem, index + 1)
            own = np.array([space.of_record(index)[n] for n in parameters_of(mechanism).names])
            coordinates = space.coordinates()[own]
            try:
                response = response_of(mechanism, ligand, record.concentrations, record.voltage)
                shape = response.shape(coordinates)
            except IonchanError:
                continue
            if shape.middle is not None:
                name = f"EC50 of {ligand}{conditions}" + " (to the peak)" * (not shape.monotonic)
                slopes = partial(_of_own, partial(response.middle_slopes, coordinates, shape), own)
                yield Derived(
                    name, "M", partial(_of_own, partial(_log_ec50, response), own), slopes
                )


def _of_own(function: Callable[[Floats], Any], own: Integers, rows: Floats) -> Any:
    """``function`` of the rows that belong to one record's parameters."""
    return function(rows[own])


def _log_ec50(response: Response, coordinates: Floats) -> float:
    try:
        middle = response.shape(coordinates).middle
    except IonchanError:
        return np.nan
    return np.nan if middle is None else middle


def _conditions(
    problem: Experiment, index: int, ligands: Container[str], sloped: bool, rates: Iterable[Rate]
) -> str:
    """What tells a record's value of a quantity from other records', in words.

    That is its concentrations of ``ligands``, its voltage if that can matter, and the labels of
    those of ``rates`` that have a value for each record, patch or cohort.
    """
    record, space = problem.records[index], space_of(problem)
    own = (space.names[space.of_record(index)[r.name]].removeprefix(r.name) for r in rates)
    sloped = sloped and any(rate.voltage_slope is not None for rate in problem.mechanism.rates)
    label = Record(
        dead_time=0,
        concentrations={k: c for k, c in sorted(record.concentrations.items()) if k in ligands},
        voltage=record.voltage if sloped else None,
    ).label
    return "".join(dict.fromkeys(own)) + (f" at {label}" if label else "")
