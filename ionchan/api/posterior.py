"""The posterior as users hold it."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ionchan.analysis.posterior.tables import PosteriorTables
from ionchan.api.tables import Drawn
from ionchan.base import files
from ionchan.fitting.better import save_better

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
