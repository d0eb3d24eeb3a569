"""The tables of what a mechanism predicts under one record's conditions."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.result import Drawn
from ionchan.base import units
from ionchan.base.errors import ComputationError, InputError, IonchanError, located
from ionchan.base.notices import note
from ionchan.base.tables import Summary, readable
from ionchan.base.units import Quantity, format_time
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
from ionchan.prediction.moments import DwellMoments, classes_of, dwell_moments
from ionchan.prediction.steady import (
    RAREST_GAP,
    adjacent_open_means,
    bursts,
    components,
    dwell_curves,
    is_markov,
    mean_lifetimes,
    occupancies,
    open_probability,
    round_times,
    views,
)
from ionchan.records import DeadTime
from ionchan.records.sampling import Timing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_LAGS = 3

COLUMNS = {
    "states": (["state"], ["class", "occupancy", "mean_lifetime_s"]),
    "classes": (["class"], ["level", "occupancy", "apparent_occupancy"]),
    "moments": (["view", "class"], ["mean_s", "sd_s", "skewness"]),
    "components": (["class", "component"], ["time_constant_s", "area"]),
    "correlations": (["view", "lag"], []),
    "adjacent": (
        ["view", "range"],
        ["closed_from_s", "closed_to_s", "share", "open_before_s", "open_after_s"],
    ),
    "bursts": (["view"], ["openings", "length_s", "open_time_s"]),
    "dose_response": (
        ["ligand"],
        ["ec50_molar", "hill_slope", "baseline", "extreme", "saturation", "monotonic"],
    ),
    "dose_response_curves": (["ligand", "concentration_molar"], ["open_probability"]),
    "curves": (["class", "time_s"], []),
    "relaxation": (["time_s"], []),
    "first_latency": (["time_s"], []),
}
"""Each table's index and columns. Where none are listed, the table brings its own."""

_LAGS = 10
_RAREST_RANGE = 1e-4


