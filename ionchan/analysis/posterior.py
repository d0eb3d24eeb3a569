"""The posterior distribution of a fit's parameters, with its diagnostics and warnings."""

import importlib.util
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.result import Drawn, flagged
from ionchan.analysis.sampler import (
    DEEPEST_TREE,
    Draws,
    LogPosterior,
    Prior,
    SamplerSettings,
    draw_batches,
)
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.base.job import Cancelled, Job
from ionchan.base.notices import as_notice, note, warning
from ionchan.base.tables import Summary, formatted, percent
from ionchan.experiment.experiment import Experiment, input_files
from ionchan.fitting.corrected_likelihood import APPROXIMATE, corrected_maximum
from ionchan.fitting.derived import Derived, derived_quantities, normal_quantile
from ionchan.fitting.estimate import Estimate, Maximum, better_note, is_corrected, uncertainty_of
from ionchan.fitting.fast_solution import beats_fit
from ionchan.fitting.identifiability import deficiency
from ionchan.fitting.multistart import distinct_maxima
from ionchan.model.parameters import ParameterSpace
from ionchan.omission.methods import method_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _NETCDF, _PAIRS = "posterior_draws.csv", "posterior.nc", "posterior_pairs.png"
_STATISTICS = ["lp", "energy", "diverging", "n_steps", "step_size", "acceptance_rate", "failed"]
_RIVAL = 10.0
"""Another maximum within this of the best log-likelihood could hold a share of the posterior."""
_ASSUMED = note("assumes-mechanism", "These limits assume that the mechanism is right.")
_WORST_R_HAT = 1.01
_ENOUGH_TO_A_CHAIN = 100
"""With fewer effective draws, R-hat itself is not to be trusted (Vehtari et al. 2021)."""
_REPEATS, _LEANS = 0.5, 0.1
"""Ratios of the posterior's variance to the prior's."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Drawn):
    """Draws from the posterior, and their summary. All values are in SI units.

    `FitResult.sample` returns one.

    Attributes
    ----------
    alpha : float
        The chance that an interval misses, or the level of a test.
    seed : int
        The seed of the random numbers.
    table : DataFrame
        The median, limits, R-hat, and bulk and tail effective sample sizes of each parameter.
    derived : DataFrame
        The same for equilibrium constants, mean lifetimes and EC50s.
    priors : DataFrame
        Each free parameter's prior, as its central 95%, and the share of its variance left.
    draws : DataFrame
        A row for each chain and draw, and a column for each row of `table` and `derived`.
    statistics : DataFrame
        The sampler's own numbers for each chain and draw, under ArviZ's names. ``failed`` counts
        the points tried at which the likelihood could not be computed.
    better : Problem or None
        The best draw, if its likelihood is above the fit's.
    """

    alpha: float
    seed: int
    table: pd.DataFrame
    derived: pd.DataFrame
    priors: pd.DataFrame
    draws: pd.DataFrame
    statistics: pd.DataFrame
    better: Experiment | None = None

    _FIGURE = "posterior_traces.png"
    _TABLES: ClassVar[dict[str, str]] = {
        "table": "posterior.csv",
        "derived": "posterior_derived.csv",
        "priors": "priors.csv",
    }

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self.draws.index.unique("chain"))

    @property
    def divergences(self) -> int:
        """How many draws came from a trajectory that broke down."""
        return int(self.statistics["diverging"].sum())

    @property
    def failures(self) -> int:
        """How many points could not be computed after the warm-up, and so had zero density."""
        return int(self.statistics["failed"].sum())

    def figure(self) -> "Figure":
        from ionchan.plots.inference import trace_figure

        return trace_figure(self)

    def pair_figure(self) -> "Figure":
        """Pairs of free parameters: all, or the eight that are most strongly correlated."""
        from ionchan.plots.inference import pair_figure

        return pair_figure(self)

    def save(self, folder: str | Path) -> None:
        """Write the tables, both figures, and the draws as CSV and as netCDF for ArviZ.

        Parameters
        ----------
        folder : str or Path
            Where to write.
        """
        for name in (_DRAWS, _NETCDF, _PAIRS):
            files.refuse_overwrite(Path(folder, name), self._inputs)
        files.write_table(Path(folder, _DRAWS), self.draws)
        with files.replacing(Path(folder, _NETCDF)) as scratch:
            _write_group(self.draws, scratch, "posterior", "w")
            _write_group(self.statistics, scratch, "sample_stats", "a")
        super().save(folder)

    def _methods(self) -> Iterator[str]:
        yield (
            f"The posterior was sampled by the no-U-turn sampler, in {self.chains} chains with "
            f"{len(self.draws):,} draws in all (seed {self.seed}) and {self.divergences} "
            "divergences. Convergence was judged by R-hat and the effective sample size (Vehtari "
            f"et al. 2021). Intervals are central {percent(self.alpha)} ones."
        )

    def _figures(self) -> dict[str, "Figure"]:
        return {self._FIGURE: self.figure(), _PAIRS: self.pair_figure()}

    def summary(self) -> Summary:
        facts = {
            "Draws": f"{len(self.draws) // self.chains} in each of {self.chains} chains",
            "Divergences": str(self.divergences),
            "Points not computed": str(self.failures),
            "Seed": str(self.seed),
        }
        tables = {f"Posterior medians and {percent(self.alpha)} limits": _readable(self.table)}
        if len(self.derived):
            tables["Derived quantities"] = _readable(self.derived)
        tables["Priors (central 95%)"] = formatted(self.priors).rename_axis(None)
        return Summary(self.title or "Posterior", facts, tables, self.notes)

    def _facts(self) -> dict[str, Any]:
        columns = ["median", "lower", "upper", "r_hat", "ess"]
        parameters = {
            name: {key: value if math.isfinite(value) else None for key, value in row.items()}
            for name, row in self.table[columns].to_dict("index").items()
        }
        return {
            "alpha": self.alpha,
            "seed": self.seed,
            "chains": self.chains,
            "draws": len(self.draws) // self.chains,
            "divergences": self.divergences,
            "failures": self.failures,
            "parameters": parameters,
        }


def _write_group(table: pd.DataFrame, path: Path, group: str, mode: str) -> None:
    """netCDF keeps the slash for its groups, and the names of the two dimensions."""
    names = {n: n.replace("/", " over ") + "_" * (n in table.index.names) for n in table.columns}
    table.rename(columns=names).to_xarray().to_netcdf(path, mode, group=group, engine="h5netcdf")


class SamplingInterrupted(Cancelled):
    """`FitResult.sample` was cancelled. ``posterior`` holds the draws made by then."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.posterior = posterior


