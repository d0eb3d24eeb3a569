"""After a jump: the occupancy of each class, the mean current, and the first latency."""

import numpy as np
import pandas as pd
from scipy.special import binom

from ionchan.base.arrays import Complexes, Floats
from ionchan.base.errors import ComputationError
from ionchan.model.chain import Chain
from ionchan.model.mechanism import Mechanism
from ionchan.model.sojourn import Sojourn
from ionchan.omission.dwells import CurveName, latency_curve
from ionchan.prediction.steady import round_times, views
from ionchan.records import DeadTime

_POINTS = 150
_SETTLED = 3e-3
"""The share of its whole change that a curve may make outside the times that are given."""
_NEGLIGIBLE = 1e-8
_COLUMNS: dict[CurveName, str] = {"density": "density_per_s", "survivor": "survivor"}

_DAMPING = 20.0
"""The series' own error is exp(−this), and rounding grows by exp(this / 2)."""
_AVERAGED = 14
_FEWEST_TERMS, _MOST_TERMS = 24, 6000
_AIM, _RAISE_ABOVE = 1e-7, 1e-4
_CELLS = 1 << 20


def currents(mechanism: Mechanism) -> tuple[dict[int, float], bool]:
    """The current at each level, less the closed one, and whether amplitudes gave it.

    Without them, it is the level's own number.
    """
    classes = mechanism.classes
    if classes and all(kind.amplitude is not None for kind in classes[1:]):
        closed = classes[0].amplitude or 0.0
        return {kind.level: (kind.amplitude or 0.0) - closed for kind in classes}, True
    return {level: float(level) for level in [kind.level for kind in classes] or [0, 1]}, False


def relaxation(mechanism: Mechanism, chain: Chain) -> pd.DataFrame:
    """By time: one channel's chance of being open, and the mean current of the whole patch."""
    layout = chain.layout.single
    single = layout.chain(chain.coordinates)
    assert single.start is not None
    first = np.bincount(layout.kind, single.start, len(layout.classes)).astype(float)
    trials = _trials(single)
    times = _spanning(trials, class_occupancies(single, trials), first)
    times = np.union1d(times, np.linspace(0, times[-1], _POINTS))
    shares = np.vstack([first, class_occupancies(single, times[1:])])
    step = np.array([currents(mechanism)[0][level] for level in layout.levels])
    columns = {
        "open_probability": shares @ np.sign(layout.levels),
        "mean_current": chain.layout.channels * shares @ step,
    }
    if len(layout.classes) > 2:
        columns |= {f"{side}_occupancy": shares[:, i] for i, side in enumerate(layout.classes)}
    return pd.DataFrame(columns, pd.Index(times, name="time_s"))


def can_open_first(chain: Chain) -> bool:
    """Whether some sweeps start closed, and go on to open."""
    layout = chain.layout
    assert chain.start is not None
    return bool(chain.start[~layout.is_open & ~layout.stuck].any())


def first_latencies(chain: Chain, dead_time: DeadTime) -> pd.DataFrame:
    """By time: the density and survivor function of the first latency of sweeps that start closed.

    The survivor function ends at the share of them that never open.
    """
    assert chain.start is not None
    trials, limits = _trials(chain), views(dead_time)
    closed = chain.start[~chain.layout.is_open].sum()
    beyond = [latency_curve(chain, d, trials, "survivor", negligible=1e-4) for d in limits.values()]
    times = _spanning(trials, np.transpose(beyond) / closed, np.ones(len(limits)))
    columns = {
        f"{view}_{name}": latency_curve(chain, limit, times, curve, negligible=_NEGLIGIBLE)
        for view, limit in limits.items()
        for curve, name in _COLUMNS.items()
    }
    return pd.DataFrame(columns, pd.Index(times, name="time_s")) / closed


def _trials(chain: Chain) -> Floats:
    """Times from well before the fastest step to well after the slowest relaxation."""
    layout = chain.layout
    q = np.zeros((len(layout.states),) * 2)
    q[layout.source, layout.target] = chain.rate
    q -= np.diag(q.sum(axis=1))
    closed = ~layout.is_open
    decays = np.abs([*np.linalg.eigvals(q).real, *np.linalg.eigvals(q[closed][:, closed]).real])
    slowest = max(1 / decays[decays > 1e-13 * decays.max()].min(), chain.mean.max())
    spread = max(chain.shape.max(), 1 / chain.shape.min())
    return np.geomspace(1e-4 * chain.mean.min(), 100 * spread * slowest, 100)


