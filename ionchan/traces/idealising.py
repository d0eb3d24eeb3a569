"""From a trace to its idealisation, step by step."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ionchan.base.arrays import Integers
from ionchan.base.errors import InputError, located
from ionchan.base.job import Job, Stage
from ionchan.base.notices import Notice, as_notice, note, warning
from ionchan.records.amplifier import Series
from ionchan.traces.artefacts import noisy_spans, unusable_samples
from ionchan.traces.calibration import refined
from ionchan.traces.detection import NoStepsError, detect
from ionchan.traces.edges import find_filters
from ionchan.traces.idealisation import Idealisation, with_notices
from ionchan.traces.levels import look_stacked
from ionchan.traces.polarity import find_polarity
from ionchan.traces.settings import NONE, Pin, Settings
from ionchan.traces.spans import NO_SPANS, check_within, merged, places_of, samples_in
from ionchan.traces.trace import Trace
from ionchan.traces.voltages import Part, divide_by_voltage, format_voltage
from ionchan.traces.warnings import warnings_of

_ROUNDS = 2
_SAMPLE = 2_000_000
_FEWEST_TRANSITIONS = 10
"""One of several voltages gets no record with fewer transitions than this."""
_UNCLEAR = {"no-steps", "levels-doubtful", "levels-differ", "amplitude-unmeasured"}
_REVERSED = 0.03
"""Volts from zero beyond which the current is expected to have the voltage's sign."""


def idealise_trace(trace: Trace, settings: Settings, job: Job) -> Idealisation:
    """Find the levels of a trace. If it has several voltages, the result is that of the first,
    and holds the others. What is doubtful is in its ``warnings``."""
    with located(trace.origin.name):
        for span in settings.exclude:
            check_within(trace, span, "exclude")
    notices = [*map(as_notice, trace.origin.warnings)]
    if not (parts := divide_by_voltage(trace)):
        parts = [Part(trace, None, NO_SPANS)]
        text = "The voltage is never steady, so the rates and the amplitude may change throughout."
        notices.append(warning("voltage-unsteady", text))
    with job.stage("Idealising", len(parts) * (_ROUNDS + 2)) as stage:
        # The longest part comes first, since the others take its word on the polarity.
        longest, *rest = np.argsort([-_samples(part) for part in parts], kind="stable").tolist()
        results: dict[int, Idealisation] = {}
        if rest and not (settings.amplitudes or settings.baseline):
            for index in (longest, *rest):
                main = next(iter(results.values()), None)
                with suppress(InputError):
                    own = _for_voltage(settings, parts[index], main)
                    if _has_gating(found := _idealised(parts[index], own, main, stage)):
                        results[index] = found
            if not (results or settings.insists):
                raise NoStepsError(
                    f"{trace.origin.name}: has no steps at any of its {len(parts)} voltages. If "
                    "you see openings, choose one with --window or --sweeps, and state --levels."
                )
        if not results:
            with located(parts[longest].trace.origin.name):
                results[longest] = _idealised(parts[longest], settings, None, stage)
    kept = sorted(results)
    if len(parts) > 1:
        notices += _of_voltages(parts, kept, settings)
    first, *others = (
        replace(results[k], number=number, is_divided=len(parts) > 1)
        for number, k in enumerate(kept, start=1)
    )
    notices += [
        as_notice(w).about(part.trace.origin.name) for part in others for w in part.warnings
    ]
    return replace(with_notices(first, notices), others=tuple(others))


