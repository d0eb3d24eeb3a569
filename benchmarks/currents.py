"""Fits of macroscopic currents: their coverage, their starts, their scaling, and Myokit's time.

python benchmarks/currents.py coverage [--replicates 100]
python benchmarks/currents.py starts|scaling|myokit TRACES

TRACES is the folder of herg-sine.csv. Myokit needs the packages myokit and pints, a C compiler and
SUNDIALS. Its CMA-ES is timed for --evaluations, and scaled to the 12,185 of the published run.
"""

import argparse
import json
import time
import tomllib
import tracemalloc
import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import ionchan
from ionchan.experiment.experiment import values_of

TESTS = Path(__file__).parents[1] / "tests"
PUBLISHED = json.loads((TESTS / "reference/response.json").read_text())["herg"]["parameters"]
PUBLISHED_EVALUATIONS = 12_185
MYOKIT_MODEL = """
[[model]]
k.a = 0
k.r = 1
[k]
t = 0 bind time
pace = 0 bind pace
V = if(t >= 3000.1 and t < 6500.1, -30 + 54 * sin(0.007 * (t - 2500.1))
    + 26 * sin(0.037 * (t - 2500.1)) + 10 * sin(0.19 * (t - 2500.1)), pace)
dot(a) = p0 * exp(p4 * V) * (1 - a) - p1 * exp(p5 * V) * a
dot(r) = p3 * exp(p7 * V) * (1 - r) - p2 * exp(p6 * V) * r
I = p8 * a * r * (V + 88.357)
""" + "".join(f"p{i} = 1\n" for i in range(9))


def fit(problem, **settings):
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        return problem.fit(jobs=1, progress=False, **settings)


def coverage(replicates, *, gamma):
    """The share of 95% intervals that cover, and of fits that say their errors are too small.

    Each experiment is 20 sweeps of the two pulses on 400 channels, sampled at 10 kHz.
    """
    truth = ionchan.load(TESTS / "specs/pulses.toml")
    current = replace(truth.currents[0], conductance="40 pS", background="2 pA", sampling=1e-4)
    truth = ionchan.Problem(truth.mechanism if gamma else truth.mechanism.markov(), current)
    values, covered, warned = pd.Series(values_of(truth)), {}, {}
    for seed in range(replicates):
        data = replace(current, data=truth.simulate_current(20, seed=seed), sampling=None)
        for noise in ("gating", "white"):
            result = fit(replace(truth, currents=replace(data, noise=noise)), starts=1)
            names = [
                *truth.mechanism.free,
                *["cell.channels", "cell.conductance"] * (noise != "white"),
            ]
            limits = result.conf_int().loc[names]
            covered[noise, seed] = (limits[0] < values[names]) & (values[names] < limits[1])
            warned[noise, seed] = any(each.code == "errors-too-small" for each in result.warnings)
    shares = pd.DataFrame(covered).T.astype(float).groupby(level=0).mean().T
    return shares, pd.Series(warned).groupby(level=0).mean()


def herg(traces):
    problem = ionchan.load(TESTS / "specs/herg.toml")
    return replace(problem, currents=replace(problem.currents[0], data=traces / "herg-sine.csv"))


def distance(result):
    """The greatest relative difference from the published values."""
    return max(abs(result.params[name] / value - 1) for name, value in PUBLISHED.items())


def herg_starts(traces, count, starts=None):
    """The `distance` of fits from the published values, each moved by up to threefold."""
    problem, rng = herg(traces), np.random.default_rng(0)
    points = [{k: v * 3 ** rng.uniform(-1, 1) for k, v in PUBLISHED.items()} for _ in range(count)]
    return [distance(fit(problem.with_values(point), starts=starts)) for point in points]


