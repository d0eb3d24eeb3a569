"""The commands that take a mechanism at its own values, and evaluate or simulate it."""

import math
from pathlib import Path
from typing import Any

import click

from ionchan.cli import options
from ionchan.cli.console import deliver, echo_json, show_warning


@click.command()
@options.spec_argument
@options.method_option
@options.json_option
def loglik(spec: Path, method: str, as_json: bool) -> None:
    """Print the log-likelihood at a spec's own values."""
    from ionchan.api.problem import load, loglik_by_record

    problem = load(spec)
    rows, notes = loglik_by_record(problem, method)
    records, currents = rows[: len(problem.records)], rows[len(problem.records) :]
    for note in notes:
        click.echo(note, err=True)
    total = sum(row["loglik"] for row in rows)
    if as_json:
        shares = {"records": records, "currents": currents}
        echo_json({"loglik": total, "method": method, **shares, "notes": notes})
        return
    if records:
        click.echo(f"{'record':>6} {'groups':>9} {'dwells':>10} {'log-likelihood':>16}")
    for number, (row, record) in enumerate(zip(records, problem.records, strict=True), start=1):
        counts = f"{row['groups']:>9,} {row['dwells']:>10,}"
        click.echo(f"{number:>6} {counts} {row['loglik']:>16.4f}  {record.label}")
    for row in currents:
        click.echo(f"Current '{row['name']}', {row['samples']:,} samples: {row['loglik']:.4f}")
    click.echo(f"Log-likelihood, by the {method} method: {total:.4f}")


@click.command()
@options.spec_argument
@click.option("--class", "kind", required=True, help="open, closed, or a class of the spec.")
@click.option(
    "--times",
    type=options.TIMES,
    required=True,
    help="Such as 100us,1ms. Bare numbers are seconds.",
)
@options.record_option
@options.method_option
@options.json_option
def density(
    spec: Path, kind: str, times: list[float], record: int, method: str, as_json: bool
) -> None:
    """Print the equilibrium density of apparent dwells."""
    from ionchan.api.problem import load

    density = load(spec).density(kind, times, record=record, method=method).tolist()
    if as_json:
        echo_json({"times": times, "density": density, "method": method})
        return
    click.echo(f"Apparent {kind} times, by the {method} method")
    click.echo(f"{'time (s)':>12} {'density (1/s)':>15}")
    for time, value in zip(times, density, strict=True):
        click.echo(f"{time:>12.6g} {value:>15.7g}")


@click.command()
@options.spec_argument
@click.option("--times", type=options.TIMES, help="Such as 1ms,5ms. Bare numbers are seconds.")
@click.option("--current", type=int, default=1, metavar="N", help="Which current, from 1.")
@click.option("--sweep", type=int, default=1, metavar="N", help="Which sweep of a family, from 1.")
@options.json_option
def response(spec: Path, times: list[float] | None, as_json: bool, **which: int) -> None:
    """Print the open probability and the mean of a macroscopic current.

    Without --times, it prints the time constants and amplitudes of the relaxation after each step.
    SPEC is a spec file, or the folder or result.json of a fit.
    """
    from ionchan.api.problem import load_spec_or_fit

    problem, _ = load_spec_or_fit(spec)
    table = problem.response(times, **which) if times else problem.relaxations(**which)
    if as_json:
        columns = table.reset_index().rename(columns={"time": "times"}).to_dict("list")
        echo_json({k: [x if x < math.inf else None for x in v] for k, v in columns.items()})
        return
    click.echo("Times are in seconds, and currents in amperes.")
    click.echo(table.reset_index().to_string(index=False, float_format="{:.6g}".format))


@click.command()
@options.spec_argument
@options.record_option
@click.option(
    "--t-crit",
    type=options.TIME,
    help="The longest closing within a burst.  [default: the record's]",
)
@options.out_option
@options.json_option
def predict(spec: Path, record: int, t_crit: float | None, out: Path | None, as_json: bool) -> None:
    """Print what a mechanism predicts, with and without missed events.

    SPEC is a spec file, or the folder or result.json of a fit.
    """
    from ionchan.api.problem import load_spec_or_fit

    problem, result = load_spec_or_fit(spec)
    for warning in () if result is None else result.warnings:
        show_warning(warning, "Warning from the fit")
    deliver(problem.predict(record=record, t_crit=t_crit), out, as_json)


