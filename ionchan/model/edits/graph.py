"""A mechanism as a graph: its links, what tells it from others, and a line of text for it."""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import count

from ionchan.model.elements import Rate, State
from ionchan.model.laws import Exponential, as_law
from ionchan.model.mechanism import Mechanism


def adjacent(mechanism: Mechanism) -> dict[str, list[str]]:
    """For each state, those that a rate joins it to, in either direction."""
    near: dict[str, dict[str, None]] = {state.name: {} for state in mechanism.states}
    for rate in mechanism.rates:
        near[rate.source][rate.target] = near[rate.target][rate.source] = None
    return {name: list(others) for name, others in near.items()}


def pinned(mechanism: Mechanism) -> set[str]:
    """The rates of which more is said than a guess: a ligand, a voltage, a law or a constraint."""
    names = {rate.tie for rate in mechanism.rates if rate.tie is not None}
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
