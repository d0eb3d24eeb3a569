"""The warnings of a fit: about its method, its convergence, its parameters and other maxima."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ionchan.base.notices import note, warning
from ionchan.base.units import format_time
from ionchan.experiment.experiment import Experiment, layouts_of, space_of, values_of
from ionchan.fitting.currents import residual_warnings, size_warnings
from ionchan.fitting.estimate import BETTER, Estimate
from ionchan.fitting.fast_solution import DECISIVE, is_faster
from ionchan.fitting.identifiability import Deficiency
from ionchan.fitting.multistart import DROPPED, HIGHER, NEAR, distinct_maxima, position_of, rivals
from ionchan.fitting.t_crit import t_crit_warnings
from ionchan.likelihood.dwells import sampling_warnings
from ionchan.likelihood.joint import likelihood_of
from ionchan.omission.methods import method_warnings

_MOST_RIVALS, _MOST_NAMED = 3, 6


def fit_warnings(result: Estimate, lost: Deficiency) -> Iterator[str]:
    """The warnings about the method, the search, and the parameters."""
    yield from method_warnings(result.problem, result.method)
    if not result.converged:
        yield (
            warning(
                "not-converged",
                f"the fit did not converge: {result.message}. Its values are the best so far and "
                "have no standard errors. Fit again from them, or from other guesses.",
            )
        )
    products = list(size_warnings(result.problem, result.poorly_determined))
    yield from products
    said = {*lost.names, *(name for notice in products for name in notice.concerns)}
    if lost.count and not result.currents:
        yield (
            warning(
                "not-identifiable",
                f"the mechanism is not identifiable: it has {result.df_model} free parameters, "
                f"and such records, however long, determine only {result.df_model - lost.count} "
                "numbers. So these are not determined by the data, and have no standard error: "
                f"{', '.join(lost.names)}. Fix, tie or remove {lost.count} of them, or add "
                "records under other conditions.",
                *lost.names,
            )
        )
    if poor := [name for name in result.poorly_determined if name not in said]:
        yield (
            warning(
                "poorly-determined",
                "these parameters are on a bound or not determined by the data, and have no "
                f"standard error: {', '.join(poor)}. Fix or tie them, or add records.",
                *poor,
            )
        )
    if result.converged:
        yield from _other_maxima(result)
        yield from residual_warnings(result.problem)
        yield from sampling_warnings(result.problem)
        yield from t_crit_warnings(result.problem)


def _other_maxima(result: Estimate) -> Iterator[str]:
    starts = [climb for climb in result._starts if not climb.fast]
    values = values_of(result.problem)
    for number, rival in enumerate(rivals(starts)[:_MOST_RIVALS]):
        gap = result.llf - rival["loglik"]
        where = "equally high" if gap < HIGHER else f"only {gap:.2g} lower in log-likelihood"
        text = f"another maximum is {where}, with {_differences(rival['values'], values)}."
        if not number:
            text += " The data hardly choose, and the standard errors do not allow for that."
            text += _fast_solution(result.problem, rival["values"])
        if rival["values"] is result._starts[0].values:
            text += " Your guesses lead to that other maximum: to fit it, give --starts 1."
        yield warning("rival-maximum", text)
    if not starts:
        return
    if (top := max(starts, key=lambda start: start.height)).height > result.llf + HIGHER:
        yield (
            warning(
                "higher-point",
                f"a log-likelihood higher by {top.height - result.llf:.2g} was met, with "
                f"{_differences(top.values, values)}, but no maximum could be found there: "
                f"{top.message}. That point is saved as {BETTER}.",
            )
        )
    elif (
        len(starts) == len(result._starts) > 1
        and sum(start.height > result.llf - HIGHER for start in starts) == 1
    ):
        yield (
            warning(
                "maximum-found-once",
                f"only one of {len(starts)} starts reached this maximum, so there may be a higher "
                "one. Fit again from these values, with another seed or more starts.",
            )
        )
    failed = [start for start in starts if not start.converged and start.message != DROPPED]
    if 2 * len(failed) > len(starts):
        yield warning(
            "starts-failed",
            f"{len(failed)} of {len(starts)} starts did not converge: {failed[0].message}",
        )


def fast_solution_notes(result: Estimate) -> Iterator[str]:
    """A note on the other of the fast and slow solutions, if a reader should know of it."""
    values, maxima = values_of(result.problem), distinct_maxima(result._starts)
    if not result.converged or len(maxima) < 2:
        return
    if (fast := next((m for m in maxima if m["fast"]), None)) and fast[
        "loglik"
    ] > result.llf - NEAR:
        lead = fast["loglik"] - result.llf
        text = (
            f"The likelihood also has a fast solution, in which most sojourns on both sides of a "
            f"transition are missed: {_differences(fast['values'], values)}. It is "
            f"{abs(lead):.3g} {'higher' if lead > 0 else 'lower'} in log-likelihood"
        )
        if lead > DECISIVE:
            text += (
                ", but it moves with the dead time, or leaves a misfit that may explain its lead"
            )
        elif lead > 0:
            text += ", which is not decisive"
        yield note(
            "fast-solution-set-aside", text + (". To fit it, give --highest." if lead > 0 else ".")
        )
    likelihood = likelihood_of(result.problem, result.method)
    for climb in sorted(result._starts, key=lambda climb: -climb.height):
        if (
            climb.converged
            and climb.origin in ("given", "slow")
            and climb.height < result.llf - DECISIVE
        ):
            slow = position_of(likelihood, climb)
            if is_faster(likelihood, likelihood.parameters.start, slow):
                yield note(
                    "fast-solution-taken",
                    "This fit is a fast solution, in which most sojourns on both sides of a "
                    f"transition are missed. It is {result.llf - climb.height:.3g} higher in "
                    f"log-likelihood than the slow one: {_differences(climb.values, values)}.",
                )
                return


def _fast_solution(problem: Experiment, other: Mapping[str, float]) -> str:
    """A sentence, if the fit differs from its rival by sojourns that are mostly missed."""
    if not problem.records:
        return ""
    layout = layouts_of(problem)[0].single
    there = space_of(problem).coordinates(other)[: len(layout.parameters.names)]
    ours, theirs = layout.chain().mean, layout.chain(there).mean
    fast = (ours < max(vars(problem.records[0].timing.dead_time).values())) & (2 * ours < theirs)
    if not fast.any():
        return ""
    clock = np.where(fast, ours, np.inf).argmin()
    return (
        f" This fit is the fast solution: '{layout.states[layout.clock_state[clock]]}' lasts "
        f"{format_time(float(f'{ours[clock]:.2g}'))}, which is less than the dead time."
    )


def _differences(other: Mapping[str, float], ours: Mapping[str, float]) -> str:
    """The other values that differ most from ours."""

    def apart(name: str) -> float:
        return abs(math.log((abs(other[name]) + 1e-300) / (abs(ours[name]) + 1e-300)))

    names = sorted(other, key=apart, reverse=True)[:_MOST_NAMED]
    names = names[:1] + [name for name in names[1:] if apart(name) > math.log(1.2)]
    return ", ".join(f"{name} = {other[name]:.4g} (here {ours[name]:.4g})" for name in names)
