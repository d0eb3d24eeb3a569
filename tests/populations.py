"""Simulated studies of a wild type and a mutant, whose patches differ."""

from dataclasses import replace

import numpy as np

from ionchan import Mechanism, Problem, Rate, Record, State

TWO_STATES = Mechanism(
    [State("O", "open"), State("C", "closed")],
    [Rate("alpha", "O", "C", 1000), Rate("beta", "C", "O", 300)],
)
KATZ = Mechanism(
    [State("O", "open"), State("AR", "closed"), State("R", "closed")],
    [
        Rate("alpha", "O", "AR", 1000),
        Rate("beta", "AR", "O", 5000),
        Rate("koff", "AR", "R", 3000),
        Rate("kon", "R", "AR", 2e7, ligand="ACh"),
    ],
)
GAMMA = replace(KATZ, states=[State("O", "open", law="gamma", shape=2), *KATZ.states[1:]])
TWO_SITES = Mechanism(
    [State("O", "open"), *(State(name, "closed") for name in ("A2R", "AR", "R"))],
    [
        Rate("alpha", "O", "A2R", 1500),
        Rate("beta", "A2R", "O", 10000),
        Rate("koff2", "A2R", "AR", 6000),
        Rate("kon2", "AR", "A2R", 5e7, ligand="ACh"),
        Rate("koff1", "AR", "R", 2000),
        Rate("kon1", "R", "AR", 1e8, ligand="ACh"),
    ],
)


def record(mechanism, factors, rng, dwells=2000, dose=1e-5, **settings):
    """One record of the mechanism with its free parameters multiplied by ``factors``."""
    values = {name: mechanism.values[name] * factors.get(name, 1) for name in mechanism.free}
    doses = dict.fromkeys(mechanism.ligands, dose)
    blank = Record(**{"dead_time": "30 us", "concentrations": doses, **settings})
    return blank.with_data(Problem(mechanism.with_values(values), blank).simulate(dwells, seed=rng))


def study(
    mechanism,
    seed,
    patches=5,
    spread=0.2,
    change=None,
    doses=(1e-5,),
    dwells=(1500, 4000),
    paired=None,
    **settings,
):
    """The mutant has the factors ``change``, and each patch one of ``doses``.

    ``spread`` is a number, or a matrix that takes normal deviates to the logarithms. If ``paired``
    is a spread, each patch is in both cohorts, and has a further deviation of that size in each.
    """
    rng, names, records = np.random.default_rng(seed), mechanism.free, []

    def deviations(size):
        return np.dot(size, rng.normal(size=len(names)))

    shared = [deviations(spread) for _ in range(patches)]
    for cohort, factors in [("wild type", {}), ("mutant", change or {})]:
        for number in range(patches):
            logs = deviations(spread) if paired is None else shared[number] + deviations(paired)
            own = {n: factors.get(n, 1) * np.exp(x) for n, x in zip(names, logs, strict=True)}
            patch = f"{cohort[0] if paired is None else 'p'}{number + 1}"
            size, dose = int(rng.integers(*dwells)), doses[number % len(doses)]
            records.append(
                record(mechanism, own, rng, size, dose, patch=patch, cohort=cohort, **settings)
            )
    guesses = {name: mechanism.values[name] * 1.5 ** (-1) ** i for i, name in enumerate(names)}
    return Problem(mechanism.with_values(guesses), records)
