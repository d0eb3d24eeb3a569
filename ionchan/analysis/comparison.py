"""Fits of several mechanisms to the same dwells: AIC, BIC and likelihood-ratio tests."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import permutations
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc

from ionchan.analysis.result import Drawn
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, check_whole, located
from ionchan.base.job import Job
from ionchan.base.notices import as_notice, note, warning
from ionchan.base.tables import Summary, p_text
from ionchan.base.units import format_time
from ionchan.experiment.current import NUISANCES
from ionchan.experiment.experiment import Experiment, input_files, record_of, space_of
from ionchan.experiment.record import Record
from ionchan.fitting.corrected_likelihood import Adjustment, can_anchor
from ionchan.fitting.correction import correct, needs_correction
from ionchan.fitting.estimate import Estimate, is_corrected, uncertainty_of
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.multistart import HIGHER
from ionchan.fitting.optimiser import Optimiser
from ionchan.fitting.score_test import ScoreTest
from ionchan.fitting.storage import check_data
from ionchan.likelihood.joint import likelihood_of
from ionchan.model.elements import Rate
from ionchan.model.mechanism import Mechanism, exit_law, parameters_of
from ionchan.omission.methods import method_named
from ionchan.records import Intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_NESTED = "not shown to be nested"
_WITH_EXPONENTIAL = ("gamma", "weibull")
"""The laws that are exponential at a shape of 1."""
_FAR = math.log(100)
"""A value held this far from its estimate stands for zero or infinity, which is a boundary."""
_SEED = 0
_Edge = tuple[str, str, str | None]
_FITS_WORSE = "the larger mechanism fits worse, so it may have missed its maximum"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Drawn):
    """Which of several mechanisms the data prefer.

    `compare` returns one.

    Attributes
    ----------
    table : DataFrame
        Each fit's criteria, and their excess over the least. An unconverged fit has none.
    tests : DataFrame
        Each fit as the null of each that has more parameters. Where ``p`` is NaN, see ``remark``.
    """

    table: pd.DataFrame
    tests: pd.DataFrame

    _FIGURE = "comparison.png"
    _TABLES: ClassVar[dict[str, str]] = {"table": "comparison.csv", "tests": "comparison_tests.csv"}

    def figure(self) -> "Figure":
        from ionchan.plots.inference import comparison_figure

        return comparison_figure(self.table)

    def _methods(self) -> Iterator[str]:
        recorded = any(as_notice(text).code == "recorder" for text in self.notes)
        tests = "score tests against simulated records" if recorded else "likelihood ratios"
        yield (
            f"{len(self.table)} fits to the same records were compared by AIC and by BIC (Schwarz "
            f"1978){f', and nested ones by {tests}' * bool(len(self.tests))}."
        )
        if recorded:
            yield "The log-likelihoods were adjusted for the recorder by simulation."

    def summary(self) -> Summary:
        def text(table: pd.DataFrame) -> pd.DataFrame:
            shown = table.map(lambda x: f"{x:.2f}" if isinstance(x, float) else x)
            return shown.mask(table.isna(), "-")

        ranked = self.table.dropna()
        facts = {
            f"Least {name.upper()}": ranked[name].idxmin() if len(ranked) > 1 else "-"
            for name in ("aic", "bic")
        }
        tables = {"Fits": text(self.table).rename_axis(None)}
        if len(self.tests):
            tests = text(self.tests).assign(p=self.tests["p"].map(p_text))
            tests.index = [f"{null} against {full}" for null, full in tests.index]
            tables["Likelihood-ratio tests"] = tests
        return Summary(self.title, facts, tables, self.notes)


def compare(fits: Mapping[str, Estimate] | Sequence[Estimate]) -> Comparison:
    """Compare fits to the same dwells, by AIC, BIC and likelihood-ratio tests.

    A p-value is given only where one mechanism is shown to be an interior case of the other. With
    a recorder, the log-likelihoods are adjusted for it, and the p-values come from simulating it.

    Parameters
    ----------
    fits : dict or list of FitResult
        Two or more fits, by name or else numbered from 1.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> name = problem.mechanism.free[0]
    >>> held = problem.with_values({name: result.params[name]}, fixed=True).fit(starts=1)
    >>> ionchan.compare({"held": held, "free": result}).table["aic"].idxmin()
    'held'
    """
    given = _named(fits)
    named = on_like_groups({name: result.uncorrected for name, result in given.items()})
    (first, reference), *others = named.items()
    for name, result in others:
        if difference := _difference(reference, result):
            raise InputError(
                f"'{first}' and '{name}' differ in {difference}, so their likelihoods cannot be "
                "compared. Fit both to the same records, with the same settings."
            )
    simulated = any(map(is_corrected, given.values())) and len(_channel_counts(given.values())) == 1
    adjusted = _adjusted(given) if simulated else {}
    table = pd.DataFrame(
        {
            "parameters": [result.df_model for result in named.values()],
            "loglik": [adjusted.get(name, result.llf) for name, result in named.items()],
            "converged": [named[name].converged and given[name].converged for name in named],
        },
        pd.Index(named, name="fit"),
    )
    table["aic"] = 2 * table["parameters"] - 2 * table["loglik"]
    table["bic"] = math.log(reference.nobs) * table["parameters"] - 2 * table["loglik"]
    for criterion in ("aic", "bic"):
        table[criterion] = table[criterion].where(table["converged"])
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    table["converged"] = table.pop("converged")
    tested = given if simulated else named
    tests = [
        (null, full, *_test(tested[null], tested[full], table.loc[[null, full]], simulated))
        for null, full in permutations(named, 2)
        if named[null].df_model < named[full].df_model
    ]
    columns = ["null", "alternative", "statistic", "df", "p", "remark"]
    return Comparison(
        title="Comparison of fits",
        notes=(
            *_shortfalls(tests),
            *_patch_notes(given, named, bool(adjusted)),
            *_notes(named, table),
        ),
        table=table,
        tests=pd.DataFrame(tests, columns=columns).set_index(columns[:2]),
        _inputs=tuple(path for result in named.values() for path in input_files(result.problem)),
    )


def _named(fits: Mapping[str, Estimate] | Sequence[Estimate]) -> dict[str, Estimate]:
    named = {}
    if isinstance(fits, Mapping):
        named = {str(name): result for name, result in fits.items()}
    elif isinstance(fits, Sequence):
        named = {f"fit {number}": result for number, result in enumerate(fits, start=1)}
    if len(named) < 2 or not all(isinstance(result, Estimate) for result in named.values()):
        raise InputError("a comparison needs the results of two or more fits, in a list or dict.")
    return named


def _in_order(result: Estimate) -> list[tuple[str, Record]]:
    """Checksums and records, in an order that does not depend on the spec's."""
    pairs = zip((fit.checksum for fit in result.records), result.problem.records, strict=True)
    return sorted(pairs, key=lambda pair: pair[0])


