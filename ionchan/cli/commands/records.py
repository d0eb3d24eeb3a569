"""The commands that read a file of dwells, with no spec."""

from pathlib import Path
from typing import Any

import click

from ionchan.base import files
from ionchan.cli import options
from ionchan.cli.console import echo_json, figure_width


@click.command()
@click.argument("file", type=options.PATH)
@click.argument("closed_file", type=options.PATH, required=False)
@options.optional_dead_time_options
@click.option("--t-crit", type=options.TIME, help="Closed times longer than this separate groups.")
@options.lists_option
@options.reading_options
@click.option(
    "--plot", type=options.PATH, help="Draw histograms and a stability plot in this file."
)
@options.width_option
@options.json_option
def describe(
    file: Path,
    closed_file: Path | None,
    dead_time: dict[str, float] | None,
    t_crit: float | None,
    lists: bool,
    reading: dict[str, Any],
    plot: Path | None,
    as_json: bool,
) -> None:
    """Say what a record holds, and how it was read.

    Without a dead time, every interval counts, and one is suggested.
    """
    from ionchan.api import records

    data = _data(file, closed_file, lists, plot)
    _show(records.describe(data, dead_time, t_crit=t_crit, **reading), plot, as_json)


@click.command()
@click.argument("file", type=options.PATH)
@click.argument("closed_file", type=options.PATH, required=False)
@options.lists_option
@options.dead_time_options
@click.option(
    "--max-components",
    type=click.IntRange(1, 12),
    default=8,
    show_default=True,
    help="The most exponentials to try.",
)
@options.reading_options
@click.option("--plot", type=options.PATH, help="Draw the histograms and their fits in this file.")
@options.width_option
@options.json_option
def mixture(
    file: Path,
    closed_file: Path | None,
    lists: bool,
    dead_time: dict[str, float],
    max_components: int,
    reading: dict[str, Any],
    plot: Path | None,
    as_json: bool,
) -> None:
    """Fit sums of exponentials to the dwells, and suggest t_crit.

    A first look that needs no mechanism. BIC chooses the number of components. The time constants
    are apparent ones: they are not corrected for missed events.

    Two files are lists: one of open dwells, then one of closed dwells.
    """
    from ionchan.api import records

    data = _data(file, closed_file, lists, plot)
    _show(records.mixture(data, dead_time, max_components=max_components, **reading), plot, as_json)


@click.command()
@click.argument("file", type=options.PATH)
@click.argument("output", type=options.PATH, required=False, metavar="[CLOSED_FILE]")
@click.argument("third", type=options.PATH, required=False, metavar="[OUTPUT]")
@click.option("--out", type=options.PATH, help="Another way to give OUTPUT.")
@options.lists_option
@options.reading_options
def convert(
    file: Path,
    output: Path | None,
    third: Path | None,
    out: Path | None,
    lists: bool,
    reading: dict[str, Any],
) -> None:
    """Write a record in another format.

    OUTPUT's ending names the format: .csv, .scn (SCAN) or .dwt (QuB). Every interval, level,
    segment and unusable mark is kept. Two lists become two columns of a CSV, as in:

    ionchan convert --lists open.txt closed.txt both.csv
    """
    from ionchan.api import records

    *paths, target = [path for path in (file, output, third, out) if path is not None]
    if not 1 <= len(paths) <= 1 + (lists or out is None):
        raise click.UsageError("Name one file to write, as in: ionchan convert cell.scn cell.csv")
    if lists and out is None and len(paths) == 1 and target.exists():
        raise click.UsageError(
            f"{target} may be the list of closed dwells. Name OUTPUT with --out."
        )
    data = _data(paths[0], paths[1] if len(paths) > 1 else None, lists, target)
    click.echo(records.convert(data, target, **reading))


def _data(
    file: Path, closed_file: Path | None, lists: bool, output: Path | None
) -> Path | tuple[Path, Path]:
    """One file in order, or the files of the open and the closed list. Neither is ``output``."""
    pair = (file, closed_file or file)
    if output is not None:
        files.refuse_overwrite(output, pair)
    return pair if lists or closed_file else file


def _show(result: Any, plot: Path | None, as_json: bool) -> None:
    from ionchan.api.records import save_figure_of

    if plot is not None:
        save_figure_of(result, plot, figure_width())
    if as_json:
        echo_json(result.as_json())
    else:
        click.echo(result.summary())
