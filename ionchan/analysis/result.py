"""What the results of all analyses share: tables, a figure, and a way to save them."""

from abc import abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from ionchan.analysis.methods import paragraph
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

    def methods(self) -> str:
        """A paragraph for a paper on how the result was made, with its references."""
        return paragraph(self._methods())

    def export(
        self, folder: str | Path, ending: str = "svg", width: float | str | None = "column"
    ) -> None:
        """Write each figure for a journal, with editable text and with its data as CSV.

        Parameters
        ----------
        folder : str or Path
            Where to write.
        ending : {"svg", "pdf"}
            The format.
        width : float or str, optional
            In millimetres, or ``"column"`` (85) or ``"page"`` (175).
        """
        from ionchan.plots.export import export_figure

        for name, figure in self._figures().items():
            export_figure(figure, Path(folder, name).with_suffix(f".{ending}"), width, self._inputs)

    def _figures(self) -> dict[str, "Figure"]:
        """Every figure, by the name of its PNG file."""
        return {self._FIGURE: self.figure()}

    def _methods(self) -> Iterable[str]:
        """The sentences of `methods`. They cite by the keys of ``REFERENCES``."""
        return ()

    def save(self, folder: str | Path) -> None:
        """Write the tables as CSV, the figures as PNG, the `methods`, and any `better` point.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is made if need be, and no input file is ever replaced.
        """
        from ionchan.plots.export import export_figure

        methods = f"{Path(self._FIGURE).stem}_methods.txt"
        for name in [*self._TABLES.values(), self._FIGURE, methods]:
            files.refuse_overwrite(Path(folder, name), self._inputs)
        for attribute, name in self._TABLES.items():
            files.write_table(Path(folder, name), getattr(self, attribute))
        for name, figure in self._figures().items():
            export_figure(figure, Path(folder, name), None, self._inputs)
        files.write_text(Path(folder, methods), self.methods())
        save_better(getattr(self, "better", None), folder, self._inputs)


def flagged(text: str, start: str = "Warning: ") -> Notice:
    """A warning, worded for a place among a result's notes."""
    notice = as_notice(text)
    return Notice(start + text, notice.code, "warning", notice.concerns)
