# FORWARDER
# ruff: noqa
from ionchan.experiment.spec.importing import Imported as Imported
from ionchan.experiment.spec.importing import is_spec as is_spec
from ionchan.experiment.spec.importing import import_mechanism as import_mechanism
from ionchan.experiment.spec.importing import imported as imported
