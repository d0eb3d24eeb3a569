"""Each format of traces, against what was written into it and against other readers."""

import json
import logging
import struct
import warnings

import h5py
import numpy as np
import pytest
from dcio.formats import ssd
from scipy.io import savemat

from ionchan import InputError, Trace, read, read_trace
from ionchan.traces.reading import is_trace
from tests.traces import writers


def gating(seed, samples=1024, baseline=0.0, step=-4.0, noise=0.3):
    random = np.random.default_rng(seed)
    is_open = (np.arange(samples) + 37 * seed) % 160 < 40
    return np.round(baseline + step * is_open + random.normal(0, noise, samples), 3)


SWEEPS = np.array([gating(seed) for seed in range(3)])
MILLIVOLTS = np.round(np.random.default_rng(9).normal(-60, 0.3, 1024), 2)
TIMES = np.arange(1024) * 2e-5
COUNTS = [np.column_stack([100 * MILLIVOLTS, 1000 * sweep]).round() for sweep in SWEEPS]


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_holds(trace, sweeps=SWEEPS, has_voltage=True):
    assert trace.sampling == 2e-5 and [*map(len, trace.sweeps)] == [*map(len, sweeps)]
    np.testing.assert_allclose(trace.current, np.concatenate(sweeps), atol=1e-4)
    if has_voltage:
        expected = np.concatenate([MILLIVOLTS[: len(sweep)] for sweep in sweeps]) / 1000
        np.testing.assert_allclose(trace.voltage, expected, rtol=1e-5)
    else:
        assert trace.voltage is None


def test_a_trace_takes_a_voltage_and_copies_nothing():
    current, voltage = SWEEPS[0].astype(np.float32), np.full(1024, 0.05, np.float32)
    trace = Trace(current, "20 us", voltage=voltage)
    assert np.shares_memory(trace.current, current) and np.shares_memory(trace.voltage, voltage)
    held = Trace(SWEEPS, "20 us", voltage="-60 mV").voltage
    assert held.shape == (3072,) and held.strides == (0,) and held[0] == pytest.approx(-0.06)
    with pytest.raises(InputError, match="a voltage for each sample"):
        Trace(SWEEPS, "20 us", voltage=voltage)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("mode", "synch"), [(5, True), (5, False), (4, True), (2, False)])
