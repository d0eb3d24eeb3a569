import numpy as np
import pytest
from scipy import signal

import ionchan
from ionchan import Intervals, Mechanism, Problem, Rate, Record, State
from ionchan.records import record_warnings
from ionchan.records.summary import guess_dead_time
from tests.scipy_recorder import Amplifier, on_grid, runs
from tests.scipy_recorder import path as channel_path

TRUTH = {"C2_C1": 50, "C1_C2": 1500, "C1_O": 5000, "O_C1": 800}


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    states = [State("O", "open"), State("C1", "closed"), State("C2", "closed")]
    rates = [Rate(name, *name.split("_"), value) for name, value in TRUTH.items()]
    problem = Problem(Mechanism(states, rates), Record(dead_time="50 us"))
    path = tmp_path_factory.mktemp("data") / "cell 1.csv"
    ionchan.write(problem.simulate(4000, seed=1), path)
    return path


@pytest.fixture
def init(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: cli("init", *arguments)


def test_a_file_alone_leads_to_the_true_rates(init, cell, tmp_path):
    assert "dead time is a guess" in init(cell).stderr
    assert "# GUESSED" in (tmp_path / "spec.toml").read_text()
    problem = ionchan.load("spec.toml")
    assert problem.records[0].dead_time.open == pytest.approx(5e-5, rel=0.03)
    assert dict(problem.mechanism.values) == pytest.approx(TRUTH, rel=0.3)
    result = problem.fit(starts=1)
    assert all(abs(result.params[name] - TRUTH[name]) < 3 * result.bse[name] for name in TRUTH)


@pytest.mark.parametrize(
    ("options", "states"),
    [
        ("--template CO --law gamma", "O C"),
        ("--template c-o-c --t-crit 3ms", "O C1 C2"),
        ("--template cccccooc", "O1 O2 C1 C2 C3 C4 C5 C6"),
        ("--template del-castillo-katz --concentrations 1uM,10uM", "AR* AR R"),
        ("--template ch82 --concentrations 100nM --ligand ACh", "AR* A2R* A2R AR R"),
        ("--template c+c+co --concentrations 1uM,3uM", "O C1 C2 C3"),
        ("--template flip2 --concentrations 1uM", "AF* A2F* A2F AF A2R AR R"),
    ],
)
def test_every_template_runs_as_it_is(init, cell, tmp_path, options, states):
    other = tmp_path / "other.csv"
    other.write_text("".join(cell.read_text().splitlines(keepends=True)[:2000]))
    result = init(cell, other, "--dead-time", "60us", "--out", "new/a.toml", *options.split())
    assert (result.exit_code, result.stderr) == (0, "")
    problem = ionchan.load("new/a.toml")
    assert [state.name for state in problem.mechanism.states] == states.split()
    assert len(problem.records) == 2 and np.isfinite(problem.loglik())


def test_lists_lose_no_dwell_and_keep_their_unit(init, file):
    random = np.random.default_rng(0)
    paths = [
        file("\n".join(map(str, 0.01 + random.exponential(mean, 300))), name)
        for name, mean in (("o.txt", 2), ("c.txt", 10))
    ]
    assert init("--lists", *paths, "--time-unit", "ms").exit_code == 0
    problem = ionchan.load("spec.toml")
    assert len(problem.records[0].dwells.open) == len(problem.records[0].dwells.closed) == 300
    assert dict(problem.mechanism.values) == pytest.approx({"O_C": 500, "C_O": 100}, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--template cc", "no template 'cc'"),
        ("--template ch82", "needs one concentration"),
        ("--template ch82 --concentrations 1uM,2uM", "needs one concentration"),
        ("--template ch82 --concentrations much", "not a concentration"),
        ("--concentrations 1uM", "in which a ligand binds"),
        ("--template ch82 --concentrations 300", "would be 300 M"),
        ("--template ch82 --concentrations 30M", "no solution can be"),
        ("--template ch82 --concentrations GABA=1uM", "no ligand 'GABA'"),
        ("--template c++o", "no template"),
        ("--t-crit 1ms,2ms", "2 values, for 1 record"),
        ("--vectors chs", "needs --t-crit"),
        ("--t-crit 1ms --vectors eq", "Choose from"),
        ("--filter 10kHz", "Give both"),
        ("--polarity up", "is for traces"),
        ("--rate-set 2", "--mechanism FILE.mec"),
        ("--sub-levels", "two or more open levels"),
        ("--start R", "there is none"),
        ("--channels 2 --law gamma", "Markov"),
        ("--lists", "two files for each record"),
        ("--dead-time 30", "no dwell is detected"),
        ("--open-dead-time 30us", "--closed-dead-time"),
    ],
)
def test_bad_choices_write_nothing(init, cell, tmp_path, options, message):
    result = init(cell, *options.split())
    assert result.exit_code == 2 and message in result.stderr
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten(init, cell, file):
    spec, before = file("# mine", "spec.toml"), cell.read_bytes()
    assert init(cell).exit_code == init(cell, "--out", cell).exit_code == 2
    assert (spec.read_text(), cell.read_bytes()) == ("# mine", before)


