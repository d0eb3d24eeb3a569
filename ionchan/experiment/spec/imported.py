"""A mechanism that the user already has: a DCPROGS rate set, or that of another spec."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionchan.base.errors import InputError, located
from ionchan.experiment.spec.mec_file import MecFile, RateSet, Step
from ionchan.experiment.spec.reading import read_spec
from ionchan.model.elements import Parameter, Rate, State
from ionchan.model.mechanism import Mechanism, parameters_of

_ABSENT = 1e-30
_ROUNDING = 0.01
"""A constraint may move a stored rate by this share, since published rates are rounded."""


@dataclass(frozen=True)
class Imported:
    """A mechanism, what its user should know, and the voltage (V) of its rates if that matters."""

    mechanism: Mechanism
    notes: list[str]
    title: str
    voltage: float | None = None


def is_spec(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def import_mechanism(path: Path, rate_set: int | None) -> Imported:
    """The mechanism of a spec, or of a DCPROGS file's rate set. Those count from 1."""
    if is_spec(path):
        if rate_set is not None:
            raise InputError(f"{path}: a spec has one set of rates. Leave out --rate-set.")
        spec = read_spec(path)
        notes = [f"The mechanism is that of {path.name}."]
        if varying := [rate.name for rate in spec.mechanism.rates if rate.per]:
            notes.append(f"There, {', '.join(varying)} had per. Here all records share each rate.")
        rates = [replace(rate, per=None, values={}) for rate in spec.mechanism.rates]
        return Imported(replace(spec.mechanism, rates=rates), notes, spec.title)
    file = MecFile(path)
    if rate_set is None and len(file) > 1:
        raise InputError(f"{path}: holds {len(file)} rate sets.\n{file.listing()}")
    number = 1 if rate_set is None else rate_set
    stored = file.rate_set(number)
    with located(f"{path}, rate set {number}"):
        found = imported(stored)
    origin = (
        f"The mechanism is rate set {number} of {path.name}: {stored.title}. Such a file does not "
        "hold the fixed values, constraints or EC50 of an HJCFIT fit, so add any that you use."
    )
    return replace(found, notes=[origin, *found.notes])


def imported(stored: RateSet) -> Imported:
    """The rate set with its ligands, ties and cycles."""
    if stored.fast_binding:
        raise InputError(
            "it treats a binding step as infinitely fast, which ionchan does not. "
            "Write the mechanism in a spec, with that step's two rates."
        )
    opens, names = len(stored.conductances), _names(stored)
    states = [State(n, "open" if i < opens else "closed") for i, n in enumerate(stored.states)]
    mechanism = Mechanism(states, [_rate(stored, step, names) for step in names])
    notes = []
    for cycle in stored.cycles:
        if not all(step in names and step[::-1] in names for step in cycle):
            continue
        ways = [(names[step], names[step[::-1]]) for step in cycle]
        mechanism = _balanced(mechanism, ways)
        if not _stays_balanced(mechanism, ways):
            notes.append(
                f"The cycle {', '.join(stored.states[step[0]] for step in cycle)} is left free: "
                "microscopic reversibility would change the file's rates. To impose it, put "
                "reversible = true in the place of one rate's value."
            )
    if np.ptp(stored.conductances) > 1e-3 * max(np.abs(stored.conductances)):
        notes.append(
            "The open states differ in conductance, and are taken as one class. "
            "If your records tell them apart, add [classes]."
        )
    if stored.e_fold:
        notes.append(
            f"The file gives its rates at {1e3 * stored.voltage:g} mV. Here each value is at 0 mV, "
            "with a voltage_slope that is fixed. Free the slopes if your records differ in voltage."
        )
    voltage = round(stored.voltage, 7) if stored.e_fold else None
    return Imported(mechanism, notes, stored.mechanism_title, voltage)


def _names(stored: RateSet) -> dict[Step, str]:
    """The file's own name for each rate that is above zero, made distinct where it is not."""
    steps = [step for step, value in stored.rates.items() if value > _ABSENT]
    uses = Counter(stored.names.get(step, "") for step in steps)
    names = {}
    for step in steps:
        own, ends = stored.names.get(step, ""), "_".join(stored.states[i] for i in step)
        names[step] = own if own and uses[own] == 1 else f"{own}_{ends}".lstrip("_")
    return names


def _rate(stored: RateSet, step: Step, names: dict[Step, str]) -> Rate:
    factor, leader = stored.ties.get(step, (1.0, step))
    if leader not in names:
        factor, leader = 1.0, step
    e_fold = stored.e_fold.get(leader)
    exponent = 0.0 if e_fold is None else -stored.voltage / e_fold
    if abs(exponent) > 100:
        raise InputError(f"rate '{names[step]}' depends on voltage too steeply. Check the file.")
    value = stored.rates[step] * math.exp(exponent)
    return Rate(
        names[step],
        stored.states[step[0]],
        stored.states[step[1]],
        _single(value) if leader == step else None,
        tie=None if leader == step else names[leader],
        factor=None if factor == 1 or leader == step else _single(factor),
        ligand=stored.ligands.get(step),
        voltage_slope=None if e_fold is None else Parameter(_single(1 / e_fold), fixed=True),
    )


def _single(value: float) -> float:
    """Without the digits beyond single precision, in which the programs take their rates."""
    return float(f"{value:.7g}")


def _balanced(mechanism: Mechanism, cycle: list[tuple[str, str]]) -> Mechanism:
    """With the first rate of the cycle that can be so set by reversibility, at no real change."""
    if _stays_balanced(mechanism, cycle):
        return mechanism
    before = mechanism.values
    for name, _ in cycle:
        try:
            rates = [
                replace(rate, value=None, reversible=True) if rate.name == name else rate
                for rate in mechanism.rates
            ]
            trial = replace(mechanism, rates=rates)
        except InputError:
            continue
        after = trial.values
        same = all(math.isclose(after.get(k, 0), v, rel_tol=_ROUNDING) for k, v in before.items())
        if same and _stays_balanced(trial, cycle):
            return trial
    return mechanism


def _stays_balanced(mechanism: Mechanism, cycle: list[tuple[str, str]]) -> bool:
    """Whether the products of the rates each way round are equal, whatever a fit does."""
    parameters = parameters_of(mechanism)
    onward, back = np.array([[parameters.index[name] for name in pair] for pair in cycle]).T
    formulas = np.column_stack([parameters.jacobian, parameters.coordinates()])
    return bool(np.allclose(formulas[onward].sum(axis=0), formulas[back].sum(axis=0), atol=1e-5))
