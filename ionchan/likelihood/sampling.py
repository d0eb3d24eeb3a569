# FORWARDER
# ruff: noqa
from ionchan.likelihood.dwells import sampling_warnings as too_fast
