"""The terminal: printing results, warnings and JSON in any encoding, and Windows wildcards."""

import codecs
import glob
import io
import json
import logging
import sys
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ionchan.base import files
from ionchan.base.errors import IonchanWarning
from ionchan.base.notices import notices_json

_HANDLER = "ionchan.spelled"
_PLAIN = {"µ": "u", "μ": "u", "−": "-", "–": "-", "—": "-", "±": "+-", "×": "x", "⇄": "<=>"}
_TAKE_NAMES = ("--state", "--parameter")
_WARNED = "ionchan.warned"


def echo_json(content: Mapping[str, Any]) -> None:
    """Print one strict JSON object on standard output.

    Unless it has ``notices``, they are made from its ``warnings`` and ``notes``, and from the
    warnings that the command has shown.
    """
    shown = click.get_current_context().meta.get(_WARNED, ())
    warned = dict.fromkeys([*content.get("warnings", ()), *shown])
    notices = content.get("notices", notices_json(warned, content.get("notes", ())))
    click.echo(json.dumps({**content, "notices": notices}, indent=2, allow_nan=False))


def deliver(result: Any, out: Path | None, as_json: bool) -> None:
    """Print a result's tables, and then save it, so that a failure to write loses nothing."""
    from ionchan.base import tables

    if as_json:
        echo_json(tables.as_json(result))
    else:
        click.echo(f"{result.summary()}\n")
    if out is not None:
        result.save(out)
        export(result, out)
        click.echo(f"The tables and the figure are in {out}", err=as_json)
        return
    if (better := getattr(result, "better", None)) is not None:
        better.save(path := files.unused(Path("better.toml")))
        click.echo(f"The better point is in {path}", err=True)
    if not as_json:
        click.echo("For the figure and the full tables, add --out FOLDER.")


def figure_width() -> str | None:
    """What ``--figure-width`` says."""
    return click.get_current_context().meta.get("ionchan.figure_width")


def export(result: Any, out: Path) -> None:
    """Write a result's figures for a journal, if ``--figures`` or ``--figure-width`` asks."""
    ending, width = click.get_current_context().meta.get("ionchan.figures"), figure_width()
    if ending or width:
        result.export(out, ending or "svg", width or "column")


def show_warning(text: str, heading: str = "Warning") -> None:
    """Print a warning on standard error, once, and keep it for the JSON."""
    shown = click.get_current_context().meta.setdefault(_WARNED, [])
    if text not in shown:
        shown.append(text)
        click.echo(f"{heading}: {text}", err=True)


@contextmanager
def showing_warnings(context: click.Context) -> Iterator[None]:
    """Pass Python's warnings, from any thread, to `show_warning`."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        with context.scope(cleanup=False):
            # Only the argument itself still has a notice's code.
            show_warning(message.args[0] if isinstance(message, IonchanWarning) else str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", IonchanWarning)
        warnings.showwarning = show
        yield


def tolerate_any_text() -> None:
    """Let standard output and error spell out what their encoding lacks, and never fail."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def with_wildcards(arguments: Sequence[str]) -> list[str]:
    """Expand file patterns, which Windows shells do not. ``--state AR*`` names a state."""
    expanded = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        is_pattern = before not in _TAKE_NAMES and not {"*", "?"}.isdisjoint(argument)
        matches = glob.glob(argument.replace("[", "[[]")) if is_pattern else []
        expanded += sorted(matches) or [argument]
    return expanded


@contextmanager
def showing_log() -> Iterator[None]:
    """Show our own log, such as the reason for the compiler's wait, on standard error."""
    logger, handler = logging.getLogger("ionchan"), _Echo()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and len(words := name.split()) == 4:
        return words[3].lower() if words[1] == "SMALL" else words[3].capitalize()
    plain = unicodedata.normalize("NFKD", character).replace("−", "-").encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()