def require_bayes() -> None:
    """Raise unless the packages that sampling needs are installed."""
    packages = ("mici", "arviz", "xarray", "h5netcdf", "h5py")
    if missing := [name for name in packages if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"sampling needs {', '.join(missing)}. Install ionchan with its extra 'bayes': "
            'in its folder, pip install ".[bayes]"'
        )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    texts = {"r_hat": "{:.3f}", "ess": "{:.0f}", "ess_tail": "{:.0f}"}
    columns = {name: table[name].map(text.format, "ignore") for name, text in texts.items()}
    return formatted(table.assign(**columns)).rename_axis(None)


def _sampler_warnings(posterior: Posterior) -> Iterator[str]:
    """The warnings that the draws call for."""
    table, priors, total = posterior.table, posterior.priors, len(posterior.draws)
    if posterior.divergences:
        yield (
            warning(
                "divergences",
                f"{posterior.divergences} of {total} draws ended in a divergence, so part of the "
                "posterior may have been missed. Raise the target acceptance to 0.95, or give "
                "priors to the parameters that the data leave open.",
            )
        )
    if posterior.failures:
        yield (
            warning(
                "points-not-computed",
                f"the likelihood could not be computed at {posterior.failures} of the "
                f"{posterior.statistics['n_steps'].sum()} points tried. They were given zero "
                "density, which may cut off a tail. Give priors or bounds that keep the "
                "parameters plausible.",
            )
        )
    if len(apart := table.index[~(table["r_hat"] <= _WORST_R_HAT)]):
        yield (
            warning(
                "chains-disagree",
                f"the chains disagree (R-hat is above {_WORST_R_HAT}) on {_listed(apart)}. "
                "Do not use these limits yet: take more draws, and look at the traces.",
                *apart,
            )
        )
    enough = _ENOUGH_TO_A_CHAIN * posterior.chains
    if len(few := table.index[~(table[["ess", "ess_tail"]].min(axis=1) >= enough)]):
        yield (
            warning(
                "few-effective-draws",
                f"there are fewer than {enough} effective draws of {_listed(few)}, so those limits "
                "are rough. Take more draws.",
                *few,
            )
        )
    if (posterior.statistics["n_steps"] >= 2**DEEPEST_TREE - 1).mean() > 0.1:
        yield (
            warning(
                "long-trajectories",
                "many trajectories reached their greatest length, which marks a long, curved "
                "ridge. Fix one of the parameters that the data do not determine.",
            )
        )
    share = priors["variance left"]
    if len(repeated := priors.index[share > _REPEATS]):
        yield (
            warning(
                "repeats-prior",
                f"the posterior of {_listed(repeated)} does little more than repeat its prior. "
                "Those limits say what was assumed, and not what the data show.",
                *repeated,
            )
        )
    if len(leaning := priors.index[(share > _LEANS) & (share <= _REPEATS)]):
        yield (
            warning(
                "depends-on-prior",
                f"the limits of {_listed(leaning)} depend partly on the prior. "
                "Try another prior before you report them.",
                *leaning,
            )
        )
    median = table["median"][priors.index]
    outside = (median < priors["lower"]) | (median > priors["upper"])
    if len(against := priors.index[outside & (priors["source"] == "stated")]):
        yield (
            warning(
                "conflicts-with-prior",
                f"the posterior of {_listed(against)} lies outside the range of its prior, which "
                "therefore pulls against the data. Check that prior, and its units.",
                *against,
            )
        )


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:8]) + " and more" * (len(names) > 8)


