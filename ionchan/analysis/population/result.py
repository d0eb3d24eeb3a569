"""A population from end to end: its fit, the checks of its patches, and the public result."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ionchan.analysis.methods import counted, listed, record_sentences
from ionchan.analysis.population.patches import MISFIT, Member, Runner, fit_members, members_of
from ionchan.analysis.population.quantities import quantities_of
from ionchan.analysis.population.tables import NO_SPREAD, POOR, Tables, averages
from ionchan.analysis.result import Drawn, flagged
from ionchan.base import tables
from ionchan.base.errors import ComputationError, InputError, check_whole
from ionchan.base.job import Job
from ionchan.base.notices import Notice, as_notice, note, notices_json, warning
from ionchan.base.tables import Summary, for_people, formatted, p_text, percent
from ionchan.experiment.experiment import Experiment, data_warnings, input_files, space_of
from ionchan.fitting.derived import normal_quantile
from ionchan.fitting.fast_solution import DECISIVE
from ionchan.likelihood.joint import likelihood_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_OUTLIERS = 0.25
"""As a share of the patches."""
_FEW = 3
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Population(Drawn):
    """What a set of patches says of each cohort's parameters, and of how cohorts differ.

    Values are in SI units. A number is missing (NaN) where the patches do not determine it.

    Attributes
    ----------
    cohorts : DataFrame
        By cohort and parameter: the geometric mean over patches as ``value``, its interval, and
        as ``spread`` the standard deviation of the logarithm. Derived quantities are included.
    contrasts : DataFrame
        Each cohort against the first: the ``ratio``, its interval, ``p``, ``p_holm``, and ΔΔG.
    patches : DataFrame
        By patch, cohort and parameter: its ``value`` given the population, and its ``own`` fit.
    averages : DataFrame
        The ``mean`` of the patches' own fits, with its ``sem`` and their number ``n``.
    checks : DataFrame
        By patch and cohort: its ``dwells``, and any ``flags``.
    without : Population or None
        The result without the patches that are flagged, if any are.
    warnings, notes : tuple of Notice
        What may make it mislead, and how to read it.
    alpha, celsius : float
        The chance that an interval misses, and the temperature of ΔΔG.
    """

    cohorts: pd.DataFrame
    contrasts: pd.DataFrame
    patches: pd.DataFrame
    averages: pd.DataFrame
    checks: pd.DataFrame
    without: "Population | None"
    warnings: tuple[str, ...]
    alpha: float
    celsius: float
    _problem: Experiment

    _FIGURE = "population.png"
    _TABLES: ClassVar[dict[str, str]] = {
        name: f"{name}.csv" for name in ("cohorts", "contrasts", "patches", "averages", "checks")
    }

    def summary(self) -> Summary:
        """The cohorts' means and their contrasts, to print as text or show in a notebook."""
        sizes = Counter(cohort for _, cohort in self.patches.index.droplevel(2).unique())
        facts = {
            "Patches": ", ".join(f"{n} {name}" for name, n in sizes.items()).removesuffix(" all"),
            "Intervals": f"{percent(self.alpha)}, allowing for the spread between patches",
        }
        shown = self._texts()
        if self.without is not None:
            flags = self.checks[self.checks["flags"] != ""]
            shown["Flagged patches"] = flags[["flags"]].rename_axis([None, None])
            rest = self.without._texts(means=self.without.contrasts.empty)
            shown |= {f"{heading}, without the flagged patches": t for heading, t in rest.items()}
        notes = (*self.notes, *map(flagged, self.warnings))
        return Summary(self.title or "A population of patches", facts, shown, notes)

    def figure(self) -> "Figure":
        """A panel for each quantity, with a dot for each patch beside its cohort's mean."""
        from ionchan.plots.population import patches_figure

        return patches_figure(self.cohorts, self.patches, self.checks["flags"])

    def _figures(self) -> dict[str, "Figure"]:
        from ionchan.plots.population import forest_figure

        figures = {self._FIGURE: self.figure()}
        if self.contrasts["ratio"].notna().any():
            rest = None if self.without is None else self.without.contrasts
            figures["contrasts.png"] = forest_figure(self.contrasts, rest, self.alpha)
        return figures

    def _texts(self, *, means: bool = True) -> dict[str, pd.DataFrame]:
        texts = {}
        for cohort, rows in self.cohorts.groupby("cohort", sort=False) if means else ():
            rows = rows.droplevel(0).drop(columns="kind").rename_axis(None)
            texts[f"Means of {cohort}"] = for_people(rows.round({"spread": 2}))
        for names, rows in self.contrasts.groupby(["cohort", "against"], sort=False):
            rows = rows.droplevel([0, 1]).rename_axis(None)
            text = formatted(rows[["ratio", "difference", "lower", "upper"]])
            text["p"], text["p Holm"] = rows["p"].map(p_text), rows["p_holm"].map(p_text)
            text["ΔΔG (kJ/mol)"] = [
                "" if pd.isna(low) else f"{value:+.2f} ({low:+.2f} to {high:+.2f})"
                for value, low, high in rows.filter(like="ddg").to_numpy()
            ]
            text["status"] = rows["status"]
            texts["{} against {}".format(*names)] = text.loc[:, ~text.isin(["", "-"]).all()]
        return texts

    def _methods(self) -> Iterator[str]:
        problem, members = self._problem, self.patches.index.droplevel(2).unique()
        count = members.get_level_values("patch").nunique()
        yield from record_sentences(problem.records)
        yield (
            f"A mechanism with {len(problem.mechanism.states)} states and "
            f"{counted(len(set(self._free)), 'free parameter')} was fitted to {count} "
            f"patch{'es' * (count > 1)} by a mixed-effects model, with missed events allowed for "
            "exactly (Hawkes, Jalali & Colquhoun 1990)."
        )
        if any(rate.reversible for rate in problem.mechanism.rates):
            yield "Microscopic reversibility was imposed in each patch, and so in the means."
        if any(as_notice(text).code == "corrected" for text in self.notes):
            yield (
                "Patches were corrected for their sampling and any filter and noise by simulation "
                "(Gouriéroux, Monfort & Renault 1993)."
            )
        yield (
            "The logarithms of a patch's parameters were taken to be normal about its cohort's "
            "means, and its log-likelihood to be quadratic about its mode. Patches were weighted "
            "by their information and by spreads from penalised restricted maximum likelihood."
        )
        if count < len(members):
            yield "Records of one patch in different cohorts were treated as paired."
        yield (
            f"Values are geometric means over patches. Their {percent(self.alpha)} intervals and "
            "p-values integrate over each quantity's spread between patches, under Jeffreys' "
            "prior, which for precisely fitted patches gives Student's t."
        )
        if len(self.contrasts):
            yield (
                "P-values are two-sided, and were adjusted within the parameters and within the "
                f"derived quantities (Holm 1979). Free energies are for {self.celsius:g} °C."
            )
        if len(members) < len(self.checks):
            yield f"{len(self.checks) - len(members)} more could not be fitted, and were left out."

    @property
    def _free(self) -> list[str]:
        space = space_of(self._problem)
        return [name for name, free in zip(space.plain_names, space.free, strict=True) if free]


