"""The adjusted likelihood, for each kind of record."""

from dataclasses import replace

import numpy as np
import pytest

import ionchan
from ionchan import DwellLists, Problem
from ionchan.fitting.corrected_likelihood import Adjustment
from ionchan.fitting.fit import FitSettings, fit
from ionchan.fitting.optimiser import Optimiser
from ionchan.likelihood.dwells import observations_of

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

SLOW = {"recorder": {"filter": 3e3, "noise": 0.12}, "dead_time": "80 us", "sampling": "20 us"}
FAST = {"recorder": {"filter": 7e3, "noise": 0.1}, "dead_time": "30 us", "sampling": "10 us"}


@pytest.mark.parametrize(
    ("name", "keys", "lists"),
    [
        ("sampled", {**FAST, "t_crit": "1 ms", "vectors": "chs"}, False),
        ("sampled", {**FAST, "sampling": "none"}, False),
        ("sampled", FAST, True),
        ("sub-conductance", SLOW, False),
        ("three-channels", SLOW, False),
        ("jump", SLOW, False),
    ],
)
def test_it_peaks_at_the_truth_where_the_ordinary_one_does_not(specs, name, keys, lists):
    spec = ionchan.load(specs / f"{name}.toml")
    mechanism, real = spec.mechanism.markov(), observations_of(spec)[0]
    design = real.design.scaled(15_000 / real.dwells)
    conditions = replace(design.conditions, **keys)
    chain = observations_of(Problem(mechanism, spec.records))[0].layout.chain()
    record = replace(design, conditions=conditions).simulated(chain, np.random.default_rng(1))
    if lists:
        record = record.with_data(DwellLists(record.dwells.open_times, record.dwells.closed_times))
    truth = Problem(mechanism, record)
    plain = fit(truth, FitSettings())
    likelihood = Adjustment.of(replace(plain, problem=truth), seed=0).likelihood(truth)
    top = Optimiser.of(likelihood).climb(likelihood.parameters.start).point.loglik
    assert -1e-3 < top - plain.llf < 10 + plain.df_model < plain.llf - truth.loglik()