def test_abf_sweeps(file, version, mode, synch):
    path = file("a.abf", writers.abf(COUNTS, version=version, mode=mode, synch=synch))
    assert_holds(read_trace(path))
    part = read_trace(path, sweeps="2-3", window="2.01ms-4ms")
    assert part.sweep_starts == pytest.approx([2.02e-3] * 2)
    np.testing.assert_allclose(part.sweeps, SWEEPS[1:, 101:200], atol=1e-4)
    np.testing.assert_allclose(1000 * part.voltage, np.tile(MILLIVOLTS[101:200], 2), rtol=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_abf_sweeps_of_variable_length(file, version):
    counts = [sweep[:size] for sweep, size in zip(COUNTS, (300, 1024, 77), strict=True)]
    path = file("a.abf", writers.abf(counts, version=version, mode=1, synch_unit=12.5))
    assert_holds(read_trace(path), [sweep[:, 1] / 1000 for sweep in counts])


@pytest.mark.parametrize(
    ("version", "fields", "filters", "warned"),
    [
        (1, [(4514, "h", 1), (4580, "f", 1), (4644, "f", 1e4)], ["10 kHz 4-pole Bessel"], False),
        (1, [(1410, "h", 1), (1182, "f", 5e3)], ["5 kHz 4-pole Bessel"], False),
        (1, [(1182, "f", 5e3), (5938, "f", 1e3)], [], False),
        (1, [(5938, "f", 1e3), (5999, "b", 4)], ["1 kHz 8-pole Butterworth"], False),
        (2, [(2, "h2xff", 1, 1, 1e4), (66, "fb", 2e3, 6)], ["10 kHz 4-", "2 kHz Gaussian"], False),
        (2, [(66, "fb", 2e3, 3)], ["2 kHz Gaussian"], True),
    ],
)
def test_abf_filters(file, version, fields, filters, warned):
    trace = read_trace(file("a.abf", writers.abf(COUNTS, version=version, fields=fields)))
    assert all(str(f).startswith(text) for f, text in zip(trace.filters, filters, strict=True))
    assert bool(trace.origin.warnings) == warned


def assert_as_pyabf(path, channel=0):
    other = pytest.importorskip("pyabf").ABF(path)
    for number, sweep in zip(other.sweepList, read_trace(path).sweeps, strict=True):
        other.setSweep(number, channel)
        np.testing.assert_allclose(sweep, other.sweepY, rtol=1e-5, atol=1e-5)


def test_abf_as_pyabf_writes_and_reads_it(file, tmp_path):
    pytest.importorskip("pyabf.abfWriter").writeABF1(SWEEPS, str(tmp_path / "b.abf"), 50_000)
    assert_as_pyabf(tmp_path / "b.abf")
    assert_as_pyabf(file("a.abf", writers.abf(COUNTS, mode=4)), channel=1)


@pytest.mark.parametrize("name", ["cluster.abf", "test2.abf", "DM1_0001.abf"])
def test_real_abf_files_as_pyabf_reads_them(traces, name):
    assert_as_pyabf(traces / name)


@pytest.mark.parametrize("keys", [{}, {"ID": "10 µM, NC=7", "CTIME": ""}, {"DT": "0,00002"}])
def test_strathclyde_channels_are_found_by_their_position(file, keys):
    assert_holds(read_trace(file("a.edr", writers.edr(COUNTS[0], **keys))), SWEEPS[:1])
    assert_holds(read_trace(file("a.wcp", writers.wcp(COUNTS, RTIME="1/22/2020 2:05 PM", **keys))))


def test_wcp_records_have_their_own_range_status_and_interval(file):
    path = file("a.wcp", writers.wcp(COUNTS, ranges={0: 2}, status={1: b"REJECTED"}))
    trace = read_trace(path)
    assert_holds(trace, [2 * SWEEPS[0], SWEEPS[2]])
    assert trace.sweep_numbers == (1, 3) and "rejected" in " ".join(trace.origin.details)
    assert_holds(read_trace(path, sweeps=2), SWEEPS[1:2])
    other = pytest.importorskip("myokit.formats.wcp").WcpFile(path)
    np.testing.assert_allclose(trace.sweeps, [other[0][0], other[2][0]], rtol=1e-5)

    path = file("a.wcp", writers.wcp(COUNTS, steps={2: 1e-4}))
    assert_holds(mixed := read_trace(path), SWEEPS[:2])
    assert "Im at 100 us" in mixed.origin.warnings[0]
    assert read_trace(path, signal="Im at 100 us").sampling == 1e-4


@pytest.mark.parametrize("options", [{}, {"block": 100}, {"block": 100, "order": ">"}])
def test_heka_with_interleaved_traces_and_a_temperature(file, options):
    path = file("a.dat", writers.heka([COUNTS[:1], COUNTS], **options))
    assert_holds(trace := read_trace(path, series=2))
    assert [(f.frequency, f.kind) for f in trace.filters] == [(1e4, "bessel"), (3e3, "bessel")]
    part = read_trace(path, window="3ms-9.5ms")
    np.testing.assert_allclose(part.current, SWEEPS[0, 150:475], atol=1e-4)
    assert part.origin.warnings[0].code == "series-not-chosen"


@pytest.mark.parametrize(("response", "kinds"), [(1, ["bessel", "butterworth"]), (2, ["bessel"])])
def test_heka_unbundled_and_its_second_filter(file, response, kinds):
    data, tree = writers.heka([COUNTS], filter_2=response, bundled=False)
    with pytest.raises(InputError, match=r"Put a\.pul"):
        read_trace(path := file("a.dat", data))
    file("a.pul", tree)
    assert_holds(trace := read_trace(path))
    assert [stage.kind for stage in trace.filters] == kinds


def test_a_real_heka_file_as_myokit_reads_it(traces):
    heka = pytest.importorskip("myokit.formats.heka")
    path = traces / "patchmaster.dat"
    with warnings.catch_warnings(action="ignore"), heka.PatchMasterFile(str(path)) as other:
        for number, series in enumerate(next(iter(other)), 1):
            trace = read_trace(path, series=number)
            current, voltage = (np.concatenate([s[k].values() for s in series]) for k in (0, 1))
            np.testing.assert_allclose(trace.current, 1e12 * current, rtol=1e-6)
            np.testing.assert_allclose(trace.voltage, voltage, rtol=1e-6)
            assert trace.filter == pytest.approx(1e3 * series.amplifier_state().filter2()[1], abs=1)


def rows(*columns, delimiter=", "):
    return "".join(delimiter.join(f"{x:.9g}" for x in row) + "\n" for row in np.array(columns).T)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("pause", [0, 1])
def test_patchmaster_exports(file, tmp_path, stacked, pause):
    text, arrays, index = "", {}, np.arange(1024)
    for series, sweeps in (("1_2", SWEEPS[:1]), ("1_10", SWEEPS)):
        text += f"Series_{series}\n"
        for number, sweep in enumerate(sweeps, 9):
            name, times = f"{series}_{number}", TIMES + pause * number
            both = {"Imon-1[A]": 1e-12 * sweep, "Vmon-1[V]": MILLIVOLTS / 1000}
            text += f'Sweep_{name},  3.6E+04, 10:00:00.000, "a"\n'
            for k, (title, values) in enumerate(both.items(), 1):
                arrays[f"Trace_{name}_{k}"] = np.column_stack([times, values])
                if stacked:
                    text += f'Trace_{name}_{k}\n"Index", "Time[s]"  , "{title}"  \n'
                    text += rows(index, times, values) + "\n"
            if not stacked:
                text += '"Index", "Time[s]", "Imon-1[A]", "Time[s]", "Vmon-1[V]"\n'
                text += rows(index, times, both["Imon-1[A]"], times, both["Vmon-1[V]"]) + "\n"
    savemat(tmp_path / "a.mat", dict(sorted(arrays.items())))
    for path in (file("a.asc", text), tmp_path / "a.mat"):
        assert_holds(trace := read_trace(path, series=2))
        assert is_trace(path) and (trace.unit, trace.origin.start) == ("pA", 0)
        assert not trace.origin.warnings and "--series" in read_trace(path).origin.warnings[0]


def test_sweeps_under_headings_or_repeated_titles(file):
    titles = "Time (s),I (pA)\n"
    blocks = [rows(TIMES, sweep) for sweep in SWEEPS]
    for text in (
        "".join(titles + block for block in blocks),
        titles + "".join(f"Sweep {k}\n{block}" for k, block in enumerate(blocks, 1)),
    ):
        assert_holds(trace := read_trace(file("a.csv", text)), has_voltage=False)
        assert trace.unit == "pA"


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "NaN", "0.1 ms", "100us"])
def test_an_odd_first_time(file, cell):
    text = rows(0.1 + 1000 * TIMES, SWEEPS[0], delimiter=",").replace("0.1", cell, 1)
    path = file("a.csv", "Time (ms),Current (pA)\n" + text)
    assert_holds(trace := read_trace(path), SWEEPS[:1], has_voltage=False)
    assert is_trace(path) and trace.origin.start == pytest.approx(1e-4) and trace.unit == "pA"


