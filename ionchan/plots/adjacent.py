# FORWARDER
# ruff: noqa
from ionchan.plots.diagnostics import plot_adjacent as plot_adjacent
from ionchan.plots.diagnostics import adjacent_means as adjacent_means
