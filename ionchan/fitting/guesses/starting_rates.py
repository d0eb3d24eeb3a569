"""Starting rates for a template, from the exponential components of all the records' dwells."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, located
from ionchan.experiment.record import Record
from ionchan.experiment.spec import templates
from ionchan.experiment.spec.templates import Template
from ionchan.fitting.mixture import DWELLS_PER_COMPONENT, Mixture, best_of, fit_mixtures
from ionchan.model.elements import ConductanceClass, Rate, State
from ionchan.model.mechanism import Mechanism
from ionchan.records import DwellLists, Groups
from ionchan.records.dead_time import SLACK

_MOST_DWELLS = 20_000
_BRIEF = 1e-5
"""The lifetime of a level that is never seen for long enough, if there is no dead time."""
_LINKED, _FEW_STEPS = 0.2, 30
"""Two classes are joined if this share of the rarer one's steps, and so many, are between them.
Missed visits to a third class account for fewer."""
_PARTS, _FADED, _GONE = 5, 0.8, 0.3
"""Sweeps fade if their last fifth has under 80% of the openings of their second busiest, or under
30% of the busiest's."""
# States start at least this far apart in lifetime, since a search cannot tell twins apart.
_SEPARATION = 3.0
_LEAST_SHARE = 0.05
_LEAST_DETECTED = 0.3
_FALSE_SHARE = 0.03
_MOST_STATES = 3, 4
"""Open and closed. A larger mechanism takes more thought than a first spec can give it."""


@dataclass(frozen=True)
class Pool:
    """One channel's dwells.

    ``mixtures`` has those of 1, 2, ... exponentials for each class, by rising level, and ``steps``
    counts the changes from one class to another. In sweeps that fade, ``last_share`` of the
    closings are never left. Otherwise that is zero. ``correlation`` is the sign of any clear
    correlation between adjacent open and closed times, or else zero.
    """

    classes: tuple[ConductanceClass, ...]
    mixtures: dict[str, list[Mixture]]
    steps: Floats
    last_share: float
    correlation: int = 0

    @property
    def sizes(self) -> dict[str, int]:
        """The number of components that each class shows."""
        return {name: len(best_of(fits)) for name, fits in self.mixtures.items()}

    def without_false_events(self) -> "Pool":
        """Without any fastest component that is so brief and rare that noise may have made it."""

        def trimmed(fits: list[Mixture]) -> list[Mixture]:
            best = best_of(fits)
            times, areas = best.time_constants, best.areas
            if times[0] > best.dead_time / 2 or best.detected_areas[0] > _FALSE_SHARE:
                return fits
            rest = replace(best, time_constants=times[1:], areas=areas[1:] / areas[1:].sum())
            return [*fits[: len(rest) - 1], rest]

        return replace(self, mixtures={name: trimmed(own) for name, own in self.mixtures.items()})

    @property
    def links(self) -> list[tuple[int, int]]:
        """The pairs of classes that the channel often steps between. They connect all."""
        both = self.steps + self.steps.T
        totals = both.sum(axis=0)
        often = both >= np.maximum(_LINKED * np.minimum.outer(totals, totals), _FEW_STEPS)
        tree = minimum_spanning_tree(-both).toarray() != 0
        return [(a, b) for a, b in np.argwhere(np.triu(often | tree | tree.T)).tolist()]


def pooled(records: Sequence[Record], classes: tuple[ConductanceClass, ...]) -> Pool:
    """From records whose levels are those of ``classes``, if there are any."""
    names = [kind.name for kind in classes] or ["closed", "open"]
    groups = [record.dwells for record in records if isinstance(record.dwells, Groups)]
    last_share = _last_share(groups)
    steps = 1 - np.eye(len(names))
    if len(names) > 2:
        steps = 1e-3 * steps + sum(_steps(dwells, len(names)) for dwells in groups)
    if any(record.n_channels > 1 for record in records):
        return Pool(classes, dict(zip(names, _of_patches(records), strict=True)), steps, last_share)
    mixtures = {}
    for index, name in enumerate(names):
        own = np.concatenate([_seen(record, index)[0] for record in records])
        if len(names) > 2 and len(np.unique(own)) < DWELLS_PER_COMPONENT:
            brief = max(record.timing.dead_time.open for record in records) or _BRIEF
            mixtures[name] = _single(own.mean() if len(own) else brief)
            continue
        with located(f"usable {name} dwells"):
            mixtures[name] = _mixtures(records, index, with_unfinished=not last_share)
    return Pool(classes, mixtures, steps, last_share, _correlation(groups))


