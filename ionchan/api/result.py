"""The result of a fit, and every analysis that starts from it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from ionchan.analysis.bootstrap import Bootstrap, bootstrap
from ionchan.analysis.comparison import compare as compare
from ionchan.analysis.markov_test import MarkovTest, markov_test
from ionchan.analysis.methods import fit_sentences, paragraph
from ionchan.analysis.posterior import Posterior, sample
from ionchan.analysis.posterior import SamplingInterrupted as SamplingInterrupted
from ionchan.analysis.posterior import require_bayes as require_bayes
from ionchan.analysis.prediction import Prediction, predict
from ionchan.analysis.profile import Profile, profile
from ionchan.analysis.sampler import SamplerSettings
from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.base.job import Job, running
from ionchan.base.tables import Summary
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import Experiment
from ionchan.fitting.estimate import Estimate, Fitted, better_point, matched_and_true
from ionchan.fitting.residuals import Residuals, residuals
from ionchan.fitting.storage import check_data, save_estimate
from ionchan.fitting.summary import summarise


class FitResult(Estimate[Fitted]):
    """A fitted mechanism, and how well the data determine it. `Problem.fit` returns one.

    Tables cover every parameter: free, fixed, tied and reversible. A standard error is NaN for a
    parameter that is fixed or poorly determined, and for all if the fit did not converge.

    Attributes
    ----------
    problem : Problem
        The problem at the fitted values.
    llf : float
        The natural log-likelihood at the maximum.
    converged : bool
        Whether the search ended at a maximum. ``message`` says how it ended.
    warnings, notes : tuple of Notice
        What may make the result misleading, and what was assumed.

    Examples
    --------
    >>> lower, upper = result.conf_int().loc["alpha1"]
    >>> bool(lower < result.params["alpha1"] < upper)
    True
    """

    @property
    def better(self) -> Experiment | None:
        """The problem at a higher point than this fit's, if a search met one but no maximum."""
        return better_point(self)

    def profile(
        self,
        parameters: Iterable[str] | None = None,
        *,
        alpha: float = 0.05,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> Profile:
        """Profile-likelihood intervals: refit with each quantity fixed at a range of values.

        Parameters
        ----------
        parameters : list of str, optional
            By default, every free one. Tied and reversible rates can be named too, and the
            equilibrium constants of `derived`.
        alpha : float
            The chance that an interval misses: 0.05 gives 95% intervals.
        jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        Profile

        Examples
        --------
        >>> list(small.fit().profile(["alpha"], jobs=1).table.index)
        ['alpha']
        """
        with running(job, progress, jobs, scheduler) as job:
            return profile(self, parameters, alpha, job)

    def bootstrap(
        self,
        samples: int = 200,
        *,
        alpha: float = 0.05,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | Path | None = None,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> Bootstrap:
        """Parametric bootstrap: refit experiments that are simulated from this fit.

        Parameters
        ----------
        samples : int
            The number of simulated experiments.
        alpha : float
            The chance that an interval misses: 0.05 gives 95% intervals.
        checkpoint : path, optional
            A file that keeps each finished fit. The same call goes on from it.
        seed, jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        Bootstrap

        Examples
        --------
        >>> small.fit().bootstrap(10, jobs=1).save("bootstrap")
        """
        with running(job, progress, jobs, scheduler) as job:
            return bootstrap(self, samples, alpha, seed, checkpoint, job)

    def markov_test(
        self,
        states: Iterable[str] | None = None,
        *,
        law: str = "gamma",
        alpha: float = 0.05,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> MarkovTest:
        """Test whether each state's holding time is exponential, by a likelihood ratio.

        With a recorder, the null distribution comes from records that are simulated through it.

        Parameters
        ----------
        states : list of str, optional
            The states to test. By default, all.
        law : {"gamma", "weibull", "lognormal", "inverse_gaussian"}
            The family of the alternative.
        alpha : float
            The level of the test.
        seed, jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        MarkovTest

        Examples
        --------
        >>> list(small.fit().markov_test(["O"], jobs=1).table.index)
        ['O']
        """
        with running(job, progress, jobs, scheduler) as job:
            return markov_test(self, states, alpha, job, law=law, seed=seed)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 300,
        target_accept: float = 0.8,
        priors: Mapping[str, tuple[float, float]] | None = None,
        alpha: float = 0.05,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool | None = None,
        job: Job | None = None,
    ) -> Posterior:
        """Draw from the posterior by the No-U-Turn sampler. It needs the extra ``bayes``.

        If it is cancelled after the warm-up, the `KeyboardInterrupt` has the draws so far as
        ``posterior``.

        Parameters
        ----------
        draws : int
            The number kept from each chain.
        chains : int
            The number of chains.
        warmup : int
            The number of draws that first tune each chain.
        target_accept : float
            A higher value, below 1, takes shorter steps, which cures divergences.
        priors : dict, optional
            By name, the range in SI units that holds the central 95%. It replaces the spec's.
        alpha : float
            The chance that an interval misses: 0.05 gives 95% intervals.
        seed, jobs, scheduler, progress, job
            As in `Problem.fit`.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> len(small.fit().sample(50, chains=2, warmup=50, jobs=1).draws)
        100
        """
        settings = SamplerSettings(chains, warmup, draws, target_accept, seed)
        with running(job, progress, jobs, scheduler) as job:
            return sample(self, settings, priors or {}, alpha, job)

    def residuals(self) -> Residuals:
        """Tests of goodness of fit, from each dwell's probability-integral transform.

        Returns
        -------
        Residuals

        Examples
        --------
        >>> len(result.residuals().table)
        1
        """
        if not self.records:
            raise InputError("these tests are of dwells. The report shows a current's residuals.")
        check_data(self)
        return residuals(*matched_and_true(self))

    def predict(self, *, record: int = 1, t_crit: Quantity | None = None) -> Prediction:
        """`Problem.predict`, at the fitted values.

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
        >>> result.predict().save("predictions")
        """
        return predict(self.problem, record, t_crit)

    def report(self, path: str | Path) -> None:
        """Write the report, as one HTML file that needs no other.

        Parameters
        ----------
        path : path
            The file to write.

        Examples
        --------
        >>> small.fit().report("report.html")
        """
        from ionchan.report.page import write_report  # matplotlib is slow to import

        write_report(self, Path(path))

    def methods(self) -> str:
        """A paragraph for a paper on how the fit was made, with its references."""
        return paragraph(fit_sentences(self))

    def summary(self) -> Summary:
        """Tables that print as text, and show as HTML in a notebook."""
        return summarise(self)

    def save(self, folder: str | Path) -> None:
        """Write ``result.json``, ``fitted.toml`` and the tables, which `load_result` reads.

        Parameters
        ----------
        folder : path
            It is made if need be. Dwells that are in no file are written there too.

        Examples
        --------
        >>> result.save("saved")
        """
        with files.locked(Path(folder)):
            save_estimate(self, Path(folder))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
