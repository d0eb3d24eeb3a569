"""A mechanism with its records: the object that users load, evaluate and fit."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ionchan.analysis import currents
from ionchan.analysis.clusters import Clusters, clusters_of
from ionchan.analysis.comparison import Comparison, compare, fit_channels
from ionchan.analysis.mechanism_search import MechanismSearch, search_mechanisms
from ionchan.analysis.omission_sweep import OmissionSweep, sweep
from ionchan.analysis.prediction import Prediction, predict
from ionchan.analysis.study import Study, study
from ionchan.analysis.whole_fit import whole_fit
from ionchan.api.result import FitResult
from ionchan.base import files
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.base.job import Job, running
from ionchan.base.notices import warn
from ionchan.base.units import Quantity, format_time
from ionchan.experiment.experiment import (
    Experiment,
    conditions_of,
    data_notes,
    data_warnings,
    heading_of,
    input_files,
    mechanism_of,
    record_of,
    space_of,
)
from ionchan.experiment.spec.reading import read_spec
from ionchan.fitting.estimate import Estimate, starting_from
from ionchan.fitting.fit import FitSettings, Interrupted
from ionchan.fitting.optimiser import MAX_EVALUATIONS
from ionchan.fitting.storage import is_result, load_estimate
from ionchan.likelihood.currents import current_terms
from ionchan.likelihood.dwells import observations_of
from ionchan.likelihood.joint import likelihood_of
from ionchan.model.mechanism import Mechanism
from ionchan.omission.dwells import equilibrium_curve
from ionchan.omission.methods import method_warnings
from ionchan.records import Intervals, write
from ionchan.records.dead_time import DeadTimeLike
from ionchan.simulation import paths
from ionchan.simulation.synthetic import Size, simulated_current, simulated_record, write_current
from ionchan.traces.trace import Trace
from ionchan.traces.writing import write_trace

Values = Mapping[str, float] | None
StartFrom = Estimate | Mechanism | Values | str | Path


class FitInterrupted(KeyboardInterrupt):
    """A fit was cancelled, by Ctrl-C or by `Job.cancel`.

    Parameters
    ----------
    result : FitResult
        The best point so far, which has not converged. It is kept as ``result``.
    """

    def __init__(self, result: FitResult["Problem"]) -> None:
        super().__init__("the fit was interrupted")
        self.result = result


class Problem(Experiment):
    """A mechanism and the records that it is to explain. `load` makes one from a spec file.

    Parameters
    ----------
    mechanism : Mechanism
        The states and rates. Its values are the starting guesses of a fit.
    records : Record or list of Record
        The recordings with their conditions. They are numbered from 1.
    title : str
        The heading of summaries and reports.
    currents : Current or list of Current
        Macroscopic currents, which are fitted together with any records.
    source : path, optional
        The spec file that it came from, which no output will overwrite.

    Examples
    --------
    >>> states = [State("O", "open"), State("C", "closed")]
    >>> rates = [Rate("alpha", "O", "C", 1000), Rate("beta", "C", "O", 200)]
    >>> record = Record("demo.csv", dead_time="150 us")
    >>> Problem(Mechanism(states, rates), [record]).mechanism.free
    ['alpha', 'beta']
    """

    def loglik(self, values: Values = None, *, method: str = "exact") -> float:
        """The natural log-likelihood of all records, with densities per second.

        Parameters
        ----------
        values : dict, optional
            Values that replace the mechanism's own, by name, in SI units.
        method : {"exact", "hybrid", "saddlepoint"}
            How apparent densities are computed. The last two are approximate.

        Returns
        -------
        float

        Examples
        --------
        >>> problem.loglik({"alpha1": 2500.0}) > problem.loglik({"alpha1": 250.0})
        True
        """
        coordinates = space_of(self).coordinates(values)
        warn(*method_warnings(self, method))
        return sum(value.loglik for value in likelihood_of(self, method).by_record(coordinates))

    def score(self, values: Values = None, *, method: str = "exact") -> pd.Series:
        """The gradient of `loglik`. Tied and reversible rates move with those that they follow.

        Parameters
        ----------
        values : dict, optional
            Values that replace the mechanism's own, by name, in SI units.
        method : {"exact", "hybrid", "saddlepoint"}
            How apparent densities are computed. The last two are approximate.

        Returns
        -------
        pandas.Series
            By free parameter, per SI unit of each.

        Examples
        --------
        >>> list(problem.score().index) == problem.mechanism.free
        True
        """
        likelihood = likelihood_of(self, method).with_values({} if values is None else values)
        warn(*method_warnings(self, method))
        return pd.Series(likelihood.score(), likelihood.parameters.free_names, name="score")

    def fit(
        self,
        *,
        method: str = "exact",
        starts: int | None = None,
        highest: bool = False,
        start_from: StartFrom = None,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> FitResult["Problem"]:
        """Maximise the likelihood, and correct the estimates for any recorder.

        A fit that does not converge warns, and returns what it reached.

        Parameters
        ----------
        method : {"exact", "hybrid", "saddlepoint"}
            How apparent densities are computed. The last two are approximate.
        starts : int, optional
            The number of starting points; 1 is a single local search. By default, scattered points
            are tried until the best maximum is found again.
        highest : bool
            Take the highest maximum even if it is a fast solution, in which most sojourns of both
            classes are missed. By default that is taken only on decisive evidence.
        start_from : FitResult, path, Mechanism or dict, optional
            Where the first search begins: at the values of a fit, its folder, a spec or a
            mechanism, or at values by name. By default, at the mechanism's own.
        seed : int
            Fixes the random numbers. The result does not depend on the number of workers.
        jobs : int, optional
            The number of processes for long work. By default, one for each core.
        scheduler : str, optional
            The address of a Dask scheduler, whose cluster then does that work.
        max_evaluations : int
            The most evaluations of the likelihood in each local search.
        progress : bool, optional
            Whether to show progress on standard error. By default, only a terminal shows it.
        job : Job, optional
            Follows the progress, and cancels the work from another thread.

        Returns
        -------
        FitResult

        Raises
        ------
        FitInterrupted
            After Ctrl-C or `Job.cancel`. It holds the best point so far.

        Examples
        --------
        >>> fitted = small.fit()
        >>> fitted.converged, list(fitted.params.index)
        (True, ['alpha', 'beta'])
        """
        problem = self if start_from is None else starting_from(self, _values_of(start_from))
        settings = FitSettings(method, starts, seed, max_evaluations, highest)
        likelihood_of(problem, method)
        known = data_warnings(self)
        warn(*known)
        try:
            with running(job, progress, jobs, scheduler) as job:
                estimate = whole_fit(problem, settings, job)
        except Interrupted as interruption:
            raise FitInterrupted(_result_of(interruption.estimate)) from None
        warn(*(doubt for doubt in estimate.warnings if doubt not in known))
        return _result_of(estimate)

    def search(
        self,
        max_states: int,
        *,
        markov_only: bool = False,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | Path | None = None,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> MechanismSearch:
        """Add and remove states and connections, fit each mechanism, and rank them by BIC.

        Parameters
        ----------
        max_states : int
            The most states to try. A checkpoint can be continued with more.
        markov_only : bool
            Whether to make every state exponential, and try no other law.
        checkpoint : path, optional
            A file that keeps each finished fit. The same call goes on from it.
        seed, jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        MechanismSearch

        Examples
        --------
        >>> found = small.search(2, jobs=1)
        >>> found.models[["open_states", "closed_states"]].iloc[0].tolist()
        [1, 1]
        """
        with running(job, progress, jobs, scheduler) as job:
            return search_mechanisms(self, max_states, seed, checkpoint, job, markov_only)

    def compare_channels(
        self, counts: Iterable[int], *, progress: bool | None = None, job: Job | None = None
    ) -> Comparison:
        """Fit with several numbers of channels in the patch, and compare the fits.

        Parameters
        ----------
        counts : list of int
            The numbers to try as every record's ``channels``. The mechanism must be Markov.
        progress, job
            As in `Problem.fit`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> len(small.compare_channels([1, 2]).table)
        2
        """
        with running(job, progress) as job:
            return compare(fit_channels(self, counts, FitSettings(starts=None), job))

    def density(
        self,
        kind: str,
        times: ArrayLike,
        *,
        record: int = 1,
        method: str = "exact",
        ideal: bool = False,
    ) -> Floats:
        """The equilibrium density of the apparent dwells of one class.

        Parameters
        ----------
        kind : str
            ``"open"``, ``"closed"``, a class of the mechanism or, with several channels, a level
            such as ``"2 open"``.
        times : array_like
            Durations, in seconds.
        record : int
            The record whose conditions are used, counting from 1.
        method : {"exact", "hybrid", "saddlepoint"}
            How apparent densities are computed. The last two are approximate.
        ideal : bool
            If true, for true sojourns, with none missed.

        Returns
        -------
        numpy.ndarray
            Per second, in the shape of ``times``. It is zero below the dead time.

        Examples
        --------
        >>> problem.density("open", [50e-6, 1e-3]) > 0
        array([False,  True])
        """
        warn(*method_warnings(self, method))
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
        """The probability that an apparent dwell of one class outlasts each time.

        Parameters
        ----------
        kind : str
            ``"open"``, ``"closed"``, a class of the mechanism or, with several channels, a level
            such as ``"2 open"``.
        times : array_like
            Durations, in seconds.
        record : int
            The record whose conditions are used, counting from 1.
        method : {"exact", "hybrid", "saddlepoint"}
            How apparent densities are computed. The last two are approximate.
        ideal : bool
            If true, for true sojourns, with none missed.

        Returns
        -------
        numpy.ndarray
            In the shape of ``times``.

        Examples
        --------
        >>> problem.survivor("open", [120e-6]).round(6)
        array([1.])
        """
        warn(*method_warnings(self, method))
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
        """Simulate apparent dwells as a record would show them: sampled, and through any recorder.

        Parameters
        ----------
        dwells : int, optional
            How many to simulate. Give this, a ``duration``, or ``sweeps``.
        seed : int or numpy.random.Generator, optional
            Fixes the random numbers.
        record : int
            The record whose conditions are used, counting from 1.
        ideal : bool
            If true, they are true sojourns, with none missed.
        sweeps : int, optional
            The number of sweeps.
        duration : float or str, optional
            The length of the record or of each sweep, in seconds. For sweeps, the default is the
            length of the record's own.

        Returns
        -------
        Intervals

        Examples
        --------
        >>> len(problem.simulate(1000, seed=1))
        1000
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
        """Simulate the current that a record's recorder would sample.

        Parameters
        ----------
        duration : float or str, optional
            The length of the trace or of each sweep, in seconds.
        sweeps : int, optional
            The number of sweeps.
        seed : int or numpy.random.Generator, optional
            Fixes the random numbers.
        record : int
            The record whose conditions are used, counting from 1.

        Returns
        -------
        Trace
            With the amplitudes of the mechanism's classes or, if they have none, steps of 1.

        Examples
        --------
        >>> len(ionchan.load("demo-trace.toml").simulate_trace("0.5 s", seed=1))
        20000
        """
        chain, size = conditions_of(self, record)[0], Size(None, sweeps, duration)
        current = simulated_current(chain, record_of(self, record), size, seed)
        return Trace(current.whole(), current.sampling, filter=current.filter)

    def response(self, times: ArrayLike, *, current: int = 1, sweep: int = 1) -> pd.DataFrame:
        """The open probability and the mean of a macroscopic current, during its protocol.

        Parameters
        ----------
        times : array_like
            From the start of the sweep, in seconds.
        current, sweep : int
            Which current, and which sweep of its family, counting from 1.

        Returns
        -------
        pandas.DataFrame
            By time, the ``open_probability`` and the ``current`` in amperes.

        Examples
        --------
        >>> held = ionchan.Current(voltage="-60 mV")
        >>> Problem(small.mechanism, currents=held).response([0.0]).round(3)["open_probability"]
        time
        0.0    0.167
        Name: open_probability, dtype: float64
        """
        return currents.response(self, times, current, sweep)

    def relaxations(self, *, current: int = 1, sweep: int = 1) -> pd.DataFrame:
        """The exponential components of a Markov mechanism's current, after each step.

        The steps are taken to be instant, whatever the current's ``exchange``.

        Parameters
        ----------
        current, sweep : int
            Which current, and which sweep of its family, counting from 1.

        Returns
        -------
        pandas.DataFrame
            By step, each ``time_constant`` in seconds, and its ``amplitude`` in amperes as the step
            begins. The last of each step is infinite: its amplitude is the steady current.

        Examples
        --------
        >>> steps = [{"duration": "1 ms", "voltage": 0}, {"voltage": "-60 mV"}]
        >>> table = Problem(small.mechanism, currents=ionchan.Current(protocol=steps)).relaxations()
        >>> round(1 / table["time_constant"].min())
        1200
        """
        return currents.relaxations(self, current, sweep)

    def simulate_current(
        self, sweeps: int | None = None, *, seed: paths.Seed = None, current: int = 1
    ) -> Trace:
        """Simulate a macroscopic current, with the channels' own noise and its ``background``.

        The samples are as far apart as its trace's or its ``sampling``, or else at least 1000 fill
        a sweep. With ``noise="white"``, only the background is added to the mean.

        Parameters
        ----------
        sweeps : int, optional
            The number of sweeps. By default, one of each in the protocol's family.
        seed : int or numpy.random.Generator, optional
            Fixes the random numbers.
        current : int
            Which current, counting from 1.

        Returns
        -------
        Trace
            In pA, with its voltage.

        Examples
        --------
        >>> held = ionchan.Current(protocol=[{"duration": "10 ms"}], voltage="-60 mV")
        >>> len(Problem(small.mechanism, currents=held).simulate_current(3, seed=1).sweeps)
        3
        """
        return currents.simulated(self, current, sweeps, seed)

    def q_matrix(self, *, record: int = 1) -> pd.DataFrame:
        """The Q matrix of a Markov mechanism, under one record's conditions.

        Parameters
        ----------
        record : int
            The record whose conditions are used, counting from 1.

        Returns
        -------
        pandas.DataFrame
            The rate from each row's state to each column's, per second. Rows sum to zero.

        Examples
        --------
        >>> small.q_matrix().loc["O"].tolist()
        [-1000.0, 1000.0]
        """
        own = record_of(self, record)
        return mechanism_of(self, record).q_matrix(own.concentrations, own.voltage)

    def clusters(self, *, record: int = 1, share: Iterable[str] = ()) -> Clusters:
        """List a record's clusters or bursts, and find its gating modes and any rundown.

        Closings longer than the record's ``t_crit`` separate the clusters. If it has none, and the
        closed times show clear gaps, one is chosen. The modes do not depend on the mechanism.

        Parameters
        ----------
        record : int
            Its number, counting from 1.
        share : list of str
            The rates that the result's ``modal`` mechanism holds the same in every mode.

        Returns
        -------
        Clusters

        Examples
        --------
        >>> len(small.clusters().modes)
        1
        """
        return clusters_of(self, record, share)

    def predict(self, *, record: int = 1, t_crit: Quantity | None = None) -> Prediction:
        """Occupancies, mean dwells, bursts and more, with and without missed events.

        Parameters
        ----------
        record : int
            The record whose conditions are used, counting from 1.
        t_crit : float or str, optional
            The longest closing within a burst, in seconds. By default, the record's own.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> small.predict(t_crit="5 ms").save("predictions")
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
        """What each of a range of dead times hides, in theory and in a simulated record.

        Parameters
        ----------
        dead_times : list, optional
            In seconds or with units. By default, from zero to three times the record's own.
        record : int
            The record whose conditions are used, counting from 1.
        sojourns : int
            The number of true sojourns in the simulated record.
        seed : int or numpy.random.Generator, optional
            Fixes the random numbers.

        Returns
        -------
        OmissionSweep

        Examples
        --------
        >>> small.omission([0, "100 us"], sojourns=2000).save("omission")
        """
        chain, own = conditions_of(self, record)[0], record_of(self, record)
        return sweep(chain, own, dead_times, sojourns, seed, **heading_of(self, record))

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
        job: Job | None = None,
    ) -> Study:
        """Measure bias and coverage, by refitting records simulated at the mechanism's values.

        Parameters
        ----------
        replicates : int
            The number of simulated experiments.
        dwells : int
            The number of apparent dwells in each record of each.
        ways : list of str
            How each is fitted: ``"ignored"`` takes no event to be missed, ``"markov"`` takes every
            law to be exponential, and the rest are the methods of `fit`.
        checkpoint : path, optional
            A file that keeps each finished fit. The same call goes on from it.
        seed, jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        Study

        Examples
        --------
        >>> small.study(3, 500, ways=["ignored", "exact"], jobs=1).replicates
        3
        """
        with running(job, progress, jobs, scheduler) as job:
            return study(self, replicates, dwells, ways, seed, checkpoint, job)


def load(path: str | Path) -> Problem:
    """Read a spec file. The files of its records are opened when they are first needed.

    Parameters
    ----------
    path : path
        The TOML file.

    Returns
    -------
    Problem

    Examples
    --------
    >>> ionchan.load("demo.toml").mechanism.values["alpha1"]
    1500.0
    """
    return Problem(*read_spec(Path(path)), source=Path(path))


def load_result(path: str | Path) -> FitResult[Problem]:
    """Read the result of a fit, as `FitResult.save` or ``ionchan fit`` wrote it.

    Parameters
    ----------
    path : path
        The fit's folder, or its ``result.json``.

    Returns
    -------
    FitResult

    Examples
    --------
    >>> result.save("saved")
    >>> ionchan.load_result("saved").llf == result.llf
    True
    """
    estimate = load_estimate(path)
    return _result_of(replace(estimate, problem=Problem(**_fields_of(estimate.problem))))


def load_spec_or_fit(path: Path) -> tuple[Problem, FitResult[Problem] | None]:
    """The problem in a spec, or the fitted problem and the result in a fit's folder."""
    if is_result(path):
        return (result := load_result(path)).problem, result
    return load(path), None


