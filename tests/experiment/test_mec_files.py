import struct

import numpy as np
import pytest

from ionchan import InputError
from ionchan.experiment.spec.importing import MecFile, imported
from ionchan.experiment.spec.templates import template_named
from ionchan.model.chain import lay_out

# A square in which the ligand binds to the shut and to the open channel. It is reversible.
RATES = {
    (1, 3): ("alpha", 500.0), (3, 1): ("beta", 20000.0),
    (2, 4): ("alpha", 5000.0), (4, 2): ("beta0", 2.0),
    (4, 3): ("k(+1)", 1e8), (3, 4): ("k(-1)", 1e4),
    (2, 1): ("", 2e8), (1, 2): ("k'(-1)", 0.2),
}  # fmt: skip


def rate_set(rates=RATES, ties=(), e_fold=(), version=200, states=("AR*", "R*", "AR", "R")):
    def numbers(*values, kind="i"):
        return struct.pack(f"<{len(values)}{kind}", *values)

    def steps(pairs):
        return numbers(*(pair[0] for pair in pairs), *(pair[1] for pair in pairs))

    def texts(width, *words):
        return b"".join(word.encode().ljust(width) for word in words)

    return b"".join([
        numbers(version, 1), texts(74, "A square"), numbers(4, 2, 1, 1, 0), texts(74, "Made up"),
        numbers(2, 3, len(rates), 4, 2, 1, 1, 1, 1), numbers(-80, kind="f"),
        numbers(len(e_fold), 0, 0, len(rates), len(ties), len(states)), texts(2, *"abcdef"),
        steps(rates), numbers(*(value for _, value in rates.values()), kind="d"),
        texts(10, *(name for name, _ in rates.values())), texts(20, "ACh"), numbers(1, 0, 1, 0),
        steps([(4, 3), (2, 1)]), numbers(1, 1), numbers(5e-11, 5e-11, kind="d"),
        numbers(4), steps([(2, 1), (1, 3), (3, 4), (4, 2)]),
        steps([step for step, _ in e_fold]), numbers(*(h for _, h in e_fold), kind="f"), bytes(52),
        steps([tie[0] for tie in ties]), steps([tie[1] for tie in ties]),
        numbers(*(tie[2] for tie in ties), kind="f"), texts(10, *states),
    ])  # fmt: skip


@pytest.fixture
def mec(tmp_path):
    def write(*sets):
        starts = 3000 + np.cumsum([0, *map(len, sets)])[:-1]
        header = struct.pack(f"<{4 + len(sets)}i", 200, len(sets), 0, 0, *starts)
        (tmp_path / "a.mec").write_bytes(header.ljust(2999, b"\0") + b"".join(sets))
        return MecFile(tmp_path / "a.mec")

    return write


def rates_at(mechanism, voltage=None):
    layout = lay_out(mechanism, dict.fromkeys(mechanism.ligands, 1.0), voltage)
    steps = zip(layout.source + 1, layout.target + 1, strict=True)
    return dict(zip(steps, layout.chain().rate, strict=True))


def test_ligands_ties_and_cycles_are_kept(mec):
    found = imported(mec(rate_set(), rate_set(ties=[((2, 1), (4, 3), 2)])).rate_set(2))
    rates = {rate.name: rate for rate in found.mechanism.rates}
    assert rates_at(found.mechanism) == pytest.approx({k: v for k, (_, v) in RATES.items()})
    assert (rates["R*_AR*"].tie, rates["R*_AR*"].factor) == ("k(+1)", 2)
    assert [name for name, rate in rates.items() if rate.ligand == "ACh"] == ["k(+1)", "R*_AR*"]
    assert [name for name, rate in rates.items() if rate.reversible] == ["alpha_AR*_AR"]
    assert not found.notes


def test_a_driven_cycle_keeps_its_rates(mec):
    found = imported(mec(rate_set(RATES | {(3, 1): ("beta", 3e4)})).rate_set(1))
    assert len(found.mechanism.free) == 8 and "left free" in found.notes[0]


def test_rates_hold_at_the_files_voltage(mec):
    found = imported(mec(rate_set(e_fold=[((1, 3), 100), ((2, 4), 100)])).rate_set(1))
    expected = {step: value for step, (_, value) in RATES.items()}
    assert rates_at(found.mechanism, found.voltage) == pytest.approx(expected, rel=1e-6)
    assert rates_at(found.mechanism, 0.02)[1, 3] == pytest.approx(500 * np.e, rel=1e-6)


def test_the_states_of_subunits_do_not_name_the_channels(mec):
    assert mec(rate_set(states=("A", "B"))).rate_set(1).states == ["O1", "O2", "C3", "C4"]


def test_damage_is_bad_input_and_spares_the_other_rate_sets(mec):
    whole = rate_set()
    assert "2  (damaged)" in mec(whole, whole[:-5]).listing()
    for place in range(0, len(whole) - 4, 3):
        try:
            imported(mec(whole[:place] + b"\xff\xff\xff\x7f" + whole[place + 4 :]).rate_set(1))
        except InputError:
            continue
    with pytest.raises(InputError, match="no rate set 2"):
        mec(whole).rate_set(2)
    with pytest.raises(InputError, match="not a DCPROGS"):
        mec()


def test_the_sample_holds_the_published_mechanisms(recordings):
    file = MecFile(recordings / "demomec.mec")
    ch82, diamond, flip = (imported(file.rate_set(n)).mechanism for n in (1, 2, 3))
    # Colquhoun & Hawkes (1982), the numerical example.
    expected = [3000, 15, 5e8, 2 / 3, 500, 15000, 4000, 5e8, 2000, 1e8]
    assert list(ch82.values.values()) == pytest.approx(expected, rel=1e-6)
    assert [len(m.rates) - len(m.free) for m in (ch82, diamond, flip)] == [1, 1, 2]
    assert {(r.source, r.target) for r in flip.rates} == {*template_named("flip").rates.values()}
