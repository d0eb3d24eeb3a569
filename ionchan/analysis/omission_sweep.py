"""What a range of dead times hides: the exact theory, beside one simulated record."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ionchan.analysis.result import Drawn
from ionchan.base.errors import ComputationError, InputError, check_whole
from ionchan.base.notices import note
from ionchan.base.tables import Summary, readable
from ionchan.experiment.record import Record
from ionchan.model.chain import Chain
from ionchan.model.elements import SIDES
from ionchan.omission.dwells import equilibrium_curve
from ionchan.prediction.moments import dwell_moments
from ionchan.prediction.steady import dwell_curves
from ionchan.records import DeadTime, Intervals
from ionchan.records.dead_time import IDEAL, DeadTimeLike
from ionchan.records.sampling import Timing
from ionchan.records.values import MAX_INTERVALS
from ionchan.simulation.paths import Seed, generator, simulate
from ionchan.simulation.recording import record_steady

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MULTIPLES = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3)
_INDEX = ["open_dead_time_s", "closed_dead_time_s"]
_BATCHES = 30
_LEAST_COUNT = 5 * _BATCHES


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OmissionSweep(Drawn):
    """What each dead time hides, in tables with a row for each.

    `Problem.omission` returns one.

    Attributes
    ----------
    conditions : str
        The record and its conditions, in words.
    theory : DataFrame
        The exact values, with a row for each dead time. Columns that end in ``_s`` are seconds.
    simulated : DataFrame
        From one record, and missing (NaN) where a dead time leaves too few dwells of it. With a
        recorder, the columns ``recorded_...`` are the ``apparent_...`` ones as it gives them.
    simulated_se : DataFrame
        The Monte Carlo errors of `simulated`.
    dead_time : DeadTime
        The dead time of `curves`: the record's own if it was swept, or else a middle one.
    curves : DataFrame
        The ideal and apparent densities, per second, by class and time.
    sojourns : Intervals
        The simulated record, with nothing missed.
    """

    conditions: str
    theory: pd.DataFrame
    simulated: pd.DataFrame
    simulated_se: pd.DataFrame
    dead_time: DeadTime
    curves: pd.DataFrame
    sojourns: Intervals

    _FIGURE = "omission.png"
    _TABLES: ClassVar[dict[str, str]] = {
        "theory": "omission.csv",
        "simulated": "omission_simulated.csv",
        "simulated_se": "omission_simulated_se.csv",
        "curves": "omission_curves.csv",
    }

    def figure(self) -> "Figure":
        from ionchan.plots.omission import sweep_figure

        return sweep_figure(self)

    def _methods(self) -> Iterator[str]:
        yield (
            "Apparent dwells were calculated exactly at each dead time (Hawkes, Jalali & Colquhoun "
            f"1990), and checked by imposing it on {len(self.sojourns):,} simulated sojourns."
        )

    def summary(self) -> Summary:

        theory = self.theory.set_axis([_label(*times) for times in self.theory.index])
        first = theory.iloc[0]
        facts = {
            "Conditions": self.conditions,
            "True mean opening": f"{1e3 * first['true_mean_open_s']:.4g} ms",
            "True mean closing": f"{1e3 * first['true_mean_closed_s']:.4g} ms",
            "True open probability": f"{first['true_open_probability']:.4g}",
        }
        headings = {
            "Share of true sojourns missed, by dead time": "^missed",
            "Apparent dwells, by dead time": "^apparent",
            "True sojourns of both classes in one apparent dwell, by dead time": "^sojourns",
        }
        tables = {
            heading: readable(theory.filter(regex=pattern)) for heading, pattern in headings.items()
        }
        if len((recorded := self.simulated.filter(regex="^recorded")).columns):
            heading = "Apparent dwells simulated through the recorder, by dead time"
            tables[heading] = readable(recorded.set_axis(theory.index))
        return Summary(self.title or "What a dead time hides", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        return {"dead_time": vars(self.dead_time), "sojourns": len(self.sojourns)}


def sweep(
    chain: Chain,
    conditions: Record,
    /,
    dead_times: Iterable[DeadTimeLike] | None,
    sojourns: int,
    seed: Seed,
    **heading: Any,
) -> OmissionSweep:
    """See `Problem.omission`. ``conditions`` are those of the record that ``chain`` is under."""
    check_whole("sojourns", sojourns, 1000, MAX_INTERVALS)
    if chain.layout.start is not None or len(chain.layout.classes) > 2:
        raise InputError(
            "omission describes one channel with two classes, in the steady state. For sub-levels, "
            "several channels or sweeps, use predict, or measure the bias with study."
        )
    own, rng, recorder = conditions.timing.dead_time, generator(seed), conditions.recorder
    swept = _default_range(chain, own) if dead_times is None else _given(dead_times)
    theory, notes = {}, []
    if recorder is not None:
        step = conditions.timing.sampling
        swept = list(dict.fromkeys(Timing.placed(time, None, step).dead_time for time in swept))
        notes += [note("recorder", f"The recorder: {recorder}. {recorder.dead_time(step)}")]
        if step is not None:
            notes += [
                note("dead-time-placed", "Dead times are placed on half samples, where they act.")
            ]
    for dead_time in swept:
        try:
            theory[dead_time] = _theory(chain, dead_time)
        except ComputationError as error:
            if dead_times is not None or dead_time.open + dead_time.closed <= own.open + own.closed:
                raise
            notes.append(note("sweep-cut-short", f"The sweep stops short of {dead_time}: {error}"))
            break

    record = simulate(chain, IDEAL, sojourns, rng)
    measured = [_measured(record, dead_time) for dead_time in theory]
    if recorder is not None:
        seen = record_steady(chain, replace(conditions.replicate(), dead_time=IDEAL), sojourns, rng)
        for row, dead_time in zip(measured, theory, strict=True):
            found = _measured(seen, dead_time).items()
            row |= {k.replace("apparent", "recorded"): v for k, v in found if "apparent" in k}
    index = pd.MultiIndex.from_tuples([(d.open, d.closed) for d in theory], names=_INDEX)
    exact = pd.DataFrame(list(theory.values()), index)
    simulated, errors = (
        pd.DataFrame([{name: pair[i] for name, pair in row.items()} for row in measured], index)
        for i in range(2)
    )
    if simulated.isna().any(axis=None):
        text = (
            f"At some dead times, {sojourns:,} simulated sojourns leave too few apparent dwells to "
            "measure. The theory is not affected."
        )
        notes.append(note("too-few-dwells", text))
    shown = own if own in theory and own != IDEAL else list(theory)[len(theory) // 2]
    columns = [*exact.columns, *simulated.filter(regex="^recorded").columns]
    return OmissionSweep(
        **heading,
        theory=exact,
        simulated=simulated[columns],
        simulated_se=errors[columns],
        dead_time=shown,
        curves=dwell_curves(chain, shown),
        sojourns=record,
        notes=tuple(notes),
    )


def _label(open_time: float, closed_time: float) -> str:
    return str(DeadTime(open_time, closed_time))


def _default_range(chain: Chain, own: DeadTime) -> list[DeadTime]:
    """Up to three times the record's dead time or, if it has none, about the shorter mean dwell."""
    if own == IDEAL:
        shorter = min(map(dwell_moments(chain, IDEAL).mean, SIDES))
        own = DeadTime.of(float(f"{shorter / 3:.0e}"))
    times = [(own.open * multiple, own.closed * multiple) for multiple in _MULTIPLES]
    return [DeadTime(*pair) for pair in times]