def loglik_by_record(problem: Problem, method: str) -> tuple[list[dict[str, Any]], list[str]]:
    """Each record's ``groups``, ``dwells`` and ``loglik``, and the notes on their settings.

    Each current's ``name``, ``samples`` and ``loglik`` follow the records'.
    """
    likelihood = likelihood_of(problem, method)
    warn(*data_warnings(problem), *method_warnings(problem, method))
    values = likelihood.by_record(likelihood.parameters.coordinates())
    rows: list[dict[str, Any]] = [
        {"groups": record.groups, "dwells": record.dwells, "loglik": value.loglik}
        for record, value in zip(observations_of(problem), values, strict=False)
    ]
    rows += [
        {"name": term.current.name, "samples": term.nobs, "loglik": value.loglik}
        for term, value in zip(current_terms(problem), values[len(rows) :], strict=True)
    ]
    return rows, data_notes(problem)


def simulate_into(
    path: Path, problem: Problem, record: int, seed: int, *, ideal: bool, trace: bool, **size: Any
) -> str:
    """Write simulated dwells, or a ``trace`` piece by piece, and say how much was written."""
    files.refuse_overwrite(path, filter(Path.exists, input_files(problem)))
    if trace:
        chain, own = conditions_of(problem, record)[0], record_of(problem, record)
        write_current(current := simulated_current(chain, own, Size(**size), seed), path)
        sweeps, samples = current.shape
        what = f"{samples:,} samples, {format_time(current.sampling)} apart,"
        return what if sweeps == 1 else f"{sweeps:,} sweeps of {what}"
    write(dwells := problem.simulate(seed=seed, record=record, ideal=ideal, **size), path)
    sweeps = int(dwells.segment[-1]) + 1
    what = f"{len(dwells):,} {'true sojourns' if ideal else 'apparent dwells'}"
    return what if sweeps == 1 else f"{what} in {sweeps:,} sweeps"


