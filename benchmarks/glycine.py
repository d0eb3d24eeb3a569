"""The checks in docs/glycine.md that take more than one command.

Run: python benchmarks/glycine.py specs/glycine-flip.toml [tests|rivals|controls]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import ionchan
from ionchan import Rate, State
from ionchan.analysis.markov_test import markov_test, with_law
from ionchan.base.parallel import Workers
from ionchan.experiment.experiment import layouts_of
from ionchan.likelihood.joint import designs_of

DEAD_TIMES = ["30 us", "40 us", "50 us", "70 us", "100 us"]


def at_dead_time(problem, dead_time):
    records = [replace(record, dead_time=dead_time) for record in problem.records]
    return replace(problem, records=records)


def with_extra_state(problem):
    mechanism = problem.mechanism
    steps = [Rate("x_in", "A3F*", "X", 100), Rate("x_out", "X", "A3F*", 10000)]
    states, rates = [*mechanism.states, State("X", "closed")], [*mechanism.rates, *steps]
    return replace(problem, mechanism=replace(mechanism, states=states, rates=rates))


def best_fit(problem):
    """These likelihoods have a second maximum where gamma3 vanishes, so search from there too."""
    fits = [start.fit(starts=1) for start in (problem, problem.with_values({"gamma3": 1.0}))]
    return max(fits, key=lambda fit: fit.llf)


def show_test(label, fit, states=None):
    test = markov_test(fit, states, 0.05, Workers(1), False, intervals=False)
    print(f"{label}: {fit.nobs} dwells, log-likelihood {test.loglik:.2f}, rejects {test.rejected}")
    print(test.table[["shape", "statistic"]].T.round(2).to_string(), flush=True)


def tests(flip):
    """The Markov test of every state, at each dead time."""
    for dead_time in DEAD_TIMES:
        show_test(dead_time, best_fit(at_dead_time(flip, dead_time)))


def rivals(flip):
    """A gamma law against one more Markov state, at each dead time."""
    for dead_time in DEAD_TIMES[:-1]:
        start = at_dead_time(flip, dead_time)
        plain, gamma = best_fit(start), best_fit(with_law(start, "A3F", "gamma"))
        extra = best_fit(with_extra_state(start))
        starts = [with_law(extra.problem, "A3F", "gamma"), with_extra_state(gamma.problem)]
        both = max((problem.fit(starts=1) for problem in starts), key=lambda fit: fit.llf)
        print(f"{dead_time}, {plain.nobs} dwells")
        for name, fit in {"flip": plain, "gamma": gamma, "extra": extra, "both": both}.items():
            shown = fit.table().reindex(["alpha3", "A3F.shape"])[["value", "lower", "upper"]]
            print(
                f"  {name}: {fit.llf:.2f}, gain {fit.llf - plain.llf:.1f}, converged "
                f"{fit.converged}, {shown.dropna().round(2).T.to_dict('list')}",
                flush=True,
            )


def controls(flip):
    """The test on Markov records of the same design: perfect, and through an unstated recorder."""
    recorder = {"filter": "7 kHz", "noise": 0.08}
    for seed, recorded in enumerate([None] * 5 + [recorder]):
        rng, records = np.random.default_rng(seed), []
        for design, layout in zip(designs_of(flip), layouts_of(flip), strict=True):
            design = replace(design, conditions=replace(design.conditions, recorder=recorded))
            records.append(replace(design.simulated(layout.chain(), rng), recorder=None))
        for dead_time in DEAD_TIMES[::2][: 2 if recorded else 1]:
            fit = at_dead_time(replace(flip, records=records), dead_time).fit(starts=1)
            show_test(f"control {seed}, {recorded}, {dead_time}", fit, None if recorded else "A3F")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    pd.set_option("display.width", 200)
    published = ionchan.load(sys.argv[1]).fit(starts=1).problem
    for part in (tests, rivals, controls):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(published)