def _settings(result: Estimate) -> dict[str, list[Any]]:
    records = [record for _, record in _in_order(result)]
    return {
        "method": [result.method],
        "number of records": [len(records)],
        "sampling": [record.timing.sampling for record in records],
        "dead times": [record.timing.dead_time for record in records],
        "t_crit": [record.timing.t_crit for record in records],
        "vectors": [record.vectors for record in records],
        "use of sweeps": [record.start is not None for record in records],
        "keep_unfinished": [record.keep_unfinished for record in records],
    }


def _currents(result: Estimate) -> list[tuple[str, str]]:
    pairs = zip(result.currents, result.problem.currents, strict=True)
    return sorted((share.checksum, current.noise) for share, current in pairs)


def _difference(first: Estimate, second: Estimate) -> str | None:
    """The first thing in which two fits differ that changes what a likelihood means."""

    def words(values: list[Any]) -> str:
        texts = (format_time(v) if isinstance(v, float) else str(v).lower() for v in values)
        return ", ".join(dict.fromkeys(texts))

    if _currents(first) != _currents(second):
        return "their macroscopic currents, or the noise that is assumed of them"
    same_data = [c for c, _ in _in_order(first)] == [c for c, _ in _in_order(second)]
    for (name, ours), theirs in zip(
        _settings(first).items(), _settings(second).values(), strict=True
    ):
        if ours != theirs and (same_data or set(ours) != set(theirs)):
            return f"their {name} ({words(ours)} against {words(theirs)})"
    if same_data:
        return None
    for key in ("levels", "drop_stacked", "window", "exclude"):
        ours, theirs = ([getattr(r, key) for r in each.problem.records] for each in (first, second))
        if set(ours) != set(theirs):
            what = "classes, with the levels" if key == "levels" else key
            return f"their {what} ({words(ours)} against {words(theirs)})"
    return "their data"