def sample(
    result: Estimate,
    settings: SamplerSettings,
    priors: Mapping[str, tuple[float, float]],
    alpha: float,
    job: Job,
) -> Posterior:
    """See `FitResult.sample`. Its warnings are issued, and kept in its notes."""
    _check(result)
    problem, fixed = result.problem, result.derived()["status"] == "fixed"
    derived = [quantity for quantity in derived_quantities(problem) if not fixed[quantity.name]]
    maximum = corrected_maximum(result)
    posterior, higher = posterior_of(maximum, settings, priors, alpha, job, derived)
    faults = (*posterior.notes, *map(flagged, _fit_warnings(result, posterior)))
    posterior = replace(
        posterior,
        title=problem.title,
        notes=(*faults, *[APPROXIMATE] * is_corrected(result), _ASSUMED),
        better=problem.with_values(higher) if higher else None,
        _inputs=tuple(input_files(problem)),
    )
    for notice in map(as_notice, faults):
        text = notice.removeprefix("Warning: ")
        warnings.warn(warning(notice.code, text, *notice.concerns), IonchanWarning, stacklevel=3)
    if len(posterior.draws) < settings.chains * settings.draws:
        raise SamplingInterrupted(posterior)
    return posterior


def posterior_of(
    maximum: Maximum,
    settings: SamplerSettings,
    priors: Mapping[str, tuple[float, float]],
    alpha: float,
    job: Job,
    derived: Sequence[Derived] = (),
) -> tuple[Posterior, dict[str, float] | None]:
    """The posterior of any likelihood, and the values of a draw above its maximum if one was met.

    If cancelled after the warm-up, it holds the draws made by then.
    """
    require_bayes()
    normal_quantile(alpha)
    parameters, batches = maximum.likelihood.parameters, []
    prior, information = Prior.of(parameters, priors), uncertainty_of(maximum).information
    density = LogPosterior(maximum.likelihood, prior)
    try:
        for batch in draw_batches(density, information, derived, settings, job):
            batches.append(batch)
    except Cancelled:
        if not batches:
            raise
    draws = {key: np.concatenate([batch[key] for batch in batches], axis=1) for key in batches[0]}
    posterior = _tables(parameters, derived, prior, draws, settings.seed, alpha)
    faults, higher = list(_sampler_warnings(posterior)), None
    positions = draws["position"].reshape(-1, maximum.df_model)
    gains = draws["lp"].ravel() - [prior.at(p).log for p in positions] - maximum.llf
    if beats_fit(maximum.likelihood, top := prior.to_free(positions[gains.argmax()]), gains.max()):
        higher = parameters.free_values(top)
        faults.append(better_note(gains.max(), "the sampler"))
    if (made := draws["lp"].shape[1]) < settings.draws:
        text = f"sampling was interrupted after {made} of {settings.draws} draws."
        faults.insert(0, warning("interrupted", text))
    return replace(posterior, notes=tuple(map(flagged, faults))), higher


