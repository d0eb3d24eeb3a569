"""`init` on macroscopic currents, and the protocols that their files hold."""

import warnings

import numpy as np
import pytest
from pytest import approx

import ionchan
from ionchan import Current, Problem, Trace
from ionchan.fitting.guesses.currents import is_macroscopic
from ionchan.traces.reading import with_command
from tests.fitting.test_currents import TWO, near, quietly
from tests.traces import writers
from tests.traces.spoilt import drawn_faults, spoilt

PULSE = [
    {"duration": duration, "concentrations": {"a": dose}}
    for duration, dose in [("4 ms", 0), ("16 ms", "1 mM"), ("10 ms", 0)]
]


def episodic(path, kind=2):
    """Three sweeps, held at −80 mV, of a step that rises and grows, and then a ramp."""
    fields = [
        (1346, "8s", b"mV      "), (1394, "f", -80), (2296, "h", 1), (2300, "h", 1),
        (2308, "2h", 1, kind), (2348, "2f", -20, 50), (2428, "f", 10), (2508, "2i", 100, 200),
        (2588, "i", 20),
    ]  # fmt: skip
    path.write_bytes(writers.abf([np.zeros((640, 2))] * 3, fields=fields))
    return with_command(ionchan.read_trace(path), path, None)


def test_the_epochs_of_an_abf_file_give_its_voltage(tmp_path):
    third = 1e3 * episodic(tmp_path / "a.abf").voltage[1280:]
    expected = np.r_[[-80] * 10, [0] * 140, np.linspace(0, 50, 200), [-80] * 290]
    assert third == approx(expected, abs=1e-4)
    with pytest.raises(ionchan.InputError, match="trains"):
        episodic(tmp_path / "b.abf", kind=3)


def test_a_real_abf_file_has_the_command_that_pyabf_gives(traces):
    theirs = pytest.importorskip("pyabf").ABF(path := traces / "DM1_0001.abf")
    current = Current(path, voltage="file", sweeps="4")
    theirs.setSweep(3)
    assert 1e3 * current._trace.voltage == approx(theirs.sweepC, abs=1e-4)


def test_a_real_heka_file_commands_the_voltage_that_it_recorded(traces):
    recorded = ionchan.read_trace(path := traces / "patchmaster.dat", series=1)
    commanded = with_command(recorded, path, 1).voltage
    assert np.quantile(np.abs(commanded - recorded.voltage), 0.98) < 1e-3
    assert np.flatnonzero(np.diff(commanded[:7900])).tolist() == [199, 7699]


def test_init_finds_a_pulse_and_its_spec_fits(tmp_path):
    current = Current(protocol=PULSE, voltage=-0.06, channels=500, background="2 pA", sampling=1e-4)
    np.save(tmp_path / "a.npy", Problem(TWO, current).simulate_current(8, seed=0).sweeps)
    with pytest.warns(ionchan.IonchanWarning, match="times of the pulse"):
        first = ionchan.init(tmp_path / "a.npy", tmp_path / "a.toml", sampling=1e-4, template="c+o")
    durations = [step.get("duration", 0) for step in first.currents[0].protocol]
    assert durations == approx([4e-3, 16e-3, 0], abs=1.1e-4)
    assert near(quietly(first), {"O_C": 500})


def test_init_recognises_the_herg_current(traces, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        (current,) = ionchan.init(traces / "herg-sine.csv", tmp_path / "a.toml").currents
    assert current.reversal == approx(-0.088, abs=0.005) and len(current.exclude) == 8


def test_single_channels_are_not_taken_for_a_macroscopic_current():
    patches = (spoilt(drawn_faults(seed), seed) for seed in range(10, 20))
    assert not any(is_macroscopic(Trace(patch.current, 2e-5)) for patch in patches)
