"""Telling a macroscopic current from single channels, and a first spec for it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ionchan.base.arrays import Floats
from ionchan.base.notices import warning
from ionchan.experiment.current import Current
from ionchan.experiment.experiment import Experiment
from ionchan.experiment.spec.importing import import_mechanism
from ionchan.experiment.spec.templates import Template, template_named
from ionchan.experiment.spec.writing import spec_text
from ionchan.fitting.guesses.records import Choices
from ionchan.fitting.guesses.spec import FirstSpec
from ionchan.model.elements import Parameter, Rate, State
from ionchan.model.mechanism import Mechanism
from ionchan.traces.trace import Trace

_BLOCKS, _LAG, _MOST_SWEEPS = 100, 5, 20
_MOST_STEPS = 5
"""A protocol can put a few steps in a current, at the same times in every sweep."""
_MOST_TRANSIENTS, _JUMP = 24, 0.01
_OPENING = """\
# A first spec for a macroscopic current, to edit as you please. Fit it with: ionchan fit THIS_FILE
# Rates are per second, at 0 mV, and each value is a rough guess. Some keys of [[currents]] are:
#   protocol = [{ duration = "5 ms", concentrations = { agonist = "1 mM" }, voltage = "-60 mV" }]
#   exchange = "0.2 ms"     the 10-90% time of a change of solution
#   baseline = "-5 pA"      a holding current, which is then fitted
#   noise = "gating"        for single sweeps; "white" is plain least squares

