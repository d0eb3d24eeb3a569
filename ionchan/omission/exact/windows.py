"""The time windows of a table, and each window's quadrature rule.

Time u counts from the dead time, and is cut into windows that grow geometrically, so that one rule
serves many. A window has its own contour, and is split into panels, each with a Chebyshev series.

Below the *switch* a function is a sum of terms, the nth of which starts at n × delay and is
tabulated against the time since then. From the switch on, it is one term. A *block* is one term on
one window; blocks run from the last term to term 0, whose windows go on past the switch. On a
window, a series holds start × exp(−shift × time) × the term.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebval

from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.base.lazy import lazy
from ionchan.numerics.compiled import Fields, subroutine
from ionchan.numerics.program import padded
from ionchan.numerics.vectors import WIDTH
from ionchan.omission.curve import MOST_KINKS
from truncation.laplace import Contour, hyperbola, parabola

DEGREE = WIDTH
"""The number of coefficients in a panel's series, which fill one set of lanes."""
AT_START, AT_END, UP_TO_START, HEAD_GAP, PROBES = 0, 2, 4, 5, WIDTH
"""Where a window's probes are, and how many columns come before its panels' coefficients."""

_HEAD_DEGREE = 10
_CLEARANCE = 2.0
"""How far a hyperbola is moved right, away from the later terms' multiple poles at zero."""
_FOCAL_LENGTH = 8.0
"""That of a parabola of height 0, where its window ends at 1. Each height multiplies it by four."""


class Refinement(NamedTuple):
    """How finely to invert: by hyperbolas of so many ``nodes``, or else by parabolas.

    Their heights run from ``lowest`` to ``tallest``.
    So many ``terms`` are treated one by one, and a hyperbola's octaves have so many ``panels``.
    """

    terms: int
    nodes: int = 0
    panels: int = 0
    lowest: int = 0
    tallest: int = 0

    @property
    def octaves(self) -> int:
        return 1 if self.tallest else 3

    @property
    def overlap(self) -> float:
        """The ratio of the two times at which neighbouring windows are compared."""
        return 1 - 0.03 / 2.0**self.tallest

    def height(self, turns: float) -> int:
        """That for a window which ends at ``turns`` times a regular law's mean / shape.

        The poles of a cycle through that law lie on a circle of radius shape / mean through zero.
        """
        wanted = math.log(min(max(turns / _FOCAL_LENGTH, 1.0), 1e9), 4)
        return min(max(math.ceil(wanted), self.lowest), self.tallest)


REFINEMENTS = (
    Refinement(6, nodes=32, panels=1),
    Refinement(7, nodes=32, panels=1),
    Refinement(MOST_KINKS, nodes=38, panels=2),
    Refinement(MOST_KINKS, lowest=1, tallest=1),
    Refinement(MOST_KINKS, lowest=1, tallest=2),
    Refinement(MOST_KINKS, lowest=1, tallest=3),
    Refinement(MOST_KINKS, lowest=1, tallest=4),
    # Late terms cancel badly for regular laws, and a tall contour resolves late kinks without them.
    Refinement(6, lowest=3, tallest=5),
    Refinement(3, lowest=5, tallest=5),
)
FIRST_PARABOLA = 3


@dataclass(frozen=True, eq=False)
class Rule:
    """The rule for a window from 1 on, which the ``edges`` of its panels cover.

    ``projection`` takes the transform's real and imaginary parts at ``nodes`` to six probes, and
    then to each panel's coefficients. The probes are the inverse at the start of the window and at
    the overlap times that, likewise at its end, its integral up to the start, and how far a head
    misses that. ``magnitude`` takes their sizes to the sum of the sizes of the inverse's terms, at
    the start and at the end.
    """

    edges: Floats
    nodes: Complexes
    projection: Floats
    magnitude: Floats


