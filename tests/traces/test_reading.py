import numpy as np
import pytest
from scipy.io import savemat

from ionchan import InputError, read_trace
from ionchan.traces.reading import is_trace

TIMES = np.arange(600) * 2e-5
CURRENT = np.round(np.random.default_rng(0).normal(0, 1, 600), 3)


def table(tmp_path, head="", row="{t:.5f},{i}", times=TIMES, name="trace.csv", encoding="utf-8"):
    rows = [
        row.format(t=t, ms=1e3 * t, i=i, n=n, r=n + 1)
        for n, (t, i) in enumerate(zip(times, CURRENT, strict=True))
    ]
    (tmp_path / name).write_text(head + "\n".join(rows) + "\n", encoding)
    return tmp_path / name


@pytest.mark.parametrize(
    ("head", "row", "unit", "factor"),
    [
        ("", "{t:.5f},{i}", "a.u.", 1),
        ("", "{t:.5f},{i},1", "a.u.", 1),
        ("Cell 3\n\nTime (ms)\tVm (mV)\tIm (nA)\n", "{ms:.2f}\t-60\t{i}", "pA", 1000),
        ("Time （ms）,Current （pA）\n", "{ms:.2f},{i}", "pA", 1),
        ("time,current\nms,pA\n", "{ms:.2f},{i}", "pA", 1),
        (",time_s,current_pA\n", "{n},{t:.5f},{i}", "pA", 1),
        ("# Time (ms) Current (pA)\n", "{ms:.2f} {i}", "pA", 1),
        ("Time,Current (nA),Vm,T\nms,-,mV,°C\n", "{ms:.2f},{i},-60,21", "pA", 1000),
        ("Time (ms),Current (n A),Notes\n", "{ms:.2f},{i},", "pA", 1000),
        ('"time_s","current_nA"\n', '"{r}",{t:.5f},{i}', "pA", 1000),
        (",0,1\n", "{n},{t:.5f},{i}", "a.u.", 1),
        ("", "{ms:.2f} ms,{i} nA", "pA", 1000),
        ("I [pA];t [ms]\n", "{i};{ms:.2f}", "pA", 1),
    ],
)
def test_tables_of_time_and_current(tmp_path, head, row, unit, factor):
    path = table(tmp_path, head, row)
    trace = read_trace(path)
    assert is_trace(path) and (trace.sampling, trace.unit) == (2e-5, unit)
    assert trace.current == pytest.approx(factor * CURRENT)


def test_decimal_commas_and_utf16(tmp_path):
    path = table(tmp_path, "Zeit (µs);Strom (pA)\n", "{n}0;{i}")
    path.write_text(path.read_text("utf-8").replace(".", ","), "utf-16")
    trace = read_trace(path)
    assert trace.sampling == 1e-5 and trace.current == pytest.approx(CURRENT)


def test_atf_has_a_column_for_each_sweep_of_each_signal(tmp_path):
    head = (
        'ATF\t1.0\n2\t5\n"AcquisitionMode=Episodic Stimulation"\n'
        '"Signals="\t"Vm"\t"Im"\t"Vm"\t"Im"\n'
        '"Time (s)"\t"Trace #1 (mV)"\t"Trace #1 (pA)"\t"Trace #2 (mV)"\t"Trace #2 (pA)"\n'
    )
    path = table(tmp_path, head, "{t:.5f}\t-60\t{i}\t-80\t{i}e1", name="cell.atf")
    assert np.array(read_trace(path).sweeps) == pytest.approx(np.outer([1, 10], CURRENT))
    assert set(read_trace(path, signal="Vm", sweeps=2).current) == {-80}
    part = read_trace(path, sweeps="2", window="1-3ms")
    assert part.current == pytest.approx(10 * CURRENT[50:150])
    assert part.origin.start == pytest.approx(1e-3) and part.sweep_numbers == (2,)
    for options, message in [
        ({"signal": "Ip"}, "Did you mean 'Im'"),
        ({"sweeps": "2-3"}, "the file has 2"),
        ({"window": "1s-2s"}, "in that window"),
        ({"series": 1}, "only HEKA"),
    ]:
        with pytest.raises(InputError, match=message):
            read_trace(path, **options)


def test_rounded_times_give_the_exact_interval(tmp_path):
    assert read_trace(table(tmp_path, times=np.arange(600) * 1.5e-5)).sampling == 1.5e-5
    assert read_trace(table(tmp_path, times=np.arange(600) / 3e4)).sampling == pytest.approx(
        1 / 3e4
    )


