"""Fitting the baseline, the hum, the amplitudes and the idealiser together.

Each round idealises the cleaned current, and fits all the rest to its residuals. So openings are
not mistaken for drift, nor drift or hum for openings. A hidden Markov model is fitted by
expectation and maximisation (Baum et al. 1970).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.traces.background import Background
from ionchan.traces.baseline import Baseline, Blocks, fit_baseline
from ionchan.traces.filters import WIDTH, Samples, gaussian_kernel, smoothed
from ionchan.traces.hmm import HiddenModel, Tallies
from ionchan.traces.hum import Hum, fit_hum
from ionchan.traces.idealiser import Idealiser
from ionchan.traces.levels import equal_steps
from ionchan.traces.noise import WHITE, Spectrum, centre_and_spread, spectrum_of
from ionchan.traces.settings import AUTO, MAINS, NONE, Settings
from ionchan.traces.trace import chunks
from ionchan.traces.transients import refit_transient
from ionchan.traces.workbench import Workbench

QUIET = 0.135
"""The most noise, as a share of the smallest step, that a threshold can be set in as it is."""

_SMOOTHED = 0.115
"""The noise that smoothing aims for."""
_MEASURED = 1_000_000
_TRAINED = 600_000
_PASSES = 12
_FEWEST = 30
_ROUND_FREQUENCIES = np.outer(10.0 ** np.arange(7), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()


@dataclass(frozen=True, eq=False)
class Calibration:
    """Less its ``background``, a trace is ``step`` × (the amplitude of its level + noise).

    ``step`` is the smallest, in the trace's unit, and negative if the amplitudes run downward.
    ``amplitudes`` rise from 0, and they and the rms ``noise`` at each level are in steps.
    ``counts`` are the samples that each was measured from. ``model`` is None for a threshold. An
    edge takes ``rise`` samples, and ``window`` samples had to be averaged to see the levels.
    """

    background: Background
    step: float
    amplitudes: Floats
    noise: Floats
    counts: Floats
    spectrum: Spectrum
    smoothing: float | None
    model: HiddenModel | None
    rise: float
    window: int

    @property
    def baseline(self) -> Baseline:
        """The current at the level whose amplitude is 0."""
        assert self.background.baseline is not None
        return self.background.baseline

    @property
    def hum(self) -> Hum | None:
        """The hum that is subtracted, if there is any."""
        return self.background.hum

    @property
    def idealiser(self) -> Idealiser:
        """Its numbers are rounded as a spec has them, so that the spec repeats it exactly."""
        amplitudes = tuple(self.amplitudes.round(4))
        if self.model is None:
            return Idealiser(amplitudes, smoothing=self.smoothing)
        spreads, *transitions = (
            tuple(float(f"{value:.4g}") for value in row)
            for row in (self.model.spreads, *self.model.transitions)
        )
        states = tuple(self.model.states)
        return Idealiser(amplitudes, "hmm", self.smoothing, spreads, states, tuple(transitions))

    def guard(self, sampling: float) -> int:
        """The samples to each side of a step that the filters have disturbed."""
        smoothing = 0.3321 / (self.smoothing * sampling) if self.smoothing else 0.0
        return round(1.3 * math.hypot(self.rise, smoothing))

    def upside_down(self) -> "Calibration":
        """The same, with the level at the other end as closed."""
        amplitudes, model = self.amplitudes[-1] - self.amplitudes[::-1], self.model
        if model is not None:
            states = len(amplitudes) - 1 - model.states[::-1]
            transitions = model.transitions[::-1, ::-1].copy()
            model = HiddenModel(amplitudes, model.spreads[::-1], states, transitions)
        return replace(
            self,
            background=self.background.shifted(self.step * self.amplitudes[-1]),
            step=-self.step,
            amplitudes=amplitudes,
            noise=self.noise[::-1],
            counts=self.counts[::-1],
            model=model,
        )


def refined(bench: Workbench, old: Calibration, settings: Settings) -> Calibration:
    """One more round. It leaves the bench with its levels, and with no current to rely on."""
    sampling = bench.trace.sampling
    bench.clean(old.background, old.step)
    plain = old.smoothing is None and old.rise < 1
    if old.model is not None:
        kernel = gaussian_kernel(old.smoothing, sampling)
        pieces = [smoothed(bench.current[part], kernel) for part in bench.pieces(_TRAINED)]
        model = trained(old.model, pieces, _PASSES, emissions=plain and not settings.amplitudes)
        old = replace(old, model=model, amplitudes=model.amplitudes)
    bench.decide(old.idealiser)
    bench.subtract_levels(old.amplitudes, old.guard(sampling), np.maximum(5 * old.noise, 0.3))

    centres, noise, counts, spectrum = _measured(bench, old)
    amplitudes = old.amplitudes
    if (old.model is None or not plain) and not settings.amplitudes:
        independent = counts / max(old.rise, 1)
        amplitudes = steadied(amplitudes, amplitudes + centres, independent)
    background = old.background
    if not settings.baseline:
        background = _refit_drift(bench, old, amplitudes, noise, settings)
        background = background.shifted(old.step * amplitudes[0])
    if background.transient is not None:
        transient = refit_transient(bench, background.transient, old.step)
        background = replace(background, transient=transient)
    if settings.hum != NONE:
        bench.restore(old.background, old.step)
        hum = fit_hum(bench.current, bench.bounds, sampling, mains_of(settings, any_line=True))
        background = replace(background, hum=hum)

    scale = float(np.diff(amplitudes).min())
    new = replace(
        old,
        background=background,
        step=old.step * scale,
        amplitudes=(amplitudes - amplitudes[0]) / scale,
        noise=noise / scale,
        counts=counts,
        spectrum=spectrum,
    )
    if old.model is not None:
        spreads = (
            old.model.spreads / scale if plain and not settings.amplitudes else _as_if_white(new)
        )
        return replace(new, model=replace(old.model, amplitudes=new.amplitudes, spreads=spreads))
    return replace(new, smoothing=_smoothing(new, sampling)) if settings.smoothing == AUTO else new


def mains_of(settings: Settings, *, any_line: bool = False) -> tuple[float, ...] | None:
    """The frequencies whose multiples are hum. Once the gating is out of the way, any line is."""
    if isinstance(settings.hum, str):
        return None if any_line else MAINS
    return (settings.hum,)


def period_of(settings: Settings, sampling: float) -> float:
    """The shortest period that the baseline follows, in samples."""
    return math.inf if isinstance(settings.drift, str) else settings.drift / sampling


def _measured(bench: Workbench, old: Calibration) -> tuple[Floats, Floats, Floats, Spectrum]:
    """What each level leaves over: its centre, rms and count, and the quietest one's spectrum."""
    parts = bench.pieces(_MEASURED)
    left = np.concatenate([bench.current[part] for part in parts])
    levels = np.concatenate([bench.levels[part] for part in parts])
    known, last = np.isfinite(left), len(old.amplitudes) - 1
    centres, noise, counts = np.zeros(last + 1), old.noise.copy(), np.zeros(last + 1)
    for level in range(last + 1):
        values = left[known & (levels == level)].astype(float)
        if len(values) >= _FEWEST:
            counts[level] = len(values)
            side, blur = (level == last) - (level == 0), 2 * old.background.converter_step
            centres[level], noise[level] = centre_and_spread(values, side, blur / abs(old.step))
    # A level that is seldom seen borrows the noise of its neighbours.
    trusted = np.flatnonzero(counts >= min(20 * _FEWEST * max(old.rise, 1), counts.max()))
    noise = np.maximum(np.interp(np.arange(last + 1), trusted, noise[trusted]), 1e-3)
    end = max((0, last), key=lambda level: (level in trusted, counts[level] / noise[level] ** 8))
    longest = min(4 * old.window, 256)
    quietest = [np.where(bench.levels[part] == end, bench.current[part], np.nan) for part in parts]
    spectrum = spectrum_of(quietest, longest) or spectrum_of([bench.current[p] for p in parts])
    return centres, noise, counts, spectrum or WHITE


