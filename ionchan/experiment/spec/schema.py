# FORWARDER
# ruff: noqa
from ionchan.experiment.spec.reading import FORMAT_VERSION as FORMAT_VERSION
from ionchan.experiment.spec.reading import ParameterTable as ParameterTable
from ionchan.experiment.spec.reading import DeadTimeTable as DeadTimeTable
from ionchan.experiment.spec.reading import ClassTable as ClassTable
from ionchan.experiment.spec.reading import StateTable as StateTable
from ionchan.experiment.spec.reading import RateTable as RateTable
from ionchan.experiment.spec.reading import RecordTable as RecordTable
from ionchan.experiment.spec.reading import SpecTable as SpecTable
from ionchan.experiment.spec.reading import validate as validate
