# FORWARDER
# ruff: noqa
from ionchan.likelihood.dwells import observe as observe
