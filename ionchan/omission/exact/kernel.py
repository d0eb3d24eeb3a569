"""The exact method's kernel, and the transforms of a chain's apparent dwells that it inverts."""

import math

import numpy as np

from ionchan.base.arrays import Booleans, Complexes, Floats
from ionchan.base.lazy import lazy
from ionchan.model.chain import Chain, ChainGradient
from ionchan.model.sojourn import Evaluation, Formula
from ionchan.numerics.compiled import Fields
from ionchan.numerics.program import NO_TASK, Points, points_at, run
from ionchan.numerics.tape import Tape, Traced
from ionchan.omission.curve import dead_times
from ionchan.omission.exact import formulas
from ionchan.omission.exact.cuts import cuts_of
from ionchan.omission.exact.placement import find_edge
from ionchan.omission.exact.tabulation import (
    RESOLVED,
    Invertible,
    TabulatedKernel,
    Tabulation,
    power_of_two,
)
from ionchan.omission.exact.windows import NUMBER, REFINEMENTS, Refinement, Windows
from ionchan.records import DeadTime

_SWEEP_DWELLS = 30
"""About how many dwells into a sweep its errors are weighed."""


class ExactKernel(TabulatedKernel):
    """Butler & Wood's (2004) contour integrals, by quadrature and not at one saddlepoint."""

    def __init__(self, chain: Chain, dead_time: DeadTime, refinement: int, tape: Tape) -> None:
        super().__init__(chain, dead_time, refinement, tape)
        rules = REFINEMENTS[refinement]
        self.transforms = Transforms(chain, dead_time, rules, tape, self.gradient)
        self.tables = {
            (side, first): Tabulation(Apparent(self.transforms, side, first), rules)
            for side in chain.layout.classes
            for first in ((False,) if chain.start is None else (False, True))
        }
        masses, at_zero = self.transforms.cuts.masses, self.transforms.at_zero
        size = masses.detected.stop - masses.detected.start
        detected = at_zero.part(masses.detected)
        self.on_all_gateways = at_zero.part(masses.every, (size, size)), detected
        self.mass, self.detected = {}, {}
        for side, span in chain.layout.spans.items():
            self.mass[side] = self.tables[side, False].transform.mass
            self.detected[side] = detected.part(span)

    def endless(self, side: str, first: bool = False) -> Traced | None:
        kind, transforms = self.chain.layout.classes.index(side), self.transforms
        own = transforms.cuts.masses.endless.get((kind, first))
        return None if own is None else transforms.at_zero.part(own)

    def relative_error(self) -> float:
        """φ counts the sojourns tried in an apparent dwell, and each adds its error in π."""
        tried = self.steady_state.flow if self.chain.start is None else self._flow_of_sweeps()
        return 2 * float(np.abs(tried) @ self.transforms.errors.detected[: len(tried)])

    def equilibrium_error(self, side: str) -> Floats:
        layout, phi = self.chain.layout, self.equilibrium[side].value
        error = np.zeros(len(phi))
        for before in layout.others(side):
            returns = self.transforms.returns(before)[:, layout.columns(before, side)]
            # An error along φ itself is scaled away.
            across = np.abs(returns - np.outer(returns @ self.detected[side].value, phi))
            error += (
                np.abs(self.steady_state.flow[layout.spans[before]])
                @ self._mass_error(before)
                @ across
            )
        return error / abs(self.shares[side])

    def is_resolved(self) -> bool:
        errors, entries = self.transforms.errors, self.transforms.cuts.entries
        return super().is_resolved() and all(
            errors.gap[own].sum() <= RESOLVED * errors.terms[own].sum() for own in entries
        )

    def _mass_error(self, side: str) -> Floats:
        own = self.transforms.cuts.entries[self.chain.layout.classes.index(side)]
        return self.transforms.errors.own_mass[own].reshape(self.mass[side].value.shape)

    def _flow_of_sweeps(self) -> Floats:
        """What stands for φ where there is no steady state: a mean over a sweep's early dwells."""
        layout, (mass, detected) = self.chain.layout, (part.value for part in self.on_all_gateways)
        start, second = np.zeros((2, len(detected)))
        for side, span in layout.spans.items():
            start[span] = self.start[side].value
            exits = start[span] @ self.tables[side, True].transform.mass.value
            second += np.insert(exits, span.start, np.zeros(span.stop - span.start))
        try:
            later = np.linalg.solve(np.eye(len(mass)) - (1 - 1 / _SWEEP_DWELLS) * mass.T, second)
        except np.linalg.LinAlgError:
            return start + np.inf
        return (start + later) / (1 + later @ detected)


# F(0) is the mass. At the two distant points s F(s) is the density at the dead time, if they agree.
_ENDS = np.array([0, 1e60, 1e45], dtype=complex)
_REGULAR = 2.0
"""If no shape is above this, parabolas are wanted for some other reason, and all are tall."""


