"""The results of analyses as users hold them: their tables, with a figure and a way to save."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from ionchan.analysis import comparison
from ionchan.analysis.bootstrap import BootstrapTables
from ionchan.analysis.markov_test import MarkovTestTables
from ionchan.analysis.omission_sweep import OmissionSweepTables
from ionchan.analysis.profile import ProfileTables
from ionchan.analysis.study_result import StudyTables
from ionchan.base import files
from ionchan.base.held import held
from ionchan.base.tables import Reported
from ionchan.fitting.better import save_better
from ionchan.fitting.estimate import Estimate
from ionchan.prediction.tables import PredictionTables

# matplotlib is slow to import, so each figure's module is imported when it is drawn.
if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Drawn(Reported):
    """Tables that have a figure."""

    _FIGURE: ClassVar[str]

    @abstractmethod
    def figure(self) -> "Figure":
        """A new figure of the result."""

    def save(self, folder: str | Path) -> None:
        """Write each table into ``folder`` as CSV, and the figure as PNG.

        A point that it found `better` than the fit is written as ``better.toml``.
        """
        from ionchan.plots.axes import save_figure

        for name in [*self._TABLES.values(), self._FIGURE]:
            files.refuse_overwrite(Path(folder, name), self._inputs)
        for attribute, name in self._TABLES.items():
            files.write_table(Path(folder, name), getattr(self, attribute))
        save_figure(self.figure(), Path(folder, self._FIGURE))
        save_better(getattr(self, "better", None), folder, self._inputs)


class Prediction(PredictionTables, Drawn):
    """What a mechanism predicts under one record's conditions. See `Problem.predict`."""

    _FIGURE = "predictions.png"

    def figure(self) -> "Figure":
        from ionchan.plots.predictions import prediction_figure

        return prediction_figure(self)


class OmissionSweep(OmissionSweepTables, Drawn):
    """What each of a range of dead times hides. See `Problem.omission`."""

    _FIGURE = "omission.png"

    def figure(self) -> "Figure":
        from ionchan.plots.omission import sweep_figure

        return sweep_figure(self)


class Study(StudyTables, Drawn):
    """The bias, spread and coverage of fits to simulated records. See `Problem.study`."""

    _FIGURE = "study.png"

    def figure(self) -> "Figure":
        from ionchan.plots.study import study_figure

        return study_figure(self)


class Bootstrap(BootstrapTables, Drawn):
    """The spread of the estimates over simulated experiments. See `FitResult.bootstrap`."""

    _FIGURE = "bootstrap.png"

    def figure(self) -> "Figure":
        from ionchan.plots.inference import bootstrap_figure

        return bootstrap_figure(self)


class MarkovTest(MarkovTestTables, Drawn):
    """Whether each state's holding time is exponential. See `FitResult.markov_test`."""

    _FIGURE = "markov_test.png"

    def figure(self) -> "Figure":
        from ionchan.plots.inference import shapes_figure

        return shapes_figure(self)


class Comparison(comparison.ComparisonTables, Drawn):
    """Which of several mechanisms the data prefer. See `compare`."""

    _FIGURE = "comparison.png"

    def figure(self) -> "Figure":
        from ionchan.plots.inference import comparison_figure

        return comparison_figure(self)


class Profile(ProfileTables, Drawn):
    """Profile-likelihood intervals. See `FitResult.profile`."""

    _FIGURE = "profile.png"

    def figure(self) -> "Figure":
        from ionchan.plots.inference import profile_figure

        return profile_figure(self)


def compare(fits: Mapping[str, Estimate] | Sequence[Estimate]) -> Comparison:
    """Compare ``fits`` to the same dwells, given by name or else numbered from 1.

    A p-value is given only where one mechanism is shown to be an interior case of the other.
    """
    return held(Comparison, comparison.compare(fits))
