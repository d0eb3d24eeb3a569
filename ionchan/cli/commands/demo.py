"""``ionchan demo``."""

from pathlib import Path

import click

from ionchan.cli import options
from ionchan.report import REPORT

_SECONDS = 80


@click.command("demo")
@click.option(
    "--out",
    type=options.PATH,
    default="demo",
    show_default=True,
    help="The folder for the results.",
)
def command(out: Path) -> None:
    """Simulate a trace, idealise and fit it, and show the truth beside the estimates."""
    from ionchan.api.problem import Problem, load
    from ionchan.api.traces import idealise
    from ionchan.base.summary import formatted
    from ionchan.cli.fit_output import fit_into
    from ionchan.experiment.record import Record
    from ionchan.traces.saving import DWELLS, REVIEW

    # A wheel carries the samples inside the package; a checkout has them beside it.
    package = Path(__file__).parents[2]
    samples = package / "data" if (package / "data").is_dir() else package.parent / "data"
    guesses, truth = (load(samples / name) for name in ("demo.toml", "demo-trace.toml"))

    click.echo(f"{truth.title}: {_SECONDS} s of its current are simulated, idealised and fitted.\n")
    idealised, folder = (
        idealise(truth.simulate_trace(_SECONDS, seed=1), progress=True),
        out / "trace",
    )
    idealised.save(folder)
    record = Record(folder / DWELLS, **idealised.record_keywords())
    result, out = fit_into(out, Problem(guesses.mechanism, [record], truth.title), progress=True)

    table = result.table()[["value", "se", "unit"]].rename(columns={"value": "estimate"})
    table.insert(0, "truth", list(truth.mechanism.values.values()))
    table.insert(0, "guess", list(guesses.mechanism.values.values()))
    table["errors from truth"] = ((table["estimate"] - table["truth"]) / table["se"]).round(1) + 0.0
    table["uncorrected"] = result.uncorrected.params
    click.echo(formatted(table).to_string())

    sojourns = truth.simulate(200_000, seed=1, ideal=True)
    missed = 1 - record.timing.dead_time.detects(sojourns.duration, sojourns.is_open).mean()
    click.echo(
        f"\n{result.nobs:,} dwells; {missed:.0%} of the true sojourns were under the dead time of "
        f"{record.timing.dead_time}.\nOpen {out / REPORT} and {folder / REVIEW} in a browser."
    )
    if not result.converged:
        raise click.exceptions.Exit(1)
