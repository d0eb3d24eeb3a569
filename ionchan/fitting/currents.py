"""What a fit says of its macroscopic currents: their shares, and whether its errors hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ionchan.base.arrays import Floats
from ionchan.base.notices import Notice, warning
from ionchan.base.units import format_time
from ionchan.experiment.current import Current
from ionchan.experiment.experiment import Experiment, space_of
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.likelihood.currents import CurrentTerm, current_terms

_LEVEL = 1e-4
_WORTH_SAYING = 1.3
_FEWEST_BLOCKS = 8


@dataclass(frozen=True)
class CurrentFit:
    """One current's share of a fit. ``rms_residual`` is about the mean current, in amperes."""

    name: str
    sweeps: int
    samples: int
    loglik: float
    rms_residual: float
    checksum: str


def terms_at_values(experiment: Experiment) -> list[tuple[CurrentTerm, Floats]]:
    """Each current's term, with its coordinates at the experiment's own values."""
    space = space_of(experiment)
    return [(t, space.coordinates()[space.positions(t.names)]) for t in current_terms(experiment)]


def current_fits(fitted: Experiment, logliks: Sequence[float]) -> tuple[CurrentFit, ...]:
    """The shares of the currents, given each one's log-likelihood."""
    return tuple(
        CurrentFit(
            str(term.current.name),
            sum(part.current.shape[1] for part in term.parts),
            term.nobs,
            loglik,
            term.rms_residual(coordinates),
            term.checksum,
        )
        for (term, coordinates), loglik in zip(terms_at_values(fitted), logliks, strict=True)
    )


def with_sandwich(fitted: Experiment, uncertainty: Uncertainty | None) -> Uncertainty | None:
    """The uncertainty, widened in each direction in which the gating noise's scores vary more.

    That is the sandwich estimate, except that it never narrows.
    """
    terms = [(term, at) for term, at in terms_at_values(fitted) if not term.is_white]
    if uncertainty is None or not terms or not uncertainty.determined.any():
        return uncertainty
    space, (values, vectors) = space_of(fitted), np.linalg.eigh(uncertainty.determined)
    root, excess = vectors * np.sqrt(values.clip(0)), np.zeros_like(vectors)
    for term, at in terms:
        ways = space.jacobian[space.positions(term.names)]
        if (own := ways.any(axis=0)).any():
            excess[np.ix_(own, own)] += term.score_excess(at, ways[:, own])
    values, vectors = np.linalg.eigh(root.T @ excess @ root)
    widening = root @ vectors * np.sqrt(values.clip(0))
    return replace(uncertainty, determined=uncertainty.determined + widening @ widening.T)


def free_sizes(experiment: Experiment) -> Iterator[tuple[Current, tuple[str, str]]]:
    """The currents whose channels and conductance are both free, with the names of those."""
    for current in experiment.currents:
        names = f"{current.name}.channels", f"{current.name}.conductance"
        if {*names} <= {*space_of(experiment).free_names}:
            yield current, names


def size_warnings(fitted: Experiment, poor: Sequence[str]) -> Iterator[Notice]:
    """For each current of which only the product of channels and conductance is known."""
    for current, names in free_sizes(fitted):
        if {*names} <= {*poor}:
            cause = "the fluctuations do not tell them apart"
            if current.noise == "white":
                cause = "least squares sees only the mean current"
            text = (
                f"only the product of {names[0]} and {names[1]} is known, since {cause}. It is "
                "given as the total conductance. Fix one of them to estimate the other."
            )
            yield warning("only-product-known", text, *names)


def residual_warnings(fitted: Experiment) -> Iterator[Notice]:
    """For each current whose residuals are more correlated than its likelihood takes them to be."""
    for term, coordinates in terms_at_values(fitted):
        factor, block = understatement(term.innovations(coordinates))
        if factor < _WORTH_SAYING:
            continue
        span = format_time(float(f"{block * np.median(np.diff(term.parts[0].times)):.1g}"))
        if term.is_white:
            advice = (
                'Least squares takes them to be independent. With noise = "gating", the '
                "channels' own fluctuations are allowed for, though a wrong mechanism is not."
            )
        else:
            advice = (
                "The mechanism may lack a state, or the current may run down or drift. Check the "
                "protocol's times, and exclude any capacitive transients."
            )
        text = (
            f"its residuals are correlated over {span}, so the standard errors may be too small by "
            f"a factor of about {float(f'{factor:.2g}'):g}. {advice}"
        )
        yield warning("errors-too-small", text).about(f"current '{term.current.name}'")


def understatement(innovations: Sequence[Floats]) -> tuple[float, int]:
    """By what factor sums over blocks of samples vary more than they should, and the block's size.

    It is the largest that chance cannot explain, or else 1. Repeats are summed too, since they
    share any misfit.
    """
    series = np.concatenate([part.sum(axis=1) / math.sqrt(part.shape[1]) for part in innovations])
    found, block = (1.0, 1), 1
    while (count := len(series) // block) >= _FEWEST_BLOCKS:
        sums = series[: count * block].reshape(count, block).sum(axis=1)
        if chdtrc(count, statistic := float(sums @ sums) / block) < _LEVEL:
            found = max(found, (math.sqrt(statistic / count), block))
        block *= 2
    return found
