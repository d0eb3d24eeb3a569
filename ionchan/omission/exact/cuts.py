"""The split of each class's sojourns at its dead time: the contour, and the error it leaves."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ionchan.base.arrays import Complexes, Floats, Integers
from ionchan.model.chain import Chain, Layout
from ionchan.model.sojourn import Formula, Sojourn, enclosing_focal_length, per_structure
from ionchan.numerics.compiled import Fields, brief
from ionchan.numerics.program import Points, points_at
from ionchan.numerics.vectors import WIDTH, load, size, spread, total
from ionchan.omission.curve import dead_times
from ionchan.omission.exact import formulas
from ionchan.omission.exact.placement import find_edge, saddle_shifts
from ionchan.omission.exact.windows import Refinement
from ionchan.records import DeadTime
from truncation.laplace import Cut, parabola

_ROUNDING = 1e-16


class _Checks(NamedTuple):
    """By cut, `Cut.comparison` as ``weights[cut, column, point]``, and the sizes of g's weights.

    A row of ``classes`` is a class's cut or −1, its first entry, its rows, its columns, and where
    its returns are among the masses.
    """

    weights: Complexes
    sizes: Floats
    times: Floats
    classes: Integers


class CutErrors(NamedTuple):
    """What the cuts leave, by entry, with the classes' matrices end to end.

    A contour that is tall enough for any pole has a ``gap`` from the one used, on g(τ), which is a
    sum of ``terms`` of this size. With their rounding, that is an error in g(τ), and likewise one
    in D(0), ``own_mass``. Missed sojourns carry both to other entries: of the ``density`` at the
    dead time, and of the ``mass``. ``detected`` is that of π, by gateway.
    """

    gap: Floats
    terms: Floats
    own_mass: Floats
    density: Floats
    mass: Floats
    detected: Floats


@dataclass(frozen=True, eq=False)
class Cuts:
    """All that follows from a layout's structure and its cuts alone.

    If all classes have the same cut they share it, as ``cut_of`` tells. Each of ``contours`` gives
    some rows of G, at the nodes of a cut and then at the points that check it.
    """

    layout: Layout
    cuts: tuple[Cut, ...]
    cut_of: formulas.CutOf
    contours: list[tuple[slice, tuple[Formula, Points]]]
    entries: list[slice]
    masses: formulas.Masses
    checks: _Checks

    def points(self, s: Complexes) -> Points:
        """``s``, prepared for these cuts. Searches on the real axis ask for few sets of points."""
        return _kept(s.tobytes(), self.cuts) if len(s) <= 512 else points_at(s, self.cuts)

    def errors(self, on_contour: Complexes, masses: Floats) -> tuple[CutErrors, float]:
        """The errors, and the chance of a path that they make up."""
        found = np.zeros((len(CutErrors._fields), len(on_contour)))
        leak = _fill_errors(self.checks[:], on_contour, masses, found)
        return CutErrors(*found), leak


def cuts_of(chain: Chain, dead_time: DeadTime, refinement: Refinement) -> Cuts:
    """The cuts, each on a contour as tall as its poles and the steep rise of its laws can need."""
    own, enclosing, focal_length = [], 0.0, 3.0 * 4**refinement.lowest
    for side in chain.layout.classes:
        time = dead_times(dead_time, side)[0]
        own.append((time, _shift(chain, side, time) if refinement.tallest and time else 0.0))
        enclosing = max(enclosing, enclosing_focal_length(chain, side, time))
    for _ in range(refinement.lowest, refinement.tallest):
        if focal_length < max(2 * enclosing, 0.9 * max(chain.regularity)):
            focal_length *= 4
    taller = 2 ** math.ceil(math.log2(max(2.0, enclosing / focal_length)))
    return _cuts(chain.layout, tuple(own), focal_length, taller)


@per_structure
def _cuts(
    layout: Layout, own: tuple[tuple[float, float], ...], focal_length: float, taller: int
) -> Cuts:
    """From each class's time and shift, and how much ``taller`` the contour that checks is."""
    kinds = [kind for kind, (time, _) in enumerate(own) if time]
    groups = [tuple(kinds)] if kinds and len(set(own)) == 1 else [(kind,) for kind in kinds]
    cuts = tuple(_cut(*own[group[0]], focal_length) for group in groups)
    place = {kind: index for index, group in enumerate(groups) for kind in group}
    cut_of = tuple(map(place.get, range(len(own))))
    entries, masses = formulas.entries_of(layout), formulas.masses(layout, cut_of)

    contours, weights = [], np.zeros((len(cuts), 2, 0), complex)
    for index, (group, cut) in enumerate(zip(groups, cuts, strict=True)):
        s, columns = cut.comparison(_cut(cut.time, cut.shift, focal_length * taller))
        rows, points = slice(entries[group[0]].start, entries[group[-1]].stop), points_at(s)
        contours.append((rows, (formulas.whole_sojourns(layout, group), points)))
        weights = weights if index else np.zeros((len(cuts), 2, len(points.s)), complex)
        weights[index, :, : len(s)] = columns.T
    sizes = np.abs(weights[:, 0])
    sizes[:, len(cuts[0].nodes) if cuts else 0 :] = 0
    classes = [
        (place.get(a, -1), entries[a].start, *masses.shapes[a], masses.returns[a].start)
        for a in range(len(own))
    ]
    checks = _Checks(weights, sizes, np.array([cut.time for cut in cuts]), np.array(classes))
    return Cuts(layout, cuts, cut_of, contours, entries, masses, checks)


