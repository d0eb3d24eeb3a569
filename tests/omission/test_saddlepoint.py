import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import ionchan
import truncation as tr
from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.experiment.experiment import conditions_of
from ionchan.numerics.tape import Tape
from ionchan.omission.kernel import Reach
from ionchan.omission.saddlepoint.density import SaddlepointKernel
from ionchan.omission.saddlepoint.split import SojournMgf, Split

SADDLEPOINT = {"method": "saddlepoint"}
RULE = {"method": "rule-of-thumb", "warn": False}
SIDES = ("open", "closed")
SPECS = [
    "achr-diamond", "ch82", "gamma-mild", "gamma-peaked", "gamma-singular", "glycine-flip",
    "glycine-semi-markov", "irreversible-cycle", "mixed-laws",
]  # fmt: skip

# The closed states of CH82 at 100 nM: rates among A2R, AR and R, and from them to AR* and A2R*.
WITHIN = np.array([[-19000, 4000, 0], [50, -2065, 2000], [0, 10, -10.0]])
EXITS = np.array([[0, 15000], [15, 0], [0, 0.0]])


class OwnGamma(ionchan.Law):
    name = "gamma_for_the_saddlepoint_tests"

    def log_transform(self, x, shape):
        return -shape * np.log(1 + x / shape)

    def edge(self, shape):
        return shape

    def sample(self, rng, shape, size):
        return rng.gamma(shape, 1 / shape, size)


def two_states(dead_time, shapes=(2.5, 0.5), law="gamma", rates=(1250, 4000)):
    states = [State(n, k, law=law, shape=s) for n, k, s in zip("OC", SIDES, shapes, strict=True)]
    steps = [Rate("alpha", "O", "C", value=rates[0]), Rate("beta", "C", "O", value=rates[1])]
    return Problem(Mechanism(states, steps), [Record(dead_time=dead_time)])


def with_dwells(problem, count, **changes):
    record = replace(problem.records[0], **changes).with_data(problem.simulate(count, seed=3))
    return replace(problem, records=[record])


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """As in `refine`, which some of these tests go around."""
    with np.errstate(all="ignore"):
        yield


def test_the_sojourn_mgf_and_its_edge_are_those_of_the_rate_matrix(specs):
    mgf = SojournMgf(conditions_of(ionchan.load(specs / "ch82.toml"), 1)[0], "closed")
    assert_allclose(mgf.edges, -linalg.eigvals(WITHIN).real.max(), rtol=1e-9)
    for theta in (-1e6, -30.0, 0.2):
        inverse = linalg.inv(-WITHIN - theta * np.eye(3))
        powers = [special.factorial(n) * np.linalg.matrix_power(inverse, n + 1) for n in range(7)]
        assert_allclose(mgf(np.array([theta]), 6)[:, 0], (powers @ EXITS)[:, :2], rtol=1e-9)


def test_an_entry_beyond_the_rule_of_thumb_is_split_by_quadrature(specs):
    parts = Split(conditions_of(ionchan.load(specs / "ch82.toml"), 1)[0], "closed", 1e-4)
    assert parts.share.tolist() == [[1, 0], [1, 1]]
    for theta in (-1e8, -3e4, -1.0, 0.0, 5e3):
        shifted = WITHIN + theta * np.eye(3)
        below = linalg.solve(shifted, linalg.expm(shifted * 1e-4) @ EXITS - EXITS)
        assert_allclose(parts.undetected(np.array([theta]))[0, 0, 0, 1], below[0, 1], rtol=1e-9)
        if theta <= 0:
            second = linalg.expm(WITHIN * 1e-4) @ np.linalg.matrix_power(-shifted, -3) @ EXITS
            found = parts.detected(np.array([theta]), parts.nonzero)
            assert_allclose(found[2, 0, 0, 1], 2 * second[0, 1], rtol=1e-8)


class ApparentOpening:
    """The paper's section 1.2.2 for two gamma states, from the scalar layer alone."""

    strip, support = (-np.inf, 700.0), (1e-4, np.inf)
    opening, closing = tr.gamma(2.5, 2.5 * 1250), tr.gamma(0.5, 0.5 * 4000)

    def cgf(self, theta):
        missed = tr.cdf(self.closing, 1.5e-4)
        loop = tr.Truncated(self.closing, upper=1.5e-4, **RULE).cgf(theta) + self.opening.cgf(theta)
        repeats = 1 / (np.exp(-loop[0]) / missed - 1)
        return tr.Truncated(self.opening, 1e-4, **RULE).cgf(theta) + np.array(
            [
                np.log((1 + repeats) * (1 - missed)),
                repeats * loop[1],
                repeats * (loop[2] + (1 + repeats) * loop[1] ** 2),
            ]
        )


def test_two_states_follow_the_formulas_of_the_paper():
    theta = np.array([-1e7, -1e5, -1e4, -2e3, -300, 150, 400])
    cgf, times, variance = ApparentOpening().cgf(theta)
    plain = np.exp(cgf - theta * times) / np.sqrt(2 * np.pi * variance)
    found = two_states({"open": 1e-4, "closed": 1.5e-4}).density("open", times, **SADDLEPOINT)
    assert_allclose(found / plain, (found / plain)[0], rtol=1e-4)


