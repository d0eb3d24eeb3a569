# FORWARDER
# ruff: noqa
from ionchan.records.dead_time import CHECK_UNITS as CHECK_UNITS
from ionchan.records.dead_time import apparent_dwells as apparent_dwells
from ionchan.records.dead_time import apparent as apparent
from ionchan.records.dead_time import first_in_segments as first_in_segments
from ionchan.records.dead_time import changes as changes
from ionchan.records.dead_time import within as within
