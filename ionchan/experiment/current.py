"""A macroscopic current: its trace, its protocol, and the parameters that are its own."""

import copy
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Booleans, Floats
from ionchan.base.errors import InputError, located, suggestion
from ionchan.base.notices import Notice, as_notice, note, warning
from ionchan.model.conditions import Conditions
from ionchan.model.elements import Parameter, checked_parameter
from ionchan.model.mechanism import Mechanism
from ionchan.model.parameters import Entry
from ionchan.model.protocol import Course, Step, checked_steps, family, voltage_of
from ionchan.records.amplifier import hertz
from ionchan.traces.reading import read_trace, with_command
from ionchan.traces.settings import Span
from ionchan.traces.spans import check_within, samples_in
from ionchan.traces.trace import Origin, Trace

NUISANCES = {"channels": "channels", "conductance": "S", "baseline": "A", "background": "A"}
"""The keys that can be parameters, with their units."""
NOISES = ("gating", "white")
_READING = ("sampling", "signal", "series", "sweeps")
_FEWEST_SAMPLES, _LONGEST_STRIDE = 10, 50


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Repeats of one course. ``current`` is in amperes, [sample, repeat]; ``used`` is by sample."""

    course: Course
    times: Floats
    current: Floats
    used: Booleans


@dataclass(frozen=True, eq=False)
class Current:
    """The summed current of many channels in the course of a protocol.

    Its mean is channels × conductance × P(open) × (voltage − reversal) + baseline. At time 0, which
    is the first sample, the channels are at equilibrium in the first step's conditions.

    Parameters
    ----------
    data : path or Trace, optional
        The recording. It is not needed to predict or simulate.
    protocol : list of dict
        Steps, each with a ``duration`` and any ``concentrations`` and ``voltage`` that change. A
        list in the place of a value gives one to each sweep of a family.
    name : str, optional
        Its parameters are ``NAME.channels`` and so on. By default ``current1``, ``current2``, …
    voltage : float or str, optional
        The voltage until a step gives one; or ``"file"``, for the trace's own.
    reversal : float or str
        The reversal potential, in V or as in ``"-88 mV"``.
    channels, conductance : float, str or Parameter
        The number of channels, and the conductance of one, in S or as in ``"50 pS"``.
    baseline : float, str or Parameter, optional
        A constant current, in A or as in ``"-5 pA"``. If it is given, it is fitted.
    background : float, str or Parameter, optional
        The rms noise of the recording itself. With gating noise, it is fitted.
    noise : {"gating", "white"}
        Whether to allow for the channels' correlated fluctuations, or use plain least squares.
    exclude : list
        Stretches to leave out, such as ``"250ms-255ms"`` or, in sweep 3, ``"3:0-20ms"``.
    exchange : float or str
        The time in which a change of solution goes from 10% to 90%.
    filter : float or str, optional
        The −3 dB frequency of the recording's filter, or ``"none"``. By default, the file's.
    sampling, signal, series, sweeps : optional
        As in `read_trace`.
    patch, cohort : str, optional
        As for a `Record`.

    Examples
    --------
    >>> steps = [{"duration": "5 ms", "voltage": "-80 mV"}, {"duration": "20 ms", "voltage": 0.04}]
    >>> ionchan.Current(protocol=steps, channels=400, conductance="40 pS").conductance.value
    4e-11
    """

    data: Path | Trace | str | None = None
    protocol: Sequence[Mapping[str, Any]] = ()
    _: KW_ONLY
    name: str | None = None
    voltage: units.Quantity | None = None
    reversal: units.Quantity = 0.0
    channels: float | Parameter = 100.0
    conductance: units.Quantity | Parameter = 2e-11
    baseline: units.Quantity | Parameter | None = None
    background: units.Quantity | Parameter | None = None
    noise: str = "gating"
    exclude: Sequence[Any] = ()
    exchange: units.Quantity = 0.0
    filter: units.Quantity | None = None
    sampling: units.Quantity | None = None
    signal: str | int | None = None
    series: int | None = None
    sweeps: str | int | Sequence[int] | None = None
    patch: str | None = None
    cohort: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.data, Path | Trace | str | None):
            raise InputError("give the current as a file, or as Trace(samples, sampling).")
        if isinstance(self.data, Trace) and any(getattr(self, key) for key in _READING):
            raise InputError("sampling, signal, series and sweeps are for a file, not a Trace.")
        if self.noise not in NOISES:
            raise InputError(f"noise is {self.noise!r}. {suggestion(str(self.noise), NOISES)}")
        if self.voltage == "file" and self.data is None:
            raise InputError('its voltage is "file", and it has no file. Add one, or a voltage.')
        readers: dict[str, Any] = {
            "protocol": checked_steps,
            "voltage": lambda given: given if given == "file" else voltage_of(given),
            "reversal": voltage_of,
            "exclude": lambda given: tuple(map(Span.of, [given] if type(given) is str else given)),
            "exchange": units.seconds,
            "filter": lambda given: given if given == "none" else hertz(given),
            "sampling": units.seconds,
            "patch": str,
            "cohort": str,
        }
        own = {k: read(v) for k, read in readers.items() if (v := getattr(self, k)) is not None}
        own |= {
            "data": Path(self.data) if isinstance(self.data, str) else self.data,
            "channels": checked_parameter("channels", self.channels),
            "conductance": checked_parameter("conductance", self.conductance, read=units.siemens),
            "background": checked_parameter("background", self.background, read=units.amperes),
            "baseline": checked_parameter(
                "baseline", self.baseline, positive=False, read=units.amperes
            ),
        }
        vars(self).update(own)
        if own["exchange"] < 0 or own.get("sampling", 1) <= 0:
            raise InputError("its exchange or sampling is not a positive time. Correct it.")
        if own["conductance"].value > 1e-3:
            raise InputError(
                f'its conductance is {own["conductance"].value:g} S. Give the unit, as in "40 pS".'
            )
        if self.voltage == "file" and any("voltage" in step for step in self.protocol):
            raise InputError('its voltage is "file", and a step has a voltage too. Keep one.')

    def _bound(self, mechanism: Mechanism, number: int) -> Self:
        """With a name, once its protocol is known to give all that the mechanism needs."""
        for first, *rest in self._family:
            if first.voltage is None:
                raise InputError(
                    'its voltage is missing. Add, for example, voltage = "-60 mV", or '
                    'voltage = "file" for that of the trace.'
                )
            with located("protocol, step 1"):
                Conditions(mechanism, first.concentrations, first.voltage).check_one_equilibrium()
            for name in sorted({*(rest or [first])[-1].concentrations} - {*mechanism.ligands}):
                hint = suggestion(name, mechanism.ligands)
                raise InputError(f"protocol: no rate has the ligand '{name}'. {hint}")
        return self if self.name else self._changed({"name": f"current{number}"})

    def _changed(self, fields: Mapping[str, Any]) -> Self:
        """A copy that keeps what has been read."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    @cached_property
    def _family(self) -> list[list[Step]]:
        return family(self.protocol, 0.0 if self.voltage == "file" else self.voltage)  # type: ignore[arg-type]

    @cached_property
    def _trace(self) -> Trace:
        """In pA, and timed from its first sample. One with no unit is in pA, unless it is tiny."""
        if self.data is None:
            raise InputError('it has no data. Add, for example, file = "cell.abf".')
        if isinstance(self.data, Trace):
            trace, origin = copy.copy(self.data), Origin(warnings=self.data.origin.warnings)
        else:
            trace = read_trace(self.data, **{key: getattr(self, key) for key in _READING})
            if self.voltage == "file" and trace.voltage is None:
                trace = with_command(trace, Path(self.data), self.series)
            # A table whose times start at one sampling interval is taken at its word.
            start = trace.origin.start * (0 < trace.origin.start < 1.01 * trace.sampling)
            origin = replace(trace.origin, start=start, starts=())
        if (unit := trace.unit) not in units.CURRENT:
            unit = "A" if np.nanmax(np.abs(trace.current)) < 1e-5 else "pA"
            notice = note("unit-assumed", f"it states no unit of current, and is taken as {unit}.")
            origin = replace(origin, warnings=(*origin.warnings, notice))
        samples = (trace.current * np.float64(10.0 ** (12 + units.CURRENT[unit]))).astype("f4")
        vars(trace).update(current=samples, unit="pA", origin=origin)
        return trace

    @cached_property
    def _stride(self) -> int:
        """With gating noise, the step between samples that the filter has left independent."""
        if self.noise == "white" or self.filter == "none":
            return 1
        if (frequency := self.filter or self._trace.filter) is None:
            return _unfiltered_stride(self._trace)
        return max(math.ceil(0.5 / (float(frequency) * self._trace.sampling) - 0.01), 1)

    @cached_property
    def _used(self) -> Booleans:
        trace = self._trace
        used = np.concatenate([np.arange(len(row)) % self._stride == 0 for row in trace.sweeps])
        used &= np.isfinite(trace.current)
        for span in self.exclude:
            check_within(trace, span, "exclude")
            for first, last in samples_in(trace, span):
                used[first:last] = False
        if used.sum() < _FEWEST_SAMPLES or not np.ptp(trace.current[used]):
            raise InputError("its trace is constant, or has too few samples. Check it and exclude.")
        return used


