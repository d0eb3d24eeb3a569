"""``ionchan init``"""

import os
import shlex
import subprocess
import textwrap
from pathlib import Path
from typing import Any

import click

from ionchan.base.errors import InputError
from ionchan.cli.options import PATH, optional_dead_time_options, reading_options, worker_options
from ionchan.cli.tracing import trace_options


@click.command()
@click.argument("paths", metavar="FILE...", type=PATH, nargs=-1)
@click.option("--out", type=PATH, default="spec.toml", show_default=True, help="The new spec.")
@click.option(
    "--template",
    metavar="NAME",
    help="A chain of closed and open states, such as co, cco or coc, with + where a ligand binds, "
    "as in c+c+co; or del-castillo-katz, ch82 or flip.  [default: as the dwells suggest]",
)
@click.option("--mechanism", type=PATH, help="Take the mechanism from a .mec file or a spec.")
@click.option("--rate-set", type=int, metavar="N", help="Which of a .mec file's, counting from 1.")
@click.option(
    "--law",
    type=click.Choice(["exponential", "gamma", "inverse_gaussian", "weibull", "lognormal"]),
    default="exponential",
    show_default=True,
    help="The law of every state's holding time.",
)
@optional_dead_time_options
@click.option(
    "--t-crit",
    metavar="T1,T2,...",
    help="Longer closings separate groups.  [default: between any clusters]",
)
@click.option("--vectors", metavar="V1,V2,...", help="chs for bursts, equilibrium for clusters.")
@click.option(
    "--concentrations",
    metavar="C1,C2,...",
    multiple=True,
    help="Such as 10uM,30uM. With several ligands, repeat it, as NAME=C1,C2,...",
)
@click.option("--ligand", metavar="NAME", default="agonist", show_default=True, help="Its name.")
@click.option("--voltage", metavar="V1,V2,...", help="Such as -100mV.")
@click.option("--channels", metavar="N1,N2,...", help="Levels count open channels, of so many.")
@click.option(
    "--start",
    metavar="STATE",
    help="Segments are sweeps from this state, from rest, or from none.  "
    "[default: rest, if they change with time]",
)
@click.option("--noise", type=float, help="With --filter: rms noise over the step, such as 0.1.")
@click.option("--lists", is_flag=True, help="The files are pairs: open dwells, then closed dwells.")
@click.option(
    "--macroscopic/--single-channel",
    default=None,
    help="Whether the traces are the summed current of many channels.  [default: as they look]",
)
@reading_options
@trace_options
@worker_options
def command(
    paths: tuple[Path, ...],
    out: Path,
    concentrations: tuple[str, ...],
    reading: dict[str, Any],
    tracing: dict[str, Any],
    **given: Any,
) -> None:
    """Write a first spec for your records or traces, ready to fit.

    The data give the starting rates, and whatever else you leave out. An option that lists values
    takes one for all the files, or one for each; write none for a file that has no value.

    FILE may be one CSV or Excel sheet, with a row for each file and the columns file, patch,
    cohort, concentration and voltage. A file that fails is then left out, and the rest go on.
    """
    from ionchan.api.init import mechanisms_in, write_first_spec

    only_mechanism = not paths and given["mechanism"] and given["rate_set"] is None
    if only_mechanism and (listing := mechanisms_in(given["mechanism"])):
        click.echo(listing)
        return
    by_ligand = {
        name.strip(): values for name, _, values in (c.rpartition("=") for c in concentrations)
    }
    if len(by_ligand) < len(concentrations):
        raise InputError("--concentrations: give each ligand's values once, with commas between.")
    options = {**given, **reading, **tracing, "concentrations": by_ligand}
    spec = write_first_spec(paths, out, options, click.echo)

    said = set()
    for number, draft in enumerate(spec.drafts, start=1):
        record = draft.record
        click.echo(f"{record.label or f'Record {number}'}: dead time {record.dead_time}")
        for reason in dict.fromkeys([*record.notes, *draft.reasons.values()]):
            if reason not in said:
                click.echo(textwrap.indent(textwrap.fill(reason, 94), "  "))
                said.add(reason)
    for warning in spec.warnings:
        click.echo(f"Warning: {warning}", err=True)
    for note in spec.notes:
        click.echo(textwrap.fill(note, 96))
    name = subprocess.list2cmdline([out]) if os.name == "nt" else shlex.quote(str(out))
    click.echo(f"Wrote {out}.")
    is_study = any(draft.record.patch or draft.record.cohort for draft in spec.drafts)
    click.echo(
        f"Next: ionchan {'population' if is_study else 'fit' if paths else 'predict'} {name}"
    )