"""


def is_macroscopic(trace: Trace) -> bool:
    """Whether a current relaxes through a range far above its noise, and has no steps of its own.

    It must come to rest somewhere, as a drift or a ramp on a leak does not.
    """
    levels, noises, stepped = [], [], []
    for sweep in trace.sweeps[:: math.ceil(len(trace.sweeps) / _MOST_SWEEPS)]:
        if (width := max(len(sweep) // _BLOCKS, 2 * _LAG)) * 10 > len(sweep):
            return False
        rows = np.nan_to_num(sweep[: len(sweep) // width * width]).reshape(-1, width)[:, :20_000]
        changes = rows[:, _LAG:] - rows[:, :-_LAG]
        changes = np.abs(changes - np.median(changes, axis=1, keepdims=True))
        noise = 1.5 * np.median(changes, axis=1)
        noise = np.maximum(noise, np.median(noise))
        levels.append(np.median(rows, axis=1).astype(float))
        noises.append(np.median(noise))
        stepped.append(changes.max(axis=1) > 6 * noise)
    every = np.concatenate(levels)
    if not (span := np.ptp(every)) > 12 * np.median(noises) or np.concatenate(stepped).mean() > 0.2:
        return False
    least = max(4 * float(np.median(noises)), 0.05 * float(span))
    if len({place for row in levels for place in _steps(row, least)}) > _MOST_STEPS:
        return False
    moves = np.abs(np.concatenate([np.diff(row) for row in levels]))
    is_graded = np.count_nonzero(np.histogram(every, 20)[0]) >= 10
    return bool(is_graded and moves.max() > max(0.05 * span, 8 * np.quantile(moves, 0.25)))


def _steps(levels: Floats, least: float) -> list[int]:
    """The places at which a row of levels moves from one plateau to another, or out and back."""
    rows = sliding_window_view(levels, 7)
    size = np.ptp(rows[:, 2:5], axis=1)
    is_flat = np.maximum(np.ptp(rows[:, :3], axis=1), np.ptp(rows[:, 4:], axis=1)) < 0.25 * size
    return (np.flatnonzero(is_flat & (size > least)) // 2).tolist()


def first_spec(
    paths: Sequence[Path], choices: Choices, reading: Mapping[str, Any], folder: Path
) -> FirstSpec:
    """A commented spec for some macroscopic currents, which is to lie in ``folder``."""
    voltage = 0.0 if any(choices.voltage) else "file"
    currents = [Current(path, voltage=voltage, **reading) for path in paths]
    traces = [current._trace for current in currents]
    varies = any(t.voltage is not None and np.ptp(_volts(t)) > _JUMP for t in traces)
    notes = [
        "This is the current of many channels, so it was not idealised. If it is one of single "
        "channels after all, give --single-channel."
    ]
    if choices.mechanism is not None:
        mechanism = import_mechanism(choices.mechanism, choices.rate_set).mechanism
    else:
        template = template_named(choices.template or ("coc" if varies else "c+oc"))
        length = len(traces[0].sweeps[0]) * traces[0].sampling
        dose = max([*next(iter(choices.concentrations.values()), ()), 0.0]) or 1e-3
        mechanism = _mechanism(template, choices, 30 / length, dose, sloped=varies)
        notes.append(
            f"The mechanism is {template.scheme}. --template or --mechanism gives another."
        )
    warnings: list[str] = []
    for index, (path, trace) in enumerate(zip(paths, traces, strict=True)):
        keys, guessed = _keys(trace, mechanism.ligands, choices, index)
        keys["exclude"] = currents[index].exclude or keys.get("exclude", ())
        currents[index] = replace(currents[index], **keys)
        text = f"these were guessed, so put in your own: {'; '.join(guessed)}."
        warnings.append(warning("protocol-guessed", text).about(path.name))
    bound = Experiment(mechanism, currents=currents).currents
    text = spec_text(mechanism, [], "", folder, currents=bound)
    return FirstSpec(_OPENING + text, [], notes, warnings)


def _volts(trace: Trace) -> Floats:
    """Its voltage, without the noise of a recorded one."""
    return scipy.ndimage.uniform_filter1d(np.asarray(trace.voltage, float), 9)


def _mechanism(
    template: Template, choices: Choices, speed: float, dose: float, *, sloped: bool
) -> Mechanism:
    """The first rate of each pair is faster, and rises with voltage. Later pairs are slower."""
    rates: list[Rate] = []
    for number, (name, ends) in enumerate(template.rates.items()):
        binds, back = name in template.binding, number % 2
        keys: dict[str, Any] = {"ligand": choices.ligand if binds else None}
        if name in template.ties:
            keys["tie"], keys["factor"] = template.ties[name]
        elif not keys.setdefault("reversible", name in template.reversible):
            value = speed / 2 ** (number // 2 % 3) * (10 / dose if binds else 0.3 if back else 1)
            keys["value"] = float(f"{value:.2g}")
        if sloped and name not in template.reversible:
            keys["voltage_slope"] = -20.0 if back else 20.0
        rates.append(Rate(name, *ends, **keys))
    return Mechanism([State(*pair, law=choices.law) for pair in template.states.items()], rates)


def _keys(
    trace: Trace, ligands: Sequence[str], choices: Choices, index: int
) -> tuple[dict[str, Any], list[str]]:
    """The keys of one current, and in words those that are only guesses."""
    stated = choices.voltage[index % len(choices.voltage)] if choices.voltage else None
    size, reversal = 1e-12 * float(np.nanquantile(np.abs(trace.current), 0.999)), 0.0
    keys: dict[str, Any] = {}
    guessed: list[str] = []
    if stated is not None or trace.voltage is None or np.ptp(_volts(trace)) <= _JUMP:
        if stated is None and trace.voltage is not None:
            stated = round(float(np.median(trace.voltage)), 3) or None
        sign = math.copysign(1, np.nansum(trace.current - trace.current[0]))
        keys["voltage"] = 0.06 * sign if stated is None else stated
        guessed += [f"a voltage of {60 * sign:g} mV"] * (stated is None)
        reversal = 0.0 if keys["voltage"] * sign > 0 else round(keys["voltage"] - 0.06 * sign, 3)
        drive = abs(keys["voltage"] - reversal)
    else:
        order = np.argsort(trace.voltage)
        inward = np.nancumsum(trace.current[order].astype(float))
        reversal = round(float(trace.voltage[order[inward.argmin()]]), 3)
        drive = float(np.abs(trace.voltage - reversal).max())
        if exclude := _transients(trace):
            keys["exclude"] = exclude
            guessed.append("the stretches to exclude after each voltage step")
    guessed.append(f"a reversal potential of {1e3 * reversal:g} mV")
    if ligands:
        given = {
            name: choices.concentrations.get(name) or choices.concentrations.get("")
            for name in ligands
        }
        doses = {name: own[index % len(own)] if own else 1e-3 for name, own in given.items()}
        guessed += ["a concentration of 1 mM"] * (not all(given.values()))
        if "voltage" in keys:
            keys["protocol"] = _pulse(trace, doses)
            guessed.append("the times of the pulse")
            rest = float(np.nanmedian(trace.current[: trace.offsets[1] // _BLOCKS + 1]))
            keys["baseline"] = f"{rest:.3g} pA"
        else:
            keys["protocol"] = [{"concentrations": doses}]
    total = 2 * size / drive
    if "voltage" in keys and len(trace.sweeps) > 2:
        keys |= {"channels": float(f"{total / 2e-11:.2g}"), "conductance": "20 pS"}
    else:
        one = Parameter(1, fixed=True)
        keys |= {"noise": "white", "channels": one, "conductance": float(f"{total:.2g}")}
    return {**keys, "reversal": reversal}, guessed


def _transients(trace: Trace) -> list[tuple[float, float]]:
    """After each voltage step, 5 ms or a tenth of the shortest step."""
    assert trace.voltage is not None
    rows = np.split(trace.voltage, trace.offsets[1:-1])
    jumps = np.unique(
        np.concatenate([np.flatnonzero(np.abs(np.diff(row)) > _JUMP) for row in rows])
    )
    jumps = jumps[np.diff(jumps, prepend=-10) > _LAG]
    if not 0 < len(jumps) <= _MOST_TRANSIENTS:
        return []
    width = min(5e-3, 0.1 * trace.sampling * np.diff(jumps, append=len(rows[0])).clip(_LAG).min())
    return [(start, start + width) for start in ((jumps + 0.5) * trace.sampling).tolist()]


def _pulse(trace: Trace, doses: Mapping[str, float]) -> list[dict[str, Any]]:
    """The pulse begins where the mean current takes off, and ends at any kink in its decline."""
    length = min(map(len, trace.sweeps))
    mean = np.nan_to_num(np.mean([sweep[:length] for sweep in trace.sweeps], axis=0, dtype=float))
    reach = max(length // 50, 1)
    mean -= np.median(mean[: reach // 2 + 1])
    mean /= mean[peak := int(np.abs(mean).argmax())]
    first = int(np.flatnonzero(mean[: peak + 1] < 0.05).max(initial=0))
    kinks = 2 * mean - np.roll(mean, reach) - np.roll(mean, -reach)
    kinks[: first + 4 * reach], kinks[-reach:] = 0.0, 0.0
    counts = [first, *[int(kinks.argmax()) - first] * bool(kinks.max() > 0.03)]
    steps = [{"duration": float(f"{count * trace.sampling:.6g}")} for count in counts] + [{}]
    solutions = [dict.fromkeys(doses, 0.0), dict(doses), dict.fromkeys(doses, 0.0)]
    return [{**step, "concentrations": own} for step, own in zip(steps, solutions, strict=False)]
