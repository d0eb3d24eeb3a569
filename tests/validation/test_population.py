"""Coverage, false differences and power of `population`, over many simulated studies."""

import pytest

import ionchan
from benchmarks.population import CASES, outcomes


@pytest.mark.parametrize("case", [case for case in CASES if case != "twofold"])
def test_intervals_cover_and_differences_are_seldom_false(case):
    table, warned = outcomes(case, studies := 20 if case == "recorder" else 50)
    assert table["covered"].mean() >= 0.9 and table["covered"].min() >= 0.85
    assert table["p < 0.05"].mean() <= 0.08
    assert warned["outlier"] + warned["misfit"] + warned["another-maximum"] <= 0.15 * studies


def test_a_twofold_change_is_found():
    table, _ = outcomes("twofold", 50)
    assert table.loc["alpha", "Holm p < 0.05"] >= 0.9


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_the_glycine_records_are_four_patches(real_spec):
    found = ionchan.population(spec := real_spec("glycine-flip.toml"))
    assert len(found.checks) == 4 and "not-converged" not in {w.code for w in found.warnings}
    pooled, own = ionchan.load(spec).fit(starts=1), found.cohorts.loc["all"]
    assert "records-disagree" in {w.code for w in pooled.warnings}
    ec50, wide = pooled.derived().loc["EC50 of glycine"], own.loc["EC50 of glycine"]
    assert wide["lower"] < ec50["lower"] < ec50["upper"] < wide["upper"]
