"""How one evaluation grows with dwells, states and shapes. These are parts of performance.py.

Each size runs in a fresh process, whose peak memory includes the simulated record and the
libraries. Needs Linux or macOS.

    python benchmarks/scaling.py

runs the whole command on 200 states, which takes five minutes, and prints its peak memory.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from reading import peak_megabytes

import ionchan
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.likelihood.joint import likelihood_of

SPECS = Path(__file__).parents[1] / "tests" / "specs"


def timed(problem, repeat=5):
    """The least times of the value alone and with the gradient, each at a new point."""
    likelihood, rng = likelihood_of(problem, "exact"), np.random.default_rng(0)
    parameters = likelihood.parameters
    centre = parameters.coordinates()[parameters.free]
    calls = [
        lambda: likelihood.by_record(parameters.complete(rng.normal(centre, 0.005))),
        lambda: likelihood.with_gradient(rng.normal(centre, 0.005)),
    ]
    return [min(timeit.repeat(call, number=1, repeat=repeat)) for call in calls]


def simulated(problem, dwells):
    records = [
        record.with_data(problem.simulate(dwells, seed=number, record=number))
        for number, record in enumerate(problem.records, start=1)
    ]
    return replace(problem, records=records)


def by_dwells(dwells):
    glycine = ionchan.load(SPECS / "glycine-flip.toml")
    return *timed(
        simulated(replace(glycine, records=glycine.records[2:3]), dwells)
    ), peak_megabytes()


def ladder(size):
    """Two rows of states, one open and one closed, with every state a gateway: the dearest case."""
    rng, rungs = np.random.default_rng(0), range(size // 2)
    states = [State(f"{kind}{i}", kind) for kind in ("open", "closed") for i in rungs]
    pairs = [(f"open{i}", f"closed{i}") for i in rungs]
    pairs += [(f"{kind}{i - 1}", f"{kind}{i}") for kind in ("open", "closed") for i in rungs[1:]]
    edges = pairs + [pair[::-1] for pair in pairs]
    rates = [Rate(f"{a}_{b}", a, b, 10 ** rng.uniform(2.5, 4)) for a, b in edges]
    return Problem(Mechanism(states, rates), [Record(dead_time="30 us")])


def by_states(size):
    return *timed(simulated(ladder(size), 10_000), 1 if size > 100 else 3), peak_megabytes()


def sizes():
    cases = [(by_dwells, 10**power, "dwells") for power in (5, 6, 7)]
    for function, size, unit in cases + [(by_states, size, "states") for size in (10, 30, 200)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            value, gradient, peak = pool.apply(function, [size])
        times = f"{1e3 * value:9.1f} ms, with the gradient {gradient / value:.1f} times that"
        print(f"{size:>12,} {unit} {times}, {peak:.0f} MB", flush=True)


def shapes(glycine):
    """The cost of gamma shapes of 10 and 50, as ratios to that of 2. The three take turns."""

    def with_shapes(problem, states, shape):
        problem = problem.with_values({f"{state}.shape": shape for state in states})
        return problem if problem.records[0].data is not None else simulated(problem, 10_000)

    cases = {
        "two gamma states": (SPECS / "gamma-peaked.toml", ["O", "C"]),
        "four states of mixed laws": (SPECS / "mixed-laws.toml", ["O1"]),
        "glycine, an open state": (glycine, ["A3F*"]),
        "glycine, a closed state": (glycine, ["A3F"]),
    }
    for name, (spec, states) in cases.items():
        problem = ionchan.load(spec)
        problems = [with_shapes(problem, states, shape) for shape in (2, 10, 50)]
        times = np.array([[timed(own) for own in problems] for _ in range(9)])
        two, more = np.median(times[:, 0, 0]), np.median(times[:, 1:] / times[:, :1], axis=0)
        ratios = "; ".join("{:.1f}, with the gradient {:.1f}".format(*own) for own in more)
        print(f"{name:<28}{1e3 * two:5.1f} ms at 2; at 10 and at 50: {ratios}", flush=True)


def whole_fit(size=200):
    """The ladder's rates are tied in four families, whose first rates start a fifth too high."""
    truth, firsts, rates = ladder(size), {}, []
    for rate in truth.mechanism.rates:
        first = firsts.setdefault((rate.source[0], rate.target[0]), rate)
        tie = {"value": None, "tie": first.name, "factor": rate.value / first.value}
        rates.append(replace(rate, **({"value": 1.2 * rate.value} if first is rate else tie)))
    with tempfile.TemporaryDirectory() as folder:
        ionchan.write(truth.simulate(10_000, seed=1), dwells := Path(folder, "dwells.csv"))
        record, spec = truth.records[0].with_data(dwells), Path(folder, "ladder.toml")
        Problem(Mechanism(truth.mechanism.states, rates), [record]).save(spec)
        line = ["-m", "ionchan", "fit", spec, "--starts", "1", "--out", Path(folder, "fit")]
        process, peak = psutil.Popen([sys.executable, *line], stdout=subprocess.DEVNULL), 0
        started = time.perf_counter()
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(own.memory_info().rss for own in family))
            time.sleep(0.02)
        fitted = ionchan.load_result(Path(folder, "fit"))
    for rate in firsts.values():
        value, error = fitted.params[rate.name], fitted.bse[rate.name]
        print(f"{rate.name}: {value:.0f} ± {error:.0f}, for a true {rate.value:.0f}")
    print(f"{time.perf_counter() - started:.0f} s, and {peak / 1e6:.0f} MB in all its processes")


if __name__ == "__main__":
    whole_fit()
