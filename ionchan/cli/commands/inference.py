"""The commands that start from a fit: intervals, tests, comparisons and the posterior."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ionchan.cli import options
from ionchan.cli.console import deliver

if TYPE_CHECKING:
    from ionchan.api.result import FitResult


@click.command()
@click.option(
    "--parameter",
    "names",
    multiple=True,
    metavar="NAME",
    help="A parameter, or a ratio such as beta/alpha. Repeat for more.  [default: all free]",
)
@options.from_a_fit
def profile(
    fit: Path, names: tuple[str, ...], out: Path | None, quiet: bool, as_json: bool, **settings: Any
) -> None:
    """Find profile-likelihood intervals.

    FIT is a folder that `ionchan fit` wrote, its result.json, or a spec to fit first.
    """
    profile = fitted(fit, quiet).profile(names or None, progress=not quiet, **settings)
    deliver(profile, out, as_json)
    if profile.better is not None or (profile.table == "failed").any(axis=None):
        raise click.exceptions.Exit(1)


@click.command()
@click.option(
    "--samples", type=click.IntRange(min=2), default=200, show_default=True, help="How many to fit."
)
@options.seed_option
@options.from_a_fit
def bootstrap(fit: Path, out: Path | None, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Find errors by refitting records simulated from a fit.

    FIT is a folder that `ionchan fit` wrote, its result.json, or a spec to fit first.

    With --out, samples are saved as they finish, and the same command goes on from there.
    """
    checkpoint = None if out is None else out / "bootstrap_checkpoint.jsonl"
    found = fitted(fit, quiet).bootstrap(checkpoint=checkpoint, progress=not quiet, **settings)
    deliver(found, out, as_json)


def _count(name: str, default: int, least: int, text: str) -> Any:
    return click.option(
        name, type=click.IntRange(min=least), default=default, show_default=True, help=text
    )


@click.command()
@_count("--draws", 1000, 4, "How many to keep from each chain.")
@_count("--chains", 4, 2, "How many chains to run.")
@_count("--warmup", 300, 50, "How many draws of each chain tune the sampler first.")
@click.option(
    "--target-accept",
    type=click.FloatRange(0.5, 1, max_open=True),
    default=0.8,
    show_default=True,
    help="Raise it for shorter steps, if there are divergences.",
)
@click.option(
    "--priors",
    type=options.PATH,
    metavar="SPEC",
    help="Take priors from this spec too, so that a new prior needs no new fit.",
)
@options.seed_option
@options.from_a_fit
def sample(
    fit: Path, priors: Path | None, out: Path | None, quiet: bool, as_json: bool, **settings: Any
) -> None:
    """Draw the posterior distribution of the parameters.

    FIT is a folder that `ionchan fit` wrote, its result.json, or a spec to fit first. It needs the
    extra 'bayes'.

    After Ctrl-C, the draws made by then are summarised and saved.
    """
    from ionchan.api.problem import load, stated_priors
    from ionchan.api.result import SamplingInterrupted, require_bayes

    require_bayes()
    stated = None if priors is None else stated_priors(load(priors))
    try:
        posterior = fitted(fit, quiet).sample(priors=stated, progress=not quiet, **settings)
    except SamplingInterrupted as interrupt:
        deliver(interrupt.posterior, out, as_json)
        raise
    deliver(posterior, out, as_json)


@click.command()
@click.option(
    "--state",
    "names",
    multiple=True,
    metavar="NAME",
    help="A state to test. Repeat for more.  [default: all]",
)
@click.option(
    "--law",
    default="gamma",
    show_default=True,
    help="The family to test against: gamma, weibull, lognormal or inverse_gaussian.",
)
@options.seed_option
@options.from_a_fit
def markov_test(
    fit: Path, names: tuple[str, ...], out: Path | None, quiet: bool, as_json: bool, **settings: Any
) -> None:
    """Test whether each state's holding time is exponential.

    FIT is a spec to fit first, a folder that `ionchan fit` wrote, or its result.json.

    Each state in turn is given a law with a free shape, and everything is fitted again. If the
    records have a recorder, the null comes from simulating it. A rejection is repeated at longer
    dead times, and weighed against one more Markov state, to give one verdict on its cause.
    """
    test = fitted(fit, quiet).markov_test(names or None, progress=not quiet, **settings)
    deliver(test, out, as_json)
    if test.table["p"].isna().any():
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("fits", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--channels",
    type=options.NUMBERS,
    metavar="N1,N2,...",
    help="Fit one spec with each of these numbers of channels, and compare those fits.",
)
@options.out_option
@options.quiet_option
@options.json_option
def compare(
    fits: tuple[Path, ...],
    channels: list[float] | None,
    out: Path | None,
    quiet: bool,
    as_json: bool,
) -> None:
    """Compare fits to the same records by AIC, BIC and likelihood ratios.

    Each of FITS is a folder that `ionchan fit` wrote, its result.json, or a spec to fit first.
    """
    from ionchan.api import problem, result

    paths = list(dict.fromkeys(fits))
    if channels is None:
        comparison = result.compare({name: fitted(path, quiet) for name, path in _named(paths)})
    elif len(paths) > 1 or not all(count.is_integer() for count in channels):
        raise click.UsageError("--channels takes one spec, and whole numbers such as 1,2,3.")
    else:
        spec = problem.load_spec_or_fit(paths[0])[0]
        comparison = spec.compare_channels(map(int, channels), progress=not quiet)
    deliver(comparison, out, as_json)
    if not comparison.table["converged"].all():
        raise click.exceptions.Exit(1)


def _named(paths: list[Path]) -> list[tuple[str, Path]]:
    """Each fit with a short name, or with its whole path if the short names are not distinct."""
    if len(paths) < 2:
        raise click.UsageError("Give two or more different fits, or one spec and --channels.")
    names = [(path.parent if path.name == "result.json" else path).name for path in paths]
    if "" in names or len(set(names)) < len(names):
        names = [str(path) for path in paths]
    return list(zip(names, paths, strict=True))


def fitted(path: Path, quiet: bool) -> "FitResult":
    """The result in a fit's folder or ``result.json``, or else that of fitting a spec now."""
    from ionchan.api.problem import load_spec_or_fit

    problem, result = load_spec_or_fit(path)
    return problem.fit(progress=not quiet) if result is None else result
