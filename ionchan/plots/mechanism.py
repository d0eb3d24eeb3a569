"""Diagrams of states and rates: of one mechanism, and of the best that a search found.

Most published schemes fit on a square grid with every transition between neighbours, so that is
tried first. Any other is placed by its distances in the graph (Kamada & Kawai 1989).
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, pdist, squareform

from ionchan.base.arrays import Booleans, Floats, Integers
from ionchan.experiment.experiment import Experiment
from ionchan.fitting.estimate import Estimate
from ionchan.model.elements import Rate, State
from ionchan.model.laws import as_law
from ionchan.model.mechanism import Mechanism, parameters_of
from ionchan.plots.axes import as_axes, class_colours, pale, plain
from ionchan.plots.diagnostics import as_problem

_DOUBTFUL = "#b3410e"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# Lengths are inches at full size, and also the units of the axes.
_LARGEST = np.array([11.0, 13.0])
_BOX, _BOX_WITH_LAW = np.array([0.74, 0.4]), np.array([1.04, 0.62])
_GAP = np.array([1.45, 1.05])
_MARGIN = np.array([1.25, 0.5])
_UP = np.array([0.0, 1.0])
_LEAST_ZOOM = 0.62
"""Below this share of full size, the rates would be too small to read."""

_Cell = tuple[int, int]

_STEPS = [(1, 0), (-1, 0), (0, -1), (0, 1)]
_COLUMNS = 6
_MOST_TRIALS = 20_000
_MOST_GRIDS = 1_000

_BARS, _DRAWN, _FORMS = 12, 4, 2
_ZOOM = 0.7
_HEADING = 0.45


def plot_mechanism(source: Mechanism | Experiment | Estimate, *, ax: Axes | None = None) -> Axes:
    """Draw the states, open ones green, and the rates between them.

    A value that a fit determines poorly has a question mark. If the axes are too small for the
    rates, those are left out, and then the names of the states.

    Parameters
    ----------
    source : Mechanism, Problem or FitResult
        What to draw.
    ax : Axes, optional
        Where to draw. By default, new axes from pyplot. They are returned.

    Examples
    --------
    >>> ax = ionchan.plots.plot_mechanism(result)
    """
    if isinstance(source, Estimate):
        diagram = Diagram.of(source.problem.mechanism, source.poorly_determined)
    else:
        diagram = Diagram.of(
            source if isinstance(source, Mechanism) else as_problem(source).mechanism
        )
    ax = as_axes(ax, diagram.size())
    diagram.draw(ax)
    return ax


@dataclass(frozen=True, eq=False)
class Diagram:
    """A mechanism, the ``places`` of its states, and the pairs of them that are linked."""

    mechanism: Mechanism
    doubtful: Collection[str]
    places: Floats
    links: Integers
    box: Floats

    @staticmethod
    def of(mechanism: Mechanism, doubtful: Collection[str] = ()) -> "Diagram":
        states = mechanism.states
        index = {state.name: i for i, state in enumerate(states)}
        moves = np.array([[index[rate.source], index[rate.target]] for rate in mechanism.rates])
        space = parameters_of(mechanism)
        doubtful = {space.plain_names[space.index[name]] for name in doubtful}
        links = np.unique(np.sort(moves), axis=0)
        box = _BOX_WITH_LAW if any(map(_law_name, states)) else _BOX
        distances = graph_distances(len(states), links)
        is_open = np.array([mechanism.class_index[state.name] > 0 for state in states])
        if (places := on_grid(distances, is_open)) is not None:
            places *= box + _GAP
        else:
            places = by_distance(distances)
            # The states need room, and so do the labels, which are at the middles of the links.
            labels = np.vstack([places, places[links[:500]].mean(axis=1)])
            room = min(pdist(places).min(), 2 * pdist(labels).min())
            places *= 1.05 * (box + _GAP)[0] / max(room, 0.05)

        # Ligands bind from left to right, and channels open downwards or else to the right.
        opening = places[is_open].mean(axis=0) - places[~is_open].mean(axis=0)
        binds = moves[[rate.ligand is not None for rate in mechanism.rates]]
        rightwards = np.diff(places[binds, 0]).sum() + 1e-3 * opening[0]
        places *= np.where([rightwards < -1e-9, opening[1] > 1e-9], -1, 1)
        return Diagram(mechanism, doubtful, places - places.min(axis=0), links, box)

    def size(self, scale: float = 1.0) -> tuple[float, float]:
        """The inches of a figure that suits it. A small ``scale`` never costs it its rates."""
        extent = self.places.max(axis=0) + 2 * _MARGIN
        zoom = min(1.15, *(_LARGEST / extent))
        if zoom < _LEAST_ZOOM:
            zoom = scale * min(zoom, 8 / extent[1])
        else:
            zoom = max(scale * zoom, 1.01 * _LEAST_ZOOM)
        return max(zoom * extent[0], 4), max(zoom * extent[1], 1.2)

    def draw(self, ax: Axes) -> None:
        corner, margin = self.places.max(axis=0), _MARGIN
        inches = np.array(ax.get_window_extent().size) / ax.figure.dpi
        zoom = min(1.3, *(inches / (corner + 2 * margin)))
        if zoom >= _LEAST_ZOOM:
            pen, values = _Pen(ax, zoom, self.box, self.doubtful), self.mechanism.values
            space = parameters_of(self.mechanism)
            places = {}
            for state, place in zip(self.mechanism.states, self.places, strict=True):
                pen.state(state, values.get(f"{state.name}.shape"), place, self._colours(state))
                places[state.name] = place
            for rate in self.mechanism.rates:
                own = [values[space.names[i]] for i in space.meant_by(rate.name)]
                pen.rate(rate, own, places[rate.source], places[rate.target])
        else:
            margin = np.full(2, 0.45 / zoom)
            self._draw_outline(ax, min(inches / (corner + 2 * margin)))
        ax.set(xlim=(-margin[0], corner[0] + margin[0]), ylim=(-margin[1], corner[1] + margin[1]))
        ax.set_aspect("equal")
        ax.set_axis_off()

    def _colours(self, state: State) -> dict[str, Any]:
        colour = class_colours(self.mechanism.class_names)[state.kind]
        return {"facecolor": pale(colour), "edgecolor": colour}

    def _draw_outline(self, ax: Axes, zoom: float) -> None:
        """Links without rates, between states that have their names if those can be read."""
        ax.add_collection(LineCollection(list(self.places[self.links]), colors="0.55", lw=0.8))
        states, points = self.mechanism.states, 72 * zoom * pdist(self.places).min()
        names = [_shortened(state.name, 12) for state in states]
        size = min(9, points / (0.65 * max(map(len, names)) + 1.5))
        for state, name, (x, y) in zip(states, names, self.places, strict=True):
            colours = self._colours(state)
            if size >= 5:
                box = {"boxstyle": "round", "linewidth": 0.7, **colours}
                ax.text(x, y, plain(name), size=size, ha="center", va="center", bbox=box)
            else:
                ax.plot(x, y, "o", color=colours["edgecolor"], ms=min(7, max(3, 0.6 * points)))
        note = f"{len(states)} states. There is no room for the {len(self.mechanism.rates)} rates."
        ax.text(0.5, 0, note, transform=ax.transAxes, ha="center", va="bottom", size=8, c="0.4")


@dataclass(frozen=True, eq=False)
class _Pen:
    """Draws states and rates in full, at ``zoom`` times full size."""

    ax: Axes
    zoom: float
    box: Floats
    doubtful: Collection[str]

    def state(
        self, state: State, shape: float | None, place: Floats, colours: dict[str, Any]
    ) -> None:
        width, height = self.box
        outline = FancyBboxPatch(
            tuple(place - self.box / 2), width, height, "round,pad=0,rounding_size=0.09",
            linewidth=self.zoom, **colours,
        )  # fmt: skip
        self.ax.add_patch(outline)
        law = _law_name(state)
        self._write(place + 0.16 * bool(law) * _UP, state.name, 11, 0.8 * width, weight="bold")
        if law:
            self._write(place - 0.04 * _UP, law, 7.5, width, color="0.3")
        if shape is not None:
            text, colour = self._marked(f"{state.name}.shape", f"shape {shape:.3g}")
            self._write(place - 0.18 * _UP, text, 7.5, width, color=colour)

    def rate(self, rate: Rate, values: list[float], source: Floats, target: Floats) -> None:
        """Half an arrow, to the left of the line from source to target, and its label beyond."""
        along = (target - source) / math.dist(source, target)
        left = np.array([-along[1], along[0]])
        clear = along / np.max(np.abs(along) / (self.box / 2 + 0.07))
        tail, tip = source + clear + 0.03 * left, target - clear + 0.03 * left
        neck = tip - 0.11 * along
        arrow = [tail, tip, neck + 0.045 * left, neck]
        self.ax.add_patch(Polygon(arrow, color="0.2", linewidth=0.9 * self.zoom, joinstyle="round"))

        middle = (source + target) / 2
        style: dict[str, Any]
        if abs(along[0]) < 0.05:
            spots = [middle + 0.12 * left + rise * _UP for rise in (0.08, -0.08)]
            room, style = 1.1, {"ha": "left" if left[0] > 0 else "right"}
        else:
            spots = [middle + far * left for far in ((0.35, 0.19) if left[1] > 0 else (0.19, 0.35))]
            room, style = 1.3, {"rotation": math.degrees(math.atan(along[1] / along[0]))}
        text, colour = self._marked(rate.name, _rate_text(rate, values))
        self._write(spots[0], rate.name, 8, room, color="0.42", **style)
        self._write(spots[1], text, 8.5, room, color=colour, **style)

    def _write(self, place: Floats, text: str, size: float, room: float, **style: Any) -> None:
        """Text that is made smaller, and then cut short, to fit in ``room``."""
        letters = 125 * room / size
        text = _shortened(text, int(1.5 * letters))
        size *= self.zoom * min(1, letters / max(len(text), 1))
        style = {"ha": "center", "va": "center", "rotation_mode": "anchor", **style}
        self.ax.text(place[0], place[1], plain(text), size=size, **style)

    def _marked(self, name: str, text: str) -> tuple[str, str]:
        """A parameter's text and colour."""
        return (f"{text} ?", _DOUBTFUL) if name in self.doubtful else (text, "0.1")


