"""The Markov test: is each state's holding time exponential, against a family with a free shape?

Without a recorder it is a likelihood-ratio test. With one, its null distribution is simulated. A
rejected state is tested again at longer dead times, where an artefact of the recording would fade,
and is then weighed against one more Markov state.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ionchan.analysis.markov_verdict import NO_DEPARTURE, NOT_MARKOV, UNKNOWN, Verdict, weigh
from ionchan.analysis.profile import chosen, profile
from ionchan.analysis.result import Drawn, flagged
from ionchan.analysis.stability import instability_warnings, steady_parts
from ionchan.base import units
from ionchan.base.errors import (
    ComputationError,
    InputError,
    IonchanError,
    IonchanWarning,
    check_whole,
    suggestion,
)
from ionchan.base.job import Job
from ionchan.base.notices import Notice, as_notice, note, warning
from ionchan.base.parallel import Workers, collect
from ionchan.base.tables import Summary, formatted, p_text, percent, readable
from ionchan.experiment.experiment import (
    Experiment,
    data_warnings,
    input_files,
    layouts_of,
    refuse_currents,
    space_of,
)
from ionchan.experiment.record import Record
from ionchan.experiment.recorder import Recorder
from ionchan.fitting.correction import (
    SAMPLING_CORRECTED,
    Replicates,
    correct,
    corrected_fit,
    needs_correction,
)
from ionchan.fitting.derived import normal_quantile
from ionchan.fitting.estimate import Correction, Estimate, better_note, corrected
from ionchan.fitting.fast_solution import beats_fit, dead_time_obstacle, with_longer_dead_times
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.multistart import HIGHER
from ionchan.fitting.optimiser import Optimiser
from ionchan.fitting.score_test import ScoreTest
from ionchan.fitting.storage import check_maximum
from ionchan.likelihood.dwells import sampling_warnings
from ionchan.likelihood.joint import dwell_likelihood, likelihood_of
from ionchan.model.elements import State
from ionchan.model.laws import Law, as_law
from ionchan.model.mechanism import parameters_of
from ionchan.omission.methods import method_named
from ionchan.prediction.steady import mean_lifetimes
from ionchan.records.amplifier import format_frequency

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDS = 4
"""How often a search may begin again from a higher maximum that it has met."""
_SHAPE_LENGTH, _MOST_REPLICATES = 4.0, 40
"""An apparent shape comes from this multiple of the real records, in at most so many parts."""
_SLOWEST_FILTER, _USUAL_NOISE = 0.2, 0.1
"""The recorder that is tried where none is stated. Its frequency is the first over the dead time,
at which the filter alone hides nearly all that the dead time does."""
_SLACK = 1.25
"""On the log shape that this recorder gives, since it is simulated at uncorrected rates."""
_BLURRED, _CLEARER = 4.0, 2.5
"""An inflation of a test's variance that calls for a longer dead time, and the factor on that."""
_LONGER_COLUMNS = ["dead_time_s", "shape", "lower", "upper", "p"]
_LEAST_NEW_VARIANCE = 0.25
"""The share of a later shape's variance that is taken to be new, whatever the errors say."""
_FADED = 0.25
"""A statistic has faded if it falls below this share of what fewer dwells alone would leave."""
_NUMBERS = ["shape", "lower", "upper", "statistic", "p"]
_OF_RECORDER = ["apparent_shape", "null_shape"]
_ARTEFACT = "may be an artefact of the recording: "
_PERSISTS = "may owe its shape to the recording, but that would fade, and "
_NO_RECORDER = (
    "A filter and noise make Markov states look non-exponential too, as does a sampling interval "
    'near the briefest lifetime. Add recorder = { filter = "10 kHz", noise = 0.1 }, with your own '
    "figures, to each record, and the test will allow for them."
)


