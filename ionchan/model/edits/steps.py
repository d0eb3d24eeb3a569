# FORWARDER
# ruff: noqa
from ionchan.model.editing import EditLimits as Room
from ionchan.model.editing import neighbours as neighbours
