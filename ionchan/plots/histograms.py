# FORWARDER
# ruff: noqa
from ionchan.plots.diagnostics import plot_histogram as plot_histogram
from ionchan.plots.diagnostics import subject as subject
from ionchan.plots.diagnostics import save_histograms as save_histograms