def _unfiltered_stride(trace: Trace) -> int:
    """Successive second differences correlate by −1/2 or less, unless a filter has smoothed them.

    That holds for any sum of white noise and relaxations. Signs are used, so steps do not count.
    """
    for stride in range(1, _LONGEST_STRIDE):
        signs = [np.sign(np.nan_to_num(np.diff(row[::stride], 2))) for row in trace.sweeps]
        products = np.concatenate([row[1:] * row[:-1] for row in signs])
        if (count := np.count_nonzero(products)) < _FEWEST_SAMPLES:
            break
        if products.sum() / count < -1 / 3 + 4 / math.sqrt(count):
            return 1 if stride == 1 else math.ceil(1.5 * stride)
    return 1


def files_of(current: Current) -> list[Path]:
    return [current.data] if isinstance(current.data, Path) else []


def checksum_of(current: Current) -> str:
    """Identifies the samples that are fitted, and any voltage that comes with them."""
    trace, used = current._trace, current._used
    parts: list[Any] = [trace.current[used], np.packbits(used), np.float32(trace.sampling)]
    if current.voltage == "file" and trace.voltage is not None:
        parts.append(trace.voltage)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def entries_of(current: Current) -> list[Entry]:
    """Its own parameters. The trace sets the baseline's scale and a first guess at the noise."""
    given = {key: getattr(current, key) for key in NUISANCES}
    scale = 1e-12
    if current.data is not None:
        samples = 1e-12 * current._trace.current[current._used].astype(float)
        scale = float(np.ptp(samples))
        rough = max(float(np.quantile(np.abs(np.diff(samples)), 0.5)), 1e-6 * scale)
        given["background"] = given["background"] or Parameter(float(f"{rough:.3g}"))
    if current.noise == "white":
        given["background"] = None
    scales = {"baseline": scale}
    return [
        Entry(f"{current.name}.{key}", unit=NUISANCES[key], scale=scales.get(key), **vars(own))
        for key, own in given.items()
        if own is not None
    ]


