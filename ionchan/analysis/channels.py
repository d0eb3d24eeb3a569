# FORWARDER
# ruff: noqa
from ionchan.analysis.comparison import fit_channels as fit_channels
from ionchan.analysis.comparison import on_like_groups as on_like_groups
