import itertools
import json
import math
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import truncation as tr
from truncation import dirichlet

TABLE_1 = json.loads((Path(__file__).parent / "dirichlet.json").read_text())
METHODS = ["auto", "exact", "saddlepoint", "convolution", "lugannani-rice"]


def assert_exact(log_expected, *box):
    result = dirichlet.probability(*box)
    assert result.method == "exact"
    assert result.log_probability == pytest.approx(float(log_expected), abs=1e-6, rel=0)


@pytest.mark.parametrize("row", TABLE_1, ids=lambda row: row["row"])
def test_table_1(row):
    box = row["alpha"], row["lower"], row["upper"]
    assert_exact(math.log(row["exact"]), *box)
    found = {m: dirichlet.probability(*box, method=m).probability for m in METHODS[2:]}
    assert found["convolution"] == pytest.approx(row["convolution"], rel=2e-3)
    assert found["lugannani-rice"] == pytest.approx(row["lugannani_rice"], rel=2e-3)
    suited = "lugannani-rice" if row["row"] in (1, 6, 8, 9) else "convolution"
    assert found["saddlepoint"] == pytest.approx(found[suited])


@pytest.mark.parametrize(
    ("a", "b", "lower", "upper"),
    [
        (2.5, 3.5, 0.2, 0.7),
        (0.5, 0.5, 0, 0.3),
        (1e-3, 1e-4, 0, 1e-200),
        (1e-6, 1e-6, 0.25, 0.5),
        (0.01, 0.01, 1e-12, 1 - 1e-12),
        (0.02, 3000, 0.001, 1),
        (3000, 5000, 0.37, 0.38),
        (3000, 5000, 0, 0.1),  # Below the smallest double.
        (7, 0.3, 0, 0.014),  # Near 1e-14.
        (2, 0.3, 0.4, 0.4 + 1e-14),
        (2, 0.3, 1 - 1e-15, 1),
    ],
)
def test_two_components_against_the_beta_cdf(a, b, lower, upper):
    with mpmath.workdps(80):
        a, b = mpmath.mpf(a), mpmath.mpf(b)

        def cdf(x):
            x = mpmath.mpf(x)
            if x == 1:
                return 1
            series = mpmath.hyp2f1(a + b, 1, a + 1, x, maxterms=10**5)
            return x**a * (1 - x) ** b * series / (a * mpmath.beta(a, b))

        expected = mpmath.log(cdf(upper) - cdf(lower))
    assert_exact(expected, [float(a), float(b)], [lower, 0], [upper, 1])


@pytest.mark.parametrize(
    ("alpha", "lower", "upper"),
    [
        ([0.5, 0.3, 0.8], [0, 0, 0], [0.5, 0.5, 0.5]),
        ([0.02, 0.01, 0.03], [0, 0, 0], [0.5, 0.5, 0.5]),
        ([0.3, 0.05, 0.05], [0.1, 0, 0.2], [0.6, 0.7, 0.9]),
        ([0.4, 2.5, 0.7], [0.3, 0, 0], [0.3 + 1e-9, 0.4, 0.5]),
        ([0.6, 12.5, 9.5], [0.82, 0.05, 0], [1, 0.1, 0.1]),  # Near 1e-14.
        ([1500.5, 2500.5, 1000.5], [0.29, 0.51, 0], [0.31, 0.53, 0.19]),
    ],
)
def test_three_components_against_quadrature(alpha, lower, upper):
    def integrand(x):
        """The density of the first component, times the chance that the others then fit."""
        low = np.clip(max(lower[1], 1 - x - upper[2]) / (1 - x), 0, 1)
        high = np.clip(min(upper[1], 1 - x - lower[2]) / (1 - x), low, 1)
        inside = special.betainc(*alpha[1:], high) - special.betainc(*alpha[1:], low)
        return stats.beta.pdf(x, alpha[0], alpha[1] + alpha[2]) * inside

    corners = [1 - y - z for y in (lower[1], upper[1]) for z in (lower[2], upper[2])]
    ends = np.unique(np.clip([0, 1, *corners], lower[0], upper[0]))
    expected = sum(
        integrate.quad(integrand, low, high, epsabs=0, epsrel=1e-9, limit=200)[0]
        for low, high in itertools.pairwise(ends)
    )
    assert_exact(math.log(expected), alpha, lower, upper)


