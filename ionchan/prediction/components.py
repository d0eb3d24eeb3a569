# FORWARDER
# ruff: noqa
from ionchan.prediction.steady import Components as Components
from ionchan.prediction.steady import is_markov as is_markov
from ionchan.prediction.steady import components as components