@pytest.mark.parametrize("shape", [0.1, 1, 7, 150])
def test_with_no_dead_time_a_gamma_law_is_inverted_exactly(shape):
    problem, law = two_states(0, (shape, 1)), stats.gamma(shape, scale=1 / (1250 * shape))
    times = law.ppf([1e-6, 0.01, 0.5, 0.6, 0.99, 1 - 1e-12])
    assert_allclose(problem.density("open", times, **SADDLEPOINT), law.pdf(times), rtol=1e-3)
    assert_allclose(problem.survivor("open", times, **SADDLEPOINT), law.sf(times), rtol=1e-3)


def test_so_is_an_inverse_gaussian_law():
    problem = two_states(0, (3, 1), "inverse_gaussian")
    law, times = stats.invgauss(1 / 3, scale=3 / 1250), np.geomspace(2e-5, 2e-2, 20)
    assert_allclose(problem.density("open", times, **SADDLEPOINT), law.pdf(times), rtol=1e-3)


def test_the_density_at_a_time_of_zero():
    assert_allclose(two_states(0, (1, 3)).density("open", 0, **SADDLEPOINT), 1250, rtol=1e-3)
    assert two_states(0, (1, 3)).density("closed", 0, **SADDLEPOINT) == 0
    with pytest.raises(ionchan.ComputationError, match="unbounded"):
        two_states(0).density("closed", 0, **SADDLEPOINT)


@pytest.mark.parametrize("zero", SIDES)
@pytest.mark.parametrize("name", ["gamma-peaked", "achr-diamond"])
def test_a_dead_time_of_zero_is_the_limit_of_short_ones(specs, name, zero):
    problem, times = ionchan.load(specs / f"{name}.toml"), np.geomspace(1.1e-4, 3e-3, 12)

    def densities(short):
        dead_time = {"open": 1e-4, "closed": 1e-4, zero: short}
        changed = replace(problem, records=[replace(problem.records[0], dead_time=dead_time)])
        return [changed.density(side, times, **SADDLEPOINT) for side in SIDES]

    assert_allclose(densities(0), densities(1e-13), rtol=5e-3)


def test_the_open_times_of_ch82_are_within_35_percent(cli, specs):
    times = np.geomspace(3e-4, 3e-2, 200)
    arguments = "--class", "open", "--times", ",".join(map(str, times)), "--method", "saddlepoint"
    output = json.loads(cli("density", specs / "ch82.toml", *arguments, "--json").stdout)
    assert output["method"] == "saddlepoint"
    exact = ionchan.load(specs / "ch82.toml").density("open", times)
    assert_allclose(output["density"], exact, rtol=0.35)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", SPECS)
def test_every_entry_has_its_mass_and_the_survivor_is_the_integral(specs, name, side):
    chain, dead_time = conditions_of(ionchan.load(specs / f"{name}.toml"), 1)
    kernel = SaddlepointKernel(chain, dead_time, 0, Tape(False))
    excess = np.geomspace(1e-11, 1e3, 30_001)
    times = getattr(dead_time, side) + excess
    reach = Reach.of(times, side, dead_time)
    sample = kernel.density(side, reach).at(times)
    terms = sample.matrices * (np.exp(sample.log_scale) * excess)[:, None, None]
    assert_allclose(
        integrate.simpson(terms, x=np.log(excess), axis=0), kernel.mass[side].value, 2e-3
    )
    tail = kernel.survivor(side, reach).at(times[[18_000]])
    beyond = integrate.simpson(terms[18_000:], x=np.log(excess[18_000:]), axis=0)
    assert_allclose(tail.matrices[0] * np.exp(tail.log_scale), beyond, rtol=2e-3)
    other = kernel.detected["closed" if side == "open" else "open"].value
    assert_allclose(kernel.mass[side].value @ other, kernel.detected[side].value, rtol=1e-9)


def test_a_dwell_may_equal_the_dead_time_or_be_very_long():
    problem = two_states(1e-4)
    at = problem.density("open", 1e-4 * np.array([1 - 5e-7, 1, 1 + 1e-5]), **SADDLEPOINT)
    assert at[0] == at[1] == pytest.approx(at[2], rel=0.01)
    assert at[1] == pytest.approx(problem.density("open", 1e-4), rel=0.3)
    problem, times = two_states(0), np.array([1e-4, 1e-3, 5.0])
    lists = ionchan.DwellLists(times, times)
    problem = replace(problem, records=[problem.records[0].with_data(lists)])
    laws = stats.gamma([[2.5], [0.5]], scale=[[1 / (2.5 * 1250)], [1 / (0.5 * 4000)]])
    assert problem.loglik(**SADDLEPOINT) == pytest.approx(laws.logpdf(times).sum(), abs=0.01)


@pytest.mark.parametrize("closed", [0, 3e-5])
def test_the_mgf_of_a_nearly_regular_law_may_overflow(closed):
    problem, times = two_states({"open": 3e-5, "closed": closed}, (130, 120)), [6e-4, 8e-4, 1e-3]
    law = stats.gamma(130, scale=1 / (1250 * 130))
    assert_allclose(problem.density("open", times, **SADDLEPOINT), law.pdf(times), rtol=1e-3)


