"""From files of dwells to the commented text of a spec that fits them as it is."""

import math
import statistics
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ionchan.base.errors import ComputationError, InputError, located
from ionchan.base.notices import as_notice, warning
from ionchan.experiment.experiment import Experiment
from ionchan.experiment.record import Record
from ionchan.experiment.spec import templates
from ionchan.experiment.spec.importing import Imported, import_mechanism
from ionchan.experiment.spec.writing import spec_text
from ionchan.fitting.guesses.records import (
    RESTING,
    STEADY,
    Choices,
    Draft,
    Source,
    draft_of,
    follow_a_jump,
    sub_levels,
    with_channels,
    with_clusters,
    with_seen_delay,
    with_unfinished,
    without_repeats,
    without_sparse,
)
from ionchan.fitting.guesses.starting_rates import pooled, starting_mechanism, suited_template
from ionchan.likelihood.joint import likelihood_of
from ionchan.model.elements import ConductanceClass
from ionchan.model.mechanism import Mechanism
from ionchan.records import Groups
from ionchan.records.intervals import Classes

_EXAMPLE_CONCENTRATION = 1e-6
_SWEEPS = "Each segment is a sweep that is in this state at the jump."
_GUESSED_DEAD_TIME = warning(
    "dead-time-guessed",
    "the dead time is a guess from the briefest intervals, and one that is too short biases the "
    "rates. Put your recording's own in the spec.",
)
_JUMP = (
    "The sweeps change with time, so each is taken to follow a jump at its first sample, and to "
    "start in the state that best suits the first latencies. If not, give init --start STATE, or "
    f"--start {STEADY}."
)
_FEW_OPEN = 0.1
_CLEARLY_BETTER = 4.0
"""The gain in log-likelihood for which another start is preferred to the resting state."""
_OPENING = "A first spec, to edit as you please. Fit it with: ionchan fit THIS_FILE"
_SECTIONS = {
    "[classes]": """\
# Each class is a level of the record files, where 0 is closed.
""",
    "[states]": """\
# Each state has a class. Its holding time is exponential, as in a Markov mechanism, unless you add
# law = "gamma", "inverse_gaussian", "weibull" or "lognormal". Those have a shape, which is fitted.
""",
    "[rates]": """\
# Rates are per second, and each value is a starting guess. You can add:
#   fixed = true              to hold it
#   bounds = [10, 1e5]        to keep it in a range
#   ligand = "NAME"           for a binding constant, per molar per second
# or, in the place of value:
#   tie = "OTHER", factor = 2    to keep it at a multiple of another rate
#   reversible = true            to set it by microscopic reversibility
#   ec50 = "60 uM"               to set it so that the mechanism has this EC50
""",
    "[[records]]": """\
# All the records are fitted together. Paths start from the folder of this file. Some keys are:
#   dead_time = "30 us"       the shortest interval that the recording reliably detects
#   t_crit = "4 ms"           longer closings separate groups. Set it if the patch may hold
#                             several channels; `ionchan mixture` suggests values.
#   concentrations = { NAME = "10 uM" }
#   voltage = "-100 mV"
#   recorder = { filter = "10 kHz", noise = 0.1 }    to correct the rates for filter and noise
#   exclude = [["20 s", "25 s"]]                     to leave out an unstable stretch
""",
}
_GUESSED = "  # GUESSED from the briefest intervals: put in your recording's own"

_VECTORS = {
    "chs": 'vectors = "chs" suits bursts at a low concentration, where the mechanism itself makes '
    "the closings beyond t_crit. For clusters at a high concentration, which end by a "
    'desensitisation that the mechanism leaves out, use "equilibrium". The choice moves the rates.',
    "equilibrium": 'vectors = "equilibrium" suits clusters at a high concentration, which end by '
    "a desensitisation that the mechanism leaves out. For bursts at a low concentration, where "
    'the mechanism itself makes the closings beyond t_crit, use "chs". The choice moves the rates.',
}
"""When each kind of start and end vectors is right."""


@dataclass(frozen=True)
class FirstSpec:
    """A spec's text, its records, and what its user should be told of its mechanism and doubts."""

    text: str
    drafts: list[Draft]
    notes: list[str]
    warnings: list[str]