@click.command()
@options.spec_argument
@click.option(
    "--dead-times",
    type=options.TIMES,
    help="Such as 0,20us,50us.  [default: zero to three times the record's]",
)
@options.record_option
@click.option(
    "--sojourns",
    type=click.IntRange(min=1000),
    default=200_000,
    show_default=True,
    help="The length of the simulated record.",
)
@options.seed_option
@options.out_option
@options.json_option
def omission(spec: Path, out: Path | None, as_json: bool, **settings: Any) -> None:
    """Show what a range of dead times hides of a mechanism's record."""
    from ionchan.api.problem import load

    deliver(load(spec).omission(**settings), out, as_json)


@click.command()
@options.spec_argument
@click.option("--dwells", type=click.IntRange(min=1), help="How many to write.")
@click.option("--sweeps", type=click.IntRange(min=1), help="How many sweeps, in place of --dwells.")
@click.option(
    "--duration",
    type=options.TIME,
    help="The length of the record, or of each sweep.  [default: that of the record's own sweeps]",
)
@options.seed_option
@click.option(
    "--out",
    type=options.PATH,
    required=True,
    help="A .csv, .dwt or .scn file of dwells, or a .npy file of the current.",
)
@click.option("--ideal", is_flag=True, help="Write true sojourns, with none missed.")
@click.option("--trace", is_flag=True, help="Write the current, even to a .csv file.")
@options.record_option
@click.option(
    "--current",
    type=int,
    metavar="N",
    help="Simulate this macroscopic current.  [default: 1, if the spec has no records]",
)
def simulate(
    spec: Path,
    seed: int,
    out: Path,
    ideal: bool,
    trace: bool,
    record: int,
    current: int | None,
    **size: Any,
) -> None:
    """Simulate a record of apparent dwells, its current, or a macroscopic current.

    It is sampled as the spec's record is, and goes through any recorder that the record has.
    """
    from ionchan.api.problem import load, simulate_current_into, simulate_into

    problem = load(spec)
    if current is not None or not problem.records:
        if ideal or size["dwells"] or size["duration"]:
            raise click.UsageError(
                "A macroscopic current follows its protocol. Give only --sweeps."
            )
        which = {"current": 1 if current is None else current, "sweeps": size["sweeps"]}
        click.echo(f"Wrote {simulate_current_into(out, problem, seed=seed, **which)} to {out}")
        return
    trace = trace or out.suffix.lower() == ".npy"
    if not any(value is not None for value in size.values()):
        raise click.UsageError("Say how much to simulate, by --dwells, --duration or --sweeps.")
    if trace and ideal:
        raise click.UsageError("--ideal is for dwells, and a trace goes through the recorder.")
    what = simulate_into(out, problem, record, seed, ideal=ideal, trace=trace, **size)
    click.echo(f"Wrote {what} to {out}")


@click.command()
@options.spec_argument
@click.option(
    "--replicates", type=click.IntRange(min=2), required=True, help="How many to simulate."
)
@click.option(
    "--dwells",
    type=click.IntRange(min=10),
    required=True,
    help="Apparent dwells in each record of a replicate.",
)
@click.option(
    "--ways",
    default="ignored,markov,saddlepoint,exact",
    show_default=True,
    help="How each replicate is fitted.",
)
@options.seed_option
@options.worker_options
@options.out_option
@options.quiet_option
@options.json_option
def study(
    spec: Path, ways: str, out: Path | None, quiet: bool, as_json: bool, **settings: Any
) -> None:
    """Measure the bias and coverage of fits to simulated records.

    The spec's values are the truth. The ways are: with omission ignored; with exact omission but
    every state Markov; and by the saddlepoint, the hybrid or the exact method. Records are sampled
    as the spec's are. With a recorder, the exact fit is shown with and without its correction.

    With --out, replicates are saved as they finish, and the same command goes on from there.
    """
    from ionchan.api.problem import load

    study = load(spec).study(
        ways=[way.strip() for way in ways.split(",")],
        checkpoint=None if out is None else out / "study_checkpoint.jsonl",
        progress=not quiet,
        **settings,
    )
    deliver(study, out, as_json)
    if (study.table["failed"] == study.replicates).all():
        click.echo("Error: every fit failed.", err=True)
        raise click.exceptions.Exit(1)
