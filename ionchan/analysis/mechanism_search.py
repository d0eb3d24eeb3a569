"""The search for a mechanism: edits of the best so far are fitted, and ranked by BIC.

With a recorder, the likelihood is adjusted for it (see `Adjustment`) as soon as a leading mechanism
describes the dwells well enough to be simulated.
"""

import hashlib
import json
import math
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.methods import record_sentences
from ionchan.analysis.result import Drawn, flagged
from ionchan.analysis.stability import instability_warnings
from ionchan.base import files
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, check_whole
from ionchan.base.job import Job
from ionchan.base.notices import note, warning
from ionchan.base.parallel import Checkpoint, Workers, run_tasks
from ionchan.base.tables import Summary
from ionchan.experiment.experiment import (
    Experiment,
    input_files,
    read_experiment,
    refuse_currents,
    space_of,
)
from ionchan.experiment.identity import identity
from ionchan.fitting.corrected_likelihood import Adjustment, can_anchor
from ionchan.fitting.correction import corrected_fit, needs_correction
from ionchan.fitting.estimate import Estimate, Maximum, matched_and_true
from ionchan.fitting.fast_solution import is_spurious
from ionchan.fitting.fit import FitSettings, fit, maximise
from ionchan.fitting.identifiability import deficiency
from ionchan.fitting.multistart import (
    HIGHER,
    Climb,
    ClimbTask,
    MechanismProposals,
    position_of,
    time_scales,
)
from ionchan.fitting.residuals import fits_roughly, misfit_warnings
from ionchan.likelihood.dwells import coarse_records
from ionchan.likelihood.joint import Likelihood, likelihood_of
from ionchan.model.editing import EditLimits, equivalents, fingerprint, neighbours, scheme
from ionchan.model.laws import as_law
from ionchan.model.mechanism import MAX_STATES, Mechanism

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BEST, SPECS = "best.toml", "models"

_CONTENDERS, _CONTENDING = 4, 15.0
"""So many mechanisms, if within so much of the least BIC, get a thorough fit."""
_PARENTS, _CLOSE = 2, 6.0
"""And so many, if within so much, are edited. So is the best Markov mechanism."""
_MOST_GUESSES = 12
_SHOWN = 10
_MOST_LISTED = 8
_WITH_EQUIVALENTS = 10
_NEGLIGIBLE = 0.05
_FIRST_STEPS, _FOLLOWED = 8, 2
"""Each guess gets so many evaluations, and so many of the best go on."""
_ANCHORS = 6
"""If the leader cannot be simulated for an adjustment, so many of the best are tried at the end."""
_OUTDATED = 10.0
"""The adjustment is simulated afresh from a leader that gains so much over the last one used."""


@dataclass(frozen=True)
class Trial:
    """One class of equivalent mechanisms to fit, from ``guesses`` that are members of it.

    A ``thorough`` trial is a default fit of the first. Any other is a brief climb from the most
    promising. If there is a ``floor``, only guesses with a higher log-likelihood are climbed from.
    """

    guesses: Sequence[Mechanism]
    thorough: bool = False
    floor: float | None = None
    adjustment: Adjustment | None = None

    def likelihood(self, experiment: Experiment) -> Likelihood:
        if self.adjustment is None:
            return likelihood_of(experiment, "exact")
        return self.adjustment.likelihood(experiment)

    @cached_property
    def key(self) -> str:
        """What tells it from the other trials of a search."""
        guesses = [
            [scheme(guess), [f"{name} {value:.6e}" for name, value in guess.values.items()]]
            for guess in self.guesses
        ]
        content = json.dumps([guesses, self.thorough, self.floor and f"{self.floor:.2f}"])
        content += self.adjustment.key if self.adjustment else ""
        return hashlib.sha256(content.encode()).hexdigest()[:24]


