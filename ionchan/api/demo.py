"""The demonstration: a known channel's current is simulated, idealised and fitted."""

from pathlib import Path
from typing import Any

from ionchan.api.folders import fit_into
from ionchan.api.problem import Problem, load
from ionchan.api.result import FitResult
from ionchan.api.traces import idealise
from ionchan.base.tables import formatted
from ionchan.experiment.record import Record
from ionchan.report import REPORT
from ionchan.traces.saving import DWELLS, REVIEW

SECONDS = 80


def run_demo(out: Path, **keywords: Any) -> tuple[FitResult, str]:
    """Write the idealisation and the fit into ``out``. Returns the fit, and text on its accuracy.

    ``keywords`` are ``progress`` or ``job``.
    """
    # A wheel carries the samples inside the package; a checkout has them beside it.
    package = Path(__file__).parents[1]
    samples = package / "data" if (package / "data").is_dir() else package.parent / "data"
    guesses, truth = (load(samples / name) for name in ("demo.toml", "demo-trace.toml"))

    folder = out / "trace"
    idealised = idealise(truth.simulate_trace(SECONDS, seed=1), polarity="down", **keywords)
    idealised.save(folder)
    record = Record(folder / DWELLS, **idealised.record_keywords())
    result, out = fit_into(out, Problem(guesses.mechanism, [record], truth.title), **keywords)

    table = result.table()[["value", "se", "unit"]].rename(columns={"value": "estimate"})
    table.insert(0, "truth", list(truth.mechanism.values.values()))
    table.insert(0, "guess", list(guesses.mechanism.values.values()))
    table["errors from truth"] = ((table["estimate"] - table["truth"]) / table["se"]).round(1) + 0.0
    table["uncorrected"] = result.uncorrected.params

    sojourns, dead_time = truth.simulate(200_000, seed=1, ideal=True), record.timing.dead_time
    missed = 1 - dead_time.detects(sojourns.duration, sojourns.is_open).mean()
    return result, (
        f"{truth.title}\n{formatted(table).to_string()}\n\n"
        f"{result.nobs:,} dwells; {missed:.0%} of the true sojourns were under the dead time of "
        f"{dead_time}.\nOpen {out / REPORT} and {folder / REVIEW} in a browser."
    )
