# FORWARDER
# ruff: noqa
from ionchan.fitting.optimiser import MAX_EVALUATIONS as MAX_EVALUATIONS
from ionchan.fitting.optimiser import LEAST_INFORMATION as LEAST_INFORMATION
from ionchan.fitting.optimiser import Objective as Objective
from ionchan.fitting.optimiser import Point as Point
from ionchan.fitting.optimiser import Curvature as Curvature
from ionchan.fitting.optimiser import Outcome as Outcome
from ionchan.fitting.optimiser import Abandoned as Abandoned
from ionchan.fitting.optimiser import Optimiser as Search
