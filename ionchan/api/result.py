"""The result of a fit as users hold it."""

from collections.abc import Iterable
from pathlib import Path

from ionchan.analysis.bootstrap import bootstrap
from ionchan.analysis.markov_test import markov_test
from ionchan.analysis.profile import profile
from ionchan.analysis.residuals import Residuals, residuals
from ionchan.api import posterior
from ionchan.api.predictions import predict
from ionchan.api.tables import Bootstrap, MarkovTest, Prediction, Profile
from ionchan.base.held import held
from ionchan.base.parallel import Workers
from ionchan.base.summary import Summary
from ionchan.base.units import Quantity
from ionchan.experiment.experiment import Experiment
from ionchan.fitting.better import better_point
from ionchan.fitting.estimate import Estimate, Fitted, matched_and_true
from ionchan.fitting.storage import check_data, save_estimate
from ionchan.fitting.summary import summarise


class FitResult(Estimate[Fitted]):
    """A fitted mechanism, as ``problem``, and how well the data determine it.

    Tables cover every parameter: free, fixed, tied and reversible. An error is missing (NaN) for a
    parameter that is fixed or poorly determined, and for all if the fit did not converge.

    In the methods, ``alpha`` is the level of a test or the chance that an interval misses. See
    `Problem.fit` for ``seed``, ``jobs``, ``scheduler`` and ``progress``.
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
    ) -> Profile:
        """Profile-likelihood intervals of ``parameters``: by default, of every free one.

        Tied and reversible rates can be named too, and the equilibrium constants of `derived`.
        """
        return held(Profile, profile(self, parameters, alpha, Workers(jobs, scheduler), progress))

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
    ) -> Bootstrap:
        """Fit ``samples`` experiments simulated from this fit.

        Each is kept in any ``checkpoint`` file as it finishes, from which the same call goes on.
        """
        workers = Workers(jobs, scheduler)
        return held(Bootstrap, bootstrap(self, samples, alpha, seed, workers, checkpoint, progress))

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
    ) -> MarkovTest:
        """Test the exponential law of each of ``states`` (by default, all) against ``law``.

        With a recorder, the null comes from records that are simulated through it.
        """
        workers = Workers(jobs, scheduler)
        return held(
            MarkovTest, markov_test(self, states, alpha, workers, progress, law=law, seed=seed)
        )

    sample = posterior.sample

    def residuals(self) -> Residuals:
        """Tests of goodness of fit, from each dwell's place in its predicted distribution."""
        check_data(self)
        return residuals(*matched_and_true(self))

    def predict(self, *, record: int = 1, t_crit: Quantity | None = None) -> Prediction:
        """`Problem.predict`, at the fitted values."""
        return predict(self.problem, record, t_crit)

    def report(self, path: str | Path) -> None:
        """Write the report to ``path``, as one HTML file."""
        from ionchan.report.page import write_report  # matplotlib is slow to import

        write_report(self, Path(path))

    def summary(self) -> Summary:
        """Tables that print as text, and show as HTML in a notebook."""
        return summarise(self)

    def save(self, folder: str | Path) -> None:
        """Write ``result.json`` and ``fitted.toml``, which `ionchan.load_result` reads."""
        save_estimate(self, Path(folder))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