@brief
def _fill_errors(fields: Fields, on_contour: Complexes, masses: Floats, found: Floats) -> float:
    weights, sizes, times, classes = fields
    gap, terms, own_mass = found[0], found[1], found[2]
    density, mass, detected, gateway, worst = found[3], found[4], found[5], 0, 0.0
    for kind in range(len(classes)):
        cut, first, rows = classes[kind, 0], classes[kind, 1], classes[kind, 2]
        columns, returns = classes[kind, 3], classes[kind, 4]
        for e in range(first, first + rows * columns if cut >= 0 else 0):
            on_density, on_mass, in_all = spread(0j), spread(0j), spread(0.0)
            for k in range(0, on_contour.shape[1], WIDTH):
                g = load(on_contour, (e, k))
                on_density += g * load(weights, (cut, 0, k))
                on_mass += g * load(weights, (cut, 1, k))
                in_all += size(g) * load(sizes, (cut, k))
            gap[e], terms[e] = abs(total(on_density)), total(in_all)
            own_mass[e] = abs(total(on_mass)) + _ROUNDING * terms[e] * times[cut] / 4
            row, column = (e - first) // columns, (e - first) % columns
            detected[gateway + row] += own_mass[e]
            worst = max(worst, own_mass[e])
            for j in range(columns if terms[e] else 0):
                share = min(abs(masses[returns + column * columns + j]), 1.0)
                density[e - column + j] += share * (gap[e] + _ROUNDING * terms[e])
                mass[e - column + j] += share * own_mass[e]
        gateway += rows
    return 4 * worst


@lru_cache(maxsize=256)
def _kept(s: bytes, cuts: tuple[Cut, ...]) -> Points:
    return points_at(np.frombuffer(s, complex), cuts)


@lru_cache(maxsize=128)
def _cut(time: float, shift: float, focal_length: float) -> Cut:
    return Cut(time, parabola(1.0, focal_length, vertex=3.0, decay=36.0), shift)


def _shift(chain: Chain, side: str, time: float) -> float:
    """Where a tall contour should cross, so that a tiny g(τ) keeps its relative accuracy."""

    def at(s: Floats) -> Sojourn:
        return Sojourn(chain, side, s.astype(complex))

    limit = min(chain.class_edge[side], 600 / time)
    edge = find_edge(lambda theta: at(-theta).converges(), limit, 1 / time)
    floor, window = np.array([-edge]), np.array([time])
    shifts = saddle_shifts(lambda s: np.abs(at(s).value).sum(axis=(0, 1)), floor, window, window)
    return float(shifts[0])
