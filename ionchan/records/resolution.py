# FORWARDER
# ruff: noqa
from ionchan.records.summary import guess_dead_time as guess_dead_time
