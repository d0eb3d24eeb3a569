# FORWARDER
# ruff: noqa
from ionchan.simulation.paths import steady_path as steady_path
from ionchan.simulation.paths import sweeps_path as sweeps_path