def _conditions(result: Estimate, mechanism: Mechanism) -> list[list[object]]:
    """Each record's channels, start, and the conditions on which ``mechanism`` depends."""
    sloped = any(rate.voltage_slope is not None for rate in mechanism.rates)
    return [
        [r.n_channels, r.start, sloped and r.voltage, *map(r.concentrations.get, mechanism.ligands)]
        for _, r in _in_order(result)
    ]


def _protocols(result: Estimate) -> list[object]:
    keys = ("name", "protocol", "voltage", "reversal", "exchange")
    return [getattr(current, key) for current in result.problem.currents for key in keys]


def _channel_counts(fits: Iterable[Estimate]) -> set[tuple[int, ...]]:
    return {tuple(record.n_channels for _, record in _in_order(result)) for result in fits}


def _adjusted(fits: dict[str, Estimate]) -> dict[str, float]:
    """The converged fits' greatest log-likelihoods, adjusted for any recorder, if they can be.

    The adjustment is simulated from the corrected fit that it ranks first.
    """
    if not (anchors := [name for name, result in fits.items() if can_anchor(result)]):
        return {}

    def best(logliks: dict[str, float]) -> str:
        return min(anchors, key=lambda name: fits[name].bic + 2 * (fits[name].llf - logliks[name]))

    def maxima(anchor: str) -> dict[str, float]:
        adjustment, found = Adjustment.of(fits[anchor], _SEED), {}
        for name, result in fits.items():
            if result.converged:
                check_data(result)
                likelihood = adjustment.likelihood(result.problem, result.method)
                start, information = likelihood.parameters.start, uncertainty_of(result).information
                found[name] = Optimiser.of(likelihood).climb(start, information).point.loglik
        return found

    try:
        logliks = maxima(first := best({name: fits[name].llf for name in anchors}))
        return logliks if best(logliks) == first else maxima(best(logliks))
    except ComputationError:
        return {}


def _test(
    null: Estimate, full: Estimate, rows: pd.DataFrame, simulated: bool
) -> tuple[float, int, float, str]:
    """The statistic, its degrees of freedom, its p-value, and any remark.

    The statistic is twice the gain in log-likelihood between the fits' ``rows`` of the table,
    unless it has a p-value that is ``simulated``.
    """
    gain, df = rows["loglik"].diff().iloc[1], full.df_model - null.df_model
    if not rows["converged"].all():
        return np.nan, df, np.nan, "a fit did not converge"
    nesting = _nesting(null.uncorrected, full.uncorrected)
    if _conditions(null, null.problem.mechanism) != _conditions(full, null.problem.mechanism):
        nesting = f"{NOT_NESTED}: the records' conditions differ"
    if _protocols(null) != _protocols(full):
        nesting = f"{NOT_NESTED}: the currents' names or protocols differ"
    if isinstance(nesting, str) and nesting.startswith(NOT_NESTED):
        return np.nan, df, np.nan, nesting
    if full.llf < null.llf - HIGHER:
        nesting = _FITS_WORSE
    if isinstance(nesting, str):
        return 2 * gain, df, np.nan, nesting
    if not simulated:
        return 2 * gain, df, float(chdtrc(df, max(2 * gain, 0.0))), ""
    try:
        statistic, p = _score_test(null, full.uncorrected, *nesting)
    except ComputationError as error:
        return 2 * gain, df, np.nan, f"not tested: {error}"
    return statistic, df, p, ""


