# FORWARDER
# ruff: noqa
from ionchan.base.tables import Summary as Summary
from ionchan.base.tables import formatted as formatted
from ionchan.base.tables import p_text as p_text
from ionchan.base.tables import percent as percent