class Transforms:
    """F for each class of a chain. ``at_zero`` holds the outputs of `formulas.masses`.

    ``pace`` is an `Invertible`'s fastest time and total shape.
    """

    def __init__(
        self,
        chain: Chain,
        dead_time: DeadTime,
        refinement: Refinement,
        tape: Tape,
        gradient: ChainGradient,
    ) -> None:
        self.chain, self.dead_time, self.tape, self._gradient = chain, dead_time, tape, gradient
        cuts = self.cuts = cuts_of(chain, dead_time, refinement)
        shape = cuts.entries[-1].stop, cuts.checks.sizes.shape[1]
        # Both are rounded to the safe side, so that nearby trial points share their windows.
        fastest, shapes = zip(*chain.stiffness.values(), strict=True)
        self.pace = power_of_two(0.5 / max(fastest)), math.ceil(sum(shapes))
        self._edges: dict[tuple[str, float], float] = {}

        # Every formula that cuts G adds to its adjoint on the contour, in place.
        self._contour = on_contour, contour_bar = np.empty(shape, complex), np.zeros(shape, complex)
        contours = [(rows, Evaluation(gradient, *where)) for rows, where in cuts.contours]
        for rows, evaluation in contours:
            run(evaluation.task, on_contour[rows], False)
        masses = self.evaluation(cuts.masses.formula, cuts.points(_ENDS))

        def pull_back(bar: Complexes) -> None:
            masses.pull_back(bar)
            for rows, evaluation in contours:
                evaluation.pull_back(contour_bar[rows])

        self._ends = tape.record(masses.values(), pull_back)
        self._ends.bar = np.zeros(self._ends.value.shape, complex)
        self.at_zero = self._at_end(0, 1.0)
        self.errors, self.leak = cuts.errors(on_contour, self.at_zero.value)

    @lazy
    def at_infinity(self) -> tuple[Traced, Floats]:
        """The limit of s times each of the masses' outputs, and its error."""
        limit = self._at_end(1, _ENDS[1].real)
        return limit, np.abs(limit.value - (_ENDS[2] * self._ends.value[:, 2]).real)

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

    def strip_edge(self, side: str, precision: float) -> float:
        """The θ at which A(−θ) starts to diverge, or at most ``precision`` less."""
        if (side, precision) not in self._edges:
            chain = self.chain
            pivots = formulas.pivots(
                chain.layout, self.cuts.cut_of, chain.layout.classes.index(side)
            )

            def converges(theta: Floats) -> Booleans:
                values = self._untraced(pivots, np.negative(theta, dtype=complex))
                return np.asarray((values.real > 0).all(axis=0))

            limit = min(chain.class_edge[side], 1e3 * chain.stiffness[side][0])
            self._edges[side, precision] = find_edge(converges, limit, precision)
        return self._edges[side, precision]

    def evaluation(self, formula: Formula, points: Points, first: int = 0) -> Evaluation:
        return Evaluation(self._gradient, formula, points, self._contour, first)

    def _untraced(self, formula: Formula, s: Complexes) -> Complexes:
        return self.evaluation(formula, self.cuts.points(s)).values()

    def _at_end(self, index: int, factor: float) -> Traced:
        assert self._ends.bar is not None
        value, column = self._ends.value.real[:, index], self._ends.bar.real[:, index]
        return self.tape.record(factor * value, lambda bar: np.copyto(column, factor * bar))


class Apparent(Invertible):
    """One class's F, or that of a sweep's ``first`` dwell, as the inversion wants it."""

    def __init__(self, transforms: Transforms, side: str, first: bool) -> None:
        chain, cuts, errors = transforms.chain, transforms.cuts, transforms.errors
        self._transforms, self._side, self._first = transforms, side, first
        self._kind = kind = chain.layout.classes.index(side)
        self._own = cuts.masses.apparent[kind, first]

        self.tape, self.leak = transforms.tape, transforms.leak
        self.shape = cuts.masses.shapes[kind]
        self.dead_time, self.delay = dead_times(transforms.dead_time, side, first)
        self.fastest_time, self.total_shape = transforms.pace
        self.mass = transforms.at_zero.part(self._own, self.shape)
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
        return limits.part(self._own), errors[self._own]

    def edge(self, precision: float) -> float:
        return self._transforms.strip_edge(self._side, precision)

    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        transforms, time = self._transforms, self.dead_time
        terms = transforms.errors.terms[transforms.cuts.entries[self._kind]].sum()
        noise = 1e-3 * terms * time / (1 + np.abs(s) * time)
        return transforms.at(self._side, s.astype(complex), self._first).real, noise

    def at_nodes(self, windows: Windows) -> tuple[Traced, Fields]:
        evaluations = [self._transforms.evaluation(*where) for where in self._programs(windows)]

        def pull_back(_: Complexes) -> None:
            for evaluation in evaluations:
                evaluation.pull_back_laws()

        values = np.empty((len(self.mass_error), windows.totals[NUMBER] // 2), complex)
        tasks = *(evaluation.task for evaluation in evaluations), NO_TASK
        return self.tape.record(values, pull_back), tasks[:2]

    def _programs(self, windows: Windows) -> list[tuple[Formula, Points, int]]:
        """The series on the short windows, and F on the long ones, with their first columns."""
        cuts, terms = self._transforms.cuts, windows.grid.terms
        if (key := (cuts, self._kind, self._first)) not in windows.kept:
            which, tasks = (cuts.layout, cuts.cut_of, self._kind, self._first), []
            if len(short := windows.short_nodes):
                tasks.append((formulas.series(*which, terms), cuts.points(short), 0))
            if len(long := windows.long_nodes):
                points = points_at(long, cuts.cuts)
                tasks.append((formulas.apparent(*which), points, terms * len(short)))
            windows.kept[key] = tasks
        return windows.kept[key]
