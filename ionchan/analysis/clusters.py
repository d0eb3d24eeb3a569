"""A record's clusters or bursts and its gating modes, and the specs with which to fit the modes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.methods import counted, record_sentences
from ionchan.analysis.result import Drawn, flagged
from ionchan.analysis.stability import drift_words, simulated_runs
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanError, located
from ionchan.base.notices import as_notice, note, warning
from ionchan.base.tables import Summary, readable
from ionchan.base.units import format_time
from ionchan.experiment.experiment import (
    Experiment,
    conditions_of,
    heading_of,
    place_of,
    record_of,
)
from ionchan.experiment.record import Record, openings_of
from ionchan.experiment.selection import Selection
from ionchan.fitting.guesses.records import Choices, Draft, with_clusters
from ionchan.model.editing import with_modes
from ionchan.records.clusters import Openings
from ionchan.records.dead_time import changes
from ionchan.records.modes import FEWEST_OPENINGS, SHORTEST_LIFE, Modes, find_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODAL = "modal.toml"

_MOST_PRINTED = 30
_SIMULATED_DWELLS = 100_000
_FEWEST_BURSTS = 100
_TIMES = ("duration", "mean_open", "mean_closed", "lifetime")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Clusters(Drawn):
    """The clusters or bursts of one record, and its gating modes. `Problem.clusters` returns one.

    Times are in seconds, and dwells are apparent ones. Gaps between clusters enter no figure.

    Attributes
    ----------
    clusters : DataFrame
        Each one's ``start`` on the record's clock, ``duration``, ``openings``, ``popen``,
        ``mean_open``, ``mean_closed`` and mean ``amplitude``; whether it has ``stacked`` openings;
        its main ``mode`` (0 if it is of several channels); and whether it is ``selected``.
    modes : DataFrame
        By rising ``popen``: the mean dwells, the ``share`` of the time, the number of ``visits``,
        and the ``lifetime``, which is the time in the mode for each switch out of it.
    stretches : DataFrame
        The ``start``, ``duration`` and ``mode`` of each visit to a mode.
    t_crit : float or None
        The closing that ends a cluster.
    drift : dict or None
        If there is a rundown, the factors by which ``open`` and ``closed`` times change over it.
    modal : Problem or None
        If there are modes, the problem with a copy of its mechanism for each. Its names end in
        ``_m1``, ``_m2`` and so on, and its rates of switching are ``switch_1_2`` and so on.
    """

    conditions: str
    clusters: pd.DataFrame
    modes: pd.DataFrame
    stretches: pd.DataFrame
    t_crit: float | None
    drift: dict[str, float] | None
    modal: Experiment | None
    _experiment: Experiment
    _number: int
    _openings: Openings
    _modes: Modes
    _predicted: pd.DataFrame | None

    _FIGURE = "clusters.png"
    _TABLES: ClassVar[dict[str, str]] = {
        name: f"{name}.csv" for name in ("clusters", "modes", "stretches")
    }

    def save(self, folder: str | Path) -> None:
        """Write the tables, figures and methods and, if there are modes, specs that fit them.

        Parameters
        ----------
        folder : str or Path
            Where to write. ``mode-N.toml`` selects one mode, and ``modal.toml`` is `modal`.
        """
        super().save(folder)
        if len(self.modes) < 2:
            return
        record = self._experiment.records[self._number - 1]
        for mode in self.modes.index:
            files.refuse_overwrite(path := Path(folder, f"mode-{mode}.toml"), self._inputs)
            replace(self._experiment, records=[_in_mode(record, mode)]).save(path)
        if self.modal is not None:
            files.refuse_overwrite(Path(folder, MODAL), self._inputs)
            self.modal.save(Path(folder, MODAL))

    def figure(self) -> "Figure":
        """A new figure of each cluster's Popen, mean dwells and amplitude."""
        from ionchan.plots.clusters import clusters_figure

        return clusters_figure(self.clusters, self.conditions)

    def _figures(self) -> dict[str, "Figure"]:
        from ionchan.plots.clusters import bursts_figure, modes_figure

        timing = self._experiment.records[self._number - 1].timing
        return {
            self._FIGURE: self.figure(),
            "bursts.png": bursts_figure(self.clusters, self._predicted, timing, self.conditions),
            "modes.png": modes_figure(self._openings, self._modes.labels, timing, self.conditions),
        }

    def summary(self) -> Summary:
        """The modes, and the clusters or, if they are many, their quartiles."""
        table, modes = self.clusters, len(self.modes)
        facts = {
            "Conditions": self.conditions,
            "t_crit": "none" if self.t_crit is None else format_time(self.t_crit),
            "Clusters": f"{len(table):,}, with {counted(table['openings'].sum(), 'opening')}",
            "Stacked": f"{table['stacked'].sum():,} of them",
            "Modes": f"{modes}, with {self._modes.switches:,} switches" if modes > 1 else "1",
            "Rundown": "none seen" if self._modes.drift is None else drift_words(self._modes.drift),
        }
        if not self._modes.sought:
            facts |= {"Modes": "not sought", "Rundown": "not sought"}
        table = table.dropna(axis=1, how="all").rename(columns={"start": "start (s)"})
        if table["selected"].all():
            table = table.drop(columns="selected")
        heading = "Clusters"
        if len(table) > _MOST_PRINTED:
            numbers = table.drop(columns=["start (s)", "mode"]).select_dtypes("number")
            heading, table = "Over all clusters", numbers.describe().iloc[1:]
        tables = {"Modes": _in_ms(self.modes), heading: _in_ms(table)}
        return Summary(self.title or "Clusters and modes", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        return {"record": self._number, "t_crit": self.t_crit, "drift": self.drift}

    def _methods(self) -> Iterator[str]:
        yield from record_sentences([self._experiment.records[self._number - 1]])
        yield (
            f"For each of {counted(len(self.clusters), 'cluster')}, Popen was the open time over "
            "the time from the start of its first opening to the end of its last."
        )
        if self._modes.sought:
            yield (
                "Gating modes were sought with a hidden Markov model (Rabiner 1989) of successive "
                f"open and closed times. A mode had to last {SHORTEST_LIFE} openings on average, "
                "and to fit better than in records shuffled in short blocks. A smooth drift was "
                f"compared with modes by BIC (Schwarz 1978). This gave "
                f"{counted(len(self.modes), 'mode')} and {'a' if self.drift else 'no'} drift."
            )


def clusters_of(experiment: Experiment, number: int, share: Iterable[str] = ()) -> Clusters:
    """See `Problem.clusters`."""
    record, notes = record_of(experiment, number), []
    with located(place_of(experiment, number)):
        openings = openings_of(record)
        is_whole = record.t_crit is None and record.select is None
        if is_whole and (draft := with_clusters(Draft(record), Choices())) is not None:
            record, openings = draft.record, openings_of(draft.record)
            records = list(experiment.records)
            records[number - 1] = record
            experiment = replace(experiment, records=records)
            text = (
                "The record has no t_crit, but its openings come in clusters, so "
                f'"{format_time(record.t_crit or 0)}" was taken. Put that in the spec as its '
                "t_crit, to select among these clusters."
            )
            notes.append(note("t-crit-chosen", text))
        kept = (
            np.ones(len(openings), bool) if record.select is None else record.select.kept(openings)
        )
    modes = find_modes(openings)
    table = openings.table()
    counts = np.zeros((len(table), modes.count + 1))
    np.add.at(counts, (openings.cluster, modes.labels), 1)
    table["mode"] = counts.argmax(axis=1)
    table["selected"] = np.bincount(openings.cluster, kept) > 0
    stretches = _stretches(openings, modes)
    by_mode, predicted = _mode_table(openings, modes, stretches), _predicted(experiment, number)
    shared, modal = [share] if isinstance(share, str) else list(share), None
    try:
        modal = _modal(experiment, by_mode, shared) if modes.count > 1 else None
    except InputError as error:
        if shared:
            raise
        notes.append(flagged(warning("no-modal-mechanism", f"{MODAL} is not written: {error}")))
    return Clusters(
        **heading_of(experiment, number),
        notes=(*notes, *_notes(record, table, modes, predicted is not None)),
        clusters=table,
        modes=by_mode,
        modal=modal,
        stretches=stretches,
        t_crit=record.timing.t_crit,
        drift=modes.drift and dict(zip(("open", "closed"), modes.drift, strict=True)),
        _experiment=experiment,
        _number=number,
        _openings=openings,
        _modes=modes,
        _predicted=predicted,
    )


def _modal(experiment: Experiment, modes: pd.DataFrame, shared: list[str]) -> Experiment:
    """Its starting values follow the modes' mean dwells and their visits."""
    means = modes[["mean_open", "mean_closed"]]
    speeds = (means.mul(modes["openings"] / modes["openings"].sum(), axis=0).sum() / means).fillna(
        1
    )
    switching = (modes["visits"] / modes["duration"]).tolist()
    mechanism = with_modes(experiment.mechanism, speeds.to_numpy().tolist(), switching, shared)
    records = [_in_mode(record, None) for record in experiment.records]
    return replace(experiment, mechanism=mechanism, records=records)


def _in_mode(record: Record, mode: int | None) -> Record:
    """With its other criteria kept."""
    select = replace(record.select or Selection(), mode=mode)
    if mode is not None:
        record = replace(record, keep_unfinished=False)
    return replace(record, select=select if select.as_table() else None)


def _stretches(openings: Openings, modes: Modes) -> pd.DataFrame:
    """A stretch runs on through a gap if the mode is the same on both sides."""
    begins = changes(modes.labels)
    ends = (openings.start + openings.open + openings.closed)[np.roll(begins, -1)]
    start = openings.start[begins]
    table = pd.DataFrame({"start": start, "duration": ends - start, "mode": modes.labels[begins]})
    table = table[table["mode"] > 0]
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="stretch"))


