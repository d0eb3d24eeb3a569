# FORWARDER
# ruff: noqa
from ionchan.likelihood.observation import ListObservation