def test_time_that_restarts_or_jumps_makes_sweeps(tmp_path):
    again = read_trace(table(tmp_path, times=np.tile(TIMES[:200], 3)))
    assert list(again.offsets) == [0, 200, 400, 600] and not again.origin.warnings
    gap = read_trace(table(tmp_path, times=TIMES + 2e-5 * (TIMES > 0.00499)))
    assert list(gap.offsets) == [0, 250, 600] and gap.sampling == 2e-5
    assert "uneven" in gap.origin.warnings[0] and "row 251" in gap.origin.warnings[0]


@pytest.mark.parametrize(
    "times",
    [
        TIMES + np.random.default_rng(1).uniform(-4e-6, 4e-6, 600),
        np.cumsum(np.repeat([2e-5, 2.5e-5], 300)),
        np.cumsum(np.repeat([2e-5, 4e-5], 300)),
        np.cumsum(np.random.default_rng(1).exponential(2e-5, 600)),
    ],
)
@pytest.mark.parametrize("digits", [6, 9])
def test_an_uneven_clock_is_refused(tmp_path, times, digits):
    with pytest.raises(InputError, match=r"trace.csv: row \d+: the clock is uneven"):
        read_trace(table(tmp_path, row=f"{{t:.{digits}f}},{{i}}", times=times))


def test_times_in_an_unknown_unit_need_the_sampling(tmp_path):
    path = table(tmp_path, row="{ms:.2f},{i}")
    with pytest.raises(InputError, match="--sampling"):
        read_trace(path)
    assert read_trace(path, sampling="20 us").sampling == 2e-5


def test_an_empty_cell_is_missing_and_a_word_is_an_error(tmp_path):
    path = table(tmp_path)
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:550], "0.01100,", "0.01102,NaN", *lines[552:]]))
    assert list(np.flatnonzero(np.isnan(read_trace(path).current))) == [550, 551]
    path.write_text("\n".join([*lines[:550], "0.01100,oops", *lines[551:]]))
    with pytest.raises(InputError, match="row 551, column 2: found 'oops'"):
        read_trace(path)


@pytest.mark.parametrize(
    ("first", "row", "found"),
    [("about 0.0,1.5\n", "{ms:.2f},{i}", "about 0.0"), ("", "{ms:.2f},1.{n}-", "1.0-")],
)
def test_a_miswritten_number_is_named_even_in_the_first_row(tmp_path, first, row, found):
    with pytest.raises(InputError, match=f"row 2, column .: found '{found}'"):
        read_trace(table(tmp_path, "t (ms),I (pA)\n" + first, row))


def test_numpy_and_matlab_arrays(tmp_path):
    npy, mat, both = tmp_path / "a.npy", tmp_path / "a.mat", np.array([CURRENT, -CURRENT])
    for array, expected in [(CURRENT, [CURRENT]), (both, both), (CURRENT.astype(">f4"), [CURRENT])]:
        np.save(npy, array)
        assert np.allclose(read_trace(npy, sampling=2e-5).sweeps, expected)
    np.save(npy, np.c_[TIMES, CURRENT])
    assert read_trace(npy).sampling == 2e-5
    for content, expected in [
        ({"t": TIMES, "current": CURRENT}, [CURRENT]),
        ({"cell": {"data": both.T, "fs": 5e4}}, both),
        ({"c001_Time": TIMES, "c002_Ipatch": both[0], "c003_Ipatch": both[1]}, both),
    ]:
        savemat(mat, content)
        trace = read_trace(mat)
        assert trace.sampling == 2e-5 and np.allclose(trace.sweeps, expected)


def test_no_file_of_dwells_is_taken_for_a_trace(specs):
    files = [path for name in ("awkward", "simulated") for path in (specs.parent / name).iterdir()]
    assert len(files) > 10 and [path.name for path in files if is_trace(path)] == []


@pytest.mark.parametrize(
    ("name", "sweeps", "samples", "sampling", "frequency", "first"),
    [
        ("cluster.abf", 1, 11_695, 1e-4, 1961, None),
        ("test2.abf", 1, 1_479_978, 1.5e-5, 2873, None),
        ("DM1_0001.abf", 7, 21_000, 5e-5, 2e3, None),
        ("170404_015.axgd", 57, 8000, 2.5e-5, None, -1.1948),
        ("outfinaltest78.EDR", 1, 99_999, 1.00136e-4, None, -3.0602),
        ("patchmaster.dat", 11, 7900, 5e-5, 2873, -7.625),
    ],
)
def test_real_files(traces, tmp_path, name, sweeps, samples, sampling, frequency, first):
    trace = read_trace(traces / name)
    assert np.shape(trace.sweeps) == (sweeps, samples)
    assert (trace.sampling, trace.filter) == (sampling, frequency)
    assert first is None or trace.current[0] == pytest.approx(first, abs=1e-3)
    whole = (traces / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="cut off"):
        read_trace(tmp_path / name)