@dataclass(frozen=True)
class _Task:
    experiment: Experiment
    trials: Sequence[Trial]
    seed: int
    job: Job

    def __call__(self, index: int, _: np.random.Generator) -> dict[str, Any]:
        trial = self.trials[index]
        try:
            found = self._fitted(trial) if trial.thorough else self._climbed(trial)
        except ComputationError as error:
            found = {"loglik": None, "message": str(error)}
        return {"trial": trial.key, **found}

    def _fitted(self, trial: Trial) -> dict[str, Any]:
        experiment = replace(self.experiment, mechanism=trial.guesses[0])
        settings = FitSettings(starts=None, seed=self.seed)
        result: Estimate | Maximum
        if trial.adjustment is None:
            result = fit(experiment, settings, self.job)
            climbs = result._starts
        else:
            result = maximise(
                trial.likelihood(experiment),
                settings,
                self.job,
                MechanismProposals(experiment, "exact"),
                deficiency(experiment),
                spurious=partial(is_spurious, experiment),
            )
            climbs = result.climbs
            self.job.check()
        return {
            "guess": 0,
            "loglik": result.llf,
            "converged": result.converged,
            "values": result.params[experiment.mechanism.free].to_dict(),
            "warnings": result.warnings,
            "fast": max((climb.height for climb in climbs if climb.fast), default=None),
        }

    def _climbed(self, trial: Trial) -> dict[str, Any]:
        begun = []
        for number, guess in enumerate(trial.guesses):
            likelihood = trial.likelihood(replace(self.experiment, mechanism=guess))
            point = likelihood.parameters.start
            if trial.floor is None or _climb(likelihood, point, 1).height > trial.floor:
                start = _climb(
                    likelihood, point, _FIRST_STEPS if len(trial.guesses) > _FOLLOWED else 1
                )
                begun += [(number, likelihood, start)] * (start.loglik is not None)
        best: dict[str, Any] = {"loglik": None}
        for number, likelihood, start in sorted(begun, key=lambda g: -g[2].height)[:_FOLLOWED]:
            point = position_of(likelihood, start)
            end = _climb(likelihood, point, 30 + 8 * len(point), best["loglik"])
            if end.loglik is not None and (best["loglik"] is None or end.loglik > best["loglik"]):
                best = {"guess": number, **vars(end)}
        return best


def _climb(likelihood: Likelihood, point: Floats, most: int, rival: float | None = None) -> Climb:
    """A brief climb, which is dropped if it lags far behind the log-likelihood of a ``rival``."""
    known = [Climb(rival, False, 0, "", {})]
    climbs = ClimbTask(likelihood, [("given", point)], most, known, _NEGLIGIBLE)
    return climbs.climb(0, lambda _: None)


class Trials:
    """Runs trials on an experiment's records. One that a checkpoint holds is not run again."""

    def __init__(
        self,
        experiment: Experiment,
        seed: int,
        checkpoint: str | Path | None,
        job: Job,
    ) -> None:
        self._experiment, self.seed, self.job = experiment, seed, job
        self._checkpoint, saved = None, {}
        if checkpoint is not None:
            run = identity(
                experiment.mechanism, [record.replicate() for record in experiment.records]
            )
            dwells = [record.checksum for record in experiment.records]
            self._checkpoint = Checkpoint(
                Path(checkpoint), {"run": "search", **run, "dwells": dwells}
            )
            files.refuse_overwrite(self._checkpoint.path, input_files(experiment))
            saved = self._checkpoint.resume(seed)
        self._done = {result.get("trial"): result for result in saved.values()}
        self._next = max(saved, default=-1) + 1

    def run(self, trials: Sequence[Trial], label: str) -> list[dict[str, Any]]:
        """Each trial's ``loglik``, None if it failed, and its ``values``."""
        if waiting := [trial for trial in trials if trial.key not in self._done]:
            task = _Task(self._experiment, waiting, self.seed, self.job.quiet(Workers(1)))
            results = run_tasks(task, len(waiting), seed=self.seed, workers=self.job.workers)
            with closing(results), self.job.stage(label, len(waiting)) as stage:
                for _, result in results:
                    self._done[result["trial"]] = result
                    if self._checkpoint is not None:
                        self._checkpoint.add(self._next, result)
                    self._next += 1
                    stage.update()
        return [self._done[trial.key] for trial in trials]


@dataclass(eq=False)
class Model:
    """A class of equivalent mechanisms, as the member that was fitted, at its best values."""

    mechanism: Mechanism
    loglik: float = -math.inf
    converged: bool = False
    thorough: bool = False
    edited: bool = False
    warnings: tuple[str, ...] = ()
    fast: float = -math.inf
    """The log-likelihood of any fast solution that a thorough fit has set aside."""

    @property
    def parameters(self) -> int:
        return len(self.mechanism.free)


