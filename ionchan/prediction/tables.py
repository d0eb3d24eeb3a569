"""A `Prediction`, put together table by table."""

from typing import Any

import pandas as pd

from ionchan.base.errors import InputError, IonchanError, located
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import (
    Experiment,
    heading_of,
    layouts_of,
    mechanism_of,
    place_of,
    record_of,
)
from ionchan.experiment.record import Record
from ionchan.model.chain import Chain, lay_out
from ionchan.model.mechanism import Mechanism
from ionchan.prediction.dose_response import dose_response
from ionchan.prediction.jump import can_open_first, currents, first_latencies, relaxation
from ionchan.prediction.overview import COLUMNS, PredictionTables, table
from ionchan.prediction.steady import state_table, steady_tables
from ionchan.records import DeadTime


def predict(experiment: Experiment, number: int, t_crit: Quantity | None) -> PredictionTables:
    """The predictions under the conditions of the record with this number.

    Bursts end at ``t_crit``, or else at the record's own.
    """
    mechanism, record = mechanism_of(experiment, number), record_of(experiment, number)
    timing, notes = record.timing, list(record.notes)
    if t_crit is not None:
        asked = Record(dead_time=record.dead_time, t_crit=t_crit, sampling=timing.sampling)
        timing, notes = asked.timing, list(asked.notes)
    if record.recorder is not None:
        notes.append("Apparent quantities allow for the dead time, and not for filter or noise.")
    found: dict[str, Any] = {name: table(name, []) for name in COLUMNS}
    found |= {"open_probability": None, "apparent_open_probability": None}
    with located(place_of(experiment, number)):
        chain = layouts_of(experiment)[number - 1].chain()
        if record.start is not None:
            found |= _after_jump(mechanism, chain, timing.dead_time, notes)
        if (steady := _steady_chain(mechanism, record, notes)) is not None:
            found |= steady_tables(mechanism, steady, timing, notes)
            found |= _responses(mechanism, record, notes)
        else:
            found["states"] = state_table(mechanism, chain, notes)
    return PredictionTables(
        **heading_of(experiment, number),
        **found,
        dead_time=timing.dead_time,
        t_crit=timing.t_crit,
        notes=tuple(notes),
    )


def _after_jump(
    mechanism: Mechanism, chain: Chain, dead_time: DeadTime, notes: list[str]
) -> dict[str, pd.DataFrame]:
    found = {"relaxation": relaxation(mechanism, chain)}
    if not currents(mechanism)[1]:
        notes.append(
            "The mean current takes each level's number as its amplitude. For a current in your "
            "own unit, give each class an amplitude under [classes]."
        )
    if can_open_first(chain):
        found["first_latency"] = first_latencies(chain, dead_time)
    else:
        notes.append("There is no first latency: no sweep starts closed and then opens.")
    return found


def _steady_chain(mechanism: Mechanism, record: Record, notes: list[str]) -> Chain | None:
    conditions = record.concentrations, record.voltage
    try:
        return lay_out(mechanism, *conditions, channels=record.n_channels).chain()
    except InputError:
        notes.append("The channel does not keep opening and closing, so it has no steady dwells.")
        return None


def _responses(mechanism: Mechanism, record: Record, notes: list[str]) -> dict[str, pd.DataFrame]:
    responses = []
    for ligand in mechanism.ligands:
        try:
            response = dose_response(mechanism, ligand, record.concentrations, record.voltage)
        except IonchanError as reason:
            notes.append(f"There is no open-probability curve for {ligand}: {reason}")
            continue
        responses.append(response)
        if response.ec50 is None:
            notes.append(f"The open probability does not depend on {ligand}, so it has no EC50.")
        elif not response.monotonic:
            notes.append(
                f"The open probability both rises and falls with {ligand}. Its EC50 and Hill slope "
                f"are taken where it first gets half way from {response.baseline:.4g} to "
                f"{response.extreme:.4g}, and do not describe the whole curve."
            )
        elif response.extreme < response.baseline:
            notes.append(f"The open probability falls with {ligand}, so its EC50 is an IC50.")
    if len(mechanism.ligands) > 1:
        notes.append("On each ligand's curve, the others stay at the record's concentrations.")
    rows = (
        (r.ligand, r.ec50, r.hill_slope, r.baseline, r.extreme, r.saturation, r.monotonic)
        for r in responses
    )
    points = (
        (r.ligand, *point)
        for r in responses
        for point in zip(r.concentrations, r.open_probability, strict=True)
    )
    numbers = {"ec50_molar": float, "hill_slope": float}
    return {
        "dose_response": table("dose_response", rows).astype(numbers),
        "dose_response_curves": table("dose_response_curves", points),
    }
