# FORWARDER
# ruff: noqa
from ionchan.plots.records import draw_stretch as draw_stretch
