# FORWARDER
# ruff: noqa
from ionchan.numerics.compiled import compiled, subroutine
