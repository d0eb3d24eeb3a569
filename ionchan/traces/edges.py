"""The filters that a trace has been through, from its header, its edges and its noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import Notice, note, warning
from ionchan.records.amplifier import Filter, Series, format_frequency
from ionchan.traces.filters import Samples
from ionchan.traces.hmm import Levels
from ionchan.traces.noise import Spectrum
from ionchan.traces.trace import Trace

Filters = tuple[Filter, ...]
Pieces = Sequence[tuple[Samples, Levels]]

SHARP = 0.5
"""A filter above this many cycles to a sample leaves no mark on an edge."""

_FEWEST_EDGES, _ENOUGH_EDGES, _MOST_EDGES = 2, 5, 2000
_NOISIEST_EDGES = 0.4
"""With more noise than this, in steps, the shape of an edge says nothing."""
_DECISIVE = 6.0
"""A gain in log-likelihood that chance gives to a wrong filter less than once in 400 traces."""
_TOLERANCE, _AGREEMENT = 1.12, 1.2
"""Filters are made to within the first factor. Brief events that hide in edges make them seem
slower, so a filter and its edges agree to within the second."""
_SAME = 0.05
"""A stated frequency within this share of the header's is taken to mean the same filters."""
_SPECTRUM_TOLERANCE = (1 / 1.6, 2.5)
"""The corner of the noise over the filter's. Noise that rises with frequency moves it upward."""
_KINDS = (("gaussian", 8), ("bessel", 4), ("butterworth", 4), ("butterworth", 8))
"""The kinds, with their poles, that are tried in the place of an 8-pole Bessel filter."""


def find_filters(
    trace: Trace,
    stated: float | None,
    pieces: Pieces,
    amplitudes: Floats,
    noise: float,
    spectrum: Spectrum,
) -> tuple[Filters, list[Notice]]:
    """The filters in series that a trace has been through, and how they were chosen.

    ``stated`` is the user's −3 dB frequency, in hertz, which always holds. A header holds unless
    the trace contradicts it. ``pieces`` are stretches of current, less its baseline and not
    smoothed, each with its levels. They, the levels' ``amplitudes`` and the rms ``noise`` are in
    units of the smallest step. No filters means that the edges are one sample sharp.
    """
    header = trace.filters
    if trace.origin.format == "arrays":
        stated = stated or trace.filter
    if header and stated and abs(_cutoff(header) / stated - 1) > _SAME:
        header = ()
    frequency = stated or trace.filter
    claimed = header or ((Filter(frequency),) if frequency else ())
    if _cutoff(claimed) * trace.sampling < 1e-3:
        raise InputError(
            f"the filter is {_named(claimed)}, less than a thousandth of the sampling rate. Check "
            'its unit: a bare number is in hertz, so write "10 kHz".'
        )
    edges = None
    if noise < _NOISIEST_EDGES:
        edges = _isolated_edges(pieces, amplitudes, noise, spectrum, trace.sampling)
    filters = _with_kind(claimed, edges, from_header=bool(header))
    seen, source, contradicts = _measured(filters, edges, spectrum, trace.sampling)

    if not claimed:
        text = f"No filter shows in {source}. If there was one,"
        if seen:
            text = f"The filter was estimated from {source}, as a {seen[0]}. If you know it,"
        return seen, [note("filter-estimated", f"{text} state it with --filter.")]
    if not contradicts:
        text = f"The filter is {'as given' if stated else 'from the header'}: {Series(filters)}."
        text += "" if filters == claimed else f" Its kind is from {edges}."
        return filters, [note("filter-known", text)]
    filters = filters if stated else _completed_header(claimed, seen)
    text = (
        f"The filter is {_named(claimed)} by {'your word' if stated else 'the header'}, but "
        f"{_named(seen)} by {source}. It was taken to be {_named(filters)}: check it."
    )
    return filters, [warning("filter-conflict", text)]


def recorder_keys(filters: Filters) -> dict[str, Any]:
    """The keys of a spec's ``recorder`` that describe filters in series."""
    if not filters:
        return {"filter": "none"}
    first, *others = (stage.as_table() for stage in filters)
    return first | ({"further_filters": others} if others else {})


