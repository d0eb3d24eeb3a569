# FORWARDER
# ruff: noqa
from ionchan.base.tables import for_people as for_people