@pytest.mark.parametrize(
    "voltage",
    [
        MILLIVOLTS,
        MILLIVOLTS / 1000,
        np.full(1024, 100.0),
        np.repeat([-80.0, 40, -120, -80], 256),
        MILLIVOLTS + np.repeat([0, -40], 512),
        np.round(MILLIVOLTS / 1.2) * 1.2,
    ],
)
@pytest.mark.parametrize("current", [SWEEPS[0], gating(1, baseline=100, step=-80, noise=2)])
@pytest.mark.parametrize("order", [1, -1])
def test_an_untitled_voltage_is_not_taken_for_a_current(file, tmp_path, voltage, current, order):
    both = np.array([current, voltage][::order])
    np.save(tmp_path / "a.npy", both)
    savemat(tmp_path / "a.mat", {"a": both[0], "b": both[1]})
    for path in (tmp_path / "a.npy", tmp_path / "a.mat", file("a.txt", rows(TIMES, *both))):
        trace = read_trace(path, sampling=2e-5)
        np.testing.assert_allclose(trace.current, current, rtol=1e-6)
        scale = 1000 if np.abs(voltage).max() > 1 else 1
        np.testing.assert_allclose(scale * trace.voltage, voltage, rtol=1e-6)
        assert not trace.origin.warnings


