"""What the results of all analyses share: tables, a figure, and a way to save them."""

from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from ionchan.base import files
from ionchan.base.notices import Notice, as_notice
from ionchan.base.tables import Reported
from ionchan.fitting.estimate import save_better

# matplotlib is slow to import, so each figure's module is imported when it is drawn.
if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Drawn(Reported):
    """Tables that have a figure."""

    _FIGURE: ClassVar[str]

    @abstractmethod
    def figure(self) -> "Figure":
        """A new matplotlib figure of the result."""

    def save(self, folder: str | Path) -> None:
        """Write each table as CSV, the figure as PNG, and any `better` point as ``better.toml``.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is made if need be, and no input file is ever replaced.
        """
        from ionchan.plots.axes import save_figure

        for name in [*self._TABLES.values(), self._FIGURE]:
            files.refuse_overwrite(Path(folder, name), self._inputs)
        for attribute, name in self._TABLES.items():
            files.write_table(Path(folder, name), getattr(self, attribute))
        save_figure(self.figure(), Path(folder, self._FIGURE))
        save_better(getattr(self, "better", None), folder, self._inputs)


def flagged(text: str, start: str = "Warning: ") -> Notice:
    """A warning, worded for a place among a result's notes."""
    notice = as_notice(text)
    return Notice(start + text, notice.code, "warning", notice.concerns)
