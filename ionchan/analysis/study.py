"""A simulation study: the bias, spread and coverage of fits to records of a known mechanism."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ionchan.analysis.result import Drawn
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanError, check_whole, suggestion
from ionchan.base.job import Job
from ionchan.base.notices import note, warning
from ionchan.base.parallel import Checkpoint, collect
from ionchan.base.tables import Summary, formatted
from ionchan.experiment.experiment import Experiment, input_files, layouts_of, refuse_currents
from ionchan.experiment.identity import from_format_1, identity
from ionchan.fitting.correction import correct, corrected_for_sampling, needs_correction
from ionchan.fitting.estimate import Estimate, corrected
from ionchan.fitting.fit import FitSettings, fit
from ionchan.model.mechanism import Mechanism, parameters_of
from ionchan.records import DwellLists
from ionchan.records.dead_time import IDEAL
from ionchan.records.values import MAX_INTERVALS
from ionchan.simulation.synthetic import Size, simulated_record, sweep_length

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WAYS = {
    "ignored": "omission ignored",
    "markov": "exact omission, forced Markov",
    "saddlepoint": "saddlepoint method",
    "hybrid": "hybrid method",
    "exact": "exact method",
}
"""The ways of fitting a replicate, and what each is called."""
UNCORRECTED = "uncorrected"
"""The way that comes with "exact" if there is a recorder: that fit before its correction."""
NAMES = {**WAYS, UNCORRECTED: "exact method, recorder ignored"}

_FEWEST_DWELLS = 10
_RULES = note(
    "how-to-read",
    "Each fit starts at the truth. Bias and spread (sd) are over the fits that converged. Coverage "
    "is over all replicates: a fit that failed, or that gave a parameter no interval, counts as "
    "missing the truth. Each +- is one Monte Carlo standard error.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Drawn):
    """How well each way of fitting recovers each parameter that it varies.

    `Problem.study` returns one.

    Attributes
    ----------
    replicates : int
        The number of simulated experiments.
    dwells : int
        The apparent dwells in each record of a replicate.
    seed : int
        The seed of the random numbers.
    table : DataFrame
        Bias, spread and coverage, and the counts of failures, by way and parameter.
    estimates : DataFrame
        Each estimate and its 95% interval, or the reason for its fit's ``failure``.
    """

    replicates: int
    dwells: int
    seed: int
    table: pd.DataFrame
    estimates: pd.DataFrame

    _FIGURE = "study.png"
    _TABLES: ClassVar[dict[str, str]] = {"table": "study.csv", "estimates": "study_estimates.csv"}

    @classmethod
    def of(cls, estimates: pd.DataFrame, **fields: Any) -> Self:
        """A study from its estimates.

        Parameters
        ----------
        estimates : DataFrame
            As the attribute of that name.
        **fields
            The ``title``, ``dwells`` and ``seed``.
        """
        groups = estimates.groupby(["way", "parameter"], sort=False)
        table = pd.DataFrame.from_dict({key: _measures(rows) for key, rows in groups}, "index")
        return cls(
            **fields,
            replicates=len(estimates.index.unique("replicate")),
            table=table.rename_axis(["way", "parameter"]),
            estimates=estimates,
            notes=(_RULES, *_of_recorder(estimates), *_failures(estimates)),
        )

    def figure(self) -> "Figure":
        from ionchan.plots.study import study_figure

        return study_figure(self, NAMES)

    def _methods(self) -> Iterator[str]:
        yield (
            f"Bias and coverage are from {self.replicates:,} replicates, with {self.dwells:,} "
            f"dwells to a record, simulated from known values (seed {self.seed}) and fitted."
        )

    def summary(self) -> Summary:
        facts = {
            "Replicates": f"{self.replicates:,}",
            "Dwells in each record": f"{self.dwells:,}",
            "Seed": str(self.seed),
        }
        tables = {}
        for way, rows in self.table.groupby("way", sort=False):
            shown = {name: _shown(row) for name, row in rows.loc[way].iterrows()}
            heading = f"{way}: {NAMES[way]}; {rows['failed'].iloc[0]} fits failed"
            tables[heading] = formatted(pd.DataFrame.from_dict(shown, "index"))
        return Summary(self.title or "Simulation study", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        return {"replicates": self.replicates, "dwells": self.dwells, "seed": self.seed}


def _measures(rows: pd.DataFrame) -> dict[str, Any]:
    truth, failed = rows["truth"].iloc[0], rows["failure"] != ""
    values = rows["estimate"][~failed]
    count, sd = len(values), values.std()
    coverage = ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean()
    # The variance is a mean of squares, so its error needs no assumption of normality.
    variance_se = ((values - values.mean()) ** 2).sem() if count > 2 else math.nan
    return {
        "unit": rows["unit"].iloc[0],
        "truth": truth,
        "mean": values.mean(),
        "median": values.median(),
        "bias": values.mean() - truth,
        "bias_se": values.sem(),
        "sd": sd,
        "sd_se": variance_se / (2 * sd) if sd > 0 else sd,
        "coverage": coverage,
        "coverage_se": math.sqrt(coverage * (1 - coverage) / len(rows)),
        "replicates": len(rows),
        "failed": int(failed.sum()),
        "no_interval": int((~failed & rows[["lower", "upper"]].isna().any(axis=1)).sum()),
    }


def _of_recorder(estimates: pd.DataFrame) -> Iterator[str]:
    if UNCORRECTED in estimates.index.unique("way"):
        yield note(
            "recorder",
            "Records go through their recorders, and only the way 'exact' corrects for that.",
        )


def _failures(estimates: pd.DataFrame) -> Iterator[str]:
    for way, rows in estimates.groupby("way", sort=False):
        reasons = rows["failure"].groupby("replicate").first()
        if len(failed := reasons[reasons != ""]):
            yield (
                warning(
                    "fits-failed",
                    f"{len(failed)} of {len(reasons)} '{way}' fits failed, so that way's bias and "
                    f"spread may flatter it. In replicate {failed.index[0]}: {failed.iloc[0]}",
                    way,
                )
            )


def _shown(row: pd.Series) -> dict[str, Any]:
    """One parameter's measures as percentages of its truth, unless that is zero."""

    def text(name: str, scale: float, sign: str = "", unit: str = "%") -> str:
        value, error = row[name] * scale, row[f"{name}_se"] * scale
        if np.isnan(value):
            return "-"
        style = ".1f" if abs(value) < 1e4 else ".2g"
        return f"{value:{sign}{style}}{unit}" + ("" if np.isnan(error) else f" +- {error:{style}}")

    scale, unit = (100 / abs(row["truth"]), "%") if row["truth"] else (1.0, f" {row['unit']}")
    return {
        "truth": row["truth"],
        "unit": row["unit"],
        "bias": text("bias", scale, "+", unit),
        "sd": text("sd", scale, "", unit),
        "95% coverage": text("coverage", 100),
        "no interval": row["no_interval"],
    }


