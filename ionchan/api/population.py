"""Conclusions across patches."""

import json
from contextlib import nullcontext
from pathlib import Path

from ionchan.analysis.population.result import Population, fit_population
from ionchan.analysis.population.result import population_json as population_json
from ionchan.api.problem import Problem, load
from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.base.job import Job, running
from ionchan.base.notices import warn
from ionchan.experiment.experiment import input_files
from ionchan.fitting.storage import RESULT
from ionchan.report import REPORT as REPORT

_CHECKPOINT, _RESULT = "population_checkpoint.jsonl", "population.json"


def population(
    problem: Problem | str | Path,
    out: str | Path | None = None,
    *,
    alpha: float = 0.05,
    celsius: float = 22.0,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    job: Job | None = None,
) -> Population:
    """Estimate each cohort's mean parameters and compare cohorts, allowing patches to differ.

    Parameters
    ----------
    problem : Problem or path
        Or its spec. The records name their ``patch`` and ``cohort``. The first cohort is the
        reference, and a patch that is in several is compared with itself.
    out : path, optional
        A folder for the tables, figures and report. Each patch's work is kept there as it ends,
        so the same call resumes a stopped run, and one with more patches reuses it.
    alpha : float
        The chance that an interval misses: 0.05 gives 95% intervals.
    celsius : float
        The temperature in °C, for ΔΔG.
    seed, jobs, scheduler, progress, job
        As in `Problem.fit`.

    Returns
    -------
    Population

    Examples
    --------
    >>> truths = [small.with_values({"alpha": alpha}) for alpha in (800, 1000, 1250)]
    >>> records = [Record(truth.simulate(4000, seed=1), dead_time="50 us") for truth in truths]
    >>> found = ionchan.population(Problem(small.mechanism, records))
    >>> float(found.cohorts.loc[("all", "alpha"), "spread"].round(1))
    0.2
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    folder = None if out is None else Path(out)
    if folder is not None:
        if (folder / RESULT).exists():
            raise InputError(f"{folder}: holds a fit, whose report would be lost. Choose another.")
        for name in (REPORT, _RESULT):
            files.refuse_overwrite(folder / name, input_files(problem))
    with files.locked(folder) if folder else nullcontext():
        with running(job, progress, jobs, scheduler) as job:
            checkpoint = folder and folder / _CHECKPOINT
            found = fit_population(problem, alpha, celsius, seed, checkpoint, job)
        warn(*found.warnings)
        if folder:
            from ionchan.report.population import save_population

            files.write_text(folder / _RESULT, json.dumps(population_json(found), indent=2))
            save_population(found, folder)
    return found
