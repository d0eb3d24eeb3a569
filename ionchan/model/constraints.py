"""Ties and microscopic reversibility, which are linear in the logarithms of rates."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.model.elements import Rate

Cycle = dict[str, int]
"""The power of each other rate in the product that equals a reversible rate."""


def check_ties(rates: Sequence[Rate]) -> None:
    """Raise unless each chain of ties ends."""
    by_name = {rate.name: rate for rate in rates}
    for rate, key in product(rates, ("tie", "_slope_tie")):
        path = [rate.name]
        while (tie := getattr(by_name[path[-1]], key)) is not None:
            if tie not in by_name:
                raise InputError(
                    f"rate '{path[-1]}' is tied to '{tie}', which is not a rate. "
                    f"{suggestion(tie, by_name)}"
                )
            if tie in path:
                loop = " -> ".join([*path[path.index(tie) :], tie])
                raise InputError(f"the ties {loop} form a loop. Give one of these rates a value.")
            if key != "tie" and by_name[tie].voltage_slope is None and not by_name[tie].reversible:
                raise InputError(
                    f"the voltage_slope of '{path[-1]}' is tied to '{tie}', which has none."
                )
            path.append(tie)


def reversible_cycles(rates: Sequence[Rate]) -> dict[str, Cycle]:
    """For each reversible rate, the shortest cycle on which all the other rates are known."""
    between = {(rate.source, rate.target): rate for rate in rates}
    pending = [rate for rate in rates if rate.reversible]
    cycles: dict[str, Cycle] = {}
    while pending:
        neighbours: dict[str, list[str]] = {}
        for (source, target), rate in between.items():
            back = between.get((target, source))
            if back is not None and rate not in pending and back not in pending:
                neighbours.setdefault(source, []).append(target)
        options = [
            (rate, paths)
            for rate in pending
            if (back := between.get((rate.target, rate.source))) and back not in pending
            if (paths := list(islice(_shortest_paths(neighbours, rate.source, rate.target), 50)))
        ]
        if not options:
            raise InputError(
                f"rate '{pending[0].name}' is reversible, but lies on no cycle whose other rates "
                "are known in both directions. Give it a value, or complete the cycle."
            )
        rate, paths = min(options, key=lambda option: (len(option[1][0]), len(option[1])))
        found = [_cycle(between, path) for path in paths]
        _check_unambiguous(rate, found, cycles, rates)
        _check_ligands(rate, found[0], rates)
        cycles[rate.name] = found[0]
        pending.remove(rate)
    return cycles


def log_constants(rates: Sequence[Rate], cycles: dict[str, Cycle]) -> tuple[Floats, Floats]:
    """A and b such that the log rate constants are A x + b, with x those of the other rates.

    Those are the rates that are neither tied nor reversible.
    """
    system, log_factors = _system(rates, cycles)
    if cycles and np.linalg.matrix_rank(system) < len(rates):
        raise InputError(
            f"the ties and the reversible rates ({', '.join(cycles)}) define each other in a loop. "
            "Give one of these rates a value."
        )
    inverse = np.linalg.inv(system).round(12)
    own = [rate.tie is None and not rate.reversible for rate in rates]
    return inverse * own, inverse @ log_factors


def voltage_slopes(rates: Sequence[Rate], cycles: dict[str, Cycle]) -> Floats:
    """A such that the voltage slopes are A x, with x those that are neither tied nor cyclic."""
    system, _ = _system(rates, cycles, slopes=True)
    if np.linalg.matrix_rank(system) < len(rates):
        raise InputError(
            f"the tied voltage slopes and the reversible rates ({', '.join(cycles)}) define each "
            "other in a loop. Give one of the slopes a value."
        )
    own = [rate._slope_tie is None and not rate.reversible for rate in rates]
    return np.linalg.inv(system).round(12) * own


def _system(
    rates: Sequence[Rate], cycles: dict[str, Cycle], *, slopes: bool = False
) -> tuple[Floats, Floats]:
    """One equation for each rate: that it is its own value, a multiple, or its cycle's product."""
    index = {rate.name: i for i, rate in enumerate(rates)}
    system = np.eye(len(rates))
    for i, rate in enumerate(rates):
        if (tie := rate._slope_tie if slopes else rate.tie) is not None:
            system[i, index[tie]] -= 1
        for name, power in cycles.get(rate.name, {}).items():
            system[i, index[name]] -= power
    return system, np.log([rate.factor or 1.0 for rate in rates])


def _shortest_paths(neighbours: dict[str, list[str]], start: str, end: str) -> Iterator[list[str]]:
    distance = {end: 0}
    queue = [end]
    for state in queue:
        for neighbour in neighbours.get(state, []):
            if neighbour not in distance:
                distance[neighbour] = distance[state] + 1
                queue.append(neighbour)
    stack = [[start]] if start in distance else []
    while stack:
        path = stack.pop()
        if path[-1] == end:
            yield path
        else:
            nearer = distance[path[-1]] - 1
            stack += [[*path, n] for n in neighbours[path[-1]] if distance[n] == nearer]


def _cycle(between: dict[tuple[str, str], Rate], path: list[str]) -> Cycle:
    """Kolmogorov's criterion, solved for the rate from the path's first state to its last."""
    cycle = {between[path[-1], path[0]].name: 1}
    for i in range(len(path) - 1):
        cycle[between[path[i], path[i + 1]].name] = 1
        cycle[between[path[i + 1], path[i]].name] = -1
    return cycle


def _check_unambiguous(
    rate: Rate, found: list[Cycle], cycles: dict[str, Cycle], rates: Sequence[Rate]
) -> None:
    if len(found) == 1:
        return
    matrix, offset = log_constants(rates, cycles)
    unknown = np.diag([r.reversible and r.name not in cycles for r in rates])
    powers = np.array([[cycle.get(r.name, 0) for r in rates] for cycle in found])
    formulas = powers @ np.column_stack([matrix + unknown, offset])
    if not np.allclose(formulas, formulas[0]):
        raise InputError(
            f"rate '{rate.name}' is reversible, but lies on {len(found)} equally short cycles that "
            "would give it different values. Mark one more rate on those cycles as reversible."
        )


def _check_ligands(rate: Rate, cycle: Cycle, rates: Sequence[Rate]) -> None:
    bound: Counter[str | None] = Counter({rate.ligand: -1})
    for other in rates:
        bound[other.ligand] += cycle.get(other.name, 0)
    for ligand, excess in bound.items():
        if ligand is not None and excess:
            raise InputError(
                f"rate '{rate.name}' is reversible, but its cycle binds '{ligand}' more often one "
                f"way round than the other. Check the ligands of {rate.name}, {', '.join(cycle)}."
            )
