"""The records of a first spec: the user's choices, and what the data decide for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.base.notices import warning
from ionchan.base.units import format_time
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.fitting.mixture import best_of, fit_mixtures
from ionchan.model.elements import ConductanceClass
from ionchan.records import (
    DeadTime,
    DwellLists,
    Groups,
    Intervals,
    apparent_dwells,
    checks,
    form_groups,
    write,
)
from ionchan.records.summary import guess_dead_time

Files = Path | tuple[Path, Path]
"""One record: a file of intervals, or a list of open dwells and a list of closed dwells."""

RESTING = "rest"
"""The start that stands for the mechanism's resting state."""
STEADY = "none"
"""The start that says that segments follow no jump."""

_Value = TypeVar("_Value")
_FEW = 20
"""With fewer dwells than this, a level's rates are not worth fitting."""
_MOST_SKIPS = 0.25
"""Channels open one at a time: two seem to open together only by chance, within the dead time."""
_MOST_STACKING = 2.0
"""p0 p2 / p1² is at most 1/2 for independent channels, and far more for a brief sub-level."""
_DROPPED = "Groups that hold stacked openings are left out."
_RARELY_STACKED = 0.5
"""Clusters with stacked openings are left out if they hold no more than this share of dwells."""

_GAP, _LONE_GAP = 0.1, 0.5
"""The least time constant of the gaps between clusters, in seconds; and the same where there is
only one other component and no sign of a second channel, so that the clusters may be bursts."""
_GAP_SHARE, _FEWEST_GAPS = 0.05, 2
_TAIL, _MISSED_GAPS = 6.0, 0.1
"""t_crit is so many of the slowest time constant within clusters, and may miss so many gaps."""

_FEWEST_SWEEPS, _OPEN_STARTS = 5, 0.4
_SWEEP_PARTS = (0, 0.005, 0.02, 0.06, 0.2, 0.5, 1)
_UNSTEADY = 1e-3
"""The significance at which sweeps are taken to change with time."""


@dataclass(frozen=True)
class Source:
    """A record's ``files``, which a spec for predictions lacks.

    Dwells that were idealised from a trace bring the ``settings`` of their record and, if their
    levels are sub-conductances, those ``classes``. ``warnings`` are the idealiser's.
    """

    files: Files | None
    settings: Mapping[str, Any] = field(default_factory=dict)
    classes: Mapping[str, int] | None = None
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Choices:
    """The options of ``init``, in SI units. Where one is None, the data decide.

    A sequence holds one value for all the records, or one for each. ``concentrations`` has one for
    each ligand, under its name or else under "".
    """

    template: str | None = None
    mechanism: Path | None = None
    rate_set: int | None = None
    law: str = "exponential"
    ligand: str = "agonist"
    dead_time: DeadTime | None = None
    t_crit: Sequence[float | None] | None = None
    vectors: Sequence[str | None] = (None,)
    concentrations: Mapping[str, Sequence[float]] = field(default_factory=dict)
    voltage: Sequence[float | None] = (None,)
    channels: Sequence[int | None] = (None,)
    stacked: bool | None = None
    start: str | None = None
    recorder: Recorder | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    rows: Sequence[Mapping[str, Any]] = ()
    """From a sheet, further keywords for each record, such as its patch."""

    def conditions(self, ligands: Sequence[str], count: int) -> list[dict[str, Any]]:
        """Keywords for each of ``count`` records of a mechanism that has ``ligands``."""
        keys = ("t_crit", "vectors", "voltage", "channels")
        columns = {key: _one_each(key, getattr(self, key) or (None,), count) for key in keys}
        if any(self.vectors) and not any(self.t_crit or ()):
            raise InputError("--vectors says how groups start and end, so it needs --t-crit.")
        levels = self._concentrations(ligands, count)
        rows = [{key: column[i] for key, column in columns.items()} for i in range(count)]
        for i, row in enumerate(rows):
            row["concentrations"] = {ligand: column[i] for ligand, column in levels.items()}
            row["vectors"] = row["vectors"] if row["t_crit"] else None
            row.update(self.rows[i] if self.rows else {})
        return rows

    def _concentrations(self, ligands: Sequence[str], count: int) -> dict[str, list[float]]:
        given = dict(self.concentrations)
        if given and not ligands:
            raise InputError(
                "concentrations need a mechanism in which a ligand binds. Add --template "
                "del-castillo-katz, ch82, flip, or a chain such as c+c+co."
            )
        if len(ligands) == 1 and "" in given:
            given[ligands[0]] = given.pop("")
        for name in given.keys() - {"", *ligands}:
            raise InputError(f"the mechanism has no ligand '{name}'. {suggestion(name, ligands)}")
        for ligand in ligands:
            values, alone = given.get(ligand, ()), len(ligands) == 1
            if len(values) not in (1, count) or (alone and min(values) <= 0):
                each = f", or one for each of the {count} records" * (count > 1)
                example = f"{ligand}=" * (not alone) + ",".join(["10uM", "30uM"][:count])
                raise InputError(
                    f"the ligand '{ligand}' needs one concentration{' above zero' * alone}{each}, "
                    f"as in --concentrations {example}."
                )
        return {ligand: _one_each("concentrations", given[ligand], count) for ligand in ligands}


