# FORWARDER
# ruff: noqa
from ionchan.experiment.record import SweepStart as SweepStart
from ionchan.experiment.record import SweepStartLike as StartLike
from ionchan.experiment.record import check_conditions as check_conditions
