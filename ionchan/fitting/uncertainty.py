"""Standard errors from the observed information, and which quantities have none."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ionchan.base.arrays import Booleans, Floats
from ionchan.fitting.optimiser import LEAST_INFORMATION, Curvature

_LARGEST_ERROR = 1.0
"""Beyond this error of a logarithm, a 95% interval spans a factor of 50 and is no longer normal."""
_CANCELLED = 1e-3
"""A quantity is constant along a ridge if its terms' changes cancel to within this share."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the free coordinates, split by whether the data determine a direction.

    ``flat`` is a lower bound for the directions that they do not determine, and for coordinates
    that are ``on_bound``. The other errors are conditional on those staying there.
    The columns of ``lost`` are the directions that no data could determine, with zeros for just
    the coordinates that take no part.
    """

    determined: Floats
    flat: Floats
    on_bound: Booleans
    lost: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @staticmethod
    def of(
        curvature: Curvature, on_bound: Booleans, involved: Booleans | None = None, ridges: int = 0
    ) -> "Uncertainty":
        """The likelihood is known to be level in ``ridges`` directions of those ``involved``.

        A curved ridge seems to have some curvature along it, if a search stops just beside it.
        """
        information, lost = curvature.information, np.zeros((len(on_bound), ridges))
        if involved is not None and ridges:
            values, vectors = np.linalg.eigh(information[involved][:, involved])
            lost[involved] = vectors[:, np.argsort(np.abs(values))[:ridges]] + 1e-100
            across = np.eye(len(lost)) - lost @ lost.T
            information = across @ information @ across
        inside = np.eye(len(on_bound))[:, ~on_bound]
        values, vectors = np.linalg.eigh(inside.T @ information @ inside)
        vectors = inside @ vectors
        good = values > curvature.flat_below
        flat = vectors[:, ~good] @ vectors[:, ~good].T + np.diag(on_bound)
        determined = (vectors[:, good] / values[good]) @ vectors[:, good].T
        return Uncertainty(determined, flat / LEAST_INFORMATION, on_bound, lost)

    def to_json(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Uncertainty":
        on_bound = np.array(content["on_bound"], bool)
        square, lost = (len(on_bound), len(on_bound)), np.array(content.get("lost", []), float)
        return Uncertainty(
            np.array(content["determined"], float).reshape(square),
            np.array(content["flat"], float).reshape(square),
            on_bound,
            lost.reshape(len(on_bound), -1) if lost.size else np.zeros((len(on_bound), 0)),
        )

    @property
    def information(self) -> Floats:
        """Minus the Hessian, with a little in the flat directions: a start for nearby searches."""
        return np.linalg.inv(self.determined + self.flat).astype(float)

    def covariance(self, jacobian: Floats) -> Floats:
        """Of quantities with these derivatives in the free coordinates, by the delta method.

        Each should be a logarithm, or on a like scale. Rows and columns are NaN for those that are
        poorly determined.
        """
        covariance = jacobian @ self.determined @ jacobian.T
        variance = np.diag(covariance)
        unbounded = np.einsum("ij,jk,ik->i", jacobian, self.flat, jacobian)
        poor = (unbounded > variance + 1e-12) | (variance > _LARGEST_ERROR**2)
        poor |= np.isnan(variance)
        if self.lost.size:
            change, terms = np.abs(jacobian @ self.lost), np.abs(jacobian) @ np.abs(self.lost)
            poor |= (change > _CANCELLED * terms).any(axis=1)
        return np.where(poor[:, None] | poor, np.nan, covariance)
