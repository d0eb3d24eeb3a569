"""The commands that look at records before a fit: clusters, measurements and traces."""

from pathlib import Path
from typing import Any

import click

from ionchan.cli import options
from ionchan.cli.console import deliver, figure_width
from ionchan.cli.tracing import trace_options


def _words(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    return None if text is None else [word.strip() for word in text.split(",")]


_sampling_option = click.option(
    "--sampling", type=options.TIME, help="The time between samples, if a trace's file lacks it."
)


@click.command()
@options.spec_argument
@click.option(
    "--record", type=click.IntRange(min=1), default=1, show_default=True, help="Counting from 1."
)
@click.option(
    "--share",
    metavar="RATE1,RATE2",
    callback=_words,
    help="The rates that modal.toml holds the same in every mode.  [default: none]",
)
@options.out_option
@options.json_option
def clusters(
    spec: Path, record: int, share: list[str] | None, out: Path | None, as_json: bool
) -> None:
    """List a record's clusters or bursts, and find its gating modes and any rundown.

    SPEC is a spec, or a folder that `ionchan fit` wrote. Closings longer than the record's t_crit
    separate the clusters. If there are modes, the folder gets a spec that selects each, and
    modal.toml, which has a copy of the mechanism for each.
    """
    from ionchan.api.problem import load_spec_or_fit

    problem, result = load_spec_or_fit(spec)
    # The uncorrected values are those that describe the dwells as they were recorded.
    problem = problem if result is None else result.uncorrected.problem
    deliver(problem.clusters(record=record, share=share or ()), out, as_json)


@click.command()
@click.argument("sources", type=options.PATH, nargs=-1, required=True)
@click.option("--voltages", metavar="V1,V2", callback=_words, help="One each, such as -60mV,40mV.")
@click.option("--concentrations", metavar="C1,C2", callback=_words, help="One each, such as 1uM.")
@click.option("--dead-time", type=options.TIME, help="In the place of each record's own.")
@click.option("--t-crit", type=options.TIME, help="Measure Popen within such clusters too.")
@click.option("--time-unit", metavar="UNIT", help="For files of dwells that do not state it.")
@_sampling_option
@trace_options
@options.out_option
@options.quiet_option
@options.json_option
def measure(
    sources: tuple[Path, ...],
    tracing: dict[str, Any],
    out: Path | None,
    quiet: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure NPo, channels, amplitudes, conductance, a Hill curve and sweeps.

    Each of SOURCES is a trace, a file of dwells, a spec or a fit's folder. Several voltages give
    the i-V line, and several concentrations the Hill fit. Sweeps give their average, their first
    latencies and the share of blanks.
    """
    from ionchan.api import measuring

    given = {name: value for name, value in settings.items() if value is not None}
    deliver(measuring.measure(sources, progress=not quiet, **given, **tracing), out, as_json)


@click.command()
@click.argument("trace", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="The figure: .svg, .pdf or .png.")
@click.option("--start", type=options.TIME, help="In the sweep.  [default: a typical stretch]")
@click.option("--duration", type=options.TIME, help="Of all the lines together.")
@click.option("--sweep", type=click.IntRange(min=1), help="Its number in the file.")
@click.option("--voltage", metavar="V", help="Which part of a trace at several, such as -60mV.")
@click.option(
    "--lines", type=click.IntRange(1, 40), default=3, show_default=True, help="How many to fill."
)
@click.option("--idealised", is_flag=True, help="Draw the idealisation over the current.")
@click.option("--raw", is_flag=True, help="Draw the current as it was read, with no level marks.")
@options.width_option
@_sampling_option
@trace_options
def plot_trace(
    trace: Path,
    out: Path,
    sampling: float | None,
    tracing: dict[str, Any],
    **settings: Any,
) -> None:
    """Draw a stretch of trace for a paper, with scale bars and level marks.

    The current is drawn as the idealiser sees it, without drift or hum. Beside an SVG or a PDF go
    its data, as CSV.
    """
    from ionchan.api.measuring import draw_trace

    tracing |= {} if sampling is None else {"sampling": sampling}
    draw_trace(trace, out, figure_width(), tracing=tracing, **settings)
    click.echo(f"The figure is {out}")
