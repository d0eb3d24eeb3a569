# FORWARDER
# ruff: noqa
from ionchan.plots.diagnostics import as_problem as as_problem
from ionchan.plots.diagnostics import as_axes as as_axes
