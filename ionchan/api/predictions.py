# FORWARDER
# ruff: noqa
from ionchan.analysis.prediction import Prediction as Prediction
from ionchan.analysis.prediction import predict as predict
