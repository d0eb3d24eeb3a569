# FORWARDER
# ruff: noqa
from ionchan.simulation.synthetic import write_current as write_current
