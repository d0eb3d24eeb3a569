"""What a fit found, as plain data with the names that statsmodels gives to such things."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from ionchan.base.arrays import Floats
from ionchan.base.held import held
from ionchan.experiment.experiment import Experiment
from ionchan.fitting.correction_result import Correction
from ionchan.fitting.derived import derived_table, normal_quantile
from ionchan.fitting.starts import Start, distinct_maxima
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.model.mechanism import parameters_of
from ionchan.model.parameters import SLOPE_UNIT, Parameters

_STRONG_CORRELATION = 0.9

Fitted = TypeVar("Fitted", bound=Experiment, covariant=True, default=Experiment)
"""A fit gives back the kind of experiment that it was given."""


@dataclass(frozen=True)
class RecordFit:
    """One record's share of a fit. ``checksum`` identifies its dwells."""

    groups: int
    dwells: int
    loglik: float
    checksum: str


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Generic[Fitted]):
    """A fitted mechanism, as ``problem``, and how well the data determine it.

    Tables cover every parameter: free, fixed, tied and reversible. An error is missing (NaN) for a
    parameter that is fixed or poorly determined, and for all if the fit did not converge.
    """

    problem: Fitted
    method: str
    converged: bool
    message: str
    evaluations: int
    records: tuple[RecordFit, ...]
    exact_llf: float | None
    provenance: dict[str, Any]
    warnings: tuple[str, ...] = ()
    _starts: tuple[Start, ...] = ()
    _uncertainty: Uncertainty | None = None
    notes: tuple[str, ...] = ()
    """What was chosen for the user, such as the dead time of a sampled record."""
    correction: Correction | None = None
    """How the estimates were corrected for the records' recorders, if they were."""
    _ordinary: "Estimate | None" = None

    @cached_property
    def uncorrected(self) -> Self:
        """The maximum-likelihood fit before any `correction`. If there is none, it is this one."""
        if (plain := self._ordinary) is None:
            return self
        mechanism = plain.problem.mechanism
        return held(type(self), plain, problem=replace(self.problem, mechanism=mechanism))

    @property
    def llf(self) -> float:
        """The natural log-likelihood, by the fit's method."""
        return float(sum(record.loglik for record in self.records))

    @property
    def nobs(self) -> int:
        """The number of dwells."""
        return sum(record.dwells for record in self.records)

    @property
    def df_model(self) -> int:
        """The number of free parameters."""
        return int(self._parameters.free.sum())

    @property
    def aic(self) -> float:
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self.df_model - 2 * self.llf

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._parameters.values(), self._parameters.names, name="value")

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the observed information."""
        return pd.Series(self._errors * self._scale, self._parameters.names, name="se")

    def cov_params(self) -> pd.DataFrame:
        names = list(self._parameters.names)
        return pd.DataFrame(self._covariance * np.outer(self._scale, self._scale), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1. For all but slopes they are symmetric in the log."""
        parameters, reach = self._parameters, normal_quantile(alpha) * self._errors
        ends = [parameters.to_values(parameters.coordinates() + side * reach) for side in (-1, 1)]
        return pd.DataFrame(np.transpose(ends), parameters.names)

    @property
    def poorly_determined(self) -> list[str]:
        """The parameters that sit on a bound or that the data do not determine."""
        if self._uncertainty is None:
            return []
        missing = np.isnan(np.diag(self._covariance))
        return [name for name, poor in zip(self._parameters.names, missing, strict=True) if poor]

    @property
    def strong_correlations(self) -> list[tuple[str, str, float]]:
        """Pairs of free parameters whose estimates correlate beyond ±0.9, strongest first."""
        names, free = self._parameters.names, self._parameters.free
        correlation = self._covariance / np.outer(self._errors, self._errors)
        strong = np.triu(np.outer(free, free) & (np.abs(correlation) > _STRONG_CORRELATION), 1)
        pairs = [(names[i], names[j], float(correlation[i, j])) for i, j in np.argwhere(strong)]
        return sorted(pairs, key=lambda pair: -abs(pair[2]))

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima of a fit with several starts, and how many starts reached each."""
        maxima = distinct_maxima(self._starts)
        rows = [[m["loglik"], m["starts"], *m["values"].values()] for m in maxima]
        return pd.DataFrame(rows, columns=["loglik", "starts", *self._parameters.free_names])

    def table(self) -> pd.DataFrame:
        """Each parameter's value, error, 95% interval, unit and status."""
        interval = self.conf_int()
        columns = {"value": self.params, "se": self.bse, "lower": interval[0], "upper": interval[1]}
        return pd.DataFrame({**columns, "unit": self._parameters.units, "status": self._statuses()})

    def derived(self) -> pd.DataFrame:
        """As `table`, for equilibrium constants, mean lifetimes and EC50s, by the delta method."""
        return self._derived.copy()

    @property
    def _parameters(self) -> Parameters:
        return parameters_of(self.problem.mechanism)

    @cached_property
    def _derived(self) -> pd.DataFrame:
        return derived_table(self.problem, self._uncertainty)

    @cached_property
    def _covariance(self) -> Floats:
        """Of all the coordinates."""
        if self._uncertainty is None:
            return np.full(self._parameters.matrix.shape, np.nan)
        return self._uncertainty.covariance(self._parameters.jacobian)

    @property
    def _errors(self) -> Floats:
        varies = self._parameters.jacobian.any(axis=1)
        return np.where(varies, np.sqrt(np.abs(np.diag(self._covariance))), np.nan)

    @property
    def _scale(self) -> Floats:
        return np.where(self._parameters.logarithmic, self._parameters.values(), SLOPE_UNIT)

    def _statuses(self) -> list[str]:
        parameters, poor = self._parameters, self.poorly_determined
        rules = {
            rate.name: "reversible" if rate.reversible else "tied" if rate.tie else "from EC50"
            for rate in self.problem.mechanism.rates
        }
        on_bound = np.zeros_like(parameters.free)
        if self._uncertainty is not None:
            on_bound[parameters.free] = self._uncertainty.on_bound

        def status(i: int, name: str) -> str:
            if parameters.derived[i]:
                kind = rules[name]
                return f"{kind}, poorly determined" if name in poor else kind
            if name in poor:
                return "on a bound" if on_bound[i] else "poorly determined"
            return "free" if parameters.free[i] else "fixed"

        return [status(i, name) for i, name in enumerate(parameters.names)]


def corrected(plain: Estimate[Fitted], correction: Correction) -> Estimate[Fitted]:
    """The estimate that has the corrected values and errors, and keeps ``plain`` beside them."""
    return replace(
        plain,
        problem=plain.problem.with_values(correction.values),
        converged=correction.settled,
        message=plain.message if correction.settled else "the recorder's correction did not settle",
        warnings=(*plain.warnings, *correction.warnings),
        correction=correction,
        _uncertainty=correction.uncertainty if correction.settled else None,
        _ordinary=plain,
    )


def matched_and_true(estimate: Estimate) -> tuple[Experiment, Experiment | None]:
    """The experiment that describes the dwells as recorded, and any corrected one behind it."""
    is_corrected = estimate.correction is not None and estimate.converged
    return estimate.uncorrected.problem, estimate.problem if is_corrected else None


def beside_uncorrected(
    estimate: Estimate, table_of: Callable[[Estimate], pd.DataFrame]
) -> pd.DataFrame:
    """One of its tables with, if there was a correction, a column of the ``uncorrected`` values."""
    table = table_of(estimate)
    if estimate.correction is not None:
        plain = table_of(estimate.uncorrected)["value"]
        table.insert(table.columns.get_loc("unit"), "uncorrected", plain)
    return table
