"""Profile likelihood: refit with one quantity fixed, to find the limits of its interval."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ionchan.analysis.result import Drawn
from ionchan.base.arrays import Floats
from ionchan.base.errors import ComputationError, InputError, IonchanWarning, suggestion
from ionchan.base.job import Job
from ionchan.base.notices import note, warning
from ionchan.base.parallel import collect
from ionchan.base.tables import Summary, formatted, percent
from ionchan.experiment.experiment import Experiment, input_files, space_of, values_of
from ionchan.fitting.corrected_likelihood import APPROXIMATE, corrected_maximum
from ionchan.fitting.derived import normal_quantile, ratios
from ionchan.fitting.estimate import Estimate, Maximum, better_note, is_corrected, uncertainty_of
from ionchan.fitting.fast_solution import beats_fit
from ionchan.fitting.identifiability import deficiency
from ionchan.fitting.multistart import HIGHER
from ionchan.fitting.optimiser import Optimiser
from ionchan.fitting.uncertainty import Uncertainty
from ionchan.likelihood.joint import Likelihood
from ionchan.likelihood.term import Value
from ionchan.model.parameters import ParameterSpace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACH = math.log(1e8)
"""How far a profile goes before its interval is called open."""

_LONGEST_STEP = math.log(10)
_MOST_POINTS = 40
_MOST_EVALUATIONS = 500
_CLOSE = 0.02
"""A point whose root is this near the threshold is moved onto it along the profile's slope."""

_Ratios = Mapping[str, tuple[int, int, str]]
_SIDES = ("lower", "upper")
_MEANINGS = {
    "bound": "the interval reaches the parameter's bound, and the data allow values beyond it",
    "open": f"the data set no limit within a factor of {math.exp(REACH):.0e} of the estimate",
    "failed": "the likelihood could not be maximised far enough out to find the limit",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Drawn):
    """Intervals of the values that a likelihood-ratio test at level ``alpha`` does not reject.

    `FitResult.profile` returns one.

    Attributes
    ----------
    alpha : float
        The chance that an interval misses, or the level of a test.
    table : DataFrame
        Each estimate, its limits, and how each was reached. A limit that was not is NaN.
    points : DataFrame
        Each value at which a parameter was held, and the ``drop`` in log-likelihood there.
    better : Problem or None
        The problem at a higher likelihood than the fit's, if one was met. There are no limits.
    """

    alpha: float
    table: pd.DataFrame
    points: pd.DataFrame
    better: Experiment | None = None

    _FIGURE = "profile.png"
    _TABLES: ClassVar[dict[str, str]] = {"table": "profile.csv", "points": "profile_points.csv"}

    def figure(self) -> "Figure":
        from ionchan.plots.inference import profile_figure

        return profile_figure(self.table, self.points, self.alpha)

    def _methods(self) -> Iterator[str]:
        yield (
            f"The {percent(self.alpha)} intervals of {', '.join(self.table.index)} are from the "
            "profile likelihood: each was held at a range of values while the others were fitted "
            "again, and the limits are where the likelihood ratio reaches its χ² quantile."
        )

    def summary(self) -> Summary:
        table = formatted(self.table[["value", *_SIDES, "unit"]]).rename_axis(None)
        table["remark"] = self._remarks()
        facts = {"Drop in log-likelihood at a limit": f"{normal_quantile(self.alpha) ** 2 / 2:.3f}"}
        tables = {f"Profile-likelihood intervals, {percent(self.alpha)}": table}
        return Summary(self.title or "Profile likelihood", facts, tables, self.notes)

    def _remarks(self) -> list[str]:
        return [
            ", ".join(f"{side}: {end}" for side in _SIDES if (end := row[f"{side}_end"]) != "found")
            for _, row in self.table.iterrows()
        ]

    def _facts(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "better": self.better and values_of(self.better)}


@dataclass(frozen=True)
class _Target:
    """A parameter or a ratio, and the derivatives of its coordinate in the free ones."""

    name: str
    unit: str
    value: float
    scale: float
    """NaN if its coordinate is its logarithm."""
    weights: Floats

    def moved(self, distance: float) -> float:
        if math.isnan(self.scale):
            return self.value * math.exp(distance)
        return self.value + self.scale * distance


