# FORWARDER
# ruff: noqa
from ionchan.plots.mechanism import ranking_figure as ranking_figure