def _one_each(key: str, values: Sequence[_Value], count: int) -> list[_Value]:
    if len(values) not in (1, count):
        raise InputError(
            f"--{key.replace('_', '-')} has {len(values)} values, for {count} "
            f"record{'s' * (count > 1)}. Give one for all, or one for each."
        )
    return [values[index % len(values)] for index in range(count)]


@dataclass(frozen=True)
class Draft:
    """A record, with the reason for each key that the user did not give."""

    record: Record
    reasons: dict[str, str] = field(default_factory=dict)
    dead_time_is_guessed: bool = False
    is_from_trace: bool = False

    def changed(self, reason: str, **key: Any) -> "Draft":
        reasons = self.reasons | dict.fromkeys(key, reason)
        return replace(self, record=replace(self.record, **key), reasons=reasons)


def draft_of(source: Source, choices: Choices, conditions: Mapping[str, Any]) -> Draft:
    """The record of one source, with the dead time that was given or else one that suits it."""
    own = dict(source.settings or {**choices.reading, "recorder": choices.recorder})
    keywords = own | {key: value for key, value in conditions.items() if value is not None}
    suggested = keywords.pop("dead_time", None)
    if (given := conditions.get("dead_time") or choices.dead_time) is not None:
        record = Record(source.files, dead_time=given, **keywords)
        return Draft(record, is_from_trace=suggested is not None)
    if source.files is None:
        reason = "Nothing is missed. Put in your recording's own dead time."
        return Draft(Record(dead_time=0, **keywords), {"dead_time": reason})
    if suggested is not None:
        reason = "The dead time suits the filter and the noise of the trace."
        record = Record(source.files, dead_time=suggested, **keywords)
        return Draft(record, {"dead_time": reason}, is_from_trace=True)

    record = Record(source.files, dead_time=0, **keywords)
    data, step = record.intervals, record.timing.sampling
    if isinstance(data, DwellLists):
        # Unordered dwells cannot be joined, so their dead time is the one they were listed at.
        shortest = (float(f"{t[t > 0].min():.7g}") for t in (data.open, data.closed))
        return Draft(replace(record, dead_time=DeadTime(*shortest)), dead_time_is_guessed=True)
    guess = guess_dead_time(data)
    if record.recorder is not None:
        event_rate = len(data) / float(data.duration.sum())
        suggestion = record.recorder.dead_time(step, event_rate)
        if suggestion.dead_time >= guess:
            record = replace(record, dead_time=DeadTime.of(suggestion.dead_time))
            return Draft(record, {"dead_time": str(suggestion)})
    return Draft(replace(record, dead_time=DeadTime.of(guess)), dead_time_is_guessed=True)


