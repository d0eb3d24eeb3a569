"""The figures of docs/performance.md. It takes about ten minutes on an idle machine.

    pip install ".[benchmark]"
    python benchmarks/performance.py RECORDINGS [--only PART ...]

RECORDINGS is the folder with the four glycine records (see docs/glycine.md).
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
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


def ratios(slower, faster):
    """The median and the quartiles of each column's ratios."""
    columns = np.quantile(np.divide(slower, faster), [0.5, 0.25, 0.75], axis=0).T
    return " and ".join("{:.2f} ({:.2f} to {:.2f})".format(*column) for column in columns)


def on_one_thread_and_two(name, problem, repeat):
    """The two take turns, at the same points near the problem's own."""
    likelihood, rng = likelihood_of(problem, "exact"), np.random.default_rng(0)
    parameters = likelihood.parameters
    calls = [lambda free: likelihood.by_record(parameters.complete(free)), likelihood.with_gradient]
    times, same = {"1": [], "2": []}, True
    for _ in range(25):
        free, results = rng.normal(parameters.coordinates()[parameters.free], 0.01), set()
        for count, own in times.items():
            with mock.patch.dict(os.environ, OMP_NUM_THREADS=count):
                taken = [timeit.repeat(partial(c, free), number=1, repeat=repeat) for c in calls]
                own.append(np.median(taken, axis=1))
                value = likelihood.with_gradient(free)
                results.add((value.loglik, value.error, value.gradient.tobytes()))
        same &= len(results) == 1
    one, two = (1e3 * np.median(own, axis=0) for own in times.values())
    print(f"{name}, the value and then with the gradient: {one.round(1)} ms on one thread,")
    print(f"  {two.round(1)} on two, {ratios(*times.values())}. Identical results: {same}")


def threads(spec):
    on_one_thread_and_two("the glycine records", ionchan.load(spec).fit(starts=1).problem, 30)


def long_record():
    """One record of a million dwells."""
    mechanism = ionchan.load(ROOT / "tests/specs/glycine-flip.toml").mechanism
    for name, sampling in [("a million dwells", "none"), ("the same, sampled", "10 us")]:
        record = Record(dead_time="30 us", concentrations={"glycine": 1e-4}, sampling=sampling)
        dwells = Problem(mechanism, record).simulate(10**6, seed=0)
        on_one_thread_and_two(name, Problem(mechanism, record.with_data(dwells)), 3)


def compiling(spec):
    """How much longer the first run of a command takes than the second."""
    line, extra = [sys.executable, "-m", "ionchan", "fit", spec, "--starts", "1", "--out"], []
    for turn in range(3):
        folder, taken = spec.parent / f"compiling-{turn}", []
        variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
        for run in ("first", "second"):
            start = time.perf_counter()
            subprocess.run([*line, folder / run], check=True, capture_output=True, env=variables)
            taken.append(time.perf_counter() - start)
        extra.append(taken[0] - taken[1])
    print(f"{np.median(extra):.1f} s of compiling, the median of {np.round(extra, 1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    with tempfile.TemporaryDirectory() as folder:
        flip, semi_markov = against_hjcfit.glycine_specs(arguments.recordings, folder)
        # Sizes come first, since a new process inherits the peak memory of this one.
        parts = {
            "sizes": scaling.sizes,
            "evaluation": lambda: against_hjcfit.evaluations([flip, semi_markov]),
            "fit": lambda: against_hjcfit.fits(flip),
            "compiling": lambda: compiling(flip),
            "threads": lambda: threads(flip),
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
