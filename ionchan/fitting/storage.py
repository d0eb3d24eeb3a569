"""A fit's result in a folder: ``result.json``, and ``fitted.toml`` with the fitted mechanism."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.base.notices import notices_json, restored
from ionchan.experiment.current import NUISANCES, checksum_of
from ionchan.experiment.experiment import (
    Experiment,
    input_files,
    read_experiment,
    space_of,
    values_of,
)
from ionchan.experiment.identity import identity
from ionchan.fitting.currents import CurrentFit
from ionchan.fitting.estimate import (
    Correction,
    Estimate,
    Maximum,
    RecordFit,
    beside_uncorrected,
    better_point,
    corrected,
    save_better,
    uncertainty_of,
)
from ionchan.fitting.multistart import Climb, distinct_maxima, rivals
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.likelihood.joint import likelihood_of
from ionchan.model.mechanism import exit_law

FORMAT_VERSION = 2
RESULT, SPEC = "result.json", "fitted.toml"
_ESTIMATES, _DERIVED = "estimates.csv", "derived.csv"
FILES = (SPEC, RESULT, _ESTIMATES, _DERIVED)


def save_estimate(result: Estimate, folder: Path) -> None:
    text = json.dumps(as_json(result), indent=2, allow_nan=False)
    for name in FILES:
        files.refuse_overwrite(folder / name, input_files(result.problem))
    result.problem.save(folder / SPEC)
    files.write_text(folder / RESULT, text + "\n")
    for name, table in [(_ESTIMATES, Estimate.table), (_DERIVED, Estimate.derived)]:
        files.write_table(folder / name, beside_uncorrected(result, table).rename_axis("name"))
    save_better(better_point(result), folder, input_files(result.problem))


def as_json(result: Estimate) -> dict[str, Any]:
    """The content of ``result.json``."""
    free, plain = space_of(result.problem).free_names, result.uncorrected
    uncertainty = plain._uncertainty
    return {
        "format_version": FORMAT_VERSION,
        "title": result.problem.title,
        "method": result.method,
        "loglik": result.llf,
        "exact_loglik": result.exact_llf,
        "aic": result.aic,
        "bic": result.bic,
        "converged": result.converged,
        "message": result.message,
        "evaluations": result.evaluations,
        "parameters": _parameters(result),
        "derived": _rows(result.derived()),
        "correction": result.correction and result.correction.to_json(),
        "uncorrected": result.correction
        and {"parameters": _parameters(plain), "derived": _rows(plain.derived())},
        "poorly_determined": result.poorly_determined,
        "strong_correlations": [list(pair) for pair in result.strong_correlations],
        "warnings": list(result.warnings),
        "notes": list(result.notes),
        "notices": notices_json(result.warnings, result.notes),
        "records": [vars(record) for record in result.records],
        "currents": [vars(current) for current in result.currents],
        "maxima": distinct_maxima(result._starts),
        "rivals": rivals(result._starts),
        "starts": [_renamed(vars(climb), "tie", "twin") for climb in result._starts],
        "uncertainty": uncertainty and {"free": free, **uncertainty.to_json()},
        "model": _model(result.problem),
        "provenance": result.provenance,
    }


def _renamed(entries: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if key == old else key: value for key, value in entries.items()}


def _rows(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return {
        name: {"value": _number(value), "se": _number(se), "unit": unit}
        for name, value, se, unit in table[["value", "se", "unit"]].itertuples()
    }


def _parameters(result: Estimate) -> dict[str, dict[str, Any]]:
    free = space_of(result.problem).free_names
    return {name: {**row, "free": name in free} for name, row in _rows(result.table()).items()}


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _model(problem: Experiment) -> dict[str, Any]:
    """What the likelihood depends on beside values and dwells. An edit of it spoils a result."""
    states = {state.name: state for state in problem.mechanism.states}
    return {
        "states": {name: state.kind for name, state in states.items()},
        "rates": {
            rate.name: {
                "from": rate.source,
                "to": rate.target,
                "law": exit_law(rate, states[rate.source]).name,
                "ligand": rate.ligand,
                "tie": rate.tie,
                "reversible": bool(rate.reversible),
            }
            for rate in problem.mechanism.rates
        },
        "records": [
            {
                "dead_time": {"open": record.dead_time.open, "closed": record.dead_time.closed},
                "t_crit": record.t_crit,
                "vectors": record.vectors,
                "concentrations": record.concentrations,
                "voltage": record.voltage,
            }
            for record in problem.records
        ],
        **_since_format_2(problem),
    }


def _since_format_2(problem: Experiment) -> dict[str, Any]:
    mechanism = problem.mechanism
    records = [record.with_data(None) for record in problem.records]
    conditions = identity(mechanism, records, problem.currents)
    currents = [
        {key: value for key, value in table.items() if key not in NUISANCES}
        for table in conditions.get("currents", [])
    ]
    return {
        "classes": [vars(kind) for kind in mechanism.classes],
        "conditions": conditions["records"],
    } | ({"currents": currents} if currents else {})


def _from_format_1(content: dict[str, Any], problem: Experiment) -> Experiment:
    """Bring ``content`` up to date. Format 1 took all durations to be continuous."""
    records = [replace(record, sampling="none") for record in problem.records]
    problem = replace(problem, records=records)
    content["model"] |= _since_format_2(problem)
    content |= {"notes": [], "correction": None}
    return problem


def is_result(path: Path) -> bool:
    """Whether a path that may be a spec names a fit instead."""
    return path.is_dir() or path.suffix.lower() == ".json"


def load_estimate(path: str | Path) -> Estimate:
    """The result that a fit wrote, from its folder or its ``result.json``."""
    path = Path(path) / RESULT if Path(path).is_dir() else Path(path)
    text = files.read_text(path)
    try:
        content = json.loads(text)
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: was written by a newer ionchan. Upgrade to read it.")
        return _result(content, path)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: is not the result of a fit, or is damaged ({error!r}). "
            "Give the folder that `ionchan fit` wrote."
        ) from None


def _result(content: dict[str, Any], path: Path) -> Estimate:
    problem = read_experiment(path.with_name(SPEC))
    if content["format_version"] == 1:
        problem = _from_format_1(content, problem)
    stored, values = content["parameters"], values_of(problem)
    free = [name for name, parameter in stored.items() if parameter["free"]]
    same = free == space_of(problem).free_names and stored.keys() == values.keys()
    same = same and content["model"] == _model(problem)
    rounding = {k: 1e-12 * (stored[k].get("unit") not in ("A", "S")) for k in stored}
    if not (
        same
        and all(math.isclose(values[k], stored[k]["value"], abs_tol=rounding[k]) for k in values)
    ):
        raise InputError(
            f"{problem.source}: was changed after the fit in {path.name}. Fit it again."
        )
    uncertainty = content["uncertainty"] and Uncertainty.from_json(content["uncertainty"])
    notices = content.get("notices", [])
    estimate = Estimate(
        problem=problem,
        method=content["method"],
        converged=content["converged"],
        message=content["message"],
        evaluations=content["evaluations"],
        records=tuple(RecordFit(**record) for record in content["records"]),
        exact_llf=content["exact_loglik"],
        provenance=content["provenance"],
        warnings=restored(content["warnings"], notices),
        _starts=tuple(Climb(**_renamed(climb, "twin", "tie")) for climb in content["starts"]),
        _uncertainty=uncertainty,
        notes=restored(content["notes"], notices, "note"),
        currents=tuple(CurrentFit(**current) for current in content.get("currents", [])),
    )
    if content["correction"] is None:
        return estimate
    correction, plain = Correction.from_json(content["correction"]), content["uncorrected"]
    correction = replace(correction, warnings=restored(correction.warnings, notices))
    estimate = replace(
        estimate,
        problem=problem.with_values({name: plain["parameters"][name]["value"] for name in free}),
        converged=True,
        message="converged",
        warnings=tuple(w for w in estimate.warnings if w not in correction.warnings),
    )
    return corrected(estimate, correction)


def check_data(result: Estimate) -> None:
    """Raise unless the result's files still hold the dwells that were fitted."""
    pairs = zip(result.problem.records, result.records, strict=True)
    for number, (record, fitted) in enumerate(pairs, start=1):
        if record.checksum != fitted.checksum:
            raise InputError(
                f"record {number} ({record.label}) no longer holds the dwells that were fitted. "
                "Restore its file and settings, or fit again."
            )
    for current, share in zip(result.problem.currents, result.currents, strict=True):
        if checksum_of(current) != share.checksum:
            raise InputError(
                f"current '{current.name}' no longer holds the samples that were fitted. "
                "Restore its file and settings, or fit again."
            )


def maximum_of(result: Estimate) -> Maximum:
    """A fit's maximum, with its likelihood. It raises as `check_maximum` does."""
    logliks = (*(r.loglik for r in result.records), *(c.loglik for c in result.currents))
    uncertainty = check_maximum(result)
    return Maximum(likelihood_of(result.problem, result.method), logliks, uncertainty)


def check_maximum(result: Estimate) -> Uncertainty:
    """The uncertainty at a fit's maximum. It raises if there is none, or the data have changed."""
    uncertainty = uncertainty_of(result)
    check_data(result)
    return uncertainty