def simulate_current_into(path: Path, problem: Problem, **settings: Any) -> str:
    """Write a simulated macroscopic current, and say how much was written."""
    files.refuse_overwrite(path, filter(Path.exists, input_files(problem)))
    write_trace(trace := problem.simulate_current(**settings), path)
    return f"{len(trace.sweeps):,} sweep(s), with samples {format_time(trace.sampling)} apart,"


def stated_priors(problem: Problem) -> dict[str, tuple[float, float]]:
    """The priors that a spec states for its free parameters. It must state one."""
    parameters = space_of(problem)
    rows = zip(parameters.names, parameters.prior.tolist(), parameters.free, strict=True)
    if stated := {name: (low, high) for name, (low, high), free in rows if free and low < high}:
        return stated
    raise InputError(
        f"{problem.source}: it states no prior. Add prior = [low, high] to a free rate."
    )


def _result_of(estimate: Estimate) -> FitResult[Problem]:
    """An estimate, and any uncorrected fit within it, with the methods of a `FitResult`."""
    data = _fields_of(estimate)
    data["_ordinary"] = estimate._ordinary and _result_of(estimate._ordinary)
    return FitResult(**data)


def _fields_of(data: Experiment | Estimate) -> dict[str, Any]:
    return {field.name: getattr(data, field.name) for field in fields(data) if field.init}


def _values_of(source: StartFrom) -> Experiment | Mechanism | Mapping[str, float]:
    if isinstance(source, str | Path):
        source = load_estimate(source) if is_result(Path(source)) else load(source).mechanism
    if isinstance(source, Estimate):
        return source.uncorrected.problem
    if not isinstance(source, Mechanism | Mapping):
        raise InputError(
            f"a fit cannot start from a {type(source).__name__}. Give a fit, its folder, a spec, "
            "a mechanism, or values by name."
        )
    return source
