"""Edits of a mechanism's graph, for the search and for modes: neighbours, equivalents, copies."""

import hashlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, count, permutations, product
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, suggestion
from ionchan.model.elements import Rate, State
from ionchan.model.laws import Exponential, as_law
from ionchan.model.mechanism import Mechanism

_SHARE = 0.1
"""A new way out of a state starts at this share of its exits, so that the fit is little changed."""
_LIFETIMES = 3

_Guesses = list[Mechanism]

_MOST_EQUIVALENTS = 200
_LEAST_RATE = 1e-12
"""A state with another's lifetime is never entered in some forms, and a rate cannot be zero."""


def adjacent(mechanism: Mechanism) -> dict[str, list[str]]:
    """For each state, those that a rate joins it to, in either direction."""
    near: dict[str, dict[str, None]] = {state.name: {} for state in mechanism.states}
    for rate in mechanism.rates:
        near[rate.source][rate.target] = near[rate.target][rate.source] = None
    return {name: list(others) for name, others in near.items()}


def pinned(mechanism: Mechanism) -> set[str]:
    """The rates that edits must keep: those with a ligand, a voltage, a law or a constraint."""
    names = {rate.tie for rate in mechanism.rates if rate.tie is not None}
    names |= {rate._slope_tie for rate in mechanism.rates if rate._slope_tie is not None}
    for rate in mechanism.rates:
        said = (
            rate.ligand,
            rate.voltage_slope,
            rate.tie,
            rate.ec50,
            rate.law,
            rate.shape,
            rate.mean,
            rate.per,
        )
        if rate.fixed or any(key is not None for key in said):
            names.add(rate.name)
    return names


def fingerprint(mechanism: Mechanism, kept: Collection[str] = ()) -> str:
    """The same for mechanisms that differ only in values, and in the names of states not ``kept``.

    It is the colouring of Weisfeiler & Leman, which tells all trees apart, and nearly all else.
    """
    special = pinned(mechanism)
    colours = {
        s.name: _digest((s.kind, as_law(s.law).name, s.name * (s.name in kept)))
        for s in mechanism.states
    }
    for _ in mechanism.states:
        seen: dict[str, list[tuple[int, str, str]]] = {name: [] for name in colours}
        for rate in mechanism.rates:
            label = rate.name * (rate.name in special)
            seen[rate.source].append((0, label, colours[rate.target]))
            seen[rate.target].append((1, label, colours[rate.source]))
        colours = {name: _digest((colours[name], sorted(seen[name]))) for name in colours}
    return _digest((sorted(colours.values()), len(mechanism.free)))


def scheme(mechanism: Mechanism) -> str:
    """Its states as chains, such as ``C2 - C1 - O[gamma], C1 -> D``."""
    left, ends = adjacent(mechanism), {(rate.source, rate.target) for rate in mechanism.rates}
    words = {
        s.name: s.name if s.law == Exponential() else f"{s.name}[{as_law(s.law).name}]"
        for s in mechanism.states
    }
    chains = []
    while loose := [name for name, others in left.items() if others]:
        here = min(loose, key=lambda name: (len(left[name]) % 2 == 0, len(left[name])))
        text = words[here]
        while left[here]:
            onward = max(left[here], key=lambda name: len(left[name]))
            left[here].remove(onward)
            left[onward].remove(here)
            arrow = "<" * ((here, onward) not in ends) + "-" + ">" * ((onward, here) not in ends)
            text, here = f"{text} {arrow} {words[onward]}", onward
        chains.append(text)
    return ", ".join(chains)


def with_rates(
    mechanism: Mechanism, states: Sequence[State], rates: Iterable[Rate], new: Iterable[Rate] = ()
) -> Mechanism:
    """A copy with other states and rates. The ``new`` rates are named after their states."""
    rates = list(rates)
    for rate in new:
        stem, taken = f"{rate.source}_{rate.target}", {other.name for other in rates}
        rates.append(replace(rate, name=stem if stem not in taken else unused(f"{stem}_", taken)))
    return replace(mechanism, states=states, rates=rates)