def test_a_users_law_gives_the_same_as_the_built_in_one():
    times = np.geomspace(1e-4, 1e-2, 9)
    for side in SIDES:
        own, usual = (two_states(1e-4, law=law) for law in (OwnGamma, "gamma"))
        found = own.density(side, times, **SADDLEPOINT)
        assert_allclose(found, usual.density(side, times, **SADDLEPOINT), rtol=1e-6)


@pytest.mark.parametrize("vectors", ["chs", "equilibrium"])
def test_with_two_states_the_likelihood_is_a_product_of_densities(vectors):
    problem = with_dwells(two_states(1e-4), 400, t_crit=1e-3, vectors=vectors)
    groups = problem.records[0].dwells
    expected = np.log(problem.density("open", groups.open_times, **SADDLEPOINT)).sum()
    expected += np.log(problem.density("closed", groups.closed_times, **SADDLEPOINT)).sum()
    if vectors == "chs":
        expected += len(groups) * np.log(problem.survivor("closed", 1e-3, **SADDLEPOINT))
    assert problem.loglik(**SADDLEPOINT) == pytest.approx(expected, abs=1e-6)


def test_the_likelihood_is_smooth_where_the_rule_of_thumb_hands_over(specs):
    problem = ionchan.load(specs / "mixed-laws.toml")
    dwells = ionchan.Intervals(np.geomspace(1e-4, 1e-2, 1000), np.arange(1000) % 2 == 0)
    problem = replace(problem, records=[problem.records[0].with_data(dwells)])
    assert 0 < Split(conditions_of(problem, 1)[0], "closed", 8e-5).share[0, 0] < 1
    rates = 5000 * np.exp(1e-4 * np.arange(12))
    values = [problem.loglik({"c1_o1": rate}, **SADDLEPOINT) for rate in rates]
    curvature = np.diff(values, 2)
    assert_allclose(curvature, curvature.mean(), rtol=0.1)


def test_it_fits_the_two_state_gamma_channel(specs):
    problem = with_dwells(ionchan.load(specs / "gamma-mild.toml"), 4000)
    with pytest.warns(ionchan.IonchanWarning, match="is approximate"):
        exact, result = (
            problem.fit(starts=1),
            problem.with_values({"alpha": 2500}).fit(starts=1, **SADDLEPOINT),
        )
    assert (result.converged, result.method) == (True, "saddlepoint")
    assert (abs(result.params - exact.params) < exact.bse).all()
    assert (result.bse > 0).all()
    assert result.exact_llf == pytest.approx(result.problem.loglik())


def test_it_fits_a_multistate_channel():
    states = [State("O", "open", law="gamma", shape=2), State("A", "closed"), State("B", "closed")]
    steps = [("O", "A", 1000), ("A", "O", 2000), ("A", "B", 1000), ("B", "A", 1500)]
    mechanism = Mechanism(states, [Rate(a + b, a, b, value=value) for a, b, value in steps])
    problem = with_dwells(Problem(mechanism, [Record(dead_time=5e-5)]), 3000)
    problem = problem.with_values({"BA": 1500}, fixed=True)
    with pytest.warns(ionchan.IonchanWarning, match="is approximate"):
        exact, result = (
            problem.fit(starts=1),
            problem.with_values({"AO": 4000}).fit(starts=1, **SADDLEPOINT),
        )
    assert result.converged
    assert result.bse[["OA", "AO", "AB", "O.shape"]].notna().all()
    assert_allclose(result.params, exact.params, rtol=0.35)


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("ch82", -76.67),
        ("achr-diamond", 539.98),
        ("glycine-flip", -851.67),
        ("glycine-semi-markov", -903.44),
    ],
)
def test_the_gap_from_the_exact_likelihood_of_real_recordings_is_as_released(real_spec, name, gap):
    problem = ionchan.load(real_spec(f"{name}.toml"))
    assert problem.loglik(**SADDLEPOINT) - problem.loglik() == pytest.approx(gap, abs=0.05)


def test_a_channel_that_is_never_seen_is_an_error():
    with pytest.raises(ionchan.ComputationError, match="Check the units"):
        two_states(1e-3, (1, 1), rates=(1e6, 1e6)).density("open", 2e-3, **SADDLEPOINT)


def test_a_sampled_dwell_has_the_mean_density_over_its_sample():
    problem, times = two_states(1e-4), 2e-5 * np.array([5, 6, 30, 200])
    record = Record(ionchan.DwellLists(times, times), dead_time=1e-4, sampling=2e-5)
    acting, nodes = two_states(9e-5), times[:, None] + np.linspace(-1e-5, 1e-5, 201)
    means = [integrate.simpson(acting.density(side, nodes, **SADDLEPOINT)) / 200 for side in SIDES]
    found = replace(problem, records=[record]).loglik(**SADDLEPOINT)
    assert found == pytest.approx(np.log(means).sum(), abs=0.01)