@dataclass(frozen=True)
class Replicate:
    """The task of simulating every record of ``truth`` once, and fitting them in each way."""

    truth: Experiment
    unordered: tuple[bool, ...]
    """Which records are lists of dwells with no order, as their replicates must be too."""
    lengths: tuple[float | None, ...]
    """The length of each record's sweeps, if it has any."""
    dwells: int
    ways: tuple[str, ...]

    def __call__(self, index: int, rng: np.random.Generator) -> dict[str, Any]:
        records = []
        for number, record in enumerate(self.truth.records):
            size = Size(self.dwells, duration=self.lengths[number])
            data = simulated_record(layouts_of(self.truth)[number].chain(), record, size, rng)
            lists = DwellLists(data.duration[data.is_open], data.duration[~data.is_open])
            records.append(record.replicate(lists if self.unordered[number] else data))
        simulated, seed = Experiment(self.truth.mechanism, records), int(rng.integers(2**32))
        return {name: found for way in self.ways for name, found in _refit(simulated, way, seed)}


def study(
    problem: Experiment,
    replicates: int,
    dwells: int,
    ways: Iterable[str],
    seed: int,
    checkpoint: str | Path | None,
    job: Job,
) -> Study:
    """See `Problem.study`."""
    refuse_currents(problem, "a study")
    check_whole("replicates", replicates, 2, 10**6)
    check_whole("dwells", dwells, _FEWEST_DWELLS, MAX_INTERVALS)
    check_whole("seed", seed, 0, 2**63)
    if not problem.mechanism.free:
        raise InputError("every parameter is fixed, so there is nothing to fit. Free at least one.")
    records, notes = [record.replicate() for record in problem.records], []
    if any(record.timing.sampling for record in records) and _predates_sampling(checkpoint):
        records = [record.with_data(None) for record in problem.records]
        text = (
            "Warning: the checkpoint's replicates were not sampled as the records are, so neither "
            "are the rest. Climb afresh to see what the sampling does."
        )
        notes.append(warning("checkpoint-not-sampled", text))
    task = Replicate(
        Experiment(problem.mechanism, records),
        tuple(isinstance(record.data, DwellLists | tuple) for record in problem.records),
        tuple(sweep_length(record, None) if record.start else None for record in problem.records),
        int(dwells),
        _checked_ways(ways),
    )
    saved = None
    if checkpoint is not None:
        files.refuse_overwrite(Path(checkpoint), input_files(problem))
        migrate = partial(from_format_1, mechanism=problem.mechanism)
        saved = Checkpoint(Path(checkpoint), _identity(task), migrate)
    results = collect(task, replicates, job, "Replicates", seed=seed, checkpoint=saved)
    tables = Study.of(
        _estimates(problem.mechanism, [way for way in NAMES if way in results[0]], results),
        title=problem.title,
        dwells=task.dwells,
        seed=int(seed),
        _inputs=tuple(input_files(problem)),
    )
    return replace(tables, notes=(*notes, *tables.notes))


