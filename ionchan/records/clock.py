"""Finding a sampling interval: from a column of times, or as the grid that durations lie on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError

_JITTER = 0.02
"""The share of an interval by which a time may be off, beyond the rounding of its digits."""
_SHORTEST_SWEEP = 100

# A duration may miss its multiple by this share of a step, or by the file's rounding.
_TOLERANCE = 0.1
# The share of durations that may lie anywhere, as those do that a user has edited.
_STRAYS = 0.01
# The brief durations are sought at up to this many steps, and tested up to this many times as long.
_MOST_STEPS, _REACH = 50, (1.5, 3, 6, 12, 25, 50, 100, 200)
# How likely continuous durations may be to fit one trial step, or a step that the file states.
_CHANCE, _CHANCE_IF_STATED = 1e-9, 1e-3
_FEWEST, _MOST = 10, 4000


@dataclass(frozen=True, eq=False)
class Clock:
    """A column of times, as evenly spaced runs. Run k is ``offsets[k]:offsets[k+1]``.

    ``step`` is in the column's unit. ``gaps`` counts the runs that begin because time jumps ahead.
    ``uneven`` is the index of the first time that its rounding cannot explain, if there is one.
    ``is_rounded`` says that the times have so few digits that their differences vary.
    """

    step: float
    offsets: Integers
    gaps: int
    uneven: int | None
    is_rounded: bool


def is_time(values: Floats) -> bool:
    """Whether a column rises as times do, to judge by its start."""
    head = values[:400].astype(float)
    changes = np.diff(head[np.isfinite(head)])
    return len(changes) > 3 and bool(np.mean(changes >= 0) > 0.97 and np.mean(changes > 0) > 0.04)


def find_clock(times: Floats) -> Clock:
    """The clock that some finite ``times`` were written from."""
    changes = np.diff(times)
    usual = float(np.median(changes))
    slack = _last_digit(times) + 1.2e-7 * np.abs(times).max()
    odd = np.abs(changes - usual) > _JITTER * usual
    # A jump of a whole interval could be rounding, unless nearly all the others are alike.
    is_rounded = bool(usual <= 0 or (slack > 0.2 * usual and odd.mean() >= 0.05))
    if is_rounded:
        breaks = (changes < 0) | (changes > 2 * (usual + slack))
    else:
        breaks = np.abs(changes - usual) > 0.45 * usual
    offsets = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(times)]])
    steps = changes[~breaks]
    if not steps.sum() > 0:
        return Clock(0.0, offsets, 0, 1, is_rounded)
    step = float(steps.mean())
    strays = [*np.flatnonzero(breaks & (changes >= 0) & (changes < usual))[:1] + 1]
    for first, last in pairwise(offsets):
        off = np.abs(times[first:last] - times[first] - step * np.arange(last - first))
        if off.max() > slack + _JITTER * step:
            own = odd[first : last - 1]
            strays.append(first + (own.argmax() + 1 if own.any() else off.argmax()))
            break
    error = min(slack, np.ptp(steps)) * (len(offsets) - 1) / len(times) + 1e-12 * step
    if strays:
        error = max(error, np.ptp(steps) / len(times))
    step = next((short for short in _simplest(step) if abs(short - step) <= error), step)
    uneven = int(min(strays)) if strays else None
    return Clock(step, offsets, int(np.sum(changes[breaks] > 0)), uneven, is_rounded)


def even_clock(times: Floats, place: Callable[[int], str]) -> Clock:
    """The clock of a trace, which must be even. ``place`` names an entry, for errors."""
    if not np.isfinite(times).all():
        raise InputError(f"{place(int(np.isfinite(times).argmin()))}: the time is missing.")
    clock = find_clock(times)
    is_broken = len(clock.offsets) > 2 and np.median(np.diff(clock.offsets)) < _SHORTEST_SWEEP
    index = int(clock.offsets[1]) if is_broken else clock.uneven
    if index is not None:
        raise InputError(
            f"{place(index)}: the clock is uneven. Time goes from {times[index - 1]:.9g} to "
            f"{times[index]:.9g}, and its usual step is {np.median(np.diff(times)):.6g}. Samples "
            "must be evenly spaced: export the trace again, at one sampling rate and with no rows "
            "left out."
        )
    return clock


def _last_digit(times: Floats) -> float:
    """The place of the last digit that the largest times were written with."""
    largest = np.abs(times[-300:])
    for power in range(6, -13, -1):
        scaled = largest / 10.0**power
        if scaled.max() >= 1 and np.abs(scaled - scaled.round()).max() < 1e-4:
            return 10.0**power
    return 0.0


def find_step(durations: Floats, stated: float | None = None) -> float | None:
    """The coarsest grid of these positive durations, which are in the order of the file.

    A ``stated`` step counts only if they lie on it. A clock kept in single precision strays as a
    record goes on, so a grid is also sought in ever earlier parts.
    """
    best = None
    for part in _beginnings(durations):
        step = _coarsest(_sample(part))
        coarser = step is not None and (best is None or step > 1.2 * best)
        if step and coarser and coherence(durations[len(part) : 2 * len(part)], step) > 0.25:
            best = _tidied(_refined(_sample(part), step), part)
    if stated and (best is None or best < 1.01 * stated):
        for part in _beginnings(durations):
            sample = _sample(part)
            if _fits(sample, stated, _rounding(sample), _CHANCE_IF_STATED):
                # A header rounds too, as in 0.0333 ms.
                return best if best and 1e-6 < abs(best / stated - 1) < 0.01 else stated
    return best


def coherence(durations: Floats, step: float) -> float:
    """1 if the durations are multiples of ``step``, and about 0 if they ignore it."""
    return float(np.cos(2 * np.pi / step * durations[:_MOST]).mean()) if len(durations) else 1.0


def _beginnings(durations: Floats) -> Iterator[Floats]:
    size = len(durations)
    while size:
        yield durations[:size]
        size = size // 4 if size >= 200 else 0


def _sample(durations: Floats) -> Floats:
    # An odd stride takes both openings and closings.
    return np.sort(durations[:: len(durations) // _MOST | 1])


def _coarsest(ordered: Floats) -> float | None:
    if len(ordered) < _FEWEST:
        return None
    seed, rounding = ordered[int(2 * _STRAYS * len(ordered))], _rounding(ordered)
    digits = _digits(ordered)
    seeds = [seed + rounding / 2, seed, seed - rounding / 2] if rounding > seed / 30 else [seed]
    for divisor, trial in product(range(1, _MOST_STEPS + 1), seeds):
        step = trial / divisor
        # A file that keeps few digits loses the grid in its longer durations.
        longest = max(10.0 ** (math.floor(math.log10(step / 5)) + digits), 6 * seed)
        ends = np.searchsorted(ordered, np.minimum(seed * np.array(_REACH), longest))
        # Refine the step on ever longer durations, whose multiples are by then beyond doubt.
        for end in ends:
            short = ordered[:end]
            multiples = np.rint(short / step)
            # While few multiples are in reach, their rounding need not average out.
            if multiples[-1] > 2:
                step = short.sum() / multiples.sum()
            misses = np.abs(short / step - multiples) > 1.5 * _tolerance(step, rounding)
            if np.count_nonzero(misses) > _STRAYS * len(ordered):
                break
        else:
            step = _tidied(_refined(short, step), short)
            if _fits(short, step, rounding, _CHANCE):
                return step
    return None


def _fits(ordered: Floats, step: float, rounding: float, chance: float) -> bool:
    """Whether the durations lie on the grid, and more closely than they could by chance."""
    multiples = np.rint(ordered / step)
    misses = np.abs(ordered / step - multiples)
    # The longest durations may be off the grid through rounding alone.
    near = multiples <= max(1000, 4 * multiples[len(multiples) // 10])
    on_grid = near & (misses <= _tolerance(step, rounding))
    if np.count_nonzero(near & ~on_grid) > _STRAYS * np.count_nonzero(near):
        return False
    # Durations that are nearly all alike lie on a grid of their own length.
    if np.count_nonzero(np.unique(multiples[on_grid])) < 3:
        return False
    distinct = len(np.unique(ordered[on_grid]))
    width = 2 * float(misses[on_grid].max()) + 1e-12
    return (distinct - 1) * math.log(width) < math.log(chance)


def _tolerance(step: float, rounding: float) -> float:
    """How far from a multiple a duration may lie, in steps.

    Rounding the clock moves a duration by up to one last place, and rounding the duration by half
    of one. Either is allowed only where most multiples of that place would still miss the grid.
    """
    places = rounding / step
    allowed = places if places < 0.31 else places / 2 if places < 0.45 else 0.0
    return max(_TOLERANCE, allowed + 0.025)


def _rounding(ordered: Floats) -> float:
    """The last place that the durations keep: of a decimal, or of a binary clock in ms or s."""
    short = ordered[: len(ordered) // 2 + 1]
    places = [10.0**-power for power in range(10)]
    places += [unit * 2.0**-power for unit in (1e-3, 1.0) for power in range(4, 22)]
    for place in sorted(places, reverse=True):
        if (
            place <= short[0] * 1.001
            and np.abs(short / place - np.rint(short / place)).max() < 2e-3
        ):
            return place
    return 0.0


def _digits(ordered: Floats) -> int:
    """How many significant digits the durations have, from 3 to 8."""
    mantissas = ordered / 10.0 ** np.floor(np.log10(ordered) + 1e-12)
    kept = (n for n in range(3, 8) if np.abs(mantissas - mantissas.round(n - 1)).max() < 1e-10)
    return next(kept, 8)


def _refined(ordered: Floats, step: float) -> float:
    """The step by least squares, on ever longer durations for as long as they keep to the grid."""
    for reach in 2.0 ** np.arange(5, 20):
        short = ordered[: np.searchsorted(ordered, reach * step)]
        multiples = np.rint(short / step)
        close = np.abs(short / step - multiples) < 0.4
        if np.count_nonzero(~close) > 2 * _STRAYS * len(short):
            break
        if np.any(multiples[close]):
            step = float(short[close] @ multiples[close] / (multiples[close] @ multiples[close]))
    return step


def _tidied(step: float, durations: Floats) -> float:
    """The simplest interval or rate that fits as well as ``step``, such as 20 µs or 30 kHz."""
    short = durations[durations < 1000 * step][:_MOST]

    def scatter(trial: float) -> float:
        return float(np.abs(short / trial - np.rint(short / trial)).mean())

    least = scatter(step)
    for trial in _simplest(step):
        if abs(trial / step - 1) < 0.01 and scatter(trial) <= 1.05 * least + 1e-9:
            return trial
    return step


def _simplest(step: float) -> Iterator[float]:
    """``step`` rounded as an interval and as a rate, to one digit and then to more."""
    for digits in range(1, 12):
        yield from (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}"))