def scaling(traces):
    """The time and the peak memory of a gradient, with the hERG trace repeated end to end."""
    problem, trace = (
        herg(traces).with_values(PUBLISHED),
        ionchan.read_trace(traces / "herg-sine.csv"),
    )
    for noise in ("white", "gating"):
        for times in (1, 10):
            current, voltage = np.tile(trace.current, times), np.tile(trace.voltage, times)
            data = ionchan.Trace(current, trace.sampling, voltage=voltage)
            keys = {"noise": noise, "filter": "none", "channels": 5e4, "conductance": "3 pS"}
            longer = replace(problem, currents=replace(problem.currents[0], data=data, **keys))
            longer.score()
            took = []
            for _ in range(5):
                started = time.process_time()
                longer.score()
                took.append(time.process_time() - started)
            tracemalloc.start()
            longer.score()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"{noise}, {len(data):,} samples: {1e3 * min(took):.1f} ms, {peak / 1e6:.0f} MB")


def against_myokit(traces, evaluations):
    """Myokit has the two gates and the protocol's own formula, which are its fastest form."""
    import myokit
    import pints

    problem = herg(traces)
    fit(problem, starts=1)
    started = time.process_time()
    result = fit(herg(traces))
    ours = time.process_time() - started
    print(f"ionchan: {ours:.1f} s, {result.evaluations} evaluations, within {distance(result):.2%}")

    times, voltage, current = pd.read_csv(traces / "herg-sine.csv").to_numpy().T
    used, protocol = np.ones(len(times), bool), myokit.Protocol()
    stretches = tomllib.loads((TESTS / "specs/herg.toml").read_text())["currents"][0]["exclude"]
    steps = [0, *(round(float(text.split("ms")[0]) * 10 + 0.5) for text in stretches), len(times)]
    for first, last in pairwise(steps):
        protocol.add_step(voltage[first], (last - first) / 10)
        used[first : first + 50 * bool(first)] = False
    simulation = myokit.Simulation(myokit.parse_model(MYOKIT_MODEL), protocol)
    simulation.set_tolerance(1e-8, 1e-8)
    rates = [name for name in PUBLISHED if "." not in name]
    names = [*rates, *(f"{name}.voltage_slope" for name in rates), "cell.conductance"]
    scale = np.array([1e-3] * 8 + [1e6])

    class Error(pints.ErrorMeasure):
        def n_parameters(self):
            return 9

        def __call__(self, x):
            p = scale * np.r_[np.exp(x[:4]), 40 * x[4:8], np.exp(x[8])]
            k = p[:4] * np.exp(-80 * p[4:8])
            simulation.reset()
            simulation.set_state([k[0] / (k[0] + k[1]), k[3] / (k[2] + k[3])])
            for i, value in enumerate(p):
                simulation.set_constant(f"k.p{i}", value)
            try:
                log = simulation.run(times[-1] + 0.1, log=["k.I"], log_times=times)
            except myokit.SimulationError:
                return np.inf
            return float(np.sqrt(np.mean((np.asarray(log["k.I"]) - current)[used] ** 2)))

    # It starts at the published values, where its solver has least to do.
    values = np.array([PUBLISHED[name] for name in names])
    start = np.r_[np.log(values[:4]), values[4:8] / 40, np.log(values[8])]
    print(f"Myokit's residual at the published values: {1e3 * Error()(start):.2f} pA")
    search = pints.OptimisationController(Error(), start, 0.05, method=pints.CMAES)
    search.set_max_evaluations(evaluations)
    search.set_log_to_screen(False)
    started = time.process_time()
    search.run()
    each = (time.process_time() - started) / search.evaluations()
    theirs = each * PUBLISHED_EVALUATIONS
    print(f"Myokit: {1e3 * each:.1f} ms for each of {search.evaluations()}, so {theirs:.0f} s")
    print(f"ratio: {theirs / ours:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "starts", "scaling", "myokit"])
    parser.add_argument("traces", type=Path, nargs="?")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--evaluations", type=int, default=300)
    given = parser.parse_args()
    if given.what == "coverage":
        for gamma in (False, True):
            shares, warned = coverage(given.replicates, gamma=gamma)
            print(f"gamma state: {gamma}\n{shares}\nmean\n{shares.mean()}\nwarned\n{warned}")
    elif given.what == "starts":
        for starts in (1, None):
            print(f"starts={starts}:", np.round(herg_starts(given.traces, 10, starts), 4))
    elif given.what == "scaling":
        scaling(given.traces)
    else:
        against_myokit(given.traces, given.evaluations)
