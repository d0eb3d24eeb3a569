"""The parametric bootstrap: the fit repeated on records simulated from its own mechanism."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.result import Drawn
from ionchan.base import files
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, IonchanError, check_whole
from ionchan.base.job import Job
from ionchan.base.notices import note, warning
from ionchan.base.parallel import Checkpoint, collect
from ionchan.base.tables import Summary, formatted, percent
from ionchan.experiment.experiment import (
    Experiment,
    input_files,
    layouts_of,
    refuse_currents,
    space_of,
)
from ionchan.experiment.identity import from_format_1, identity
from ionchan.fitting.correction import correct, needs_correction
from ionchan.fitting.derived import derived_quantities, logs_at, normal_quantile
from ionchan.fitting.estimate import Estimate, corrected, uncertainty_of
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.optimiser import Optimiser
from ionchan.fitting.storage import maximum_of
from ionchan.likelihood.design import Design
from ionchan.likelihood.joint import Likelihood, designs_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_IN_A_TAIL = 5
_RECORDED = note("recorder", "Each sample went through the recorder, and was corrected for it.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Drawn):
    """The spread of the estimates, and of derived quantities, over simulated experiments.

    `FitResult.bootstrap` returns one.

    Attributes
    ----------
    alpha : float
        The chance that an interval misses, or the level of a test.
    seed : int
        The seed of the random numbers.
    table : DataFrame
        Each estimate, with the bias, standard deviation and percentile interval of its samples.
        They are NaN for one that the fit found poorly determined.
    estimates : DataFrame
        A row for each sample whose fit converged, by its number.
    failures : dict[int, str]
        Why each other sample failed, by its number.
    """

    alpha: float
    seed: int
    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: dict[int, str]

    _FIGURE = "bootstrap.png"
    _TABLES: ClassVar[dict[str, str]] = {
        "table": "bootstrap.csv",
        "estimates": "bootstrap_estimates.csv",
    }

    @property
    def samples(self) -> int:
        """How many were simulated, whether or not their fits failed."""
        return len(self.estimates) + len(self.failures)

    def figure(self) -> "Figure":
        from ionchan.plots.inference import bootstrap_figure

        return bootstrap_figure(self.table, self.estimates, self.alpha)

    def _methods(self) -> Iterator[str]:
        yield (
            f"Errors and {percent(self.alpha)} intervals are from a parametric bootstrap: "
            f"{self.samples:,} sets of records like the real ones were simulated from the fit "
            f"(seed {self.seed}), and {len(self.estimates):,} of them could be fitted."
        )

    def summary(self) -> Summary:
        facts = {
            name.capitalize(): str(self._facts()[name]) for name in ("samples", "failed", "seed")
        }
        heading = f"Parametric bootstrap, with {percent(self.alpha)} percentile intervals"
        tables = {heading: formatted(self.table).rename_axis(None)}
        return Summary(self.title or "Bootstrap", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        counts = {"samples": self.samples, "failed": len(self.failures)}
        return {"alpha": self.alpha, "seed": self.seed, **counts}


_Refit = Callable[[np.random.Generator], Floats]
"""Simulates the data once, and gives all the coordinates of their fit."""


def refit_simulated(truth: Likelihood, information: Floats, rng: np.random.Generator) -> Floats:
    """All the coordinates of a fit, from the truth, to data that its terms simulate."""
    outcome = Optimiser.of(truth.simulate(rng)).run(truth.parameters.start, information)
    if not outcome.converged:
        raise ComputationError(outcome.message)
    return truth.parameters.complete(outcome.point.position)


def _refit_recorded(
    truth: Experiment, designs: list[Design], method: str, rng: np.random.Generator
) -> Floats:
    """As `refit_simulated`, with the correction for the recorder made afresh."""
    pairs = zip(designs, layouts_of(truth), strict=True)
    records = [design.simulated(layout.chain(), rng) for design, layout in pairs]
    result = fit(Experiment(truth.mechanism, records), FitSettings(method))
    if result.converged:
        result = corrected(result, correct(result, seed=int(rng.integers(2**32))))
    if not result.converged:
        raise ComputationError(result.message)
    return space_of(result.problem).coordinates()


def bootstrap(
    result: Estimate,
    samples: int,
    alpha: float,
    seed: int,
    checkpoint: str | Path | None,
    job: Job,
) -> Bootstrap:
    """See `FitResult.bootstrap`."""
    normal_quantile(alpha)
    check_whole("samples", samples, 2)
    if not result.df_model:
        raise InputError("every parameter is fixed, so none has an error. Free one, and fit again.")
    problem, maximum = result.problem, maximum_of(result)
    designs, parameters = designs_of(problem), space_of(problem)
    truth = Experiment(
        problem.mechanism, [design.conditions for design in designs], currents=problem.currents
    )
    derived, saved = derived_quantities(truth), None
    refit: _Refit = partial(
        refit_simulated, maximum.likelihood, uncertainty_of(maximum).information
    )
    if needs_correction(problem):
        refuse_currents(problem, "a bootstrap through a recorder")
        refit = partial(_refit_recorded, truth, designs, result.method)

    def task(_: int, rng: np.random.Generator) -> dict[str, Any]:
        try:
            coordinates = refit(rng)
            implied = np.exp(logs_at(derived, coordinates))
        except IonchanError as error:
            return {"failure": str(error)}
        return {"values": [*parameters.to_values(coordinates), *implied]}

    if checkpoint is not None:
        sizes = f"[{', '.join(design.identity() for design in designs)}]"
        sizes += "".join(current.checksum for current in result.currents)
        run = {
            **identity(truth.mechanism, truth.records, truth.currents),
            "lengths": hashlib.sha256(sizes.encode()).hexdigest(),
            "method": result.method,
            "derived": [quantity.name for quantity in derived],
        }
        saved = Checkpoint(Path(checkpoint), run, partial(from_format_1, mechanism=truth.mechanism))
        files.refuse_overwrite(saved.path, input_files(problem))
    outcomes = collect(task, samples, job, "Samples", seed=seed, checkpoint=saved)

    failures = {n: o["failure"] for n, o in enumerate(outcomes, start=1) if "failure" in o}
    rows = {n: o["values"] for n, o in enumerate(outcomes, start=1) if "values" in o}
    if len(rows) < 2:
        raise ComputationError(f"{_failures(failures, samples)} Too few are left for an error.")
    fitted = pd.concat([result.table(), result.derived()])
    varies = np.append(parameters.jacobian.any(axis=1), result.derived()["status"] != "fixed")
    estimates = pd.DataFrame.from_dict(rows, "index", float, fitted.index).loc[:, varies]
    table = _table(fitted[varies], estimates, alpha)
    return Bootstrap(
        title=problem.title,
        notes=(*_notes(table, failures, samples, alpha), *[_RECORDED] * needs_correction(problem)),
        alpha=alpha,
        seed=int(seed),
        table=table,
        estimates=estimates.rename_axis("sample"),
        failures=failures,
        _inputs=tuple(input_files(problem)),
    )


def _table(fitted: pd.DataFrame, estimates: pd.DataFrame, alpha: float) -> pd.DataFrame:
    spread = pd.DataFrame(
        {
            "bias": estimates.mean() - fitted["value"],
            "se": estimates.std(),
            "lower": estimates.quantile(alpha / 2),
            "upper": estimates.quantile(1 - alpha / 2),
        }
    )
    # Along a flat direction each search stays near its start, which would pass for precision.
    poor = fitted["se"].isna()
    spread[poor] = np.nan
    table = pd.concat([fitted["value"], spread, fitted["unit"]], axis=1)
    missing = estimates.isna().sum().map(lambda n: f"undefined in {n} samples" if n else "")
    return table.assign(remark=missing.mask(poor, fitted["status"])).rename_axis("quantity")


def _failures(failures: dict[int, str], samples: int) -> str:
    reason = Counter(failures.values()).most_common(1)[0][0].rstrip(".")
    return f"{len(failures)} of {samples} samples could not be fitted (most often: {reason})."


def _notes(
    table: pd.DataFrame, failures: dict[int, str], samples: int, alpha: float
) -> Iterator[str]:
    if failures:
        yield (
            warning(
                "samples-failed",
                f"Warning: {_failures(failures, samples)} They are left out, and are likely to be "
                "the extreme ones, so the intervals may be too narrow.",
            )
        )
    if samples < (enough := round(2 * _FEWEST_IN_A_TAIL / alpha)):
        yield warning(
            "few-samples",
            f"Warning: with fewer than {enough} samples, the limits are rough and too narrow.",
        )
    # The mean of the samples has an error of its own, of se / √samples.
    biased = table.index[table["bias"].abs() > table["se"] * (0.5 + 3 / np.sqrt(samples))]
    if len(biased):
        yield (
            warning(
                "biased",
                "Warning: the bias exceeds half the error for "
                f"{', '.join(biased[:8])}{' and more' * (len(biased) > 8)}. A percentile interval "
                "is shifted the same way, so do not rely on it. Records may be too short, or cut "
                "at t_crit without CHS vectors.",
                *biased,
            )
        )
    if table["se"].isna().any():
        yield (
            note(
                "poorly-determined",
                "The bootstrap gives no valid error for what is on a bound or poorly determined. "
                "A profile can give its limits.",
            )
        )
    yield note(
        "assumes-mechanism",
        "The samples come from the fitted mechanism, so these errors assume that it is right.",
    )
