"""Goodness of fit: residuals that are independent and uniform if the mechanism is right."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import chdtrc, kolmogorov

from ionchan.base.arrays import Floats
from ionchan.base.errors import IonchanError, located
from ionchan.base.notices import warning
from ionchan.base.tables import Summary, p_text
from ionchan.experiment.experiment import Experiment, layouts_of, record_of
from ionchan.likelihood.dwells import observe
from ionchan.likelihood.joint import observations_of
from ionchan.likelihood.observation import Observation
from ionchan.likelihood.residuals import LATENCY, PitResiduals
from ionchan.model.chain import Chain

LAGS = 10
"""How many autocorrelations the Ljung–Box test takes."""

CAVEAT = (
    "The p-values treat the parameters as known. After a fit to the same dwells they tend to be "
    "too large, so a small one counts against the mechanism, and a large one does not prove it."
)

_ORDER = "ljung_box"
_FEWEST_FOR_LJUNG_BOX = 5 * LAGS
_MOST_FOR_EXACT_KS = 100
_SEED = 0
_REPLICATE_SEED = 0x7713_5EED
"""Not one that a user would give to `simulate`, or the replicate would repeat the data."""
_REPLICATE_LENGTHS = 3
_SLIGHT_GAP, _SLIGHT_CORRELATION = 0.02, 0.05
_GROSS_GAP = 0.08

_Known = WeakKeyDictionary[Experiment, tuple[PitResiduals, ...]]
_PLACED: _Known = WeakKeyDictionary()
_RANKED: WeakKeyDictionary[Experiment, _Known] = WeakKeyDictionary()


class _Test(NamedTuple):
    """One test of one record. ``size`` is the signed gap or correlation that is largest."""

    record: int
    name: str
    dwells: int
    statistic: float = np.nan
    p: float = np.nan
    size: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """For each dwell, the predicted chance that it would be shorter than it is.

    The prediction takes account of the earlier dwells in the group, the dead time, the sampling,
    any ``t_crit`` and the end of a sweep. It is always by the exact method.
    """

    _problem: Experiment
    _placed: tuple[PitResiduals, ...]

    def values(self, kind: str, *, record: int = 1) -> Floats:
        """The residuals of one class of a record's dwells, in their order.

        Parameters
        ----------
        kind : str
            ``"open"``, ``"closed"``, another class's name, or ``"first latency"``.
        record : int
            The record's number, counted from 1.

        Returns
        -------
        numpy.ndarray
            Probabilities, which are uniform on (0, 1) if the mechanism is right.

        Examples
        --------
        >>> round(float(result.residuals().values("open").mean()), 1)
        0.5
        """
        names = kinds_of(self, record)
        name = kind if kind in names else layouts_of(self._problem)[record - 1].class_named(kind)
        return self._placed[record - 1].of(name)

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each record, Kolmogorov–Smirnov tests of each class and a Ljung–Box test of all.

        A test is missing (NaN) if its dwells are too few or, for Ljung–Box, have no order.
        """
        columns: dict[str, dict[int, float]] = {}
        for test in sorted(self._tests, key=lambda test: test.name == _ORDER):
            key = test.name.replace(" ", "_")
            cells = {f"n_{key}": test.dwells, f"ks_{key}": test.statistic}
            for column, cell in ({key: test.statistic} if key == _ORDER else cells).items():
                columns.setdefault(column, {})[test.record] = cell
            columns.setdefault(f"p_{key}", {})[test.record] = test.p
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self._placed) + 1, name="record"))

    def summary(self) -> Summary:
        """The tests, to print as text or show in a notebook. Many classes have a row each."""
        if all(placed.names == ("open", "closed") for placed in self._placed):
            tests = self._row_for_each_record()
        else:
            tests = self._row_for_each_test()
        return Summary("Goodness of fit", {"Verdict": self._verdict()}, {"Tests": tests}, (CAVEAT,))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def _tests(self) -> list[_Test]:
        tests = []
        for number, placed in enumerate(self._placed, start=1):
            tests += [_kolmogorov_smirnov(number, name, placed) for name in placed.names]
            tests.append(_ljung_box(number, placed, autocorrelations(self, number)))
        return tests

    @cached_property
    def _failed(self) -> list[_Test]:
        made = [test for test in self._tests if not np.isnan(test.p)]
        return [test for test in made if test.p < 0.05 / len(made)]

    def _row_for_each_record(self) -> pd.DataFrame:
        columns = {
            "n_open": ("openings", "{:,}".format),
            "ks_open": ("KS open", "{:.4f}".format),
            "p_open": ("p open", p_text),
            "n_closed": ("closings", "{:,}".format),
            "ks_closed": ("KS closed", "{:.4f}".format),
            "p_closed": ("p closed", p_text),
            "ljung_box": ("Ljung–Box", "{:.1f}".format),
            "p_ljung_box": ("p Ljung–Box", p_text),
        }
        text = {
            heading: self.table[name].map(lambda x, show=show: "-" if pd.isna(x) else show(x))
            for name, (heading, show) in columns.items()
        }
        return pd.DataFrame(text)

    def _row_for_each_test(self) -> pd.DataFrame:
        made = [test for test in self._tests if not np.isnan(test.p)]
        rows = [
            (
                _subject(test.name).removeprefix("the "),
                f"{test.dwells:,}",
                f"Ljung–Box {test.statistic:.1f}"
                if test.name == _ORDER
                else f"KS {test.statistic:.4f}",
                p_text(test.p),
            )
            for test in made
        ]
        index = pd.Index([test.record for test in made], name="record")
        return pd.DataFrame(rows, index, ["test of", "dwells", "statistic", "p"])

    def _verdict(self) -> str:
        failures = misfits(self)
        level = "At the 5% level over all tests (Bonferroni),"
        if not failures:
            return f"{level} the residuals show no misfit."
        return f"{level} the mechanism does not account for {'; '.join(failures)}."


