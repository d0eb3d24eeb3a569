"""Laws of holding times, each a family with mean 1 and shape 1 / (coefficient of variation)²."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ionchan.base.arrays import Complexes, Floats
from ionchan.base.errors import InputError, suggestion
from ionchan.base.extensible import Extensible
from ionchan.model import heavy_tails

_BY_NAME: dict[str, type["Law"]] = {}
_RESERVED = {"exponential", "gamma", "inverse_gaussian"}
"""Users' programs may have their own laws under the other built-in names, and those then win."""


class Law(Extensible, ABC):
    """A family of holding times T with mean 1, which a mechanism scales to each state's mean.

    A subclass gives `name`, `log_transform`, `edge` and `sample`. Once it is defined, spec files
    can use its name. It holds no data: its one parameter is the shape, 1 / variance.

    Examples
    --------
    >>> gamma = ionchan.State("O", "open", law="gamma").law
    >>> gamma.name, gamma.edge(2.0)
    ('gamma', 2.0)
    """

    name: ClassVar[str]
    has_shape: ClassVar[bool] = True
    shape_limits: ClassVar[tuple[float, float]] = (0.0, math.inf)
    """The shapes that the law can be computed for. Others are refused, and a fit stays within."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            if cls.name in _RESERVED and cls.__module__ != __name__:
                raise InputError(f"The law '{cls.name}' is built in. Choose another name.")
            _BY_NAME[cls.name] = cls

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def log_transform(self, x: Complexes, shape: Floats) -> Complexes:
        """log E[exp(−xT)], continued to all complex x off the negative real axis.

        Parameters
        ----------
        x, shape : ndarray
            They broadcast against each other.
        """

    @abstractmethod
    def edge(self, shape: float) -> float:
        """The θ beyond which E[exp(θT)] is infinite, or cannot be computed. It may be zero.

        Parameters
        ----------
        shape : float
            1 / variance.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        """Independent draws of T.

        Parameters
        ----------
        rng, shape, size : Generator, float and int
            The source of random numbers, 1 / variance, and the number of draws.
        """

    def usual(self, mean: float, shape: float) -> dict[str, float]:
        """The parameters by which the family is usually quoted, if the shape is not one of them.

        Parameters
        ----------
        mean, shape : float
            The holding time's mean in seconds, and 1 / (coefficient of variation)².
        """
        return {}

    def third_moment(self, shape: float) -> float:
        """E[T³], or NaN if it is not known.

        Parameters
        ----------
        shape : float
            1 / variance.
        """
        return math.nan

    def regularity(self, shape: float) -> float:
        """The shape of a gamma law whose transform is as hard to invert.

        Parameters
        ----------
        shape : float
            1 / variance.
        """
        return shape

    def _slopes(self, x: Complexes, shape: Floats) -> tuple[Complexes, Complexes | None]:
        """The derivatives of `log_transform` in log x and, if there is a shape, in log shape."""
        step = 1e-5
        up, down = np.exp(step), np.exp(-step)
        log = self.log_transform
        in_x = (log(x * up, shape) - log(x * down, shape)) / (2 * step)
        if not self.has_shape:
            return in_x, None
        return in_x, (log(x, shape * up) - log(x, shape * down)) / (2 * step)


class Gamma(Law):
    """The gamma law, with transform (1 + x/k)^−k. Shape 1 is the exponential."""

    name = "gamma"

    def log_transform(self, x: Complexes, shape: Floats) -> Complexes:
        return -shape * special.log1p(x / shape)

    def edge(self, shape: float) -> float:
        return shape

    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        return rng.standard_gamma(shape, size) / shape

    def third_moment(self, shape: float) -> float:
        return (1 + 1 / shape) * (1 + 2 / shape)

    def _slopes(self, x: Complexes, shape: Floats) -> tuple[Complexes, Complexes | None]:
        in_x = -shape * x / (shape + x)
        return in_x, self.log_transform(x, shape) - in_x


class Exponential(Law):
    """The exponential law of a Markov state, with transform 1 / (1 + x)."""

    name = "exponential"
    has_shape = False

    def log_transform(self, x: Complexes, shape: Floats) -> Complexes:
        return -special.log1p(x)

    def edge(self, shape: float) -> float:
        return 1.0

    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        return rng.standard_exponential(size)

    def third_moment(self, shape: float) -> float:
        return 6.0


class InverseGaussian(Law):
    """The inverse Gaussian law, with transform exp(k(1 − √(1 + 2x/k)))."""

    name = "inverse_gaussian"

    def log_transform(self, x: Complexes, shape: Floats) -> Complexes:
        return -2 * x / (1 + np.sqrt(1 + 2 * x / shape))

    def edge(self, shape: float) -> float:
        return shape / 2

    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        return rng.wald(1.0, shape, size)

    def third_moment(self, shape: float) -> float:
        return 1 + 3 / shape + 3 / shape**2

    def _slopes(self, x: Complexes, shape: Floats) -> tuple[Complexes, Complexes | None]:
        in_x = -x / np.sqrt(1 + 2 * x / shape)
        return in_x, self.log_transform(x, shape) - in_x