def _spanning(trials: Floats, curves: Floats, first: Floats) -> Floats:
    """Times, even in the logarithm, over which ``curves`` (time, curve) change from ``first``."""
    noise = _SETTLED * np.abs(curves - first).max() + 1e-7
    begun = np.abs(curves - first).max(axis=1) > noise
    going = np.abs(curves - curves[-1]).max(axis=1) > noise
    if not (begun.any() and going.any()):
        begun = going = np.arange(len(trials)) == len(trials) // 2
    last = min(np.flatnonzero(going)[-1] + 1, len(trials) - 1)
    low, high = trials[max(min(np.argmax(begun), last - 1) - 1, 0)], trials[last]
    return np.union1d(np.geomspace(low, high, _POINTS), round_times(low, high))


def class_occupancies(chain: Chain, times: Floats) -> Floats:
    """The chance of being in each class, shaped (time, class), at times (s) above zero.

    With G the matrix transform of one sojourn in any class, the occupancies have the transforms
    start (I − G)⁻¹ diag(1 − G 1) / s. They are inverted on a line right of zero, where every law
    has a transform, by Euler summation (Abate & Whitt 1995).
    """
    # Regular holding times make the occupancies ring, and each cycle takes two more terms.
    terms = _FEWEST_TERMS + int(4 * min(np.maximum(chain.shape - 1, 0).sum(), 250))
    values, errors = _inverted(chain, times, terms)
    while (poor := errors > _AIM).any() and 2 * terms <= _MOST_TERMS:
        terms *= 2
        values[poor], errors[poor] = _inverted(chain, times[poor], terms)
    if not errors.max() <= _RAISE_ABOVE:
        raise ComputationError(
            "the mean current after the jump could not be computed accurately. "
            "See the supported range in the manual."
        )
    return np.clip(values, 0, 1)


def _inverted(chain: Chain, times: Floats, terms: int) -> tuple[Floats, Floats]:
    """The occupancies, and how far they are from those that fewer terms give."""
    k = np.arange(terms + _AVERAGED + 1)
    s = np.outer(1 / times, _DAMPING / 2 + 1j * np.pi * k).astype(complex)
    blocks = -(-s.size * len(chain.layout.states) ** 2 // _CELLS)
    values = np.concatenate([_transform(chain, part) for part in np.array_split(s.ravel(), blocks)])
    signs = np.where(k == 0, 0.5, (-1.0) ** k)[:, None]
    sums = np.cumsum(signs * values.real.reshape(*s.shape, -1), axis=1)
    sums *= np.exp(_DAMPING / 2) / times[:, None, None]
    weights = binom(_AVERAGED, range(_AVERAGED + 1)) / 2**_AVERAGED
    best, rough = (weights @ sums[:, n : n + len(weights)] for n in (terms, 2 * terms // 3))
    return best, np.abs(best - rough).max(axis=1)


def _transform(chain: Chain, s: Complexes) -> Complexes:
    """Shaped (point, class)."""
    layout = chain.layout
    assert chain.start is not None
    gateways = np.sort(np.concatenate([layout.gateways(side) for side in layout.classes]))
    sojourn = np.zeros((len(s), len(gateways), len(gateways)), dtype=complex)
    for side in layout.classes:
        rows, columns = (
            np.searchsorted(gateways, of(side)) for of in (layout.gateways, layout.exits)
        )
        sojourn[:, rows[:, None], columns] = np.moveaxis(Sojourn(chain, side, s).value, 2, 0)
    start = np.broadcast_to(chain.start[gateways, None], (*sojourn.shape[:2], 1))
    entries = np.linalg.solve(np.eye(len(gateways)) - sojourn.transpose(0, 2, 1), start)[..., 0]
    staying = entries * (1 - sojourn.sum(axis=2)) / s[:, None]
    return staying @ np.eye(len(layout.classes))[layout.kind[gateways]]
