"""How often 95% intervals hold the truth, for sub-levels, several channels and sweeps.

Run: python benchmarks/interval_coverage.py [REPLICATES]

Each replicate is a twin of a reference record, fitted from the true values.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import ionchan
from ionchan import Problem, Record
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.residuals import misfit_warnings
from ionchan.likelihood.design import Design
from ionchan.likelihood.joint import observations_of

SPECS = Path(__file__).parents[1] / "tests" / "specs"


def like(name, **settings):
    """A spec's mechanism, and the design of its record with some other settings."""
    problem = ionchan.load(SPECS / f"{name}.toml")
    design = observations_of(problem)[0].design
    conditions = replace(design.conditions, vectors=None, **settings)
    return problem.mechanism, replace(design, conditions=conditions)


def segments(**settings):
    """A thousand segments of 20 ms, of one channel whose long closings last 9 ms."""
    conditions = Record(dead_time="60 us", sampling="none", **settings)
    return like("three-channels")[0], Design(conditions, "segments", np.full(1000, 0.02), 0)


CASES = {
    "sub-levels": lambda: like("sub-conductance"),
    "sub-levels, t_crit 1 ms": lambda: like("sub-conductance", t_crit="1 ms"),
    "three channels": lambda: like("three-channels"),
    "three channels, sampled at 10 us": lambda: like("three-channels", sampling="10 us"),
    "sweeps": lambda: like("jump"),
    "sweeps, sampled at 10 us": lambda: like("jump", sampling="10 us"),
    "sweeps, start R or O": lambda: like("jump", start={"R": 0.7, "O": 0.3}),
    "segments of 20 ms": segments,
    "the same, keep_unfinished": lambda: segments(keep_unfinished=True),
}


def study(mechanism, design, replicates):
    chain = Problem(mechanism, design.conditions)._layouts[0].chain()
    truth, covered, errors, misfits = pd.Series(mechanism.values), [], [], 0
    for seed in range(replicates):
        twin = Problem(mechanism, design.simulated(chain, np.random.default_rng(seed)))
        found = fit(twin, FitSettings(starts=1))
        lower, upper = found.conf_int().loc[truth.index].to_numpy().T
        covered.append(found.converged & (lower <= truth) & (truth <= upper))
        errors.append(np.log(found.params / truth) * found.params / found.bse)
        misfits += bool(misfit_warnings(found.problem))
    coverage = 100 * pd.DataFrame(covered).mean()
    return {
        "coverage %": coverage.mean(),
        "lowest": coverage.min(),
        "highest": coverage.max(),
        "largest bias / se": pd.DataFrame(errors).mean().abs().max(),
        "misfit warned %": 100 * misfits / replicates,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    rows = {name: study(*case(), count) for name, case in CASES.items()}
    print(f"{count} records a row", pd.DataFrame(rows).T.round(2).to_string(), sep="\n")
