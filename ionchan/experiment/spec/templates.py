"""Mechanisms known by name, with no values yet."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ionchan.base.errors import InputError

_LONGEST_CHAIN = 10
_MOST_SITES = 5


@dataclass(frozen=True)
class Template:
    """States, briefest first within each class, and each rate's source and target.

    The ``binding`` rates are proportional to a concentration, and the ``reversible`` ones follow
    from the rest of their cycle. ``ties`` gives some rates as another one and a factor.
    """

    name: str
    scheme: str
    states: Mapping[str, str]
    rates: Mapping[str, tuple[str, str]]
    binding: frozenset[str] = field(default_factory=frozenset)
    reversible: frozenset[str] = field(default_factory=frozenset)
    ties: Mapping[str, tuple[str, float]] = field(default_factory=dict)


_NAMED = [
    Template(
        "del-castillo-katz",
        "R - AR - AR*: a ligand binds, and then the channel opens (del Castillo & Katz 1957)",
        {"AR*": "open", "AR": "closed", "R": "closed"},
        {"alpha": ("AR*", "AR"), "beta": ("AR", "AR*"), "k_off": ("AR", "R"), "k_on": ("R", "AR")},
        binding=frozenset({"k_on"}),
    ),
    Template(
        "ch82",
        "R - AR - A2R, of which AR and A2R open (Colquhoun & Hawkes 1982)",
        {"AR*": "open", "A2R*": "open", "A2R": "closed", "AR": "closed", "R": "closed"},
        {
            "alpha1": ("AR*", "AR"),
            "beta1": ("AR", "AR*"),
            "alpha2": ("A2R*", "A2R"),
            "beta2": ("A2R", "A2R*"),
            "k_on1": ("R", "AR"),
            "k_off1": ("AR", "R"),
            "k_on2": ("AR", "A2R"),
            "k_off2": ("A2R", "AR"),
            "k_on_open": ("AR*", "A2R*"),
            "k_off_open": ("A2R*", "AR*"),
        },
        binding=frozenset({"k_on1", "k_on2", "k_on_open"}),
        reversible=frozenset({"k_off_open"}),
    ),
]


def template_named(name: str) -> Template:
    """A named mechanism, or the chain that letters such as ``"cco"`` or ``"c+c+co"`` spell."""
    wanted = name.strip().casefold()
    for template in _NAMED:
        if template.name == wanted:
            return template
    if match := re.fullmatch(rf"flip-?([1-{_MOST_SITES}]?)", wanted):
        return _flip(wanted, int(match[1] or 3))
    spelling = re.sub(r"[-\s]", "", wanted)
    letters = spelling.replace("+", "")
    well_formed = re.fullmatch(r"[co](\+?[co])+", spelling) and set(letters) == {"c", "o"}
    if not well_formed or len(letters) > _LONGEST_CHAIN:
        raise InputError(
            f"there is no template '{name}'. Spell a chain of up to {_LONGEST_CHAIN} closed and "
            "open states, such as co, cco, coc or ccoo, with + for a step that binds the ligand, "
            f"as in c+c+co. Or choose from: {', '.join(template.name for template in _NAMED)}, "
            f"flip (three sites), and flip1 to flip{_MOST_SITES}."
        )
    return _chain(spelling)


def class_template(
    classes: Sequence[str], closed_states: int, links: Iterable[tuple[int, int]]
) -> Template:
    """A state for each open class, and a chain of closed states.

    ``classes`` are names, the closed one first. ``links`` are the pairs of places among them that
    are joined, both ways. The briefest closed state is the one that opens.
    """
    closed = _closed_names(closed_states)
    names = [closed[0], *(f"O{number}" for number in range(1, len(classes)))]
    pairs = [*pairwise(closed[::-1]), *((names[a], names[b]) for a, b in links)]
    states = dict(zip(names[1:], classes[1:], strict=True)) | dict.fromkeys(closed, classes[0])
    scheme = ", ".join(f"{a} - {b}" for a, b in pairs)
    return Template("sub-levels", scheme, states, _both_ways(pairs))


def branched_template(closed_states: int, gateways: Sequence[int]) -> Template:
    """A chain of closed states, and an open state on each of its ``gateways``, counted from 0.

    Both classes are numbered from their briefest state.
    """
    if len(gateways) == 1:
        return _chain("c" * closed_states + "o")
    closed = _closed_names(closed_states)
    opened = [f"O{number + 1}" for number in range(len(gateways))]
    pairs = [*pairwise(closed[::-1]), *zip((closed[at] for at in gateways), opened, strict=True)]
    states = dict.fromkeys(opened, "open") | dict.fromkeys(closed, "closed")
    return Template("", ", ".join(f"{a} - {b}" for a, b in pairs), states, _both_ways(pairs))


def with_final_state(template: Template) -> Template:
    """With a closed state D that is never left, entered from the briefest closed state."""
    source = next(name for name, kind in template.states.items() if kind == "closed")
    return replace(
        template,
        scheme=f"{template.scheme}, with {source} -> D, a closed state that is never left",
        states={**template.states, "D": "closed"},
        rates={**template.rates, f"{source}_D": (source, "D")},
    )


def _closed_names(count: int) -> list[str]:
    return [f"C{number + 1}" for number in range(count)] if count > 1 else ["C"]


def _both_ways(pairs: Iterable[tuple[str, str]]) -> dict[str, tuple[str, str]]:
    return {f"{a}_{b}": (a, b) for pair in pairs for a, b in (pair, pair[::-1])}


def _chain(spelling: str) -> Template:
    """States in a row. Those nearest to the other class are numbered first, as the briefest."""
    letters, joints = spelling.replace("+", ""), re.split("[co]", spelling)[1:-1]

    def depth(place: int) -> int:
        return min(abs(place - i) for i, other in enumerate(letters) if other != letters[place])

    names, states = [""] * len(letters), {}
    for letter, kind in (("o", "open"), ("c", "closed")):
        places = sorted((i for i, own in enumerate(letters) if own == letter), key=depth)
        for number, place in enumerate(places, start=1):
            names[place] = letter.upper() + (str(number) if len(places) > 1 else "")
            states[names[place]] = kind
    steps = list(zip(pairwise(names), joints, strict=True))
    scheme = names[0] + "".join(f" {joint or '-'} {b}" for (_, b), joint in steps)
    return Template(
        spelling,
        scheme + ", where the ligand binds at each +, from left to right" * ("+" in spelling),
        states,
        _both_ways(pairwise(names)),
        binding=frozenset(f"{a}_{b}" for (a, b), joint in steps if joint),
    )


def _flip(name: str, sites: int) -> Template:
    """Equal, independent sites on a resting (R) and a flipped (F) shape, of which only F opens."""
    counts = range(1, sites + 1)
    bound = {n: "A" * (n > 0) + (str(n) if n > 1 else "") for n in range(sites + 1)}
    states = {f"{bound[n]}F*": "open" for n in counts}
    states |= {f"{bound[n]}F": "closed" for n in counts[::-1]}
    states |= {f"{bound[n]}R": "closed" for n in (*counts[::-1], 0)}
    rates: dict[str, tuple[str, str]] = {}
    ties: dict[str, tuple[str, float]] = {}
    for n in counts:
        resting, flipped = f"{bound[n]}R", f"{bound[n]}F"
        rates[f"alpha{n}"], rates[f"beta{n}"] = (f"{flipped}*", flipped), (flipped, f"{flipped}*")
        rates[f"gamma{n}"], rates[f"delta{n}"] = (flipped, resting), (resting, flipped)
    for shape, k, first in (("R", "k", 1), ("F", "kf", 2)):
        for n in range(first, sites + 1):
            step = (f"{bound[n - 1]}{shape}", f"{bound[n]}{shape}")
            rates[f"{k}_on{n}"], rates[f"{k}_off{n}"] = step, step[::-1]
            if n < sites:
                ties[f"{k}_on{n}"] = (f"{k}_on{sites}", sites + 1 - n)
            if n > first:
                ties[f"{k}_off{n}"] = (f"{k}_off{first}", n / first)
    return Template(
        name,
        f"{sites} equal binding sites, and a flipped shape F that lies between the resting shape R "
        "and opening (Burzomato et al. 2004)",
        states,
        rates,
        binding=frozenset(rate for rate in rates if "_on" in rate),
        reversible=frozenset(f"delta{n}" for n in counts[:-1]),
        ties=ties,
    )
