"""A mechanism with its records: the object that users load, evaluate and fit."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ionchan.analysis.channels import fit_channels
from ionchan.analysis.mechanisms.ranking import search_mechanisms
from ionchan.analysis.omission_sweep import sweep
from ionchan.analysis.study import study
from ionchan.analysis.whole_fit import whole_fit
from ionchan.api.predictions import predict
from ionchan.api.result import FitResult
from ionchan.api.search import MechanismSearch
from ionchan.api.tables import Comparison, OmissionSweep, Prediction, Study, compare
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError, IonchanWarning
from ionchan.base.held import held
from ionchan.base.parallel import Workers
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import (
    Experiment,
    conditions_of,
    data_doubts,
    heading_of,
    record_of,
)
from ionchan.experiment.spec.reading import read_spec
from ionchan.fitting.better import starting_from
from ionchan.fitting.estimate import Estimate
from ionchan.fitting.fit import FitSettings, Interrupted
from ionchan.fitting.search import MAX_EVALUATIONS
from ionchan.fitting.storage import is_result, load_estimate
from ionchan.likelihood.joint import likelihood_of
from ionchan.model.mechanism import Mechanism, parameters_of
from ionchan.model.parameters import SLOPE_UNIT
from ionchan.omission.approximation import doubts_of_method
from ionchan.omission.dwells import equilibrium_curve
from ionchan.records import Intervals
from ionchan.records.dead_time import DeadTimeLike
from ionchan.simulation import paths
from ionchan.simulation.synthetic import Size, simulated_current, simulated_record
from ionchan.traces.trace import Trace

Values = Mapping[str, float] | None
StartFrom = Estimate | Mechanism | Values | str | Path


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. ``result`` holds the best point so far, and has not converged."""

    def __init__(self, result: FitResult["Problem"]) -> None:
        super().__init__("the fit was interrupted")
        self.result = result