def _given(dead_times: Iterable[DeadTimeLike]) -> list[DeadTime]:
    if isinstance(dead_times, str | dict) or not isinstance(dead_times, Iterable):
        raise InputError(f'dead_times is {dead_times!r}. Give a list, such as ["20 us", "50 us"].')
    distinct = set(map(DeadTime.of, dead_times))
    if not distinct:
        raise InputError('dead_times is empty. Give a list, such as ["20 us", "50 us"].')
    return sorted(distinct, key=lambda time: (time.open + time.closed, time.open))


def _theory(chain: Chain, dead_time: DeadTime) -> dict[str, float]:
    true, apparent = dwell_moments(chain, IDEAL), dwell_moments(chain, dead_time)
    row = {}
    for side in SIDES:
        limit = getattr(dead_time, side)
        detected = equilibrium_curve(chain, IDEAL, side, limit, "survivor", negligible=1e-12)
        row[f"missed_{side}"] = 1 - float(detected)
    for view, moments in [("true", true), ("apparent", apparent)]:
        row |= {f"{view}_mean_{side}_s": moments.mean(side) for side in SIDES}
        row[f"{view}_open_probability"] = moments.open_probability()
    return row | {f"sojourns_per_{side}": apparent.sojourns(side) for side in SIDES}


def _measured(record: Intervals, dead_time: DeadTime) -> dict[str, tuple[float, float]]:
    """The columns of `_theory` and their errors, by counting in an ideal record."""
    duration, is_open = record.duration, record.is_open
    detected = dead_time.detects(duration, is_open)
    seen = np.flatnonzero(detected)
    # The first apparent dwell may have begun before the record, and the last is unfinished.
    starts = seen[1:][is_open[seen[1:]] != is_open[seen[:-1]]]
    lengths = np.diff(np.append(0, duration.cumsum())[starts])
    counts, opens = np.diff(starts), is_open[starts[:-1]]

    row = {
        "true_open_probability": _ratio(duration * is_open, duration),
        "apparent_open_probability": _ratio(lengths * opens, lengths),
    }
    for side, true, apparent in [("open", is_open, opens), ("closed", ~is_open, ~opens)]:
        row[f"missed_{side}"] = _ratio(true & ~detected, true)
        row[f"true_mean_{side}_s"] = _ratio(duration * true, true)
        row[f"apparent_mean_{side}_s"] = _ratio(lengths * apparent, apparent)
        row[f"sojourns_per_{side}"] = _ratio(counts * apparent, apparent)
    return row


def _ratio(above: ArrayLike, below: ArrayLike) -> tuple[float, float]:
    """Σ above / Σ below, and its error from batches, which allows for correlated terms."""
    terms = np.array([above, below], dtype=float)
    if terms.shape[1] < _LEAST_COUNT:
        return math.nan, math.nan
    firsts = np.linspace(0, terms.shape[1], _BATCHES, endpoint=False).astype(int) // 2 * 2
    tops, bottoms = np.add.reduceat(terms, firsts, axis=1)
    ratio = tops.sum() / bottoms.sum()
    return ratio, (tops - ratio * bottoms).std(ddof=1) / bottoms.mean() / math.sqrt(_BATCHES)