def _mode_table(openings: Openings, modes: Modes, stretches: pd.DataFrame) -> pd.DataFrame:
    table = openings.totals(modes.labels).iloc[1:].rename_axis("mode")
    order = stretches["mode"].to_numpy()
    order = order[changes(order)]
    visits, exits = (np.bincount(x, minlength=modes.count + 1)[1:] for x in (order, order[:-1]))
    return table[["popen", "mean_open", "mean_closed"]].assign(
        share=table["duration"] / table["duration"].sum(),
        lifetime=table["duration"] / np.where(exits > 0, exits, np.nan),
        visits=visits,
        openings=table["openings"],
        duration=table["duration"],
    )


def _predicted(experiment: Experiment, number: int) -> pd.DataFrame | None:
    """Bursts simulated from the mechanism, if it is meant to explain how they end."""
    record = record_of(experiment, number)
    if record.vectors != "chs":
        return None
    try:
        chain = conditions_of(experiment, number)[0]
        table = openings_of(simulated_runs(record, chain, [_SIMULATED_DWELLS + 1])).table()
    except IonchanError:
        return None
    return table if len(table) >= _FEWEST_BURSTS else None


def _notes(record: Record, table: pd.DataFrame, modes: Modes, predicted: bool) -> Iterator[str]:
    yield from (note(as_notice(text).code, text[0].upper() + text[1:]) for text in record.notes)
    if record.t_crit is None:
        text = "There is no t_crit, so only unusable dwells and the ends of segments end a cluster."
        yield note("no-t-crit", text)
    if not modes.sought:
        text = (
            f"modes were not sought. That needs {FEWEST_OPENINGS} openings in clusters of one "
            "channel, without stacked openings."
        )
        yield flagged(warning("modes-not-sought", text))
    elif left := int((table["mode"] == 0).sum()):
        text = f"Mode 0 is {counted(left, 'cluster')} with many stacks, left out of the modes."
        yield note("stacked-clusters", text)
    if modes.count > 1:
        text = f"To fit one mode, use mode-N.toml or select = {{ mode = N }}; to fit all, {MODAL}."
        if modes.switches < modes.count:
            text += " No mode returns, so the change may be a lasting one, as in rundown."
        yield note("modes", text)
    if modes.drift is not None:
        text = (
            "the record drifts, so no steady mechanism describes all of it. Keep a steady part, "
            'as in select = { time = ["0 s", "30 s"] }.'
        )
        yield flagged(warning("rundown", text))
    if predicted:
        text = "The bursts are drawn beside the mechanism's. Give a fit's folder for fitted values."
        yield note("predicted-bursts", text)


def _in_ms(table: pd.DataFrame) -> pd.DataFrame:
    return readable(table.rename(columns={name: f"{name}_s" for name in _TIMES}))
