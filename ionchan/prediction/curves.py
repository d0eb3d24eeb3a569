# FORWARDER
# ruff: noqa
from ionchan.prediction.steady import views as views
from ionchan.prediction.steady import round_times as round_times
from ionchan.prediction.steady import dwell_curves as dwell_curves
