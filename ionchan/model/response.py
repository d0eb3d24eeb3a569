# FORWARDER
# ruff: noqa
from ionchan.model.dose_response import Curve as Shape
from ionchan.model.dose_response import Response as Response
