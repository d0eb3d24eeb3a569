# FORWARDER
# ruff: noqa
from ionchan.prediction.steady import AdjacentMeans as AdjacentMeans
from ionchan.prediction.steady import adjacent_open_means as adjacent_open_means