@pytest.mark.parametrize("seed", range(5))
def test_the_guessed_dead_time(seed):
    random = np.random.default_rng(seed)
    times, is_open = random.exponential(3e-4, 20_000), np.arange(20_000) % 2 == 0
    unequal = Intervals(times + np.where(is_open, 4e-5, 9e-5), is_open)
    assert guess_dead_time(unequal) >= 9e-5 and not record_warnings(
        unequal, guess_dead_time(unequal)
    )
    sampled = Intervals((np.floor(times / 5e-5) + 2) * 5e-5, is_open)
    assert guess_dead_time(sampled) == 1.25e-4
    # The chance of detection rises evenly from nothing at 10 us to one at 30 us.
    seen = times[times > random.uniform(1e-5, 3e-5, len(times))]
    assert 2.9e-5 <= guess_dead_time(Intervals(seen, is_open[: len(seen)])) < 1e-4


@pytest.mark.filterwarnings("ignore:.*does not account for")
def test_every_real_recording_can_be_fitted(init, recordings):
    for path in sorted(p for p in recordings.iterdir() if p.suffix not in (".md", ".mec")):
        options = ["--time-unit", "ms"] if path.suffix == ".txt" else []
        assert init(path, "--out", f"{path.stem}.toml", *options).exit_code == 0
        assert ionchan.load(f"{path.stem}.toml").fit(starts=1).converged


def test_a_recording_is_never_used_twice(init, cell, tmp_path):
    copy = tmp_path / "copy.dwt"
    ionchan.write(ionchan.read(cell), copy)
    result = init(cell, cell, "--template", "c+o", "--concentrations", "1uM,2uM")
    assert result.exit_code == 2 and "different conditions" in result.stderr
    assert "holds the same dwells as" in init(cell, copy).stderr
    assert len(ionchan.load("spec.toml").records) == 1


def test_each_file_has_its_own_t_crit_and_its_vectors_are_explained(init, cell, specs, tmp_path):
    files = [cell, *(specs.parent / "simulated" / n for n in ("sampled.dwt", "jump.csv"))]
    init(*files, "--t-crit", "3ms,10ms,none", "--vectors", "chs,equilibrium,none")
    found = [(record.t_crit, record.vectors) for record in ionchan.load("spec.toml").records]
    assert found == [(3e-3, "chs"), (1e-2, "equilibrium"), (None, "equilibrium")]
    text = (tmp_path / "spec.toml").read_text()
    assert '# vectors = "chs" suits' in text and '# vectors = "equilibrium" suits' in text


@pytest.mark.parametrize("vectors", ["chs", "equilibrium"])
def test_closings_beyond_t_crit_do_not_move_the_guesses(init, cell, tmp_path, vectors):
    data = ionchan.read(cell)
    gaps = ~data.is_open & (data.duration > 0.03)
    ionchan.write(Intervals(data.duration + 500 * gaps, data.is_open), tmp_path / "slow.csv")
    for path, name in ((cell, "a.toml"), ("slow.csv", "b.toml")):
        init(path, "--dead-time", "50us", "--t-crit", "30ms", "--vectors", vectors, "--out", name)
    guesses = ionchan.load("b.toml").mechanism.values
    assert guesses == ionchan.load("a.toml").mechanism.values
    if vectors == "chs":
        assert guesses == pytest.approx(TRUTH, rel=0.3)


@pytest.mark.parametrize(
    ("name", "options", "truth"),
    [
        ("three-channels.csv", "", {"C2_C1": 150, "C1_C2": 2000, "C1_O": 6000, "O_C1": 700}),
        ("sub-conductance.csv", "--law gamma", {"C1_O1": 6000, "O2_O1": 900, "O1.shape": 1.8}),
        ("jump.csv", "--start rest --law gamma", {"C2_C1": 600, "O_C1": 1800}),
        ("sampled.dwt", "", {"O_C1": 2000, "C1_O": 30000, "C1_C2": 10000, "C2_C1": 500}),
    ],
)
def test_each_kind_of_record_is_recognised_and_fitted(init, specs, name, options, truth):
    dead_time = [] if name == "sampled.dwt" else ["--dead-time", "60us"]
    assert init(specs.parent / "simulated" / name, *dead_time, *options.split()).exit_code == 0
    result = ionchan.load("spec.toml").fit(starts=1)
    for parameter, value in truth.items():
        assert abs(result.params[parameter] - value) < 3.5 * result.bse[parameter]
    assert ("C1_D" in result.params) == (name == "jump.csv")


