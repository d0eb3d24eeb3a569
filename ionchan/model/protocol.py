"""A protocol: the concentrations and the voltage that channels meet in the course of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ionchan.base import units
from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import InputError, located, suggestion
from ionchan.model.mechanism import check_conditions

TICK = 1e-12
"""Times are counted in picoseconds, so that a step can fall exactly on a sample."""

_KEYS = ("duration", "concentrations", "voltage")
_EXCHANGE = 20 * np.linspace(0, 1, 81) ** 2
"""The times, in time constants, at which an exchange of solutions is cut into constant pieces."""
_JUMP = 5e-3
"""A voltage that changes by more than this between samples is taken to step at the second."""


@dataclass(frozen=True)
class Step:
    """Constant conditions, in SI units. An infinite duration lasts to the end of the sweep."""

    duration: float
    concentrations: Mapping[str, float]
    voltage: float | None


def ticks(times: Floats) -> Integers:
    return np.rint(np.minimum(times, 1e6) / TICK).astype(np.int64)


def checked_steps(steps: Any) -> tuple[dict[str, Any], ...]:
    """A protocol as it was written, with its numbers in SI units. A family's values are a list."""
    if not isinstance(steps, list | tuple) or not all(isinstance(s, Mapping) for s in steps):
        raise InputError(
            "the protocol must be a list of steps, such as "
            '[{ duration = "5 ms", voltage = "-60 mV" }].'
        )
    checked = []
    for number, step in enumerate(steps, start=1):
        with located(f"protocol, step {number}"):
            for key in step.keys() - set(_KEYS):
                raise InputError(f"unknown key '{key}'. {suggestion(str(key), _KEYS)}")
            if "duration" not in step and number < len(steps):
                raise InputError("it has no duration. Only the last step may go without one.")
            if not isinstance(doses := step.get("concentrations", {}), Mapping):
                raise InputError('write the concentrations as a table: { agonist = "1 mM" }.')
            readers = {"duration": _duration, "voltage": voltage_of}
            own = {key: _each(step[key], read) for key, read in readers.items() if key in step}
            if doses:
                own["concentrations"] = {name: _each(c, _dose) for name, c in doses.items()}
            checked.append(own)
    return tuple(checked)


def _each(given: Any, read: Any) -> Any:
    return list(map(read, given)) if isinstance(given, list | tuple | np.ndarray) else read(given)


def _duration(given: units.Quantity) -> float:
    if (time := units.seconds(given)) < 0:
        raise InputError(f"its duration is {given!r}. Give a time that is not negative.")
    return time


def _dose(given: units.Quantity) -> float:
    if not 0 <= (dose := units.molar(given)) <= 5:
        raise InputError(f'a concentration is {dose:g} M. Give it with its unit, as in "10 uM".')
    return dose


def voltage_of(given: units.Quantity) -> float:
    """In volts, if a membrane could stand it."""
    check_conditions({}, voltage := units.volts(given))
    return voltage


def family(steps: Sequence[Mapping[str, Any]], voltage: float | None) -> list[list[Step]]:
    """Each sweep's steps, from `checked_steps`. What a step leaves out stays as it was."""
    values = [v for s in steps for v in (*s.values(), *s.get("concentrations", {}).values())]
    sizes = {len(value) for value in values if isinstance(value, list)} or {1}
    if len(sizes) > 1 or 0 in sizes:
        raise InputError(
            f"the protocol's lists have {' and '.join(map(str, sorted(sizes)))} values. "
            "Give each list one value for each sweep of the family."
        )

    def sweep(index: int) -> list[Step]:
        def own(value: Any) -> Any:
            return value[index] if isinstance(value, list) else value

        made = [Step(0.0, {}, voltage)]
        for step in steps or [{}]:
            doses = {name: own(dose) for name, dose in step.get("concentrations", {}).items()}
            duration, volts = step.get("duration", math.inf), step.get("voltage", made[-1].voltage)
            made.append(Step(own(duration), {**made[-1].concentrations, **doses}, own(volts)))
        return made[1:]

    return [sweep(index) for index in range(sizes.pop())]


@dataclass(frozen=True, eq=False)
class Course:
    """One sweep's conditions, as constant pieces. The first gives the equilibrium before time 0.

    Piece k begins at ``starts[k]``, in ticks, and has the solution ``doses[solution[k]]``, whose
    columns are ligands. Its voltage is ``voltage[k]`` on average, and ``at_start[k]`` at first.
    """

    starts: Integers
    solution: Integers
    doses: Floats
    voltage: Floats
    at_start: Floats

    @staticmethod
    def of(steps: Sequence[Step], ligands: Sequence[str], exchange: float) -> "Course":
        """Solutions mix exponentially, and go from 10% to 90% in the time ``exchange``."""
        begins = np.cumsum([0.0, *(step.duration for step in steps[:-1])])
        aims = np.array([[step.concentrations[name] for name in ligands] for step in steps])
        constant, now = exchange / math.log(9), aims[0]
        times, doses, voltage = [0.0], [now], [steps[0].voltage]
        for begin, aim, step in zip(begins, aims, steps, strict=True):
            cuts, left = np.zeros(1), np.zeros(1)
            if constant and (now != aim).any() and step.duration:
                span = float(step.duration / constant)
                cuts = np.append(
                    _EXCHANGE[span > _EXCHANGE], [span] if span <= _EXCHANGE[-1] else []
                )
                left = np.append(-np.diff(np.exp(-cuts)) / np.diff(cuts), 0.0)
            times += list(begin + constant * cuts)
            doses += list(aim + left[:, None] * (now - aim))
            voltage += [step.voltage] * len(cuts)
            if not constant or step.duration > constant * _EXCHANGE[-1]:
                now = aim
            else:
                now = aim + (now - aim) * math.exp(-step.duration / constant)
        distinct, solution = np.unique(np.array(doses), axis=0, return_inverse=True)
        # Rounding must not put the end of an exchange after the start of the next step.
        starts = np.minimum.accumulate(ticks(np.array(times))[::-1])[::-1]
        volts = np.array(voltage, float)
        return Course(starts, solution.ravel(), distinct, volts, volts)

    def with_waveform(self, times: Floats, voltage: Floats) -> "Course":
        """With the voltage that was sampled at ``times``, in the place of its own."""
        change = np.diff(voltage, append=voltage[-1])
        mean = voltage + np.where(np.abs(change) < _JUMP, change / 2, 0.0)
        starts = np.append(0, np.union1d(self.starts, sampled := ticks(times)))
        sample = np.maximum(np.searchsorted(sampled, starts, "right") - 1, 0)
        solution = np.append(self.solution[0], self.solution[self.piece_at(starts[1:])])
        means = np.append(voltage[0], mean[sample[1:]])
        return Course(starts, solution, self.doses, means, voltage[sample])

    def piece_at(self, times: Integers) -> Integers:
        return np.searchsorted(self.starts, times, "right") - 1

    def voltage_at(self, times: Floats) -> Floats:
        """A sample that is within a header's rounding of a step comes after it."""
        return self.at_start[self.piece_at(ticks(times * (1 + 1e-7)))]
