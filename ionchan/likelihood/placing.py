# FORWARDER
# ruff: noqa
from ionchan.likelihood.residuals import LATENCY
from ionchan.likelihood.residuals import PitResiduals as Placed
