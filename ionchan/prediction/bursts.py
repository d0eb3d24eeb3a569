# FORWARDER
# ruff: noqa
from ionchan.prediction.steady import RAREST_GAP as RAREST_GAP
from ionchan.prediction.steady import Bursts as Bursts
from ionchan.prediction.steady import bursts as bursts
