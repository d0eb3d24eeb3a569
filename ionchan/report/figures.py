# FORWARDER
# ruff: noqa
from ionchan.report.page import FAILURES as FAILURES
from ionchan.report.page import Frame as Frame
from ionchan.report.page import PANEL as PANEL
from ionchan.report.page import STRIP as STRIP
from ionchan.report.page import Image as Image
from ionchan.report.page import image as image
from ionchan.report.page import excuse as excuse