class _Numerical(Law):
    """A law with no MGF that can be used right of zero, whose transform is a numerical integral."""

    @abstractmethod
    def _with_slopes(self, x: Complexes, shape: float) -> Complexes:
        """For a vector x, `log_transform` and `_slopes`, stacked."""

    def log_transform(self, x: Complexes, shape: Floats) -> Complexes:
        return self._stacked(x, shape)[0]

    def edge(self, shape: float) -> float:
        return 0.0

    def _slopes(self, x: Complexes, shape: Floats) -> tuple[Complexes, Complexes | None]:
        _, in_x, in_shape = self._stacked(x, shape)
        return in_x, in_shape

    def _stacked(self, x: Complexes, shape: Floats) -> Complexes:
        points, shapes = np.broadcast_arrays(np.asarray(x, complex), shape)
        result = np.empty((3, *points.shape), complex)
        for value in np.unique(shape).tolist():
            chosen = shapes == value
            result[:, chosen] = _remembered(self, points[chosen].tobytes(), value)
        return result


@lru_cache(maxsize=32)
def _remembered(law: _Numerical, points: bytes, shape: float) -> Complexes:
    """A gradient asks for the slopes at the points whose values it has just had."""
    return law._with_slopes(np.frombuffer(points, complex).copy(), shape)


class Weibull(_Numerical):
    """The stretched exponential: the survivor function is exp(−(t / scale) ** exponent).

    Shape 1 is the exponential, and a smaller shape has a smaller exponent and a heavier tail.
    """

    name = "weibull"
    shape_limits = (1e-4, 10.0)

    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        exponent = _weibull_exponent(shape)[0]
        return rng.weibull(exponent, size) / math.gamma(1 + 1 / exponent)

    def usual(self, mean: float, shape: float) -> dict[str, float]:
        return {"exponent": _weibull_exponent(shape)[0]}

    def third_moment(self, shape: float) -> float:
        power = 1 / _weibull_exponent(shape)[0]
        return math.gamma(1 + 3 * power) / math.gamma(1 + power) ** 3

    def regularity(self, shape: float) -> float:
        """From a shape of about 1.7, the transform grows where a hyperbola would pass."""
        return shape if shape < 1.7 else shape + 5

    def _with_slopes(self, x: Complexes, shape: float) -> Complexes:
        exponent, in_log_shape = _weibull_exponent(shape)
        return heavy_tails.weibull(x, exponent) * np.array([[1], [1], [in_log_shape]])


@lru_cache(maxsize=64)
def _weibull_exponent(shape: float) -> tuple[float, float]:
    """The c with Γ(1 + 2/c) / Γ(1 + 1/c)² = 1 + 1 / shape, and its derivative in log shape."""
    target, power = math.log1p(1 / shape), 1.0
    for _ in range(100):  # Newton's method in 1 / c, in which the logarithm is convex.
        slope = 2 * float(special.digamma(1 + 2 * power) - special.digamma(1 + power))
        step = (math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - target) / slope
        power -= step
        if abs(step) < 1e-13 * power:
            break
    return 1 / power, 1 / (power**2 * slope * (1 + shape))


class Lognormal(_Numerical):
    """The law whose logarithm is normal, with variance σ² = log(1 + 1 / shape)."""

    name = "lognormal"
    shape_limits = (1e-6, 200.0)

    def sample(self, rng: np.random.Generator, shape: float, size: int) -> Floats:
        variance = math.log1p(1 / shape)
        return rng.lognormal(-variance / 2, math.sqrt(variance), size)

    def usual(self, mean: float, shape: float) -> dict[str, float]:
        return {"sigma": math.sqrt(math.log1p(1 / shape))}

    def third_moment(self, shape: float) -> float:
        return (1 + 1 / shape) ** 3

    def _with_slopes(self, x: Complexes, shape: float) -> Complexes:
        in_log_shape = -1 / (1 + shape)
        return heavy_tails.lognormal(x, math.log1p(1 / shape)) * np.array(
            [[1], [1], [in_log_shape]]
        )


def as_law(law: "Law | type[Law] | str") -> Law:
    """A law, from itself, its class or its name."""
    if isinstance(law, Law):
        return law
    if isinstance(law, type) and issubclass(law, Law):
        return law()
    if law in _BY_NAME:
        return _BY_NAME[law]()
    raise InputError(f"there is no law '{law}'. {suggestion(str(law), _BY_NAME)}")
