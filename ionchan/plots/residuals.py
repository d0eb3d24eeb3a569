# FORWARDER
# ruff: noqa
from ionchan.plots.diagnostics import plot_qq as plot_qq
from ionchan.plots.diagnostics import plot_autocorrelation as plot_autocorrelation
