# FORWARDER
# ruff: noqa
from ionchan.fitting.residuals import LAGS as LAGS
from ionchan.fitting.residuals import CAVEAT as CAVEAT
from ionchan.fitting.residuals import Residuals as Residuals
from ionchan.fitting.residuals import residuals as residuals
from ionchan.fitting.residuals import kinds_of as kinds_of
from ionchan.fitting.residuals import misfits as misfits
from ionchan.fitting.residuals import misfit_warnings as misfit_warnings
from ionchan.fitting.residuals import autocorrelations as autocorrelations