class StepwiseSearch:
    """Fits the leading mechanisms well, tries every edit of them, and repeats."""

    def __init__(self, experiment: Experiment, max_states: int, markov_only: bool = False) -> None:
        self._markov_only = markov_only
        self._experiment, records = experiment, experiment.records
        self._nobs = likelihood_of(experiment, "exact").nobs
        self.kept = {name for r in records if r.start for name in r.start.probabilities or ()}
        doses = {
            ligand: statistics.geometric_mean(
                [c for r in records if (c := r.concentrations[ligand])] or [1]
            )
            for ligand in experiment.mechanism.ligands
        }
        self._room = EditLimits(max_states, self.kept, *time_scales(experiment), doses)
        self._excess = deficiency(experiment).count
        self._by_member: dict[str, Model | None] = {}
        self.models = [self._entered(experiment.mechanism)]
        self.adjustment: Adjustment | None = None
        self.anchor: Model | None = None
        """The mechanism that the adjustment was simulated from."""
        self._corrected: dict[Model, Estimate] = {}
        self._tried: set[Model] = set()

    def bic(self, model: Model) -> float:
        return math.log(self._nobs) * model.parameters - 2 * model.loglik

    def ranked(self) -> list[Model]:
        """Those that could be fitted, best first."""
        return sorted((m for m in self.models if m.loglik > -math.inf), key=self.bic)

    def run(self, trials: Trials) -> None:
        """Go on until every edit of the leaders has been tried."""
        (result,) = self._fit_well(trials, self.models)
        if result["loglik"] is None:
            raise ComputationError(f"the first mechanism could not be fitted: {result['message']}")
        rounds = 0
        while True:
            if self._adjust(trials, self.ranked()[:1]):
                continue
            if rough := [m for m in self._leaders(_CONTENDERS, _CONTENDING) if not m.thorough]:
                self._fit_well(trials, rough)
            elif parents := [m for m in self._leaders(_PARENTS, _CLOSE) if not m.edited]:
                rounds += 1
                label = f"Round {rounds}, best BIC {self.bic(self.ranked()[0]):.1f}"
                self._take(list(self._edits(parents)), trials, label)
            elif not self._adjust(trials, self.ranked()[:_ANCHORS]):
                return

    def one_more_state(self, trials: Trials) -> Model | None:
        """The likeliest of the mechanisms that add a state to the first, if any can be fitted."""
        first = self.models[0]
        size = len(first.mechanism.states)
        edits = [(m, trial) for m, trial in self._edits([first]) if len(m.mechanism.states) > size]
        self._take(edits, trials, "Trying one more state")
        if not (larger := sorted(self.ranked(), key=lambda model: -model.loglik)):
            return None
        self._fit_well(trials, larger[:1])
        return larger[0]

    def corrected(self, model: Model, trials: Trials) -> Estimate:
        """Its ordinary fit, corrected for the recorder."""
        if model not in self._corrected:
            self._corrected[model] = corrected_fit(self._with(model), trials.seed, trials.job)
        return self._corrected[model]

    def is_recorded(self, model: Model) -> bool:
        """Whether a recorder, or coarse sampling, may bias its fit."""
        return needs_correction(self._experiment) or bool(coarse_records(self._with(model)))

    def _with(self, model: Model) -> Experiment:
        return replace(self._experiment, mechanism=model.mechanism)

    def _adjust(self, trials: Trials, candidates: Sequence[Model]) -> bool:
        """Simulate a better adjustment from the first candidate that allows it, if any does."""
        for model in candidates:
            gain = math.inf if self.anchor is None else model.loglik - self.anchor.loglik
            if model in self._tried or gain < _OUTDATED or not self.is_recorded(model):
                continue
            with suppress(ComputationError):
                if not fits_roughly(self._with(model)):
                    continue
                self._tried.add(model)
                if can_anchor(anchor := self.corrected(model, trials)):
                    self.adjustment, self.anchor = Adjustment.of(anchor, trials.seed), model
                    self._climb_again(trials)
                    return True
        return False

    def _climb_again(self, trials: Trials) -> None:
        """From where each model is, under a new adjustment."""
        models = self.ranked()
        again = [Trial([model.mechanism], adjustment=self.adjustment) for model in models]
        for model, result in zip(
            models, trials.run(again, "Allowing for the recorder"), strict=True
        ):
            if result["loglik"] is None:
                model.loglik = -math.inf
                continue
            model.fast += result["loglik"] - model.loglik
            model.mechanism = model.mechanism.with_values(result["values"])
            model.loglik = result["loglik"]

    def _leaders(self, count: int, margin: float) -> list[Model]:
        """A gamma law can stand in for several states, so the Markov line is followed too."""
        ranked = self.ranked()
        near = [model for model in ranked[:count] if self.bic(model) < self.bic(ranked[0]) + margin]
        markov = [model for model in ranked if model.mechanism.is_markov][:1]
        return list(dict.fromkeys(near + markov))

    def _fit_well(self, trials: Trials, models: Sequence[Model]) -> list[dict[str, Any]]:
        pairs = [(model, Trial([model.mechanism], thorough=True)) for model in models]
        return self._take(pairs, trials, "Fitting the best")

    def _take(
        self, pairs: Sequence[tuple[Model, Trial]], trials: Trials, label: str
    ) -> list[dict[str, Any]]:
        results = trials.run([replace(t, adjustment=self.adjustment) for _, t in pairs], label)
        for (model, trial), result in zip(pairs, results, strict=True):
            model.thorough |= trial.thorough
            loglik = result["loglik"]
            model.fast = max(model.fast, result.get("fast") or -math.inf)
            # A thorough fit replaces a brief one that had reached a fast solution.
            least = max(model.loglik, model.fast) + 1
            if trial.thorough:
                least = -math.inf if model.loglik < model.fast + 1 else model.loglik - HIGHER
            if loglik is not None and loglik > least:
                model.mechanism = trial.guesses[result["guess"]].with_values(result["values"])
                model.loglik, model.converged = loglik, result["converged"]
                model.edited &= trial.thorough
                model.thorough, model.warnings = trial.thorough, tuple(result.get("warnings", ()))
        return results

    def _edits(self, parents: Sequence[Model]) -> Iterator[tuple[Model, Trial]]:
        """A trial for each class that an edit of any form of the ``parents`` leads to.

        One that was fitted before is climbed again only from a better guess, unless it is larger
        than the parent and yet fitted worse.
        """
        reached: dict[Model, list[list[Mechanism]]] = {}
        afresh = set()
        for parent in parents:
            parent.edited = True
            for member in equivalents(parent.mechanism, self.kept).values():
                for guesses in neighbours(member, self._room):
                    if (model := self._model_of(guesses[0])) is None or model is parent:
                        continue
                    reached.setdefault(model, []).append(guesses)
                    behind = (
                        model.parameters > parent.parameters and model.loglik < parent.loglik - 1
                    )
                    if behind or model.loglik == -math.inf:
                        afresh.add(model)
        for model, ways in reached.items():
            # Each way there has a guess before any has two.
            guesses = [
                way[(i + j) % len(way)]
                for j in range(max(map(len, ways)))
                for i, way in enumerate(ways)
                if j < len(way)
            ]
            floor = None if model in afresh else model.loglik + 1
            yield model, Trial(guesses[:_MOST_GUESSES], floor=floor)

    def _model_of(self, mechanism: Mechanism) -> Model | None:
        """Its class, which is entered if it is new, or None if it is of no use."""
        if (key := fingerprint(mechanism, self.kept)) not in self._by_member:
            self._by_member[key] = None
            if self._usable(mechanism):
                self.models.append(self._entered(mechanism))
        return self._by_member[key]

    def _usable(self, mechanism: Mechanism) -> bool:
        """Whether the records allow it, and it adds no parameter that they could not determine."""
        if self._markov_only and _laws(mechanism) > _laws(self._experiment.mechanism):
            return False
        try:
            experiment = replace(self._experiment, mechanism=mechanism)
        except InputError:
            return False
        return deficiency(experiment).count <= self._excess

    def _entered(self, mechanism: Mechanism) -> Model:
        model = Model(mechanism)
        self._by_member |= dict.fromkeys(equivalents(mechanism, self.kept), model)
        return model


