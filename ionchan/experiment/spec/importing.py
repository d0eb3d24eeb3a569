"""Importing a mechanism from a DCPROGS ``.mec`` file, or from another spec.

In a ``.mec`` file, numbers are little-endian. The header lists where each rate set begins, counting
bytes from 1. A rate set holds its whole mechanism: counts first, then arrays. States are numbered
from 1, open ones first.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ionchan.base import files
from ionchan.base.errors import InputError, located
from ionchan.base.notices import note
from ionchan.experiment.spec.reading import read_spec
from ionchan.model.elements import Parameter, Rate, State
from ionchan.model.mechanism import Mechanism, parameters_of

Step = tuple[int, int]

_VERSIONS = (102, 200, 201)
_MOST_SETS, _MOST_BYTES = 500, 1 << 26
_TITLE, _NAME, _LIGAND = 74, 10, 20

_ABSENT = 1e-30
_ROUNDING = 0.01
"""A constraint may move a stored rate by this share, since published rates are rounded."""


@dataclass(frozen=True)
class RateSet:
    """One mechanism with its rates, which hold at ``voltage`` (V).

    ``conductances`` (S) are those of the open states. Each of ``cycles`` starts with the step that
    reversibility is to set. A tie is a factor and the step that it multiplies. ``e_fold`` is the
    voltage (V) over which a rate grows e times.
    """

    mechanism_title: str
    title: str
    states: list[str]
    conductances: list[float]
    rates: dict[Step, float]
    names: dict[Step, str]
    ligands: dict[Step, str]
    cycles: list[list[Step]]
    ties: dict[Step, tuple[float, Step]]
    voltage: float
    e_fold: dict[Step, float]
    fast_binding: bool


class MecFile:
    """A file's rate sets, counted from 1. One that is damaged does not keep others from use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with files.reading(path), path.open("rb") as stream:
            self._content = stream.read(_MOST_BYTES)
        header = _Cursor(self._content.ljust(16, b"\0"), 0)
        version, count, _, _ = header.integers(4)
        if version not in _VERSIONS or not 0 < count <= _MOST_SETS:
            raise InputError(
                f"{path}: is not a DCPROGS mechanism file of version 102, 200 or 201 with a rate "
                "set in it. Check that it is the file you meant, or save it again from HJCFIT."
            )
        with located(path):
            self._starts = header.integers(count)

    def __len__(self) -> int:
        return len(self._starts)

    def rate_set(self, number: int) -> RateSet:
        if not 1 <= number <= len(self):
            raise InputError(f"{self.path}: has no rate set {number}.\n{self.listing()}")
        with located(f"{self.path}, rate set {number}"):
            return _rate_set(_Cursor(self._content, self._starts[number - 1] - 1))

    def listing(self) -> str:
        """A line for each rate set."""
        lines = []
        for number in range(1, len(self) + 1):
            try:
                found = self.rate_set(number)
                size = f"{len(found.states)} states, {len(found.conductances)} open"
                lines.append(f"{number:>4}  {found.mechanism_title} ({size}): {found.title}")
            except InputError:
                lines.append(f"{number:>4}  (damaged)")
        return "\n".join(["Choose a rate set with --rate-set N:", *lines])


def _damaged() -> InputError:
    return InputError("it is damaged or cut off. Copy the file again from its source.")


class _Cursor:
    def __init__(self, content: bytes, position: int) -> None:
        self._content, self._position = content, position

    def take(self, kind: str, count: int) -> list[Any]:
        start = self._position
        self._position += count * np.dtype(kind).itemsize
        if not 0 <= start <= self._position <= len(self._content):
            raise _damaged()
        return list(np.frombuffer(self._content[start : self._position], kind).tolist())

    def integers(self, count: int) -> list[int]:
        return self.take("<i4", count)

    def numbers(self, count: int, most: int) -> list[int]:
        """Places in a list of length ``most``, counted from 0."""
        places = [number - 1 for number in self.integers(count)]
        if not all(0 <= place < most for place in places):
            raise _damaged()
        return places

    def steps(self, count: int, states: int) -> list[Step]:
        return list(zip(self.numbers(count, states), self.numbers(count, states), strict=True))

    def texts(self, count: int, width: int) -> list[str]:
        texts = (raw.decode("cp1252", "replace") for raw in self.take(f"S{width}", count))
        return ["".join(filter(str.isprintable, text.split("\0")[0])).strip() for text in texts]