def unused(stem: str, taken: Collection[str]) -> str:
    """The first name of a stem and a number that is free. A bare stem counts as number 1."""
    numbers = count(2 if stem in taken else 1)
    return next(name for number in numbers if (name := f"{stem}{number}") not in taken)


def _digest(content: object) -> str:
    return hashlib.blake2b(repr(content).encode(), digest_size=8).hexdigest()


@dataclass(frozen=True)
class EditLimits:
    """Limits on edits. The times (s) span the dwells, and ``doses`` are typical molarities."""

    max_states: int
    kept: Collection[str]
    briefest: float
    longest: float
    doses: Mapping[str, float]


def neighbours(mechanism: Mechanism, limits: EditLimits) -> Iterator[_Guesses]:
    """Each mechanism that is one edit away, as one or more guesses to fit it from.

    No edit touches a `pinned` rate, so ligand steps, voltage steps, ties and fixed rates all stay.
    A new connection goes both ways, and any cycle that it closes obeys microscopic reversibility.
    """
    editor = _Editor(mechanism, limits)
    edits = [editor.laws(), editor.fewer_states(), editor.fewer_links(), editor.more_links()]
    edits += [editor.more_states()] * (len(mechanism.states) < limits.max_states)
    for edit in (*edits, editor.moved_links()):
        yield from filter(None, edit)


