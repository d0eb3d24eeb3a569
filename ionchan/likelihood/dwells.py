"""The `Term` of a record of dwells, and the check that its sampling is fine enough."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import located
from ionchan.base.notices import warning
from ionchan.base.units import format_time
from ionchan.experiment.experiment import Experiment, layouts_of, place_of, record_of
from ionchan.experiment.record import Record
from ionchan.likelihood.observation import GroupObservation, ListObservation, Observation
from ionchan.likelihood.residuals import PitResiduals
from ionchan.likelihood.term import Term, Value
from ionchan.model.chain import Layout
from ionchan.omission.methods import method_named
from ionchan.prediction.steady import mean_lifetimes
from ionchan.records import DwellLists

_MOST_CROSSINGS = 100.0
"""Rates in both directions of this many per dead time leave nothing to see, and take gigabytes."""
_NEGLIGIBLE, _SLIGHT = 0.003, 0.01
"""Biases that are not worth a correction, and a warning, however long the record."""

_OBSERVED: WeakKeyDictionary[Experiment, list[Observation]] = WeakKeyDictionary()


class DwellTerm(Term):
    """One record's dwells, with missed events allowed for by a ``method``."""

    kind = "record"

    def __init__(self, observation: Observation, method: str) -> None:
        self.observation, self.method = observation, method_named(method)
        self.names, self.nobs = observation.layout.parameters.names, observation.dwells
        self.tolerance, self.differentiable = observation.tolerance, self.method.differentiable
        self.work, self.pieces = observation.work, observation.pieces

    @property
    def checksum(self) -> str:  # type: ignore[override]
        return self.observation.record.checksum

    def evaluate(self, coordinates: Floats, *, gradient: bool, slack: float = 1.0) -> Value:
        return self.observation.evaluate(self.method, coordinates, gradient=gradient, slack=slack)

    def residuals(self, coordinates: Floats, seed: int) -> PitResiduals:
        return self.observation.residuals(self.observation.layout.chain(coordinates), seed)

    def simulate(self, coordinates: Floats, rng: np.random.Generator) -> "DwellTerm":
        layout = self.observation.layout
        record = self.observation.design.simulated(layout.chain(coordinates), rng)
        return DwellTerm(observe(record, layout), self.method.name)

    def extremeness(self, coordinates: Floats) -> float:
        """From the fastest link between two classes: its slower rate times the dead time."""
        layout, dead_time = self.observation.layout.single, self.observation.timing.dead_time
        rates = np.zeros((len(layout.states),) * 2)
        crosses = layout.kind[layout.source] != layout.kind[layout.target]
        rates[layout.source, layout.target] = layout.chain(coordinates).rate * crosses
        crossings = np.minimum(rates, rates.T).max() * min(dead_time.open, dead_time.closed)
        return float(crossings) / _MOST_CROSSINGS

    def flicker(self, coordinates: Floats) -> Floats:
        """For each transition between classes, the dead time over the longer of its two lifetimes.

        It is zero unless the shorter lifetime is under the dead time.
        """
        layout, dead_time = self.observation.layout.single, self.observation.timing.dead_time
        speed = max(dead_time.open, dead_time.closed) / mean_lifetimes(layout.chain(coordinates))
        crosses = layout.kind[layout.source] != layout.kind[layout.target]
        ends = speed[[layout.source[crosses], layout.target[crosses]]]
        return np.sort(ends.min(axis=0) * (ends.max(axis=0) > 1))

    def retreat(self) -> Floats:
        """To a tenth of each shape whose law can have a heavy tail, which a long dwell may need."""
        layout = self.observation.layout.single
        heavy = [law.has_shape and law.edge(0.5) == 0 for law in layout.laws]
        return -np.log(10) * np.asarray(layout.to_log_shape[heavy].any(axis=0))


def observe(record: Record, layout: Layout) -> Observation:
    """The observation of a record, whose files are read now if they have not been."""
    kind = ListObservation if isinstance(record.dwells, DwellLists) else GroupObservation
    return kind(record, layout)


def observations_of(experiment: Experiment) -> list[Observation]:
    """The observation of each record. The files are read on the first call."""
    if experiment not in _OBSERVED:
        observations = []
        for index, layout in enumerate(layouts_of(experiment)):
            with located(place_of(experiment, index + 1)):
                observations.append(observe(experiment.records[index], layout))
        _OBSERVED[experiment] = observations
    return _OBSERVED[experiment]


def observation_of(experiment: Experiment, number: int) -> Observation:
    """That of one record, counted from 1. No other record's file is read."""
    record = record_of(experiment, number)
    if experiment in _OBSERVED:
        return _OBSERVED[experiment][number - 1]
    with located(place_of(experiment, number)):
        return observe(record, layouts_of(experiment)[number - 1])


class _Coarseness(NamedTuple):
    """A record's briefest state, its lifetime, and the share of its sojourns seen in excess."""

    state: str
    lifetime: float
    excess: float


def _coarseness(experiment: Experiment) -> dict[int, _Coarseness]:
    """That of each sampled record with no recorder, by its index.

    Only states with a transition to or from another class count: the rest are never timed alone.

    The binned likelihood detects a sojourn from one length on. In truth the chance of detection
    rises over one sample. If the sampling interval is x times a state's mean lifetime, about
    x² / 24 more of its sojourns are seen than the likelihood expects. In simulations of n dwells,
    that moved the worst rate by about √n x² / 48 standard errors.
    """
    found = {}
    pairs = zip(experiment.records, layouts_of(experiment), strict=True)
    for index, (record, patch) in enumerate(pairs):
        step, layout = record.timing.sampling, patch.single
        if step is None or record.recorder is not None:
            continue
        crosses = layout.kind[layout.source] != layout.kind[layout.target]
        timed = np.isin(layout.clock_state, [layout.source[crosses], layout.target[crosses]])
        means = np.where(timed, layout.chain().mean, np.inf)
        state = layout.states[layout.clock_state[means.argmin()]]
        found[index] = _Coarseness(state, means.min(), (step / means.min()) ** 2 / 24)
    return found


def coarse_records(experiment: Experiment) -> list[int]:
    """The indices of the records whose sampling may bias a fit by half a standard error."""
    dwells = sum(observation.dwells for observation in observations_of(experiment))
    least = max(_NEGLIGIBLE, 1 / math.sqrt(dwells or 1))
    return [index for index, own in _coarseness(experiment).items() if own.excess > least]


def sampling_warnings(experiment: Experiment) -> list[str]:
    """A warning for each sampled record with no recorder whose sampling may bias the fit.

    That is if a state is briefer than a sample, or the bias is likely to exceed a standard error.
    """
    warnings: list[str] = []
    for index, (state, lifetime, excess) in _coarseness(experiment).items():
        step = experiment.records[index].timing.sampling or 0.0
        if lifetime < step:
            fault = "the rates are too fast for the sampling, and may be biased by 10% or more"
        elif excess > max(_SLIGHT, 2 / math.sqrt(observations_of(experiment)[index].dwells)):
            fault = "the sampling may bias the rates by a few percent, as much as their errors"
        else:
            continue
        text = (
            f"{fault}. State '{state}' lasts "
            f"{format_time(float(f'{lifetime:.2g}'))} on average, and a sample "
            f"{format_time(step)}. To correct for it, describe the amplifier, as in "
            'recorder = { filter = "10 kHz", noise = 0.1 }, or filter = "none" if there was none.'
        )
        warnings.append(warning("coarse-sampling", text, state).about(f"record {index + 1}"))
    return warnings