def _law_name(state: State) -> str:
    """Empty for a Markov state."""
    name = as_law(state.law).name
    return "" if name == "exponential" else name.replace("_", " ").replace("gaussian", "Gaussian")


def _rate_text(rate: Rate, values: list[float]) -> str:
    """Its value or, if it differs between records, their range."""
    ends = dict.fromkeys(map(_number_text, (min(values), max(values))))
    return f"{'–'.join(ends)} {'s⁻¹' if rate.ligand is None else 'M⁻¹s⁻¹'}"


def _number_text(value: float) -> str:
    rounded = float(f"{value:.3g}")
    digits, power = f"{rounded:.2e}".split("e")
    if 1e-3 <= rounded < 1e5:
        return f"{rounded:g}"
    return f"{digits}×10{str(int(power)).translate(_SUPERSCRIPTS)}"


def _shortened(text: str, letters: int) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


def graph_distances(size: int, links: Integers) -> Floats:
    """The fewest links between each two states. ``links`` has a row for each linked pair."""
    graph = coo_array((np.ones(len(links)), links.T), shape=(size, size)).tocsr()
    return shortest_path(graph, directed=False, unweighted=True)


def on_grid(distances: Floats, is_open: Booleans) -> Floats | None:
    """Each state's column and row, if a grid is found.

    The best is small, flat and straight, and has its open states in few rows.
    """
    apart = squareform(distances)

    def cost(grid: Floats) -> float:
        width, height = np.ptp(grid, axis=0)
        bending = 8 * np.sum((pdist(grid) / apart - 1) ** 2) / len(grid)
        return 0.5 * width + 1.5 * height + bending + 0.5 * len(set(grid[is_open, 1]))

    grids = [np.array(cells, dtype=float) for cells in islice(_grids(distances), _MOST_GRIDS)]
    return min(grids, key=cost, default=None)


