import numpy as np
import pytest

from ionchan import DwellLists, Intervals, Problem, Record
from ionchan.likelihood.joint import observations_of
from tests.likelihood.simulating import mechanism

TWO = mechanism({"O C": 1000, "C O": 2000})
TIMES = np.random.default_rng(0).uniform(1e-3, 2e-3, 40)
BROKEN = Intervals(TIMES, np.arange(40) % 2 == 0, segment=np.arange(40) // 30)
SWEEPS = Intervals([0.1, 0.2, 0.5], [0, 1, 0], segment=[0, 0, 1])
RECORDS = {
    "(True, [29, 9])": Record(BROKEN, dead_time=0, t_crit=1.5e-3),
    "(False, [30, 10])": Record(DwellLists(TIMES[:30], TIMES[30:]), dead_time=0),
    "(True, [3.000000e-01, 5.000000e-01])": Record(SWEEPS, dead_time=0, start="C", sampling="none"),
}


def observed(record):
    return observations_of(Problem(TWO, record))[0]


@pytest.mark.parametrize("identity", RECORDS)
def test_a_twin_has_the_identity_of_its_record(identity):
    observation = observed(RECORDS[identity])
    twin = observation.replicate(observation.layout.chain(), np.random.default_rng(0))
    assert observation.design.identity() == twin.design.identity() == identity


@pytest.mark.parametrize(
    "factor, expected",
    [(0.5, [[19], [15, 5], [0.3, 0.5]]), (2, [[29, 9] * 2, [60, 20], [0.3, 0.5] * 2])],
)
def test_a_design_can_be_scaled(factor, expected):
    for record, sizes in zip(RECORDS.values(), expected, strict=True):
        assert observed(record).design.scaled(factor).sizes == pytest.approx(sizes)
