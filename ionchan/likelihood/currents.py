"""The `Term` of a macroscopic current.

With gating noise, a sweep is taken to be normal, with the exact mean and covariance of N separate
channels plus white noise. If p are the occupancies, g the conductances and T(s, t) the transition
matrix, the covariance at s ≤ t is N (p_s ∘ g − (p_s · g) p_s) T(s, t) g. A Kalman filter factorises
that in time linear in the samples (Moffatt 2007). The formula holds for phases as for states, so it
is exact for semi-Markov mechanisms too.

With white noise the fit is plain least squares, and the noise has its best value at every point.
"""

import copy
import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr

from ionchan.base.arrays import Floats, Integers
from ionchan.base.errors import ComputationError, located
from ionchan.experiment.current import NUISANCES, Current, Sweeps, checksum_of, sweeps_of
from ionchan.experiment.experiment import Experiment, index_of, place_of_current, space_of
from ionchan.likelihood.residuals import PitResiduals
from ionchan.likelihood.term import Term, Value
from ionchan.numerics.compiled import compiled
from ionchan.prediction.response import Gating, Response, Schedule, mixed
from ionchan.simulation.ensemble import summed_conductance

_STEEPEST, _FASTEST = 500.0, 1e10
"""A fit goes no further out than this voltage slope, in 1/V, and this rate, in 1/s."""
_STRETCHES, _STEP = 300, 1e-6

_TERMS: WeakKeyDictionary[Experiment, list["CurrentTerm"]] = WeakKeyDictionary()


class _Part:
    """The samples of some `Sweeps` that are used, with their schedule and driving force."""

    def __init__(self, sweeps: Sweeps, gating: Gating, reversal: float) -> None:
        self.sweeps, self.times = sweeps, sweeps.times[sweeps.used]
        self.current = sweeps.current[sweeps.used]
        self.schedule = Schedule.of(sweeps.course, self.times, sloped=gating.sloped)
        self.drive = sweeps.course.voltage_at(self.times) - reversal
        gating.check(self.schedule)


