"""What a release promises: its names, flags and JSON keys, and the files that it stores.

To lock a release, run this file with that release importable, and commit the folder:

    python tests/releases/surface.py tests/releases/COMMIT
"""

import dataclasses
import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import ionchan
import truncation
from ionchan.cli.main import main

TESTS = Path(__file__).resolve().parents[1]

# They run in this order, in a folder with spec.toml and its records.
COMMANDS = {
    "describe": "describe one.csv --dead-time 50us --t-crit 5ms",
    "mixture": "mixture one.csv --dead-time 50us",
    "loglik": "loglik spec.toml",
    "density": "density spec.toml --class open --times 100us,1ms",
    "dirichlet": "dirichlet --alpha 2,3,4 --lower 0,0.2,0 --upper 0.3,0.5,0.6",
    "fit": "fit spec.toml --out fit --starts 2 --jobs 1 --quiet",
    "predict": "predict fit",
    "omission": "omission spec.toml --sojourns 2000 --dead-times 0,50us",
    "profile": "profile fit --parameter alpha --jobs 1 --quiet",
    "markov-test": "markov-test fit --state O --jobs 1 --quiet",
    "compare": "compare fit markov.toml --quiet",
    "bootstrap": "bootstrap fit --samples 4 --seed 3 --jobs 1 --quiet --out bootstrap",
    "study": "study spec.toml --replicates 4 --dwells 300 --ways ignored,exact --seed 3 --jobs 1 "
    "--quiet --out study",
    "search": "search two-states.toml --max-states 3 --seed 3 --jobs 1 --quiet --out search",
    "sample": "sample fit --draws 20 --chains 2 --warmup 50 --jobs 1 --quiet",
    "idealise": "idealise trace.npy --sampling 25us --filter 5kHz --quiet --out idealised",
    "corrected": "fit idealised/spec.toml --out corrected --starts 1 --jobs 1 --quiet",
    "default-fit": "fit two-states.toml --out default --jobs 1 --quiet",
}

TWO_STATES = """\
[states]
O = { class = "open" }
C = { class = "closed" }

[rates]
alpha = { from = "O", to = "C", value = 900 }
beta = { from = "C", to = "O", value = 500 }

"""
RECORDER = {"filter": "5 kHz", "noise": 0.08}

SPEC = """\
title = "Every kind of key"

[states]
O = { class = "open", law = "gamma", shape = { value = 2, bounds = [0.3, 5] } }
AR = { class = "closed" }
R = { class = "shut" }

[rates]
alpha = { from = "O", to = "AR", value = 1500, voltage_slope = { value = 2, fixed = true } }
beta = { from = "AR", to = "O", value = 5000, bounds = [10, 1e6] }
koff = { from = "AR", to = "R", tie = "beta", factor = 0.5 }
kon = { from = "R", to = "AR", value = 2e7, ligand = "ACh" }

[[records]]
file = "one.csv"
dead_time = { open = "50 us", closed = "40 us" }
t_crit = "5 ms"
concentrations = { ACh = "10 uM" }
voltage = "-100 mV"

[[records]]
open_file = "open.csv"
closed_file = "closed.csv"
dead_time = "50 us"
concentrations = { ACh = "100 uM" }
voltage = "-60 mV"
"""