class _Edges:
    """Isolated steps, each scaled to rise from 0 to 1, and their likelihood under any filter.

    A falling edge is a rising one upside down, so all have the filter's own asymmetry. The noise
    is correlated as its spectrum says, and each edge's exact time is integrated out.
    """

    def __init__(self, edges: Floats, noise: float, spectrum: Spectrum, sampling: float) -> None:
        self.count, width = edges.shape
        self.sampling, reach = sampling, width // 2
        samples = np.arange(-reach, reach) + 0.5
        self._times = sampling * (samples - np.linspace(-0.4, 0.4, 65)[:, None] * reach)
        cycles = np.linspace(0, 0.5, 513)
        power = np.exp(np.interp(cycles, spectrum.cycles, np.log(spectrum.power)))
        correlation = scipy.linalg.toeplitz(np.fft.irfft(power + 2e-3 * power.max())[:width])
        covariance = max(noise, 0.04) ** 2 * correlation / correlation[0, 0]
        # The baseline and the amplitude of any one edge may be a little off.
        mean = edges.mean(axis=0)
        covariance += 0.04**2 * (np.outer(mean, mean) + np.outer(1 - mean, 1 - mean))
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._edges = edges @ self._whiten

    def __str__(self) -> str:
        return f"the shape of {self.count:,} edges"

    @cached_property
    def bessel(self) -> Filters:
        """The 8-pole Bessel filter that draws them best."""
        series = Series([Filter(1 / self.sampling)])
        cycles = np.geomspace(0.16 / self._edges.shape[1], 2, 12)
        best = max(cycles, key=lambda speed: self._logliks(series, speed).sum())
        return self.near(series.scaled(best), 1.5)

    def logliks(self, filters: Filters) -> Floats:
        """One for each edge, by Student's t, which gives little say to one that hides an event."""
        return self._logliks(Series(filters), 1.0)

    def _logliks(self, series: Series, speed: float) -> Floats:
        shapes, edges = series.step(speed * self._times) @ self._whiten, self._edges
        misses = (edges**2).sum(axis=1)[:, None] + (shapes**2).sum(axis=1) - 2 * edges @ shapes.T
        least = misses.min(axis=1)
        power = -(edges.shape[1] + 4) / 2
        others = ((4 + misses) / (4 + least[:, None])) ** power
        return np.asarray(power * np.log(4 + least) + np.log(others.sum(axis=1)))

    def near(self, filters: Filters, factor: float) -> Filters:
        """The filters, scaled to their likeliest frequency within a factor of their own."""
        series, limit = Series(filters), math.log(factor)
        best = scipy.optimize.minimize_scalar(
            lambda log_speed: -self._logliks(series, math.exp(log_speed)).sum(),
            bounds=(-limit, limit),
            options={"xatol": 0.006},
        )
        return series.scaled(math.exp(best.x))

    def prefer(self, rival: Filters, usual: Filters) -> bool:
        """Whether the rival is decisively likelier, allowing for edges that scatter too widely."""
        gains = self.logliks(rival) - self.logliks(usual)
        gain = gains.sum()
        return bool(gain > _DECISIVE and gain**2 > _DECISIVE * self.count * gains.var() / 2)


