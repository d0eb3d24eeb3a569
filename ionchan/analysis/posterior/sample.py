"""From a fit to its posterior. This module needs the packages of the extra ``bayes``."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd

from ionchan.analysis.posterior.chains import DEEPEST_TREE, LEG, Draws, Plan, joined, legs
from ionchan.analysis.posterior.priors import Prior
from ionchan.analysis.posterior.tables import PosteriorTables, doubts
from ionchan.base.errors import InputError, check_whole
from ionchan.base.progress import progress_bar
from ionchan.experiment.experiment import input_files
from ionchan.fitting.better import better_note
from ionchan.fitting.derived import normal_quantile
from ionchan.fitting.estimate import Estimate
from ionchan.fitting.identifiability import deficiency
from ionchan.fitting.starts import HIGHER
from ionchan.fitting.storage import check_maximum
from ionchan.model.mechanism import parameters_of
from ionchan.omission.methods import method_named

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

_STATISTICS = ["lp", "energy", "diverging", "n_steps", "step_size", "acceptance_rate", "failed"]
_RIVAL = 10.0
"""Another maximum within this of the best log-likelihood could hold a share of the posterior."""


def sample(
    result: Estimate,
    plan: Plan,
    priors: Mapping[str, tuple[float, float]],
    alpha: float,
    progress: bool | None,
) -> tuple[PosteriorTables, bool]:
    """The posterior, and whether it is whole. After Ctrl-C it holds the draws made by then."""
    _check(result, plan, alpha)
    parameters = parameters_of(result.problem.mechanism)
    prior = Prior.of(parameters, priors)
    run = legs(result.problem, prior, check_maximum(result).information, plan)
    kept: list[Draws] = []
    total = plan.warmup_legs * LEG + plan.draws
    try:
        with closing(run), progress_bar("Warm-up", total, progress) as bar:
            for number, draws in enumerate(run, start=1):
                if number > plan.warmup_legs:
                    kept.append(draws)
                if number == plan.warmup_legs:
                    bar.set_description("Draws", refresh=False)
                bar.update(draws["lp"].shape[1])
    except KeyboardInterrupt:
        if not kept:
            raise
    draws = joined(kept)
    posterior, made = _tables(result, prior, draws, plan, alpha), draws["lp"].shape[1]
    faults = [*doubts(posterior, 2**DEEPEST_TREE - 1), *_doubts_of_the_fit(result, posterior)]
    positions = draws["position"].reshape(-1, result.df_model)
    gains = draws["lp"].ravel() - [prior.at(p).log for p in positions] - result.llf
    if gains.max() > HIGHER:
        values = parameters.free_values(prior.to_free(positions[gains.argmax()]))
        posterior = replace(posterior, better=result.problem.with_values(values))
        faults.append(better_note(gains.max(), "the sampler"))
    if made < plan.draws:
        faults.insert(0, f"sampling was interrupted after {made} of {plan.draws} draws.")
    notes = [f"Warning: {fault}" for fault in faults]
    notes.append("These limits assume that the mechanism is right.")
    return replace(posterior, notes=tuple(notes)), made == plan.draws


def _check(result: Estimate, plan: Plan, alpha: float) -> None:
    normal_quantile(alpha)
    for name, least in (("draws", 4), ("chains", 2), ("warmup", 2 * LEG), ("seed", 0)):
        check_whole(name, getattr(plan, name), least)
    if not (isinstance(plan.acceptance, float) and 0.5 <= plan.acceptance < 1):
        raise InputError(f"target_accept is {plan.acceptance!r}. Give 0.5 or more, but below 1.")
    if not result.df_model:
        raise InputError("every parameter is fixed, so there is nothing to draw. Free one.")
    if not method_named(result.method).exact:
        raise InputError(
            f"this fit used the method '{result.method}', whose bias a posterior would inherit. "
            "Fit again with the default method."
        )
    for number, record in enumerate(result.problem.records, start=1):
        if record.recorder is not None:
            raise InputError(
                f"record {number} has a recorder. The fit corrects for that by simulation, which "
                "gives no likelihood to sample, and the uncorrected posterior would be biased. "
                "Use the fit's own corrected intervals. Or set a dead time long enough for the "
                "filter and noise not to matter, remove `recorder`, and fit again."
            )


def _tables(
    result: Estimate, prior: Prior, draws: Draws, plan: Plan, alpha: float
) -> PosteriorTables:
    parameters, derived = parameters_of(result.problem.mechanism), result.derived()
    units = pd.concat([pd.Series(parameters.units, parameters.names), derived["unit"]])
    varies = np.append(parameters.jacobian.any(axis=1), derived["status"] != "fixed")
    values, units = draws["values"][..., varies], units[varies]
    index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
    frame = pd.DataFrame(values.reshape(len(index), -1), index, units.index)
    table = frame.quantile([0.5, alpha / 2, 1 - alpha / 2]).set_axis(["median", "lower", "upper"]).T
    diagnostics = [_diagnostics(values[..., column]) for column in range(len(units))]
    table[["r_hat", "ess", "ess_tail"]] = np.array(diagnostics)
    table["unit"] = units
    count = int(varies[: len(parameters.names)].sum())
    priors = pd.DataFrame(prior.ranges, parameters.free_names, ["lower", "upper"])
    priors["source"] = np.where(prior.stated, "stated", "default")
    priors["variance left"] = prior.to_free(draws["position"]).var(axis=(0, 1)) / prior.spread**2
    return PosteriorTables(
        title=result.problem.title,
        notes=(),
        alpha=alpha,
        seed=int(plan.seed),
        table=table[:count].rename_axis("parameter"),
        derived=table[count:].rename_axis("quantity"),
        priors=priors.rename_axis("parameter"),
        draws=frame,
        statistics=pd.DataFrame({key: draws[key].ravel() for key in _STATISTICS}, index),
        _inputs=tuple(input_files(result.problem)),
    )


def _diagnostics(values: np.ndarray) -> list[float]:
    """R-hat and the bulk and tail effective sizes, of values shaped (chain, draw)."""
    if not np.isfinite(values).all():
        return [np.nan] * 3
    with np.errstate(all="ignore"):
        tail = arviz.ess(values, method="tail", prob=(0.05, 0.95))
        return [float(arviz.rhat(values)), float(arviz.ess(values)), float(tail)]


def _doubts_of_the_fit(result: Estimate, posterior: PosteriorTables) -> Iterator[str]:
    if (lost := deficiency(result.problem)).count:
        yield (
            f"no data could determine {', '.join(lost.names)} in this mechanism. "
            "Their limits rest on the priors."
        )
    maxima = result.maxima
    rivals = maxima[maxima["loglik"] > result.llf - _RIVAL]
    draws = posterior.draws[posterior.priors.index]
    unvisited = (rivals[draws.columns] < draws.min()) | (rivals[draws.columns] > draws.max())
    if (missed := rivals["loglik"][unvisited.any(axis=1)]).size and len(rivals) > 1:
        yield (
            f"the fit found another maximum, {max(result.llf - missed.max(), 0):.1f} below the "
            "best, that the chains never visited. These limits hold only if it can be ruled out."
        )
    if len(undefined := posterior.draws.columns[posterior.draws.isna().any()]):
        yield f"some draws have no {', '.join(undefined)}. Its limits are those of the other draws."