class SpecMaker:
    """The choices for ``count`` records, checked as far as can be before any record is read."""

    def __init__(self, choices: Choices, count: int) -> None:
        if choices.mechanism is not None and choices.template is not None:
            raise InputError("give --mechanism or --template, not both.")
        if choices.mechanism is None and choices.rate_set is not None:
            raise InputError("--rate-set chooses within a file. Name it, as --mechanism FILE.mec.")
        if choices.stacked is False and (choices.template or any(choices.channels)):
            raise InputError(
                "--sub-levels builds a mechanism of its own, for one channel. Leave out "
                "--template and --channels."
            )
        self._template = templates.template_named(choices.template) if choices.template else None
        self._imported: Imported | None = None
        ligands = [choices.ligand] if self._template and self._template.binding else []
        self._notes: list[str] = []
        if choices.mechanism is not None:
            self._imported = import_mechanism(choices.mechanism, choices.rate_set)
            ligands = self._imported.mechanism.ligands
            if not any(voltage is not None for voltage in choices.voltage):
                choices = replace(choices, voltage=(self._imported.voltage,))
            if count == 0 and ligands and not choices.concentrations:
                examples = dict.fromkeys(ligands, (_EXAMPLE_CONCENTRATION,))
                choices = replace(choices, concentrations=examples)
                self._notes.append("The concentration is only an example: put in your own.")
        self._choices = choices
        count = count or max(map(len, [choices.voltage, *choices.concentrations.values()]))
        self._conditions = choices.conditions(ligands, count)

    def first_spec(self, files: Sequence[Sequence[Source]], folder: Path) -> FirstSpec:
        """A commented spec that is to lie in ``folder``. A file has a source for each voltage."""
        choices, files = self._choices, files or [[Source(None)]] * len(self._conditions)
        sources = [source for parts in files for source in parts]
        drafts: list[Draft] = []
        warnings = list(dict.fromkeys(text for source in sources for text in source.warnings))
        for parts, conditions in zip(files, self._conditions, strict=True):
            if len(parts) > 1 and conditions["voltage"] is not None:
                raise InputError("a trace holds several voltages of its own. Leave out --voltage.")
            kept, sparse = without_sparse([draft_of(part, choices, conditions) for part in parts])
            drafts, warnings = drafts + kept, warnings + sparse
        drafts, repeats = without_repeats(drafts)
        warnings += repeats
        if self._imported is not None:
            mechanism, notes = self._imported.mechanism, [*self._imported.notes, *self._notes]
            drafts = self._completed(drafts, mechanism.classes, markov=mechanism.is_markov)
        else:
            classes = () if self._template else sub_levels(drafts, sources, choices)
            drafts = self._completed(drafts, classes, markov=True)
            mechanism, notes = self._guessed(drafts, classes)
        if not mechanism.classes and any(source.classes for source in sources):
            raise InputError(
                "the trace has sub-levels, and the mechanism has one open class, so its rates "
                "could not be corrected for the recorder. Give --levels 2, or leave out "
                "--template and --mechanism."
            )
        if choices.start == RESTING and RESTING not in mechanism.class_index:
            drafts = [draft.changed(_SWEEPS, start=_resting_state(mechanism)) for draft in drafts]
        elif choices.start is None and drafts[0].record.start:
            drafts = [d.changed(_JUMP, start=_likeliest_start(mechanism, d.record)) for d in drafts]
        drafts = [with_seen_delay(draft) for draft in drafts]
        if drafts[0].record.start:
            warnings = [text for text in warnings if as_notice(text).code != "sweeps-unsteady"]
        mechanism = _with_law(mechanism, choices.law)
        records = Experiment(mechanism, [draft.record for draft in drafts]).records
        drafts = [_with_vectors_explained(draft) for draft in drafts]
        for record in records:
            warnings += record.warnings if record.data is not None else ()
        if any(draft.dead_time_is_guessed for draft in drafts):
            warnings.append(_GUESSED_DEAD_TIME)
        title = self._imported.title if self._imported else ""
        text = _commented(
            spec_text(mechanism, records, title, folder),
            notes,
            [draft.reasons for draft in drafts],
            guessed=[draft.dead_time_is_guessed for draft in drafts],
        )
        return FirstSpec(text, drafts, notes, warnings)

    def _completed(
        self, drafts: Sequence[Draft], classes: Sequence[ConductanceClass], *, markov: bool
    ) -> list[Draft]:
        """With the keys that say how their dwells are grouped."""
        choices = self._choices
        levels = Classes(*zip(*((kind.level, kind.amplitude) for kind in classes), strict=True))
        markov = markov and choices.law == "exponential"
        if classes:
            drafts = [replace(d, record=replace(d.record, classes=levels)) for d in drafts]
        if choices.start not in (None, STEADY):
            drafts = [draft.changed(_SWEEPS, start=choices.start) for draft in drafts]
        elif choices.start is None and follow_a_jump(drafts):
            drafts = [draft.changed(_JUMP, start=RESTING) for draft in drafts]
        is_free = not (self._template or self._imported or any(choices.channels))
        if is_free and choices.t_crit is None:
            cut = [found for draft in drafts if (found := with_clusters(draft, choices))]
            drafts = cut if len(cut) == len(drafts) else drafts
        if not classes:
            drafts = [with_channels(draft, choices, markov=markov) for draft in drafts]
        return [with_unfinished(draft) for draft in drafts]

    def _guessed(
        self, drafts: Sequence[Draft], classes: tuple[ConductanceClass, ...]
    ) -> tuple[Mechanism, list[str]]:
        records: list[Record] = [draft.record for draft in drafts]
        for record in records:
            _ = record.dwells
        template, ligand = self._template, self._choices.ligand
        by_voltage: dict[float, list[Record]] = {0.0: records}
        is_plain = template is None or not (template.ties or template.reversible)
        if is_plain and None not in (voltages := [record.voltage for record in records]):
            by_voltage = {v or 0.0: [r for r in records if r.voltage == v] for v in voltages}
        pools = {}
        for voltage, own in by_voltage.items():
            with located(", ".join(record.label for record in own)):
                pools[voltage] = pooled(own, classes)
        one_channel = all(record.n_channels == 1 for record in records)
        if template is None:
            pools = {voltage: pool.without_false_events() for voltage, pool in pools.items()}
            counts_states = one_channel and self._choices.law == "exponential"
            template = suited_template([*pools.values()], one_markov_channel=counts_states)
        typical = statistics.geometric_mean(r.concentrations.get(ligand, 1.0) for r in records)
        named = f"the template '{template.name}': " if template.name else ""
        notes = [f"The mechanism is {named}{template.scheme}."]
        if len(pools) > 1:
            notes.append(
                f"The records are at {len(pools)} voltages, so each rate is its value at 0 mV "
                "times exp(voltage_slope × voltage)."
            )
        if classes:
            notes.append(
                "Each open level is taken as a class of one channel. If the levels count open "
                "channels, use init --stacked."
            )
        if one_channel:
            names = reversed(next(iter(pools.values())).sizes)
            sizes = [f"{max(pool.sizes[name] for pool in pools.values())} {name}" for name in names]
            notes.append(
                f"The dwells show {', '.join(sizes[:-1])} and {sizes[-1]} exponential components. "
                "A Markov mechanism needs as many states, unless the records were made under "
                "different conditions or the patch held several channels. Other ways to join the "
                "states may fit as well: `ionchan search` compares them."
            )
        return starting_mechanism(template, pools, ligand, typical), notes


