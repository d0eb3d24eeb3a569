# FORWARDER
# ruff: noqa
from ionchan.fitting.mixture import ClassMixtures as Look
from ionchan.fitting.mixture import RecordMixtures as FirstLook
from ionchan.fitting.mixture import record_mixtures as first_look