def _laws(mechanism: Mechanism) -> int:
    """How many states are not exponential."""
    return sum(as_law(state.law).has_shape for state in mechanism.states)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MechanismSearch(Drawn):
    """The mechanisms that were tried, best first. Equivalent ones share one place.

    `Problem.search` returns one.

    Attributes
    ----------
    models : DataFrame
        By rank. Only a ``thorough`` fit searched for its highest maximum as `Problem.fit` does.
        With a recorder, the log-likelihoods are adjusted for it.
    mechanisms : tuple[tuple[Mechanism, ...], ...]
        For each row of `models`, the fitted mechanism and then its equivalents.
    """

    models: pd.DataFrame
    mechanisms: tuple[tuple[Mechanism, ...], ...]
    _experiment: Experiment

    _FIGURE = "ranking.png"
    _TABLES: ClassVar[dict[str, str]] = {"models": "models.csv"}

    def figure(self) -> "Figure":
        from ionchan.plots.mechanism import ranking_figure

        return ranking_figure(self.models, self.mechanisms)

    def _methods(self) -> Iterator[str]:
        yield from record_sentences(self._experiment.records)
        yield (
            "Mechanisms were sought stepwise, by adding and removing states and connections. "
            f"{len(self.models)} were fitted by maximum likelihood, with missed events allowed for "
            "exactly (Hawkes, Jalali & Colquhoun 1990), and ranked by BIC (Schwarz 1978)."
        )

    def summary(self) -> Summary:
        top = self.models.head(_SHOWN)
        width = top["scheme"].str.len().max()
        table = pd.DataFrame(
            {
                "mechanism".ljust(width): top["scheme"].str.ljust(width),
                "parameters": top["parameters"],
                "log-likelihood": top["loglik"].map("{:.2f}".format),
                "BIC over least": top["delta_bic"].map("{:.1f}".format),
                "equivalents": top["equivalents"],
            }
        ).rename_axis(None)
        best, *others = (scheme(mechanism) for mechanism in self.mechanisms[0])
        facts = {"Mechanisms fitted": str(len(self.models)), "Least BIC": best}
        facts |= {f"Equivalent {i}": text for i, text in enumerate(others[:_MOST_LISTED], start=1)}
        return Summary(
            self.title or "Search for a mechanism", facts, {"Ranking": table}, self.notes
        )

    def save(self, folder: str | Path) -> None:
        """Write the table, the figure, ``best.toml`` and, in ``models``, every mechanism's spec.

        The equivalents of the first ten have specs too, named after theirs.

        Parameters
        ----------
        folder : str or Path
            Where to write.
        """
        best = replace(self._experiment, mechanism=self.mechanisms[0][0])
        specs = self._specs(Path(folder))
        for path in (Path(folder, BEST), *(path for paths in specs for path in paths)):
            files.refuse_overwrite(path, self._inputs)
        best.save(Path(folder, BEST))
        stored = read_experiment(Path(folder, BEST))  # Dwells that had no file are written once.
        for paths, mechanisms in zip(specs, self.mechanisms, strict=True):
            for path, mechanism in zip(paths, mechanisms, strict=False):
                replace(stored, mechanism=mechanism).save(path)
        super().save(folder)

    def _specs(self, folder: Path) -> list[list[Path]]:
        """For each place, where `save` puts its mechanism and then its equivalents."""
        specs = []
        for rank, (name, others) in enumerate(self.models[["spec", "equivalents"]].to_numpy()):
            path = folder / SPECS / name
            numbers = range(1, others + 1 if rank < _WITH_EQUIVALENTS else 1)
            specs.append([path, *(path.with_stem(f"{path.stem}-equivalent-{n}") for n in numbers)])
        return specs


