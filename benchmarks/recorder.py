"""Coverage, and the Markov test's level and power, for sampled, filtered and noisy records.

    python benchmarks/recorder.py [--records 100] [--rows 1,5] [--jobs N] [--folder FOLDER]

The mechanism is that of tests/specs/sampled.toml, and each record has 10,000 apparent dwells. They
are made by tests/scipy_recorder.py, which shares no code with the recorder that corrects them.
Finished records are kept in any FOLDER, so that a later run adds to them.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from ionchan import ComputationError, Intervals, Job, Problem, Record, load
from ionchan.analysis.markov_test import markov_test
from ionchan.base.parallel import Checkpoint, collect
from ionchan.fitting.correction import correct
from ionchan.fitting.estimate import corrected
from ionchan.fitting.fit import FitSettings, fit
from ionchan.records import apparent_dwells
from tests.scipy_recorder import TRUTH, Amplifier, on_grid, path, runs

MECHANISM = load(Path(__file__).parents[1] / "tests/specs/sampled.toml").mechanism
DWELLS = 10_000


@dataclass(frozen=True)
class Row:
    """How records are made, and what the fit is told. ``share`` is of the number of records."""

    name: str
    dead_time: str = "25 us"
    sampling: float | None = 1e-5
    amplifier: Amplifier | None = None
    stated: dict | None = None
    shapes: tuple = (1.0, 1.0, 1.0)
    share: float = 1.0

    def record(self, rng, visits=32_000):
        levels, times = path(rng, visits, shapes=self.shapes)
        if self.amplifier:
            raw = self.amplifier.record(rng, levels, times)
        elif self.sampling:
            raw = runs(on_grid(levels, times, self.sampling), self.sampling)
        else:
            starts = np.flatnonzero(np.diff(levels, prepend=-1))
            raw = Intervals(np.add.reduceat(times, starts), level=levels[starts])
        dwells = apparent_dwells(raw, self.dead_time)
        if len(dwells) <= DWELLS + 2:
            return self.record(rng, visits * 4 // 3)
        data = Intervals(dwells.duration[: DWELLS + 2], dwells.is_open[: DWELLS + 2])
        return Record(data, dead_time=self.dead_time, recorder=self.stated)

    def __call__(self, index, rng):
        problem, started = Problem(MECHANISM, self.record(rng)), time.process_time()
        try:
            plain = result = fit(problem, FitSettings())
            if self.stated and plain.converged:
                result = corrected(plain, correct(plain, seed=index))
            test = markov_test(result, None, 0.05, Job(False, 1), seed=index, intervals=False)
        except (ComputationError, ValueError):
            return {"failed": True}
        found = {"failed": not result.converged or bool(test.table["p"].isna().any())}
        for label, estimate in (("", result), ("uncorrected ", plain)):
            for name, truth in TRUTH.items():
                error = estimate.bse[name] / estimate.params[name]
                found[f"{label}bias {name}"] = np.log(estimate.params[name] / truth)
                found[f"{label}se {name}"] = None if np.isnan(error) else error
        found |= {f"p {state}": None if np.isnan(p) else p for state, p in test.table["p"].items()}
        return {**found, "rejected": test.rejected, "seconds": time.process_time() - started}


def filtered(name, noise, *, filter=1e4, spectrum=False, colour=None, **row):
    amplifier = Amplifier(noise=noise, **(colour or {}))
    stated = {
        "filter": filter,
        "noise": noise,
        "spectrum": amplifier.spectrum() if spectrum else None,
    }
    return Row(name, amplifier=amplifier, stated=stated, **row)


PIPETTE = {"rising": 5e3, "falling": 300.0}
ROWS = [
    Row("ideal", sampling=None),
    Row("sampled every 10 us"),
    Row("sampled every 10 us, dead time 30 us", "30 us"),
    Row("sampled every 20 us, dead time 40 us", "40 us", 2e-5),
    Row('the same, with filter = "none"', "40 us", 2e-5, stated={"filter": "none"}),
    filtered("10 kHz, noise 0.1", 0.1),
    filtered("10 kHz, noise 0.2", 0.2),
    filtered("noise 0.1, O of shape 1.25", 0.1, shapes=(1.25, 1, 1), share=0.3),
    filtered("noise 0.1, O of shape 0.7", 0.1, shapes=(0.7, 1, 1), share=0.3),
    filtered("noise 0.2, O of shape 1.25", 0.2, shapes=(1.25, 1, 1), share=0.3),
    filtered("noise 0.2, O of shape 0.7", 0.2, shapes=(0.7, 1, 1), share=0.3),
    filtered("noise 0.1, C1 of shape 1.25", 0.1, shapes=(1, 1.25, 1), share=0.3),
    filtered("noise 0.1, C1 of shape 0.7", 0.1, shapes=(1, 0.7, 1), share=0.3),
    filtered("noise 0.1, filter stated as 8 kHz", 0.1, filter=8e3, share=0.2),
    filtered("noise 0.1, filter stated as 12 kHz", 0.1, filter=12e3, share=0.2),
    filtered("the same, dead time 60 us", 0.1, filter=12e3, dead_time="60 us", share=0.2),
    filtered("coloured noise 0.1, not stated", 0.1, colour=PIPETTE, share=0.2),
    filtered("coloured noise 0.2, not stated", 0.2, colour=PIPETTE, share=0.2),
    filtered("coloured noise 0.2, stated", 0.2, colour=PIPETTE, spectrum=True, share=0.2),
]


def summary(row, results):
    """A failed fit or a missing error does not cover."""
    table, lines = pd.DataFrame(results), []
    for label in ["", "uncorrected "] if row.stated else [""]:
        bias, errors = (
            table[[f"{label}{k} {n}" for n in TRUTH]].astype(float) for k in ("bias", "se")
        )
        covered = (bias.abs().to_numpy() < 1.96 * errors.to_numpy()).mean(axis=0)
        cells = zip(TRUTH, np.expm1(bias.mean()), bias.std(), errors.mean(), covered, strict=True)
        text = "; ".join("{} {:+.1%} (sd {:.1%}, se {:.1%}) {:.0%}".format(*cell) for cell in cells)
        lines.append(f"{label}bias and coverage: {text}")
    rejected = [found.get("rejected", []) for found in results]
    each = ", ".join(f"{s} {np.mean([s in r for r in rejected]):.0%}" for s in ("O", "C1", "C2"))
    lines.append(f"rejected: any {np.mean([bool(r) for r in rejected]):.0%}, {each}")
    lines.append(
        f"{len(table)} records, {table.failed.sum()} failed, {table.seconds.mean():.1f} s each"
    )
    return "\n  ".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--rows", default=",".join(str(n + 1) for n in range(len(ROWS))))
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    for number in map(int, given.rows.split(",")):
        row = ROWS[number - 1]
        saved = given.folder and Checkpoint(given.folder / f"{number}.jsonl", {"row": row.name})
        count, job = max(2, round(row.share * given.records)), Job(workers=given.jobs)
        results = collect(row, count, job, row.name, seed=number, checkpoint=saved)
        print(f"{number}. {row.name}\n  {summary(row, results)}", flush=True)


if __name__ == "__main__":
    main()
