# FORWARDER
# ruff: noqa
from ionchan.prediction.tables import COLUMNS as COLUMNS
from ionchan.prediction.tables import table as table
from ionchan.prediction.tables import PredictionTables as PredictionTables