def population_json(found: Population) -> dict[str, Any]:
    """Its tables, with ``cohorts`` and ``patches`` by name.

    A patch that is in several cohorts has its values under ``NAME[COHORT]``.
    """
    content = tables.as_json(found)
    cohorts: dict[str, Any] = {}
    for row in content["cohorts"]:
        cohorts.setdefault(row.pop("cohort"), {})[row.pop("parameter")] = row
    patches: dict[str, Any] = {}
    shared = Counter(patch for patch, _ in found.checks.index)
    for row in content["patches"]:
        name = row["parameter"] + f"[{row['cohort']}]" * (shared[row["patch"]] > 1)
        patches.setdefault(row["patch"], {})[name] = row["value"]
    rest = None if found.without is None else population_json(found.without)
    return content | {
        "cohorts": cohorts,
        "patches": patches,
        "own_fits": content["patches"],
        "without": rest and {key: rest[key] for key in ("cohorts", "contrasts")},
        "alpha": found.alpha,
        "celsius": found.celsius,
        "warnings": list(found.warnings),
        "notices": notices_json(found.warnings, found.notes),
    }


def fit_population(
    experiment: Experiment,
    alpha: float,
    celsius: float,
    seed: int,
    checkpoint: Path | None,
    job: Job,
) -> Population:
    """The mixed-effects fit of an experiment's patches. Its warnings are kept, and not issued."""
    normal_quantile(alpha)
    check_whole("seed", seed, 0)
    if not (isinstance(celsius, Real) and -20 <= celsius <= 100):
        raise InputError(f"the temperature is {celsius!r}. Give it in °C, such as 22.")
    members, warnings = members_of(experiment), data_warnings(experiment)
    names = list(dict.fromkeys(member.cohort for member in members))
    rough, settled = fit_members(members, Runner(job, checkpoint), seed)
    centres = dict(zip(names, rough, strict=True))
    usable = [member for member in members if not member.failure]
    for name in names:
        if not any(member.cohort == name for member in usable):
            reason = next(member.failure for member in members if member.cohort == name)
            raise ComputationError(f"no patch of cohort '{name}' could be fitted: {reason}.")
    typical = replace(experiment, mechanism=usable[0].experiment.mechanism)
    typical = typical.with_values(space_of(typical).free_values(rough[0]))
    quantities = quantities_of(typical)

    def tables_of(some: Sequence[Member]) -> Tables:
        job.check()
        return Tables(some, centres, quantities, alpha)

    whole = rest = tables_of(usable)
    flags = [flag for member in members for flag in _flags(member, members)]
    while True:
        kept = [m for m in usable if not any(flag.concerns[0] == m.patch for flag in flags)]
        if len(kept) < len(rest.members) and {m.cohort for m in kept} == set(names):
            rest = tables_of(kept)
        enough = len(usable) - len(kept) < _MOST_OUTLIERS * len(usable)
        if not (enough and len(kept) == len(rest.members) and (outlier := rest.outlier())):
            break
        text = "patch {} is an outlier in {} (p = {:.1g}).".format(*outlier)
        flags.append(warning("outlier", text, *outlier[:2]))
    checks = _checks(members, flags)

    def result(found: Tables, without: Population | None) -> Population:
        means, patches = found.means(), found.patches()
        return Population(
            title=experiment.title,
            cohorts=means,
            contrasts=found.contrasts(celsius),
            patches=patches,
            averages=averages(patches),
            checks=checks,
            without=without,
            warnings=tuple(_precision_warnings(found, means)),
            notes=tuple(_notes(found, celsius)),
            alpha=alpha,
            celsius=float(celsius),
            _problem=experiment,
            _inputs=tuple(input_files(experiment)),
        )

    found = result(whole, None if rest is whole else result(rest, None))
    warnings += [*_patch_warnings(members), *flags, *found.warnings]
    if any(record.select and record.select.popen for record in experiment.records):
        text = (
            "choosing clusters by Popen biases the rates, and can hide a change. `ionchan fit` on "
            "one patch says by how much. Prefer select = { mode = N }."
        )
        warnings.append(warning("selection-bias", text))
    if not settled:
        text = "the means did not settle, so the intervals may mislead. Fix or tie some rates."
        warnings.append(warning("not-converged", text))
    return replace(found, warnings=tuple(warnings))


