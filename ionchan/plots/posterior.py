# FORWARDER
# ruff: noqa
from ionchan.plots.inference import PosteriorData as PosteriorData
from ionchan.plots.inference import trace_figure as trace_figure
from ionchan.plots.inference import pair_figure as pair_figure
