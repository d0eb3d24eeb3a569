"""How often a search from two states ranks the class of the true mechanism first.

python benchmarks/mechanism_search.py [--records 4] [--max-states 5] [--jobs 1]
"""

import argparse
import time
import warnings

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.model.editing import fingerprint, scheme

# Each link is two states, and the rates there and back. Open states start with O.
TRUTHS = {
    "three states": ([("C2", "C1", 100, 1500), ("C1", "O", 4000, 800)], {}),
    "gamma opening": ([("C2", "C1", 80, 1200), ("C1", "O", 3000, 600)], {"O": 2.5}),
    "four, one gateway": (
        [("C2", "C1", 60, 2000), ("C1", "O1", 4000, 2500), ("O1", "O2", 1000, 150)],
        {},
    ),
    "four, two gateways": (
        [("O1", "C1", 4000, 150), ("C1", "C2", 100, 600), ("C2", "O2", 4000, 300)],
        {},
    ),
    "five states": (
        [
            ("C3", "C2", 15, 150),
            ("C2", "O2", 400, 3500),
            ("C2", "C1", 250, 1500),
            ("C1", "O1", 6000, 250),
        ],
        {},
    ),
}
DEAD_TIME, DWELLS = 30e-6, 20_000


def mechanism(links, shapes):
    states = [
        State(
            name,
            "open" if name.startswith("O") else "closed",
            **({"law": "gamma", "shape": shapes[name]} if name in shapes else {}),
        )
        for name in dict.fromkeys(name for link in links for name in link[:2])
    ]
    steps = [step for a, b, there, back in links for step in [(a, b, there), (b, a, back)]]
    return Mechanism(states, [Rate(f"{a}_{b}", a, b, value) for a, b, value in steps])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=4, help="for each mechanism")
    parser.add_argument("--max-states", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    first, record, ranks = mechanism([("C", "O", 1000, 1000)], {}), Record(dead_time=DEAD_TIME), []
    for seed in range(arguments.seed, arguments.seed + arguments.records):
        for name, parts in TRUTHS.items():
            truth = mechanism(*parts)
            data = record.with_data(Problem(truth, [record]).simulate(DWELLS, seed=seed))
            begun = time.process_time()
            found = Problem(first, [data]).search(arguments.max_states, jobs=arguments.jobs)
            places = [{fingerprint(form) for form in forms} for forms in found.mechanisms]
            hits = [rank for rank, keys in enumerate(places, 1) if fingerprint(truth) in keys]
            ranks.append(hits[0] if hits else None)
            print(
                f"{name}, seed {seed}: rank {ranks[-1]} of {len(places)}, "
                f"{time.process_time() - begun:.0f} s; first {scheme(found.mechanisms[0][0])}, "
                f"ahead by {found.models['delta_bic'].iloc[1]:.1f}",
                flush=True,
            )
    print(f"The truth's class is first in {ranks.count(1)} of {len(ranks)}")


if __name__ == "__main__":
    main()