def _misfits(member: Member, count: int) -> bool:
    return not member.failure and bool(member.own.get("p", 1) < MISFIT / count)


def _mostly_misfit(members: Sequence[Member]) -> bool:
    return 2 * sum(_misfits(member, len(members)) for member in members) > len(members)


def _flags(member: Member, members: Sequence[Member]) -> Iterator[Notice]:
    """What singles out one patch, apart from its being an outlier."""
    name = f"patch {member.patch}"
    if member.failure:
        return
    if member.elsewhere > DECISIVE:
        text = (
            f"{name} has another maximum, higher by {member.elsewhere:.3g} in log-likelihood than "
            "the one near its cohort's means, which is used. Fit it alone to see that one."
        )
        yield warning("another-maximum", text, member.patch)
    if _misfits(member, len(members)) and not _mostly_misfit(members):
        text = (
            f"in {name}, the mechanism does not account for {'; '.join(member.own['misfits'])} "
            f"(p {p_text(member.own['p'])}). `ionchan clusters` shows any modes or rundown."
        )
        yield warning("misfit", text, member.patch)


def _checks(members: Sequence[Member], flags: Sequence[Notice]) -> pd.DataFrame:
    rows = {}
    for member in members:
        own = [flag.code.replace("-", " ") for flag in flags if flag.concerns[0] == member.patch]
        rows[member.patch, member.cohort] = {
            "records": len(member.experiment.records),
            "dwells": likelihood_of(member.experiment, "exact").nobs,
            "p_residuals": min(member.own.get("p", math.nan), 1.0),
            "flags": ", ".join(dict.fromkeys(["left out"] * bool(member.failure) + own)),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["patch", "cohort"])