class _Editor:
    def __init__(self, mechanism: Mechanism, limits: EditLimits) -> None:
        self._mechanism, self._limits, self._near = mechanism, limits, adjacent(mechanism)
        self._states = {state.name: state for state in mechanism.states}
        self._values, special = mechanism.values, pinned(mechanism)
        self._pinned = {
            frozenset((r.source, r.target)) for r in mechanism.rates if r.name in special
        }
        self._links = [
            (a, b)
            for a, b in combinations(self._near, 2)
            if b in self._near[a] and frozenset((a, b)) not in self._pinned
        ]
        self._total = dict.fromkeys(self._near, 0.0)
        for rate in mechanism.rates:
            self._total[rate.source] += self._values[rate.name] * limits.doses.get(
                rate.ligand or "", 1
            )
        ends = math.log(limits.briefest), math.log(limits.longest)
        self._speeds = np.exp(-np.linspace(*ends, 2 * _LIFETIMES + 1)[1::2]).tolist()

    def laws(self) -> Iterator[_Guesses]:
        """A gamma law for a Markov state, and the reverse."""
        for state in self._mechanism.states:
            exits = [rate for rate in self._mechanism.rates if rate.source == state.name]
            if not exits or any(r.law or r.shape or r.mean for r in exits):
                continue
            if state.law == Exponential():
                yield self._built(_with_gamma(self._mechanism.states, state.name))
            elif not getattr(state.shape, "fixed", False):
                plain = State(state.name, state.kind)
                yield self._built([plain if s is state else s for s in self._mechanism.states])

    def more_states(self) -> Iterator[_Guesses]:
        """A state of each class, beside each state and in the middle of each link."""
        for kind in self._mechanism.class_names:
            stem = "C" if kind == self._mechanism.class_names[0] else kind[0].upper()
            name = unused(stem, self._states)
            states = [*self._mechanism.states, State(name, kind)]
            for hub in self._near:
                into = Rate("new", hub, name, self._trickle(hub))
                guesses = [[into, Rate("new", name, hub, speed)] for speed in self._speeds]
                yield [m for new in guesses for m in self._built(states, new=new)]
            for link in self._links:
                old = self._between(*link)
                yield [
                    m
                    for speed in self._speeds[:2]
                    for m in self._built(states, old, self._through(old, name, speed))
                ]

    def fewer_states(self) -> Iterator[_Guesses]:
        """A state at an end or in a chain goes, with or without a gamma law beside it instead."""
        for name, near in self._near.items():
            held = name in self._limits.kept or any(name in link for link in self._pinned)
            if held or len(near) > 2 or (len(near) == 2 and near[1] in self._near[near[0]]):
                continue
            old = [rate for other in near for rate in self._between(name, other)]
            by_ends, new = {(rate.source, rate.target): rate for rate in old}, []
            for a, b in permutations(near, 2):
                if (into := by_ends.get((a, name))) and (out := by_ends.get((name, b))):
                    value = self._values[into.name] * self._values[out.name] / self._total[name]
                    new.append(_like(a, b, value, into.reversible or out.reversible))
            states = [state for state in self._mechanism.states if state.name != name]
            yield self._built(states, old, new)
            for other in near:
                if self._states[other] == State(other, self._states[name].kind):
                    yield self._built(_with_gamma(states, other), old, new)

    def fewer_links(self) -> Iterator[_Guesses]:
        for link in self._links:
            yield self._built(old=self._between(*link))

    def more_links(self) -> Iterator[_Guesses]:
        """A link that closes a cycle. It binds a ligand if the cycle needs that to balance."""
        for pair in combinations(self._near, 2):
            if pair[1] in self._near[pair[0]]:
                continue
            for ligand, (a, b) in product([None, *self._limits.doses], permutations(pair)):
                value = self._trickle(a) / self._limits.doses.get(ligand or "", 1)
                new = [Rate("new", a, b, value, ligand=ligand), Rate("new", b, a, reversible=True)]
                if guesses := self._built(new=new):
                    # The way back may come out as fast as to change the fit. Then both are slowed.
                    name, back = (rate.name for rate in guesses[0].rates[-2:])
                    slower = min(1.0, self._trickle(b) / guesses[0].values[back])
                    yield [guesses[0].with_values({name: slower * value})]
                    break

    def moved_links(self) -> Iterator[_Guesses]:
        """A part that hangs by one link is hung from another state."""
        for link in self._links:
            old = self._between(*link)
            for hub, part in permutations(link):
                for other in self._beyond(hub, part):
                    new = [
                        Rate(
                            "new", other, part, min(self._values[r.name], 3 * self._trickle(other))
                        )
                        if r.source == hub
                        else Rate("new", part, other, self._values[r.name])
                        for r in old
                    ]
                    yield self._built(old=old, new=new)

    def _beyond(self, hub: str, part: str) -> list[str]:
        """The other states on the hub's side of its link to ``part``: none if it is on a cycle."""
        side = [hub]
        for state in side:
            side += [n for n in self._near[state] if n not in side and (state, n) != (hub, part)]
        return [] if part in side else side[1:]

    def _between(self, a: str, b: str) -> list[Rate]:
        return [rate for rate in self._mechanism.rates if {rate.source, rate.target} == {a, b}]

    def _through(self, link: Sequence[Rate], middle: str, speed: float) -> list[Rate]:
        """A link's rates by way of a new state, which is left at ``speed``, either way alike."""
        new = []
        for rate in link:
            new.append(Rate("new", rate.source, middle, len(link) * self._values[rate.name]))
            new.append(_like(middle, rate.target, speed / len(link), rate.reversible))
        return new

    def _trickle(self, state: str) -> float:
        return _SHARE * max(self._total[state], 1 / self._limits.longest)

    def _built(
        self,
        states: Sequence[State] | None = None,
        old: Sequence[Rate] = (),
        new: Sequence[Rate] = (),
    ) -> _Guesses:
        """The mechanism with ``new`` rates for ``old``, or nothing if it cannot be."""
        rates = [rate for rate in self._mechanism.rates if rate not in old]
        attempts = [rates]
        for rate in rates:
            if rate.reversible and old and not new:  # Its cycle may have gone.
                slope = self._values.get(f"{rate.name}.voltage_slope")
                free = replace(
                    rate, reversible=False, value=self._values[rate.name], voltage_slope=slope
                )
                attempts.append([free if other is rate else other for other in rates])
        for attempt in attempts:
            with suppress(InputError, ComputationError):
                return [with_rates(self._mechanism, states or self._mechanism.states, attempt, new)]
        return []


def _like(source: str, target: str, value: float, reversible: bool) -> Rate:
    return Rate("new", source, target, None if reversible else value, reversible=reversible)


def _with_gamma(states: Sequence[State], name: str) -> list[State]:
    return [State(name, s.kind, law="gamma") if s.name == name else s for s in states]


