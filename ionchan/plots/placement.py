# FORWARDER
# ruff: noqa
from ionchan.plots.mechanism import graph_distances as graph_distances
from ionchan.plots.mechanism import on_grid as on_grid
from ionchan.plots.mechanism import by_distance as by_distance
