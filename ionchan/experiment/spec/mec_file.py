# FORWARDER
# ruff: noqa
from ionchan.experiment.spec.importing import Step as Step
from ionchan.experiment.spec.importing import RateSet as RateSet
from ionchan.experiment.spec.importing import MecFile as MecFile
