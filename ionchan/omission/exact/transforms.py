"""The transforms of a chain's apparent dwells, at any complex points."""

import math
from functools import partial

import numpy as np

from ionchan.base.algebra.machine import Points
from ionchan.base.algebra.program import points_at
from ionchan.base.arrays import Complexes, Floats
from ionchan.base.lazy import lazy
from ionchan.base.replay.steps import add, computed, copy, empty, step
from ionchan.base.routines import zeros
from ionchan.model.chain import Chain
from ionchan.model.evaluation import Evaluation, Formula, Task
from ionchan.model.gradient import ChainGradient
from ionchan.omission.curve import dead_times
from ionchan.omission.exact import formulas
from ionchan.omission.exact.cuts import cuts_of
from ionchan.omission.exact.placement import find_edge
from ionchan.omission.exact.rules import Level
from ionchan.omission.exact.tabulation import Invertible, power_of_two
from ionchan.omission.exact.windows import NUMBER, Moving, Windows
from ionchan.omission.tape import Tape, Traced
from ionchan.records import DeadTime

# F(0) is the mass. At the two distant points s F(s) is the density at the dead time, if they agree.
_ENDS = np.array([0, 1e60, 1e45], dtype=complex)
_MOST_KEPT = 500_000
_REGULAR = 2.0
"""If no shape is above this, parabolas are wanted for some other reason, and all are tall."""


class Transforms:
    """F for each class of a chain. ``at_zero`` holds the outputs of `formulas.masses`.

    ``pace`` is an `Invertible`'s fastest time and total shape.
    """

    def __init__(
        self, chain: Chain, dead_time: DeadTime, level: Level, tape: Tape, gradient: ChainGradient
    ) -> None:
        self.chain, self.dead_time, self.tape, self._gradient = chain, dead_time, tape, gradient
        cuts = self.cuts = cuts_of(chain, dead_time, level)
        shape = cuts.entries[-1].stop, cuts.checks.sizes.shape[1]
        self.pace, self._limits = step(_pace, chain), computed(partial(_limits, chain))
        self._on_contour = empty(shape, complex)
        self._ends = Task.of(cuts.masses.formula, cuts.points(_ENDS))
        tasks = [Task(*job, self._on_contour[rows]) for rows, job in cuts.contours]
        evaluation = Evaluation(chain, [*tasks, self._ends], self._on_contour)
        if tape.recording:
            self._contour_bar = zeros(shape, complex)
            self._ends_bar = zeros(self._ends.values.shape, complex)
            bars = [*(self._contour_bar[rows] for rows, _ in cuts.contours), self._ends_bar]
            tape.always(partial(evaluation.pull_back, bars, gradient, self._contour_bar))
        self.at_zero = self._at_end(0, 1.0)
        self.errors, self.leak = cuts.errors(self._on_contour, self.at_zero.value)
        self._edges: dict[tuple[str, float], Floats] = {}

    @lazy
    def at_infinity(self) -> tuple[Traced, Floats]:
        """The limit of s times each of the masses' outputs, and its error."""
        limit = self._at_end(1, _ENDS[1].real)
        check = self._ends.values[:, 2]
        return limit, computed(lambda: np.abs(limit.value - (_ENDS[2] * check).real))

    def at(self, side: str, s: Complexes, first: bool = False) -> Complexes:
        """F, as ``[row, column, point]``. It is not traced."""
        layout, cuts = self.chain.layout, self.cuts
        formula = formulas.apparent(layout, cuts.cut_of, layout.classes.index(side), first)
        values = self._untraced(formula, s.astype(complex))[:, : len(s)]
        return values.reshape(len(layout.gateways(side)), -1, len(s))

    def on_real_axis(self, side: str, s: Floats) -> Floats:
        """F at real points right of its edge."""
        return self.at(side, s.astype(complex)).real

    def returns(self, side: str) -> Floats:
        """The expected entries to the other classes in an apparent dwell, given the first."""
        values = self.at_zero.value[self.cuts.masses.returns[self.chain.layout.classes.index(side)]]
        return values.reshape(math.isqrt(len(values)), -1)

    def edge(self, side: str, precision: float) -> Floats:
        """An array of the θ at which A(−θ) starts to diverge, or at most ``precision`` less."""
        if (side, precision) not in self._edges:
            layout = self.chain.layout
            kind = layout.classes.index(side)
            formula = formulas.pivots(layout, self.cuts.cut_of, kind)

            def pivots(theta: Floats) -> Complexes:
                return self._untraced(formula, np.negative(theta, dtype=complex))

            self._edges[side, precision] = find_edge(pivots, self._limits[kind:], precision)
        return self._edges[side, precision]

    def traced(self, tasks: list[Task]) -> Traced:
        """The values that these tasks fill together."""
        evaluation, count = Evaluation(self.chain, tasks, self._on_contour), len(tasks)
        return self.tape.record(
            tasks[0].values,
            lambda bar: evaluation.pull_back([bar] * count, self._gradient, self._contour_bar),
        )

    def _untraced(self, formula: Formula, s: Complexes) -> Complexes:
        task = Task.of(formula, self.cuts.points(s))
        Evaluation(self.chain, [task], self._on_contour)
        return task.values

    def _at_end(self, index: int, factor: float) -> Traced:
        def pull_back(bar: Floats) -> None:
            own = self._ends_bar.real[:, index]
            add(own, copy(bar, factor=factor), own)

        return self.tape.record(copy(self._ends.values.real[:, index], factor=factor), pull_back)


