"""What the summary of a fit says."""

from collections.abc import Iterator

import pandas as pd

from ionchan.base.tables import Summary, for_people, formatted
from ionchan.fitting.estimate import Estimate, beside_uncorrected, is_corrected
from ionchan.fitting.multistart import NEAR, rivals
from ionchan.model.laws import as_law
from ionchan.omission.methods import method_named

LIFETIMES = "Mean lifetimes"

_LOOSE = 3
"""The ratio of an interval's ends beyond which the summary points it out."""
_DIFFUSION_LIMIT = 1e10
_MOST_LIFETIMES = 10
_MOST_MAXIMA = 5
_CORRECTED = (
    "The estimates, their errors and all derived quantities are corrected for the recorder. The "
    "log-likelihood, AIC and BIC belong to the uncorrected fit, and favour mechanisms that imitate "
    "the filter. To choose a mechanism, use `compare` or `search`, which allow for that."
)


def summarise(result: Estimate, *, whole: bool = False) -> Summary:
    """What matters most comes first. A long table of lifetimes is left out unless ``whole``."""
    derived = beside_uncorrected(result, Estimate.derived)
    is_ec50, is_lifetime = (derived.index.str.startswith(s) for s in ("EC50 of ", "lifetime of "))
    estimates = {
        "Concentration for half the response": derived[is_ec50],
        "Parameters": beside_uncorrected(result, Estimate.table),
        "Channels × conductance": derived[derived["unit"] == "S"],
        "Equilibrium constants": derived[~is_ec50 & ~is_lifetime & (derived["unit"] != "S")],
        LIFETIMES: derived[is_lifetime],
    }
    notes = [*result.notes, *_cautions(result)]
    if not whole and is_lifetime.sum() > _MOST_LIFETIMES:
        del estimates[LIFETIMES]
        notes.append(f"The report and derived.csv have {is_lifetime.sum()} mean lifetimes too.")
    tables = {
        heading + ", with 95% intervals" * bool(table["se"].notna().any()): for_people(table)
        for heading, table in estimates.items()
        if len(table)
    }
    tables |= {heading: table for heading, table in _further_tables(result, whole) if len(table)}
    notes += [f"Warning: {warning}" for warning in result.warnings]
    title = result.problem.title or "Fit of a channel mechanism"
    return Summary(title, _facts(result), tables, tuple(notes))


def _facts(result: Estimate) -> dict[str, str]:
    uncorrected = " (uncorrected)" * is_corrected(result)
    samples = sum(current.samples for current in result.currents)
    facts = {
        "Method": result.method + ", corrected for the recorder" * is_corrected(result),
        "Converged": "yes" if result.converged else "NO",
        "Evaluations": str(result.evaluations),
        **({"Dwells": f"{result.nobs - samples:,}"} if result.records else {}),
        **({"Samples of current": f"{samples:,}"} if samples else {}),
        "Free parameters": str(result.df_model),
        f"Log-likelihood{uncorrected}": f"{result.llf:.3f}",
        f"AIC{uncorrected}": f"{result.aic:.2f}",
        f"BIC{uncorrected}": f"{result.bic:.2f}",
    }
    if not method_named(result.method).exact and result.exact_llf is not None:
        facts["Exact log-likelihood here"] = f"{result.exact_llf:.3f}"
    return facts


def _further_tables(result: Estimate, whole: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "The usual parameters of the laws", formatted(_usual(result))
    pairs = result.strong_correlations
    values = {f"{first} with {second}": f"{value:+.3f}" for first, second, value in pairs}
    yield "Strong correlations", pd.Series(values, name="correlation", dtype=object).to_frame()
    if len(maxima := result.maxima.set_axis(range(1, len(result.maxima) + 1))) > 1:
        shown = maxima.iloc[:, :2].assign(loglik=maxima["loglik"].map("{:.3f}".format))
        yield "Distinct maxima", shown if whole else shown.head(_MOST_MAXIMA)
    if count := len(rivals(result._starts)):
        rates = maxima.iloc[: min(count + 1, _MOST_MAXIMA), 2:].T.add_prefix("maximum ")
        yield f"The maxima within {NEAR:g} of the best", formatted(rates)


def _usual(result: Estimate) -> pd.DataFrame:
    """Such as a Weibull law's exponent, with the interval that follows from that of its shape."""
    mechanism, table = result.problem.mechanism, result.table()
    states = {state.name: state.law for state in mechanism.states}
    laws = states | {rate.name: rate.law or states[rate.source] for rate in mechanism.rates}
    rows = {}
    for name, given in laws.items():
        if f"{name}.shape" not in table.index:
            continue
        law, (value, *ends) = as_law(given), table.loc[f"{name}.shape", ["value", "lower", "upper"]]
        low, high = law.shape_limits
        at_ends = [law.usual(1.0, min(max(end, low), high)) for end in ends if pd.notna(end)]
        for key, usual in law.usual(1.0, value).items():
            limits = sorted(end[key] for end in at_ends) or [float("nan")] * 2
            rows[f"{name}: {law.name} {key}"] = [usual, *limits]
    return pd.DataFrame.from_dict(rows, "index", float, ["value", "lower", "upper"])


def _cautions(result: Estimate) -> Iterator[str]:
    """What in the table of parameters a reader should not pass over."""
    if is_corrected(result):
        yield _CORRECTED
    if result.poorly_determined:
        yield (
            "The errors of the other parameters hold with those near their present values. "
            "`ionchan profile` gives intervals that do not assume this."
        )
    table = result.table()
    free = table[
        (table["status"] == "free")
        & (table["unit"] != "1/V")
        & ~table.index.str.endswith(".baseline")
    ]
    if loose := list(free.index[free["upper"] > _LOOSE * free["lower"]]):
        yield f"Loosely determined (the interval spans over {_LOOSE}-fold): {', '.join(loose)}."
    if fast := list(free.index[(free["unit"] == "1/(M s)") & (free["lower"] > _DIFFUSION_LIMIT)]):
        yield (
            f"Faster than diffusion allows, which is about {_DIFFUSION_LIMIT:.0e} 1/(M s): "
            f"{', '.join(fast)}. Check the concentrations, or doubt the mechanism."
        )
