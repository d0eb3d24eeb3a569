"""From a trace to its idealisation, step by step."""

from dataclasses import dataclass, field, replace

import numpy as np

from ionchan.base.arrays import Integers
from ionchan.base.errors import InputError, located
from ionchan.base.progress import progress_bar
from ionchan.records.amplifier import format_frequency
from ionchan.traces import calibration as calibrating
from ionchan.traces.artefacts import (
    check_samples,
    excluded_samples,
    merged,
    place_of,
    unusable_samples,
)
from ionchan.traces.calibration import Calibration
from ionchan.traces.detection import first_sight
from ionchan.traces.edges import SHARP, edge_filter
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.jumps import baseline_jumps
from ionchan.traces.levels import guess_polarity, look_stacked
from ionchan.traces.settings import Settings
from ionchan.traces.trace import Trace
from ionchan.traces.warnings import doubts_of
from ionchan.traces.workbench import Workbench

_ROUNDS = 2
_MOST_JUMPS = 4
_SAMPLE = 2_000_000
_NOISIEST_EDGES = 0.4
"""With more noise than this, in steps, the shape of an edge says nothing."""
_TRUSTED_EDGES = 30


@dataclass
class _Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def idealise_trace(trace: Trace, settings: Settings, progress: bool | None = None) -> Idealisation:
    """Find the levels of a trace. What is doubtful is in the result's ``warnings``."""
    with located(trace.origin.name):
        excluded = excluded_samples(trace, settings.exclude)
        result, seen = _idealised(trace, excluded, settings, progress)
        jumps: list[str] = []
        while len(jumps) < _MOST_JUMPS and seen > 2:
            every = result
            if seen > len(result.amplitudes):
                every, _ = _idealised(trace, excluded, replace(settings, levels=None), progress)
            if not len(spans := baseline_jumps(every)):
                break
            excluded = merged(np.concatenate([excluded, spans]), 0)
            again, fewer = _idealised(trace, excluded, settings, progress)
            if fewer >= seen:
                break
            result, seen = again, fewer
            jumps += [place_of(trace, int(span.mean())) for span in spans]
    if not jumps:
        return result
    warning = (
        f"The baseline seems to jump at {' and '.join(jumps)}, and was found afresh there. If a "
        "channel opened or closed for good instead, choose one side with --window."
    )
    return replace(result, warnings=(*result.warnings, warning))


def _idealised(
    trace: Trace, excluded: Integers, settings: Settings, progress: bool | None
) -> tuple[Idealisation, int]:
    """The result, and the number of levels that the trace showed."""
    with progress_bar("Idealising", _ROUNDS + 3, progress) as bar:
        bench = Workbench(trace, excluded)
        bench.clean(None, None)
        remarks = _Remarks(warnings=[*trace.origin.warnings, *check_samples(bench)])
        bar.update()
        guess, calibration = first_sight(bench, settings)
        calibration, frequency = _with_filter(bench, calibration, settings, remarks)
        bar.update()
        for _ in range(_ROUNDS):
            calibration = calibrating.refined(bench, calibration, settings)
            bar.update()
        if _sign(bench, calibration, settings, remarks) < 0:
            calibration = calibration.upside_down()
        bench.clean(calibration.baseline, calibration.hum, calibration.step)
        bench.decide(calibration.idealiser)
        unusable, levels = unusable_samples(bench, calibration), bench.levels
        del bench
        bar.update()
    result = Idealisation(trace, calibration, levels, unusable.spans, frequency, False)
    stacked = _stacked(result, settings, remarks)
    notes, warnings = tuple(remarks.notes), (*remarks.warnings, *doubts_of(result, guess, unusable))
    return replace(result, stacked=stacked, notes=notes, warnings=warnings), guess.seen