class CurrentTerm(Term):
    """One macroscopic current. Its densities are per ampere."""

    kind = "current"

    def __init__(self, experiment: Experiment, number: int, sweeps: list[Sweeps]) -> None:
        self.current: Current = experiment.currents[number - 1]
        self.gating = Gating(experiment.mechanism, index_of(experiment, number))
        self.parts = [_Part(each, self.gating, float(self.current.reversal)) for each in sweeps]
        space = space_of(experiment)
        own = {key: f"{self.current.name}.{key}" for key in NUISANCES}
        own = {key: name for key, name in own.items() if name in space.index}
        self.names = (*self.gating.space.names, *own.values())
        self._keys, self._scales = list(own), space.scale[space.positions(own.values())]
        self.nobs = sum(part.current.size for part in self.parts)
        self.is_white = self.current.noise == "white"
        self.checksum = ""

    def _split(self, coordinates: Floats) -> tuple[Floats, dict[str, float]]:
        """The mechanism's coordinates, and the current's own values."""
        shared, own = np.split(coordinates, [len(coordinates) - len(self._keys)])
        values = np.where(np.isnan(self._scales), np.exp(own.clip(-200, 200)), own * self._scales)
        return shared, {"baseline": 0.0, **dict(zip(self._keys, values.tolist(), strict=True))}

    def _fits(self, coordinates: Floats) -> list["_Fit"]:
        shared, own = self._split(coordinates)
        return [_Fit(p, Response(self.gating, p.schedule, shared), own) for p in self.parts]

    def evaluate(self, coordinates: Floats, *, gradient: bool, slack: float = 1.0) -> Value:
        fits, slopes = self._fits(coordinates), []
        if self.is_white:
            variance = self._variance(fits)
            loglik = -self.nobs * (1 + math.log(2 * math.pi * variance)) / 2
            slopes = [fit.slopes(fit.residuals.sum(axis=1) / variance) for fit in fits if gradient]
        else:
            loglik = 0.0
            for fit in fits:
                filtered = _Filtered(fit)
                loglik += filtered.loglik
                if gradient and math.isfinite(loglik):
                    slopes.append(filtered.slopes())
        if not math.isfinite(loglik) or not all(np.isfinite(each[0]).all() for each in slopes):
            raise ComputationError("its likelihood cannot be computed at these values.")
        if not gradient:
            return Value(loglik, 0.0)
        own = np.array([sum(each[1][key] for each in slopes) for key in self._keys])
        own *= np.nan_to_num(self._scales, nan=1.0)
        return Value(loglik, 0.0, np.append(sum(each[0] for each in slopes), own))

    def _variance(self, fits: list["_Fit"]) -> float:
        return max(sum(np.vdot(fit.residuals, fit.residuals) for fit in fits) / self.nobs, 1e-60)

    def rms_residual(self, coordinates: Floats) -> float:
        """Of the samples about the mean current, in amperes."""
        return math.sqrt(self._variance(self._fits(coordinates)))

    def predictions(self, coordinates: Floats) -> list[tuple[Floats, Floats]]:
        """For each part, each sample's error given those before, and its variance."""
        fits = self._fits(coordinates)
        if self.is_white:
            return [(fit.residuals, np.array(self._variance(fits))) for fit in fits]
        return [(each.errors, each.variance[:, None]) for each in map(_Filtered, fits)]

    def innovations(self, coordinates: Floats) -> list[Floats]:
        """For each part, [sample, repeat]: what should be independent, standard normal numbers."""
        return [errors / np.sqrt(variance) for errors, variance in self.predictions(coordinates)]

    def score_excess(self, coordinates: Floats, ways: Floats) -> Floats:
        """By how much the variance of the score exceeds the information, along columns of ``ways``.

        Channels open in whole numbers, so the normal law is not exact. The variance is that of
        the scores of stretches of sweeps, which are nearly independent.
        """
        excess, width = np.zeros((ways.shape[1],) * 2), max(self.nobs // _STRETCHES, 1)
        moved = [self.predictions(coordinates + _STEP * way) for way in ways.T]
        for (errors, variance), *others in zip(self.predictions(coordinates), *moved, strict=True):
            z = errors / np.sqrt(variance)
            in_z = np.array([(other - errors) / np.sqrt(variance) for other, _ in others]) / _STEP
            in_log = np.array([np.log(other / variance) for _, other in others]) / _STEP
            terms = in_log * (z**2 - 1) / 2 - z * in_z
            scores = np.add.reduceat(terms, np.arange(0, len(z), width), axis=1)
            for sign, rows in [(1, scores), (-1, in_z), (-z.shape[1] / 2, in_log)]:
                excess += sign * np.tensordot(rows, rows, ([1, 2], [1, 2]))
        return excess

    def means(self, coordinates: Floats) -> Iterator[Floats]:
        """For each part, the mean current at all its samples, used or not."""
        shared, own = self._split(coordinates)
        for part in self.parts:
            every = replace(part.sweeps, used=np.ones_like(part.sweeps.used))
            whole = _Part(every, self.gating, float(self.current.reversal))
            yield _Fit(whole, Response(self.gating, whole.schedule, shared), own).mean

    def residuals(self, coordinates: Floats, seed: int) -> PitResiduals:
        rows = [row for part in self.innovations(coordinates) for row in part.T]
        kinds, offsets = np.zeros(self.nobs, np.int16), np.cumsum([0, *map(len, rows)])
        return PitResiduals(ndtr(np.concatenate(rows)), kinds, ("samples",), offsets)

    def simulate(self, coordinates: Floats, rng: np.random.Generator) -> "CurrentTerm":
        return self.with_samples(self.samples(coordinates, rng))

    def samples(
        self, coordinates: Floats, rng: np.random.Generator, *, few: bool = False
    ) -> list[Floats]:
        """Simulated samples for each part. For ``few``, see `summed_conductance`.

        White noise is as large as the residuals, and comes without the channels' own.
        """
        fits, drawn = self._fits(coordinates), []
        for part, fit in zip(self.parts, fits, strict=True):
            if self.is_white:
                signal, noise = fit.mean[:, None], math.sqrt(self._variance(fits))
            else:
                sweep = fit.response, part.sweeps.course, part.times, fit.own["channels"]
                total = summed_conductance(*sweep, part.current.shape[1], rng, few=few)
                signal = fit.own["baseline"] + fit.unitary[:, None] * total
                noise = fit.own["background"]
            drawn.append(signal + noise * rng.standard_normal(part.current.shape))
        return drawn

    def with_samples(self, samples: list[Floats]) -> "CurrentTerm":
        """The term of other data, recorded in the same way."""
        term = copy.copy(self)
        term.parts = [copy.copy(part) for part in self.parts]
        for part, current in zip(term.parts, samples, strict=True):
            part.current = current
        term.checksum = hashlib.sha256(b"".join(each.tobytes() for each in samples)).hexdigest()
        return term

    def extremeness(self, coordinates: Floats) -> float:
        shared, schedules = self._split(coordinates)[0], (part.schedule for part in self.parts)
        fastest = max(self.gating.rates(shared, s.doses, s.voltage).max() for s in schedules)
        return max(self.gating.steepest(shared) / _STEEPEST, float(fastest) / _FASTEST)


class _Fit:
    """A part's mean current and residuals, at the values ``own`` of the current's parameters."""

    def __init__(self, part: _Part, response: Response, own: dict[str, float]) -> None:
        self.part, self.response, self.own = part, response, own
        self.unitary = own["conductance"] * part.drive
        self.conducting = response.mean(response.gating.conductance)
        self.mean = own["channels"] * self.unitary * self.conducting + own["baseline"]
        self.residuals = part.current - self.mean[:, None]

    def slopes(
        self, in_mean: Floats, in_p: Floats | None = None, in_transitions: Floats | None = None
    ) -> tuple[Floats, dict[str, float]]:
        """The derivatives in the mechanism's coordinates, and in the current's own parameters.

        They follow from those in the mean, and any others in the samples' occupancies and in the
        transition matrices. All but the baseline's are in logarithms.
        """
        response, reached = self.response, self.part.schedule.reached
        in_conducting = np.zeros(len(response.occupancy))
        in_conducting[reached] = in_mean * self.unitary * self.own["channels"]
        in_occupancy = in_conducting[:, None] @ response.conductance[None]
        if in_p is not None:
            in_occupancy[reached] += in_p
        if in_transitions is None:
            in_transitions = np.zeros_like(response.transitions)
        in_size = float(in_conducting[reached] @ self.conducting)
        own = {"channels": in_size, "conductance": in_size, "baseline": float(in_mean.sum())}
        return response.gradient(in_occupancy, in_transitions), own


class _Filtered:
    """The Kalman filter of a part: each sample's prediction error, and the variance of that.

    The covariance of samples s ≤ t is ``h[s] T(s, t) g unitary[t]``, plus the background's.
    """

    def __init__(self, fit: _Fit) -> None:
        self._fit, response, schedule = fit, fit.response, fit.part.schedule
        g, self._p = response.conductance, response.occupancy[schedule.reached]
        self._size = fit.own["channels"] * fit.unitary[:, None]
        self._h = self._size * self._p * (g - fit.conducting[:, None])
        self.variance = fit.unitary * (self._h @ g) + fit.own["background"] ** 2
        self.errors, self._gain = fit.residuals.copy(), self._h.copy()
        points, repeats = len(response.occupancy), self.errors.shape[1]
        sample = np.full(points, -1)
        sample[schedule.reached] = np.arange(len(schedule.reached))
        self._arrays = (
            *(response.transitions, schedule.nodes, schedule.weights, sample, g, fit.unitary),
            *(self._gain, self.variance, self.errors),
            *(np.zeros((points, len(g), len(g))), np.zeros((points, repeats, len(g)))),
        )
        _filter(*self._arrays)
        with np.errstate(all="ignore"):
            logs = repeats * np.log(2 * np.pi * self.variance).sum()
            self.loglik = -float(logs + (self.errors**2).sum(axis=1) @ (1 / self.variance)) / 2

    def slopes(self) -> tuple[Floats, dict[str, float]]:
        fit, g = self._fit, self._fit.response.conductance
        in_transitions = np.zeros_like(fit.response.transitions)
        in_h, (in_variance, in_mean) = np.zeros_like(self._h), np.zeros((2, len(self._h)))
        _filter_adjoint(*self._arrays, in_transitions, in_h, in_variance, in_mean)
        in_h += np.outer(in_variance * fit.unitary, g)
        in_p = self._size * in_h * (g - fit.conducting[:, None])
        in_p -= np.outer((self._size * in_h * self._p).sum(axis=1), g)
        shared, own = fit.slopes(in_mean, in_p, in_transitions)
        # The channels' covariance is proportional to their number and the conductance squared.
        in_covariance = float(np.vdot(in_h, self._h))
        own["channels"] += in_covariance
        own["conductance"] += 2 * in_covariance
        own["background"] = 2 * fit.own["background"] ** 2 * float(in_variance.sum())
        return shared, own


@compiled
def _filter(
    transitions: Floats,
    nodes: Integers,
    weights: Floats,
    sample: Integers,
    g: Floats,
    unitary: Floats,
    gain: Floats,
    variance: Floats,
    errors: Floats,
    explained: Floats,
    shifts: Floats,
) -> None:
    """Condition ``gain``, ``variance`` and ``errors`` on the samples before, in place.

    At each point, ``shifts`` becomes what the samples so far say of each repeat's occupancies, and
    ``explained`` the covariance of that.
    """
    size, repeats = len(g), errors.shape[1]
    matrix, half = np.empty((size, size)), np.empty((size, size))
    for point in range(len(sample)):
        s, f, t = explained[point], shifts[point], sample[point]
        if point:
            mixed(transitions, nodes, weights, point - 1, matrix)
            np.dot(explained[point - 1], matrix, half)
            np.dot(matrix.T, half, s)
            np.dot(shifts[point - 1], matrix, f)
        if t < 0:
            continue
        for i in range(size):
            known = 0.0
            for j in range(size):
                known += s[i, j] * g[j] * unitary[t]
            gain[t, i] -= known
            variance[t] -= known * g[i] * unitary[t]
        for i in range(size):
            for j in range(size):
                s[i, j] += gain[t, i] * gain[t, j] / variance[t]
        for r in range(repeats):
            for i in range(size):
                errors[t, r] -= f[r, i] * g[i] * unitary[t]
            for i in range(size):
                f[r, i] += errors[t, r] / variance[t] * gain[t, i]


@compiled
def _filter_adjoint(
    transitions: Floats,
    nodes: Integers,
    weights: Floats,
    sample: Integers,
    g: Floats,
    unitary: Floats,
    gain: Floats,
    variance: Floats,
    errors: Floats,
    explained: Floats,
    shifts: Floats,
    in_transitions: Floats,
    in_gain: Floats,
    in_variance: Floats,
    in_mean: Floats,
) -> None:
    """The log-likelihood's derivatives in what `_filter` was given, from what it left."""
    size, repeats = len(g), errors.shape[1]
    matrix, half = np.empty((size, size)), np.empty((size, size))
    by_s, by_f = np.empty((size, size)), np.empty((size, size))
    in_s, in_f = np.zeros((size, size)), np.zeros((repeats, size))
    earlier = np.empty((repeats, size))
    for point in range(len(sample) - 1, -1, -1):
        t = sample[point]
        if t >= 0:
            inverse, a = 1 / variance[t], unitary[t]
            in_d = -0.5 * repeats * inverse
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += in_s[i, j] * gain[t, j] * inverse
                in_gain[t, i] = 2 * total
                in_d -= total * gain[t, i] * inverse
            for r in range(repeats):
                scaled, ahead = errors[t, r] * inverse, 0.0
                for i in range(size):
                    ahead += in_f[r, i] * gain[t, i] * inverse
                    in_gain[t, i] += in_f[r, i] * scaled
                in_d += scaled * (0.5 * scaled - ahead)
                in_mean[t] += scaled - ahead
                for i in range(size):
                    in_f[r, i] += (scaled - ahead) * a * g[i]
            in_variance[t] = in_d
            for i in range(size):
                in_known = 0.5 * a * (in_gain[t, i] + in_d * a * g[i])
                for j in range(size):
                    in_s[i, j] -= in_known * g[j]
                    in_s[j, i] -= in_known * g[j]
        if point:
            mixed(transitions, nodes, weights, point - 1, matrix)
            np.dot(matrix, in_s, half)
            np.dot(explained[point - 1], half, by_s)
            np.dot(shifts[point - 1].T, in_f, by_f)
            for k in range(nodes.shape[1]):
                node, weight = nodes[point - 1, k], weights[point - 1, k]
                for i in range(size):
                    for j in range(size):
                        in_transitions[node, i, j] += weight * (2 * by_s[i, j] + by_f[i, j])
            np.dot(half, matrix.T, in_s)
            np.dot(in_f, matrix.T, earlier)
            in_f, earlier = earlier, in_f


def current_terms(experiment: Experiment) -> list[CurrentTerm]:
    """The term of each of an experiment's currents. The files are read on the first call."""
    if experiment not in _TERMS:
        terms = []
        for number, current in enumerate(experiment.currents, start=1):
            with located(place_of_current(experiment, number)):
                sweeps = sweeps_of(current, experiment.mechanism.ligands)
                terms.append(CurrentTerm(experiment, number, sweeps))
                terms[-1].checksum = checksum_of(current)
        _TERMS[experiment] = terms
    return _TERMS[experiment]
