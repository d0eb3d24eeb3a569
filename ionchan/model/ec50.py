# FORWARDER
# ruff: noqa
from ionchan.model.dose_response import Ec50 as Ec50
from ionchan.model.dose_response import ec50_of as ec50_of