def suited_template(pools: Sequence[Pool], *, one_markov_channel: bool) -> Template:
    """A state for each component that any pool shows, joined so that the data determine each rate.

    With several channels or other laws, components do not count states, so there are at most three.
    """
    most_open, most_closed = _MOST_STATES if one_markov_channel else (2, 2)
    closed = min(max(pool.sizes["closed"] for pool in pools), most_closed)
    if pools[0].classes:
        links = replace(pools[0], steps=np.sum([pool.steps for pool in pools], axis=0)).links
        template = templates.class_template(list(pools[0].mixtures), closed, links)
    else:
        opened = min(max(pool.sizes["open"] for pool in pools), most_open)
        opened = opened if one_markov_channel or closed == 1 else 1
        # Adjacent times are correlated only if the open states have different closed neighbours.
        sign = int(np.sign(sum(pool.correlation for pool in pools)))
        gateways = [min(place, 1, closed - 1) * abs(sign) for place in range(opened)]
        template = templates.branched_template(closed, gateways[::-1] if sign < 0 else gateways)
    fades = any(pool.last_share for pool in pools)
    return templates.with_final_state(template) if fades else template


def _correlation(groups: Sequence[Groups]) -> int:
    """The sign of the rank correlation of each opening with the next closing, if it is clear."""
    total = count = 0.0
    for dwells in groups:
        follows = dwells.is_open[:-1] & ~dwells.is_open[1:] & dwells.whole[:-1] & dwells.whole[1:]
        follows[dwells.offsets[1:-1] - 1] = False
        at = np.flatnonzero(follows)[:_MOST_DWELLS]
        pairs = dwells.durations[[at, at + 1]]
        if len(at) > DWELLS_PER_COMPONENT and np.ptp(pairs, axis=1).all():
            ranks = [np.searchsorted(np.sort(times), times) for times in pairs]
            total, count = total + len(at) * np.corrcoef(ranks)[0, 1], count + len(at)
    return int(np.sign(total)) if abs(total) > 3 * np.sqrt(count) else 0