def _no_rows() -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples([], names=["state", "factor"])
    return pd.DataFrame(index=index, columns=_LONGER_COLUMNS, dtype=float)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovTest(Drawn):
    """For each state, a test of the exponential law against the family ``law``, of any shape.

    `FitResult.markov_test` returns one.

    Attributes
    ----------
    verdict : str
        "no departure" or, after a rejection, its cause: "not Markov", "a missing state", "the
        recording", "modes", "rundown" or "cannot tell".
    reason : str
        The evidence for the verdict, and what to do next.
    alpha : float
        The chance that an interval misses, or the level of a test.
    loglik : float
        The log-likelihood of the mechanism as it was given, with no correction for a recorder.
    table : DataFrame
        Each state's shape and its interval, the test's statistic, its p-value, and that corrected
        by Holm's method. They are NaN for a state whose fits failed. With a recorder, the shape is
        corrected for it, ``apparent_shape`` is not, and ``null_shape`` is the apparent shape that
        an exponential state would have.
    law : str
        The family of the alternative.
    dead_times : DataFrame
        The shape and p-value of each rejected state, by the factor on every dead time.
    robustness : dict[str, str]
        Whether the recording may explain each rejected state, in words.
    better : Problem or None
        A higher maximum than the fit's, if one was met. The tests are then against it.
    """

    alpha: float
    loglik: float
    table: pd.DataFrame
    verdict: str = UNKNOWN
    reason: str = ""
    law: str = "gamma"
    dead_times: pd.DataFrame = field(default_factory=_no_rows)
    robustness: dict[str, str] = field(default_factory=dict)
    better: Experiment | None = None

    _FIGURE = "markov_test.png"
    _TABLES: ClassVar[dict[str, str]] = {
        "table": "markov_test.csv",
        "dead_times": "markov_test_dead_times.csv",
    }

    @property
    def rejected(self) -> list[str]:
        """The states whose corrected p-value is below ``alpha``, with the strongest first."""
        return _rejected(self.table, self.alpha)

    def figure(self) -> "Figure":
        from ionchan.plots.inference import shapes_figure

        return shapes_figure(self.table, self.rejected, self.law, self.alpha)

    def _methods(self) -> Iterator[str]:
        null = "by a likelihood ratio"
        if "null_shape" in self.table:
            null = "against records simulated through the recorder"
        yield (
            f"Each of {', '.join(self.table.index)} in turn was given a holding time from the "
            f"{self.law.replace('_', ' ')} family, whose shape was tested {null}. P-values were "
            f"corrected for the number of states (Holm 1979), at a level of {self.alpha:g}."
        )
        if len(self.dead_times):
            yield "Rejected states were tested again at longer dead times."

    def summary(self) -> Summary:
        table = formatted(self.table).rename_axis(None)
        table["statistic"] = self.table["statistic"].map("{:.2f}".format).replace("nan", "-")
        table[["p", "p_holm"]] = self.table[["p", "p_holm"]].map(p_text)
        outcome = "no state departs from the exponential law"
        if self.rejected:
            outcome = f"the exponential law is rejected for {', '.join(self.rejected)}"
        if failed := self.table["p"].isna().sum():
            outcome += f", but {failed} of {len(table)} could not be tested"
        if failed == len(table):
            outcome = "no state could be tested"
        facts = {
            "Log-likelihood": f"{self.loglik:.3f}",
            "Test": f"At the {100 * self.alpha:g}% level over all tests, {outcome}.",
            **{f"State {state}": f"It {text}." for state, text in self.robustness.items()},
            "Verdict": f"{self.verdict[0].upper()}{self.verdict[1:]}. {self.reason}",
        }
        family = self.law.replace("_", " ").capitalize()
        heading = f"{family} shapes, one state at a time, with {percent(self.alpha)} intervals"
        tables = {heading: table}
        if len(self.dead_times):
            longer = readable(self.dead_times).assign(p=self.dead_times["p"].map(p_text).to_numpy())
            tables["Rejected states at longer dead times"] = longer.droplevel(1)
        return Summary(self.title or "Markov test", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        facts = {"alpha": self.alpha, "loglik": self.loglik, "rejected": self.rejected}
        facts |= {"verdict": self.verdict, "reason": self.reason}
        return {**facts, "law": self.law, "robustness": self.robustness}


@dataclass(frozen=True)
class _Tests:
    """The settings of a test. If ``alpha`` is None, shapes get no intervals."""

    states: list[str]
    law: Law
    alpha: float | None
    seed: int
    job: Job

    def run(self, base: Estimate, correction: Correction | None) -> tuple[Estimate, pd.DataFrame]:
        """The uncorrected fit that the tests were against, and a row for each state."""
        for _ in range(ROUNDS):
            task = StateTest(base, self.states, self.law, self.alpha, self.job.quiet(Workers(1)))
            rows = collect(task, len(self.states), self.job, "States", seed=self.seed)
            if not (better := [row["better"] for row in rows if "better" in row]):
                break
            values = max(better, key=lambda found: found[0])[1]
            base, correction = fitted(base.problem.with_values(values)), None
        else:
            raise ComputationError(
                "the test keeps meeting higher maxima than the fit's. Fit again, from more starts."
            )
        if needs_correction(base.problem):
            with self.job.stage("Simulating the null", unit="dwells") as stage:
                null = SimulatedNull(self.law, self.seed, self.alpha is not None, stage.update)
                tests = null.rows(base, correction, self.states)
                tests |= null.clearer(base.problem, tests)
            rows = [
                _merged(row, tests[state]) for row, state in zip(rows, self.states, strict=True)
            ]
        else:
            rows = [{**row, "p": special.chdtrc(1, row.get("statistic", np.nan))} for row in rows]
        columns = [*_NUMBERS, *_OF_RECORDER, "log_error"]
        table = pd.DataFrame(rows, pd.Index(self.states, name="state"), columns, dtype=float)
        rising = table["p"].sort_values()
        table["p_holm"] = (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1.0)
        return base, table.assign(remark=[row["remark"] for row in rows])


def markov_test(
    result: Estimate,
    states: Iterable[str] | None,
    alpha: float,
    job: Job,
    *,
    law: Law | str = "gamma",
    seed: int = 0,
    intervals: bool = True,
) -> MarkovTest:
    """See `FitResult.markov_test`. Without ``intervals``, no cause of a rejection is sought."""
    normal_quantile(alpha)
    check_whole("seed", seed, 0)
    base, correction = result.uncorrected, result.correction
    unstated = any(as_notice(text).code == SAMPLING_CORRECTED for text in result.notes)
    if unstated and not _holds_exponential(as_law(law)):
        records = [
            replace(r, recorder=None) if _is_bare(r, True) else r for r in base.problem.records
        ]
        base, correction = replace(base, problem=replace(base.problem, records=records)), None
    names, family = _checked_states(base.problem, states), _checked_law(base.problem, law)
    check_maximum(base)
    if not method_named(base.method).exact:
        base, correction = fitted(base.problem), None
    tests = _Tests(names, family, alpha if intervals else None, int(seed), job)
    given, (base, table) = base, tests.run(base, correction)
    if _rejected(table, alpha) and not base.provenance.get("automatic_starts"):
        # A shape can make up for much of the way from one maximum to a higher one.
        best = fit(base.problem, FitSettings(starts=None, seed=seed), job)
        if best.converged and best.llf > base.llf + HIGHER:
            base, table = tests.run(best, None)

    recorded, rejected = needs_correction(base.problem), _rejected(table, alpha)
    longer, verdict = _no_rows(), _unexamined(table, rejected)
    robustness: dict[str, str] = {}
    unstable = instability_warnings(base.problem) if rejected and intervals else []
    if unstable and (blamed := _unsteady(base, table.loc[rejected], unstable, tests, alpha)):
        verdict, unstable = blamed, []
    elif rejected and intervals:
        again = replace(tests, states=rejected, alpha=alpha if recorded else None)
        longer, robustness = _robustness(base.problem, table.loc[rejected], again, alpha, unstated)
        verdict = _verdict(result if base is result.uncorrected else base, robustness, again)
    return MarkovTest(
        title=base.problem.title,
        notes=(
            *map(flagged, unstable),
            *_warnings(result, base, base.llf - given.llf),
            *_notes(result, family, unstated),
        ),
        verdict=verdict.cause,
        reason=verdict.reason,
        alpha=alpha,
        loglik=base.llf,
        table=table[[*_NUMBERS, "p_holm", *_OF_RECORDER * recorded, "remark"]],
        law=family.name,
        dead_times=longer[_LONGER_COLUMNS],
        robustness=robustness,
        better=base.problem if base.llf > given.llf + HIGHER else None,
        _inputs=tuple(input_files(result.problem)),
    )


def _rejected(table: pd.DataFrame, alpha: float) -> list[str]:
    table = table.sort_values("statistic", ascending=False)
    return list(table.index[table["p_holm"] < alpha])


def _unexamined(table: pd.DataFrame, rejected: list[str]) -> Verdict:
    """The verdict before any cause is sought."""
    if rejected:
        return Verdict(UNKNOWN, "No cause of the rejection was sought.")
    if len(failed := table.index[table["p"].isna()]):
        return Verdict(UNKNOWN, f"{', '.join(failed)} could not be tested.")
    return Verdict(NO_DEPARTURE, "The intervals show how large a departure could have been missed.")


def _unsteady(
    base: Estimate, rows: pd.DataFrame, causes: list[Notice], tests: _Tests, alpha: float
) -> Verdict | None:
    """Blame modes or rundown, if the rejections in ``rows`` fade in the records' steady parts."""
    try:
        steady = fitted(steady_parts(base.problem))
        again = replace(tests, states=list(rows.index), alpha=None).run(steady, None)[1]
    except IonchanError:
        return None
    before, after = rows["statistic"].max(), again["statistic"].max()
    if _rejected(again, alpha) and not after < _FADED * before * steady.nobs / base.nobs:
        return None
    if again["p"].isna().any():
        return None
    where = "the commonest mode" if causes[0].code == "modes" else "the first third of the record"
    return Verdict(
        causes[0].code,
        f"In {causes[0]} Within {where}, the largest statistic falls from {before:.1f} to "
        f"{after:.1f}. Test again with `select`.",
    )


def _verdict(base: Estimate, robustness: dict[str, str], tests: _Tests) -> Verdict:
    """That on the ``tests`` of the rejected states, of which the strongest is first."""
    state, *others = tests.states
    exponential = with_law(base.problem, state, "exponential")
    if exponential.mechanism != base.problem.mechanism or (
        needs_correction(exponential) and base.correction is None
    ):
        base = corrected_fit(exponential, tests.seed, tests.job)
    artefacts = {
        name: text.removeprefix(_ARTEFACT)
        for name, text in robustness.items()
        if text.startswith(_ARTEFACT)
    }
    shaped = with_law(base.problem, state, tests.law)
    verdict = weigh(base, shaped, state, artefacts, others, tests.seed, tests.job)
    if verdict.cause == NOT_MARKOV and robustness[state].startswith(_PERSISTS):
        reason = f"One more state does not mend the fit, and {state} {robustness[state]}."
        return Verdict(UNKNOWN, f"{reason} Try another law, or `ionchan search`.")
    return verdict


def _merged(shapes: dict[str, Any], test: dict[str, Any]) -> dict[str, Any]:
    """The shapes that the fits found, with the simulated test in the place of theirs."""
    remark = shapes["remark"].replace("not tested", "no shape")
    return {**shapes, "statistic": np.nan, "remark": remark, **test}


def _holds_exponential(law: Law) -> bool:
    points = np.array([0.5, 2.0, 10.0], dtype=complex)
    return bool(np.allclose(law.log_transform(points, np.ones(1)), -np.log1p(points), atol=1e-5))


def _checked_law(problem: Experiment, name: Law | str) -> Law:
    law = as_law(name)
    if needs_correction(problem):
        refuse_currents(problem, "a Markov test through a recorder")
    if not law.has_shape:
        raise InputError(f"the law '{law.name}' has no shape to test. Choose another, as 'gamma'.")
    if needs_correction(problem) and not _holds_exponential(law):
        raise InputError(
            f"no '{law.name}' law is exponential, so a recorder cannot be allowed for in testing "
            "against it. Test against 'gamma' or 'weibull'."
        )
    return law


def _checked_states(problem: Experiment, states: Iterable[str] | None) -> list[str]:
    for number, record in enumerate(problem.records, start=1):
        if record.n_channels > 1:
            raise InputError(
                f"record {number} has {record.n_channels} channels, and the likelihood of several "
                "channels is known only if they are Markov. Test records of one channel, or look "
                "at the fit's residuals."
            )
    known = [state.name for state in problem.mechanism.states]
    left = {rate.source for rate in problem.mechanism.rates}
    names = chosen(states, [name for name in known if name in left])
    for name in names or [""]:
        if name not in known:
            raise InputError(f"there is no state '{name}'. {suggestion(str(name), known)}")
        if name not in left:
            raise InputError(f"state '{name}' is never left, so it has no holding time to test.")
    return names


def _warnings(given: Estimate, base: Estimate, gain: float) -> Iterator[str]:
    found = [*data_warnings(base.problem), *sampling_warnings(base.problem)]
    found += given.correction.warnings if given.correction else ()
    yield from map(flagged, found)
    if gain > HIGHER:
        yield warning(
            "not-the-maximum",
            f"Warning: {better_note(gain, 'the Markov test')} The tests are against that point.",
        )


def _notes(given: Estimate, law: Law, unstated: bool) -> Iterator[str]:
    mechanism, records = given.problem.mechanism, given.problem.records
    if not method_named(given.method).exact:
        yield note(
            "refitted",
            "The mechanism was fitted again by the exact method, which the test always uses.",
        )
    if mechanism != mechanism.markov():
        yield note(
            "other-laws-kept",
            "While one state is tested, the others keep the laws that the mechanism gives them.",
        )
    if _holds_exponential(law):
        yield (
            note(
                "how-to-read",
                "Shape 1 is the exponential. Below 1 a holding time is more variable, like a "
                "mixture of states; above 1 it is more regular, like steps in a row.",
            )
        )
    else:
        yield (
            note(
                "how-to-read",
                f"No {law.name} law is exponential, even at shape 1. So a state is rejected only "
                "if that family fits clearly better, and the p-values are cautious.",
            )
        )
    yield note(
        "how-to-read",
        "The intervals are for one state at a time, and p_holm allows for the number of tests.",
    )
    if needs_correction(given.problem):
        yield note(
            "recorder",
            "The p-values come from records simulated through the recorder, and allow for a filter "
            "that is stated up to about 20% wrong. The shape is corrected for the recorder and "
            "apparent_shape is not. An exponential state would appear to have null_shape.",
        )
    if any(_is_bare(record, unstated) for record in records):
        yield note("other-causes", _NO_RECORDER)


def _is_bare(record: Record, unstated: bool) -> bool:
    """Whether nothing is known of its filter. If ``unstated``, the fit chose to have none."""
    return record.recorder is None or (unstated and record.recorder.only_samples)


def with_law(problem: Experiment, state: str, law: Law | str) -> Experiment:
    """A copy in which all exits of ``state`` share ``law``, with any shape free and at 1."""
    mechanism = problem.mechanism
    states = [State(s.name, s.kind, law=law) if s.name == state else s for s in mechanism.states]
    rates = [
        replace(rate, law=None, shape=None, mean=None) if rate.source == state else rate
        for rate in mechanism.rates
    ]
    return replace(problem, mechanism=replace(mechanism, states=states, rates=rates))


def fitted(problem: Experiment) -> Estimate:
    """The uncorrected fit from the mechanism's own values, which must converge."""
    result = fit(problem, FitSettings())
    if not result.converged:
        raise ComputationError(result.message)
    return result


@dataclass(frozen=True)
class StateTest:
    """The task of testing one state. If ``alpha`` is None, its shape gets no interval.

    With a recorder, the ``shape`` is corrected for it, and the statistic is not.
    """

    base: Estimate
    states: list[str]
    law: Law
    alpha: float | None
    job: Job

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        try:
            with warnings.catch_warnings(action="ignore", category=IonchanWarning):
                return self._row(self.states[index], int(rng.integers(2**32)))
        except ComputationError as error:
            return {"remark": f"not tested: {error}"}

    def _row(self, state: str, seed: int) -> dict[str, Any]:
        problem, name = self.base.problem, f"{state}.shape"
        exponential = with_law(problem, state, "exponential")
        is_base = exponential.mechanism == problem.mechanism
        null = self.base if is_base else fitted(exponential)
        shaped = fitted(with_law(null.problem, state, self.law))
        if needs_correction(problem):
            row = {"apparent_shape": shaped.params[name], **self._corrected(shaped, name, seed)}
        else:
            shaped, row = self._profiled(shaped, name)
            shape = shaped.params[name]
            row |= {"shape": shape, "log_error": _finite(shaped.bse[name] / shape)}
        if shaped.llf > null.llf + 1:
            # The gain may come from another maximum of the rates, which the null can reach too.
            back = fit(with_law(shaped.problem, state, "exponential"), FitSettings())
            if back.llf > null.llf + HIGHER:
                gain, there = back.llf - null.llf, space_of(back.problem).start
                if is_base and beats_fit(likelihood_of(problem, "exact"), there, gain):
                    return {
                        "better": (back.llf, back.params[space_of(problem).free_names].to_dict())
                    }
                null = back
        return {"statistic": max(0.0, 2 * (shaped.llf - null.llf)), **row}

    def _profiled(self, shaped: Estimate, name: str) -> tuple[Estimate, dict[str, Any]]:
        """The fit, or a higher one that the shape's profile leads to, and the shape's limits."""
        if self.alpha is None:
            return shaped, {"remark": ""}
        for _ in range(ROUNDS):
            found = profile(shaped, name, self.alpha, self.job)
            if found.better is None:
                row = found.table.loc[name]
                return shaped, {**row[["lower", "upper"]], "remark": found._remarks()[0]}
            shaped = fitted(found.better)
        return shaped, {"remark": "several maxima"}

    def _corrected(self, shaped: Estimate, name: str, seed: int) -> dict[str, Any]:
        if self.alpha is None:
            return {"remark": ""}
        try:
            correction = correct(shaped, seed=seed)
        except ComputationError as error:
            return {"remark": f"the shape could not be corrected: {error}"}
        if not correction.settled:
            return {"remark": "the shape's correction did not settle"}
        choice = np.array([[free == name for free in correction.values]], dtype=float)
        error_of_log = math.sqrt(correction.uncertainty.covariance(choice)[0, 0])
        if math.isnan(error_of_log):
            return {"remark": "the shape is poorly determined"}
        shape = correction.values[name]
        reach = math.exp(normal_quantile(self.alpha) * error_of_log)
        limits = {"lower": shape / reach, "upper": shape * reach}
        return {"shape": shape, "log_error": error_of_log, **limits, "remark": ""}


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


@dataclass(frozen=True)
class SimulatedNull:
    """The tests against ``law`` through a recorder. With ``shapes``, states get a ``null_shape``.

    Each is a `ScoreTest` of the state's log shape, at 1.
    """

    law: Law
    seed: int
    shapes: bool
    on_replicate: Callable[[int], object]

    def rows(
        self, base: Estimate, correction: Correction | None, states: list[str]
    ) -> dict[str, dict[str, Any]]:
        """Each state's statistic and p-value. ``correction`` is that of ``base``, if known."""
        nulls = {state: with_law(base.problem, state, "exponential") for state in states}
        alike = [state for state in states if nulls[state].mechanism == base.problem.mechanism]
        rows: dict[str, dict[str, Any]] = {}
        for group in [alike] * bool(alike) + [[state] for state in states if state not in alike]:
            try:
                if group is alike:
                    rows |= self._tested(base, correction, group)
                else:
                    rows |= self._tested(fitted(nulls[group[0]]), None, group)
            except ComputationError as error:
                rows |= {state: {"remark": f"not tested: {error}"} for state in group}
        return rows

    def clearer(
        self, problem: Experiment, rows: dict[str, dict[str, Any]]
    ) -> dict[str, dict[str, Any]]:
        """New rows, at a longer dead time, for long states that the recorder's error blurs.

        The choice does not depend on the outcome of either test, so it keeps the level.
        """
        dead_time, names = _longest(problem), layouts_of(problem)[0].states
        lifetimes = np.max([mean_lifetimes(each.chain()) for each in layouts_of(problem)], axis=0)
        blurred = [
            state
            for state, row in rows.items()
            if row.get("inflation", 1) > _BLURRED
            if lifetimes[names.index(state)] > 2 * _CLEARER * dead_time
        ]
        if not blurred or dead_time_obstacle(problem):
            return {}
        try:
            longer = with_longer_dead_times(problem, _CLEARER)
            again = replace(self, shapes=False).rows(fitted(longer), None, blurred)
        except IonchanError:
            return {}
        remark = f"tested at a dead time of {units.format_time(_longest(longer))}"
        return {
            state: {**rows[state], **row, "remark": remark}
            for state, row in again.items()
            if row.get("inflation", math.inf) < rows[state]["inflation"]
        }

    def _tested(
        self, null: Estimate, correction: Correction | None, states: list[str]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        correction = correction or correct(null, seed=self.seed)
        wider = null.problem
        for state in states:
            wider = with_law(wider, state, self.law)
        names = wider.mechanism.free
        unit = np.eye(len(names))
        within = unit[:, [names.index(name) for name in null.problem.mechanism.free]]
        test = ScoreTest(null, correction, wider, within, self.seed, self.on_replicate)
        for state in states:
            try:
                statistic, p = test.along(unit[:, [names.index(f"{state}.shape")]])
            except ComputationError as error:
                yield state, {"remark": f"not tested: {error}"}
                continue
            inflation = test.inflation(unit[names.index(f"{state}.shape")])
            row = {"statistic": statistic, "p": p, "inflation": inflation}
            if self.shapes:
                truth = corrected(null, correction).problem
                row["null_shape"] = self.apparent_shape(truth, state)
            yield state, row

    def apparent_shape(self, truth: Experiment, state: str) -> float:
        """The shape that an uncorrected fit gives to a state that is exponential in ``truth``."""
        wider = with_law(truth, state, self.law)
        replicates = Replicates(truth, wider, "exact", self.seed + 1, self.on_replicate)
        count = min(math.ceil(_SHAPE_LENGTH / replicates.share), _MOST_REPLICATES)
        parameters, position = parameters_of(wider.mechanism), replicates.parameters.start
        try:
            pooled = [one for n in range(count) for one in replicates.observations(position, 0, n)]
            search = Optimiser.of(dwell_likelihood(parameters, pooled, "exact"))
            outcome = search.climb(parameters.start)
        except ComputationError:
            return math.nan
        values = parameters.free_values(outcome.point.position)
        return values[f"{state}.shape"] if outcome.converged else math.nan


def _robustness(
    problem: Experiment, rows: pd.DataFrame, tests: _Tests, alpha: float, unstated: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rejected ``rows`` at longer dead times, and whether the recording may explain each."""
    if obstacle := dead_time_obstacle(problem):
        longer = _no_rows()
        words = dict.fromkeys(rows.index, f"cannot be checked at a longer dead time: {obstacle}")
    else:
        factors = (2.0,) if needs_correction(problem) else (1.5, 2.0, 3.0)
        longer = _longer_table(
            problem, rows, factors, alpha, lambda other: tests.run(fitted(other), None)[1]
        )
        words = dict(_verdicts(longer, alpha))
    words |= dict(_filter_artefacts(problem, rows, tests, unstated))
    return longer, words | dict(_persisting(longer, words, alpha))


def _persisting(
    table: pd.DataFrame, words: dict[str, str], alpha: float
) -> Iterator[tuple[str, str]]:
    """Each supposed artefact that is no smaller at the longest dead time, and words for that."""
    for state, rows in table.dropna(subset=["p", "shape"]).groupby("state", sort=False):
        first, last = rows.iloc[0], rows.iloc[-1]
        grows = abs(math.log(last["shape"])) > abs(math.log(first["shape"]))
        if words[state].startswith(_ARTEFACT) and grows and last["p"] < alpha:
            yield state, f"{_PERSISTS}it is still rejected, with {_described(last)}"


def _filter_artefacts(
    problem: Experiment, rows: pd.DataFrame, tests: _Tests, unstated: bool
) -> Iterator[tuple[str, str]]:
    """Each state to which a filter that was not stated could give its shape, and words for that.

    A filter's effect fades slowly with the dead time, so `_verdicts` can miss it.
    """
    records, tried = list(problem.records), []
    for index, record in enumerate(records):
        if _is_bare(record, unstated) and (
            dead_time := min(vars(record.timing.dead_time).values())
        ):
            with suppress(InputError):  # No amplifier is as slow as a dead time of many ms.
                tried.append(Recorder(_SLOWEST_FILTER / dead_time, _USUAL_NOISE))
                records[index] = replace(record, recorder=tried[-1])
    if not tried or not _holds_exponential(tests.law):
        return
    with tests.job.stage("Trying a filter", unit="dwells") as stage:
        null = SimulatedNull(tests.law, tests.seed, True, stage.update)
        for state, row in rows.iterrows():
            truth = with_law(replace(problem, records=records), state, "exponential")
            shape = null.apparent_shape(truth, state)
            seen = math.log(row["apparent_shape" if needs_correction(problem) else "shape"])
            # The filter must give half the departure, and all that is beyond two errors.
            least = max(0.5, 1 - 2 * row["log_error"] / abs(seen))
            if _SLACK * math.log(shape) / seen > least:
                filter = format_frequency(float(f"{tried[0].filter:.2g}"))
                text = (
                    f"a filter of {filter} would give an exponential state a shape of {shape:.3g}"
                )
                yield state, _ARTEFACT + text


def _longer_table(
    problem: Experiment,
    first: pd.DataFrame,
    factors: tuple[float, ...],
    alpha: float,
    test: Callable[[Experiment], pd.DataFrame],
) -> pd.DataFrame:
    """The rows of ``first``, and those that ``test`` gives with every dead time multiplied.

    ``dead_time_s`` is the longest that acts in any record.
    """
    tables = {1.0: first.assign(dead_time_s=_longest(problem))}
    for factor in factors:
        try:
            longer = with_longer_dead_times(problem, factor)
            if _longest(longer) > list(tables.values())[-1]["dead_time_s"].iloc[0]:
                tables[factor] = test(longer).assign(dead_time_s=_longest(longer))
        except IonchanError:
            break
    table = pd.concat(tables, names=["factor"]).swaplevel().loc[first.index]
    reach = (normal_quantile(alpha) * table["log_error"]).map(math.exp)
    return table.assign(lower=table["shape"] / reach, upper=table["shape"] * reach)


def _verdicts(table: pd.DataFrame, alpha: float) -> Iterator[tuple[str, str]]:
    """Each state, and in words what longer dead times do to its rejection."""
    for state, rows in table.groupby("state", sort=False):
        first, later = rows.iloc[0], rows.iloc[1:].dropna(subset=["p"])
        moved = [row for _, row in later.iterrows() if _has_moved(first, row, alpha)]
        if later.empty:
            yield state, "could not be tested at a longer dead time"
        elif moved:
            text = f"its shape moves from {first['shape']:.3g} to {_described(moved[0])}"
            yield state, _ARTEFACT + text
        elif (later["p"] < alpha).any():
            kept = later[later["p"] < alpha].iloc[-1]
            yield state, f"keeps its shape, and is still rejected, with {_described(kept)}"
        else:
            text = f"the shape is {_described(later.iloc[0])}, too uncertain to tell"
            yield state, f"is not confirmed at a longer dead time: {text}"


def _has_moved(first: pd.Series, later: pd.Series, alpha: float) -> bool:
    """Hausman's (1978) test: the later estimate uses a part of what the first one does."""
    variance = later["log_error"] ** 2
    new = max(variance - first["log_error"] ** 2, _LEAST_NEW_VARIANCE * variance)
    change = abs(math.log(later["shape"] / first["shape"]))
    return bool(change > normal_quantile(alpha / 3) * math.sqrt(new))


def _described(row: pd.Series) -> str:
    shape = "unknown" if math.isnan(row["shape"]) else f"{row['shape']:.3g}"
    return f"{shape} at a dead time of {units.format_time(row['dead_time_s'])}"


def _longest(problem: Experiment) -> float:
    return max(max(r.timing.dead_time.open, r.timing.dead_time.closed) for r in problem.records)
