# FORWARDER
# ruff: noqa
from ionchan.fitting.mixture import CriticalTime as CriticalTime
from ionchan.fitting.mixture import critical_times as critical_times