def _score_test(
    null: Estimate, full: Estimate, move: Floats, within: Floats
) -> tuple[float, float]:
    """The statistic and p-value through the recorders: the null's, or else the full fit's."""
    checksums = [record.checksum for record in full.records]
    if space_of(null.problem).varies and checksums != [r.checksum for r in null.records]:
        raise ComputationError("list the records in the same order in both specs")
    stated = {record.checksum: record.recorder for record in null.problem.records}
    records = [
        replace(record, recorder=stated[record.checksum]) if is_corrected(null) else record
        for record in full.problem.records
    ]
    wider, parameters = replace(full.problem, records=records), space_of(full.problem)
    narrow = replace(null.uncorrected.problem, records=records)
    plain = replace(null.uncorrected, problem=narrow, records=full.records)
    if not needs_correction(narrow):
        raise ComputationError("give both specs the same recorder")
    wider = wider.with_values(parameters.free_values(parameters.start + move))
    test = ScoreTest(plain, null.correction or correct(plain), wider, within, _SEED)
    return test.along(null_space(within.T))


def _shortfalls(tests: list[tuple[Any, ...]]) -> Iterator[str]:
    for null, full, *_, remark in tests:
        if remark == _FITS_WORSE:
            yield (
                warning(
                    "larger-fits-worse",
                    f"Warning: '{full}' fits worse than the smaller '{null}', so its AIC and BIC "
                    f"may mislead. Fit it again, with --start-from the fit of '{null}'.",
                    full,
                )
            )


def _patch_notes(
    given: dict[str, Estimate], named: dict[str, Estimate], adjusted: bool
) -> Iterator[str]:
    """What in the recorders and the numbers of channels bears on the comparison."""
    if adjusted:
        yield note(
            "recorder",
            "The log-likelihoods are adjusted for the recorder, so they differ from the fits' own, "
            "and take its filter and noise to be as stated. Each p-value is that of a score test, "
            "which allows for an error in them.",
        )
    elif any(needs_correction(result.problem) for result in given.values()):
        yield warning(
            "recorder-ignored",
            "Warning: the log-likelihoods are not adjusted for the recorder, whose filter and "
            "noise can pass for a brief state or another law. That needs one number of channels, "
            "and a corrected fit that describes the dwells.",
        )
    if len(_channel_counts(named.values())) > 1:
        yield (
            note(
                "channel-count",
                "Channels that are seldom open look alike in any number, so a small difference "
                "does not rule a larger number out.",
            )
        )
        for name, result in named.items():
            if result.nobs != given[name].nobs or result.llf != given[name].llf:
                yield (
                    note(
                        "regrouped",
                        f"'{name}' was fitted again on the groups that the others use, which may "
                        "begin or end closed. So its figures differ a little from its own.",
                        name,
                    )
                )


