"""The predictions of a problem or of a fit."""

from typing import TYPE_CHECKING

from ionchan.analysis.result import Drawn
from ionchan.base.held import held
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import Experiment
from ionchan.prediction import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction(tables.PredictionTables, Drawn):
    """What a mechanism predicts under one record's conditions. See `Problem.predict`."""

    _FIGURE = "predictions.png"

    def figure(self) -> "Figure":
        from ionchan.plots.predictions import prediction_figure

        return prediction_figure(self)


def predict(experiment: Experiment, record: int, t_crit: Quantity | None) -> Prediction:
    """See `Problem.predict`."""
    return held(Prediction, tables.predict(experiment, record, t_crit))
