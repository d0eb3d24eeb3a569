"""The options of commands that idealise a trace."""

import functools
from collections.abc import Callable
from typing import Any

import click

Command = Callable[..., Any]

_TRACING: dict[str, dict[str, Any]] = {
    "filter": {
        "metavar": "F",
        "help": "The filter that the trace has been through, such as 10kHz.  "
        "[default: from the header, or estimated]",
    },
    "levels": {"type": int, "metavar": "N", "help": "The number of levels, closed included."},
    "polarity": {"type": click.Choice(["up", "down"]), "help": "The direction of openings."},
    "amplitudes": {
        "metavar": "I1,I2",
        "help": "Each open level's step from the closed one, in pA, such as -4,-8.",
    },
    "baseline": {
        "multiple": True,
        "metavar": "[[SWEEP:]T=]I",
        "help": "The closed level's current in pA: always, or at one time, such as 2s=-1.2. The "
        "baseline runs straight from one such pin to the next.",
    },
    "stacked/--sub-levels": {"help": "Whether levels count channels, or are those of one channel."},
    "idealiser": {
        "type": click.Choice(["threshold", "hmm"]),
        "help": "Half-amplitude threshold, or a hidden Markov model.  [default: by the noise]",
    },
    "smoothing": {
        "metavar": "F|none",
        "help": "A further Gaussian filter.  [default: by the noise]",
    },
    "hum": {"metavar": "50|60|none", "help": "The mains frequency.  [default: any narrow line]"},
    "drift": {
        "metavar": "T|none",
        "help": "The shortest period of drift that the baseline follows.  [default: 200ms]",
    },
    "signal": {"metavar": "NAME|N", "help": "The signal to use.  [default: the current]"},
    "series": {"type": int, "metavar": "N", "help": "The series of a HEKA file, counting from 1."},
    "sweeps": {"metavar": "1,4-9", "help": "The sweeps to use.  [default: all]"},
    "window": {"metavar": "T1-T2", "help": "The part of each sweep to use, such as 10ms-110ms."},
    "exclude": {
        "multiple": True,
        "metavar": "[SWEEP:]T1-T2",
        "help": "A stretch to leave out, such as 1.5s-2s. It can be repeated.",
    },
}


def trace_options(function: Command) -> Command:
    """Add the options of `ionchan.idealise` but for ``--sampling``. Those given arrive in a dict,
    ``tracing``."""

    @functools.wraps(function)
    def gather(**arguments: Any) -> Any:
        values = {key: arguments.pop(key) for key in (name.split("/")[0] for name in _TRACING)}
        given = {key: value for key, value in values.items() if value not in (None, ())}
        return function(tracing=given, **arguments)

    for name, settings in reversed(_TRACING.items()):
        click.option(f"--{name}", default=None, **settings)(gather)
    return gather