def _refit_drift(
    bench: Workbench, old: Calibration, amplitudes: Floats, noise: Floats, settings: Settings
) -> Background:
    """The baseline, and any drifting gain, fitted to the residuals for new ``amplitudes``."""
    period = period_of(settings, bench.trace.sampling)
    blocks = Blocks.of(bench.bounds, max(min(period, len(bench.current)) / 10, 10 * old.window))
    sums, counts = bench.block_sums(blocks, len(amplitudes))
    sums -= counts * (amplitudes - old.amplitudes)
    gain, gains = old.background.gain, np.ones(len(sums))
    if gain is not None:
        # Within a block, the residuals' slope on the amplitude is the error of the gain.
        heights = amplitudes - (counts @ amplitudes / np.maximum(counts.sum(axis=1), 1))[:, None]
        information = (counts * heights**2).sum(axis=1)
        gains = gain.at(blocks.middles)
        seen = gains * (1 + (sums * heights).sum(axis=1) / (information + 1))
        jumps = np.searchsorted(blocks.middles, gain.blocks.edges[:-1][gain.blocks.fresh])
        pieces = Blocks(blocks.edges, np.isin(np.arange(len(sums)), jumps))
        values = fit_baseline(pieces, seen, information, 5 * period).values
        gain = Baseline(pieces, np.clip(values, 0.9 * gains.min(), 1.1 * gains.max()))
        sums -= counts * np.outer(gain.values / gains - 1, amplitudes)
    # An open channel's noise is slow as well as large, so its weight falls faster than usual.
    trust = (noise.min() / noise) ** 4
    totals, unsettled = counts @ trust, 1 - counts.sum(axis=1) / np.diff(blocks.edges)
    # Where steps are many, so are the events that were missed, and they shift the mean.
    weights = totals / (noise.min() ** 2 * max(old.rise, 1) + totals * (0.15 * unsettled) ** 2)
    change = old.step * gains * (sums @ trust) / np.maximum(totals, 1e-300)
    baseline = fit_baseline(blocks, old.baseline.at(blocks.middles) + change, weights, period)
    return replace(old.background, baseline=baseline, gain=gain)


