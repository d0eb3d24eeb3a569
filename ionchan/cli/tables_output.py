"""The output of the commands whose result is tables and a figure."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ionchan.base import files
from ionchan.cli import options

if TYPE_CHECKING:
    from ionchan.api.tables import Drawn

out_option = click.option(
    "--out", type=options.PATH, help="A folder for the tables, as CSV, and the figure."
)


def deliver(result: "Drawn", out: Path | None, as_json: bool) -> None:
    """Print a result, and then save it, so that a folder that cannot be written loses nothing."""
    from ionchan.base import reported

    if as_json:
        options.echo_json(reported.as_json(result))
    else:
        click.echo(f"{result.summary()}\n")
    if out is not None:
        result.save(out)
        click.echo(f"The tables and the figure are in {out}", err=as_json)
        return
    if (better := getattr(result, "better", None)) is not None:
        better.save(path := files.unused(Path("better.toml")))
        click.echo(f"The better point is in {path}", err=True)
    if not as_json:
        click.echo("For the figure and the full tables, add --out FOLDER.")
