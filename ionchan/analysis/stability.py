"""Modes and rundown as causes of a misfit, and the bias of choosing clusters by their Popen."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ionchan.base.errors import IonchanError, IonchanWarning
from ionchan.base.job import Job
from ionchan.base.notices import Notice, warning
from ionchan.experiment.experiment import Experiment, layouts_of
from ionchan.experiment.record import Record, openings_of
from ionchan.experiment.selection import Selection
from ionchan.fitting.estimate import Estimate
from ionchan.fitting.fit import FitSettings, fit
from ionchan.likelihood.design import Design
from ionchan.model.chain import Chain
from ionchan.records import DwellLists
from ionchan.records.clusters import Openings
from ionchan.records.modes import FEWEST_OPENINGS, Modes, find_modes, slow_variance

_SLIGHT = 0.05
"""A slow variance below this moves the mean dwells by too little to explain a misfit."""
_SIMULATED_DWELLS = 40_000
_STEADY_SHARE = 1 / 3
"""The share of a drifting record's openings that is taken for a steady part."""


def drift_words(drift: tuple[float, float]) -> str:
    """Such as "closed times lengthen 4-fold"."""
    return " and ".join(
        f"{kind} times {'lengthen' if factor > 1 else 'shorten'} {max(factor, 1 / factor):.2g}-fold"
        for kind, factor in zip(("open", "closed"), drift, strict=True)
        if max(factor, 1 / factor) > 1.2
    )


def instability_warnings(experiment: Experiment, *, fitted: bool = True) -> list[Notice]:
    """One for each record with modes or rundown, unless a ``fitted`` mechanism has them too."""
    found = []
    for number, openings, modes in _unstable(experiment, fitted):
        if modes.count > 1:
            popen = openings.totals(modes.labels)["popen"].iloc[1:]
            text = (
                f"its fitted dwells show {modes.count} gating modes, with a Popen of "
                f"{', '.join(f'{p:.2f}' for p in popen)}. One mode's mechanism cannot describe "
                "them: its rates are averages, and its states may look non-exponential or too few. "
                f"`ionchan clusters --record {number}` shows them, and writes specs to fit them."
            )
            found.append(warning("modes", text).about(f"record {number}"))
        if modes.drift is not None:
            text = (
                f"there is rundown or drift: over the record, {drift_words(modes.drift)}. No "
                "steady mechanism describes that. Keep a steady part, as in select = { time = "
                f'["0 s", "30 s"] }}. `ionchan clusters --record {number}` shows it.'
            )
            found.append(warning("rundown", text).about(f"record {number}"))
    return found


def steady_parts(experiment: Experiment) -> Experiment:
    """With each unstable record cut down to its commonest mode, or to the start of its drift."""
    records = list(experiment.records)
    for number, _, _ in _unstable(experiment, True):
        record = replace(records[number - 1], keep_unfinished=False)
        # A select counts modes in the whole record, and not only in the dwells that are fitted.
        select, openings = record.select or Selection(), openings_of(record)
        modes, kept = find_modes(openings), select.kept(openings)
        if modes.count > 1:
            select = replace(select, mode=int(np.bincount(modes.labels, kept)[1:].argmax()) + 1)
        if modes.drift is not None:
            # Excluded, since a select would drop the whole of a cluster that goes on beyond it.
            end = float(np.quantile(openings.start[kept], _STEADY_SHARE))
            record = replace(record, exclude=(*record.exclude, (end, np.inf)))
        records[number - 1] = replace(record, select=select if select.as_table() else None)
    return replace(experiment, records=records)


def _unstable(experiment: Experiment, fitted: bool) -> Iterator[tuple[int, Openings, Modes]]:
    """The records of one channel whose fitted dwells vary slowly, and more than the mechanism's."""
    for number, record in enumerate(experiment.records, start=1):
        if record.n_channels > 1 or record.start or isinstance(record.intervals, DwellLists):
            continue
        try:
            openings = openings_of(record.replicate(record.intervals))
            if record.drop_stacked:
                single = np.bincount(openings.cluster, openings.stacked) == 0
                openings = openings.taken(single[openings.cluster])
            if len(openings) < FEWEST_OPENINGS or (seen := slow_variance(openings)) < _SLIGHT:
                continue
            modes = find_modes(openings)
            if fitted and modes.count > 1 and modes.drift is None:
                chain = layouts_of(experiment)[number - 1].chain()
                own = simulated_runs(record, chain, [_SIMULATED_DWELLS + 1])
                if slow_variance(openings_of(own)) > seen / 2:
                    continue
        except IonchanError:  # A record with no whole opening, or a mechanism too fast to simulate.
            continue
        if modes.count > 1 or modes.drift is not None:
            yield number, openings, modes


def simulated_runs(record: Record, chain: Chain, sizes: ArrayLike) -> Record:
    """Runs of so many dwells under a record's conditions, with no recorder."""
    plain = replace(record.replicate(), recorder=None, keep_unfinished=False, drop_stacked=False)
    design = Design(plain, "runs", np.asarray(sizes), int(np.sum(sizes)))
    design.check_affordable(chain)
    return design.simulated(chain, np.random.default_rng(0))


def selection_warnings(estimate: Estimate, job: Job) -> list[Notice]:
    """If clusters were chosen by Popen, how far that moves the rates of a channel like the fit's.

    Clusters are simulated from the fit, and fitted with and without the choice.
    """
    problem = estimate.problem
    if not any(record.select and record.select.popen for record in problem.records):
        return []
    advice = "Prefer select = { mode = N }, or a modal mechanism: `ionchan clusters` writes both."
    try:
        with warnings.catch_warnings(action="ignore", category=IonchanWarning):
            whole, chosen = (
                fit(replace(problem, records=records), FitSettings(starts=1), job.quiet())
                for records in zip(*_with_and_without(problem), strict=True)
            )
        shifts = (chosen.params / whole.params - 1)[whole.bse.notna() & chosen.bse.notna()]
        name = (shifts * whole.params / estimate.bse).abs().dropna().idxmax()
    except (IonchanError, ValueError):
        text = f"choosing clusters by Popen biases the rates, by an amount not known here. {advice}"
        return [warning("selection-bias", text)]
    errors = abs(shifts[name]) * estimate.params[name] / estimate.bse[name]
    if errors < 0.5:
        return []
    text = (
        "choosing clusters by Popen biases the rates. In clusters simulated from this fit, that "
        f"choice moves {name} by {shifts[name]:+.0%}, or {errors:.1f} standard errors. That is a "
        f"lower limit, since the fit is biased already. {advice}"
    )
    return [warning("selection-bias", text, name)]


def _with_and_without(problem: Experiment) -> Iterator[tuple[Record, Record]]:
    """For each record, a long replicate, and the same after the choice by Popen."""
    for record, layout in zip(problem.records, layouts_of(problem), strict=True):
        if record.select is None or record.select.popen is None:
            yield record, record
            continue
        sizes = 2 * np.bincount(openings_of(record).cluster) - 1
        if record.vectors == "chs":  # The mechanism ends its own bursts.
            sizes = sizes.sum(keepdims=True) | 1
        sizes = np.tile(sizes, max(4, _SIMULATED_DWELLS // sizes.sum()))
        whole = simulated_runs(record, layout.chain(), sizes)
        others = replace(record.select, time=None, mode=None)
        unchosen = replace(others, popen=None)
        yield (
            replace(whole, select=unchosen if unchosen.as_table() else None),
            replace(whole, select=others),
        )
