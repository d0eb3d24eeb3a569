"""``ionchan idealise``"""

from pathlib import Path
from typing import Any

import click

from ionchan.cli.console import echo_json
from ionchan.cli.options import PATH, TIME, json_option, quiet_option
from ionchan.cli.tracing import trace_options

_SUMMED = ("intervals", "samples", "segments")


@click.command()
@click.argument("trace", type=PATH)
@click.option("--out", type=PATH, required=True, help="The folder to write.")
@click.option("--sampling", type=TIME, help="The time between samples, if the file lacks it.")
@trace_options
@quiet_option
@json_option
def command(
    trace: Path,
    out: Path,
    sampling: float | None,
    tracing: dict[str, Any],
    quiet: bool,
    as_json: bool,
) -> None:
    """Turn a current trace into dwell times. Also spelt idealize.

    TRACE is an amplifier's file, an array, or a table of time and current. Drift, hum and capacity
    transients are removed, bad stretches are left out, and the levels are found. The folder gets
    dwells.csv, review.html to check them by eye, and record.toml to put after a mechanism. A trace
    at several voltages gets a record for each.
    """
    from ionchan.api.traces import idealise

    result = idealise(trace, out=out, progress=not quiet, sampling=sampling, **tracing)
    if as_json:
        voltages = [_facts(part) for part in result.parts]
        totals = {key: sum(each[key] for each in voltages) for key in _SUMMED}
        notes = [*result.trace.origin.details, *result.notes]
        notices = {"notes": notes, "warnings": result.warnings}
        echo_json({**voltages[0], **totals, "records": voltages, **notices})
        return
    for part in result.parts:
        click.echo(f"{part.summary()}\n")
    names = ", ".join(part.dwell_file for part in result.parts)
    click.echo(f"Wrote {names}, record.toml and review.html in {out}.")
    click.echo(f"Next: open {out / 'review.html'}, and check the idealisation by eye.")


def _facts(part: Any) -> dict[str, Any]:
    """The JSON of the idealisation at one voltage."""
    names = ("sampling", "noise", "dead_time", "polarity", "filter", "stacked", "voltage")
    return {
        **{name: getattr(part, name) for name in names},
        "file": part.dwell_file,
        "amplitudes": part.amplitudes.tolist(),
        "unit": part.trace.unit,
        "intervals": len(part.intervals),
        "samples": len(part.trace),
        "segments": len(part.trace.sweep_numbers),
        "idealiser": part.calibration.idealiser.method,
        "smoothing": part.calibration.smoothing,
    }
