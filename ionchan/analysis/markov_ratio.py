# FORWARDER
# ruff: noqa
from ionchan.analysis.markov_test import ROUNDS as ROUNDS
from ionchan.analysis.markov_test import with_law as with_law
from ionchan.analysis.markov_test import fitted as fitted
from ionchan.analysis.markov_test import StateTest as StateTest
