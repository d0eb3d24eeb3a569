"""Telling the current from the voltage, by their units, their names, or else their samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionchan.traces.formats.signals import Signal

_CURRENT = re.compile(r"(?i)current|patch|(^|[^a-z])(i|im|imon|pa)([^a-z]|$)")
_VOLTAGE = re.compile(r"(?i)volt|potential|command|(^|[^a-z])(v|vm|vmon|vcmd|vp|vh|vc)([^a-z]|$)")
_NEITHER = re.compile(r"(?i)piezo|trig|ttl|sync|light|led\b|photo|pmt|temp|press|valve|gain")
_UNINFORMATIVE = re.compile(
    r"(?i)(.*\b(column|col|signal|channel|chan|ch|in|adc|ai|wave|var|trace|data)|[a-z]?)[\W_\d]*"
)
_LOOKED_AT = 500_000
_PRECISE = 25
"""A recorded voltage is at least this many times its noise."""
_MOST_STEPS = 20


@dataclass(frozen=True, eq=False)
class _Shape:
    """Some samples, with their rms noise, their size as a multiple of it, and a count of steps."""

    values: np.ndarray
    noise: float
    precision: float
    steps: int

    @classmethod
    def of(cls, row: np.ndarray) -> "_Shape":
        """From the start of a row."""
        values = np.asarray(row[:_LOOKED_AT], float)
        values = values[np.isfinite(values)]
        if len(values) < 10 or is_label(values):
            return cls(np.zeros(1), 0.0, 0.0, 0)
        changes = np.abs(values[4:] - values[:-4])
        noise = float(np.quantile(changes, 0.75)) / 1.63
        if not noise:
            # A converter's step can exceed the noise. Its flicker is no step of the signal.
            changes = np.abs(np.diff(np.median(values[: len(values) // 9 * 9].reshape(-1, 9), 1)))
        steps = np.count_nonzero(np.diff((changes > 8 * noise).astype(np.int8)) > 0)
        size = float(np.quantile(np.abs(values), 0.9))
        return cls(values, noise, size / noise if noise else np.inf, int(steps))


def is_label(row: np.ndarray) -> bool:
    """Whether a row holds only small whole numbers, as a count of open channels does."""
    return bool(np.isin(row[:_LOOKED_AT], np.arange(13)).all())


def voltage_rows(rows: Sequence[np.ndarray]) -> list[bool]:
    """Which of some untitled rows are voltages, and not currents or more sweeps of one.

    A voltage is steady and far above its noise, and lies at no level of the current. So does a
    blank sweep after a shift of the baseline: among many rows, voltages must be half of them, or
    be one that is wholly unlike the rest.
    """
    shapes = [_Shape.of(row) for row in rows] if 1 < len(rows) <= 200 else []
    noisy = [shape for shape in shapes if shape.noise]
    if not noisy:
        return [False] * len(rows)
    current = max(noisy, key=lambda s: (s.precision < _PRECISE, s.steps, -s.precision))
    middle, span = np.median(current.values), np.ptp(current.values)
    found, unlike = [], []
    for row, shape in zip(rows, shapes, strict=True):
        level = np.median(shape.values)
        is_steady = shape.precision > _PRECISE and shape.steps <= _MOST_STEPS and not is_label(row)
        is_apart = np.mean(np.abs(current.values - level) < 4 * current.noise) < 0.01
        has_own_noise = not 0.25 < shape.noise / current.noise < 4
        is_unlike = has_own_noise or abs(level - middle) > 3 * span
        # Sweeps that all have steps are currents, whatever their baselines.
        is_quieter = has_own_noise or shape.steps <= max(4, current.steps / 3)
        is_voltage = is_steady and is_quieter and (is_apart or is_unlike) and shape is not current
        found.append(bool(is_voltage))
        unlike.append(bool(is_voltage and is_unlike))
    if len(rows) == 2 or 2 * sum(found) == len(rows):
        return found
    return unlike if sum(unlike) == 1 or len(rows) <= 4 else [False] * len(rows)


def currents_and_voltages(signals: list[Signal]) -> tuple[list[Signal], list[Signal]]:
    """The signals that may be the current, and those that may be the membrane potential."""
    others = [s for s in signals if not s.picoamps and not _NEITHER.search(s.name)]
    named = [s for s in others if (s.volts or not s.unit) and _VOLTAGE.search(s.name)]
    # A spare input, in volts, could carry anything.
    voltages = named or [s for s in others if s.volts == 1e-3 and not _CURRENT.search(s.name)]
    currents = [s for s in signals if s.picoamps] or [
        s for s in others if _CURRENT.search(s.name) and s not in voltages
    ]
    unknown = [s for s in others if not s.unit and s not in currents + voltages]
    if unknown and len(signals) > 1 and not (currents and voltages):
        compared = currents[:1] + unknown
        rows = [max(s.sweeps, key=len)[:_LOOKED_AT] for s in compared]
        steady = [s for s, found in zip(compared, voltage_rows(rows), strict=True) if found]
        voltages = voltages or [
            s for s in steady if s in unknown and _UNINFORMATIVE.fullmatch(s.name)
        ]
        measured = [s for s, row in zip(compared, rows, strict=True) if _Shape.of(row).noise]
        unknown = [s for s in measured if s not in steady] or unknown
    return currents or unknown, voltages