@pytest.mark.parametrize(
    "sweeps",
    [
        [gating(0, baseline=20), gating(1, baseline=20, step=0)],
        [gating(0, baseline=20), gating(1, baseline=60)],
        [gating(0, baseline=20), gating(1, baseline=23, step=0), gating(2, baseline=21)],
        [gating(0, noise=0), np.zeros(1024)],
    ],
)
def test_blank_or_shifted_sweeps_are_not_taken_for_a_voltage(tmp_path, sweeps):
    np.save(tmp_path / "a.npy", sweeps)
    assert_holds(read_trace(tmp_path / "a.npy", sampling=2e-5), sweeps, has_voltage=False)


@pytest.mark.parametrize("axes", [(2, 0, 1), (2, 1, 0), (1, 0, 2), (0, 1, 2)])
def test_arrays_of_samples_signals_and_sweeps(tmp_path, axes):
    array = np.array([[MILLIVOLTS] * 3, SWEEPS]).transpose(axes)
    savemat(tmp_path / "a.mat", {"d": array, "si": 20})
    np.save(tmp_path / "a.npy", array)
    assert_holds(read_trace(tmp_path / "a.mat"))
    assert_holds(read_trace(tmp_path / "a.npy", sampling=2e-5))


@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_sweeps_may_outnumber_their_samples(tmp_path, shape):
    sweeps = np.array([gating(seed, shape[1]) for seed in range(shape[0])])
    for array in (sweeps, sweeps.T):
        np.save(tmp_path / "a.npy", array)
        assert_holds(read_trace(tmp_path / "a.npy", sampling=2e-5), sweeps, has_voltage=False)