def _rate_set(at: _Cursor) -> RateSet:
    if at.integers(2)[0] not in _VERSIONS:
        raise _damaged()
    (mechanism_title,) = at.texts(1, _TITLE)
    size, opens = at.integers(5)[:2]
    (title,) = at.texts(1, _TITLE)
    rows, columns, count, _, bindings, ligand_count, _, _, cycle_count = at.integers(9)
    (millivolts,) = at.take("<f4", 1)
    sloped, fast, _, name_count, tie_count, state_count = at.integers(6)
    if not 0 < opens < size <= 1000:
        raise _damaged()

    at.take("S2", rows * columns)  # a diagram, drawn in characters
    steps = at.steps(count, size)
    values = at.take("<f8", count)
    names = at.texts(name_count, _NAME)
    ligands = at.texts(ligand_count, _LIGAND)
    at.integers(size * ligand_count)  # the number of molecules that each state has bound
    binding, bound = at.steps(bindings, size), at.numbers(bindings, ligand_count)
    conductances = at.take("<f8", opens)
    lengths = at.integers(cycle_count)
    around = at.steps(sum(lengths), size)
    ends = np.cumsum([0, *lengths]).tolist()
    voltage_steps, e_fold = at.steps(sloped, size), at.take("<f4", sloped)
    at.integers(4 + 9)  # the settings of a fast binding step
    tied, leading = at.steps(tie_count, size), at.steps(tie_count, size)
    factors = at.take("<f4", tie_count)
    states = at.texts(state_count, _NAME)
    if not np.isfinite([*values, *e_fold, *factors]).all() or min(values, default=-1) < 0:
        raise _damaged()

    # A mechanism of independent subunits names the states of its subunits, not its own.
    if len(states) != size or len(set(states) - {""}) != size:
        states = [f"{'O' if i < opens else 'C'}{i + 1}" for i in range(size)]
    return RateSet(
        mechanism_title=mechanism_title,
        title=title,
        states=states,
        conductances=conductances,
        rates=dict(zip(steps, values, strict=True)),
        names=dict(zip(steps, names, strict=False)),
        ligands={s: ligands[i] or f"ligand{i + 1}" for s, i in zip(binding, bound, strict=True)},
        cycles=[around[first:last] for first, last in pairwise(ends)],
        ties=dict(zip(tied, zip(factors, leading, strict=True), strict=True)),
        voltage=millivolts / 1e3,
        e_fold={step: h / 1e3 for step, h in zip(voltage_steps, e_fold, strict=True) if h},
        fast_binding=bool(fast),
    )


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
        notes: list[str] = [note("imported", f"The mechanism is that of {path.name}.")]
        if varying := [rate.name for rate in spec.mechanism.rates if rate.per]:
            text = f"There, {', '.join(varying)} had per. Here all records share each rate."
            notes.append(note("per-dropped", text, *varying))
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
    return replace(found, notes=[note("imported", origin), *found.notes])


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
    notes: list[str] = []
    for cycle in stored.cycles:
        if not all(step in names and step[::-1] in names for step in cycle):
            continue
        ways = [(names[step], names[step[::-1]]) for step in cycle]
        mechanism = _balanced(mechanism, ways)
        if not _stays_balanced(mechanism, ways):
            text = (
                f"The cycle {', '.join(stored.states[step[0]] for step in cycle)} is left free: "
                "microscopic reversibility would change the file's rates. To impose it, put "
                "reversible = true in the place of one rate's value."
            )
            notes.append(note("cycle-left-free", text))
    if np.ptp(stored.conductances) > 1e-3 * max(np.abs(stored.conductances)):
        text = (
            "The open states differ in conductance, and are taken as one class. "
            "If your records tell them apart, add [classes]."
        )
        notes.append(note("conductances-merged", text))
    if stored.e_fold:
        text = (
            f"The file gives its rates at {1e3 * stored.voltage:g} mV. Here each value is at 0 mV, "
            "with a voltage_slope that is fixed. Free the slopes if your records differ in voltage."
        )
        notes.append(note("slopes-fixed", text))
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
