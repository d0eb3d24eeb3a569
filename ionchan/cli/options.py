"""The arguments and options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ionchan.base import units
from ionchan.base.errors import InputError

Command = Callable[..., Any]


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


def _remember(context: click.Context, parameter: click.Parameter, value: str | None) -> None:
    context.meta[f"ionchan.{parameter.name}"] = value


def _remember_width(context: click.Context, parameter: click.Parameter, value: str | None) -> None:
    _remember(context, parameter, value)
    if value is not None:
        _Parsed("width", units.figure_width).convert(value, parameter, context)


width_option = click.option(
    "--figure-width",
    metavar="column|page|MM",
    expose_value=False,
    callback=_remember_width,
    help="The width of figures for a journal: a column is 85 mm, and a page 175 mm.",
)
"""`console.figure_width` gives its value."""
export_option = click.option(
    "--figures",
    type=click.Choice(["svg", "pdf"]),
    expose_value=False,
    callback=_remember,
    help="Also write each figure in this format, with editable text, and its data as CSV.",
)
"""`console.export` acts on it."""


def out_option(command: Command) -> Command:
    """``--out``, and the options for figures that `console.deliver` acts on."""
    out = click.option("--out", type=PATH, help="A folder for the tables, as CSV, and the figure.")
    return out(export_option(width_option(command)))


lists_option = click.option(
    "--lists", is_flag=True, help="Read lists in no order: open dwells, then closed dwells."
)
_alpha_option = click.option(
    "--alpha",
    type=click.FloatRange(0, 0.5, min_open=True),
    default=0.05,
    show_default=True,
    help="The level of tests, and the chance that an interval misses.",
)


def worker_options(command: Command) -> Command:
    """``--jobs`` and ``--scheduler``."""
    jobs = click.option(
        "--jobs", type=click.IntRange(min=1), help="Local processes.  [default: one to a core]"
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    )
    return jobs(scheduler(command))


def from_a_fit(command: Command) -> Command:
    """The argument FIT, and the options for the level, the workers and the output."""
    command = out_option(quiet_option(json_option(command)))
    return click.argument("fit", type=PATH)(_alpha_option(worker_options(command)))


_READING: dict[str, dict[str, Any]] = {
    "time_unit": {"metavar": "UNIT", "help": "s, ms, us or ns, if the file does not state it."},
    "format": {
        "metavar": "NAME",
        "help": "scan, scan-text, qub, clampfit, tac, table, samples or transitions, if it is not "
        "recognised.",
    },
    "sheet": {"metavar": "NAME|N", "help": "The sheet of a workbook."},
    "duration_column": {"metavar": "TITLE|N", "help": "The column of durations, counting from 1."},
    "class_column": {"metavar": "TITLE|N", "help": "The column of classes, levels or amplitudes."},
    "open_levels": {"metavar": "L1,L2,...", "help": "The open levels.  [default: all but 0]"},
    "threshold": {"type": float, "help": "Amplitudes beyond this, away from zero, are open."},
    "unusable_levels": {
        "metavar": "L1,L2,...",
        "help": "Levels in which the channel was not seen, such as a dye's dark state.",
    },
    "sampling": {
        "metavar": "TIME",
        "callback": lambda context, parameter, text: (
            text if text in (None, "none") else TIME.convert(text, parameter, context)
        ),
        "help": "The sampling interval, such as 20us, or none.  [default: found from the file]",
    },
}


def reading_options(function: Command) -> Command:
    """Add the options of `ionchan.read`. Those given arrive in a dict, ``reading``."""

    @functools.wraps(function)
    def gather(**arguments: Any) -> Any:
        values = {key: arguments.pop(key) for key in _READING}
        given = {key: value for key, value in values.items() if value is not None}
        return function(reading=given, **arguments)

    for key, settings in reversed(_READING.items()):
        click.option(f"--{key.replace('_', '-')}", **settings)(gather)
    return gather


def dead_time_options(function: Command, *, required: bool = True) -> Command:
    """Add one dead time, or one for each class. They arrive in a dict, ``dead_time``, or None."""

    @click.option("--dead-time", type=TIME, help="The shortest detected interval, such as 30us.")
    @click.option("--open-dead-time", type=TIME, help="The same for openings, if it differs.")
    @click.option("--closed-dead-time", type=TIME, help="The same for closings, if it differs.")
    @functools.wraps(function)
    def gather(dead_time: float | None, **arguments: Any) -> Any:
        own = {kind: arguments.pop(f"{kind}_dead_time") for kind in ("open", "closed")}
        times = {kind: dead_time if time is None else time for kind, time in own.items()}
        if not required and set(times.values()) == {None}:
            return function(dead_time=None, **arguments)
        if None in times.values():
            raise click.UsageError(
                "Give the shortest interval that your recording detects, as in --dead-time 30us, "
                "or both --open-dead-time and --closed-dead-time. Zero is allowed."
            )
        return function(dead_time=times, **arguments)

    return gather


optional_dead_time_options = functools.partial(dead_time_options, required=False)