class Problem(Experiment):
    """A ``mechanism`` and the ``records`` that it is to explain.

    Records are numbered from 1. Numbers are in seconds, molar and volts, and ``values`` map the
    names of parameters to numbers.
    """

    def loglik(self, values: Values = None, *, method: str = "exact") -> float:
        """The natural log-likelihood of all records, with ``values`` for some parameters."""
        coordinates = parameters_of(self.mechanism).coordinates(values)
        _warn(doubts_of_method(self, method))
        return sum(value.loglik for value in likelihood_of(self, method).by_record(coordinates))

    def score(self, values: Values = None, *, method: str = "exact") -> pd.Series:
        """The gradient of `loglik` at ``values``, by free parameter and in each one's own unit.

        Tied and reversible rates move with the parameters that they follow from.
        """
        likelihood = likelihood_of(self, method)
        parameters = likelihood.parameters
        coordinates = parameters.coordinates(values)
        _warn(doubts_of_method(self, method))
        likelihood.by_record(coordinates)
        if values:
            likelihood = likelihood_of(self.with_values(values), method)
        slopes = likelihood.with_gradient(coordinates[parameters.free]).gradient
        scale = np.where(parameters.logarithmic, parameters.to_values(coordinates), SLOPE_UNIT)
        return pd.Series(slopes / scale[parameters.free], parameters.free_names, name="score")

    def fit(
        self,
        *,
        method: str = "exact",
        starts: int | None = None,
        start_from: StartFrom = None,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        progress: bool | None = None,
    ) -> FitResult["Problem"]:
        """Maximise the likelihood by ``method``, and correct the estimates for any recorder.

        The search begins at the mechanism's own values, or at those of ``start_from``: a fit, its
        folder, a spec, a mechanism or a mapping. It goes on from scattered points, which ``seed``
        fixes, until the best maximum is found again. ``starts`` sets their number instead, and 1
        is a single climb, of at most ``max_evaluations``. Long searches run in ``jobs`` processes,
        or on the Dask cluster at ``scheduler``. By default, ``progress`` is shown on a terminal
        only. A fit that does not converge warns, and returns what it reached.
        """
        problem = self if start_from is None else starting_from(self, _values_of(start_from))
        workers = Workers(jobs, scheduler)
        settings = FitSettings(method, starts, seed, workers, max_evaluations, progress)
        likelihood_of(problem, method)
        known = data_doubts(self)
        _warn(known)
        try:
            estimate = whole_fit(problem, settings)
        except Interrupted as interruption:
            raise FitInterrupted(held(FitResult, interruption.estimate)) from None
        _warn(doubt for doubt in estimate.warnings if doubt not in known)
        return held(FitResult, estimate)

    def search(
        self,
        max_states: int,
        *,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | Path | None = None,
        progress: bool | None = None,
    ) -> MechanismSearch:
        """Fit edits of the mechanism, with up to ``max_states`` states, and rank them by BIC.

        Each fit is kept in any ``checkpoint`` file, from which the same call goes on, also with
        more states. See `fit` for the other keywords.
        """
        workers = Workers(jobs, scheduler)
        found = search_mechanisms(self, max_states, seed, workers, checkpoint, progress)
        return held(MechanismSearch, found)

    def compare_channels(
        self, counts: Iterable[int], *, progress: bool | None = None
    ) -> Comparison:
        """Fit with each of these ``counts`` as every record's ``channels``, and compare them."""
        return compare(fit_channels(self, counts, FitSettings(starts=None, progress=progress)))

    def density(
        self,
        kind: str,
        times: ArrayLike,
        *,
        record: int = 1,
        method: str = "exact",
        ideal: bool = False,
    ) -> Floats:
        """The equilibrium density, per second, of apparent dwells of the class ``kind``.

        That is ``"open"``, ``"closed"``, a class of the mechanism or, with several channels, such
        as ``"2 open"``. The result has the shape of ``times``, which are in seconds. If ``ideal``,
        it is the density of true sojourns.
        """
        _warn(doubts_of_method(self, method))
        chain, dead_time = conditions_of(self, record, ideal=ideal)
        return equilibrium_curve(chain, dead_time, kind, times, "density", method=method)

    def survivor(
        self,
        kind: str,
        times: ArrayLike,
        *,
        record: int = 1,
        method: str = "exact",
        ideal: bool = False,
    ) -> Floats:
        """The chance that an apparent dwell or, if ``ideal``, a true sojourn outlasts each time."""
        _warn(doubts_of_method(self, method))
        chain, dead_time = conditions_of(self, record, ideal=ideal)
        return equilibrium_curve(chain, dead_time, kind, times, "survivor", method=method)

    def simulate(
        self,
        dwells: int | None = None,
        *,
        seed: paths.Seed = None,
        record: int = 1,
        ideal: bool = False,
        sweeps: int | None = None,
        duration: Quantity | None = None,
    ) -> Intervals:
        """Apparent dwells as ``record`` would show them: sampled, and through any recorder.

        If ``ideal``, they are true sojourns. Give a number of ``dwells``, a ``duration``, or a
        number of ``sweeps`` that each have a duration (by default, that of the record's own).
        """
        chain, size = conditions_of(self, record)[0], Size(dwells, sweeps, duration)
        return simulated_record(chain, record_of(self, record), size, seed, ideal=ideal)

    def simulate_trace(
        self,
        duration: Quantity | None = None,
        *,
        sweeps: int | None = None,
        seed: paths.Seed = None,
        record: int = 1,
    ) -> Trace:
        """The current that ``record``'s recorder would sample, for a ``duration`` in each sweep.

        It has the amplitudes of the mechanism's classes or, if they have none, steps of 1.
        """
        chain, size = conditions_of(self, record)[0], Size(None, sweeps, duration)
        current = simulated_current(chain, record_of(self, record), size, seed)
        return Trace(current.whole(), current.sampling, filter=current.filter)

    def predict(self, *, record: int = 1, t_crit: Quantity | None = None) -> Prediction:
        """What the mechanism predicts under a record's conditions, with bursts at ``t_crit``.

        By default ``t_crit`` is the record's own.
        """
        return predict(self, record, t_crit)

    def omission(
        self,
        dead_times: Iterable[DeadTimeLike] | None = None,
        *,
        record: int = 1,
        sojourns: int = 200_000,
        seed: paths.Seed = 0,
    ) -> OmissionSweep:
        """What each dead time hides, in theory and in a simulated record of true ``sojourns``.

        By default the dead times run from zero to three times the record's own.
        """
        chain, own = conditions_of(self, record)[0], record_of(self, record)
        found = sweep(chain, own, dead_times, sojourns, seed, **heading_of(self, record))
        return held(OmissionSweep, found)

    def study(
        self,
        replicates: int,
        dwells: int,
        *,
        ways: Iterable[str] = ("ignored", "markov", "saddlepoint", "exact"),
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | Path | None = None,
        progress: bool | None = None,
    ) -> Study:
        """Simulate ``dwells`` apparent dwells for each record, and refit them in several ``ways``.

        The mechanism's values are the truth. Each finished replicate is kept in any ``checkpoint``
        file, from which the same call goes on. See `fit` for the other keywords.
        """
        workers = Workers(jobs, scheduler)
        found = study(self, replicates, dwells, ways, seed, workers, checkpoint, progress)
        return held(Study, found)


def load(path: str | Path) -> Problem:
    """The problem that the spec file at ``path`` describes."""
    return Problem(*read_spec(Path(path)), source=Path(path))


def load_result(path: str | Path) -> FitResult[Problem]:
    """The result that a fit wrote, from its folder or its ``result.json``."""
    estimate = load_estimate(path)
    return held(FitResult, estimate, problem=held(Problem, estimate.problem))


def _values_of(source: StartFrom) -> Mechanism | Mapping[str, float]:
    if isinstance(source, str | Path):
        source = load_estimate(source) if is_result(Path(source)) else load(source).mechanism
    if isinstance(source, Estimate):
        return source.uncorrected.problem.mechanism
    if not isinstance(source, Mechanism | Mapping):
        raise InputError(
            f"a fit cannot start from a {type(source).__name__}. Give a fit, its folder, a spec, "
            "a mechanism, or values by name."
        )
    return source


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, IonchanWarning, stacklevel=3)
