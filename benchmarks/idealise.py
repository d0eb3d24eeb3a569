"""How well and how fast traces are idealised.

    python benchmarks/idealise.py labelled FOLDER     macro-F1 on the Deep-Channel traces
    python benchmarks/idealise.py simulated           the same on traces of many kinds
    python benchmarks/idealise.py rates [--traces 10] rates from a drifting trace, with errors
    python benchmarks/idealise.py hmmlearn            speed beside hmmlearn
    python benchmarks/idealise.py long                time and memory, to 100 million samples

The traces come from the tests' own simulator, which shares no code with ionchan.
"""

import argparse
import contextlib
import itertools
import runpy
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import psutil

import ionchan
from ionchan.traces.calibration import first_model, trained
from ionchan.traces.hmm import Decoder

ROOT = Path(__file__).parents[1]
MADE = runpy.run_path(str(ROOT / "tests/traces/made.py"))
made, macro_f1 = MADE["made"], MADE["macro_f1"]
QUB = {"10": 0.983, "78": 0.957, "328": 0.939, "985sined": 0.833}
"""The better of QuB's two methods, from the outputs that the Deep-Channel authors published."""


def labelled(folder: Path) -> None:
    print("| trace | levels | QuB's best | ionchan |\n| --- | --- | --- | --- |")
    for name, rival in QUB.items():
        path = folder / f"outfinaltest{name}.csv"
        truth = np.loadtxt(path, delimiter=",", usecols=2).astype(int)
        found = ionchan.idealise(path, levels=int(truth.max()) + 1, polarity="up").levels
        print(f"| `{path.name}` | {truth.max() + 1} | {rival} | {macro_f1(truth, found):.3f} |")


def simulated(seeds: int) -> None:
    kinds = {"plain": {}, "hum": {"hum": 1}, "drift": {"drift": 3}, "both": {"hum": 1, "drift": 3}}
    print(f"| channels | {' | '.join(kinds)} |\n" + "| --- " * 5 + "|")
    for gating, channels in [("RARE", 1), *itertools.product(["BUSY"], (1, 2, 3, 5))]:
        cells = []
        for index, extra in enumerate(kinds.values()):
            scores = []
            for seed in range(index * seeds, (index + 1) * seeds):
                current, truth = made(
                    MADE[gating], channels=channels, noise=0.22, seed=seed, **extra
                )
                options = {"sampling": 1e-4, "levels": channels + 1, "polarity": "up"}
                with contextlib.suppress(ionchan.InputError):
                    scores.append(macro_f1(truth, ionchan.idealise(current, **options).levels))
            refused = f", {seeds - len(scores)} refused" * (len(scores) < seeds)
            cells.append(f"{np.mean(scores):.3f} ({min(scores):.3f}){refused}")
        print(
            f"| {channels}{', rarely open' * (gating == 'RARE')} | {' | '.join(cells)} |",
            flush=True,
        )


def rates(traces: int) -> None:
    mechanism = ionchan.load(ROOT / "tests/specs/sampled.toml").mechanism
    truth, rows = mechanism.values, []
    for seed in range(traces):
        settings = {"samples": 2_000_000, "sampling": 1e-5, "filter": 1e4, "noise": 0.12}
        current, _ = made(MADE["BURSTY"], drift=1, seed=seed, **settings)
        found = ionchan.idealise(current, sampling=1e-5)
        result = ionchan.Problem(mechanism, [found.record()]).fit(starts=1)
        rows.append([(result.params[name] - truth[name]) / result.bse[name] for name in truth])
        print(
            f"{found.polarity}, filter {found.filter:g} Hz, errors",
            np.round(rows[-1], 2),
            flush=True,
        )
    print(
        list(truth),
        "mean",
        np.mean(rows, axis=0).round(2),
        "worst",
        np.abs(rows).max(axis=0).round(2),
    )


def against_hmmlearn() -> None:
    print("| levels | task | hmmlearn (ms) | ionchan (ms) | ratio |\n" + "| --- " * 5 + "|")
    for channels in (1, 5):
        _against_hmmlearn(channels)