def like_window(width: int) -> float:
    """The Gaussian filter, in cycles to a sample, that leaves as much white noise as a mean of
    ``width`` samples."""
    return WIDTH * 2 * math.sqrt(math.pi) / width


def _as_if_white(calibration: Calibration) -> Floats:
    """The white noise that would hide a level as well as the trace's own noise does."""
    cycles = like_window(calibration.window)
    ratio = calibration.spectrum.passed(cycles) / WHITE.passed(cycles)
    return np.maximum(calibration.noise * ratio, 0.02)


def _smoothing(calibration: Calibration, sampling: float) -> float | None:
    """The lightest Gaussian filter under which noise seldom reaches the threshold."""
    noise = calibration.noise.min() * max(calibration.background.worst_noise / 1.2, 1)
    if noise <= QUIET:
        return None
    cycles = _ROUND_FREQUENCIES * sampling
    cycles = cycles[(cycles <= 0.25) & (cycles >= min(like_window(calibration.window) / 4, 0.1))]
    left = noise * np.array([calibration.spectrum.passed(each) for each in cycles])
    return float(f"{cycles[left <= max(_SMOOTHED, 1.1 * left.min())][-1] / sampling:.3g}")


_MOST_PAIRED = 4
"""With this many levels or fewer, each has a long-lived and a short-lived state."""
_PRIOR = 20.0
"""The samples' worth with which a rare level is held to what the others imply."""


def first_model(amplitudes: Floats, spread: float, dwell: float) -> HiddenModel:
    """A model to start from, whose dwells last about ``dwell`` samples."""
    count = len(amplitudes)
    paired = count <= _MOST_PAIRED
    states = np.repeat(np.arange(count), 2 if paired else 1)
    leaving = np.minimum(np.resize([0.03, 1.0] if paired else [0.5], len(states)) / dwell, 0.4)
    distance = np.abs(states[:, None] - states)
    moves = np.where(distance == 0, 0.02, 0.1**distance) * (1 - np.eye(len(states)))
    transitions = moves / moves.sum(axis=1, keepdims=True) * leaving[:, None] + np.diag(1 - leaving)
    return HiddenModel(amplitudes, np.full(count, spread), states, transitions)


def trained(
    model: HiddenModel, pieces: list[Samples], passes: int, *, emissions: bool = True
) -> HiddenModel:
    """A likelier model of the ``pieces``. Without ``emissions``, only the transitions change."""
    count = len(model.states)
    for _ in range(passes):
        tallies = Tallies(np.zeros((count, count)), np.zeros((count, 3)))
        for piece in pieces:
            for part in chunks([0, len(piece)], model.block):
                model.decide(piece, part.start, part.stop, tallies)
        # A transition that was not seen here may still happen elsewhere in the trace.
        flows = tallies.flows + 0.1 ** np.abs(model.states[:, None] - model.states) + 1e-3
        levels = _emissions(model, tallies) if emissions else (model.amplitudes, model.spreads)
        model = HiddenModel(*levels, model.states, flows / flows.sum(axis=1, keepdims=True))
    return model


def steadied(before: Floats, means: Floats, counts: Floats) -> Floats:
    """Amplitudes from each level's mean and count. A rare level keeps its place among the rest."""
    numbers, trust = np.arange(len(before)), counts / (counts + _PRIOR)
    expected = before + np.average(means - before, weights=counts + 1e-9)
    if equal_steps(before) and np.count_nonzero(counts > 1) > 1:
        trust *= counts > 0.03 * np.sort(counts)[-2]
        slope, closed = np.polyfit(numbers, means, 1, w=np.sqrt(counts * trust))
        expected = closed + slope * numbers
    amplitudes = trust * means + (1 - trust) * expected
    return amplitudes if np.diff(amplitudes).min() > 0.3 * np.diff(before).min() else before


def _emissions(model: HiddenModel, tallies: Tallies) -> tuple[Floats, Floats]:
    counts, first, second = tallies.moments.T @ np.eye(len(model.amplitudes))[model.states]
    counts = counts + 1e-9
    amplitudes = steadied(
        model.amplitudes, model.amplitudes + model.spreads * first / counts, counts
    )
    squares = model.spreads**2 * (second - first**2 / counts)
    pooled = squares.sum() / counts.sum()
    spreads = np.sqrt((squares + 5 * _PRIOR * pooled) / (counts + 5 * _PRIOR))
    if len(amplitudes) > 3 and equal_steps(amplitudes):
        # Each open channel adds the same variance, so a rare level cannot swallow the next.
        slope, closed = np.polyfit(amplitudes, spreads**2, 1, w=np.sqrt(counts))
        spreads = np.sqrt(np.maximum(closed + slope * amplitudes, 0.25 * pooled))
    return amplitudes, np.maximum(spreads, 0.02 * np.diff(amplitudes).min())