def idealise_window(
    window: Trace, whole_sweeps: Callable[[], Trace], settings: Settings, job: Job
) -> Idealisation:
    """`idealise_trace`, for a window of some sweeps. A channel may never close within it. So if
    its own levels are not clear, they and the baseline are taken from the whole sweeps."""
    if settings.baseline or settings.amplitudes:
        return idealise_trace(window, settings, job)
    alone: Idealisation | NoStepsError
    try:
        alone = idealise_trace(window, settings, job)
        if not {as_notice(text).code for text in alone.warnings} & _UNCLEAR:
            return alone
    except NoStepsError as refusal:
        alone = refusal
    with suppress(InputError):
        whole = idealise_trace(whole_sweeps(), replace(settings, levels=None), job)
        if not whole.is_divided:
            steps = whole.calibration.step * whole.calibration.amplitudes[1:]
            agrees = settings.levels in (None, len(steps) + 1)
            own = replace(
                settings,
                amplitudes=tuple(steps) if agrees else (),
                polarity=whole.polarity,
                baseline=_pins(whole, window),
                stacked=whole.stacked if agrees else settings.stacked,
                smoothing=whole.calibration.smoothing or NONE,
                idealiser=whole.calibration.idealiser.method,
                insists=True,
            )
            result = idealise_trace(window, own, job)
            told = map(as_notice, (*whole.notes, *whole.warnings))
            kept = [each for each in told if each.code.startswith(("polarity", "no-steps"))]
            text = "The baseline and the levels are those of the whole sweeps, which are clearer."
            warnings = tuple(w for w in result.warnings if as_notice(w).code != "no-steps")
            return with_notices(
                replace(result, warnings=warnings), [note("whole-sweeps", text), *kept]
            )
    if isinstance(alone, NoStepsError):
        raise alone
    return alone


def _pins(whole: Idealisation, window: Trace) -> tuple[Pin, ...]:
    """The baseline of whole sweeps, at a few times within a window of each."""
    pins: list[Pin] = []
    trace = whole.trace
    for index, number in enumerate(window.sweep_numbers):
        own = trace.sweep_numbers.index(number)
        last = window.offsets[index + 1] - window.offsets[index] - 1
        times = window.sweep_starts[index] + window.sampling * np.linspace(0, last, 8).round()
        places = trace.offsets[own] + (times - trace.sweep_starts[own]) / trace.sampling
        pins += map(Pin, whole.calibration.baseline.at(places), times, [number] * len(times))
    return tuple(pins)


def _samples(part: Part) -> int:
    return len(part.trace) - int(np.diff(part.elsewhere).sum())


def _for_voltage(settings: Settings, part: Part, main: Idealisation | None) -> Settings:
    """What the user stated, for one of several voltages. A channel need not open at each of them,
    and its current may reverse."""
    opposite = main is not None and (main.voltage or 0) * (part.voltage or 0) < 0
    return replace(settings, polarity=None if opposite else settings.polarity, insists=False)


def _has_gating(result: Idealisation) -> bool:
    intervals = result.intervals
    changes = (np.diff(intervals.segment) == 0) & intervals.usable[1:] & intervals.usable[:-1]
    unmeasured = any(as_notice(text).code == "amplitude-unmeasured" for text in result.warnings)
    return bool(changes.sum() >= _FEWEST_TRANSITIONS) and not unmeasured


def _of_voltages(parts: list[Part], kept: list[int], settings: Settings) -> list[Notice]:
    names = [format_voltage(part.voltage or 0) for part in parts]
    notices = []
    if len(kept) > 1:
        used = [names[k] for k in kept]
        text = f"The voltage changes, and each of {', '.join(used)} has its own record."
        notices.append(warning("several-voltages", text, *used))
    if unused := [name for k, name in enumerate(names) if k not in kept]:
        stated = settings.amplitudes or settings.baseline
        why = "stated currents hold for one voltage" if stated else "it shows too little gating"
        text = f"The time at {', '.join(unused)} is left out: {why}."
        notices.append(warning("voltage-left-out", text, *unused))
    return notices


