"""Idealised records: reading and writing them, imposing a dead time, and forming groups."""

from ionchan.records.checks import record_warnings
from ionchan.records.dead_time import DeadTime, apparent_dwells
from ionchan.records.groups import DwellLists, Groups, form_groups, form_sweeps
from ionchan.records.intervals import Intervals
from ionchan.records.io import read, read_lists, write
from ionchan.records.source import Source

__all__ = [
    "DeadTime",
    "DwellLists",
    "Groups",
    "Intervals",
    "Source",
    "apparent_dwells",
    "form_groups",
    "form_sweeps",
    "read",
    "read_lists",
    "record_warnings",
    "write",
]
