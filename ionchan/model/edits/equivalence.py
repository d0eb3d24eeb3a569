# FORWARDER
# ruff: noqa
from ionchan.model.editing import equivalents as equivalents
