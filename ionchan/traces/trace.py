"""A current as it was recorded: one or more sweeps of evenly spaced samples."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ionchan.base import units
from ionchan.base.arrays import Integers
from ionchan.base.errors import InputError
from ionchan.records.amplifier import Filter, hertz
from ionchan.traces.filters import Samples, combined

CHUNK = 1 << 18
"""Samples that are worked on at a time, so that no step needs a second copy of a long trace."""

_SLOWEST_SAMPLING = 1.0


@dataclass(frozen=True)
class Origin:
    """Where a trace came from. ``details`` say how it was read, and ``warnings`` what is doubtful.

    ``start`` is the time of each sweep's first sample, in seconds, or ``starts`` has one for each
    where they differ. ``sweeps`` are their numbers in the file, if some were left out.
    """

    name: str = "the trace"
    format: str = "arrays"
    details: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    start: float = 0.0
    sweeps: tuple[int, ...] = ()
    starts: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """A sampled current.

    Parameters
    ----------
    current : array_like
        Of the shape (samples,) or (sweeps, samples), or a list of sweeps of any lengths. It is
        kept as one row in single precision, in which sweep k is ``offsets[k]:offsets[k+1]``.
    sampling : float or str
        The time between samples, in seconds or as in ``"20 us"``.
    unit : str
        The unit of the current.
    filter : float or str, optional
        The −3 dB frequency of all the filtering, in hertz or as in ``"10 kHz"``. By default it
        is that of ``filters`` together.
    filters : sequence of Filter, optional
        The low-pass filters that the current has been through, in order.
    voltage : array_like, float or str, optional
        In volts, with the shape of ``current``; or one holding potential, as in ``"-60 mV"``.
        It is kept with one value for each sample of the current.
    origin : Origin, optional
        Where it came from. `read_trace` fills this in.

    Examples
    --------
    >>> trace = ionchan.Trace([[0.1, -4.2, -3.9], [0.0, 0.2, -4.1]], "20 us", voltage="-60 mV")
    >>> len(trace.sweeps), trace.sampling, trace.voltage.shape
    (2, 2e-05, (6,))
    """

    current: Samples
    offsets: Integers
    sampling: float
    unit: str
    filter: float | None
    origin: Origin
    filters: tuple[Filter, ...] = ()
    voltage: Samples | None = None

    def __init__(
        self,
        current: ArrayLike | Sequence[ArrayLike],
        sampling: units.Quantity,
        *,
        unit: str = "pA",
        filter: units.Quantity | None = None,
        filters: Iterable[Filter] = (),
        voltage: ArrayLike | Sequence[ArrayLike] | None = None,
        origin: Origin | None = None,
    ) -> None:
        origin = origin or Origin()
        samples, offsets = _joined(current, "current", origin.name)
        step = units.seconds(sampling)
        if not 0 < step < _SLOWEST_SAMPLING:
            raise InputError(
                f"{origin.name}: the sampling interval is {step:g} s. Give the time between "
                'samples with its unit, such as "20 us" for 50 kHz.'
            )
        filters = tuple(filters)
        if not all(isinstance(stage, Filter) for stage in filters):
            raise InputError(
                f"{origin.name}: filters is {filters!r}. Give a list of Filter objects."
            )
        if filter is None and filters:
            filter = float(f"{combined(*(stage.frequency for stage in filters)):.4g}")
        fields = {
            "current": samples,
            "offsets": offsets,
            "sampling": step,
            "unit": unit,
            "filter": None if filter is None else hertz(filter),
            "origin": origin,
            "filters": filters,
            "voltage": None if voltage is None else _voltage(voltage, offsets, origin.name),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.current)

    @property
    def sweeps(self) -> list[Samples]:
        """The current in each sweep."""
        return np.split(self.current, self.offsets[1:-1])

    @property
    def sweep_numbers(self) -> tuple[int, ...]:
        """Each sweep's number in its file, counting from 1."""
        return self.origin.sweeps or tuple(range(1, len(self.offsets)))

    @property
    def sweep_starts(self) -> tuple[float, ...]:
        """The time of each sweep's first sample, in seconds."""
        return self.origin.starts or (self.origin.start,) * (len(self.offsets) - 1)


def chunks(bounds: Sequence[int] | Integers, size: int = CHUNK) -> Iterator[slice]:
    """Slices of at most ``size`` samples that cover the ``bounds`` and cross none of them."""
    for first, last in pairwise(map(int, bounds)):
        for start in range(first, last, size):
            yield slice(start, min(start + size, last))


def scattered(bounds: Sequence[int] | Integers, size: int, total: int) -> list[slice]:
    """Evenly spread `chunks` that hold about ``total`` samples, or all if there are fewer."""
    parts = list(chunks(bounds, size))
    count = min(len(parts), max(1, round(len(parts) * total / int(bounds[-1]))))
    return [parts[index] for index in np.linspace(0, len(parts) - 1, count).astype(int)]


class JoinedSweeps(NamedTuple):
    """Sweeps that are already in one row, which `Trace` takes without a copy."""

    samples: Samples
    offsets: Integers


def _voltage(voltage: Any, offsets: Integers, name: str) -> Samples:
    if not isinstance(voltage, list | tuple) and np.ndim(voltage) == 0:
        holding = units.volts(voltage if isinstance(voltage, str) else float(voltage))
        return np.broadcast_to(np.float32(holding), int(offsets[-1]))
    samples, own = _joined(voltage, "voltage", name)
    if own[-1] != offsets[-1] or (len(own) > 2 and not np.array_equal(own, offsets)):
        raise InputError(
            f"{name}: the voltage has {own[-1]:,} samples in {len(own) - 1:,} sweep(s), and the "
            f"current {offsets[-1]:,} in {len(offsets) - 1:,}. Give a voltage for each sample, "
            "or one for all."
        )
    return samples


def _joined(values: Any, what: str, name: str) -> JoinedSweeps:
    if isinstance(values, JoinedSweeps):
        return values
    sweeps = _sweeps(values, what, name)
    with np.errstate(over="ignore"):
        joined = sweeps[0] if len(sweeps) == 1 else np.concatenate(sweeps, dtype=np.float32)
        is_constant = what == "voltage" and joined.strides == (0,) and joined.dtype == np.float32
        samples = joined if is_constant else np.ascontiguousarray(joined, np.float32)
    return JoinedSweeps(samples, np.cumsum([0, *map(len, sweeps)], dtype=np.int64))


def _sweeps(current: Any, what: str, name: str) -> list[np.ndarray]:
    ragged = isinstance(current, list | tuple) and len(current) and np.ndim(current[0]) == 1
    if not ragged:
        current = np.asanyarray(current)
        if current.ndim == 2 and current.shape[1] == 1:
            current = current.T
        if current.ndim == 2 and current.shape[0] > current.shape[1] and current.shape[1] < 20:
            raise InputError(
                f"{name}: the {what} has the shape {current.shape}, and each row would be a "
                "sweep. Give one column of it, or its transpose."
            )
    sweeps = [np.asanyarray(row) for row in (current if ragged or current.ndim == 2 else [current])]
    for sweep in sweeps:
        if sweep.ndim != 1 or sweep.dtype.kind not in "iuf":
            raise InputError(
                f"{name}: the {what} has the shape {sweep.shape} and the type {sweep.dtype}. "
                "Give one row of real numbers for each sweep."
            )
    if not sweeps or not all(map(len, sweeps)):
        raise InputError(f"{name}: has a sweep with no samples. Check that it is the trace.")
    return [np.ma.filled(s.astype(np.float32), np.nan) if np.ma.isMA(s) else s for s in sweeps]
