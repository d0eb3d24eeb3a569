"""The transforms of apparent dwells, each written once as a program for any points.

The dwell is in class a, and b is all the other classes. S(s) = exp(sτ) D(s) is the detected part of
a sojourn without its delay, and F is likewise A. For a matrix X of b's sojourns, write

    ⟨X⟩ = X_bb + X_ba G_a,

which leads from one entry to b to the next. Then F = S_a (I − ⟨U⟩)⁻¹. A sweep's first dwell has
G_a in the place of S_a. With two classes, X_bb is zero.
"""

from dataclasses import dataclass

import numpy as np

from ionchan.model.chain import Layout
from ionchan.model.sojourn import Formula, per_structure, sojourns
from ionchan.numerics.program import ONE, ZERO, Slots, identity, zeros

CutOf = tuple[int | None, ...]
"""For each class, which of the cuts is its own, or None if it has no dead time."""


class _Algebra:
    """A program in the making. It starts with the sojourns in a dwell of these ``kinds``."""

    def __init__(self, layout: Layout, cut_of: CutOf, kinds: tuple[int, ...]) -> None:
        every = tuple(range(len(layout.classes)))
        misses = any(cut_of[b] is not None for a in kinds for b in every if b != a)
        self.sojourns = sojourns(layout, every if misses else kinds)
        self.builder = self.sojourns.builder.copy()
        self._cut_of, self._spans = cut_of, list(layout.spans.values())
        self._first_entry = [span.start for span in entries_of(layout)]
        self._parts: dict[tuple[int, bool], Slots] = {}

    def formula(self, *copies: Slots) -> Formula:
        return Formula(self.builder.program(*copies), self.sojourns.clocks)

    def above(self, kind: int, first: bool = False) -> Slots:
        """S, or G if nothing is missed."""
        whole = first or self._cut_of[kind] is None
        return self.sojourns.whole[kind] if whole else self._part(kind, below=False)

    def of_others(self, a: int, part: str) -> tuple[Slots, Slots]:
        """X_ba and X_bb, where the ``part`` X is G, S or U."""
        rows = []
        for b in (b for b in range(len(self._spans)) if b != a):
            if part != "U":
                rows.append(self.on_all_gateways(b, self.above(b, part == "G")))
            elif self._cut_of[b] is None:
                rows.append(zeros(self._spans[b].stop - self._spans[b].start, self._spans[-1].stop))
            else:
                rows.append(self.on_all_gateways(b, self._part(b, below=True)))
        stacked = np.vstack(rows)
        return stacked[:, self._spans[a]], np.delete(stacked, self._spans[a], axis=1)

    def on_all_gateways(self, kind: int, matrix: Slots) -> Slots:
        """A class's matrix, with empty columns for its own gateways."""
        return np.insert(matrix, [self._spans[kind].start] * len(matrix), ZERO, axis=1)

    def loop(self, a: int, part: str) -> Slots:
        """⟨G⟩, ⟨S⟩ or ⟨U⟩."""
        back, across = self.of_others(a, part)
        return self.builder.product(back, self.sojourns.whole[a], base=across)

    def _part(self, kind: int, *, below: bool) -> Slots:
        if (kind, below) not in self._parts:
            whole, cut = self.sojourns.whole[kind], self._cut_of[kind]
            assert cut is not None
            part = self.builder.cut(whole, cut, self._first_entry[kind], below=below)
            self._parts[kind, below] = part
        return self._parts[kind, below]


@per_structure
def entries_of(layout: Layout) -> list[slice]:
    """Where each class's matrix is, when all are flattened and put end to end."""
    sizes = [len(layout.gateways(side)) * len(layout.exits(side)) for side in layout.classes]
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


@per_structure
def whole_sojourns(layout: Layout, kinds: tuple[int, ...]) -> Formula:
    """G for these classes, end to end."""
    plan = sojourns(layout, kinds)
    entries = np.concatenate([plan.whole[kind].ravel() for kind in kinds])
    return Formula(plan.builder.program(entries), plan.clocks)