def without_repeats(drafts: Sequence[Draft]) -> tuple[list[Draft], list[str]]:
    """Each recording once, whatever it is called, and a warning for each repeat."""
    kept: dict[object, Draft] = {}
    warnings: list[str] = []
    for draft in drafts:
        record = draft.record
        first = kept.setdefault(
            len(kept) if record.data is None else _content(record), draft
        ).record
        if first is record:
            continue
        repeat = f"{record.files[0]} " + (
            "is listed twice"
            if first.files == record.files
            else f"holds the same dwells as {first.files[0]}"
        )
        if (first.concentrations, first.voltage) != (record.concentrations, record.voltage):
            raise InputError(f"{repeat}, under different conditions. Check the names of the files.")
        text = f"{repeat}, and is used once. Twice would make the errors too small."
        warnings.append(warning("repeated-record", text, record.label))
    return list(kept.values()), warnings


def sub_levels(
    drafts: Sequence[Draft], sources: Sequence[Source], choices: Choices
) -> tuple[ConductanceClass, ...]:
    """The classes of the records' levels if those are sub-conductances, and otherwise none."""
    found = {d.record: dwells for d in drafts if (dwells := _by_level(d.record, choices))}
    levels = {0, *(level for source in sources for level in (source.classes or {}).values())}
    traced, asked = len(levels) > 2, choices.stacked is False
    for record in found:
        assert isinstance(record.intervals, Intervals)
        levels |= set(np.unique(record.intervals.level).tolist())
    if asked and len(levels) < 3:
        raise InputError(
            "--sub-levels needs records with two or more open levels, and one dead time for all."
        )
    if not (traced or asked):
        counts = [sum(np.sum(dwells.level == n) for dwells in found.values()) for n in levels]
        stacked = choices.stacked or all(map(_are_stacked, found, found.values()))
        if stacked or len(levels) < 3 or min(counts) < _FEW:
            return ()
    ordered = sorted(levels)
    between = [f"sub{level}" for level in ordered[1:-1]] if len(levels) > 3 else ["sub"]
    return tuple(map(ConductanceClass, ["closed", *between, "open"], ordered))


def with_channels(draft: Draft, choices: Choices, *, markov: bool) -> Draft:
    """With any stacked openings fitted as several channels, or else left out."""
    record = draft.record
    if record.t_crit is not None and record.n_channels > 1 and not any(choices.channels):
        # The idealiser counted them.
        record = replace(record, channels=None, drop_stacked=True)
        return replace(draft, record=record).changed(_DROPPED, drop_stacked=True)
    if not _has_stacked_openings(record, choices):
        return draft
    data = record.intervals
    assert isinstance(data, Intervals)
    most = int(data.level[data.usable].max())
    found = f"Its levels reach {most}, and are taken as numbers of open channels."
    if record.t_crit is not None:
        return draft.changed(f"{found} {_DROPPED}", drop_stacked=True)
    if not markov:
        return draft
    reason = (
        f"{found} The patch may hold more than were ever open together: `ionchan compare SPEC "
        f"--channels {most},{most + 1},{most + 2}` tests that. For sub-levels: init --sub-levels."
    )
    return draft.changed(reason, channels=most)


def with_clusters(draft: Draft, choices: Choices) -> Draft | None:
    """With a t_crit that cuts its clusters apart, or None if it has none that are of one channel.

    The gaps between clusters depend on the number of channels in the patch, which is not known.
    The cut falls so far beyond the closings within clusters that the gaps need no state, and the
    vectors are those of the equilibrium.
    """
    record = draft.record
    if record.start is not None or not isinstance(record.intervals, Intervals):
        return None
    timing, dwells = record.timing, apparent_dwells(record.intervals, record.timing.dead_time)
    closed = dwells.duration[dwells.usable & ~dwells.is_open]
    if len(closed) < _FEWEST_GAPS / _GAP_SHARE or np.sort(closed)[-_FEWEST_GAPS] < _GAP / 2:
        return None
    fits = fit_mixtures(closed, timing.dead_time.closed, sampling=timing.sampling)
    times, shares = best_of(fits).time_constants, best_of(fits).detected_areas
    is_stacked = record.n_channels > 1 or _has_stacked_openings(record, choices)
    for split in range(1, len(times)):
        t_crit = float(f"{timing.dead_time.closed + _TAIL * times[split - 1]:.2g}")
        gaps = shares[split:] / shares[split:].sum()
        shortest = _LONE_GAP if len(times) == 2 and not is_stacked else _GAP
        are_gaps = times[split] > shortest and shares[split:].sum() < _GAP_SHARE
        if are_gaps and gaps @ -np.expm1(-t_crit / times[split:]) < _MISSED_GAPS:
            break
    else:
        return None
    if is_stacked and _stacked_share(record, t_crit) > _RARELY_STACKED:
        return None
    reason = (
        f"Openings come in clusters. Closings within them have time constants of up to "
        f"{format_time(float(f'{times[split - 1]:.2g}'))}, and the gaps between them of "
        f"{format_time(float(f'{times[split]:.2g}'))} or more. The gaps are left out, since they "
        "depend on the number of channels. To fit them too: init --t-crit none."
    )
    return draft.changed(reason, t_crit=t_crit, vectors="equilibrium")


