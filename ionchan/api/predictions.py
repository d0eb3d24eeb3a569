"""The predictions of a problem or of a fit."""

from ionchan.api.tables import Prediction
from ionchan.base.held import held
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import Experiment
from ionchan.prediction import tables


def predict(experiment: Experiment, record: int, t_crit: Quantity | None) -> Prediction:
    """See `Problem.predict`."""
    return held(Prediction, tables.predict(experiment, record, t_crit))