def _with_filter(
    bench: Workbench, calibration: Calibration, settings: Settings, remarks: _Remarks
) -> tuple[Calibration, float | None]:
    """The filter that the trace has been through, and the calibration with its rise time."""
    trace, edges = bench.trace, None
    if calibration.noise.min() < _NOISIEST_EDGES:
        pieces = [(bench.current[part], bench.levels[part]) for part in bench.pieces(_SAMPLE)]
        edges = edge_filter(pieces, calibration.amplitudes, max(round(calibration.rise), 1))
    cycles, source = calibration.spectrum.corner(), "the spectrum of the noise"
    if edges is not None:
        cycles, source = edges[0], f"the shape of {edges[1]:,} edges"
    seen = float(f"{cycles / trace.sampling:.3g}") if cycles and cycles < SHARP else None
    frequency = settings.filter or trace.filter
    in_header = settings.filter is None and trace.origin.format != "arrays"
    measured = seen is not None and edges is not None and edges[1] >= _TRUSTED_EDGES
    if (
        frequency is not None
        and seen is not None
        and measured
        and not 0.75 < seen / frequency < 1.4
    ):
        conflict = (
            f"The filter is {format_frequency(frequency)} by "
            f"{'the header' if in_header else 'your word'}, but {format_frequency(seen)} by "
            f"{source}."
        )
        # A header knows nothing of a filter between the amplifier and the digitiser.
        frequency = seen if in_header else frequency
        remarks.warnings.append(f"{conflict} {format_frequency(frequency)} was used: check it.")
    elif frequency is not None:
        remarks.notes.append(f"The filter is {'from the header' if in_header else 'as given'}.")
    elif seen is not None:
        frequency = seen
        remarks.notes.append(
            f"The filter was estimated from {source}. If you know it, state it with --filter."
        )
    else:
        remarks.notes.append(
            f"No filter shows in {source}. If there was one, state it with --filter."
        )
    if frequency is not None and frequency * trace.sampling < 1e-3:
        raise InputError(
            f"the filter is {format_frequency(frequency)}, less than a thousandth of the sampling "
            'rate. Check its unit: a bare number is in hertz, so write "10 kHz".'
        )
    rise = 0.3321 / (frequency * trace.sampling) if frequency else 0.0
    return replace(calibration, rise=rise), frequency


def _sign(bench: Workbench, calibration: Calibration, settings: Settings, remarks: _Remarks) -> int:
    """The direction of openings. So far the levels have been numbered from the lowest current."""
    if settings.sign:
        return settings.sign
    runs = Idealisation(
        bench.trace, calibration, bench.levels, bench.excluded, None, False
    ).intervals
    ends = [0, len(calibration.amplitudes) - 1]
    dwells = [runs.duration[runs.usable & (runs.level == end)] for end in ends]
    currents = calibration.baseline.values[0] / calibration.step + calibration.amplitudes[ends]
    polarity = guess_polarity(currents, calibration.noise[ends], dwells)
    way, other = ("up", "down")[:: polarity.sign]
    sentence = f"Openings were taken to be {way}ward, since {polarity.reason}."
    if polarity.doubtful:
        remarks.warnings.append(f"{sentence} That is in doubt: if not, give --polarity {other}.")
    else:
        remarks.notes.append(sentence)
    return polarity.sign


def _stacked(result: Idealisation, settings: Settings, remarks: _Remarks) -> bool:
    amplitudes = result.calibration.amplitudes
    count = len(amplitudes)
    if settings.levels is None:
        remarks.notes.append(
            f"{count} levels were found, closed included. --levels sets the number."
        )
    if count == 2 or settings.stacked is not None:
        return count > 2 and bool(settings.stacked)
    stacked = look_stacked(amplitudes, result.table()["share of time"].to_numpy())
    remarks.notes.append(
        f"The steps are equal, and were taken as {count - 1} channels; the patch may hold more. If "
        "they are levels of one channel, give --sub-levels."
        if stacked
        else "The levels were taken as sub-conductances of one channel, since their steps or their "
        "shares of time are not those of identical channels. If they are, give --stacked."
    )
    return stacked
