# FORWARDER
# ruff: noqa
from ionchan.model.editing import adjacent as adjacent
from ionchan.model.editing import pinned as pinned
from ionchan.model.editing import fingerprint as fingerprint
from ionchan.model.editing import scheme as scheme
from ionchan.model.editing import with_rates as with_rates
from ionchan.model.editing import unused as unused
