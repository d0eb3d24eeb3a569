"""Mechanisms that give exactly the same records, under any conditions (Kienker 1989).

Take the Markov states of one class that hang as a tree from one state, the hub. All that can be
seen of them is how often the hub enters them and how long it is until the return, which is a
mixture of exponentials. Every tree of as many states gives any such mixture, so all are equivalent.
Two similarity transforms lead from each tree to all the others: leaves of the hub are gathered
behind one of them, or are spread out again.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.linalg import null_space

from ionchan.base.arrays import Floats
from ionchan.model.edits.graph import adjacent, fingerprint, pinned, with_rates
from ionchan.model.elements import Rate
from ionchan.model.laws import Exponential
from ionchan.model.mechanism import Mechanism

_MOST = 200
_LEAST_RATE = 1e-12
"""A state with another's lifetime is never entered in some forms, and a rate cannot be zero."""


def equivalents(mechanism: Mechanism, kept: Collection[str] = ()) -> dict[str, Mechanism]:
    """The mechanism and then its equivalents, by `fingerprint`, with the rates that make them so.

    States that are ``kept``, such as those in which sweeps start, are not moved.
    """
    found = {fingerprint(mechanism, kept): mechanism}
    waiting = [mechanism]
    for member in waiting:
        for other in _Forms(member, kept).others():
            if len(found) < _MOST and found.setdefault(fingerprint(other, kept), other) is other:
                waiting.append(other)
    return found


class _Forms:
    def __init__(self, mechanism: Mechanism, kept: Collection[str]) -> None:
        self._mechanism, self._near, self._kind = (
            mechanism,
            adjacent(mechanism),
            mechanism.class_index,
        )
        special = pinned(mechanism)
        self._rate = {
            (rate.source, rate.target): rate.value
            for rate in mechanism.rates
            if rate.value is not None and rate.bounds is None and rate.name not in special
        }
        self._movable = [
            state.name
            for state in mechanism.states
            if state.law == Exponential() and state.name not in kept
            if all(
                {(state.name, other), (other, state.name)} <= self._rate.keys()
                for other in self._near[state.name]
            )
        ]

    def others(self) -> Iterator[Mechanism]:
        for hub in self._near:
            for kind in sorted(set(self._kind.values())):
                leaves = self._leaves(hub, kind)
                for count in range(2, len(leaves) + 1):
                    yield self._gathered(hub, leaves[:count])
        for root in self._movable:
            for hub in self._near[root]:
                leaves = [leaf for leaf in self._leaves(root, self._kind[root]) if leaf != hub]
                if leaves and len(leaves) == len(self._near[root]) - 1:
                    yield self._spread(hub, root, leaves)

    def _leaves(self, hub: str, kind: int) -> list[str]:
        """Those of one class that can be moved, briefest first."""
        leaves = [n for n in self._movable if self._near[n] == [hub] and self._kind[n] == kind]
        return sorted(leaves, key=lambda leaf: -self._rate[leaf, hub])

    def _star(self, hub: str, leaves: Sequence[str]) -> tuple[Floats, Floats]:
        """The rates into some leaves, and back."""
        into = np.array([self._rate[hub, leaf] for leaf in leaves])
        return into, np.array([self._rate[leaf, hub] for leaf in leaves])

    def _gathered(self, hub: str, leaves: Sequence[str]) -> Mechanism:
        """In the symmetric form of Q, the first leaf is turned to take all the hub's coupling."""
        into, back = self._star(hub, leaves)
        coupling = np.sqrt(into * back / (into @ back))
        rest = null_space(coupling[None])
        returns, modes = np.linalg.eigh(rest.T @ (back[:, None] * rest))
        returns = np.clip(returns, back.min(), back.max())
        entries = ((coupling * back) @ rest @ modes) ** 2 / returns
        steps = [(hub, leaves[0], into.sum(), into @ back / into.sum())]
        steps += zip(
            [leaves[0]] * len(returns), leaves[1:], entries[::-1], returns[::-1], strict=True
        )
        return self._rejoined(leaves, steps)

    def _spread(self, hub: str, root: str, leaves: Sequence[str]) -> Mechanism:
        """Each mode of the root and its leaves becomes a leaf of the hub."""
        into, back = self._star(root, leaves)
        entry, out = self._rate[hub, root], self._rate[root, hub]
        # -Q is F'F. The singular values of F keep slow rates accurate beside fast ones.
        factor = np.diag(np.sqrt([out, *back]))
        factor[1:, 0] = -np.sqrt(into)
        _, singular, modes = np.linalg.svd(factor)
        returns = np.maximum(singular**2, _LEAST_RATE)
        entries, names = entry * out * modes[:, 0] ** 2 / returns, [root, *leaves]
        return self._rejoined(
            names, list(zip([hub] * len(names), names, entries, returns, strict=True))
        )

    def _rejoined(
        self, moved: Sequence[str], steps: Sequence[tuple[str, str, float, float]]
    ) -> Mechanism:
        """The ``moved`` states with new links, each as two states and its rates there and back."""
        mechanism = self._mechanism
        rates = [r for r in mechanism.rates if r.source not in moved and r.target not in moved]
        new = [
            Rate("new", source, target, max(float(value), _LEAST_RATE))
            for a, b, there, back in steps
            for source, target, value in [(a, b, there), (b, a, back)]
        ]
        return with_rates(mechanism, mechanism.states, rates, new)