def _notes(named: dict[str, Estimate], table: pd.DataFrame) -> Iterator[str]:
    for name, result in named.items():
        if not table["converged"][name]:
            yield warning(
                "not-converged",
                f"Warning: '{name}' did not converge, so it is not ranked. Fit it again.",
                name,
            )
        if result.poorly_determined:
            yield (
                warning(
                    "poorly-determined",
                    f"Warning: '{name}' does not determine {', '.join(result.poorly_determined)}. "
                    "AIC and BIC count every free parameter all the same, and any p-value is "
                    "approximate.",
                    name,
                )
            )
    if not method_named(result.method).exact:
        yield warning(
            "approximate-method",
            f"Warning: the {result.method} method's own error can favour a wrong mechanism.",
        )
    if any(record.groups == 0 for record in result.records):
        yield warning(
            "unordered-dwells",
            "Warning: the criteria and tests take dwells that have no order to be independent.",
        )
    yield (
        note(
            "how-to-read",
            "A lower AIC or BIC is better, and a difference under 2 means little. The best of "
            "these mechanisms may still fit badly: see its residuals. Each p-value is for one "
            "test, and takes both fits to be at their highest maxima.",
        )
    )


def _nesting(null: Estimate, full: Estimate) -> str | tuple[Floats, Floats]:
    """Why the likelihood ratio of two converged fits has no χ² law, or else where the null lies.

    That is the ``move`` and ``within`` of `_irregularity`.

    The logarithms of rates and shapes are linear in the free coordinates, also with ties and
    reversibility. So each mechanism is a plane among those numbers, and nesting is linear algebra.
    """
    small, large = null.problem.mechanism, full.problem.mechanism
    kinds = [set(m.class_index.items()) for m in (small, large)]
    edges, all_edges = _edges(small), _edges(large)
    if not (kinds[0] <= kinds[1] and edges.keys() <= all_edges.keys()):
        return NOT_NESTED
    for edge in edges:
        law, wider = _law(small, edges[edge]), _law(large, all_edges[edge])
        if law != wider and not (law == "exponential" and wider in _WITH_EXPONENTIAL):
            return f"{NOT_NESTED}: {law} is no case of {wider}"
        if (edges[edge].mean is None) != (all_edges[edge].mean is None):
            return NOT_NESTED
        if all_edges[edge].ec50 not in (None, edges[edge].ec50):
            return NOT_NESTED
    if len(edges) < len(all_edges):
        return "the null lacks a state or rate, so it is at best on a boundary"

    # A rate that an EC50 sets in both is the same function of the others, though no linear one.
    linear = dict(zip(parameters_of(large).plain_names, parameters_of(large).linear, strict=True))
    curved = {edge for edge in edges if not linear[all_edges[edge].name]}
    (point, plane), (estimate, space) = (
        _numbers(each, list(edges), curved) for each in (null, full)
    )
    wanted = np.column_stack([point - estimate, plane])
    solution = np.linalg.lstsq(space, wanted)[0]
    if not np.allclose(space @ solution, wanted, rtol=0, atol=1e-7):
        return NOT_NESTED
    move, within = solution[:, 0], solution[:, 1:]
    return _irregularity(null, full, move, within) or (move, within)


def _irregularity(null: Estimate, full: Estimate, move: Floats, within: Floats) -> str | None:
    """In the full fit's free coordinates, the null lies at ``move`` and varies along ``within``."""
    assert null._uncertainty is not None and full._uncertainty is not None
    parameters = space_of(full.problem)
    position = parameters.start + move
    lower, upper = parameters.free_bounds()
    room = np.minimum(position - lower, upper - position).min()
    if room < -1e-6:
        return f"{NOT_NESTED}: the null is outside the larger mechanism's bounds"
    if room < 1e-6 or null._uncertainty.on_bound.any():
        return "the null lies on a bound"
    tested = null_space(within.T, rcond=1e-9).T if within.size else np.eye(len(move))
    if len(tested) != full.df_model - null.df_model:
        return "some free parameters have no effect"
    if np.isnan(full._uncertainty.covariance(tested)).any():
        return "what the larger mechanism adds is on a bound or poorly determined"
    if np.abs(tested.T @ tested @ move).max() > _FAR:
        return "the null holds a value so far out that it is in effect on a boundary"
    return None


