"""``ionchan app``"""

import threading
import webbrowser
from contextlib import suppress
from pathlib import Path

import click

from ionchan.cli.options import PATH


@click.command()
@click.argument("path", type=PATH, default=".")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: a free one]")
@click.option("--no-browser", is_flag=True, help="Only print the address to open.")
def app(path: Path, port: int, no_browser: bool) -> None:
    """Do the whole job by eye and by hand, in a browser.

    PATH is a folder of recordings, or a spec; by default, the present folder. The page is served
    to this computer only. Every choice is saved at once in the spec, which the other commands read.
    """
    from ionchan.app.server import Server

    def ready(address: str) -> None:
        click.echo(address)
        click.echo("The app runs at that address until you press Ctrl-C here.", err=True)
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    with suppress(KeyboardInterrupt):
        Server(path, port).run(ready)
