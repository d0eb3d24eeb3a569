"""A population's tables: the cohorts' means, their contrasts, and each patch's values."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.constants import R, zero_Celsius

from ionchan.analysis.population.patches import Member, conditions_in, model_of
from ionchan.analysis.population.quantities import (
    CONSTANT,
    EFFICACY,
    PARAMETER,
    POPEN,
    Quantity,
    coordinates_at,
    slopes_at,
)
from ionchan.base.arrays import Booleans, Floats
from ionchan.experiment.experiment import Experiment, space_of
from ionchan.fitting.identifiability import deficiency

FIXED, POOR, ALONE, NO_SPREAD = "fixed", "poorly determined", "one patch", "spread unknown"
OUTLYING = 0.05
"""The level of the test for outliers, shared among all patches and free parameters."""

_LARGEST_ERROR, _LEAST_FREEDOM = 1.0, 0.7
_LARGEST_OWN_ERROR = 0.35
"""A patch's own value is given if its interval is within a factor of two of it."""
_SLIGHT_BEND = 0.02
_CONTRAST = ["ratio", "difference", "lower", "upper", "p", "p_holm"]
_ENERGY = ["ddg_kj_per_mol", "ddg_lower_kj_per_mol", "ddg_upper_kj_per_mol"]


class Tables:
    """The mixed model of some members, read out for each quantity.

    Arrays hold the quantities' coordinates, which for most are logarithms.
    """

    def __init__(
        self,
        members: Sequence[Member],
        centres: dict[str, Floats],
        quantities: list[Quantity],
        alpha: float,
    ) -> None:
        self.members, self.quantities, self._alpha = members, quantities, alpha
        self.cohorts = [name for name in centres if any(m.cohort == name for m in members)]
        self.model = model_of(members, self.cohorts, np.array([centres[c] for c in self.cohorts]))
        self._groups = [[m for m in members if m.cohort == name] for name in self.cohorts]
        self.has_spread = max(map(len, self._groups)) > 1
        self._modes = np.array(list(map(self._at, members, self.model.modes)))
        means, slopes = [], []
        for (first, *_), mean in zip(self._groups, self.model.means, strict=True):
            space = space_of(first.experiment)
            centre = space.complete(np.clip(mean, *space.free_bounds()))
            slopes.append(slopes_at(quantities, centre, space.jacobian_at(centre)))
            # The mean of a curved function is not its value at the mean.
            own = [member.cohort == first.cohort for member in members]
            offset = self.model.modes[own].mean(axis=0) - mean
            means.append(self._modes[own].mean(axis=0) - slopes[-1] @ offset)
        self._means, self._slopes = np.array(means), np.array(slopes)
        self._lost = np.array([_lost(group) for group in self._groups])

    def means(self) -> pd.DataFrame:
        """By cohort and quantity: the mean, its interval, and the spread between patches."""
        rows = {}
        for cohort, signs in zip(self.cohorts, np.eye(len(self.cohorts)), strict=True):
            for index, quantity in self._defined(signs):
                found = self._estimate(index, signs)
                row = {key: quantity.value(found[key]) for key in ("value", "lower", "upper")}
                row["upper"] = min(row["upper"], 1.0 if quantity.kind == POPEN else np.inf)
                row["spread"] = found["spread"] * (quantity.scale or 1)
                rows[cohort, quantity.name] = row | {
                    "unit": quantity.unit,
                    "kind": quantity.kind,
                    "status": found["status"],
                }
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["cohort", "parameter"])

    def contrasts(self, celsius: float) -> pd.DataFrame:
        """Each later cohort against the first.

        Holm's correction takes the parameters as one family, and the derived quantities as another.
        Parameters that are tied count once.
        """
        from statsmodels.stats.multitest import multipletests

        rows: list[dict[str, Any]] = []
        families: dict[bool, dict[Any, list[dict[str, Any]]]] = {True: {}, False: {}}
        each = np.eye(len(self.cohorts))
        for cohort, signs in zip(self.cohorts[1:], each[1:] - each[0], strict=True):
            for index, quantity in self._defined(signs):
                if (found := self._estimate(index, signs))["status"] == FIXED:
                    continue
                row: dict[str, Any] = {"cohort": cohort, "against": self.cohorts[0]}
                row["parameter"] = quantity.name
                row["difference" if quantity.scale else "ratio"] = quantity.value(found["value"])
                row |= {key: quantity.value(found[key]) for key in ("lower", "upper")}
                rows.append(row := row | {"p": found["p"], "status": found["status"]})
                if quantity.kind in (CONSTANT, EFFICACY):
                    # A dissociation constant is that of the step backwards.
                    scale = R * (celsius + zero_Celsius) / 1000 * (1 if quantity.unit else -1)
                    ends = sorted([scale * found["lower"], scale * found["upper"]])
                    row |= dict(zip(_ENERGY, [scale * found["value"], *ends], strict=True))
                if np.isfinite(found["p"]):
                    test = cohort, tuple(self._slopes[0, index].round(6))
                    families[quantity.kind == PARAMETER].setdefault(test, []).append(row)
        for family in filter(None, families.values()):
            adjusted = multipletests([same[0]["p"] for same in family.values()], method="holm")[1]
            for same, p in zip(family.values(), adjusted, strict=True):
                for row in same:
                    row["p_holm"] = max(p, row["p"])
        labels = ["cohort", "against", "parameter"]
        table = pd.DataFrame(rows, columns=[*labels, *_CONTRAST, *_ENERGY, "status"])
        return _in_order(table.set_index(labels))

    def patches(self) -> pd.DataFrame:
        """Each patch's ``value`` within the population, and its ``own`` fit where that has one."""
        rows = {}
        for member, mode, place in zip(self.members, self._modes, self.model.modes, strict=True):
            own, errors = np.full((2, len(mode)), np.nan)
            if (uncertainty := member.uncertainty) is not None:
                slopes = self._slopes[self.cohorts.index(member.cohort)]
                errors = np.sqrt(np.abs(np.diag(uncertainty.covariance(slopes))))
                own = self._at(member, point := np.array(member.own["point"]))
                # The errors rest on the cohort's slopes, which may not hold so far out.
                bend = np.abs(own - mode - slopes @ (point - place))
                poor = ~(errors < _LARGEST_OWN_ERROR) | (bend > errors + _SLIGHT_BEND)
                own[poor] = errors[poor] = np.nan
            for quantity, value, alone, error in zip(
                self.quantities, mode, own, errors, strict=True
            ):
                rows[member.patch, member.cohort, quantity.name] = {
                    "value": quantity.value(value),
                    "own": quantity.value(alone),
                    "own_se": error * (quantity.scale or quantity.value(alone)),
                }
        table = pd.DataFrame.from_dict(rows, "index").rename_axis(["patch", "cohort", "parameter"])
        return _in_order(table.dropna(subset="value"))

    def outlier(self) -> tuple[str, str, float] | None:
        """The patch that lies furthest from the others, in which parameter, and its p."""
        each, names = np.eye(len(self.cohorts)), space_of(self.members[0].experiment).free_names
        sums = [*each, *(each[1:] - each[0])] if self.model.paired else each[:1]
        tests = [
            (*self.model.outlier(np.tile(way, (len(each), 1)), signs), name)
            for name, way in zip(names, np.eye(len(names)), strict=True)
            for signs in sums
        ]
        patch, p, name = min(tests, key=lambda test: test[1])
        return (patch, name, p * len(tests)) if p * len(tests) < OUTLYING else None

    def _at(self, member: Member, position: Floats) -> Floats:
        space = space_of(member.experiment)
        return coordinates_at(
            self.quantities, space.complete(np.clip(position, *space.free_bounds()))
        )

    def _defined(self, signs: Floats) -> Iterator[tuple[int, Quantity]]:
        for index, quantity in enumerate(self.quantities):
            if np.isfinite(self._means[signs != 0, index]).all():
                yield index, quantity

    def _estimate(self, index: int, signs: Floats) -> dict[str, Any]:
        """Of the sum of the cohorts' means of one quantity, each times its sign."""
        used, slopes = signs != 0, np.nan_to_num(self._slopes[:, index])
        value = float(signs[used] @ self._means[used, index])
        found = {"value": value} | dict.fromkeys(["lower", "upper", "spread", "p"], np.nan)
        if not slopes[used].any(axis=1).all():
            return found | {"status": FIXED}
        largest = _LARGEST_ERROR * max(1.0, float(np.linalg.norm(slopes[0])))
        if (slopes * self._lost)[used].any() or self.model.error(slopes, signs) > largest:
            return found | {"status": POOR}
        if not self.has_spread:
            return found | {"status": ALONE}
        effect = self.model.effect(slopes, signs)
        is_known = effect.freedom > _LEAST_FREEDOM
        return found | {
            "lower": value + effect.quantile(self._alpha / 2),
            "upper": value + effect.quantile(1 - self._alpha / 2),
            "spread": effect.spread if is_known else np.nan,
            "p": effect.p(-value),
            "status": "" if is_known else NO_SPREAD,
        }


def averages(patches: pd.DataFrame) -> pd.DataFrame:
    """The arithmetic mean of the patches' own fits, its standard error, and their number."""
    own = patches["own"].groupby(["cohort", "parameter"], sort=False)
    return own.agg(mean="mean", sem="sem", n="count")


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """With its labels ranked as they come, so that pandas takes a part of it with no warning."""
    columns = map(table.index.get_level_values, table.index.names)
    codes, levels = zip(*map(pd.factorize, columns), strict=True)
    index = pd.MultiIndex(list(levels), list(codes), names=table.index.names)
    return table.set_axis(index).iloc[np.lexsort(codes[::-1])]


def _lost(members: Sequence[Member]) -> Booleans:
    """The free parameters that no amount of data under these members' conditions determines."""
    records = [record for member in members for record in member.experiment.records]
    distinct = {(conditions_in([r]), r.start is None, r.t_crit is None): r for r in records}
    experiment = Experiment(members[0].experiment.mechanism, list(distinct.values()))
    return np.isin(space_of(experiment).free_names, deficiency(experiment).names)