def follow_a_jump(drafts: Sequence[Draft]) -> bool:
    """Whether all the records are sweeps that mostly begin closed, and change with time."""
    courses = []
    for record in (draft.record for draft in drafts):
        data = None if record.data is None or record.t_crit else record.intervals
        if not isinstance(data, Intervals) or data.source.gaps or not data.source.whole_sweeps:
            return False
        firsts = data.segment_offsets[:-1]
        detected = record.timing.dead_time.detects(data.duration[firsts], data.is_open[firsts])
        spoilt = (data.is_open[firsts] & detected) | ~data.usable[firsts]
        if len(firsts) < _FEWEST_SWEEPS or spoilt.mean() > _OPEN_STARTS:
            return False
        courses.append(_time_courses(data))
    # Student's t for each part of a sweep, against the sweep's own mean.
    changes = np.vstack(courses)
    errors = changes.std(axis=0, ddof=1) / np.sqrt(len(changes))
    limit = scipy.special.stdtrit(len(changes) - 1, 1 - _UNSTEADY / (2 * changes.shape[1]))
    return bool(np.any(np.abs(changes.mean(axis=0)) > limit * errors))


def with_seen_delay(draft: Draft) -> Draft:
    """With a digital filter in the place of an analogue one, if sweeps open within its delay."""
    record, recorder = draft.record, draft.record.recorder
    if record.data is None or record.start is None or recorder is None or recorder.further_filters:
        return draft
    dwells, delay = record.dwells, recorder.analogue.delay
    if recorder.kind != "bessel" or not isinstance(dwells, Groups) or not delay:
        return draft
    latencies = dwells.first_latencies[dwells.first_latencies > 0]
    early, later = np.histogram(latencies, np.array([0, 0.7, 1.4]) * delay)[0]
    if early < max(3, later / 4):
        return draft
    reason = (
        f"{early} sweeps open sooner than the {recorder.analogue} would let them, so it was taken "
        "to be a digital Gaussian one, which has no delay."
    )
    digital = Recorder.of({**recorder.as_table(), "kind": "gaussian", "poles": None})
    return draft.changed(reason, recorder=digital)


def with_unfinished(draft: Draft) -> Draft:
    """Keeping the last dwell of each segment, if the segments are so short that it matters."""
    record = draft.record
    if record.data is None or record.start is not None:
        return draft
    data = record.intervals
    if isinstance(data, DwellLists) or data.source.gaps:
        return draft
    usable = data.usable
    if is_cut := draft.is_from_trace and not usable.all():
        # What was left out of a trace cuts a dwell short, just as the end of a sweep does.
        pieces = (data.segment + np.cumsum(~usable))[usable]
        segments = np.unique(pieces, return_inverse=True)[1]
        data = Intervals(data.duration[usable], level=data.level[usable], segment=segments)
    if not checks.segment_warnings(data, record.timing):
        return draft
    if is_cut:
        write(data, path := record.files[0].with_stem(f"{record.files[0].stem}-usable"))
        reasons = draft.reasons | {"file": "Each usable stretch of the trace is a segment."}
        draft = replace(draft, record=replace(record, data=path), reasons=reasons)
    reason = (
        "The segments are short, so the unfinished last dwell of each is kept. If each follows a "
        "jump, use init --start rest."
    )
    return draft.changed(reason, keep_unfinished=True)