@cache
def rule(refinement: Refinement, height: int, head: bool = False) -> Rule:
    """A ``head`` is a panel from 0 to 1, into which a function that is smooth is continued."""
    end, overlap = 2.0**refinement.octaves, refinement.overlap
    contour: Contour
    if height:
        contour = parabola(end / overlap, _FOCAL_LENGTH * 4**height, vertex=5.0, decay=31.0)
    else:
        contour = hyperbola(end / overlap, refinement.nodes)
        contour = Contour(contour.nodes + _CLEARANCE, contour.weights)
    spare = 0, padded(len(contour.nodes)) - len(contour.nodes)
    nodes = np.pad(contour.nodes / end, spare, "edge")
    weights = np.pad(contour.weights / end, spare)

    def inverse_at(times: Floats, integrals: int = 0) -> Floats:
        parts = 2 * (weights / nodes**integrals)[:, None] * np.exp(np.outer(nodes, times))
        return np.stack([parts.real, -parts.imag], axis=1).reshape(2 * len(nodes), -1)

    panels = refinement.panels or 2 ** (height + 1)
    edges = np.outer(2.0 ** np.arange(refinement.octaves), 1 + np.arange(panels) / panels)
    edges, angles = np.append(edges, end), np.pi * (np.arange(DEGREE) + 0.5) / DEGREE
    values = inverse_at(edges[:-1, None] + np.diff(edges)[:, None] * (1 + np.cos(angles)) / 2)
    cosines = np.cos(np.outer(angles, np.arange(DEGREE))) * (2 / DEGREE)
    cosines[:, 0] /= 2
    coefficients = (values.reshape(-1, DEGREE) @ cosines).reshape(values.shape)
    probes = inverse_at(np.array([1, overlap, end, end * overlap]))
    integral = inverse_at(np.ones(1), 1)
    gap = 0 * integral
    if head:
        on_window = np.cos(np.pi * (np.arange(2 * DEGREE) + 0.5) / (2 * DEGREE))
        on_head = ((1 + np.cos(angles)) - (end + 1)) / (end - 1)
        fit = chebfit(on_window, inverse_at((end + 1 + (end - 1) * on_window) / 2).T, _HEAD_DEGREE)
        continued = chebval(on_head, fit) @ cosines
        gap = integral - continued[:, ::2] @ (1 / (1 - np.arange(0, DEGREE, 2)[:, None] ** 2))
        edges, coefficients = np.append(0, edges), np.hstack([continued, coefficients])
    unused = np.zeros((len(probes), PROBES - HEAD_GAP - 1))
    projection = np.hstack([probes, integral, gap, unused, coefficients])
    return Rule(edges, nodes, projection, np.abs(probes[:, ::2]).T)


BLOCK, PANEL, COLUMN, NUMBER = range(4)
"""What a block has: itself, panels, columns of coefficients, and real numbers at its nodes."""


class Span(NamedTuple):
    """The ``heights`` of a table's windows, of which the ``short`` ones lie before the switch.

    With a ``head``, the first window reaches back to zero.
    """

    dead_time: float
    delay: float
    switch: float
    terms: int
    short: int
    refinement: Refinement
    heights: tuple[int, ...]
    head: bool

    def rules(self) -> tuple[Rule, ...]:
        return tuple(
            rule(self.refinement, h, self.head and not n) for n, h in enumerate(self.heights)
        )

    def starts(self) -> Floats:
        steps = np.arange(len(self.heights)) - self.short
        return np.ldexp(self.switch, self.refinement.octaves * steps)


class Grid(NamedTuple):
    """A span with each window's start and shift, and each panel's lower edge and its window.

    ``firsts[window]`` counts the blocks, panels, columns and numbers before it, in one term.
    """

    dead_time: float
    delay: float
    switch: float
    terms: int
    short: int
    starts: Floats
    shifts: Floats
    edges: Floats
    windows: Integers
    firsts: Integers


@subroutine
def first_of(grid: Grid, term: Any, window: Any, part: int) -> Any:
    """Where a block's own ``part`` begins, among those of all blocks."""
    return (grid.terms - 1 - term) * grid.firsts[grid.short, part] + grid.firsts[window, part]


