"""The result of a fit, as plain data with the names that statsmodels gives to such things."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Self

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from ionchan.base import files
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, located, suggestion
from ionchan.base.notices import Notice, warning
from ionchan.experiment.experiment import Experiment, space_of, values_of
from ionchan.fitting.currents import CurrentFit
from ionchan.fitting.derived import derived_table, normal_quantile
from ionchan.fitting.multistart import HIGHER, Climb, distinct_maxima
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.likelihood.joint import Likelihood
from ionchan.model.mechanism import Mechanism, parameters_of
from ionchan.model.parameters import ParameterSpace

BETTER = "better.toml"

_STRONG_CORRELATION = 0.9

_Given = TypeVar("_Given", bound=Experiment)
Fitted = TypeVar("Fitted", bound=Experiment, covariant=True, default=Experiment)
"""A fit gives back the kind of experiment that it was given."""


@dataclass(frozen=True)
class RecordFit:
    """One record's share of a fit. ``checksum`` identifies its dwells."""

    groups: int
    dwells: int
    loglik: float
    checksum: str


@dataclass(frozen=True, eq=False)
class Correction:
    """The free parameters' ``values`` that, simulated through the recorders, give the data's fit.

    ``uncertainty`` is that of their coordinates, with the simulation's own error in it. If the
    correction has not ``settled``, the values are the nearest that it came, and are not estimates.
    """

    values: dict[str, float]
    uncertainty: Uncertainty
    settled: bool
    steps: int
    simulated_dwells: int
    seed: int
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        arrays = self.uncertainty.to_json()
        return {**vars(self), "uncertainty": arrays, "warnings": list(self.warnings)}

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Correction":
        return Correction(
            {name: float(value) for name, value in content["values"].items()},
            Uncertainty.from_json(content["uncertainty"]),
            bool(content["settled"]),
            int(content["steps"]),
            int(content["simulated_dwells"]),
            int(content["seed"]),
            tuple(content["warnings"]),
        )


