# FORWARDER
# ruff: noqa
from ionchan.likelihood.design import Design as Design
from ionchan.likelihood.design import of_runs as of_runs
from ionchan.likelihood.design import of_lists as of_lists
from ionchan.likelihood.design import of_segments as of_segments