def signature(function):
    """Each argument's name and kind, and its default as text if it has one."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [a.name, a.kind.name, None if a.default is a.empty else repr(a.default).split(" at 0x")[0]]
        for a in arguments
        if a.name != "self" and not a.name.startswith("_")
    ]


def names():
    """Each public name and member, with its signature if it can be called."""
    found = {}
    for module in (ionchan, ionchan.plots, truncation, truncation.dirichlet):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = signature(thing) if callable(thing) else None
            if not inspect.isclass(thing):
                continue
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
            for member in {*dir(thing), *(f.name for f in fields)} - {*dir(BaseException)}:
                if not member.startswith("_"):
                    value = getattr(thing, member, None)
                    found[f"{path}.{member}"] = signature(value) if callable(value) else None
    return dict(sorted(found.items()))


def flags():
    """For each command, each flag or argument with whether it is required, and its choices."""
    context = click.Context(main)
    return {
        name: {
            flag: {"required": p.required, "choices": list(getattr(p.type, "choices", []))}
            for p in main.get_command(context, name).params
            for flag in (p.opts + p.secondary_opts if p.opts[0][0] == "-" else ["ARGUMENT"])
        }
        for name in main.list_commands(context)
    }


def keys(content, path=""):
    """The path to every key, with ``[]`` for any entry of a list."""
    if isinstance(content, list):
        return {key for entry in content for key in keys(entry, f"{path}[]")}
    if not isinstance(content, dict):
        return set()
    return {k for key in content for k in {f"{path}/{key}", *keys(content[key], f"{path}/{key}")}}


def run(line):
    """What a command prints with ``--json``, in the present folder."""
    result = CliRunner().invoke(main, [*line.split(), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def lock(folder):
    os.chdir(folder)
    Path("spec.toml").write_text(SPEC)
    Path("markov.toml").write_text(
        SPEC.replace("value = 2, bounds", "value = 1, fixed = true, bounds")
    )
    problem = ionchan.load("spec.toml")
    ionchan.write(problem.simulate(1000, seed=1), "one.csv")
    other = problem.simulate(600, seed=2, record=2)
    for name, kept in [("open", other.is_open), ("closed", ~other.is_open)]:
        rows = map(repr, other.duration[kept].tolist())
        Path(f"{name}.csv").write_text("\n".join(["duration_s", *rows, ""]))
    Path("two-states.toml").write_text(
        f'{TWO_STATES}[[records]]\nfile = "one.csv"\ndead_time = "50 us"\n'
    )
    amplified = ionchan.Record(dead_time="75 us", sampling="25 us", recorder=RECORDER)
    channel = ionchan.Problem(ionchan.load("two-states.toml").mechanism, [amplified])
    np.save("trace.npy", channel.simulate_trace(1.0, seed=3).current.astype(np.float32))
    run(COMMANDS["idealise"])
    Path("idealised/spec.toml").write_text(TWO_STATES + Path("idealised/record.toml").read_text())
    printed = {name: run(line) for name, line in COMMANDS.items()}

    shutil.copy(TESTS / "simulated/sampled.dwt", ".")
    Path("sampled.toml").write_text(
        (TESTS / "specs/sampled.toml").read_text().replace("../simulated/", "")
    )
    run("fit sampled.toml --out sampled --quiet")
    resumed = {name: printed[name]["estimates"] for name in ("bootstrap", "study")}
    resumed["search"] = printed["search"]["models"]
    for model in resumed["search"]:
        del model["spec"], model["equivalents"]  # They hold this machine's paths.
    for name in resumed:
        saved = Path(name, f"{name}_checkpoint.jsonl")
        lines = saved.read_text().splitlines()
        shutil.rmtree(name)
        saved.parent.mkdir()
        saved.write_text("\n".join(lines[:3]))
    for figure in [*Path().glob("*/*.html"), *Path().glob("*/*.png")]:
        figure.unlink()
    for figures in Path().glob("*/report-figures"):
        shutil.rmtree(figures)
    for spec in Path().glob("*/fitted.toml"):
        spec.write_text(spec.read_text().replace(Path.cwd().as_posix(), "/elsewhere"))
    surface = {
        "names": names(),
        "flags": flags(),
        "keys": {name: sorted(keys(content)) for name, content in printed.items()},
        "resumed": resumed,
        "loglik": {
            "spec": printed["loglik"]["loglik"],
            "idealised/spec": run("loglik idealised/spec.toml")["loglik"],
        },
    }
    for name, content in surface.items():
        rows = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        Path(f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    lock(sys.argv[1])
