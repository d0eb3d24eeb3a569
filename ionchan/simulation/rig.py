# FORWARDER
# ruff: noqa
from ionchan.simulation.recording import Rig as Rig
from ionchan.simulation.recording import class_amplitudes as class_amplitudes
