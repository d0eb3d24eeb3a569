"""The first idealisation of a trace: what in it is steady, and which levels it has there.

A trace that goes wrong shows false levels, or none. So sets of levels are taken from the whole
trace and from parts of it, and each is tracked through the whole. The simplest that holds gives the
baseline, the amplitude's drift and the stretches to leave out. The levels are then found again.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError
from ionchan.base.notices import Notice, warning
from ionchan.traces.artefacts import check_samples
from ionchan.traces.background import Background
from ionchan.traces.baseline import Baseline, Blocks
from ionchan.traces.calibration import (
    QUIET,
    Calibration,
    first_model,
    like_window,
    mains_of,
    period_of,
    refined,
)
from ionchan.traces.filters import Samples
from ionchan.traces.hum import Hum, first_hum
from ionchan.traces.levels import Guess, equal_steps, forced_levels, guess_from_tail, guess_levels
from ionchan.traces.noise import WHITE, converter_step, noise_and_span
from ionchan.traces.plateaus import Evidence, gather_evidence, jump_size
from ionchan.traces.settings import AUTO, NONE, Settings, Span
from ionchan.traces.spans import check_within, outside, place_of, places_of, samples_in
from ionchan.traces.survey import Source, Survey, survey_blocks, surveys
from ionchan.traces.trace import Trace
from ionchan.traces.tracking import Track, track
from ionchan.traces.transients import FEWEST_SWEEPS, find_transient, unsettled_spans
from ionchan.traces.workbench import Workbench

_SAMPLE = 1_000_000
_PARTS = 6
_LONGEST_PART = 400_000
_MOST_LEFT_OUT = 0.8
"""A track that leaves out more than this share of a trace has not found its levels."""


class NoStepsError(InputError):
    """A trace in which no channel is seen to open and close."""


@dataclass(frozen=True, eq=False)
class Detection:
    """The levels after one round of fitting. The ``bench`` holds the cleaned current and them."""

    bench: Workbench
    guess: Guess
    calibration: Calibration
    notices: list[Notice]


def detect(trace: Trace, excluded: Integers, settings: Settings) -> Detection:
    """Find the background and the levels of a trace, outside the ``excluded`` spans of samples."""
    bench = Workbench(trace, excluded)
    bench.clean(Background())
    notices = check_samples(bench)
    background = Background(converter_step=converter_step(bench.sample(_SAMPLE // 5)))
    if settings.baseline:
        background = replace(background, baseline=_pinned(trace, settings))
    background = _with_hum(bench, background, settings)
    guess = _guess(bench, settings)
    found = None if settings.baseline else _best_track(bench, guess, settings)
    period = period_of(settings, trace.sampling)
    for _ in range(2):  # A large transient blurs the levels by which it is first found.
        if (more := _transient(bench, found, settings)) is None:
            break
        transient = more if background.transient is None else background.transient + more
        background = _with_hum(bench, replace(background, transient=transient), settings)
        guess = _guess(bench, settings)
        found = _best_track(bench, guess, settings)
    if found is not None and (settings.amplitudes or not _confirms(found, guess, excluded)):
        notices += _changes(trace, found)
        bench.exclude(found.left_out())
        baseline, gain = found.curves(bench.bounds, period)
        background = _with_hum(bench, replace(background, baseline=baseline, gain=gain), settings)
        guess = _guess(bench, settings, tracked=found.amplitudes)
    guess, calibration, is_clear = _calibrated(bench, background, guess, settings)
    if not is_clear:
        text = (
            "The current does not jump between clear levels, so the events may be noise or drift. "
            "It was idealised because its levels, polarity or amplitudes were stated. Look at it."
        )
        notices.append(warning("no-steps", text))
    return Detection(bench, guess, calibration, notices)


def _transient(bench: Workbench, found: Track | None, settings: Settings) -> Samples | None:
    """The sweeps' transient, from the levels that were ``found``. If those are poor, they are
    sought again where the sweeps have settled."""
    if len(bench.trace.offsets) <= FEWEST_SWEEPS or settings.baseline:
        return None
    bounds = bench.bounds
    if found is None or found.misfit > 1 or found.unfit.mean() > 0.2:
        settled = Workbench(bench.trace, np.vstack([bench.excluded, unsettled_spans(bench)]))
        settled.clean(bench.background)
        found, bounds = _best_track(settled, _guess(settled, settings), settings), settled.bounds
    if found is None:
        return None
    noise, _ = noise_and_span(bench.sample(_SAMPLE))
    curves = found.curves(bounds, period_of(settings, bench.trace.sampling))
    return find_transient(bench, *curves, found.amplitudes, noise, found.unfit_spans())


def _with_hum(bench: Workbench, background: Background, settings: Settings) -> Background:
    """The background with its hum found afresh. The bench is left with the rest of the current."""

    def without(hum: Hum | None) -> Samples:
        bench.clean(replace(background, hum=hum, gain=None))
        return bench.current

    hum = None
    if settings.hum != NONE:
        hum = first_hum(without, bench.bounds, bench.trace.sampling, mains_of(settings))
    background = replace(background, hum=hum)
    if settings.hum == NONE or background.gain is not None:
        bench.clean(background)
    return background


def _pinned(trace: Trace, settings: Settings) -> Baseline:
    """Straight lines through the user's pins, level before the first and after the last."""
    pins = []
    for pin in settings.baseline:
        span = Span(pin.time or 0.0, math.inf if pin.time is None else pin.time, pin.sweep)
        span = replace(span, end=span.end + 1.5 * trace.sampling)
        check_within(trace, span, "baseline")
        rows = samples_in(trace, span)
        places = rows[:, 0] if pin.time is not None else (rows - [0, 1]).ravel()
        pins += [(place, pin.current) for place in places]
    blocks = Blocks.of(trace.offsets, 16)
    return Baseline(blocks, np.interp(blocks.middles, *np.transpose(sorted(pins))))


