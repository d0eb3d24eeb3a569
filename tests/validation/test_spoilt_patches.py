"""`init`, then `fit`, with no options, on a hundred patches that go wrong.

A fit is right if both rates are within 10% or three standard errors. Where the polarity is called
doubtful and is wrong, it is stated, as the warning asks.
"""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import ionchan
from tests.traces.spoilt import SAMPLING, drawn_faults, spoilt

FIRST_SEED = 2000
CAUSES = {
    "seal": {"unsteady-stretch", "noisy-stretch", "baseline-jump", "artefacts"},
    "leak": {"unsteady-stretch", "noisy-stretch", "baseline-jump", "level-passing"},
    "voltage": {"several-voltages", "amplitude-drift", "level-passing"},
    "amplitude": {"amplitude-drift", "level-passing"},
}


def written(patch, folder):
    """The patch as a file that an amplifier's software might export."""
    arrays = {"current": patch.current, "dt": SAMPLING}
    if patch.voltage is not None:
        arrays["voltage"] = patch.voltage
    np.savez(path := Path(folder, "cell.npz"), **arrays)
    return path


def outcome(seed):
    """Whether the fit is right, the codes of the warnings, and a line for the table."""
    faults = drawn_faults(seed)
    patch = spoilt(faults, seed)
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ionchan.IonchanWarning)
        path, options = written(patch, folder), {"exclude": patch.exclude}
        found = ionchan.idealise(path, **options)
        codes = {warning.code for warning in found.warnings}
        if stated := found.polarity != patch.polarity and "polarity-doubtful" in codes:
            options["polarity"] = patch.polarity
        result = ionchan.init(path, out=Path(folder, "spec.toml"), **options).fit()
    codes |= {getattr(each.message.args[0], "code", "") for each in caught}
    truth = {"C_O": patch.opening, "O_C": patch.closing}
    right = result.converged and result.problem.records[0].n_channels == 1
    right = right and set(truth) <= set(result.params.index)
    for name, rate in truth.items() if right else ():
        right &= abs(result.params[name] - rate) <= max(0.1 * rate, 3 * result.bse[name])
    line = f"{seed} {faults} {'stated' * stated} {truth} {result.params.round(3).to_dict()} {codes}"
    return bool(right), codes, line


def test_nine_in_ten_are_right_and_none_is_wrong_in_silence():
    wrong, silent = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + 100):
        right, codes, line = outcome(seed)
        print("right" if right else "WRONG", line, flush=True)
        if not right:
            wrong.append(line)
            if not any(codes & CAUSES.get(fault, set()) for fault in drawn_faults(seed)):
                silent.append(line)
    assert len(wrong) <= 10 and not silent