def _predates_sampling(checkpoint: str | Path | None) -> bool:
    if checkpoint is None or not Path(checkpoint).is_file():
        return False
    with files.reading(Path(checkpoint)), Path(checkpoint).open("rb") as stream:
        return b'"format_version": 1,' in stream.read(100)


def _checked_ways(ways: Iterable[str]) -> tuple[str, ...]:
    given = [ways] if isinstance(ways, str) else list(ways)
    for way in given or [""]:
        if way not in WAYS:
            raise InputError(
                f"there is no way of fitting called '{way}'. {suggestion(str(way), WAYS)}"
            )
    return tuple(way for way in WAYS if way in given)


def _identity(task: Replicate) -> dict[str, Any]:
    """All that a replicate depends on but the seed. So a finished study can be extended."""
    return {
        **identity(task.truth.mechanism, task.truth.records),
        "unordered": list(task.unordered),
        **({"lengths": list(task.lengths)} if any(task.lengths) else {}),
        "dwells": task.dwells,
        "ways": list(task.ways),
    }


def _fitted_mechanism(truth: Mechanism, way: str) -> Mechanism:
    return truth.markov() if way == "markov" else truth


def _refit(simulated: Experiment, way: str, seed: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """What the fit that a user would run finds, under the name of each way that it serves."""
    records = simulated.records
    if way == "ignored":
        records = [replace(record, dead_time=IDEAL) for record in records]
    problem = Experiment(_fitted_mechanism(simulated.mechanism, way), records)
    plain = _attempt(
        lambda: fit(problem, FitSettings("exact" if way in ("ignored", "markov") else way))
    )
    if way != "exact":
        yield way, _found(plain)
    elif not needs_correction(problem):
        yield way, _found(plain if isinstance(plain, str) else corrected_for_sampling(plain, seed))
    elif isinstance(plain, Estimate) and plain.converged:
        yield way, _found(_attempt(lambda: corrected(plain, correct(plain, seed=seed))))
        yield UNCORRECTED, _found(plain)
    else:
        yield from ((name, _found(plain)) for name in (way, UNCORRECTED))


def _attempt(fit: Callable[[], Estimate]) -> Estimate | str:
    try:
        return fit()
    except (IonchanError, np.linalg.LinAlgError) as error:
        return str(error)


def _found(result: Estimate | str) -> dict[str, Any]:
    """Each parameter's estimate and 95% interval, or why there are none."""
    if isinstance(result, str):
        return {"failure": result, "estimates": {}}
    if not result.converged:
        return {"failure": result.message, "estimates": {}}
    rows = pd.concat([result.params, result.conf_int()], axis=1).iterrows()
    estimates = {name: [x if math.isfinite(x) else None for x in row] for name, row in rows}
    return {"failure": "", "estimates": estimates}


def _estimates(truth: Mechanism, ways: list[str], results: list[dict[str, Any]]) -> pd.DataFrame:
    """One row for each way, parameter that it varies, and replicate, failed or not."""
    rows = []
    for way in ways:
        parameters = parameters_of(_fitted_mechanism(truth, way))
        for i in np.flatnonzero(parameters.jacobian.any(axis=1)):
            name, unit = parameters.names[i], parameters.units[i]
            for number, result in enumerate(results, start=1):
                found = result[way]["estimates"].get(name, [None] * 3)
                failure = result[way]["failure"]
                rows.append((way, name, number, unit, truth.values[name], *found, failure))
    index, numbers = ["way", "parameter", "replicate"], ["truth", "estimate", "lower", "upper"]
    table = pd.DataFrame(rows, columns=[*index, "unit", *numbers, "failure"])
    return table.astype(dict.fromkeys(numbers, float)).set_index(index)