@per_structure
def apparent(layout: Layout, cut_of: CutOf, a: int, first: bool) -> Formula:
    """F = S_a (I − ⟨U⟩)⁻¹."""
    algebra = _Algebra(layout, cut_of, (a,))
    return algebra.formula(
        algebra.builder.through(algebra.above(a, first), algebra.loop(a, "U"))[0]
    )


@per_structure
def series(layout: Layout, cut_of: CutOf, a: int, first: bool, terms: int) -> Formula:
    """The terms of F = Σ exp(−nsτ_b) S_a R (−⟨S⟩ R)ⁿ without their delays, from the last to n = 0.

    R = (I − ⟨G⟩)⁻¹. Term n starts at the density's nth kink, and is smooth from there on.
    """
    algebra = _Algebra(layout, cut_of, (a,))
    own = algebra.above(a, first)
    left = np.vstack([own, algebra.loop(a, "S")]) if terms > 1 else own
    term, step = np.split(algebra.builder.through(left, algebra.loop(a, "G"))[0], [len(own)])
    found = [term]
    for _ in range(1, terms):
        found.append(algebra.builder.product(found[-1], step, sign=-1))
    return algebra.formula(*found[::-1])


@per_structure
def pivots(layout: Layout, cut_of: CutOf, a: int) -> Formula:
    """Numbers that are all positive at a real s just when F converges there, if its laws do."""
    algebra = _Algebra(layout, cut_of, (a,))
    loop = algebra.loop(a, "U")
    found = algebra.sojourns.pivots[a] + algebra.builder.remove(loop, len(loop))[1]
    return algebra.formula(np.array(found, np.int32))


@dataclass(frozen=True, eq=False)
class Masses:
    """One formula for what is wanted at s = 0, and where each part is among its outputs.

    ``every`` is Σ_a F_a and ``detected`` is π, both on all gateways. The others' keys are a class,
    and for some whether it is a sweep's first dwell. ``shapes`` are those of the classes' matrices.
    """

    formula: Formula
    every: slice
    detected: slice
    apparent: dict[tuple[int, bool], slice]
    returns: dict[int, slice]
    endless: dict[tuple[int, bool], slice]
    shapes: list[tuple[int, int]]


@per_structure
def masses(layout: Layout, cut_of: CutOf) -> Masses:
    """F; π = S_a 1 + N, where N is the chance of a sojourn that never ends; and two more.

    (I − ⟨U⟩)⁻¹ counts the returns to the other classes in an apparent dwell, and N + F U_ba N is
    the chance that one never ends. None needs a subtraction.
    """
    algebra = _Algebra(layout, cut_of, tuple(range(len(layout.classes))))
    builder, firsts = algebra.builder, [False, True] if layout.starts.any() else [False]
    outputs: list[int] = []

    def output(matrix: Slots) -> slice:
        outputs.extend(matrix.ravel().tolist())
        return slice(len(outputs) - matrix.size, len(outputs))

    every, detected, whole, returns, endless, shapes = [], [], {}, {}, {}, []
    for a in range(len(layout.classes)):
        own, never = algebra.above(a), algebra.sojourns.endless[a]
        shapes.append((len(own), own.shape[1]))
        detected.append(builder.product(own, np.full((own.shape[1], 1), ONE), base=never))
        renewal = builder.through(identity(own.shape[1]), algebra.loop(a, "U"))[0]
        returns[a] = output(renewal)
        trapped = builder.product(algebra.of_others(a, "U")[0], never)
        for first in firsts:
            matrix = builder.product(algebra.above(a, first), renewal)
            whole[a, first] = output(matrix)
            if not first:
                every.append(algebra.on_all_gateways(a, matrix))
            if never.any():
                endless[a, first] = output(builder.product(matrix, trapped, base=never))
    on_all = output(np.vstack(every)), output(np.vstack(detected))
    return Masses(algebra.formula(np.array(outputs)), *on_all, whole, returns, endless, shapes)