def table(name: str, rows: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """The table called ``name``, from rows that start with its index."""
    index, columns = COLUMNS[name]
    return pd.DataFrame(list(rows), columns=index + columns).set_index(index)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction(Drawn):
    """What a mechanism predicts under one record's conditions. See `Problem.predict`.

    A table that does not apply is empty, and ``notes`` say why. A table's ``view`` is ``"ideal"``,
    with nothing missed, or ``"apparent"``, at the dead time. Columns end in their SI unit.

    Attributes
    ----------
    open_probability, apparent_open_probability : float or None
        Those of one channel in the steady state, if there is such a state.
    states, classes : DataFrame
        Each state's occupancy and mean lifetime; each class's level and shares of the time.
    moments : DataFrame
        The mean, standard deviation and skewness of dwells, by view and class.
    components : DataFrame
        The ideal time constants and areas of each class whose states are all Markov.
    correlations : DataFrame
        By view and lag: ``open_closed`` at lag 1 is between an opening and the next closing.
    adjacent, bursts : DataFrame
        By view: the mean opening beside the closings in each range; the mean burst at ``t_crit``.
    dose_response, dose_response_curves : DataFrame
        By ligand: the EC50, Hill slope and limits of the open probability; the whole curve.
    curves : DataFrame
        Densities and survivor functions, by class and time.
    relaxation, first_latency : DataFrame
        By time after a jump: the open probability and mean current; the first latency's curves.

    Examples
    --------
    >>> round(small.predict().open_probability, 3)
    0.167
    """

    conditions: str
    dead_time: DeadTime
    t_crit: float | None
    open_probability: float | None
    apparent_open_probability: float | None
    states: pd.DataFrame
    classes: pd.DataFrame = field(default_factory=pd.DataFrame)
    moments: pd.DataFrame
    components: pd.DataFrame
    correlations: pd.DataFrame
    adjacent: pd.DataFrame
    bursts: pd.DataFrame
    dose_response: pd.DataFrame
    dose_response_curves: pd.DataFrame
    curves: pd.DataFrame
    relaxation: pd.DataFrame = field(default_factory=pd.DataFrame)
    first_latency: pd.DataFrame = field(default_factory=pd.DataFrame)

    _FIGURE = "predictions.png"
    _TABLES: ClassVar[dict[str, str]] = {name: f"{name}.csv" for name in COLUMNS}

    def _methods(self) -> Iterator[str]:
        yield (
            f"Distributions were calculated from the mechanism ({self.conditions}), with events "
            f"briefer than {self.dead_time} missed (Hawkes, Jalali & Colquhoun 1990)."
        )

    def summary(self) -> Summary:
        facts = {"Conditions": self.conditions, "Dead time": str(self.dead_time)}
        if self.open_probability is not None:
            facts["Open probability"] = f"{self.open_probability:.4g}"
            facts["Apparent open probability"] = f"{self.apparent_open_probability:.4g}"
        if len(self.relaxation):
            chance = self.relaxation["open_probability"]
            if chance.max() > 1.01 * max(chance.iloc[0], chance.iloc[-1]):
                peak = format_time(float(f"{chance.idxmax():.2g}"))
                facts["Peak open probability"] = f"{chance.max():.3g}, at {peak} after the jump"
        correlations = self.correlations.query(f"lag <= {_PRINTED_LAGS}")
        if many := len(self.classes) > 2:
            own = {f"{side}_{side}": side for side in self.classes.index}
            correlations = correlations[list(own)].rename(columns=own)
        tables = {
            "After the jump": _at_round_times(self.relaxation),
            "Share of sweeps that have opened": _at_round_times(
                1 - self.first_latency.filter(like="_survivor").rename(columns=_view)
            ),
            "States": self.states,
            "Classes": self.classes if many else self.classes[:0],
            "Dwell times": self.moments,
            "Exponential components of ideal dwell times": self.components,
            "Correlation of a dwell with the 1st, 2nd and 3rd after it": correlations,
            "Mean opening beside the closings in each range": self.adjacent,
            f"Mean burst, with a t_crit of {format_time(self.t_crit or 0)}": self.bursts,
            "Open probability against concentration": self.dose_response,
        }
        shown = {heading: readable(rows) for heading, rows in tables.items() if len(rows)}
        return Summary(self.title or "Predictions of a channel mechanism", facts, shown, self.notes)

    def figure(self) -> "Figure":
        from ionchan.plots.predictions import prediction_figure

        tables = {name: getattr(self, name) for name in COLUMNS}
        details = f"{self.conditions}; dead time {self.dead_time}"
        return prediction_figure(tables, self.title, details)

    def _facts(self) -> dict[str, Any]:
        return {
            "dead_time": vars(self.dead_time),
            "t_crit": self.t_crit,
            "open_probability": self.open_probability,
            "apparent_open_probability": self.apparent_open_probability,
        }


def _view(column: str) -> str:
    return column.partition("_")[0]


def _at_round_times(curves: pd.DataFrame) -> pd.DataFrame:
    """The rows at 1, 3, 10, 30 … in some unit, and the last, under those times in words."""
    if not len(curves):
        return curves
    times = curves.index.intersection(round_times(0, curves.index[-1])).append(curves.index[-1:])
    return curves.loc[times].round(7).rename(index=format_time)


def predict(experiment: Experiment, number: int, t_crit: Quantity | None) -> Prediction:
    """The predictions under the conditions of the record with this number.

    Bursts end at ``t_crit``, or else at the record's own.
    """
    mechanism, record = mechanism_of(experiment, number), record_of(experiment, number)
    timing, notes = record.timing, list(record.notes)
    if t_crit is not None:
        asked = Record(dead_time=record.dead_time, t_crit=t_crit, sampling=timing.sampling)
        timing, notes = asked.timing, list(asked.notes)
    if record.recorder is not None:
        text = "Apparent quantities allow for the dead time, and not for filter or noise."
        notes.append(note("recorder-not-predicted", text))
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
    return Prediction(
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
        text = (
            "The mean current takes each level's number as its amplitude. For a current in your "
            "own unit, give each class an amplitude under [classes]."
        )
        notes.append(note("no-amplitudes", text))
    if can_open_first(chain):
        found["first_latency"] = first_latencies(chain, dead_time)
    else:
        text = "There is no first latency: no sweep starts closed and then opens."
        notes.append(note("no-first-latency", text))
    return found


def _steady_chain(mechanism: Mechanism, record: Record, notes: list[str]) -> Chain | None:
    conditions = record.concentrations, record.voltage
    try:
        return lay_out(mechanism, *conditions, channels=record.n_channels).chain()
    except InputError:
        text = "The channel does not keep opening and closing, so it has no steady dwells."
        notes.append(note("no-steady-state", text))
        return None


def _responses(mechanism: Mechanism, record: Record, notes: list[str]) -> dict[str, pd.DataFrame]:
    responses = []
    for ligand in mechanism.ligands:
        try:
            response = dose_response(mechanism, ligand, record.concentrations, record.voltage)
        except IonchanError as reason:
            text = f"There is no open-probability curve for {ligand}: {reason}"
            notes.append(note("no-dose-response", text, ligand))
            continue
        responses.append(response)
        if response.ec50 is None:
            text = f"The open probability does not depend on {ligand}, so it has no EC50."
            notes.append(note("no-ec50", text, ligand))
        elif not response.monotonic:
            text = (
                f"The open probability both rises and falls with {ligand}. Its EC50 and Hill slope "
                f"are taken where it first gets half way from {response.baseline:.4g} to "
                f"{response.extreme:.4g}, and do not describe the whole curve."
            )
            notes.append(note("non-monotonic-response", text, ligand))
        elif response.extreme < response.baseline:
            text = f"The open probability falls with {ligand}, so its EC50 is an IC50."
            notes.append(note("inhibitory-ligand", text, ligand))
    if len(mechanism.ligands) > 1:
        text = "On each ligand's curve, the others stay at the record's concentrations."
        notes.append(note("other-ligands-held", text))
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


def steady_tables(
    mechanism: Mechanism, chain: Chain, timing: Timing, notes: list[str]
) -> dict[str, Any]:
    """Fields of a prediction, by name. What they leave out is added to ``notes``."""
    layout, dead_time = chain.layout, timing.dead_time
    moments = {view: dwell_moments(chain, limits) for view, limits in views(dead_time).items()}
    curves = dwell_curves(chain, dead_time)
    levels = dict(zip(layout.classes, layout.levels, strict=True))
    found = {
        "open_probability": open_probability(layout.single.chain()),
        "apparent_open_probability": moments["apparent"].open_probability(),
        "states": state_table(mechanism, chain, notes),
        "classes": table(
            "classes",
            (
                (c, levels[c], *(of.occupancy(c) for of in moments.values()))
                for c in classes_of(layout)
            ),
        ),
        "moments": _moments(moments),
        "components": _components(chain, notes),
        "correlations": _correlations(moments),
        "curves": curves,
    }
    if layout.channels > 1:
        text = (
            f"States and open probabilities are those of one channel. Dwells and bursts are those "
            f"of the patch of {layout.channels}."
        )
        notes.append(note("several-channels", text))
    if layout.levels[0] == 0:
        found["adjacent"] = _adjacent(chain, dead_time, curves.loc[layout.classes[0]])
        found["bursts"] = _bursts(chain, timing, notes)
    return found


def state_table(mechanism: Mechanism, chain: Chain, notes: list[str]) -> pd.DataFrame:
    """Those of one channel. Sweeps have no occupancies."""
    layout = chain.layout.single
    single, steady = layout.chain(), layout.start is None
    shares = occupancies(single) if steady else np.full(len(layout.states), math.nan)
    visited = dict(
        zip(layout.states, zip(shares, mean_lifetimes(single), strict=True), strict=True)
    )
    if unvisited := [state.name for state in mechanism.states if state.name not in visited]:
        cause = "For want of a ligand" if steady else "From this start"
        text = f"{cause}, the channel never visits {', '.join(unvisited)}."
        notes.append(note("unvisited-states", text, *unvisited))
    rows = ((s.name, s.kind, *visited.get(s.name, (0.0, math.nan))) for s in mechanism.states)
    return table("states", rows)


def _moments(moments: dict[str, DwellMoments]) -> pd.DataFrame:
    rows = (
        (view, side, of.mean(side), of.sd(side), of.skewness(side))
        for view, of in moments.items()
        for side in classes_of(of.layout)
    )
    return table("moments", rows)


def _components(chain: Chain, notes: list[str]) -> pd.DataFrame:
    rows = []
    for side in classes_of(chain.layout):
        lacking = f"The ideal {side} times are given no time constants or areas, because"
        if not is_markov(chain, side):
            text = f"{lacking} the {side} states are not all Markov."
            notes.append(note("no-components", text, side))
            continue
        try:
            found = components(chain, side)
        except ComputationError as reason:
            text = f"{lacking} {reason}. Their curves and moments are not affected."
            notes.append(note("no-components", text, side))
            continue
        pairs = zip(found.time_constants, found.areas, strict=True)
        rows += [(side, number, *pair) for number, pair in enumerate(pairs, start=1)]
    return table("components", rows)


def _correlations(moments: dict[str, DwellMoments]) -> pd.DataFrame:
    sides = classes_of(moments["ideal"].layout)
    frames = {
        view: pd.DataFrame(
            {f"{a}_{b}": of.correlations(a, b, _LAGS) for a in sides for b in sides},
            range(1, _LAGS + 1),
        )
        for view, of in moments.items()
    }
    return pd.concat(frames, names=["view", "lag"])


def _adjacent(chain: Chain, dead_time: DeadTime, closed: pd.DataFrame) -> pd.DataFrame:
    """For ranges that end at 1, 3, 10, 30 … in some unit, and that cover every closing."""
    rows = []
    for view, limits in views(dead_time).items():
        beyond = closed[f"{view}_survivor"]
        times = beyond.index[(beyond < 0.99) & (beyond > _RAREST_RANGE)]
        edges = [limits.closed, *round_times(times.min(), times.max()), np.inf]
        ranges = np.column_stack([edges[:-1], edges[1:]])
        means = adjacent_open_means(chain, limits, ranges)
        numbers = np.column_stack([ranges, means.probability, means.before, means.after])
        rows += [(view, number, *row) for number, row in enumerate(numbers, start=1)]
    return table("adjacent", rows)


def _bursts(chain: Chain, timing: Timing, notes: list[str]) -> pd.DataFrame:
    rows = []
    if timing.t_crit is None:
        notes.append(note("no-bursts", "Bursts need a t_crit, and none is given."))
    else:
        for view, limits in views(timing.dead_time).items():
            if (burst := bursts(chain, limits, timing.t_crit)) is not None:
                rows.append((view, *astuple(burst)))
                continue
            text = (
                f"No {view} bursts are given: less than {RAREST_GAP:g} of {view} closings outlast "
                f"the t_crit of {units.format_time(timing.t_crit)}."
            )
            notes.append(note("no-bursts", text))
    return table("bursts", rows)
