"""A holding law as a few linear phases, so that a response is that of a larger Q matrix.

A matrix-exponential law has the survivor function α exp(A t) 1. Unlike a Coxian law's, its numbers
need not be probabilities. An exponential law is one phase, and a gamma law of whole shape k is k
stages. Any other is fitted, by least squares on the imaginary axis, in the Takenaka–Malmquist basis
of rational functions. That basis is orthonormal, so α stays small and nothing cancels.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from ionchan.base.arrays import Complexes, Floats
from ionchan.base.errors import ComputationError
from ionchan.model.laws import Exponential, Gamma, Law

_MOST_STAGES = 48
_LARGEST_ERROR = 2e-3
_POINTS = 1e-4 + 1j * np.union1d(np.geomspace(1e-4, 1e5, 120), np.arange(2.0, 90.0))
_WEIGHTS = 1 / (1 + np.abs(_POINTS)) + np.abs(_POINTS) / (1 + np.abs(_POINTS) / 10)
"""The error of the density's transform counts for less at speeds that no recording follows."""


@dataclass(frozen=True, eq=False)
class Phases:
    """The α (``entry``) and A (``moves``) of a time with mean 1."""

    entry: Floats
    moves: Floats

    @property
    def exits(self) -> Floats:
        return -self.moves.sum(axis=1)


def fitted_count(law: Law, shape: float, *, fixed: bool) -> int:
    """How many phases must be fitted to a law: none if it is exactly a row of stages."""
    is_whole = fixed and law == Gamma() and math.isclose(shape, round(shape))
    if law == Exponential() or (is_whole and shape <= _MOST_STAGES):
        return 0
    return 16 if shape < 24 else _MOST_STAGES


@lru_cache(maxsize=256)
def phases_of(law: Law, shape: float, count: int) -> Phases:
    """A law's phases, given their `fitted_count`."""
    if not count:
        stages = round(shape)
        return Phases(np.eye(stages)[0], stages * (np.eye(stages, k=1) - np.eye(stages)))
    # The poles move continuously with the shape, so that a likelihood has no steps.
    octave, share = divmod(math.log2(shape), 1)
    below, above = (_best_ends(law, int(octave) + i, count) for i in (0, 1))
    poles = _poles(below + share * (above - below), count)
    entry, error = _fitted(_survivor_transform(law, shape), poles)
    if not error < _LARGEST_ERROR:
        raise ComputationError(
            f"a current cannot be computed accurately for the {law.name} law at a shape of "
            f"{shape:.3g}. Keep the shape between 0.05 and 200."
        )
    return Phases(entry, -np.diag(poles) - 2 * np.tril(np.tile(poles, (count, 1)), -1))


def _poles(ends: Floats, count: int) -> Floats:
    return np.exp(np.linspace(float(ends[0]), float(ends[1]), count))


def _survivor_transform(law: Law, shape: float) -> Complexes:
    return -np.expm1(law.log_transform(_POINTS, np.array(shape))) / _POINTS


@lru_cache(maxsize=256)
def _best_ends(law: Law, octave: int, count: int) -> Floats:
    """The logarithms of the slowest and the fastest pole, for shapes around 2 ** ``octave``."""
    shapes = np.clip(2.0 ** (octave + np.array([-0.35, 0.35])), *law.shape_limits)
    targets = [_survivor_transform(law, shape) for shape in shapes.tolist()]

    def error(ends: Floats) -> float:
        return max(_fitted(target, _poles(ends, count))[1] for target in targets)

    trials = [np.array([low, low + span]) for low in range(-6, 5, 2) for span in range(0, 16, 3)]
    best = min(trials, key=error)
    for step in (1.0, 1.0, 0.5, 0.25):
        best = min((best + move for move in product((0, -step, step), repeat=2)), key=error)
    return np.sort(best)


def _fitted(target: Complexes, poles: Floats) -> tuple[Floats, float]:
    """The α that best gives a survivor function's transform, and its largest weighted error.

    The survivor function starts at exactly 1, and the mean is exactly 1.
    """
    passes = (_POINTS[:, None] - poles) / (_POINTS[:, None] + poles)
    basis = np.cumprod(passes, axis=1) / passes / (_POINTS[:, None] + poles)
    norms = np.sqrt(poles)
    constraints = np.array([np.ones(len(poles)), (-1) ** np.arange(len(poles)) / poles]) * norms
    given, rest = np.linalg.pinv(constraints).sum(axis=1), np.linalg.svd(constraints)[2][2:].T
    design, wanted = _WEIGHTS[:, None] * basis * norms, _WEIGHTS * target
    left, right = design @ rest, wanted - design @ given
    free = np.linalg.lstsq(np.vstack([left.real, left.imag]), np.append(right.real, right.imag))[0]
    return norms * (given + rest @ free), float(np.abs(left @ free - right).max())
