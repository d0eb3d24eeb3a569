# FORWARDER
# ruff: noqa
from ionchan.plots.axes import CLASS_COLOURS as CLASS_COLOURS
from ionchan.plots.axes import VIEW_STYLES as VIEW_STYLES
from ionchan.plots.axes import titled_figure as titled_figure
from ionchan.plots.axes import finish as finish