def without_sparse(drafts: Sequence[Draft]) -> tuple[list[Draft], list[str]]:
    """Without the voltages of one trace at which it hardly opens, and a warning for each."""

    def is_sparse(record: Record) -> bool:
        data = record.intervals
        assert isinstance(data, Intervals)
        detected = record.timing.dead_time.detects(data.duration, data.is_open)
        return int(np.sum(detected & data.usable & data.is_open)) < _FEW

    sparse = [draft for draft in drafts if len(drafts) > 1 and is_sparse(draft.record)]
    if len(sparse) == len(drafts):
        return list(drafts), []
    labels = [draft.record.label for draft in sparse]
    return [draft for draft in drafts if draft not in sparse], [
        warning("too-few-dwells", f"{label}: has under {_FEW} openings, and is left out.", label)
        for label in labels
    ]


def _time_courses(data: Intervals) -> Floats:
    """For each sweep and each of its `_SWEEP_PARTS`, the mean level less that of the sweep."""
    times = np.append(0, np.cumsum(data.duration))
    charges = np.append(0, np.cumsum(data.duration * data.level))
    bounds = times[data.segment_offsets]
    edges = bounds[:-1, None] + np.outer(np.diff(bounds), _SWEEP_PARTS)
    means = np.diff(np.interp(edges, times, charges)) / np.diff(edges)
    return np.asarray(means - np.average(means, axis=1, weights=np.diff(_SWEEP_PARTS))[:, None])


def _has_stacked_openings(record: Record, choices: Choices) -> bool:
    dwells = _by_level(record, choices)
    if dwells is None:
        return False
    return _are_stacked(record, dwells) if choices.stacked is None else choices.stacked


def _stacked_share(record: Record, t_crit: float) -> float:
    """The share of the dwells in clusters that are in those with stacked openings."""
    data, dead_time = record.intervals, record.timing.dead_time
    assert isinstance(data, Intervals)
    try:
        kept = form_groups(data, dead_time, t_crit, drop_stacked=True)
    except InputError:
        return 1.0
    return 1 - len(kept.durations) / len(form_groups(data, dead_time, t_crit).durations)


def _content(record: Record) -> bytes:
    data = record.intervals
    times = np.append(data.open, data.closed) if isinstance(data, DwellLists) else data.duration
    return times.astype(np.float32).tobytes()


def _by_level(record: Record, choices: Choices) -> Intervals | None:
    """The apparent dwells, if the record has open levels that no one has accounted for."""
    settled = record.channels or choices.reading.keys() & {"open_levels", "threshold"}
    dead_time = record.timing.dead_time
    if settled or not isinstance(record.data, Path) or dead_time.open != dead_time.closed:
        return None
    data = record.intervals
    if not isinstance(data, Intervals) or not data.has_levels or data.level.max() < 2:
        return None
    dwells = apparent_dwells(data, dead_time, by_level=True)
    return dwells if dwells.level.max() > 1 else None


def _are_stacked(record: Record, dwells: Intervals) -> bool:
    """Whether the levels of its apparent ``dwells`` behave as numbers of open channels do."""
    assert isinstance(record.intervals, Intervals)
    if not checks.may_be_stacked(record.intervals):
        return False
    level = dwells.level.astype(np.int64)
    seen = np.unique(level)
    if len(seen) < 3 or np.ptp(seen) >= len(seen):
        return False
    within = dwells.segment[1:] == dwells.segment[:-1]
    rises = np.diff(level)[within & (level[1:] > 1)]
    if np.sum(rises > 1) > _MOST_SKIPS * np.sum(rises > 0) + 1:
        return False
    time = np.bincount(level, dwells.duration)[seen[0] :]
    return bool(np.sum(level > 1) < _FEW or time[0] * time[2] < _MOST_STACKING * time[1] ** 2)
