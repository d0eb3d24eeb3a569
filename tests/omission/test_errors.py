"""The estimate of a curve's error covers its true error, at every refinement, and is not idle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from ionchan import DeadTime, Mechanism, Rate, State
from ionchan.model.chain import lay_out
from ionchan.omission.exact.kernel import ExactKernel
from tests.omission.paths import kernel_of, q_matrix, random_layout, values_of

MEAN = 1e-3


def two_states(**law):
    states = [State("O", "open", **law), State("C", "closed")]
    rates = [Rate("alpha", "O", "C", 1 / MEAN), Rate("beta", "C", "O", 4000.0)]
    return lay_out(Mechanism(states, rates), {}, None).chain()


def assert_covered(found, truth, digits=1e-13):
    """``digits`` is the relative error of the truth itself."""
    values, errors = found
    assert np.all(np.abs(values - truth) <= errors + digits * np.abs(truth))


@pytest.mark.parametrize("refinement", range(5))
@pytest.mark.parametrize("shape", [0.3, 2, 5, 12, 40])
def test_with_a_gamma_law_even_where_the_level_is_far_too_coarse(shape, refinement):
    law, dead_time, width = stats.gamma(shape, scale=MEAN / shape), 3e-4, 4e-5
    kernel = kernel_of(
        two_states(law="gamma", shape=shape), DeadTime(dead_time, 0), refinement=refinement
    )
    times = dead_time + width * (0.5 + np.unique(np.geomspace(1, 150, 40).astype(int)) - 1)
    lower, upper = times - width / 2, times + width / 2
    in_bin = np.where(times < MEAN, law.cdf(upper) - law.cdf(lower), law.sf(lower) - law.sf(upper))
    truths = [law.pdf(times), law.sf(times), in_bin / width]
    for truth, (kind, *more) in zip(
        truths, [["density"], ["survivor"], ["binned", width]], strict=True
    ):
        values, errors = (part[:, 0, 0] for part in values_of(kernel, kind, "open", times, *more))
        assert_covered((values, errors), truth, 1e-12)
        if refinement >= 3 + (shape >= 25) or shape <= 2:
            assert np.all((errors < 1e-7 * truth)[truth > 1e-4 * truth.max()])


def test_the_coarse_levels_of_that_test_really_are_wrong():
    kernel = kernel_of(two_states(law="gamma", shape=40), DeadTime(3e-4, 0), refinement=0)
    times = np.linspace(5e-4, 2e-3, 30)
    values = values_of(kernel, "density", "open", times)[0][:, 0, 0]
    assert np.abs(values - stats.gamma(40, scale=MEAN / 40).pdf(times)).max() > 1


@pytest.mark.parametrize("refinement", [0, 3])
@pytest.mark.parametrize("seed", range(8))
def test_with_the_exact_markov_densities_of_the_first_two_dead_times(seed, refinement):
    """Hawkes, Jalali & Colquhoun (1990), with their convolution as a block of one exponential."""
    layout, dead_time = random_layout(seed, shapes=None, classes=2 + seed % 3)
    chain, time = layout.chain(), max(dead_time.open, dead_time.closed)
    q, kernel = q_matrix(chain), kernel_of(chain, DeadTime(time, time), refinement=refinement)
    same = layout.kind[:, None] == layout.kind
    staying, leaving, past = linalg.expm(q * same * time), q * ~same, np.linspace(0, 2 * time, 15)
    for side in layout.classes:
        ending = (leaving * ~layout.members(side)) @ staying

        # A dwell is over once another class has been entered, and kept for the dead time.
        def reached(u, ending=ending):
            twice = linalg.expm(np.block([[q, ending], [0 * q, q]]) * max(u - time, 0))
            return linalg.expm(q * u) - twice[: len(q), len(q) :]

        truth = np.array([staying @ reached(u) @ leaving for u in past])
        truth = truth[:, layout.gateways(side)][..., layout.exits(side)]
        values, errors = values_of(kernel, "density", side, time + past)
        assert_covered((values, errors + 1e-14 * truth.max()), truth)
        assert errors.max() < 1e-7 * truth.max()


@pytest.mark.parametrize("seed", range(40, 50))
@pytest.mark.parametrize("shapes", [(0.3, 5.9), (0.3, 20)])
def test_with_any_law_against_a_much_finer_level(seed, shapes):
    """It is an estimate and no bound: beside a late kink it can fall short, but not by half."""
    layout, dead_time = random_layout(seed, classes=2 + seed % 3, extras=True, shapes=shapes)
    chain = layout.chain()
    for side in layout.classes:
        times = max(dead_time.open, dead_time.closed) + np.geomspace(1e-6, 5e-3, 50)
        truth, doubt = values_of(kernel_of(chain, dead_time, refinement=7), "density", side, times)
        for refinement in range(ExactKernel.refinements(chain)[0], 6):
            values, errors = values_of(
                kernel_of(chain, dead_time, refinement=refinement), "density", side, times
            )
            assert_covered((values, 2 * errors + doubt), truth, 1e-12)


def test_a_narrow_bin_in_a_slow_tail_loses_nothing_to_cancellation():
    """Survivor functions differ here in their eighth digit."""
    states = [State("O", "open"), State("C", "closed")]
    rates = [Rate("alpha", "O", "C", 1e-3), Rate("beta", "C", "O", 1e3)]
    chain, width = lay_out(Mechanism(states, rates), {}, None).chain(), 2.0**-17
    times = width * np.array([2, 3, 10, 1e3, 1e6])
    kernel = kernel_of(chain, DeadTime(1.5 * width, 0), refinement=0)
    values, errors = (part[:, 0, 0] for part in values_of(kernel, "binned", "open", times, width))
    assert_allclose(values, 1e-3 * np.exp(-1e-3 * times), rtol=1e-10)
    assert np.all(errors < 1e-9 * values)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_bins_tile_the_survivor_function_across_every_kink(seed, first):
    layout, _ = random_layout(seed, classes=2 + seed % 2, start="S0", shapes=(0.4, 5))
    width = 2e-5
    kernel = kernel_of(layout.chain(), DeadTime(1.5 * width, 1.5 * width))
    times = width * np.arange(0 if first else 2, 60)
    for side in layout.classes:
        means = values_of(kernel, "binned", side, times, width, first=first)[0]
        edges = np.append(times, times[-1] + width) - width / 2
        beyond = values_of(kernel, "survivor", side, np.maximum(edges, 0), first=first)[0]
        assert_allclose(means * width, -np.diff(beyond, axis=0), atol=1e-9)