def value_of(current: Current, key: str) -> float:
    """That of one of the `NUISANCES`, which is zero if it is not given."""
    return float(getattr(getattr(current, key), "value", 0.0))


def with_values(current: Current, values: Mapping[str, float], *, fixed: bool) -> Current:
    """A copy with those of ``values`` that are its own."""
    changes = {}
    for key in NUISANCES:
        if (value := values.get(f"{current.name}.{key}")) is not None:
            old = getattr(current, key) or Parameter(value)
            new = replace(old, value=float(value), fixed=fixed or old.fixed)
            changes[key] = checked_parameter(key, new, positive=key != "baseline")
    return current._changed(changes)


def steps_of(current: Current) -> list[list[Step]]:
    """The steps of each sweep of its family. A voltage that is the file's is given as zero."""
    return current._family


def courses_of(current: Current, ligands: Sequence[str]) -> list[Course]:
    """The course of each sweep of its family or, if the voltage is the file's, of its trace."""
    courses = [Course.of(steps, ligands, float(current.exchange)) for steps in current._family]
    if current.voltage != "file":
        return courses
    trace = current._trace
    if trace.voltage is None or not np.abs(trace.voltage).max() <= 1:
        raise InputError(
            'its voltage is "file", and the trace has none, or one with gaps or beyond 1 V. Give '
            "the voltage, or a protocol of steps."
        )
    made: dict[tuple[int, bytes], Course] = {}
    rows = np.split(trace.voltage, trace.offsets[1:-1])
    keys = [(i, row.tobytes()) for i, row in zip(_members(current), rows, strict=True)]
    for key, row in zip(keys, rows, strict=True):
        if key not in made:
            volts = row.astype(float).round(8)
            made[key] = courses[key[0]].with_waveform(_times(trace, len(row)), volts)
    return [made[key] for key in keys]


