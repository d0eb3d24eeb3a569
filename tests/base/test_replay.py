import numpy as np
import pytest

from ionchan.base.replay import steps
from ionchan.base.replay.scripts import Scripts
from ionchan.base.routines import long_routine, routine, zeros


@routine
def count_above(numbers, limit):
    count = 0
    for number in numbers:
        count += number > limit
    return count


@long_routine
def accumulate(fields, factor, negate):
    source, target = fields
    if source[0] < 0:
        raise ValueError("negative")
    for n in range(len(source)):
        target[n] += -factor * source[n] if negate else factor * source[n]


class Doubled:
    """x ± 2x, by whether more than one x is above 10. Its cube ``root`` is taken by numpy."""

    def __init__(self, size):
        self.x, self.scripts, self.recorded = np.ones(size), Scripts({}), 0

    def __call__(self, *first):
        self.x[: len(first)] = first
        return self.scripts.perform(self.compute)[: len(first)].tolist()

    def compute(self):
        self.recorded += 1
        total = zeros(self.x.shape)
        accumulate((self.x, total), 2.0, count_above(self.x, 10.0) > 1)
        total = steps.add(total, self.x)
        return steps.copy(steps.computed(lambda: np.cbrt(total)) if self.root else total)

    root = False


@pytest.mark.parametrize("size", [2, 100_000])
def test_each_decision_has_its_own_script_which_is_recorded_once(size):
    doubled = Doubled(size)
    for n in range(5):
        assert doubled(n, 2) == [3 * n, 6]
        assert doubled(20 + n, 30) == [-20 - n, -30]
    assert doubled.recorded == 2


def test_a_step_of_python_is_taken_again_between_compiled_ones():
    doubled = Doubled(2)
    doubled.root = True
    for _ in range(4):
        assert doubled(9, 0) + doubled(0, 1 / 3) == pytest.approx([3, 0, 0, 1])
    assert doubled.recorded == 1


def test_an_error_in_machine_code_is_raised_as_in_a_plain_run():
    doubled = Doubled(2)
    for _ in range(5):
        doubled(1)
    with pytest.raises(ValueError, match="negative"):
        doubled(-1)
    assert doubled(2) == [6]


def test_a_computation_that_is_too_large_to_keep_is_run_plainly(monkeypatch):
    monkeypatch.setattr(steps, "_MOST_BYTES", 10_000)
    doubled = Doubled(1000)
    assert [doubled(n) for n in range(3)] == [[0], [3], [6]]
    assert doubled.recorded == 3
