"""What a population reports: the parameters, and the quantities that follow from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter

import numpy as np

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import IonchanError
from ionchan.experiment.experiment import Experiment, layouts_of, space_of
from ionchan.experiment.record import Record
from ionchan.fitting.derived import ratios
from ionchan.model.chain import Layout
from ionchan.model.dose_response import Response
from ionchan.model.stationary import stationary
from ionchan.prediction.dose_response import response_of
from ionchan.prediction.steady import mean_lifetimes, open_probability

PARAMETER, EFFICACY, CONSTANT, POPEN = "parameter", "efficacy", "equilibrium constant", "Popen"
_STEP, _ROUNDING = 1e-4, 1e-5


@dataclass(frozen=True)
class Quantity:
    """``coordinate`` gives its logarithm at all a mechanism's coordinates, or NaN if it has none.

    With a ``scale`` it may have either sign, and ``coordinate`` gives its value over that.
    """

    name: str
    kind: str
    unit: str
    coordinate: Callable[[Floats], float]
    scale: float | None = None

    def value(self, coordinate: float) -> float:
        return float(np.exp(coordinate) if self.scale is None else coordinate * self.scale)


def quantities_of(experiment: Experiment) -> list[Quantity]:
    """Those that depend on conditions are for the record with the least ligand."""
    space, mechanism = space_of(experiment), experiment.mechanism
    found = [
        Quantity(name, PARAMETER, space.units[i], itemgetter(i), space.entry(i).scale)
        for i, name in enumerate(space.names)
    ]
    level = mechanism.class_index
    for name, (top, bottom, unit) in ratios(experiment).items():
        rate = mechanism.rates[top]
        opens = mechanism.ligands and not unit and level[rate.target] and not level[rate.source]
        kind = EFFICACY if opens else CONSTANT
        found.append(Quantity(name, kind, unit, partial(_log_ratio, top, bottom)))
    doses = [sum(record.concentrations.values()) or np.inf for record in experiment.records]
    least = int(np.argmin(doses))
    return found + list(
        _steady(experiment, experiment.records[least], layouts_of(experiment)[least])
    )


def coordinates_at(quantities: list[Quantity], coordinates: Floats) -> Floats:
    """Each one's coordinate."""

    def one(quantity: Quantity) -> float:
        try:
            return quantity.coordinate(coordinates)
        except (IonchanError, np.linalg.LinAlgError):
            return np.nan

    with np.errstate(all="ignore"):
        return np.array([one(quantity) for quantity in quantities])


def slopes_at(quantities: list[Quantity], coordinates: Floats, jacobian: Floats) -> Floats:
    """Their derivatives in the free coordinates, shaped (quantity, free)."""
    here = coordinates_at(quantities, coordinates)
    moved = [coordinates_at(quantities, coordinates + _STEP * way) for way in jacobian.T]
    slopes = np.round((np.array(moved) - here).T / _STEP, 8)
    return np.where(np.abs(slopes) < _ROUNDING, 0.0, slopes)


def _log_ratio(top: int, bottom: int, coordinates: Floats) -> float:
    return float(coordinates[top] - coordinates[bottom])


def _steady(experiment: Experiment, record: Record, patch: Layout) -> Iterator[Quantity]:
    mechanism, layout = experiment.mechanism, patch.single
    sloped = any(rate.voltage_slope is not None for rate in mechanism.rates)

    def at(without: str = "") -> str:
        others = {name: c for name, c in record.concentrations.items() if name != without}
        voltage = record.voltage if sloped else None
        label = Record(dead_time=0, concentrations=others, voltage=voltage).label
        return label and f" at {label}"

    for ligand in mechanism.ligands:
        try:
            response = response_of(mechanism, ligand, record.concentrations, record.voltage)
        except IonchanError:
            continue
        curve = lru_cache(1)(partial(_curve, response))
        for i, (kind, unit) in enumerate([("EC50", "M"), (POPEN, "")]):
            name = f"{'maximum Popen with' if i else 'EC50 of'} {ligand}{at(ligand)}"
            yield Quantity(name, kind, unit, partial(_part, curve, i))
    if not mechanism.ligands:
        yield Quantity(f"Popen{at()}", POPEN, "", partial(_log_popen, layout))
    lifetimes = mean_lifetimes(layout.chain()) * ~layout.is_open
    gaps = lifetimes >= min(lifetimes.max(), record.t_crit or np.inf)
    if (~layout.is_open & ~gaps).any():
        states = " or ".join(np.array(layout.states)[gaps])
        name = f"burst length{at()} (until {states})"
        yield Quantity(name, "burst length", "s", partial(_log_burst_length, layout, gaps))


def _part(curve: Callable[[bytes], Floats], index: int, coordinates: Floats) -> float:
    return float(curve(coordinates.tobytes())[index])


def _curve(response: Response, packed: bytes) -> Floats:
    """The logarithms of the EC50 and of the greatest open probability."""
    coordinates = np.frombuffer(packed)
    shape = response.shape(coordinates)
    greatest = max(response.at(coordinates, shape.peak)[0], shape.values.max())
    return np.array([np.nan if shape.middle is None else shape.middle, np.log(greatest)])


def _log_popen(layout: Layout, coordinates: Floats) -> float:
    return float(np.log(open_probability(layout.chain(coordinates))))


def _log_burst_length(layout: Layout, gaps: Booleans, coordinates: Floats) -> float:
    """From the first opening to the last closing between visits to the states ``gaps``.

    This is the ideal burst of Colquhoun & Hawkes (1982), which depends on no law's shape.
    """
    chain, is_open = layout.chain(coordinates), layout.is_open
    jumps = np.zeros((len(gaps),) * 2)
    jumps[layout.source, layout.target] = chain.probability
    visits, brief = stationary(jumps), ~is_open & ~gaps
    onward = np.eye(len(gaps)) - brief[:, None] * jumps
    # For each state: the chance of an opening before the next gap, and the visits within bursts.
    reopens = np.linalg.solve(onward, is_open.astype(float))
    within = np.linalg.solve((np.eye(len(gaps)) - jumps * brief).T, visits * is_open)
    counted = np.where(is_open[layout.source], 1.0, reopens[layout.target])
    time = within[layout.source] * chain.probability * chain.mean[layout.clock] @ counted
    return float(np.log(time / (visits * is_open @ jumps @ (1 - reopens))))
