"""``ionchan report``."""

from pathlib import Path

import click

from ionchan.cli import options
from ionchan.report import REPORT


@click.command("report")
@click.argument("folder", type=options.PATH)
@options.figures_option
def command(folder: Path, figures: str) -> None:
    """Draw a fit's report and figures again, without fitting.

    FOLDER is what `ionchan fit` wrote. The records' files must still hold the fitted dwells.
    """
    from ionchan.api.problem import load_result
    from ionchan.cli.fit_output import draw_into

    result = load_result(folder)
    folder = folder if folder.is_dir() else folder.parent
    draw_into(folder, result, figures)
    click.echo(f"The report is {folder / REPORT}")
