"""How often the Markov test rejects: its level, its power, and a missing state.

Run: python benchmarks/markov_test.py [REPLICATES [JOBS [FOLDER]]]
Finished replicates are kept in any FOLDER, so that a later run adds to them.
"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.analysis.markov_test import markov_test, with_law
from ionchan.base.job import Job
from ionchan.base.parallel import Checkpoint, Workers, collect

STATES = [State("O", "open"), State("C1", "closed"), State("C2", "closed")]
RATES = [
    Rate("alpha", "O", "C1", 1500),
    Rate("beta", "C1", "O", 5000),
    Rate("k12", "C1", "C2", 1500),
    Rate("k21", "C2", "C1", 200),
]
RECORD = Record(dead_time="60 us")
MARKOV = Problem(Mechanism(STATES, RATES), RECORD)
SECOND_OPEN_STATE = Problem(
    Mechanism(
        [*STATES, State("O2", "open")],
        [*RATES, Rate("beta2", "C1", "O2", 1000), Rate("alpha2", "O2", "C1", 4500)],
    ),
    RECORD,
)


def gamma(state, shape):
    return with_law(MARKOV, state, "gamma").with_values({f"{state}.shape": shape})


def simulated(truth, dwells=5000, t_crit=None):
    def record(rng):
        return Record(truth.simulate(dwells, seed=rng), dead_time=RECORD.dead_time, t_crit=t_crit)

    return record


# Each case has a way to make a record, and its share of the replicates.
CASES = {
    "Markov": (simulated(MARKOV), 1.0),
    "Markov, 500 dwells": (simulated(MARKOV, 500), 0.5),
    "Markov, t_crit 2 ms": (simulated(MARKOV, t_crit="2 ms"), 0.5),
    "O of shape 1.1": (simulated(gamma("O", 1.1)), 0.1),
    "O of shape 1.25": (simulated(gamma("O", 1.25)), 0.1),
    "C1 of shape 0.7": (simulated(gamma("C1", 0.7)), 0.1),
    "C1 of shape 1.5": (simulated(gamma("C1", 1.5)), 0.1),
    "Markov, a second open state left out": (simulated(SECOND_OPEN_STATE), 0.1),
}


def rejections(record, replicates, seed, workers, saved):
    def replicate(_, rng):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
            try:
                fit = Problem(MARKOV.mechanism, record(rng)).fit(starts=1, progress=False)
                test = markov_test(fit, None, 0.05, Job(False, 1), intervals=False)
            except ionchan.ComputationError:
                return {"failed": True}
        return {
            "any": bool(test.rejected),
            **{state.name: state.name in test.rejected for state in STATES},
            "uncorrected": (test.table["p"] < 0.05).mean(),
            "failed": test.table["p"].isna().any(),
            "seconds": time.process_time() - started,
        }

    rows = collect(replicate, replicates, Job(None, workers), "", seed=seed, checkpoint=saved)
    table = pd.DataFrame(rows, dtype=float)
    seconds = table.pop("seconds").sum()
    shares = ", ".join(f"{name} {100 * share:.1f}%" for name, share in table.mean().items())
    return f"{replicates} records, {seconds:.0f} s of CPU: {shares}"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    workers = Workers(int(sys.argv[2]) if len(sys.argv) > 2 else None)
    print("Rejections at the 5% level: of any state and of each, and the mean of the raw tests")
    for seed, (name, (record, share)) in enumerate(CASES.items()):
        saved = (
            Checkpoint(Path(sys.argv[3], f"{seed}.jsonl"), {"case": name}) if sys.argv[3:] else None
        )
        found = rejections(record, round(share * count), seed, workers, saved)
        print(f"{name}\n  {found}", flush=True)
