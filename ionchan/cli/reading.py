# FORWARDER
# ruff: noqa
from ionchan.cli.options import reading_options as reading_options
from ionchan.cli.options import optional_dead_time_options as optional_dead_time_options
from ionchan.cli.options import dead_time_options as dead_time_options
from ionchan.cli.options import lists_option as lists_option
