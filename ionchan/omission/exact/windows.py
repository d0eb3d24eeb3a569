"""How a table is laid out in time, and all that follows from that alone.

Time u counts from the dead time. Below the *switch* a function is a sum of terms, the nth of which
starts at n × delay and is tabulated against the time since then. From the switch on, it is one
term. A *block* is one term on one window; blocks run from the last term to term 0, whose windows go
on past the switch. On a window, a series holds start × exp(−shift × time) × the term.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.base.lazy import lazy
from ionchan.base.replay.steps import following
from ionchan.base.routines import subroutine
from ionchan.omission.exact.rules import DEGREE, PROBES, Level, Rule, rule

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
    level: Level
    heights: tuple[int, ...]
    head: bool

    def rules(self) -> tuple[Rule, ...]:
        return tuple(rule(self.level, h, self.head and not n) for n, h in enumerate(self.heights))

    def starts(self) -> Floats:
        steps = np.arange(len(self.heights)) - self.short
        return np.ldexp(self.switch, self.level.octaves * steps)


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
    def magnitude(self) -> Floats:
        return np.ascontiguousarray(np.hstack([own.magnitude for own in self.rules]))

    @lazy
    def integral(self) -> tuple[Complexes, Complexes]:
        """1 / s at the nodes of every block, and the same with zeros for the delayed terms."""
        every = 1 / np.concatenate([*[self.short_nodes] * self.grid.terms, self.long_nodes])
        return every, every * (np.arange(len(every)) >= len(every) - len(self.nodes))

    @lazy
    def seam(self) -> Seam:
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


@dataclass(frozen=True, eq=False)
class Moving:
    """Windows as they are ``now``. The shifts of the long ones may follow an ``edge``.

    That moves at many steps of a fit, and a script must not be left behind by it. So whatever
    depends on those shifts is taken through `part`.
    """

    edge: Floats
    now: Callable[[], Windows]

    def part(self, taken: Callable[[Windows], tuple[Any, ...]]) -> tuple[Any, ...]:
        return following(self.edge, lambda: taken(self.now()))

    @lazy
    def grid(self) -> Grid:
        return self.now().grid._replace(shifts=self.part(lambda own: (own.grid.shifts,))[0])


def windows_of(span: Span, shifts: tuple[float, ...]) -> Windows:
    """Contours are moved by whole steps, so the trial points of a fit ask for few of these."""
    return (_few if span.level.tallest else _many)(span, shifts)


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
    return Windows(grid, span.level.overlap, rules, np.concatenate(nodes))


_many, _few = lru_cache(maxsize=256)(_windows), lru_cache(maxsize=24)(_windows)