def search_mechanisms(
    experiment: Experiment,
    max_states: int,
    seed: int,
    checkpoint: str | Path | None,
    job: Job,
    markov_only: bool = False,
) -> MechanismSearch:
    """See `Problem.search`."""
    refuse_currents(experiment, "the search for a mechanism")
    check_whole("max_states", max_states, 2, MAX_STATES)
    check_whole("seed", seed, 0)
    if (size := len(experiment.mechanism.states)) > max_states:
        raise InputError(
            f"the mechanism has {size} states, and max_states is {max_states}. Allow at least "
            f"{size}, or start from a smaller mechanism."
        )
    if space_of(experiment).varies:
        raise InputError(
            "a search edits rates that all records share. Remove `per` from the rates, or search "
            "the records of one patch or cohort."
        )
    if markov_only:
        experiment = replace(experiment, mechanism=experiment.mechanism.markov())
    search = StepwiseSearch(experiment, max_states, markov_only)
    search.run(trials := Trials(experiment, seed, checkpoint, job))
    best = search.corrected(search.ranked()[0], trials) if search.anchor else None
    places = _places(search)
    members = tuple(
        tuple(m for model in place for m in equivalents(model.mechanism, search.kept).values())
        for place in places
    )
    rows = [
        _row(search, place[0], len(same) - 1) for place, same in zip(places, members, strict=True)
    ]
    models = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="rank"))
    models.insert(6, "delta_bic", models["bic"] - models["bic"].min())
    return MechanismSearch(
        title=experiment.title,
        notes=tuple(_notes(experiment, search, best, models, max_states)),
        models=models,
        mechanisms=members,
        _experiment=experiment,
        _inputs=tuple(input_files(experiment)),
    )


