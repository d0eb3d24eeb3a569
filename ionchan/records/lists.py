# FORWARDER
# ruff: noqa
from ionchan.records.groups import DwellLists as DwellLists
