# FORWARDER
# ruff: noqa
from ionchan.fitting.mixture import DWELLS_PER_COMPONENT as DWELLS_PER_COMPONENT
from ionchan.fitting.mixture import Mixture as Mixture
from ionchan.fitting.mixture import fit_mixtures as fit_mixtures
from ionchan.fitting.mixture import best_of as best_of
