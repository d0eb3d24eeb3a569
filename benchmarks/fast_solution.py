"""How often a default fit of C⇄O is more than twofold out, and the lead of its fast solution.

python benchmarks/fast_solution.py [RECORDS]
"""

import sys
import warnings

import numpy as np

from ionchan import IonchanWarning, Mechanism, Problem, Rate, Record, State

DEAD_TIME = "100 us"


def channel(alpha, beta):
    states = [State("O", "open"), State("C", "closed")]
    return Mechanism(states, [Rate("alpha", "O", "C", alpha), Rate("beta", "C", "O", beta)])


def two_modes(factor):
    """A channel that now and then changes to a mode with other rates, which C⇄O cannot describe."""
    states = [
        State(name, "open" if name[0] == "O" else "closed") for name in ("O", "C", "O2", "C2")
    ]
    rates = [Rate("alpha", "O", "C", 1500), Rate("beta", "C", "O", 1000)]
    rates += [Rate("alpha2", "O2", "C2", 1500 * factor), Rate("beta2", "C2", "O2", 1000 / factor)]
    return Mechanism(states, [*rates, Rate("in", "C", "C2", 5), Rate("out", "C2", "C", 5)])


CASES = {
    "slow, 100 dwells": (channel(3000, 1500), 100),
    "slow, 300 dwells": (channel(3000, 1500), 300),
    "slower, 1,000 dwells": (channel(1000, 500), 1000),
    "slower, 5,000 dwells": (channel(1000, 500), 5000),
    "two like modes, 20,000 dwells": (two_modes(1.5), 20_000),
    "two unlike modes, 20,000 dwells": (two_modes(6), 20_000),
    "two unlike modes, true sojourns": (two_modes(6), 20_000),
    "fast, true sojourns": (channel(24_000, 12_000), 200_000),
    "fast, 5,000 dwells": (channel(24_000, 12_000), 5000),
    "fast, 100,000 dwells": (channel(24_000, 12_000), 100_000),
}


def fitted(truth, dwells, seed, ideal=False, **options):
    """If ``ideal``, the file holds every true sojourn, and else only the apparent dwells."""
    record = Record(dead_time=DEAD_TIME)
    data = Problem(truth, record).simulate(dwells, seed=seed, ideal=ideal)
    with warnings.catch_warnings(action="ignore", category=IonchanWarning):
        return Problem(channel(2000, 2000), record.with_data(data)).fit(jobs=1, **options)


def is_out(result, truth):
    """Whether a rate is more than twofold from the true one or, with two modes, from both."""
    ratios = [
        [result.params[name] / value for key, value in truth.values.items() if key.startswith(name)]
        for name in ("alpha", "beta")
    ]
    return any(min(own) > 2 or max(own) < 0.5 for own in ratios)


def lead(result):
    """How far the log-likelihood of the faster of the two best maxima is above the slower's."""
    maxima = result.maxima.nlargest(2, "loglik").sort_values("alpha")["loglik"]
    return maxima.iloc[-1] - maxima.iloc[0] if len(maxima) > 1 else np.nan


def main(records):
    print(f"{'case':32} {'out':>4} {'rivals':>7}  the fast solution's lead: median, greatest")
    for name, (truth, dwells) in CASES.items():
        count = records if dwells < 10_000 else max(records // 10, 1)
        fits = [fitted(truth, dwells, seed, "true" in name) for seed in range(count)]
        out, leads = sum(is_out(fit, truth) for fit in fits), [lead(fit) for fit in fits]
        rivals = sum(any(w.code == "rival-maximum" for w in fit.warnings) for fit in fits)
        spread = f"{np.nanmedian(leads):.1f}, {np.nanmax(leads):.1f}"
        print(f"{name:32} {out:4} {rivals:7}  {spread} of {count} records", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