def _mixtures(records: Sequence[Record], index: int, *, with_unfinished: bool) -> list[Mixture]:
    timings = [record.timing for record in records]
    dead_time = max(t.dead_time.open if index else t.dead_time.closed for t in timings)
    wholes, cuts = zip(*(_seen(record, index) for record in records), strict=True)
    sampling = timings[0].sampling
    if any(timing.sampling != sampling for timing in timings):
        # Records on different grids are spread over their samples, to pass as continuous.
        sampling, random = None, np.random.default_rng(0)
        wholes = tuple(
            times + (timing.sampling or 0.0) * random.uniform(-0.5, 0.5, len(times))
            for times, timing in zip(wholes, timings, strict=True)
        )
    whole, cut = (np.sort(np.concatenate(times)) for times in (wholes, cuts))
    whole = whole[whole >= dead_time * (1 - SLACK)]
    if len(whole) < DWELLS_PER_COMPONENT and any(timing.t_crit for timing in timings):
        raise InputError(f"there are {len(whole)} within groups. Give a longer t_crit.")
    stride = 1 + len(whole) // _MOST_DWELLS
    thinned = slice(stride // 2, None, stride)
    unfinished = cut[thinned] if with_unfinished else ()
    fits = fit_mixtures(whole[thinned], dead_time, sampling=sampling, unfinished=unfinished)
    # A search finds no slope in a lifetime that is far beyond all that was seen.
    slowest = 3 * max(whole[-1], cut.max(initial=0))
    return [replace(fit, time_constants=fit.time_constants.clip(0, slowest)) for fit in fits]


def _seen(record: Record, index: int) -> tuple[Floats, Floats]:
    """The lengths of a class's dwells, and the times that its others are known to outlast.

    Of a closing beyond t_crit, CHS vectors use only that it is so long. Others use nothing.
    """
    dwells, t_crit = record.dwells, record.timing.t_crit
    if isinstance(dwells, DwellLists):
        return dwells.open if index else dwells.closed, np.empty(0)
    last = dwells.offsets[1:][dwells.cut] - 1
    whole, cut = dwells.times(index), dwells.durations[last[dwells.classes[last] == index]]
    if index == 0 and t_crit is not None and record.vectors == "chs":
        cut = np.append(cut, np.full(len(dwells), t_crit))
    return whole if index else np.append(whole, dwells.first_latencies), cut


def _of_patches(records: Sequence[Record]) -> tuple[list[Mixture], list[Mixture]]:
    """Closed and open, with the means of one channel.

    The times for which all are closed, or all are open, show the components. A brief one is the
    same as for one channel, and the slowest is lengthened to give that channel's mean.
    """
    opened = shut = ups = downs = 0.0
    for record in records:
        dwells = record.dwells
        assert isinstance(dwells, Groups)
        level = dwells.classes.astype(np.int64)
        change = np.delete(np.diff(level), dwells.offsets[1:-1] - 1)
        opened += float(dwells.durations @ level)
        shut += float(dwells.durations @ (record.n_channels - level))
        ups, downs = ups + change[change > 0].sum(), downs - change[change < 0].sum()
    if min(ups, downs) < DWELLS_PER_COMPONENT:
        raise InputError("there are too few openings to start from. Give a longer record.")

    def components(index: int, mean: float) -> list[Mixture]:
        try:
            fits = _mixtures(records, index, with_unfinished=False)
        except InputError:
            return _single(mean)
        return [_with_mean(fit, mean) for fit in fits]

    closed, most = components(0, shut / ups), max(record.n_channels for record in records)
    if len(best_of(closed)) == 1 and len(best_of(fits := components(most, opened / downs))) > 1:
        return closed, fits
    return closed, _single(opened / downs)


def _with_mean(fit: Mixture, mean: float) -> Mixture:
    """With its slowest component lengthened, if need be, to give a mean."""
    times, shares = fit.time_constants.copy(), fit.detected_areas
    times[-1] += max(mean - fit.dead_time - float(shares @ times), 0) / shares.clip(0.05)[-1]
    return replace(fit, time_constants=times)


def _single(mean: float) -> list[Mixture]:
    return [Mixture(np.array([mean]), np.ones(1), dead_time=0.0, count=1, loglik=0.0)]


def _steps(dwells: Groups, size: int) -> Floats:
    pairs = dwells.classes[:-1].astype(np.int64) * size + dwells.classes[1:]
    counts = np.bincount(np.delete(pairs, dwells.offsets[1:-1] - 1), minlength=size**2)
    return counts.reshape(size, size).astype(float)


def _last_share(groups: Sequence[Groups]) -> float:
    """The share of closings that end a sweep, if all records are sweeps and they fade."""
    if not groups or not all(dwells.sweeps for dwells in groups):
        return 0.0
    counts, closings = np.zeros(_PARTS), 0
    for dwells in groups:
        sizes, ends = np.diff(dwells.offsets), np.cumsum(dwells.durations)
        lengths = np.add.reduceat(dwells.durations, dwells.offsets[:-1])
        remaining = np.repeat(ends[dwells.offsets[1:] - 1], sizes) - ends
        openings = dwells.is_open & dwells.whole
        to_go = remaining[openings] / np.repeat(lengths, sizes)[openings]
        counts += np.histogram(to_go, _PARTS, (0, 1))[0]
        closings += int(np.sum(~dwells.is_open))
    late, most = counts[0], counts.max()
    before = most if late < _GONE * most else np.sort(counts)[-2]
    # Openings come in bursts, so their counts vary more than Poisson's.
    fades = late < min(_FADED * before, before - 6 * np.sqrt(before + late))
    return sum(map(len, groups)) / closings if fades else 0.0


def starting_mechanism(
    template: Template, pools: Mapping[float, Pool], ligand: str, concentration: float
) -> Mechanism:
    """The template with one component's time constant as each state's lifetime.

    A state's exits share its total rate in proportion to the areas of the states that they lead
    to. Binding constants are those that give these rates at ``concentration``. With ``pools`` at
    several voltages, each rate gets the voltage slope that runs through its values at them.
    """
    found = [_rates(template, pool) for pool in pools.values()]
    values, slopes = found[0], {}
    if len(pools) > 1:
        for name in values:
            slope, at_zero = np.polyfit(list(pools), np.log([own[name] for own in found]), 1)
            values[name], slopes[name] = float(np.exp(at_zero)), round(float(slope), 1)
    for name in template.binding:
        values[name] /= concentration
    rates = []
    for name, (source, target) in template.rates.items():
        binds = ligand if name in template.binding else None
        if name in template.reversible:
            rates.append(Rate(name, source, target, reversible=True, ligand=binds))
        elif name in template.ties:
            tie, factor = template.ties[name]
            rates.append(Rate(name, source, target, tie=tie, factor=factor, ligand=binds))
        else:
            tied = [values[k] / factor for k, (tie, factor) in template.ties.items() if tie == name]
            value = float(f"{statistics.geometric_mean([values[name], *tied]):.2g}")
            rates.append(
                Rate(name, source, target, value, ligand=binds, voltage_slope=slopes.get(name))
            )
    states = [State(name, kind) for name, kind in template.states.items()]
    return Mechanism(states, rates, next(iter(pools.values())).classes)


def _rates(template: Template, pool: Pool) -> dict[str, float]:
    """Each transition's rate per second, with no regard to ligands, ties or cycles."""
    names, left = list(pool.mixtures), {source for source, _ in template.rates.values()}
    members = [[s for s in template.states if template.states[s] == c and s in left] for c in names]
    fits = [pool.mixtures[c][: len(own)][-1] for c, own in zip(names, members, strict=True)]
    onward = np.maximum(pool.steps / pool.steps.sum(axis=1, keepdims=True), _LEAST_SHARE)
    np.fill_diagonal(onward, 0)
    # An apparent dwell is a run of true ones, which ends at the first gap that is detected.
    detected = onward @ [fit.areas @ np.exp(-fit.dead_time / fit.time_constants) for fit in fits]
    lifetime: dict[str, float] = {}
    area = dict.fromkeys(template.states, max(pool.last_share, _LEAST_SHARE))
    for own, fit, seen in zip(members, fits, detected.clip(_LEAST_DETECTED, 1), strict=True):
        times, areas = _components(fit, len(own))
        lifetime.update(zip(own, times * seen, strict=True))
        area.update(zip(own, areas, strict=True))

    def weight(source: str, target: str) -> float:
        here, there = (names.index(template.states[state]) for state in (source, target))
        return area[target] * (1 if here == there else area[source] * onward[here, there])

    def total(source: str) -> float:
        return sum(weight(*step) for step in template.rates.values() if step[0] == source)

    return {
        name: weight(source, target) / total(source) / lifetime[source]
        for name, (source, target) in template.rates.items()
    }


def _components(mixture: Mixture, count: int) -> tuple[Floats, Floats]:
    """``count`` time constants that are well apart, and their areas, none of which is tiny."""
    spare = (0, count - len(mixture))
    times, areas = np.pad(mixture.time_constants, spare), np.pad(mixture.areas, spare)
    for index in range(1, count):
        times[index] = max(times[index], _SEPARATION * times[index - 1])
    return times, np.maximum(areas, _LEAST_SHARE)
