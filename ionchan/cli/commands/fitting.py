"""The commands that fit into a folder of results."""

import sys
from pathlib import Path
from typing import Any

import click

from ionchan.base import files
from ionchan.cli import options
from ionchan.cli.console import echo_json, export, figure_width


@click.command()
@options.spec_argument
@click.option(
    "--out",
    type=options.PATH,
    help="The folder for the results.  [default: a new folder, results, beside the spec]",
)
@options.method_option
@click.option(
    "--highest",
    is_flag=True,
    help="Take the highest maximum, even a fast solution for which the evidence is not decisive.",
)
@click.option(
    "--starts",
    type=click.IntRange(min=1),
    help="Search from exactly this many points; 1 is one local search.  "
    "[default: until the best maximum is found again]",
)
@click.option(
    "--start-from",
    type=options.PATH,
    metavar="FIT",
    help="Start from the values of another fit or spec.",
)
@options.seed_option
@options.worker_options
@click.option("--max-evaluations", type=click.IntRange(min=1), help="The limit for each search.")
@options.figures_option
@options.quiet_option
@options.json_option
def fit(spec: Path, out: Path | None, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Fit a mechanism to its records by maximum likelihood.

    Ctrl-C writes the best point so far to fitted.toml, from which a fit can go on.
    """
    from ionchan.api.folders import REPORT, SPEC, fit_into, fit_json
    from ionchan.api.problem import load

    out = out or files.unused(spec.parent / "results")
    given = {name: value for name, value in settings.items() if value is not None}
    # The summary ends with the warnings, so a screen that shows both streams needs them only there.
    on_screen = not as_json and sys.stdout.isatty() and sys.stderr.isatty()
    result, out = fit_into(out, load(spec), warn=not on_screen, progress=not quiet, **given)
    if as_json:
        echo_json(fit_json(result))
    else:
        click.echo(result.summary())
        click.echo(f"\nThe results are in {out}.")
        if (out / REPORT).exists():
            click.echo(f"Open {out / REPORT} in a browser.")
    if not result.converged:
        click.echo(f"To go on: ionchan fit {out / SPEC} --out ANOTHER_FOLDER", err=True)
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("folder", type=options.PATH)
@options.figures_option
@options.width_option
def report(folder: Path, figures: str) -> None:
    """Draw a fit's report and figures again, without fitting.

    FOLDER is what `ionchan fit` wrote. The records' files must still hold the fitted dwells.
    With --figure-width, each figure's data are written beside it, as CSV.
    """
    from ionchan.api.folders import redraw

    click.echo(f"The report is {redraw(folder, figures, figure_width())}")


@click.command()
@options.spec_argument
@click.option(
    "--max-states", type=click.IntRange(min=2), required=True, help="The most states to try."
)
@click.option(
    "--markov-only", is_flag=True, help="Make every state exponential, and try no other law."
)
@click.option("--out", type=options.PATH, required=True, help="The folder for the results.")
@options.seed_option
@options.worker_options
@options.quiet_option
@options.export_option
@options.width_option
@options.json_option
def search(spec: Path, out: Path, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Find the mechanism that the records favour, by BIC.

    From the spec's mechanism, it adds and removes states and connections, and tries gamma laws.
    Each fit is kept in the folder, so the same command goes on after Ctrl-C, and a larger
    --max-states extends the search.
    """
    from ionchan.api.folders import BEST, search_into, search_json
    from ionchan.api.problem import load

    try:
        found = search_into(out, load(spec), progress=not quiet, **settings)
    except KeyboardInterrupt:
        click.echo("Interrupted. The fits so far are kept: the same command goes on.", err=True)
        raise click.exceptions.Exit(1) from None
    export(found, out)
    if as_json:
        echo_json(search_json(found, out))
    else:
        click.echo(f"{found.summary()}\n")
    click.echo(f"The ranking, its diagrams and every spec are in {out}", err=as_json)
    click.echo(f"Next: ionchan fit {out / BEST} --out FOLDER", err=as_json)


@click.command()
@click.option(
    "--out",
    type=options.PATH,
    default="demo",
    show_default=True,
    help="The folder for the results.",
)
def demo(out: Path) -> None:
    """Simulate a trace, idealise and fit it, and show the truth beside the estimates."""
    from ionchan.api.demo import SECONDS, run_demo

    click.echo(f"{SECONDS} s of a channel's current are simulated, idealised and fitted.\n")
    result, text = run_demo(out, progress=True)
    click.echo(text)
    if not result.converged:
        raise click.exceptions.Exit(1)