def _edges(mechanism: Mechanism) -> dict[_Edge, Rate]:
    return {(rate.source, rate.target, rate.ligand): rate for rate in mechanism.rates}


def _law(mechanism: Mechanism, rate: Rate) -> str:
    return exit_law(rate, next(s for s in mechanism.states if s.name == rate.source)).name


def _numbers(result: Estimate, edges: list[_Edge], curved: set[_Edge]) -> tuple[Floats, Floats]:
    """The coordinates of each edge's rate, slope, shape and mean by record, and their Jacobian.

    One that the mechanism lacks is zero, which is no slope and a shape of 1. So is the rate
    of an edge that is ``curved``.
    """
    mechanism, parameters = result.problem.mechanism, space_of(result.problem)
    rates = _edges(mechanism)
    names: list[str | None] = []
    for edge in edges:
        rate = rates[edge]
        shape = f"{rate.source if rate.shape is None else rate.name}.shape"
        names += [
            None if edge in curved else rate.name,
            f"{rate.name}.voltage_slope",
            f"{rate.name}.mean",
        ]
        names.append(None if _law(mechanism, rate) == "exponential" else shape)
    order = np.argsort([record.checksum for record in result.records], kind="stable")
    indices = [*order, *range(len(order), len(order) + len(result.currents))]
    names += [f"{current.name}.{key}" for current in result.currents for key in NUISANCES]
    rows = [parameters.of_record(i).get(name or "", -1) for i in indices for name in names]
    jacobian = np.pad(parameters.jacobian, [(0, 1), (0, 0)])
    return np.append(parameters.coordinates(), 0.0)[rows], jacobian[rows]


class _Untrimmed(Record):
    """A record of one channel, in the groups that a record of several would have.

    Only groups of two classes are trimmed to begin and end with an opening.
    """

    @property
    def levels(self) -> tuple[int, ...]:
        return (0, 1, 2)

    @property
    def _levels(self) -> tuple[int, ...]:
        return self.levels


def fit_channels(
    experiment: Experiment, counts: Iterable[int], settings: FitSettings, job: Job
) -> dict[str, Estimate]:
    """A fit for each number of channels, which every record is given. All are checked first."""
    record_of(experiment, 1)
    counts = list(dict.fromkeys(counts)) if isinstance(counts, Iterable) else []
    if len(counts) < 2:
        raise InputError("give two or more different numbers of channels, such as 1, 2 and 3.")
    experiments = {}
    for count in counts:
        check_whole("channels", count, 1)
        with located(name := f"{count} channel{'s' * (count > 1)}"):
            records = [replace(record, channels=count) for record in experiment.records]
            experiments[name] = replace(experiment, records=records)
            likelihood_of(experiments[name], settings.method)
    return {name: fit(each, settings, job) for name, each in experiments.items()}


def on_like_groups(fits: dict[str, Estimate]) -> dict[str, Estimate]:
    """The fits, with those of one channel made again untrimmed if others have more channels."""
    singles = {sum(r.n_channels == 1 for r in each.problem.records) for each in fits.values()}
    return fits if len(singles) == 1 else {name: _untrimmed(each) for name, each in fits.items()}


def _untrimmed(result: Estimate) -> Estimate:
    if all(record.n_channels > 1 for record in result.problem.records):
        return result
    check_data(result)
    records = [_regrouped(record) for record in result.problem.records]
    if not result.converged or not any(isinstance(record, _Untrimmed) for record in records):
        return result
    return fit(replace(result.problem, records=records), FitSettings(result.method))


def _regrouped(record: Record) -> Record:
    data, dead_time = record.intervals, record.dead_time
    plain = (
        record.levels == (0, 1) and not record.drop_stacked and dead_time.open == dead_time.closed
    )
    if not (plain and isinstance(data, Intervals) and data.level.max() <= 1):
        return record
    return _Untrimmed(**{field.name: getattr(record, field.name) for field in fields(record)})