def _pace(chain: Chain) -> tuple[float, int]:
    """Both are rounded to the safe side, so that they stay the same while the chain moves."""
    fastest, shapes = zip(*chain.stiffness.values(), strict=True)
    return power_of_two(0.5 / max(fastest)), math.ceil(sum(shapes))


def _limits(chain: Chain) -> Floats:
    """For each class, a θ that its edge does not exceed."""
    sides = chain.layout.classes
    return np.array([min(chain.class_edge[side], 1e3 * chain.stiffness[side][0]) for side in sides])


class Apparent(Invertible):
    """One class's F, or that of a sweep's ``first`` dwell, as the inversion wants it."""

    def __init__(self, transforms: Transforms, side: str, first: bool) -> None:
        chain, cuts, errors = transforms.chain, transforms.cuts, transforms.errors
        self._transforms, self._side, self._first = transforms, side, first
        self._kind = kind = chain.layout.classes.index(side)
        self._own = cuts.masses.apparent[kind, first]
        self._values: tuple[Moving, Traced] | None = None

        self.tape, self.shape, self.leak = (
            transforms.tape,
            cuts.masses.shapes[kind],
            transforms.leak,
        )
        self.dead_time, self.delay = dead_times(transforms.dead_time, side, first)
        self.fastest_time, self.total_shape = transforms.pace
        self.mass = self.tape.part(transforms.at_zero, self._own, self.shape)
        self.is_smooth = chain.layout.is_markov
        self.density_error = errors.density[cuts.entries[kind]]
        self.mass_error = errors.mass[cuts.entries[kind]]
        if first:
            self.density_error = self.mass_error = np.zeros(len(self.mass_error))

    @lazy
    def frequencies(self) -> tuple[float, float]:
        """A missed sojourn is too brief to ring for long, so only the series has every class's."""
        chain = self._transforms.chain
        shapes = np.array(chain.regularity)
        regular = np.where(shapes > _REGULAR, shapes / chain.mean, 0.0)
        if not regular.any():
            return math.inf, math.inf
        return regular.max(), regular[chain.layout.clocks(self._side)].max(initial=0.0)

    def origin(self) -> tuple[Traced, Floats]:
        limits, errors = self._transforms.at_infinity
        return self.tape.part(limits, self._own), errors[self._own]

    def edge(self, precision: float) -> Floats:
        return self._transforms.edge(self._side, precision)

    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        transforms, time = self._transforms, self.dead_time
        terms = transforms.errors.terms[transforms.cuts.entries[self._kind]].sum()
        noise = 1e-3 * terms * time / (1 + np.abs(s) * time)
        return transforms.at(self._side, s.astype(complex), self._first).real, noise

    def at_nodes(self, moving: Moving) -> Traced:
        """The last result is kept, since a survivor function has the windows of its density."""
        if self._values is not None and self._values[0] is moving:
            return self._values[1]
        windows = moving.now()
        values = empty((len(self.mass_error), windows.totals[NUMBER] // 2), complex)
        tasks = [Task(*job, values, first) for job, first in self._jobs(windows)]
        if len(windows.long_nodes):
            points = moving.part(lambda own: self._jobs(own)[-1][0][1])
            tasks[-1] = tasks[-1]._replace(points=Points(*points))
        self._values = moving, self._transforms.traced(tasks)
        return self._values[1]

    def spare_memory(self) -> None:
        if self._values is not None and self._values[1].value.size > _MOST_KEPT:
            self._values[1].value, self._values = np.empty(0), None

    def _jobs(self, windows: Windows) -> list[tuple[tuple[Formula, Points], int]]:
        if (key := (self._transforms.cuts, self._kind, self._first)) not in windows.kept:
            windows.kept[key] = self._plan(windows)
        return windows.kept[key]

    def _plan(self, windows: Windows) -> list[tuple[tuple[Formula, Points], int]]:
        """What to run where, and the first column of each: the series, and then F itself."""
        cuts, terms = self._transforms.cuts, windows.grid.terms
        which, jobs = (cuts.layout, cuts.cut_of, self._kind, self._first), []
        if len(short := windows.short_nodes):
            jobs.append(((formulas.series(*which, terms), cuts.points(short)), 0))
        if len(long := windows.long_nodes):
            jobs.append(
                ((formulas.apparent(*which), points_at(long, cuts.cuts)), terms * len(short))
            )
        return jobs