def _patch_warnings(members: Sequence[Member]) -> Iterator[Notice]:
    """One for each patch that failed, and one for each kind of trouble that many may share."""
    alike: dict[str, list[tuple[str, Notice]]] = {}
    for member in members:
        if member.failure:
            text = f"patch {member.patch} is left out: {member.failure}."
            yield warning("patch-failed", text, member.patch)
        for notice in map(as_notice, member.warnings):
            alike.setdefault(notice.code, []).append((member.patch, notice))
    for (patch, notice), *others in alike.values():
        yield notice.about(f"patch {patch}" + f" (and {len(others)} more)" * bool(others))
    if _mostly_misfit(members):
        poor = [member.patch for member in members if _misfits(member, len(members))]
        text = (
            f"the mechanism does not account for the dwells of most patches ({_some(poor)}), each "
            "at its own rates. Fit one alone with `ionchan fit`, to see where it falls short."
        )
        yield warning("misfit", text, *poor)


def _precision_warnings(found: Tables, means: pd.DataFrame) -> Iterator[Notice]:
    def named(status: str) -> list[str]:
        return list(means[means["status"] == status].index.unique("parameter"))

    sizes = Counter(member.cohort for member in found.members)
    if not found.has_spread:
        yield warning(
            "too-few-patches",
            "no cohort has two patches, so the spread between patches is unknown, and there are no "
            f"intervals or p-values. Record at least {_FEW} patches to a cohort.",
        )
    elif few := [cohort for cohort, size in sizes.items() if size < _FEW]:
        yield warning(
            "too-few-patches",
            f"fewer than {_FEW} patches are too few to estimate the spread of {listed(few)}. The "
            "intervals are wide for that reason, or rest on the spread of other cohorts.",
            *few,
        )
    if names := named(NO_SPREAD):
        yield warning(
            "spread-unknown",
            f"too few patches determine {_some(names)} to estimate their spread. Their intervals "
            "allow for any spread up to a factor of about 10. Repeat the conditions in more "
            "patches, or record each patch under several.",
            *names,
        )
    if names := named(POOR):
        yield warning(
            "poorly-determined",
            f"the patches do not determine {_some(names)}, which have no interval. Fix or tie "
            "rates, or add records under other conditions.",
            *names,
        )


def _notes(found: Tables, celsius: float) -> Iterator[Notice]:
    yield note(
        "population",
        "A value is the geometric mean over patches. A spread is the standard deviation of the "
        "logarithm between patches, so 0.2 is about 20%.",
    )
    if any(quantity.scale for quantity in found.quantities):
        text = "A voltage slope has its plain mean and standard deviation, and a difference."
        yield note("population", text)
    if len(found.cohorts) > 1:
        yield note(
            "population",
            f"ΔΔG is at {celsius:g} °C, and is positive if the step (binding, or the rate named "
            f"first) is less favourable than in {found.cohorts[0]}. Holm's correction is made "
            "within the parameters, and within the derived quantities.",
        )
    if fixed := list(dict.fromkeys(m.patch for m in found.members if m.is_corrected)):
        text = f"These patches are corrected for their recorder or sampling: {_some(fixed)}."
        yield note("corrected", text, *fixed)
    if paired := [p for p, count in Counter(m.patch for m in found.members).items() if count > 1]:
        text = f"These patches are in several cohorts, so they are paired: {_some(paired)}."
        yield note("paired", text, *paired)


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
