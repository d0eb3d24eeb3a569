"""The posterior as users hold it."""

import importlib.util
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ionchan.analysis.posterior.tables import PosteriorTables
from ionchan.api.tables import Drawn
from ionchan.base import files
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.base.held import held
from ionchan.base.parallel import Workers
from ionchan.fitting.better import save_better
from ionchan.fitting.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _NETCDF, _PAIRS = "posterior_draws.csv", "posterior.nc", "posterior_pairs.png"


class Posterior(PosteriorTables, Drawn):
    """Draws from the posterior, and their summary. See `FitResult.sample`."""

    _FIGURE = "posterior_traces.png"

    def figure(self) -> "Figure":
        """Each free parameter's trace and distribution."""
        from ionchan.plots.posterior import trace_figure

        return trace_figure(self)

    def pair_figure(self) -> "Figure":
        """Pairs of free parameters: all, or the eight that are most strongly correlated."""
        from ionchan.plots.posterior import pair_figure

        return pair_figure(self)

    def save(self, folder: str | Path) -> None:
        """Write the tables, both figures, and the draws as CSV and as netCDF for ArviZ."""
        from ionchan.plots.axes import save_figure

        for name in (_DRAWS, _NETCDF, _PAIRS):
            files.refuse_overwrite(Path(folder, name), self._inputs)
        files.write_table(Path(folder, _DRAWS), self.draws)
        with files.replacing(Path(folder, _NETCDF)) as scratch:
            _write_group(self.draws, scratch, "posterior", "w")
            _write_group(self.statistics, scratch, "sample_stats", "a")
        save_better(self.better, folder, self._inputs)
        super().save(folder)
        save_figure(self.pair_figure(), Path(folder, _PAIRS))


def _write_group(table: pd.DataFrame, path: Path, group: str, mode: str) -> None:
    """netCDF keeps the slash for its groups, and the names of the two dimensions."""
    names = {n: n.replace("/", " over ") + "_" * (n in table.index.names) for n in table.columns}
    table.rename(columns=names).to_xarray().to_netcdf(path, mode, group=group, engine="h5netcdf")


class SamplingInterrupted(KeyboardInterrupt):
    """Ctrl-C during `FitResult.sample`. ``posterior`` holds the draws made by then."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.posterior = posterior


def require_extra() -> None:
    """Raise unless the packages that sampling needs are installed."""
    packages = ("mici", "arviz", "xarray", "h5netcdf", "h5py")
    if missing := [name for name in packages if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"sampling needs {', '.join(missing)}. Install ionchan with its extra 'bayes': "
            'in its folder, pip install ".[bayes]"'
        )


def sample(
    result: Estimate,
    draws: int = 1000,
    *,
    chains: int = 4,
    warmup: int = 300,
    target_accept: float = 0.8,
    priors: Mapping[str, tuple[float, float]] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior by NUTS: ``draws`` in each chain, after ``warmup`` that tune it.

    ``priors`` replaces those of the spec for the parameters that it names. Each is the range, in
    SI units, that holds the central 95%. A higher ``target_accept`` takes shorter steps, which
    cures divergences. Ctrl-C raises a `KeyboardInterrupt`, which after the warm-up has the draws
    so far as ``posterior``.
    """
    require_extra()
    from ionchan.analysis.posterior.chains import Plan
    from ionchan.analysis.posterior.sample import sample

    plan = Plan(chains, warmup, draws, target_accept, seed, Workers(jobs, scheduler))
    tables, whole = sample(result, plan, priors or {}, alpha, progress)
    posterior = held(Posterior, tables)
    for note in posterior.notes:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), IonchanWarning, stacklevel=2)
    if not whole:
        raise SamplingInterrupted(posterior)
    return posterior
