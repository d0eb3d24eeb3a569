"""The figures of docs/performance.md. It takes a quarter of an hour on an idle machine.

    pip install ".[benchmark]"
    python benchmarks/performance.py RECORDINGS [--earlier CHECKOUT] [--only PART ...]

RECORDINGS is the folder with the four glycine records (see docs/glycine.md). CHECKOUT is a copy of
an earlier version, to be compared with this one.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import against_hjcfit
import numpy as np
import psutil
import scaling

import ionchan
from ionchan import Problem, Record
from ionchan.likelihood.joint import likelihood_of

ROOT = Path(__file__).parents[1]

# For each line of its input, a number of threads, it times as many evaluations as a fit makes.
WORKER = """
import os, sys, timeit, numpy as np, ionchan
try:
    from ionchan.likelihood.joint import likelihood_of
except ImportError:
    from ionchan.inference.problem import likelihood_of
likelihood = likelihood_of(ionchan.load(sys.argv[1]), "exact")
parameters, rng = likelihood.parameters, np.random.default_rng(0)
centre = parameters.coordinates(eval(sys.argv[2]))[parameters.free]
for line in sys.stdin:
    os.environ["OMP_NUM_THREADS"] = line.strip()
    value = lambda free: likelihood.by_record(parameters.complete(free))
    for call in (value, likelihood.with_gradient):
        times = timeit.repeat(lambda: call(rng.normal(centre, 0.01)), number=1, repeat=66)
        print(np.median(times), flush=True)
"""


def spec_with(name, recordings, folder):
    text = (ROOT / "tests" / "specs" / name).read_text("utf-8")
    path, records = folder / name, recordings.resolve().as_posix()
    path.write_text(re.sub(r'file = "(?:[^"]*/)?', f'file = "{records}/', text), "utf-8")
    return path


def within(checkout, **variables):
    return {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout), **variables}}


def ratios(slower, faster):
    """The median and the quartiles of each column's ratios."""
    columns = np.quantile(np.divide(slower, faster), [0.5, 0.25, 0.75], axis=0).T
    return " and ".join("{:.2f} ({:.2f} to {:.2f})".format(*column) for column in columns)


def threads(spec, checkouts):
    """Evaluations near the maximum by each version on one thread and on two, all taking turns."""
    fitted = ionchan.load(spec).fit(starts=1).problem.mechanism
    values = repr({name: fitted.values[name] for name in fitted.free})
    command, pipe = [sys.executable, "-c", WORKER, spec, values], subprocess.PIPE
    workers = {
        name: subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, **within(checkout))
        for name, checkout in (checkouts | {"twin": ROOT}).items()
    }

    def timed(names, count):
        for name in names:
            print(count, file=workers[name].stdin, flush=True)
        each = [[float(workers[name].stdout.readline()) for _ in range(2)] for name in names]
        return 1 / np.reciprocal(each).sum(axis=0)

    # Two processes that share nothing show the most that these cores can give at the time.
    cases = [*product([(name,) for name in checkouts], (1, 2)), (("this", "twin"), 1)]
    times = {case: [] for case in cases}
    for _, case in product(range(30), cases):
        times[case].append(timed(*case))
    for worker in workers.values():
        worker.communicate()
    for (names, count), own in times.items():
        value, gradient = 1e3 * np.median(own, axis=0)
        print(*names, f"on {count} thread(s): {value:.1f} ms, {gradient:.1f} with the gradient")
        print(f"  Against this version on two: {ratios(own, times[('this',), 2])}")


def long_record():
    """One record of a million dwells, on one thread and on two by turns."""
    mechanism = ionchan.load(ROOT / "tests/specs/glycine-flip.toml").mechanism
    for name, sampling in [("a million dwells", "none"), ("the same, sampled", "10 us")]:
        record = Record(dead_time="30 us", concentrations={"glycine": 1e-4}, sampling=sampling)
        dwells = Problem(mechanism, record).simulate(10**6, seed=0)
        likelihood = likelihood_of(Problem(mechanism, record.with_data(dwells)), "exact")
        coordinates = likelihood.parameters.coordinates()
        calls = [
            partial(likelihood.by_record, coordinates),
            partial(likelihood.with_gradient, coordinates[likelihood.parameters.free]),
        ]
        times, results = {"1": [], "2": []}, set()
        for _ in range(25):
            for count, own in times.items():
                with mock.patch.dict(os.environ, OMP_NUM_THREADS=count):
                    own.append([np.median(timeit.repeat(c, number=1, repeat=3)) for c in calls])
                    value = calls[1]()
                    results.add((value.loglik, value.error, value.gradient.tobytes()))
        one, two = (1e3 * np.median(own, axis=0) for own in times.values())
        print(f"{name}, the value and then with the gradient: {one.round(1)} ms on one thread,")
        print(f"  {two.round(1)} on two, {ratios(*times.values())}, {len(results)} distinct result")


def compiling(spec, checkouts):
    """How much longer the first run of a command takes than the second. The versions take turns."""
    extra = {name: [] for name in checkouts}
    for turn, (name, checkout) in product(range(3), checkouts.items()):
        folder, taken = spec.parent / f"{name}-{turn}", []
        settings = within(checkout, NUMBA_CACHE_DIR=str(folder / "cache"))
        for run in ("first", "second"):
            line = [sys.executable, "-m", "ionchan", "fit", spec, "--starts", "1", "--out"]
            start = time.perf_counter()
            subprocess.run([*line, folder / run], check=True, capture_output=True, **settings)
            taken.append(time.perf_counter() - start)
        extra[name].append(taken[0] - taken[1])
    for name, own in extra.items():
        print(
            f"{name} version: {np.median(own):.1f} s of compiling, the median of {np.round(own, 1)}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    checkouts = {"this": ROOT} | ({"earlier": arguments.earlier} if arguments.earlier else {})
    with tempfile.TemporaryDirectory() as folder:
        flip, semi_markov = (
            spec_with(f"glycine-{name}.toml", arguments.recordings, Path(folder))
            for name in ("flip", "semi-markov")
        )
        # Sizes come first, since a new process inherits the peak memory of this one.
        parts = {
            "sizes": scaling.sizes,
            "evaluation": lambda: against_hjcfit.evaluations([flip, semi_markov]),
            "fit": lambda: against_hjcfit.fits(flip),
            "compiling": lambda: compiling(flip, checkouts),
            "threads": lambda: threads(flip, checkouts),
            "million": long_record,
            "shapes": lambda: scaling.shapes(semi_markov),
        }
        for name in arguments.only or parts:
            print(f"\n## {name}", flush=True)
            before = psutil.cpu_times()
            parts[name]()
            spent = np.subtract(psutil.cpu_times(), before)
            if "steal" in before._fields:
                stolen = spent[before._fields.index("steal")] / spent.sum()
                print(f"Other virtual machines took {stolen:.1%} of the cores' time.")


if __name__ == "__main__":
    main()