def _against_hmmlearn(channels: int) -> None:
    from hmmlearn.hmm import GaussianHMM

    current, _ = made(
        MADE["BUSY"], samples=500_000, channels=channels, noise=0.22, step=1, offset=0
    )
    column, current = current[:, None], np.float32(current)
    pieces = [current]
    model = trained(first_model(np.arange(channels + 1.0), 0.22, 3), pieces, 10)

    def ours() -> np.ndarray:
        return Decoder(model).push(current, last=True)

    def theirs(implementation: str) -> GaussianHMM:
        rival = GaussianHMM(
            len(model.states), init_params="", n_iter=1, implementation=implementation
        )
        rival.n_features, rival.startprob_, rival.transmat_ = 1, model.start, model.transitions
        rival.means_ = model.amplitudes[model.states, None]
        rival.covars_ = model.spreads[model.states, None] ** 2
        return rival

    by_level = model.states[:, None] == np.arange(channels + 1)
    agreed = np.mean((theirs("scaling").predict_proba(column) @ by_level).argmax(axis=1) == ours())
    tasks = {
        "one pass of training": (lambda r: r.fit(column), lambda: trained(model, pieces, 1)),
        f"the likeliest levels ({agreed:.2%} alike)": (lambda r: r.predict_proba(column), ours),
        "the same, beside its Viterbi path": (lambda r: r.predict(column), ours),
    }
    for task, (rival, own) in tasks.items():
        slow = min(_seconds(lambda r=rival, i=i: r(theirs(i))) for i in ("scaling", "log"))
        fast = _seconds(own)
        print(
            f"| {channels + 1} | {task} | {1e3 * slow:.0f} | {1e3 * fast:.1f} | {slow / fast:.1f} |"
        )


def _seconds(function: object) -> float:
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=3))  # type: ignore[arg-type]


def long(largest: int) -> None:
    print(
        "| idealiser | samples | processor (s) | peak (MB) | review.html (MB) |\n"
        + "| --- " * 5
        + "|"
    )
    kinds = {"threshold": {"filter": 1e4, "noise": 0.12}, "hmm": {"noise": 0.22}}
    for (name, kind), size in itertools.product(kinds.items(), (largest // 10, largest)):
        piece, _ = made(MADE["BURSTY"], samples=1_000_000, sampling=1e-5, **kind)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "trace.npy")
            array = np.lib.format.open_memmap(path, "w+", np.float64, (size,))
            for start in range(0, size, len(piece)):
                times = (start + np.arange(len(piece))) * 1e-5
                slow = 0.6 * np.sin(times / 3) + 0.3 * np.sin(2 * np.pi * 50.02 * times)
                array[start : start + len(piece)] = piece + slow
            del array
            options = ["--sampling", "10us", "--polarity", "up", "--quiet", "--out", folder]
            seconds, peak = _measured([sys.executable, "-m", "ionchan", "idealise", path, *options])
            page = Path(folder, "review.html").stat().st_size / 1e6
        print(f"| {name} | {size:,} | {seconds:.1f} | {peak / 1e6:.0f} | {page:.1f} |", flush=True)


def _measured(command: list) -> tuple[float, int]:
    """A command's processor time and its largest resident memory, polled."""
    process, seconds, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0.0, 0
    while process.poll() is None:
        seconds, peak = sum(process.cpu_times()[:2]), max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The command failed.")
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["labelled", "simulated", "rates", "hmmlearn", "long"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--traces", type=int, default=10)
    parser.add_argument("--samples", type=int, default=100_000_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ionchan.IonchanWarning)
    {
        "labelled": lambda: labelled(given.folder),
        "simulated": lambda: simulated(given.traces),
        "rates": lambda: rates(given.traces),
        "hmmlearn": against_hmmlearn,
        "long": lambda: long(given.samples),
    }[given.part]()


if __name__ == "__main__":
    main()
