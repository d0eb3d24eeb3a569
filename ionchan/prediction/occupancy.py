# FORWARDER
# ruff: noqa
from ionchan.prediction.steady import mean_lifetimes as mean_lifetimes
from ionchan.prediction.steady import occupancies as occupancies
from ionchan.prediction.steady import open_probability as open_probability