def equivalents(mechanism: Mechanism, kept: Collection[str] = ()) -> dict[str, Mechanism]:
    """The mechanism and then its equivalents, by `fingerprint`, with the rates that make them so.

    States that are ``kept``, such as those in which sweeps start, are not moved.
    """
    found = {fingerprint(mechanism, kept): mechanism}
    waiting = [mechanism]
    for member in waiting:
        for other in _Forms(member, kept).others():
            if (
                len(found) < _MOST_EQUIVALENTS
                and found.setdefault(fingerprint(other, kept), other) is other
            ):
                waiting.append(other)
    return found


class _Forms:
    """Mechanisms that give exactly the same records, under any conditions (Kienker 1989).

    Take the Markov states of one class that hang as a tree from one state, the hub. A record shows
    only how often the hub enters them and how long the return takes, which is a mixture of
    exponentials. Every tree of as many states gives any such mixture, so all are equivalent. Two
    similarity transforms lead from each tree to all the others: leaves of the hub are gathered
    behind one of them, or are spread out again.
    """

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
                for size in range(2, len(leaves) + 1):
                    yield self._gathered(hub, leaves[:size])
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


def with_modes(
    mechanism: Mechanism,
    speeds: Sequence[tuple[float, float]],
    switching: Sequence[float],
    shared: Collection[str] = (),
) -> Mechanism:
    """A copy of the mechanism for each gating mode, with slow switching between the copies.

    Names get the endings ``_m1``, ``_m2`` and so on. A mode's ``speeds`` multiply the starting
    values of the rates that close and that open the channel. ``switching`` is the rate of leaving
    each mode. The ``shared`` rates are tied to those of the first mode.

    Every state switches at the same rate, unless some rates are set by reversibility. Then only one
    state does, and only to the next mode, so that no cycle is added.
    """
    by_name, kind = {rate.name: rate for rate in mechanism.rates}, mechanism.class_index
    for name in shared:
        if name not in by_name:
            raise InputError(f"there is no rate '{name}' to share. {suggestion(name, by_name)}")
        if by_name[name].tie or by_name[name].reversible:
            raise InputError(f"rate '{name}' follows from others. Share those, and it is shared.")

    def copied(rate: Rate, mode: int) -> Rate:
        own: dict[str, Any] = {
            key: f"{getattr(rate, key)}_m{mode}" for key in ("name", "source", "target")
        }
        if rate.name in shared and mode > 1:
            tied = {"value": None, "fixed": False, "bounds": None, "prior": None, "ec50": None}
            keys: dict[str, Any] = {**tied, "per": None, "values": {}, "tie": f"{rate.name}_m1"}
        elif rate.value is None and rate.ec50 is None:
            keys = {"tie": rate.tie and f"{rate.tie}_m{mode}"}
        else:
            value = rate.value or mechanism.values[rate.name]
            closes, opens = kind[rate.target] == 0, kind[rate.source] == 0
            if closes != opens and not (rate.fixed or rate.bounds or rate.name in shared):
                value = float(f"{value * speeds[mode - 1][opens]:.3g}")
            keys = {"value": value, "ec50": None}
        return replace(rate, **own, **keys)

    modes = range(1, len(speeds) + 1)
    states = [replace(s, name=f"{s.name}_m{mode}") for mode in modes for s in mechanism.states]
    rates = [copied(rate, mode) for mode in modes for rate in mechanism.rates]
    through, pairs = list(kind), [(i, j) for i in modes for j in modes if i != j]
    if any(rate.reversible for rate in mechanism.rates):
        openers = [r.source for r in mechanism.rates if kind[r.source] == 0 != kind[r.target]]
        through, pairs = openers[-1:], [(i, j) for i, j in pairs if abs(i - j) == 1]
    for i, j in pairs:
        name, value = f"switch_{i}_{j}", float(f"{switching[i - 1] / (len(modes) - 1):.2g}")
        first, *others = [(state, f"{state}_m{i}", f"{state}_m{j}") for state in through]
        rates.append(Rate(name, first[1], first[2], value))
        rates += [Rate(f"{name}_{state}", a, b, tie=name) for state, a, b in others]
    return Mechanism(states, rates, mechanism.classes)