def profile(result: Estimate, names: Iterable[str] | None, alpha: float, job: Job) -> Profile:
    """See `FitResult.profile`."""
    problem, names = result.problem, chosen(names, space_of(result.problem).free_names)
    found, higher = profile_of(corrected_maximum(result), names, alpha, job, ratios(problem))
    return replace(
        found,
        title=problem.title,
        notes=found.notes if higher else (*found.notes, *_notes(found.table, result)),
        better=problem.with_values(higher) if higher else None,
        _inputs=tuple(input_files(problem)),
    )


def profile_of(
    maximum: Maximum, names: Sequence[str], alpha: float, job: Job, pairs: _Ratios | None = None
) -> tuple[Profile, dict[str, float] | None]:
    """The profiles of any likelihood, and the values of a higher point if one was met.

    ``names`` are parameters, or ratios of two of them that are listed in ``pairs``.
    """
    threshold, uncertainty = normal_quantile(alpha), uncertainty_of(maximum)
    likelihood, loglik, parameters = maximum.likelihood, maximum.llf, maximum.likelihood.parameters
    targets = [target for name in names for target in _targets(parameters, pairs or {}, name)]
    if not targets:
        raise InputError("there is no parameter to profile. Name one that the fit varied.")

    def task(index: int, _: np.random.Generator) -> dict[str, Any]:
        target, sign = targets[index // 2], (-1, 1)[index % 2]
        end = ProfileSide(likelihood, loglik, uncertainty, sign * target.weights).end(threshold)
        points = [(target.moved(sign * p.distance), p.drop, p.position) for p in end.points]
        return {"end": end.status, "limit": target.moved(sign * end.distance), "points": points}

    sides = collect(task, 2 * len(targets), job, "Limits")
    table, points = _tables(targets, sides)
    ends, higher = {*table["lower_end"], *table["upper_end"]}, None
    notes = [note(f"limit-{e}", f"'{e}': {text}.") for e, text in _MEANINGS.items() if e in ends]
    met = [(drop, position) for side in sides for _, drop, position in side["points"]]
    if met := [(d, at) for d, at in met if beats_fit(likelihood, np.array(at), -d)]:
        best = min(met)
        higher, table[list(_SIDES)] = parameters.free_values(np.array(best[1])), np.nan
        outcome = " No interval is given, and the fit's own errors do not hold."
        notes = [warning("not-the-maximum", better_note(-best[0], "a profile") + outcome)]
        warnings.warn(notes[0], IonchanWarning, stacklevel=4)
    return Profile(title="", notes=tuple(notes), alpha=alpha, table=table, points=points), higher


def chosen(names: Iterable[str] | None, default: list[str]) -> list[str]:
    """The names that a user gave, once each, be they one or several."""
    if names is None:
        return default
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _targets(parameters: ParameterSpace, pairs: _Ratios, name: str) -> list[_Target]:
    """What a name stands for. That of a rate with several values stands for all of them."""
    values, jacobian, linear = parameters.values(), parameters.jacobian, parameters.linear
    if name in pairs:
        i, j, unit = pairs[name]
        ratio = _Target(name, unit, values[i] / values[j], math.nan, jacobian[i] - jacobian[j])
        return [_checked(parameters, ratio, linear[i] and linear[j])]
    if name not in parameters.names + parameters.plain_names:
        hint = suggestion(str(name), [*parameters.names, *pairs])
        raise InputError(f"there is no parameter or equilibrium constant '{name}'. {hint}")
    names, units, scale = parameters.names, parameters.units, parameters.scale
    return [
        _checked(
            parameters, _Target(names[i], units[i], values[i], scale[i], jacobian[i]), linear[i]
        )
        for i in parameters.meant_by(name)
    ]


def _checked(parameters: ParameterSpace, target: _Target, linear: bool) -> _Target:
    name = target.name
    if not linear:
        raise InputError(
            f"'{name}' follows from an ec50, so it cannot be held. To profile it, put the ec50 on "
            "another rate, and fit again."
        )
    if not target.weights.any():
        raise InputError(f"'{name}' is fixed, so it has no profile. Free it, and fit again.")
    if pivot_of(target.weights, *parameters.free_bounds()) is None:
        sources = ", ".join(np.array(parameters.free_names)[target.weights != 0])
        raise InputError(
            f"'{name}' follows from {sources}, which all have bounds, so it cannot be held. "
            "Remove the bounds of one of them, and fit again."
        )
    return target


def _tables(
    targets: list[_Target], sides: list[dict[str, Any]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows, points = [], []
    for target, lower, upper in zip(targets, sides[::2], sides[1::2], strict=True):
        limits, ends = (lower["limit"], upper["limit"]), (lower["end"], upper["end"])
        rows.append((target.name, target.value, *limits, target.unit, *ends))
        curve = [(target.value, 0.0), *(tuple(p[:2]) for p in lower["points"] + upper["points"])]
        points += [(target.name, *point) for point in sorted(curve)]
    columns = ["parameter", "value", *_SIDES, "unit", "lower_end", "upper_end"]
    return (
        pd.DataFrame(rows, columns=columns).set_index("parameter"),
        pd.DataFrame(points, columns=["parameter", "value", "drop"]).set_index("parameter"),
    )


def _notes(table: pd.DataFrame, result: Estimate) -> Iterator[str]:
    if lost := [name for name in deficiency(result.problem).names if name in table.index]:
        yield (
            note(
                "not-identifiable",
                f"The mechanism is not identifiable in {', '.join(lost)}. Their limits only say "
                "how far the other rates can make up for them, and a longer record would not "
                "close them.",
                *lost,
            )
        )
    if is_corrected(result):
        yield APPROXIMATE


@dataclass(frozen=True)
class ProfilePoint:
    """The maximum with the quantity held at ``distance`` from its estimate.

    ``drop`` is how far its log-likelihood is below the fit's, and ``slope`` is that of the drop.
    """

    distance: float
    drop: float
    slope: float
    position: Floats
    converged: bool = True

    @property
    def root(self) -> float:
        """√(2 drop), which for a normal estimate is the distance in standard errors."""
        return math.sqrt(2 * max(self.drop, 0.0))


@dataclass(frozen=True)
class End:
    """How a side ended: "found", "bound", "open", "failed" or "higher". Two have a distance."""

    status: str
    distance: float
    points: list[ProfilePoint]


class ProfileSide:
    """One side of the profile of ``weights`` @ x: that above its value at the maximum.

    One free coordinate, the pivot, follows from the held value and the others, which are searched.
    """

    def __init__(
        self, likelihood: Likelihood, loglik: float, uncertainty: Uncertainty, weights: Floats
    ) -> None:
        parameters = likelihood.parameters
        self._likelihood, self._loglik, self._weights = likelihood, loglik, weights
        self._top = parameters.start
        self._bounds = lower, upper = parameters.free_bounds()
        pivot = pivot_of(weights, lower, upper)
        assert pivot is not None
        self._others = np.arange(len(weights)) != pivot
        self._along = ~self._others / weights[pivot]
        self._basis = (np.eye(len(weights)) - np.outer(self._along, weights))[:, self._others]
        self._information = self._basis.T @ uncertainty.information @ self._basis
        bound = upper[pivot] if weights[pivot] > 0 else lower[pivot]
        self._room = float((bound - self._top[pivot]) * weights[pivot])

        variance = float(uncertainty.covariance(weights[None])[0, 0])
        self._error = math.sqrt(variance) if variance > 0 else math.inf
        self._trend = uncertainty.determined @ weights / variance if variance > 0 else self._along

    def end(self, threshold: float) -> End:
        """Where the root reaches ``threshold``, unless a higher maximum lies on the way."""
        end = self._walk(threshold)
        if end.status == "higher" or not end.points:
            return end
        last = end.points[-1]
        if last.distance > 1.5 * threshold * self._error or any(p.slope < -0.1 for p in end.points):
            # So irregular a side may have a peak between its points. A free search climbs it.
            with suppress(ComputationError):
                search = Optimiser.of(self._likelihood, max_evaluations=_MOST_EVALUATIONS)
                top = search.run(last.position).point
                if beats_fit(self._likelihood, top.position, -(drop := self._loglik - top.loglik)):
                    distance = float(self._weights @ (top.position - self._top))
                    peak = ProfilePoint(distance, drop, 0.0, top.position)
                    return End("higher", math.nan, [*end.points, peak])
        return end

    def _walk(self, threshold: float) -> End:
        """Go out until the root reaches ``threshold``, each search starting from one inside."""
        inside, trend = ProfilePoint(0.0, 0.0, 0.0, self._top), self._trend
        points: list[ProfilePoint] = []
        wall, limit = math.inf, min(self._room, REACH)
        distance = min(threshold * self._error, 1.0)
        for _ in range(_MOST_POINTS):
            if inside.distance >= limit - 1e-6:
                bounded = limit < REACH
                return End("bound" if bounded else "open", limit if bounded else math.nan, points)
            distance = min(distance, limit)
            point = self._held(distance, inside, trend)
            # A search that stopped short overstates the drop, so it cannot mark an end.
            if point is None or not (point.converged or point.root < threshold - _CLOSE):
                if distance - inside.distance < 0.01 * distance:
                    break
                wall, distance = distance, (inside.distance + distance) / 2
                continue
            points.append(point)
            if beats_fit(self._likelihood, point.position, -point.drop):
                return End("higher", math.nan, points)
            aim = math.inf
            if point.slope > 0 and point.root > 0.1:
                aim = distance + (threshold - point.root) * point.root / point.slope
            if abs(point.root - threshold) < _CLOSE and abs(aim - distance) < 0.05 * distance:
                return End("found", min(aim, limit), points)
            if point.root > threshold:
                wall = distance
            else:
                trend = (point.position - inside.position) / (distance - inside.distance)
                inside = point
                if wall - distance < 0.01 * distance and point.root < threshold - 10 * _CLOSE:
                    # So sudden a fall is a search that lost the ridge. Try again from here.
                    points, wall = [p for p in points if p.distance <= distance], math.inf
            aim = min(aim, inside.distance + min(_LONGEST_STEP, 2 * distance))
            distance = aim if inside.distance < aim < wall else (inside.distance + wall) / 2
        return End("failed", math.nan, points)

    def _held(self, distance: float, near: ProfilePoint, trend: Floats) -> ProfilePoint | None:
        """The maximum at ``distance``, sought along the ``trend`` or else from ``near`` itself."""
        origin = self._along * (self._weights @ self._top + distance)
        slopes: dict[bytes, float] = {}

        def objective(others: Floats) -> Value:
            value = self._likelihood.with_gradient(origin + self._basis @ others)
            assert value.gradient is not None
            slopes[others.tobytes()] = -float(value.gradient @ self._along)
            return replace(value, gradient=value.gradient @ self._basis)

        found = []
        for start in (near.position + trend * (distance - near.distance), near.position):
            search = Optimiser(
                objective,
                *(bound[self._others] for bound in self._bounds),
                max_evaluations=_MOST_EVALUATIONS,
                smooth=self._likelihood.differentiable,
            )
            try:
                outcome = search.run(start[self._others], self._information)
            except ComputationError:
                continue
            others, drop = outcome.point.position, self._loglik - outcome.point.loglik
            position = origin + self._basis @ others
            found.append(
                ProfilePoint(distance, drop, slopes[others.tobytes()], position, outcome.converged)
            )
            if outcome.converged:
                break
        return min(found, key=lambda held: held.drop - HIGHER * held.converged, default=None)


def pivot_of(weights: Floats, lower: Floats, upper: Floats) -> int | None:
    """The only coordinate with a weight, or else one without bounds, which the others may move."""
    usable = weights != 0
    if usable.sum() > 1:
        usable &= np.isinf(lower) & np.isinf(upper)
    return int(usable.argmax()) if usable.any() else None
