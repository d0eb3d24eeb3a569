# FORWARDER
# ruff: noqa
from ionchan.fitting.correction import Replicates as Twins
