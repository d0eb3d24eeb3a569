"""The hybrid method beside the exact one: its densities, its bias and its failures.

Usage: python benchmarks/hybrid.py [RECORDINGS]

RECORDINGS is the folder with the four glycine records (see docs/glycine.md).
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from saddlepoint import FITTED, LONG, ROOT, SPECS, simulated, span, usual_times
from scipy import integrate

import ionchan
from ionchan.omission.hybrid import rule_shares

sys.path.append(str(ROOT / "tests"))
from random_mechanisms import random_problem, with_simulated_dwells


def fallen(problem: ionchan.Problem) -> str:
    shares = rule_shares(problem)
    return f"{(shares < 1).sum()} of {len(shares)}"


def densities() -> None:
    print("| spec | fell back | open: ratio, misplaced | closed: ratio, misplaced | mass − 1 |")
    for name, path in SPECS.items():
        problem, cells, masses = ionchan.load(path), [], []
        problem = replace(problem, records=[replace(problem.records[0], data=None)])
        for kind in ("open", "closed"):
            times = usual_times(problem, kind)
            exact, found = (problem.density(kind, times, method=m) for m in ("exact", "hybrid"))
            misplaced = integrate.trapezoid(abs(found - exact), times) / 2
            cells.append(f"{span(found / exact)}, {misplaced:.2%}")
            excess = np.geomspace(1e-9 * times[0], 5 * times[-1], 2001)
            terms = excess * problem.density(kind, times[0] + excess, method="hybrid")
            masses.append(abs(integrate.simpson(terms, x=np.log(excess)) - 1))
        print(f"| {name} | {fallen(problem)} | {' | '.join(cells)} | {max(masses):.0e} |")


def fits(problem: ionchan.Problem, title: str) -> None:
    """Each hybrid estimate over the exact one, both from the problem's own values."""
    exact, rough = (problem.fit(method=m, starts=1, progress=False) for m in ("exact", "hybrid"))
    ratios = (rough.params / exact.params)[problem.mechanism.free]
    print(
        f"| {title} | {rough.converged} | {fallen(rough.problem)} | {ratios.min():.3f} to "
        f"{ratios.max():.3f} | {(abs(ratios - 1) <= 0.05).sum()} of {len(ratios)} | "
        f"{exact.llf - rough.exact_llf:.1f} |"
    )


def failures(title: str, shapes: tuple[float, float], count: int = 60) -> None:
    failed = 0
    for seed in range(count):
        problem = with_simulated_dwells(random_problem(seed, shapes=shapes), 1000, seed)
        try:
            problem.loglik(method="hybrid")
        except ionchan.ComputationError:
            failed += 1
    print(f"{title}: no log-likelihood for {failed} of {count} random mechanisms")


def main() -> None:
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    densities()
    print("\n| fit | converged | fell back | ratios | within 5% | log-likelihood lost |")
    for path in FITTED:
        fits(simulated(path, LONG), path.stem)
    for folder in sys.argv[1:]:
        problem = ionchan.load(SPECS["glycine-flip"])
        records = [record.with_data(Path(folder, record.data.name)) for record in problem.records]
        fits(replace(problem, records=records).fit(starts=1).problem, "glycine-flip")
    failures("Shapes of 1", (1, 1))
    failures("Shapes of 0.2 to 50", (0.2, 50))


if __name__ == "__main__":
    main()