def test_stacked_openings_are_left_out_of_groups(init, specs):
    init(
        specs.parent / "simulated" / "three-channels.csv", "--dead-time", "60us", "--t-crit", "1ms"
    )
    (record,) = ionchan.load("spec.toml").records
    assert record.drop_stacked and record.channels is None


def test_a_filter_and_noise_give_a_recorder_and_its_dead_time(init, specs):
    result = init(specs.parent / "simulated" / "sampled.dwt", "--filter", "2kHz", "--noise", 0.1)
    (record,) = ionchan.load("spec.toml").records
    assert (record.recorder.filter, record.recorder.noise) == (2000, 0.1)
    # The filter's rise time is 166 us.
    assert record.dead_time.open == pytest.approx(180e-6) and "guess" not in result.stderr


def test_a_spec_lends_its_mechanism(init, cell, specs):
    source = ionchan.load(specs / "jump.toml").mechanism
    init(cell, "--mechanism", specs / "jump.toml", "--concentrations", "3uM", "--start", "rest")
    problem = ionchan.load("spec.toml")
    assert problem.mechanism == source and problem.records[0].start.probabilities == {"R": 1}


def test_a_dcprogs_mechanism_is_listed_and_imported(init, recordings, real_spec, tmp_path):
    mec, record = ["--mechanism", recordings / "demomec.mec"], recordings / "CH82.scn"
    assert "CH82 numerical example" in init(*mec).stdout
    assert "CH82 numerical example" in init(record, *mec).stderr
    assert not list(tmp_path.iterdir())
    init(record, *mec, "--rate-set", 1, "--concentrations", "100nM", "--dead-time", "100us")
    ours, reference = ionchan.load("spec.toml"), ionchan.load(real_spec("ch82.toml"))
    times = [2e-4, 1e-3, 1e-2]
    assert ours.density("open", times) == pytest.approx(reference.density("open", times), rel=1e-4)


def test_a_trace_leads_to_corrected_rates(init, tmp_path):
    random = np.random.default_rng(0)
    samples = np.rint(random.exponential([1e-3, 3e-3], (1500, 2)) / 2e-6).astype(int).ravel()
    current = np.repeat(np.arange(len(samples)) % 2 == 0, samples) + random.normal(
        0, 0.6, sum(samples)
    )
    filtered = signal.sosfilt(signal.bessel(8, 5e3, norm="mag", fs=5e5, output="sos"), current)
    np.save(tmp_path / "cell.npy", 4 * filtered[::10])
    options = ["cell.npy", "--sampling", "20us", "--filter", "5kHz", "--polarity", "up"]
    result = init(*options)
    assert result.exit_code == 0 and "review.html" in result.stdout
    fit = ionchan.load("spec.toml").fit(starts=1)
    assert fit.correction is not None
    assert all(abs(fit.params[k] - v) < 3 * fit.bse[k] for k, v in [("O_C", 1e3), ("C_O", 1e3 / 3)])

    before = (tmp_path / "cell-idealised" / "dwells.csv").read_bytes()
    init(*options, "--window", "0s-2s", "--out", "part.toml")
    assert (tmp_path / "cell-idealised" / "dwells.csv").read_bytes() == before
    assert ionchan.load("part.toml").records[0].files[0].parent.name == "cell-idealised-2"


def mechanism_of(rates):
    names = dict.fromkeys(state for name in rates for state in name.split("_"))
    states = [State(name, "open" if name[0] == "O" else "closed") for name in names]
    return Mechanism(states, [Rate(name, *name.split("_"), rates[name]) for name in rates])


def assert_recovers(problem, truth):
    result = problem.fit(starts=1)
    assert set(result.params.index) == set(truth)
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 4 * result.bse[name] + 0.02 * abs(value)


@pytest.mark.parametrize(
    "truth",
    [
        {"C_O": 300, "O_C": 1000},
        {"C_O1": 300, "O1_C": 4000, "C_O2": 200, "O2_C": 200},
        {"C3_C2": 30, "C2_C3": 200, "C2_C1": 400, "C1_C2": 3000, "C1_O": 4000, "O_C1": 800},
        {"C2_C1": 60, "C1_C2": 800, "C2_O1": 60, "O1_C2": 4000, "C1_O2": 4000, "O2_C1": 200},
    ],
)
def test_the_mixture_gives_the_states_and_correlations_their_joints(tmp_path, truth):
    dwells = Problem(mechanism_of(truth), Record(dead_time="30 us")).simulate(12_000, seed=2)
    ionchan.write(dwells, tmp_path / "cell.csv")
    assert_recovers(ionchan.init(tmp_path / "cell.csv", tmp_path / "a.toml", dead_time=3e-5), truth)