def _idealised(
    part: Part, settings: Settings, main: Idealisation | None, stage: Stage
) -> Idealisation:
    """One voltage. ``main`` is the idealisation of another, if one has been made."""
    trace = part.trace
    excluded = merged(
        np.vstack([part.elsewhere, *(samples_in(trace, s) for s in settings.exclude)])
    )
    found, notices = detect(trace, excluded, settings), []
    if not settings.baseline and len(noisy := noisy_spans(found.bench, found.calibration)):
        try:
            found = detect(trace, merged(np.vstack([excluded, noisy])), settings)
            notices.append(_of_noise(trace, noisy))
        except NoStepsError:
            pass  # The noise was the gating itself, too fast to resolve.
    bench, calibration = found.bench, found.calibration
    stage.update()

    pieces = [(bench.current[each], bench.levels[each]) for each in bench.pieces(_SAMPLE)]
    filters, of_filter = find_filters(
        trace,
        settings.filter,
        pieces,
        calibration.amplitudes,
        float(calibration.noise.min()),
        calibration.spectrum,
    )
    frequency = float(f"{Series(filters).frequency:.4g}") if filters else None
    rise = Series(filters).rise_time / trace.sampling if filters else 0.0
    calibration = replace(calibration, rise=rise)
    for _ in range(_ROUNDS):
        calibration = refined(bench, calibration, settings)
        stage.update()

    bench.clean(calibration.background, calibration.step)
    result = Idealisation(
        trace, calibration, bench.levels, bench.excluded, frequency, False, (), (), filters
    )
    sign = 1 if settings.baseline else settings.sign
    if sign is None:
        expected = _expected_sign(part, main)
        sign, why = find_polarity(bench, calibration, result.intervals, part.voltage, expected)
        notices.append(why)
    if sign < 0:
        calibration = calibration.upside_down()
        bench.clean(calibration.background, calibration.step)
    bench.decide(calibration.idealiser)
    unusable = unusable_samples(bench, calibration)
    result = replace(result, calibration=calibration, unusable=unusable.spans, voltage=part.voltage)
    guess, notices = found.guess, [*found.notices, *notices, *of_filter]
    del bench, found, pieces
    stacked, of_levels = _stacked(result, settings)
    notices += [*of_levels, *warnings_of(result, guess, unusable)]
    stage.update()
    return with_notices(replace(result, stacked=stacked), notices)


def _of_noise(trace: Trace, noisy: Integers) -> Notice:
    places = places_of(trace, noisy)
    text = (
        f"The noise grows {' and '.join(places)}, as when a seal leaks, and would make false "
        f"events. That is {np.diff(noisy).sum() / len(trace):.0%} of the trace, and is left out."
    )
    return warning("noisy-stretch", text, *places)


def _expected_sign(part: Part, main: Idealisation | None) -> int | None:
    """The direction of openings that another voltage implies, if both are far from zero."""
    if main is None or main.voltage is None or part.voltage is None:
        return None
    doubtful = any(as_notice(text).code == "polarity-doubtful" for text in main.warnings)
    if doubtful or min(abs(main.voltage), abs(part.voltage)) < _REVERSED:
        return None
    return int(np.sign(main.calibration.step * main.voltage * part.voltage))


def _stacked(result: Idealisation, settings: Settings) -> tuple[bool, list[Notice]]:
    """Whether the levels count open channels, and what was assumed."""
    amplitudes = result.calibration.amplitudes
    count, notices = len(amplitudes), []
    if settings.levels is None:
        text = f"{count} levels were found, closed included. --levels sets the number."
        notices.append(note("levels-found", text))
    if count == 2 or settings.stacked is not None:
        return count > 2 and bool(settings.stacked), notices
    stacked = look_stacked(amplitudes, result.table()["share of time"].to_numpy())
    text = (
        f"The steps are equal, and were taken as {count - 1} channels; the patch may hold more. If "
        "they are levels of one channel, give --sub-levels."
        if stacked
        else "The levels were taken as sub-conductances of one channel, since their steps or their "
        "shares of time are not those of identical channels. If they are, give --stacked."
    )
    return stacked, [*notices, note("stacked" if stacked else "sub-levels", text)]
