# FORWARDER
# ruff: noqa
from ionchan.analysis.study import WAYS as WAYS
from ionchan.analysis.study import UNCORRECTED as UNCORRECTED
from ionchan.analysis.study import NAMES as NAMES
from ionchan.analysis.study import StudyTables as StudyTables
