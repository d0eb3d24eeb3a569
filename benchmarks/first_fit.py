"""How often `init` and a default fit find ordinary patches' rates, from their traces.

    python benchmarks/first_fit.py --patches 100

The two- and three-state channels, their filters and their noise are drawn at random, and recorded
by scipy. A rate is right if it is within 10% or three standard errors of the truth.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import ionchan

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.scipy_recorder import Amplifier, path


def patch(rng, seconds):
    """The true rates by name, the amplifier, and the current."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    truth = {"O_C": between(100, 3000), "C_O": between(50, 2000)}
    if rng.random() < 0.6:
        truth = {"O_C1": between(200, 2000), "C1_O": between(1500, 10_000)}
        truth |= {"C1_C2": between(300, 3000), "C2_C1": between(30, 300)}
    states = sorted({name.split("_")[0] for name in truth})
    rates = np.array([[truth.get(f"{a}_{b}", 0.0) for b in states] for a in states])
    levels, times = path(rng, 60_000, rates, np.array([state == "O" for state in states], int))
    count = np.searchsorted(times.cumsum(), seconds)
    frequency = rng.choice([2e3, 5e3, 1e4])
    amplifier = Amplifier(frequency, between(0.06, 0.3), 1 / (5 * frequency))
    return truth, amplifier, amplifier.trace(rng, levels[:count], times[:count])


def outcome(seed, seconds):
    """Whether the fit converged, was right, and was wrong with no warning; and a line about it."""
    truth, amplifier, current = patch(np.random.default_rng(seed), seconds)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", ionchan.IonchanWarning)
        folder, start = Path(name), time.perf_counter()
        np.save(folder / "patch.npy", 3 * current)
        options = {"sampling": amplifier.sampling, "polarity": "up"}
        result = ionchan.init(folder / "patch.npy", folder / "spec.toml", **options).fit()
    right = set(result.params.index) == set(truth) and all(
        abs(result.params[name] - value) < max(0.1 * value, 3 * result.bse[name])
        for name, value in truth.items()
    )
    rates = {name: f"{value:.0f}/{truth.get(name, 0):.0f}" for name, value in result.params.items()}
    codes = [notice.code for notice in result.warnings]
    line = f"{amplifier.filter:.0f} Hz, noise {amplifier.noise:.2f}, {result.nobs} dwells, "
    line += f"{time.perf_counter() - start:.1f} s, {rates} {codes}"
    return result.converged, right, not (right or codes), line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patches", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=4.0)
    arguments, counts = parser.parse_args(), np.zeros(3, int)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.patches):
        converged, right, silent, line = outcome(seed, arguments.seconds)
        counts += converged, right, silent
        print(seed, "right" if right else "WRONG" if converged else "FAILED", line, flush=True)
    print(f"Of {arguments.patches}, {counts[0]} converged and {counts[1]} were right.")
    print(f"{counts[2]} were wrong with no warning.")