def sweeps_of(current: Current, ligands: Sequence[str]) -> list[Sweeps]:
    """Its trace, with the sweeps that are repeats of each other put together."""
    trace, members, courses = current._trace, _members(current), courses_of(current, ligands)
    alike: dict[tuple[Course, bytes], list[np.ndarray]] = {}
    masks = np.split(current._used, trace.offsets[1:-1])
    for k, (row, used) in enumerate(zip(trace.sweeps, masks, strict=True)):
        _check_length(current._family[members[k]], trace, k)
        course = courses[k if current.voltage == "file" else members[k]]
        alike.setdefault((course, used.tobytes()), []).append(row)
    return [
        Sweeps(
            course,
            _times(trace, len(used)),
            1e-12 * np.column_stack(rows).astype(float),
            np.frombuffer(used, bool),
        )
        for (course, used), rows in alike.items()
        if any(used)
    ]


def _times(trace: Trace, samples: int) -> Floats:
    return trace.origin.start + trace.sampling * np.arange(samples)


def _members(current: Current) -> list[int]:
    """Which sweep of the family each of the trace's is. The family may be repeated."""
    size, numbers = len(current._family), current._trace.sweep_numbers
    if len(numbers) % size and numbers == tuple(range(1, len(numbers) + 1)) and not current.sweeps:
        raise InputError(
            f"its protocol is a family of {size} sweeps, and its trace has {len(numbers)}. Correct "
            'the lists, or choose the sweeps, as in sweeps = "1-5".'
        )
    return [(number - 1) % size for number in numbers]


def _check_length(steps: Sequence[Step], trace: Trace, sweep: int) -> None:
    length = len(trace.sweeps[sweep]) * trace.sampling
    stated = sum(step.duration for step in steps if step.duration < math.inf)
    excess = (stated - length) / (1.01 * trace.sampling + 1e-6 * length)
    if excess > 1 or (excess < -1 and steps[-1].duration < math.inf):
        raise InputError(
            f"its protocol lasts {1e3 * stated:.8g} ms, and sweep {trace.sweep_numbers[sweep]} of "
            f"its trace {1e3 * length:.8g} ms. Correct the durations. A last step without one "
            "lasts to the end of the sweep."
        )


def sampling_of(current: Current) -> float | None:
    """The time between samples, if that is stated or there is a trace."""
    if current.data is None:
        return None if current.sampling is None else float(current.sampling)
    return current._trace.sampling


def notices_of(current: Current, mechanism: Mechanism) -> Iterator[Notice]:
    """The warnings and notes on how the current was read and will be treated."""
    trace, place = current._trace, f"current '{current.name}'"
    yield from (as_notice(text).about(place) for text in trace.origin.warnings)
    opened = mechanism.classes[1:]
    if len(opened) > 1 and any(kind.amplitude is None for kind in opened):
        text = "the classes are taken to conduct in proportion to their levels. Give amplitudes."
        yield warning("no-amplitudes", text).about(place)
    if current._stride > 1:
        text = (
            f"one sample in {current._stride} is fitted, since its filter makes neighbours share "
            'their noise. To fit all, give filter = "none".'
        )
        yield note("samples-thinned", text).about(place)