def _resting_state(mechanism: Mechanism) -> str:
    """The closed state from which an opening takes the most bindings, and then the most steps."""
    distance = {name: (0, 0) for name, index in mechanism.class_index.items() if index}
    for _ in mechanism.states:
        for rate in mechanism.rates:
            if rate.target in distance:
                bindings, steps = distance[rate.target]
                through = (bindings + (rate.ligand is not None), steps + 1)
                distance[rate.source] = min(distance.get(rate.source, through), through)
    return max(distance, key=distance.__getitem__)


def _likeliest_start(mechanism: Mechanism, record: Record) -> dict[str, float]:
    """The closed state in which sweeps start, and the open states of any that are open already."""
    first_of = {index: name for name, index in reversed(mechanism.class_index.items())}
    sweeps = record.grouped(open_start=True)
    assert isinstance(sweeps, Groups)
    heads = sweeps.offsets[:-1]
    at_once = sweeps.classes[heads[sweeps.durations[heads] == 0] + 1]
    counts = Counter(first_of[min(index, max(first_of))] for index in at_once.tolist())
    opened = {name: round(n / len(heads) / record.n_channels, 4) for name, n in counts.items()}
    left, rest = {rate.source for rate in mechanism.rates}, _resting_state(mechanism)
    closed = [name for name, index in mechanism.class_index.items() if not index and name in left]
    # One closed state can open at once, which accounts for a few.
    if len(closed) == 1 and sum(opened.values()) < _FEW_OPEN:
        opened = {}
    starts = [{name: round(1 - sum(opened.values()), 4), **opened} for name in closed]

    def merit(start: dict[str, float]) -> float:
        trial = Draft(record).changed("", start=start).record
        likelihood = likelihood_of(Experiment(mechanism, [trial]), "exact")
        try:
            values, _ = likelihood.checked(likelihood.parameters.coordinates(), strict=False)
        except (ComputationError, InputError):
            return -math.inf
        return sum(value.loglik for value in values) - _CLEARLY_BETTER * (rest not in start)

    return max(starts, key=merit) if len(starts) > 1 else starts[0]


def _with_law(mechanism: Mechanism, law: str) -> Mechanism:
    if law == "exponential":
        return mechanism
    left = {rate.source for rate in mechanism.rates}
    states = [replace(s, law=law) if s.name in left else s for s in mechanism.states]
    return replace(mechanism, states=states)


def _with_vectors_explained(draft: Draft) -> Draft:
    if draft.record.t_crit is None or "vectors" in draft.reasons:
        return draft
    return replace(draft, reasons=draft.reasons | {"vectors": _VECTORS[draft.record.vectors]})


def _commented(
    spec: str,
    paragraphs: Sequence[str],
    reasons: Sequence[Mapping[str, str]],
    *,
    guessed: Sequence[bool],
) -> str:
    """The text of a spec, headed by ``paragraphs``, and with each section explained.

    For each record, ``reasons`` explain some of its keys, and its dead time may be ``guessed``.
    """
    lines = ["\n#\n".join(map(_comment, [_OPENING, *paragraphs])), ""]
    sections, record, said = dict(_SECTIONS), -1, set()
    for line in spec.split("\n"):
        record += line == "[[records]]"
        key = line.partition(" =")[0]
        if record >= 0 and (reason := reasons[record].get(key)) and reason not in said:
            lines.append(_comment(reason))
            said.add(reason)
        is_guess = record >= 0 and key == "dead_time" and guessed[record]
        lines.append(sections.pop(line, "") + line + _GUESSED * is_guess)
    return "\n".join(lines)


def _comment(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="# ")
