"""Tracking the baseline and the amplitude through a trace whose set of levels is known.

Each block of about 20 ms is summed up by its plateaus, and the longest of them is its anchor. The
Viterbi algorithm then chooses, for all blocks at once, which level each anchor is at and how large
the amplitude is. Drift is cheap, a jump is dear, and a stretch that fits no level is left out. So
the baseline cannot slip by a level unless the gating on both sides says that it moved.

Costs are on the scale of a log-likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.numerics.compiled import compiled, subroutine
from ionchan.traces.baseline import Baseline, Blocks, fit_baseline
from ionchan.traces.filters import Samples
from ionchan.traces.spans import merged, spans_of
from ionchan.traces.survey import Survey
from ionchan.traces.trace import chunks

_MOST_PLATEAUS = 10
_GAIN_STEP = 1.05
_GAIN_STEPS = 22
"""To each side of 1, so the amplitude may change threefold."""
_MOST_LEVELS_WITH_GAIN = 8

_MISFIT, _BETWEEN = 3.0, 1.2
"""The cost of a plateau that is at no level, and of a brief one between two, as flicker makes."""
_LEFT_OUT = 1.5
"""The cost of a plateau in a stretch that is left out."""
_OUTSIDE = 5.0
"""The cost of a block whose current is often beyond every level."""
_JUMP = 20.0
_RESTART = 9.0
"""The cost of moving the baseline by a step or more, after a gap or between sweeps."""
_GAIN_CHANGE = 2.5
_SUDDEN = 0.2
"""A change of baseline between blocks, in steps, that is a jump and not drift."""
_SOON = 15
"""Blocks."""
_LEVEL = 50.0
"""What a further level must save, when sets of levels are compared. It is over two jumps."""


class Evidence(NamedTuple):
    """What each block shows, in the trace's unit.

    ``currents`` and ``times`` (in blocks, from its middle) are those of its plateaus, longest
    first and NaN where it has no more. ``ranges`` hold nine tenths of its smoothed current.
    ``noise`` is the scatter of a brief plateau, and ``step`` the usual step between levels.
    """

    blocks: Blocks
    currents: Floats
    times: Floats
    ranges: Floats
    noise: float
    step: float


@dataclass(frozen=True, eq=False)
class Track:
    """The best path for rising ``amplitudes`` above the lowest level.

    For each block it has the current at the ``lowest`` level and the ``gain`` of the amplitudes.
    A block is ``anchored`` if it rests at a level, ``gating`` if it shows a change of level, and
    ``unfit`` if it is to be left out. ``jumps`` mark sudden changes just before a block, and
    ``near_jump`` the blocks that may lie on the wrong side of one. Tracks of one trace compare by
    their ``cost``.
    """

    blocks: Blocks
    amplitudes: Floats
    lowest: Floats
    gain: Floats
    anchored: Booleans
    gating: Booleans
    unfit: Booleans
    jumps: Booleans
    near_jump: Booleans
    cost: float

    @property
    def step(self) -> float:
        """The smallest step between levels, at a gain of 1."""
        return float(np.diff(self.amplitudes).min())

    @property
    def gain_varies(self) -> bool:
        """Whether the amplitude changes by more than noise would make it seem to."""
        gains = self.gain[self.gating]
        return len(gains) > 0 and np.ptp(np.log(np.quantile(gains, [0.03, 0.97]))) > 0.12

    def unfit_spans(self) -> Integers:
        """The spans of samples that fit no level, with a block to spare at each end."""
        spans, inner = spans_of(self.unfit), np.append(~self.blocks.fresh, False)
        return merged(self.blocks.edges[spans + inner[spans] * [-1, 1]], 0)

    def left_out(self) -> Integers:
        """Those spans, and the samples about each jump, whose level is not known."""
        spans = self.blocks.edges[spans_of(self.near_jump)]
        return merged(np.vstack([spans, self.unfit_spans()]))

    def curves(self, bounds: Integers, period: float) -> tuple[Baseline, Baseline | None]:
        """Smooth curves of the lowest level, which starts afresh at the ``bounds``, and of the
        gain if it varies. ``period`` is that of `fit_baseline`."""
        edges = self.blocks.edges
        blocks = Blocks(edges, np.isin(edges[:-1], bounds))
        if not self.gain_varies:
            return fit_baseline(blocks, self.lowest, self.anchored * 1.0, period), None
        pieces = Blocks(edges, self.jumps | (edges[:-1] == 0))
        gain = fit_baseline(pieces, self.gain, self.gating + 0.01, 5 * period)
        return fit_baseline(blocks, self.lowest, self.anchored * 1.0, period), gain


def gather_evidence(current: Samples, blocks: Blocks, survey: Survey, step: float) -> Evidence:
    """The plateaus in the windows of a ``survey``, for levels that are about ``step`` apart."""
    count = len(blocks.fresh)
    currents, times = np.full((2, count, _MOST_PLATEAUS), np.nan)
    ranges, tolerance = np.full((count, 2), np.nan), max(4 * survey.noise, 0.2 * step)
    for block, part in enumerate(chunks(blocks.edges, len(current))):
        _plateaus(survey.windows.means(current[part]), tolerance, currents[block], times[block])
        means = survey.windows.means(current[part], flat_only=False)
        if len(means := means[np.isfinite(means)]) > 2:
            ends = [len(means) // 20, -1 - len(means) // 20]
            ranges[block] = np.partition(means, ends)[ends]
    return Evidence(blocks, currents, times, ranges, survey.noise, step)


def track(
    evidence: Evidence, amplitudes: Floats, *, free_gain: bool = False, closed: int | None = None
) -> Track:
    """The best path for one set of levels, whose size may change if there is a ``free_gain``.

    If ``closed`` is the index of the closed level, a block is taken as closed where it can be.
    """
    amplitudes, count = amplitudes - amplitudes[0], len(amplitudes)
    step, fresh = evidence.step, evidence.blocks.fresh
    reach = _GAIN_STEPS if free_gain and count <= _MOST_LEVELS_WITH_GAIN else 0
    gains = _GAIN_STEP ** np.arange(-reach, reach + 1.0)
    gains = gains[gains >= min(5 * evidence.noise / np.diff(amplitudes).min(), 1)]
    priors = 1e-3 * np.abs(np.log(gains))[:, None] + np.zeros(count + 2)
    if closed is not None:
        priors += 0.01 * (np.arange(count + 2) != closed)
    shape = len(fresh), priors.size
    origins, lowest = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    # The current is measured from a typical one, since the path is kept in single precision.
    known = evidence.currents[np.isfinite(evidence.currents)]
    zero = float(np.median(known)) if len(known) else 0.0
    currents, ranges = (evidence.currents - zero) / step, (evidence.ranges - zero) / step
    noise, ladders = evidence.noise / step, np.outer(gains, amplitudes / step)
    path, misfits, jumps = np.zeros(len(fresh), int), np.zeros(len(fresh)), np.zeros_like(fresh)
    _forward(currents, evidence.times, ranges, fresh, noise, ladders, priors, origins, lowest, path)
    for block in range(len(path) - 1, 0, -1):
        origin = origins[block, path[block]]
        jumps[block], path[block - 1] = origin < 0, origin if origin >= 0 else ~origin

    which, level = np.divmod(path, count + 2)
    bottom, plateaus = lowest[np.arange(len(path)), path], np.isfinite(currents).sum(axis=1)
    unfit, anchored = level == count + 1, (level < count) & (plateaus > 0)
    changed = np.append(False, np.diff(level) != 0) & np.roll(anchored, 1) & ~fresh & ~jumps
    for block in np.flatnonzero(~unfit):
        ladder = bottom[block] + ladders[which[block]]
        misfits[block] = _misfit(currents[block], evidence.times[block], 0.0, ladder, noise)
    gating = anchored & ((plateaus > 1) | changed) & (misfits < 0.4 * plateaus)
    slips = fresh[1:] & (np.abs(np.diff(bottom)) > 0.6)
    # A brief stay elsewhere, in which gating goes on, is more likely a second channel's opening.
    undone = np.sum(np.diff(np.flatnonzero(jumps)) < _SOON)
    undone += sum(b - a < _SOON and plateaus[a:b].mean() > 2 for a, b in spans_of(unfit))
    episodes = np.sum(jumps[1:] | slips) + 2 * undone + len(spans_of(unfit))
    weights = np.maximum(plateaus, np.isfinite(ranges[:, 0]))
    lost = min(weights[unfit].sum() / max(weights.sum(), 1), 0.999)
    astray = misfits.sum() / _BETWEEN / max(weights[~unfit].sum(), 1)
    cost = _JUMP * episodes + _LEVEL * count + 80 * lost / (1 - lost) + 300 * astray
    # A free gain fits anything a little better, so it must halve the misfit.
    cost += free_gain * (_JUMP / 2 + 300 * astray)
    if slips.sum() <= 1 + 0.1 * fresh.sum():
        jumps[1:] |= slips
    # A jump within a sweep is put at the sweep's start if few events say otherwise.
    near_jump = (misfits >= _MISFIT) & ndimage.maximum_filter1d(jumps & fresh, 2 * _SOON + 1)
    near_jump = ndimage.maximum_filter1d(near_jump, 3)
    jumps[1:] |= unfit[:-1] & (np.abs(np.diff(bottom)) > _SUDDEN + noise)
    for first, last in spans_of(unfit):
        if last - first < 3 and jumps[last : last + 1].any():
            # These blocks on the way to a new baseline are just the jump.
            unfit[first:last], near_jump[first:last] = False, True
    heights = (currents - bottom[:, None]) / ladders[which, -1:]
    reach = 0.5 / (count - 1)
    at_ends = [gating & (np.abs(heights - end) < reach).any(axis=1) for end in (0, 1)]
    for block in np.flatnonzero(jumps & ~fresh):
        before, after = at_ends[:: 1 if bottom[block] > bottom[block - 1] else -1]
        near_jump[_undecided(block, before, after, fresh)] = True
    usual = float(np.median(gains[which[gating]])) if gating.any() else 1.0
    return Track(
        evidence.blocks,
        amplitudes * usual,
        zero + step * bottom.astype(float),
        gains[which] / usual,
        anchored,
        gating,
        unfit,
        jumps,
        near_jump,
        float(cost),
    )


def _undecided(block: int, before: Booleans, after: Booleans, fresh: Booleans) -> slice:
    """The blocks of one sweep that could lie on either side of a jump at ``block``. Only those
    marked ``before`` or ``after`` show gating at a level that the other side does not have."""
    first, last = block - 1, block + 1
    while first > 0 and not fresh[first] and not before[first - 1]:
        first -= 1
    while last < len(fresh) and not fresh[last] and not after[last]:
        last += 1
    return slice(first, last)


@compiled
def _plateaus(means: Samples, tolerance: float, currents: Floats, times: Floats) -> None:
    """Fill in runs of ``means`` that stay within ``tolerance``: from each of a few groups of them,
    the longest and its longer neighbour, so that brief dwells are seen beside long ones."""
    runs, count = np.zeros((len(means) + 2, 3)), 0
    for t in range(len(means)):
        if means[t] == means[t]:
            if count == 0 or abs(means[t] - runs[count, 1] / runs[count, 0]) > tolerance:
                count += 1
            runs[count, 0] += 1
            runs[count, 1] += means[t]
            runs[count, 2] += t
    groups, filled, most = min(len(currents) // 2, (count + 1) // 2), 0, 0.0
    for group in range(groups):
        first, last = 1 + group * count // groups, 1 + (group + 1) * count // groups
        longest = first
        for run in range(first, last):
            longest = run if runs[run, 0] > runs[longest, 0] else longest
        before = runs[longest - 1, 0] if longest > first else 0.0
        after = runs[longest + 1, 0] if longest + 1 < last else 0.0
        for run in (longest, longest - 1 if before > after else longest + 1):
            if first <= run < last:
                place = 0 if runs[run, 0] > most else filled
                currents[filled], times[filled] = currents[place], times[place]
                currents[place] = runs[run, 1] / runs[run, 0]
                times[place] = runs[run, 2] / runs[run, 0] / len(means) - 0.5
                filled, most = filled + 1, max(most, runs[run, 0])


@compiled
def _misfit(currents: Floats, times: Floats, slope: float, ladder: Floats, noise: float) -> float:
    """The cost of a block's plateaus, for levels at ``ladder`` that drift by ``slope``."""
    cost, scatter = 0.0, np.hypot(noise, 0.05)
    for plateau in range(len(currents)):
        if currents[plateau] != currents[plateau]:
            break
        current, distance = currents[plateau] - slope * times[plateau], np.inf
        for level in ladder:
            distance = min(distance, abs(current - level))
        most = _BETWEEN if plateau and ladder[0] < current < ladder[-1] else _MISFIT
        cost += min(max(1.5 * (distance / scatter - 1.5), 0.0), most)
    return cost


