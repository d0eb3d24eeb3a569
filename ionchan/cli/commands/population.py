"""The command that concludes across patches."""

import sys
import warnings
from pathlib import Path
from typing import Any

import click

from ionchan.base import files
from ionchan.base.errors import IonchanWarning
from ionchan.cli import options
from ionchan.cli.console import echo_json, export


@click.command()
@options.spec_argument
@click.option(
    "--out",
    type=options.PATH,
    help="The folder for the results.  [default: a new folder, population, beside the spec]",
)
@click.option(
    "--alpha",
    type=click.FloatRange(0, 0.5, min_open=True),
    default=0.05,
    show_default=True,
    help="The chance that an interval misses.",
)
@click.option(
    "--celsius", type=float, default=22.0, show_default=True, help="The temperature, for energies."
)
@options.seed_option
@options.worker_options
@options.export_option
@options.width_option
@options.quiet_option
@options.json_option
def population(spec: Path, out: Path | None, quiet: bool, as_json: bool, **settings: Any) -> None:
    """Find each cohort's mean rates, and how cohorts differ.

    The spec's records name their patch and cohort. Patches may differ from each other, and one
    that is in two cohorts is compared with itself.

    With the same --out, a stopped run resumes, and a run with more patches reuses the others' fits.
    """
    from ionchan.api import population as api
    from ionchan.api.problem import load

    out = out or files.unused(spec.parent / "population")
    # The summary ends with the warnings, so a screen that shows both streams needs them only there.
    on_screen = not as_json and sys.stdout.isatty() and sys.stderr.isatty()
    with warnings.catch_warnings(action="ignore" if on_screen else None, category=IonchanWarning):
        found = api.population(load(spec), out, progress=not quiet, **settings)
    export(found, out)
    if as_json:
        echo_json(api.population_json(found))
    else:
        click.echo(f"{found.summary()}\n\nOpen {out / api.REPORT} in a browser.")
    if any(getattr(text, "code", "") == "not-converged" for text in found.warnings):
        raise click.exceptions.Exit(1)
