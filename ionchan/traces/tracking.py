"""Tracking the baseline and the amplitude through a trace whose set of levels is known.

Each block of about 20 ms is summed up by its plateaus, and the longest of them is its anchor. The
Viterbi algorithm then chooses, for all blocks at once, which level each anchor is at and how large
the amplitude is. Drift is cheap, a jump is dear, and a stretch that fits no level is left out. So
the baseline cannot slip by a level unless the gating on both sides says that it moved.

Costs are on the scale of a log-likelihood.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.numerics.compiled import compiled, subroutine
from ionchan.traces.baseline import Baseline, Blocks, fit_baseline
from ionchan.traces.plateaus import SOON, Evidence
from ionchan.traces.spans import merged, spans_of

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
_LEVEL = 50.0
"""What a further level must save, when sets of levels are compared. It is over two jumps."""
_ASTRAY = 250.0
"""In that comparison, the weight of the mean misfit, and of the odds of being left out."""


@dataclass(frozen=True, eq=False)
class Track:
    """The best path for rising ``amplitudes`` above the lowest level.

    For each block it has the current at the ``lowest`` level, the ``gain`` of the amplitudes, and
    in ``anchors`` the level that it rests at, or −1. A block is ``gating`` if it shows a change of
    level, and ``unfit`` if it is to be left out. ``jumps`` mark sudden changes just before a block,
    and ``near_jump`` the blocks that may lie on the wrong side of one. ``misfits`` are the costs of
    the blocks' plateaus, and ``misfit`` that of a typical busy block. The tracks of one trace
    compare by their whole ``cost``.
    """

    blocks: Blocks
    amplitudes: Floats
    lowest: Floats
    gain: Floats
    anchors: Integers
    gating: Booleans
    unfit: Booleans
    jumps: Booleans
    near_jump: Booleans
    misfits: Floats
    misfit: float
    cost: float

    @property
    def anchored(self) -> Booleans:
        """Whether each block rests at a level."""
        return self.anchors >= 0

    @property
    def step(self) -> float:
        """The smallest step between levels, at a gain of 1."""
        return float(np.diff(self.amplitudes).min())

    @property
    def gain_varies(self) -> bool:
        """Whether the amplitude changes by more than noise would make it seem to."""
        gains = self.gain[self.gating]
        return len(gains) > 0 and np.ptp(np.log(np.quantile(gains, [0.03, 0.97]))) > 0.12

    def covers(self, evidence: Evidence, first: int, last: int) -> bool:
        """Whether the current in some blocks stays among the levels, as fast gating does."""
        after = self.lowest[min(last, len(self.lowest) - 1)]
        bottom = np.linspace(self.lowest[first], after, last - first)
        low, high = evidence.ranges[first:last].T - bottom
        top, margin = (
            self.amplitudes[-1] * self.gain[first],
            max(0.4 * self.step, 3 * evidence.noise),
        )
        moved = abs(bottom[-1] - bottom[0]) > margin
        moved |= self.jumps[max(first - 2 * SOON, 0) : last + 2 * SOON].any()
        return not moved and bool(np.mean((low < -margin) | (high > top + margin)) < 0.15)

    def fits(self, evidence: Evidence, first: int, last: int) -> bool:
        """Whether the plateaus of some blocks lie at the levels, with no jump near."""
        plateaus = np.isfinite(evidence.currents[first:last]).sum()
        near = slice(max(first - 2 * SOON, 0), last + 2 * SOON)
        steady = not (self.jumps[near].any() or self.unfit[near].any())
        return steady and bool(self.misfits[first:last].sum() < 0.15 * plateaus)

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
            return fit_baseline(blocks, self.lowest, self.anchored.astype(float), period), None
        pieces = Blocks(edges, self.jumps | (edges[:-1] == 0))
        gain = fit_baseline(pieces, self.gain, np.where(self.gating, 1, 0.01), 5 * period)
        gain = Baseline(pieces, np.clip(gain.values, self.gain.min(), self.gain.max()))
        # The level that each block rests at must stay where it is.
        lowest = self.lowest + (self.gain - gain.values) * self.amplitudes[self.anchors]
        return fit_baseline(blocks, lowest, self.anchored.astype(float), period), gain


def track(
    evidence: Evidence, amplitudes: Floats, *, free_gain: bool = False, closed: int | None = None
) -> Track:
    """The best path for one set of levels, whose size may change if there is a ``free_gain``.

    If ``closed`` is the index of the closed level, a block is taken as closed where it can be.
    """
    amplitudes, count = amplitudes - amplitudes[0], len(amplitudes)
    reach = _GAIN_STEPS if free_gain and count <= _MOST_LEVELS_WITH_GAIN else 0
    gains = _GAIN_STEP ** np.arange(-reach, reach + 1.0)
    gains = gains[gains >= min(3.5 * evidence.noise / np.diff(amplitudes).min(), 1)]
    priors = 1e-3 * np.abs(np.log(gains))[:, None] + np.zeros(count + 2)
    if closed is not None:
        priors += 0.01 * (np.arange(count + 2) != closed)
    states, lowest, jumps = _best_path(evidence, np.outer(gains, amplitudes), priors)
    gain, level = gains[states // (count + 2)], states % (count + 2)

    step, fresh = evidence.step, evidence.blocks.fresh
    plateaus = np.isfinite(evidence.currents).sum(axis=1)
    unfit, anchored = level == count + 1, (level < count) & (plateaus > 0)
    heights = (evidence.currents - lowest[:, None]) / step
    misfits, noise = np.zeros(len(fresh)), evidence.noise / step
    for block in np.flatnonzero(~unfit):
        ladder = gain[block] * amplitudes / step
        misfits[block] = _misfit(heights[block], evidence.times[block], 0.0, ladder, noise)
    changed = np.append(False, np.diff(level) != 0) & np.roll(anchored, 1) & ~fresh & ~jumps
    gating = anchored & ((plateaus > 1) | changed) & (misfits < 0.4 * plateaus)
    moves = np.append(0, np.diff(lowest)) / step
    slips = fresh & (np.abs(moves) > 0.6)

    # A brief stay elsewhere, in which gating goes on, is more likely a second channel's opening.
    undone = int(np.sum(np.diff(np.flatnonzero(jumps)) < SOON))
    undone += sum(b - a < SOON and plateaus[a:b].mean() > 2 for a, b in spans_of(unfit))
    episodes = np.sum(jumps | slips) + 2 * undone + len(spans_of(unfit))
    weights = np.maximum(plateaus, np.isfinite(evidence.ranges[:, 0]))
    lost = min(weights[unfit].sum() / max(weights.sum(), 1), 0.999)
    astray = misfits.sum() / (np.where(weights > 1, weights, 0.1)[~unfit].sum() + 20)
    # Plateaus that are often one step beyond the levels show that a level is missing.
    beyond = np.maximum(-heights, heights - gain[:, None] * amplitudes[-1] / step)
    beyond = beyond[~ndimage.maximum_filter1d(jumps | slips, 3)] / np.diff(amplitudes).min() * step
    rungs = np.sum(np.abs(beyond - 1) < 0.2)
    levels = count + int(rungs >= 3 and rungs > 0.6 * np.sum(beyond > 0.5))
    # A free gain fits anything a little better, so it must cut the misfit by a third.
    cost = _JUMP * episodes + _LEVEL * levels + _GAIN_CHANGE * free_gain
    cost += _ASTRAY * (lost / (1 - lost) + astray * (1 + free_gain / 2))

    jumps |= slips & (slips.sum() <= 1 + 0.1 * fresh.sum())
    # A jump within a sweep is put at the sweep's start if few events say otherwise.
    near_jump = (misfits >= _MISFIT) & ndimage.maximum_filter1d(jumps & fresh, 2 * SOON + 1)
    near_jump = ndimage.maximum_filter1d(near_jump, 3)
    jumps |= np.roll(unfit, 1) & (np.abs(moves) > _SUDDEN + noise)
    for first, last in spans_of(unfit):
        if last - first < 3 and jumps[last : last + 1].any():
            # These blocks on the way to a new baseline are just the jump.
            unfit[first:last], near_jump[first:last] = False, True
    ends = [0 * gain, gain * amplitudes[-1] / step]
    at_ends = [gating & (np.abs(heights - end[:, None]) < 0.3).any(axis=1) for end in ends]
    for block in np.flatnonzero(jumps & ~fresh):
        before, after = at_ends[:: 1 if moves[block] > 0 else -1]
        near_jump[_undecided(int(block), before, after, fresh)] = True

    usual = float(np.median(gain[gating])) if gating.any() else 1.0
    return Track(
        blocks=evidence.blocks,
        amplitudes=amplitudes * usual,
        lowest=lowest,
        gain=gain / usual,
        anchors=np.where(anchored, level, -1),
        gating=gating,
        unfit=unfit,
        jumps=jumps,
        near_jump=near_jump,
        misfits=misfits,
        misfit=float(np.quantile(misfits[plateaus > 2], 0.35)) if np.sum(plateaus > 2) > 20 else 0,
        cost=float(cost),
    )


def _best_path(
    evidence: Evidence, ladders: Floats, priors: Floats
) -> tuple[Integers, Floats, Booleans]:
    """Each block's state and lowest level, and whether a jump leads to it. ``ladders`` holds the
    levels at each gain."""
    fresh, step = evidence.blocks.fresh, evidence.step
    shape = len(fresh), priors.size
    origins, lowest = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    # The current is measured from a typical one, since the paths are kept in single precision.
    seen = np.flatnonzero(np.isfinite(evidence.currents[:, 0]))
    zero = float(np.median(evidence.currents[seen, 0])) if len(seen) else 0.0
    currents, ranges = (evidence.currents - zero) / step, (evidence.ranges - zero) / step
    blocks = currents, evidence.times, ranges, evidence.slopes / step, fresh
    states, jumps = np.zeros(len(fresh), int), np.zeros_like(fresh)
    model = evidence.noise / step, evidence.trust, ladders / step, priors
    states[-1] = _forward(*blocks, *model, origins, lowest)
    for block in range(len(states) - 1, 0, -1):
        origin = origins[block, states[block]]
        jumps[block], states[block - 1] = origin < 0, origin if origin >= 0 else ~origin
    known = np.maximum(np.arange(len(states)), seen[0] if len(seen) else 0)
    return states, zero + step * lowest[known, states[known]].astype(float), jumps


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
def _drift_cost(surprise: float, unseen: float, noise: float) -> float:
    """The cost of a change of baseline between blocks. It differs by ``surprise`` from the path's
    own slope, and ``unseen`` is the part of it that does not show within the blocks."""
    excess = max(abs(surprise) - noise, 0.0)
    return 150 * excess**2 + 4 * max(unseen - 0.05, 0.0) if excess < _SUDDEN else np.inf


@compiled
def _forward(
    currents: Floats,
    times: Floats,
    ranges: Floats,
    local_slopes: Floats,
    fresh: Booleans,
    noise: float,
    trust: float,
    ladders: Floats,
    priors: Floats,
    origins: NDArray[np.int32],
    lowest: NDArray[np.float32],
) -> int:
    """The forward pass, in units of the usual step. It returns the best last state.

    For each gain there is a state for each level of the anchor, one in which the anchor is at no
    level, and one in which the block is left out. Each state carries its own best path's baseline
    and slope. ``origins`` gets the state before, or its complement after a jump.
    """
    gains, count = ladders.shape
    width, held, unfit = count + 2, count, count + 1
    costs, slopes = np.zeros((2, gains * width)), np.zeros((2, gains * width))
    costs[1, unfit::width] = _JUMP
    ladder, best, restart, begun = np.zeros(count), 0, True, False
    for block in range(len(fresh)):
        now, old, local = block % 2, 1 - block % 2, local_slopes[block]
        restart, plateaus = restart or fresh[block], 0
        for current in currents[block]:
            plateaus += current == current
        for state in range(gains * width):
            gain, level = state // width, state % width
            cost, origin, slope = np.inf, state, local
            if plateaus and level < count:
                seen = bottom = currents[block, 0] - local * times[block, 0] - ladders[gain, level]
                cost, origin = (costs[old, best] + _JUMP, ~best) if begun else (0.0, best)
                for before in range(max(gain - 1, 0) * width, min(gain + 2, gains) * width * begun):
                    change = seen - lowest[block - 1, before]
                    # When the amplitude changes, either end of the ladder may be the one to stay.
                    top = change + ladders[gain, -1] - ladders[before // width, -1]
                    change = change if abs(change) <= abs(top) else top
                    total = costs[old, before] + _GAIN_CHANGE * (before // width != gain)
                    if restart or before % width == unfit:
                        if (total := total + _RESTART * min(abs(change), 1.0)) < cost:
                            cost, origin, bottom, slope = total, before, seen, local
                        continue
                    # Fast drift is picked up from the slope within the blocks, and then followed.
                    for expected in (slopes[old, before], local, 0.0):
                        surprise = change - expected
                        drift = _drift_cost(surprise, min(abs(change), abs(change - local)), noise)
                        if total + drift < cost:
                            cost, origin = total + drift, before
                            bottom, slope = seen - 0.4 * surprise, expected + 0.15 * surprise
            else:
                for before in range(gain * width, (gain + 1) * width):
                    total = costs[old, before]
                    if (level == unfit) != (before % width == unfit):
                        total += _JUMP if level == unfit else _RESTART
                    elif level < held and before != state:
                        continue
                    if total < cost:
                        cost, origin, slope = total, before, 0.7 * slopes[old, before]
                bottom = lowest[block - 1, origin] + slope * (level != unfit)
                if plateaus and not begun and level == held:
                    cost = np.inf
            if level == unfit:
                cost += trust * _LEFT_OUT * max(plateaus, ranges[block, 0] == ranges[block, 0])
            elif begun or plateaus:
                for k in range(count):
                    ladder[k] = bottom + ladders[gain, k]
                margin = max(0.6, 5 * noise)
                sides = int(ranges[block, 0] < ladder[0] - margin)
                sides += ranges[block, 1] > ladder[-1] + margin
                misfit = _misfit(currents[block], times[block], slope, ladder, noise)
                cost += trust * (misfit + _OUTSIDE * sides)
            costs[now, state], slopes[now, state] = cost + priors[gain, level], slope
            origins[block, state], lowest[block, state] = origin, bottom
        for state in range(gains * width):
            best = state if state == 0 or costs[now, state] < costs[now, best] else best
        restart, begun = restart and plateaus == 0, begun or plateaus > 0
    return best
