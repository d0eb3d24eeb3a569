# FORWARDER
# ruff: noqa
from ionchan.simulation.current import Samples as Samples
from ionchan.simulation.current import CHUNK as CHUNK
from ionchan.simulation.current import power_density as power_density
from ionchan.simulation.current import noise_chunks as noise_chunks
