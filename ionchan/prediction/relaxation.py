# FORWARDER
# ruff: noqa
from ionchan.prediction.jump import class_occupancies as class_occupancies
