# FORWARDER
# ruff: noqa
from ionchan.records.groups import form_groups as form_groups
from ionchan.records.groups import form_sweeps as form_sweeps
