# FORWARDER
# ruff: noqa
from ionchan.fitting.estimate import Correction as Correction
