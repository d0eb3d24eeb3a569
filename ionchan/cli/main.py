"""The ``ionchan`` program: finds the commands, and turns errors into messages and exit statuses."""

import gc
import importlib
import os
import pkgutil
import sys
import warnings
from typing import Any

import click

from ionchan.base.errors import InputError, IonchanError, IonchanWarning
from ionchan.cli import commands, console, options


class _Program(click.Group):
    def main(self, args: Any = None, *more: Any, **options: Any) -> Any:
        console.tolerate_any_text()
        if args is None and os.name == "nt":
            args = console.with_wildcards(sys.argv[1:])
        return super().main(args, *more, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(m.name.replace("_", "-") for m in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings(), console.telling_of_compiling():
            warnings.simplefilter("always", IonchanWarning)
            warnings.showwarning = show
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


def run() -> None:
    """`main`, in a process that does nothing else."""
    # The libraries' imports make many lasting objects, which need not be searched for cycles again
    # and again, nor at the end.
    gc.set_threshold(100_000, 20, 100)
    try:
        main(prog_name="ionchan", obj=options.OWN_PROCESS)
    finally:
        gc.freeze()
