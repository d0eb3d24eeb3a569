"""From a file's levels or amplitudes to whole levels, of which 0 is closed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError
from ionchan.base.notices import warning
from ionchan.records.options import ReadOptions, spelled
from ionchan.records.values import MAX_LEVEL

# Levels count open channels. Idealised amplitudes are known to be exactly zero when closed.
Kind = Literal["level", "amplitude", "idealised", "unknown"]

# Amplitudes stand for levels if they take no more values than this, each met this often on average.
_FEW, _REPEATS = 12, 4


@dataclass(frozen=True, eq=False)
class Levels:
    """Each interval's level. They are ``stated`` unless they follow from amplitudes or words."""

    level: NDArray[np.int16]
    stated: bool = False
    amplitude: Floats | None = None
    unusable: Booleans | None = None
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def classify(
    values: NDArray[Any], options: ReadOptions, name: str, kind: Kind = "unknown"
) -> Levels:
    """The levels that a column of numbers means."""
    if options.unusable_levels is not None:
        dark = _among(values, options, "unusable_levels", name)
        rest = classify(values[~dark], replace(options, unusable_levels=None), name, kind)
        return with_unusable(rest, dark)
    whole = values.dtype.kind in "iu" or bool(np.all(values == np.rint(values)))
    if kind == "unknown":
        kind = "level" if whole and np.any(values == 1) else "amplitude"
    numbered = kind == "level" and whole
    amplitude = None if numbered else values.astype(np.float64)
    if options.threshold is not None:
        return Levels(_beyond(values, options.threshold, name).astype(np.int16), False, amplitude)
    if options.open_levels is not None:
        is_open = _among(values, options, "open_levels", name)
        named = np.unique([x for x in options.open_levels if not isinstance(x, str)])
        return _ranked(values, is_open, named, kind == "level", amplitude)
    if options.amplitudes is not None and amplitude is not None and kind == "amplitude":
        return Levels(nearest_levels(amplitude, options.amplitudes, name), True, amplitude)
    is_open = values != 0
    if numbered and is_open.all() and np.any(values != 1):
        raise InputError(
            f"{name}: no level is 0, so no interval is closed. Its levels are {_some(values)}: "
            f"say which are open with {spelled('open_levels')}. If they count open channels, list "
            "every number from 1."
        )
    if numbered and values.min() >= 0 and values.max() <= MAX_LEVEL:
        return Levels(values.astype(np.int16), True)
    warnings = () if kind == "idealised" or numbered else _check_baseline(values, is_open, name)
    few = _FEW if kind == "level" else min(_FEW, len(values) // _REPEATS)
    distinct = _distinct(values[is_open], few)
    stated = kind == "level" and len(distinct) > 0
    return replace(_ranked(values, is_open, distinct, stated, amplitude), warnings=warnings)


def with_amplitudes(levels: Levels, amplitude: Floats) -> Levels:
    """The levels with amplitudes from another column, unless some of those are missing."""
    if not np.isfinite(amplitude).all():
        return levels
    if not levels.stated and levels.amplitude is None:
        is_open = levels.level > 0
        distinct = _distinct(amplitude[is_open], min(_FEW, len(amplitude) // _REPEATS))
        levels = replace(levels, level=_ranked(amplitude, is_open, distinct, False, None).level)
    return replace(levels, amplitude=amplitude)


def with_unusable(rest: Levels, dark: Booleans) -> Levels:
    """The levels of all the intervals, from those of the ones that are not ``dark``.

    A dark interval takes the level before it, so that the dwell which it cuts short is unusable.
    """
    index = np.maximum(np.cumsum(~dark) - 1, 0)
    amplitude = None if rest.amplitude is None else rest.amplitude[index]
    return replace(rest, level=rest.level[index], amplitude=amplitude, unusable=dark)


def nearest_levels(
    amplitude: Floats, amplitudes: Mapping[int, float], name: str
) -> NDArray[np.int16]:
    """The level whose entry in ``amplitudes`` is nearest to each interval's ``amplitude``."""
    levels = np.array(sorted(amplitudes, key=amplitudes.__getitem__), np.int16)
    centres = np.sort(list(amplitudes.values()))
    index = np.searchsorted((centres[1:] + centres[:-1]) / 2, amplitude)
    far = np.abs(amplitude - centres[index]) > np.diff(centres).max() * 0.5001
    if far.mean() > 0.1 or np.all(index == index[0]):
        raise InputError(
            f"{name}: its amplitudes run from {amplitude.min():g} to {amplitude.max():g}, which "
            f"those of the classes ({_some(centres)}) do not match. Give each class's amplitude "
            "with its sign, in the file's own unit."
        )
    return levels[index]


def _among(values: NDArray[Any], options: ReadOptions, key: str, name: str) -> Booleans:
    named = np.isin(values, [x for x in getattr(options, key) if not isinstance(x, str)])
    if named.all() if key == "unusable_levels" else not named.any():
        raise InputError(
            f"{name}: {'every' if named.any() else 'no'} interval has a level named in "
            f"{spelled(key)}. Choose among its levels: {_some(values)}."
        )
    return named


def _distinct(values: NDArray[Any], few: int) -> NDArray[Any]:
    """The values that occur, if they are ``few``; or else none."""
    distinct = np.unique(values[:10_000])
    if len(distinct) <= few:
        distinct = np.unique(values)
    return distinct if len(distinct) <= few else distinct[:0]


def _ranked(
    values: NDArray[Any],
    is_open: Booleans,
    distinct: NDArray[Any],
    stated: bool,
    amplitude: Floats | None,
) -> Levels:
    """The ``distinct`` open values, which are sorted, numbered from 1 away from zero."""
    level = is_open.astype(np.int16)
    if not 1 < len(distinct) <= MAX_LEVEL:
        return Levels(level, stated, amplitude)
    order = np.argsort(np.abs(distinct.astype(float)), kind="stable")
    ranks = np.argsort(order) + 1
    level[is_open] = ranks[np.searchsorted(distinct, values[is_open])]
    same = np.array_equal(distinct, ranks)
    pairs = ", ".join(f"{value:g} as {n}" for n, value in enumerate(distinct[order][:_FEW], 1))
    return Levels(level, stated, amplitude, details=() if same else (f"levels taken: {pairs}",))


def _between(values: NDArray[Any], full: float) -> float:
    """Halfway from the baseline, which need not be at zero, to the amplitude ``full``."""
    sample = values[:100_000]
    return float(sample[np.argsort(np.abs(sample))[len(sample) // 5]] + full) / 2


def _beyond(values: NDArray[Any], threshold: float, name: str) -> NDArray[np.bool_]:
    """Amplitudes at the threshold, or on the side of it that lies away from zero."""
    is_open = values >= threshold if threshold > 0 else values <= threshold
    if is_open.all() or not is_open.any():
        raise InputError(
            f"{name}: the threshold {threshold:g} does not divide its amplitudes, which run from "
            f"{values.min():g} to {values.max():g}. Give one between the closed and the open "
            "amplitude, with its sign."
        )
    return is_open


def _check_baseline(values: NDArray[Any], is_open: NDArray[np.bool_], name: str) -> tuple[str, ...]:
    """Refuse measured amplitudes, whose baseline is zero only by chance of rounding."""
    if len(values) < 2 or not is_open.any():
        return ()
    sample = values[is_open][:100_000].astype(float)
    full = sample[np.argsort(np.abs(sample))[int(0.9 * len(sample))]]
    near_zero = float(np.mean(np.abs(sample) < 0.2 * abs(full)))
    remedy = f"give {spelled('threshold')}, such as {_between(values, full):.3g}"
    if is_open.all() or (is_open.mean() > 0.9 and near_zero > 0.05):
        raise InputError(
            f"{name}: its amplitudes are {'never' if is_open.all() else 'seldom'} exactly zero, so "
            f"they need a threshold to tell open from closed: {remedy}."
        )
    if near_zero > 0.05:
        return (
            warning(
                "open-near-zero",
                f"{name}: {near_zero:.0%} of the amplitudes taken as open are close to zero. "
                f"If they are baseline noise, {remedy}.",
            ),
        )
    return ()


def _some(values: NDArray[Any]) -> str:
    distinct = np.unique(values[:100_000])
    return ", ".join(f"{x:g}" for x in distinct[:8]) + (", ..." if len(distinct) > 8 else "")
