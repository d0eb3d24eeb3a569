"""The review page: a trace and its idealisation, packed small enough for any length of trace."""

import base64
import json
import re
from collections.abc import Sequence
from importlib import resources
from itertools import pairwise
from typing import Any

import jinja2
import numpy as np

from ionchan.base.notices import as_notice
from ionchan.base.units import format_time
from ionchan.traces.baseline import Baseline
from ionchan.traces.idealisation import Idealisation
from ionchan.traces.spans import outside
from ionchan.traces.stretch import busy_part
from ionchan.traces.trace import chunks


def page_name(part: Idealisation) -> str:
    """The name of the page of one of a trace's voltages."""
    return "review.html" if part.number == 1 else f"review-{part.number}.html"


def review_page(result: Idealisation, parts: Sequence[Idealisation]) -> str:
    """HTML that needs no server and no network, and is under 30 MB. It links to the pages of the
    trace's other ``parts``."""
    kept, folder = kept_parts(result), resources.files("ionchan.traces.review")
    data, size = page_data(result, kept), len(result.trace)
    thinning = f"Nothing was thinned: all {size:,} samples are here."
    if data["width"] > 1:
        thinning = (
            f"This page was thinned to stay small. It has {sum(p.stop - p.start for p in kept):,} "
            f"of the {size:,} samples one by one, in {len(kept)} windows that are marked in the "
            f"overview. Elsewhere it has the range of every {data['width']:,} samples "
            f"({format_time(data['width'] * result.sampling)}). The idealisation used every "
            "sample. To see another stretch in full, choose it with --window or --sweeps."
        )
    if left_out := marks_left_out(result):
        thinning += f" The {left_out:,} briefest unusable stretches are not shaded."
    template = jinja2.Environment(autoescape=True).from_string(
        (folder / "page.html").read_text("utf-8")
    )
    return template.render(
        summary=result.summary(),
        warnings=result.warnings,
        refused=data["refused"],
        links={part.trace.origin.name: page_name(part) for part in parts if part is not result},
        thinning=thinning,
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        script=_MODULE_WORDS.sub("", viewer_script() + (folder / "page.js").read_text("utf-8")),
    )


def viewer_script() -> str:
    """The script of the trace viewer, which the app shares."""
    return (resources.files("ionchan.traces.review") / "viewer.js").read_text("utf-8")


# A page that is opened from a file cannot import, so the two modules become one plain script.
_MODULE_WORDS = re.compile(r"^export |^import [^;]*;", re.MULTILINE)


WHOLE = 3_200_000
"""Samples that are kept one by one, at 5 bytes each, and a third more as text."""

_WINDOW = 50_000
_BINS = 200_000
_MISSING = -32768
_MOST_MARKS = 20_000
HISTOGRAM_BINS = 160
_STABILITY_BLOCKS = 60


