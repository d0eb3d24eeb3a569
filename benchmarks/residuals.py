"""How often the tests of goodness of fit reject, and what residuals cost for a long record.

Run: python benchmarks/residuals.py [REPLICATES]
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ionchan
from ionchan import Intervals, Problem, Record
from ionchan.fitting.residuals import misfits, residuals

TRUTH = ionchan.load(Path(__file__).parents[1] / "data" / "demo-truth.toml")
DWELLS = 5000


def recorded(data, mechanism=TRUTH.mechanism, dead_time=TRUTH.records[0].dead_time, **options):
    return Problem(mechanism, Record(data, dead_time=dead_time, **options))


def plain(seed, **options):
    return recorded(TRUTH.simulate(DWELLS, seed=seed), **options)


def sampled(seed, step):
    """Every transition moves to the nearest sample, and the dead time is between two samples."""
    true = TRUTH.simulate(2 * DWELLS, seed=seed, ideal=True)
    durations = step * np.diff(np.rint(np.cumsum(true.duration) / step), prepend=0)
    return recorded(Intervals(durations, true.is_open), dead_time=1.25e-4)


def swept(seed, length, **options):
    """Twenty seconds of segments of one length."""
    return recorded(
        recorded(None, **options).simulate(sweeps=round(20 / length), duration=length, seed=seed),
        **options,
    )


CASES = {
    "true values": plain,
    "true values, t_crit 2 ms": lambda seed: plain(seed, t_crit="2 ms"),
    "true values, sampled at 10 us": lambda seed: sampled(seed, 1e-5),
    "true values, sampled at 50 us": lambda seed: sampled(seed, 5e-5),
    "true values, segments of 1 s": lambda seed: swept(seed, 1.0),
    "true values, segments of 0.1 s": lambda seed: swept(seed, 0.1),
    "the same, keep_unfinished": lambda seed: swept(seed, 0.1, keep_unfinished=True),
    "right mechanism, fitted": lambda seed: plain(seed).fit(starts=1).problem,
    "Markov mechanism, fitted": (
        lambda seed: plain(seed, mechanism=TRUTH.mechanism.markov()).fit(starts=1).problem
    ),
}


def rejections(case, replicates):
    rows = []
    for seed in range(replicates):
        found = residuals(case(seed))
        p = found.table.loc[1, ["p_open", "p_closed", "p_ljung_box"]]
        rows.append({**(p < 0.05), "verdict": bool(misfits(found))})
    return 100 * pd.DataFrame(rows).mean()


def cost(dwells):
    problem = recorded(TRUTH.simulate(dwells, seed=0))
    problem.loglik()
    tracemalloc.start()
    started = time.process_time()
    residuals(problem).summary()
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    print(f"{dwells:,} dwells: {seconds:.1f} s of CPU, {peak / dwells:.0f} bytes a dwell at peak")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(f"Rejections (%) at the 5% level, in {count} records of about {DWELLS:,} dwells")
    print(pd.DataFrame({name: rejections(case, count) for name, case in CASES.items()}).T.round(1))
    cost(4_000_000)