def _isolated_edges(
    pieces: Pieces, amplitudes: Floats, noise: float, spectrum: Spectrum, sampling: float
) -> _Edges | None:
    """The steps that are far from any other, if there are some.

    How far a step reaches depends on the filter, so the two are found in turn.
    """

    def within(reach: int, clear: int, most: int, fewest: int) -> _Edges | None:
        steps = _steps(pieces, amplitudes, reach, clear)
        steps = steps[:: len(steps) // most + 1]
        return _Edges(steps, noise, spectrum, sampling) if len(steps) >= fewest else None

    found, rise = None, max(round(0.3 / (spectrum.corner() or SHARP)), 1)
    for _ in range(4):
        if (edges := within(rise + 2, 2 * rise + 3, 300, _FEWEST_EDGES)) is None:
            break
        found, rise = rise, round(0.4 / (_cutoff(edges.bessel) * sampling))
        if _agree(found + 2, rise + 2):
            break
    if found is None:
        return None
    # A longer view shows the overshoot of a Butterworth filter.
    longer = within(2 * found + 2, 3 * found + 3, _MOST_EDGES, 30)
    return longer or within(found + 2, 2 * found + 3, _MOST_EDGES, _FEWEST_EDGES)


def _steps(pieces: Pieces, amplitudes: Floats, reach: int, clear: int) -> Floats:
    """Each step with ``clear`` samples before and after it, scaled: (steps, 2 ``reach``)."""
    steps = [np.empty((0, 2 * reach))]
    for current, levels in pieces:
        starts = np.flatnonzero(np.diff(levels)) + 1
        lengths = np.diff(starts, prepend=0, append=len(levels))
        at = starts[np.minimum(lengths[:-1], lengths[1:]) >= clear]
        before, after = amplitudes[levels[at - 1], None], amplitudes[levels[at], None]
        steps.append((current[at[:, None] + np.arange(-reach, reach)] - before) / (after - before))
    joined = np.concatenate(steps)
    return joined[np.isfinite(joined).all(axis=1)]


def _with_kind(
    filters: Filters, edges: _Edges | None, *, from_header: bool, leeway: float = _TOLERANCE
) -> Filters:
    """With the slowest filter of another kind, if the edges clearly show one.

    A header is trusted on whether a filter is digital, but it seldom gives the poles.
    """
    if not filters or edges is None or _cutoff(filters) * edges.sampling >= SHARP:
        return filters
    slowest = min(filters, key=lambda stage: stage.frequency)
    if from_header and slowest.kind != "bessel":
        return filters
    rivals = [
        tuple(Filter(slowest.frequency, *kind) if stage is slowest else stage for stage in filters)
        for kind in _KINDS
        if not (from_header and kind[0] == "gaussian")
    ]
    fitted = {rival: edges.near(rival, leeway) for rival in {*rivals, filters}}
    best = max(rivals, key=lambda rival: edges.logliks(fitted[rival]).sum())
    return best if edges.prefer(fitted[best], fitted[filters]) else filters


def _measured(
    claimed: Filters, edges: _Edges | None, spectrum: Spectrum, sampling: float
) -> tuple[Filters, str, bool]:
    """The filter that the trace shows, in what, and whether that contradicts any ``claimed``."""
    corner, sharp = (spectrum.corner() or math.inf) / sampling, SHARP / sampling
    claim = min(_cutoff(claimed), sharp)
    if edges is None or (edges.count < _ENOUGH_EDGES and corner < sharp):
        seen: Filters = (Filter(corner),) if corner < sharp else ()
        low, high = _SPECTRUM_TOLERANCE
        contradicts = bool(seen) and not low < corner / claim < high
        if contradicts and claimed and edges is not None:
            contradicts = not edges.prefer(edges.near(claimed, _TOLERANCE), seen)
        return _rounded(seen), "the spectrum of the noise", contradicts
    seen = edges.near(_with_kind(edges.bessel, edges, from_header=False, leeway=2), 2)
    contradicts = bool(claimed) and not _agree(min(_cutoff(seen), sharp), claim)
    contradicts = contradicts and edges.prefer(seen, edges.near(claimed, _TOLERANCE))
    return _rounded(seen) if _cutoff(seen) < sharp else (), str(edges), contradicts


def _completed_header(header: Filters, seen: Filters) -> Filters:
    """A header that the trace contradicts, with the filter that it left out, or else what is seen.

    A header knows nothing of a filter between the amplifier and the digitiser.
    """
    if _cutoff(seen) >= _cutoff(header):
        return seen
    added = seen[0]
    for _ in range(12):
        factor = _cutoff(seen) / _cutoff((*header, added))
        added = replace(added, frequency=added.frequency * factor)
    return (*header, *_rounded((added,)))


def _cutoff(filters: Filters) -> float:
    return Series(filters).frequency if filters else math.inf


def _agree(first: float, second: float) -> bool:
    return 1 / _AGREEMENT < first / second < _AGREEMENT


def _rounded(filters: Filters) -> Filters:
    return tuple(replace(stage, frequency=float(f"{stage.frequency:.3g}")) for stage in filters)


def _named(filters: Filters) -> str:
    return format_frequency(_cutoff(filters)) if filters else "absent"
