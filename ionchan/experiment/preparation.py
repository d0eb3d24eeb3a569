# FORWARDER
# ruff: noqa
from ionchan.experiment.record import UNORDERED as UNORDERED
from ionchan.experiment.record import Grouping as Grouping
from ionchan.experiment.record import checksum as checksum
