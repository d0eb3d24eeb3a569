"""How much of a hybrid result is the paper's rule, and how much is quadrature."""

import numpy as np

from ionchan.base.arrays import Floats
from ionchan.base.errors import IonchanError
from ionchan.experiment.experiment import Experiment, conditions_of
from ionchan.model.elements import SIDES
from ionchan.model.gradient import ChainGradient
from ionchan.omission.hybrid.parts import Parts
from ionchan.omission.methods import method_named
from ionchan.omission.tape import Tape


def rule_shares(experiment: Experiment) -> Floats:
    """The rule's weight in every entry that is truncated, over all records and both classes."""
    shares = [np.empty(0)]
    for number in range(1, len(experiment.records) + 1):
        chain, dead_time = conditions_of(experiment, number)
        method_named("hybrid").check(chain.layout)
        for side in (side for side in SIDES if getattr(dead_time, side)):
            with np.errstate(all="ignore"):
                parts = Parts(
                    chain, side, getattr(dead_time, side), Tape(False), ChainGradient(chain)
                )
            shares.append(parts.share[parts.nonzero])
    return np.concatenate(shares)


def fallback_note(experiment: Experiment) -> str:
    """A sentence that starts with a space, or nothing if no entry is or can be truncated."""
    try:
        shares = rule_shares(experiment)
    except IonchanError:
        return ""
    fallen = f"{(shares < 1).sum()} of its {len(shares)} truncations"
    return f" {fallen} fell back to quadrature, wholly or in part." if len(shares) else ""
