"""How often the exact method warns or refuses, and whether it is right when it does neither.

    python -m benchmarks.accuracy [--mechanisms 200]

Random mechanisms have 2 to 6 states, shapes from 0.2 to 50, and dead times that are equal, differ
tenfold or include a zero. *Typical* times are quantiles of a simulated record. The *sweep* runs
from 0.1 µs past the dead time to 40 mean lifetimes, and each density that passes without a word is
compared with those of two much finer refinements, less their own estimated errors.
"""

import argparse
import warnings
from collections import Counter

import numpy as np

import ionchan
from ionchan.experiment.experiment import conditions_of
from ionchan.model.elements import OTHER, SIDES
from ionchan.numerics.tape import Tape
from ionchan.omission.dwells import curve_at
from ionchan.omission.exact.kernel import ExactKernel
from ionchan.omission.exact.windows import REFINEMENTS
from ionchan.prediction.moments import dwell_moments
from ionchan.prediction.steady import mean_lifetimes, occupancies
from tests.random_mechanisms import random_problem, with_simulated_dwells

RANGES = {"1e2 to 3e4": (1e2, 3e4), "1e-3 to 1e7": (1e-3, 1e7)}
MOST_TRANSITIONS = 1e5
"""Mechanisms with more in a mean dwell take too long to simulate, and have the sweep alone."""


def outcome(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            function(*arguments)
        except ionchan.ComputationError:
            return "refused"
    return "warned" if caught else "silent"


def can_simulate(problem):
    chain, dead_time = conditions_of(problem, 1)
    visit = 1 / (occupancies(chain) / mean_lifetimes(chain)).sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            moments = dwell_moments(chain, dead_time)
        except ionchan.ComputationError:
            return False
    return sum(moments.mean(side) for side in SIDES) < 2 * MOST_TRANSITIONS * visit


def typical(problem, seed):
    fitted = with_simulated_dwells(problem, 500, seed)
    yield "log-likelihood", outcome(fitted.loglik)
    for side in SIDES:
        dwells = getattr(fitted.records[0].dwells, f"{side}_times")
        times = np.quantile(dwells, [0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
        yield "typical densities", outcome(problem.density, side, times)


def silent_errors(problem, side, seed):
    """The densities that some refinement would pass without a word, and their relative errors."""
    chain, dead_time = conditions_of(problem, 1)
    own, other = getattr(dead_time, side), getattr(dead_time, OTHER[side])
    slowest = chain.mean[chain.layout.clocks(side)].max()
    near_kinks = np.random.default_rng(seed).uniform(0, 12, 30) * max(own, other)
    times = own + np.concatenate([np.geomspace(1e-7, 40 * max(slowest, 1e-4), 60), near_kinks])
    results = {}
    for refinement in range(ExactKernel.refinements(chain)[0], len(REFINEMENTS)):
        with np.errstate(all="ignore"):
            try:
                kernel = ExactKernel(chain, dead_time, refinement, Tape(recording=False))
                results[refinement] = curve_at(kernel, side, "density", times)
            except ionchan.ComputationError:
                return
    finest = [
        results.pop(refinement) for refinement in (len(REFINEMENTS) - 2, len(REFINEMENTS) - 1)
    ]
    for values, errors in results.values():
        passed = (errors < 1e-7 * values) & (values > 1e-280)
        excess = np.fmin(*[np.abs(values - fine) - doubt for fine, doubt in finest])
        yield values[passed], np.maximum(excess[passed], 0) / values[passed]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mechanisms", type=int, default=200)
    count = parser.parse_args().mechanisms
    for name, rates in RANGES.items():
        outcomes, swept = Counter(), []
        for seed in range(count):
            problem = random_problem(seed, rates=rates)
            if can_simulate(problem):
                outcomes.update(typical(problem, seed))
            swept += [pair for side in SIDES for pair in silent_errors(problem, side, seed)]
        values, errors = map(np.concatenate, zip(*swept, strict=True))
        print(f"Rates from {name} per second")
        for (what, how), times in sorted(outcomes.items()):
            print(f"  {what}: {how} {times}")
        wrong = errors > 1e-6
        print(f"  sweep: {len(errors):,} passed, of which {wrong.sum()} are out by over 1e-6")
        print(f"    the largest of those is {values[wrong].max(initial=0):.1g} per second")
        print(f"    the worst error above 1e-20 per second is {errors[values > 1e-20].max():.1g}")


if __name__ == "__main__":
    main()
