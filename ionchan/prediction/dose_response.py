"""The true open probability against the concentration of one ligand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.model.chain import lay_out
from ionchan.model.dose_response import Response
from ionchan.model.mechanism import Mechanism, parameters_of
from ionchan.model.parameters import SLOPE_UNIT


@dataclass(frozen=True, eq=False)
class DoseResponse:
    """An open-probability curve, with any other ligands and the voltage held.

    ``baseline`` and ``saturation`` are its limits at no ligand and at very much. ``extreme`` is its
    value furthest from the baseline, which for a ``monotonic`` curve is the saturation. ``ec50``
    is the lowest molar concentration that takes it half way there. ``hill_slope`` is the slope of
    the Hill plot at that point, and is negative if the curve falls. A flat curve has neither.
    """

    ligand: str
    baseline: float
    extreme: float
    saturation: float
    monotonic: bool
    ec50: float | None
    hill_slope: float | None
    concentrations: Floats = field(repr=False)
    """Molar concentrations that span all of the curve's change."""
    open_probability: Floats = field(repr=False)


def response_of(
    mechanism: Mechanism, ligand: str, concentrations: Mapping[str, float], voltage: float | None
) -> Response:
    """One channel's response to ``ligand``, with other ligands (M) and the voltage (V) held."""
    if ligand not in mechanism.ligands:
        raise InputError(f"there is no ligand '{ligand}'. {suggestion(ligand, mechanism.ligands)}")
    # This refuses conditions that are missing, or that leave the channel no steady state.
    visited = lay_out(mechanism, {**concentrations, ligand: 1.0}, voltage).states
    return Response.of(
        {state: mechanism.class_index[state] > 0 for state in visited},
        [rate for rate in mechanism.rates if {rate.source, rate.target} <= {*visited}],
        parameters_of(mechanism).names,
        ligand,
        concentrations,
        SLOPE_UNIT * (voltage or 0.0),
    )


def dose_response(
    mechanism: Mechanism, ligand: str, concentrations: Mapping[str, float], voltage: float | None
) -> DoseResponse:
    """The curve for ``ligand``, with other ligands (M) and the voltage (V) held."""
    response = response_of(mechanism, ligand, concentrations, voltage)
    coordinates = parameters_of(mechanism).coordinates()
    shape = response.shape(coordinates)
    grid, values = shape.grid, shape.values
    baseline, saturation = float(values[0]), float(values[-1])
    if shape.middle is None:
        shown = np.geomspace(1e-9, 1e-1, 9)
        flat = np.full(len(shown), baseline)
        return DoseResponse(ligand, baseline, baseline, baseline, True, None, None, shown, flat)

    extreme = float(response.at(coordinates, shape.peak)[0])
    change = abs(extreme - baseline)
    changing = np.flatnonzero(
        (np.maximum.accumulate(np.abs(values - baseline)) > 1e-3 * change)
        & (np.maximum.accumulate(np.abs(values - saturation)[::-1])[::-1] > 1e-3 * change)
    )
    shown = np.linspace(grid[changing[0]] - 1, grid[changing[-1]] + 1, 200)
    return DoseResponse(
        ligand=ligand,
        baseline=0.0 if baseline < 1e-9 * change else baseline,
        extreme=0.0 if extreme < 1e-9 * change else extreme,
        saturation=0.0 if saturation < 1e-9 * change else saturation,
        monotonic=shape.monotonic,
        ec50=math.exp(shape.middle),
        # For a response y from 0 to 1, the slope of log(y / (1 − y)) at y = 1/2 is 4 y′.
        hill_slope=4 * response.slope(coordinates, shape.middle) / change,
        concentrations=np.exp(shown),
        open_probability=response.at(coordinates, shown),
    )
