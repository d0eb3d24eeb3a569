# FORWARDER
# ruff: noqa
from ionchan.report.page import FAILURES as FAILURES
from ionchan.report.page import excuse as excuse