def test_untitled_currents_side_by_side_get_a_warning(file):
    trace = read_trace(file("a.csv", rows(TIMES, *SWEEPS)))
    assert [notice.code for notice in trace.origin.warnings] == ["signal-not-chosen"]


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as out:
        for name, sweeps in (("current", SWEEPS), ("voltage", [MILLIVOLTS] * 3)):
            cells = [
                out.create_dataset(f"#refs#/{name}{k}", data=[s]) for k, s in enumerate(sweeps)
            ]
            out[f"cell/{name}"] = np.array([[cell.ref for cell in cells]], h5py.ref_dtype)
        out["cell/fs"] = [[5e4]]
        out["note"] = np.full((200, 1), 65, np.uint16)
        out["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def nwb(path, holding=MILLIVOLTS):
    with h5py.File(path, "w") as out:
        out.attrs["nwb_version"] = "2.7.0"
        out.create_group("general/intracellular_ephys/patch")
        for number, sweep in enumerate(SWEEPS, 9):
            for folder, kind, data, unit, conversion in (
                ("acquisition", "VoltageClampSeries", sweep, "amperes", 1e-12),
                ("stimulus/presentation", "VoltageClampStimulusSeries", holding, "volts", 1e-3),
            ):
                group = out.create_group(f"{folder}/index_{number}")
                group.attrs.update(neurodata_type=kind, sweep_number=number)
                group["electrode"] = h5py.SoftLink("/general/intracellular_ephys/patch")
                group["data"], group["starting_time"] = data, 2.0 * number
                group["data"].attrs.update(unit=unit, conversion=conversion)
                group["starting_time"].attrs["rate"] = 5e4


def igor(path, binary=True):
    wave = pytest.importorskip("igorwriter").IgorWave(SWEEPS.T, name="current")
    wave.set_dimscale("x", 5, 0.02, "ms")
    wave.set_datascale("pA")
    (wave.save if binary else wave.save_itx)(str(path))


def elements(path):
    path.write_text(
        "EDH Version: 2.0\n\nChannels: 4\nRange: 20 nA\nSampling frequency (SR): 50 kHz\nFinal "
        "Bandwidth: SR/10\nAcquisition start time: 04/11/2020 11:28:55\nActive channels: 2 4\n"
    )
    data = np.column_stack([SWEEPS[0] / 1000, SWEEPS[1] / 1000, MILLIVOLTS]).astype("<f4")
    for number, part in enumerate(np.split(data, [300, 700])):
        part.tofile(path.with_name(f"{path.stem}_{number:03}.dat"))


WRITERS = {
    "a.abf": lambda path: path.write_bytes(writers.abf(COUNTS)),
    "b.abf": lambda path: path.write_bytes(writers.abf(COUNTS, version=2)),
    "a.dat": lambda path: path.write_bytes(writers.heka([COUNTS])),
    "a.edr": lambda path: path.write_bytes(writers.edr(COUNTS[0])),
    "a.wcp": lambda path: path.write_bytes(writers.wcp(COUNTS)),
    "a.ssd": lambda path: ssd.write(path, SWEEPS[0], 20, filt=5000.0),
    "a.npy": lambda path: np.save(path, np.c_[TIMES, SWEEPS[0]]),
    "a.npz": lambda path: np.savez(path, time=TIMES, current=SWEEPS[0]),
    "a.mat": lambda path: savemat(path, {"dt": 2e-5, "current": SWEEPS}),
    "b.mat": matlab_7_3,
    "a.nwb": nwb,
    "a.ibw": igor,
    "a.itx": lambda path: igor(path, binary=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_whole_and_refused_when_cut(tmp_path, name, capfd, caplog):
    WRITERS[name](path := tmp_path / name)
    trace = read_trace(path)
    assert is_trace(path) and trace.sampling == 2e-5
    np.testing.assert_allclose(trace.sweeps, SWEEPS[: len(trace.sweeps)], atol=2e-4)
    assert len(trace.sweeps) == (1 if name[2:] in ("edr", "ssd", "npy", "npz") else 3)
    with pytest.raises(InputError, match="ionchan idealise"):
        read(path)
    whole = path.read_bytes()
    for content in (whole[: -len(whole) // 10], whole[: len(whole) // 2], whole[:100]):
        (broken := tmp_path / f"cut-{name}").write_bytes(content)
        with pytest.raises(InputError, match="cut off"):
            read_trace(broken)
    assert capfd.readouterr() == ("", "") and not caplog.records
    assert logging.getLogger("igor2").level == logging.NOTSET


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name not in ("a.nwb", "b.mat", "a.mat")]
)
def test_a_corrupt_header_raises_only_our_errors(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(40):
        content = bytearray(whole)
        for place in random.integers(8, 400, 30):
            content[place] = random.integers(256)
        (broken := tmp_path / f"{trial}{name}").write_bytes(content)
        try:
            assert len(read_trace(broken)) <= len(whole)
        except InputError:
            refused += 1
    assert refused


def test_a_count_beyond_the_file_is_refused_at_once(tmp_path, file):
    igor(tmp_path / "a.ibw")
    wave = bytearray((tmp_path / "a.ibw").read_bytes())
    struct.pack_into("<i", wave, 4, 2_000_000_000)
    nwb(tmp_path / "a.nwb")
    matlab_7_3(tmp_path / "a.mat")
    for name, dataset in (("a.nwb", "acquisition/index_9/data"), ("a.mat", "cell/current")):
        with h5py.File(tmp_path / name, "r+") as out:
            del out[dataset]
            out.create_dataset(dataset, (10**11,), "f4", chunks=(1000,))
    for path in (
        tmp_path / "a.nwb",
        tmp_path / "a.mat",
        file("a.ibw", wave),
        file("a.itx", "IGOR\nWAVES/N=(1000000,1000000) w\nBEGIN\n1 2\nEND\n"),
        file("a.abf", writers.abf(COUNTS, synch=False, fields=[(10, "i", 2_000_000_000)])),
        file("a.edr", writers.edr(COUNTS[0], NP=10**12)),
        file("a.wcp", writers.wcp(COUNTS, NR=10**9)),
    ):
        with pytest.raises(InputError, match="cut off, damaged"):
            read_trace(path)


def test_hdf5_formats_give_the_voltage_unless_it_may_lack_the_holding_potential(tmp_path):
    for name in ("b.mat", "a.nwb"):
        WRITERS[name](tmp_path / name)
        assert_holds(read_trace(tmp_path / name))
    nwb(tmp_path / "a.nwb", holding=np.repeat([0.0, 50], 512))
    assert_holds(read_trace(tmp_path / "a.nwb"), has_voltage=False)


def test_igor_text_with_several_waves(file):
    text = "IGOR\r" + "".join(
        f"WAVES/D/O\t'Trace_1_1_{k}_1', Trace_1_1_{k}_2\rBEGIN\r"
        + rows(1e-12 * sweep, MILLIVOLTS / 1000, delimiter="\t")
        + f'END\rX SetScale/P x 0,2e-05,"s", Trace_1_1_{k}_1; SetScale y 0,0,"A", Trace_1_1_{k}_1\r'
        + f'X SetScale/I x 0,20.46,"ms", Trace_1_1_{k}_2\r'
        for k, sweep in enumerate(SWEEPS, 1)
    )
    assert_holds(trace := read_trace(file("a.itx", text)))
    assert trace.unit == "pA"


def test_elements_joins_its_files(tmp_path):
    elements(path := tmp_path / "a.edh")
    assert_holds(trace := read_trace(path, signal="Channel 4"), SWEEPS[1:2])
    assert trace.filter == 5000
    part = read_trace(path, window="5ms-15ms")
    np.testing.assert_allclose(part.current, SWEEPS[0, 250:750], atol=1e-4)
    (tmp_path / "a_002.dat").write_bytes((tmp_path / "a_002.dat").read_bytes()[:-5])
    with pytest.raises(InputError, match=r"cut off.*a_002\.dat"):
        read_trace(path)
    (tmp_path / "a_001.dat").unlink()
    with pytest.raises(InputError, match=r"a_001\.dat are not in its folder"):
        read_trace(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.qdf", b"QUB_(;-)_QFS\0\0", r"QuB.*\.dwt"),
        ("a.sqlite", b"SQLite format 3\0", "MOSAIC.*CSV"),
        ("a.pxp", b"\1\0\0\0", r"Igor experiment.*\.ibw"),
        ("a.smr", b"\5\0(C) CED 87", "Spike2"),
        ("a.dat", b"DATA\0\0\0\0", "Pulse"),
        ("a.abf", b"", "is empty"),
    ],
)
@pytest.mark.parametrize("reader", [read, read_trace])
def test_a_format_that_cannot_be_read_is_named(file, name, content, message, reader):
    with pytest.raises(InputError, match=message) as error:
        reader(file(name, content))
    assert "damaged" not in str(error.value)


def test_sound_files_are_not_called_damaged(file, tmp_path):
    assert_holds(read_trace(file("text.abf", rows(TIMES, SWEEPS[0]))), SWEEPS[:1], False)
    assert_holds(read_trace(file("abf.wcp", writers.abf(COUNTS))))
    np.save(tmp_path / "a.npy", np.array([[1], [1, 2]], object))
    savemat(tmp_path / "a.mat", {"note": "no trace"})
    h5py.File(tmp_path / "a.h5", "w").close()
    for name, message in (("a.npy", "Python objects"), ("a.mat", "no array"), ("a.h5", "not NWB")):
        with pytest.raises(InputError, match=message):
            read_trace(tmp_path / name)


def test_awkward_traces_have_their_sweeps_and_open_share(awkward):
    expected = json.loads((awkward / "traces" / "expected.json").read_text())
    for name, facts in expected.items():
        path = awkward / "traces" / name
        trace = read_trace(path, sampling=1e-4 if "--sampling" in facts["options"] else None)
        assert is_trace(path) and trace.sampling == 1e-4 and not trace.origin.warnings, name
        if name in ("abf_voltage_step.abf", "pore_clog_and_reversal.abf"):
            assert trace.voltage[[0, 34_500]] == pytest.approx(
                [-0.06, -0.1] if "step" in name else [0.1, -0.1], abs=2e-3
            )
        else:
            assert len(trace.sweeps) == facts["segments"], name
            assert np.mean(trace.current < -2) == pytest.approx(facts["open_share"], abs=2e-3), name
        if "variable" in name:
            # pyabf divides a file of version 1 evenly, whatever its synch array says.
            assert [*map(len, trace.sweeps)] == [3500, 14_000, 7500]
        elif name.endswith(".abf"):
            assert_as_pyabf(path)
