# FORWARDER
# ruff: noqa
from ionchan.prediction.moments import ORDERS as ORDERS
from ionchan.prediction.moments import Matrices as Matrices
from ionchan.prediction.moments import _by_circle as by_circle
from ionchan.prediction.moments import _by_series as by_series