def kept_parts(result: Idealisation) -> list[slice]:
    """The samples that the page has one by one: all, or windows from the whole length.

    Each window is the busiest of its neighbourhood, so rare openings are among them.
    """
    size = len(result.trace)
    if size <= WHOLE:
        return [slice(0, size)]
    parts = list(chunks([0, size], _WINDOW))
    steps = np.array([np.count_nonzero(np.diff(result.levels[part])) for part in parts])
    groups = np.array_split(np.arange(len(parts)), WHOLE // _WINDOW - 2)
    busy = busy_part(result)
    chosen = set(range(busy.start // _WINDOW, (busy.stop - 1) // _WINDOW + 1))
    chosen.update(group[steps[group].argmax()] for group in groups)
    return [parts[index] for index in sorted(chosen)]


def page_data(result: Idealisation, kept: list[slice]) -> dict[str, Any]:
    """Everything that the page's script needs, as plain values."""
    trace, calibration = result.trace, result.calibration
    ideal = calibration.step * calibration.amplitudes
    cleaned = np.empty(len(trace), np.float32)
    for part in chunks(trace.offsets):
        cleaned[part] = result.cleaned(part)
    # Sixteen bits span the levels, the drift and the noise many times over. Artefacts may not fit.
    reach = 4 * np.abs(ideal).max() + 20 * result.noise + np.ptp(calibration.baseline.values)
    scale, zero = reach / 32767, float(result.amplitudes[0])
    width = 1 if len(trace) <= WHOLE else -(-len(trace) // _BINS)
    series = {}
    for name, values, offset in (("recorded", trace.current, zero), ("cleaned", cleaned, 0.0)):
        arrays = [_integers(each, offset, scale) for each in _thinned(values, kept, width)]
        series[name] = {"offset": offset, "scale": scale, "arrays": list(map(_text, arrays))}
    gain, transient = calibration.background.gain, calibration.background.transient
    busy = busy_part(result)
    return {
        "length": len(trace),
        "sampling": trace.sampling,
        "starts": trace.sweep_starts,
        "refused": any(as_notice(text).code == "refused" for text in result.warnings),
        "unit": trace.unit,
        "offsets": _text(trace.offsets.astype("<f8")),
        "sweeps": _text(np.array(trace.sweep_numbers, "<i4")),
        "kept": [[part.start, part.stop] for part in kept],
        "width": width,
        "series": series,
        "levels": list(map(_text, _thinned(result.levels, kept, width))),
        "ideal": ideal.tolist(),
        "baseline": _curve(calibration.baseline),
        "gain": None if gain is None else _curve(gain),
        "transient": "" if transient is None else _text(transient.astype("<f4")),
        "unusable": _longest(result.unusable).tolist(),
        "busy": [busy.start, busy.stop],
        "histogram": _histogram(result, cleaned),
        "stability": _stability(result, cleaned),
    }


def marks_left_out(result: Idealisation) -> int:
    """The number of unusable stretches that are not shaded."""
    return max(len(result.unusable) - _MOST_MARKS, 0)


def _curve(curve: Baseline) -> list[str]:
    places, values = curve.knots
    few = slice(None, None, len(places) // 60_000 + 1)
    return [_text(places[few].astype("<f8")), _text(values[few].astype("<f4"))]


def _longest(spans: np.ndarray) -> np.ndarray:
    return spans[np.sort(np.argsort(spans[:, 0] - spans[:, 1])[:_MOST_MARKS])]


def _thinned(values: np.ndarray, kept: list[slice], width: int) -> list[np.ndarray]:
    """The kept samples and, unless they are all, the least and the most of every ``width``."""
    arrays = [np.concatenate([values[part] for part in kept])]
    if width > 1:
        starts = np.arange(0, len(values), width)
        arrays += [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return arrays


def _integers(values: np.ndarray, offset: float, scale: float) -> np.ndarray:
    rounded = np.clip(np.rint((values - offset) / scale), -32767, 32767)
    return np.where(np.isfinite(values), rounded, _MISSING).astype("<i2")


def _text(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode("ascii")


def histogram_limits(result: Idealisation) -> tuple[float, float]:
    """The range of the cleaned current that holds every level and its noise."""
    calibration = result.calibration
    cycles = calibration.smoothing and calibration.smoothing * result.sampling
    margin = max(6 * calibration.noise.max() * calibration.spectrum.passed(cycles), 0.75)
    ends = calibration.step * np.array([-margin, calibration.amplitudes[-1] + margin])
    return float(ends.min()), float(ends.max())


def _histogram(result: Idealisation, cleaned: np.ndarray) -> dict[str, Any]:
    limits = histogram_limits(result)
    parts = chunks(np.union1d([0, len(cleaned)], _longest(result.unusable)))
    counts = np.zeros(HISTOGRAM_BINS, int)
    for part in parts:
        if outside(result.unusable, part.start):
            counts += np.histogram(cleaned[part], HISTOGRAM_BINS, limits)[0]
    return {"limits": limits, "counts": counts.tolist()}


def _stability(result: Idealisation, cleaned: np.ndarray) -> dict[str, list[float | None]]:
    """In blocks of time: the share that is open, and the current at the commonest open level."""
    trace = result.trace
    count = int(np.clip(len(result.intervals) // 20, 5, _STABILITY_BLOCKS))
    edges = np.linspace(0, len(trace), count + 1).astype(int)
    if len(trace.offsets) > 5:
        edges = np.unique(trace.offsets[np.searchsorted(trace.offsets, edges)])
    commonest = result.commonest_open_level
    rows = []
    for block in pairwise(edges):
        total = opened = at_level = current = 0.0
        for part in chunks(block):
            usable = np.isfinite(cleaned[part])
            if len(result.unusable):
                usable &= result.usable(np.arange(part.start, part.stop))
            levels = result.levels[part]
            there = usable & (levels == commonest)
            total, opened = total + usable.sum(), opened + np.sum(usable & (levels > 0))
            at_level, current = at_level + there.sum(), current + float(cleaned[part][there].sum())
        rows.append(
            (
                sum(block) / 2,
                opened / total if total else None,
                current / at_level if at_level >= 20 else None,
            )
        )
    names = ("middles", "open", "amplitude")
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {name: [None if x is None else float(x) for x in values] for name, values in columns}
