"""How often a default fit returns the wrong one of the fast and slow solutions."""

import numpy as np
import pytest

import ionchan
from benchmarks.fast_solution import CASES, fitted, is_out

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


@pytest.mark.parametrize("name", CASES)
def test_at_most_one_fit_in_40_is_more_than_twofold_out(name):
    truth, dwells = CASES[name]
    fits = (fitted(truth, dwells, seed, "true" in name) for seed in range(40))
    assert sum(is_out(fit, truth) for fit in fits) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_the_default_glycine_fit_is_the_published_one(real_spec, seed):
    problem, rng = ionchan.load(real_spec("glycine-flip.toml")), np.random.default_rng(seed)
    values = problem.mechanism.values
    poor = {name: values[name] * 3 ** rng.uniform(-1, 1) for name in problem.mechanism.free}
    result = problem.fit(start_from=poor if seed else None)
    assert result.llf == pytest.approx(264548.526, abs=0.01)
