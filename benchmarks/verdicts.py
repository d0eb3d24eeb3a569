"""Error rates and power of `search`, `compare`, `markov-test` and intervals, through a recorder.

python -m benchmarks.verdicts {tests,search,intervals,verdicts} [RECORDS]

The records are of O - C1 - C2 at 10 kHz, from tests/scipy_recorder.py, which shares no code with
ionchan.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import ionchan
from ionchan import Job, Problem, Record
from ionchan.analysis.markov_test import fitted, markov_test, with_law
from tests.scipy_recorder import TRUTH, Amplifier, path

MECHANISM = ionchan.load(Path(__file__).parents[1] / "tests/specs/sampled.toml").mechanism
VISITS_PER_INTERVAL = 2.25
MISSTATED = (1.2e4, 8e3)
MARKOV, GAMMA_O, GAMMA_C1 = (1, 1, 1), (2, 1, 1), (1, 2, 1)


def dwells(seed, intervals=10_000, shapes=MARKOV, noise=0.1, **channel):
    rng = np.random.default_rng([23, seed])
    visits = path(rng, int(VISITS_PER_INTERVAL * intervals), shapes=shapes, **channel)
    return Amplifier(noise=noise).record(rng, *visits)


def problem(data, dead_time=30e-6, filter=1e4, noise=0.1):
    """``filter`` is the one that is stated, if any."""
    recorder = filter and {"filter": filter, "noise": noise}
    return Problem(MECHANISM, Record(data, dead_time=dead_time, recorder=recorder))


def rejections(markov, seed, state):
    """Whether the Markov test rejects any state, and `compare` prefers a gamma ``state``."""
    fit = markov.fit(starts=1, seed=seed)
    test = markov_test(fit, None, 0.05, Job(False, 1), seed=seed, intervals=False)
    # The p-value needs no correction of the larger mechanism, which would double the time.
    shaped = fitted(with_law(fit.uncorrected.problem, state, "gamma"))
    return bool(test.rejected), bool(ionchan.compare([fit, shaped]).tests["p"].iloc[0] < 0.05)


def rejection_rates(records, filters=(1e4,), shapes=MARKOV):
    """The two shares of `rejections`. Records go through 30 and 40 us, and the stated filters."""
    found, state = [], "O" if shapes[0] != 1 else "C1"
    for seed in range(records):
        dead_time, filter = (30e-6, 40e-6)[seed % 2], filters[seed // 2 % len(filters)]
        found.append(
            rejections(problem(dwells(seed, shapes=shapes), dead_time, filter), seed, state)
        )
    return np.mean(found, axis=0)


def best_of_search(seed, shapes=MARKOV):
    """The first row of a search from C - O. Seeds go through the dead times and the lengths."""
    intervals = (10_000, 20_000, 10_000, 40_000, 100_000)[seed % 5]
    start = problem(dwells(seed, intervals, shapes), (30e-6, 40e-6)[seed % 2])
    two = ionchan.Mechanism(
        [ionchan.State("O", "open"), ionchan.State("C", "closed")],
        [ionchan.Rate("alpha", "O", "C", 1000), ionchan.Rate("beta", "C", "O", 1000)],
    )
    return Problem(two, start.records).search(4, seed=seed, jobs=1).models.iloc[0]


def is_true(row, shapes=MARKOV):
    laws = [word[0] for word in row["scheme"].split() if "[gamma]" in word]
    wanted = [kind for kind, shape in zip("OCC", shapes, strict=True) if shape != 1]
    return (row["open_states"], row["closed_states"], laws) == (1, 2, wanted)


def covered(seed):
    """For each rate, whether its Wald, profile and posterior intervals hold the truth."""
    fit = problem(dwells(seed), (30e-6, 40e-6)[seed % 2]).fit(starts=1, seed=seed)
    posterior = fit.sample(150, chains=2, warmup=50, seed=seed, jobs=1)
    tables = [fit.table(), fit.profile(jobs=1).table, posterior.table]
    return [[t["lower"][n] < value < t["upper"][n] for n, value in TRUTH.items()] for t in tables]


_HIDDEN = np.array([[0, 2000, 0, 0], [3e4, 0, 1e4, 0], [0, 500, 0, 30], [0, 0, 100, 0]], float)
CAUSES = {
    "Markov, no filter stated": ({}, {"filter": None, "dead_time": 25e-6}),
    "a third closed state": ({"rates": _HIDDEN, "levels": np.array([1, 0, 0, 0]), "shapes": 1}, {}),
    "O of shape 2": ({"shapes": GAMMA_O}, {}),
    "O of shape 2, no filter stated": ({"shapes": GAMMA_O}, {"filter": None}),
    "C2 of shape 0.5": ({"shapes": (1, 1, 0.5)}, {}),
}


def verdict(name, seed):
    channel, stated = CAUSES[name]
    fit = problem(dwells(seed, 18_000, **channel), **stated).fit(starts=1)
    return fit.markov_test(seed=seed, jobs=1).verdict


def main(what, records):
    if what == "tests":
        print("The shares that markov-test and compare reject")
        print("Markov:", rejection_rates(records), flush=True)
        print("Markov, filter misstated:", rejection_rates(records, MISSTATED), flush=True)
        for shapes in [(1.15, 1, 1), (1.3, 1, 1), GAMMA_C1]:
            print(f"shapes {shapes}:", rejection_rates(records // 5, shapes=shapes), flush=True)
    elif what == "search":
        for shapes, count in [(MARKOV, records), (GAMMA_O, records // 4)]:
            for seed in range(count):
                best = best_of_search(seed, shapes)
                print(shapes, seed, best["scheme"], is_true(best, shapes), flush=True)
    elif what == "intervals":
        shares = np.mean([covered(seed) for seed in range(records)], axis=0)
        print("Wald, profile and posterior coverage of", *TRUTH, "\n", shares)
    else:
        for name in CAUSES:
            print(name, dict(Counter(verdict(name, seed) for seed in range(records))), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 20)
