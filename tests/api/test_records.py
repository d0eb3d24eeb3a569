import json

import numpy as np
import pytest

import ionchan

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


@pytest.fixture
def dwells():
    """Openings of mean 1 ms, and closings of 0.2 ms (70%) or 20 ms."""
    rng = np.random.default_rng(0)
    closed = rng.exponential(rng.choice([2e-4, 2e-2], 4000, p=[0.7, 0.3]))
    duration = np.column_stack([rng.exponential(1e-3, 4000), closed]).ravel()
    return ionchan.Intervals(duration, np.tile([True, False], 4000))


@pytest.mark.parametrize("name", ["describe", "mixture"])
def test_a_call_gives_what_its_command_prints(cli, dwells, tmp_path, name):
    ionchan.write(dwells, path := tmp_path / "dwells.csv")
    found, line = getattr(ionchan, name)(path, "20 us"), [name, path, "--dead-time", "20us"]
    assert json.loads(json.dumps(found.as_json())) == json.loads(cli(*line, "--json").stdout)
    assert cli(*line).stdout == f"{found}\n" and found.figure().axes


def test_a_description_counts_the_dwells_in_memory(dwells):
    found = ionchan.describe(dwells, 0, t_crit="2 ms").as_json()
    assert found["intervals"] == 8000 and found["t_crit"] == 0.002
    assert found["groups"] == 1 + (dwells.duration[1:-1:2] > 0.002).sum()


def test_a_mixture_finds_the_components(dwells):
    found = ionchan.mixture(dwells, 0, max_components=2)
    closed = found.components.loc["closed"]
    assert (abs(closed["time_constant"] - [2e-4, 2e-2]) < 4 * closed["time_constant_se"]).all()
    assert found.t_crit["t_crit"].between(2e-4, 2e-2).all() and len(found.t_crit) == 3


@pytest.mark.parametrize("call", [ionchan.describe, ionchan.mixture])
@pytest.mark.parametrize(("data", "options"), [(3, {}), (None, {"time_unit": "ms"})])
def test_bad_arguments_are_refused(dwells, call, data, options):
    with pytest.raises(ionchan.InputError):
        call(data or dwells, 0, **options)