@pytest.mark.parametrize("stacked", [False, True])
def test_clusters_are_cut_apart_and_rare_stacked_ones_dropped(init, cell, stacked):
    data = ionchan.read(cell)
    times, levels = data.duration.copy(), data.level.copy()
    gaps = np.flatnonzero(~data.is_open)[50::100]
    times[gaps] = np.random.default_rng(0).exponential(5, len(gaps))
    if stacked:
        at = gaps[3] + 11
        times = np.insert(times, at, [1e-3, 1e-3])
        levels = np.insert(levels, at, [1, 2])
    ionchan.write(Intervals(times, level=levels), "clusters.csv")
    problem = ionchan.init("clusters.csv", dead_time="50 us")
    (record,) = problem.records
    assert (record.vectors, record.drop_stacked, record.channels) == ("equilibrium", stacked, None)
    assert_recovers(problem, TRUTH)
    init("clusters.csv", "--t-crit", "none", "--out", "whole.toml")
    assert ionchan.load("whole.toml").records[0].t_crit is None


def test_several_voltages_give_slopes(tmp_path):
    paths = []
    for seed, voltage in enumerate([-0.1, -0.04]):
        rates = {"C_O": 1000 * np.exp(20 * voltage), "O_C": 300 * np.exp(-10 * voltage)}
        dwells = Problem(mechanism_of(rates), Record(dead_time="30 us")).simulate(2000, seed=seed)
        paths.append(tmp_path / f"{seed}.csv")
        ionchan.write(dwells, paths[-1])
    problem = ionchan.init(paths, tmp_path / "a.toml", dead_time=3e-5, voltage=["-100 mV", -0.04])
    truth = {"C_O": 1000, "O_C": 300, "C_O.voltage_slope": 20, "O_C.voltage_slope": -10}
    assert dict(problem.mechanism.values) == pytest.approx(truth, rel=0.3)
    assert_recovers(problem, truth)


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
@pytest.mark.parametrize(("jump", "name"), [(True, "a.npy"), (True, "a.csv"), (False, "a.csv")])
def test_sweeps_through_a_digital_filter_have_no_delay(tmp_path, jump, name):
    rng, amplifier = np.random.default_rng(1), Amplifier(2e4, sampling=5e-5, digital=2000)
    rates, sweeps = np.array([[0, 1000.0], [1500, 0]]), []
    for hiss in amplifier.hiss(rng, 250 * 260).reshape(250, -1):
        levels, times = channel_path(rng, 90, rates, np.array([0, 1]))
        current = amplifier.filtered(on_grid(levels, times, 5e-5 / 8)[:3200])
        sweeps.append(hiss + (current[:260] if jump else current[-260:]))
    if name == "a.npy":
        np.save(tmp_path / name, 3 * np.array(sweeps))
        options = {"sampling": "50 us", "polarity": "up"}
    else:
        found = [runs((sweep > 0.5).astype(int), 5e-5) for sweep in sweeps]
        data = Intervals(
            np.concatenate([sweep.duration for sweep in found]),
            np.concatenate([sweep.is_open for sweep in found]),
            segment=np.repeat(np.arange(len(found)), [len(sweep) for sweep in found]),
        )
        ionchan.write(data, tmp_path / name)
        options = {"noise": 0.1}
    problem = ionchan.init(tmp_path / name, tmp_path / "spec.toml", filter="2 kHz", **options)
    (record,) = problem.records
    assert (record.start is not None) == jump
    assert record.recorder.analogue.delay == 0 or not jump
    assert_recovers(problem, {"C_O": 1000, "O_C": 1500})


@pytest.mark.parametrize("state", ["C1", "C2"])
def test_the_first_latencies_show_the_start(tmp_path, state):
    record = Record(dead_time="50 us", start=state)
    sweeps = Problem(mechanism_of(TRUTH), record).simulate(sweeps=300, duration=0.1, seed=3)
    ionchan.write(sweeps, tmp_path / "sweeps.csv")
    problem = ionchan.init(tmp_path / "sweeps.csv", tmp_path / "a.toml", dead_time="50 us")
    assert problem.records[0].start.probabilities == {state: 1}
    assert_recovers(problem, TRUTH)


@pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")
def test_a_trace_at_two_voltages_gives_two_records(awkward, tmp_path):
    problem = ionchan.init(awkward / "traces" / "abf_voltage_step.abf", tmp_path / "spec.toml")
    assert [record.voltage for record in problem.records] == pytest.approx([-0.06, -0.1], abs=1e-3)
    assert {"C_O.voltage_slope", "O_C.voltage_slope"} < set(problem.mechanism.free)
