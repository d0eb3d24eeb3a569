"""A macroscopic current's predicted mean, its relaxations, and its simulation."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ionchan.base import units
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, check_whole, located
from ionchan.experiment.current import Current, courses_of, sampling_of, steps_of, value_of
from ionchan.experiment.experiment import Experiment, current_of, index_of, place_of_current
from ionchan.fitting.currents import terms_at_values
from ionchan.model.protocol import TICK, Course, ticks
from ionchan.plots.currents import Curves
from ionchan.prediction.response import Gating, Response, Schedule
from ionchan.simulation.ensemble import summed_conductance
from ionchan.simulation.paths import Seed, generator
from ionchan.traces.trace import Trace

_DEFAULT_SAMPLES, _MOST_SAMPLES = 1000, 10**8


def _response(experiment: Experiment, number: int, course: Course, times: Floats) -> Response:
    gating = Gating(experiment.mechanism, index_of(experiment, number))
    gating.check(schedule := Schedule.of(course, times, sloped=gating.sloped))
    return Response(gating, schedule, gating.space.coordinates())


def _unitary(current: Current, voltage: Floats) -> Floats:
    return value_of(current, "conductance") * (voltage - float(current.reversal))


def response(experiment: Experiment, times: ArrayLike, number: int, sweep: int) -> pd.DataFrame:
    """See `Problem.response`."""
    current, given = current_of(experiment, number), np.atleast_1d(times).ravel().tolist()
    with located(place_of_current(experiment, number)):
        courses = courses_of(current, experiment.mechanism.ligands)
        check_whole("sweep", sweep, 1, len(courses))
        wanted, end = np.array(list(map(units.seconds, given))), _length(current, sweep - 1)
        if not len(wanted) or wanted.min() < 0 or wanted.max() > min(end * (1 + 1e-9), 1e6):
            limit = f" to {units.format_time(end)}, when the sweep ends" * (end < math.inf)
            raise InputError(f"give times from 0{limit}. A bare number is in seconds.")
        (rising, order), course = np.unique(wanted, return_inverse=True), courses[sweep - 1]
        found = _response(experiment, number, course, rising)
    total = value_of(current, "channels") * found.mean(found.gating.conductance)[order]
    columns = {
        "open_probability": found.mean(found.gating.is_open.astype(float))[order].clip(0, 1),
        "current": total * _unitary(current, course.voltage_at(wanted))
        + value_of(current, "baseline"),
    }
    return pd.DataFrame(columns, pd.Index(wanted, name="time"))


def _length(current: Current, sweep: int) -> float:
    """Of a sweep, from 0, in seconds: that of the protocol, or else of the trace."""
    family = steps_of(current)
    length = sum(step.duration for step in family[sweep % len(family)])
    if length < math.inf or current.data is None:
        return length
    rows = current._trace.sweeps
    return len(rows[sweep % len(rows)]) * current._trace.sampling


def relaxations(experiment: Experiment, number: int, sweep: int) -> pd.DataFrame:
    """See `Problem.relaxations`."""
    current, rows = current_of(experiment, number), []
    with located(place_of_current(experiment, number)):
        if not experiment.mechanism.is_markov or current.voltage == "file":
            raise InputError(
                "a relaxation is a sum of exponentials only for a Markov mechanism, and a protocol "
                "of steps."
            )
        check_whole("sweep", sweep, 1, len(steps_of(current)))
        steps = steps_of(current)[sweep - 1]
        course = Course.of(steps, experiment.mechanism.ligands, 0.0)
        for index in range(1, len(steps)):
            found = _response(
                experiment, number, course, np.array([TICK * course.starts[index + 1]])
            )
            q = found.q_at(course.doses[course.solution[index + 1]], course.voltage[index + 1])
            roots, vectors = np.linalg.eig(q)
            sizes = (found.occupancy[-1] @ vectors) * np.linalg.solve(vectors, found.conductance)
            if np.linalg.cond(vectors) > 1e7 or (np.abs(roots.imag) > 1e-6 * abs(roots.real)).any():
                raise InputError(
                    f"in step {index + 1} the relaxation oscillates, or has equal time constants, "
                    "so it is no sum of exponentials."
                )
            scale = value_of(current, "channels") * _unitary(current, course.voltage[index + 1])
            is_level = np.abs(roots) < 1e-12 * np.abs(roots).max()
            pairs = zip(-1 / roots[~is_level].real, scale * sizes[~is_level].real, strict=True)
            level = scale * sizes[is_level].sum().real + value_of(current, "baseline")
            rows += [(index + 1, *pair) for pair in [*sorted(pairs), (math.inf, level)]]
    return pd.DataFrame(rows, columns=["step", "time_constant", "amplitude"]).set_index("step")


def simulated(experiment: Experiment, number: int, sweeps: int | None, seed: Seed) -> Trace:
    """See `Problem.simulate_current`."""
    current, rng = current_of(experiment, number), generator(seed)
    with located(place_of_current(experiment, number)):
        courses = courses_of(current, experiment.mechanism.ligands)
        check_whole("sweeps", sweeps := len(courses) if sweeps is None else sweeps, 1)
        if sweeps % len(courses):
            raise InputError(f"its protocol has {len(courses)} sweeps. Ask for a multiple of that.")
        lengths = [_length(current, index) for index in range(len(courses))]
        if not 0 < min(lengths) <= max(lengths) < math.inf:
            raise InputError("the length of a sweep is not known. Give each step a duration.")
        step = sampling_of(current) or 10 ** math.floor(
            math.log10(min(lengths) / _DEFAULT_SAMPLES) + 1e-9
        )
        if sweeps * max(lengths) / step > _MOST_SAMPLES:
            raise InputError(f"it would have over {_MOST_SAMPLES:.0e} samples. Check the units.")
        repeats, blocks, voltages = sweeps // len(courses), [], []
        for course, length in zip(courses, lengths, strict=True):
            times: Floats = step * np.arange(max(round(length / step), 1), dtype=float)
            found, channels = (
                _response(experiment, number, course, times),
                value_of(current, "channels"),
            )
            if current.noise == "white":
                total = channels * found.mean(found.gating.conductance)[:, None]
            else:
                total = summed_conductance(found, course, times, channels, repeats, rng)
            noise = value_of(current, "background") * rng.standard_normal((len(times), repeats))
            voltages.append(course.voltage_at(times))
            mean = total * _unitary(current, voltages[-1])[:, None] + value_of(current, "baseline")
            blocks.append(1e12 * (mean + noise))
    rows = [block[:, repeat] for repeat in range(repeats) for block in blocks]
    return Trace(rows, step, voltage=voltages * repeats)


def curves_of(experiment: Experiment, number: int) -> list[Curves]:
    """What `draw_current` shows of a current, at the experiment's own values."""
    term, coordinates = terms_at_values(experiment)[number - 1]
    curves = []
    for part, mean in zip(term.parts, term.means(coordinates), strict=True):
        course, times, used = part.sweeps.course, part.sweeps.times, part.sweeps.used
        doses = course.doses[course.solution[course.piece_at(ticks(times))]]
        conditions = {"Voltage (mV)": 1e3 * course.voltage_at(times)}
        for ligand, column in zip(experiment.mechanism.ligands, doses.T, strict=True):
            conditions[f"{ligand} (µM)"] = 1e6 * column
        # Samples that were only thinned out are shown, and those that were excluded are not.
        shown = np.convolve(used, np.ones(term.current._stride))[: len(used)] > 0
        curves.append(Curves(times, part.sweeps.current.mean(axis=1), mean, shown, conditions))
    return curves