def _surveys(bench: Workbench, settings: Settings, part: slice = slice(None)) -> list[Survey]:
    """Of a ``part`` of the bench's current. They follow its drift unless that was subtracted."""
    first, last, _ = part.indices(len(bench.current))
    bounds, sampling = np.unique(np.clip(bench.bounds, first, last)) - first, bench.trace.sampling
    period = None if bench.background.baseline else period_of(settings, sampling)
    source = Source(bench.current[part], bounds, sampling, period, bench.background.converter_step)
    return surveys(source, settings.levels)


def _guess(
    bench: Workbench, settings: Settings, part: slice = slice(None), tracked: Floats | None = None
) -> Guess | None:
    """The levels that a ``part`` of the current shows, or else those that were ``tracked``."""
    if not (found := _surveys(bench, settings, part)):
        return None
    guess = guess_levels(found, settings.levels, settings.sign)
    if settings.amplitudes and tracked is None:
        tracked = np.sort([0, *settings.amplitudes])
    if tracked is not None and (guess is None or settings.amplitudes):
        sharp = (each for each in found if 7 * each.noise < np.diff(tracked).min())
        return Guess(next(sharp, found[-1]), tracked, len(tracked))
    if guess is None:
        noise, _ = noise_and_span([bench.current[part][: _SAMPLE // 5]])
        guess = guess_from_tail(bench.current[part], found, noise, settings.levels, settings.sign)
    return guess


def _best_track(bench: Workbench, whole: Guess | None, settings: Settings) -> Track | None:
    """The best track among the sets of levels of the ``whole`` trace and of parts of it."""
    guesses = [whole] if whole else []
    length = min(len(bench.current) // _PARTS, _LONGEST_PART)
    for start in np.linspace(0, len(bench.current) - length, 0 if settings.amplitudes else _PARTS):
        guess = _guess(bench, settings, slice(int(start), int(start) + length))
        guesses += [guess] if guess and guess.seen > 1 else []
    # Peaks are better evidence than the tail of a histogram.
    guesses = [guess for guess in guesses if len(guess.survey.peaks) > 1] or guesses
    if not guesses:
        return None
    # A part in which the seal has broken is noisy, and its levels are false.
    noises = [guess.survey.noise * math.sqrt(guess.survey.width) for guess in guesses]
    guesses = [each for each, noise in zip(guesses, noises, strict=True) if noise < 3 * min(noises)]
    typical = sorted(guesses, key=lambda each: each.survey.noise)[(len(guesses) - 1) // 2]
    sets = [guess.amplitudes for guess in [typical, *guesses]]
    if whole in guesses:
        # Faults add levels, and a finer ladder fits anything better.
        sets = [each for each in sets if len(each) <= len(guesses[0].amplitudes)]
    if not settings.levels:
        sets += [_commonest_pair(guess) for guess in [typical, *guesses]]
    survey, step = typical.survey, float(np.diff(_commonest_pair(typical))[0])
    if not settings.amplitudes and (size := jump_size(bench.sample(_SAMPLE), survey)) < step / 2:
        # The drift was too fast for the surveys, and made levels of its own.
        step, sets = size, [*sets, size * np.arange(settings.levels or 2, dtype=float)]
    blocks = survey_blocks(bench.bounds, bench.trace.sampling, survey.width)
    evidence = gather_evidence(bench.current, blocks, survey, step)
    best = _quiet_track(evidence, sets, settings)
    # If fewer levels were stated than the trace has, the others are no fault of the patch.
    too_few = whole is not None and whole.seen > (settings.levels or whole.seen)
    lost = np.diff(best.left_out()).sum() / len(bench.current)
    if lost < (0.2 if too_few else _MOST_LEFT_OUT):
        return best
    none = np.zeros_like(best.unfit)
    return replace(best, unfit=none, jumps=none, near_jump=none) if settings.amplitudes else None


def _quiet_track(evidence: Evidence, sets: list[Floats], settings: Settings) -> Track:
    """The simplest track, with the blocks left out whose noise has grown and is not gating."""
    noisy = evidence.noisy_blocks()
    best = _simplest_track(evidence.without(noisy), sets, settings)
    gating = np.array([best.covers(evidence, *span) for span in noisy], bool)
    if len(noisy):
        every = _simplest_track(evidence, sets, settings)
        # The gating of several channels passes for noise, but it keeps to the same levels.
        if len(every.amplitudes) <= len(best.amplitudes):
            gating |= [every.fits(evidence, *span) for span in noisy]
        if gating.all():
            return every
    if gating.any():
        noisy = noisy[~gating]
        best = _simplest_track(evidence.without(noisy), sets, settings)
    unfit = best.unfit | ~outside(noisy, np.arange(len(best.unfit)))
    return replace(best, blocks=evidence.blocks, unfit=unfit)


def _simplest_track(evidence: Evidence, sets: list[Floats], settings: Settings) -> Track:
    if settings.amplitudes:
        return track(evidence, sets[0], closed=(settings.sign == -1) * len(settings.amplitudes))
    tracks = [track(evidence, each) for each in _distinct(sets, 0.08)]
    usual = min((each.misfit for each in tracks if each.unfit.mean() < 0.2), default=0)
    if usual > 1:
        # Where even the best levels fit loosely, it takes more to show that the baseline moved.
        evidence = evidence._replace(trust=1 / usual)
        tracks = [track(evidence, each) for each in _distinct(sets, 0.08)]
    drifting = (track(evidence, each, free_gain=True) for each in _distinct(sets, 0.4))
    tracks += [each for each in drifting if each.gain_varies]
    return min(tracks, key=lambda each: each.cost)


def _commonest_pair(guess: Guess) -> Floats:
    jumps = [guess.survey.jumps_to(level, 3 * guess.survey.noise) for level in guess.amplitudes]
    return np.sort(guess.amplitudes[np.argsort(jumps)[-2:]])


def _distinct(sets: list[Floats], scale: float) -> list[Floats]:
    """The sets of levels that differ in their proportions, or in log size by over ``scale``."""
    kept: list[Floats] = []
    for levels in sets:
        steps = np.diff(levels)
        ratios = [np.log(steps / np.diff(each)) for each in kept if len(each) == len(levels)]
        if not any(np.ptp(each) < 0.1 and np.abs(each).max() < scale for each in ratios):
            kept.append(levels)
    return kept


def _confirms(found: Track, whole: Guess | None, excluded: Integers) -> bool:
    """Whether a track finds the trace steady, with the steps and the baseline of its survey."""
    if whole is None or found.unfit.any() or found.jumps.any() or found.gain_varies:
        return False
    if np.diff(whole.amplitudes).min() < 0.75 * found.step:
        return False
    gaps = found.lowest - whole.survey.baseline.at(found.blocks.middles)
    gaps = gaps[outside(excluded, found.blocks.edges[:-1])]
    return not len(gaps) or bool(np.abs(gaps - np.median(gaps)).max() < 0.5 * found.step)


def _changes(trace: Trace, found: Track) -> list[Notice]:
    """What the user is told of the stretches left out, the jumps and the amplitude."""
    notices = []
    if len(spans := found.unfit_spans()):
        left_out = found.left_out()
        spans = left_out[np.unique(np.searchsorted(left_out[:, 0], spans[:, 0], "right") - 1)]
        places = places_of(trace, spans)
        text = (
            f"The current fits no level {' and '.join(places)}, as when a seal leaks or breaks, "
            f"or a pore clogs. That is {np.diff(spans).sum() / len(trace):.0%} of the trace, and "
            "is left out."
        )
        notices.append(warning("unsteady-stretch", text, *places))
    told = found.jumps & np.roll(found.anchored | found.near_jump & ~found.unfit, 1)
    if len(at := found.blocks.edges[:-1][told]):
        places = [place_of(trace, sample) for sample in at[:3]]
        more = f" and {len(at) - 3:,} more times" if len(at) > 3 else ""
        text = (
            f"The baseline seems to jump at {' and '.join(places)}{more}, as when the leak or the "
            "voltage changes, and was found afresh there. If a channel opened or closed for good "
            "instead, choose one side with --window."
        )
        notices.append(warning("baseline-jump", text, *places))
    if found.gain_varies:
        sizes = found.step * np.quantile(found.gain[found.gating], [0.03, 0.97])
        text = (
            f"The amplitude changes between {sizes[0]:.2g} and {sizes[1]:.2g} {trace.unit}, and "
            "was followed as one level. If the voltage changed, the rates may have too: fit "
            "each part by itself, with --window or --sweeps."
        )
        notices.append(warning("amplitude-drift", text))
    return notices


def _calibrated(
    bench: Workbench, background: Background, guess: Guess | None, settings: Settings
) -> tuple[Guess, Calibration, bool]:
    """One round of fitting from a guess, and whether the current jumps between its levels.

    A trace in which it does not is refused, unless the user has stated something of its levels.
    """
    sampling = bench.trace.sampling
    noise, span = noise_and_span(bench.sample(_SAMPLE))
    is_clear = guess is not None
    if guess is None and settings.insists:
        guess = forced_levels(_surveys(bench, settings), settings.levels or 2)
    while guess is not None:
        start = _first_calibration(guess, background, noise, span, sampling, settings)
        calibration = refined(bench, start, settings)
        if not equal_steps(guess.amplitudes) and abs(calibration.step) < 6 * guess.survey.noise:
            calibration = refined(bench, refined(bench, calibration, settings), settings)
        gaps = np.diff(calibration.amplitudes) * abs(calibration.step)
        if len(gaps) > 1 and not settings.levels and gaps.min() < 3 * guess.survey.noise:
            # Two peaks have turned out to be one level, on a baseline that had not been followed.
            rarer = int(gaps.argmin() + calibration.counts[gaps.argmin() :][:2].argmin())
            rarer = rarer if calibration.step > 0 else len(gaps) - rarer
            guess = replace(guess, amplitudes=np.delete(guess.amplitudes, rarer), seen=len(gaps))
            continue
        bench.clean(calibration.background, calibration.step)
        is_clear = is_clear and _has_steps(bench, calibration)
        if is_clear or settings.insists:
            return guess, calibration, is_clear
        break
    raise NoStepsError(
        "has no steps: once drift and hum are removed, the current does not jump between levels. "
        f"Its noise is {noise:.2g} {bench.trace.unit} rms. If you see openings, check that this is "
        "the right signal, and state their size with --amplitudes, or their number with --levels."
    )


def _first_calibration(
    guess: Guess, known: Background, noise: float, span: int, sampling: float, settings: Settings
) -> Calibration:
    """From a guess at the levels, the rms ``noise``, and the ``span`` of its correlation."""
    survey, step = guess.survey, float(np.diff(guess.amplitudes).min())
    amplitudes = (guess.amplitudes - guess.amplitudes[0]) / step
    if survey.width == 3:
        noise, span = min(noise, survey.noise * 2), 1
    noise = max(noise / step, 1e-3)
    as_if_white = survey.noise / step * math.sqrt(survey.width)
    white = span == 1 and 0.7 < as_if_white / noise < 1.6
    hidden = settings.idealiser == "hmm"
    if settings.idealiser == AUTO and settings.smoothing in (AUTO, NONE):
        hidden = white and noise > QUIET
    smoothing = None if isinstance(settings.smoothing, str) else settings.smoothing
    if settings.smoothing == AUTO and not hidden and noise > QUIET:
        smoothing = like_window(survey.width) / sampling
    background = known if known.baseline else replace(known, baseline=survey.baseline)
    calibration = Calibration(
        background=background.shifted(guess.amplitudes[0]),
        step=step,
        amplitudes=amplitudes,
        noise=np.full(len(amplitudes), noise),
        counts=np.zeros(len(amplitudes)),
        spectrum=WHITE,
        smoothing=smoothing,
        model=first_model(amplitudes, max(as_if_white, 0.02), survey.width) if hidden else None,
        rise=0.0 if white and hidden else float(span),
        window=survey.width,
    )
    if not settings.baseline:
        return calibration
    # The pins mark the closed level, and so the direction of openings.
    if (settings.sign or np.sign(guess.amplitudes[[0, -1]].sum())) < 0:
        calibration = calibration.upside_down()
    return replace(calibration, background=known)


def _has_steps(bench: Workbench, calibration: Calibration) -> bool:
    """Whether the current jumps where its level changes, and does not just wander across."""
    cycles = like_window(calibration.window)
    noise = calibration.noise.min() * calibration.spectrum.passed(cycles)
    if noise > 0.3 * np.diff(calibration.amplitudes).max():
        return False
    shares = np.concatenate(
        [
            _jumps(bench.current[part], bench.levels[part], calibration)
            for part in bench.pieces(_SAMPLE)
        ]
    )
    if len(shares := shares[np.isfinite(shares)]):
        return bool(np.median(shares) > 0.7)
    return bool(bench.levels.min() < bench.levels.max())


def _jumps(current: Samples, levels: np.ndarray, calibration: Calibration) -> np.ndarray:
    """At each change of level between two long dwells, the share of it that the current makes."""
    needed = max(3, round(2 * calibration.rise), round((calibration.noise.min() / 0.2) ** 2))
    width = min(calibration.window, needed)
    starts = np.flatnonzero(np.diff(levels)) + 1
    lengths = np.diff(starts, prepend=0, append=len(levels))
    at = starts[np.minimum(lengths[:-1], lengths[1:]) >= 2 * width]
    beside = np.arange(width // 2, width // 2 + width)
    change = (current[at[:, None] + beside] - current[at[:, None] - 1 - beside]).mean(axis=1)
    return change / (calibration.amplitudes[levels[at]] - calibration.amplitudes[levels[at - 1]])