def residuals(problem: Experiment, truth: Experiment | None = None) -> Residuals:
    """The residuals of every record, at the mechanism's own values.

    ``truth`` has the values corrected for any recorder. A record that has one is then judged
    against a replicate simulated from them, so that the recorder's distortion is no misfit.
    """
    if truth is problem or not any(record.recorder for record in problem.records):
        truth = None
    known = _PLACED if truth is None else _RANKED.setdefault(truth, WeakKeyDictionary())
    if problem not in known:
        placed = []
        for number, observation in enumerate(observations_of(problem), start=1):
            with located(f"record {number}"):
                own = observation.residuals(observation.layout.chain(), _SEED)
                if truth is not None and observation.record.recorder is not None:
                    own = own.ranked(
                        _of_replicate(observation, layouts_of(truth)[number - 1].chain())
                    )
            placed.append(own)
        known[problem] = tuple(placed)
    return Residuals(problem, known[problem])


def _of_replicate(observation: Observation, truth: Chain) -> PitResiduals:
    design = observation.design.scaled(_REPLICATE_LENGTHS)
    replicate = observe(
        design.simulated(truth, np.random.default_rng(_REPLICATE_SEED)), observation.layout
    )
    return replicate.residuals(observation.layout.chain(), _SEED + 1)


def kinds_of(found: Residuals, record: int) -> tuple[str, ...]:
    """What `Residuals.values` takes for a record: its classes, and any first latency."""
    record_of(found._problem, record)
    return found._placed[record - 1].names


def misfits(found: Residuals) -> list[str]:
    """In words, what fails a test at the 5% level, shared among all the tests."""
    phrases = []
    for name in sorted(dict.fromkeys(t.name for t in found._tests), key=lambda n: n == _ORDER):
        if numbers := [str(test.record) for test in found._failed if test.name == name]:
            place = f" of record{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
            phrases.append(_subject(name) + place * (len(found._placed) > 1))
    return phrases


def fits_roughly(problem: Experiment, truth: Experiment | None = None) -> bool:
    """Whether no class's times are grossly misfitted. The arguments are those of `residuals`."""
    try:
        failed = residuals(problem, truth)._failed
    except IonchanError:
        return False
    return all(abs(test.size) < _GROSS_GAP for test in failed if test.name != _ORDER)


