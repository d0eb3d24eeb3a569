"""The ``ionchan`` program: its commands, and errors as messages and exit statuses."""

import copy
import gc
import os
import sys
from typing import Any

import click

from ionchan.base.errors import InputError, IonchanError
from ionchan.cli import console
from ionchan.cli.commands import (
    app,
    dirichlet,
    fitting,
    idealise,
    inference,
    init,
    measuring,
    population,
    predictions,
    records,
)


class _Program(click.Group):
    def main(self, args: Any = None, *more: Any, **options: Any) -> Any:
        console.tolerate_any_text()
        if args is None and os.name == "nt":
            args = console.with_wildcards(sys.argv[1:])
        return super().main(args, *more, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with console.showing_warnings(ctx), console.showing_log():
            try:
                return super().invoke(ctx)
            except IonchanError as error:
                click.echo(f"Error: {error}", err=True)
                ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ionchan")
def main() -> None:
    """Fit and simulate single ion channels, with missed events treated exactly.

    Exit status 0 is success, 2 is bad input, and 1 is a computation that failed or a fit that did
    not converge.
    """


for _module in (app, dirichlet, fitting, inference, measuring, population, predictions, records):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            main.add_command(_command)
for _name, _module in [("init", init), ("idealise", idealise), ("idealize", idealise)]:
    main.add_command(_named := copy.copy(_module.command), _name)
    _named.name, _named.hidden = _name, _name == "idealize"


def run() -> None:
    """`main`, in a process that does nothing else."""
    # The libraries' imports make many lasting objects, which need not be searched for cycles again
    # and again, nor at the end.
    gc.set_threshold(100_000, 20, 100)
    try:
        main(prog_name="ionchan")
    finally:
        gc.freeze()
