"""Coverage, false differences, power and time of `ionchan population`, on simulated studies.

python -m benchmarks.population CASE... [--studies N]
python -m benchmarks.population time
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import ionchan
from tests.populations import GAMMA, KATZ, TWO_SITES, TWO_STATES, study

RECORDER = {"recorder": {"filter": "3 kHz", "noise": 0.1}, "sampling": "25 us"}
OPPOSED = np.array([[0.2, 0, 0, 0], [-0.2, 0, 0, 0], [0, 0, 0.2, 0], [0, 0, -0.2, 0]])
CASES = {
    "three-patches": (KATZ, {"patches": 3}),
    "one-concentration-each": (TWO_SITES, {"patches": 6, "doses": (3e-6, 3e-5, 1e-4)}),
    "no-spread": (KATZ, {"spread": 0.0}),
    "wide-spread": (KATZ, {"spread": 0.5}),
    "gamma": (GAMMA, {"patches": 4}),
    "recorder": (
        TWO_STATES.with_values({"alpha": 3000, "beta": 1000}),
        {"patches": 4, "spread": 0.05, "dwells": (1000, 2000), "dead_time": "100 us", **RECORDER},
    ),
    "correlated": (KATZ, {"spread": OPPOSED}),
    "paired": (KATZ, {"spread": 0.4, "paired": 0.05}),
    "twofold": (KATZ, {"change": {"alpha": 2}}),
}


def fitted(problem):
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        return ionchan.population(problem, jobs=1, progress=False)


def outcomes(case, studies):
    """For each rate and equilibrium constant, shares of the studies; and the warnings' counts.

    A missing interval counts as one that does not cover.
    """
    mechanism, settings = CASES[case]
    rows, warned = [], Counter()
    for seed in range(studies):
        found = fitted(study(mechanism, [seed, *case.encode()], **settings))
        warned.update({text.code for text in found.warnings})
        for (cohort, name), row in found.cohorts.query("kind != 'EC50'").iterrows():
            if not set(parts := name.split("/")) <= set(mechanism.values):
                continue
            change = settings.get("change", {})
            ratio = np.divide.reduce([float(change.get(part, 1)) for part in parts])
            truth = np.divide.reduce([mechanism.values[part] for part in parts])
            truth *= ratio if cohort == "mutant" else 1
            contrast = found.contrasts.loc[("mutant", "wild type", name)]
            rows.append(
                {
                    "name": name,
                    "covered": row["lower"] <= truth <= row["upper"],
                    "ratio covered": contrast["lower"] <= ratio <= contrast["upper"],
                    "p < 0.05": contrast["p"] < 0.05,
                    "Holm p < 0.05": contrast["p_holm"] < 0.05,
                    "bias": np.log(row["value"] / truth),
                    "half width": np.log(row["upper"] / row["lower"]) / 2,
                    "spread": row["spread"],
                }
            )
    return pd.DataFrame(rows).groupby("name", sort=False).mean(), warned


def times(patches):
    """Seconds of CPU for the population, and for fitting each of its patches from one start."""
    problem = study(TWO_SITES, patches, patches // 2, doses=(3e-6, 3e-5, 1e-4))
    started = time.process_time()
    fitted(problem)
    between = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        for record in problem.records:
            ionchan.Problem(problem.mechanism, record).fit(starts=1, progress=False)
    return between - started, time.process_time() - between


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*CASES, "time"])
    parser.add_argument("--studies", type=int, default=50)
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case == "time":
            times(6)
            for count in (12, 50, 200):
                whole, alone = times(count)
                print(f"{count} patches: {whole / count:.3f} s each, {whole / alone:.1f} times")
            continue
        started = time.process_time()
        table, warned = outcomes(case, arguments.studies)
        table.loc["all"] = table.mean()
        print(f"{case}: {time.process_time() - started:.0f} s, warnings {dict(warned)}")
        print(table.round(3).to_string(), flush=True)
