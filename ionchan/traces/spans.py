"""Stretches of a trace, held as rows of the first sample and the one after the last."""

import numpy as np

from ionchan.base.arrays import Booleans, Integers
from ionchan.base.errors import InputError
from ionchan.base.units import format_time
from ionchan.traces.settings import Span
from ionchan.traces.trace import Trace

NO_SPANS = np.empty((0, 2), np.int64)
_MOST_NAMED = 3


def spans_of(marked: Booleans) -> Integers:
    """The runs of marked items."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def merged(spans: Integers, gap: int = 0) -> Integers:
    """Spans in order, with those joined that are within ``gap`` samples of each other."""
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    apart = spans[1:, 0] > ends[:-1] + gap
    return np.c_[spans[np.append(True, apart), 0], ends[np.append(apart, True)]]


def widened(spans: Integers, margin: int, offsets: Integers) -> Integers:
    """Spans with ``margin`` more samples at each end, but none from another sweep."""
    first = offsets[np.searchsorted(offsets, spans[:, 0], "right") - 1]
    last = offsets[np.searchsorted(offsets, spans[:, 1])]
    return np.c_[np.maximum(spans[:, 0] - margin, first), np.minimum(spans[:, 1] + margin, last)]


def outside(spans: Integers, samples: Integers | int) -> Booleans:
    """Whether each of some samples lies outside all the merged ``spans``."""
    return np.asarray(np.searchsorted(spans.ravel(), samples, "right") % 2 == 0)


def samples_in(trace: Trace, span: Span) -> Integers:
    """The samples of a span of time: a row for each sweep that has some."""
    first, last = trace.offsets[:-1, None], trace.offsets[1:, None]
    times = np.subtract([span.start, span.end], np.array(trace.sweep_starts)[:, None])
    rows = np.clip(first + np.ceil(times / trace.sampling - 1e-6), first, last).astype(np.int64)
    wanted = span.sweep is None or np.equal(trace.sweep_numbers, span.sweep)
    return rows[wanted & (rows[:, 1] > rows[:, 0])]


def check_within(trace: Trace, span: Span, option: str) -> None:
    """Raise unless a span of time, which the user gave as an ``option``, is in the trace."""
    if not len(samples_in(trace, span)):
        where = "" if span.sweep is None else f" of sweep {span.sweep}"
        longest = np.max(trace.sweep_starts + np.diff(trace.offsets) * trace.sampling)
        raise InputError(
            f"{option}: {format_time(span.start)} to {format_time(span.end)}{where} is not in "
            f"the trace. It has {len(trace.sweep_numbers)} sweep(s), ending by "
            f"{format_time(longest)}. Check the unit: a bare number is in seconds."
        )


def place_of(trace: Trace, sample: int, *, is_end: bool = False) -> str:
    """A sample's time, and its sweep if there are several."""
    index = int(np.searchsorted(trace.offsets, sample - is_end, "right")) - 1
    time = format_time(trace.sweep_starts[index] + (sample - trace.offsets[index]) * trace.sampling)
    return time if len(trace.offsets) == 2 else f"{time} in sweep {trace.sweep_numbers[index]}"


def places_of(trace: Trace, spans: Integers) -> list[str]:
    """The longest few spans in words, in order, and a count of the rest."""
    longest = np.sort(np.argsort(spans[:, 0] - spans[:, 1])[:_MOST_NAMED])
    places = [
        f"from {place_of(trace, start)} to {place_of(trace, end, is_end=True)}"
        for start, end in spans[longest]
    ]
    return places + [f"{len(spans) - len(places):,} more times"] * (len(spans) > len(places))
