# FORWARDER
# ruff: noqa
from ionchan.omission.methods import method_warnings as doubts_of_method
