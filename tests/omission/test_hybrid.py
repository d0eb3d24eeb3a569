from dataclasses import replace

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import ionchan
import truncation as tr
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.numerics.tape import Tape
from ionchan.omission.hybrid import HybridKernel, fallback_note, rule_shares

pytestmark = [
    pytest.mark.filterwarnings("error::ionchan.IonchanWarning"),
    pytest.mark.filterwarnings("ignore:the .* method is approximate"),
    pytest.mark.filterwarnings("ignore:.*the mechanism does not account"),
    pytest.mark.filterwarnings("ignore:.*(records do not agree|modes)"),
]

HYBRID = {"method": "hybrid"}
SPECS = [
    "achr-diamond", "ch82", "gamma-mild", "gamma-peaked", "gamma-singular", "glycine-flip",
    "glycine-semi-markov", "irreversible-cycle", "mixed-laws",
]  # fmt: skip


def two_states(dead_time, shapes=(2.5, 0.5), rates=(1250, 4000), law="gamma", **conditions):
    kinds = ("open", "closed")
    states = [State(n, k, law=law, shape=s) for n, k, s in zip("OC", kinds, shapes, strict=True)]
    steps = [Rate("alpha", "O", "C", rates[0]), Rate("beta", "C", "O", rates[1])]
    return Problem(Mechanism(states, steps), [Record(dead_time=dead_time, **conditions)])


def with_dwells(problem, count):
    return replace(problem, records=[problem.records[0].with_data(problem.simulate(count, seed=3))])


@pytest.mark.parametrize("rate", [1250, 1e4, 1.02e4, 2e4], ids=lambda rate: f"{rate:g}")
def test_on_the_real_axis_the_detected_part_is_eq_22(rate):
    """At a rate of 1e4 the saddlepoint is at zero, where the formula is 0 / 0."""
    theta = np.array([-1e6, -2e4, -100, 0, 1, 0.9 * rate])
    with np.errstate(all="ignore"):
        kernel = HybridKernel(
            *conditions_of(two_states(1e-4, rates=(rate, 4000)), 1), 0, Tape(False)
        )
        parts, s = kernel.parts["open"], -theta[:, None] + 0j
        found = parts.detected(s, parts.whole(s)).value[0]
    law = tr.gamma(2.5, 2.5 * rate)
    cgf = tr.Truncated(law, 1e-4, method="lugannani-rice").cgf(theta)[0]
    assert_allclose(found, (1 - tr.cdf(law, 1e-4)) * np.exp(cgf - theta * 1e-4), rtol=1e-6)


def test_with_nothing_missed_the_density_is_the_inverse_of_that_formula():
    def detected(s):
        saddle = 2.5 - 2.5 / 8
        square = 2 * (2.5 * mpmath.log((2.5 / 8 + saddle) / (2.5 / 8 + s)) + s - saddle)
        w, u = 1j * mpmath.sqrt(-square), (s - saddle) / mpmath.sqrt(2.5)
        w = mpmath.sign(u) * abs(w) if mpmath.im(s) == 0 else w
        mills = mpmath.sqrt(mpmath.pi / 2) * mpmath.exp(w**2 / 2) * mpmath.erfc(w / mpmath.sqrt(2))
        return mills - 1 / w + 1 / u

    excess = np.array([0.01, 3])
    expected = [float(mpmath.re(mpmath.invertlaplace(detected, t) / detected(0))) for t in excess]
    problem = two_states({"open": 1e-4, "closed": 0})
    assert_allclose(1e-4 * problem.density("open", 1e-4 * (1 + excess), **HYBRID), expected, 1e-6)


@pytest.mark.parametrize("side", ["open", "closed"])
@pytest.mark.parametrize("name", SPECS)
def test_densities_have_mass_one_and_misplace_under_two_per_cent(specs, name, side):
    problem = ionchan.load(specs / f"{name}.toml")
    dead_time = last = getattr(problem.records[0].dead_time, side)
    while problem.survivor(side, last) > 1e-5:
        last *= 1.3
    excess = np.geomspace(1e-5 * dead_time, last - dead_time, 601)
    found, exact = (
        problem.density(side, dead_time + excess, method=m) for m in ("hybrid", "exact")
    )
    assert integrate.simpson(found * excess, x=np.log(excess)) == pytest.approx(1, abs=1e-4)
    assert 0 < integrate.simpson(abs(found - exact) * excess, x=np.log(excess)) / 2 < 0.02
    assert problem.density(side, dead_time, **HYBRID) == pytest.approx(found[0], rel=0.01)


def test_only_the_entry_that_the_rule_gets_wrong_falls_back(specs):
    problem = ionchan.load(specs / "ch82.toml")
    assert rule_shares(problem).tolist() == [1, 1, 1, 1, 1, 0, 1, 1]
    assert "1 of its 8 truncations" in fallback_note(problem)


@pytest.mark.parametrize("case", ["handing over", "at the mean", "sampled", "several states"])
def test_the_score_is_the_slope_of_the_likelihood(specs, case):
    problem = {
        "handing over": two_states(1e-4, (2.5, 0.3), t_crit=1e-3),
        "at the mean": two_states({"open": 0, "closed": 1e-4}, (1, 2), (1250, 1e4)),
        "sampled": two_states(1e-4, sampling=2e-5),
        "several states": ionchan.load(specs / "mixed-laws.toml"),
    }[case]
    if case == "handing over":
        assert 0 < rule_shares(problem)[1] < 1
    problem = with_dwells(problem, 500)
    score, values = problem.score(**HYBRID), problem.mechanism.values
    for name, slope in score.items():
        up, down = (problem.loglik({name: values[name] * (1 + h)}, **HYBRID) for h in (1e-4, -1e-4))
        assert slope * values[name] == pytest.approx((up - down) / 2e-4, abs=1e-3)


@pytest.mark.parametrize("sampling", ["none", 1e-5])
def test_a_fit_of_mixed_time_scales_is_within_a_tenth_of_the_exact_one(specs, sampling):
    problem = ionchan.load(specs.parents[1] / "benchmarks/study.toml")
    problem = with_dwells(
        replace(problem, records=[replace(problem.records[0], sampling=sampling)]), 20_000
    )
    exact, result = (problem.fit(starts=1, method=method) for method in ("exact", "hybrid"))
    assert result.converged
    assert_allclose(result.params, exact.params, rtol=0.1)


def test_the_glycine_fit_converges(real_spec):
    problem = ionchan.load(real_spec("glycine-flip.toml")).fit(starts=1)
    result = problem.problem.fit(starts=1, **HYBRID)
    assert result.converged
    assert_allclose(result.params, problem.params, rtol=0.25)


@pytest.mark.parametrize("method", ["hybrid", "saddlepoint"])
def test_what_an_approximation_cannot_treat_is_refused(method):
    with pytest.raises(ionchan.InputError, match="cannot treat the weibull law"):
        two_states(1e-4, law="weibull").density("open", 1e-3, method=method)
    markov = two_states(1e-4, (None, None), law="exponential", channels=2)
    with pytest.raises(ionchan.InputError, match="several channels"):
        markov.density("closed", 1e-3, method=method)
