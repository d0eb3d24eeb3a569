"""The posterior beside the likelihood's own limits, and beside HJCFIT's sampler in the same run.

    pip install ".[bayes,benchmark]"
    python benchmarks/posterior.py limits
    OMP_NUM_THREADS=1 python benchmarks/posterior.py speed RECORDINGS [SEED]

RECORDINGS is the folder with 001004S2.SCN. Both samplers run two chains in one process, on the same
posterior and from the same maximum. Times are CPU times, and include the warm-up.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import arviz
import numpy as np

import ionchan
from ionchan.analysis.sampler import Prior
from ionchan.likelihood.joint import likelihood_of

ROOT = Path(__file__).parents[1]
CHAINS = 2


def limits() -> None:
    """How far each 95% limit is from the fit's, as a share of the distance from the estimate."""
    problem = ionchan.load(ROOT / "benchmarks/study.toml")
    record = problem.records[0].with_data(problem.simulate(20_000, seed=1))
    result = replace(problem, records=[record]).fit(starts=1)
    posterior = result.sample(10_000, chains=CHAINS)
    found = posterior.table[["lower", "upper"]].to_numpy()
    wald, values = result.conf_int().to_numpy(), result.params.to_numpy()[:, None]
    print(posterior.table, f"{posterior.divergences} divergences", sep="\n")
    gaps = (found - wald) / (wald - values)
    # The standard error of a normal law's 2.5% point, as a share of its distance from the mean.
    noise = 1.363 / np.sqrt(posterior.table["ess_tail"].min())
    print(gaps.round(3), f"Each has a sampling error of about {noise:.1%}.", sep="\n")
    print(f"Limits differ by at most {abs(gaps).max():.1%} of their")
    print(f"distance from the estimate, and {abs(found / wald - 1).max():.1%} of their value.")


def show(name: str, draws: np.ndarray, seconds: float) -> float:
    """Print and return the least effective draws a second, of ``[chain, draw, parameter]``."""
    sizes = [float(arviz.ess(column)) for column in np.moveaxis(draws, 2, 0)]
    r_hat = max(float(arviz.rhat(column)) for column in np.moveaxis(draws, 2, 0))
    print(
        f"| {name} | {seconds:.0f} s | {min(sizes):.0f} | {np.median(sizes):.0f} | {r_hat:.3f} | "
        f"{min(sizes) / seconds:.2f} |",
        flush=True,
    )
    return min(sizes) / seconds


def speed(recordings: str, seed: str = "0") -> None:
    from against_hjcfit import Peer
    from HJCFIT.likelihood import mcmc

    problem = ionchan.load(ROOT / "tests/specs/achr-diamond.toml")
    record = problem.records[0].with_data(Path(recordings, "001004S2.SCN"))
    result = replace(problem, records=[record]).fit(starts=1)
    likelihood, names = likelihood_of(result.problem, "exact"), result.problem.mechanism.free
    prior, peer = Prior.of(likelihood.parameters, {}), Peer(likelihood, nmax=2)
    start = time.process_time()
    posterior = result.sample(chains=CHAINS, seed=int(seed), jobs=1)
    seconds = time.process_time() - start
    print("| sampler | time | least ESS | median ESS | worst R-hat | least ESS a second |")
    ours = show(
        "ionchan", posterior.draws[names].to_numpy().reshape(CHAINS, -1, len(names)), seconds
    )

    def log_density(rates: np.ndarray) -> float:
        if not (rates > 0).all():
            return -np.inf
        return peer(np.log(rates)) + prior.at(np.log(rates)).log - np.log(rates).sum()

    peak = result.params[names].to_numpy()
    in_logs = result.cov_params().loc[names, names].to_numpy() / np.outer(peak, peak)
    start = time.process_time()
    for _ in range(100):
        log_density(peak)
    length = max(4000, int(seconds / CHAINS / ((time.process_time() - start) / 100)))
    settings = {
        "HJCFIT, adaptive, its defaults": {},
        "HJCFIT, adaptive, in logarithms, given our covariance": {
            "log_space": True, "initial_covariance": in_logs, "initial_step": 1.0,
        },
    }  # fmt: skip
    for name, options in settings.items():
        start = time.process_time()
        chains = [
            mcmc.adaptive_sample(log_density, peak, length, length // 5, own, **options).kept()
            for own in range(CHAINS * int(seed), CHAINS * (int(seed) + 1))
        ]
        theirs = show(name, np.array(chains), time.process_time() - start)
        print(f"ionchan gives {ours / theirs:.1f} times as many.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    {"limits": limits, "speed": speed}[sys.argv[1]](*sys.argv[2:])
