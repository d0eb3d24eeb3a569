"""A slow and a fast two-state Markov channel that show the same mean open and closed times.

    python examples/two_state_trap.py [FIGURE.png]

Correcting the two means for missed events has two solutions, and cannot choose between them. The
full likelihood also uses the shapes of the distributions, and can.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

from ionchan import Mechanism, Problem, Rate, Record, State
from ionchan.plots.axes import log_time_axis, new_figure
from ionchan.plots.export import save_figure

DEAD_TIME = 200e-6
APPARENT_MEANS = np.array([0.6e-3, 2e-3])
DWELLS = 10_000


def channel(means, data=None):
    """The channel with these true mean open and closed times."""
    states = [State("O", "open"), State("C", "closed")]
    rates = [Rate("alpha", "O", "C", 1 / means[0]), Rate("beta", "C", "O", 1 / means[1])]
    return Problem(Mechanism(states, rates), Record(data, dead_time=DEAD_TIME))


def mismatch(log_means):
    """An apparent opening has the mean (open + closed) exp(dead time / closed) − closed."""
    means = np.exp(log_means)
    apparent = means.sum() * np.exp(DEAD_TIME / means[::-1]) - means[::-1]
    return apparent / APPARENT_MEANS - 1


guesses = {"slow": APPARENT_MEANS, "fast": [DEAD_TIME / 2] * 2}
solutions = {name: np.exp(fsolve(mismatch, np.log(guess))) for name, guess in guesses.items()}
predictions = {name: channel(means).predict() for name, means in solutions.items()}
moments = pd.DataFrame({name: p.moments["mean_s"] for name, p in predictions.items()})
print(f"Mean dwells in ms, at a dead time of {1e6 * DEAD_TIME:g} us\n{(1e3 * moments).round(4)}\n")

rows = {}
for truth, true_means in solutions.items():
    record = channel(true_means).simulate(DWELLS, seed=1)
    for start, means in solutions.items():
        result = channel(means, record).fit(starts=1, progress=False)
        rows[truth, start] = [*(1e3 / result.params), result.llf]
fits = pd.DataFrame.from_dict(rows, "index", columns=["open (ms)", "closed (ms)", "loglik"])
fits.index = pd.MultiIndex.from_tuples(fits.index, names=["truth", "start"])
fits["below the best"] = fits["loglik"].groupby("truth").transform("max") - fits["loglik"]
print(f"Fits to {DWELLS:,} simulated dwells, from each solution\n{fits.round(4)}\n")
print("""\
The likelihood has a maximum near each solution, and one climb stays with the one that it starts at.
So the default fit tries both. The gap between them grows in proportion to the number of dwells:
a long record picks the true channel, but one of a few hundred dwells may not.""")

if len(sys.argv) > 1:
    figure, axes = new_figure(1, 2)
    for ax, kind in zip(axes[0], ["open", "closed"], strict=True):
        for name, prediction in predictions.items():
            density = prediction.curves.loc[kind, "apparent_density_per_s"].loc[DEAD_TIME:3e-3]
            ax.plot(1e3 * density.index, density, label=f"{name} channel")
        log_time_axis(ax, f"Apparent {kind} time (ms)")
        ax.set(ylabel="Density (1/s)", ylim=(0, None))
        ax.legend(frameon=False, loc="upper right")
    save_figure(figure, sys.argv[1])
