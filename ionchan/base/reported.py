# FORWARDER
# ruff: noqa
from ionchan.base.tables import Reported as Reported
from ionchan.base.tables import as_json as as_json
from ionchan.base.tables import readable as readable
