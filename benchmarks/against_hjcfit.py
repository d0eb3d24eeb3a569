"""ionchan and HJCFIT in one run, on the same groups and from the same start.

    pip install ".[benchmark]"
    python benchmarks/against_hjcfit.py RECORDINGS

RECORDINGS is the folder with the four glycine records (see docs/glycine.md). It takes about two
minutes, and ends with three ratios against HJCFIT at nmax=2. HJCFIT's times are those of its
likelihood alone, without the making of its rate matrices. Both programs use every core.
"""

import argparse
import compileall
import math
import re
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from HJCFIT.likelihood import Log10Likelihood
from HJCFIT.likelihood.optimization import simplex_hjc

import ionchan
from ionchan.likelihood.joint import likelihood_of

ROOT = Path(__file__).parents[1]


def glycine_specs(recordings, folder):
    """Copies of the Markov and the semi-Markov spec, in a folder, that find the recordings."""
    paths = [Path(folder, f"glycine-{name}.toml") for name in ("flip", "semi-markov")]
    for path in paths:
        text, place = (ROOT / "tests/specs" / path.name).read_text("utf-8"), recordings.resolve()
        text = re.sub(r'file = "(?:[^"]*/)?', f'file = "{place.as_posix()}/', text)
        path.write_text(text, "utf-8")
    return paths


class Peer:
    """HJCFIT's natural log-likelihood at our free coordinates. It adds up the time it takes."""

    def __init__(self, likelihood, **accuracy):
        self.parameters, self.seconds, self.calls = likelihood.parameters, 0.0, 0
        self.parts = []
        for part in (term.observation for term in likelihood.terms):
            record, groups = part.record, part.record.dwells
            bursts = [group.tolist() for group in np.split(groups.durations, groups.offsets[1:-1])]
            t_crit = record.timing.t_crit if record.vectors == "chs" else None
            opens = int(part.layout.is_open.sum())
            assert part.layout.is_open[:opens].all(), "HJCFIT wants the open states first"
            function = Log10Likelihood(
                bursts, opens, record.timing.dead_time.open, t_crit, **accuracy
            )
            self.parts.append((part.layout, function))

    def __call__(self, free):
        total, self.calls = 0.0, self.calls + 1
        for layout, function in self.parts:
            q = np.zeros((len(layout.states),) * 2)
            q[layout.source, layout.target] = layout.chain(self.parameters.complete(free)).rate
            q -= np.diag(q.sum(axis=1))
            start = time.perf_counter()
            try:
                total += function(q) * math.log(10)
            except ArithmeticError:
                total = math.nan
            self.seconds += time.perf_counter() - start
        return total if math.isfinite(total) else -1e300


def seconds(function, *arguments):
    before = function.seconds if isinstance(function, Peer) else None
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start if before is None else function.seconds - before


def evaluations(specs):
    """Median times, in interleaved blocks, each evaluation at a new point near the maximum."""
    markov, semi_markov = (ionchan.load(spec).fit(starts=1).problem for spec in specs)
    ours, semi = (likelihood_of(problem, "exact") for problem in (markov, semi_markov))

    def value(likelihood):
        return lambda free: likelihood.by_record(likelihood.parameters.complete(free))

    contenders = {
        "HJCFIT, nmax=2": (ours, Peer(ours, nmax=2)),
        "HJCFIT, its default": (ours, Peer(ours)),
        "ionchan": (ours, value(ours)),
        "ionchan, with the gradient": (ours, ours.with_gradient),
        "ionchan, semi-Markov": (semi, value(semi)),
    }
    rng, times = np.random.default_rng(0), {name: [] for name in contenders}
    for _ in range(10):
        for name, (likelihood, function) in contenders.items():
            centre = likelihood.parameters.coordinates()[likelihood.parameters.free]
            points = centre + rng.normal(0, 0.01, (3 if "default" in name else 12, len(centre)))
            # The first of a block is left out: HJCFIT's threads spin for a while after it returns.
            times[name] += [seconds(function, point) for point in points][2:]
    medians = {name: np.median(taken) for name, taken in times.items()}
    for name, median in medians.items():
        print(f"{name:<28}{1e3 * median:7.1f} ms {median / medians['ionchan']:6.2f} × ionchan")
    centre = ours.parameters.coordinates()[ours.parameters.free]
    error = contenders["HJCFIT, nmax=2"][1](centre) - markov.loglik()
    print(f"At nmax=2, HJCFIT's log-likelihood at the maximum is out by {error:+.1f}")
    return medians["HJCFIT, nmax=2"] / medians["ionchan"]


def fits(spec):
    """A fit from the spec's guesses: by HJCFIT's simplex, in Python, and as a whole command."""
    problem = ionchan.load(spec)
    likelihood = likelihood_of(problem, "exact")
    parameters, peer = likelihood.parameters, Peer(likelihood, nmax=2)
    command = [sys.executable, "-m", "ionchan", "fit", spec, "--starts", "1", "--out"]
    for package in ("ionchan", "truncation"):  # As an installation does.
        compileall.compile_dir(Path(ionchan.__file__).parents[1] / package, quiet=1)
    result, own, whole = problem.fit(starts=1), [], []

    def objective(free):
        """Ours are timed in pauses of the simplex, so that both meet the same load on the host."""
        if peer.calls % 500 == 0:
            # Its records are read, and the programs and windows of earlier fits are cached.
            likelihood_of(fresh := ionchan.load(spec), "exact")
            own.append(seconds(partial(fresh.fit, starts=1)))
            run = [*command, spec.parent / f"fit-{len(whole)}"]
            whole.append(seconds(partial(subprocess.run, run, check=True, capture_output=True)))
        return -peer(free)

    found = simplex_hjc(objective, parameters.coordinates()[parameters.free])
    reached = problem.loglik(parameters.free_values(found.x))
    print(f"HJCFIT's simplex {peer.seconds:6.2f} s, {peer.calls} evaluations, to {reached:.3f}")
    print(f"ionchan takes {result.evaluations} evaluations, to {result.llf:.3f}")
    for name, taken in [("its fit, with errors", own), ("its command, with the report", whole)]:
        median = np.median(taken)
        print(f"{name:<30}{median:6.2f} s, {peer.seconds / median:.1f} times as fast")
    return peer.seconds / np.median(own), peer.seconds / np.median(whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    with tempfile.TemporaryDirectory() as folder:
        specs = glycine_specs(parser.parse_args().recordings, folder)
        evaluation, (fit, command) = evaluations(specs), fits(specs[0])
    print(
        f"Times as fast: an evaluation {evaluation:.1f}, a fit {fit:.0f}, the command {command:.1f}"
    )


if __name__ == "__main__":
    main()