def _check(result: Estimate) -> None:
    if not result.df_model:
        raise InputError("every parameter is fixed, so there is nothing to draw. Free one.")
    if not method_named(result.method).exact:
        raise InputError(
            f"this fit used the method '{result.method}', whose bias a posterior would inherit. "
            "Fit again with the default method."
        )


def _tables(
    parameters: ParameterSpace,
    derived: Sequence[Derived],
    prior: Prior,
    draws: Draws,
    seed: int,
    alpha: float,
) -> Posterior:
    named = [
        *zip(parameters.names, parameters.units, strict=True),
        *((d.name, d.unit) for d in derived),
    ]
    units = pd.Series(dict(named))
    varies = np.append(parameters.jacobian.any(axis=1), np.ones(len(derived), bool))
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
    return Posterior(
        title="",
        notes=(),
        alpha=alpha,
        seed=int(seed),
        table=table[:count].rename_axis("parameter"),
        derived=table[count:].rename_axis("quantity"),
        priors=priors.rename_axis("parameter"),
        draws=frame,
        statistics=pd.DataFrame({key: draws[key].ravel() for key in _STATISTICS}, index),
    )


def _diagnostics(values: np.ndarray) -> list[float]:
    """R-hat and the bulk and tail effective sizes, of values shaped (chain, draw)."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    if not np.isfinite(values).all():
        return [np.nan] * 3
    with np.errstate(all="ignore"):
        tail = arviz.ess(values, method="tail", prob=(0.05, 0.95))
        return [float(arviz.rhat(values)), float(arviz.ess(values)), float(tail)]


def _fit_warnings(result: Estimate, posterior: Posterior) -> Iterator[str]:
    if (lost := deficiency(result.problem)).count:
        yield (
            warning(
                "not-identifiable",
                f"no data could determine {', '.join(lost.names)} in this mechanism. "
                "Their limits rest on the priors.",
                *lost.names,
            )
        )
    maxima = result.maxima.loc[[not m["fast"] for m in distinct_maxima(result._starts)]]
    rivals = maxima[maxima["loglik"] > result.llf - _RIVAL]
    draws = posterior.draws[posterior.priors.index]
    moved = rivals[draws.columns] * (result.params / result.uncorrected.params)[draws.columns]
    unvisited = (moved < draws.min()) | (moved > draws.max())
    if (missed := rivals["loglik"][unvisited.any(axis=1)]).size and len(rivals) > 1:
        yield (
            warning(
                "rival-maximum",
                f"the fit found another maximum, {max(result.llf - missed.max(), 0):.1f} below "
                "the best, that the chains never visited. These limits hold only if it can be "
                "ruled out.",
            )
        )
    if len(undefined := posterior.draws.columns[posterior.draws.isna().any()]):
        yield warning(
            "undefined-in-draws",
            f"some draws have no {', '.join(undefined)}. Its limits are those of the other draws.",
            *undefined,
        )
