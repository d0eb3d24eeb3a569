"""Which way openings go: up or down.

Some evidence is physical: an open channel adds noise, its current follows the voltage, and the
number of open channels stops at zero. The rest is only what is usual, such as that channels are
more often closed than open. A channel that is nearly always open looks just like one that is nearly
always closed, so without physical evidence the answer is always called doubtful.
"""

import numpy as np
from scipy import stats

from ionchan.base.arrays import Floats
from ionchan.base.notices import Notice, note, warning
from ionchan.records.intervals import Intervals
from ionchan.traces.calibration import Calibration
from ionchan.traces.levels import look_stacked
from ionchan.traces.voltages import format_voltage
from ionchan.traces.workbench import Workbench

_DECISIVE = 2.5
"""The weight of evidence that settles it. Weights are rough log-odds for upward openings."""
_QUIETEST = "the closed level is the quietest"
_SAMPLE = 2_000_000
_MOST_CHANNELS = 30


def find_polarity(
    bench: Workbench,
    calibration: Calibration,
    runs: Intervals,
    voltage: float | None,
    expected: int | None,
) -> tuple[int, Notice]:
    """1 if openings are upward and −1 if not, and why. The levels rise with the current.

    The bench holds the cleaned current and its levels, and ``runs`` are their intervals.
    ``expected`` is the direction that the trace's other voltages imply, if they do.
    """
    amplitudes = calibration.amplitudes
    dwells = [runs.duration[runs.usable & (runs.level == k)] for k in range(len(amplitudes))]
    shares = np.array([times.sum() for times in dwells]) + 1e-12
    shares /= shares.sum()
    stacked = len(amplitudes) > 2 and look_stacked(amplitudes, shares)
    noisier, error = _open_noise(bench, calibration)
    physical = {
        _QUIETEST: _beyond(30 * noisier, 30 * (0.02 + 3 * error), 5),
        "the other voltages agree": 2.5 * (expected or 0),
    }
    if voltage is not None:
        # Near zero the reversal potential, or the cell's own, decides the direction.
        weight = np.sign(voltage) * np.clip((abs(voltage) - 0.015) / 0.02, 0, 1.5)
        physical[f"the voltage is {format_voltage(voltage)}"] = weight
    usual = {"the closed level is the nearest to zero": _nearness_to_zero(calibration, shares)}
    if stacked:
        physical["the levels' shares of time are binomial that way up"] = _binomial(shares, dwells)
        # The dwells at one level of several channels say little about those of one channel.
        high = shares @ np.arange(len(shares)) / (len(shares) - 1)
        usual["the channels are mostly closed"] = _beyond(np.log((1 - high) / high), 1, 2)
    else:
        moments = np.array(
            [[np.sum(dwells[end] ** k) + 1e-30 for k in range(3)] for end in (0, -1)]
        )
        lengths = moments[:, 2] / moments[:, 1]
        spreads = lengths * moments[:, 0] / moments[:, 1]
        usual["the closed level has the longest dwells"] = _beyond(
            np.log(np.divide(*lengths)), 0, 2
        )
        varied = 2 * np.log(np.divide(*spreads))
        usual["the closed level has the most varied dwells"] = _beyond(varied, 0, 1)
    usual[_QUIETEST] = _beyond(15 * noisier, 15 * error, 1)
    clues = {reason: physical.get(reason, 0) + usual.get(reason, 0) for reason in physical | usual}
    firm = sum(physical.values())
    total = firm + np.clip(sum(usual.values()), -2, 2)
    sign = 1 if total >= 0 else -1
    best = sorted(clues, key=lambda reason: -sign * clues[reason])[:2]
    reasons = " and ".join(best if sign * clues[best[1]] > 0.3 else best[:1])
    reasons = reasons.replace(" and the closed level", " and", reasons.startswith("the closed"))
    way, other = ("up", "down")[::sign]
    text = f"Openings were taken to be {way}ward, since {reasons}."
    if sign * firm >= 1 and sign * total >= _DECISIVE:
        return sign, note("polarity", text)
    why = "independent channels can look the same either way up" if stacked else ""
    why = why or "the trace could be read either way up"
    text += f" That is doubtful: {why}. If it is wrong, give --polarity {other}."
    return sign, warning("polarity-doubtful", text)


def _beyond(evidence: float, margin: float, most: float) -> float:
    return float(np.sign(evidence) * np.clip(abs(evidence) - margin, 0, most))


def _open_noise(bench: Workbench, calibration: Calibration) -> tuple[float, float]:
    """The log of the top level's noise over the bottom one's, and its standard error.

    The noise is that of differences well within dwells, which edges and drift do not reach.
    """
    lag = max(round(2 * calibration.rise), 1)
    guard = 2 * calibration.guard(bench.trace.sampling) + 2
    changes, levels = [], []
    for part in bench.pieces(_SAMPLE):
        own, current = bench.levels[part], bench.current[part]
        runs = np.cumsum(np.diff(own, prepend=own[0]) != 0)
        at = np.arange(guard, len(own) - lag - guard, max(lag // 2, 1))
        at = at[runs[at - guard] == runs[at + lag + guard]]
        changes.append(current[at + lag] - current[at])
        levels.append(own[at])
    change, level = np.concatenate(changes), np.concatenate(levels)
    counts = np.bincount(level[np.isfinite(change)], minlength=len(calibration.amplitudes))
    seen = np.flatnonzero(counts >= min(max(30, 0.1 * np.sort(counts)[-2]), 2000))
    if len(seen) < 2:
        return 0.0, 0.0
    ends = [np.abs(change[(level == end) & np.isfinite(change)]) for end in seen[[0, -1]]]
    # A missed event gives a large difference, which counts only as a moderate one.
    low, high = (np.minimum(sizes, 3.5 * np.median(sizes)).mean() + 1e-3 for sizes in ends)
    return float(np.log(high / low)), float(np.sqrt(np.sum(1 / counts[seen[[0, -1]]])))


def _nearness_to_zero(calibration: Calibration, shares: Floats) -> float:
    """A leak is small and flows the way that openings do, so closed is the nearer to zero."""
    baseline = float(np.median(calibration.baseline.values))
    currents = baseline / calibration.step + calibration.amplitudes
    if abs(shares @ currents) < 0.05:  # The mean may have been subtracted.
        return 0.0
    low, high = np.abs(currents[[0, -1]])
    return float(np.sign(high - low) * (1.3 if min(low, high) < 0.3 else 0.4))


def _binomial(shares: Floats, dwells: list[Floats]) -> float:
    """The weight of the shares' being a binomial that starts at the lowest level and not the
    highest. They differ only if there are more channels than were seen open at once."""
    numbers = np.arange(len(shares))

    def loglik(seen: Floats) -> float:
        channels = np.arange(len(seen) - 1, _MOST_CHANNELS)[:, None]
        return float(
            np.max(stats.binom.logpmf(numbers, channels, seen @ numbers / channels) @ seen)
        )

    # Bursts make the visits far from independent, and channels are never quite alike.
    visits = min(sum(map(len, dwells)) / 20, 100)
    return _beyond(visits * (loglik(shares) - loglik(shares[::-1])), 0.5, 2)