def _places(search: StepwiseSearch) -> list[list[Model]]:
    """The models in order, with those together that proved equivalent only on being fitted.

    Some with cycles are equivalent only where the rates of both are positive. They then have the
    same states and maximum, which no smaller mechanism reaches.
    """
    ranked = search.ranked()
    places: list[list[Model]] = []
    for model in ranked:
        level = [other for other in ranked if abs(other.loglik - model.loglik) < HIGHER]
        needed = all(other.parameters >= model.parameters for other in level)
        same = [p for p in places if needed and p[0] in level and _makeup(p[0]) == _makeup(model)]
        if same:
            same[0].append(model)
        else:
            places.append([model])
    return places


def _makeup(model: Model) -> tuple[int, Counter[Any]]:
    return model.parameters, Counter((state.kind, state.law) for state in model.mechanism.states)


def _row(search: StepwiseSearch, model: Model, others: int) -> dict[str, Any]:
    mechanism = model.mechanism
    closed = list(mechanism.class_index.values()).count(0)
    opened = len(mechanism.states) - closed
    return {
        "scheme": scheme(mechanism),
        "open_states": opened,
        "closed_states": closed,
        "parameters": model.parameters,
        "loglik": model.loglik,
        "bic": search.bic(model),
        "markov": mechanism.is_markov,
        "equivalents": others,
        "thorough": model.thorough,
        "converged": model.converged,
        "spec": f"{opened}-open-{closed}-closed-{fingerprint(mechanism, search.kept)[:8]}.toml",
    }


def _notes(
    experiment: Experiment,
    search: StepwiseSearch,
    corrected: Estimate | None,
    models: pd.DataFrame,
    most: int,
) -> Iterator[str]:
    """``corrected`` is the best mechanism's fit, if the search allowed for a recorder."""
    best = search.ranked()[0]
    for text in best.warnings if corrected is None else corrected.warnings:
        yield warning("best-fit", f"Warning: in the best mechanism's fit, {text}")
    yield from map(flagged, instability_warnings(experiment, fitted=False))
    if corrected is None:
        misfits = misfit_warnings(replace(experiment, mechanism=best.mechanism))
    else:
        misfits = misfit_warnings(*matched_and_true(corrected))
    yield from (flagged(misfit, "Warning: even with the best mechanism, in ") for misfit in misfits)
    if len(best.mechanism.states) == most:
        yield note(
            "at-max-states",
            f"The best mechanism has all {most} states that were allowed. One with more may win.",
        )
    if len(models) > 1 and (lead := models["delta_bic"].iloc[1]) < 6:
        yield note(
            "weak-lead",
            f"The first leads the second by only {lead:.1f} in BIC, which is weak evidence.",
        )
    if search.anchor is None and search.is_recorded(best):
        yield warning(
            "recorder-ignored",
            "Warning: no leading mechanism gives records like the data through the recorder, so "
            "the ranking does not allow for it. Its filter, noise or sampling can pass for a brief "
            "state or a gamma law. Allow more states, or search at a longer dead time.",
        )
    elif search.anchor:
        yield note(
            "recorder",
            "The log-likelihoods are adjusted for the recorder or the sampling, and take any "
            "filter and noise to be as stated. Put a gamma law to `markov-test`, which does not.",
        )
    if failed := len(search.models) - len(search.ranked()):
        yield warning(
            "fits-failed",
            f"Warning: {failed} more could not be fitted from any guess, and are not ranked.",
        )
    yield (
        note(
            "how-to-read",
            "A lower BIC is better. Equivalent mechanisms fit equally well, with other rates, so "
            "these records cannot choose among them. Fit the best to see its errors.",
        )
    )
