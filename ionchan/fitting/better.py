# FORWARDER
# ruff: noqa
from ionchan.fitting.estimate import BETTER as BETTER
from ionchan.fitting.estimate import save_better as save_better
from ionchan.fitting.estimate import better_point as better_point
from ionchan.fitting.estimate import better_note as better_note
from ionchan.fitting.estimate import starting_from as starting_from
