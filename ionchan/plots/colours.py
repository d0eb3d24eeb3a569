# FORWARDER
# ruff: noqa
from ionchan.plots.axes import OPEN as OPEN
from ionchan.plots.axes import CLOSED as CLOSED
from ionchan.plots.axes import FITTED as FITTED
from ionchan.plots.axes import IDEAL as IDEAL
from ionchan.plots.axes import LATENCY as LATENCY
from ionchan.plots.axes import class_colours as class_colours
from ionchan.plots.axes import kind_colours as kind_colours
from ionchan.plots.axes import pale as pale
