"""The hybrid method behind the interface that all methods share."""

from collections.abc import Sequence

import numpy as np

from ionchan.base.arrays import Booleans, Complexes, Floats
from ionchan.model.chain import Chain
from ionchan.model.elements import OTHER, SIDES
from ionchan.model.sojourn import Sojourn
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.exact.placement import edge_where
from ionchan.omission.exact.rules import LEVELS
from ionchan.omission.exact.tabulation import Invertible, Tabulation
from ionchan.omission.exact.windows import Moving
from ionchan.omission.hybrid.parts import MISSED_SHAPE, Parts
from ionchan.omission.kernel import Curve, Kernel, Reach
from ionchan.omission.tape import Tape, Traced
from ionchan.records import DeadTime

_ZERO = np.zeros((1, 1), complex)
_DISTANT = np.array([[1e60], [1e45]], complex)


class HybridKernel(Kernel):
    """The paper's truncation, with the exact method's inversion. Its errors are the inversion's."""

    def __init__(self, chain: Chain, dead_time: DeadTime, level: int, tape: Tape) -> None:
        super().__init__(chain, dead_time, level, tape)
        self.parts = {s: Parts(chain, s, getattr(dead_time, s), tape, self.gradient) for s in SIDES}
        self._tabulations: dict[str, Tabulation] = {}
        self.mass, self.detected = {}, {}
        for side in SIDES:
            apparent = _Apparent(self.parts[side], self.parts[OTHER[side]], tape)
            self._tabulations[side] = Tabulation(apparent, LEVELS[level])
            self.mass[side], self.detected[side] = apparent.mass, apparent.detected

    @classmethod
    def levels(cls, chain: Chain) -> Sequence[int]:
        return ExactKernel.levels(chain)

    def density(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return self._tabulations[side].density(reach)

    def survivor(self, side: str, reach: Reach, first: bool = False) -> Curve:
        return self._tabulations[side].survivor(reach)

    def binned(self, side: str, reach: Reach, width: float, first: bool = False) -> Curve:
        return self._tabulations[side].binned(reach, width)

    def is_resolved(self) -> bool:
        return all(table.is_resolved() for table in self._tabulations.values())


class _Apparent(Invertible):
    """F = S (I − U G)⁻¹, with S and G of its ``own`` class and U of the ``other``."""

    def __init__(self, own: Parts, other: Parts, tape: Tape) -> None:
        self._own, self._other, self.tape, self.shape = own, other, tape, own.shape
        self.dead_time, self.delay = own.time, 0.0
        stiffness = own.chain.stiffness.values()
        self.fastest_time = 0.5 / max(fastest for fastest, _ in stiffness)
        if other.time:
            self.fastest_time = min(self.fastest_time, other.time / 4)
        self.total_shape = MISSED_SHAPE + sum(total for _, total in stiffness)
        self.density_error = self.mass_error = np.zeros(len(own.nonzero))

        apparent, detected = self._at(_ZERO)
        self.mass = tape.record(
            apparent.value.real.reshape(self.shape),
            lambda bar: apparent.add(bar.reshape(-1, 1) + 0j),
        )
        self.detected = tape.record(
            detected.value.real.reshape(self.shape).sum(axis=1),
            lambda bar: detected.add(np.repeat(bar, self.shape[1])[:, None] + 0j),
        )

    def origin(self) -> tuple[Traced, Floats]:
        if self.dead_time:
            return self.tape.part(self._own.start(), np.s_[:]), self.density_error
        whole = self._own.whole(_DISTANT)
        limit, check = (whole.value * _DISTANT.T).real.T
        origin = self.tape.record(limit, lambda bar: whole.add(np.outer(bar, [_DISTANT[0, 0], 0])))
        return origin, np.abs(limit - check)

    def edge(self, precision: float) -> Floats:
        own, other = self._own, self._other

        def converges(theta: Floats) -> Booleans:
            s = np.negative(theta, dtype=complex)
            whole = Sojourn(own.chain, own.side, s)
            if not other.time:
                return whole.converges()
            loop = _stack(other.missed(s).value, other.shape) @ _stack(whole.value, own.shape)
            radius = np.abs(np.linalg.eigvals(np.nan_to_num(loop.real, nan=1e30).clip(-1e30, 1e30)))
            return whole.converges() & (radius.max(axis=1) < 1)

        limit = min(own.chain.class_edge[own.side], other.missed_edge if other.time else np.inf)
        return edge_where(converges, limit, precision)

    def on_real_axis(self, s: Floats) -> tuple[Floats, Floats]:
        values = self._at(s[:, None].astype(complex))[0].value.real
        return values.reshape(*self.shape, -1), np.zeros(len(s))

    def at_nodes(self, moving: Moving) -> Traced:
        windows = moving.now()
        return self._at(windows.nodes.reshape(len(windows.rules), -1))[0]

    def _at(self, s: Complexes) -> tuple[Traced, Traced]:
        """F and S."""
        own, other = self._own, self._other
        whole = own.whole(s)
        detected = own.detected(s, whole)
        if not other.time:
            return detected, detected
        missed = other.missed(s)
        u, g = _stack(missed.value, other.shape), _stack(whole.value, own.shape)
        loop = np.nan_to_num(u @ g)
        try:
            renewal = np.linalg.inv(np.eye(own.shape[1]) - loop)
        except np.linalg.LinAlgError:
            renewal = loop * np.nan
        apparent = _stack(detected.value, own.shape) @ renewal

        def pull_back(bar: Complexes) -> None:
            detected_bar = _stack(bar, own.shape) @ renewal.mT
            loop_bar = apparent.mT @ detected_bar
            detected.add(_entries(detected_bar))
            missed.add(_entries(loop_bar @ g.mT))
            whole.add(_entries(u.mT @ loop_bar))

        return self.tape.record(_entries(apparent), pull_back), detected


def _stack(entries: Complexes, shape: tuple[int, int]) -> Complexes:
    """From ``[entry, point]`` to ``[point, row, column]``."""
    return entries.reshape(*shape, -1).transpose(2, 0, 1)


def _entries(stack: Complexes) -> Complexes:
    return np.ascontiguousarray(stack.reshape(len(stack), -1).T)