def misfit_warnings(
    problem: Experiment, truth: Experiment | None = None, cause: str = ""
) -> list[str]:
    """For each record that fails a test, what is wrong and by how much.

    A ``cause`` that is known, such as "The records differ", takes the place of general advice.
    """
    try:
        found = residuals(problem, truth)
    except IonchanError as error:
        return [warning("residuals-failed", f"the goodness of fit is not known: {error}")]
    warnings: list[str] = []
    for number, record in enumerate(problem.records, start=1):
        if not (failed := [test for test in found._failed if test.record == number]):
            continue
        limits = [_SLIGHT_CORRELATION if t.name == _ORDER else _SLIGHT_GAP for t in failed]
        if all(abs(test.size) < limit for test, limit in zip(failed, limits, strict=True)):
            advice = "That is slight: a long record shows up any small fault."
        elif cause:
            advice = f"{cause}, which may be why."
        elif any(test.name == LATENCY for test in failed):
            advice = "Check the start and the time of the jump, or try more closed states."
        elif record.recorder is not None and found._placed[number - 1].replicate is None:
            advice = "The tests ignore the recorder, which distorts brief dwells, and may be why."
        else:
            advice = "Try more states or a longer dead time, and check that the record is stable."
        faults = "; ".join(map(_in_words, failed))
        text = f"the mechanism does not account for {faults}. {advice}"
        warnings.append(warning("misfit", text).about(f"record {number}"))
    return warnings


def autocorrelations(found: Residuals, record: int) -> Floats | None:
    """Of a record's residuals at lags of 1 to `LAGS` dwells, if they have an order and are enough.

    Each class is centred, so that a wrong mean does not pose as a correlation. The groups are
    joined in a shuffled order, because the likelihood says nothing of how one follows another.
    """
    placed = found._placed[record - 1]
    own, replicate = (
        _correlations(placed),
        None if placed.replicate is None else _correlations(placed.replicate),
    )
    return own if own is None or replicate is None else own - replicate


def _correlations(placed: PitResiduals) -> Floats | None:
    if placed.offsets is None or len(placed.cdf) < _FEWEST_FOR_LJUNG_BOX:
        return None
    sizes = np.diff(placed.offsets)
    if sizes.max() < 2:
        return None
    means = np.bincount(placed.kinds, placed.cdf) / np.maximum(np.bincount(placed.kinds), 1)
    order = np.argsort(np.random.default_rng(_SEED).permutation(len(sizes)))
    steps = np.repeat(placed.offsets[1:][order] - np.cumsum(sizes[order]), sizes[order])
    steps += np.arange(len(steps))
    series = (placed.cdf - means[placed.kinds])[steps]
    # Not by `@`, for which BLAS would wake its threads each time.
    sums = np.array([(series[lag:] * series[: len(series) - lag]).sum() for lag in range(LAGS + 1)])
    return sums[1:] / sums[0] if sums[0] > 0 else None


def _subject(name: str) -> str:
    known = {_ORDER: "the correlations", LATENCY: "the first latencies"}
    plain = name in ("open", "closed")
    return known.get(name, f"the {name} times" if plain else f"the times in '{name}'")


def _in_words(test: _Test) -> str:
    p = p_text(test.p)
    p = f"p {p}" if p.startswith("<") else f"p = {p}"
    if test.name == _ORDER:
        return f"the order of the dwells (a correlation of {test.size:.2f} is left over, {p})"
    way = "short" if test.size > 0 else "long"
    return f"{_subject(test.name)} (too many are {way}, by {abs(test.size):.1%} of all, {p})"


def _kolmogorov_smirnov(record: int, name: str, placed: PitResiduals) -> _Test:
    values = placed.of(name)
    count = len(values)
    if not count:
        return _Test(record, name, 0)
    excess = (np.arange(count) + 0.5) / count - np.sort(values)
    size = float(excess[np.abs(excess).argmax()])
    statistic = abs(size) + 0.5 / count
    if placed.replicate is not None:
        others = len(placed.replicate.of(name))
        p = kolmogorov(statistic * np.sqrt(count * others / (count + others)))
    elif count <= _MOST_FOR_EXACT_KS:
        from scipy.stats import kstwo  # It is slow to import, and every fit comes here.

        p = kstwo.sf(statistic, count)
    else:
        # The correction for a finite sample is that of Vrbik (2018).
        scaled = np.sqrt(count) * statistic
        p = kolmogorov(scaled + 1 / (6 * np.sqrt(count)) + (scaled - 1) / (4 * count))
    return _Test(record, name, count, statistic, float(p), float(np.copysign(statistic, size)))


def _ljung_box(record: int, placed: PitResiduals, correlations: Floats | None) -> _Test:
    count = len(placed.cdf)
    if correlations is None:
        return _Test(record, _ORDER, count)
    statistic = count * (count + 2) * float((correlations**2 / (count - 1 - np.arange(LAGS))).sum())
    if placed.replicate is not None:
        statistic /= 1 + count / len(placed.replicate.cdf)
    size = float(correlations[np.abs(correlations).argmax()])
    return _Test(record, _ORDER, count, statistic, float(chdtrc(LAGS, statistic)), size)