@subroutine
def _drift_cost(change: float, slope: float, noise: float, restart: bool) -> float:
    """The cost of a ``change`` of baseline from one block to the next, in steps."""
    if restart:
        return _RESTART * min(abs(change), 1.0)
    surprise = max(min(abs(change), abs(change - slope)) - noise, 0.0)
    return 150 * surprise**2 if surprise < _SUDDEN else np.inf


@compiled
def _forward(
    currents: Floats,
    times: Floats,
    ranges: Floats,
    fresh: Booleans,
    noise: float,
    ladders: Floats,
    priors: Floats,
    origins: NDArray[np.int32],
    lowest: NDArray[np.float32],
    path: Integers,
) -> None:
    """The forward pass, which puts the best last state at the end of ``path``.

    For each gain there is a state for each level of the anchor, one in which the anchor is at no
    level, and one in which the block is left out. Each state carries its own best path's baseline
    and slope. ``origins`` gets the state before, or its complement after a jump.
    """
    gains, count = ladders.shape
    width, held, unfit = count + 2, count, count + 1
    costs, slopes = np.zeros((2, gains * width)), np.zeros((2, gains * width))
    ladder, best, restart, begun = np.zeros(count), 0, True, False
    for block in range(len(fresh)):
        now, old = block % 2, 1 - block % 2
        anchor, restart = currents[block, 0], restart or fresh[block]
        plateaus = 0
        for current in currents[block]:
            plateaus += current == current
        for state in range(gains * width):
            gain, level = state // width, state % width
            cost, origin, slope = np.inf, state, 0.0
            bottom = float(lowest[block - 1, state])
            if plateaus and level < count:
                bottom = anchor - ladders[gain, level]
                cost, origin = (costs[old, best] + _JUMP, ~best) if begun else (0.0, best)
                for before in range(max(gain - 1, 0) * width, min(gain + 2, gains) * width):
                    change = bottom - lowest[block - 1, before]
                    # When the amplitude changes, either end of the ladder may be the one to stay.
                    top = change + ladders[gain, -1] - ladders[before // width, -1]
                    change = change if abs(change) <= abs(top) else top
                    gap = restart or before % width == unfit
                    moved = change - slopes[old, before] * times[block, 0]
                    total = costs[old, before] + _GAIN_CHANGE * (before // width != gain)
                    total += _drift_cost(moved, slopes[old, before], noise, gap)
                    if begun and total < cost:
                        cost, origin = total, before
                        slope = slopes[old, before]
                        slope += 0.0 if gap else 0.3 * (moved - slope)
                bottom -= slope * times[block, 0]
            else:
                for before in range(gain * width, (gain + 1) * width):
                    total = costs[old, before]
                    if (level == unfit) != (before % width == unfit):
                        total += _JUMP if level == unfit else _RESTART
                    elif level < held and before != state:
                        continue
                    if total < cost:
                        cost, origin, slope = total, before, 0.8 * slopes[old, before]
                bottom = lowest[block - 1, origin] + slope * (level != unfit)
                if plateaus and not begun and level == held:
                    cost = np.inf
            if level == unfit:
                cost += _LEFT_OUT * max(plateaus, ranges[block, 0] == ranges[block, 0])
            elif begun or plateaus:
                for k in range(count):
                    ladder[k] = bottom + ladders[gain, k]
                margin = max(0.6, 5 * noise)
                cost += _misfit(currents[block], times[block], slope, ladder, noise)
                cost += _OUTSIDE * (ranges[block, 0] < ladder[0] - margin)
                cost += _OUTSIDE * (ranges[block, 1] > ladder[-1] + margin)
            costs[now, state], slopes[now, state] = cost + priors[gain, level], slope
            origins[block, state], lowest[block, state] = origin, bottom
        for state in range(gains * width):
            best = state if state == 0 or costs[now, state] < costs[now, best] else best
        restart, begun = restart and plateaus == 0, begun or plateaus > 0
    path[-1] = best