@pytest.mark.parametrize(
    ("n", "lower", "upper"),
    [
        (3, 0, 1 / 3 + 1e-14),
        (4, 0.25 - 1e-15, 1),
        (10, 0, 0.1028),
        (100, 0, 0.05),
        (100, 0.009, 0.0105),
        (400, 0, 0.0026),  # Below the smallest double.
        (1000, 0, 0.008),
    ],
)
def test_uniform_spacings_against_whitworths_formula(n, lower, upper):
    slack, width = 1 - n * Fraction(lower), Fraction(upper) - Fraction(lower)
    with mpmath.workdps(1000):
        gaps = [slack - k * width for k in range(n + 1) if slack > k * width]
        expected = mpmath.log(
            sum(
                (-1) ** k
                * math.comb(n, k)
                * (mpmath.mpf(gap.numerator) / gap.denominator) ** (n - 1)
                for k, gap in enumerate(gaps)
            )
        )
    assert_exact(expected, [1] * n, lower, upper)


@pytest.mark.parametrize(
    ("alpha", "x"),
    [(np.linspace(0.002, 0.05, 100), 0.6), ([0.001] * 20, 0.5), ([0.01] * 3, 1 - 1e-9)],
)
def test_the_largest_component_where_only_one_can_exceed_x(alpha, x):
    expected = 1 - special.betaincc(alpha, sum(alpha) - np.array(alpha), x).sum()
    assert dirichlet.largest_cdf(alpha, x).probability == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("x", [1e-15, 1e-6, 0.1, 0.2499])
def test_the_smallest_component(x):
    expected = -math.expm1(3 * math.log1p(-4 * x))
    found = dirichlet.smallest_cdf([1] * 4, x).probability
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_the_smallest_component_at_its_ends():
    assert [dirichlet.smallest_cdf([1, 2], x).probability for x in (-1, 0, 0.5, 2)] == [0, 0, 1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_empty_and_whole_boxes(method):
    for lower, upper in [
        (0, 0.05),
        (0, 0.1),
        (0.1, 1),
        (0.2, 0.3),
        ([0.05] * 10, [0.05] + [1] * 9),
    ]:
        assert dirichlet.probability([2] * 10, lower, upper, method=method).probability == 0
    for lower, upper in [(0, 1), (-np.inf, 7)]:
        assert dirichlet.probability([2] * 10, lower, upper, method=method).probability == 1


def test_exact_refuses_what_it_cannot_do_and_auto_says_so():
    box = [1e9] * 3, 0, 0.33334
    with pytest.raises(tr.NumericalError, match="cannot reach"):
        dirichlet.probability(*box, method="exact")
    with pytest.warns(RuntimeWarning, match="saddlepoint approximation"):
        assert dirichlet.probability(*box).method == "saddlepoint"


def test_an_approximation_above_one_is_shown_with_a_warning(cli):
    result = cli(
        "dirichlet", "--alpha", "3,3", "--largest", 0.99, "--method", "saddlepoint", "--json"
    )
    assert json.loads(result.stdout)["probability"] > 1
    assert "more than 1" in result.stderr


def test_the_command(cli):
    def answer(*arguments):
        return json.loads(cli("dirichlet", "--alpha", "1,1,1", *arguments, "--json").stdout)

    assert answer("--upper", "0.4,0.4,0.4") == {
        "probability": pytest.approx(0.04),
        "log_probability": pytest.approx(math.log(0.04)),
        "method": "exact",
        "notices": [],
    }
    assert answer("--lower", "0.5,0.5,0.5")["log_probability"] is None
    assert answer("--smallest", 0.1)["probability"] == pytest.approx(0.51)
    assert answer()["probability"] == 1
    assert "1e-1000" in cli("dirichlet", "--alpha", "1000,1", "--upper", "0.1,1").stdout.replace(
        "1.00000e", "1e"
    )


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--alpha 1,2,3 --lower 0,0", 2, "alpha has length 3, but lower has length 2"),
        ("--alpha 1,2 --upper 0.5", 2, "upper has length 1"),
        ("--alpha 1,0", 2, "Parameter 2 of alpha is 0"),
        ("--alpha 1,inf", 2, "positive and finite"),
        ("--alpha 1", 2, "two or more"),
        ("--alpha 1,x", 2, "not a number"),
        ("--alpha 1,2 --lower 0,nan", 2, "NaN"),
        ("--alpha 1,2 --lower 0,0.6 --upper 1,0.5", 2, "Component 2 has the lower bound 0.6 above"),
        ("--alpha 1,2 --upper 1,1 --largest 0.6", 2, "only one of"),
        ("--alpha 1e9,1e9 --largest 0.50001 --method exact", 1, "cannot reach"),
    ],
)
def test_errors(cli, arguments, status, message):
    result = cli("dirichlet", *arguments.split(), "--json")
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


def test_the_examples(tmp_path, example, capsys):
    for name in ("butler_wood_2004.py", "dirichlet_probabilities.py"):
        example(name, tmp_path / "figures")
    printed = capsys.readouterr().out
    assert all(f"{row['exact']:#.4g}" in printed for row in TABLE_1)
    assert len(list((tmp_path / "figures").glob("figure_?.png"))) == 4