def by_distance(distances: Floats) -> Floats:
    """Places whose distances are nearest to those in the graph, with the long axis horizontal."""
    size = len(distances)
    apart, rng = distances + np.eye(size), np.random.default_rng(0)

    def stress(flat: Floats) -> tuple[float, Floats]:
        places = flat.reshape(size, 2)
        lengths = cdist(places, places) + np.eye(size)
        strain = lengths / apart - 1
        pull = strain / (apart * np.maximum(lengths, 1e-9))
        slope = pull.sum(axis=1)[:, None] * places - pull @ places
        return float(np.sum(strain**2)) / 4, slope.ravel()

    starts = rng.normal(size=(max(2, min(8, 200 // size)), 2 * size))
    minimize = scipy.optimize.minimize
    searches = [minimize(stress, start, jac=True, method="L-BFGS-B") for start in starts]
    places = min(searches, key=lambda search: search.fun).x.reshape(size, 2)
    places -= places.mean(axis=0)
    return places @ np.linalg.svd(places, full_matrices=False)[2].T


def _grids(distances: Floats) -> Iterator[list[_Cell]]:
    """Ways to put linked states in neighbouring cells, by backtracking from an end of the graph.

    Rows are filled first and have a limited length, so a long chain winds down the page.
    """
    size = len(distances)
    order = np.argsort(distances[distances.sum(axis=1).argmax()], kind="stable").tolist()
    neighbours = [np.flatnonzero(row == 1).tolist() for row in distances]
    columns = max(_COLUMNS, math.ceil(1.1 * math.sqrt(size)))
    cells, trials = {order[0]: (0, 0)}, 0

    def extend() -> Iterator[list[_Cell]]:
        nonlocal trials
        if len(cells) == size:
            yield [cells[state] for state in range(size)]
            return
        state = order[len(cells)]
        (x, y), *others = (cells[other] for other in neighbours[state] if other in cells)
        used = [column for column, _ in cells.values()]
        for cell in [(x + dx, y + dy) for dx, dy in _STEPS]:
            fits = max(used) - columns < cell[0] < min(used) + columns
            fits = fits and all(math.dist(cell, other) == 1 for other in others)
            if fits and cell not in cells.values() and (trials := trials + 1) < _MOST_TRIALS:
                cells[state] = cell
                yield from extend()
                del cells[state]

    return extend()


def ranking_figure(models: pd.DataFrame, mechanisms: Sequence[Sequence[Mechanism]]) -> Figure:
    """``models`` is the search's table, and ``mechanisms`` has each row's equivalent forms."""
    top = models.head(_BARS)
    diagrams = [[Diagram.of(form) for form in forms[:_FORMS]] for forms in mechanisms[:_DRAWN]]
    sizes = [np.max([d.size(_ZOOM) for d in row], axis=0) for row in diagrams]
    columns = max(map(len, diagrams))
    width = max(10.0, columns * (max(size[0] for size in sizes) + 0.2))
    heights = [0.26 * len(top) + 0.9, *(size[1] + _HEADING for size in sizes)]
    figure = Figure(figsize=(width, sum(heights)))
    panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]

    ax = panels[0].add_axes((0.45, 0.65 / heights[0], 0.5, 1 - 0.8 / heights[0]))
    names = [plain(f"{rank}.  {text[:80]}") for rank, text in top["scheme"].items()]
    bars = ax.barh(names, top["delta_bic"], color="0.6")
    ax.bar_label(bars, [f"{excess:,.1f}" for excess in top["delta_bic"]], padding=3, size=8)
    ax.set_xscale("symlog", linthresh=10)
    ax.set_xlim(0, max(20, 2.5 * top["delta_bic"].max()))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel("BIC over the least (lower is better)")
    ax.tick_params(axis="y", labelsize=8.5, length=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()

    for rank, (panel, row) in enumerate(zip(panels[1:], diagrams, strict=True), start=1):
        share, model = 1 - _HEADING / heights[rank], models.loc[rank]
        headings = [
            f"{rank}.  BIC +{model['delta_bic']:,.1f}, {model['parameters']} parameters",
            "Equivalent: fits just as well"
            + (f" (1 of {model['equivalents']})" if model["equivalents"] > 1 else ""),
        ]
        for column, (diagram, heading) in enumerate(zip(row, headings, strict=False)):
            diagram.draw(panel.add_axes((column / columns, 0, 1 / columns, share)))
            weight = "normal" if column else "bold"
            panel.text(column / columns + 0.02, share, heading, size=10, weight=weight, va="bottom")
    return figure
