# FORWARDER
# ruff: noqa
from ionchan.records.intervals import Stretch as Stretch
from ionchan.records.intervals import clock as clock
from ionchan.records.intervals import windowed as windowed
from ionchan.records.intervals import excluded as excluded
