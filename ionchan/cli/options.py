"""Arguments, options and output that several commands share."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from ionchan.base import units
from ionchan.base.errors import InputError


class _Parsed(click.ParamType):
    """A value read by one of our own parsers."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"'{text}' is not a number. Separate numbers by commas.") from None


OWN_PROCESS = "own process"
"""The object of the context, unless another program has called `main`."""

PATH = click.Path(path_type=Path)
TIME = _Parsed("time", units.seconds)
TIMES = _Parsed("times", lambda text: [units.seconds(part) for part in text.split(",")])
NUMBERS = _Parsed("numbers", lambda text: [_number(part) for part in text.split(",")])

spec_argument = click.argument("spec", type=PATH)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
method_option = click.option(
    "--method",
    type=click.Choice(["exact", "hybrid", "saddlepoint"]),
    default="exact",
    show_default=True,
    help="How apparent densities are computed.",
)
figures_option = click.option(
    "--figures",
    type=click.Choice(["svg", "pdf"]),
    default="svg",
    show_default=True,
    help="The format in which each figure of the report is also saved.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="The random seed."
)
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress.")
record_option = click.option(
    "--record",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="Use the conditions of this record of the spec, counting from 1.",
)


def echo_json(content: Mapping[str, Any]) -> None:
    """Print one strict JSON object on standard output."""
    click.echo(json.dumps(content, indent=2, allow_nan=False))


def worker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """``--jobs`` and ``--scheduler``."""
    jobs = click.option(
        "--jobs", type=click.IntRange(min=1), help="Local processes.  [default: one to a core]"
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    )
    return jobs(scheduler(command))
