# FORWARDER
# ruff: noqa
from ionchan.records.intervals import Classes as Classes
from ionchan.records.intervals import with_classes as with_classes
from ionchan.records.intervals import check_channels as check_channels