@subroutine
def place_of(grid: Grid, term: Any, panel: Any) -> tuple[Any, Any]:
    """A term's panel among those of all blocks, and its first column."""
    window = grid.windows[panel]
    within = panel - grid.firsts[window, PANEL]
    column = first_of(grid, term, window, COLUMN) + PROBES + DEGREE * within
    return first_of(grid, term, window, PANEL) + within, column


class Seam(NamedTuple):
    """The sum of the short terms at the first long window's two probes, as a series holds it.

    For each probe and term, it is ``weights`` on the coefficients from one of the ``columns`` on.
    """

    columns: Integers
    weights: Floats


@dataclass(frozen=True, eq=False)
class Windows:
    """A grid, its windows' rules, and their ``nodes`` in turn, each from the real axis outwards."""

    grid: Grid
    overlap: float
    rules: tuple[Rule, ...]
    nodes: Complexes
    kept: dict[Hashable, Any] = field(default_factory=dict)
    """What a transform has prepared for these nodes."""

    @lazy
    def totals(self) -> list[int]:
        """How many blocks, panels, columns and numbers there are."""
        return [int(first_of(self.grid, 0, -1, part)) for part in range(4)]

    @lazy
    def short_nodes(self) -> Complexes:
        return self.nodes[: self.grid.firsts[self.grid.short, NUMBER] // 2]

    @lazy
    def long_nodes(self) -> Complexes:
        return self.nodes[len(self.short_nodes) :]

    @lazy
    def checks(self) -> Fields:
        """What the estimate of errors needs: the `Seam`, the rules' magnitudes, and the overlap."""
        magnitude = np.ascontiguousarray(np.hstack([own.magnitude for own in self.rules]))
        return *self._seam(), magnitude, self.overlap

    @lazy
    def integral(self) -> tuple[Complexes, Complexes]:
        """1 / s at the nodes of every block, and the same with zeros for the delayed terms."""
        every = 1 / np.concatenate([*[self.short_nodes] * self.grid.terms, self.long_nodes])
        return every, every * (np.arange(len(every)) >= len(every) - len(self.nodes))

    def _seam(self) -> Seam:
        grid = self.grid
        terms = np.arange(grid.terms if 0 < grid.short < len(grid.starts) else 0)
        probes = grid.switch * np.array([[1.0], [self.overlap]])
        times = probes - terms * grid.delay
        panel = np.searchsorted(grid.edges[1:], times)
        window, lower = grid.windows[panel], grid.edges[panel]
        x = np.clip(2 * (times - lower) / (grid.edges[panel + 1] - lower) - 1, -1, 1)
        scale = np.exp(grid.shifts[window] * times - grid.shifts[grid.short - 1] * probes)
        scale *= grid.starts[grid.short - 1] / grid.starts[window]
        weights = scale[..., None] * np.cos(np.arccos(x)[..., None] * np.arange(DEGREE))
        return Seam(place_of(grid, terms, panel)[1], weights)


def windows_of(span: Span, shifts: tuple[float, ...]) -> Windows:
    """Contours are moved by whole steps, so the trial points of a fit ask for few of these."""
    return (_few if span.refinement.tallest else _many)(span, shifts)


def _windows(span: Span, shifts: tuple[float, ...]) -> Windows:
    starts, rules = span.starts(), span.rules()
    edges = [start * own.edges[:-1] for start, own in zip(starts, rules, strict=True)]
    nodes = [s + own.nodes / start for s, start, own in zip(shifts, starts, rules, strict=True)]
    sizes = [(1, len(own.edges) - 1, *own.projection.shape[::-1]) for own in rules]
    grid = Grid(
        *span[:5],
        starts=starts,
        shifts=np.array(shifts),
        edges=np.concatenate([*edges, starts[-1] * rules[-1].edges[-1:]]),
        windows=np.repeat(np.arange(len(rules)), [size[PANEL] for size in sizes]),
        firsts=np.cumsum([(0, 0, 0, 0), *sizes], axis=0),
    )
    return Windows(grid, span.refinement.overlap, rules, np.concatenate(nodes))


_many, _few = lru_cache(maxsize=256)(_windows), lru_cache(maxsize=24)(_windows)