class Statistics(ABC):
    """What follows from a maximum of any likelihood, and from the curvature there."""

    _uncertainty: Uncertainty | None

    @property
    @abstractmethod
    def llf(self) -> float:
        """The natural log-likelihood."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of observations."""

    @property
    @abstractmethod
    def _parameters(self) -> ParameterSpace:
        """The parameter space, with the estimates as its own values."""

    @property
    def df_model(self) -> int:
        """The number of free parameters."""
        return int(self._parameters.free.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k − 2 ln L for k free parameters. Lower is better."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian criterion, k ln n − 2 ln L for n observations. Lower is better."""
        return math.log(self.nobs) * self.df_model - 2 * self.llf

    @property
    def params(self) -> pd.Series:
        """The value of every parameter, by name, in SI units."""
        return pd.Series(self._parameters.values(), self._parameters.names, name="value")

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the observed information."""
        return pd.Series(self._errors * self._scale, self._parameters.names, name="se")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the parameters' values, by the delta method, in SI units."""
        names = list(self._parameters.names)
        return pd.DataFrame(self._covariance * np.outer(self._scale, self._scale), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, which are symmetric in the logarithm for all but voltage slopes.

        Parameters
        ----------
        alpha : float
            The chance that an interval misses: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in SI units, in columns 0 and 1.

        Examples
        --------
        >>> bool((result.conf_int(0.05)[0] < result.params).all())
        True
        """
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

    def table(self) -> pd.DataFrame:
        """Each parameter's value, error, 95% interval, unit and status."""
        interval = self.conf_int()
        columns = {"value": self.params, "se": self.bse, "lower": interval[0], "upper": interval[1]}
        return pd.DataFrame({**columns, "unit": self._parameters.units, "status": self._statuses()})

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
        return np.where(
            self._parameters.logarithmic, self._parameters.values(), self._parameters.scale
        )

    def _statuses(self) -> list[str]:
        parameters, poor = self._parameters, self.poorly_determined
        on_bound = np.zeros_like(parameters.free)
        if self._uncertainty is not None:
            on_bound[parameters.free] = self._uncertainty.on_bound

        def status(i: int, name: str) -> str:
            if parameters.derived[i]:
                kind = self._rule(parameters.plain_names[i])
                return f"{kind}, poorly determined" if name in poor else kind
            if name in poor:
                return "on a bound" if on_bound[i] else "poorly determined"
            return "free" if parameters.free[i] else "fixed"

        return [status(i, name) for i, name in enumerate(parameters.names)]

    def _rule(self, name: str) -> str:
        """How a derived parameter follows from others."""
        return "derived"


@dataclass(frozen=True, eq=False)
class Maximum(Statistics):
    """The fit of any `Likelihood`, whose parameters have the estimates as their own values."""

    likelihood: Likelihood
    logliks: tuple[float, ...]
    """Each term's share."""
    _uncertainty: Uncertainty | None
    converged: bool = True
    message: str = "converged"
    evaluations: int = 0
    climbs: tuple[Climb, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def llf(self) -> float:
        return float(sum(self.logliks))

    @property
    def nobs(self) -> int:
        return self.likelihood.nobs

    @property
    def _parameters(self) -> ParameterSpace:
        return self.likelihood.parameters


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Statistics, Generic[Fitted]):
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
    _starts: tuple[Climb, ...] = ()
    _uncertainty: Uncertainty | None = None
    notes: tuple[str, ...] = ()
    """What was chosen for the user, such as the dead time of a sampled record."""
    correction: Correction | None = None
    """How the estimates were corrected for the records' recorders, if they were."""
    _ordinary: Self | None = None
    currents: tuple[CurrentFit, ...] = ()
    """Each macroscopic current's share, with its ``rms_residual`` in amperes."""

    @cached_property
    def uncorrected(self) -> Self:
        """The maximum-likelihood fit before any `correction`. If there is none, it is this one."""
        if (plain := self._ordinary) is None:
            return self
        own: dict[str, Any] = {
            "mechanism": plain.problem.mechanism,
            "currents": plain.problem.currents,
        }
        return replace(plain, problem=replace(self.problem, **own))

    @property
    def llf(self) -> float:
        """The natural log-likelihood, by the fit's method."""
        return float(
            sum(each.loglik for each in self.records) + sum(c.loglik for c in self.currents)
        )

    @property
    def nobs(self) -> int:
        """The number of dwells, and of samples of macroscopic currents."""
        return sum(each.dwells for each in self.records) + sum(c.samples for c in self.currents)

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima of a fit with several starts, and how many starts reached each.

        The highest is first, but fast solutions that were set aside are last.
        """
        maxima = distinct_maxima(self._starts)
        rows = [[m["loglik"], m["starts"], *m["values"].values()] for m in maxima]
        return pd.DataFrame(rows, columns=["loglik", "starts", *self._parameters.free_names])

    def derived(self) -> pd.DataFrame:
        """As `table`, for equilibrium constants, mean lifetimes and EC50s, by the delta method."""
        return self._derived.copy()

    @property
    def _parameters(self) -> ParameterSpace:
        return space_of(self.problem)

    def _rule(self, name: str) -> str:
        rates = {rate.name: rate for rate in self.problem.mechanism.rates}
        rate = rates.get(name) or rates[name.removesuffix(".voltage_slope")]
        if rate.reversible:
            return "reversible"
        return "from EC50" if name in rates and not rate.tie else "tied"

    @cached_property
    def _derived(self) -> pd.DataFrame:
        return derived_table(self.problem, self._uncertainty)


def uncertainty_of(fit: Maximum | Estimate) -> Uncertainty:
    """The covariance of the free coordinates. It raises if the fit did not converge."""
    if not fit.converged or fit._uncertainty is None:
        raise ComputationError(
            f"the fit did not converge ({fit.message}), and this needs its maximum. "
            "Fit again from its values, or from other guesses."
        )
    return fit._uncertainty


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


def is_corrected(estimate: Estimate) -> bool:
    """Whether its values have been corrected for a recorder."""
    return estimate.correction is not None and estimate.correction.settled


def matched_and_true(estimate: Estimate) -> tuple[Experiment, Experiment | None]:
    """The experiment that describes the dwells as recorded, and any corrected one behind it."""
    return estimate.uncorrected.problem, estimate.problem if is_corrected(estimate) else None


def beside_uncorrected(
    estimate: Estimate, table_of: Callable[[Estimate], pd.DataFrame]
) -> pd.DataFrame:
    """One of its tables with, if there was a correction, a column of the ``uncorrected`` values."""
    table = table_of(estimate)
    if is_corrected(estimate):
        plain = table_of(estimate.uncorrected)["value"]
        table.insert(table.columns.get_loc("unit"), "uncorrected", plain)
    return table


def save_better(better: Experiment | None, folder: str | Path, inputs: Iterable[Path]) -> None:
    """Write the better point, if there is one, into ``folder``. It replaces none of ``inputs``."""
    if better is not None:
        files.refuse_overwrite(Path(folder, BETTER), list(inputs))
        better.save(Path(folder, BETTER))


def better_point(estimate: Estimate) -> Experiment | None:
    """Where a start ended that was higher than the fit, though it was no maximum."""
    plain = estimate.uncorrected
    top = max((c for c in plain._starts if not c.fast), key=lambda c: c.height, default=None)
    if top is None or top.height <= plain.llf + HIGHER:
        return None
    return plain.problem.with_values(top.values)


def better_note(gain: float, who: str) -> Notice:
    """What to say when ``who``, such as "a profile", has met a likelihood above the fit's."""
    return warning(
        "not-the-maximum",
        f"The fit is not the maximum: {who} met a log-likelihood higher by {gain:.3g}. Fit again "
        f"from that point, which is saved as {BETTER} (in Python, it is the result's `better`).",
    )


def starting_from(
    experiment: _Given, other: Experiment | Mechanism | Mapping[str, float]
) -> _Given:
    """A copy whose free parameters start at another mechanism's values, within their own bounds.

    Two rates match if they join the same states, or else have the same name. The parameters that
    have no match keep their values. Values given by name must all be the experiment's own.
    """
    parameters = space_of(experiment)
    if isinstance(other, Experiment):
        own = {k: v for k, v in values_of(other).items() if k not in other.mechanism.values}
        values = own | _matched(experiment.mechanism, other.mechanism)
    elif isinstance(other, Mechanism):
        values = _matched(experiment.mechanism, other)
    else:
        for name in other.keys() - {*parameters.names, *parameters.plain_names}:
            hint = suggestion(str(name), parameters.names)
            raise InputError(f"there is no parameter '{name}' to start from. {hint}")
        pairs = zip(parameters.names, parameters.plain_names, strict=True)
        values = {name: other[plain] for name, plain in pairs if plain in other} | dict(other)
    taken = {name: values[name] for name in parameters.free_names if name in values}
    if not taken:
        raise InputError(
            "the values to start from match no free parameter. Give the states or the rates the "
            "same names in both mechanisms."
        )
    with located("the values to start from"):
        position = parameters.coordinates(taken)[parameters.free]
        within = parameters.free_values(position)
        return experiment.with_values({name: within[name] for name in taken})


def _matched(mechanism: Mechanism, other: Mechanism) -> dict[str, float]:
    """The other's values under this mechanism's names. A rate never matches one of another unit.

    Where the other has several values of a rate, and none with our label, their median is taken.
    """
    names = {f"{state.name}.shape": f"{state.name}.shape" for state in mechanism.states}
    by_ends = {(rate.source, rate.target): rate for rate in other.rates}
    by_name = {rate.name: rate for rate in other.rates}
    for rate in mechanism.rates:
        match = by_ends.get((rate.source, rate.target)) or by_name.get(rate.name)
        if match is not None and (match.ligand is None) == (rate.ligand is None):
            names |= {
                rate.name + e: match.name + e for e in ("", ".voltage_slope", ".shape", ".mean")
            }
    ours, theirs, values = parameters_of(mechanism), parameters_of(other), {}
    for name, plain in zip(ours.names, ours.plain_names, strict=True):
        if (their_name := names.get(plain, "")) in theirs.plain_names:
            labelled = their_name + name.removeprefix(plain)
            positions = theirs.meant_by(labelled if labelled in theirs.index else their_name)
            values[name] = float(np.median(theirs.values()[positions]))
    return values
