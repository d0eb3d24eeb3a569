"""``ionchan fit``."""

import sys
from pathlib import Path
from typing import Any

import click

from ionchan.cli import options
from ionchan.cli.assistant import assistant
from ionchan.report import REPORT


@click.command("fit")
@options.spec_argument
@click.option("--out", type=options.PATH, required=True, help="The folder for the results.")
@options.method_option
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
def command(spec: Path, out: Path, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Fit a mechanism to its records by maximum likelihood.

    Ctrl-C writes the best point so far to fitted.toml, from which a fit can go on.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    # The summary ends with the warnings, so a screen that shows both streams needs them only there.
    on_screen = not as_json and sys.stdout.isatty() and sys.stderr.isatty()
    with assistant(click.get_current_context().obj == options.OWN_PROCESS) as given["assistant"]:
        from ionchan.api.problem import load
        from ionchan.cli.fit_output import fit_into
        from ionchan.fitting import storage

        result, out = fit_into(out, load(spec), warn=not on_screen, progress=not quiet, **given)
    if as_json:
        options.echo_json(storage.as_json(result))
    else:
        click.echo(result.summary())
        click.echo(f"\nThe results are in {out}.")
        if (out / REPORT).exists():
            click.echo(f"Open {out / REPORT} in a browser.")
    if not result.converged:
        click.echo(f"To go on: ionchan fit {out / storage.SPEC} --out ANOTHER_FOLDER", err=True)
        raise click.exceptions.Exit(1)
