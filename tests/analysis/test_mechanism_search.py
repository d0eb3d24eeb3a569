"""The search for a mechanism, as a command and from Python."""

import json
from dataclasses import replace

import pytest
from pytest import approx

import ionchan
from ionchan import InputError, Mechanism, Problem, Rate, Record, State
from ionchan.analysis import mechanism_search

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")

O, C, D = State("O", "open"), State("C", "closed"), State("D", "closed")  # noqa: E741
PAIR = Mechanism([O, C], [Rate("a", "O", "C", 1000), Rate("b", "C", "O", 3000)])
CHAIN = Mechanism([O, C, D], [*PAIR.rates, Rate("c", "C", "D", 1500), Rate("d", "D", "C", 60)])


def from_pair(truth, dwells=1500, **conditions):
    record = Record(dead_time=0, **conditions)
    return Problem(PAIR, record.with_data(Problem(truth, record).simulate(dwells, seed=1)))


def test_the_command_finds_the_class_once_and_resumes(tmp_path, cli, monkeypatch):
    from_pair(CHAIN).save(spec := tmp_path / "pair.toml")
    arguments = [
        "search",
        spec,
        "--max-states",
        3,
        "--out",
        tmp_path / "out",
        "--jobs",
        1,
        "--json",
    ]
    calls, fitted = [], mechanism_search._Task.__call__

    def counted(self, index, rng):
        if len(calls) == 3:
            calls.append(None)
            raise KeyboardInterrupt
        calls.append(self.trials[index].key)
        return fitted(self, index, rng)

    monkeypatch.setattr(mechanism_search._Task, "__call__", counted)
    cut = cli(*arguments)
    assert cut.exit_code == 1 and "goes on" in cut.stderr
    models = json.loads(cli(*arguments).stdout)["models"]
    assert len(calls) == len(set(calls))

    best, (same,) = models[0], models[0]["equivalents"]
    assert (best["open_states"], best["closed_states"], best["parameters"]) == (1, 2, 4)
    assert [m["bic"] for m in models] == sorted(m["bic"] for m in models)
    assert sum(m["markov"] and m["closed_states"] == 2 for m in models) == 1
    for model in (*models, {**best, "spec": same["spec"]}):
        assert ionchan.load(model["spec"]).loglik() == approx(model["loglik"], abs=1e-3)
    truth = Problem(CHAIN, ionchan.load(spec).records).fit(starts=1)
    assert best["bic"] == approx(truth.bic, abs=0.02)
    assert (tmp_path / "out/ranking.png").exists()

    other = cli(*arguments, "--seed", 1)
    assert other.exit_code == 2 and "another run" in other.stderr


def test_a_gamma_law_replaces_a_state_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    truth = replace(PAIR, states=[O, State("C", "closed", law="gamma", shape=2.5)])
    problem = replace(from_pair(truth, 600), mechanism=CHAIN)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None,
        protocol="tcp://", host="127.0.0.1",
    ) as cluster:  # fmt: skip
        found = problem.search(3, scheduler=cluster.scheduler_address)
    assert found.models.loc[1, "scheme"].count("gamma") == 1
    (best,) = found.mechanisms[0]
    assert [state.kind for state in best.states if state.shape] == ["closed"]
    assert len(best.states) == 2
    found.save(tmp_path)
    assert len(list(tmp_path.rglob("*record*.csv"))) == 1


def test_a_patch_of_two_channels_gets_no_gamma_law():
    found = from_pair(CHAIN, channels=2).search(3, jobs=1)
    assert found.models["markov"].all()
    assert found.models.loc[1, ["open_states", "closed_states"]].tolist() == [1, 2]


def test_too_few_states_are_refused():
    with pytest.raises(InputError, match="has 3 states, and max_states is 2"):
        Problem(CHAIN, Record(dead_time=0)).search(2)


def test_it_can_keep_to_markov_mechanisms(specs, cli, tmp_path):
    problem = ionchan.load(specs / "gamma-mild.toml")
    record = problem.records[0].with_data(problem.simulate(1000, seed=0))
    ionchan.Problem(problem.mechanism, record).save(tmp_path / "spec.toml")
    arguments = "--max-states", 3, "--markov-only", "--jobs", 1, "--json"
    run = cli("search", tmp_path / "spec.toml", "--out", tmp_path / "found", *arguments)
    assert [model["markov"] for model in json.loads(run.stdout)["models"]] == [True] * 3
