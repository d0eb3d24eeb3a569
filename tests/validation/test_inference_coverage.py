"""The bias and coverage of fits, over many simulated experiments."""

import numpy as np

import ionchan


def test_exact_intervals_cover_and_the_wrong_models_are_biased(specs):
    problem = ionchan.load(specs / "gamma-mild.toml")
    table = problem.study(200, 2000, ways=["exact", "markov", "ignored"]).table
    assert not table["failed"].any()
    exact = table.xs("exact")
    assert (exact["bias"].abs() < 4 * exact["bias_se"]).all()
    assert (exact["coverage"] >= 0.9).all()
    assert list(table.xs("markov").index) == ["alpha", "beta"]
    assert table.loc[("markov", "beta"), "coverage"] < 0.1
    # A fitted gamma law has the dwells' mean, so ignoring omission finds the apparent means.
    ignored, means = (
        table.xs("ignored").iloc[:2],
        problem.predict().moments.xs("apparent")["mean_s"],
    )
    assert (np.abs(ignored["mean"] - 1 / means.to_numpy()) < 4 * ignored["bias_se"]).all()
